"""The first step: the coefficients delta that all units share.

With T = p it is a regression among the stayers (eq. 13, eq. 18, section 5.3).
With T > p it is a regression on what each unit's X leaves of Y and W (section 4.2).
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
from .matrices import Design

# Below this share of its sum of squares, what is left of a shift is rounding error.
_GRAM_PRECISION = 1e-10


@dataclass(eq=False)
class CommonStep:
    """A solved first step, in coordinates whose mean moment has derivative -I.

    Attributes
    ----------
    coords : ndarray
        The solution.
    to_delta, to_stayers : ndarray
        Map it to delta, with zeros for dependent columns, and to beta^S, which
        has no rows unless the step is local linear.
    moments : callable
        Maps coordinates to each unit's unweighted moments.
    kept : ndarray
        The independent columns of W.
    aliases : dict
        For each other column, a direction of delta that the data leave open.
    informing : ndarray
        Which units the step rests on.
    """

    coords: Array
    to_delta: Array
    to_stayers: Array
    moments: Callable[[Array], Array]
    kept: Array
    aliases: dict[int, Array]
    informing: Array


# T = p


def adjugate_system(design: Design, units: Array) -> tuple[Array, Array, Array]:
    """Return adj(X)Y, [det(X) I, adj(X)W] and the latter's rounding error, by unit."""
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
    design: Design, stayers: Array, local_linear: bool, row_scale: Array
) -> CommonStep:
    """Regress adj(X)Y on adj(X)W among the stayers (eq. 18).

    `local_linear` adds det(X) I, whose coefficients are beta^S (section 5.3).
    `row_scale` multiplies the p rows, alike or by unit: ones give eq. 18, and for
    p = 2, (0, 1) leaves the change in Y (eq. 13).
    Columns of W are judged after det(X) I either way: what only the band's width
    tells apart from the units' own coefficients is not identified.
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
    informing = stayers & (design.qr.rank >= p - 1)
    return CommonStep(coords, mapping[p:], own, moments, kept, aliases, informing)


# T > p


def _independent(gram: Array, floor: Array) -> tuple[Array, Array]:
    """Return F with F'AF = I on a Gram matrix's independent columns, and those."""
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


def _shifts_by_unit(design: Design, values: Array) -> Array:
    """Return v_i'W_i for the shifts, units by shifts."""
    units, rows = design.panel.unit, len(values)
    layout = np.arange(rows, dtype=np.int32), np.r_[units.first, rows].astype(np.int32)
    summing = sparse.csr_array((values, *layout), shape=(units.size, rows))
    sums = np.empty((units.size, design.n_shifts))
    for own in blocks(units.size):
        sums[own] = (summing[own] @ design.shifts).toarray()
    return sums


def _shift_gram(design: Design, shares: Array) -> tuple[Array, Array]:
    """Return the mean of W'MW for the shifts, as W'W - W'QQ'W, and W'W's diagonal."""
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


def within_step(design: Design, among: Array | None = None) -> CommonStep:
    """Solve E[W'M(Y - W delta)] = 0, M being the residual maker of X (section 4.2).

    Every unit with more rows than rank takes part, or those of them `among` some.
    The shifts are solved for from sums, and then partialled out of the common
    regressors row by row.
    """
    units, qr, shifts = design.panel.unit, design.qr, design.shifts
    informing = (units.counts > qr.rank) & (True if among is None else among)
    shares = design.shares * informing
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
        return np.multiply(values, informing[:, None], out=values)

    coords, kept = np.r_[on_shifts(y), coords], np.r_[kept, s + free]
    own = np.zeros((0, len(coords)))
    return CommonStep(coords, to_delta, own, moments, kept, aliases, informing)
