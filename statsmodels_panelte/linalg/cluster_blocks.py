"""The rows of a design cluster by cluster, stacked in batches of bounded size.

A batch's arrays are clusters by vectors by entries, so that one product with the design
serves a different vector in every cluster. The effects' dummies are never formed.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..support.types import Array
from .absorb import Absorber
from .groups import Groups, distinct
from .layers import Layer

_BATCH_CELLS = 100_000
_MATRIX_CELLS = 16_000_000
# One matrix product for all clusters is so much faster than one for each, that it pays
# even if it has this many times the columns that a cluster needs.
_SPARE_COLUMNS = 4


def widths(clusters: Groups, some: Sequence[Layer]) -> Array:
    """Count the levels of these layers that each cluster touches."""
    found = np.zeros(clusters.size, dtype=np.intp)
    for layer in some:
        pairs = distinct(clusters.pair_keys(layer.groups))[0]
        found += np.bincount(pairs // layer.groups.size, minlength=clusters.size)
    return found


def _as_columns(vectors: Array) -> Array:
    """Copy a batch's vectors into columns, with one cluster's rows after another's."""
    return vectors.transpose(1, 0, 2).copy().reshape(vectors.shape[1], -1).T


def _as_vectors(columns: Array, clusters: int) -> Array:
    """Undo `_as_columns`."""
    return columns.T.reshape(columns.shape[1], clusters, -1).transpose(1, 0, 2)


class Batch:
    """Some clusters of about the same size, padded to the largest.

    `rows` is clusters by rows. It repeats a cluster's last row where `real` is false.
    """

    def __init__(self, order: Array, starts: Array, counts: Array) -> None:
        places = np.arange(counts.max())
        self.real = places < counts[:, None]
        self.rows = order[starts[:, None] + np.minimum(places, counts[:, None] - 1)]

    def stacked(self, values: Array) -> Array:
        """Lay out the batch's rows of a matrix, with zeros for the padding."""
        return (values.T[:, self.rows] * self.real).transpose(1, 0, 2)

    def sweeper(
        self, effects: Sequence[Groups], weights: Array | None
    ) -> Callable[[Array], Array]:
        """Return a function that projects effects nested in the clusters out of vectors."""
        if not effects:
            return lambda vectors: vectors
        rows, padding = self.rows.ravel(), ~self.real.ravel()
        # The padding gets levels of its own, so that it enters no mean of real rows.
        own = [Groups.of(2 * effect.codes[rows] + padding) for effect in effects]
        for part, effect in zip(own, effects, strict=True):
            part.slopes = None if effect.slopes is None else effect.slopes[rows]
        absorber = Absorber(own, None if weights is None else weights[rows])
        return lambda vectors: _as_vectors(
            absorber.residualize(_as_columns(vectors), overwrite=True)[0], len(vectors)
        )


class BatchDesign:
    """A batch's rows of the design D: the regressors `x`, then the columns of some layers.

    A cluster may have rows in few of the layers' levels. Those are then numbered afresh
    in each cluster, which keeps its block narrow however many levels the panel has.

    Attributes
    ----------
    positions : ndarray
        By cluster, each column's position in the whole design. A column that a cluster
        does not need is zero.
    """

    def __init__(self, batch: Batch, x: Array, some: Sequence[Layer]) -> None:
        self.x = x
        (count, k, length), rows = x.shape, batch.rows.ravel()
        edges = np.cumsum([k] + [layer.groups.size for layer in some])
        owners = np.repeat(np.arange(count), length)
        places = [
            edge + layer.groups.codes[rows]
            for layer, edge in zip(some, edges, strict=False)
        ]
        self.positions = np.tile(np.arange(k), (count, 1))
        if some:
            keys = np.concatenate([owners * edges[-1] + own for own in places])
            pairs, ranks = distinct(keys)
            clusters, levels = np.divmod(pairs, edges[-1])
            local = k + np.arange(len(pairs)) - np.searchsorted(clusters, clusters)
            if edges[-1] <= _SPARE_COLUMNS * (local.max() + 1):
                self.positions = np.tile(np.arange(edges[-1]), (count, 1))
            else:
                spare = local.max() + 1 - k
                self.positions = np.pad(self.positions, [(0, 0), (0, spare)])
                self.positions[clusters, local] = levels
                places = np.split(local[ranks], len(some))
        self._whole = self.positions.shape[1] == edges[-1]
        self._layers = []
        for layer, own in zip(some, places, strict=True):
            cells = Groups(owners * self.positions.shape[1] + own, self.positions.size)
            values = 1.0 if layer.values is None else layer.values[rows]
            self._layers.append((cells, values * batch.real.ravel()))

    def sums(self, vectors: Array) -> Array:
        """Return D'a for each cluster's vectors a."""
        columns = _as_columns(vectors)
        totals = np.zeros((self.positions.size, vectors.shape[1]), order="F")
        for cells, values in self._layers:
            totals += cells.sum(columns, values)
        sums = _as_vectors(totals, len(vectors))
        sums[:, :, : self.x.shape[1]] = vectors @ self.x.transpose(0, 2, 1)
        return sums

    def fitted(self, coefficients: Array) -> Array:
        """Return Dt for each cluster's coefficients t."""
        fitted = coefficients[:, :, : self.x.shape[1]] @ self.x
        columns = _as_columns(coefficients)
        for cells, values in self._layers:
            fitted += _as_vectors(cells.expand(columns) * values[:, None], len(fitted))
        return fitted

    def multiplier(self, matrix: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies `sums` by a matrix for the whole design."""
        if self._whole:
            return lambda sums: (sums.reshape(-1, len(matrix)) @ matrix).reshape(
                sums.shape
            )
        own = matrix[self.positions[:, :, None], self.positions[:, None, :]]
        return lambda sums: sums @ own


def batches(
    clusters: Groups, columns: Array, vectors: Callable[[int, int], int]
) -> Iterator[Batch]:
    """Split the clusters into batches, given the number of `columns` that each touches.

    `vectors` tells, from a cluster's rows and columns, how many it holds at a time.
    """
    order = np.argsort(clusters.codes, kind="stable")
    counts = clusters.counts
    starts = np.cumsum(counts) - counts
    classes = np.ceil(3 * np.log2(counts))
    for value in np.unique(classes):
        alike = np.flatnonzero(classes == value)
        length, width = counts[alike].max(), columns[alike].max()
        cells = max(length, width) * vectors(length, width)
        step = max(1, min(_BATCH_CELLS // cells, _MATRIX_CELLS // width**2))
        for members in np.split(alike, np.arange(step, len(alike), step)):
            yield Batch(order, starts[members], counts[members])
