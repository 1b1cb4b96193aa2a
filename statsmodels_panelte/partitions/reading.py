"""Reading one partition as a part of the whole frame."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..panel.counts import SampleCounts
from ..panel.data import Panel
from ..panel.read import Needs, read_with_counts
from ..panel.source import Source
from .messages import PartitionMessages, errors_in_a_part
from .pilot import Keys, coding, showing


class Reading(NamedTuple):
    """A partition behind the first `front` rows, which are the pilot's."""

    source: Source
    panel: Panel
    clusters: list[Factor]
    front: int
    counts: SampleCounts

    @property
    def messages(self) -> PartitionMessages:
        """Its counts and messages."""
        return PartitionMessages.of(self.source, self.panel, self.counts)

    def own(self) -> Panel:
        """Return the partition's own rows, with the whole frame's codes."""
        panel = self.panel
        rows = np.flatnonzero(panel.rows >= self.front)
        bare = replace(panel, effects=(), roles=(), strata=None)
        own = bare.take(rows) if self.front else bare
        effects = tuple(
            own.unit.sloped_as(effect, rows) if role == "unit" else effect.take(rows)
            for effect, role in zip(panel.effects, panel.roles, strict=True)
        )
        strata = panel.strata and panel.strata.take(rows)
        return replace(own, effects=effects, roles=panel.roles, strata=strata)


@dataclass
class Reader:
    """All that a worker needs to read a partition.

    Attributes
    ----------
    describe : callable
        Makes the Source of a frame in memory.
    clusters : list of str
        The `groups` of ``fit``. Rows that lack one are dropped.
    states : dict
        By term, what ``center()`` and its kin learned from the whole frame.
    """

    describe: Callable[[pd.DataFrame], Source]
    needs: Needs
    keys: Keys
    pilot: pd.DataFrame
    clusters: list[str] = field(default_factory=list)
    states: dict[str, Any] = field(default_factory=dict)

    def of(self, source: Source, front: int = 0) -> Reading:
        """Read a source whose first `front` rows are the pilot's."""
        source.states = self.states
        apart = source.with_formula(source.formula.text)  # for its own warnings
        ids = [apart.ids(name, "groups") for name in self.clusters]
        panel, counts = read_with_counts(source, self.needs, ids)
        return Reading(source, panel, ids, front, counts)

    def _read(self, frame: pd.DataFrame, front: int) -> Reading:
        with errors_in_a_part(source := self.describe(frame)):
            return self.of(source, front)

    @cached_property
    def alone(self) -> Reading:
        """The pilot by itself."""
        return self._read(self.pilot, len(self.pilot))

    def __call__(self, part: pd.DataFrame) -> Reading:
        """Read a partition, behind the pilot's units that are not its own."""
        frame = self.keys.joined(self.pilot, part)
        return self._read(frame, len(frame) - len(part))

    def unseen(self, reading: Reading) -> pd.DataFrame | None:
        """Return a better pilot, if a partition has a level that this one lacks."""
        if coding(reading.panel) == coding(self.alone.panel):
            return None
        rows = showing(reading.source, reading.panel)
        return self.keys.around(reading.source.frame.data, rows)
