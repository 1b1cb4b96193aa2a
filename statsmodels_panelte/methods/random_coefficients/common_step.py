"""The first step: estimating delta, the coefficients that all units share.

With T = p this is a regression among the stayers (Graham and Powell's eq. 13, 15 and
18). With T > p it is a regression of Y on W, after each unit's own X has been
partialled out of both (section 4.2).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...formula.blocks import check_size
from ...linalg.groups import blocks
from ...linalg.least_squares import (
    PRECISION,
    column_norms,
    least_squares,
    orthonormal_fit,
)
from ...support.types import Array
from .matrices import UnitMatrices

# Below this share of its sum of squares, what is left of a shift is rounding error.
_GRAM_PRECISION = 1e-10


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
        Maps coordinates to beta^S. It has no rows unless the step is local linear.
    moments : callable
        Maps coordinates to each unit's moments, before the sampling weights.
    kept : ndarray
        The positions of the independent columns of W.
    aliases : dict
        For each collinear column, a change in delta that leaves the fit the same.
    contributing : ndarray
        A mask of the units that contribute to the estimate.
    """

    coords: Array
    to_delta: Array
    to_stayers: Array
    moments: Callable[[Array], Array]
    kept: Array
    aliases: dict[int, Array]
    contributing: Array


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
    w = np.hstack([design.shifts[rows].toarray(), design.common[rows]])
    w = w.reshape(len(adjugates), p, len(design.w_names))
    y = np.einsum("ikt,it->ik", adjugates, design.y[rows].reshape(-1, p))
    own = determinants[units, None, None] * np.eye(p)
    noise = np.concatenate([np.abs(own), np.abs(adjugates) @ np.abs(w)], axis=2)
    return y, np.concatenate([own, adjugates @ w], axis=2), PRECISION * noise


def stayer_step(
    design: UnitMatrices, stayers: Array, local_linear: bool, row_scale: Array
) -> CommonStep:
    """Estimate delta by least squares among the stayers (eq. 18).

    With X* the adjugate of X, and sums over the units with abs(det(X)) <= h::

        delta = [sum (X* W)'(X* W)]^-1 sum (X* W)'(X* Y)

    Parameters
    ----------
    design : UnitMatrices
        The data, with T = p.
    stayers : ndarray
        A mask of the units within the bandwidth.
    local_linear : bool
        Add the regressors det(X) I, whose coefficients are beta^S (eq. 15, section 5.3).
    row_scale : ndarray
        Multiplies a unit's p equations; it has shape (p,) or (stayers, p). Ones give
        eq. 18. For p = 2, (0, 1) keeps only the change in Y, which gives eq. 13.

    Notes
    -----
    A column of W that is collinear with det(X) I counts as not identified even without
    `local_linear`, since its variation would vanish as the bandwidth shrinks.
    """
    p, q = design.p, len(design.w_names)
    y, z, noise = adjugate_system(design, stayers)
    y, z, noise = y * row_scale, z * row_scale[..., None], noise * row_scale[..., None]
    root = np.sqrt(design.shares[stayers]).repeat(y.shape[1])
    stacked, target = z.reshape(y.size, p + q) * root[:, None], y.ravel() * root
    floor = column_norms(noise.reshape(y.size, p + q), root**2)
    free = least_squares(stacked, target, floor).kept

    aliases = {}
    for j in np.setdiff1d(np.arange(p, p + q), free):
        direction = np.eye(p + q)[j]
        basis, coords = orthonormal_fit(stacked[:, free], stacked[:, j])
        direction[free] = -basis @ coords
        aliases[int(j - p)] = direction[p:]

    fitted = free if local_linear else free[free >= p]
    basis, coords = orthonormal_fit(stacked[:, fitted], target)
    mapping = np.zeros((p + q, len(fitted)))
    mapping[fitted] = basis
    rotated = z @ mapping

    def moments(coords: Array) -> Array:
        values = np.zeros((len(stayers), len(coords)))
        values[stayers] = np.einsum("itk,it->ik", rotated, y - rotated @ coords)
        return values

    own, kept = mapping[: p * local_linear], free[free >= p] - p
    contributing = stayers & (design.qr.rank >= p - 1)
    return CommonStep(coords, mapping[p:], own, moments, kept, aliases, contributing)


# T > p


def _independent(gram: Array, floor: Array) -> tuple[Array, Array]:
    """Return F with F'AF = I for a Gram matrix A, and the independent columns of A.

    This is a Cholesky decomposition that skips a column whose pivot is below `floor`.
    """
    lower, kept = np.zeros_like(gram), []
    for j in range(len(gram)):
        rest = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > floor[j]:
            lower[j:, j] = rest / np.sqrt(rest[0])
            kept.append(j)
    basis = np.zeros((len(gram), len(kept)))
    if kept:
        triangle = lower[np.ix_(kept, kept)].T
        basis[kept] = linalg.solve_triangular(triangle, np.eye(len(kept)))
    return basis, np.array(kept, dtype=np.intp)


def _shifts_by_unit(design: UnitMatrices, values: Array) -> Array:
    """Return v_i'W_i for the shifts, units by shifts."""
    units, rows = design.panel.unit, len(values)
    layout = np.arange(rows, dtype=np.int32), np.r_[units.first, rows].astype(np.int32)
    summing = sparse.csr_array((values, *layout), shape=(units.size, rows))
    sums = np.empty((units.size, design.n_shifts))
    for own in blocks(units.size):
        sums[own] = (summing[own] @ design.shifts).toarray()
    return sums


def _shift_gram(design: UnitMatrices, shares: Array) -> tuple[Array, Array]:
    """Return the mean of W'MW = W'W - W'QQ'W for the shifts, and the diagonal of W'W."""
    if not design.n_shifts:
        return np.zeros((0, 0)), np.zeros(0)
    gram, units = np.zeros((design.n_shifts,) * 2), design.panel.unit
    for rows in blocks(len(units.codes)):
        part = design.shifts[rows]
        part.data = part.data * np.sqrt(shares[units.codes[rows]]).repeat(
            np.diff(part.indptr)
        )
        gram += (part.T @ part).toarray()
    raw = gram.diagonal().copy()
    for q in design.qr.q:
        loadings = _shifts_by_unit(design, q)
        loadings *= np.sqrt(shares)[:, None]
        gram -= loadings.T @ loadings
        del loadings
    return gram, raw


def within_step(design: UnitMatrices, among: Array | None = None) -> CommonStep:
    """Estimate delta when T > p (section 4.2).

    The paper's condition is E[Z'(Y - W delta) | W, X] = 0 for any Z with Z'X = 0. We
    take Z = M W, where M = I - X (X'X)^-1 X', which gives::

        delta = [sum W'MW]^-1 sum W'MY

    The sums are over the units with more rows than the rank of their X, and only over
    those in the mask `among` if it is given. The time shifts are sparse, so they are
    solved for from cross-products and then partialled out of the other columns of W.
    """
    units, qr, shifts = design.panel.unit, design.qr, design.shifts
    contributing = (units.counts > qr.rank) & (True if among is None else among)
    shares = design.shares * contributing
    weights, q, s = units.expand(shares), len(design.w_names), design.n_shifts
    gram, raw = _shift_gram(design, shares)
    shift_basis, kept = _independent(gram, _GRAM_PRECISION * raw)

    def on_shifts(resid: Array) -> Array:
        return shift_basis.T @ (shifts.T @ (weights * resid))

    # Each row of `directions` is a delta; `rest` holds M W delta for the regressors'.
    directions, rest = np.eye(q), np.empty((len(weights), q - s), order="F")
    directions[:s, :s] -= gram @ shift_basis @ shift_basis.T
    for j in range(s, q):
        directions[j, :s] = -shift_basis @ on_shifts(qr.resid(design.common[:, j - s]))
        rest[:, j - s] = qr.resid(design.w_times(directions[j]))
    aliases = {int(j): directions[j] for j in np.setdiff1d(np.arange(s), kept)}

    y = qr.resid(qr.resid(design.y)) if q else design.y  # twice, for a large level
    free, basis, coords = np.zeros(0, dtype=np.intp), np.zeros((0, 0)), np.zeros(0)
    if q > s:
        root = np.sqrt(weights)
        stacked, floor = rest * root[:, None], column_norms(design.common, weights)
        free = least_squares(stacked, y * root, PRECISION * floor).kept
        basis, coords = orthonormal_fit(stacked[:, free], y * root)
        for j in np.setdiff1d(np.arange(q - s), free):
            slopes = basis @ (basis.T @ (stacked[:, j] @ stacked[:, free]))
            aliases[int(s + j)] = directions[s + j] - slopes @ directions[s + free]
        rest = rest[:, free] @ basis
    to_delta = np.hstack(
        [np.eye(q, s) @ shift_basis, directions[s + free].T @ basis],
    )

    def moments(coords: Array) -> Array:
        if not len(coords):
            return np.zeros((units.size, 0))
        resid = qr.resid(design.w_times(to_delta @ coords))
        np.subtract(y, resid, out=resid)
        values = _shifts_by_unit(design, resid) @ shift_basis
        values = np.hstack([values, units.sum(rest, resid)])
        return np.multiply(values, contributing[:, None], out=values)

    coords, kept = np.r_[on_shifts(y), coords], np.r_[kept, s + free]
    own = np.zeros((0, len(coords)))
    return CommonStep(coords, to_delta, own, moments, kept, aliases, contributing)
