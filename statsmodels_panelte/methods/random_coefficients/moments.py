"""The moments of both steps, stacked in one exactly identified GMM (section 5.3)."""

from typing import NamedTuple

import numpy as np

from ...solvers.gmm import UnitGMM
from ...support.parallel import side_by_side
from ...support.stepwise import Largest
from ...support.types import Array
from .bandwidths import is_stayer
from .common_step import FirstStepSums, StayerStep, WithinStep, solve_first_step
from .layout import Layout
from .matrices import UnitMatrices


def uses_changes(layout: Layout, local_linear: bool) -> bool:
    """Tell whether delta is the stayers' mean change (eq. 13), which needs T = p = 2."""
    plain = layout.has_unit_intercept and layout.time_effects != "slopes"
    return plain and layout.square and layout.p == 2 and not local_linear


class StackedSums(NamedTuple):
    """All that the mean of the moments depends on.

    Attributes
    ----------
    first : FirstStepSums
        The regression that estimates delta.
    on_y, on_w : ndarray
        The means of 1{mover} X^-1 Y and of 1{mover} X^-1 W. The second is (1 - pi) xi
        in section 4.1.
    shares : ndarray
        The movers' and the stayers' shares of the sampling weight.
    moving : int
        The number of units whose determinant is not zero.
    largest : Largest
        The largest absolute determinant.
    """

    first: FirstStepSums
    on_y: Array
    on_w: Array
    shares: Array
    moving: int
    largest: Largest


class TrimmedUnits:
    """A partition's units, divided into movers and stayers, with their first step.

    With T = p = 2 and no slope shifts, delta is the stayers' mean change (eq. 13).
    Other cases with T = p use eq. 18, or the local linear fit of eq. 15 and section 5.3.
    With T > p, delta comes from section 4.2.
    """

    def __init__(
        self, design: UnitMatrices, bandwidth: float, local_linear: bool
    ) -> None:
        self.design, self.stayers = design, is_stayer(design.determinant, bandwidth)
        row_scale = np.ones(design.p)
        row_scale[0] = not uses_changes(design, local_linear)
        self.first: StayerStep | WithinStep = (
            StayerStep(design, self.stayers, row_scale)
            if design.square
            else WithinStep(design)
        )

    def sums(self) -> StackedSums:
        """Sum both steps. The movers' average is linear in delta, so it need not be known."""
        design = self.design
        movers = design.shares * ~self.stayers

        def second() -> tuple[Array, Array]:
            return movers @ design.outcome_fit[1], design.summed_coefficients(movers)

        first, means = side_by_side(self.first.sums, second, len(design.y))
        return StackedSums(
            first,
            *means,
            np.array([movers.sum(), design.shares @ self.stayers]),
            int(np.count_nonzero(design.determinant)),
            Largest(np.abs(design.determinant).max(initial=0)),
        )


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
    jacobian : ndarray
        The derivative of the mean of psi, which is the same at any theta.
    theta : ndarray
        The solution.
    bread : ndarray
        Maps a unit's moments to its influence on theta.
    """

    def __init__(self, layout: Layout, total: StackedSums, local_linear: bool) -> None:
        self.layout, self.local_linear = layout, local_linear
        self.step = step = solve_first_step(total.first, layout, local_linear)
        self.k, self.p = k, p = len(step.coords), layout.p
        self.jacobian = -np.diag(np.r_[np.ones(k), [total.shares[0]] * p, 1])
        self.jacobian[k:-1, :k] = -total.on_w @ step.to_delta
        at_zero = np.r_[step.coords, total.on_y, total.shares[1]]
        # An exactly identified GMM needs only the mean moment, as its one observation.
        solved = UnitGMM(
            lambda theta: (at_zero + self.jacobian @ theta)[None],
            lambda _: self.jacobian,
            np.ones(1),
            n_exact=len(at_zero),
        ).solve(np.zeros(len(at_zero)))
        self.theta, self.bread = solved.params, solved.linear.bread()

    def by_unit(self, units: TrimmedUnits, theta: Array) -> tuple[Array, Array]:
        """Return psi_i(theta), and each unit's own (X'X)^-1 X'(Y - W delta) (section 4.2)."""
        k, stayers = self.k, units.stayers
        resid, own = units.design.net_fit(self.step.to_delta @ theta[:k])
        moments = np.empty((len(stayers), len(theta)), order="F")
        moments[:, :k] = units.first.moments(self.step, theta[:k], resid)
        moments[:, k:-1] = (own - theta[k:-1]) * ~stayers[:, None]
        moments[:, -1] = stayers - theta[-1]
        return moments, own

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
        layout, mapping = self.layout, self.step.to_delta.copy()
        by_term = np.split(mapping[: layout.n_shifts], 1 + len(layout.origin))
        for origin, slopes in zip(layout.origin, by_term[1:], strict=True):
            by_term[0] -= origin * slopes
        mapping = mapping[self.step.kept]
        return mapping @ theta[: self.k], np.pad(mapping, ((0, 0), (0, self.p + 1)))

    def reported(self, theta: Array, population: str) -> tuple[Array, Array]:
        """Return `average` and then `common`, with their gradient."""
        values, gradients = zip(
            self.average(theta, population), self.common(theta), strict=True
        )
        return np.concatenate(values), np.vstack(gradients)
