"""Regressions among the controls, with an intercept for each cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....linalg.groups import Groups, take_rows
from ....linalg.least_squares import PRECISION, column_norms, inverse_root
from ....stages.switchers.arms import ratio
from ....support.types import Array

#: The features have unit variance. A direction with less than this is constant.
FLAT = 1e-12
#: Below this share of its variance, a control's residual is zero by construction.
_FITTED = 1e-6


def by_cell(cells: Groups, rows: Array) -> Array:
    """Sort `rows` by their cell."""
    # numpy sorts short integers in linear time.
    short = cells.codes[rows].astype(np.min_scalar_type(cells.size))
    return rows[np.argsort(short, kind="stable")]


def cross_products(x: Array, weights: Array, cells: Groups) -> Array:
    """Return each cell's weighted cross-products of the columns."""
    products = np.empty((cells.size, x.shape[1], x.shape[1]))
    for j, column in enumerate(x.T):
        own = cells.sum(x[:, : j + 1], weights * column)
        products[:, j, : j + 1] = products[:, : j + 1, j] = own
    return products


def along(x: Array, slopes: Array, cells: Groups) -> Array:
    """Multiply each row by its cell's `slopes`. The rows are sorted by cell."""
    total = np.zeros(len(x))
    for column, slope in zip(x.T, slopes.T, strict=True):
        total += column * slope.repeat(cells.counts)
    return total


@dataclass
class ControlRegression:
    """A weighted regression among the controls. The cells of a pool share their slopes.

    Attributes
    ----------
    rows : ndarray
        The controls' positions among the candidates, sorted by cell.
    weights, cells
        Their weights, which are positive, and their cells.
    x : ndarray
        Their regressors, less the means of the cell.
    means : ndarray
        Those weighted means.
    pools : Groups
        The pool of each cell.
    """

    rows: Array
    weights: Array
    cells: Groups
    x: Array
    means: Array
    pools: Groups

    @classmethod
    def of(
        cls, codes: Array, pools: Groups, weights: Array, x: Array
    ) -> "ControlRegression":
        """Keep the candidates that have positive weight. `codes` are their cells."""
        rows = by_cell(Groups(codes, len(pools.codes)), np.flatnonzero(weights))
        cells, x = Groups(codes[rows], len(pools.codes)), take_rows(x, rows)
        means = cells.mean(x, weights[rows])
        x -= cells.expand(means)
        return cls(rows, weights[rows], cells, x, means, pools)

    @cached_property
    def _roots(self) -> Array:
        """For each pool, L with L L' a generalised inverse of its cross-products."""
        gram = self.pools.sum(cross_products(self.x, self.weights, self.cells))
        mass = self.pools.sum(self.cells.sum(self.weights))
        values, vectors = np.linalg.eigh(gram)
        values = values * (values > FLAT * mass[:, None])
        return vectors * np.sqrt(ratio(np.array(1.0), values))[:, None]

    @cached_property
    def df_resid(self) -> Array:
        """Each pool's number of controls less its number of parameters."""
        spare = self.pools.sum((self.cells.counts - 1).clip(0))
        return spare - self._roots.any(axis=1).sum(axis=1)

    def solve(self, sums: Array) -> Array:
        """Return, for each cell, its pool's (X'WX)^-1 times the pool's total of `sums`."""
        half = np.einsum("pjk,pj->pk", self._roots, self.pools.sum(sums))
        return np.einsum("pjk,pk->pj", self._roots, half)[self.pools.codes]

    def slopes(self, values: Array) -> Array:
        """Regress a variable of the candidates, and return each cell's slopes."""
        return self.solve(self.cells.sum(self.x, self.weights * values[self.rows]))

    def fitted(self, values: Array, slopes: Array | None = None) -> Array:
        """Return the fitted values of a variable for the controls, and zero for other rows."""
        slopes = self.slopes(values) if slopes is None else slopes
        means = self.cells.mean(values[self.rows], self.weights)
        fitted = np.zeros(len(values))
        fitted[self.rows] = self.cells.expand(means) + along(self.x, slopes, self.cells)
        return fitted

    @cached_property
    def variance_shares(self) -> tuple[Array, Array]:
        """The variance of each control's residual, as a share of that of its outcome.

        The first array is for a fit of the intercepts alone, and the second for the whole
        fit. With h the row of the hat matrix for control j, it is 1 - 2 h_j + sum(h^2).
        """
        cells, weights, x, pools = self.cells, self.weights, self.x, self.pools
        shares = weights / cells.expand(cells.sum(weights))
        centred = 1 - 2 * shares + cells.expand(cells.sum(shares, shares))
        roots, squares = self._roots, pools.sum(cross_products(x, weights**2, cells))
        inverse = roots @ roots.transpose(0, 2, 1)
        # In these coordinates both quadratic forms are diagonal.
        spreads, turn = np.linalg.eigh(roots.transpose(0, 2, 1) @ squares @ roots)
        axes, cross = (roots @ turn)[pools.codes], cells.sum(x, shares * weights)
        cross = np.einsum("cjk,ck->cj", inverse[pools.codes], cross)
        variance_left = centred + 2 * along(x, cross, cells)
        for k, spread in enumerate(spreads[pools.codes].T):
            squared = along(x, axes[:, :, k], cells) ** 2
            variance_left += squared * (spread.repeat(cells.counts) - 2 * weights)
        return centred, variance_left * (variance_left > _FITTED)

    def variance_left(self, size: int) -> Array:
        """Return that share for the whole fit, for all `size` candidates; one if not fitted."""
        variance_left = np.ones(size)
        variance_left[self.rows] = self.variance_shares[1]
        return variance_left

    def missed_variance(self, switchers: Groups, mass: Array) -> float:
        """Sum the squared weights of the controls whose residual is zero by construction.

        The terms of a cell's `switchers` measure a part of those controls' variance, and
        that part is left out.
        """
        hidden = self.cells.sum(self.weights**2 * (self.variance_shares[1] == 0))
        shown = ratio(switchers.sum(mass, mass), switchers.sum(mass) ** 2)
        return float(hidden @ (1 - shown))


def standardized(values: Array, cells: Groups) -> Array:
    """Give the columns unit variance and no correlation within cells; drop constant ones."""
    within = values - cells.expand(cells.mean(values))
    within *= column_norms(within) > PRECISION * column_norms(values)
    return (inverse_root(within.T @ within / len(within)).T @ within.T).T
