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
    """Moments with the derivatives that the influence needs.

    A free condition (see `UnitGMM`) has a multiplier of zero, so `multipliers`,
    `gradients` and `curvature` leave out those conditions and their parameters.
    """

    def by_unit(self, params: Array) -> Array:
        """Return the moments, units by conditions."""

    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        """Return the derivative of their mean, or of their sum under `weights`."""

    def gradients(self, params: Array, multipliers: Array) -> Array:
        """Return G_i' lambda, units by parameters."""

    def curvature(
        self, params: Array, multipliers: Array, weights: Array | None = None
    ) -> Array:
        """Return the derivative of `gradients`' mean, or of their sum under `weights`."""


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
    bound, size = covariance.bound, fit.linear.size
    multipliers = covariance.weigh(shares @ fit.moments) if bound else np.zeros(0)
    own = problem.gradients(params, multipliers)

    # S is formed at `at`, and `through` is the derivative of S lambda there.
    at, centred, gradients = params, fit.moments, own
    if method == "two-step":
        at = first[0]
        centred, gradients = problem.by_unit(at), problem.gradients(at, multipliers)
    centred = centred - shares @ centred
    tilts = as_in_covariance(centred[:, :bound] @ multipliers, shares, clusters)
    tilted = shares * (tilts - shares @ tilts)
    paired = shares[:, None] * as_in_covariance(gradients, shares, clusters)
    through = problem.jacobian(at, tilted)
    through[:, :size] += centred.T @ paired

    gaps, slope = fit.moments - centred * tilts[:, None], problem.jacobian(params)
    if method == "cue":  # it also sets the derivative of lambda' S lambda against G
        right = left = slope - through
        gradients = own - shares @ own
        own = own - gradients * tilts[:, None]
        curvature = problem.curvature(params, multipliers, shares - tilted)
        curvature -= gradients.T @ paired
    else:
        right, left = slope - through if method == "iterated" else slope, slope
        curvature = problem.curvature(params, multipliers)
        if method == "two-step":
            gaps -= first[1] @ through.T

    # The changes in theta and lambda solve
    #     right d(theta) - S d(lambda) = -gaps,  curvature d(theta) + left' d(lambda) = -own.
    # The free conditions are left out, and then solved for their own parameters.
    moved = np.hstack([right[:, :size], -covariance.matrix[:, :bound]])
    system = np.vstack([moved[:bound], np.hstack([curvature, left[:bound, :size].T])])
    try:
        free = -np.linalg.inv(right[bound:, size:])
        wanted = np.vstack([np.eye(size, len(system)), free @ moved[bound:]])
        response = -np.linalg.solve(system.T, wanted.T)
    except np.linalg.LinAlgError as error:
        raise IdentificationError(
            "The GMM objective is flat at the estimate."
        ) from error
    influence = np.hstack([gaps[:, :bound], own]) @ response
    influence[:, size:] += gaps[:, bound:] @ free.T
    return influence
