"""Entropy balancing (Hainmueller 2012): the most even weights with the switchers' means.

A control's share of its cell is proportional to its mass times exp(x'b). With x measured
from the switchers' mean in the cell, and M their mass, the tilt b minimises

    sum over cells of M log(the controls' mean of exp(x'b)),

whose gradient is the imbalance that is left. Cells that share a b are a pool.
"""

from dataclasses import dataclass

import numpy as np

from ...linalg.groups import Groups, take_rows
from ...support.types import Array
from .control_fit import FLAT, along, cross_products

_STEPS = 200
#: The imbalance that counts as none, in standard deviations.
_BALANCED = 1e-11


def tilted(index: Array, mass: Array, cells: Groups) -> tuple[Array, Array]:
    """Return the shares proportional to ``mass * exp(index)``, and each cell's log sum.

    The rows are sorted by cell, and no cell is empty.
    """
    top = np.maximum.reduceat(index, cells.first)
    odds = np.exp(index - top.repeat(cells.counts))
    odds *= mass
    totals = cells.sum(odds)
    return odds / totals.repeat(cells.counts), top + np.log(totals)


@dataclass
class Problem:
    """Controls sorted by cell: their `x`, and their `prior` shares of the cell.

    `claims` is the mass of each cell's switchers.
    """

    x: Array
    prior: Array
    cells: Groups
    claims: Array

    def among(self, kept: Array) -> "Problem":
        """Keep the cells in a mask."""
        if kept.all():
            return self
        rows = np.flatnonzero(self.cells.expand(kept))
        x, cells = take_rows(self.x, rows), self.cells.select(rows)
        return Problem(x, self.prior[rows], cells, self.claims[kept])

    def shares(self, tilts: Array) -> tuple[Array, Array]:
        """Return the controls' shares under each cell's tilt, and the cells' log means."""
        return tilted(along(self.x, tilts, self.cells), self.prior, self.cells)

    def solve(self, pools: Groups) -> tuple[Array, Array]:
        """Return each cell's tilt, by Newton's method, and whether its pool is balanced."""
        size = self.x.shape[1]
        parts = self.claims / pools.expand(pools.sum(self.claims))
        # The minimum is the weights' entropy, so below this there are no such weights.
        floor = pools.sum(
            np.log(np.minimum.reduceat(self.prior, self.cells.first)), parts
        )
        tilts, steps = np.zeros((2, pools.size, size))
        best, (balanced, failed) = (
            np.full(pools.size, np.inf),
            np.zeros((2, pools.size), dtype=bool),
        )
        left, own = self, pools
        for _ in range(_STEPS):
            shares, logs = left.shares((tilts + steps)[own.codes])
            value, means = own.sum(logs, parts), left.cells.sum(left.x, shares)
            gradient, pending = own.sum(means, parts), ~(balanced | failed)
            better = pending & (value <= best + 1e-13 * (1 + np.abs(value)))
            tilts[better] += steps[better]
            best[better], gap = value[better], np.linalg.norm(gradient, axis=1)
            balanced |= better & (gap < _BALANCED)
            failed |= better & ~balanced & (value < floor - 1e-6)
            if not (pending := ~(balanced | failed)).any():
                break
            spread = cross_products(left.x, shares, left.cells)
            hessian = own.sum(spread - means[:, :, None] * means[:, None], parts)
            # The damping bounds a step along which the controls hardly vary.
            hessian += (FLAT + gap**2 / 20)[:, None, None] * np.eye(size)
            newton = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
            steps = np.where(better[:, None], newton, steps / 2) * pending[:, None]
            if 2 * left.cells.counts @ (kept := pending[own.codes]) < len(left.x):
                left, parts = left.among(kept), parts[kept]
                own = Groups(own.codes[kept], own.size)
        return tilts[pools.codes], balanced[pools.codes]


def balancing_tilts(
    problem: Problem, sides: Array, switchers: Array
) -> tuple[Array, Groups] | None:
    """Return each cell's tilt and pool, or None if no weights balance the means.

    A cell is balanced on its own if it can be. The others with the same entry in
    `sides` are balanced together, and while that fails they are joined by the cells with
    the fewest `switchers`.
    """
    cells = np.arange(len(sides))
    tilts, balanced = problem.solve(Groups(cells, len(cells)))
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
                    tilts[joined], pools[joined] = shared, cells[joined][0]
                    break
            if joined.sum() == own.sum():
                return None
            limit = 2 * limit + 1
    return tilts, Groups.of(pools)
