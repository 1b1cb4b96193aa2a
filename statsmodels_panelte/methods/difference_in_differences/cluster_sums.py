"""Sums by cluster, for clusters that have units in several partitions of a Dask frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def _stacked(tables: tuple[Any, ...], adder: sparse.csr_array | None) -> Any:
    """Put tables under one another, and add their rows. Lists are taken item by item."""
    if isinstance(tables[0], list):
        return [_stacked(same, adder) for same in zip(*tables, strict=True)]
    if not sparse.issparse(tables[0]):
        return (
            np.concatenate(tables) if adder is None else adder @ np.concatenate(tables)
        )
    rows = sparse.csr_array(sparse.vstack(tables))
    rows = rows if adder is None else adder @ rows
    rows.sort_indices()  # scipy may do so later, under arrays that share the indices
    return rows


@dataclass
class TablesByCluster:
    """Tables with a row for each cluster. Adding two adds the rows of the same cluster.

    Attributes
    ----------
    labels : list of Index or None
        The clusters of each piece; None if no cluster can be in two partitions.
    pieces : list
        Each has the same lists, possibly nested, of dense or sparse tables. They are
        added up only when that may halve them, so that many partitions take linear time.
    """

    labels: list[pd.Index] | None
    pieces: list[list[Any]]

    def __add__(self, other: "TablesByCluster") -> "TablesByCluster":
        pieces = self.pieces + other.pieces
        if self.labels is None or other.labels is None:
            return TablesByCluster(None, pieces)
        first, *rest = labels = self.labels + other.labels
        both = TablesByCluster(labels, pieces)
        return both._merged() if sum(map(len, rest)) >= len(first) else both

    def _merged(self) -> "TablesByCluster":
        if self.labels is None:
            return TablesByCluster(None, [_stacked(tuple(self.pieces), None)])
        codes, labels = self.labels[0].append(self.labels[1:]).factorize()
        entries = np.ones(len(codes)), (codes, np.arange(len(codes)))
        adder = sparse.csr_array(entries, shape=(len(labels), len(codes)))
        return TablesByCluster([labels], [_stacked(tuple(self.pieces), adder)])

    def tables(self) -> list[Any]:
        """Return the totals. All have the clusters in the same order."""
        merged = self._merged()  # kept, so that the pieces are not held twice
        self.labels, self.pieces = merged.labels, merged.pieces
        return self.pieces[0]
