"""Chamberlain's (1980) conditional logit.

Given the number of its successes, s, a unit's outcomes do not depend on its effect::

    P(y | s) = exp(sum of y_t x_t'b) / sum over all d with s successes of exp(sum of d_t x_t'b)

The sum has too many terms to list. It is computed by a recursion over the periods (Krailo
and Pike 1984), for many units at once. The recursion runs on probabilities, so it cannot
overflow: P(y | s) is the chance of y among independent draws with q_t = expit(x_t'b + c),
divided by the chance of s successes, whatever the constant c of the unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..linalg.groups import Groups
from ..linalg.least_squares import inverse_root
from ..support.types import Array
from .binary_likelihood import log_probability
from .newton import NewtonProblem, is_no_lower, newton

_BLOCK_CELLS = 400_000
#: The search has converged when a step moves no row's index by more than this.
_TOLERANCE = 1e-7


class ConditionalPoint(NamedTuple):
    """The coefficients, and what the conditional likelihood gives there.

    `probabilities` holds each row's chance of a success, given its unit's total.
    `information` is minus the Hessian.
    """

    params: Array
    llf: float
    probabilities: Array
    information: Array


def _recursion(q: Array, x: Array, totals: Array) -> tuple[Array, Array, Array]:
    """Return P(s), P(y_t = 1 | s), and E[y_t * sum over u < t of y_u x_u | s].

    `q` is periods by units, and `x` is periods by columns by units. A period that a unit
    lacks has q = 0. The tables below have a row for each count k of successes so far.
    """
    periods, units, most = *q.shape, totals.max()
    # rest[t, k] is the chance that periods t and later bring the count from k to s.
    rest = np.zeros((periods + 1, most + 2, units))
    rest[periods, totals, np.arange(units)] = 1
    for t in reversed(range(periods)):
        rest[t, :-1] = (1 - q[t]) * rest[t + 1, :-1] + q[t] * rest[t + 1, 1:]
    # so_far[k, 0] is the chance of k successes before t. so_far[k, 1:] is the expected sum
    # of x over those successes, times that chance.
    so_far = np.zeros((most + 1, 1 + x.shape[1], units))
    so_far[0, 0] = 1
    found = np.empty((periods, *so_far.shape[1:]))
    for t in range(periods):
        reach = min(t + 1, most)
        found[t] = np.einsum("kju,ku->ju", so_far[:reach], rest[t + 1, 1 : reach + 1])
        success = so_far[:reach] * q[t]
        success[:, 1:] += success[:, :1] * x[t]
        so_far[: reach + 1] *= 1 - q[t]
        so_far[1 : reach + 1] += success
    found *= (q / rest[0, 0])[:, None]
    return rest[0, 0], found[:, 0], found[:, 1:]


@dataclass
class _ConditionalProblem(NewtonProblem[ConditionalPoint, Array]):
    """The maximisation. The rows are sorted by unit, and `weights` has one for each unit."""

    y: Array
    x: Array
    offset: Array
    units: Groups
    weights: Array

    def _blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield units of similar length, their rows by period, and a mask of the real ones."""
        counts = self.units.counts
        order, start = np.argsort(-counts, kind="stable"), 0
        while start < len(order):
            periods = int(counts[order[start]])
            size = max(_BLOCK_CELLS // (periods * (periods + 2 * self.x.shape[1])), 16)
            chosen, places = order[start : start + size], np.arange(periods)[:, None]
            real = places < counts[chosen]
            yield chosen, self.units.first[chosen] + places * real, real
            start += size

    def at(self, params: Array) -> ConditionalPoint:
        """Evaluate the likelihood. Its information is the variance of sum(y_t x_t) given s."""
        index, totals = (
            self.x @ params + self.offset,
            self.units.sum(self.y).astype(int),
        )
        chances = special.expit(index)
        llf = self.units.sum(log_probability((2 * self.y - 1) * index, "logit"))
        probabilities, earlier = np.empty(len(index)), np.empty(self.x.shape)
        for chosen, rows, real in self._blocks():
            x = np.ascontiguousarray(self.x[rows].transpose(0, 2, 1))
            with np.errstate(
                divide="ignore", invalid="ignore"
            ):  # a step too far is halved
                total, own, sums = _recursion(chances[rows] * real, x, totals[chosen])
                llf[chosen] -= np.where(total > 0, np.log(total), np.inf)
            probabilities[rows[real]] = own[real]
            earlier[rows[real]] = sums.transpose(0, 2, 1)[real]
        weighted = self.x * self.units.expand(self.weights)[:, None]
        half = weighted.T @ (earlier + self.x * probabilities[:, None] / 2)
        means = self.units.sum(self.x, probabilities)
        information = half + half.T - (means.T * self.weights) @ means
        return ConditionalPoint(
            params, float(self.weights @ llf), probabilities, information
        )

    def step(self, point: ConditionalPoint) -> Array:
        resid = (self.y - point.probabilities) * self.units.expand(self.weights)
        root = inverse_root(point.information, 1e-14)
        return root @ (resid @ self.x @ root)

    def solution(self, point: ConditionalPoint, step: Array) -> ConditionalPoint | None:
        if not np.abs(self.x @ step).max() < _TOLERANCE:
            return None
        return point._replace(params=point.params + step)

    def move(
        self, point: ConditionalPoint, step: Array, length: float
    ) -> ConditionalPoint:
        return self.at(point.params + length * step)

    def accepts(
        self, point: ConditionalPoint, step: Array, trial: ConditionalPoint
    ) -> bool:
        return is_no_lower(trial.llf, point.llf)


def fit_conditional(
    y: Array, x: Array, units: Groups, weights: Array, start: Array, offset: Array
) -> tuple[ConditionalPoint, bool]:
    """Maximise the conditional likelihood, and tell whether that converged.

    Parameters
    ----------
    y : ndarray
        The outcome, which must vary in every unit. The rows are sorted by unit.
    x : ndarray
        Linearly independent columns, demeaned within units.
    units : Groups
        The units.
    weights : ndarray
        The weight of each unit.
    start : ndarray
        The starting coefficients.
    offset : ndarray
        For each row, a guess of its unit's effect. It does not change the result, but
        keeps the probabilities in the recursion away from zero.
    """
    problem = _ConditionalProblem(y, x, offset, units, weights)
    return newton(problem, problem.at(start))
