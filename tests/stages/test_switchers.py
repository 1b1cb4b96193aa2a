"""The comparison of switchers with controls, used without any method's options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.stages.switchers.arms import ArmSums
from statsmodels_panelte.stages.switchers.comparisons import (
    ComparisonRules,
    find_comparisons,
)
from statsmodels_panelte.stages.switchers.effects import joined_estimate
from statsmodels_panelte.stages.switchers.horizons import HorizonRows, horizon_effect


@pytest.mark.parametrize(("cohort", "horizon"), [(2, 0), (2, 2), (3, 1), (4, -2)])
def test_one_cohort_against_the_not_yet_treated(cohort, horizon):
    starts = np.repeat([2, 3, 4, 5, 9], 6)
    y = np.random.default_rng(0).normal(size=(len(starts), 6))
    unit, time = (index.ravel() for index in np.indices(y.shape))
    frame = pd.DataFrame(
        {"i": unit, "t": time, "d": time >= starts[unit], "y": y.ravel()}
    )
    panel = pte.fe("y ~ d | i + t", frame)._panel

    rules = ComparisonRules(leads=2, controls="not_yet", balanced=False)
    found = find_comparisons(panel, rules)
    chosen, after = found.at(horizon)
    own = found.periods[chosen] == cohort
    rows = HorizonRows.of(found, horizon, chosen[own], after[own])
    arms = rows.arms()
    effect, _ = horizon_effect(rows, arms, ArmSums.of(arms))
    estimate = joined_estimate(panel, [effect])

    change = y[:, cohort + horizon] - y[:, cohort - 1]
    treated, controls = (
        change[starts == cohort],
        change[starts > cohort + max(horizon, 0)],
    )
    assert_allclose(estimate.params, treated.mean() - controls.mean())
    # With one cell, the corrected variance is Welch's.
    welch = treated.var(ddof=1) / len(treated) + controls.var(ddof=1) / len(controls)
    clusters = panel.unit.select(estimate.influence.rows)
    assert_allclose(estimate.correction.clustered(estimate, clusters).matrix, welch)
