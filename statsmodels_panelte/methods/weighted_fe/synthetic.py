"""Synthetic-control weights (section 4.4), for all switchers at once."""

import numpy as np
from scipy import sparse

from ...linalg.groups import Groups
from ...support.errors import IdentificationError
from ...support.types import Array
from .matches import ListedMatch
from .neighbors import Search, distinct_points, in_blocks

#: The penalty on squared weights, which picks the most even of equally good fits.
RIDGE = 1e-6
_STEPS = 1000


def _best_length(fitted: Array, change: Array, slope: Array, bend: Array) -> Array:
    """Return the t >= 0 at which ``slope - bend t - sum(change (fitted + t change)+)`` is 0.

    That is the dual's derivative along a step. It is linear between the lengths at
    which a donor enters or leaves, and it falls.
    """
    used = fitted > 0
    turns = used != (change > 0)
    knots = np.divide(
        -fitted, change, out=np.full(fitted.shape, np.inf), where=turns & (change != 0)
    )
    order = np.argsort(knots, axis=1) + knots.shape[1] * np.arange(len(knots))[:, None]
    knots, entering = knots.take(order), np.abs(change) * turns
    level, fall = (
        np.cumsum(
            np.c_[
                start + (used * change * of).sum(axis=1), (entering * of).take(order)
            ],
            axis=1,
        )
        for start, of in ((-slope, fitted), (bend, change))
    )
    roots = -level / fall.clip(1e-300)
    piece = (roots <= np.c_[knots, np.full(len(knots), np.inf)]).argmax(axis=1)
    return roots[np.arange(len(roots)), piece]


def simplex_weights(gaps: Array, copies: Array) -> Array:
    """Minimise ``|sum_k w_k gaps_k|^2 + RIDGE |w|^2`` over the simplex, for a stack.

    `gaps` is switchers by donors by features: each donor less the switcher. A
    donor stands for so many `copies`, or none, and is returned their total weight. The
    best weights are the positive part of ``a + gaps @ b``, where (a, b) maximises the
    dual, ``2 a - |w|^2 - RIDGE |b|^2``. A Newton step solves it for the donors in use,
    and is the last if it leaves them as they were. One that overshoots is cut short.
    """
    stack, donors, features = gaps.shape
    present = np.sqrt(copies, dtype=float)
    design = np.empty((stack, features + 1, donors))
    design[:, 0], design[:, 1:] = present, gaps.transpose(0, 2, 1) * present[:, None]
    ridge, total = np.r_[0, np.full(features, RIDGE)], np.eye(features + 1, 1)[None]

    def dual(point: Array, fitted: Array) -> Array:
        weights = fitted.clip(0)
        return (
            2 * point[:, 0] - np.einsum("sk,sk->s", weights, weights) - point**2 @ ridge
        )

    weights, pending = np.zeros((stack, donors)), np.arange(stack)
    point = np.eye(1, features + 1) / copies.sum(axis=1, keepdims=True)
    fitted = point[:, :1] * present
    value = dual(point, fitted)
    for _ in range(_STEPS):
        used = fitted > 0
        gram = (design * used[:, None]) @ design.transpose(0, 2, 1) + np.diag(ridge)
        goal = np.linalg.solve(gram, total)[..., 0]
        reached = (goal[:, None] @ design)[:, 0]
        moved = ((reached > 0) != used).any(axis=1)
        higher = dual(goal, reached)
        if len(far := np.flatnonzero(moved & (higher <= value))):
            step, change = goal[far] - point[far], reached[far] - fitted[far]
            slope = step[:, 0] - (point[far] * step) @ ridge
            length = _best_length(fitted[far], change, slope, step**2 @ ridge)[:, None]
            goal[far] = point[far] + length * step
            reached[far] = fitted[far] + length * change
            # A level at which no donor is in use can only gain by rising.
            each = np.full(change.shape, -np.inf)
            np.divide(reached[far], design[far, 0], out=each, where=design[far, 0] > 0)
            lift = (RIDGE - each.max(axis=1)).clip(0)
            goal[far, 0] += lift
            reached[far] += lift[:, None] * design[far, 0]
            higher[far] = dual(goal[far], reached[far])
            moved[far] = higher[far] > value[far]  # else it is the top, up to rounding
        weights[pending[~moved]] = reached[~moved].clip(0)
        point, fitted, value = goal, reached, higher
        if not moved.all():
            pending, design, point, fitted, value = (
                values[moved] for values in (pending, design, point, fitted, value)
            )
        if not len(pending):
            weights *= present
            return weights / weights.sum(axis=1, keepdims=True)
    raise IdentificationError(
        "The synthetic-control weights did not converge. Match on fewer variables, "
        "or use refine='mahalanobis'."
    )


def synthetic_match(
    targets: Array, donors: Array, codes: Array, features: Array, count: int
) -> ListedMatch:
    """Mix the `count` nearest donors in each target's cell. None is its own donor.

    `codes` and `features` have an entry for each of the panel's rows. Identical donors
    join a pool together.
    """
    points = Groups(np.arange(len(donors)), len(donors))
    if not (placebos := targets[0] in donors):
        points = distinct_points(donors, codes, features)
    firsts, copies = donors[points.first], np.append(points.counts, 0)
    search = Search(targets, firsts, codes, features)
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
        kept = weights > 1e-9
        return weights[kept], np.repeat(block, kept.sum(axis=1)), pool[kept]

    found = in_blocks(mix, search.order, count * features.shape[1] // 2 + 1)
    shares, *places = map(np.concatenate, zip(*found, strict=True))
    links = sparse.csr_array((shares, tuple(places)), shape=(len(targets), points.size))
    return ListedMatch(targets, donors, links, points, True)
