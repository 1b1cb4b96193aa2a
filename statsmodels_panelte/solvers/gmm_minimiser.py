"""The minimisation of a GMM objective by Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.types import Array
from .gmm_algebra import LinearisedMoments, MomentCovariance
from .newton import NewtonProblem, newton

#: The search ends when the squared change in the standardised moments is below this.
TOLERANCE = 1e-18
#: It also ends once more than this many steps have not lowered the objective.
_MAX_STALLS = 8


class GMMPoint(NamedTuple):
    """The parameters, with the mean moment g, its covariance S and g' S^-1 g there.

    `stalls` counts the steps so far that lowered the objective by no more than rounding
    error. `previous` holds the parameters of the last point and the full step from it.
    """

    params: Array
    mean: Array
    covariance: MomentCovariance
    objective: float
    stalls: int = 0
    previous: tuple[Array, Array] | None = None


class GaussNewton(NewtonProblem[GMMPoint, Array]):
    """Minimises g' S^-1 g by steps of -(G'S^-1 G)^-1 G'S^-1 g.

    Such steps converge slowly if the minimum is not zero, as in an overidentified
    model. So each is first tried with a secant correction, then as it is, and then
    halved until the objective falls.

    Parameters
    ----------
    mean_at, covariance_at : callable
        They map the parameters to g and to S.
    slope_at : callable
        Maps the parameters and S to the Jacobian G.
    advance : callable
        Called at each step, for a progress bar.
    """

    max_steps = 200

    def __init__(
        self,
        mean_at: Callable[[Array], Array],
        covariance_at: Callable[[Array], MomentCovariance],
        jacobian_at: Callable[[Array, MomentCovariance], Array],
        advance: Callable[[], object],
    ) -> None:
        self._mean_at, self._covariance_at = mean_at, covariance_at
        self._jacobian_at, self._advance = jacobian_at, advance

    def minimise(self, start: Array) -> tuple[GMMPoint, LinearisedMoments, bool]:
        """Return the last point, the Jacobian there, and whether the search converged."""
        point, converged = newton(self, self._evaluate(np.array(start, dtype=float)))
        if not converged:  # the last step may have reached the minimum
            converged = self.solution(point, self.step(point)) is not None
        return point, self._linear, converged

    def step(self, point: GMMPoint) -> Array:
        """Linearise the moments at `point`, and return the Gauss-Newton step."""
        jacobian = self._jacobian_at(point.params, point.covariance)
        self._linear = LinearisedMoments(jacobian, point.covariance)
        self._advance()
        return self._linear.step(point.mean)

    def solution(self, point: GMMPoint, step: Array) -> GMMPoint | None:
        """Return `point` if the step is negligible, or the objective no longer falls."""
        converged = (
            not self._linear.size
            or point.stalls > _MAX_STALLS
            or self._linear.squared_change(step, point.params)
            <= TOLERANCE * (1e-2 + point.objective)
        )
        return point if converged else None

    def move(self, point: GMMPoint, step: Array, length: float) -> GMMPoint:
        """Evaluate part of a step. The secant step is tried before the full one."""
        if length == 1 and (secant := self._secant(point, step)) is not None:
            trial = self._moved_by(point, step, secant)
            if self.accepts(point, step, trial):
                return trial
        trial = self._moved_by(point, step, length * step)
        is_shortest = length == 0.5 ** (self.max_halvings - 1)
        if is_shortest and not self.accepts(point, step, trial):
            # No point along the step is lower, so this is the minimum to machine precision.
            return point._replace(stalls=_MAX_STALLS + 1)
        return trial

    def accepts(self, point: GMMPoint, step: Array, trial: GMMPoint) -> bool:
        """Tell whether the objective has not risen, allowing for rounding error."""
        return trial.objective <= point.objective * (1 + 1e-12)

    def _evaluate(self, params: Array) -> GMMPoint:
        mean, covariance = self._mean_at(params), self._covariance_at(params)
        whitened = covariance.whiten(mean) if covariance.n_weighted else mean[:0]
        return GMMPoint(params, mean, covariance, float(whitened @ whitened))

    def _moved_by(self, point: GMMPoint, step: Array, change: Array) -> GMMPoint:
        trial = self._evaluate(point.params + change)
        stalled = trial.objective > point.objective * (1 - 1e-12)
        return trial._replace(
            stalls=point.stalls + stalled, previous=(point.params, step)
        )

    def _secant(self, point: GMMPoint, step: Array) -> Array | None:
        """Extrapolate from the last two steps (Anderson acceleration of depth one)."""
        if point.previous is None:
            return None
        (last_params, last_step), covariance = point.previous, point.covariance
        current, difference = (
            covariance.whiten(self._linear.jacobian[: covariance.n_weighted] @ change)
            for change in (step, step - last_step)
        )
        if not difference.any():
            return None
        share = current @ difference / (difference @ difference)
        return step - share * (point.params + step - (last_params + last_step))
