"""Products with a design matrix for grouped rows, without ever forming the matrix.

The matrix is ``X = [by_row, dummies, by_group]``: columns that vary from row to row,
the dummies of one factor such as the period, and columns that are constant within each
group. Products with the last two need only sums by level and by group, so their time
and memory do not grow with the number of rows times the number of those columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.types import Array

# With fewer rows than this, converting codes costs more time than the memory is worth.
_FEW_ROWS = 20_000


def compact_codes(codes: Array, size: int) -> Array:
    """Store codes below `size` in the smallest integer type, if there are many of them.

    Arithmetic on the result can overflow, so convert it to ``np.intp`` first.
    """
    if len(codes) < _FEW_ROWS or size >= 2**32:
        return codes
    return codes.astype(np.min_scalar_type(size))


@dataclass(eq=False)
class GroupedMatrix:
    """The matrix ``X = [by_row, dummies, by_group]``, with each group's rows consecutive.

    Attributes
    ----------
    by_row : ndarray
        The columns that vary within groups, with a row for each row of X.
    codes : ndarray or None
        The dummy that is one in each row, or None if there are no dummies.
    n_dummies : int
        The number of dummies.
    by_group : ndarray
        The columns that are constant within groups, with a row for each group.
    counts : ndarray
        The number of rows in each group.
    """

    by_row: Array
    codes: Array | None
    n_dummies: int
    by_group: Array
    counts: Array

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.by_row.shape[1] + self.n_dummies + self.by_group.shape[1]

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def _cells(self) -> Array:
        assert self.codes is not None
        size = len(self.counts)
        cells = self.codes.astype(np.intp) * size
        cells += np.arange(size).repeat(self.counts)
        return compact_codes(cells, self.n_dummies * size)

    def _table(self, values: Array | None) -> Array:
        """Sum `values` into a table with a row for each dummy, a column for each group."""
        size = len(self.counts)
        return np.bincount(self._cells, values, self.n_dummies * size).reshape(-1, size)

    def times(self, coef: Array, offset: Array | None = None) -> Array:
        """Return X b, plus each group's `offset`.

        `coef` may leave out the last columns of `by_group`, which then do not enter.
        """
        width = self.by_row.shape[1]
        last = coef[width + self.n_dummies :]
        level = self.by_group[:, : len(last)] @ last
        if offset is not None:
            level += offset
        index = level.repeat(self.counts)
        if width:
            index += np.dot(self.by_row, coef[:width])
        if self.codes is not None:
            index += coef[width:].take(self.codes)
        return index

    def totals(self, values: Array) -> Array:
        """Sum `values` by group."""
        return np.add.reduceat(values, self._starts)

    def moments(self, values: Array) -> Array:
        """Return X'v, where v is `values`."""
        parts = [np.dot(values, self.by_row)]
        if self.codes is not None:
            parts.append(np.bincount(self.codes, values, self.n_dummies))
        parts.append(self.totals(values) @ self.by_group)
        return np.concatenate(parts)

    def group_sums(self, values: Array | None) -> Array:
        """Return X'v within each group, as a column for each. None stands for v = 1."""
        columns, totals = self.by_row.T, self.counts
        if values is not None:
            columns, totals = columns * values, self.totals(values)
        parts = [np.add.reduceat(columns, self._starts, axis=1)]
        if self.codes is not None:
            parts.append(self._table(values))
        return np.vstack([*parts, self.by_group.T * totals])

    def gram(self, weights: Array) -> Array:
        """Return X'WX, where W is the diagonal matrix of `weights`."""
        # The dummies are the columns from a up to b.
        a = self.by_row.shape[1]
        b = a + self.n_dummies
        gram = np.zeros((b + self.by_group.shape[1],) * 2)
        weighted = self.by_row.T * weights
        gram[:a, :a] = weighted @ self.by_row
        gram[:a, b:] = np.add.reduceat(weighted, self._starts, axis=1) @ self.by_group
        if self.codes is None:
            totals = self.totals(weights)
        else:
            table = self._table(weights)
            totals = table.sum(axis=0)
            gram[a:b, a:b] = np.diag(table.sum(axis=1))
            gram[a:b, b:] = table @ self.by_group
            for j, column in enumerate(weighted):
                gram[j, a:b] = np.bincount(self.codes, column, self.n_dummies)
            gram[a:b, :a] = gram[:a, a:b].T
        gram[b:, b:] = (self.by_group.T * totals) @ self.by_group
        gram[b:, :b] = gram[:b, b:].T
        return gram
