"""The weighted estimating equation for a statsmodels family.

The sample version of eq. 5.2 of Blackwell and Yamauchi (2021) is

    sum_i W_i h(D_i) (Y_i - g(D_i; gamma)) = 0,

with g the inverse link of x'gamma. Here h is the family's usual choice, the derivative
of g in gamma over the variance function, so the solution is a weighted GLM.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from ....inference.estimate import Estimate
from ....solvers.newton import NewtonProblem, newton
from ....support.errors import IdentificationError
from ....support.types import Array
from ..families import family_name

_TOLERANCE = 1e-10


class _ScoringPoint(NamedTuple):
    """An index, its working outcome and weights, and whether its mean is admissible."""

    eta: Array
    working_outcome: Array
    working_weights: Array
    valid: bool


@dataclass
class _FisherScoring(NewtonProblem[_ScoringPoint, Array]):
    """Iteratively reweighted least squares, which keeps its latest regression.

    A step is the change in the index. It is halved only to keep the mean in range.
    """

    y: Array
    weights: Array
    family: families.Family
    regress: Callable[..., Estimate]
    steps_taken: int = 0
    max_steps = 200
    max_halvings = 30

    def at(self, index: Array) -> _ScoringPoint:
        """Compute the working outcome and weights."""
        family, mean = self.family, self.family.link.inverse(index)
        low = -np.inf if isinstance(family, families.Gaussian) else 0
        high = 1 if isinstance(family, families.Binomial) else np.inf
        outcome = index + (self.y - mean) * family.link.deriv(mean)
        weights = family.weights(mean)
        valid = (mean >= low) & (mean <= high) & np.isfinite(outcome + weights)
        return _ScoringPoint(index, outcome, weights, (valid & (weights > 0)).all())

    def step(self, point: _ScoringPoint) -> Array | None:
        weights = point.working_weights
        # Under separation the weights of some rows shrink steadily to zero.
        separated = self.steps_taken > 25 and weights.min() < 1e-10 * weights.max()
        if separated or not point.valid:
            return None
        self.steps_taken += 1
        self.estimate = self.regress(
            point.working_outcome, weights=self.weights * weights
        )
        return point.working_outcome - self.estimate.fitted.resid - point.eta

    def solution(self, point: _ScoringPoint, step: Array) -> _ScoringPoint | None:
        resid = self.estimate.fitted.resid
        scale = max(np.abs(point.eta).max(), np.median(np.abs(resid)))
        if np.abs(step).max() <= _TOLERANCE * scale:
            return point._replace(eta=point.eta + step)
        return None

    def move(self, point: _ScoringPoint, step: Array, length: float) -> _ScoringPoint:
        return self.at(point.eta + length * step)

    def accepts(self, point: _ScoringPoint, step: Array, trial: _ScoringPoint) -> bool:
        return trial.valid


def fit_family(
    y: Array, weights: Array, family: families.Family, regress: Callable[..., Estimate]
) -> tuple[Estimate, Array]:
    """Solve eq. 5.2, and return the estimate and the residuals Y - g.

    ``regress(y, weights=...)`` runs one weighted regression on the structural terms.
    """
    problem, average = (
        _FisherScoring(y, weights, family, regress),
        np.average(y, weights=weights),
    )
    with np.errstate(all="ignore"):
        start = problem.at(family.link((y + average) / 2))
        if not start.valid:
            start = problem.at(np.full(len(y), family.link(average)))
        point, converged = newton(problem, start)
        if converged:
            mean = family.link.inverse(point.eta)
            return _with_observed_bread(problem.estimate, y, mean, family), y - mean
    raise IdentificationError(
        f"The structural model, {family_name(family)}, has no finite solution: some "
        "terms predict the outcome without error (separation), or its mean leaves the "
        "link's range. Coarsen those terms, or choose another family or link."
    )


def _with_observed_bread(
    estimate: Estimate, y: Array, mean: Array, family: families.Family
) -> Estimate:
    """Use the observed derivative of the equation as the bread, as Theorem 1's G does.

    The regression gives the expected derivative, sum w x x'. The observed one adds
    sum w (y - mu) (l''/l' + V'/V) x x', for the link l and the variance function V at the
    mean mu. That term is zero for a canonical link.
    """
    regression, x = estimate.fitted, estimate.fitted.design
    log_slope = family.link.deriv2(mean) / family.link.deriv(mean)
    log_slope += family.variance.deriv(mean) / family.variance(mean)
    excess = (x.T * (regression.weights * (y - mean) * log_slope)) @ x
    scale = np.sqrt(regression.inverse.diagonal())
    ratio = np.eye(len(scale)) + regression.inverse @ excess * scale / scale[:, None]
    inverse = np.linalg.solve(ratio, regression.inverse / scale[:, None])
    regression.bread = regression.transform @ (inverse * scale[:, None])
    estimate.influence = regression.influence()
    return estimate
