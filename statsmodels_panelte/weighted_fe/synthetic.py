"""Synthetic-control weights (section 4.4), for all switchers at once."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..linalg.groups import Groups
from ..support.errors import IdentificationError
from ..support.types import Array
from .matches import ListedMatch
from .neighbors import separated

#: The penalty on squared weights, which picks the most even of equally good fits.
RIDGE = 1e-6
_STEPS = 200
_HALVINGS = 40
_BLOCK_CELLS = 1_000_000


def _onto_simplex(values: Array, present: Array) -> Array:
    """Project each row on the weights that are not negative and sum to one."""
    top = np.where(present, values, -np.inf).max(axis=1, keepdims=True)
    values = np.where(present, values - top, -2.0)
    ranked = -np.sort(-values, axis=1)
    shifts = (np.cumsum(ranked, axis=1) - 1) / np.arange(1, values.shape[1] + 1)
    return (values - shifts.max(axis=1, keepdims=True)).clip(0)


def _dual(
    gaps: Array, present: Array, u: Array, ridge: float
) -> tuple[Array, Array, Array]:
    """Return the weights that a dual point implies, its value and its gradient."""
    weights = _onto_simplex(-np.einsum("skl,sl->sk", gaps, u) / ridge, present)
    misfit = np.einsum("sk,skl->sl", weights, gaps)
    value = (u * (misfit - u / 2)).sum(axis=1) + ridge / 2 * (weights**2).sum(axis=1)
    return weights, value, misfit - u


def _ascend(gaps: Array, present: Array, u: Array, ridge: float) -> Array:
    """Take one damped Newton step on the dual; return whose problem is unfinished."""
    weights, value, gradient = _dual(gaps, present, u, ridge)
    active = (weights > 0)[..., None]
    centred = (
        gaps
        - (gaps * active).sum(axis=1, keepdims=True) / active.sum(axis=1, keepdims=True)
    ) * active
    hessian = np.eye(u.shape[1]) + centred.transpose(0, 2, 1) @ centred / ridge
    step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
    unfinished = (step * gradient).sum(axis=1) > 1e-14 * (ridge + np.abs(value))
    trying = np.flatnonzero(unfinished)
    for _ in range(_HALVINGS):
        trial = _dual(gaps[trying], present[trying], u[trying] + step[trying], ridge)[1]
        trying = trying[trial <= value[trying]]
        if not len(trying):
            break
        step[trying] /= 2
    unfinished[trying] = False  # nothing is higher, to machine precision
    u += step
    return unfinished


def simplex_weights(gaps: Array, present: Array) -> Array:
    """Minimise ``|sum_k w_k gaps_k|^2 + RIDGE |w|^2`` over the simplex, for a stack.

    `gaps` is switchers by donors by features: each donor less the switcher. The
    dual has one variable per feature, and is solved by Newton's method while the
    ridge is lowered to its final size.
    """
    u = np.zeros((len(gaps), gaps.shape[2]))
    for ridge in np.geomspace(1, RIDGE, 7):
        pending = np.arange(len(gaps))
        for _ in range(_STEPS):
            moved = u[pending]
            unfinished = _ascend(gaps[pending], present[pending], moved, ridge)
            u[pending], pending = moved, pending[unfinished]
            if not len(pending):
                break
    if len(pending):
        raise IdentificationError(
            "The synthetic-control weights did not converge. Match on fewer variables, "
            "or use refine='mahalanobis'."
        )
    return _dual(gaps, present, u, RIDGE)[0]


def synthetic_match(
    targets: Array, donors: Array, codes: Array, features: Array, count: int
) -> ListedMatch:
    """Mix the `count` nearest donors in each target's cell. None is its own donor.

    `codes` and `features` have an entry for each of the panel's rows.
    """
    rows = np.r_[targets, donors]
    placed, radius = separated(features[rows], codes[rows])
    tree = KDTree(placed[len(targets) :])
    count = min(count + int(targets[0] in donors), np.bincount(codes[donors]).max())
    ranks, found = range(1, count + 1), []
    blocks = 1 + len(targets) * count * features.shape[1] // _BLOCK_CELLS
    for block in np.array_split(np.arange(len(targets)), min(blocks, len(targets))):
        distance, pool = tree.query(placed[block], ranks, distance_upper_bound=radius)
        pool = pool.clip(max=len(donors) - 1)
        present = np.isfinite(distance) & (donors[pool] != targets[block, None])
        some = present.any(axis=1)
        block, pool, present = block[some], pool[some], present[some]
        gaps = features[donors[pool]] - features[targets[block], None]
        weights = simplex_weights(gaps * present[..., None], present)
        target, rank = np.nonzero(weights > 1e-9)
        found.append((weights[target, rank], block[target], pool[target, rank]))
    shares, *places = map(np.concatenate, zip(*found, strict=True))
    links = sparse.csr_array((shares, tuple(places)), shape=(len(targets), len(donors)))
    return ListedMatch(
        targets, donors, links, Groups(np.arange(len(donors)), len(donors)), True
    )
