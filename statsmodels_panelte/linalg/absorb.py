"""Exact projection off any number of fixed effects, without dummies.

The effect with the most levels is swept out by its means. What remains of the
other effects is the Schur complement ``S = D'WD - C' diag(1/n) C``, where C
cross-tabulates the large effect with the others. A small S is factored, and
a large one is solved by conjugate gradients without being formed.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ..support.errors import IdentificationError
from ..support.parallel import in_threads, side_by_side
from ..support.types import Array
from .groups import Groups, blocks
from .layers import (
    Layer,
    Table,
    crosstab,
    dense,
    in_original_units,
    layer_products,
    layers,
)
from .least_squares import sum_of_squares

DIRECT_LEVELS = 1_500
_RANK_TOLERANCE = 1e-11
_CG_TOLERANCE = 1e-13
_CG_STEPS = 100_000
# What the iterative solver may leave of a column that the effects explain, as a share of
# its norm after the large effect is swept out.
_CG_PRECISION = 1e-8
# Where the weights' range is wider than this, heavy rows can hide the light ones in S.
_UNEQUAL_WEIGHTS = 1e5


def generalised_inverse(swept: Array, mass: Array) -> tuple[Array, int]:
    """Return a generalised inverse of S, and its rank; `mass` is D'WD's diagonal."""
    root = np.divide(1, np.sqrt(mass), out=np.zeros(len(mass)), where=mass > 0)
    scale = np.outer(root, root)
    swept = swept * scale
    inverse = np.zeros_like(swept)
    if swept.diagonal().max(initial=0) <= _RANK_TOLERANCE:
        return inverse, 0
    root, pivots, rank, _ = linalg.lapack.dpstrf(swept, tol=_RANK_TOLERANCE)
    kept = pivots[:rank] - 1
    upper = np.triu(linalg.lapack.dpotri(root[:rank, :rank])[0])
    inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
    return inverse * scale, int(rank)


def _columns(arrays: Sequence[Array]) -> list[Array]:
    """List views of the columns of some vectors and matrices."""
    return [column for values in arrays for column in np.atleast_2d(values.T)]


def _stayer_factors(large: Groups, small: Sequence[Groups], weights: Array) -> Array:
    """Return for each large group a factor for its weights that leaves the projection as is.

    A group that stays in one level of every other effect, such as a worker who never
    changes firm, adds the same amount to both terms of S. Its weights are therefore free
    up to a factor. If it is far heavier than the groups that move, their part of S is lost
    in the rounding of that difference, so it is made no heavier than the lightest of them.
    """
    moves = np.any([large.varies(effect.codes) for effect in small], axis=0)
    mass = large.total(weights)
    lightest = mass[moves].min(initial=np.inf)
    return np.where(moves, 1.0, np.minimum(lightest / mass, 1.0))


class _SparseComplement:
    """The Schur complement as S = G - A'A, for products with vectors.

    A is diag(1/n)^(1/2) C. A row with one entry, such as that of a worker who never changes
    firm, adds only to the diagonal of A'A. It is taken out of A, and subtracted from G = D'WD.
    """

    def __init__(self, gram: Table, cross: Table, mass: Array) -> None:
        # The coordinate format multiplies twice as fast as CSR when the rows are short.
        cells, size = sparse.coo_array(cross), cross.shape[1]
        values = cells.data * np.sqrt(1 / mass).take(cells.row)
        self.diagonal = gram.diagonal() - np.bincount(cells.col, values**2, size)
        moves = np.bincount(cells.row) > 1
        moving = moves.take(cells.row)
        alone, kept = np.flatnonzero(~moving), np.flatnonzero(moving)
        stayers = np.bincount(cells.col[alone], values[alone] ** 2, size).astype(float)
        self._gram = sparse.csr_array(gram) - sparse.diags_array(stayers)
        rows = (np.cumsum(moves) - 1).take(cells.row.take(kept))
        entries = (values.take(kept), (rows, cells.col.take(kept)))
        self._movers = sparse.coo_array(entries, shape=(moves.sum(), size))
        self._transposed = self._movers.T

    def times(self, vector: Array) -> Array:
        """Return S times a vector."""
        return self._gram @ vector - self._transposed @ (self._movers @ vector)


class Absorber:
    """The weighted least-squares projection off some fixed effects.

    Parameters
    ----------
    effects : sequence of Groups
        At least one, none with an empty group. Each may have `slopes`.
    weights : ndarray, optional
        Positive row weights.
    in_order : bool
        Whether to sweep out the first effect, and not the one with the most levels.
        That suits a part of the data that has all rows of the first effect's groups.
        The other effects may then have empty groups. The parts' `complement` and the
        sums from `sweep` add up to those of the whole, whose solution goes to `subtract`.

    Attributes
    ----------
    large, small : Groups, list of Groups
        The effect that is swept out, and the others.
    swept, solved : list of Layer
        Their layers, whose coefficients are stacked in this order.
    mass, small_mass, cross
        The diagonals of D'WD for each, and the products C between them.
    weights, factors
        The weights W behind those. They are the given ones, times the factor of the row's
        large group; see `_stayer_factors`.
    """

    def __init__(
        self,
        effects: Sequence[Groups],
        weights: Array | None = None,
        in_order: bool = False,
    ) -> None:
        widths = [
            e.size * (1 if e.slopes is None else 1 + e.slopes.shape[1]) for e in effects
        ]
        self.order = sorted(
            range(len(effects)), key=lambda j: j if in_order else -widths[j]
        )
        self.large, *self.small = (effects[j] for j in self.order)
        self.factors: Array | float = 1.0
        self._unequal = False
        if self.small and weights is not None and len(weights):
            self._unequal = bool(weights.max() > _UNEQUAL_WEIGHTS * weights.min())
            if self._unequal and all(effect.slopes is None for effect in self.small):
                factors = _stayer_factors(self.large, self.small, weights)
                weights = weights * self.large.expand(factors)
                self.factors = np.tile(
                    factors, widths[self.order[0]] // self.large.size
                )
        self.weights = weights
        self._layers = [layers(effect, weights) for effect in effects]
        self.swept = self._layers[self.order[0]]
        self.solved = [layer for j in self.order[1:] for layer in self._layers[j]]
        self.mass = np.concatenate([layer.mass for layer in self.swept])
        self.edges = np.cumsum([0] + [layer.groups.size for layer in self.solved])
        self.direct = bool(self.edges[-1] <= DIRECT_LEVELS)
        self.swept_rank = sum(layer.rank for layer in self.swept)
        if self.small:
            self.cross = layer_products(self.swept, self.solved, weights)
            self.small_mass = np.concatenate([layer.mass for layer in self.solved])

    @cached_property
    def _factored(self) -> tuple[Array, int]:
        """A generalised inverse of S, and its rank."""
        return generalised_inverse(self.complement(), self.small_mass)

    @property
    def inverse(self) -> Array | None:
        """A generalised inverse of S; None if there is no S, or it is too large to form."""
        return self._factored[0] if self.small and self.direct else None

    def solver_noise(self, *arrays: Array) -> Array:
        """Return for each column the sum of squares that the solver may fail to remove.

        This is beyond the rounding error of the column itself, and is zero for the direct
        solver. Call it before projecting.
        """
        return self.swept_noise(*(arrays if self.direct else self.sweep(*arrays)[0]))

    def swept_noise(self, *swept: Array) -> Array:
        """Return `solver_noise` for less work, from the arrays that `sweep` returned."""
        if self.direct:
            return np.zeros(len(_columns(swept)))
        squares = [sum_of_squares(column, self.weights) for column in _columns(swept)]
        return _CG_PRECISION**2 * np.array(squares)

    def require_precision(self) -> None:
        """Refuse weights so unequal that rounding has cut a link between the effects."""
        if not (self._unequal and self.direct):
            return
        if self.rank < Absorber([self.large, *self.small], in_order=True).rank:
            raise IdentificationError(
                "The weights are too unequal for the fixed effects to be separated: some "
                "levels are linked only by rows whose weights are lost in rounding beside "
                "the others. Cap the largest weights, or leave out the lightest rows."
            )

    @cached_property
    def _small_gram(self) -> Table:
        """D'WD for the small effects."""
        if len(self.solved) == 1:
            return sparse.diags_array(self.small_mass)
        return layer_products(self.solved, self.solved, self.weights)

    def complement(self) -> Array:
        """Return the Schur complement S."""
        one = len(self.solved) == 1
        swept = np.diag(self.small_mass) if one else dense(self._small_gram)
        for rows in blocks(len(self.mass)):
            cross = self.cross[rows]
            swept -= dense(cross.T @ (cross * (1 / self.mass[rows])[:, None]))
        return swept

    @cached_property
    def _complement(self) -> "_SparseComplement":
        return _SparseComplement(self._small_gram, self.cross, self.mass)

    def _iterate(self, column: Array, sums: Array) -> Array:
        """Solve S g = sums for a swept column, by preconditioned conjugate gradients."""
        # Rounding leaves a trace of the large effect's means in the column. That part is
        # outside the range of S and would make the iteration diverge, so it is removed.
        residual = sums - self.cross.T @ self._means(column).ravel()
        enough = _CG_TOLERANCE**2 * sum_of_squares(column, self.weights)
        complement = self._complement
        # The preconditioner is the diagonal of S, with a floor for levels without movers.
        scale = np.maximum(complement.diagonal, 1e-4 * self.small_mass)
        solution, direction = np.zeros_like(sums), residual / scale
        size = residual @ direction
        for _ in range(_CG_STEPS):
            if residual @ (residual / self.small_mass) <= enough:
                return solution
            image = complement.times(direction)
            curvature = direction @ image
            if curvature <= 1e-14 * (direction**2 @ self.small_mass):
                return solution  # only rounding error, outside the range of S, is left
            solution += size / curvature * direction
            residual -= size / curvature * image
            scaled = residual / scale
            size, previous = residual @ scaled, size
            direction = scaled + size / previous * direction
        raise IdentificationError(
            "The fixed effects are too weakly connected to be separated: "
            f"{_CG_STEPS:,} iterations did not converge. Remove or coarsen one of them."
        )

    def _means(self, column: Array) -> Array:
        """Return a column's coefficients on the large effect, a row for each layer."""
        return np.array(
            [own.sum(column, self.weights) / own.mass for own in self.swept]
        )

    def _sweep_column(self, column: Array, out: Array) -> tuple[Array, Array]:
        """Write to `out` what the large effect leaves of a column.

        Returns that effect's coefficients, and the small effects' sums of `out`.
        """
        means = self._means(column)
        for rows in blocks(len(column)):
            rest = column[rows]
            for layer, mean in zip(self.swept, means, strict=True):
                rest = np.subtract(rest, layer.fitted(mean, rows), out=out[rows])
        sums = [layer.sum(out, self.weights) for layer in self.solved]
        return means, np.concatenate(sums) if sums else np.zeros(0)

    def sweep(
        self, *arrays: Array, overwrite: bool = False
    ) -> tuple[list[Array], Array]:
        """Take the large effect out of each vector or matrix.

        Returns what is left of them, and the sums D'W z of each column z of that over
        the levels of the small effects, with a row for each column.
        """
        outs = [a if overwrite else np.empty(a.shape, order="F") for a in arrays]
        pairs = zip(_columns(arrays), _columns(outs), strict=True)
        rows = len(arrays[0])
        sums, _ = side_by_side(
            lambda: in_threads(lambda p: self._sweep_column(*p)[1], pairs, rows),
            lambda: self.direct or self._complement,  # ready for the iterations
            0 if self.direct else rows,
        )
        return outs, np.array(sums)

    def _solve(self, swept: Sequence[Array], sums: Array) -> Array:
        """Return the small effects' coefficients, a row for each swept column."""
        if self.inverse is not None:
            return sums @ self.inverse
        pairs = zip(_columns(swept), sums, strict=True)
        return np.array(in_threads(lambda p: self._iterate(*p), pairs, len(swept[0])))

    def subtract(self, swept: Sequence[Array], solutions: Array) -> list[Array]:
        """Take the small effects out of swept arrays, in place.

        `solutions` has a row for each column, which solves S g = D'W z. Returns for each
        layer the change in its coefficients, also with a row for each column.
        """
        columns = _columns(swept)
        if isinstance(self.cross, np.ndarray):
            shifts = solutions @ self.cross.T
        else:
            shifts = np.array([self.cross @ solution for solution in solutions])
        shifts /= -self.mass
        changes = np.hsplit(shifts, len(self.swept)) + np.hsplit(
            solutions, self.edges[1:-1]
        )

        def subtract_block(rows: slice) -> None:
            for j, column in enumerate(columns):
                rest = column[rows]
                for layer, change in zip(
                    self.swept + self.solved, changes, strict=True
                ):
                    rest -= layer.fitted(change[j], rows)

        in_threads(subtract_block, blocks(len(swept[0])), len(swept[0]))
        return changes

    def finish(self, swept: Sequence[Array], sums: Array) -> None:
        """Turn what `sweep` returned into the residuals on all the effects, in place."""
        if sums.size:
            self.subtract(swept, self._solve(swept, sums))

    def residualize(self, *arrays: Array, overwrite: bool = False) -> list[Array]:
        """Return the residuals on the effects of each vector or matrix."""
        outs, sums = self.sweep(*arrays, overwrite=overwrite)
        self.finish(outs, sums)
        return outs

    def coefficients(self, column: Array) -> list[Array]:
        """Return one least-squares solution for the effects, in their given order.

        An effect with slopes gets a row for each group: its constant, then its slopes.
        """
        rest = np.empty(len(column))
        means, sums = self._sweep_column(column, rest)
        changes = []
        if self.small:
            solution = self._solve([rest], sums[None])
            changes = [own[0] for own in self.subtract([rest], solution)]
        parts = (np.add(a, b) for a, b in zip_longest(means, changes, fillvalue=0))
        found = {
            j: in_original_units(
                self._layers[j], [next(parts) for _ in self._layers[j]]
            )
            for j in self.order
        }
        return [found[j] for j in sorted(found)]

    def _components(self, other: Groups) -> int:
        """Count the connected sets of the large effect and a small one."""
        alone = len(self.swept) == len(self.solved) == 1
        table = sparse.csr_array(
            self.cross if alone else crosstab(self.large, other, None)
        )
        # Each large group links every level that it has to the one before.
        later = np.ones(table.nnz + 1, dtype=bool)
        later[table.indptr] = False
        at = np.flatnonzero(later)
        links = (table.indices[at - 1], table.indices[at])
        graph = sparse.coo_array((np.ones(len(at)), links), shape=(other.size,) * 2)
        graph.has_canonical_format = True  # spares a sort; a repeated link does no harm
        return connected_components(graph, directed=False, return_labels=False)

    @cached_property
    def rank(self) -> int:
        """The number of parameters absorbed.

        Exact, except that where two effects are large, only redundancies with the
        largest one's constants are found, which is conservative.
        """
        swept = self.swept_rank
        if not self.small:
            return swept
        if self.direct:
            return swept + self._factored[1]
        redundant = sum(map(self._components, self.small))
        return swept + sum(layer.rank for layer in self.solved) - redundant

    def leverage(self) -> Array:
        """Return the diagonal of the projection on the effects (direct solver only)."""
        ones = np.ones(len(self.large.codes))

        def placed(some: list[Layer]) -> list[tuple[Array, Array]]:
            edges = np.cumsum([0] + [layer.groups.size for layer in some])
            return [
                (own.groups.codes + edge, ones if own.values is None else own.values)
                for own, edge in zip(some, edges[:-1], strict=True)
            ]

        swept, solved = placed(self.swept), placed(self.solved)
        leverage = np.sum([value**2 / self.mass[at] for at, value in swept], axis=0)
        if self.small:
            # With d a row's small columns and c their fit on the large effect,
            # the small effects add (d - c)' S^- (d - c).
            assert self.inverse is not None
            shares = dense(self.cross) / self.mass[:, None]
            product = shares @ self.inverse
            by_layer = [
                m.reshape(len(swept), self.large.size, -1) for m in (product, shares)
            ]
            own = np.einsum("agj,bgj->abg", *by_layer)
            for a, (at, value) in enumerate(swept):
                for b, (_, other) in enumerate(swept):
                    leverage += value * other * self.large.expand(own[a, b])
                for place, other in solved:
                    leverage -= 2 * value * other * product[at, place]
            for at, value in solved:
                for place, other in solved:
                    leverage += value * other * self.inverse[at, place]
        return leverage if self.weights is None else leverage * self.weights
