"""Nearest neighbours within cells, from one k-d tree or, in small cells, from all pairs."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ....linalg.groups import Groups, ranges, take_rows
from ....linalg.least_squares import inverse_root
from ....support.parallel import in_threads, run_jobs
from ....support.types import Array
from .sets import ListedMatch

T = TypeVar("T")

# Distances this close, in standard deviations, are ties.
_TIE = 1e-9
# With up to this many donors for a target, measuring every pair is quicker than a tree.
_FEW_DONORS = 60
# A block of work holds this many numbers, so that it fits the processor's cache.
_BLOCK_CELLS = 200_000
_BLOCKS_AT_ONCE = 8


def whitened(features: Array, mass: Array) -> Array:
    """Transform rows so that Euclidean distance is Mahalanobis distance."""
    centred = features - mass @ features / mass.sum()
    centred *= np.ptp(features, axis=0) > 0
    root = inverse_root((centred.T * mass) @ centred / mass.sum())
    # einsum treats every row alike, so equal rows stay exactly equal.
    return np.einsum("ij,jk->ik", centred, root, order="F")


def in_blocks(task: Callable[[Array], T], items: Array, width: int) -> list[T]:
    """Map `task` over blocks of `items`, each of `width` numbers, and show progress."""
    step = max(1, _BLOCK_CELLS // width)
    parts = [items[start : start + step] for start in range(0, len(items), step)]
    if len(parts) <= 1:
        return [task(items)]
    rounds = [
        parts[start : start + _BLOCKS_AT_ONCE]
        for start in range(0, len(parts), _BLOCKS_AT_ONCE)
    ]
    done = run_jobs(
        lambda blocks: in_threads(task, blocks, len(items) * width),
        rounds,
        n_jobs=1,
        label="Matching",
    )
    return [result for results in done for result in results]


class NeighborSearch:
    """A k-d tree of donors, in which a further coordinate keeps the cells apart.

    Attributes
    ----------
    order : ndarray
        The targets, ordered so that close ones are together. Searching in that order
        makes better use of the processor's cache.
    """

    def __init__(
        self, targets: Array, donors: Array, codes: Array, features: Array
    ) -> None:
        rows = np.r_[targets, donors]
        own = take_rows(features, rows)
        self.radius = float(np.linalg.norm(np.ptp(own, axis=0))) + 1
        placed = np.ascontiguousarray(
            np.column_stack([codes[rows] * 2 * self.radius, own])
        )
        self.wanted = placed[: len(targets)]
        self.tree = KDTree(placed[len(targets) :], 24, balanced_tree=False)
        self.order = KDTree(self.wanted, 64, balanced_tree=False).indices

    def nearest(self, targets: Array, count: int) -> tuple[Array, Array]:
        """Return the distances to `count` donors, infinite where a cell has no more."""
        distance, donor = self.tree.query(
            self.wanted[targets], count, distance_upper_bound=self.radius
        )
        return distance.reshape(-1, count), donor.reshape(-1, count)


def distinct_points(donors: Array, codes: Array, features: Array) -> Groups:
    """Group the donors that have the same cell and features."""
    if np.diff(np.sort(features[donors, -1])).all():
        return Groups(np.arange(len(donors)), len(donors))
    values = np.column_stack([codes[donors], take_rows(features, donors)])
    order = np.lexsort(values.T[::-1])
    fresh = (values[order[1:]] != values[order[:-1]]).any(axis=1)
    codes = np.empty(len(values), dtype=np.intp)
    codes[order] = np.r_[0, np.cumsum(fresh)]
    return Groups(codes, fresh.sum() + 1)


def _links(
    found: list[tuple[Array, Array]], shape: tuple[int, int]
) -> sparse.csr_array:
    targets, points = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((np.ones(len(points)), (targets, points)), shape=shape)


def _closest_of_all(
    targets: Array, donors: Array, codes: Array, features: Array, counts: Array
) -> ListedMatch:
    """Measure each target against all `counts` donors of its cell; keep the closest."""
    donors = donors[np.argsort(codes[donors], kind="stable")]
    cells, offered = codes[targets], take_rows(features, donors)
    firsts, sizes = (np.cumsum(counts) - counts)[cells], counts[cells]

    def closest(block: Array) -> tuple[Array, Array]:
        size, rows = sizes[block], targets[block]
        rivals = ranges(firsts[block], size)
        squares = np.zeros(len(rivals))
        for own, theirs in zip(features.T, offered.T, strict=True):
            squares += (np.repeat(own[rows], size) - theirs[rivals]) ** 2
        least = np.minimum.reduceat(squares, np.cumsum(size) - size)
        close = np.flatnonzero(squares <= np.repeat((np.sqrt(least) + _TIE) ** 2, size))
        return np.repeat(block, size)[close], rivals[close]

    found = in_blocks(closest, np.flatnonzero(sizes), 1 + int(4 * sizes.mean()))
    points = Groups(np.arange(len(donors)), len(donors))
    return ListedMatch(
        targets, donors, _links(found, (len(targets), len(donors))), points
    )


def nearest_match(
    targets: Array, donors: Array, codes: Array, features: Array, count: int
) -> ListedMatch:
    """Match each target to the `count` nearest donors in its cell, and to any ties.

    With a `count` of one this is the set of Imai and Kim (2016, eq. 15-16): the donors j
    whose distance |z_i - z_j| is the smallest in the cell. `codes` and `features` have an
    entry for every row that `targets` and `donors` can refer to.
    """
    counts = np.bincount(codes[donors], minlength=codes.max() + 1)
    if count == 1 and 0 < counts[codes[targets]].mean() <= _FEW_DONORS:
        return _closest_of_all(targets, donors, codes, features, counts)
    points = distinct_points(donors, codes, features)
    search = NeighborSearch(targets, donors[points.first], codes, features)
    copies, count = np.append(points.counts, 0), min(count, counts.max())

    def closest(pending: Array) -> tuple[Array, Array]:
        k, found = count + 1, []
        while len(pending):
            distance, point = search.nearest(pending, min(k, points.size + 1))
            enough = np.cumsum(copies[point], axis=1) >= count
            limit = np.where(enough, distance, np.inf).min(axis=1, keepdims=True)
            close = (distance <= limit + _TIE) & np.isfinite(distance)
            done = ~close[:, -1]  # otherwise more ties may lie beyond the k found
            close &= done[:, None]
            found.append([np.repeat(pending, close.sum(axis=1)), point[close]])
            pending, k = pending[~done], 4 * k
        return tuple(np.hstack(found))

    found = in_blocks(closest, search.order, 4 * count)
    return ListedMatch(
        targets, donors, _links(found, (len(targets), points.size)), points
    )
