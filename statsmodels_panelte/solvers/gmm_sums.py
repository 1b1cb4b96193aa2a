"""The sums over units from which GMM finds the covariance of its moments.

Each is taken over one partition of the units, and those of two partitions can be `added`.
Throughout, g_i holds the moments of unit i, s_i is its sampling weight as a share of the
whole sample's, and g = sum_i s_i g_i.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..linalg.least_squares import TriangularFactor, exceeds
from ..support.parallel import in_threads
from ..support.types import Array

#: The moments are centred this many units at a time, so that they are not all copied.
_BLOCK = 2_000
#: A factor from cross-products loses about log10(1 / smallest eigenvalue) digits.
_SMALLEST_EIGENVALUE = 1e-7


def factor_from(gram: Array) -> TriangularFactor | None:
    """Return the square R with R'R = X'X, given X'X; None if that would lose digits."""
    used = np.flatnonzero(gram.diagonal())
    block, root = np.ix_(used, used), np.zeros_like(gram)
    norms = np.sqrt(gram.diagonal()[used])
    if not exceeds(gram[block] / np.outer(norms, norms), _SMALLEST_EIGENVALUE):
        return None
    root[block] = np.linalg.cholesky(gram[block]).T
    return TriangularFactor(root)


def factor_by_qr(x: Array) -> TriangularFactor:
    """Return the square R with R'R = X'X, by the QR decomposition."""
    root = np.zeros((x.shape[1],) * 2)
    root[: len(x)] = np.linalg.qr(x, mode="r")
    return TriangularFactor(root)


def factor_of(x: Array) -> TriangularFactor:
    """Return a few rows that can stand for those of `x` in any least-squares problem."""
    return factor_from(np.dot(x.T, x)) or factor_by_qr(x)


def centred_products(values: Array, mean: Array, weights: Array) -> Array:
    """Return the sum over rows of w (v - mean)(v - mean)'."""
    step = max(_BLOCK, 4 * len(mean))

    def add(starts: range) -> Array:
        total = np.zeros((len(mean), len(mean)))
        for start in starts:
            centred = values[start : start + step] - mean
            centred *= np.sqrt(weights[start : start + step, None])
            total += np.dot(centred.T, centred)
        return total

    starts = range(0, len(values), step)
    return np.add(*in_threads(add, (starts[::2], starts[1::2]), values.size))


def cluster_sums(
    values: Array, mean: Array, shares: Array, clusters: Factor
) -> pd.DataFrame:
    """Return the sum of s (v - mean) in each cluster, indexed by its label."""
    sums = clusters.sum(values, shares)
    sums -= np.outer(clusters.sum(shares), mean)
    return pd.DataFrame(sums, clusters.levels, copy=False)


class MomentProducts(NamedTuple):
    """What the weight matrix and the J test need of the moments at one parameter value.

    Attributes
    ----------
    units : int
        The number of units.
    by_unit : ndarray
        The sum of s_i (g_i - g)(g_i - g)'.
    by_cluster : DataFrame or None
        The sum of s_i (g_i - g) in each cluster; None if there are no clusters.
    cluster_shares : Series or None
        The sum of s_i in each cluster.
    terms : TriangularFactor or None
        Without clusters, it stands for the rows s_i (g_i - g) of the first conditions.
    """

    units: int
    by_unit: Array
    by_cluster: pd.DataFrame | None = None
    cluster_shares: pd.Series | None = None
    terms: TriangularFactor | None = None

    @classmethod
    def of(
        cls,
        moments: Array,
        mean: Array,
        shares: Array,
        clusters: Factor | None,
        tested: int,
    ) -> "MomentProducts":
        """Sum the moments of some units. A unit whose share is zero does not count.

        `mean` is g. `tested` is the number of conditions that enter J, or zero if J is
        not wanted.
        """
        units = int(np.count_nonzero(shares))
        by_unit = centred_products(moments, mean, shares)
        if clusters is not None:
            sums = cluster_sums(moments, mean, shares, clusters)
            totals = pd.Series(clusters.sum(shares), clusters.levels)
            return cls(units, by_unit, sums[totals > 0], totals[totals > 0])
        if not tested:
            return cls(units, by_unit)
        moments, mean = moments[:, :tested], mean[:tested]
        if np.ptp(shares):
            gram = centred_products(moments, mean, shares**2)
        else:
            gram = shares[0] * by_unit[:tested, :tested]
        terms = factor_from(gram) or factor_by_qr((moments - mean) * shares[:, None])
        return cls(units, by_unit, terms=terms)


class Projection(NamedTuple):
    """The v_i for which sum_i s_i g_i v_i is S lambda, where S is the moments' covariance.

    Without clusters, v_i is (g_i - g)'lambda. With clusters it is the weighted sum of
    those in the unit's cluster, times the number of clusters.

    Attributes
    ----------
    mean, multipliers : ndarray
        g and lambda. The latter leaves out the exactly identifying conditions.
    by_cluster : Series or None
        Each cluster's v, if S is clustered.
    average : float
        The weighted mean of v.
    """

    mean: Array
    multipliers: Array
    by_cluster: pd.Series | None = None
    average: float = 0.0

    def values(self, moments: Array, clusters: Factor | None) -> Array:
        """Return v for some units, given their moments and their clusters."""
        if self.by_cluster is not None:
            return on_units(self.by_cluster, clusters)
        size = len(self.multipliers)
        return (
            moments[:, :size] @ self.multipliers - self.mean[:size] @ self.multipliers
        )

    def weights(self, moments: Array, shares: Array, clusters: Factor | None) -> Array:
        """Return the weights under which a sum over units is a covariance with g'lambda."""
        return shares * (self.values(moments, clusters) - self.average)


def on_units(by_cluster: pd.Series, clusters: Factor | None) -> Array:
    """Give each unit the value of its cluster."""
    assert clusters is not None
    return clusters.expand(by_cluster.reindex(clusters.levels).to_numpy())
