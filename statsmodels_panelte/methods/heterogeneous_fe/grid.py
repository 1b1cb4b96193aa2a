"""The panel as arrays of periods by units, demeaned within each treatment arm."""

from collections.abc import Sequence

import numpy as np

from ...panel.data import Panel
from ...support.errors import PanelDataError
from ...support.parallel import in_threads
from ...support.types import Array

#: Arm j holds the rows with D = j. The paper lists the treated first.
ARMS = (1, 0)
MAX_GRID = 150_000_000
#: Periods times units in a block whose temporary arrays fit the processor's cache.
_BLOCK_CELLS = 100_000


class GridLayout:
    """The position of some consecutive units' rows in an array of periods by units.

    If the periods play no part in the model, a unit's rows fill the first positions
    of its column, whatever their dates.

    Attributes
    ----------
    units, rows : slice
        The units, and their rows in the panel.
    unit : ndarray
        The column of each of those rows.
    seen : ndarray
        As in `PeriodGrid`.
    """

    def __init__(
        self, panel: Panel, units: slice, periods: int, by_period: bool
    ) -> None:
        first = panel.unit.first[units]
        rows = slice(first[0], first[-1] + panel.unit.counts[units][-1])
        self.units, self.rows, self.by_period = units, rows, by_period
        self.unit = panel.unit.codes[rows] - units.start
        if by_period:
            place = panel.periods.codes[rows].astype(np.intp, copy=False)
        else:
            place = np.arange(rows.start, rows.stop) - first[self.unit]
        self.shape = periods, len(first)
        self.places = place * len(first) + self.unit
        self.seen = np.zeros((2, *self.shape))
        self.seen.reshape(-1)[
            self.places + (panel.d[rows] == 1) * self.seen[0].size
        ] = 1

    def spread(self, columns: Sequence[Array] | Array) -> Array:
        """Arrange each column by period and unit, with zeros where a unit is not observed."""
        grid = np.zeros((len(columns), self.shape[0] * self.shape[1]))
        for cells, column in zip(grid, columns, strict=True):
            cells[self.places] = column
        return grid.reshape(len(columns), *self.shape)


def layouts_of(panel: Panel, by_period: bool) -> list[GridLayout]:
    """Cut a panel into blocks of units.

    A block's sums are matrices of periods by periods, so it has more units than periods.
    """
    size = panel.unit.size
    periods = panel.periods.size if by_period else int(panel.unit.counts.max())
    if periods * size > MAX_GRID:
        raise PanelDataError(
            f"hfe holds every unit in every period, and {size:,} units by "
            f"{periods:,} periods is past its limit of {MAX_GRID:,} cells. "
            "Use coarser periods, or pooled=True without a time effect."
        )
    step = max(_BLOCK_CELLS // periods, 4 * periods if by_period else 1)
    return in_threads(
        lambda start: GridLayout(panel, slice(start, start + step), periods, by_period),
        range(0, size, step),
        len(panel),
    )


class PeriodGrid:
    """The variables V = (Y, X), split by the within transformation of section 3.1.

    For each arm j, which is the set of rows with D_it = j::

        Vbar_i^j = sum_t 1{D_it = j} V_it / sum_t 1{D_it = j}
        Vdd_it^j = V_it - Vbar_i^j

    Vdd is the paper's V with two dots. Vbar is zero for a unit with no rows in arm j.

    Attributes
    ----------
    seen : ndarray
        1{D_it = j}, of shape (arms, periods, units). It is zero where a unit is absent.
    means : ndarray
        Vbar, of shape (arms, variables, units).
    within : ndarray
        Vdd in each row's own arm, of shape (variables, periods, units).
    shares : ndarray
        The units' sampling weights, as shares of the whole sample's.
    dummies : bool
        Whether X ends with a dummy for each period after the first. The dummies are not
        stored in `means` and `within`, but every method below includes them.
    counts : ndarray
        The number of rows of each unit in each arm, of shape (arms, units).
    movers : ndarray
        For each unit, whether it is seen in both arms.
    """

    def __init__(
        self, seen: Array, values: Array, shares: Array, dummies: bool
    ) -> None:
        """Demean `values`, in place, over each unit's rows in each arm."""
        self.seen, self.within, self.shares, self.dummies = (
            seen,
            values,
            shares,
            dummies,
        )
        self.counts = seen.sum(axis=1)
        self.movers = (self.counts[0] > 0) & (self.counts[1] > 0)
        divisors = np.maximum(self.counts, 1)
        self._inverse_counts = 1 / divisors
        self.means = np.einsum("jtn,vtn->jvn", seen, values)
        self.means /= divisors[:, None]
        values -= np.einsum("jtn,jvn->vtn", seen, self.means)

    @property
    def slopes(self) -> int:
        """K, the number of columns of X."""
        return len(self.within) - 1 + self.dummies * (self.seen.shape[1] - 1)

    def _split(self, c: Array) -> tuple[Array, Array]:
        """Split coefficients on V into those on the stored variables and on the periods."""
        size = len(self.within)
        return c[:size], np.concatenate([[0.0], c[size:]])

    # np.dot lets other threads run meanwhile, which ``@`` does not if its result is small.

    def _combined(self, c: Array) -> Array:
        """Return a combination of the stored variables' Vdd, by period and unit."""
        return np.dot(c, self.within.reshape(len(c), -1)).reshape(self.seen.shape[1:])

    def _mean_shift(self, j: int, shifts: Array) -> Array:
        """Return each unit's mean, in arm j, of a value for each period."""
        return np.dot(shifts, self.seen[j]) * self._inverse_counts[j]

    def mean(self, j: int, c: Array) -> Array:
        """Return Vbar'c in arm j for each unit. With c = (1, -beta_j) this is eta_j."""
        c, shifts = self._split(c)
        mean = np.dot(c, self.means[j])
        if self.dummies:
            mean += self._mean_shift(j, shifts)
        return mean

    def values(self, j: int, c: Array, by_period: Array, by_unit: Array) -> Array:
        """Return V'c plus a period's and a unit's term in the cells of arm j, else zero."""
        c, shifts = self._split(c)
        cells = self._combined(c)
        cells += (by_period + shifts)[:, None]
        cells += np.dot(c, self.means[j]) + by_unit
        cells *= self.seen[j]
        return cells

    def deviation(self, j: int, c: Array) -> Array:
        """Return Vdd'c in the cells of arm j, and zero in the other cells."""
        c, shifts = self._split(c)
        cells = self._combined(c)
        if self.dummies:
            cells += shifts[:, None]
            cells -= self._mean_shift(j, shifts)
        cells *= self.seen[j]
        return cells

    def sum_means(self, j: int, weights: Array) -> Array:
        """Return sum_i w_i Vbar_i in arm j, for each row w of `weights`."""
        sums = np.dot(weights, self.means[j].T)
        if not self.dummies:
            return sums
        dummies = np.dot(weights * self._inverse_counts[j], self.seen[j, 1:].T)
        return np.hstack([sums, dummies])

    def period_sums(self, j: int, weights: Array) -> tuple[Array, Array]:
        """Return sum_i w_it Vdd_it and sum_i w_it Vbar_i, for each period.

        The weights must be zero outside arm j.
        """
        sums, means = (
            np.einsum("tn,vtn->tv", weights, self.within),
            self.sum_means(j, weights),
        )
        if self.dummies:
            own = np.diag(weights.sum(axis=1))[:, 1:]
            sums = np.hstack([sums, own - means[:, len(self.within) :]])
        return sums, means

    def total_deviations(self, j: int, weights: Array) -> Array:
        """Return sum_it w_it Vdd_it, which is faster than adding up `period_sums`."""
        sums = np.dot(self.within.reshape(len(self.within), -1), weights.ravel())
        if not self.dummies:
            return sums
        means = np.dot(self.seen[j, 1:], weights.sum(axis=0) * self._inverse_counts[j])
        return np.concatenate([sums, weights[1:].sum(axis=1) - means])

    def by_unit(self, j: int, on_rows: Array, on_means: Array) -> Array:
        """Return sum_t a_it Vdd_it + b_i Vbar_i in arm j, with a column for each unit.

        Here a is `on_rows`, which must be zero outside arm j, and b is `on_means`.
        """
        sums = np.einsum("tn,vtn->vn", on_rows, self.within) + on_means * self.means[j]
        if not self.dummies:
            return sums
        shared = (on_means - on_rows.sum(axis=0)) * self._inverse_counts[j]
        return np.vstack([sums, on_rows[1:] + shared * self.seen[j, 1:]])
