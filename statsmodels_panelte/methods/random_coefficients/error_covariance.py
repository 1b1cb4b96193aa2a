"""The errors' covariance V over the periods, for section 4.2's feasible estimator.

A unit's residuals e = M (Y - W delta) are free of its own coefficients, and
E[e e'] = M V M, M being the residual maker of its X. So least squares gives V from

    mean of M V M = mean of e e'.

These equations leave open whatever every unit's M removes, such as an error that a
unit has in all periods. Of their solutions we take the nearest to s^2 I, where s^2 is
the residual variance. The slopes are the same under any of them.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...linalg.least_squares import PRECISION
from ...support.errors import IdentificationError, counted
from ...support.parallel import progress
from ...support.types import Array
from .common_step import within_step
from .matrices import Design
from .unit_algebra import check_whitening

#: With fewer units for each period, the sandwich misses too much of V's own error.
UNITS_PER_PERIOD = 20
_SMALLEST_VARIANCE = 1e-8


class ExpectedProducts:
    """The map from V to the weighted mean of M V M, with M = I - QQ' on a unit's periods."""

    def __init__(self, design: Design) -> None:
        self.design, self.periods = design, design.panel.periods.compact()
        self.seen = self.spread(np.ones(len(design.panel)))
        self.q = np.array([self.spread(column) for column in design.qr.q])
        self.together = (self.seen.T * design.shares) @ self.seen

    def spread(self, values: Array) -> Array:
        """Lay out a column as units by periods, with zeros in the gaps."""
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
    """Solve by conjugate gradients, which never move where the equations are silent."""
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


def estimate_error_cov(design: Design) -> tuple[Array, list[str]]:
    """Return V over the whole calendar from an unweighted design, with any warnings."""
    panel, step = design.panel, within_step(design)
    check_whitening(panel.unit)
    count, seen = int(step.informing.sum()), np.flatnonzero(panel.periods.counts)
    sizes = f"{counted(count, 'unit')} with residuals for {len(seen):,} periods"
    if count <= len(seen):
        raise IdentificationError(
            f"error_cov='estimate' needs more units than periods, and there are {sizes}. "
            "Remove it: the estimator is consistent without."
        )
    net = design.y - design.w_times(step.to_delta @ step.coords)
    expected = ExpectedProducts(design)
    resid = expected.spread(design.qr.resid(design.qr.resid(net)))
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
        warnings.append(
            "The estimated error covariance was not positive definite, so its smallest "
            "eigenvalues were raised. The estimates stay consistent, but may be less "
            "precise than without error_cov='estimate'."
        )
    if count < UNITS_PER_PERIOD * len(seen):
        warnings.append(
            f"The error covariance rests on only {sizes}. The sandwich takes it as "
            "known, and may be too small. Use cov_type='cluster-crv3', or remove error_cov."
        )
    whole = np.eye(panel.periods.size)
    whole[np.ix_(seen, seen)] = cov
    return whole, warnings
