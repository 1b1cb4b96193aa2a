"""Newton's method with step halving, for one problem or for a batch of small ones.

The iteration is the same wherever the package uses it: find the Newton step, stop if it
is negligible, and otherwise halve it until it leads to a better point. What differs is
how a step is computed and what counts as better, and a `NewtonProblem` supplies that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np

from ..support.cautions import Caution, Cure, caution
from ..support.errors import ConvergenceWarning
from ..support.types import Array

Point = TypeVar("Point")
Step = TypeVar("Step")


class NewtonProblem(ABC, Generic[Point, Step]):
    """An optimisation problem, or a set of equations, for `newton` to solve.

    A point holds the parameters together with whatever was computed at them, such as
    the objective and its derivatives, so that nothing is computed twice. A step holds
    the change in the parameters. A subclass chooses the types of both.

    For a batch of independent problems, `accepts` returns one boolean for each problem,
    and each then has its own step length. A problem that is finished should take a step
    of zero and accept it. `step` may also drop such problems from the batch.

    Attributes
    ----------
    max_steps : int
        The number of Newton steps after which the search gives up.
    max_halvings : int
        The number of lengths that are tried for one step. If none is accepted, the
        search goes on from the shortest.
    """

    max_steps = 100
    max_halvings = 40

    @abstractmethod
    def step(self, point: Point) -> Step | None:
        """Return the full Newton step from `point`, or None to give up."""

    @abstractmethod
    def solution(self, point: Point, step: Step) -> Point | None:
        """Return the solution if the search has converged, and otherwise None."""

    @abstractmethod
    def move(self, point: Point, step: Step, length: Any) -> Point:
        """Evaluate the problem at ``point + length * step``.

        `length` is a number, which is 1 at the first trial. In later trials of a batch
        it is an array with an entry for each problem.
        """

    @abstractmethod
    def accepts(self, point: Point, step: Step, trial: Point) -> bool | Array:
        """Tell whether `trial`, which lies along `step`, improves on `point`."""

    def check(self, point: Point, step: Step, reached: Point) -> None:
        """Raise an error if the move just made shows that there is no solution."""


@caution(ConvergenceWarning)
def maxiter_reached(maxiter: int, cure: Cure = Cure(maxiter=None)) -> str:
    """The user's own limit stopped a search."""
    return (
        f"Newton's method was stopped after maxiter={maxiter} steps, before it had "
        f"converged, so the estimates are not final. Raise it, or pass {cure}."
    )


_LIMIT: ContextVar[tuple[int, list[Caution]] | None] = ContextVar(
    "maxiter", default=None
)


@contextmanager
def iteration_limit(maxiter: int | None) -> Iterator[list[Caution]]:
    """Replace every problem's `max_steps` by the user's, and list where that stops one."""
    cautions: list[Caution] = []
    token = _LIMIT.set(None if maxiter is None else (maxiter, cautions))
    try:
        yield cautions
    finally:
        _LIMIT.reset(token)


def out_of_steps(taken: int, most: int) -> bool:
    """Tell whether a search must stop unconverged, and record it if `maxiter` says so."""
    if (limit := _LIMIT.get()) is None:
        return taken >= most
    if taken >= limit[0]:
        limit[1].append(maxiter_reached(limit[0]))
    return taken >= limit[0]


def newton(problem: NewtonProblem[Point, Step], point: Point) -> tuple[Point, bool]:
    """Solve a problem by Newton's method, halving each step until it is accepted.

    Parameters
    ----------
    problem : NewtonProblem
        The problem, or the batch of problems.
    point : object
        The starting point, already evaluated.

    Returns
    -------
    point : object
        The solution, or the last point reached if the search did not converge.
    converged : bool
        Whether the search converged.
    """
    taken = 0
    while not out_of_steps(taken, problem.max_steps):
        step = problem.step(point)
        if step is None:
            return point, False
        solution = problem.solution(point, step)
        if solution is not None:
            return solution, True
        length: Any = 1.0
        for _ in range(problem.max_halvings):
            trial = problem.move(point, step, length)
            accepted = problem.accepts(point, step, trial)
            if np.all(accepted):
                break
            length = length * np.where(accepted, 1.0, 0.5)
        problem.check(point, step, trial)
        point, taken = trial, taken + 1
    return point, False


def is_no_lower(new: float, old: float) -> bool:
    """Tell whether an objective has not fallen, allowing for rounding error."""
    return bool(new >= old - 1e-12 * abs(old))
