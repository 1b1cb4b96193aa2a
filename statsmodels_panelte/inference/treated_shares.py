"""The small-sample correction for any estimator that averages over treated units.

Such an estimate is close to a weighted mean of the treated clusters' own effects. Let h[g]
be cluster g's share of that weight, and psi[g] its influence. Because psi[g] is measured
around the estimated mean, it is too small by about the factor sqrt(1 - h[g]), so ::

    V = sum over g of  psi[g] psi[g]' / (1 - h[g]).

Tests use Student's t, with Satterthwaite's degrees of freedom for V if the clusters' own
effects are independent and equally noisy. This is Bell and McCaffrey's (2002) correction
for a weighted mean. With M equal treated clusters it multiplies their terms by M / (M - 1)
and gives M - 1 degrees of freedom, so it changes nothing in large samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.groups import Groups
from ..support.cautions import Caution
from ..support.storage import Stored
from ..support.types import Array
from . import sandwich
from .covariance import Covariance, DegreesOfFreedom, OverlappingDegreesOfFreedom
from .estimate import Estimate

#: A cluster whose share is this close to one is the only treated cluster.
WHOLE = 1 - 1e-10


def satterthwaite_df(shares: Array) -> Array:
    """Return the degrees of freedom of V, for each column of the clusters' shares h.

    With c = h^2 / (1 - h) and u = sum(h^2) / 2 - h, they are ::

        [sum c (1 + 2u)]^2 / [sum c^2 (1 + 4u) + 2 sum(c) sum(c u^2) + 2 (sum c u)^2],

    and at least one.
    """
    alone = shares.max(axis=0) >= WHOLE
    h = np.where(alone, 0.5, shares)
    c, u = h**2 / (1 - h), np.sum(h**2, axis=0) / 2 - h
    mean = np.sum(c * (1 + 2 * u), axis=0)
    variance = (
        np.sum(c**2 * (1 + 4 * u), axis=0)
        + 2 * c.sum(axis=0) * np.sum(c * u**2, axis=0)
        + 2 * np.sum(c * u, axis=0) ** 2
    )
    return np.where(alone, 1.0, np.maximum(mean**2 / variance, 1.0))


@dataclass(eq=False)
class TreatedShareCorrection(Stored):
    """The `Correction` that scales each cluster's influence by its treated share.

    Attributes
    ----------
    mass : ndarray
        For each of the estimate's scores, its sampling weight if it belongs to a treated
        unit, and otherwise zero. It has one column for all the parameters, or a column
        for each where they rest on different units, as the horizons of an event study do.
    """

    explanation = (
        "Each cluster's influence is scaled for its share of the treated units, and tests "
        "use Satterthwaite's degrees of freedom."
    )

    mass: Array

    def shares(self, clusters: Groups) -> Array:
        """Return each cluster's share h, with a column for each column of `mass`."""
        mass = clusters.sum(self.mass)
        return mass / mass.sum(axis=0)

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        h, count = self.shares(clusters), len(estimate.params)
        scaled = estimate.influence.by(clusters) / np.sqrt(
            np.where(h < WHOLE, 1 - h, 1)
        )
        each = np.broadcast_to(satterthwaite_df(h), count).round(8)
        effective_df = DegreesOfFreedom(each)
        if h.shape[1] > 1:
            variances = h**2
            norms = np.linalg.norm(variances, axis=0)
            overlap = variances.T @ variances / np.outer(norms, norms)
            errors = np.sqrt(variances.sum(axis=0))
            effective_df = OverlappingDegreesOfFreedom(each, overlap, errors)
        matrix = sandwich.outer_sum(scaled)
        return Covariance(matrix, clusters.size - 1, "", "", effective_df=effective_df)

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Add nothing, since the other covariances warn of few clusters themselves."""
        return []

    def joined(
        self, parts: Sequence["TreatedShareCorrection"]
    ) -> "TreatedShareCorrection":
        """Return the correction of a frame, given those of its partitions in order."""
        return TreatedShareCorrection(np.vstack([part.mass for part in parts]))
