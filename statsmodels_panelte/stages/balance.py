"""How alike the treated and the controls are, before and after an adjustment.

A method chooses the rows, the variables and the weights, and this module compares the
two groups. The measure is the standardised difference of Rosenbaum and Rubin (1985),

    (mean of the treated - mean of the controls) / sqrt((s_1^2 + s_0^2) / 2),

where s_1^2 and s_0^2 are the variances in the two groups before the adjustment. The
denominator is the same before and after, so that only a change in the means shows.

Throughout, `values` has a row for each observation and a column for each variable. A
missing value leaves its row out for that variable alone.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..support.types import Array

#: A standard deviation below this share of the mean is taken for rounding error.
_ROUNDING = 1e-12


def group_weights(treated: Array, weights: Array) -> Array:
    """Split the weights into two rows: the treated group's, then the controls'."""
    return np.array([weights * treated, weights * ~treated])


def _means(values: Array, weights: Array) -> Array:
    """Return a row of means for each row of weights; NaN where nothing has weight."""
    present = ~np.isnan(values)
    totals = weights @ present
    sums = weights @ np.where(present, values, 0.0)
    return sums / np.where(totals != 0, totals, np.nan)


def _from_first(values: Array) -> Array:
    """Subtract each column's first known value, so that a constant is exactly zero."""
    first = np.isnan(values).argmin(axis=0)
    return values - values[first, np.arange(values.shape[1])]


def pooled_deviation(values: Array, groups: Array) -> Array:
    """Return sqrt((s_1^2 + s_0^2) / 2) of each variable, under the `group_weights`."""
    means = _means(values, groups)
    variances = [
        _means((values - mean) ** 2, weights)
        for mean, weights in zip(means, groups, strict=True)
    ]
    deviation = np.sqrt(np.mean(variances, axis=0))
    deviation[deviation <= _ROUNDING * np.abs(means).max(axis=0)] = 0
    return deviation


def standardize(differences: Array, deviation: Array) -> Array:
    """Divide differences by standard deviations. No difference is always zero."""
    with np.errstate(divide="ignore"):
        return np.divide(
            differences,
            deviation,
            out=np.zeros_like(differences),
            where=differences != 0,
        )


def balance_table(
    values: Array,
    names: Sequence[str] | pd.Index,
    before: Array,
    after: Array,
    deviation: Array | None = None,
) -> pd.DataFrame:
    """Compare the means of the treated and the controls, before and after adjusting.

    Parameters
    ----------
    values : ndarray
        The variables to compare.
    names : sequence of str
        The variables' names, which become the index.
    before, after : ndarray
        The `group_weights` without and with the adjustment.
    deviation : ndarray, optional
        What to divide each difference by. The default is the `pooled_deviation`
        before the adjustment.

    Returns
    -------
    DataFrame
        The adjusted means, as ``treated`` and ``control``, and the standardised
        differences ``std_diff_before`` and ``std_diff_after``. They are NaN for a
        variable that one whole group lacks.
    """
    if deviation is None:
        deviation = pooled_deviation(values, before)
    treated, control = _means(values, after)
    columns = {"treated": treated, "control": control}
    shifted = _from_first(values)
    for name, groups in (("std_diff_before", before), ("std_diff_after", after)):
        means = _means(shifted, groups)
        columns[name] = standardize(means[0] - means[1], deviation)
    return pd.DataFrame(columns, index=pd.Index(names))
