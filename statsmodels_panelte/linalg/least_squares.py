"""Least squares that drops dependent columns and keeps its digits.

There are two methods. The normal equations are fast, and serve a well-conditioned
design. The QR decomposition serves the rest. Each comes as a function that sums over
rows and a function that solves, so that the rows can be summed a part at a time.
`least_squares` runs them for rows that are all in memory.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..support.parallel import in_threads
from ..support.types import Array
from .groups import BLOCK, blocks

#: Normal equations lose about log10(1 / smallest eigenvalue) digits.
SMALLEST_EIGENVALUE = 1e-5
#: Below this share of its norm, what is left of a column is rounding error.
PRECISION = 1e-11
_FEW_COLUMNS = 10


class LeastSquaresSolution(NamedTuple):
    """The coefficients of the independent columns, their (X'WX)^-1, and their positions."""

    params: Array
    inverse: Array
    kept: Array


class CrossProducts(NamedTuple):
    """X'WX, X'Wy and y'Wy. Those of two sets of rows add up."""

    xx: Array
    xy: Array
    yy: float

    @classmethod
    def of(cls, products: Array) -> "CrossProducts":
        """Split the matrix [X, y]' W [X, y]."""
        return cls(products[:-1, :-1], products[-1, :-1], float(products[-1, -1]))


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


def cross_products(x: Array, y: Array, weights: Array | None = None) -> CrossProducts:
    """Sum the products by blocks of rows, so that nothing large is copied."""
    if weights is None and len(x) <= BLOCK:
        return CrossProducts(x.T @ x, y @ x, float(y @ y))

    def add(parts: list[slice]) -> Array:
        products = np.zeros((x.shape[1] + 1,) * 2)
        for rows in parts:
            products += _gram(_whitened(x, y, weights, rows))
        return products

    parts = blocks(len(x))
    products = np.add(*in_threads(add, (parts[::2], parts[1::2]), len(x)))
    return CrossProducts.of(products)


@dataclass
class TriangularFactor:
    """R of the QR decomposition of some rows. Adding two gives R for all their rows."""

    values: Array

    def __add__(self, other: "TriangularFactor") -> "TriangularFactor":
        stacked = np.vstack([self.values, other.values])
        return TriangularFactor(np.asarray(np.linalg.qr(stacked, mode="r")))


def triangular_factor(
    x: Array, y: Array, weights: Array | None = None
) -> TriangularFactor:
    """Decompose W^(1/2) [X, y], by blocks of rows."""
    factor = TriangularFactor(np.zeros((x.shape[1] + 1,) * 2))
    for rows in blocks(len(x)):
        factor += TriangularFactor(_whitened(x, y, weights, rows))
    return factor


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


def solve_normal_equations(
    products: CrossProducts, noise: Array, norms: Array | None = None
) -> LeastSquaresSolution | None:
    """Solve X'WX b = X'Wy, or return None if that would lose too many digits.

    A column whose norm is below its `noise` is dropped. If the products are differences
    of larger sums, `norms` gives the columns' norms in those, which set the rounding error.
    """
    norms = np.sqrt(products.xx.diagonal()) if norms is None else norms
    kept = np.flatnonzero(norms > noise)
    scale = np.outer(norms[kept], norms[kept])
    values, vectors = np.linalg.eigh(products.xx[np.ix_(kept, kept)] / scale)
    floor = np.sum(noise[kept] / norms[kept]) ** 2
    if len(kept) and not values[0] > max(SMALLEST_EIGENVALUE, floor):
        return None
    inverse = (vectors / values) @ vectors.T / scale
    return LeastSquaresSolution(inverse @ products.xy[kept], inverse, kept)


def solve_by_qr(factor: TriangularFactor, noise: Array) -> LeastSquaresSolution:
    """Solve R b = Q'y, without the columns that earlier ones explain up to `noise`."""
    triangle, kept = _drop_dependent(factor.values, noise)
    root = linalg.solve_triangular(triangle[:-1, :-1], np.eye(len(kept)))
    params = linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
    return LeastSquaresSolution(params, root @ root.T, kept)


def least_squares(
    x: Array, y: Array, noise: Array | None = None, weights: Array | None = None
) -> LeastSquaresSolution:
    """Regress `y` on the independent columns of `x`, earlier columns first.

    Parameters
    ----------
    x, y : ndarray
        The design and the response.
    noise : ndarray, optional
        For each column, the norm below which it counts as zero. By default
        `PRECISION` of its own norm.
    weights : ndarray, optional
        The rows' weights.
    """
    if not x.shape[1]:
        none = np.zeros(0, dtype=np.intp)
        return LeastSquaresSolution(np.zeros(0), np.zeros((0, 0)), none)
    products = cross_products(x, y, weights)
    if noise is None:
        noise = PRECISION * np.sqrt(products.xx.diagonal())
    solution = solve_normal_equations(products, noise)
    return solution or solve_by_qr(triangular_factor(x, y, weights), noise)


def exceeds(matrix: Array, floor: float) -> bool:
    """Tell whether all eigenvalues of a symmetric matrix exceed `floor`, by Cholesky."""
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
        floor = max(SMALLEST_EIGENVALUE, np.sum(noise / norms) ** 2)
        if exceeds(gram / np.outer(norms, norms), floor):
            return np.arange(len(gram))
    return least_squares(x, np.zeros(len(x)), noise).kept


def orthonormal(x: Array, weights: Array | None = None) -> Array:
    """Return the triangular B that makes ``x @ B`` orthonormal under the weights.

    As in `least_squares`, cross-products serve a well-conditioned `x`, and QR the rest.
    """
    gram = cross_products(x, np.zeros(len(x)), weights).xx
    norms = np.sqrt(gram.diagonal())
    if len(norms) and norms.all():
        scaled = gram / np.outer(norms, norms)
        if np.linalg.eigvalsh(scaled)[0] > SMALLEST_EIGENVALUE:
            root = np.linalg.cholesky(scaled).T
            return linalg.solve_triangular(root, np.eye(len(root))) / norms[:, None]
    return orthonormal_fit(x, np.zeros(len(x)), weights)[0]


def orthonormal_fit(
    x: Array, y: Array, weights: Array | None = None
) -> tuple[Array, Array]:
    """Return the B of `orthonormal` by QR, and the coefficients of `y` on ``x @ B``."""
    triangle = triangular_factor(x, y, weights).values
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
