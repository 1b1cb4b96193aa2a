"""Linear algebra on every unit's own matrix, for all units at once."""

import numpy as np
from scipy import sparse

from ...columns.ids import Factor
from ...linalg.groups import Groups
from ...linalg.least_squares import PRECISION
from ...support.errors import PanelDataError
from ...support.types import Array

MAX_WHITENING_CELLS = 200_000_000
# A residual below this share of its column has lost digits, and is swept a second time.
_CANCELLED = 1e-2


class UnitQR:
    """X_i = Q_i R_i for each unit, by Gram-Schmidt on group sums.

    Units may differ in length. A column that the earlier ones explain up to
    rounding error gets a zero in Q and on R's diagonal, whatever its scale. Rounding
    error is judged by the column's norm in the unit, or by its `typical` norm if larger.

    Attributes
    ----------
    q : list of ndarray
        The columns of Q, by row of the panel.
    inverse : ndarray
        R_i^-1, units by p by p; zero for a unit of deficient rank.
    rank, root_determinant : ndarray
        Each X_i's rank, and the square root of det(X_i'X_i).
    """

    def __init__(self, columns: list[Array], units: Groups, typical: list) -> None:
        self.units, p = units, len(columns)
        self.q: list[Array] = []
        inverse = np.zeros((units.size, p, p), order="F")
        noise = np.zeros((units.size, p), order="F")
        self.rank = np.zeros(units.size, int)
        self.root_determinant = np.ones(units.size)
        for j, column in enumerate(columns):
            rest, loadings = self._sweep(column)
            length = np.sqrt(units.sum(rest, rest))
            own = np.sqrt(length**2 + np.einsum("ik,ik->i", loadings, loadings))
            if ((length < _CANCELLED * own) & (length > 1e-2 * PRECISION * own)).any():
                rest, correction = self._sweep(rest)
                loadings, length = loadings + correction, np.sqrt(units.sum(rest, rest))
            slopes = np.einsum("ikl,il->ik", inverse[:, :j, :j], loadings)
            noise[:, j] = PRECISION * np.maximum(own, typical[j])
            floor = noise[:, j] + np.einsum("ik,ik->i", np.abs(slopes), noise[:, :j])
            free = length > floor
            scale = np.divide(1, length, out=np.zeros(units.size), where=free)
            inverse[:, :j, j], inverse[:, j, j] = -slopes * scale[:, None], scale
            self.q.append(self._scaled(rest, scale))
            self.rank += free
            self.root_determinant *= length * free
        inverse[self.rank < p] = 0
        self.inverse = inverse

    def _scaled(self, column: Array, by_unit: Array) -> Array:
        """Multiply each unit's rows of a column by a number of its own."""
        product = self.units.expand(by_unit)
        return np.multiply(product, column, out=product)

    def _sweep(self, values: Array) -> tuple[Array, Array]:
        """Return the residuals v_i - Q_i Q_i'v_i of a column, and the loadings Q_i'v_i."""
        loadings = np.empty((self.units.size, len(self.q)), order="F")
        for k, q in enumerate(self.q):
            loadings[:, k] = self.units.sum(q, values)
            fitted = self._scaled(q, loadings[:, k])
            values = np.subtract(values, fitted, out=fitted)
        return values, loadings

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Regress a column on each unit's own X.

        Returns the residuals M_i v_i, and the coefficients (X_i'X_i)^-1 X_i'v_i, which are
        zero where the rank is deficient.
        """
        resid, loadings = self._sweep(values)
        if resid @ resid < _CANCELLED**2 * (values @ values):
            resid = self._sweep(resid)[0]
        return resid, np.einsum("ikl,il->ik", self.inverse, loadings)

    def variance_factor(self, j: int) -> Array:
        """Return element (j, j) of each (X_i'X_i)^-1."""
        return np.einsum("ik,ik->i", self.inverse[:, j], self.inverse[:, j])


def adjugate(x: Array, intercept: bool = True) -> tuple[Array, Array]:
    """Return the adjugate X* and det(X) of each unit, for which X* X = det(X) I (section 4.1).

    They are computed from cofactors, so X may be singular. `x` has shape (units, p, p).
    If its first column is an `intercept`, the first row is subtracted from the other
    columns to reduce rounding error, and the result is then transformed back.
    """
    p, origin = x.shape[1], x[:, 0, 1:] * intercept
    moved = x.copy()
    moved[:, :, 1:] -= origin[:, None, :]
    result = np.empty_like(moved)
    for row in range(p):
        others = np.delete(moved, row, axis=1)
        for column in range(p):
            minor = np.delete(others, column, axis=2)
            value = minor[:, 0, 0] if p == 2 else np.linalg.det(minor)
            result[:, column, row] = (-1) ** (row + column) * value
    determinant = np.einsum("ik,ik->i", moved[:, 0], result[:, :, 0])
    result[:, 0] -= np.einsum("ik,ikt->it", origin, result[:, 1:])
    return result, determinant


def check_whitening(units: Groups) -> None:
    """Refuse a panel whose units' covariance matrices would not fit in memory."""
    counts = units.counts
    if (cells := int(counts @ counts)) > MAX_WHITENING_CELLS:
        raise PanelDataError(
            f"`error_cov` would need {cells:,} cells on a panel this long; the limit is "
            f"{MAX_WHITENING_CELLS:,}. Remove it: the estimator is consistent without."
        )


def whitener(cov: Array, units: Groups, time: Factor) -> sparse.csr_array:
    """Return the block-diagonal L with L_i'L_i = V_i^-1, where V_i is V in unit i's periods.

    `cov` is one V for all the units, or has one for each along its first axis.
    """
    check_whitening(units)
    counts, values, rows, columns = units.counts, [], [], []
    for length in np.unique(counts):
        places = units.first[counts == length, None] + np.arange(length)
        seen = time.codes[places]
        if cov.ndim == 2:  # units with the same periods share a matrix
            seen, pattern = np.unique(seen, axis=0, return_inverse=True)
            own = cov[seen[..., None], seen[:, None]]
        else:
            which, pattern = np.flatnonzero(counts == length), np.arange(len(seen))
            own = cov[which[:, None, None], seen[..., None], seen[:, None]]
        roots = np.linalg.inv(np.linalg.cholesky(own))
        below, left = np.tril_indices(length)
        values.append(roots[:, below, left][pattern.ravel()].ravel())
        rows.append(places[:, below].ravel())
        columns.append(places[:, left].ravel())
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where))
