"""Least squares with weights on the simplex, as in a synthetic control."""

import numpy as np
from scipy import optimize

from ..support.types import Array

#: The penalty on squared weights, which picks the most even of equally good fits.
RIDGE = 1e-6
_STEPS = 1000
#: Relative to the gaps, a distance below this is rounding error.
_ZERO = 1e-10


def _best_length(fitted: Array, change: Array, slope: Array, bend: Array) -> Array:
    """Return the step length that maximises the dual along a step, for each problem.

    It is the t >= 0 at which the derivative of the dual is zero::

        slope - bend * t - sum(change * max(fitted + t * change, 0)) = 0

    The derivative is decreasing, and linear between the lengths at which a donor's
    weight becomes positive or zero, so the root is found exactly.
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
    segment = (roots <= np.c_[knots, np.full(len(knots), np.inf)]).argmax(axis=1)
    return roots[np.arange(len(roots)), segment]


def _closest(gaps: Array, copies: Array) -> Array | None:
    """Solve one problem of `simplex_weights` in the limit of no penalty.

    The closest mixture is ``u / sum(u)``, where u >= 0 minimises
    ``|u @ gaps|^2 + (1 - sum(u))^2`` (Lawson and Hanson 1974, chapter 23). If other
    weights give the same mixture, as they do when the fit is perfect, a second step
    finds the most even of them.
    """
    weights, offered = np.zeros(len(gaps)), np.flatnonzero(copies)
    gaps, copies = gaps[offered], copies[offered]
    if gaps.shape[1] > len(gaps):  # only the gaps' inner products matter
        gaps = np.asarray(np.linalg.qr(gaps.T, mode="r")).T
    lengths = np.linalg.norm(gaps, axis=1)
    # The unit of length is the nearest donor's distance, so that sum(u) is at least 1/2.
    scale = lengths[lengths > 0].min() if lengths.any() else 1.0
    scale = max(scale, 1e-4 * lengths.max())
    gaps, lengths = gaps / scale, lengths / scale
    design = np.vstack([np.ones(len(gaps)), gaps.T])
    try:
        found = optimize.nnls(design, np.eye(1, len(design))[0], maxiter=10 * _STEPS)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    found /= found.sum()
    mixture = found @ gaps
    # A donor can take weight at no cost if it lies in the plane that touches the mixture.
    tied = (found > 0) | ((gaps - mixture) @ mixture <= _ZERO * lengths * lengths.min())
    if tied.sum() > np.count_nonzero(found):
        axes, sizes, _ = np.linalg.svd(gaps[tied] - mixture, full_matrices=False)
        axes = axes[:, sizes > _ZERO * lengths.max()]
        even = simplex_weights(axes[None], copies[None, tied] / copies.mean(), _ZERO)
        if even is None:
            return None
        found[tied] = even[0]
    weights[offered] = found
    return weights


def simplex_weights(gaps: Array, copies: Array, ridge: float = RIDGE) -> Array | None:
    """Find the mixture of donors that is closest to a target, for a stack of problems.

    Each problem is::

        minimise |sum_k w_k gaps_k|^2 + ridge * |w|^2,  with w >= 0 and sum(w) = 1.

    Parameters
    ----------
    gaps : ndarray
        Problems by donors by features: each donor's features less the target's.
    copies : ndarray
        Problems by donors: the number of identical donors that each stands for. Zero
        leaves a donor out.
    ridge : float
        The penalty. Zero stands for its limit, the most even of the mixtures that fit
        best. Prefer it to a penalty that is tiny beside the squared gaps, which loses
        digits.

    Returns
    -------
    ndarray or None
        Problems by donors: the total weight of each donor's copies. None if some
        problem did not converge.

    Notes
    -----
    The best weights are ``w = max(a + gaps @ b, 0)``, where (a, b) maximises the dual
    ``2 a - |w|^2 - ridge * |b|^2``. Each step solves the dual exactly for the donors that
    have positive weight, and is the last if it leaves that set unchanged. A step that
    lowers the dual is shortened by an exact line search.
    """
    if ridge == 0:
        found = [_closest(own, each) for own, each in zip(gaps, copies, strict=True)]
        return None if any(own is None for own in found) else np.array(found)
    stack, donors, features = gaps.shape
    present = np.sqrt(copies, dtype=float)
    design = np.empty((stack, features + 1, donors))
    design[:, 0], design[:, 1:] = present, gaps.transpose(0, 2, 1) * present[:, None]
    penalty, total = np.r_[0, np.full(features, ridge)], np.eye(features + 1, 1)[None]

    def dual(point: Array, fitted: Array) -> Array:
        weights = fitted.clip(0)
        return (
            2 * point[:, 0]
            - np.einsum("sk,sk->s", weights, weights)
            - point**2 @ penalty
        )

    weights, pending = np.zeros((stack, donors)), np.arange(stack)
    point = np.eye(1, features + 1) / copies.sum(axis=1, keepdims=True)
    fitted = point[:, :1] * present
    value = dual(point, fitted)
    for _ in range(_STEPS):
        used = fitted > 0
        gram = (design * used[:, None]) @ design.transpose(0, 2, 1) + np.diag(penalty)
        goal = np.linalg.solve(gram, total)[..., 0]
        reached = (goal[:, None] @ design)[:, 0]
        moved = ((reached > 0) != used).any(axis=1)
        higher = dual(goal, reached)
        if len(far := np.flatnonzero(moved & (higher <= value))):
            step, change = goal[far] - point[far], reached[far] - fitted[far]
            slope = step[:, 0] - (point[far] * step) @ penalty
            length = _best_length(fitted[far], change, slope, step**2 @ penalty)[
                :, None
            ]
            goal[far] = point[far] + length * step
            reached[far] = fitted[far] + length * change
            # If no donor has positive weight, raise the intercept a until one has. That
            # raises the dual for as long as the weights sum to less than one.
            each = np.full(change.shape, -np.inf)
            np.divide(reached[far], design[far, 0], out=each, where=design[far, 0] > 0)
            least = np.minimum(ridge, 1 / copies[pending[far]].sum(axis=1))
            lift = (least - each.max(axis=1)).clip(0)
            goal[far, 0] += lift
            reached[far] += lift[:, None] * design[far, 0]
            higher[far] = dual(goal[far], reached[far])
            moved[far] = higher[far] > value[far]  # otherwise it is at its maximum
        weights[pending[~moved]] = reached[~moved].clip(0)
        point, fitted, value = goal, reached, higher
        if not moved.all():
            pending, design, point, fitted, value = (
                values[moved] for values in (pending, design, point, fitted, value)
            )
        if not len(pending):
            weights *= present
            return weights / weights.sum(axis=1, keepdims=True)
    return None
