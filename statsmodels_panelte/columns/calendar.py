"""Putting the periods in order, from numbers, dates, categories or text."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..linalg.groups import Groups
from ..support.cautions import Caution
from ..support.errors import PanelDataError, listing, show
from ..support.storage import Stored
from ..support.types import Array
from . import cautions
from .ids import Factor, read_ids
from .period_codes import check_for_short_years
from .period_labels import (
    PeriodOrder,
    equal_steps,
    month_numbers,
    of_dates,
    read_labels,
    within,
)

#: A column with more distinct numbers than this is not searched for coded dates.
_MOST_CODED = 20_000
_MOST_YEAR = 2_100
#: The days in a month, a quarter and a year.
_DAYS_APART = ((28, 31), (89, 92), (365, 366))


@dataclass
class Timeline(Stored):
    """The periods of the fitted data, kept so that new rows can be placed among them.

    Its attributes are those of a `Calendar`, with the periods' labels as `levels`.
    """

    levels: pd.Index
    disorder: str | None
    even: bool

    @property
    def coded(self) -> bool:
        """Whether the periods are codes, such as 200112, that do not measure time."""
        if self.levels.dtype.kind not in "iuf" or len(self.levels) < 3:
            return False
        numbers = self.levels.sort_values()
        reading = _numbers(numbers, "time")
        scales = [] if reading is None else reading.consistent_scales
        return any(abs(np.corrcoef(own, numbers)[0, 1]) < 1 - 1e-12 for own in scales)


@dataclass
class Calendar:
    """The periods that occur in a frame, in order if they have one.

    Attributes
    ----------
    periods : Factor
        Each row's position in the calendar.
    disorder : str or None
        If the labels have no clear order, the words that say why in an error.
    even : bool
        Whether consecutive periods are equally far apart.
    reading : PeriodOrder or None
        The periods' positions in time.
    order_warning : Caution or None
        Why the order, although there is one, may not be that of time.
    steps : ndarray or None
        For new rows, the number of steps from the first fitted period to each period,
        or NaN if it has no place in the fitted calendar.
    """

    periods: Factor
    disorder: str | None = None
    even: bool = True
    reading: PeriodOrder | None = None
    order_warning: Caution | None = None
    steps: Array | None = None

    @property
    def timeline(self) -> Timeline:
        """The calendar without its rows."""
        return Timeline(self.periods.levels, self.disorder, self.even)

    @property
    def dated(self) -> bool:
        """Whether the periods are days or instants."""
        return self.reading is not None and self.reading.dated

    @cached_property
    def counted(self) -> Factor:
        """The periods as lags count them.

        For new rows, this includes the periods of the fitted data that lie between
        theirs, so that a lag does not jump over one.
        """
        if self.steps is None:
            return self.periods
        steps = self.steps - np.nanmin(self.steps, initial=0)
        places = np.append(np.nan_to_num(steps, nan=-1).astype(np.intp), -1)
        levels = pd.RangeIndex(max(places.max(), 0) + 1)
        return Factor(self.periods.name, places[self.periods.codes], levels)

    def elapsed(self) -> Array:
        """Count for each row the periods since the first; NaN where it has none."""
        steps = np.arange(self.periods.size) if self.steps is None else self.steps
        return np.append(steps, np.nan)[self.periods.codes]

    def require_order(self, purpose: str) -> None:
        """Refuse periods without a clear order."""
        if self.disorder:
            raise PanelDataError(
                f"{purpose} needs the periods in order, but column "
                f"{self.periods.name!r} {self.disorder}. Convert it with "
                "pd.to_datetime(..., format=...), or make it an ordered categorical."
            )

    def order_note(self) -> str | None:
        """Return a sentence that shows the order of the periods, unless it is obvious."""
        levels = self.periods.levels
        plain = pd.api.types.infer_dtype(levels) not in ("string", "mixed-integer")
        if len(levels) < 2 or (plain and levels.is_monotonic_increasing):
            return None
        spelled = [show(level) for level in levels[:3]]
        spelled += ["..."] * (len(levels) > 4) + [show(levels[-1])] * (len(levels) > 3)
        return f"The periods of {self.periods.name!r} run {', '.join(spelled)}."

    def spacing_warning(self) -> Caution | None:
        """Return a caution if the periods are unevenly spaced."""
        if self.even:
            return None
        periods = self.periods
        return cautions.uneven_periods(
            periods.name, periods.levels[:6].tolist(), periods.size
        )


def _stripped(levels: pd.Index) -> pd.Index:
    if levels.dtype.kind in "biufmM":
        return levels
    return levels.map(lambda v: v.strip() if isinstance(v, str) else v)


def _reordered(periods: Factor, reading: PeriodOrder) -> Calendar:
    """Build the calendar in which the periods have the order of `reading`.

    Labels that differ only in surrounding space become one period. If other labels fall
    on the same point in time, the calendar has no clear order.
    """
    positions = reading.scales[0]
    groups: Groups = periods
    if (positions[1:] > positions[:-1]).all():
        first = np.arange(periods.size)
    else:
        _, first, ranks = np.unique(positions, return_index=True, return_inverse=True)
        if len(first) < len(ranks):
            spelled = np.array([str(level).strip() for level in periods.levels])
            clash = spelled != spelled[first][ranks]
            if clash.any():
                labels = listing(periods.levels[ranks == ranks[clash.argmax()]], 2)
                return Calendar(
                    periods, f"has labels that read as one period: {labels}"
                )
        groups = Groups(np.append(ranks, -1)[periods.codes], len(first))
    ordered = Factor.labelled(periods.name, groups, _stripped(periods.levels[first]))
    reading = reading._replace(scales=[scale[first] for scale in reading.scales])
    calendar = Calendar(ordered, even=reading.even, reading=reading)
    if reading.ambiguous:
        calendar.order_warning = cautions.periods_may_be_dates(
            periods.name, ordered.levels[:4].tolist(), ordered.size
        )
    return calendar


def _numbers(levels: pd.Index, name: str) -> PeriodOrder | None:
    """Find the order of numeric periods, or return None if it is ambiguous.

    Numbers are not always in the order of time. They may join a year and a month, as
    122001 and 12.2001 do, or be two-digit years in which 99 comes before 0.
    """
    numbers = levels.to_numpy(dtype=float if levels.dtype.kind == "b" else None)
    if not np.isfinite(numbers).all():
        raise PanelDataError(
            f"Column {name!r} holds an infinite period. Correct or drop those rows."
        )
    plain = PeriodOrder([numbers])
    regular = len(numbers) > 2 and np.allclose(np.diff(numbers, 2), 0, atol=1e-9)
    if regular or len(numbers) > _MOST_CODED or not 0 <= numbers[0] < numbers[-1] < 1e8:
        return plain
    steps = np.diff(numbers)
    if numbers[0] > _MOST_YEAR and any(within(steps, *days) for days in _DAYS_APART):
        return PeriodOrder(
            [numbers, np.arange(len(numbers))]
        )  # Excel's and Stata's days
    cents = set((100 * (numbers % 1)).round(4))
    if cents & {11, 12} and max(cents) >= 20 and cents <= {11, 12, *range(10, 100, 10)}:
        return None  # months after a point: 2001.1 is both January and October
    for places in (0, 1, 2, 4):
        if (np.abs(numbers - numbers.round(places)) < 1e-6).all():
            labels = [f"{n:.{places}f}" for n in numbers]
            if not (found := read_labels(labels, text=False)):
                return plain if places else None
            if found.ranks.max() + 1 == len(numbers):
                return check_for_short_years(found, labels)
    return plain


def _order_from_labels(periods: Factor) -> PeriodOrder | None:
    """Return the order that the periods' own values have, if it is clear."""
    levels = periods.levels
    if isinstance(levels, pd.PeriodIndex | pd.TimedeltaIndex):
        return PeriodOrder([levels.asi8])
    if isinstance(levels, pd.DatetimeIndex):
        return of_dates(levels)
    if levels.dtype.kind in "biuf":
        return _numbers(levels, periods.name)
    if isinstance(levels, pd.IntervalIndex):
        return None
    labels = [str(level) for level in levels]
    found = read_labels(labels)
    found = found and check_for_short_years(found, labels)
    return None if found is None or found.ambiguous else found


def _declared(periods: Factor, categories: pd.Index) -> Calendar:
    """Order the periods of an ordered categorical.

    The categories decide, unless they are merely sorted, as pandas does by default, and
    the labels themselves give a clear order.
    """
    places = categories.get_indexer(periods.levels)
    declared = _reordered(periods, PeriodOrder([places]))
    labels = periods.levels[np.argsort(places)].tolist()
    text = all(isinstance(label, str) for label in labels)
    if text:
        by_default = labels in (sorted(labels), sorted(labels, key=str.casefold))
    else:
        by_default = categories.dtype.kind in "iuf" and labels == sorted(labels)
    spelled = _order_from_labels(periods)
    if spelled is None and text and by_default:
        months = month_numbers(periods.levels.tolist())
        spelled = None if months is None else PeriodOrder([months])
    found = spelled and _reordered(periods, spelled)
    out_of_order = partial(
        cautions.period_categories_out_of_order, periods.name, labels[:4], len(labels)
    )
    if not found or found.disorder:
        coded = all(re.match(r"\W*\d\W+[^\W\d]", str(label)) for label in labels)
        if text and by_default and not coded:
            declared.order_warning = out_of_order(alphabetical=True)
        return declared
    if by_default or found.periods.levels.equals(declared.periods.levels):
        return found
    declared.order_warning = out_of_order(alphabetical=False)
    return declared


def read_calendar(column: pd.Series, name: str) -> Calendar:
    """Order the periods of a time column."""
    periods = read_ids(column, name)
    if periods.size < 2:
        return Calendar(periods)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return _declared(periods, column.cat.categories)
    reading = _order_from_labels(periods)
    if reading is None:
        labels = listing(periods.levels, 4)
        return Calendar(periods, f"has labels with no clear order: {labels}")
    return _reordered(periods, reading)


def steps_of_new_periods(known: Timeline, new: pd.Index, column: pd.Series) -> Array:
    """Count the steps from the first fitted period to each period that was not fitted.

    The count is NaN for a period that falls between two steps of the fitted calendar.
    """
    size = len(known.levels)
    labels = pd.Series([*known.levels, *new])
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and labels.isin(dtype.categories).all():
        labels = labels.astype(dtype)
    joint = read_calendar(labels, "time")
    codes = joint.periods.codes
    if joint.disorder or joint.reading is None or (np.diff(codes[:size]) <= 0).any():
        return np.full(len(new), np.nan)
    counts = []
    for scale in joint.reading.consistent_scales if known.even and size > 1 else ():
        if equal_steps((positions := scale[codes])[:size]):
            step = (positions[size - 1] - positions[0]) / (size - 1)
            count = (positions[size:] - positions[0]) / step
            on_grid = np.abs(count - count.round()) < 1e-2
            counts.append(np.where(on_grid, count.round(), np.nan))
    if counts:
        return min(counts, key=lambda c: (np.isnan(c).sum(), np.nansum(np.abs(c))))
    before, after = codes[size:] - codes[0], codes[size:] - codes[size - 1]
    return np.select([before < 0, after > 0], [before, after + size - 1], np.nan)


def place_on(known: Timeline, column: pd.Series, name: str) -> Calendar:
    """Read the periods of new rows, and place them in the calendar of the fitted data."""
    own = read_calendar(column, name)
    labels = own.periods.levels
    places = known.levels.get_indexer(labels)
    places = np.where(places < 0, known.levels.get_indexer(_stripped(labels)), places)
    steps = places.astype(float)
    if (new := places < 0).any():
        steps[new] = (
            np.nan
            if known.disorder
            else steps_of_new_periods(known, labels[new], column)
        )
    warning = None
    if len(unplaced := labels[np.isnan(steps)]):
        warning = cautions.periods_not_in_fitted_calendar(
            name,
            unplaced[:3].tolist(),
            len(unplaced),
            known.levels[:3].tolist(),
            len(known.levels),
        )
    return replace(
        own,
        disorder=known.disorder,
        even=known.even,
        order_warning=warning,
        steps=steps,
    )
