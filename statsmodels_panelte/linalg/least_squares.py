"""Least squares that drops dependent columns and keeps its digits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..support.parallel import in_threads
from ..support.totals import ALONE, Total
from ..support.types import Array
from .groups import BLOCK, blocks

# Normal equations lose about log10(1 / smallest eigenvalue) digits.
_SMALLEST_EIGENVALUE = 1e-5
#: Below this share of its norm, what is left of a column is rounding error.
PRECISION = 1e-11
_FEW_COLUMNS = 10


class Solution(NamedTuple):
    """The coefficients of the independent columns, and (X'X)^-1 for them."""

    params: Array
    inverse: Array
    kept: Array


def column_norms(x: Array, weights: Array | None = None) -> Array:
    """Return each column's weighted Euclidean norm."""
    if weights is None and len(x) >= BLOCK and x.flags.f_contiguous:
        return np.sqrt([np.dot(column, column) for column in x.T])
    if weights is None:
        return np.sqrt(np.einsum("ij,ij->j", x, x))
    return np.sqrt(np.einsum("ij,ij,i->j", x, x, weights))


def sum_of_squares(values: Array, weights: Array | None = None) -> float:
    """Return the weighted sum of squares of a vector."""
    return float(column_norms(values[:, None], weights)[0] ** 2)


def _whitened(x: Array, y: Array, weights: Array | None, rows: slice) -> Array:
    """Return a block of rows of [x, y], times the roots of their weights."""
    block = np.empty((len(y[rows]), x.shape[1] + 1), order="F")
    block[:, :-1], block[:, -1] = x[rows], y[rows]
    if weights is not None:
        block *= np.sqrt(weights[rows])[:, None]
    return block


def _gram(x: Array) -> Array:
    """Return X'X. For a few long columns, BLAS is twice as fast with one at a time.

    ``np.dot`` lets other threads run meanwhile; with so small a result, ``@`` does not.
    """
    if x.shape[1] > _FEW_COLUMNS or len(x) < BLOCK:
        return np.dot(x.T, x)
    gram = np.empty((x.shape[1],) * 2)
    for j, column in enumerate(x.T):
        gram[j, j:] = gram[j:, j] = np.dot(column, x[:, j:])
    return gram


def _cross_products(x: Array, y: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return X'WX and X'Wy, by blocks, so that nothing large is copied."""
    if weights is None and len(x) <= BLOCK:
        return x.T @ x, y @ x

    def add(parts: list[slice]) -> Array:
        products = np.zeros((x.shape[1] + 1,) * 2)
        for rows in parts:
            products += _gram(_whitened(x, y, weights, rows))
        return products

    parts = blocks(len(x))
    products = np.add(*in_threads(add, (parts[::2], parts[1::2]), len(x)))
    return products[:-1, :-1], products[-1, :-1]


@dataclass
class _Rows:
    """Stands for some rows. Adding two gives R of the QR decomposition of both."""

    values: Array

    def __add__(self, other: "_Rows") -> "_Rows":
        stacked = np.vstack([self.values, other.values])
        return _Rows(np.asarray(np.linalg.qr(stacked, mode="r")))


def _triangle(x: Array, y: Array, weights: Array | None, total: Total = ALONE) -> Array:
    """Return R of the QR decomposition of [x, y], by blocks of rows."""
    triangle = _Rows(np.zeros((x.shape[1] + 1,) * 2))
    for rows in blocks(len(x)):
        triangle += _Rows(_whitened(x, y, weights, rows))
    return total(triangle).values


def _drop_dependent(triangle: Array, noise: Array) -> tuple[Array, Array]:
    """Delete from R each column that the earlier ones explain up to noise.

    A column inherits the noise of those it is regressed on, so a small
    difference of two large columns is still found dependent.
    """
    kept, j = np.arange(len(noise)), 0
    while j < len(kept):
        floor = noise[kept[j]]
        if j:
            slopes = linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])
            floor += np.abs(slopes) @ noise[kept[:j]]
        if abs(triangle[j, j]) > floor:
            j += 1
        else:
            kept = np.delete(kept, j)
            identity = np.eye(len(triangle))
            triangle = linalg.qr_delete(identity, triangle, j, which="col")[1][:-1]
    return triangle, kept


def least_squares(
    x: Array,
    y: Array,
    noise: Array | None = None,
    weights: Array | None = None,
    total: Total = ALONE,
) -> Solution:
    """Regress `y` on the independent columns of `x`, earlier columns first.

    Scaled normal equations serve a well-conditioned design, and QR the rest.

    Parameters
    ----------
    x, y : ndarray
        The design and the response.
    noise : ndarray, optional
        For each column, the norm below which it counts as zero. By default
        `PRECISION` of its own norm.
    weights : ndarray, optional
        The rows' weights.
    total : Total
        Adds the sums of the other parts of the data, if there are any.
    """
    if not x.shape[1]:
        return Solution(np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=np.intp))
    gram, moments = total(_cross_products(x, y, weights))
    norms = np.sqrt(gram.diagonal())
    noise = PRECISION * norms if noise is None else noise
    kept = np.flatnonzero(norms > noise)
    scale = np.outer(norms[kept], norms[kept])
    values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)] / scale)
    floor = np.sum(noise[kept] / norms[kept]) ** 2
    if not len(kept) or values[0] > max(_SMALLEST_EIGENVALUE, floor):
        inverse = (vectors / values) @ vectors.T / scale
        return Solution(inverse @ moments[kept], inverse, kept)
    triangle, kept = _drop_dependent(_triangle(x, y, weights, total), noise)
    root = linalg.solve_triangular(triangle[:-1, :-1], np.eye(len(kept)))
    params = linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
    return Solution(params, root @ root.T, kept)


def exceeds(matrix: Array, floor: float) -> bool:
    """Tell whether all eigenvalues of a symmetric matrix do, without finding them."""
    shifted = matrix.copy()
    shifted[np.diag_indices_from(shifted)] -= floor
    try:
        return bool(np.isfinite(np.linalg.cholesky(shifted).diagonal()).all())
    except np.linalg.LinAlgError:
        return False


def independent_columns(x: Array, noise: Array) -> Array:
    """List the columns that `least_squares` keeps; much faster if it keeps them all."""
    gram = x.T @ x
    norms = np.sqrt(gram.diagonal())
    if (norms > noise).all():
        floor = max(_SMALLEST_EIGENVALUE, np.sum(noise / norms) ** 2)
        if exceeds(gram / np.outer(norms, norms), floor):
            return np.arange(len(gram))
    return least_squares(x, np.zeros(len(x)), noise).kept


def orthonormal(x: Array, weights: Array | None = None) -> Array:
    """Return the triangular B that makes ``x @ B`` orthonormal under the weights.

    As in `least_squares`, cross-products serve a well-conditioned `x`, and QR the rest.
    """
    gram = _cross_products(x, np.zeros(len(x)), weights)[0]
    norms = np.sqrt(gram.diagonal())
    if len(norms) and norms.all():
        scaled = gram / np.outer(norms, norms)
        if np.linalg.eigvalsh(scaled)[0] > _SMALLEST_EIGENVALUE:
            root = np.linalg.cholesky(scaled).T
            return linalg.solve_triangular(root, np.eye(len(root))) / norms[:, None]
    return orthonormal_fit(x, np.zeros(len(x)), weights)[0]


def orthonormal_fit(
    x: Array, y: Array, weights: Array | None = None
) -> tuple[Array, Array]:
    """Return that B by QR, and the coefficients of `y` on ``x @ B``."""
    triangle = _triangle(x, y, weights)
    return np.linalg.inv(triangle[:-1, :-1]), triangle[:-1, -1]


def inverse_root(matrix: Array, tolerance: float = 1e-10) -> Array:
    """Return L, of as many columns as the rank, with L L' a generalised inverse.

    `matrix` is a covariance. It is scaled to a correlation first, so that the
    rank does not depend on the units of measurement.
    """
    spread = np.sqrt(np.clip(matrix.diagonal(), 0, None))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > tolerance * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
