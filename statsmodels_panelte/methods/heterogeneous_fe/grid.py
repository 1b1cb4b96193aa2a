"""The panel as arrays of periods by units, demeaned within each treatment arm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...panel.data import Panel
from ...support.errors import PanelDataError
from ...support.types import Array

#: Arm j holds the rows with D = j. The paper lists the treated first.
ARMS = (1, 0)
MAX_GRID = 150_000_000


class GridLayout:
    """The position of each of the panel's rows in an array of periods by units.

    If the periods play no part in the model, a unit's rows fill the first positions
    of its column, whatever their dates.
    """

    def __init__(self, panel: Panel, by_period: bool) -> None:
        unit = panel.unit
        if by_period:
            periods = panel.periods.compact()
            place, self.periods = periods.codes, list(periods.levels)
        else:
            place, self.periods = np.arange(len(panel)) - unit.expand(unit.first), []
        self.shape = (int(place.max()) + 1, unit.size)
        if self.shape[0] * unit.size > MAX_GRID:
            raise PanelDataError(
                f"hfe holds every unit in every period, and {unit.size:,} units by "
                f"{self.shape[0]:,} periods is past its limit of {MAX_GRID:,} cells. "
                "Use coarser periods, or pooled=True without a time effect."
            )
        self.places = place * unit.size + unit.codes

    def spread(self, columns: list[Array]) -> Array:
        """Arrange each column by period and unit, with zeros where a unit is not observed."""
        grid = np.zeros((len(columns), self.shape[0] * self.shape[1]))
        for cells, column in zip(grid, columns, strict=True):
            cells[self.places] = column
        return grid.reshape(len(columns), *self.shape)


@dataclass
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
        The units' sampling weights, scaled to sum to one.
    dummies : bool
        Whether X ends with a dummy for each period after the first. The dummies are not
        stored in `means` and `within`, but every method below includes them.
    """

    seen: Array
    means: Array
    within: Array
    shares: Array
    dummies: bool

    @staticmethod
    def of(seen: Array, values: Array, shares: Array, dummies: bool) -> "PeriodGrid":
        """Demean `values`, in place, over each unit's rows in each arm."""
        means = np.einsum("jtn,vtn->jvn", seen, values)
        means /= seen.sum(axis=1, keepdims=True).clip(1)
        for j in ARMS:
            for cells, mean in zip(values, means[j], strict=True):
                cells -= seen[j] * mean
        return PeriodGrid(seen, means, values, shares, dummies)

    def take(self, units: slice) -> "PeriodGrid":
        """Return the grid of some of the units, without rescaling their `shares`."""
        parts = (self.seen, self.means, self.within, self.shares)
        seen, means, within, shares = (part[..., units] for part in parts)
        return PeriodGrid(
            seen, means, np.ascontiguousarray(within), shares, self.dummies
        )

    @cached_property
    def counts(self) -> Array:
        """The number of rows of each unit in each arm, of shape (arms, units)."""
        return self.seen.sum(axis=1)

    @cached_property
    def movers(self) -> Array:
        """For each unit, whether it is seen in both arms."""
        return (self.counts[0] > 0) & (self.counts[1] > 0)

    @cached_property
    def _inverse_counts(self) -> Array:
        return 1 / self.counts.clip(1)

    @cached_property
    def period_sums(self) -> list[Array]:
        """For each arm, the sum over units of Vdd in each period, with sampling weights."""
        return [self.sum_deviations(j, self.seen[j] * self.shares) for j in (0, 1)]

    @property
    def slopes(self) -> int:
        """K, the number of columns of X."""
        return len(self.within) - 1 + self.dummies * (self.seen.shape[1] - 1)

    def _split(self, c: Array) -> tuple[Array, Array]:
        """Split coefficients on V into those on the stored variables and on the periods."""
        size = len(self.within)
        return c[:size], np.concatenate([[0.0], c[size:]])

    def mean(self, j: int, c: Array) -> Array:
        """Return Vbar'c in arm j for each unit. With c = (1, -beta_j) this is eta_j."""
        c, shifts = self._split(c)
        mean = c @ self.means[j]
        if self.dummies:
            mean += shifts @ self.seen[j] * self._inverse_counts[j]
        return mean

    def deviation(self, j: int, c: Array) -> Array:
        """Return Vdd'c in the cells of arm j, and zero in the other cells."""
        c, shifts = self._split(c)
        cells = (c @ self.within.reshape(len(c), -1)).reshape(self.seen[j].shape)
        if self.dummies:
            cells += shifts[:, None]
            cells -= shifts @ self.seen[j] * self._inverse_counts[j]
        cells *= self.seen[j]
        return cells

    def sum_means(self, j: int, weights: Array) -> Array:
        """Return sum_i w_i Vbar_i in arm j, for each row w of `weights`."""
        sums = weights @ self.means[j].T
        if not self.dummies:
            return sums
        return np.hstack([sums, weights * self._inverse_counts[j] @ self.seen[j, 1:].T])

    def sum_deviations(self, j: int, weights: Array) -> Array:
        """Return sum_i w_it Vdd_it for each period. The weights must be zero outside arm j."""
        sums = np.einsum("tn,vtn->tv", weights, self.within)
        if not self.dummies:
            return sums
        own = np.diag(weights.sum(axis=1))[:, 1:]
        means = weights * self._inverse_counts[j] @ self.seen[j, 1:].T
        return np.hstack([sums, own - means])

    def total_deviations(self, j: int, weights: Array) -> Array:
        """Return sum_it w_it Vdd_it, which is faster than adding up `sum_deviations`."""
        sums = self.within.reshape(len(self.within), -1) @ weights.ravel()
        if not self.dummies:
            return sums
        means = self.seen[j, 1:] @ (weights.sum(axis=0) * self._inverse_counts[j])
        return np.r_[sums, weights[1:].sum(axis=1) - means]

    def by_unit(self, j: int, on_rows: Array, on_means: Array) -> Array:
        """Return sum_t a_it Vdd_it + b_i Vbar_i in arm j, with a column for each unit.

        Here a is `on_rows`, which must be zero outside arm j, and b is `on_means`.
        """
        sums = np.einsum("tn,vtn->vn", on_rows, self.within) + on_means * self.means[j]
        if not self.dummies:
            return sums
        shared = (on_means - on_rows.sum(axis=0)) * self._inverse_counts[j]
        return np.vstack([sums, on_rows[1:] + shared * self.seen[j, 1:]])
