"""The whole frame's counts, warnings and errors, from those of its partitions."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..columns.lookalikes import lookalikes
from ..formula.events import IRREGULAR, SHOWN, Irregular
from ..panel.counts import SampleCounts
from ..panel.data import Panel
from ..panel.deferred import DeferredCheck, settle_common
from ..panel.source import Source
from ..support.errors import IdentificationError, PanelDataError
from .by_unit import coded

_IN_A_PART = " (Counts and positions here are of one part of the Dask frame.)"
_COUNT = re.compile(r"\d (rows?|units?|of the|missing|outside|zero)\b")


class PartitionMessages(NamedTuple):
    """What the reading of a partition has to say."""

    dropped: dict[str, int]
    warnings: list[str]
    notes: list[str]
    deferred: list[DeferredCheck]
    counts: SampleCounts
    events: dict[str, Irregular]

    @classmethod
    def of(
        cls, source: Source, panel: Panel, counts: SampleCounts
    ) -> "PartitionMessages":
        """Keep the counts, and the messages that cannot be worded from counts."""
        found = panel.x.recipe.state.get(IRREGULAR, {})
        events = {variable: Irregular(*own) for variable, own in found.items()}
        worded = [text for name, own in events.items() for text in own.warnings(name)]
        warnings = [str(text) for text in panel.warnings if text not in worded]
        doubts = list(source.deferred)
        return cls(panel.dropped, warnings, panel.notes, doubts, counts, events)


def _flagged(message: str) -> str:
    return message + _IN_A_PART * bool(_COUNT.search(message))


@contextmanager
def errors_in_a_part(source: Source) -> Iterator[None]:
    """Say that an error's counts are not the frame's, and add the doubts that wait."""
    try:
        yield
    except (PanelDataError, IdentificationError) as error:
        doubts = dict.fromkeys(
            doubt.text for doubt in source.deferred if not doubt.error
        )
        raise type(error)(_flagged(" ".join([str(error), *doubts]))) from error


def _united(parts: Iterable[list[str]]) -> list[str]:
    """Unite the partitions' messages, keeping one of those that differ in a number."""
    lists, kinds = list(parts), dict[str, str]()
    for message in (message for own in lists for message in own):
        kinds.setdefault(re.sub(r"\d[\d,.]*", "#", message), message)
    return [
        message if all(message in own for own in lists) else _flagged(message)
        for message in kinds.values()
    ]


def _in_order(lists: Iterable[Iterable[str]]) -> list[str]:
    """Merge lists, each of which has some of the items in their common order."""
    merged: list[str] = []
    for own in lists:
        place = len(merged)
        for item in reversed(list(own)):
            if item not in merged:
                merged.insert(place, item)
            place = merged.index(item)
    return merged


def _of_events(parts: Sequence[PartitionMessages], times: list[int]) -> Iterator[str]:
    for variable in parts[0].events:
        found = [messages.events[variable] for messages in parts]
        unseen, ended, lasting = np.dot(times, [own[:3] for own in found]).tolist()
        labels = pd.Index([label for own in found for label in own.labels])
        first = coded("", labels).levels[:SHOWN].tolist() if unseen else []
        yield from Irregular(unseen, ended, lasting, first).warnings(variable)


def _with_lookalikes(warnings: list[str], unit: Factor) -> list[str]:
    """Compare all units' labels, since the two spellings may be in different files."""
    if not lookalikes(unit.name, unit.levels):
        return warnings
    found = lookalikes(unit.name, coded(unit.name, unit.levels).levels)
    others = (w for w in warnings if not w.startswith(f"Column {unit.name!r} has "))
    return [*filter(None, [found]), *others]


def merge_messages(
    panel: Panel,
    pilot: PartitionMessages,
    time: Factor | None,
    parts: Sequence[PartitionMessages],
) -> None:
    """Give a panel the whole frame's counts and messages.

    Each pilot unit stood before all partitions but one, so its counts are taken off.
    """
    every, times = [pilot, *parts], [1 - len(parts)] + [1] * len(parts)
    totals = times @ pd.DataFrame([messages.dropped for messages in every]).fillna(0)
    fullest = sorted(every, key=lambda messages: -len(messages.dropped))
    reasons = _in_order(messages.dropped for messages in fullest)
    panel.dropped = {why: int(totals[why]) for why in reasons if totals[why]}
    warnings, notes = SampleCounts.added(
        [messages.counts for messages in every], times
    ).remarks(time)
    panel.warnings = [
        *_of_events(every, times),
        *_with_lookalikes(_united(messages.warnings for messages in parts), panel.unit),
        *warnings,
        *settle_common([messages.deferred for messages in parts]),
    ]
    panel.notes = _united(messages.notes for messages in parts) + notes
