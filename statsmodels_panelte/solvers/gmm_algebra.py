"""The linear algebra of one GMM step, without inverting the moments' covariance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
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
    """Solve a triangular system by LAPACK, since scipy's checks would slow a small fit."""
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
    """The moments' covariance S, which is applied through its Cholesky factor.

    Parameters
    ----------
    compute : callable
        Returns S. It is called when S is first needed, which may be never.
    n_weighted : int
        The number of conditions that enter the objective. They come first, and the
        rest are exactly identifying (see `UnitGMM`).
    """

    def __init__(self, compute: Callable[[], Array], n_weighted: int) -> None:
        self._compute, self.n_weighted = compute, n_weighted

    @cached_property
    def matrix(self) -> Array:
        """S, the covariance matrix of the moments, computed on first use."""
        matrix = self._compute()
        del self._compute  # it holds the model, and every cluster's moments
        return matrix

    @cached_property
    def std(self) -> Array:
        """Each condition's standard deviation."""
        return np.sqrt(self.matrix.diagonal())

    @cached_property
    def factor(self) -> Array:
        """The lower triangle C, with C C' the weighted conditions' covariance."""
        try:
            return np.linalg.cholesky(self.matrix[: self.n_weighted, : self.n_weighted])
        except np.linalg.LinAlgError as error:
            raise _undetermined() from error

    def whiten(self, mean: Array) -> Array:
        """Return C^-1 g, whose sum of squares is the objective."""
        return _solve(self.factor, mean[: self.n_weighted], lower=True)

    def weigh(self, mean: Array) -> Array:
        """Return S^-1 g for the weighted conditions."""
        return _solve(self.factor, self.whiten(mean), lower=True, trans=True)

    def inverse(self) -> Array:
        """Return the weight matrix S^-1 as an array.

        The variances of the exactly identifying conditions are raised first, because
        their block of S may be singular. Neither the estimate nor J depends on them.
        """
        extra = self.matrix.diagonal() + self.matrix.diagonal().max()
        extra[: self.n_weighted] = 0
        root = inverse_root(self.matrix + np.diag(extra), 1e-15)
        return root @ root.T


class LinearisedMoments:
    """The Jacobian G of the mean moment at one point, factored for efficient GMM.

    Let the columns of N span the combinations of the moments that no parameter moves,
    so that N'G = 0. These are the overidentifying restrictions. Efficient GMM removes
    from the moments their regression on N'g, and sets what is left to zero. So for
    any left inverse G+ of G::

        (G'S^-1 G)^-1 G'S^-1 = G+ (I - S N (N'SN)^-1 N')

    One LU decomposition of G gives both G+ and N.

    Attributes
    ----------
    jacobian : ndarray
        G, with a row for each condition and a column for each parameter.
    size : int
        The number of parameters that the weighted conditions determine.
    contrasts : ndarray
        N, with a row for each weighted condition, scaled so that N'SN = I.
    """

    def __init__(self, jacobian: Array, covariance: MomentCovariance) -> None:
        self.jacobian, self.covariance, n_weighted = (
            jacobian,
            covariance,
            covariance.n_weighted,
        )
        self.size = size = jacobian.shape[1] - (len(jacobian) - n_weighted)
        self.contrasts = np.zeros((n_weighted, 0))
        if not n_weighted:
            return
        std = covariance.std[:n_weighted, None]
        scaled = np.divide(jacobian[:n_weighted, :size], std, order="F")
        self._norms = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
        if (
            n_weighted < size
            or not (np.isfinite(self._norms) & (self._norms > 0)).all()
        ):
            raise _undetermined()
        scaled /= self._norms
        order = np.arange(n_weighted)
        if size:
            scaled, pivots, _ = linalg.lapack.dgetrf(scaled, overwrite_a=True)
            order = linalg.lapack.dlaswp(order[:, None], pivots)[:, 0].astype(int)
        if (np.abs(scaled.diagonal()) <= PRECISION).any():
            raise _undetermined()
        self._lu, self._pivots = np.asfortranarray(scaled[:size]), order[:size]
        if n_weighted > size:
            triangle_options = {"lower": True, "unit_diagonal": True, "trans": True}
            contrasts = np.empty((n_weighted, n_weighted - size))
            contrasts[order[:size]] = -_solve(
                self._lu, scaled[size:].T, **triangle_options
            )
            contrasts[order[size:]] = np.eye(n_weighted - size)
            contrasts /= std
            triangle = np.asarray(np.linalg.qr(covariance.factor.T @ contrasts, "r"))
            self.contrasts = _solve(triangle, contrasts.T, trans=True).T

    def response(self, moments: Array) -> Array:
        """Return -(G'S^-1 G)^-1 G'S^-1 times each column of `moments`."""
        covariance, size = self.covariance, self.size
        n_weighted, solved = covariance.n_weighted, moments[:0]
        if n_weighted:
            loadings = covariance.matrix[:, :n_weighted] @ self.contrasts
            moments = moments - loadings @ (self.contrasts.T @ moments[:n_weighted])
            solved = moments[self._pivots] / covariance.std[self._pivots, None]
            solved = _solve(self._lu, solved, lower=True, unit_diagonal=True)
            solved = _solve(self._lu, solved) / self._norms[:, None]
        rest = moments[n_weighted:] - self.jacobian[n_weighted:, :size] @ solved
        return -np.vstack(
            [solved, _solve(self.jacobian[n_weighted:, size:], rest, lower=True)]
        )

    def step(self, mean: Array) -> Array:
        """Return the Gauss-Newton step from a point with this mean moment."""
        return self.response(mean[:, None])[:, 0]

    def bread(self) -> Array:
        """Return -(G'S^-1 G)^-1 G'S^-1, which maps a unit's moments to its influence."""
        return self.response(np.eye(len(self.jacobian)))

    def exact_step(self, mean: Array) -> Array:
        """Return the step that solves the exactly identifying conditions.

        Only their own parameters change. Each such condition is set equal to its
        regression on the weighted conditions, as efficient GMM requires.
        """
        covariance, n_weighted = self.covariance, self.covariance.n_weighted
        rest = mean[n_weighted:]
        if n_weighted:
            rest = rest - covariance.matrix[
                n_weighted:, :n_weighted
            ] @ covariance.weigh(mean)
        solved = _solve(self.jacobian[n_weighted:, self.size :], rest, lower=True)
        return np.r_[np.zeros(self.size), -solved]

    def squared_change(
        self, step: Array, params: Array, all_conditions: bool = False
    ) -> float:
        """Return the sum of the squared changes that a step makes in the moments.

        Each change is measured in standard deviations, and one within rounding error
        counts as zero. With `all_conditions` the exactly identifying conditions count
        too. Their own standard deviations may be zero, so the largest one is used.
        """
        n_weighted, std = self.covariance.n_weighted, self.covariance.std
        jacobian = self.jacobian if all_conditions else self.jacobian[:n_weighted]
        moves = np.abs(jacobian @ step) - 1e-14 * (np.abs(jacobian) @ np.abs(params))
        moves[:n_weighted] /= std[:n_weighted]
        moves[n_weighted:] /= std.max()
        moves = np.maximum(moves, 0)
        return float(moves @ moves)
