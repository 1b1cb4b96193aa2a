"""The first step: estimating delta, the coefficients that all units share.

With T = p this is a regression among the stayers (Graham and Powell's eq. 13, 15 and
18). With T > p it is a regression of Y on W, after each unit's own X has been
partialled out of both (section 4.2).

The triangular factor R of a regression's rows has the same cross-products as they do.
So each partition returns its R, and the regression is solved on the few rows of their sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...formula.blocks import check_size
from ...linalg.least_squares import (
    PRECISION,
    TriangularFactor,
    column_norms,
    independent_columns,
    orthonormal_fit,
    triangular_factor,
)
from ...support.types import Array
from .layout import Layout
from .matrices import UnitMatrices

# Below this share of its sum of squares, what is left of a shift is rounding error.
_GRAM_PRECISION = 1e-10


class FirstStepSums(NamedTuple):
    """R for the regressors and the response, and the regressors' squared rounding errors."""

    factor: TriangularFactor
    noise: Array


@dataclass(eq=False)
class CommonStep:
    """The solved first step.

    Its regressors are made orthonormal, so that the derivative of the mean moment is
    -I. The coefficients on those orthonormal regressors are called the coordinates.

    Attributes
    ----------
    coords : ndarray
        The estimated coordinates.
    to_delta : ndarray
        Maps coordinates to delta, with zeros for the collinear columns of W.
    to_stayers : ndarray
        Maps coordinates to beta^S. It has no rows if T > p, and is zero unless the step
        is local linear.
    kept : ndarray
        The positions of the independent columns of W.
    aliases : dict
        For each collinear column, a change in delta that leaves the fit the same.
    """

    coords: Array
    to_delta: Array
    to_stayers: Array
    kept: Array
    aliases: dict[int, Array]


def solve_first_step(
    sums: FirstStepSums, layout: Layout, local_linear: bool = False
) -> CommonStep:
    """Solve the regression of a `StayerStep` or a `WithinStep`.

    With T = p, `local_linear` keeps the regressors det(X) I, whose coefficients are beta^S
    (eq. 15, section 5.3). A column of W that is collinear with them counts as not
    identified even without it, since its variation would vanish as the bandwidth shrinks.
    """
    x, y = sums.factor.values[:, :-1], sums.factor.values[:, -1]
    size, p = x.shape[1], layout.p * layout.square
    if layout.square:
        free = independent_columns(x, np.sqrt(sums.noise))
    else:
        free = _independent_within(x, sums.noise, layout.n_shifts)

    aliases = {}
    if len(lost := np.setdiff1d(np.arange(p, size), free)):
        basis = orthonormal_fit(x[:, free], y)[0]
        directions = np.eye(size)[lost]
        directions[:, free] = -x[:, lost].T @ (x[:, free] @ basis) @ basis.T
        aliases = dict(zip((lost - p).tolist(), directions[:, p:], strict=True))

    fitted = free if local_linear else free[free >= p]
    basis, coords = orthonormal_fit(x[:, fitted], y)
    mapping = np.zeros((size, len(fitted)))
    mapping[fitted] = basis
    return CommonStep(coords, mapping[p:], mapping[:p], free[free >= p] - p, aliases)


# T = p


def adjugate_system(design: UnitMatrices, units: Array) -> tuple[Array, Array, Array]:
    """Return the regression of section 4.1 for some units.

    Multiplying eq. 16 by the adjugate X* = det(X) X^-1 gives::

        E[X* Y | W, X] = det(X) beta(X) + X* W delta

    Returns X* Y, the regressors [det(X) I, X* W], and a bound on the rounding error in
    each regressor. The first axis of each is the unit.
    """
    p, (adjugates, determinants) = design.p, design.cofactors
    adjugates, rows = adjugates[units], np.flatnonzero(np.repeat(units, p))
    check_size(len(rows), p + len(design.w_names), "the time effects")
    w = np.hstack([design.shifts.matrix[rows].toarray(), design.common[rows]])
    w = w.reshape(len(adjugates), p, len(design.w_names))
    y = np.einsum("ikt,it->ik", adjugates, design.y[rows].reshape(-1, p))
    own = determinants[units, None, None] * np.eye(p)
    noise = np.concatenate([np.abs(own), np.abs(adjugates) @ np.abs(w)], axis=2)
    return y, np.concatenate([own, adjugates @ w], axis=2), PRECISION * noise


class StayerStep:
    """The regression that estimates delta among the stayers (eq. 18).

    With X* the adjugate of X, and sums over the units with abs(det(X)) <= h::

        delta = [sum (X* W)'(X* W)]^-1 sum (X* W)'(X* Y)

    Parameters
    ----------
    design : UnitMatrices
        The data, with T = p.
    stayers : ndarray
        A mask of the units within the bandwidth.
    row_scale : ndarray
        Multiplies a unit's p equations; it has shape (p,) or (stayers, p). Ones give
        eq. 18. For p = 2, (0, 1) keeps only the change in Y, which gives eq. 13.

    Attributes
    ----------
    contributing : ndarray
        A mask of the units that contribute to the estimate.
    """

    def __init__(self, design: UnitMatrices, stayers: Array, row_scale: Array) -> None:
        self.design, self.stayers = design, stayers
        self.contributing = stayers & (design.qr.rank >= design.p - 1)
        y, z, noise = adjugate_system(design, stayers)
        self.y, self.z = y * row_scale, z * row_scale[..., None]
        self.noise = noise * row_scale[..., None]

    def sums(self) -> FirstStepSums:
        """Sum the regression of X* Y on [det(X) I, X* W]."""
        shape = self.y.size, self.z.shape[2]
        weights = self.design.shares[self.stayers].repeat(self.design.p)
        return FirstStepSums(
            triangular_factor(self.z.reshape(shape), self.y.ravel(), weights),
            column_norms(self.noise.reshape(shape), weights) ** 2,
        )

    def moments(self, step: CommonStep, coords: Array, resid: Array) -> Array:
        """Return each unit's moments at some coordinates, before the sampling weights."""
        rotated = self.z @ np.vstack([step.to_stayers, step.to_delta])
        values = np.zeros((len(self.stayers), len(coords)))
        values[self.stayers] = np.einsum(
            "itk,it->ik", rotated, self.y - rotated @ coords
        )
        return values


# T > p


def _pivoted_cholesky(gram: Array, squares: Array) -> tuple[Array, Array]:
    """Return L of full column rank with L L' = `gram`, and the rows that make a triangle.

    A partition may have so few units that `gram` is singular. It is a difference of larger
    sums, whose diagonal `squares` sets its rounding error.
    """
    if not len(gram):
        return gram, np.zeros(0, dtype=np.intp)
    scale, least = np.sqrt(np.where(squares > 0, squares, 1)), 1e-2 * _GRAM_PRECISION
    factor, order, rank, _ = linalg.lapack.dpstrf(gram / np.outer(scale, scale), least)
    rank = np.count_nonzero(factor.diagonal()[:rank] ** 2 > least)
    lower = np.triu(factor[:rank]).T[np.argsort(order)] * scale[:, None]
    return lower, order[:rank] - 1


def _independent_within(x: Array, noise: Array, s: int) -> Array:
    """List the independent columns of M W, of which the first `s` are the shifts.

    The shifts' part of R comes from cross-products. So it has fewer digits than the
    rest, and is judged apart.
    """
    gram, lower = x[:, :s].T @ x[:, :s], np.zeros((s, s))
    for j in range(s):  # a Cholesky decomposition that skips the collinear columns
        rest = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > noise[j]:
            lower[j:, j] = rest / np.sqrt(rest[0])
    kept = np.flatnonzero(lower.diagonal())
    if x.shape[1] == s:
        return kept
    triangle = np.asarray(np.linalg.qr(np.c_[x[:, kept], x[:, s:]], "r"))
    rest = triangle[len(kept) :, len(kept) :]
    return np.r_[kept, s + independent_columns(rest, np.sqrt(noise[s:]))]


class WithinStep:
    """The regression that estimates delta when T > p (section 4.2).

    The paper's condition is E[Z'(Y - W delta) | W, X] = 0 for any Z with Z'X = 0. We
    take Z = M W, where M = I - X (X'X)^-1 X', which gives::

        delta = [sum W'MW]^-1 sum W'MY

    Attributes
    ----------
    contributing : ndarray
        A mask of the units in the sums. They have more rows than the rank of their X, and
        are in the mask `among` if it is given.
    """

    def __init__(self, design: UnitMatrices, among: Array | None = None) -> None:
        self.design = design
        self.contributing = design.panel.unit.counts > design.qr.rank
        if among is not None:
            self.contributing &= among

    @cached_property
    def _common(self) -> Array:
        """M times the columns of W that are not shifts."""
        values = np.empty(self.design.common.shape, order="F")
        for j, column in enumerate(self.design.common.T):
            values[:, j] = self.design.qr.fit(column)[0]
        return values

    def sums(self) -> FirstStepSums:
        """Sum the regression of M Y on M W.

        The shifts S are sparse, and M S is not. So their rows of R come from
        S'MS = S'S - S'QQ'S. The last rows come from what the shifts leave of the others.
        """
        design, qr, shifts = self.design, self.design.qr, self.design.shifts
        shares, s = design.shares * self.contributing, design.n_shifts
        weights = design.panel.unit.expand(shares)
        gram = shifts.gram(weights)
        squares = gram.diagonal().copy()
        for q in qr.q if s else ():
            loadings = shifts.by_unit(q)
            loadings *= np.sqrt(shares)[:, None]
            gram -= loadings.T @ loadings
        lower, kept = _pivoted_cholesky(gram, squares)

        factor = np.zeros((len(design.w_names) + 1,) * 2)
        rest, y = self._common.copy(order="F"), design.outcome_fit[0]
        if k := len(kept):
            totals = [shifts.total(weights * own)[kept] for own in (*rest.T, y)]
            factor[:k, :s] = lower.T
            factor[:k, s:] = linalg.solve_triangular(
                lower[kept], np.transpose(totals), lower=True
            )
            slopes = np.zeros((s, rest.shape[1] + 1))
            slopes[kept] = linalg.solve_triangular(lower[kept].T, factor[:k, s:])
            for j, column in enumerate(design.common.T):
                rest[:, j] = qr.fit(column - shifts.times(slopes[:, j]))[0]
        if rest.shape[1]:
            factor[s:, s:] = triangular_factor(rest, y, weights).values
        noise = PRECISION * column_norms(design.common, weights)
        floor = np.r_[_GRAM_PRECISION * squares, noise**2]
        return FirstStepSums(TriangularFactor(factor), floor)

    def moments(self, step: CommonStep, coords: Array, resid: Array) -> Array:
        """Return each unit's moments, given M (Y - W delta) at these coordinates."""
        design, s = self.design, self.design.n_shifts
        values = design.shifts.by_unit(resid) @ step.to_delta[:s]
        if len(design.common_columns):
            values += design.panel.unit.sum(self._common, resid) @ step.to_delta[s:]
        values[~self.contributing] = 0
        return values


def within_residuals(design: UnitMatrices) -> tuple[Array, int]:
    """Return M (Y - W delta) for a whole panel, and the number of units that have any."""
    within = WithinStep(design)
    step = solve_first_step(within.sums(), design)
    resid = design.net_fit(step.to_delta @ step.coords)[0]
    return resid, int(within.contributing.sum())
