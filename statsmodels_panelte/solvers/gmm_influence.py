"""Each unit's influence on an overidentified GMM, whether or not its moments hold.

With lambda = S^-1 g, the estimate solves g(theta) = S lambda and G(theta)' lambda = 0.
The usual sandwich differentiates these at lambda = 0. If the moments do not hold,
lambda stays away from zero, and a unit also moves the estimate through G and through
S (Hwang, Kang and Lee 2022). We differentiate at the fitted lambda.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..support.errors import IdentificationError
from ..support.stepwise import Total
from ..support.types import Array
from .gmm import GMMSolution, UnitGMM
from .gmm_sums import Projection, cluster_sums


class DifferentiableMoments(Protocol):
    """The moments of one partition's units, with the derivatives that are needed here.

    An exactly identifying condition (see `UnitGMM`) has a multiplier of zero. So
    `multipliers`, `gradients` and `curvature` leave out those conditions and their
    parameters.
    """

    #: The units' sampling weights, as shares of the whole sample's, and their clusters.
    shares: Array
    clusters: Factor | None

    def by_unit(self, params: Array) -> Array:
        """Return the moments, units by conditions."""

    def jacobian(self, params: Array, weights: Array) -> Array:
        """Return the derivative of their sum under `weights`."""

    def gradients(self, params: Array, multipliers: Array) -> Array:
        """Return G_i' lambda, units by parameters."""

    def curvature(self, params: Array, multipliers: Array, weights: Array) -> Array:
        """Return the derivative of the sum of `gradients` under `weights`."""


class _Derivatives(NamedTuple):
    """Sums over units, from which the first two derivatives of S lambda follow.

    Attributes
    ----------
    jacobian, curvature : ndarray
        Those of `DifferentiableMoments`, under the weights of the `Projection`.
    with_moments, with_itself : ndarray
        The covariances of G_i' lambda with g_i and with itself, if S is not clustered.
    by_cluster : DataFrame
        If it is, the sums of the centred G_i' lambda.
    """

    jacobian: Array
    curvature: Array | None
    with_moments: Array | None = None
    with_itself: Array | None = None
    by_cluster: pd.DataFrame | None = None


class RobustInfluence:
    """The influence of a unit on the estimate. Creating this takes one pass over the units.

    Parameters
    ----------
    gmm, fit : UnitGMM, GMMSolution
        The model and its estimate.
    method : {"two-step", "iterated", "cue"}
        How it was found, which decides where S was computed.
    first : ndarray
        The first-step estimate. Its error reaches a two-step estimate through S.
    curvature : callable
        Maps the parameters and lambda to the derivative of the mean of G_i' lambda.
    total : callable
        Adds up a function of each partition's `DifferentiableMoments`.
    """

    def __init__(
        self,
        gmm: UnitGMM,
        fit: GMMSolution,
        method: str,
        first: Array,
        curvature: Callable[[Array, Array], Array],
        total: Total[DifferentiableMoments],
    ) -> None:
        params, covariance, size = fit.params, fit.linear.covariance, fit.linear.size
        n_weighted = covariance.n_weighted
        multipliers = covariance.weigh(gmm.momcond_mean(params))
        # S was computed at `at`, and `through_s` is the derivative of S lambda there.
        self.params, self.method = params, method
        self.at = first if method == "two-step" else params
        self.projection: Projection = gmm.projection(self.at, multipliers)
        self.mean_gradient = (
            multipliers @ gmm.gradient_momcond(self.at)[:n_weighted, :size]
        )
        sums = total(self._derivatives)
        with_moments, with_itself = sums.with_moments, sums.with_itself
        if sums.by_cluster is not None:
            moments = gmm.momcond(self.at).by_cluster
            gradients = sums.by_cluster.reindex(moments.index).to_numpy()
            with_moments = len(moments) * moments.to_numpy().T @ gradients
            with_itself = len(moments) * gradients.T @ gradients
        self.through_s = sums.jacobian
        self.through_s[:, :size] += with_moments

        right = left = gmm.gradient_momcond(params)
        bend = curvature(params, multipliers)
        if method != "two-step":
            right = right - self.through_s
        if method == "cue":  # its first-order condition also differentiates S
            left, bend = right, bend - sums.curvature - with_itself

        # The changes in theta and lambda solve
        #     right d(theta) - S d(lambda) = -residuals,
        #     bend d(theta) + left' d(lambda) = -gradients.
        # The exactly identifying conditions are solved afterwards, for their own parameters.
        upper_rows = np.hstack([right[:, :size], -covariance.matrix[:, :n_weighted]])
        system = np.vstack(
            [upper_rows[:n_weighted], np.hstack([bend, left[:n_weighted, :size].T])]
        )
        try:
            self.exact_inverse = -np.linalg.inv(right[n_weighted:, size:])
            selection = np.vstack(
                [
                    np.eye(size, len(system)),
                    self.exact_inverse @ upper_rows[n_weighted:],
                ]
            )
            self.response = -np.linalg.solve(system.T, selection.T)
        except np.linalg.LinAlgError as error:
            raise IdentificationError(
                "The GMM objective is flat at the estimate."
            ) from error

    def _derivatives(self, units: DifferentiableMoments) -> _Derivatives:
        """Return one partition's sums."""
        projection, shares, cue = self.projection, units.shares, self.method == "cue"
        moments, multipliers = units.by_unit(self.at), projection.multipliers
        weights = projection.weights(moments, shares, units.clusters)
        gradients = units.gradients(self.at, multipliers)
        jacobian = units.jacobian(self.at, weights)
        curvature = units.curvature(self.at, multipliers, weights) if cue else None
        if projection.by_cluster is not None:
            assert units.clusters is not None
            sums = cluster_sums(gradients, self.mean_gradient, shares, units.clusters)
            return _Derivatives(jacobian, curvature, by_cluster=sums)
        gradients = gradients - self.mean_gradient
        weighted = gradients * shares[:, None]
        with_moments = moments.T @ weighted - np.outer(
            projection.mean, shares @ gradients
        )
        with_itself = gradients.T @ weighted if cue else None
        return _Derivatives(jacobian, curvature, with_moments, with_itself)

    def values(self, units: DifferentiableMoments, first: Callable[[], Array]) -> Array:
        """Return each unit's influence before the sampling weights, units by parameters.

        For a two-step estimate, `first` returns their influence on the first step.
        """
        projection, n_weighted = self.projection, len(self.projection.multipliers)
        moments = units.by_unit(self.at)
        projected = projection.values(moments, units.clusters)[:, None]
        residuals = projection.mean - moments
        residuals *= projected
        residuals += units.by_unit(self.params)
        gradients = units.gradients(self.params, projection.multipliers)
        if self.method == "cue":
            gradients = gradients - (gradients - self.mean_gradient) * projected
        if self.method == "two-step":
            residuals -= first() @ self.through_s.T
        influence = np.hstack([residuals[:, :n_weighted], gradients]) @ self.response
        influence[:, gradients.shape[1] :] += (
            residuals[:, n_weighted:] @ self.exact_inverse.T
        )
        return influence
