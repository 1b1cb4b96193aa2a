"""The counts behind the cautions that concern the whole sample.

They are kept as counts so that those of a Dask frame's partitions can be added up before
anything is said.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..columns.ids import Factor
from ..support.cautions import Caution
from ..support.types import Array
from .data import Panel
from .lost_units import LostUnits, find_lost_units
from .source import Source
from .timing import SHARED_CALENDAR, nearly_empty_periods, rows_per_period


@dataclass(frozen=True)
class SampleCounts:
    """Counts of the units lost to missing values, and of the rows in each period.

    Attributes
    ----------
    lost_units : LostUnits or None
        None if no term has missing values.
    rows_per_period : ndarray or None
        None unless the formula or the method takes lags.
    """

    lost_units: LostUnits | None
    rows_per_period: Array | None

    @classmethod
    def of(
        cls, source: Source, panel: Panel, gaps: list[tuple[str, Array]], complete: bool
    ) -> "SampleCounts":
        """Count one panel.

        `gaps` pairs each term with a mask of the frame's rows that lack it, and
        `complete` tells whether those rows were all dropped.
        """
        lost_units = counts = None
        if source.unit_key and panel.x.names and (gaps or source.partial):
            lost_units = find_lost_units(source, gaps, panel, complete)
        if source.counts_periods and (
            source.partial or source.adjacency >= SHARED_CALENDAR
        ):
            counts = rows_per_period(source.calendar.periods)
        return cls(lost_units, counts)

    @classmethod
    def added(
        cls, parts: Sequence["SampleCounts"], times: Sequence[int]
    ) -> "SampleCounts":
        """Add up the counts of several sets of units, each multiplied by its `times`."""
        lost_units = [part.lost_units for part in parts if part.lost_units]
        counts = [
            part.rows_per_period for part in parts if part.rows_per_period is not None
        ]
        return cls(
            LostUnits.added(lost_units, times) if lost_units else None,
            np.dot(times, counts) if counts else None,
        )

    def messages(self, time: Factor | None) -> tuple[list[Caution], list[str]]:
        """Return the cautions and the notes that the counts call for."""
        warnings, notes = self.lost_units.messages() if self.lost_units else ([], [])
        if time and self.rows_per_period is not None:
            warnings += nearly_empty_periods(time, self.rows_per_period)
        return warnings, notes
