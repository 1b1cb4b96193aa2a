"""The units of one partition, which are worked on in blocks that fit the processor's cache."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from ...panel.data import Panel
from ...support.parallel import in_threads
from ...support.stepwise import added
from ...support.types import Array
from .conditioning import Standardisation, StandardisedDesign, choose_design
from .grid import layouts_of
from .moments import MomentFunctions
from .options import HeterogeneousOptions
from .sample import SampleSums

T = TypeVar("T")
#: The blocks are added in this many runs, so that the sum does not depend on the threads.
_RUNS = 4


def _summed(sums: Callable[[T], Any], blocks: Sequence[T], rows: int) -> Any:
    runs = [blocks[start::_RUNS] for start in range(min(_RUNS, len(blocks)))]
    totals = in_threads(lambda run: reduce(added, map(sums, run)), runs, rows)
    return reduce(added, totals)


class StandardisedUnits:
    """A partition's units, on the scale that the whole sample has set.

    Attributes
    ----------
    blocks : list of MomentFunctions
        The moments of consecutive units.
    shares : ndarray
        The units' sampling weights, as shares of the whole sample's.
    clusters : Factor or None
        The cluster of each unit.
    recent : (ndarray, ndarray) or None
        The parameters at which the moments were last computed, and those moments.
    """

    def __init__(self, part: "Partition", design: StandardisedDesign) -> None:
        panel, self.design, self._rows = part.panel, design, len(part.panel)
        self.shares = panel.unit_weights / design.sample.weight
        self.clusters = None
        if design.clustered and panel.clusters is not None:
            self.clusters = panel.clusters.select(panel.unit.first)
        self.blocks = in_threads(
            lambda own: MomentFunctions(design, panel, own), part.layouts, self._rows
        )
        self.recent: tuple[Array, Array] | None = None

    def summed(self, sums: Callable[[MomentFunctions], Any]) -> Any:
        """Add up a function of each block."""
        return _summed(sums, self.blocks, self._rows)

    def stacked(self, values: Callable[[MomentFunctions], Array]) -> Array:
        """Join the blocks' `values`, whose columns are units, into a row for each unit."""
        first, *others = self.blocks
        own = values(first)
        if not others:
            return own.T
        whole = np.empty((len(own), len(self.shares)))
        whole[:, first.units] = own

        def fill(block: MomentFunctions) -> None:
            whole[:, block.units] = values(block)

        in_threads(fill, others, self._rows)
        return whole.T


class Partition:
    """Some whole units of a panel. `whole` says that there are no others."""

    def __init__(
        self, panel: Panel, options: HeterogeneousOptions, whole: bool
    ) -> None:
        by_period = "time" in panel.roles or not options.pooled
        if whole and by_period and not panel.periods.counts.all():
            panel = replace(panel, time=panel.periods.compact())
        self.panel, self.options, self.whole = panel, options, whole
        self.layouts = layouts_of(panel, by_period)
        self._units: StandardisedUnits | None = None

    def sample_sums(self) -> SampleSums:
        """Return the sums from which the design is chosen."""
        panel, common_slopes = self.panel, self.options.common_slopes
        return _summed(
            lambda own: SampleSums.of(panel, own, common_slopes),
            self.layouts,
            len(panel),
        )

    def standardised(self, design: StandardisedDesign) -> StandardisedUnits:
        """Return the standardised units, which are kept for later passes."""
        if self._units is None or self._units.design is not design:
            self._units = StandardisedUnits(self, design)
        return self._units


def standardised_panel(
    panel: Panel,
    options: HeterogeneousOptions,
    population: str = "all",
    like: Standardisation | None = None,
) -> StandardisedUnits:
    """Standardise a panel that is in memory. See `choose_design`."""
    part = Partition(panel, options, whole=True)
    design = choose_design(part.panel, part.sample_sums(), options, population, like)
    return part.standardised(design)
