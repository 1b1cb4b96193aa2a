"""The columns of W that shift the coefficients over time (section 5.1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...columns.ids import Factor
from ...linalg.groups import Groups
from ...support.types import Array


@dataclass(eq=False)
class TimeShifts:
    """The matrix S: each of `factors` times a dummy for each period but the first.

    The first factor is a column of ones, and a model without time effects has none. If
    `root` is given, it is the block-diagonal V^(-1/2), and it premultiplies S.
    """

    units: Groups
    periods: Factor
    factors: list[Array]
    root: sparse.csr_array | None

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.factors) * (self.periods.size - 1)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """S itself. The products below are faster without it."""
        codes = self.periods.codes
        layout = codes, np.arange(len(codes) + 1)
        shape = len(codes), self.periods.size
        parts = [sparse.csr_array((own, *layout), shape)[:, 1:] for own in self.factors]
        empty = sparse.csr_array((len(codes), 0))
        matrix = sparse.hstack([empty, *parts], format="csr")
        return matrix if self.root is None else self.root @ matrix

    def _times_factors(self, values: Array) -> list[Array]:
        """Multiply a column by each factor, so that S'v is a sum over each period."""
        values = values if self.root is None else self.root.T @ values
        return [values * own if f else values for f, own in enumerate(self.factors)]

    def times(self, delta: Array) -> Array:
        """Return S delta: what the time effects `delta` add to the fit of each row."""
        if not self.size:
            return np.zeros(len(self.periods.codes))
        by_factor = np.zeros((len(self.factors), self.periods.size))
        by_factor[:, 1:] = delta.reshape(len(self.factors), -1)
        values = self.periods.expand(by_factor[0])
        for factor, shifts in zip(self.factors[1:], by_factor[1:], strict=True):
            values += factor * self.periods.expand(shifts)
        return values if self.root is None else self.root @ values

    def total(self, values: Array) -> Array:
        """Return S'v, the cross-product of each column of S with the `values` v."""
        return np.ravel([self.periods.sum(v)[1:] for v in self._times_factors(values)])

    @cached_property
    def _cells(self) -> Array:
        """Each row's place in a grid of periods by units."""
        return self.periods.pair_keys(self.units)

    def by_unit(self, values: Array) -> Array:
        """Return S_i'v_i, with a row for each unit."""
        periods, units = self.periods.size, self.units.size
        if not (self.size and units):
            return np.zeros((units, self.size))
        grids = [
            np.bincount(self._cells, own, periods * units).reshape(periods, units)[1:]
            for own in self._times_factors(values)
        ]
        return (grids[0] if len(grids) == 1 else np.vstack(grids)).T

    def gram(self, weights: Array) -> Array:
        """Return S'S under the rows' weights."""
        if self.root is not None or not self.size:
            return (
                self.matrix.T @ (sparse.diags_array(weights) @ self.matrix)
            ).toarray()
        # A row is in one period, so the product of two factors' columns is diagonal.
        totals = (self.total(own) for own in self._times_factors(weights))
        count = len(self.factors)
        return np.block([[*map(np.diag, np.split(own, count))] for own in totals])
