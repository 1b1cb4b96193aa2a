"""The moments under the model's restrictions, and the parameters in their original units."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...solvers.gmm_sums import MomentProducts, Projection
from ...support.types import Array
from .conditioning import StandardisedDesign
from .first_step import first_step, first_step_influence, within_slopes
from .moments import MomentSums, Theta
from .partition import StandardisedUnits
from .totals import UnitTotals, independent_moments


class RestrictedMoments:
    """The independent moments, as functions of the parameters that the options leave free.

    The options may fix gamma, set alpha1 to zero, or make beta1 equal to beta0. The full
    vector is ``theta = fixed + restriction @ params``. Both theta and `params` refer to
    the standardised data, and have the average effects last. This object holds only
    totals; `PartitionMoments` has the units' own moments.

    Attributes
    ----------
    kept : ndarray
        The positions of the independent conditions among g1 to g4.
    rows : ndarray
        `kept`, followed by the positions of the average effects' conditions.
    free : ndarray
        The position in theta of each element of `params`.
    order : ndarray
        Sorts `params` as they are reported, with the average effects first.
    """

    def __init__(self, design: StandardisedDesign, totals: UnitTotals) -> None:
        self.design, self.options = design, design.options
        self.totals, self.sums = totals, totals.sums
        k, effects, options = design.slopes, design.effects, design.options
        self.slopes = within_slopes(self.sums, options.common_slopes)
        self.kept = independent_moments(totals.factor.values, totals.units)
        conditions = 2 * k + len(self.sums.constant)
        self.rows = np.r_[self.kept, conditions : conditions + effects]

        # Element i of theta takes the value of element source[i], or is fixed if that is -1.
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

    @cached_property
    def first(self) -> Array:
        """The free parameters of the three steps of section 3.1."""
        return first_step(self.sums, self.slopes, self.options).vector()[self.free]

    @property
    def mover_moments(self) -> Array:
        """The positions of the kept conditions within (g3, g4)."""
        start = 2 * self.design.slopes
        return self.kept[self.kept >= start] - start

    def theta(self, params: Array) -> Theta:
        """Return the full theta, given the free parameters."""
        return Theta.of(self.fixed + self.restriction @ params, self.design.slopes)

    def mean(self, params: Array) -> Array:
        """Return the weighted mean of the moments."""
        return self.sums.mean(self.theta(params))[self.rows]

    def jacobian(self, params: Array, sums: MomentSums | None = None) -> Array:
        """Return the derivative of the mean moment, or of the one with these `sums`."""
        derivative, k = (
            (sums or self.sums).jacobian(self.theta(params)),
            self.design.slopes,
        )
        if self.options.common_slopes:
            derivative[:, 2 : 2 + k] += derivative[:, 2 + k : 2 + 2 * k]
        if len(self.rows) < len(derivative):
            derivative = derivative[self.rows]
        return (
            derivative
            if len(self.free) == derivative.shape[1]
            else derivative[:, self.free]
        )

    def curvature(
        self, params: Array, multipliers: Array, sums: MomentSums | None = None
    ) -> Array:
        """Return the derivative of G'lambda, where G is `jacobian` and lambda `multipliers`.

        Given gamma the moments are linear in the other parameters, so only gamma's row
        and column are not zero. They are found by a central difference.
        """
        size = len(params) - self.design.effects
        curvature = np.zeros((size, size))
        if self.options.gamma is None:
            step = 1e-5 * params[0] * np.eye(1, len(params))[0]
            above, below = (
                multipliers @ self.jacobian(at, sums)[: len(multipliers), :size]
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
        names += design.effect_names(design.effect_periods)
        return [names[k] for k in self.free[self.order]]

    def _constant(self, gamma: float, beta: Array) -> tuple[float, float]:
        """Return the amount by which centring the data lowers alpha1, and y - x'beta0.

        With (y, x) the centre, that amount is (y - x'beta1) - gamma (y - x'beta0).
        """
        y, x = self.design.centre[0], self.design.centre[1:]
        untreated, treated = y - beta @ x
        return treated - gamma * untreated, untreated

    def reported(self, params: Array) -> Array:
        """Convert the free parameters to the data's original units and the reported order."""
        theta, outcome_sd = self.theta(params), self.design.scaling.outcome_sd
        beta = outcome_sd * theta.beta @ self.design.basis.T
        alpha1 = outcome_sd * theta.alpha1 + self._constant(theta.gamma, beta)[0]
        whole = Theta(theta.gamma, alpha1, beta, outcome_sd * theta.ate)
        return whole.vector()[self.free[self.order]]

    def standardised(self, reported: Array) -> Array:
        """Convert reported parameters back to `params`; this is the inverse of `reported`."""
        theta = self.theta(reported[np.argsort(self.order)])
        outcome_sd = self.design.scaling.outcome_sd
        alpha1 = theta.alpha1 - self._constant(theta.gamma, theta.beta)[0]
        beta = np.linalg.solve(self.design.basis, theta.beta.T).T
        whole = Theta(
            theta.gamma, alpha1 / outcome_sd, beta / outcome_sd, theta.ate / outcome_sd
        )
        return whole.vector()[self.free]

    def reported_changes(self, params: Array, changes: Array) -> Array:
        """Return the Jacobian of `reported` at `params`, times the matrix `changes`."""
        design, theta = self.design, self.theta(params)
        outcome_sd, k, x = (
            design.scaling.outcome_sd,
            design.slopes,
            design.centre[1:],
        )
        whole = self.restriction @ changes
        whole[1:] *= outcome_sd
        beta1, beta0 = whole[2 : 2 + k], whole[2 + k : 2 + 2 * k]
        beta1[:], beta0[:] = design.basis @ beta1, design.basis @ beta0
        untreated = self._constant(
            theta.gamma, outcome_sd * theta.beta @ design.basis.T
        )[1]
        whole[1] += theta.gamma * x @ beta0 - x @ beta1 - untreated * whole[0]
        return whole[self.free[self.order]]


class PartitionMoments:
    """The `RestrictedMoments` of each unit in one partition."""

    def __init__(self, problem: RestrictedMoments, units: StandardisedUnits) -> None:
        self.problem, self.units = problem, units
        self.shares, self.clusters = units.shares, units.clusters

    def by_unit(self, params: Array) -> Array:
        """Return the moments, units by conditions. The latest are cached."""
        units, theta, kept = self.units, self.problem.theta(params), self.problem.kept
        if units.recent is None or not np.array_equal(units.recent[0], params):
            units.recent = None  # free the old set first
            moments = units.stacked(lambda block: block.by_unit(theta, kept))
            units.recent = np.array(params), moments
        return units.recent[1]

    def products(self, params: Array, with_j: bool) -> MomentProducts:
        """Return what these units add to the weight matrix, and if wanted to J."""
        moments, mean = self.by_unit(params), self.problem.mean(params)
        tested = with_j * len(self.problem.kept)
        return MomentProducts.of(moments, mean, self.shares, self.clusters, tested)

    def _sums(self, weights: Array) -> MomentSums:
        return self.units.summed(lambda block: block.sums(weights[block.units]))

    def jacobian(self, params: Array, weights: Array) -> Array:
        """Return the derivative of the moments' sum under `weights`."""
        return self.problem.jacobian(params, self._sums(weights))

    def projected_jacobian(self, params: Array, projection: Projection) -> Array:
        """Return `jacobian` under the weights of a projection."""
        weights = projection.weights(self.by_unit(params), self.shares, self.clusters)
        return self.jacobian(params, weights)

    def curvature(self, params: Array, multipliers: Array, weights: Array) -> Array:
        """Return the derivative of the sum of `gradients` under `weights`."""
        return self.problem.curvature(params, multipliers, self._sums(weights))

    def gradients(self, params: Array, multipliers: Array) -> Array:
        """Return G_i' lambda for each unit, where `multipliers` is lambda.

        There is a column for each free parameter except the average effects.
        """
        problem, theta = self.problem, self.problem.theta(params)
        every, effects = (
            np.zeros(problem.rows[len(problem.kept)]),
            problem.design.effects,
        )
        every[problem.kept] = multipliers
        restriction = problem.restriction[:-effects, :-effects].T
        return self.units.stacked(lambda own: restriction @ own.gradients(theta, every))

    def first_step_influence(self) -> Array:
        """Return each unit's influence on `RestrictedMoments.first`."""
        problem = self.problem
        given = (
            problem.sums,
            problem.slopes,
            problem.options,
            problem.theta(problem.first),
        )
        return self.units.stacked(
            lambda own: first_step_influence(own, *given)[problem.free]
        )
