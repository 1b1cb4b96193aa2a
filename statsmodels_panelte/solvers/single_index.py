"""Maximum likelihood for a single-index model with absorbed fixed effects.

Each row's log-likelihood depends on the parameters only through its index,
``eta = x'b + effects``. With s its first derivative in eta and w minus its second, a
Newton step is the regression of the working residual s / w on x and the effects,
weighted by w. The effects are absorbed in that regression, so no dummies are built.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..linalg.absorb import Absorber
from ..linalg.groups import Groups
from ..linalg.least_squares import PRECISION, column_norms, least_squares
from ..support.errors import IdentificationError, listing
from ..support.types import Array
from .newton import NewtonProblem, is_no_lower, newton

#: The search has converged when a step moves no row's index by more than this.
TOLERANCE = 1e-7
#: A row counts as separated if a step gains it this share of the most that any row gains.
SEPARATED_SHARE = 1e-2


class Separation(IdentificationError):
    """The likelihood has no maximum. `rows` lists those that it can fit ever better."""

    rows: Array = np.zeros(0, dtype=np.intp)

    @classmethod
    def by(cls, outcome: str, names: Array, contributions: Array) -> Self:
        """Build the error, naming the columns that contribute most to the last step."""
        large = contributions > max(0.05 * contributions.max(initial=0), 1e-3)
        cause = "the fixed effects together"
        if large.any():
            cause = listing(names[large].tolist())
        return cls(
            f"Perfect separation: {outcome!r} is predicted without error in some rows "
            f"by {cause}, so the likelihood has no maximum. Remove or coarsen those terms, "
            "or drop the rows that they predict."
        )


class IndexLikelihood(Protocol):
    """A log-likelihood that is concave in each row's index."""

    def at(self, index: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, the working residuals s / w, and the curvature w."""

    def negligible_rise(self, llf: float) -> float:
        """Return the rise from `llf` below which the likelihood counts as flat."""

    def improvement(self, change: Array) -> Array:
        """Sign each row's change of index: positive if more of it always fits better."""

    def is_perfect(self, index: Array) -> bool:
        """Tell whether a multiple of this index would fit every row exactly."""

    def concentrated(self, index: Array, effect: Groups) -> Array | None:
        """Maximise over one effect alone, and return the new index; None if that fails."""


@dataclass
class Maximum:
    """The maximum of a single-index likelihood.

    Attributes
    ----------
    params, kept : ndarray
        The slopes, and the positions of their columns. Collinear columns are left out.
    index : ndarray
        The linear predictor, including the effects.
    within : ndarray
        The columns less their projection on the effects, weighted by `curvature`.
    inverse : ndarray
        The inverse of minus the Hessian in the slopes, with the effects concentrated out.
    score, curvature : ndarray
        The first derivative, and minus the second, of each row's weighted
        log-likelihood in its index.
    absorbed : int
        The number of linearly independent effects.
    llf : float
        The log-likelihood.
    converged : bool
        Whether Newton's method converged.
    """

    params: Array
    kept: Array
    index: Array
    within: Array
    inverse: Array
    score: Array
    curvature: Array
    absorbed: int
    llf: float
    converged: bool


class _IndexPoint(NamedTuple):
    """The slopes of all columns and the index, with the likelihood evaluated there."""

    params: Array
    eta: Array
    llf: float
    working_resid: Array
    curvature: Array


class _IndexStep(NamedTuple):
    """The change in the slopes of all columns, and the change in the index."""

    params: Array
    eta: Array


class _IndexProblem(NewtonProblem[_IndexPoint, _IndexStep]):
    """The maximisation, which keeps the weighted regression of its latest step."""

    max_halvings = 60

    def __init__(
        self,
        likelihood: IndexLikelihood,
        x: Array,
        names: Sequence[str],
        outcome: str,
        effects: Sequence[Groups],
        overwrite: bool,
    ) -> None:
        self.likelihood, self.effects, self.overwrite = likelihood, effects, overwrite
        self.names, self.outcome = np.array(names, dtype=object), outcome
        self.within, self.kept = x, np.arange(x.shape[1])
        self.absorber: Absorber | None = None
        self.is_first_step = True

    def step(self, point: _IndexPoint) -> _IndexStep:
        curvature, resid = point.curvature, point.working_resid
        absorber = Absorber(self.effects, curvature) if self.effects else None
        self.absorber = absorber
        noise = np.zeros(len(self.kept))
        if self.is_first_step:
            noise = PRECISION * column_norms(self.within, curvature)
            if absorber:
                noise += np.sqrt(absorber.solver_noise(self.within))
        if absorber:
            resid = resid.copy() if self.overwrite else resid
            resid, self.within = absorber.residualize(
                resid, self.within, overwrite=self.overwrite
            )
        slopes, self.inverse, free = least_squares(self.within, resid, noise, curvature)
        if len(free) < len(self.kept):
            # A column that becomes collinear later on varies only in rows whose
            # outcome is by now predicted with certainty.
            if not self.is_first_step:
                raise self._separation(~np.isin(self.kept, self.kept[free]))
            self.kept, self.within = free, self.within[:, free]
        self.is_first_step = False
        change = point.working_resid - resid
        del resid
        change += self.within @ slopes
        params = np.zeros(len(point.params))
        params[self.kept] = slopes
        return _IndexStep(params, change)

    def solution(self, point: _IndexPoint, step: _IndexStep) -> _IndexPoint | None:
        if not np.abs(step.eta).max() < TOLERANCE:
            return None
        return point._replace(
            params=point.params + step.params, eta=point.eta + step.eta
        )

    def move(self, point: _IndexPoint, step: _IndexStep, length: float) -> _IndexPoint:
        index = length * step.eta
        index += point.eta
        params = point.params + length * step.params
        return _IndexPoint(params, index, *self.likelihood.at(index))

    def accepts(self, point: _IndexPoint, step: _IndexStep, trial: _IndexPoint) -> bool:
        return is_no_lower(trial.llf, point.llf)

    def check(self, point: _IndexPoint, step: _IndexStep, reached: _IndexPoint) -> None:
        likelihood = self.likelihood
        flat = reached.llf - point.llf <= likelihood.negligible_rise(point.llf)
        perfect = likelihood.is_perfect(reached.eta)
        if not (flat or perfect):
            return
        gain = likelihood.improvement(reached.eta - point.eta)
        if perfect or is_separating(gain.max(), -gain.min()):
            moved = np.abs(reached.params - point.params)[self.kept]
            error = self._separation(moved * np.abs(self.within).max(axis=0, initial=0))
            error.rows = np.flatnonzero(gain > SEPARATED_SHARE * gain.max())
            raise error

    def _separation(self, contributions: Array) -> Separation:
        return Separation.by(self.outcome, self.names[self.kept], contributions)


def is_separating(most_gained: float, most_lost: float) -> bool:
    """Tell whether a direction improves the fit of some rows by much, and harms none."""
    return bool(most_gained > 1e-2 and most_lost < 1e-6 * most_gained)


def maximise(
    likelihood: IndexLikelihood,
    start: tuple[Array, Array],
    x: Array,
    names: Sequence[str],
    outcome: str,
    effects: Sequence[Groups],
    overwrite: bool = False,
) -> Maximum:
    """Maximise a likelihood by Newton's method.

    Parameters
    ----------
    likelihood : IndexLikelihood
        The log-likelihood as a function of the index.
    start : tuple of ndarray
        The starting slopes, and the index that goes with them.
    x : ndarray
        The regressors.
    names, outcome
        The names of the regressors and of the outcome, for error messages.
    effects : sequence of Groups
        The fixed effects. For an intercept, pass one effect with a single group.
    overwrite : bool
        Whether `x` may be residualized in place.

    Raises
    ------
    Separation
        Under separation: the fit is perfect, or the likelihood has stopped rising
        although the steps are still large.
    """
    problem = _IndexProblem(likelihood, x, names, outcome, effects, overwrite)
    params, index = start
    point, converged = newton(
        problem, _IndexPoint(params, index, *likelihood.at(index))
    )
    return Maximum(
        params=point.params[problem.kept],
        kept=problem.kept,
        index=point.eta,
        within=problem.within,
        inverse=problem.inverse,
        score=point.working_resid * point.curvature,
        curvature=point.curvature,
        absorbed=problem.absorber.rank if problem.absorber else 0,
        llf=point.llf,
        converged=converged,
    )
