"""Each unit's influence on an overidentified GMM, whether or not its moments hold.

With lambda = S^-1 g, the estimate solves g(theta) = S lambda and G(theta)' lambda = 0.
The usual sandwich differentiates these at lambda = 0. If the moments do not hold,
lambda stays away from zero, and a unit also moves the estimate through G and through
S (Hwang, Kang and Lee 2022). We differentiate at the fitted lambda.
"""

from typing import Protocol

import numpy as np

from ..linalg.groups import Groups
from ..support.errors import IdentificationError
from ..support.types import Array
from .gmm import Solved, as_in_covariance


class Differentiable(Protocol):
    """Moments with the derivatives that the influence needs."""

    def by_unit(self, params: Array) -> Array:
        """Return the moments, units by conditions."""

    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        """Return the derivative of their mean, or of their sum under `weights`."""

    def gradients(self, params: Array, multipliers: Array) -> Array:
        """Return G_i' lambda, units by parameters."""

    def curvature(self, params: Array, multipliers: Array, weights: Array) -> Array:
        """Return the derivative of the sum of `gradients` under `weights`."""


def robust_influence(
    problem: Differentiable,
    fit: Solved,
    method: str,
    shares: Array,
    clusters: Groups | None,
    first: tuple[Array, Array],
) -> Array:
    """Return the influence values, units by parameters, before the sampling weights.

    `clusters` are those of the weight matrix. `first` is the first-step estimate with
    its own influence values, which reach a two-step estimate through S.
    """
    params, covariance = fit.params, fit.linear.covariance
    multipliers = np.zeros(fit.moments.shape[1])
    multipliers[: covariance.bound] = covariance.weigh(shares @ fit.moments)
    own = problem.gradients(params, multipliers)

    # S is formed at `at`, and `through` is the derivative of S lambda there.
    at, centred, gradients = params, fit.moments, own
    if method == "two-step":
        at = first[0]
        centred, gradients = problem.by_unit(at), problem.gradients(at, multipliers)
    centred = centred - shares @ centred
    tilts = as_in_covariance(centred @ multipliers, shares, clusters)
    tilted = shares * (tilts - shares @ tilts)
    paired = shares[:, None] * as_in_covariance(gradients, shares, clusters)
    through = problem.jacobian(at, tilted) + centred.T @ paired

    gaps, slope = fit.moments - centred * tilts[:, None], problem.jacobian(params)
    if method == "cue":  # it also sets the derivative of lambda' S lambda against G
        right = left = slope - through
        gradients = own - shares @ own
        own = own - gradients * tilts[:, None]
        curvature = problem.curvature(params, multipliers, shares - tilted)
        curvature -= gradients.T @ paired
    else:
        right, left = slope - through if method == "iterated" else slope, slope
        curvature = problem.curvature(params, multipliers, shares)
        if method == "two-step":
            gaps -= first[1] @ through.T
    system = np.block([[right, -covariance.matrix], [curvature, left.T]])
    try:
        response = -np.linalg.solve(system.T, np.eye(len(system), len(params)))
    except np.linalg.LinAlgError as error:
        raise IdentificationError(
            "The GMM objective is flat at the estimate."
        ) from error
    return gaps @ response[: len(slope)] + own @ response[len(slope) :]
