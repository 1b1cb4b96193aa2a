"""The one balance table, against the standardised difference written out."""

import numpy as np
from numpy.testing import assert_allclose

from statsmodels_panelte.stages.balance import balance_table, group_weights


def test_standardised_differences_skip_missing_values_and_zero_a_constant():
    rng = np.random.default_rng(0)
    treated, weights = rng.random(60) < 0.4, rng.random(60)
    x = rng.normal(size=60) + treated
    x[:5] = np.nan
    values = np.column_stack([x, np.full(60, 0.1), np.where(treated, np.nan, x)])
    table = balance_table(
        values,
        ["x", "constant", "lacking"],
        group_weights(treated, np.ones(60)),
        group_weights(treated, weights),
    )
    on, off = treated & ~np.isnan(x), ~treated & ~np.isnan(x)
    deviation = np.sqrt((x[on].var() + x[off].var()) / 2)
    means = [np.average(x[rows], weights=weights[rows]) for rows in (on, off)]
    differences = np.array([x[on].mean() - x[off].mean(), means[0] - means[1]])
    assert_allclose(table.loc["x"], [*means, *differences / deviation])
    assert (table.loc["constant"].iloc[2:] == 0).all()
    assert table.loc["lacking"].iloc[2:].isna().all()
