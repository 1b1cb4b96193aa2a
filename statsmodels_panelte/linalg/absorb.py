"""Exact projection off any number of fixed effects, without dummies.

The effect with the most levels is swept out by its means. What remains of the
other effects is the Schur complement ``S = D'WD - C' diag(1/n) C``, where C
cross-tabulates the large effect with the others. A small S is factored, and
a large one is solved by conjugate gradients without being formed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ..support.errors import IdentificationError
from ..support.parallel import in_threads
from ..support.types import Array
from .groups import Groups, blocks
from .least_squares import PRECISION, sum_of_squares

DIRECT_LEVELS = 1_500
_DENSE_CELLS_PER_ROW = 4
_RANK_TOLERANCE = 1e-11
_CG_TOLERANCE = 1e-13
_CG_STEPS = 100_000


def crosstab(rows: Groups, columns: Groups, weights: Array | None) -> Any:
    """Total the weights by pair of groups: dense if that is small, else sparse."""
    cells = rows.size * columns.size
    if cells <= _DENSE_CELLS_PER_ROW * len(rows.codes):
        table = np.zeros(cells)
        for part in blocks(len(rows.codes)):
            keys = rows.codes[part] * columns.size + columns.codes[part]
            np.add.at(table, keys, 1.0 if weights is None else weights[part])
        return table.reshape(rows.size, columns.size)
    values = np.ones(len(rows.codes)) if weights is None else weights
    shape = (rows.size, columns.size)
    return sparse.csr_array((values, (rows.codes, columns.codes)), shape=shape)


def dense(table: Any) -> Array:
    """Return a table from `crosstab` as an ordinary array."""
    return table.toarray() if sparse.issparse(table) else table


class Absorber:
    """The weighted least-squares projection off some fixed effects.

    Parameters
    ----------
    effects : sequence of Groups
        At least one, none with an empty group.
    weights : ndarray, optional
        Positive row weights.
    """

    def __init__(self, effects: Sequence[Groups], weights: Array | None = None) -> None:
        self.weights = weights
        self.order = sorted(range(len(effects)), key=lambda j: -effects[j].size)
        self.large, *self.small = (effects[j] for j in self.order)
        self.mass = self.large.total(weights)
        self.edges = np.cumsum([0] + [effect.size for effect in self.small])
        self.direct = bool(self.edges[-1] <= DIRECT_LEVELS)
        self.inverse: Array | None = None
        if self.small:
            tables = [crosstab(self.large, effect, weights) for effect in self.small]
            self.cross = tables[0] if len(tables) == 1 else self._joined([tables])
            self.small_mass = np.ones(self.large.size) @ self.cross
            if self.direct:
                self.inverse, self.small_rank = self._factor()

    @property
    def precision(self) -> float:
        """Below this share of its norm, what is left of a column is noise."""
        return PRECISION if self.direct else 1e-8

    @staticmethod
    def _joined(blocks: list[list[Any]]) -> Any:
        parts = [[sparse.csr_array(block) for block in row] for row in blocks]
        return sparse.block_array(parts, format="csr")

    @cached_property
    def _small_gram(self) -> Any:
        """D'WD for the small effects."""
        if len(self.small) == 1:
            return sparse.diags_array(self.small_mass)
        return self._joined(
            [[crosstab(a, b, self.weights) for b in self.small] for a in self.small]
        )

    def _factor(self) -> tuple[Array, int]:
        """Return a generalised inverse of S, and its rank."""
        one = len(self.small) == 1
        swept = np.diag(self.small_mass) if one else self._small_gram.toarray()
        for rows in blocks(self.large.size):
            cross = self.cross[rows]
            swept -= dense(cross.T @ (cross * (1 / self.mass[rows])[:, None]))
        scale = np.outer(self.small_mass, self.small_mass) ** -0.5
        swept *= scale
        inverse = np.zeros_like(swept)
        if swept.diagonal().max() <= _RANK_TOLERANCE:
            return inverse, 0
        root, pivots, rank, _ = linalg.lapack.dpstrf(swept, tol=_RANK_TOLERANCE)
        kept = pivots[:rank] - 1
        upper = np.triu(linalg.lapack.dpotri(root[:rank, :rank])[0])
        inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
        return inverse * scale, int(rank)

    def _iterate(self, sums: Array, norm: float) -> Array:
        """Solve S g = sums by conjugate gradients, preconditioned by D'WD's diagonal."""
        solution, residual = np.zeros_like(sums), sums.copy()
        direction = residual / self.small_mass
        size = residual @ direction
        transposed = self.cross.T
        for _ in range(_CG_STEPS):
            if size <= (_CG_TOLERANCE * norm) ** 2:
                return solution
            image = self._small_gram @ direction
            image -= transposed @ (self.cross @ direction / self.mass)
            curvature = direction @ image
            if curvature <= 1e-14 * (direction**2 @ self.small_mass):
                return solution  # only rounding error, outside the range of S, is left
            solution += size / curvature * direction
            residual -= size / curvature * image
            scaled = residual / self.small_mass
            size, previous = residual @ scaled, size
            direction = scaled + size / previous * direction
        raise IdentificationError(
            "The fixed effects are too weakly connected to be separated: "
            f"{_CG_STEPS:,} iterations did not converge. Remove or coarsen one of them."
        )

    def _project(self, column: Array, out: Array) -> list[Array]:
        """Write a column's residual to `out`; return its effects, largest first."""
        means = self.large.sum(column, self.weights) / self.mass
        for rows in blocks(len(column)):
            np.subtract(column[rows], means.take(self.large.codes[rows]), out=out[rows])
        if not self.small:
            return [means]
        sums = np.concatenate([effect.sum(out, self.weights) for effect in self.small])
        if self.inverse is None:
            solution = self._iterate(sums, np.sqrt(sum_of_squares(out, self.weights)))
        else:
            solution = self.inverse @ sums
        shift = self.cross @ solution / self.mass
        parts = np.split(solution, self.edges[1:-1])
        for rows in blocks(len(column)):
            out[rows] += shift.take(self.large.codes[rows])
            for effect, part in zip(self.small, parts, strict=True):
                out[rows] -= part.take(effect.codes[rows])
        return [means - shift, *parts]

    def residualize(self, *arrays: Array, overwrite: bool = False) -> list[Array]:
        """Return the residuals on the effects of each vector or matrix."""
        outs = [a if overwrite else np.empty(a.shape, order="F") for a in arrays]
        columns = [
            pair
            for values, out in zip(arrays, outs, strict=True)
            for pair in zip(np.atleast_2d(values.T), np.atleast_2d(out.T), strict=True)
        ]
        in_threads(lambda pair: self._project(*pair)[0][0], columns, len(arrays[0]))
        return outs

    def coefficients(self, column: Array) -> list[Array]:
        """Return one least-squares solution for the effects, in their given order."""
        parts = self._project(column, np.empty(len(column)))
        return [parts[position] for position in np.argsort(self.order)]

    def components(self, j: int) -> tuple[int, Array]:
        """Find the connected sets of the large effect and the j-th small one.

        Returns their number, and the label of each large then each small level.
        """
        other, offset = self.small[j], self.large.size
        nodes = offset + other.size
        edges = (self.large.codes, other.codes + offset)
        graph = sparse.csr_array(
            (np.ones(len(other.codes), dtype=bool), edges), shape=(nodes, nodes)
        )
        return connected_components(graph, directed=False)

    @cached_property
    def rank(self) -> int:
        """The number of parameters absorbed.

        Exact, except that with three or more effects of which two are large,
        only redundancies with the largest are found, which is conservative.
        """
        if not self.small:
            return self.large.size
        if self.direct:
            return self.large.size + self.small_rank
        redundant = sum(self.components(j)[0] for j in range(len(self.small)))
        return self.large.size + int(self.edges[-1]) - redundant

    def leverage(self) -> Array:
        """Return the diagonal of the projection on the effects (direct solver only)."""
        leverage = self.large.expand(1 / self.mass)
        if self.small:
            # With d a row's indicators and c their mean in its large group,
            # the small effects add (d - c)' S^- (d - c).
            assert self.inverse is not None
            shares = dense(self.cross) / self.mass[:, None]
            solved = shares @ self.inverse
            leverage += self.large.expand(np.einsum("ij,ij->i", solved, shares))
            places = [e.codes + self.edges[j] for j, e in enumerate(self.small)]
            for place in places:
                leverage -= 2 * solved[self.large.codes, place]
                leverage += sum(self.inverse[place, other] for other in places)
        return leverage if self.weights is None else leverage * self.weights
