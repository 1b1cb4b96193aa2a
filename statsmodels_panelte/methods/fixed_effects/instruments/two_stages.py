"""The algebra of two-stage least squares, on a few rows that stand for the data.

Once the fixed effects are projected out, 2SLS depends on the data only through the
cross-products of the regressors X, the instruments Z and the outcome y. Any small matrix
with the same cross-products gives the same coefficients, so both stages run on one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from statsmodels.sandbox.regression.gmm import IV2SLS

from ....inference.regression import RegressionState
from ....linalg.least_squares import (
    LeastSquaresSolution,
    TriangularFactor,
    column_norms,
    independent_columns,
)
from ....support.errors import IdentificationError, counted, listing
from ....support.types import Array

#: A first stage that predicts less than this share of a regressor's norm predicts nothing.
_NO_PREDICTION = 1e-9


@dataclass(frozen=True)
class InstrumentColumns:
    """The names and terms of the columns [X, Z], and which of X's are endogenous."""

    names: Sequence[str]
    terms: Sequence[str]
    endogenous: Array

    def named(self, positions: Array) -> list[str]:
        """Return the names of some columns."""
        return [self.names[j] for j in positions]


@dataclass(frozen=True)
class TwoStages:
    """Both stages, solved. Positions count the columns of [X, Z].

    Attributes
    ----------
    second : LeastSquaresSolution
        The coefficients, the inverse of Xhat'W Xhat, and the regressors that were kept.
    endogenous, excluded : ndarray
        The positions of the endogenous regressors, and of the instruments in Z, that
        were kept.
    instruments : ndarray
        The exogenous regressors, followed by `excluded`.
    coefficients : ndarray
        Those of each column of [X, Z, y] (columns) on `instruments` (rows).
    inverse : ndarray
        The inverse of the cross-products of `instruments`.
    step : float
        A change in the first endogenous regressor's coefficient that would alter the
        residuals by about their own size.
    """

    second: LeastSquaresSolution
    endogenous: Array
    excluded: Array
    instruments: Array
    coefficients: Array
    inverse: Array
    step: float

    @property
    def residual(self) -> Array:
        """The weights on the columns of [X, Z, y] that give the residual, y - X b."""
        weights = np.eye(self.coefficients.shape[1])[-1]
        weights[self.second.kept] = -self.second.params
        return weights

    def unexplained(self) -> Array:
        """Return in rows the weights that give d_j - D_(-j) delta, for each regressor d_j.

        delta is the 2SLS coefficient of d_j on the other endogenous regressors. The
        instruments identify d_j's coefficient only if they predict this difference
        (Sanderson and Windmeijer 2016, section 4). By the formula for a partitioned
        inverse, the weights are a row of (Xhat'W Xhat)^-1 over its diagonal element.
        """
        places = np.searchsorted(self.second.kept, self.endogenous)
        block = self.second.inverse[np.ix_(places, places)]
        weights = np.zeros((len(places), self.coefficients.shape[1]))
        weights[:, self.endogenous] = block / block.diagonal()[:, None]
        return weights


def compressed_rows(state: RegressionState) -> Array:
    """Return a square R for which R'R = [X, Z, y]' W [X, Z, y], without the effects."""
    sums = state.solved_from
    if isinstance(sums, TriangularFactor):
        return sums.values
    assert sums is not None
    assert state.solution is not None
    params, _, kept = state.solution
    rows, size = np.zeros((len(sums.xy) + 1,) * 2), len(kept)
    root = np.linalg.cholesky(sums.xx[np.ix_(kept, kept)]).T
    rows[:size, kept], rows[:size, -1] = root, root @ params
    rows[-1, -1] = np.sqrt(max(sums.yy - sums.xy[kept] @ params, 0))
    return rows


def _independent(rows: Array, noise: Array, among: Array) -> Array:
    """Keep those columns that earlier ones in `among` do not explain."""
    return among[independent_columns(rows[:, among], noise[among])]


def _refuse_absorbed(rows: Array, noise: Array, columns: InstrumentColumns) -> None:
    """Refuse an instrument of which the fixed effects leave nothing."""
    width = len(columns.endogenous)
    terms = np.array(columns.terms[width:], dtype=object)
    varies = (column_norms(rows) > noise)[width:-1]
    if lost := [t for t in dict.fromkeys(terms) if not varies[terms == t].any()]:
        raise IdentificationError(
            f"The instrument {listing(lost)} is absorbed by the fixed effects, or is "
            "constant, so it has no variation left to move a regressor with. Remove it or "
            "an effect, or use an instrument that varies within the effects."
        )


def _excluded(
    rows: Array,
    noise: Array,
    columns: InstrumentColumns,
    exogenous: Array,
    endogenous: Array,
) -> Array:
    """Return the instruments that add to the exogenous regressors, if there are enough."""
    _refuse_absorbed(rows, noise, columns)
    given = np.arange(len(columns.endogenous), len(columns.names))
    excluded = np.intersect1d(_independent(rows, noise, np.r_[exogenous, given]), given)
    if len(excluded) < len(endogenous):
        lost = columns.named(np.setdiff1d(given, excluded))
        raise IdentificationError(
            f"Too few instruments: {counted(len(endogenous), 'endogenous regressor')} "
            f"({listing(columns.named(endogenous))}) and "
            f"{counted(len(excluded), 'instrument')}"
            + (f" ({listing(columns.named(excluded))})" if len(excluded) else "")
            + (f", since the other columns explain {listing(lost)}" if lost else "")
            + ". Give at least one instrument for each, that is not among the covariates."
        )
    return excluded


def solve_two_stages(
    rows: Array, noise: Array, columns: InstrumentColumns
) -> TwoStages:
    """Solve 2SLS on `compressed_rows`, dropping the columns that are collinear.

    ::

        Xhat = Z (Z'WZ)^-1 Z'WX,        b = (Xhat'W Xhat)^-1 Xhat'W y

    Here Z includes the exogenous regressors. statsmodels' ``IV2SLS`` computes b from
    normal equations, so it is given Z and X in bases in which Z and Xhat are orthonormal.
    It then loses no digits, whatever the columns' scales.
    """
    kept = _independent(rows, noise, np.arange(len(columns.endogenous)))
    marks = columns.endogenous[kept]
    endogenous, exogenous = kept[marks], kept[~marks]
    if not len(endogenous):
        lost = columns.named(np.flatnonzero(columns.endogenous))
        raise IdentificationError(
            f"The endogenous regressor {listing(lost)} is absorbed by the fixed effects or "
            "collinear with earlier terms, so there is nothing to instrument. Remove an "
            "effect, or use data in which it changes."
        )
    excluded = _excluded(rows, noise, columns, exogenous, endogenous)
    instruments = np.r_[exogenous, excluded]
    basis, root = np.linalg.qr(rows[:, instruments])
    fitted = basis.T @ rows
    floor = noise + _NO_PREDICTION * column_norms(rows)
    moved = _independent(fitted, floor, np.r_[exogenous, endogenous])
    if len(lost_columns := np.setdiff1d(endogenous, moved)):
        raise IdentificationError(
            f"The instruments {listing(columns.named(excluded))} do not predict "
            f"{listing(columns.named(lost_columns))} at all, once the other regressors "
            "are held fixed. Use an instrument that moves it."
        )
    change = _inverted(np.asarray(np.linalg.qr(fitted[:, kept], mode="r")))
    params = IV2SLS(rows[:, -1], rows[:, kept] @ change, basis).fit().params
    inverse_root = _inverted(root)
    spread = np.linalg.norm(rows[:, -1] - rows[:, kept] @ change @ params)
    return TwoStages(
        LeastSquaresSolution(change @ params, change @ change.T, kept),
        endogenous,
        excluded,
        instruments,
        inverse_root @ fitted,
        inverse_root @ inverse_root.T,
        float(spread / np.linalg.norm(rows[:, endogenous[0]])) or 1.0,
    )


def _inverted(triangle: Array) -> Array:
    return linalg.solve_triangular(triangle, np.eye(len(triangle)))
