"""The moment functions of Sakaguchi (2019, section 3.2), and their derivatives.

Let Xdd and Ydd be demeaned over a unit's periods with the same treatment, let
eta_j = Ybar_j - Xbar_j'beta_j be the unit's level in arm j, and let M = 1 for a mover,
that is, a unit seen in both arms. A unit's moments are::

    g1 = sum_t D Xdd (Ydd - Xdd'beta1)                                      (eq. 4)
    g2 = sum_t (1 - D) Xdd (Ydd - Xdd'beta0)                                (eq. 4)
    g3 = M sum_t D (1, Z) (Y - alpha1 - X'beta1 - gamma eta0)               (eq. 7)
    g4 = M sum_t (1 - D) (1, Z) (Y - alpha0 - X'beta0 - eta1 / gamma)       (eq. 8)

and, for each period t::

    g(4+t) = D (Y - alpha0 - X'beta0 - eta1 / gamma)
             + (1 - D) (alpha1 + X'beta1 + gamma eta0 - Y) - ATE_t          (eq. 11)

Section 3.2 prints a minus sign before the second line's term; we follow eq. 11. Our
alpha1 and alpha0 are the paper's alphas with a tilde. Their definitions under eq. 5
and 6 imply alpha0 = -alpha1 / gamma, so alpha0 is not a separate parameter here.

The code writes V = (Y, X) and c = (1, -beta), so that V'c = Y - X'beta. It computes
g3 and g4 as the two halves of one *linear form*::

    (g3, -gamma g4) = treated - alpha1 * constant - gamma * untreated

    treated   = M (sum_t D (1, Z) (Y - X'beta1),  sum_t (1 - D) (1, Z) eta1)
    constant  = M (sum_t D (1, Z),                sum_t (1 - D) (1, Z))
    untreated = M (sum_t D (1, Z) eta0,           sum_t (1 - D) (1, Z) (Y - X'beta0))
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ...panel.data import Panel
from ...support.types import Array
from .conditioning import StandardisedDesign
from .grid import ARMS, GridLayout

POPULATIONS = ("all", "treated", "untreated", "movers")
#: Each unit's (g1, g2), and its `treated`, `constant` and `untreated`.
UnitTerms: TypeAlias = tuple[Array, Array, Array, Array]


class Theta(NamedTuple):
    """The parameters. ``beta[j]`` holds the slopes in arm j, and `ate` the effects."""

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
        """Build the parameters from the output of `vector`, given the number of slopes."""
        beta = vector[2 : 2 + 2 * slopes].reshape(2, slopes)[::-1]
        return Theta(vector[0], vector[1], beta, vector[2 + 2 * slopes :])


class MomentSums(NamedTuple):
    """Weighted sums over units, from which the mean moment follows at any theta.

    Each list is indexed by the arm j, and each matrix is to be multiplied by a vector
    c = (1, -beta).

    Attributes
    ----------
    within : list of ndarray
        The sums of Xdd Vdd', so that g1 is ``within[1] @ c1``.
    levels : list of ndarray
        ``levels[1] @ c1`` is `treated` in the linear form, and ``levels[0] @ c0`` is
        `untreated`.
    constant : ndarray
        `constant` in the linear form.
    rows, means, counts : list of ndarray
        The sums of V, of Vbar and of 1 over the rows in arm j that each effect averages.
    instruments : list of ndarray
        The sums of (1, Z)'(1, Z) over the movers' rows in arm j.
    """

    within: list[Array]
    levels: list[Array]
    constant: Array
    rows: list[Array]
    means: list[Array]
    counts: list[Array]
    instruments: list[Array]

    def mean(self, theta: Theta) -> Array:
        """Return the weighted sum over units of (g1, g2, g3, g4, g5, ...)."""
        gamma, alpha1, c1, c0 = theta.gamma, theta.alpha1, theta.c(1), theta.c(0)
        n0, n1 = self.counts
        g3, g4 = self.form(theta).reshape(2, -1)
        treated = self.rows[1] @ c0 - (self.means[1] @ c1 - alpha1 * n1) / gamma
        untreated = alpha1 * n0 + gamma * self.means[0] @ c0 - self.rows[0] @ c1
        g5 = treated + untreated - theta.ate * (n0 + n1)
        g1, g2 = self.within[1] @ c1, self.within[0] @ c0
        return np.concatenate([g1, g2, g3, -g4 / gamma, g5])

    def form(self, theta: Theta) -> Array:
        """Return the linear form, (g3, -gamma g4)."""
        treated, untreated = (self.levels[j] @ theta.c(j) for j in ARMS)
        return treated - theta.alpha1 * self.constant - theta.gamma * untreated

    def jacobian(self, theta: Theta) -> Array:
        """Return the derivative of `mean` in (gamma, alpha1, beta1, beta0, ate)."""
        gamma, alpha1, c1, c0 = theta.gamma, theta.alpha1, theta.c(1), theta.c(0)
        n0, n1 = self.counts
        k, half = theta.beta.shape[1], len(self.constant) // 2
        beta1, beta0 = slice(2, 2 + k), slice(2 + k, 2 + 2 * k)
        derivative = np.zeros((2 * k + 2 * half + len(n0), 2 + 2 * k + len(n0)))
        derivative[:k, beta1] = -self.within[1][:, 1:]
        derivative[k : 2 * k, beta0] = -self.within[0][:, 1:]

        movers = derivative[2 * k : 2 * (k + half)]
        movers[:, 0] = -self.levels[0] @ c0
        movers[:, 1] = -self.constant
        movers[:, beta1] = -self.levels[1][:, 1:]
        movers[:, beta0] = gamma * self.levels[0][:, 1:]
        movers[half:] /= -gamma
        movers[half:, 0] += self.form(theta)[half:] / gamma**2

        effects = derivative[2 * (k + half) :]
        effects[:, 0] = (self.means[1] @ c1 - alpha1 * n1) / gamma**2
        effects[:, 0] += self.means[0] @ c0
        effects[:, 1] = n1 / gamma + n0
        effects[:, beta1] = (self.means[1] / gamma + self.rows[0])[:, 1:]
        effects[:, beta0] = -(self.rows[1] + gamma * self.means[0])[:, 1:]
        effects[:, 2 + 2 * k :] = -np.diag(n0 + n1)
        return derivative


class MomentFunctions:
    """The moments of one block of units. In all arrays the last axis is the unit.

    Attributes
    ----------
    units : slice
        The block's place among the units of its partition.
    grid, z
        See `StandardisedDesign.arranged`.
    """

    def __init__(
        self, design: StandardisedDesign, panel: Panel, layout: GridLayout
    ) -> None:
        self.design, self.units = design, layout.units
        self.grid, self.z = grid, z = design.arranged(panel, layout)
        # Whether each unit's rows in each arm are in the population.
        self._members = np.ones((2, len(grid.shares)), dtype=bool)
        if design.population == "movers":
            self._members &= grid.movers
        elif design.population != "all":
            self._members[int(design.population == "untreated")] = False
        # The sum of (1, Z) over a mover's rows, of shape (arms, instruments, units).
        ones = (grid.counts * grid.movers)[:, None]
        self._z_sums = np.hstack([ones, np.einsum("jtn,ltn->jln", grid.seen, z)])

    def pool(self, by_period: Array) -> Array:
        """Add up the periods if there is one effect for all of them (Remark 3.2)."""
        pooled = self.design.options.pooled
        return by_period.sum(axis=0, keepdims=True) if pooled else by_period

    def by_effect(self, by_period: Array) -> Array:
        """Keep the periods that have an effect, or pool them."""
        values, periods = self.pool(by_period), self.design.effect_periods
        return values if len(periods) == len(values) else values[periods]

    def unit_terms(self, theta: Theta) -> UnitTerms:
        """Return each unit's (g1, g2), and its `treated`, `constant` and `untreated`."""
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
        """Return the part of g(4+t) that comes from the rows in arm j (eq. 11).

        ::

            j = 1:  Y - (X'beta0 + (eta1 - alpha1) / gamma) - ATE_t
            j = 0:  (alpha1 + X'beta1 + gamma * eta0) - Y - ATE_t
        """
        grid, sign = self.grid, 2 * j - 1
        eta = grid.mean(j, theta.c(j))
        gamma, alpha1 = theta.gamma, theta.alpha1
        level = (eta - alpha1) / gamma if j else alpha1 + gamma * eta  # eq. 6 and 5
        ate = np.zeros(grid.seen.shape[1])
        ate[
            slice(None) if self.design.options.pooled else self.design.effect_periods
        ] = theta.ate
        cells = grid.values(j, sign * theta.c(1 - j), -ate, -sign * level)
        if self.design.population != "all":
            cells *= self._members[j]
        return self.by_effect(cells)

    def by_unit(
        self, theta: Theta, kept: Array | None = None, terms: UnitTerms | None = None
    ) -> Array:
        """Return each unit's (g1, g2, g3, g4). Pass `unit_terms` if they are at hand.

        If `kept` is given, return only those conditions, followed by the effects' own.
        """
        within, treated, constant, untreated = terms or self.unit_terms(theta)
        form = treated - theta.alpha1 * constant - theta.gamma * untreated
        form[len(form) // 2 :] /= -theta.gamma
        if kept is None:
            return np.vstack([within, form])
        effects = self._effects(theta, 1)
        effects += self._effects(theta, 0)
        if len(kept) < len(within) + len(form):
            return np.vstack([np.vstack([within, form])[kept], effects])
        return np.vstack([within, form, effects])

    def gradients(self, theta: Theta, multipliers: Array) -> Array:
        """Return the gradient of lambda'(g1, g2, g3, g4) for each unit.

        `multipliers` is lambda. There is a column for each unit, and a row for each of
        (gamma, alpha1, beta1, beta0). The average effects do not enter these moments.
        """
        grid, k, gamma = self.grid, self.grid.slopes, theta.gamma
        _, treated, constant, untreated = self.unit_terms(theta)
        on_within, on_form = np.split(multipliers.copy(), [2 * k])
        half = len(on_form) // 2
        on_form[half:] /= -gamma
        # g4 is the second half of the linear form divided by -gamma, so `untreated` drops out.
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

    def sums(self, weights: Array) -> MomentSums:
        """Return the sums over units that the mean moment needs, with these unit weights."""
        grid, z_sums = self.grid, self._z_sums * weights
        sums = MomentSums([], [], z_sums[::-1].sum(axis=2).ravel(), [], [], [], [])
        z = self.z.reshape(len(self.z), grid.seen[0].size)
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
            by_period, means = grid.period_sums(j, cells)
            sums.within.append(
                np.vstack([by_x, by_period[1:]]) if grid.dummies else by_x
            )
            level = [grid.sum_means(j, z_sums[arm]) for arm in (0, 1)]
            level[j][1:] += by_z
            sums.levels.append(np.vstack(level[::-1]))
            gram = np.empty((1 + len(z),) * 2)
            gram[0] = gram[:, 0] = z_sums[j].sum(axis=1)
            gram[1:, 1:] = np.dot(z * cells.ravel(), z.T)
            sums.instruments.append(gram)

            if not self._members[j].all():
                cells *= self._members[j]
                by_period, means = grid.period_sums(j, cells)
            sums.rows.append(self.by_effect(by_period + means))
            sums.means.append(self.by_effect(means))
            sums.counts.append(self.by_effect(cells.sum(axis=1)))
        return sums
