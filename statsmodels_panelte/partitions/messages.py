"""Combining the partitions' counts, cautions and errors into those of the whole frame."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns import cautions as about_columns
from ..columns.ids import Factor
from ..columns.lookalikes import lookalikes
from ..formula.cautions import event_start_not_observed, event_treatment_reverses
from ..formula.events import EVENT_COUNTS, SHOWN, EventCounts
from ..panel.counts import SampleCounts
from ..panel.data import Panel
from ..panel.deferred import DeferredCheck, settle_common
from ..panel.source import Source
from ..support.cautions import Caution
from ..support.errors import IdentificationError, PanelDataError, reworded
from .by_unit import by_reason, coded

_IN_A_PART = "(Counts and positions here are of one part of the Dask frame.)"
#: These kinds are about one column, and each partition finds its own example in it.
_LOOKALIKES = (
    about_columns.ids_differ_by_rounding,
    about_columns.ids_differ_by_spelling,
    about_columns.id_looks_missing,
)
_WITH_EXAMPLES = (*_LOOKALIKES, about_columns.ids_too_long_for_floats)


class PartitionMessages(NamedTuple):
    """What the reader found in one partition, to be combined with the other partitions.

    Attributes
    ----------
    dropped : dict
        The number of rows left out, by reason.
    warnings : list of Caution
        The cautions that hold no count of rows or units.
    notes : list of str
        The sentences for the summary on how the data were read.
    deferred : list of DeferredCheck
        The failed checks that matter only if all partitions fail them.
    counts : SampleCounts
        The counts behind the cautions about lost units and nearly empty periods.
    events : dict
        For each variable of an ``event()`` term, the counts behind its cautions.
    """

    dropped: dict[str, int]
    warnings: list[Caution]
    notes: list[str]
    deferred: list[DeferredCheck]
    counts: SampleCounts
    events: dict[str, EventCounts]

    @classmethod
    def of(
        cls, source: Source, panel: Panel, counts: SampleCounts
    ) -> "PartitionMessages":
        """Collect the messages of a partition that has just been read."""
        found = panel.x.recipe.state.get(EVENT_COUNTS, {})
        events = {variable: EventCounts(*own) for variable, own in found.items()}
        warnings = [
            caution
            for caution in panel.warnings
            if not caution.is_a(event_start_not_observed, event_treatment_reverses)
            or caution.values["variable"] not in events
        ]
        deferred = list(source.deferred)
        return cls(panel.dropped, warnings, panel.notes, deferred, counts, events)


@contextmanager
def errors_in_a_part(source: Source) -> Iterator[None]:
    """Add to an error in one partition what the user needs to understand it.

    That is the deferred cautions, which may name its cause, and a reminder that any
    counts in it are not those of the whole frame.
    """
    try:
        yield
    except (PanelDataError, IdentificationError) as error:
        cautions = [check.caution for check in source.deferred if not check.error]
        sentences = [str(error), *map(str, dict.fromkeys(cautions))]
        if getattr(error, "counts_rows", False):
            sentences.append(_IN_A_PART)
        raise reworded(error, " ".join(sentences)) from error


def _distinct(cautions: Iterable[Caution]) -> list[Caution]:
    """Drop repeated cautions, and those that only give another example of one fault."""
    found: dict[object, Caution] = {}
    for caution in cautions:
        by_column = caution.is_a(*_WITH_EXAMPLES)
        key = (caution.kind, caution.values["column"]) if by_column else caution
        found.setdefault(key, caution)
    return list(found.values())


def _event_cautions(
    parts: Sequence[PartitionMessages], multiples: list[int]
) -> Iterator[Caution]:
    """Add up the counts of each ``event()`` term, and yield the cautions of the totals."""
    for variable in parts[0].events:
        found = [part.events[variable] for part in parts]
        counts = [
            (own.unobserved_starts, own.reversals, own.later_rows) for own in found
        ]
        starts, reversals, later_rows = np.dot(multiples, counts).tolist()
        labels = pd.Index([label for own in found for label in own.labels])
        first = coded("", labels).levels[:SHOWN].tolist() if starts else []
        yield from EventCounts(starts, reversals, later_rows, first).cautions(variable)


def _with_lookalikes(cautions: list[Caution], unit: Factor) -> list[Caution]:
    """Compare all units' labels, since two spellings may be in different partitions."""
    if not lookalikes(unit.name, unit.levels):
        return cautions
    found = lookalikes(unit.name, coded(unit.name, unit.levels).levels)
    others = (
        caution
        for caution in cautions
        if not (caution.is_a(*_LOOKALIKES) and caution.values["column"] == unit.name)
    )
    return [*filter(None, [found]), *others]


def merge_messages(
    panel: Panel,
    examples: PartitionMessages,
    time: Factor | None,
    parts: Sequence[PartitionMessages],
) -> None:
    """Set a panel's dropped rows, warnings and notes to those of the whole frame.

    Every partition was read together with the example units. With P partitions, those
    units were therefore counted P times, and their counts are subtracted P - 1 times.
    """
    every, multiples = [examples, *parts], [1 - len(parts)] + [1] * len(parts)
    totals = multiples @ by_reason([part.dropped for part in every])
    panel.dropped = {why: int(count) for why, count in totals.items() if count}

    counts = SampleCounts.added([part.counts for part in every], multiples)
    from_counts, notes = counts.messages(time)
    own = _distinct(caution for part in parts for caution in part.warnings)
    panel.warnings = [
        *_event_cautions(every, multiples),
        *_with_lookalikes(own, panel.unit),
        *from_counts,
        *settle_common([part.deferred for part in parts]),
    ]
    panel.notes = [
        *dict.fromkeys(note for part in parts for note in part.notes),
        *notes,
    ]
