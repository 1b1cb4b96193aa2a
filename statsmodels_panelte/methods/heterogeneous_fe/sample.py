"""What the first pass adds up, in order to check the sample and to standardise it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...linalg.groups import take_rows
from ...linalg.least_squares import PRECISION, TriangularFactor, column_norms
from ...panel.data import Panel
from ...solvers.gmm_sums import factor_of
from ...support.types import Array
from .grid import GridLayout, PeriodGrid


@dataclass
class Extremes:
    """The least and the greatest value of each column. Those of two sets of rows add up."""

    low: Array
    high: Array

    @staticmethod
    def of(values: Array) -> "Extremes":
        """Find the extremes of some rows, of which there may be none."""
        return Extremes(values.min(0, initial=np.inf), values.max(0, initial=-np.inf))

    def __add__(self, other: "Extremes") -> "Extremes":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Extremes(low, high)

    @property
    def vary(self) -> Array:
        """For each column, whether it has two values."""
        return self.low < self.high


def _with_constant(values: Array, weights: Array | None) -> TriangularFactor | None:
    """Return the triangular factor of the weighted columns (1, values)."""
    if not len(values):
        return None
    total = len(values) if weights is None else weights.sum()
    centre = values.mean(axis=0) if weights is None else weights @ values / total
    centred = values - centre
    if weights is not None:
        centred *= np.sqrt(weights)[:, None]
    root = np.zeros((1 + len(centre),) * 2)
    root[0, 0], root[0, 1:], root[1:, 1:] = 1, centre, factor_of(centred).values
    root[0] *= np.sqrt(total)
    return TriangularFactor(root)


def mean_and_deviations(factor: TriangularFactor) -> tuple[Array, Array]:
    """Return the means of `_with_constant`, and rows whose products are the covariance."""
    scaled = factor.values / abs(factor.values[0, 0])
    return scaled[0, 1:] * scaled[0, 0], scaled[1:, 1:]


def _within_factor(grid: PeriodGrid, j: int) -> TriangularFactor:
    """Return a few rows that stand for those of (Xdd, period dummies) in arm j.

    The dummies are never formed. X is split into its regression on them, which their
    cross-products describe, and residuals, which are small and so keep their digits.
    """
    size, cells = len(grid.within), grid.seen[j] * grid.shares
    dummies = grid.dummies * (len(cells) - 1)
    rows, slopes = np.zeros((size + dummies,) * 2), np.zeros((dummies, size))
    if dummies:
        # These units may lack some periods, so the Cholesky factor is a pivoted one.
        sums, floor = grid.period_sums(j, cells)[0][1:], PRECISION * cells.sum(1).max()
        root, order, rank, _ = linalg.lapack.dpstrf(sums[:, size:], floor)
        rank = np.sum(root.diagonal()[:rank] ** 2 > floor)
        root, order = np.triu(root[:rank]), order - 1
        if rank:
            known = order[:rank]
            slopes[known] = linalg.lapack.dpotrs(root[:, :rank], sums[known, :size])[0]
        rows[size : size + rank, size + order] = root
        rows[size:, :size] = rows[size:, size:] @ slopes
    residuals = np.empty((size, *cells.shape))
    for own, c in zip(residuals, np.vstack([np.eye(size), -slopes]).T, strict=True):
        np.multiply(grid.deviation(j, c), np.sqrt(grid.shares), out=own)
    rows[:size, :size] = factor_of(residuals.reshape(size, cells.size).T).values
    return TriangularFactor(rows)


class SampleSums(NamedTuple):
    """Sums over units, on the data as they were given. A list is indexed by the arm j.

    Attributes
    ----------
    units, rows, weight
        The numbers of units and of rows, and the total of the units' sampling weights.
    movers, repeats
        The number of movers, and for each arm that of the units with two rows in it.
    by_period : ndarray or None
        Counts the untreated rows, the treated rows and the movers' rows of each period.
    outcome, outcome_range
        The triangular factor of (1, Y), and the extremes of Y.
    x_sums, x_squares : ndarray
        The sum of each covariate, and its weighted sum of squares.
    x_ranges : list of Extremes or None
        Those of the covariates in each arm, if the arms share their slopes.
    within : list of TriangularFactor
        The weighted rows of (Xdd, period dummies).
    instruments : TriangularFactor or None
        The movers' weighted rows of (1, Z), for all the instruments that are offered.
    varying : ndarray
        For each of those instruments, how often it changes within a unit.
    """

    units: int
    rows: int
    weight: float
    movers: int
    repeats: Array
    by_period: Array | None
    outcome: TriangularFactor
    outcome_range: Extremes
    x_sums: Array
    x_squares: Array
    x_ranges: list[Extremes] | None
    within: list[TriangularFactor]
    instruments: TriangularFactor | None
    varying: Array

    @staticmethod
    def of(panel: Panel, layout: GridLayout, common_slopes: bool) -> "SampleSums":
        """Sum the units of one `layout`."""
        rows, seen = layout.rows, layout.seen
        y, x = panel.y[rows], panel.x.values[rows, 1:]
        weights = None if panel.weights is None else panel.weights[rows]
        x_sums, unit_weights = x.sum(axis=0), panel.unit_weights[layout.units]
        values = layout.spread((x - x_sums / len(x)).T)
        grid = PeriodGrid(seen, values, unit_weights, "time" in panel.roles)

        z = panel.third.values[rows] if panel.third else x
        moving = np.flatnonzero(grid.movers.take(layout.unit))
        varying = np.zeros(z.shape[1], dtype=int)
        if len(varying) > 1:
            same_unit = layout.unit[1:] == layout.unit[:-1]
            varying += [np.count_nonzero((c[1:] != c[:-1]) & same_unit) for c in z.T]
        by_period = x_ranges = None
        if layout.by_period:
            by_period = np.vstack([seen.sum(axis=2), (seen @ grid.movers).sum(axis=0)])
        if common_slopes:
            x_ranges = [Extremes.of(x[panel.d[rows] == j]) for j in (0, 1)]
        outcome = _with_constant(y[:, None], None)
        assert outcome is not None
        return SampleSums(
            units=len(unit_weights),
            rows=len(y),
            weight=unit_weights.sum(),
            movers=int(grid.movers.sum()),
            repeats=np.count_nonzero(grid.counts > 1, axis=1),
            by_period=by_period,
            outcome=outcome,
            outcome_range=Extremes.of(y),
            x_sums=x_sums,
            x_squares=column_norms(x, weights) ** 2,
            x_ranges=x_ranges,
            within=[_within_factor(grid, j) for j in (0, 1)],
            instruments=_with_constant(
                take_rows(z, moving), None if weights is None else weights[moving]
            ),
            varying=varying,
        )
