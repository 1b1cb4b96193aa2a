"""Reading one partition as a part of the whole frame."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..panel.data import Panel
from ..panel.doubts import Doubt, unanimous
from ..panel.read import Needs, read_with_signs
from ..panel.signs import Signs
from ..panel.source import Source
from ..support.errors import IdentificationError, PanelDataError
from .pilot import Keys, coding, showing

_IN_A_PART = "(Any count here is of one partition of the Dask frame.)"


class Told(NamedTuple):
    """What the reading of a partition has to say."""

    dropped: dict[str, int]
    warnings: list[str]
    notes: list[str]
    doubts: list[Doubt]
    signs: Signs


class Reading(NamedTuple):
    """A partition behind the first `front` rows, which are the pilot's."""

    source: Source
    panel: Panel
    clusters: list[Factor]
    front: int
    signs: Signs

    @property
    def told(self) -> Told:
        """Its counts and messages."""
        panel, doubts = self.panel, list(self.source.doubts)
        return Told(panel.dropped, panel.warnings, panel.notes, doubts, self.signs)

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

    def _read(self, frame: pd.DataFrame, front: int) -> Reading:
        source = self.describe(frame)
        source.states = self.states
        ids = [source.ids(name, "groups") for name in self.clusters]
        panel, signs = read_with_signs(source, self.needs, ids)
        return Reading(source, panel, ids, front, signs)

    @cached_property
    def alone(self) -> Reading:
        """The pilot by itself."""
        return self._read(self.pilot, len(self.pilot))

    def __call__(self, part: pd.DataFrame) -> Reading:
        """Read a partition, behind the pilot's units that are not its own."""
        frame = self.keys.joined(self.pilot, part)
        try:
            return self._read(frame, len(frame) - len(part))
        except (PanelDataError, IdentificationError) as error:
            raise type(error)(f"{error} {_IN_A_PART}") from error

    def unseen(self, reading: Reading) -> pd.DataFrame | None:
        """Return a better pilot, if a partition has a level that this one lacks."""
        if coding(reading.panel) == coding(self.alone.panel):
            return None
        rows = showing(reading.source, reading.panel)
        return self.keys.around(reading.source.frame.data, rows)

    def tell(self, panel: Panel, parts: Sequence[Told]) -> None:
        """Give a panel the whole frame's counts and messages.

        Each pilot unit stood before all partitions but one, so its counts are taken off.
        """
        every, times = [self.alone.told, *parts], [1 - len(parts)] + [1] * len(parts)
        totals = times @ pd.DataFrame([told.dropped for told in every]).fillna(0)
        panel.dropped = {reason: int(n) for reason, n in totals.items() if n}
        signs = Signs.added([told.signs for told in every], times)
        warnings, notes = signs.remarks(self.alone.panel.time)
        warnings += unanimous([told.doubts for told in parts])
        panel.warnings = messages(told.warnings for told in parts) + warnings
        panel.notes = messages(told.notes for told in parts) + notes


def messages(parts: Iterable[list[str]]) -> list[str]:
    """Unite the partitions' messages, keeping one of those that differ in a count."""
    lists, kinds = list(parts), dict[str, str]()
    for message in (message for own in lists for message in own):
        kinds.setdefault(re.sub(r"\d[\d,.]*", "#", message), message)
    return [
        message
        if all(message in own for own in lists) or not re.search(r"\d", message)
        else f"{message} {_IN_A_PART}"
        for message in kinds.values()
    ]
