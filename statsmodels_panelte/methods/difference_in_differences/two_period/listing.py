"""Finding the comparisons of a partitioned frame, in one pass.

A partition cannot know which cohorts the others hold. So it sums the changes of its
possible controls from *every* base period b to every period t. Let W hold the weights of
the units (rows) in the periods (columns) in which they can be a control's base, let U be
one where they are seen untreated, and let Y be the outcome. The sums are then products::

    mass = W'U,     total change = W'(U * Y) - (W * Y)'U

Without covariates, these and the same sums of the cohorts give all the effects.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....linalg.groups import BLOCK
from ....panel.data import Panel
from ....support.stepwise import added
from ....support.types import Array
from ..cohorts import CohortSample
from ..options import DidOptions
from .first_stages import ArmMoments

#: The most pairs of periods, over all strata, whose sums a partition may return.
MOST_PAIRS = 2_000_000


@dataclass
class ListedComparisons:
    """The comparisons of a whole frame that have both treated units and controls.

    Attributes
    ----------
    cohorts : ndarray
        A row for each cohort in each stratum, with its start and the stratum, in order.
    periods : ndarray
        The number of rows in each period.
    event_times, groups : ndarray
        Each comparison's event time and row of `cohorts`. They are sorted in that order.
    """

    cohorts: Array
    periods: Array
    event_times: Array
    groups: Array

    def places(self, event_times: Array, groups: Array) -> Array:
        """Return the positions of some comparisons, or -1 for one that is not listed."""
        keys = self.event_times * len(self.cohorts) + self.groups
        wanted = event_times * len(self.cohorts) + groups
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, places, -1)


class StratumChanges(NamedTuple):
    """The sums of one stratum.

    Attributes
    ----------
    starts : ndarray
        The number of units whose treatment starts in each period.
    treated, controls : ndarray
        The mass and the total change, by base period and period.
    counts : ndarray
        The number of controls, by base period and period.
    """

    starts: Array
    treated: Array
    controls: Array
    counts: Array


def _block_sums(
    panel: Panel, rows: Array, starts: Array, never: bool
) -> StratumChanges:
    """Sum some whole units' `rows`, as arrays of units by periods."""
    codes, periods = panel.unit.codes[rows], np.arange(panel.periods.size)
    fresh = np.r_[True, codes[1:] != codes[:-1]]
    units, start = np.cumsum(fresh) - 1, starts[codes[fresh], None]
    places = units * len(periods) + panel.periods.codes[rows]

    def spread(values: Array | float) -> Array:
        table = np.zeros((len(start), len(periods)))
        table.ravel()[places] = values
        return table

    y = panel.y[rows]
    seen, y = spread(1.0), spread(y - y[fresh][units])  # this keeps the digits
    weights = seen if panel.weights is None else spread(panel.weights[rows])

    def sums(base: Array, later: Array) -> Array:
        return np.array([base.T @ later, base.T @ (later * y) - (base * y).T @ later])

    waiting = np.isinf(start) if never else start > periods + 1
    untreated = seen * (start > periods)
    controls = sums(weights * waiting, untreated)
    return StratumChanges(
        np.bincount(start[start < np.inf].astype(np.intp), minlength=len(periods)),
        sums(weights * (start == periods + 1), seen),
        controls,
        controls[0] if panel.weights is None else (seen * waiting).T @ untreated,
    )


@dataclass
class ChangeSums:
    """The `StratumChanges` by stratum, and the rows in each period. They add with ``+``."""

    options: DidOptions
    strata: dict[int, StratumChanges]
    periods: Array

    @classmethod
    def of(cls, sample: CohortSample) -> "ChangeSums":
        """Sum a partition, a block of units at a time."""
        panel, never = sample.panel, sample.options.controls == "never"
        starts, step = sample.starts, 1 + 2 * BLOCK // panel.periods.size
        found: dict[int, StratumChanges] = {}
        order, keys = np.arange(len(panel)), panel.unit.codes // step
        pools = np.broadcast_to(0, len(panel))
        if panel.strata is not None:
            order = np.argsort(panel.strata.codes, kind="stable")
            pools = panel.strata.codes[order]
            units = np.cumsum(np.diff(panel.unit.codes[order], prepend=-1) != 0)
            keys = units // step + pools
        edges = np.r_[0, np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(panel)]
        for first, end in pairwise(edges):
            own = _block_sums(panel, order[first:end], starts, never)
            found[int(pools[first])] = added(found.get(int(pools[first])), own)
        return cls(sample.options, found, panel.periods.counts)

    def __add__(self, other: "ChangeSums") -> "ChangeSums":
        strata = added(self.strata, other.strata)
        return replace(self, strata=strata, periods=self.periods + other.periods)

    def listed(self) -> tuple[ListedComparisons, ArmMoments, ArmMoments, Array]:
        """List the comparisons, with the moments of their arms and their controls' number."""
        options, pools = self.options, np.array(sorted(self.strata))
        each = (self.strata[pool] for pool in pools)
        starts, treated, controls, counts = map(np.array, zip(*each, strict=True))
        start, stratum = np.nonzero(starts.T)
        at = stratum, slice(None), start - 1
        treated, controls, counts = (
            treated[at],
            controls[at],
            counts[stratum, start - 1],
        )
        times = np.arange(len(self.periods)) - start[:, None] - options.anticipation
        made = (treated[:, 0] > 0) & (counts > 0)
        made &= options.reports(times) & (times != options.reference)
        order = np.argsort(times[made], kind="stable")
        groups, periods = (own[order] for own in np.nonzero(made))

        def arm(sums: Array) -> ArmMoments:
            mass, change = sums[groups, :, periods].T
            return ArmMoments(mass, (change / mass)[:, None])

        cohorts = np.column_stack([start, pools[stratum]])
        return (
            ListedComparisons(cohorts, self.periods, times[groups, periods], groups),
            arm(treated),
            arm(controls),
            counts[groups, periods].astype(np.intp),
        )
