"""The propensity model with bounds on the unit effects: ``no_variation="bound"``."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....linalg.groups import Groups, take_rows
from ....linalg.least_squares import least_squares
from ....panel.data import Panel
from ....solvers.binary_likelihood import likelihood
from ....solvers.newton import NewtonProblem, is_no_lower, newton
from ....solvers.single_index import Maximum
from ....support.errors import IdentificationError
from ....support.types import Array
from ...fixed_effects.prediction import recover_effects
from ..options import StructuralPlan
from ..windows import treatment

_TOLERANCE = 1e-8


class _BoundedPoint(NamedTuple):
    """The unit effects and the index, with the likelihood evaluated there."""

    effects: Array
    eta: Array
    llf: float
    working_resid: Array
    curvature: Array


class _BoundedStep(NamedTuple):
    """The change in x'b, and the change in the unit effects before they are clipped."""

    xb: Array
    effects: Array


@dataclass
class _BoundedProblem(NewtonProblem[_BoundedPoint, _BoundedStep]):
    """Maximise eq. 5.3 subject to a0 <= alpha_i <= a1, by projected Newton steps.

    An effect that is at a bound, and whose gradient points beyond it, is held fixed for
    the step. `sign` is 1 in treated rows and -1 in untreated ones.
    """

    sign: Array
    x: Array
    unit: Groups
    weights: Array | None
    link: str
    bounds: tuple[float, float]
    max_steps = 200

    def at(self, effects: Array, index: Array) -> _BoundedPoint:
        """Evaluate the likelihood."""
        values = likelihood(self.sign, index, self.weights, self.link)
        return _BoundedPoint(effects, index, *values)

    def step(self, point: _BoundedPoint) -> _BoundedStep:
        unit, (low, high), curvature = self.unit, self.bounds, point.curvature
        mean_resid = unit.mean(point.working_resid, curvature)
        free = np.where(mean_resid > 0, point.effects < high, point.effects > low)
        mean_resid, mean_x = (
            mean_resid * free,
            unit.mean(self.x, curvature) * free[:, None],
        )
        root = np.sqrt(curvature)
        fit = least_squares(
            (self.x - unit.expand(mean_x)) * root[:, None],
            (point.working_resid - unit.expand(mean_resid)) * root,
        )
        slopes = np.zeros(self.x.shape[1])
        slopes[fit.kept] = fit.params
        return _BoundedStep(self.x @ slopes, mean_resid - mean_x @ slopes)

    def _projected(
        self, point: _BoundedPoint, step: _BoundedStep, length: float
    ) -> tuple[Array, Array]:
        """Return the new effects, clipped to the bounds, and the change in the index."""
        effects = (point.effects + length * step.effects).clip(*self.bounds)
        return effects, length * step.xb + self.unit.expand(effects - point.effects)

    def solution(
        self, point: _BoundedPoint, step: _BoundedStep
    ) -> _BoundedPoint | None:
        effects, change = self._projected(point, step, 1.0)
        if np.abs(change).max() < _TOLERANCE:
            return point._replace(effects=effects, eta=point.eta + change)
        return None

    def move(
        self, point: _BoundedPoint, step: _BoundedStep, length: float
    ) -> _BoundedPoint:
        effects, change = self._projected(point, step, length)
        return self.at(effects, point.eta + change)

    def accepts(
        self, point: _BoundedPoint, step: _BoundedStep, trial: _BoundedPoint
    ) -> bool:
        return is_no_lower(trial.llf, point.llf)


def bounded_margins(
    panel: Panel, plan: StructuralPlan, fit: Maximum, fitted: Array, mask: Array
) -> Array:
    """Refit the propensity model with bounded unit effects (section 5.3).

    `fit` is the unbounded maximum on the rows `fitted`. The result is the signed index
    (see `PropensityScores.margin`) of the rows in `mask`, which include the units that
    never switch. Period effects keep their unbounded estimates, centred at zero, because
    a free level in them could shift all the unit effects and so undo the bounds.
    """
    assert plan.effect_bounds is not None
    x, rows = panel.blocks["propensity"].values[:, fit.kept], np.flatnonzero(mask)
    d, unit = treatment(panel)[0][rows], panel.unit.select(rows)
    weights = None if panel.weights is None else panel.weights[rows]
    total, offset = fit.index - x[fitted] @ fit.params, np.zeros(len(panel))
    if "time" in panel.roles:
        factors = [panel.unit.select(fitted), panel.periods.select(fitted)]
        by_period = np.zeros(panel.periods.size)
        by_period[panel.periods.any(fitted)] = recover_effects(factors, total)[1]
        offset = panel.periods.expand(by_period)
        offset -= np.average(offset[rows], weights=weights)
    start = np.where(unit.mean(d) > 0.5, np.inf, -np.inf)
    start[unit.codes[np.searchsorted(rows, fitted)]] = total - offset[fitted]
    low, high = plan.effect_bounds
    sign, x, start = 2 * d - 1, take_rows(x, rows), start.clip(low, high)
    problem = _BoundedProblem(sign, x, unit, weights, plan.link, (low, high))
    index = offset[rows] + x @ fit.params + unit.expand(start)
    point, converged = newton(problem, problem.at(start, index))
    if not converged:
        raise IdentificationError(
            f"The propensity model did not converge with effect_bounds=({low:g}, "
            f"{high:g}). Choose bounds near the range of the movers' effects, or centre "
            "the covariates."
        )
    return sign * point.eta
