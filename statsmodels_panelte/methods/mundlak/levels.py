"""Each group's level of the outcome, which ``levels="absorb"`` takes out.

This step is an addition to the paper. The weights of equation 3.4 sum to zero within a
group only on average, and only if the propensity model is right. A constant that is
added to one group's outcomes therefore changes the estimate, unless it is removed first.

Subtracting the group's mean would not do, because the mean contains the effect on the
treated rows. The level is instead the group's intercept a_g in the regression::

    Y_i = a_g + Z_i'b + (W_i - midpoint) Z_i'c + u_i

where Z holds the columns of the linear outcome model.
"""

from collections.abc import Callable

import numpy as np

from ...linalg.normal_equations import NormalEquations
from ...stages.cross_fitting.matrix import FoldBlock
from ...support.types import Array
from .design import MundlakDesign


class WithinRegression:
    """The regression of y on [Z, (w - midpoint) Z] and an intercept for each group.

    Attributes
    ----------
    levels : ndarray
        The intercepts.
    outcome : ndarray
        y less its group's intercept, with a mean of zero.
    resid : ndarray
        The residuals u.
    """

    def __init__(self, design: MundlakDesign, y: Array) -> None:
        sample = design.sample
        self._design, groups = design, sample.groups
        self._equations = self._normal_equations()
        means = groups.mean(y)
        within = y - groups.expand(means)
        coef = self._equations.solve(self._moments(lambda block: within[block.rows]))
        explained, self.resid = np.empty(groups.size), np.empty(len(y))
        for block in design.matrix.blocks:
            fitted = self._times(block, coef)
            explained[block.groups] = block.totals(fitted) / block.counts
            within[block.rows] += explained[block.groups].repeat(block.counts)
            self.resid[block.rows] = within[block.rows] - fitted
        centre = sample.group_weights @ explained
        within -= centre
        self.levels, self.outcome = means - explained + centre, within

    def _centred_treatment(self, block: FoldBlock) -> Array:
        return self._design.sample.d[block.rows] - self._design.midpoint

    def _group_means(self, block: FoldBlock) -> Array:
        """Return the regressors' means, with a column for each group of a block."""
        plain = block.group_sums(None)[: self._design.row_width]
        crossed = block.group_sums(self._centred_treatment(block))[
            : self._design.linear_width
        ]
        return np.vstack([plain, crossed]) / block.counts

    def _normal_equations(self) -> NormalEquations:
        """Form the within-group cross-products: the total less the between-group part."""
        a, b = self._design.row_width, self._design.linear_width
        plain, once, twice = self._design.grams_by_power()
        raw = np.block([[plain[:a, :a], once[:a, :b]], [once[:b, :a], twice[:b, :b]]])
        between, overall = np.zeros_like(raw), np.zeros(len(raw))
        for block in self._design.matrix.blocks:
            means, weights = self._group_means(block), self._design.sample.group_weights
            overall += means @ weights[block.groups]
            means *= np.sqrt(weights[block.groups])
            between += means @ means.T
        return NormalEquations(raw - between, raw - np.outer(overall, overall))

    def _moments(self, values: Callable[[FoldBlock], Array]) -> Array:
        """Return the regressors' weighted products with `values`, which is called by block."""
        design = self._design
        plain, crossed = np.zeros((2, design.matrix.width))
        for block in design.matrix.blocks:
            weighted = design.matrix.weights[block.rows] * values(block)
            plain += block.moments(weighted)
            crossed += block.moments(weighted * self._centred_treatment(block))
        return np.r_[plain[: design.row_width], crossed[: design.linear_width]]

    def _times(self, block: FoldBlock, coef: Array) -> Array:
        fitted = block.times(coef[self._design.row_width :])
        fitted *= self._centred_treatment(block)
        fitted += block.times(coef[: self._design.row_width])
        return fitted

    def correction(self, derivative: Array) -> Array:
        """Return what estimating the slopes adds to each group's influence on an average.

        `derivative` is the derivative of the average with respect to a constant added to each
        group's `outcome`. By the delta method, the addition is ``m' (R'R)^-1 R_g' u_g``. Here
        R holds the regressors less their group means, u is the residual, and m is the sum over
        groups of `derivative` times the group's centred means of the regressors.
        """
        sample = self._design.sample
        per_weight = derivative / sample.group_weights - derivative.sum()
        coef = self._equations.solve(
            self._moments(lambda block: per_weight[block.groups].repeat(block.counts))
        )
        totals = [
            block.totals(self._times(block, coef) * self.resid[block.rows])
            for block in self._design.matrix.blocks
        ]
        return np.concatenate(totals) * (sample.group_weights / sample.groups.counts)
