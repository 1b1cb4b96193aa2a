"""Section 4.2's weighting matrices V_i = v(W_i, X_i), which differ between units.

They are given whole, or as a variance for each row, or are estimated. Any positive definite
V_i that depends only on the regressors leaves the estimator consistent. The covariance of
the unit's errors makes it efficient. Chamberlain's V_i also has a term X_i S X_i' for the
spread S of the units' coefficients, but that term does not change any estimate.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...linalg.least_squares import PRECISION, least_squares
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, listing, show
from ...support.storage import Stored
from ...support.types import Array
from .common_step import within_residuals
from .matrices import UnitMatrices

#: An estimated variance is kept within this factor of the typical one.
_VARIANCE_RANGE = 100.0


@dataclass(eq=False)
class UnitCovariances(Stored):
    """A known V_i for each unit.

    `matrices` is units by periods by periods, over the whole calendar. `of_row` has the
    position there of each of the frame's rows, so that a resampled unit finds its own.
    """

    matrices: Array
    of_row: Array

    def of(self, panel: Panel) -> Array:
        """Return the matrices of a panel's units, in their order."""
        return self.matrices[self.of_row[panel.rows[panel.unit.first]]]


def is_by_unit(given: object) -> bool:
    """Tell whether `error_cov` holds a matrix for each unit."""
    if isinstance(given, pd.DataFrame):
        return given.index.nlevels == 2
    return isinstance(given, np.ndarray) and given.ndim == 3


def read_unit_covariances(given: pd.DataFrame | Array, panel: Panel) -> UnitCovariances:
    """Check each unit's matrix in the periods in which the unit is observed."""
    units, time = panel.unit, panel.periods
    present = np.flatnonzero(time.counts)
    labels, shape = time.levels[present], (units.size, len(present), len(present))
    if isinstance(given, pd.DataFrame):
        if not (given.index.is_unique and given.columns.is_unique):
            raise PanelDataError("`error_cov` repeats a label. Give each one once.")
        rows = pd.MultiIndex.from_product([units.levels, labels])
        given = given.reindex(index=rows, columns=labels).to_numpy().reshape(shape)
    if given.shape != shape:
        raise PanelDataError(
            f"As an array, `error_cov` must have the shape {shape}: a matrix for each "
            f"{units.name!r} in use, over {listing(labels)}; got {given.shape}. Or pass a "
            "DataFrame with the unit and the period as its index."
        )
    matrices = np.zeros((units.size, time.size, time.size))
    try:
        matrices[:, present[:, None], present] = given
    except (TypeError, ValueError):
        raise PanelDataError("`error_cov` must hold numbers.") from None
    seen = np.zeros((units.size, time.size), dtype=bool)
    seen[units.codes, time.codes] = True
    matrices = np.where(seen[:, None] & seen[..., None], matrices, np.eye(time.size))
    variances = matrices.diagonal(axis1=1, axis2=2)
    bad = ~np.isfinite(matrices).all(axis=(1, 2)) | (variances <= 0).any(axis=1)
    if not bad.any():
        corr = matrices / np.sqrt(variances[:, None] * variances[..., None])
        bad = ~np.isclose(corr, corr.transpose(0, 2, 1)).all(axis=(1, 2))
        bad |= np.linalg.eigvalsh(corr)[:, 0] < 1e-12
    if bad.any():
        raise PanelDataError(
            f"`error_cov` has no symmetric, positive definite matrix for {units.name!r} = "
            f"{show(units.levels[bad.argmax()])}. Give each unit the covariance of its "
            f"errors over every {time.name!r} in which it is observed."
        )
    of_row = np.zeros(panel.rows.max() + 1, dtype=np.intp)
    of_row[panel.rows] = units.codes
    return UnitCovariances(matrices, of_row)


def check_variances(panel: Panel, name: str) -> None:
    """Refuse a known `error_variance` that is not positive."""
    values = panel.columns["error_variance"]
    if (bad := ~(values > 0)).any():
        raise PanelDataError(
            f"`error_variance` must be positive, but {name!r} holds "
            f"{values[bad.argmax()]:g}. Correct those rows, or leave them out with subset=."
        )


def estimate_variances(design: UnitMatrices) -> Array:
    """Estimate each row's error variance as a function of its regressors.

    With e a residual from the unit's own regression and h its leverage there, this
    regresses log(e^2 / (1 - h)) on the terms of both parts, as in Harvey (1976). A residual
    mixes the errors of the unit's rows, so in a short panel the fitted variances differ
    less than the true ones. That costs efficiency, but not consistency.

    Returns a relative variance for each row of the panel that `design` was built from.
    """
    panel, qr, resid = design.panel, design.qr, within_residuals(design)[0]
    left = 1 - np.square(qr.q).sum(axis=0)
    rows = (left > 1e-6) & (np.abs(resid) > PRECISION * np.abs(design.y).max())
    z = np.hstack([panel.x.values[:, design.columns], design.common])
    if rows.sum() < 10 * (z.shape[1] + 1):
        raise IdentificationError(
            f"error_variance='estimate' has only {rows.sum():,} residuals that are not zero, "
            "which is too few. Remove it: the estimator is consistent without."
        )
    mass = panel.mass[rows]
    z = z - np.average(z[rows], axis=0, weights=mass)
    logs, root = np.log(resid[rows] ** 2 / left[rows]), np.sqrt(mass)
    slopes, _, kept = least_squares(z[rows] * root[:, None], logs * root)
    limit = np.log(_VARIANCE_RANGE)
    fitted = np.exp((z[:, kept] @ slopes).clip(-limit, limit))
    if design.used is None:
        return fitted
    variances = np.ones(len(design.used))
    variances[design.used] = fitted
    return variances
