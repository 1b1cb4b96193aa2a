"""The default models' design matrix, which is never formed.

Its columns are of three kinds: those that vary by row, the second effect's dummies,
and those that are constant within a group. Products with the last two kinds need
only sums by period and by group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from ..linalg.groups import BLOCK
from ..linalg.least_squares import inverse_root
from ..support.types import Array
from .balancing import Features
from .columns import orthonormal, side_by_side
from .interactions import model_columns
from .sample import Sample


@dataclass(eq=False)
class Piece:
    """Consecutive whole groups of one fold: the matrix [by_row, dummies, by_group]."""

    fold: int
    rows: slice
    groups: slice
    by_row: Array
    periods: Array | None
    n_periods: int
    by_group: Array
    counts: Array

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    def times(self, coef: Array, offset: Array | None = None) -> Array:
        """Return X b, plus each group's `offset`."""
        width = self.by_row.shape[1]
        level = self.by_group @ coef[width + self.n_periods :]
        if offset is not None:
            level += offset[self.groups]
        index = level.repeat(self.counts)
        if width:
            index += np.dot(self.by_row, coef[:width])
        if self.periods is not None:
            index += coef[width:].take(self.periods)
        return index

    def moments(self, values: Array) -> Array:
        """Return X'v."""
        parts = [values @ self.by_row]
        if self.periods is not None:
            parts.append(np.bincount(self.periods, values, self.n_periods))
        parts.append(np.add.reduceat(values, self._starts) @ self.by_group)
        return np.concatenate(parts)

    def gram(self, weights: Array) -> Array:
        """Return X'WX."""
        a = self.by_row.shape[1]
        b, size = a + self.n_periods, len(self.counts)
        gram = np.zeros((b + self.by_group.shape[1],) * 2)
        weighted = self.by_row.T * weights
        gram[:a, :a] = weighted @ self.by_row
        gram[:a, b:] = np.add.reduceat(weighted, self._starts, axis=1) @ self.by_group
        if self.periods is None:
            totals = np.add.reduceat(weights, self._starts)
        else:
            cells = self.periods * size + np.arange(size).repeat(self.counts)
            table = np.bincount(cells, weights, self.n_periods * size).reshape(-1, size)
            totals = table.sum(axis=0)
            gram[a:b, a:b] = np.diag(table.sum(axis=1))
            gram[a:b, b:] = table @ self.by_group
            for j, column in enumerate(weighted):
                gram[j, a:b] = np.bincount(self.periods, column, self.n_periods)
            gram[a:b, :a] = gram[:a, a:b].T
        gram[b:, b:] = (self.by_group.T * totals) @ self.by_group
        gram[b:, :b] = gram[:b, b:].T
        return gram


class Design:
    """The default models' columns on a sample, in pieces.

    Attributes
    ----------
    log_odds : ndarray
        Each group's log-odds of treatment, or zeros. It is the logit's offset, and
        also the last column, which the linear models leave out.
    """

    def __init__(self, sample: Sample, features: Features, binary: bool) -> None:
        self.folds, self.weights = sample.folds, sample.weights
        self.log_odds = np.zeros(sample.groups.size)
        if binary and features.share is not None:
            self.log_odds = special.logit(features.share)
        by_row, by_group = model_columns(sample, features, binary)
        by_row = orthonormal(by_row)[0]
        scores, kept, _ = orthonormal(side_by_side([by_group, self.log_odds]))
        self._has_log_odds = by_group.shape[1] in kept
        by_group = side_by_side([np.ones(len(scores)), scores])
        periods, offsets = features.periods, sample.offsets
        cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], BLOCK))
        self.pieces = []
        for first, last in pairwise(np.union1d(cuts, sample.edges)):
            rows, groups = slice(offsets[first], offsets[last]), slice(first, last)
            self.pieces.append(
                Piece(
                    fold=int(np.searchsorted(sample.edges, first, side="right")) - 1,
                    rows=rows,
                    groups=groups,
                    by_row=by_row[rows],
                    periods=None if periods is None else periods.codes[rows],
                    n_periods=0 if periods is None else periods.size,
                    by_group=by_group[groups],
                    counts=sample.groups.counts[groups],
                )
            )

    def times(self, coef: Array, offset: Array | None = None) -> Array:
        """Return X b, given one b, or a row of `coef` for each fold."""
        index = np.empty(len(self.weights))
        for piece in self.pieces:
            own = coef if coef.ndim == 1 else coef[piece.fold]
            index[piece.rows] = piece.times(own, offset)
        return index

    def _by_fold(
        self, product: Callable[[Piece, Array], Array], *factors: Array
    ) -> Array:
        sums: list[Array] = [np.zeros(())] * self.folds
        for piece in self.pieces:
            values = self.weights[piece.rows]
            for factor in factors:
                values = values * factor[piece.rows]
            sums[piece.fold] = sums[piece.fold] + product(piece, values)
        return np.array(sums)

    def moments(self, *factors: Array) -> Array:
        """Return X'Wv for each fold; W has the sample's weights, v the `factors`."""
        return self._by_fold(Piece.moments, *factors)

    def grams(self, *factors: Array) -> Array:
        """Return X'WX for each fold, with the sample's weights times the `factors`."""
        return self._by_fold(Piece.gram, *factors)

    @cached_property
    def gram(self) -> Array:
        """X'WX on the whole sample."""
        return self.grams().sum(axis=0)

    @cached_property
    def logit_basis(self) -> Array:
        """B such that the columns of X B are orthonormal, and span those of X."""
        return inverse_root(self.gram)

    @cached_property
    def linear_basis(self) -> Array:
        """The same, without the log-odds."""
        if not self._has_log_odds:
            return self.logit_basis
        basis = inverse_root(self.gram[:-1, :-1])
        return np.vstack([basis, np.zeros(basis.shape[1])])
