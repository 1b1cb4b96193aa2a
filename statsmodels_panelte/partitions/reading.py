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
from .examples import IdColumns, coding, rows_with_every_level
from .messages import PartitionMessages, errors_in_a_part


class PartitionReading(NamedTuple):
    """A partition, read together with the example units.

    Their rows are the first `example_rows` of the source. `clusters` are coded on the
    source's rows, and `counts` are the reader's counts of what it saw.
    """

    source: Source
    panel: Panel
    clusters: list[Factor]
    example_rows: int
    counts: SampleCounts

    @property
    def messages(self) -> PartitionMessages:
        """The reader's counts and messages, which are later merged with other partitions'."""
        return PartitionMessages.of(self.source, self.panel, self.counts)

    def own(self) -> Panel:
        """Return the partition's own rows, with the whole frame's codes."""
        own = np.flatnonzero(self.panel.rows >= self.example_rows)
        # The rows are usually consecutive, and a slice of them is not copied.
        consecutive = len(own) and own[-1] - own[0] == len(own) - 1
        rows = slice(own[0], own[-1] + 1) if consecutive else own
        panel = self.panel
        bare = replace(panel, effects=(), roles=(), strata=None).take(rows)
        effects = tuple(
            bare.unit.sloped_as(effect, rows) if role == "unit" else effect.take(rows)
            for effect, role in zip(panel.effects, panel.roles, strict=True)
        )
        strata = panel.strata and panel.strata.take(rows)
        return replace(bare, effects=effects, roles=panel.roles, strata=strata)


@dataclass
class PartitionReader:
    """All that a worker needs to read a partition.

    Attributes
    ----------
    describe : callable
        Makes the Source of a frame in memory.
    clusters : list of str
        The `groups` of ``fit``. Rows that lack one are dropped.
    states : dict
        By term, what transforms such as ``center()`` learned from the whole frame.
    """

    describe: Callable[[pd.DataFrame], Source]
    needs: Needs
    keys: IdColumns
    examples: pd.DataFrame
    clusters: list[str] = field(default_factory=list)
    states: dict[str, Any] = field(default_factory=dict)

    def of(self, source: Source, example_rows: int = 0) -> PartitionReading:
        """Read a source whose first `example_rows` rows belong to the example units."""
        source.states = self.states
        apart = source.with_formula(source.formula.text)  # to keep its warnings apart
        ids = [apart.ids(name, "groups") for name in self.clusters]
        panel, counts = read_with_counts(source, self.needs, ids)
        return PartitionReading(source, panel, ids, example_rows, counts)

    def _read(self, frame: pd.DataFrame, example_rows: int) -> PartitionReading:
        with errors_in_a_part(source := self.describe(frame)):
            return self.of(source, example_rows)

    @cached_property
    def alone(self) -> PartitionReading:
        """The example units, read without any partition."""
        return self._read(self.examples, len(self.examples))

    def __call__(self, part: pd.DataFrame) -> PartitionReading:
        """Read a partition, preceded by the example units that are not in it."""
        frame = self.keys.joined(self.examples, part)
        return self._read(frame, len(frame) - len(part))

    def unseen(self, reading: PartitionReading) -> pd.DataFrame | None:
        """Return further example rows, if a partition has a level that the examples lack."""
        if coding(reading.panel) == coding(self.alone.panel):
            return None
        rows = rows_with_every_level(reading.source, reading.panel)
        return self.keys.around(reading.source.frame.data, rows)
