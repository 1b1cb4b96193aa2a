"""The default models' design matrix, which is never formed.

Its columns are of three kinds: those that vary by row, the second effect's dummies,
and those that are constant within a group. Products with the last two kinds need
only sums by period and by group.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from ...linalg.groups import BLOCK, take_rows
from ...support.types import Array
from .balancing import Features
from .columns import side_by_side, uncorrelated
from .interactions import model_columns
from .normal_equations import NormalEquations
from .sample import Order, Sample, narrowed

# Each piece pays for a whole Gram matrix, so it grows by a block for this many columns.
_COLUMNS_PER_BLOCK = 32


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

    @cached_property
    def _cells(self) -> Array:
        assert self.periods is not None
        size = len(self.counts)
        cells = self.periods.astype(np.intp) * size
        cells += np.arange(size).repeat(self.counts)
        return narrowed(cells, self.n_periods * size)

    def _table(self, values: Array | None) -> Array:
        """Sum `values` by period and group."""
        size = len(self.counts)
        return np.bincount(self._cells, values, self.n_periods * size).reshape(-1, size)

    def times(self, coef: Array, offset: Array | None = None) -> Array:
        """Return X b, plus each group's `offset`. A short b ends in zeros."""
        width = self.by_row.shape[1]
        last = coef[width + self.n_periods :]
        level = self.by_group[:, : len(last)] @ last
        if offset is not None:
            level += offset[self.groups]
        index = level.repeat(self.counts)
        if width:
            index += np.dot(self.by_row, coef[:width])
        if self.periods is not None:
            index += coef[width:].take(self.periods)
        return index

    def totals(self, values: Array) -> Array:
        """Sum `values` by group."""
        return np.add.reduceat(values, self._starts)

    def moments(self, values: Array) -> Array:
        """Return X'v."""
        parts = [np.dot(values, self.by_row)]
        if self.periods is not None:
            parts.append(np.bincount(self.periods, values, self.n_periods))
        parts.append(self.totals(values) @ self.by_group)
        return np.concatenate(parts)

    def group_sums(self, values: Array | None) -> Array:
        """Return X'v for each group, in columns. For v of all ones, pass None."""
        columns, totals = self.by_row.T, self.counts
        if values is not None:
            columns, totals = columns * values, self.totals(values)
        parts = [np.add.reduceat(columns, self._starts, axis=1)]
        if self.periods is not None:
            parts.append(self._table(values))
        return np.vstack([*parts, self.by_group.T * totals])

    def gram(self, weights: Array) -> Array:
        """Return X'WX."""
        a = self.by_row.shape[1]
        b = a + self.n_periods
        gram = np.zeros((b + self.by_group.shape[1],) * 2)
        weighted = self.by_row.T * weights
        gram[:a, :a] = weighted @ self.by_row
        gram[:a, b:] = np.add.reduceat(weighted, self._starts, axis=1) @ self.by_group
        if self.periods is None:
            totals = self.totals(weights)
        else:
            table = self._table(weights)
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
    width, linear_width, row_width : int
        The number of columns: all, the linear models', and those that vary in a group.
    midpoint : float
        The centre of the treatment: halfway between the arms, or the mean dose.
    start : ndarray or None
        The logit's coefficients from a rough fit to all folds, once it is made.
    """

    def __init__(self, sample: Sample, features: Features, binary: bool) -> None:
        self.binary = binary
        self.midpoint = 0.5 if binary else float(sample.weights @ sample.d)
        self.log_odds = np.zeros(sample.groups.size)
        if binary and features.share is not None:
            self.log_odds = special.logit(features.share)
        by_row, by_group = model_columns(sample, features, binary)
        scores, kept, _ = uncorrelated(side_by_side([by_group, self.log_odds]))
        self._by_row, self._periods = uncorrelated(by_row)[0], features.periods
        self._by_group = side_by_side([np.ones(len(scores)), scores])
        self._n_periods = 0 if self._periods is None else self._periods.size
        self.row_width = self._by_row.shape[1] + self._n_periods
        self.width = self.row_width + self._by_group.shape[1]
        self.linear_width = self.width - (by_group.shape[1] in kept)
        self.start: Array | None = None
        self._cut(sample)

    def _cut(self, sample: Sample) -> None:
        self.sample, self.folds, self.weights = sample, sample.folds, sample.weights
        self._fold_grams: dict[int | None, Array] = {}
        periods, offsets = self._periods, sample.offsets
        block = BLOCK * max(1, self.width // _COLUMNS_PER_BLOCK)
        cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], block))
        self.pieces = []
        for first, last in pairwise(np.union1d(cuts, sample.edges)):
            rows, groups = slice(offsets[first], offsets[last]), slice(first, last)
            self.pieces.append(
                Piece(
                    fold=int(np.searchsorted(sample.edges, first, side="right")) - 1,
                    rows=rows,
                    groups=groups,
                    by_row=self._by_row[rows],
                    periods=None if periods is None else periods.codes[rows],
                    n_periods=self._n_periods,
                    by_group=self._by_group[groups],
                    counts=sample.groups.counts[groups],
                )
            )

    def reordered(self, sample: Sample, order: Order) -> "Design":
        """Lay the same columns out for another split into folds."""
        other = copy.copy(self)
        other._by_row = take_rows(self._by_row, order.rows)
        other._by_group = take_rows(self._by_group, order.groups)
        other._periods = self._periods and self._periods.take(order.rows)
        other.log_odds = self.log_odds[order.groups]
        other._cut(sample)
        return other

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

    def fold_grams(self, arm: int | None) -> Array:
        """Return X'WX for each fold, on the rows of one arm or on all. They are kept."""
        if arm not in self._fold_grams:
            if arm is None and self.binary:
                return self.fold_grams(0) + self.fold_grams(1)
            self._fold_grams[arm] = self.grams(*self.sample.rows_of(arm))
        return self._fold_grams[arm]

    def grams_by_power(self) -> list[Array]:
        """Return X'WX times the centred treatment to the powers 0, 1 and 2."""
        mean = self.midpoint
        if self.binary:
            control, treated = (self.fold_grams(arm).sum(axis=0) for arm in (0, 1))
            return [
                (-mean) ** k * control + (1 - mean) ** k * treated for k in range(3)
            ]
        dose = self.sample.d - mean
        return [self.gram, *(self.grams(dose**k).sum(axis=0) for k in (1, 2))]

    @cached_property
    def gram(self) -> Array:
        """X'WX on the whole sample."""
        return self.fold_grams(None).sum(axis=0)

    @cached_property
    def independent(self) -> Array:
        """The positions of a largest set of independent columns."""
        return np.sort(NormalEquations(self.gram, self.gram).kept)

    def solve_linear(self, gram: Array, moments: Array) -> Array:
        """Solve a linear model's normal equations, which leave out the log-odds."""
        own = slice(self.linear_width)
        return NormalEquations(gram[own, own], self.gram[own, own]).solve(moments[own])
