"""Splitting groups of rows, such as units, into folds at random."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.grouped_matrix import compact_codes
from ...linalg.groups import Groups, ranges
from ...support.errors import IdentificationError
from ...support.types import Array


class SplitOrder(NamedTuple):
    """The position, in an earlier split, of each row and each group of a new split."""

    rows: Array
    groups: Array


@dataclass(eq=False)
class Folds:
    """One split of groups into folds.

    The data are sorted so that each group's rows are consecutive, and so are each
    fold's groups. A fold is then a slice, and selecting it copies nothing.

    Attributes
    ----------
    groups : Groups
        The group of each row.
    id_ranks : ndarray
        The rank of each group's id among all sorted ids. In a bootstrap sample, the
        copies of a group have the same rank.
    edges : ndarray
        Fold k holds the groups from ``edges[k]`` up to ``edges[k + 1]``.
    """

    groups: Groups
    id_ranks: Array
    edges: Array

    @property
    def count(self) -> int:
        """The number of folds. A fold that received no group is not counted."""
        return len(self.edges) - 1

    @property
    def of_groups(self) -> Array:
        """The fold of each group, counted from zero."""
        return np.repeat(np.arange(self.count), np.diff(self.edges))

    @cached_property
    def offsets(self) -> Array:
        """The first row of each group, followed by the number of rows."""
        return np.append(self.groups.first, len(self.groups.codes))

    def rows(self, fold: int) -> slice:
        """Return the rows of one fold."""
        return slice(*self.offsets[self.edges[fold : fold + 2]])

    def split_again(self, n_folds: int, seed: int) -> "tuple[Folds, SplitOrder]":
        """Split the same groups with another seed, and say how to reorder the data."""
        folds, order = split_groups(self.id_ranks, self.groups.counts, n_folds, seed)
        if folds.count == 1:
            raise IdentificationError("All groups fell in one fold. Use more groups.")
        rows = ranges(self.groups.first[order], self.groups.counts[order])
        return folds, SplitOrder(rows, order)


def split_groups(
    id_ranks: Array, counts: Array, n_folds: int, seed: int
) -> tuple[Folds, Array]:
    """Assign whole groups to folds at random.

    Every `n_folds` consecutive ids go to different folds, in a random order. A group's
    fold thus depends only on the seed and on the rank of its id. It keeps its fold
    when the jackknife leaves out another group, and its copies in a bootstrap sample
    share a fold, so that none of them is used to predict another.

    Parameters
    ----------
    id_ranks, counts : ndarray
        For each group, the rank of its id and its number of rows.
    n_folds, seed : int
        The number of folds, and the seed of the assignment.

    Returns
    -------
    folds : Folds
    order : ndarray
        The positions of the given groups, in the order that `folds` has them.
    """
    rng = np.random.default_rng(seed)
    draws = rng.random((id_ranks.max() // n_folds + 1, n_folds))
    fold = draws.argsort(axis=1).ravel()[id_ranks]
    order, sizes = np.argsort(fold, kind="stable"), np.bincount(fold)
    codes = np.repeat(np.arange(len(order)), counts[order])
    groups = Groups(compact_codes(codes, len(order)), len(order))
    edges = np.append(0, np.cumsum(sizes[sizes > 0]))
    return Folds(groups, id_ranks[order], edges), order


def training_sums(by_fold: Array) -> Array:
    """Turn a sum for each fold into the sum over each fold's training set.

    The training set is all other folds. A single fold is its own training set.
    """
    return by_fold if len(by_fold) == 1 else by_fold.sum(axis=0) - by_fold
