"""The errors' covariance V over the periods, for the feasible estimator of section 4.2.

The paper does not say how to estimate V. We assume that it is the same for all units.
With M = I - X (X'X)^-1 X', a unit's residuals e = M (Y - W delta) do not depend on its
own coefficients, and E[e e'] = M V M. So V is estimated by solving::

    mean of M V M = mean of e e'

These equations do not determine any part of V that every unit's M removes, such as an
error that is constant over a unit's periods. We take the solution nearest to s^2 I,
where s^2 is the residual variance. The slopes are the same under every solution.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...linalg.least_squares import PRECISION
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, counted
from ...support.parallel import progress
from ...support.types import Array
from . import cautions
from .common_step import within_residuals
from .matrices import UnitMatrices
from .unit_algebra import check_whitening

#: With fewer units per period, ignoring V's sampling error understates the standard errors.
UNITS_PER_PERIOD = 20
_SMALLEST_VARIANCE = 1e-8


class ExpectedProducts:
    """The map from V to the weighted mean of M V M, with M = I - QQ' on a unit's periods."""

    def __init__(self, design: UnitMatrices) -> None:
        self.design, self.periods = design, design.shifts.periods
        self.seen = self.spread(np.ones(len(design.panel)))
        self.q = np.array([self.spread(column) for column in design.qr.q])
        self.together = (self.seen.T * design.shares) @ self.seen

    def spread(self, values: Array) -> Array:
        """Arrange a column as units by periods, with zeros where a unit is not observed."""
        units = self.design.panel.unit
        grid = np.zeros((units.size, self.periods.size))
        grid[units.codes, self.periods.codes] = values
        return grid

    def __call__(self, cov: Array) -> Array:
        """Expand (I - QQ') V (I - QQ'), so that no unit needs a matrix of its own."""
        q, size = self.q, len(cov)
        right = (q @ cov) * self.seen
        inner = np.einsum("kit,lit->kli", right, q)
        right -= 0.5 * np.einsum("kli,lit->kit", inner, q)
        right *= self.design.shares[:, None]
        half = q.reshape(-1, size).T @ right.reshape(-1, size)
        return self.together * cov - half - half.T


def _nearest_solution(expected: ExpectedProducts, products: Array) -> Array:
    """Solve for V by conjugate gradients, starting from s^2 I.

    The iterations never move in a direction that the equations leave undetermined, so
    they end at the solution nearest to the start.
    """
    size = len(products)
    plain = np.trace(products) / np.trace(expected(np.eye(size))) * np.eye(size)

    def apply(change: Array) -> Array:
        square = change.reshape(size, size)
        return expected((square + square.T) / 2).ravel()

    operator = LinearOperator((size**2,) * 2, apply, dtype=float)
    with progress(None, "error covariance") as bar:
        solution, _ = cg(
            operator,
            products.ravel(),
            plain.ravel(),
            rtol=1e-11,
            maxiter=500,
            callback=lambda _: bar.update(),
        )
    solution = solution.reshape(size, size)
    return (solution + solution.T) / 2


def estimate_error_cov(design: UnitMatrices) -> tuple[Array, list[Caution]]:
    """Estimate V from unweighted data, and return it with any warnings.

    The matrix has a row for every period of the calendar, including those not in use.
    """
    panel, seen = design.panel, np.flatnonzero(design.in_use)
    check_whitening(panel.unit)
    resid, count = within_residuals(design)
    if count <= len(seen):
        sizes = f"{counted(count, 'unit')} with residuals for {len(seen):,} periods"
        raise IdentificationError(
            f"error_cov='estimate' needs more units than periods, and there are {sizes}. "
            "Remove it: the estimator is consistent without."
        )
    expected = ExpectedProducts(design)
    resid = expected.spread(resid)
    if np.abs(resid).max() <= PRECISION * np.abs(design.y).max():
        raise IdentificationError(
            f"The model fits {panel.outcome!r} exactly, so there is no error covariance "
            "to estimate. Remove error_cov='estimate'."
        )
    cov = _nearest_solution(expected, (resid.T * design.shares) @ resid)

    warnings = []
    values, vectors = np.linalg.eigh(cov)
    if values[0] < _SMALLEST_VARIANCE * values[-1]:
        # A negative eigenvalue shows how large the noise in the small ones is.
        floor = max(-values[0], _SMALLEST_VARIANCE * values[-1])
        cov = (vectors * values.clip(floor)) @ vectors.T
        warnings.append(cautions.error_cov_not_positive_definite())
    if count < UNITS_PER_PERIOD * len(seen):
        cures = Cure(cov_type="cluster-crv3"), Cure(error_cov=None)
        warnings.append(cautions.few_units_for_error_cov(count, len(seen), *cures))
    whole = np.eye(panel.periods.size)
    whole[np.ix_(seen, seen)] = cov
    return whole, warnings
