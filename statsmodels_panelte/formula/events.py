"""Event time: the periods since a unit was first treated."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..columns.values import as_numbers, written
from ..support.errors import PanelDataError, counted, listing, show
from ..support.options import integer
from ..support.types import Array

#: The start, and so the event time, of a unit that is never treated.
NEVER = np.inf
#: Where a recipe's state holds, by variable, the fields of an `Irregular`.
IRREGULAR = "(irregular)"
SHOWN = 3


class Event(NamedTuple):
    """One ``event()`` term.

    Attributes
    ----------
    variable : str
        The treatment whose first 1 is the event.
    first, last : int
        The ends, which also hold every earlier and every later period.
    reference : tuple of int
        The event times that have no dummy.
    """

    variable: str
    first: int
    last: int
    reference: tuple[int, ...]

    @property
    def times(self) -> list[int]:
        """The event times that have a dummy."""
        return [k for k in range(self.first, self.last + 1) if k not in self.reference]


class Irregular(NamedTuple):
    """What is doubtful in the event times, in counts that partitions can add up.

    Attributes
    ----------
    unseen : int
        The units that lack the period before their start.
    ended : int
        The units whose treatment returns to 0.
    lasting : int
        The treated rows after a start. Without any, the variable only marks the event.
    labels : list
        The first few of the `unseen` units.
    """

    unseen: int
    ended: int
    lasting: int
    labels: list[object]

    def warnings(self, variable: str) -> list[str]:
        """Word the doubts."""
        more = f" and {self.unseen - SHOWN} more" * (self.unseen > SHOWN)
        unseen = (
            f"In {counted(self.unseen, 'unit')} ({listing(self.labels)}{more}), "
            f"the period before {variable!r} is first 1 is not seen, so treatment may have "
            "begun earlier than event() counts. Leave them out with subset=."
        )
        ended = (
            f"{variable!r} returns to 0 in {counted(self.ended, 'unit')}, but event() "
            "keeps counting from the first 1. wfe with leads= allows for reversals."
        )
        return [unseen] * bool(self.unseen) + [ended] * bool(
            self.ended and self.lasting
        )


def window(variable: str, first: int, last: int, ref: Any = -1) -> Event:
    """Check the arguments of ``event()``."""
    first = integer("first", first)
    last = integer("last", last, first)
    refs = sorted({integer("ref", k) for k in (ref if np.ndim(ref) else [ref])})
    if not refs or refs[0] < first - 1 or refs[-1] > last:
        raise PanelDataError(
            f"`ref` must be among the event times {first} to {last}, or the one before "
            f"them; got {ref}. Widen the window, or pass ref={first}."
        )
    event = Event(variable, min(first, refs[0]), last, tuple(refs))
    if event.last - event.first < len(refs):
        raise PanelDataError("every event time is a reference. Widen the window.")
    return event


def _starts(unit: Factor, periods: Array, treated: Array) -> Array:
    """Return each unit's first treated period."""
    starts = np.full(unit.size, NEVER)
    np.minimum.at(starts, unit.codes[treated], periods[treated])
    return starts


def event_times(
    unit: Factor, time: Factor, d: pd.Series
) -> tuple[Array, Array, Irregular]:
    """Return each row's event time, each unit's start, and what is doubtful in them.

    The event time is NaN where the unit, the period or `d` is missing, and minus
    infinity for the never treated.
    """
    values = as_numbers(d, d.name)
    name = written(str(d.name))
    known = ~np.isnan(values) & (unit.codes >= 0) & (time.codes >= 0)
    if not np.isin(values[known], (0, 1)).all():
        raise PanelDataError(
            f"{d.name!r} must be binary, but holds {listing(np.unique(values[known]))}. "
            f"For a dose, write I({name} > 0); for the year of first treatment, "
            f"I({written(time.name)} >= {name}.fillna(np.inf))."
        )
    periods, treated = time.codes.astype(float), known & (values == 1)
    starts = _starts(unit, periods, treated)
    if (mixed := known & ~treated & (periods == starts[unit.codes])).any():
        row = mixed.argmax()
        raise PanelDataError(
            f"{d.name!r} is both 0 and 1 where {unit.name!r} is "
            f"{show(unit.levels[unit.codes[row]])} and {time.name!r} is "
            f"{show(time.levels[time.codes[row]])}, so its start has no one period. Name the "
            "unit and the period in which treatment is assigned with unit= and time=."
        )
    since = np.where(known, periods - starts[unit.codes], np.nan)
    unseen = np.isfinite(starts) & ~unit.any(np.flatnonzero(since == -1))
    irregular = Irregular(
        int(unseen.sum()),
        int(unit.any(np.flatnonzero((since >= 0) & ~treated)).sum()),
        int(np.count_nonzero(since[treated] > 0)),
        unit.levels[np.flatnonzero(unseen)[:SHOWN]].tolist(),
    )
    return since, starts, irregular
