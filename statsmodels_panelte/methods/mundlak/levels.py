"""Each group's level of the outcome, which ``levels="absorb"`` takes out.

The weights of eq. 3.4 cancel within a group only on average, and only if the
propensity model is right. So the level leaks into the estimate unless it is removed.
The group's mean would not do: it holds the effect in the treated rows. The level is
the group's intercept in a within regression on the outcome model's columns Z and on
their products with the treatment, centred.
"""

from collections.abc import Callable

import numpy as np

from ...support.types import Array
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
        self._equations = self._normal_equations()
        means = groups.mean(y)
        within = y - groups.expand(means)
        coef = self._equations.solve(self._moments(lambda piece: within[piece.rows]))
        explained, self._resid = np.empty(groups.size), np.empty(len(y))
        for piece in design.pieces:
            fitted = self._times(piece, coef)
            explained[piece.groups] = piece.totals(fitted) / piece.counts
            within[piece.rows] += explained[piece.groups].repeat(piece.counts)
            self._resid[piece.rows] = within[piece.rows] - fitted
        centre = sample.mass @ explained
        within -= centre
        self.levels, self.outcome = means - explained + centre, within

    def _dose(self, piece: Piece) -> Array:
        return self._design.sample.d[piece.rows] - self._design.midpoint

    def _group_means(self, piece: Piece) -> Array:
        """Return the regressors' means, with a column for each group of a piece."""
        plain = piece.group_sums(None)[: self._design.row_width]
        crossed = piece.group_sums(self._dose(piece))[: self._design.linear_width]
        return np.vstack([plain, crossed]) / piece.counts

    def _normal_equations(self) -> NormalEquations:
        a, b = self._design.row_width, self._design.linear_width
        plain, once, twice = self._design.grams_by_power()
        raw = np.block([[plain[:a, :a], once[:a, :b]], [once[:b, :a], twice[:b, :b]]])
        between, overall = np.zeros_like(raw), np.zeros(len(raw))
        for piece in self._design.pieces:
            means, mass = self._group_means(piece), self._design.sample.mass
            overall += means @ mass[piece.groups]
            means *= np.sqrt(mass[piece.groups])
            between += means @ means.T
        return NormalEquations(raw - between, raw - np.outer(overall, overall))

    def _moments(self, values: Callable[[Piece], Array]) -> Array:
        """Return the regressors' weighted sums with `values`, given piece by piece."""
        design = self._design
        plain, crossed = np.zeros((2, design.width))
        for piece in design.pieces:
            weighted = design.weights[piece.rows] * values(piece)
            plain += piece.moments(weighted)
            crossed += piece.moments(weighted * self._dose(piece))
        return np.r_[plain[: design.row_width], crossed[: design.linear_width]]

    def _times(self, piece: Piece, coef: Array) -> Array:
        fitted = piece.times(coef[self._design.row_width :])
        fitted *= self._dose(piece)
        fitted += piece.times(coef[: self._design.row_width])
        return fitted

    def correction(self, pull: Array) -> Array:
        """Return what fitting the slopes adds to each group's influence on an average.

        `pull` is the average's derivative in a constant added to each group's
        `outcome`. By the delta method, the addition is ``m' (Z'Z)^-1 Z_g' u_g``, where
        m is the sum of `pull` times the groups' means of the regressors.
        """
        sample = self._design.sample
        per_mass = pull / sample.mass - pull.sum()
        coef = self._equations.solve(
            self._moments(lambda piece: per_mass[piece.groups].repeat(piece.counts))
        )
        totals = [
            piece.totals(self._times(piece, coef) * self._resid[piece.rows])
            for piece in self._design.pieces
        ]
        return np.concatenate(totals) * (sample.mass / sample.groups.counts)
