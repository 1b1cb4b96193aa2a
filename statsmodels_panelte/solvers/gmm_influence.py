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
from .gmm import GMMSolution, covariance_multipliers


class DifferentiableMoments(Protocol):
    """Moments with the derivatives that `robust_influence` needs.

    An exactly identifying condition (see `UnitGMM`) has a multiplier of zero. So
    `multipliers`, `gradients` and `curvature` leave out those conditions and their
    parameters.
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
    problem: DifferentiableMoments,
    fit: GMMSolution,
    method: str,
    shares: Array,
    clusters: Groups | None,
    first: tuple[Array, Array],
) -> Array:
    """Return each unit's influence on the estimate, before the sampling weights.

    Parameters
    ----------
    problem : DifferentiableMoments
        The moments and their derivatives.
    fit : GMMSolution
        The estimate.
    method : {"two-step", "iterated", "cue"}
        How it was found, which decides where S was computed.
    shares : ndarray
        The sampling weights, scaled to sum to one.
    clusters : Groups or None
        The clusters of the weight matrix.
    first : (ndarray, ndarray)
        The first-step estimate and its influence values. Its error reaches a two-step
        estimate through S.

    Returns
    -------
    ndarray
        A row for each unit and a column for each parameter.
    """
    params, covariance = fit.params, fit.linear.covariance
    n_weighted, size = covariance.n_weighted, fit.linear.size
    multipliers = covariance.weigh(shares @ fit.moments) if n_weighted else np.zeros(0)
    unit_gradients = problem.gradients(params, multipliers)

    # S was computed at `at`, and `through_s` is the derivative of S lambda there.
    at, centred, gradients = params, fit.moments, unit_gradients
    if method == "two-step":
        at = first[0]
        centred, gradients = problem.by_unit(at), problem.gradients(at, multipliers)
    centred = centred - shares @ centred
    projections = covariance_multipliers(
        centred[:, :n_weighted] @ multipliers, shares, clusters
    )
    projection_weights = shares * (projections - shares @ projections)
    gradient_sums = shares[:, None] * covariance_multipliers(
        gradients, shares, clusters
    )
    through_s = problem.jacobian(at, projection_weights)
    through_s[:, :size] += centred.T @ gradient_sums

    residuals, jacobian = (
        fit.moments - centred * projections[:, None],
        problem.jacobian(params),
    )
    if method == "cue":  # its first-order condition also differentiates S
        right = left = jacobian - through_s
        gradients = unit_gradients - shares @ unit_gradients
        unit_gradients = unit_gradients - gradients * projections[:, None]
        curvature = problem.curvature(params, multipliers, shares - projection_weights)
        curvature -= gradients.T @ gradient_sums
    else:
        right, left = (
            jacobian - through_s if method == "iterated" else jacobian,
            jacobian,
        )
        curvature = problem.curvature(params, multipliers)
        if method == "two-step":
            residuals -= first[1] @ through_s.T

    # The changes in theta and lambda solve
    #     right d(theta) - S d(lambda) = -residuals,
    #     curvature d(theta) + left' d(lambda) = -unit_gradients.
    # The exactly identifying conditions are solved afterwards, for their own parameters.
    upper_rows = np.hstack([right[:, :size], -covariance.matrix[:, :n_weighted]])
    system = np.vstack(
        [upper_rows[:n_weighted], np.hstack([curvature, left[:n_weighted, :size].T])]
    )
    try:
        exact_inverse = -np.linalg.inv(right[n_weighted:, size:])
        selection = np.vstack(
            [np.eye(size, len(system)), exact_inverse @ upper_rows[n_weighted:]]
        )
        response = -np.linalg.solve(system.T, selection.T)
    except np.linalg.LinAlgError as error:
        raise IdentificationError(
            "The GMM objective is flat at the estimate."
        ) from error
    influence = np.hstack([residuals[:, :n_weighted], unit_gradients]) @ response
    influence[:, size:] += residuals[:, n_weighted:] @ exact_inverse.T
    return influence
