"""The linear algebra of one GMM step, without inverting the moments' covariance."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from ..linalg.least_squares import PRECISION, inverse_root
from ..support.errors import IdentificationError
from ..support.types import Array


def _undetermined() -> IdentificationError:
    return IdentificationError(
        "The moment conditions do not determine every parameter. Remove terms that "
        "hardly vary, or add data in which they do."
    )


def _solve(
    triangle: Array,
    values: Array,
    lower: bool = False,
    trans: bool = False,
    unit_diagonal: bool = False,
) -> Array:
    """Solve a triangular system. scipy's checks would take most of a small step's time."""
    if not values.size:
        return values
    if not triangle.flags.f_contiguous:
        triangle, lower, trans = triangle.T, not lower, not trans
    solution, singular = linalg.lapack.dtrtrs(
        triangle, values, lower, trans, unit_diagonal
    )
    if singular:
        raise _undetermined()
    return solution


class MomentCovariance:
    """S, computed when first needed. Its first `bound` conditions are weighted.

    statsmodels' loop inverts S with ``np.linalg.pinv``, which loses the conditions
    of small scale, and on a long panel takes longer than the rest of the fit. Through
    numpy's ``__array_function__`` protocol that call returns `Weights` instead.
    """

    def __init__(self, compute: Callable[[], Array], bound: int) -> None:
        self._compute, self.bound = compute, bound

    @cached_property
    def matrix(self) -> Array:
        """S itself."""
        matrix = self._compute()
        del self._compute  # it holds every unit's moments
        return matrix

    @cached_property
    def spread(self) -> Array:
        """Each condition's standard deviation."""
        return np.sqrt(self.matrix.diagonal())

    @cached_property
    def factor(self) -> Array:
        """The lower triangle C, with C C' the weighted conditions' covariance."""
        try:
            return np.linalg.cholesky(self.matrix[: self.bound, : self.bound])
        except np.linalg.LinAlgError as error:
            raise _undetermined() from error

    def whiten(self, mean: Array) -> Array:
        """Return C^-1 g, whose sum of squares is the objective."""
        return _solve(self.factor, mean[: self.bound], lower=True)

    def weigh(self, mean: Array) -> Array:
        """Return S^-1 g for the weighted conditions."""
        return _solve(self.factor, self.whiten(mean), lower=True, trans=True)

    def inverse(self) -> Array:
        """Return the weight matrix itself.

        The other conditions' variances are raised, since they may be singular and
        neither the estimate nor J depends on them.
        """
        extra = self.matrix.diagonal() + self.matrix.diagonal().max()
        extra[: self.bound] = 0
        root = inverse_root(self.matrix + np.diag(extra), 1e-15)
        return root @ root.T

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> Array:
        return np.array(self.matrix, dtype=dtype)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func is np.linalg.pinv:
            return Weights(self)
        return func(*(self.matrix if a is self else a for a in args), **kwargs)


class Weights(NamedTuple):
    """The weight matrix, held as the covariance whose inverse it is."""

    covariance: MomentCovariance


class Linearised:
    """The moments' derivative G at one point, factored.

    Efficient GMM removes from the moments their regression on the contrasts N, the
    combinations that no parameter moves, and sets the rest to zero. So with G+ any
    left inverse, (G'S^-1 G)^-1 G'S^-1 = G+ (I - S N (N'SN)^-1 N'). One LU
    decomposition gives both G+ and N.

    Attributes
    ----------
    contrasts : ndarray
        N, weighted conditions by restrictions, scaled so that N'SN = I.
    """

    def __init__(self, slope: Array, covariance: MomentCovariance) -> None:
        self.slope, self.covariance, bound = slope, covariance, covariance.bound
        #: The number of parameters that the weighted conditions decide.
        self.size = size = slope.shape[1] - (len(slope) - bound)
        self.contrasts = np.zeros((bound, 0))
        if not bound:
            return
        spread = covariance.spread[:bound, None]
        scaled = np.divide(slope[:bound, :size], spread, order="F")
        self._norms = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
        if bound < size or not (np.isfinite(self._norms) & (self._norms > 0)).all():
            raise _undetermined()
        scaled /= self._norms
        order = np.arange(bound)
        if size:
            scaled, pivots, _ = linalg.lapack.dgetrf(scaled, overwrite_a=True)
            order = linalg.lapack.dlaswp(order[:, None], pivots)[:, 0].astype(int)
        if (np.abs(scaled.diagonal()) <= PRECISION).any():
            raise _undetermined()
        self._lu, self._pivots = np.asfortranarray(scaled[:size]), order[:size]
        if bound > size:
            kind = {"lower": True, "unit_diagonal": True, "trans": True}
            contrasts = np.empty((bound, bound - size))
            contrasts[order[:size]] = -_solve(self._lu, scaled[size:].T, **kind)
            contrasts[order[size:]] = np.eye(bound - size)
            contrasts /= spread
            triangle = np.asarray(np.linalg.qr(covariance.factor.T @ contrasts, "r"))
            self.contrasts = _solve(triangle, contrasts.T, trans=True).T

    def response(self, gaps: Array) -> Array:
        """Return -(G'S^-1 G)^-1 G'S^-1 times each column of `gaps`."""
        covariance, size = self.covariance, self.size
        bound, own = covariance.bound, gaps[:0]
        if bound:
            loadings = covariance.matrix[:, :bound] @ self.contrasts
            gaps = gaps - loadings @ (self.contrasts.T @ gaps[:bound])
            own = gaps[self._pivots] / covariance.spread[self._pivots, None]
            own = _solve(self._lu, own, lower=True, unit_diagonal=True)
            own = _solve(self._lu, own) / self._norms[:, None]
        rest = gaps[bound:] - self.slope[bound:, :size] @ own
        return -np.vstack([own, _solve(self.slope[bound:, size:], rest, lower=True)])

    def step(self, mean: Array) -> Array:
        """Return the Gauss-Newton step from a point with this mean moment."""
        return self.response(mean[:, None])[:, 0]

    def bread(self) -> Array:
        """Return the matrix that maps a unit's moments to its influence."""
        return self.response(np.eye(len(self.slope)))

    def completion(self, mean: Array) -> Array:
        """Return the step that solves the free conditions, the others staying put."""
        covariance, bound = self.covariance, self.covariance.bound
        rest = mean[bound:]
        if bound:
            rest = rest - covariance.matrix[bound:, :bound] @ covariance.weigh(mean)
        own = _solve(self.slope[bound:, self.size :], rest, lower=True)
        return np.r_[np.zeros(self.size), -own]

    def moved(self, step: Array, params: Array, free: bool = False) -> float:
        """Sum the squared moves in the weighted conditions, in standard deviations.

        A move that is within rounding error counts as none. With `free` the other
        conditions count too, in the largest deviation, since their own may be zero.
        """
        bound, spread = self.covariance.bound, self.covariance.spread
        slope = self.slope if free else self.slope[:bound]
        moves = np.abs(slope @ step) - 1e-14 * (np.abs(slope) @ np.abs(params))
        moves[:bound] /= spread[:bound]
        moves[bound:] /= spread.max()
        moves = np.maximum(moves, 0)
        return float(moves @ moves)
