"""Chamberlain's (1980) conditional logit on pairs of periods.

Suppose that P(D_it = 1) = L(a_i + V_it'b), where L is the logistic function. Given that
exactly one of the periods s and t is treated, the probability that it is t equals
L((V_it - V_is)'b), in which the unit effect a_i has cancelled. The two periods are at
least `gap` apart, so that the earlier treatment no longer affects the later V.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....inference.estimate import Description, Estimate, Sample
from ....inference.influence import Influence
from ....inference.regression import dropped_warning
from ....linalg.groups import BLOCK, Groups, blocks, take_rows
from ....linalg.least_squares import PRECISION, column_norms, least_squares
from ....panel.data import Panel
from ....solvers.newton import NewtonProblem, newton
from ....support.errors import IdentificationError, PanelDataError, counted, listing
from ....support.parallel import in_threads
from ....support.types import Array
from ..windows import treatment
from .partners import Pairing

#: The logit takes pairs from `gap` to `gap` + DISTANCE_RANGE periods apart.
DISTANCE_RANGE = 9
MOST_PERIODS = 2_000
_TOLERANCE = 1e-4  # the error left after such a step is about its square
_FLAT = 1e-10


@dataclass
class PairLogit:
    """The maximum of the pairs' likelihood.

    Attributes
    ----------
    slopes, kept : ndarray
        b, and the positions of the propensity's columns that it belongs to.
    effects : ndarray
        Each period's effect.
    components : ndarray or None
        The component of each row's period (see `_strong_components`), or None if all
        the periods form one component.
    paired : ndarray
        A mask of the rows that are in some pair.
    count : int
        The number of pairs.
    values, free : ndarray
        The columns of V, and the periods whose effects are parameters.
    score : ndarray
        Each row's sum of q = L(-x'b) over its pairs, negative if it is untreated,
        so that a unit's score u is the sum of `score` times V.
    inverse : ndarray
        The inverse of J, the sum of q(1 - q)xx'.
    """

    slopes: Array
    kept: Array
    effects: Array
    components: Array | None
    paired: Array
    count: int
    values: Array
    free: Array
    score: Array
    inverse: Array

    def index(self, panel: Panel) -> Array:
        """Return V'b plus the period's effect. It is known only up to a constant by unit."""
        index = self.values @ self.slopes
        if len(self.free):
            index += panel.periods.expand(self.effects)
        return index

    def influence(self, panel: Panel, gradient: Array) -> Array:
        """Return each unit's influence on some estimates through the logit's parameters.

        That is ``gradient' inverse(J) u``, where `gradient` has a column of derivatives in the
        parameters for each estimate.
        """
        direction, width = self.inverse @ gradient, len(self.kept)
        sums = np.zeros((gradient.shape[1], panel.unit.size))
        for column, coefficients in zip(self.values.T, direction[:width], strict=True):
            sums += np.outer(coefficients, panel.unit.sum(column, self.score))
        if len(self.free):
            by_period = np.zeros((panel.periods.size, gradient.shape[1]))
            by_period[self.free] = direction[width:]
            for total, by_quantity in zip(sums, by_period.T, strict=True):
                total += panel.unit.sum(panel.periods.expand(by_quantity), self.score)
        return sums.T

    def chain_rule(self, panel: Panel, rows: Array, derivative: Array) -> Array:
        """Turn derivatives in some rows' `index` into derivatives in the parameters.

        `derivative` holds an array shaped like `rows` for each quantity.
        """
        rows, derivative = rows.ravel(), derivative.reshape(len(derivative), -1).T
        gradient = take_rows(self.values, rows).T @ derivative
        if not len(self.free):
            return gradient
        periods = Groups(panel.periods.codes[rows], panel.periods.size)
        return np.vstack([gradient, periods.sum(derivative)[self.free]])


@dataclass
class _PairLikelihood:
    """The sum over pairs of log L(x'b + c[on] - c[off]), with period effects c.

    "on" is the pair's treated period and "off" its untreated one. `cells` codes the two as
    ``on * periods + off``. Only the periods in `free` have an effect to estimate, and the
    others' is zero. The derivatives are sums by cell, so no dummies are built.
    """

    x: Array
    weights: Array | None
    cells: Array
    free: Array
    periods: int

    def period_differences(self, effects: Array) -> Array:
        """Return c[on] - c[off] for each cell, given the free periods' effects."""
        by_period = np.zeros(self.periods if len(self.free) else 0)
        by_period[self.free] = effects
        return (by_period[:, None] - by_period).ravel()

    def _margins(self, params: Array) -> Callable[[slice], Array]:
        width = self.x.shape[1]
        steps = self.period_differences(params[width:])

        def within(part: slice) -> Array:
            margin = self.x[part] @ params[:width]
            return margin + steps.take(self.cells[part]) if len(steps) else margin

        return within

    def largest_change(self, step: Array) -> float:
        """Return the most that a step in the parameters by_quantity a pair's log-odds."""
        margins = self._margins(step)
        return max(np.abs(margins(part)).max() for part in blocks(len(self.x)))

    def derivatives(self, params: Array) -> tuple[Array, Array, Array]:
        """Return each pair's weighted q, the gradient, and minus the Hessian."""
        margins, width = self._margins(params), self.x.shape[1]
        slope = np.empty(len(self.x))
        # The sums by cell of the curvature, the slope, and the curvature times x.
        by_cell = np.zeros((width + 2, self.periods**2 if len(self.free) else 0))

        def fill(part: slice) -> Array:
            x, odds = self.x[part].T, np.exp(np.minimum(margins(part), 300))
            q = 1 / (1 + odds)
            slope[part] = q if self.weights is None else q * self.weights[part]
            curvature = slope[part] * q * odds
            weighted_x = x * curvature
            if len(self.free):
                for sums, values in zip(
                    by_cell, [curvature, slope[part], *weighted_x], strict=True
                ):
                    np.add.at(sums, self.cells[part], values)
            return np.vstack([x @ slope[part], weighted_x @ x.T])

        parts = blocks(len(slope))
        if not len(self.free):
            sums = np.sum(in_threads(fill, parts, len(slope)), axis=0)
            return slope, sums[0], sums[1:]
        sums = np.sum([fill(part) for part in parts], axis=0)  # they share `by_cell`
        tables, free = by_cell.reshape(width + 2, self.periods, -1), self.free
        links = tables[0] + tables[0].T
        own = (np.diag(links.sum(axis=0)) - links)[np.ix_(free, free)]
        net = (tables[1:].sum(axis=2) - tables[1:].sum(axis=1))[:, free]
        hessian = np.block([[sums[1:], net[1:]], [net[1:].T, own]])
        return slope, np.r_[sums[0], net[0]], hessian

    def thinned(self, stride: int) -> "_PairLikelihood":
        """Return the likelihood of every `stride`-th pair."""
        weights = None if self.weights is None else self.weights[::stride]
        x, cells = np.asfortranarray(self.x[::stride]), self.cells[::stride].copy()
        return _PairLikelihood(x, weights, cells, self.free, self.periods)


def _inverse(hessian: Array) -> Array:
    scale = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    scale = np.outer(scale, scale)
    return np.linalg.inv(hessian / scale) / scale


class _PairPoint(NamedTuple):
    """The parameters, with the gradient and minus the Hessian there."""

    params: Array
    gradient: Array
    hessian: Array


class _PairProblem(NewtonProblem[_PairPoint, Array]):
    """The maximisation of the pairs' likelihood, which needs only its derivatives.

    `direction` is the latest Newton step. If there is no maximum, it points the way in
    which the likelihood keeps rising.
    """

    max_halvings = 30

    def __init__(self, likelihood: _PairLikelihood, start: Array) -> None:
        self.likelihood, self.direction, self.is_last = likelihood, start, False
        weights = likelihood.weights
        self.negligible_rise = _FLAT * (1 if weights is None else weights.mean())

    def at(self, params: Array) -> _PairPoint:
        """Evaluate the derivatives."""
        return _PairPoint(params, *self.likelihood.derivatives(params)[1:])

    def step(self, point: _PairPoint) -> Array | None:
        try:
            self.direction = step = _inverse(point.hessian) @ point.gradient
        except np.linalg.LinAlgError:
            return None
        change = self.likelihood.largest_change(step)
        flat = not point.gradient @ step > self.negligible_rise
        self.is_last = change < (1e-2 if flat else _TOLERANCE)
        # A large step that no longer raises the likelihood is a sign of separation.
        return None if flat and not self.is_last else step

    def solution(self, point: _PairPoint, step: Array) -> _PairPoint | None:
        return point._replace(params=point.params + step) if self.is_last else None

    def move(self, point: _PairPoint, step: Array, length: float) -> _PairPoint:
        return self.at(point.params + length * step)

    def accepts(self, point: _PairPoint, step: Array, trial: _PairPoint) -> bool:
        # The step may pass the maximum, but not so far that the likelihood falls at
        # over half the rate at which it was rising.
        return bool(trial.gradient @ step > -(point.gradient @ step) / 2)


def _maximise(likelihood: _PairLikelihood, start: Array) -> tuple[Array, bool]:
    """Return the maximum and True, or else the direction of separation and False."""
    problem = _PairProblem(likelihood, start)
    point, converged = newton(problem, problem.at(start))
    return point.params if converged else problem.direction, converged


def _listed_pairs(pairing: Pairing, gap: int) -> tuple[Array, Array]:
    """Return the treated and the untreated row of each pair."""
    panel = pairing.panel
    name, rows = treatment(panel)[1], np.flatnonzero(pairing.usable)
    farthest = gap + DISTANCE_RANGE
    partners = pairing.earlier(rows, gap, farthest)
    later, earlier = np.repeat(rows, partners.counts), partners.all()
    if not len(later):
        raise IdentificationError(
            f"There are no pairs: no unit has two periods, {gap} to {farthest} apart, "
            f"that differ in {name!r} and have the propensity's terms."
        )
    rising = pairing.treated[later]
    if rising.all() or not rising.any():
        raise IdentificationError(
            f"In every pair of periods {gap} or more apart, {name!r} switches "
            f"{'on' if rising[0] else 'off'}, so their order alone predicts it "
            "(separation). This estimator needs treatment that switches both ways; "
            "pte.wfe estimates the effect of one that does not."
        )
    return np.where(rising, later, earlier), np.where(rising, earlier, later)


def _strong_components(cells: Array, periods: int) -> Array:
    """Label the groups of periods within which the period effects have finite estimates.

    Form a directed graph with an edge from each pair's treated period to its untreated one.
    The groups are its strongly connected components. All edges between two components point
    the same way, so the period effects predict those pairs exactly, and their residuals
    are zero.
    """
    arrows = np.bincount(cells, minlength=periods**2) > 0
    graph = sparse.csr_matrix(arrows.reshape(periods, periods))
    return connected_components(graph, connection="strong")[1]


def fit_pair_logit(pairing: Pairing, gap: int) -> PairLogit:
    """Maximise the conditional likelihood of the pairs.

        b = argmax sum log L(x'b),  x = (D_t - D_s)(V_t - V_s).

    The sum is over each unit's periods s < t that differ in treatment and are from `gap` to
    ``gap + DISTANCE_RANGE`` periods apart. The upper limit keeps the number of pairs linear
    in the number of rows.
    """
    panel = pairing.panel
    block, time = panel.blocks["propensity"], panel.periods
    on, off = _listed_pairs(pairing, gap)
    free = cells = np.zeros(0, dtype=np.intp)
    components = None
    if "time" in panel.roles:
        cells = time.codes[on].astype(np.intp) * time.size + time.codes[off]
        components = _period_components(panel, cells)
        free = np.setdiff1d(np.arange(time.size), np.unique(components, True)[1])
        components = time.expand(components) if len(free) < time.size - 1 else None
        if components is not None:
            joined = components[on] == components[off]
            on, off, cells = on[joined], off[joined], cells[joined]

    values = np.where(pairing.usable, block.values.T, 0.0).T
    weights = None if panel.weights is None else panel.weights[on]
    x = take_rows(values, on)
    noise = PRECISION * column_norms(x, weights)
    for part in blocks(len(x)):
        x[part] -= take_rows(values, off[part])
    likelihood = _PairLikelihood(x, weights, cells, free, time.size)
    if len(free) and block.names:  # take the periods' effects out of V
        width = x.shape[1]
        hessian = likelihood.derivatives(np.zeros(width + len(free)))[2][width:]
        trends = np.zeros((time.size, width))
        trends[free] = np.linalg.solve(hessian[:, width:], hessian[:, :width])
        for column, trend in zip(x.T, trends.T, strict=True):
            column -= likelihood.period_differences(trend[free]).take(cells)
        values -= time.expand(trends)
    kept = least_squares(x, np.zeros(len(x)), noise, weights).kept
    if len(kept) < x.shape[1]:
        likelihood.x, values = x.T[kept].T, values.T[kept].T
    usable = np.maximum(panel.unit.sum(pairing.usable), 1)
    for column in values.T:
        means = panel.unit.sum(column) / usable
        for part in blocks(len(column)):
            column[part] -= means.take(panel.unit.codes[part])

    params = _maximum(likelihood, panel, [block.names[j] for j in kept])
    q, _, hessian = likelihood.derivatives(params)
    del x, likelihood
    effects, score = np.zeros(time.size), np.bincount(on, q, len(panel))
    effects[free] = params[len(kept) :]
    np.subtract.at(score, off, q)
    paired = np.zeros(len(panel), dtype=bool)
    paired[on] = paired[off] = True
    return PairLogit(
        slopes=params[: len(kept)],
        kept=kept,
        effects=effects,
        components=components,
        paired=paired,
        count=len(on),
        values=values,
        free=free,
        score=score,
        inverse=_inverse(hessian),
    )


def _period_components(panel: Panel, cells: Array) -> Array:
    """Return `_strong_components`, or refuse period effects that cannot be estimated."""
    time = panel.periods
    if time.size > MOST_PERIODS:
        raise PanelDataError(
            f"estimator='pairs' takes effects for up to {MOST_PERIODS:,} periods, and "
            f"{time.name!r} has {time.size:,}. Move it from behind the bar to time=."
        )
    components = _strong_components(cells, time.size)
    if components.max() == time.size - 1:
        raise IdentificationError(
            f"The effects of {time.name!r} predict {treatment(panel)[1]!r} in every pair "
            "of periods (separation), since units switch together. Move it from behind "
            "the bar to time=, if the timing is as good as random."
        )
    return components


def _maximum(likelihood: _PairLikelihood, panel: Panel, names: list[str]) -> Array:
    """Return the parameters at the maximum, or name the terms that cause separation.

    With many pairs, the search starts from the estimate in a sample of them.
    """
    params = np.zeros(len(names) + len(likelihood.free))
    if not len(params):
        return params
    if (stride := len(likelihood.x) // (2 * BLOCK)) > 3:
        start, found = _maximise(likelihood.thinned(stride), params)
        params = start if found else params
    params, found = _maximise(likelihood, params)
    if found:
        return params
    sizes = np.abs(params[: len(names)]) * np.abs(likelihood.x).max(axis=0, initial=0)
    predictors = [
        n for n, s in zip(names, sizes, strict=True) if not s < 0.05 * sizes.max()
    ]
    raise IdentificationError(
        f"Perfect separation: in some of the {counted(len(likelihood.x), 'pair')} of "
        f"periods, which one has {treatment(panel)[1]!r} is predicted without error by "
        f"{listing(predictors)}, so the likelihood has no maximum. Remove or coarsen those "
        "terms of `propensity`."
    )


def pair_logit_estimate(panel: Panel, gap: int) -> Estimate:
    """Return the slopes of `fit_pair_logit` as an estimate, for ``propensity_results``."""
    logit, block = fit_pair_logit(Pairing(panel), gap), panel.blocks["propensity"]
    name, units = treatment(panel)[1], panel.unit.any(logit.paired)
    slopes = np.eye(len(logit.inverse), len(logit.kept))
    return Estimate(
        params=logit.slopes,
        names=[block.names[j] for j in logit.kept],
        causal=[],
        influence=Influence(
            scores=logit.influence(panel, slopes)[units],
            rows=panel.unit.first[units],
            per_unit=True,
        ),
        sample=Sample(
            used=logit.paired,
            dropped={"in no pair of periods": int(np.count_nonzero(~logit.paired))},
            treated=panel.unit.first[units],
        ),
        about=Description(
            estimand=f"None: this predicts the log-odds of {name}, within units.",
            label=("logit slope", "varying"),
            facts={
                "Movers": f"{np.count_nonzero(units):,}",
                "Gap": counted(gap, "period"),
                "Pairs": f"{logit.count:,}",
            },
            warnings=dropped_warning(block.names, logit.kept),
        ),
    )
