"""The GMM problem that the options leave, and its parameters in the user's units."""

import numpy as np
from scipy import sparse

from ...support.types import Array
from .conditioning import Design
from .first_step import independent_moments
from .moments import Moments, Sums, Theta
from .options import Options


class Problem:
    """The moments that are kept, as functions of the parameters that are free.

    The whole theta is ``fixed + restriction @ params``. Both are in the design's
    standardised units, with the average effects last.

    Attributes
    ----------
    kept, rows : ndarray
        The independent conditions among g1 to g4; those and the effects' own.
    free : ndarray
        The place in theta of each of `params`.
    order : ndarray
        Sorts `params` as they are reported, with the average effects first.
    """

    def __init__(self, design: Design, options: Options, population: str) -> None:
        self.design, self.options = design, options
        self.moments = Moments(design, options.pooled, population)
        self.sums = self.moments.sums(design.grid.shares)
        self.kept = independent_moments(self.moments)
        k, effects = design.grid.slopes, self.moments.effects
        conditions = 2 * k + len(self.sums.constant)
        self.rows = np.r_[self.kept, conditions : conditions + effects]

        # For each element of theta, the one whose value it takes; -1 if it is fixed.
        source = np.arange(2 + 2 * k + effects)
        source[:2] = 0 if options.gamma is None else -1, 1 if options.intercepts else -1
        if options.common_slopes:
            source[2 + k : 2 + 2 * k] -= k
        moved = np.flatnonzero(source >= 0)
        self.free, columns = np.unique(source[moved], return_inverse=True)
        self.restriction = sparse.csr_array(
            (np.ones(len(moved)), columns, np.r_[0, np.cumsum(source >= 0)]),
            shape=(len(source), len(self.free)),
        )
        self.fixed = np.eye(1, len(source))[0] * (options.gamma or 0.0)
        self.order = np.roll(np.arange(len(self.free)), effects)

    @property
    def mover_moments(self) -> Array:
        """The kept conditions among g3 and g4, counted from the first of those."""
        start = 2 * self.design.grid.slopes
        return self.kept[self.kept >= start] - start

    def theta(self, params: Array) -> Theta:
        """Add what the options fix."""
        return Theta.of(self.fixed + self.restriction @ params, self.design.grid.slopes)

    def by_unit(self, params: Array) -> Array:
        """Return the moments, units by conditions."""
        return self.moments.by_unit(self.theta(params), self.kept).T

    def mean(self, params: Array) -> Array:
        """Return their weighted mean."""
        return self.sums.mean(self.theta(params))[self.rows]

    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        """Return its derivative, or that of their sum under other `weights`."""
        return self._slope(params, self._sums_under(weights))

    def _sums_under(self, weights: Array | None) -> Sums:
        return self.sums if weights is None else self.moments.sums(weights)

    def _slope(self, params: Array, sums: Sums) -> Array:
        slope, k = sums.jacobian(self.theta(params)), self.design.grid.slopes
        if self.options.common_slopes:
            slope[:, 2 : 2 + k] += slope[:, 2 + k : 2 + 2 * k]
        if len(self.rows) < len(slope):
            slope = slope[self.rows]
        return slope if len(self.free) == slope.shape[1] else slope[:, self.free]

    def gradients(self, params: Array, multipliers: Array) -> Array:
        """Differentiate each unit's `kept` moments, summed under `multipliers`.

        There is a column for each parameter but the effects, which do not enter.
        """
        every, effects = np.zeros(self.rows[len(self.kept)]), self.moments.effects
        every[self.kept] = multipliers
        restriction = self.restriction[:-effects, :-effects]
        return (restriction.T @ self.moments.gradients(self.theta(params), every)).T

    def curvature(
        self, params: Array, multipliers: Array, weights: Array | None = None
    ) -> Array:
        """Return the derivative of the mean of `gradients`, or their sum under `weights`.

        Given gamma the moments are linear, so only its row and column are not zero.
        """
        size = len(params) - self.moments.effects
        curvature = np.zeros((size, size))
        if self.options.gamma is None:
            sums = self._sums_under(weights)
            step = 1e-5 * params[0] * np.eye(1, len(params))[0]
            above, below = (
                multipliers @ self._slope(at, sums)[: len(multipliers), :size]
                for at in (params + step, params - step)
            )
            curvature[0] = curvature[:, 0] = (above - below) / (2 * step[0])
        return curvature

    # The parameters as they are reported

    @property
    def names(self) -> list[str]:
        """The reported parameters' names."""
        design, options = self.design, self.options
        arms = ("beta", "beta") if options.common_slopes else ("beta1", "beta0")
        names = ["gamma", "alpha1", *(f"{a}[{x}]" for a in arms for x in design.terms)]
        if options.pooled:
            names.append("ATE")
        else:
            names += [f"ATE[{design.periods[t]}]" for t in self.moments.periods]
        return [names[k] for k in self.free[self.order]]

    def _constant(self, gamma: float, beta: Array) -> tuple[float, float]:
        """Return what centring takes off alpha1, and the centre's untreated level."""
        y, x = self.design.centre[0], self.design.centre[1:]
        untreated, treated = y - beta @ x
        return treated - gamma * untreated, untreated

    def reported(self, params: Array) -> Array:
        """Undo the standardisation."""
        theta, unit = self.theta(params), self.design.scaling.unit
        beta = unit * theta.beta @ self.design.basis.T
        alpha1 = unit * theta.alpha1 + self._constant(theta.gamma, beta)[0]
        whole = Theta(theta.gamma, alpha1, beta, unit * theta.ate)
        return whole.vector()[self.free[self.order]]

    def standardised(self, reported: Array) -> Array:
        """Undo `reported`."""
        theta = self.theta(reported[np.argsort(self.order)])
        unit = self.design.scaling.unit
        alpha1 = theta.alpha1 - self._constant(theta.gamma, theta.beta)[0]
        beta = np.linalg.solve(self.design.basis, theta.beta.T).T
        whole = Theta(theta.gamma, alpha1 / unit, beta / unit, theta.ate / unit)
        return whole.vector()[self.free]

    def reported_changes(self, params: Array, changes: Array) -> Array:
        """Return the derivative of `reported` at `params`, times columns of changes."""
        design, theta = self.design, self.theta(params)
        unit, k, x = design.scaling.unit, design.grid.slopes, design.centre[1:]
        whole = self.restriction @ changes
        whole[1:] *= unit
        beta1, beta0 = whole[2 : 2 + k], whole[2 + k : 2 + 2 * k]
        beta1[:], beta0[:] = design.basis @ beta1, design.basis @ beta0
        untreated = self._constant(theta.gamma, unit * theta.beta @ design.basis.T)[1]
        whole[1] += theta.gamma * x @ beta0 - x @ beta1 - untreated * whole[0]
        return whole[self.free[self.order]]
