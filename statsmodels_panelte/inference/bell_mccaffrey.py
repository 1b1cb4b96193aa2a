"""Bell and McCaffrey's (2002) clustered errors, without a cluster's hat matrix.

With H the hat matrix of the regression with dummies, a cluster's residuals have
covariance B = (I - H)_g (I - H)_g' if the errors are independent with variance one.
They are multiplied by B^(-1/2), a generalised inverse (Pustejovsky and Tipton 2018).

Let Z be the cluster's rows of the design and M = (Z'WZ)^- over all clusters. Then
B = I + U C U', where U = [Z, WZ] and C = [[M K M, -M], [-M, 0]] with K = Z'WWZ; without
weights, U = Z and C = -M. So only matrices as wide as U are ever decomposed. Effects
nested in the clusters are first swept out of Z.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.absorb import DIRECT_LEVELS, generalised_inverse
from ..linalg.cluster_blocks import Batch, batches, widths
from ..linalg.groups import Groups
from ..linalg.layers import layers
from ..linalg.least_squares import orthonormal
from ..support.errors import PanelDataError
from ..support.parallel import progress
from ..support.types import Array
from . import sandwich
from .estimate import Estimate
from .satterthwaite import SatterthwaiteByCluster

#: The most nested levels in a cluster that join Z, where weights vary within them.
MOST_NESTED = 100
_SINGULAR = 1e-10
# If the residuals cannot show this share of a variance, it rests on one cluster.
_UNDETECTABLE = 0.5


class AdjustedScores(NamedTuple):
    """The adjusted scores of some clusters, where a = B^(-1/2) W X (X'WX)^-1 for orthonormal X.

    `influence` is a'e, and `own` is a'Ba. `sums` holds U'a for the columns that
    clusters share, and `columns` their positions.
    """

    influence: Array
    own: Array
    sums: Array
    columns: Array


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _core(inverse: Array, squares: Array | None) -> Array:
    """Return C, from M and K."""
    if squares is None:
        return -inverse
    return np.block([[inverse @ squares @ inverse, -inverse], [-inverse, 0 * inverse]])


def _inverse_root(u: Array, core: Array, picks: Array) -> tuple[Array, Array]:
    """Return the s for which U s = B^(-1/2) v, and v' B^(-1/2) B B^(-1/2) v.

    v is the columns `picks` of U. For R'R = U'U, f(B) U = U (I + C R' g(R C R') R)
    with g(x) = (f(1 + x) - 1) / x.
    """
    root = u if u.shape[1] <= u.shape[2] else np.asarray(np.linalg.qr(u, mode="r"))
    turned = core @ _t(root)
    values, vectors = np.linalg.eigh(root @ turned)
    seen = 1 + values > _SINGULAR
    spread = np.sqrt(np.where(seen, 1 + values, 1.0))
    factors = np.where(seen, -1 / (spread * (1 + spread)), 1.0)
    parts = _t(vectors) @ root[:, :, picks]
    solution = turned @ (vectors @ (factors[:, :, None] * parts))
    solution[:, picks, np.arange(len(picks))] += 1
    return solution, _t(parts) @ (seen[:, :, None] * parts)


class _ClusteredDesign:
    """A regression's design by cluster: orthonormal regressors, then crossing effects."""

    def __init__(self, estimate: Estimate, clusters: Groups) -> None:
        regression, self.clusters = estimate.fitted, clusters
        self.x, self.resid = regression.design, regression.resid
        weights = regression.weights
        weighted = weights is not None and np.ptp(weights) > 0
        self.weights = (
            weights / weights.mean() if weights is not None and weighted else None
        )
        self.basis = orthonormal(self.x, self.weights)
        self.nested = [e for e in regression.effects if e.nested_in(clusters)]
        crossing = [e for e in regression.effects if e not in self.nested]
        self.shared = [layer for e in crossing for layer in layers(e, self.weights)]
        self.mass = np.concatenate(
            [np.ones(self.x.shape[1]), *(layer.mass for layer in self.shared)]
        )
        if (levels := len(self.mass) - self.x.shape[1]) > DIRECT_LEVELS:
            raise PanelDataError(
                f"cov_type='cluster-crv2' takes at most {DIRECT_LEVELS:,} levels of effects "
                f"that cut across the clusters; there are {levels:,}. Use 'cluster-crv3'."
            )
        # Weights that vary within a nested level make its sweep oblique. Its
        # columns then join Z, as in the regression with dummies.
        self.oblique = self.weights is not None and any(
            effect.varies(self.weights).any() for effect in self.nested
        )
        nested = self.nested if self.oblique else []
        self.local = [layer for e in nested for layer in layers(e, self.weights)]
        if widths(clusters, self.local).max() > MOST_NESTED:
            self.local = []
        self.widths = self.x.shape[1] + widths(clusters, [*self.shared, *self.local])

    def _weights(self, batch: Batch) -> Array:
        ones = np.ones(len(batch.rows))
        return ones if self.weights is None else self.weights[batch.rows]

    def _blocks(self) -> Iterator[tuple[Batch, Array, Array]]:
        """Yield each batch, its rows of Z, and the positions of Z's columns."""
        k, doubled = self.x.shape[1], 1 + (self.weights is not None)
        with progress(self.clusters.size, "cluster-crv2") as bar:
            for batch in batches(self.clusters, doubled * self.widths):
                columns, positions = batch.indicators(self.shared)
                columns = batch.swept(columns, self.nested, self._weights(batch))
                first = np.broadcast_to(np.arange(k), (len(positions), k))
                z = np.hstack([self.x[batch.rows] @ self.basis, columns])
                yield batch, z, np.hstack([first, k + positions])
                bar.update(len(positions))

    def totals(self) -> tuple[Array, Array | None]:
        """Return M and K, for the columns that clusters share."""
        size = len(self.mass)
        totals = np.zeros((1 + (self.weights is not None), size * size))
        for batch, z, positions in self._blocks():
            cells = (size * positions[:, :, None] + positions[:, None, :]).ravel()
            plain = batch.stacked(z)
            weighted = batch.stacked(z * self._weights(batch)[:, None])
            for total, left in zip(totals, (plain, weighted), strict=False):
                total += np.bincount(cells, (_t(left) @ weighted).ravel(), size * size)
        gram, *squares = totals.reshape(-1, size, size)
        return generalised_inverse(gram, self.mass)[0], next(iter(squares), None)

    def _with_nested(
        self, batch: Batch, u: Array, core: Array
    ) -> tuple[Array, Array, Array]:
        """Extend U and C by the nested effects' columns D, scaled so that D'WD = I.

        Also returns the part of W Z that the nested effects fit.
        """
        weights = batch.stacked(self._weights(batch))[:, :, None]
        d = batch.stacked(batch.indicators(self.local)[0])
        norms = np.sqrt(np.sum(weights * d**2, axis=1, keepdims=True))
        d /= np.where(norms > 0, norms, 1)
        values, vectors = np.linalg.eigh(_t(d) @ (weights * d))
        d = d @ (
            vectors / np.sqrt(np.where(values > _SINGULAR, values, np.inf))[:, None]
        )
        m, n, v = u.shape[2], d.shape[2], weights * d
        links = _t(v) @ u[:, :, m // 2 :]
        wide = np.pad(core, [(0, 0), (0, 2 * n), (0, 2 * n)])
        wide[:, m:, m:] = _core(np.tile(np.eye(n), (len(u), 1, 1)), _t(v) @ v)
        wide[:, m : m + n, : m // 2] = -links @ core[:, m // 2 :, : m // 2]
        wide[:, : m // 2, m : m + n] = _t(wide[:, m : m + n, : m // 2])
        return np.concatenate([u, d, v], axis=2), wide, d @ links

    def adjusted(self, core: Array) -> Iterator[AdjustedScores]:
        """Adjust each batch of clusters, given C for the columns that they share."""
        for batch, z, positions in self._blocks():
            picks = np.arange(self.x.shape[1])
            if self.weights is not None:
                weighted = z * self._weights(batch)[:, None]
                if self.oblique and not self.local:
                    # B is taken among vectors that sum to zero in each nested level.
                    # WZ is such, so the correction stays exactly unbiased.
                    z = batch.swept(z, self.nested, None)
                picks, z = picks + z.shape[1], np.hstack([z, weighted])
                positions = np.hstack([positions, positions + len(self.mass)])
            u, m = batch.stacked(z), z.shape[1]
            own_core = core[positions[:, :, None], positions[:, None, :]]
            if self.local:
                u, own_core, fitted = self._with_nested(batch, u, own_core)
            solution, own = _inverse_root(u, own_core, picks)
            a = u @ solution
            sums = _t(u[:, :, :m]) @ a
            if self.local:
                sums[:, m // 2 :] -= _t(fitted) @ a
            influence = np.einsum(
                "gij,gi->gj", a, batch.stacked(self.resid[batch.rows])
            )
            yield AdjustedScores(influence, own, sums, positions)


def bell_mccaffrey(
    estimate: Estimate, clusters: Groups
) -> tuple[Array, SatterthwaiteByCluster, list[str]]:
    """Return a regression's covariance, and its degrees of freedom.

    Also names the parameters whose variance lies mostly where a cluster's residuals
    are zero by construction, so that no correction can recover it.
    """
    design = _ClusteredDesign(estimate, clusters)
    inverse, squares = design.totals()
    core, k = _core(inverse, squares), len(estimate.params)
    parts = list(design.adjusted(core))
    back = (estimate.fitted.transform @ design.basis).T
    influence = np.vstack([part.influence for part in parts]) @ back
    own = back.T @ np.concatenate([part.own for part in parts]) @ back
    lengths = np.concatenate([np.full(len(p.own), p.columns.shape[1]) for p in parts])
    effective_df = SatterthwaiteByCluster(
        each=np.zeros(k),
        mean=own.sum(axis=0),
        most=clusters.size,
        own=own,
        core=core,
        owners=np.repeat(np.arange(clusters.size), lengths),
        columns=np.concatenate([part.columns.ravel() for part in parts]),
        sums=np.vstack([part.sums.reshape(-1, k) for part in parts]) @ back,
    )
    effective_df.each = np.array([effective_df.of(row) for row in np.eye(k)])
    working = back.T @ (inverse if squares is None else squares)[:k, :k] @ back
    undetectable = (
        effective_df.mean.diagonal() < (1 - _UNDETECTABLE) * working.diagonal()
    )
    names = [estimate.names[j] for j in np.flatnonzero(undetectable)]
    return sandwich.outer_sum(influence), effective_df, names
