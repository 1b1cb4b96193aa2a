"""GMM over units, on statsmodels' GMM class."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

from ..linalg.groups import Groups
from ..linalg.least_squares import Solution, inverse_root, least_squares
from ..support.errors import IdentificationError
from ..support.types import Array

_STEPS = 200
_HALVINGS = 40
_TOLERANCE = 1e-20


class Sandwich(NamedTuple):
    """Each unit's weighted moments, and the matrix that maps them to influence."""

    scores: Array
    bread: Array


class UnitGMM(GMM):
    """statsmodels' GMM, with exact derivatives, clusters and sampling weights.

    Three stock steps are replaced: BFGS, which stalls on badly scaled moments,
    by Gauss-Newton; numerical derivatives by analytic ones; and the weight
    matrix by one that centres each moment and sums within clusters.

    Parameters
    ----------
    moments : callable
        Maps the parameters to the unweighted moments, units by conditions.
    jacobian : callable
        Maps them to the derivative of the weighted mean moment, conditions by
        parameters.
    unit_weights : ndarray
        Each unit's sampling weight.
    clusters : Groups, optional
        The units grouped by cluster, if not one each.
    mean : callable, optional
        A faster way to the weighted mean moment.
    """

    def __init__(
        self,
        moments: Callable[[Array], Array],
        jacobian: Callable[[Array], Array],
        unit_weights: Array,
        clusters: Groups | None = None,
        mean: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(unit_weights, None, None)
        self._moments, self._jacobian, self._mean = moments, jacobian, mean
        self.shares = unit_weights / unit_weights.sum()
        self.clusters = clusters
        self.converged = True

    def momcond(self, params: Array) -> Array:
        """Return each unit's moments."""
        return self._moments(params)

    def momcond_mean(self, params: Array) -> Array:
        """Return the weighted mean of the moments."""
        return self._mean(params) if self._mean else self.shares @ self.momcond(params)

    def gradient_momcond(self, params: Array, *_: object, **__: object) -> Array:
        """Return the analytic derivative of the mean moment."""
        return self._jacobian(params)

    def calc_weightmatrix(self, moms: Array, *_: object, **__: object) -> Array:
        """Return the covariance of the centred moments, whose inverse weights them.

        A unit of weight 2 counts as two units, in one cluster if there are clusters.
        """
        centred = moms - self.shares @ moms
        if self.clusters is None:
            return (centred.T * self.shares) @ centred
        sums = self.clusters.sum(centred, self.shares)
        return self.clusters.size * sums.T @ sums

    def fitgmm(self, start: Array, weights: Array, **_: object) -> Array:
        """Minimise the objective by Gauss-Newton steps, halving those that overshoot."""
        root = weight_root(weights)
        params = np.array(start, dtype=float)
        gap = self.momcond_mean(params) @ root
        for _step in range(_STEPS):
            slope = root.T @ self.gradient_momcond(params)
            step = _solved(slope, -gap).params
            if np.sum((slope @ step) ** 2) <= _TOLERANCE * (1 + gap @ gap):
                return params + step
            for _halving in range(_HALVINGS):
                trial = self.momcond_mean(params + step) @ root
                if trial @ trial < gap @ gap:
                    break
                step /= 2
            else:
                return params  # nothing is lower, to machine precision
            params, gap = params + step, trial
        self.converged = False
        return params

    def sandwich(self, params: Array, weights: Array | None = None) -> Sandwich:
        """Return the scores and the bread, -(G'WG)^-1 G'W.

        An exactly identified problem needs no `weights`.
        """
        slope = self.gradient_momcond(params)
        if weights is None:
            norms = np.linalg.norm(slope, axis=1)
            root = np.diag(1 / np.where(norms > 0, norms, 1))
        else:
            root = weight_root(weights)
        whitened = root.T @ slope
        _solved(whitened, np.zeros(len(whitened)))
        scale = np.linalg.norm(whitened, axis=0)
        bread = -(np.linalg.pinv(whitened / scale) / scale[:, None]) @ root.T
        return Sandwich(self.momcond(params) * self.shares[:, None], bread)


def weight_root(weights: Array) -> Array:
    """Return L with L L' = `weights`, of as many columns as their rank."""
    return weights @ inverse_root(weights, 1e-14)


def _solved(slope: Array, target: Array) -> Solution:
    solution = least_squares(slope, target)
    if len(solution.kept) < slope.shape[1]:
        raise IdentificationError(
            "The moment conditions do not determine every parameter. Remove terms "
            "that hardly vary, or add data in which they do."
        )
    return solution
