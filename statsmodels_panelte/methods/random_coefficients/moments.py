"""The moments of both steps, stacked in one exactly identified GMM (section 5.3)."""

import numpy as np

from ...solvers.gmm import GMMSolution, UnitGMM
from ...support.types import Array
from .common_step import CommonStep
from .matrices import UnitMatrices


class StackedMoments:
    """The moment function psi of section 5.3, for theta = (first step, beta^M, pi).

    With S = 1 for a stayer and X* the adjugate of X, a unit's moments when T = p are::

        S [X* W, det(X) I]' (X* Y - X* W delta - det(X) beta^S)
        (1 - S) (X^-1 (Y - W delta) - beta^M)
        S - pi

    The first line is the local linear case; `common_step` has the others, and gives
    (delta, beta^S) in its own coordinates. Stacking the steps makes the standard errors
    of beta^M include the sampling error of delta.

    Attributes
    ----------
    k, p : int
        The numbers of parameters in the first step and in beta^M.
    unit_coefficients : ndarray
        Each unit's own coefficients at the estimate of delta.
    closed_form : ndarray
        The theta that solves the moments, found one step after the other.
    """

    def __init__(self, design: UnitMatrices, step: CommonStep, stayers: Array) -> None:
        self.design, self.step, self.stayers = design, step, stayers
        self.k, self.p = len(step.coords), design.p
        self.mover_shares = design.shares * ~stayers
        self.unit_coefficients = self._own(step.coords)
        movers = self.mover_shares @ self.unit_coefficients / self.mover_shares.sum()
        self.closed_form = np.r_[step.coords, movers, design.shares @ stayers]

    def _own(self, coords: Array) -> Array:
        """Return each unit's coefficients, (X'X)^-1 X'(Y - W delta) (section 4.2)."""
        design = self.design
        return design.qr.solve(design.y - design.w_times(self.step.to_delta @ coords))

    def moments(self, theta: Array) -> Array:
        """Return psi_i(theta), units by conditions."""
        coords, movers, share = theta[: self.k], theta[self.k : -1], theta[-1]
        solved = np.array_equal(coords, self.step.coords)
        own = self.unit_coefficients if solved else self._own(coords)
        deviations = (own - movers) * ~self.stayers[:, None]
        return np.column_stack(
            [self.step.moments(coords), deviations, self.stayers - share]
        )

    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of the mean of psi, which is the same at any theta."""
        design, slope = self.design, -np.eye(len(theta))
        for j in range(self.p):
            slope[self.k + j, self.k + j] = -self.mover_shares.sum()
            if (
                self.k
            ):  # the mean of 1{mover} X^-1 W, which is (1 - pi) xi in section 3.1
                xi = design.times_w(design.qr.row_weights(j, self.mover_shares))
                slope[self.k + j, : self.k] = -xi @ self.step.to_delta
        return slope

    def solve(self) -> GMMSolution:
        """Solve the GMM from the closed form, which changes only to correct rounding error."""
        weights, start = self.design.panel.unit_weights, self.closed_form
        return UnitGMM(self.moments, self.jacobian, weights, n_exact=len(start)).solve(
            start
        )

    def average(self, theta: Array, population: str) -> tuple[Array, Array]:
        """Return beta^M, beta^S or pi beta^S + (1 - pi) beta^M, with its gradient."""
        k = self.k
        gradient = np.eye(self.p, len(theta), k)
        if population == "movers":
            return theta[k:-1], gradient
        movers, stayers = theta[k:-1], self.step.to_stayers @ theta[:k]
        share = theta[-1] if population == "all" else 1.0
        gradient *= 1 - share
        gradient[:, :k] = share * self.step.to_stayers
        if population == "all":
            gradient[:, -1] = stayers - movers
        return share * stayers + (1 - share) * movers, gradient

    def common(self, theta: Array) -> tuple[Array, Array]:
        """Return delta and its gradient, with the intercept shifts measured at X = 0."""
        design, mapping = self.design, self.step.to_delta.copy()
        by_term = np.split(mapping[: design.n_shifts], 1 + len(design.origin))
        for origin, slopes in zip(design.origin, by_term[1:], strict=True):
            by_term[0] -= origin * slopes
        mapping = mapping[self.step.kept]
        return mapping @ theta[: self.k], np.pad(mapping, ((0, 0), (0, self.p + 1)))

    def reported(self, theta: Array, population: str) -> tuple[Array, Array]:
        """Return `average` and then `common`, with their gradient."""
        values, gradients = zip(
            self.average(theta, population), self.common(theta), strict=True
        )
        return np.concatenate(values), np.vstack(gradients)
