"""The logit and probit likelihoods, and fast searches for one fixed effect."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ..linalg.groups import BLOCK, Groups, blocks
from ..linalg.least_squares import column_norms
from ..support.parallel import in_threads
from ..support.types import Array
from .newton import NewtonProblem, iteration_limit, newton

#: For each link, the distribution function and its inverse.
LINKS = {
    "logit": (special.expit, special.logit),
    "probit": (special.ndtr, special.ndtri),
}

# Curvature is floored so that a row far in a tail cannot divide by zero.
_LEAST_CURVATURE = 1e-30
_QUICK_STEPS = 20
_QUICK_TOLERANCE = 2e-4  # the error left after such a step is about its square
_EFFECT_TOLERANCE = 1e-6  # and so it is after this one
_LONGEST_EFFECT_STEP = 2.0
_SMALLEST_EIGENVALUE = 1e-8


def log_probability(margin: Array, link: str) -> Array:
    """Return log F(margin), exact far into the tails."""
    if link == "logit":
        return np.minimum(margin, 0) - np.log1p(np.exp(-np.abs(margin)))
    return special.log_ndtr(margin)


def _derivatives(margin: Array, link: str) -> tuple[Array, Array]:
    """Return the first, and minus the second, derivative of log F at `margin`."""
    if link == "logit":
        odds = np.exp(np.minimum(margin, 300))
        slope = 1 / (1 + odds)
        curvature = odds * slope * slope
    else:
        slope = np.sqrt(2 / np.pi) / special.erfcx(-np.sqrt(0.5) * margin)
        curvature = slope * (slope + margin)
    return slope, np.maximum(curvature, _LEAST_CURVATURE, out=curvature)


def likelihood(
    sign: Array, index: Array, weights: Array | None, link: str
) -> tuple[float, Array, Array]:
    """Return the log-likelihood, and each row's working residual and curvature.

    `sign` is 1 for a success and -1 for a failure. The curvature is minus the second
    derivative in the index, and the working residual is the first derivative over it.
    """
    step, curvature = np.empty((2, len(index)))

    def fill(rows: slice) -> float:
        margin = sign[rows] * index[rows]
        slope, unweighted = _derivatives(margin, link)
        terms = log_probability(margin, link)
        step[rows] = sign[rows] * slope / unweighted
        curvature[rows] = unweighted if weights is None else unweighted * weights[rows]
        return float((terms if weights is None else terms * weights[rows]).sum())

    llf = sum(in_threads(fill, blocks(len(index)), len(index)))
    return llf, step, curvature


def _group_blocks(groups: Groups) -> Iterator[tuple[slice, slice]]:
    """Cut sorted rows into blocks of whole groups; yield each one's groups and rows."""
    edges = np.unique(np.r_[groups.codes[::BLOCK], groups.size])
    bounds = np.r_[groups.first, len(groups.codes)]
    for a, b in pairwise(edges):
        yield slice(a, b), slice(bounds[a], bounds[b])


class _EffectsPoint(NamedTuple):
    """Each group's effect, the Newton step from it, and bounds on the solution."""

    effects: Array
    step: Array
    low: Array
    high: Array


class _EffectsProblem(NewtonProblem[_EffectsPoint, Array]):
    """A batch of equations, one for each group's effect.

    The effect is best where the successes' scores balance the failures'. With S1 and S0
    for the sizes of those two sums, the equation is ``g = log S1 - log S0 = 0``. That is
    nearly linear in the effect, so it takes fewer steps than ``S1 - S0 = 0`` does.
    A step that would leave the bounds on the solution goes to their middle instead.
    """

    def __init__(
        self, sign: Array, index: Array, codes: Array, weights: Array | None, link: str
    ) -> None:
        self.sign, self.margin, self.weights = sign, sign * index, weights
        self.cells, self.link = 2 * codes + (sign > 0), link
        # A group whose scores are all below this is fitted perfectly, and so is solved.
        self.negligible = 1e-20 * (1.0 if weights is None else weights.max())

    def at(self, effects: Array, low: Array, high: Array) -> _EffectsPoint:
        shifts = np.outer(effects, (-1, 1)).take(self.cells)
        terms = _derivatives(self.margin + shifts, self.link)
        if self.weights is not None:
            terms = terms[0] * self.weights, terms[1] * self.weights
        scores, curvatures = (np.bincount(self.cells, own) for own in terms)
        np.maximum(scores, self.negligible, out=scores)
        ratios, gap = curvatures / scores, np.log(scores[1::2] / scores[::2])
        low, high = np.where(gap > 0, effects, low), np.where(gap < 0, effects, high)
        return _EffectsPoint(effects, gap / (ratios[::2] + ratios[1::2]), low, high)

    def step(self, point: _EffectsPoint) -> Array:
        effects, step, low, high = point
        inside = np.abs(step) <= high - low  # the effect is itself one of the bounds
        return np.where(inside, step, (low + high) / 2 - effects)

    def solution(self, point: _EffectsPoint, step: Array) -> _EffectsPoint | None:
        if not np.abs(step).max() < _EFFECT_TOLERANCE:
            return None
        return point._replace(effects=point.effects + step)

    def move(self, point: _EffectsPoint, step: Array, length: float) -> _EffectsPoint:
        return self.at(point.effects + step, point.low, point.high)

    def accepts(self, point: _EffectsPoint, step: Array, trial: _EffectsPoint) -> bool:
        return True


def best_effects(
    sign: Array, index: Array, groups: Groups, weights: Array | None, link: str
) -> Array | None:
    """Add to an index the effect that maximises each group's likelihood.

    The rows are sorted by group, and each group has a success and a failure. The result
    is None if the search fails.
    """
    level = LINKS[link][1](groups.mean(sign > 0, weights))  # that of a constant index
    effects = level - groups.mean(index)
    with iteration_limit(None):
        for levels, rows in _group_blocks(groups):
            codes = groups.codes[rows] - levels.start
            own = None if weights is None else weights[rows]
            problem = _EffectsProblem(sign[rows], index[rows], codes, own, link)
            bounds = (
                level[levels] - end for end in (index[rows].max(), index[rows].min())
            )
            point, converged = newton(problem, problem.at(effects[levels], *bounds))
            if not converged:
                return None
            effects[levels] = point.effects
    return index + groups.expand(effects)


def _solve(hessian: Array, gradient: Array, norms: Array) -> Array | None:
    """Solve normal equations, or return None if the columns are nearly collinear."""
    if not len(norms):
        return gradient
    values, vectors = np.linalg.eigh(hessian / np.outer(norms, norms))
    if not values[0] > _SMALLEST_EIGENVALUE:
        return None
    return vectors @ (gradient / norms @ vectors / values) / norms


def quick_start(
    sign: Array,
    x: Array,
    groups: Groups,
    effects: Array,
    weights: Array | None,
    link: str,
) -> tuple[Array, Array] | None:
    """Return slopes and an index near the maximum, for one effect on sorted rows.

    Each Newton step is one pass over blocks of whole groups. With w the curvature
    and m a group's w-weighted mean of x, the slopes' Hessian is sum(w x x') less
    sum(w m m'), so no column is demeaned again. These steps have no line search
    and lose digits on a hard design; if they do not settle, the result is None.
    """
    starts, width = groups.starts, x.shape[1]
    if starts is None:
        return None
    group_blocks, counts = list(_group_blocks(groups)), groups.counts
    centred, largest = np.empty((width, len(sign))), np.zeros(width)
    for j, means in enumerate(groups.mean(x).T):
        np.subtract(x[:, j], np.repeat(means, counts), out=centred[j])
        largest[j] = max(centred[j].max(), -centred[j].min())
    if (column_norms(centred.T) <= 1e-7 * column_norms(x)).any():
        return None
    slopes, effects = np.zeros(width), effects.copy()
    sums = np.empty((width + 2, groups.size))

    def index_of(levels: slice, rows: slice) -> Array:
        return slopes @ centred[:, rows] + np.repeat(effects[levels], counts[levels])

    def accumulate(block: tuple[slice, slice]) -> Array:
        """Fill `sums` with w x, the score and w by group; return their products with x."""
        levels, rows = block
        slope, curvature = _derivatives(sign[rows] * index_of(levels, rows), link)
        if weights is not None:
            slope, curvature = slope * weights[rows], curvature * weights[rows]
        terms = np.empty((width + 2, len(curvature)))
        np.multiply(centred[:, rows], curvature, out=terms[:width])
        terms[width], terms[width + 1] = sign[rows] * slope, curvature
        sums[:, levels] = np.add.reduceat(terms, starts[levels] - rows.start, axis=1)
        return terms[: width + 1] @ centred[:, rows].T

    for _ in range(_QUICK_STEPS):
        products = np.sum(in_threads(accumulate, group_blocks, len(sign)), axis=0)
        means = sums[:-1] / sums[-1]
        concentrated = products - means @ sums[:width].T
        step = _solve(
            concentrated[:width], concentrated[width], np.sqrt(products.diagonal())
        )
        if step is None:
            return None
        shift = means[width] - step @ means[:width]
        slopes += step
        effects += shift.clip(-_LONGEST_EFFECT_STEP, _LONGEST_EFFECT_STEP)
        moved = np.abs(step) @ largest
        if moved + np.abs(shift).max() < _QUICK_TOLERANCE:
            break
    if not moved < _QUICK_TOLERANCE:
        return None
    return slopes, index_of(slice(None), slice(None))
