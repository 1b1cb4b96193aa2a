"""Units that differ in their outcomes alone, as the cohorts of a staggered adoption do.

Without covariates or weights, such units are in the same comparisons, and every term
is linear in the outcomes. So the design is worked out for one unit of each kind, with
the kind's mean outcomes. A unit's term is that one's, plus its deviations from those
means times their coefficients.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from ...linalg.groups import Groups, ranges
from ...panel.data import Panel
from ...support.types import Array
from .options import Design
from .small_sample import Side, Terms

#: This pays from so many horizons on, if there are so many rows for each kind.
FEWEST_HORIZONS = 3
ROWS_PER_KIND = 2000


@dataclass
class Kinds:
    """A panel's units, by kind.

    Attributes
    ----------
    panel : Panel
        One unit of each kind. ``columns["copies"]`` counts the units that it stands for.
    rows : ndarray
        For each row of the whole panel, its row there.
    members, deviations : list of ndarray
        Each kind's units, and their outcomes less the means, as rows by units.
    """

    panel: Panel
    rows: Array
    members: list[Array]
    deviations: list[Array]

    def _side(self, side: Side, values: Array, slopes: Array) -> tuple[Side, Array]:
        """Give the members their kind's part, and move `values` by their deviations.

        `slopes` has a row of coefficients for the side's terms, and one for `values`.
        """
        first, kinds = self.panel.unit.first, side.owners
        sizes = [len(self.members[kind]) for kind in kinds]
        moved = np.empty((2, sum(sizes)))
        for kind, size, end in zip(kinds, sizes, np.cumsum(sizes), strict=True):
            deviations, block = self.deviations[kind], moved[:, end - size : end]
            np.matmul(slopes[:, first[kind] :][:, : len(deviations)], deviations, block)
        moved += np.repeat([side.influence, values], sizes, axis=1)
        owners = np.concatenate(
            [np.zeros(0, np.intp), *(self.members[k] for k in kinds)]
        )
        shares, variances = side.shares.repeat(sizes), side.variances.repeat(sizes)
        return Side(owners, moved[0], shares, variances, side.by_cell), moved[1]

    def spread(self, terms: Terms, slopes: Array) -> tuple[Array, Terms]:
        """Turn the kinds' terms of an effect into the units'; return their influence too.

        `slopes` has each outcome's coefficient in the scaled terms and in the raw ones,
        for the switchers and then for the controls.
        """
        assert terms.gaps is not None
        switchers, controls = terms.sides
        switchers, own = self._side(switchers, switchers.influence, slopes[0])
        controls, others = self._side(controls, -terms.gaps, slopes[1])
        influence = np.zeros(sum(map(len, self.members)))
        influence[controls.owners] = others
        np.add.at(influence, switchers.owners, own)
        return influence[:, None], Terms([switchers, controls], -others, terms.unseen)


def find_kinds(panel: Panel, design: Design) -> Kinds | None:
    """Sort the units into kinds, or return None where that would not save work."""
    plain = panel.weights is None and len(panel.x.names) == 1 and not design.refined
    if not plain or len(design.horizons) < FEWEST_HORIZONS or not len(panel):
        return None
    unit, most = panel.unit, len(panel) // ROWS_PER_KIND
    ids = [each.codes for each in (panel.by, panel.strata) if each is not None]
    # Sums of random 64-bit marks tell the paths of treatment apart.
    marks = np.random.default_rng(0).integers(
        2**64, size=2 * panel.periods.size, dtype=np.uint64
    )
    path = 2 * panel.periods.codes
    path += panel.d == 1
    codes = np.add.reduceat(marks[path], unit.first).astype(np.int64)
    for j, column in enumerate(ids, start=1):
        codes += column[unit.first] * 1009**j
    codes, distinct = pd.factorize(codes)
    if len(distinct) > most:
        return None
    model = Groups(codes, len(distinct)).first[codes]
    if others := [
        *ids,
        *(c for block in panel.blocks.values() for c in block.values.T),
    ]:
        twin = ranges(unit.first[model], unit.counts)
        for column in others:  # a unit that differs in these is a kind of its own
            rows = np.flatnonzero(column != column[twin])
            rows = rows[~(np.isnan(column[rows]) & np.isnan(column[twin[rows]]))]
            model[unit.codes[rows]] = unit.codes[rows]
    kinds = Groups.of(model)
    if kinds.size > most:
        return None
    chosen = model[kinds.first]
    few = panel.take(ranges(unit.first[chosen], unit.counts[chosen]))
    order = np.argsort(kinds.codes.astype(np.min_scalar_type(most)), kind="stable")
    members = np.split(order, np.cumsum(kinds.counts)[:-1])
    outcomes = [
        sliding_window_view(panel.y, unit.counts[own[0]])[unit.first[own]].T.copy()
        for own in members
    ]
    means = [values.mean(axis=1) for values in outcomes]
    for values, mean in zip(outcomes, means, strict=True):
        values -= mean[:, None]
    rows = ranges(few.unit.first[kinds.codes], unit.counts)
    copies = {"copies": few.unit.expand(kinds.counts)}
    return Kinds(
        replace(few, y=np.concatenate(means), columns=copies), rows, members, outcomes
    )
