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


class Layout:
    """Where each row lies in an array of periods by units.

    If periods play no part in the model, a unit's rows are packed side by side.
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
        """Lay out each column, with zeros where a unit is not seen."""
        grid = np.zeros((len(columns), self.shape[0] * self.shape[1]))
        for cells, column in zip(grid, columns, strict=True):
            cells[self.places] = column
        return grid.reshape(len(columns), *self.shape)


@dataclass
class Grid:
    """The variables V = (Y, X) in the notation of section 3.1.

    With `dummies`, X ends in one for each period after the first. They are never
    built: the methods below account for them.

    Attributes
    ----------
    seen : ndarray
        Arm by period by unit: 1{D_it = j}, and zero where the unit is absent.
    means : ndarray
        Arm by variable by unit: V with a bar.
    within : ndarray
        Variable by period by unit: V with two dots, in the row's own arm.
    shares : ndarray
        The units' sampling weights, summing to one.
    """

    seen: Array
    means: Array
    within: Array
    shares: Array
    dummies: bool

    @staticmethod
    def of(seen: Array, values: Array, shares: Array, dummies: bool) -> "Grid":
        """Demean `values`, in place, over each unit's rows in each arm."""
        means = np.einsum("jtn,vtn->jvn", seen, values)
        means /= seen.sum(axis=1, keepdims=True).clip(1)
        for j in ARMS:
            for cells, mean in zip(values, means[j], strict=True):
                cells -= seen[j] * mean
        return Grid(seen, means, values, shares, dummies)

    def take(self, units: slice) -> "Grid":
        """Return some of the units; their `shares` stay those of the whole."""
        parts = (self.seen, self.means, self.within, self.shares)
        seen, means, within, shares = (part[..., units] for part in parts)
        return Grid(seen, means, np.ascontiguousarray(within), shares, self.dummies)

    @cached_property
    def counts(self) -> Array:
        """Arm by unit: the number of rows."""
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
        """By arm, `sum_deviations` under the sampling weights."""
        return [self.sum_deviations(j, self.seen[j] * self.shares) for j in (0, 1)]

    @property
    def slopes(self) -> int:
        """K, the number of columns of X."""
        return len(self.within) - 1 + self.dummies * (self.seen.shape[1] - 1)

    def _split(self, c: Array) -> tuple[Array, Array]:
        """Part a combination of V into that of the variables and that of the periods."""
        size = len(self.within)
        return c[:size], np.concatenate([[0.0], c[size:]])

    def mean(self, j: int, c: Array) -> Array:
        """Return each unit's mean of V'c in arm j: eta, if c is (1, -beta)."""
        c, shifts = self._split(c)
        mean = c @ self.means[j]
        if self.dummies:
            mean += shifts @ self.seen[j] * self._inverse_counts[j]
        return mean

    def deviation(self, j: int, c: Array) -> Array:
        """Return V'c less that mean in the cells of arm j, and zero in the others."""
        c, shifts = self._split(c)
        cells = (c @ self.within.reshape(len(c), -1)).reshape(self.seen[j].shape)
        if self.dummies:
            cells += shifts[:, None]
            cells -= shifts @ self.seen[j] * self._inverse_counts[j]
        cells *= self.seen[j]
        return cells

    def sum_means(self, j: int, weights: Array) -> Array:
        """Sum the units' means of V in arm j under each row of `weights`."""
        sums = weights @ self.means[j].T
        if not self.dummies:
            return sums
        return np.hstack([sums, weights * self._inverse_counts[j] @ self.seen[j, 1:].T])

    def sum_deviations(self, j: int, weights: Array) -> Array:
        """Sum the demeaned V in each period, under `weights` that vanish off arm j."""
        sums = np.einsum("tn,vtn->tv", weights, self.within)
        if not self.dummies:
            return sums
        own = np.diag(weights.sum(axis=1))[:, 1:]
        means = weights * self._inverse_counts[j] @ self.seen[j, 1:].T
        return np.hstack([sums, own - means])

    def total_deviations(self, j: int, weights: Array) -> Array:
        """Return the sum of `sum_deviations` over periods, without its large product."""
        sums = self.within.reshape(len(self.within), -1) @ weights.ravel()
        if not self.dummies:
            return sums
        means = self.seen[j, 1:] @ (weights.sum(axis=0) * self._inverse_counts[j])
        return np.r_[sums, weights[1:].sum(axis=1) - means]

    def by_unit(self, j: int, on_rows: Array, on_means: Array) -> Array:
        """Sum each unit's demeaned V under `on_rows`, and add its mean times `on_means`.

        Both are those of arm j, off which `on_rows` must vanish. Units are the columns.
        """
        sums = np.einsum("tn,vtn->vn", on_rows, self.within) + on_means * self.means[j]
        if not self.dummies:
            return sums
        shared = (on_means - on_rows.sum(axis=0)) * self._inverse_counts[j]
        return np.vstack([sums, on_rows[1:] + shared * self.seen[j, 1:]])
