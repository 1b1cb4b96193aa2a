"""Chamberlain's (1980) conditional logit.

Given the number of its successes, s, a unit's outcomes do not depend on its effect::

    P(y | s) = exp(sum of y_t x_t'b) / sum over all d with s successes of exp(sum of d_t x_t'b)

The sum has too many terms to list. It is computed by a recursion over the periods (Krailo
and Pike 1984), for many units at once. The recursion runs on probabilities, so it cannot
overflow: P(y | s) is the chance of y among independent draws with q_t = expit(x_t'b + c),
divided by the chance of s successes, whatever the constant c of the unit.

Its work grows with s. So in a unit with more successes than failures the two are swapped,
and the index changes sign, which leaves the likelihood as it was.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..linalg.groups import Groups
from ..linalg.least_squares import inverse_root
from ..support.parallel import in_threads
from ..support.types import Array
from .binary_likelihood import log_probability
from .newton import NewtonProblem, is_no_lower, newton

_BLOCK_CELLS = 400_000
#: The search has converged when a step moves no row's index by more than this.
_TOLERANCE = 1e-7


class ConditionalPoint(NamedTuple):
    """The coefficients, and what the conditional likelihood gives there.

    `information` is minus the Hessian. `resid` has, for each block of units, the
    outcomes less their chances given the units' totals.
    """

    params: Array
    llf: float
    score: Array
    information: Array
    resid: list[Array]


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


class _UnitBlock(NamedTuple):
    """Units with similar numbers of rows and of successes, laid out for `_recursion`.

    `rows` has their positions, periods by units, and `real` masks those that exist. `sign`
    is -1 for a unit whose outcomes are swapped, as they already are in `y`, `x` and `offset`.
    """

    rows: Array
    real: Array
    sign: Array
    y: Array
    x: Array
    offset: Array
    weights: Array

    def at(self, params: Array) -> tuple[float, Array, Array, Array]:
        """Return the fields of a `ConditionalPoint` for these units.

        The information is the variance of sum(y_t x_t) given s.
        """
        x, y, index = self.x, self.y, params @ self.x + self.offset
        chances = special.expit(index) * self.real
        llf = (log_probability((2 * y - 1) * index, "logit") * self.real).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # a step too far is halved
            total, given, earlier = _recursion(chances, x, y.sum(axis=0).astype(int))
            llf -= np.where(total > 0, np.log(total), np.inf)
        expected = x * given[:, None]
        means, weighted = expected.sum(axis=0), x * self.weights
        expected /= 2
        expected += earlier
        half = (weighted @ expected.transpose(0, 2, 1)).sum(axis=0)
        information = half + half.T - (means * self.weights) @ means.T
        score = (weighted @ (y - given)[:, :, None]).sum(axis=(0, 2))
        return float(self.weights @ llf), score, information, y - given


def _unit_blocks(
    y: Array, x: Array, offset: Array, units: Groups, weights: Array
) -> Iterator[_UnitBlock]:
    """Cut the units into blocks whose tables fit the processor's cache."""
    counts, totals = units.counts, units.sum(y)
    signs = np.where(2 * totals > counts, -1.0, 1.0)
    order, start = np.lexsort((np.minimum(totals, counts - totals), -counts)), 0
    while start < len(order):
        periods = int(counts[order[start]])
        size = max(_BLOCK_CELLS // (periods * (periods + 2 * x.shape[1])), 16)
        chosen, places = order[start : start + size], np.arange(periods)[:, None]
        real, sign = places < counts[chosen], signs[chosen]
        rows = units.first[chosen] + places * real
        own = np.stack([column.take(rows) * sign for column in x.T], axis=1)
        outcomes = 1.0 * ((y.take(rows) == (sign > 0)) & real)
        shifts = offset.take(rows) * sign
        yield _UnitBlock(rows, real, sign, outcomes, own, shifts, weights[chosen])
        start += size


@dataclass
class _ConditionalProblem(NewtonProblem[ConditionalPoint, Array]):
    """The maximisation, with the design both by row and in blocks of units."""

    x: Array
    blocks: list[_UnitBlock]

    def at(self, params: Array) -> ConditionalPoint:
        """Evaluate the likelihood."""
        parts = in_threads(lambda block: block.at(params), self.blocks, len(self.x))
        llf, score, information, resid = zip(*parts, strict=True)
        totals = sum(llf), np.sum(score, axis=0), np.sum(information, axis=0)
        return ConditionalPoint(params, *totals, list(resid))

    def step(self, point: ConditionalPoint) -> Array:
        root = inverse_root(point.information, 1e-14)
        return root @ (point.score @ root)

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
) -> tuple[ConditionalPoint, Array, bool]:
    """Return the conditional likelihood's maximum, the residuals, and whether it converged.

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
    problem = _ConditionalProblem(x, list(_unit_blocks(y, x, offset, units, weights)))
    point, converged = newton(problem, problem.at(start))
    resid = np.empty(len(y))
    for block, own in zip(problem.blocks, point.resid, strict=True):
        resid[block.rows[block.real]] = (own * block.sign)[block.real]
    return point, resid, converged
