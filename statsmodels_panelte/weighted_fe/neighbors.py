"""Nearest neighbours within cells, by one k-d tree for all cells."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..linalg.groups import Groups
from ..linalg.least_squares import inverse_root
from ..support.types import Array
from .matches import ListedMatch

# Distances this close, in standard deviations, are ties.
_TIE = 1e-9


def whitened(features: Array, mass: Array) -> Array:
    """Transform rows so that Euclidean distance is Mahalanobis distance."""
    centred = features - np.average(features, axis=0, weights=mass)
    centred *= np.ptp(features, axis=0) > 0
    root = inverse_root((centred.T * mass) @ centred / mass.sum())
    # einsum treats every row alike, so equal rows stay exactly equal.
    return np.einsum("ij,jk->ik", centred, root)


def separated(features: Array, cells: Array) -> tuple[Array, float]:
    """Add a coordinate that puts cells further apart than the returned radius."""
    radius = float(np.linalg.norm(np.ptp(features, axis=0))) + 1
    return np.column_stack([cells * 2 * radius, features]), radius


def _distinct_rows(values: Array) -> Groups:
    order = np.lexsort(values.T[::-1])
    fresh = (values[order[1:]] != values[order[:-1]]).any(axis=1)
    codes = np.empty(len(values), dtype=np.intp)
    codes[order] = np.r_[0, np.cumsum(fresh)]
    return Groups(codes, fresh.sum() + 1)


def nearest_match(
    targets: Array, donors: Array, codes: Array, features: Array, count: int
) -> ListedMatch:
    """Match each target to the `count` nearest donors in its cell, and all ties.

    `codes` and `features` have an entry for each of the panel's rows.
    """
    rows = np.r_[targets, donors]
    placed, radius = separated(features[rows], codes[rows])
    wanted, offered = placed[: len(targets)], placed[len(targets) :]
    points = _distinct_rows(offered)
    tree, copies = KDTree(offered[points.first]), np.append(points.counts, 0)
    pending, k = np.arange(len(targets)), count + 1
    found = [np.zeros((2, 0), dtype=np.intp)]
    while len(pending):
        k = min(k, points.size + 1)
        distance, point = tree.query(wanted[pending], k, distance_upper_bound=radius)
        enough = np.cumsum(copies[point], axis=1) >= count
        limit = np.where(enough, distance, np.inf).min(axis=1, keepdims=True) + _TIE
        close = (distance <= limit) & np.isfinite(distance)
        done = ~close[:, -1]  # otherwise more ties may lie beyond the k found
        target, rank = np.nonzero(close & done[:, None])
        found.append(np.array([pending[target], point[target, rank]]))
        pending, k = pending[~done], 4 * k
    pairs = np.hstack(found)
    shape = (len(targets), points.size)
    links = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=shape)
    return ListedMatch(targets, donors, links, points)
