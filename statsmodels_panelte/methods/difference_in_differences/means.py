"""Averaging the cells' effects into the parameters that are reported.

With M[c] the weight of the treated units behind cell c, and S the total over the cells of
a parameter, it is (Callaway and Sant'Anna 2021, section 3)::

    effect = sum over c of  M[c] * ATT[c] / S

A unit's influence on it is the same mean of its influence on the cells, plus its
influence through the weights, which is the sum of m[c] * (ATT[c] - effect) / S over the
cells in which it has the weight m[c].
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...support.types import Array
from .cells import CellEffects


@dataclass
class CellMeans:
    """Some means of cells, with each unit's (rows) part in each (columns).

    Attributes
    ----------
    values : ndarray
        The means.
    influence : ndarray
        Each unit's influence.
    treated : ndarray
        Each unit's weight as a treated unit, summed over the cells.
    control_shares : ndarray or None
        Each unit's share of the controls.
    """

    values: Array
    influence: Array
    treated: Array
    control_shares: Array | None


def membership(keys: Sequence[Hashable | None]) -> tuple[list, Array]:
    """Return the sorted distinct keys, and a mask of each one's (columns) cells (rows).

    A cell whose key is None belongs to none.
    """
    distinct = sorted({key for key in keys if key is not None})  # type: ignore[type-var]
    column = {key: j for j, key in enumerate(distinct)}
    columns = np.array([column.get(key, -1) for key in keys])  # type: ignore[arg-type]
    return distinct, columns[:, None] == np.arange(len(distinct))


def mean_weights(cells: CellEffects, members: Array) -> Array:
    """Return the weight M[c] / S of each cell (rows) in each mean (columns)."""
    mass = cells.mass[:, None] * members
    return mass / mass.sum(axis=0)


def cell_means(cells: CellEffects, members: Array) -> CellMeans:
    """Average the cells that each column of the mask `members` marks."""
    weights = mean_weights(cells, members)
    values = cells.effects @ weights
    influence, control_shares = cells.influence(weights)
    deviations = members * (cells.effects[:, None] - values) / (cells.mass @ members)
    influence += cells.treated @ deviations
    return CellMeans(
        values, influence, cells.treated @ members.astype(float), control_shares
    )
