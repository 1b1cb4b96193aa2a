"""Event time: the periods since a unit was first treated."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..columns.names import written
from ..columns.values import as_values, is_numeric
from ..support.cautions import Caution
from ..support.errors import PanelDataError, listing, show
from ..support.options import integer
from ..support.types import Array
from .cautions import (
    event_start_not_observed,
    event_treatment_reverses,
    first_period_is_negative,
    first_period_left_blank,
)
from .context import Context
from .recoding import recoding_of_labels, recoding_of_treatment

#: The first treated period of a unit that is never treated.
NEVER = np.inf
#: The key under which a recipe's state holds the `EventCounts` of each variable, as tuples.
EVENT_COUNTS = "(irregular)"
#: The number of units that a caution names.
SHOWN = 3


class Event(NamedTuple):
    """One ``event()`` term.

    Attributes
    ----------
    variable : str
        The treatment whose first 1 is the event.
    first, last : int
        The ends of the window. Earlier and later event times are binned into them.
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


class EventCounts(NamedTuple):
    """The counts behind the cautions about ``event()``, which partitions can add up.

    Attributes
    ----------
    unobserved_starts : int
        The number of units that have no row in the period before their first treatment.
    reversals : int
        The number of units whose treatment returns to 0.
    later_rows : int
        The number of treated rows after the first treated period. If there are none, the
        variable only marks the date of the event, and its return to 0 is no reversal.
    labels : list
        The first few of the units with an unobserved start.
    """

    unobserved_starts: int
    reversals: int
    later_rows: int
    labels: list[object]

    def cautions(self, variable: str) -> list[Caution]:
        """Return the cautions that these counts call for."""
        found = []
        if self.unobserved_starts:
            found.append(
                event_start_not_observed(variable, self.unobserved_starts, self.labels)
            )
        if self.reversals and self.later_rows:
            found.append(event_treatment_reverses(variable, self.reversals))
        return found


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


def adoption_cautions(
    source: Context, first: pd.Series, cohorts: Array
) -> Iterator[Caution]:
    """Warn of values in ``adopted(first)`` that may not mean what they are taken to."""
    name, periods = str(first.name), source.calendar.periods
    numbers = is_numeric(first) and periods.levels.dtype.kind in "iuf"
    if numbers and periods.levels.min() >= 0 and (first[cohorts < 0] < 0).any():
        yield first_period_is_negative(name)
    if source.unit_key is not None:
        unit, elapsed = source.units("adopted()"), source.calendar.elapsed()
        starts = _starts(unit, cohorts, (unit.codes >= 0) & (cohorts < NEVER))
        blank = (cohorts == NEVER) & (unit.codes >= 0) & (elapsed >= starts)
        if blank.any() and (first[blank].isna() | (first[blank] == 0)).any():
            yield first_period_left_blank(name, unit.name)


def _starts(unit: Factor, periods: Array, treated: Array) -> Array:
    """Return for each row its unit's first treated period."""
    starts = np.full(unit.size + 1, NEVER)  # the last is for rows without a unit
    np.minimum.at(starts, unit.codes[treated], periods[treated])
    return starts[unit.codes]


def _starts_in_stacks(
    unit: Factor, copies: Factor, periods: Array, treated: Array, known: Array
) -> Array:
    """Return for each row the first treated period of its copy of the unit.

    A copy that is never treated is a control, even if the unit is treated in another.
    A treated copy takes the unit's date, as it may lack a row in that period, unless
    it is seen untreated from that date on.
    """
    own, shared = (_starts(ids, periods, treated) for ids in (copies, unit))
    later = copies.any(np.flatnonzero(known & (shared <= periods) & (periods < own)))
    return np.where(np.isinf(own) | later[copies.codes], own, shared)


def _copies(source: Context, unit: Factor, time: Factor, d: Array) -> Factor | None:
    """Return the copies of the units if the data are stacked, and otherwise None."""
    stacks = source.stacks()
    if stacks is None or stacks.certain:
        return stacks and stacks.copies
    known = ~np.isnan(d) & (unit.codes >= 0) & (time.codes >= 0)
    cells = unit.take(known).crossed(time.take(known))
    return None if cells.varies(d[known]).any() else stacks.copies


def _binary_values(source: Context, d: pd.Series) -> Array:
    """Read the treatment as 0, 1 and NaN, or say how to recode it."""
    values = as_values(d, str(d.name), dummies=False)
    if values.dtype == np.float64 and values.dropna().isin((0, 1)).all():
        return values.to_numpy()
    seen = pd.factorize(values, sort=values.dtype == np.float64)[1].tolist()
    advice = recoding_of_treatment(source, values.rename(d.name))
    advice = advice or recoding_of_labels(seen, written(str(d.name)))
    raise PanelDataError(
        f"{d.name!r} must be binary, but holds {listing(seen)}. {advice}"
    )


def event_times(
    source: Context, purpose: str, d: pd.Series, cohorts: Array | None
) -> tuple[Array, EventCounts]:
    """Return each row's event time, and the counts to check.

    The event time is t - g, where g is the first period in which the unit has ``d = 1``,
    or is given by the `cohorts` of ``adopted()``. It is NaN where the unit, the period or
    `d` is missing, and minus infinity for the never treated.
    """
    unit, time = source.units(purpose), source.sequence(purpose)
    values = _binary_values(source, d)
    copies = _copies(source, unit, time, values)
    known = ~np.isnan(values) & ((copies or unit).codes >= 0) & (time.codes >= 0)
    periods, treated = time.codes.astype(float), known & (values == 1)
    if copies is None:
        starts = _starts(unit, periods, treated)
    else:
        starts, unit = _starts_in_stacks(unit, copies, periods, treated, known), copies
        source.notes.append(
            f"event() dates the treatment within each level of {copies.name!r}."
        )
    dated = np.zeros(len(periods), dtype=bool)
    if cohorts is not None:
        dated = known & np.isfinite(cohorts) & np.isfinite(starts)
        elapsed = source.calendar.elapsed()  # new rows may count from another origin
        starts = np.where(dated, cohorts + periods - elapsed, starts)
    if (mixed := known & ~treated & (periods == starts)).any():
        row = mixed.argmax()
        raise PanelDataError(
            f"{d.name!r} is both 0 and 1 where {unit.name!r} is "
            f"{show(unit.levels[unit.codes[row]])} and {time.name!r} is "
            f"{show(time.levels[time.codes[row]])}, so its start has no one period. Name the "
            "unit and the period in which treatment is assigned with unit= and time=."
        )
    since = np.where(known, periods - starts, np.nan)
    asked = known if source.subset is None else known & source.subset

    def units_with(rows: Array) -> Array:
        return unit.any(np.flatnonzero(rows))

    unseen = units_with(asked & np.isfinite(starts)) & ~units_with(
        dated | (since == -1)
    )
    counts = EventCounts(
        int(unseen.sum()),
        int(units_with(asked & (since >= 0) & ~treated).sum()),
        int(np.count_nonzero(since[treated] > 0)),
        unit.levels[np.flatnonzero(unseen)[:SHOWN]].tolist(),
    )
    return since, counts
