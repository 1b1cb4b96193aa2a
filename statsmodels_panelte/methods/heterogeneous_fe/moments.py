"""The moment functions of Sakaguchi's section 3.2, and their derivatives.

A slope vector enters as c = (1, -beta), so that V'c = Y - X'beta. With the constant
of eq. 6 at -alpha1 / gamma, the movers' conditions are two halves of one linear form:

    (g3, -gamma g4) = treated - alpha1 * constant - gamma * untreated,

where `treated` sums (1, Z) times a measure of the unit's level under treatment, and
`untreated` times one of its level without. In each arm one measure is the row's own
Y - X'beta, and the other is the unit's eta from the opposite arm.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...support.types import Array
from .conditioning import Design
from .grid import ARMS

POPULATIONS = ("all", "treated", "untreated", "movers")
#: Periods times units in a block whose temporary arrays fit the processor's cache.
_BLOCK_CELLS = 40_000


class Theta(NamedTuple):
    """The parameters; `beta` is indexed by arm."""

    gamma: float
    alpha1: float
    beta: Array
    ate: Array

    def c(self, j: int) -> Array:
        """Return (1, -beta) for arm j."""
        return np.concatenate([[1.0], -self.beta[j]])

    def vector(self) -> Array:
        """Return (gamma, alpha1, beta1, beta0, ate)."""
        return np.concatenate([[self.gamma, self.alpha1], *self.beta[::-1], self.ate])

    @staticmethod
    def of(vector: Array, slopes: int) -> "Theta":
        """Undo `vector`."""
        beta = vector[2 : 2 + 2 * slopes].reshape(2, slopes)[::-1]
        return Theta(vector[0], vector[1], beta, vector[2 + 2 * slopes :])


@dataclass
class Sums:
    """Weighted sums over units, from which the mean moment follows at any theta.

    Lists are indexed by arm, and each matrix multiplies a c.

    Attributes
    ----------
    within
        Demeaned X times demeaned V.
    levels, constant
        The terms of the linear form: ``levels[1] @ c1`` is `treated`.
    rows, means, counts
        For each effect, over the rows that it averages: V, its unit mean, and 1.
    """

    within: list[Array]
    levels: list[Array]
    constant: Array
    rows: list[Array]
    means: list[Array]
    counts: list[Array]

    @cached_property
    def within_inverses(self) -> Array:
        """Those of demeaned X times demeaned X, in the order of `ARMS`."""
        return np.linalg.inv([self.within[j][:, 1:] for j in ARMS])

    def mean(self, theta: Theta) -> Array:
        """Return the sum of (g1, g2, g3, g4, g5, ...)."""
        gamma, alpha1, c1, c0 = theta.gamma, theta.alpha1, theta.c(1), theta.c(0)
        n0, n1 = self.counts
        g3, g4 = self._form(theta).reshape(2, -1)
        treated = self.rows[1] @ c0 - (self.means[1] @ c1 - alpha1 * n1) / gamma
        untreated = alpha1 * n0 + gamma * self.means[0] @ c0 - self.rows[0] @ c1
        g5 = treated + untreated - theta.ate * (n0 + n1)
        g1, g2 = self.within[1] @ c1, self.within[0] @ c0
        return np.concatenate([g1, g2, g3, -g4 / gamma, g5])

    def _form(self, theta: Theta) -> Array:
        treated, untreated = (self.levels[j] @ theta.c(j) for j in ARMS)
        return treated - theta.alpha1 * self.constant - theta.gamma * untreated

    def jacobian(self, theta: Theta) -> Array:
        """Return the derivative of `mean` in (gamma, alpha1, beta1, beta0, ate)."""
        gamma, alpha1, c1, c0 = theta.gamma, theta.alpha1, theta.c(1), theta.c(0)
        n0, n1 = self.counts
        k, half = theta.beta.shape[1], len(self.constant) // 2
        beta1, beta0 = slice(2, 2 + k), slice(2 + k, 2 + 2 * k)
        slope = np.zeros((2 * k + 2 * half + len(n0), 2 + 2 * k + len(n0)))
        slope[:k, beta1] = -self.within[1][:, 1:]
        slope[k : 2 * k, beta0] = -self.within[0][:, 1:]

        movers = slope[2 * k : 2 * (k + half)]
        movers[:, 0] = -self.levels[0] @ c0
        movers[:, 1] = -self.constant
        movers[:, beta1] = -self.levels[1][:, 1:]
        movers[:, beta0] = gamma * self.levels[0][:, 1:]
        movers[half:] /= -gamma
        movers[half:, 0] += self._form(theta)[half:] / gamma**2

        effects = slope[2 * (k + half) :]
        effects[:, 0] = (self.means[1] @ c1 - alpha1 * n1) / gamma**2
        effects[:, 0] += self.means[0] @ c0
        effects[:, 1] = n1 / gamma + n0
        effects[:, beta1] = (self.means[1] / gamma + self.rows[0])[:, 1:]
        effects[:, beta0] = -(self.rows[1] + gamma * self.means[0])[:, 1:]
        effects[:, 2 + 2 * k :] = -np.diag(n0 + n1)
        return slope


class Moments:
    """The moment functions on one sample. Units run along the last axis.

    Attributes
    ----------
    periods : ndarray
        The periods in which the population has rows.
    effects : int
        The number of average effects.
    """

    def __init__(self, design: Design, pooled: bool, population: str = "all") -> None:
        self.grid, self.z, self.pooled = design.grid, design.z, pooled
        members = np.ones((2, len(self.grid.shares)), dtype=bool)
        if population == "movers":
            members &= self.grid.movers
        elif population != "all":
            members[int(population == "untreated")] = False
        self._members = members
        present = np.einsum("jtn,jn->t", self.grid.seen, members)
        self.periods = np.flatnonzero(present)
        self.effects = 1 if pooled else len(self.periods)

    def blocks(self) -> Iterator[tuple[slice, "Moments"]]:
        """Cut the units into blocks, and give the moment functions on each."""
        periods, size = self.grid.seen.shape[1:]
        step = max(_BLOCK_CELLS // periods, 100)
        if size <= step:
            yield slice(None), self
            return
        for start in range(0, size, step):
            units, block = slice(start, start + step), copy.copy(self)
            block.grid, block.z = self.grid.take(units), self.z[..., units]
            block._members = self._members[:, units]
            block._z_sums = self._z_sums[..., units]
            yield units, block

    def _by_effect(self, by_period: Array) -> Array:
        """Keep the periods that have an effect, or pool them (Remark 3.2)."""
        if self.pooled:
            return by_period.sum(axis=0, keepdims=True)
        return by_period if self.effects == len(by_period) else by_period[self.periods]

    @cached_property
    def _z_sums(self) -> Array:
        """Arm by instrument by unit: the sum of (1, Z) over a mover's rows."""
        grid = self.grid
        ones = (grid.counts * grid.movers)[:, None]
        return np.hstack([ones, np.einsum("jtn,ltn->jln", grid.seen, self.z)])

    def parts(self, theta: Theta) -> tuple[Array, Array, Array, Array]:
        """Return each unit's (g1, g2), and the three terms of the linear form."""
        grid, sums, k = self.grid, self._z_sums, self.grid.slopes
        within = np.empty((2 * k, len(grid.shares)))
        levels, covariates = {}, len(grid.within) - 1
        for j, g in zip(ARMS, (within[:k], within[k:]), strict=True):
            eta, resid = grid.mean(j, theta.c(j)), grid.deviation(j, theta.c(j))
            g[:covariates] = np.einsum("vtn,tn->vn", grid.within[1:], resid)
            if grid.dummies:
                g[covariates:] = resid[1:]
            level = sums * eta
            level[j, 1:] += np.einsum("ltn,tn->ln", self.z, resid)
            levels[j] = np.concatenate([level[1], level[0]])
        return within, levels[1], np.concatenate([sums[1], sums[0]]), levels[0]

    def _effects(self, theta: Theta, j: int) -> Array:
        """Return eq. 11's terms less the average effect, for the rows of arm j."""
        grid, other = self.grid, theta.c(1 - j)
        eta = grid.mean(j, theta.c(j))
        gamma, alpha1 = theta.gamma, theta.alpha1
        level = (eta - alpha1) / gamma if j else alpha1 + gamma * eta  # eq. 6 and 5
        ate = np.zeros((grid.seen.shape[1], 1))
        ate[self.periods, 0] = theta.ate
        cells = grid.deviation(j, other)
        cells += grid.mean(j, other) - level
        cells *= (2 * j - 1) * self._members[j]
        cells -= ate * self._members[j]
        cells *= grid.seen[j]
        return self._by_effect(cells)

    def by_unit(self, theta: Theta, kept: Array | None = None) -> Array:
        """Return each unit's (g1, g2, g3, g4); with `kept`, those and then g5, ...."""
        size = 2 * (self.grid.slopes + 1 + len(self.z))
        size = size if kept is None else len(kept) + self.effects
        g = np.empty((size, len(self.grid.shares)))
        for units, block in self.blocks():
            conditions = block._conditions(theta)
            if kept is None:
                g[:, units] = conditions
            else:
                g[: len(kept), units] = conditions[kept]
                g[len(kept) :, units] = sum(block._effects(theta, j) for j in ARMS)
        return g

    def _conditions(self, theta: Theta) -> Array:
        """Return each unit's (g1, g2, g3, g4)."""
        within, treated, constant, untreated = self.parts(theta)
        form = treated - theta.alpha1 * constant - theta.gamma * untreated
        form[len(form) // 2 :] /= -theta.gamma
        return np.vstack([within, form])

    def gradients(self, theta: Theta, multipliers: Array) -> Array:
        """Differentiate each unit's (g1, g2, g3, g4), summed under `multipliers`.

        The rows are those of `Theta.vector` before the effects, which do not enter.
        The columns are the units.
        """
        grid, k, gamma = self.grid, self.grid.slopes, theta.gamma
        _, treated, constant, untreated = self.parts(theta)
        on_within, on_form = np.split(multipliers.copy(), [2 * k])
        half = len(on_form) // 2
        on_form[half:] /= -gamma
        # g4 is its half of the linear form over -gamma, so `untreated` drops out.
        in_g4 = on_form[half:] @ (treated - theta.alpha1 * constant)[half:] / gamma
        rows = [-on_form[:half] @ untreated[:half] - in_g4, -on_form @ constant]
        for j, x, z in zip(
            ARMS, np.split(on_within, 2), np.split(on_form, 2), strict=True
        ):
            factor = 1 if j else -gamma
            cells = grid.deviation(j, np.r_[0, x])
            cells += factor * np.tensordot(z[1:], self.z, 1) * grid.seen[j]
            rows.append(-grid.by_unit(j, cells, factor * on_form @ constant)[1:])
        return np.vstack(rows)

    def sums(self, weights: Array) -> Sums:
        """Sum over units, under any weights, what the moments are made of."""
        grid, z_sums = self.grid, self._z_sums * weights
        sums = Sums([], [], z_sums[::-1].sum(axis=2).ravel(), [], [], [])
        for j in (0, 1):
            cells = grid.seen[j] * weights
            totals = [
                grid.total_deviations(j, cells * values)
                for values in (*grid.within[1:], *self.z)
            ]
            by_x, by_z = np.split(
                np.reshape(totals, (len(totals), 1 + grid.slopes)),
                [len(grid.within) - 1],
            )
            by_period = grid.sum_deviations(j, cells)
            sums.within.append(
                np.vstack([by_x, by_period[1:]]) if grid.dummies else by_x
            )
            level = [grid.sum_means(j, z_sums[arm]) for arm in (0, 1)]
            level[j][1:] += by_z
            sums.levels.append(np.vstack(level[::-1]))

            if not self._members[j].all():
                cells *= self._members[j]
                by_period = grid.sum_deviations(j, cells)
            means = grid.sum_means(j, cells)
            sums.rows.append(self._by_effect(by_period + means))
            sums.means.append(self._by_effect(means))
            sums.counts.append(self._by_effect(cells.sum(axis=1)))
        return sums
