"""A synthetic control for each switcher (Imai and Kim 2016, section 4.4)."""

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....solvers.simplex import simplex_weights
from ....support.errors import IdentificationError
from ....support.types import Array
from ..matching.neighbors import NeighborSearch, distinct_points, in_blocks
from ..matching.sets import ListedMatch


def synthetic_match(
    targets: Array, donors: Array, codes: Array, features: Array, count: int
) -> ListedMatch:
    """Mix the `count` nearest donors in each target's cell, to come closest to the target.

    The weights are those of `simplex_weights`. `codes` and `features` have an entry for
    each candidate. Identical donors enter or stay out together. If the targets are the
    donors themselves, as for placebos, none is used as its own donor.
    """
    points = Groups(np.arange(len(donors)), len(donors))
    if not (placebos := targets[0] in donors):
        points = distinct_points(donors, codes, features)
    firsts, copies = donors[points.first], np.append(points.counts, 0)
    search = NeighborSearch(targets, firsts, codes, features)
    count = min(count + int(placebos), np.bincount(codes[donors]).max())
    offered = np.ascontiguousarray(features[firsts])

    def mix(block: Array) -> tuple[Array, Array, Array]:
        pool = search.nearest(block, count)[1]
        present, pool = copies[pool], pool.clip(max=points.size - 1)
        if placebos:
            present *= firsts[pool] != targets[block, None]
        elif points.size < len(donors):
            present *= present.cumsum(axis=1) - present < count
        some = present.any(axis=1)
        block, pool, present = block[some], pool[some], present[some]
        gaps = offered.take(pool, axis=0) - features[targets[block], None]
        weights = simplex_weights(gaps, present)
        if weights is None:
            raise IdentificationError(
                "The synthetic-control weights did not converge. Match on fewer variables, "
                "or use refine='mahalanobis'."
            )
        kept = weights > 1e-9
        return weights[kept], np.repeat(block, kept.sum(axis=1)), pool[kept]

    found = in_blocks(mix, search.order, count * features.shape[1] // 2 + 1)
    shares, *places = map(np.concatenate, zip(*found, strict=True))
    links = sparse.csr_array((shares, tuple(places)), shape=(len(targets), points.size))
    return ListedMatch(targets, donors, links, points, True)
