"""A design matrix whose weighted cross-products are computed fold by fold."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...linalg.grouped_matrix import GroupedMatrix
from ...linalg.groups import BLOCK
from ...support.types import Array
from .folds import Folds

# Every block allocates a whole X'WX, so a wider matrix is cut into longer blocks: they
# grow by `BLOCK` rows for each time that it has this many columns.
_COLUMNS_PER_BLOCK = 32


@dataclass(eq=False)
class FoldBlock(GroupedMatrix):
    """Some consecutive whole groups of one fold, and their place in the whole matrix."""

    fold: int
    rows: slice
    groups: slice


class FoldedMatrix:
    """A `GroupedMatrix` with weights, cut into blocks that each lie within one fold.

    Working block by block keeps every temporary array small.

    Parameters
    ----------
    matrix : GroupedMatrix
        The matrix X, with its rows in the order of `folds`.
    folds : Folds
        The split into folds.
    weights : ndarray
        The rows' weights, which add up to one. W is their diagonal matrix.
    """

    def __init__(self, matrix: GroupedMatrix, folds: Folds, weights: Array) -> None:
        self.folds, self.weights, self.width = folds, weights, matrix.width
        offsets, codes = folds.offsets, matrix.codes
        length = BLOCK * max(1, self.width // _COLUMNS_PER_BLOCK)
        cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], length))
        self.blocks = []
        for first, last in pairwise(np.union1d(cuts, folds.edges)):
            rows, groups = slice(offsets[first], offsets[last]), slice(first, last)
            self.blocks.append(
                FoldBlock(
                    by_row=matrix.by_row[rows],
                    codes=None if codes is None else codes[rows],
                    n_dummies=matrix.n_dummies,
                    by_group=matrix.by_group[groups],
                    counts=matrix.counts[groups],
                    fold=int(np.searchsorted(folds.edges, first, side="right")) - 1,
                    rows=rows,
                    groups=groups,
                )
            )

    def times(self, coef: Array, offset: Array | None = None) -> Array:
        """Return X b plus each group's `offset`. `coef` is one b, or one for each fold."""
        index = np.empty(len(self.weights))
        for block in self.blocks:
            index[block.rows] = block.times(
                coef if coef.ndim == 1 else coef[block.fold],
                None if offset is None else offset[block.groups],
            )
        return index

    def moments(self, *factors: Array) -> Array:
        """Return X'Wv for each fold, where v is the product of the `factors`."""
        return self._by_fold(GroupedMatrix.moments, *factors)

    def grams(self, *factors: Array) -> Array:
        """Return X'WX for each fold, with the weights multiplied by the `factors`."""
        return self._by_fold(GroupedMatrix.gram, *factors)

    def _by_fold(
        self, product: Callable[[GroupedMatrix, Array], Array], *factors: Array
    ) -> Array:
        sums: list[Array] = [np.zeros(())] * self.folds.count
        for block in self.blocks:
            values = self.weights[block.rows]
            for factor in factors:
                values = values * factor[block.rows]
            sums[block.fold] = sums[block.fold] + product(block, values)
        return np.array(sums)
