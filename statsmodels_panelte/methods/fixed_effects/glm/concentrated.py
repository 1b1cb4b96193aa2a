"""Maximising the likelihood of `feglm` over the partitions of a frame.

A frame in memory is one partition, whose own maximum is the answer. Several partitions
have the slopes in common, and the effects other than the unit's. Given those, a partition
finds its units' best effects by itself, which concentrates them out of the likelihood.
Newton's step for what is left is the weighted regression of `solvers.single_index`, and
`AbsorbedRegression` sums it over the partitions. So a step costs one pass.

The search starts from the partitions' own fits, averaged with their Hessians as weights.
With large partitions that is so near the maximum that two or three steps suffice.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....inference.regression import ProjectedRows, RegressionState, within_columns
from ....linalg.groups import Groups
from ....linalg.least_squares import PRECISION, TriangularFactor
from ....panel.identification import WithinColumns
from ....partitions.errors import NeedsRows
from ....solvers.informative import informative_rows
from ....solvers.newton import NewtonProblem, is_no_lower, iteration_limit, newton
from ....solvers.single_index import (
    SEPARATED_SHARE,
    TOLERANCE,
    Maximum,
    Separation,
    is_separating,
)
from ....support.stepwise import Largest, Total
from ....support.types import Array
from .likelihood import REGRESSION, IndexModel, solve_regression

T = TypeVar("T")

#: A partition's own fit gives only starting values, so it stops after this many steps.
_OWN_STEPS = 4


def for_each(model: IndexModel, work: Callable[[IndexModel], T]) -> Callable[..., T]:
    """Return a function that does some work on a partition; in memory, only once."""
    if not model.whole:
        return work
    done = work(model)
    return lambda _: done


@dataclass(frozen=True)
class CommonMaximum:
    """The part of a `Maximum` that all partitions have in common.

    `on_rows` computes the rest for a partition. `effects` has the shared effects, and
    `loadings` each kept column's coefficients on them. `within` shows why the other
    columns were dropped. In memory these three are not needed.
    """

    params: Array
    kept: Array
    inverse: Array
    absorbed: int
    converged: bool
    on_rows: Callable[[IndexModel], Maximum]
    effects: Array = field(default_factory=lambda: np.zeros(0))
    loadings: Array = field(default_factory=lambda: np.zeros(0))
    within: WithinColumns | None = None

    def at(self, model: IndexModel) -> Maximum:
        """Return the maximum on the rows of a partition, which may have none."""
        if len(model):
            return self.on_rows(model)
        none, within = np.zeros(0), np.zeros((0, len(self.kept)))
        rest = self.inverse, none, none, self.absorbed, 0.0, self.converged
        return Maximum(self.params, self.kept, none, within, *rest)


class Direction(NamedTuple):
    """A change in the common coefficients that sends a Poisson's mean to zero in some rows.

    Those are the rows in which it lowers the index by more than `least`.
    """

    change: Array
    least: float

    def rows_in(self, model: IndexModel) -> Array:
        """Find those rows. A unit's effect moves to keep the fit of its positive outcomes."""
        change, unit = model.linear(self.change), model.effects[0]
        change -= unit.expand(unit.mean(change, model.y))
        return np.flatnonzero((change < -self.least) & (model.y == 0))


class SeparatingDirection(Separation):
    """A separation whose rows are in several partitions, which each find their own."""

    direction: Direction


def _own_sums(state: RegressionState, model: IndexModel) -> Any:
    """Fit a partition alone, and sum the regression of its working response."""
    binary = model.link != "log"
    used = informative_rows(model.y, model.effects, binary=binary).used
    if not len(rows := np.flatnonzero(used)):
        return None
    model = model if used.all() else model.take(rows)
    effects = [model.effects[0], *(Groups.of(effect.codes) for effect in model.shared)]
    try:
        with iteration_limit(_OWN_STEPS):
            fit = replace(model, effects=effects).maximise()
    except Separation:  # which the rows of other partitions may well undo
        return None
    response = fit.index + fit.score / fit.curvature
    if model.offset is not None:
        response -= model.offset
    return REGRESSION.sums(model.regression(response, fit.curvature), state)


def starting_sums(model: IndexModel) -> Any:
    """Return a partition's sums for the starting values, which any pass may gather."""
    return None if model.whole else _own_sums(REGRESSION.start(), model)


def _loadings(state: RegressionState, columns: int) -> Array:
    """Return the coefficients of each column, and of the response, on the shared effects."""
    found = state.shared_effects
    return np.zeros((columns + 1, 0)) if found is None else found


def _coefficients(state: RegressionState, columns: Array, width: int) -> Array:
    """Return the slopes of all `width` columns, and the shared effects, of a regression."""
    assert state.solution is not None
    (params, _, free), slopes = state.solution, np.zeros(width)
    slopes[columns[free]], loadings = params, _loadings(state, len(columns))
    return np.r_[slopes, loadings[-1] - params @ loadings[free]]


def _within(state: RegressionState) -> WithinColumns:
    """Return columns with the same linear dependences as those of a regression."""
    assert state.noise is not None
    norms = state.noise[:-1] / PRECISION
    if isinstance(state.solved_from, TriangularFactor):
        return WithinColumns(state.solved_from.values[:, :-1], norms)
    # The normal equations sufficed, so any column that is not absorbed is independent.
    assert state.solved_from is not None
    return WithinColumns(
        np.diag(np.sqrt(state.solved_from.xx.diagonal().clip(0))), norms
    )


@dataclass
class _Evaluation:
    """A partition's index with its units' best effects, and the regression for a step."""

    index: Array
    llf: float
    rows: ProjectedRows


def _evaluate(
    model: IndexModel, common: Array, kept: Array | None
) -> _Evaluation | None:
    """Concentrate the units' effects out; None if these coefficients are too poor for it."""
    index, likelihood = model.linear(common), model.likelihood
    if model.offset is not None:
        index += model.offset
    try:
        best = likelihood.concentrated(index, model.effects[0])
    except Separation:
        raise NeedsRows("the units' own slopes separate the outcome") from None
    if best is None:
        return None
    llf, resid, curvature = likelihood.at(best)
    return _Evaluation(best, llf, model.regression(resid, curvature, kept))


class _PassSums(NamedTuple):
    """The log-likelihood and the regression's sums, with what the tests of a step need.

    `flat` is a negligible rise in `llf`, and `imperfect` counts the partitions that the
    index does not fit perfectly. `reach` is each column's largest deviation from a unit's
    mean. `moves` holds the most that a row gained and lost in the step that led here.
    """

    llf: float
    flat: float = 0.0
    imperfect: int = 1
    regression: Any = None
    reach: Any = None
    moves: Any = None


def _pass_sums(
    common: Array, kept: Array | None, last: Array | None, model: IndexModel
) -> _PassSums:
    if (found := _evaluate(model, common, kept)) is None:
        return _PassSums(-np.inf)
    likelihood, rows, moves = model.likelihood, found.rows, None
    if last is not None:
        assert rows.absorber is not None
        (change,), _ = rows.absorber.sweep(model.linear(last), overwrite=True)
        if model.link != "log":
            # A unit's effect is free, so let it move so as to harm none of its failures.
            unit, failures = model.effects[0], np.where(model.y == 0, change, -np.inf)
            change -= unit.expand(np.maximum.reduceat(failures, unit.first))
        gain = likelihood.improvement(change)
        moves = Largest(np.array([gain.max(), -gain.min()]))
    return _PassSums(
        found.llf,
        likelihood.negligible_rise(found.llf),
        int(not likelihood.is_perfect(found.index)),
        REGRESSION.sums(rows, REGRESSION.start()),
        Largest(np.maximum(rows.x.max(axis=0), -rows.x.min(axis=0))),
        moves,
    )


def _qr_sums(
    common: Array, kept: Array | None, state: RegressionState, model: IndexModel
) -> Any:
    found = _evaluate(model, common, kept)
    assert found is not None
    return REGRESSION.sums(found.rows, state)


class _CommonPoint(NamedTuple):
    """The slopes of all columns followed by the shared effects, and the sums there."""

    common: Array
    sums: _PassSums


class _ConcentratedProblem(NewtonProblem[_CommonPoint, Array]):
    """The maximisation, which keeps the regression of its latest step.

    `columns` are the positions of that regression's columns, and `kept` those of the
    independent ones, or None before the first step.
    """

    max_halvings = 10  # each costs a pass

    def __init__(self, model: IndexModel, each: Total[IndexModel]) -> None:
        self.model, self.each, self.width = model, each, model.x.shape[1]
        self.kept: Array | None = None
        self.columns, self.reach = np.arange(self.width), np.zeros(self.width)
        self.regression = REGRESSION.start()
        self.within: WithinColumns | None = None

    def at(self, common: Array, last: Array | None = None) -> _CommonPoint:
        sums = self.each(partial(_pass_sums, common, self.kept, last))
        return _CommonPoint(common, sums)

    def step(self, point: _CommonPoint) -> Array:
        if not np.isfinite(point.sums.llf):
            raise NeedsRows("the units' effects did not converge")
        again = partial(_qr_sums, point.common, self.kept)
        before, first = self.regression, self.kept is None
        self.regression = solve_regression(
            lambda state: self.each(partial(again, state)), point.sums.regression
        )
        assert self.regression.solution is not None
        self.columns = self.columns if self.kept is None else self.kept
        self.reach[self.columns] = point.sums.reach.values
        self.kept = self.columns[self.regression.solution.kept]
        lost = np.isin(np.arange(self.width), np.setdiff1d(self.columns, self.kept))
        if not first and (lost.any() or self.regression.absorbed < before.absorbed):
            # These now vary only in rows whose outcome is predicted with certainty.
            raise Separation.by(self.model.outcome, np.array(self.model.names), lost)
        if point.common[: self.width][lost].any():
            raise NeedsRows("the partitions disagree on which terms are collinear")
        if first:
            self.within = _within(self.regression)
        return _coefficients(self.regression, self.columns, self.width)

    def solution(self, point: _CommonPoint, step: Array) -> _CommonPoint | None:
        slopes, effects = np.split(np.abs(step), [self.width])
        bound = slopes @ self.reach + effects.max(initial=0)
        # Nearly collinear columns cancel, so for them the bound is far too high.
        moves = point.sums.moves
        if bound < TOLERANCE or (moves and moves.values.max() < TOLERANCE):
            return point._replace(common=point.common + step)
        return None

    def move(self, point: _CommonPoint, step: Array, length: float) -> _CommonPoint:
        return self.at(point.common + length * step, step)

    def accepts(self, point: _CommonPoint, step: Array, trial: _CommonPoint) -> bool:
        return is_no_lower(trial.sums.llf, point.sums.llf)

    def check(self, point: _CommonPoint, step: Array, reached: _CommonPoint) -> None:
        sums = reached.sums
        flat = 0 <= point.sums.llf + sums.flat - sums.llf < np.inf
        if not sums.imperfect or (flat and is_separating(*sums.moves.values)):
            names, moved = np.array(self.model.names), np.abs(step[: self.width])
            error = SeparatingDirection.by(
                self.model.outcome, names, moved * self.reach
            )
            error.direction = Direction(step, SEPARATED_SHARE * sums.moves.values[0])
            raise error


def _maximum_on(
    common: Array,
    columns: Array,
    state: RegressionState,
    model: IndexModel,
) -> Maximum:
    """Return the maximum on a partition's rows, given the regression of the last step."""
    if (found := _evaluate(model, common, columns)) is None:
        raise NeedsRows("the units' effects did not converge")
    data = found.rows.data
    assert state.solution is not None
    assert data.weights is not None
    _, inverse, free = state.solution
    return Maximum(
        params=common[columns[free]],
        kept=columns[free],
        index=found.index,
        within=within_columns(found.rows, state)[0][:, free],
        inverse=inverse,
        score=data.y * data.weights,
        curvature=data.weights,
        absorbed=state.absorbed,
        llf=found.llf,
        converged=True,
    )


def _search(model: IndexModel, each: Total[IndexModel], start: Array) -> CommonMaximum:
    """Maximise the concentrated likelihood, from these common coefficients."""
    problem = _ConcentratedProblem(model, each)
    (common, _), converged = newton(problem, problem.at(start))
    if (
        not converged
    ):  # where it stopped depends on the partitions, so it is no estimate
        raise NeedsRows("Newton's method did not converge in `maxiter` steps")
    columns, state = problem.columns, problem.regression
    assert state.solution is not None
    _, inverse, free = state.solution
    return CommonMaximum(
        params=common[columns[free]],
        kept=columns[free],
        inverse=inverse,
        absorbed=state.absorbed,
        converged=True,
        on_rows=partial(_maximum_on, common, columns, state),
        effects=common[problem.width :],
        loadings=_loadings(state, len(columns))[free],
        within=problem.within,
    )


def find_maximum(
    model: IndexModel, each: Total[IndexModel], first: Any = None
) -> CommonMaximum:
    """Maximise the likelihood of all partitions together.

    `each` makes a pass, and `first` is the total of `starting_sums`. Unless `model` is the
    whole frame, it serves only for names and sizes.
    """
    if model.whole:
        fit = model.maximise()
        found = fit.params, fit.kept, fit.inverse, fit.absorbed, fit.converged
        return CommonMaximum(*found, lambda _: fit)
    if first is None:
        return _search(model, each, np.zeros(model.width))
    pooled = solve_regression(lambda state: each(partial(_own_sums, state)), first)
    width = model.x.shape[1]
    return _search(model, each, _coefficients(pooled, np.arange(width), width))


def refit_effects(
    model: IndexModel, each: Total[IndexModel], plain: CommonMaximum, params: Array
) -> CommonMaximum:
    """Maximise the likelihood over the effects alone, with the slopes held at `params`."""
    change, kept = params - plain.params, plain.kept
    # Moving along the demeaned columns adjusts the effects too, to the first order.
    if model.whole:
        fit = plain.at(model)
        return find_maximum(
            model.with_fixed_part(fit.index + fit.within @ change), each
        )

    def held(part: IndexModel) -> IndexModel:
        offset = 0 if part.offset is None else part.offset
        return part.with_fixed_part(part.columns(kept) @ params + offset)

    start = plain.effects - change @ plain.loadings
    found = _search(held(model), lambda sums: each(lambda m: sums(held(m))), start)
    return replace(found, on_rows=lambda part: found.on_rows(held(part)))
