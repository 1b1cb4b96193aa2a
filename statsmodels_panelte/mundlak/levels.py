"""Each group's level of the outcome, which ``levels="absorb"`` takes out.

The weights of eq. 3.4 cancel within a group only on average, and only if the
propensity model is right. So the level leaks into the estimate unless it is removed.
The group's mean would not do: it holds the effect in the treated rows. The level is
the group's intercept in a within regression on the outcome model's columns Z and on
their products with the treatment, centred.
"""

import numpy as np

from ..support.types import Array
from .implicit_matrix import Design, Piece
from .normal_equations import NormalEquations


class WithinRegression:
    """The regression of y on [Z, (w - midpoint) Z] and an intercept for each group.

    Attributes
    ----------
    levels : ndarray
        The intercepts.
    outcome : ndarray
        y less its group's intercept, with a mean of zero.
    """

    def __init__(self, design: Design, y: Array) -> None:
        sample = design.sample
        self._design, groups = design, sample.groups
        self._dose = sample.d - design.midpoint
        self._means = np.hstack([self._group_means(piece) for piece in design.pieces])
        self._equations = self._normal_equations()
        means = groups.mean(y)
        within = y - groups.expand(means)
        coef = self._equations.solve(self._moments(within))
        explained = coef @ self._means
        within += groups.expand(explained)
        fitted = self._times(coef)
        self._resid = np.subtract(within, fitted, out=fitted)
        centre = sample.mass @ explained
        within -= centre
        self.levels, self.outcome = means - explained + centre, within

    def _group_means(self, piece: Piece) -> Array:
        """Return the regressors' means, with a column for each group of a piece."""
        plain = piece.group_sums(None)[: self._design.row_width]
        crossed = piece.group_sums(self._dose[piece.rows])[: self._design.linear_width]
        return np.vstack([plain, crossed]) / piece.counts

    def _normal_equations(self) -> NormalEquations:
        a, b = self._design.row_width, self._design.linear_width
        plain, once, twice = self._design.grams_by_power()
        raw = np.block([[plain[:a, :a], once[:a, :b]], [once[:b, :a], twice[:b, :b]]])
        between = self._means * np.sqrt(self._design.sample.mass)
        overall = self._means @ self._design.sample.mass
        return NormalEquations(
            raw - between @ between.T, raw - np.outer(overall, overall)
        )

    def _moments(self, values: Array) -> Array:
        design = self._design
        plain = design.moments(values).sum(axis=0)[: design.row_width]
        crossed = design.moments(values, self._dose).sum(axis=0)[: design.linear_width]
        return np.concatenate([plain, crossed])

    def _times(self, coef: Array) -> Array:
        plain, crossed = np.split(coef, [self._design.row_width])
        fitted = self._design.times(crossed)
        fitted *= self._dose
        fitted += self._design.times(plain)
        return fitted

    def correction(self, pull: Array) -> Array:
        """Return what fitting the slopes adds to each group's influence on an average.

        `pull` is the average's derivative in a constant added to each group's
        `outcome`. By the delta method, the addition is ``m' (Z'Z)^-1 Z_g' u_g``, where
        m is the sum of `pull` times the groups' means of the regressors.
        """
        sample = self._design.sample
        moments = self._means @ (pull - pull.sum() * sample.mass)
        direction = self._times(self._equations.solve(moments))
        direction *= self._resid
        return sample.group_totals(direction)
