"""Finding the determinants in the same pass that chooses the columns of X.

A rule for the bandwidth needs every unit's determinant, and would otherwise cost one more
pass over a Dask frame. So each partition chooses the columns from its own rows. If it drops
a column that the whole frame keeps, that column is collinear in each of its units, and all
their determinants are zero.
"""

from typing import TypeAlias

import numpy as np

from ...panel.data import Panel
from ...support.stepwise import Concatenated
from .bandwidths import Determinants
from .layout import Layout
from .matrices import UnitMatrices

#: By the columns that a partition chose: its units' determinants, weights and lengths.
EarlyDeterminants: TypeAlias = dict[tuple[int, ...], list[Concatenated]]


def early_determinants(panel: Panel, design: UnitMatrices | None) -> EarlyDeterminants:
    """Return det(X) if T = p in this partition, and otherwise the root of det(X'V^-1 X).

    `design` has the partition's own layout. It is None if the partition has no movers.
    """
    values, lengths = np.zeros(panel.unit.size), panel.unit.counts
    if design is not None:
        plain = design.square and design.shifts.root is None
        values[lengths >= design.p] = (
            design.determinant if plain else design.root_determinant
        )
    columns = () if design is None else tuple(design.columns.tolist())
    return {columns: [*map(Concatenated, (values, panel.unit_weights, lengths))]}


def settled(
    early: EarlyDeterminants | None, layout: Layout, panel: Panel
) -> Determinants | None:
    """Return the determinants under the whole frame's layout, if any were found early."""
    if early is None:
        return None
    parts = []
    for columns, own in early.items():
        long = own[-1].values >= layout.p
        values, weights, lengths = (each.values[long] for each in own)
        values *= columns == tuple(layout.columns)
        values = values if layout.square else values**2
        parts.append(
            Determinants(values, weights, lengths == layout.p, panel.time is not None)
        )
    return sum(parts[1:], parts[0])
