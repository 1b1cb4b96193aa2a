"""Sums and means over groups of rows, from integer codes."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..support.parallel import in_threads
from ..support.storage import Stored
from ..support.types import Array

#: Rows in a block whose temporary arrays fit the processor's cache.
BLOCK = 32_768
_SHORT_RUN = 50
_STRETCH = 4_096


def blocks(length: int) -> list[slice]:
    """Cut rows into consecutive blocks."""
    return [slice(start, start + BLOCK) for start in range(0, length, BLOCK)]


def is_sorted(values: Array) -> bool:
    """Tell whether `values` never decrease."""
    head = values[:100]  # most unsorted data show it at once
    return bool((head[1:] >= head[:-1]).all() and (values[1:] >= values[:-1]).all())


def _run_starts(values: Array) -> Array | None:
    """Return the first row of each value, or None unless the values are in order."""
    if not len(values) or not is_sorted(values[:100]):
        return None
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return starts if is_sorted(values[starts]) else None


def grouped(keys: Array) -> tuple[Array, "Groups"]:
    """Return the sorted distinct integers in `keys`, and the rows grouped by them.

    There is no sort where the keys are in order or span a short range.
    """
    if not len(keys):
        return keys, Groups(np.zeros(0, dtype=np.intp), 0)
    if (starts := _run_starts(keys)) is not None:
        if len(starts) == len(keys):
            return keys, Groups.of_one_row(len(keys))
        lengths = np.diff(starts, append=len(keys))
        runs = Groups(np.repeat(np.arange(len(starts)), lengths), len(starts))
        runs.starts, runs.counts = starts, lengths
        return keys[starts], runs
    low, high = int(keys.min()), int(keys.max())
    if high - low > 4 * len(keys) or high >= 2**63:
        values, ranks = np.unique(keys, return_inverse=True)
        return values, Groups(ranks, len(values))
    offsets = keys.astype(np.intp, copy=False) - low
    if high - low < BLOCK and (counts := np.bincount(offsets)).all():
        every = Groups(offsets, len(counts))
        every.counts = counts
        return np.arange(low, high + 1), every
    seen = np.zeros(high - low + 1, dtype=bool)
    seen[offsets] = True
    ranks = offsets if seen.all() else (np.cumsum(seen) - 1)[offsets]
    return np.flatnonzero(seen) + low, Groups(ranks, int(seen.sum()))


def distinct(keys: Array) -> tuple[Array, Array]:
    """Return ``np.unique(keys, return_inverse=True)`` for integers, by `grouped`."""
    values, groups = grouped(keys)
    return values, groups.codes


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate ``arange(start, start + length)`` over pairs."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(lengths.sum())


def take_rows(values: Array, rows: Array | slice) -> Array:
    """Return ``values[rows]``, with each column contiguous. A slice is not copied."""
    if isinstance(rows, slice):
        return values[rows]
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    if values.ndim == 1:
        return values.take(rows)
    return values.T.take(rows, axis=1).T


def _sparse_rows(
    values: Array, places: Array, edges: Array, width: int
) -> sparse.csr_array:
    """Make a sparse row of each run between `edges`, with its `values` in columns `places`."""
    # scipy would copy a column of a matrix, but not one that it sees through a buffer.
    data = np.asarray(np.ascontiguousarray(values, dtype=float).data)
    return sparse.csr_array((data, places, edges), shape=(len(edges) - 1, width))


class Groups(Stored):
    """A partition of rows into `size` groups, given as codes from zero."""

    #: As a fixed effect: columns on which each group also has slopes of its own.
    slopes: Array | None = None

    def __init__(self, codes: Array, size: int) -> None:
        self.codes = codes
        self.size = int(size)

    @staticmethod
    def of(keys: Array) -> "Groups":
        """Group rows by an integer key, leaving no group empty."""
        return grouped(keys)[1]

    @staticmethod
    def of_one_row(size: int) -> "Groups":
        """Make each of `size` rows a group, in the memory of a single array."""
        groups = Groups(np.arange(size), size)
        groups.starts, groups.counts = groups.codes, np.broadcast_to(1, size)
        return groups

    def pair_keys(self, other: "Groups") -> Array:
        """Number each row's pair of codes, this grouping's first."""
        keys = self.codes * other.size
        keys += other.codes
        return keys

    def crossed(self, other: "Groups") -> "Groups":
        """Group rows by the pairs of codes that occur."""
        return Groups.of(self.pair_keys(other))

    @cached_property
    def counts(self) -> Array:
        """The number of rows in each group."""
        if self.starts is not None:
            return np.diff(self.starts, append=len(self.codes))
        return np.bincount(self.codes, minlength=self.size)

    @cached_property
    def starts(self) -> Array | None:
        """The first rows if the groups are consecutive runs and none is empty; else None."""
        starts = _run_starts(self.codes)
        if starts is None or len(starts) != self.size or self.codes[0]:
            return None
        return starts

    @cached_property
    def first(self) -> Array:
        """The first row of each group; row 0 for an empty group."""
        if self.starts is not None:
            return self.starts
        first = np.zeros(self.size, dtype=np.intp)
        first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return first

    def sum(self, values: Array, weights: Array | None = None) -> Array:
        """Sum `values` (rows first, any trailing shape), times `weights`, by group."""
        add = self._adder(weights)
        if values.ndim == 1:
            return add(values)
        columns = values.reshape(len(values), int(np.prod(values.shape[1:])))
        sums = np.empty((self.size, columns.shape[1]), order="F")

        def fill(j: int) -> None:
            sums[:, j] = add(columns[:, j])

        in_threads(fill, range(columns.shape[1]), len(values))
        return sums.reshape(self.size, *values.shape[1:])

    def _adder(self, weights: Array | None) -> Callable[[Array], Array]:
        """Return the fastest way to sum a column, times `weights`, by these groups."""
        rows = len(self.codes)
        if self.starts is None:
            return lambda v: self._sum_scattered(v if weights is None else v * weights)
        if rows == self.size:  # each row is a group
            return lambda v: np.multiply(
                v, 1.0 if weights is None else weights, dtype=float
            )
        if not max(BLOCK, self.size) < rows < min(_SHORT_RUN * self.size, 2**31):
            return partial(self._sum_runs, weights=weights, starts=self.starts)
        # scipy's sparse product pays less for each short run than `reduceat` does.
        if weights is not None:
            places, factors = np.arange(rows, dtype=np.int32), weights
        elif self.codes.dtype == np.intp:
            places, factors = self.codes, np.ones(self.size)
        else:
            places, factors = np.zeros(rows, dtype=np.int32), np.ones(1)
        edges = np.append(self.starts, rows).astype(places.dtype, copy=False)
        return lambda v: _sparse_rows(v, places, edges, len(factors)) @ factors

    def _sum_scattered(self, values: Array) -> Array:
        """Sum by stretches of rows, and then add the stretches.

        A running sum over a million equal numbers keeps only eleven digits, too few to
        tell that a fixed effect absorbs them.
        """
        rows, step = len(self.codes), _STRETCH + 8 * self.size
        # scipy does not check the codes' range, but `counts` does.
        if rows <= max(step, BLOCK) or len(self.counts) != self.size:
            return np.bincount(self.codes, values, self.size).astype(float, copy=False)
        edges = np.append(np.arange(0, rows, step), rows)
        return _sparse_rows(values, self.codes, edges, self.size).toarray().sum(axis=0)

    def _sum_runs(self, values: Array, weights: Array | None, starts: Array) -> Array:
        if weights is None:
            return np.add.reduceat(values, starts, dtype=float)
        # A block at a time, so that the products stay in the cache.
        sums, step = np.empty(self.size), 1 + BLOCK * self.size // len(values)
        for first in range(0, self.size, step):
            own, end = starts[first : first + step], first + step
            rows = slice(own[0], starts[end] if end < self.size else None)
            products = values[rows] * weights[rows]
            sums[first:end] = np.add.reduceat(products, own - own[0], dtype=float)
        return sums

    def total(self, weights: Array | None) -> Array:
        """Return each group's total weight; without weights, its rows."""
        return self.counts.astype(float) if weights is None else self.sum(weights)

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """Average `values` by group; zero for a group without weight."""
        total = self.total(weights)
        total[total == 0] = 1.0
        return (self.sum(values, weights).T / total).T

    def expand(self, values: Array) -> Array:
        """Give each row its group's value."""
        return take_rows(values, self.codes)

    def any(self, mask: Array | slice) -> Array:
        """Tell for each group whether it has a chosen row, given a mask or positions."""
        if isinstance(mask, np.ndarray) and mask.dtype == bool:
            if self.starts is not None:
                return np.logical_or.reduceat(mask, self.starts)
            mask = np.flatnonzero(mask)
        found = np.zeros(self.size, dtype=bool)
        found[self.codes[mask]] = True
        return found

    def varies(self, values: Array) -> Array:
        """Tell for each group whether its rows differ in `values`."""
        if self.starts is None:
            return self.any(values != values[self.first][self.codes])
        changes = np.r_[False, values[1:] != values[:-1]]
        changes[self.starts] = False
        return self.any(changes)

    def nested_in(self, other: "Groups") -> bool:
        """Tell whether each group lies within one group of `other`."""
        if other.codes is self.codes:
            return True
        head = slice(0, 1000)  # most crossed groupings show it at once
        owner = np.zeros(self.size, dtype=np.intp)
        for rows in (head, slice(None)):
            owner[self.codes[rows]] = other.codes[rows]
            if (owner[self.codes[rows]] != other.codes[rows]).any():
                return False
        return True

    def select(self, rows: Array) -> "Groups":
        """Keep some rows, and renumber the groups that remain."""
        return Groups.of(self.codes[rows])
