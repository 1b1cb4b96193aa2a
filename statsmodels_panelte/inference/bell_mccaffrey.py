"""Bell and McCaffrey's (2002) clustered errors, without a cluster's hat matrix.

With H the hat matrix of the regression with dummies, a cluster's residuals have
covariance B = (I - H)_g (I - H)_g' if the errors are independent with variance one.
They are multiplied by B^(-1/2), a generalised inverse (Pustejovsky and Tipton 2018).

Let P sweep out the effects that are nested in the clusters, and let D hold the regressors
and the other effects. With Z = PD, M = (Z'WZ)^- and K = Z'WWZ over all clusters,

    B = P (I + U C U') P',  U = [D, WZ],  C = [[M K M, -M], [-M, 0]]

on the cluster's rows. Without weights, U = D and C = -M. Multiplying a vector by B thus
takes only sums by group and a product with C. Where B and U are both large, as in a long
panel, the Lanczos method finds B^(-1/2) v from such products, and neither is formed.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.absorb import DIRECT_LEVELS, generalised_inverse
from ..linalg.cluster_blocks import Batch, BatchDesign, batches, widths
from ..linalg.groups import Groups
from ..linalg.inverse_roots import by_eigenvalues, by_lanczos, by_low_rank
from ..linalg.layers import layers
from ..linalg.least_squares import orthonormal
from ..linalg.swept_products import swept_products
from ..support.errors import PanelDataError
from ..support.parallel import progress
from ..support.types import Array
from . import sandwich
from .estimate import Estimate
from .satterthwaite import SatterthwaiteByCluster

#: The most nested levels in a cluster for which P is oblique, where weights vary within them.
MOST_NESTED = 100
# If the residuals cannot show this share of a variance, it rests on one cluster.
_UNDETECTABLE = 0.5
# B or U is formed if it has at most so many columns, and so many more for each regressor.
_SMALL, _SMALL_PER_REGRESSOR = 20, 4


class AdjustedScores(NamedTuple):
    """The adjusted scores of some clusters, where a = B^(-1/2) W X (X'WX)^-1 for orthonormal X.

    `influence` is a'e, and `own` is a'Ba. `sums` holds U'P'a, and `columns` the positions
    of U's columns.
    """

    influence: Array
    own: Array
    sums: Array
    columns: Array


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
        self.widths = self.x.shape[1] + widths(clusters, self.shared)
        self.small = _SMALL + _SMALL_PER_REGRESSOR * self.x.shape[1]
        # P is symmetric, and commutes with W, unless weights vary within a nested level.
        self.oblique = self.weights is not None and any(
            effect.varies(self.weights).any() for effect in self.nested
        )
        if not (self.oblique or self.shared):
            self.nested = []  # the regressors are swept already
        self.local = [layers(effect, self.weights) for effect in self.nested]
        self.crowded = (
            self.oblique
            and np.max(sum(widths(clusters, e) for e in self.local)) > MOST_NESTED
        )

    def _blocks(self, vectors: Callable[[int, int], int]) -> Iterator["_Block"]:
        """Yield the clusters in batches; see `batches` for `vectors`."""
        with progress(self.clusters.size, "cluster-crv2") as bar:
            for batch in batches(self.clusters, self.widths, vectors):
                yield _Block(self, batch)
                bar.update(len(batch.rows))

    def totals(self) -> tuple[Array, Array | None]:
        """Return M and K.

        Where clusters touch many levels, the effects' part comes from cross-tabulations if
        those can give it. The other columns of Z are formed, in each cluster.
        """
        size, k = len(self.mass), self.x.shape[1]
        tables = None
        if self.shared and self.widths.max() > self.small:
            tables = swept_products(self.local, self.shared, self.weights)
        totals = np.zeros((1 + (self.weights is not None), size, size))
        for block in self._blocks(lambda _, width: k if tables else width):
            positions = block.design.positions
            formed = positions[:, :k] if tables else positions
            cells = (size * formed[:, :, None] + positions[:, None, :]).ravel()
            products = block.products(formed.shape[1])
            for total, own in zip(totals, products, strict=True):
                np.add.at(total.ravel(), cells, own.ravel())
        if tables:
            totals[:, k:, :k] = totals[:, :k, k:].transpose(0, 2, 1)
            totals[:, k:, k:] = tables
        gram, *squares = totals
        return generalised_inverse(gram, self.mass)[0], next(iter(squares), None)

    def adjusted(self, core: Array) -> Iterator[AdjustedScores]:
        """Adjust each batch of clusters, given C for the whole design."""
        k, small = self.x.shape[1], self.small

        def vectors(rows: int, width: int) -> int:
            return min(rows, width) if min(rows, width) <= small else k

        return (block.adjusted(core, small) for block in self._blocks(vectors))


class _Block:
    """The matrices of the module's formula on a batch of clusters, as products with vectors."""

    def __init__(self, whole: _ClusteredDesign, batch: Batch) -> None:
        x = whole.basis.T @ batch.stacked(whole.x)
        self.design = BatchDesign(batch, x, whole.shared)
        self.resid = batch.stacked(whole.resid[:, None])
        self.weighted, self.oblique = whole.weights is not None, whole.oblique
        self.weights = (
            1.0 if whole.weights is None else whole.weights[batch.rows][:, None]
        )
        self.sweep = batch.sweeper(whole.nested, whole.weights)
        # The two factors P and P' around B.
        self.left = self.right = self.sweep
        if whole.crowded:
            # B is taken among vectors that sum to zero in each nested level.
            # WZ is such, so the correction stays exactly unbiased.
            self.left = self.right = batch.sweeper(whole.nested, None)
        elif whole.oblique:
            sweep, weights = self.sweep, self.weights
            self.right = lambda a: weights * sweep(a / weights)

    def _weighted(self, vectors: Array) -> Array:
        """Multiply by WP. Unless P is oblique, the factors around B do its work."""
        return self.weights * (self.sweep(vectors) if self.oblique else vectors)

    def _columns(self, count: int) -> Array:
        """Form the first `count` columns of D."""
        clusters, width = self.design.positions.shape
        return self.design.fitted(np.tile(np.eye(count, width), (clusters, 1, 1)))

    def products(self, count: int) -> list[Array]:
        """Return the first `count` rows of each cluster's Z'WZ and, with weights, of Z'WWZ."""
        return self._sums(self.weights * self.sweep(self._columns(count)))

    def _sums(self, vectors: Array) -> list[Array]:
        """Return the products with the one or two halves of U."""
        halves = [vectors, self._weighted(vectors)] if self.weighted else [vectors]
        return [self.design.sums(half) for half in halves]

    def _times_b(self, core: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies vectors by B."""
        design, size = self.design, len(core) // (1 + self.weighted)
        minus_m = design.multiplier(core[-size:, :size])
        mkm = design.multiplier(core[:size, :size]) if self.weighted else minus_m

        def multiply(vectors: Array) -> Array:
            vectors = self.right(vectors)
            sums = self._sums(vectors)
            change = design.fitted(minus_m(sums[0]))
            if self.weighted:
                change = self._weighted(change)
                change += design.fitted(mkm(sums[0]) + minus_m(sums[1]))
            return self.left(vectors + change)

        return multiply

    def adjusted(self, core: Array, small: int) -> AdjustedScores:
        """Adjust the scores, given C for the whole design, and the most columns to form."""
        positions, v = self.design.positions, self.weights * self.design.x
        (count, k, rows), width = v.shape, positions.shape[1]
        if self.weighted:
            positions = np.hstack([positions, positions + len(core) // 2])
        if self.left is self.right and width <= small and positions.shape[1] < rows:
            # With a symmetric P, B acts on swept vectors as I + (PU) C (PU)' does.
            d = self._columns(width)
            u = self.left(d)
            if self.weighted:
                u = np.concatenate(
                    [u, self._weighted(d if self.oblique else u)], axis=1
                )
            own_core = core[positions[:, :, None], positions[:, None, :]]
            a, own = by_low_rank(u, own_core, np.arange(k) + self.weighted * width)
        elif rows <= small:
            identity = np.tile(np.eye(rows), (count, 1, 1))
            a, own = by_eigenvalues(self._times_b(core)(identity), v)
        else:
            a, own = by_lanczos(self._times_b(core), v)
        sums = self._sums(self.right(a))
        return AdjustedScores(
            influence=np.sum(a * self.resid, axis=2),
            own=own,
            sums=np.concatenate(sums, axis=2).transpose(0, 2, 1),
            columns=positions,
        )


def _core(inverse: Array, squares: Array | None) -> Array:
    """Return C, from M and K."""
    if squares is None:
        return -inverse
    return np.block([[inverse @ squares @ inverse, -inverse], [-inverse, 0 * inverse]])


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
