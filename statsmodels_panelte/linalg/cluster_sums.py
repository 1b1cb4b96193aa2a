"""Refitting a regression on reweighted clusters from per-cluster sums."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..support.types import Array
from .groups import Groups
from .layers import crosstab, dense
from .least_squares import orthonormal

MOST_CELLS = 60_000_000
_RIDGE = 1e-12
_IDENTIFIED = 1e-9


def solve_reduced(grams: Array) -> Array:
    """Solve stacked cross-products of [orthonormal x, y]; NaN where one is singular."""
    good = np.linalg.eigvalsh(grams[:, :-1, :-1])[:, 0] > _IDENTIFIED
    solution = np.full((len(grams), grams.shape[1] - 1), np.nan)
    solution[good] = np.linalg.solve(grams[good, :-1, :-1], grams[good, :-1, -1:])[
        ..., 0
    ]
    return solution


class ClusterSums:
    """Each cluster's cross-products, from which any resample of clusters can be solved.

    The regressors have the full sample's effects projected out, and the response is the
    full sample's residual, so a solution is the change in the coefficients. An effect
    that is nested in the clusters stays absorbed in every resample. One that crosses
    them is estimated again, so its dummies are part of the cross-products.
    """

    def __init__(self, params: Array, grams: Array, basis: Array) -> None:
        self.params = params
        self.grams = grams
        self.basis = basis
        self.total = grams.sum(axis=0)

    @classmethod
    def build(
        cls,
        params: Array,
        x: Array,
        resid: Array,
        weights: Array | None,
        effects: Sequence[Groups],
        clusters: Groups,
    ) -> "ClusterSums | None":
        """Collect the sums. Return None if they would be too large, or not equal a refit."""
        nested = [effect for effect in effects if effect.nested_in(clusters)]
        crossing = [effect for effect in effects if effect not in nested]
        if len(nested) > 1 or len(crossing) > 1:
            return None
        if crossing and any(effect.slopes is not None for effect in effects):
            return None
        k, levels = x.shape[1], crossing[0].size if crossing else 0
        width = levels + k + 1
        if max(group.size for group in [clusters, *nested]) * width**2 > MOST_CELLS:
            return None
        # Orthonormal regressors keep every resample well conditioned.
        basis = orthonormal(x, weights)
        columns = np.asfortranarray(np.column_stack([x @ basis, resid]))
        grams = np.zeros((clusters.size, width, width))
        for j, column in enumerate(columns.T, start=levels):
            weighted = column if weights is None else column * weights
            grams[:, levels:, j] = clusters.sum(columns, weighted)
            if crossing:
                table = dense(crosstab(clusters, crossing[0], weighted))
                grams[:, :levels, j] = grams[:, j, :levels] = table
        if crossing:
            diagonal = np.arange(levels)
            mass = dense(crosstab(clusters, crossing[0], weights))
            grams[:, diagonal, diagonal] = mass * (1 + _RIDGE)
        if crossing and nested:
            table = dense(crosstab(nested[0], crossing[0], weights))
            shares = table / table.sum(axis=1, keepdims=True)
            owners = Groups(clusters.codes[nested[0].first], clusters.size)
            for j in range(levels):
                grams[:, :levels, j] -= owners.sum(shares, table[:, j])
        return cls(params, grams, basis)

    def _solve(self, grams: Array) -> Array:
        """Solve a stack of summed cross-products; NaN where one is singular."""
        k = len(self.params)
        levels = grams.shape[1] - k - 1
        reduced = grams[:, levels:, levels:]
        if levels:
            ridge = _RIDGE * np.diag(self.total.diagonal()[:levels] + _RIDGE)
            links = grams[:, :levels, levels:]
            solved = np.linalg.solve(grams[:, :levels, :levels] + ridge, links)
            reduced = reduced - links.transpose(0, 2, 1) @ solved
        return self.params + solve_reduced(reduced) @ self.basis.T

    def reweighted(self, counts: Array) -> Array:
        """Return the coefficients with cluster g taken ``counts[g]`` times."""
        return self._solve(np.tensordot(counts, self.grams, 1)[None])[0]

    def reweighted_many(self, counts: sparse.csr_array) -> Array:
        """Return `reweighted` for each row of `counts`."""
        grams = counts @ self.grams.reshape(len(self.grams), -1)
        return self._solve(grams.reshape(-1, *self.total.shape))

    def without_each(self) -> Array:
        """Return the coefficients with each cluster left out in turn."""
        blocks = np.array_split(self.grams, 1 + self.grams.size // 1_000_000)
        return np.vstack([self._solve(self.total - block) for block in blocks])
