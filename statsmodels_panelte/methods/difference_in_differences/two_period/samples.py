"""The rows of each comparison of a cohort with its controls.

Cohort g is compared in period t with its base period b, the last one that the treatment
does not affect. Its controls have not been affected by the later of t and g. In a panel a
comparison uses the units that are seen in both periods, with their covariates in the
earlier one and their weights in b. In cross-sections it uses all the rows of both periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ....columns.ids import Factor
from ....linalg.groups import Groups, ranges
from ....panel.data import Panel
from ....stages.switchers.cohorts import cohort_comparisons
from ....support.types import Array
from ..cohorts import CohortSample
from .doses import DosePaths
from .listing import ListedComparisons


@dataclass
class ComparedRows:
    """The observations of some comparisons, sorted by comparison.

    Attributes
    ----------
    groups : ndarray
        For each comparison, its cohort and stratum, as a row of `Comparisons.keys`.
    event_times : ndarray
        For each comparison, the periods since treatment began.
    counts : ndarray
        The number of observations in each comparison.
    treated : ndarray
        Whether each observation belongs to the cohort.
    rows : ndarray
        Its row of the panel, which gives its unit and its weight.
    covariate_rows : ndarray
        The row in which its covariates are read.
    first, last : ndarray or None
        In a panel, the rows whose outcomes give its change.
    later : ndarray or None
        In cross-sections, whether it is from period t, and not from the base period.
    """

    groups: Array
    event_times: Array
    counts: Array
    treated: Array
    rows: Array
    covariate_rows: Array
    first: Array | None = None
    last: Array | None = None
    later: Array | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def comparisons(self) -> Array:
        """Each observation's comparison."""
        return np.repeat(np.arange(len(self)), self.counts)

    def regrouped(self, sources: Array, counts: Array, chosen: Array) -> "ComparedRows":
        """Make new comparisons from the `chosen` observations of those at `sources`."""
        arrays = (self.treated, self.rows, self.covariate_rows, self.first, self.last)
        return ComparedRows(
            self.groups[sources],
            self.event_times[sources],
            counts,
            *(None if a is None else a[chosen] for a in (*arrays, self.later)),  # type: ignore[arg-type]
        )

    def take(self, kept: Array) -> "ComparedRows":
        """Keep the comparisons in a mask."""
        if kept.all():
            return self
        return self.regrouped(kept, self.counts[kept], np.repeat(kept, self.counts))

    @staticmethod
    def joined(parts: list["ComparedRows"]) -> "ComparedRows":
        """Put several sets of comparisons one after another."""
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        arrays = [None if f[0] is None else np.concatenate(f) for f in fields]
        return ComparedRows(*arrays)  # type: ignore[arg-type]


def _by_cohort(sample: CohortSample, pools: Array) -> tuple[Panel, Array, Groups]:
    """Collapse cross-sections to a panel whose units are the cohorts in each stratum.

    Also return one of the original units for each new one, and the original rows grouped
    by the new rows.
    """
    panel = sample.panel
    cohorts = np.minimum(sample.cohorts, panel.periods.size).astype(np.intp)
    units = Groups.of(cohorts * (int(pools.max()) + 1) + pools)
    factor = Factor("cohort", panel.unit.expand(units.codes), pd.RangeIndex(units.size))
    cells = factor.crossed(panel.periods)
    return (
        replace(panel, unit=factor, origin=None).take(cells.first),
        units.first,
        cells,
    )


class ComparisonSamples:
    """Finds the rows of the comparisons, one event time at a time.

    Parameters
    ----------
    sample : CohortSample
        The data.
    doses : DosePaths or None
        For a treatment that is a dose.
    listed : ListedComparisons, optional
        The whole frame's comparisons, if the sample is that of one partition.

    Attributes
    ----------
    found : Comparisons
        The switchers and their possible controls. In cross-sections each of these is a
        whole cohort in one period.
    """

    def __init__(
        self,
        sample: CohortSample,
        doses: DosePaths | None,
        listed: ListedComparisons | None = None,
    ) -> None:
        self.sample, panel, starts = sample, sample.panel, sample.starts
        self.doses, self.listed = doses, listed
        pools = np.zeros(panel.unit.size, dtype=np.intp)
        if panel.strata is not None:
            pools = panel.strata.codes[panel.unit.first]
        falls = np.zeros(len(pools), dtype=bool)
        if doses is not None:
            pools = Groups.of(pools * len(pools) + doses.pools).codes
            falls = doses.falls
        self._cells = None
        if sample.cross_sections:
            panel, units, self._cells = _by_cohort(sample, pools)
            starts, pools, falls = starts[units], pools[units], falls[units]
        self.found = found = cohort_comparisons(
            panel,
            starts,
            pools,
            falls,
            sample.options.controls,
            listed.cohorts if listed else None,
        )
        if doses is not None:
            left = doses.ends[panel.unit.codes[found.before]] - found.periods - 1
            found.last_horizon = np.minimum(found.last_horizon, left).astype(np.int32)

    @property
    def cohorts(self) -> Array:
        """The first treated period of each group of comparisons."""
        return self.found.keys[:, 0] + self.sample.options.anticipation

    @cached_property
    def asked(self) -> tuple[Array, Array]:
        """The event times that are asked for, and for each the number of comparisons."""
        options, periods = self.sample.options, self.sample.panel.periods
        seen = periods.counts if self.listed is None else self.listed.periods
        times = (np.flatnonzero(seen) - self.cohorts[:, None]).ravel()
        times = times[options.reports(times) & (times != options.reference)]
        return np.unique(times, return_counts=True)

    @cached_property
    def _rows_by_cell(self) -> Array:
        assert self._cells is not None
        return np.argsort(self._cells.codes, kind="stable")

    def _rows_at(self, event_time: int) -> tuple[Array, Array]:
        return self.found.at(event_time + self.sample.options.anticipation)

    def at(self, event_time: int, step: tuple[int, int] | None = None) -> ComparedRows:
        """Return the comparisons of one event time that have treated units and controls.

        With `step`, the same units are compared between these two earlier event times.
        """
        found = self.found
        chosen, last = self._rows_at(event_time)
        first = base = found.before[chosen]
        if step is not None:
            ends = np.full((2, len(found.before)), -1)
            for rows, time in zip(ends, step, strict=True):
                seen, at = self._rows_at(time)
                rows[seen] = at
            both = (ends[:, chosen] >= 0).all(axis=0)
            chosen, base = chosen[both], base[both]
            first, last = ends[:, chosen]
        treated = found.switches[chosen]
        edges = np.searchsorted(
            found.cells.codes[chosen], np.arange(found.cells.size + 1)
        )
        counts = np.diff(edges)
        switchers = np.diff(np.searchsorted(np.flatnonzero(treated), edges))
        placebo = event_time < self.sample.options.reference
        groups, times = np.arange(len(counts)), np.full(len(counts), event_time)
        made = (switchers > 0) & (switchers < counts)
        if self.listed is not None:  # the other arm may be in another partition
            made = (counts > 0) & (self.listed.places(times, groups) >= 0)
        compared = ComparedRows(
            groups,
            times,
            counts,
            treated,
            base,
            last if placebo else base,
            first,
            last,
        ).take(made)
        return (
            compared if self._cells is None else self._on_people(compared, self._cells)
        )

    def _on_people(self, compared: ComparedRows, cells: Groups) -> ComparedRows:
        """Replace each cohort's two periods by their rows of the cross-sections."""
        both = np.column_stack([compared.first, compared.last]).ravel()  # type: ignore[list-item]
        lengths = cells.counts[both]
        starts = (np.cumsum(cells.counts) - cells.counts)[both]
        rows, pairs = (
            self._rows_by_cell[ranges(starts, lengths)],
            lengths.reshape(-1, 2),
        )
        counts = np.bincount(compared.comparisons, pairs.sum(axis=1), len(compared))
        return ComparedRows(
            compared.groups,
            compared.event_times,
            counts.astype(np.intp),
            np.repeat(compared.treated, pairs.sum(axis=1)),
            rows,
            rows,
            later=np.repeat(np.arange(len(both)) % 2 == 1, lengths),
        )

    def each(
        self, event_times: Array, step: tuple[int, int] | None, size: int
    ) -> Iterator[ComparedRows]:
        """Yield the comparisons of these event times, joined until they have `size` rows."""
        held: list[ComparedRows] = []
        for time in event_times if len(self.found.before) else ():
            if len(compared := self.at(int(time), step)):
                held.append(compared)
            if sum(len(part.rows) for part in held) >= size:
                yield ComparedRows.joined(held)
                held = []
        if held:
            yield ComparedRows.joined(held)
