"""Entropy balancing (Hainmueller 2012): the most even weights with the switchers' means.

A control's share of its cell is proportional to its mass times exp(x'b), where x is
measured from the mean of the cell's switchers. With M the mass of those switchers, the
Lagrange multipliers b minimise the dual::

    sum over cells of M * log(the controls' mean of exp(x'b))

Its gradient is the imbalance that remains. Cells that share one b are called a pool,
and are balanced only on average.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ....linalg.groups import Groups, take_rows
from ....solvers.newton import NewtonProblem, newton
from ....support.types import Array
from ..matching.control_regression import FLAT, along, cross_products

#: The imbalance that counts as none, in standard deviations.
_BALANCED = 1e-11


def exponential_shares(index: Array, mass: Array, cells: Groups) -> tuple[Array, Array]:
    """Return the shares proportional to ``mass * exp(index)``, and each cell's log sum.

    The rows are sorted by cell, and no cell is empty.
    """
    top = np.maximum.reduceat(index, cells.first)
    odds = np.exp(index - top.repeat(cells.counts))
    odds *= mass
    totals = cells.sum(odds)
    return odds / totals.repeat(cells.counts), top + np.log(totals)


@dataclass
class EntropyProblem:
    """The controls that are to be weighted, sorted by cell.

    Attributes
    ----------
    x : ndarray
        Their matching variables, less the mean of the cell's switchers.
    prior : ndarray
        Their shares of the cell's controls before balancing.
    cells : Groups
        Their cells.
    target_mass : ndarray
        The mass of each cell's switchers.
    """

    x: Array
    prior: Array
    cells: Groups
    target_mass: Array

    def among(self, kept: Array) -> "EntropyProblem":
        """Keep the cells in a mask."""
        if kept.all():
            return self
        rows = np.flatnonzero(self.cells.expand(kept))
        x, cells = take_rows(self.x, rows), self.cells.select(rows)
        return EntropyProblem(x, self.prior[rows], cells, self.target_mass[kept])

    def shares(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the controls' shares at given b, and each cell's log mean of exp(x'b)."""
        return exponential_shares(
            along(self.x, multipliers, self.cells), self.prior, self.cells
        )

    def solve(self, pools: Groups) -> tuple[Array, Array]:
        """Return each cell's multipliers, and whether its pool could be balanced."""
        dual = _EntropyDual(self, pools)
        point, _ = newton(dual, dual.start())
        return point.multipliers[pools.codes], point.balanced[pools.codes]


class _DualPoint(NamedTuple):
    """The dual at some multipliers.

    `shares` has an entry for each control and `means` for each cell, of those that were
    still in the batch. The other fields have an entry for each pool.
    """

    multipliers: Array
    value: Array
    gradient: Array
    shares: Array
    means: Array
    balanced: Array
    infeasible: Array
    accepted: Array

    @property
    def pending(self) -> Array:
        """Whether each pool is still being solved."""
        return ~(self.balanced | self.infeasible)


class _EntropyDual(NewtonProblem[_DualPoint, Array]):
    """The dual problems of all pools, as one batch that drops the finished ones."""

    max_steps = 200

    def __init__(self, problem: EntropyProblem, pools: Groups) -> None:
        self.problem, self.pools = problem, pools
        self.cell_shares = problem.target_mass / pools.expand(
            pools.sum(problem.target_mass)
        )
        # The minimum is minus the weights' divergence from the prior, so no weights
        # exist if the value falls below the logarithm of the smallest prior share.
        smallest = np.minimum.reduceat(problem.prior, problem.cells.first)
        self.floor = pools.sum(np.log(smallest), self.cell_shares)

    def start(self) -> _DualPoint:
        """Evaluate the dual at multipliers of zero, which give the prior shares."""
        zeros = np.zeros((self.pools.size, self.problem.x.shape[1]))
        no, empty = np.zeros(len(zeros), dtype=bool), np.zeros(0)
        blank = _DualPoint(
            zeros, np.full(len(zeros), np.inf), zeros, empty, empty, no, no, no
        )
        return self.move(blank, zeros, 1.0)

    def step(self, point: _DualPoint) -> Array:
        """Return the damped Newton step of each pool that is not finished."""
        problem, pools, pending, means = (
            self.problem,
            self.pools,
            point.pending,
            point.means,
        )
        if not pending.any():
            return np.zeros_like(point.multipliers)
        second = cross_products(problem.x, point.shares, problem.cells)
        hessian = pools.sum(
            second - means[:, :, None] * means[:, None], self.cell_shares
        )
        # The damping bounds a step along which the controls hardly vary.
        damping = FLAT + (point.gradient**2).sum(axis=1) / 20
        hessian += damping[:, None, None] * np.eye(means.shape[1])
        if 2 * problem.cells.counts @ (kept := pending[pools.codes]) < len(problem.x):
            self.problem, self.cell_shares = problem.among(kept), self.cell_shares[kept]
            self.pools = Groups(pools.codes[kept], pools.size)
        return (
            -np.linalg.solve(hessian, point.gradient[..., None])[..., 0]
            * pending[:, None]
        )

    def solution(self, point: _DualPoint, step: Array) -> _DualPoint | None:
        """Stop once every pool is either balanced or known to be infeasible."""
        return None if point.pending.any() else point

    def move(self, point: _DualPoint, step: Array, length: Any) -> _DualPoint:
        """Evaluate the dual and the imbalance along the step."""
        problem, pools = self.problem, self.pools
        multipliers = point.multipliers + np.reshape(length, (-1, 1)) * step
        shares, logs = problem.shares(multipliers[pools.codes])
        value, means = (
            pools.sum(logs, self.cell_shares),
            problem.cells.sum(problem.x, shares),
        )
        gradient = pools.sum(means, self.cell_shares)
        better = point.pending & (value <= point.value + 1e-13 * (1 + np.abs(value)))
        balanced = point.balanced | (
            better & (np.linalg.norm(gradient, axis=1) < _BALANCED)
        )
        infeasible = point.infeasible | (
            better & ~balanced & (value < self.floor - 1e-6)
        )
        accepted = better | ~point.pending
        return _DualPoint(
            multipliers, value, gradient, shares, means, balanced, infeasible, accepted
        )

    def accepts(self, point: _DualPoint, step: Array, trial: _DualPoint) -> Array:
        """Accept the step of each pool whose dual has not risen."""
        return trial.accepted


def balancing_multipliers(
    problem: EntropyProblem, sides: Array, switchers: Array
) -> tuple[Array, Groups] | None:
    """Return each cell's multipliers and pool, or None if no weights balance the means.

    A cell is balanced on its own if that is possible. The remaining cells with the same
    entry in `sides`, which is the direction of the switch, are balanced together. As long
    as that fails, the cells with the fewest `switchers` are added to their pool.
    """
    cells = np.arange(len(sides))
    multipliers, balanced = problem.solve(Groups(cells, len(cells)))
    pools = cells.copy()
    for side in np.unique(sides[~balanced]):
        own, limit, tried = sides == side, 0, 0
        while True:
            joined = own & (~balanced | (switchers <= limit))
            if joined.sum() > max(tried, 1):
                tried = joined.sum()
                together = Groups(np.zeros(tried, dtype=np.intp), 1)
                shared, done = problem.among(joined).solve(together)
                if done.all():
                    multipliers[joined], pools[joined] = shared, cells[joined][0]
                    break
            if joined.sum() == own.sum():
                return None
            limit = 2 * limit + 1
    return multipliers, Groups.of(pools)
