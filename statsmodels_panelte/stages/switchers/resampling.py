"""Refitting an exactly matched design on resampled clusters, from sums.

When a cluster leaves a cell, the matching weights of all the other rows in that cell
change. They depend only on the masses of the two arms, so each cell's cross-products
can be rebuilt from the sums of its arms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...inference.estimate import Estimate
from ...linalg.cluster_sums import MOST_CELLS, ClusterSums, solve_reduced
from ...linalg.groups import Groups
from ...linalg.hat_products import compact
from ...linalg.layers import dense
from ...linalg.least_squares import orthonormal
from ...support.types import Array
from .arms import Arms


class CellSums:
    """One regression's second moments of (1, x, residual), by cell, cluster and arm.

    `estimate` is that of `row_regression`, and `arms` gives the mass and the arm of each
    of its rows.
    """

    def __init__(self, estimate: Estimate, arms: Arms, clusters: Groups) -> None:
        regression, rows, mass = estimate.fitted, estimate.influence.rows, arms.mass
        assert mass is not None
        self.params, self.targets = estimate.params, arms.targets
        self.basis = orthonormal(estimate.fitted.design, regression.weights)
        (cells,), owners = (
            regression.effects,
            Groups(clusters.codes[rows], clusters.size),
        )
        pairs = cells.crossed(owners)
        self.cells = Groups(cells.codes[pairs.first], cells.size)
        self.owners = Groups(owners.codes[pairs.first], owners.size)
        z = np.column_stack(
            [
                np.ones(len(cells.codes)),
                estimate.fitted.design @ self.basis,
                estimate.fitted.resid,
            ]
        )
        by_arm = Groups(2 * pairs.codes + arms.arm, 2 * pairs.size)
        moments = np.stack([by_arm.sum(z, column * mass) for column in z.T], axis=1)
        self.moments = moments.reshape(pairs.size, 2, z.shape[1], z.shape[1])
        self.least_mass = mass.min() / 2

    @staticmethod
    def fits(estimate: Estimate) -> bool:
        """Tell whether the sums are small enough to hold."""
        rows, columns = estimate.fitted.design.shape
        return 2 * rows * (columns + 2) ** 2 <= MOST_CELLS

    def _within(self, moments: Array) -> Array:
        """Return each cell's cross-products about its mean, under the weights of eq. 20."""
        masses = moments[:, :, 0, 0]
        both = (masses > self.least_mass).all(axis=1)
        masses = np.where(both[:, None], masses, 1.0)
        averaged = masses[:, list(self.targets)].sum(axis=1)
        total = np.einsum(
            "ca,caij->cij", both[:, None] * averaged[:, None] / masses, moments
        )
        sums = total[:, 0, 1:]
        return total[:, 1:, 1:] - sums[:, :, None] * sums[:, None, :] / (
            2 * averaged[:, None, None]
        )

    def _by_cell(self, moments: Array) -> Array:
        return np.add.reduceat(moments, self.cells.first)

    def reweighted(self, counts: Array) -> Array:
        """Return the coefficients with cluster g taken ``counts[g]`` times."""
        moments = self.moments * counts[self.owners.codes, None, None, None]
        gram = self._within(self._by_cell(moments)).sum(axis=0, keepdims=True)
        return self.params + solve_reduced(gram)[0] @ self.basis.T

    @cached_property
    def _by_cluster(self) -> Array | sparse.csr_array:
        """The moments, with a row for each cluster and columns for each cell."""
        width = self.moments[0].size
        columns = width * self.cells.codes[:, None] + np.arange(width)
        places = (np.repeat(self.owners.codes, width), columns.ravel())
        shape = (self.owners.size, self.cells.size * width)
        return compact(sparse.csr_array((self.moments.ravel(), places), shape))

    def reweighted_many(self, counts: sparse.csr_array) -> Array:
        """Return `reweighted` for each row of `counts`."""
        moments = dense(counts @ self._by_cluster).reshape(-1, *self.moments.shape[1:])
        within = self._within(moments)
        grams = within.reshape(-1, self.cells.size, *within.shape[1:]).sum(axis=1)
        return self.params + solve_reduced(grams) @ self.basis.T

    def without_each(self) -> Array:
        """Return the coefficients with each cluster left out in turn."""
        totals, cell = self._by_cell(self.moments), self.cells.codes
        whole = self._within(totals)
        change = self.owners.sum(
            self._within(totals[cell] - self.moments) - whole[cell]
        )
        return self.params + solve_reduced(whole.sum(axis=0) + change) @ self.basis.T


@dataclass
class JoinedSums:
    """Several regressions' sums, and the order in which their coefficients are reported."""

    parts: list[CellSums | ClusterSums]
    order: Array

    def reweighted(self, counts: Array) -> Array:
        """Return all coefficients with cluster g taken ``counts[g]`` times."""
        return np.hstack([part.reweighted(counts) for part in self.parts])[self.order]

    def reweighted_many(self, counts: sparse.csr_array) -> Array:
        """Return `reweighted` for each row of `counts`."""
        return np.hstack([part.reweighted_many(counts) for part in self.parts])[
            :, self.order
        ]

    def without_each(self) -> Array:
        """Return all coefficients with each cluster left out in turn."""
        return np.hstack([part.without_each() for part in self.parts])[:, self.order]
