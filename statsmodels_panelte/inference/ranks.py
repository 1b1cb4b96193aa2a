"""Tests and intervals that rank an estimate among its placebos.

If the treated unit is exchangeable with n controls, its estimate less the true effect is
equally likely to take any rank among their n placebo effects (Abadie, Diamond and
Hainmueller 2010). So::

    p = (1 + number of placebos that are at least as large in size) / (1 + n),

which is never below 1 / (1 + n). An interval holds the values that this test does not
reject. Here `draws` has a row for each placebo and a column for each estimate.
"""

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ..linalg.least_squares import inverse_root
from ..support.types import Array


def rank_pvalues(values: Array, draws: Array) -> Array:
    """Return each estimate's two-sided p-value."""
    return (1 + np.sum(np.abs(draws) >= np.abs(values), axis=0)) / (1 + len(draws))


def half_widths(draws: Array, alpha: float, at_least: Array) -> Array:
    """Return the size of the placebo that an estimate must exceed to have p <= alpha.

    With too few placebos to reach `alpha`, no value is rejected. The width is then that
    of the largest placebo, or `at_least` if that is more.
    """
    sizes = np.sort(np.abs(draws), axis=0)
    rank = int(alpha * (1 + len(draws)) + 1e-9)
    return sizes[-rank] if rank else np.maximum(sizes[-1], at_least)


def ranked_table(
    table: pd.DataFrame, draws: Array, alpha: float, simultaneous: bool = False
) -> pd.DataFrame:
    """Give a table of effects the p-values and the intervals of their ranks.

    A simultaneous band ranks each placebo's largest effect, in standard errors.
    """
    values, errors = table["estimate"].to_numpy(), table["std_err"].to_numpy()
    sizes = np.abs(draws)
    if simultaneous:
        largest = (sizes / np.where(errors > 0, errors, np.inf)).max(axis=1)
        sizes = np.outer(largest, errors)
    width = half_widths(sizes, alpha, table["ci_high"].to_numpy() - values)
    return table.assign(
        pvalue=rank_pvalues(values, draws),
        ci_low=values - width,
        ci_high=values + width,
    )


def joint_pvalue(values: Array, draws: Array) -> float:
    """Rank the Wald statistic of several estimates among those of the placebos.

    The second moments include the estimates, so that all units are treated alike.
    """
    both = np.vstack([values, draws])
    statistics = np.sum((both @ inverse_root(both.T @ both)) ** 2, axis=1)
    return float(np.mean(statistics >= statistics[0] * (1 - 1e-9)))


class RankedContrasts(ContrastResults):
    """statsmodels' results of a t test, with the p-values and intervals of ranks."""

    def __init__(self, test: ContrastResults, gaps: Array, draws: Array) -> None:
        self.__dict__.update(vars(test))
        self.pvalue, self._draws = np.squeeze(rank_pvalues(gaps, draws)), draws

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the values that the test does not reject at the level `alpha`."""
        effect = np.ravel(self.effect)
        width = half_widths(self._draws, alpha, super().conf_int(alpha)[:, 1] - effect)
        return np.column_stack([effect - width, effect + width])
