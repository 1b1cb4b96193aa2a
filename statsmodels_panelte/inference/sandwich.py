"""Covariance formulas, as functions of influence values.

An influence value is a score times the bread. Applying the bread before squaring
keeps twice the digits on ill-conditioned designs. So statsmodels' sandwiches are
given influence values, already summed by cluster or period, and a bread of one.
"""

from collections.abc import Callable, Sequence

import numpy as np
from statsmodels.stats import sandwich_covariance

from ..linalg.groups import Groups, blocks
from ..linalg.least_squares import exceeds
from ..support.parallel import in_threads
from ..support.types import Array

KERNELS = {
    "bartlett": sandwich_covariance.weights_bartlett,
    "uniform": sandwich_covariance.weights_uniform,
}


def outer_sum(influence: Array) -> Array:
    """Return the sum of the rows' outer products: White's covariance."""
    return sandwich_covariance.S_white_simple(influence)


def _arrays(influence: Array) -> tuple[Array, Array]:
    """Return scores and a bread: a scalar, since an identity would be multiplied out.

    statsmodels needs a column even if no parameter does.
    """
    if influence.shape[1]:
        return influence, np.array(1.0)
    return np.zeros((len(influence), 1)), np.eye(0, 1)


def clustered(influence: Callable[[Groups], Array], ways: Sequence[Groups]) -> Array:
    """Cluster one way or two, given a function that sums the influence by group.

    Two ways take three calls of ``cov_cluster`` (Cameron, Gelbach and Miller 2011), as
    in ``cov_cluster_2groups``, which first spends several fits' time on sorting labels.
    """

    def part(sums: Array) -> Array:
        # Labels of numpy's default integer type take a path that is ten times slower.
        labels = np.arange(len(sums), dtype=np.uint32)
        arrays = _arrays(sums)
        return sandwich_covariance.cov_cluster(arrays, labels, use_correction=False)

    def one_way(groups: Groups) -> Array:
        sums = influence(groups)  # in blocks, since cov_cluster makes two copies
        parts = [sums[rows] for rows in blocks(groups.size)]
        return np.sum(in_threads(part, parts, len(groups.codes)), axis=0)

    if len(ways) == 1:
        return one_way(ways[0])
    first, second = ways
    return one_way(first) + one_way(second) - one_way(first.crossed(second))


def driscoll_kraay(by_period: Array, lags: int, kernel: str) -> Array:
    """Return the Newey-West covariance of influence summed by period."""
    periods = np.arange(len(by_period))
    return sandwich_covariance.cov_nw_groupsum(
        _arrays(by_period), lags, periods, KERNELS[kernel], use_correction=False
    )


def newey_west(
    influence: Array, units: Array, periods: Array, lags: int, kernel: str
) -> Array:
    """Sum each unit's Newey-West covariance; the rows are sorted by unit and period.

    ``cov_nw_panel`` loops over units, and takes a unit's rows for consecutive periods.
    It is given one long series instead, with zeros in the gaps and between units.
    """
    steps = np.where(np.diff(units) == 0, np.diff(periods), lags + 1).clip(max=lags + 1)
    places = np.r_[0, np.cumsum(steps)]
    series = np.zeros((places[-1] + lags + 2, influence.shape[1]))
    series[places] = influence
    return sandwich_covariance.cov_nw_panel(
        _arrays(series), lags, [(0, len(series))], KERNELS[kernel], use_correction=False
    )


def dyadic(influence: Array, first: Groups, second: Groups) -> Array:
    """Let two rows correlate whenever their dyads share a member.

    Summing by member counts a pair of rows once for each member that they
    share, so pairs within one dyad are taken off once.
    """
    distinct = first.codes != second.codes
    by_member = first.sum(influence) + second.sum(influence, distinct)
    low, high = (
        np.minimum(first.codes, second.codes),
        np.maximum(first.codes, second.codes),
    )
    by_dyad = Groups.of(low * first.size + high).sum(influence, distinct)
    return outer_sum(by_member) - outer_sum(by_dyad)


def within_variances(squares: Array, weights: Array, units: Groups) -> Array:
    """Estimate each row's error variance without the bias that demeaning leaves.

    With p a row's share of its unit's weight and V = sum(p^2 s^2), a squared
    within residual has mean (1 - 2p) s^2 + V. This solves those equations for the
    variances s^2. Equal weights give Stock and Watson's (2008) estimator. In a
    unit of two rows only V is identified, and V is all that the sandwich needs.
    """
    share = weights / units.expand(units.sum(weights))
    # The heaviest row may have p = 1/2, so its equation is not divided by 1 - 2p.
    order = np.lexsort((-share, units.codes))
    heaviest = order[np.cumsum(units.counts) - units.counts]
    rest = units.expand(units.counts > 2)
    rest[heaviest] = False
    slope = np.where(rest, 1 - 2 * share, 1.0)
    q = np.where(rest, share**2 / slope, 0.0)
    p = share[heaviest]
    pooled = (
        p**2 * squares[heaviest] + (1 - 2 * p) * units.sum(q * squares)
    ) / np.where(units.counts > 2, p**2 + (1 - 2 * p) * (1 + units.sum(q)), 1.0)
    variances = np.where(rest, (squares - units.expand(pooled)) / slope, 0.0)
    variances[heaviest] = (pooled - units.sum(share**2 * variances)) / p**2
    return np.where(units.expand(units.counts > 2), variances, 2 * squares)


def positive_part(matrix: Array) -> tuple[Array, bool]:
    """Set a covariance's negative eigenvalues to zero, and tell whether it had any."""
    spread = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.outer(spread, spread)
    correlations = matrix / np.where(scale > 0, scale, 1)
    if exceeds(correlations, -1e-10):
        return matrix, False
    values, vectors = np.linalg.eigh(correlations)
    if values.min(initial=0) >= -1e-10:
        return matrix, False
    return (vectors * values.clip(0)) @ vectors.T * scale, True
