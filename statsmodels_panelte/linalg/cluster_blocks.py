"""The rows of a design cluster by cluster, stacked in batches of bounded size.

A cluster has rows in few of an effect's levels. Numbering those afresh in each cluster
gives it a narrow block of dummies, however many levels the panel has.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..support.types import Array
from .absorb import Absorber
from .groups import Groups, distinct, ranges
from .layers import Layer

_BATCH_CELLS = 1_000_000


def widths(clusters: Groups, some: Sequence[Layer]) -> Array:
    """Count the levels of these layers that each cluster touches."""
    found = np.zeros(clusters.size, dtype=np.intp)
    for layer in some:
        pairs = distinct(clusters.pair_keys(layer.groups))[0]
        found += np.bincount(pairs // layer.groups.size, minlength=clusters.size)
    return found


class Batch:
    """Some clusters of about the same size, padded with rows of zeros to the largest.

    `members` lists the clusters, and `rows` their rows, one cluster after another. For
    each row, `owners` is its cluster's position in the batch and `places` its position
    in that cluster.
    """

    def __init__(self, members: Array, rows: Array, counts: Array) -> None:
        self.members, self.rows = members, rows
        self.shape = (len(members), int(counts.max()))
        self.owners = np.repeat(np.arange(len(members)), counts)
        self.places = ranges(np.zeros_like(counts), counts)

    def stacked(self, values: Array) -> Array:
        """Lay out values of the batch's rows as clusters by rows by columns."""
        stack = np.zeros((*self.shape, *values.shape[1:]))
        stack[self.owners, self.places] = values
        return stack

    def indicators(self, some: Sequence[Layer]) -> tuple[Array, Array]:
        """Return the layers' columns, numbered within clusters, on the batch's rows.

        Also returns, by cluster, each column's position among all the layers' levels.
        A column that a cluster does not need is zero.
        """
        edges = np.cumsum([0] + [layer.groups.size for layer in some])
        if not some:
            return np.zeros((len(self.rows), 0)), np.zeros((self.shape[0], 0), int)
        keys = [
            self.owners * edges[-1] + edge + layer.groups.codes[self.rows]
            for layer, edge in zip(some, edges, strict=False)
        ]
        pairs, ranks = distinct(np.concatenate(keys))
        owners, levels = np.divmod(pairs, edges[-1])
        local = np.arange(len(pairs)) - np.searchsorted(owners, owners)
        positions = np.zeros((self.shape[0], local.max() + 1), dtype=np.intp)
        positions[owners, local] = levels
        columns = np.zeros((len(self.rows), positions.shape[1]), order="F")
        for layer, own in zip(some, np.split(local[ranks], len(some)), strict=True):
            values = 1.0 if layer.values is None else layer.values[self.rows]
            columns[np.arange(len(own)), own] = values
        return columns, positions

    def swept(
        self, columns: Array, effects: Sequence[Groups], weights: Array | None
    ) -> Array:
        """Project effects that are nested in the clusters out of `columns`."""
        if not effects or not columns.shape[1]:
            return columns
        own = [Groups.of(effect.codes[self.rows]) for effect in effects]
        for part, effect in zip(own, effects, strict=True):
            part.slopes = None if effect.slopes is None else effect.slopes[self.rows]
        return Absorber(own, weights).residualize(columns)[0]


def batches(clusters: Groups, columns: Array) -> Iterator[Batch]:
    """Split the clusters into batches, given the number of `columns` in each block."""
    order = np.argsort(clusters.codes, kind="stable")
    counts = clusters.counts
    starts = np.cumsum(counts) - counts
    classes = np.ceil(3 * np.log2(counts))
    for value in np.unique(classes):
        alike = np.flatnonzero(classes == value)
        width = columns[alike].max()
        step = max(1, _BATCH_CELLS // (width * max(width, counts[alike].max())))
        for members in np.split(alike, np.arange(step, len(alike), step)):
            rows = order[ranges(starts[members], counts[members])]
            yield Batch(members, rows, counts[members])
