"""The counts behind the warnings that concern all units, which partitions can add up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..columns.ids import Factor
from ..support.cautions import Caution
from ..support.types import Array
from .data import Panel
from .losses import Losses, find_losses
from .source import Source
from .timing import SHARED, attendance, stray_periods


@dataclass(frozen=True)
class SampleCounts:
    """The units that missing values remove, and where lags are used, each period's rows."""

    losses: Losses | None
    attendance: Array | None

    @classmethod
    def of(
        cls, source: Source, panel: Panel, gaps: list[tuple[str, Array]], complete: bool
    ) -> "SampleCounts":
        """Count, given for each term a mask of the frame's rows that lack it."""
        losses = counts = None
        if source.unit_key and panel.x.names and (gaps or source.partial):
            losses = find_losses(source, gaps, panel, complete)
        if source.counts_periods and (source.partial or source.adjacency >= SHARED):
            counts = attendance(source.calendar.periods)
        return cls(losses, counts)

    @classmethod
    def added(
        cls, parts: Sequence["SampleCounts"], times: Sequence[int]
    ) -> "SampleCounts":
        """Add up the counts of several sets of units, each so many times."""
        losses = [part.losses for part in parts if part.losses]
        counts = [part.attendance for part in parts if part.attendance is not None]
        return cls(
            Losses.added(losses, times) if losses else None,
            np.dot(times, counts) if counts else None,
        )

    def messages(self, time: Factor | None) -> tuple[list[Caution], list[str]]:
        """Return the warnings and the notes."""
        warnings, notes = self.losses.messages() if self.losses else ([], [])
        if time and self.attendance is not None:
            warnings += stray_periods(time, self.attendance)
        return warnings, notes
