"""Counting the fixed effects that are nested in the clusters, from sums over partitions.

The small-sample factor of clustered errors leaves their parameters out of K. This is
`Regression.nested_parameters` for clusters that hold whole units.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..linalg.absorb import Absorber, generalised_inverse
from ..linalg.groups import Groups
from ..linalg.layers import NoEffect, layers
from ..panel.data import Panel
from ..support.types import Array

#: For each effect but the unit's, and each clustering, the label of the cluster that holds
#: each level. None stands for an effect that has a level in several clusters.
ClustersOfLevels: TypeAlias = list[list[pd.Series | None]]


class RankSums(NamedTuple):
    """The sums over units that give the rank of any of the effects beside the unit's.

    `complement` and `rows` are S and the diagonal of D'D, as in `Absorber`, without
    weights or slopes. `slopes` is the number of the units' own slopes that are identified.
    """

    complement: Array
    rows: Array
    slopes: int

    def rank(self, chosen: Array) -> int:
        """Count the parameters that the levels in a mask add to the units' constants."""
        block = self.complement[np.ix_(chosen, chosen)]
        return generalised_inverse(block, self.rows[chosen])[1]


def _split(panel: Panel) -> tuple[Factor | None, list[Factor]]:
    """Return the unit's effect, if there is one, and the others."""
    others, roles = list(panel.effects), panel.roles
    return others.pop(roles.index("unit")) if "unit" in roles else None, others


def _clusters_of(effect: Factor, clusters: Factor) -> pd.Series | None:
    if not effect.nested_in(clusters):
        return None
    levels = np.flatnonzero(effect.counts)
    labels = clusters.levels[clusters.codes[effect.first[levels]]]
    return pd.Series(labels.to_flat_index(), levels)


def nesting_of(
    panel: Panel, clusters: list[Factor], rows: Array | None
) -> tuple[RankSums | None, ClustersOfLevels]:
    """Return what `nested_parameters` needs from the `rows` of a partition's regression.

    The sums are left out where this partition alone shows that they will not be used.
    """
    unit, others = _split(panel)
    clusters = clusters or [panel.unit]
    if rows is not None:
        unit, others = unit and unit.select(rows), [own.take(rows) for own in others]
        clusters = [each.take(rows) for each in clusters]
    found = [[_clusters_of(effect, each) for each in clusters] for effect in others]
    some_nested = any(labels is not None for effect in found for labels in effect)
    if (unit is None or unit.slopes is None) and not (some_nested and len(others) > 1):
        return None, found
    slopes = sum(layer.rank for layer in layers(unit, None)[1:]) if unit else 0
    if not others:
        return RankSums(np.zeros((0, 0)), np.zeros(0), slopes), found
    first = Groups(unit.codes, unit.size) if unit else NoEffect(len(others[0].codes))
    absorber = Absorber([first, *others], in_order=True)
    return RankSums(absorber.complement(), absorber.small_mass, slopes), found


def _is_nested(found: Sequence[pd.Series | None]) -> bool:
    """Tell whether all partitions put each level of an effect in the same one cluster."""
    if any(labels is None for labels in found):
        return False
    return bool((pd.concat(found).groupby(level=0).nunique() == 1).all())


def nested_parameters(
    examples: Panel,
    parts: Sequence[ClustersOfLevels],
    total: RankSums | None,
    units: int,
    absorbed: int,
) -> int:
    """Count the absorbed parameters of the effects nested in the clusters, less one.

    `parts` and `total` come from `nesting_of`. The frame has this many `units`, and its
    effects stand for `absorbed` parameters.
    """
    unit, others = _split(examples)
    nested = [
        any(map(_is_nested, zip(*effect, strict=True)))
        for effect in zip(*parts, strict=True)
    ]
    constants, sloped = (
        units if unit else 0,
        unit is not None and unit.slopes is not None,
    )
    if not sloped and all(nested):
        return absorbed - 1
    if not sloped and not any(nested):
        return max(constants - 1, 0)
    assert total is not None
    levels = np.repeat(np.array(nested, dtype=bool), [e.size for e in others] or 0)
    if not sloped:
        return constants + total.rank(levels) - 1
    # As in `counted_with_slopes`, only constants are exempt, and every slope counts.
    not_nested = total.rank(np.ones_like(levels)) - total.rank(levels)
    return absorbed - (not_nested + 1 + total.slopes)
