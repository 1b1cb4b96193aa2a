"""Degrees of freedom of a clustered covariance, for any contrast.

Under the working model, the clusters' terms for contrasts s and t have covariances
O[g, h, s, t]. The estimated covariance then has mean sum_g O[g, g], and its variance
is made of the sums of O[g, h, s, t] O[g, h, u, v] (Pustejovsky and Tipton 2018).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg.least_squares import inverse_root
from ..support.types import Array
from .covariance import DegreesOfFreedom

_MOST_JOINT = 20
_MOST_CELLS = 30_000_000


@dataclass(eq=False)
class Satterthwaite(DegreesOfFreedom):
    """Degrees of freedom from the mean and the variance of an estimated covariance.

    For one contrast they are 2 E[V]^2 / Var[V]. `mean` is E[V] for all the parameters,
    and `most` is the upper limit, the number of clusters.
    """

    mean: Array
    most: int

    def _products(self, contrasts: Array) -> Array | None:
        """Return the sums of products for these contrasts, or None if too many."""
        return None

    def of(self, contrast: Array) -> float:
        """Return Satterthwaite's degrees of freedom for a sum of the parameters."""
        return self.joint(contrast[None])

    def joint(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the Wishart with the same mean and variance."""
        whitened = inverse_root(contrasts @ self.mean @ contrasts.T).T @ contrasts
        if not (count := len(whitened)):
            return float(self.most)
        if (products := self._products(whitened)) is None:
            return min(map(self.of, contrasts))
        variance = np.einsum("stts", products) + np.einsum("sstt", products)
        return float(np.clip(count * (count + 1) / variance, 1, self.most))


@dataclass(eq=False)
class SatterthwaiteFromTotals(Satterthwaite):
    """The same, with the sums of products already added over the clusters."""

    _former_names = ("SummedMoments",)

    products: Array

    def _products(self, contrasts: Array) -> Array:
        products = self.products
        for _ in range(4):
            products = np.tensordot(products, contrasts, (0, 1))
        return products


@dataclass(eq=False)
class SatterthwaiteByCluster(Satterthwaite):
    """The same, computed for each contrast from the clusters' own sums.

    O[g, g] is ``own[g]``. For two clusters, O[g, h] = T[g]' core T[h], where row
    ``columns[j]`` of ``T[owners[j]]`` is ``sums[j]``.
    """

    _former_names = ("ClusterMoments",)

    own: Array
    core: Array
    owners: Array
    columns: Array
    sums: Array

    def _products(self, contrasts: Array) -> Array | None:
        size, width, q = len(self.own), len(self.core), len(contrasts)
        if q > 1 and (q > _MOST_JOINT or (min(size, width) * q) ** 2 > _MOST_CELLS):
            return None
        own = contrasts @ self.own @ contrasts.T
        total = np.tensordot(own, own, (0, 0))
        shape, places = (size, width), (self.owners, self.columns)
        tables = [sparse.csr_array((v, places), shape) for v in contrasts @ self.sums.T]
        if size <= width:
            stack = sparse.vstack(tables).toarray()
            pairs = (stack @ self.core @ stack.T).reshape(q, size, q, size)
            pairs[:, np.arange(size), :, np.arange(size)] = 0
            return total + np.tensordot(pairs, pairs, ((1, 3), (1, 3)))
        # Sum over all pairs through the Gram matrix, then take off those with g = h.
        wide, gram = sparse.hstack(tables, format="csr"), np.zeros((q * width,) * 2)
        step = 1 + _MOST_CELLS // (10 * q * width)
        for start in range(0, size, step):
            block = wide[start : start + step].toarray()
            gram += block.T @ block
            block = block.reshape(-1, q, width)
            same = (block.reshape(-1, width) @ self.core).reshape(block.shape) @ (
                block.transpose(0, 2, 1)
            )
            total -= np.tensordot(same, same, (0, 0))
        turned = (gram.reshape(-1, width) @ self.core).reshape(q, width, q, width)
        return total + np.einsum("saub,vbta->stuv", turned, turned, optimize=True)

    def without_data(self) -> DegreesOfFreedom:
        """Sum over the clusters; with many parameters, keep only each one's own."""
        products = self._products(np.eye(len(self.each)))
        if products is None:
            return DegreesOfFreedom(self.each)
        return SatterthwaiteFromTotals(self.each, self.mean, self.most, products)
