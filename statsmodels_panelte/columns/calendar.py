"""Putting the periods in order, from numbers, dates, categories or text."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError, listing, show
from ..support.types import Array
from .ids import Factor, read_ids

_LONGEST_LABEL = 60
_DIGITS = re.compile(r"[0-9]{1,15}")
_CLOCKS = ("", " %H %M", " %H %M %S")
_DATES = [
    " ".join(order).replace("M", month).replace("Y", year).replace("D", "%d")
    for month in ("%m", "%b", "%B")
    for year in ("%Y", "%y")
    for order in ("YMD", "DMY", "MDY", "YM", "MY")
]


@dataclass
class Calendar:
    """The periods that occur in a frame, in order if they have one.

    Attributes
    ----------
    periods : Factor
        Each row's position in the calendar.
    disorder : str or None
        Why the labels have no clear order, if they have none.
    even : bool
        Whether consecutive periods are equally far apart.
    """

    periods: Factor
    disorder: str | None = None
    even: bool = True

    def require_order(self, purpose: str) -> None:
        """Refuse periods without a clear order."""
        if self.disorder:
            raise PanelDataError(
                f"{purpose} needs the periods in order, but column "
                f"{self.periods.name!r} {self.disorder}. Convert it with "
                "pd.to_datetime(..., format=...), or make it an ordered categorical."
            )

    def spacing_warning(self) -> str | None:
        """Say what a lag means when the periods are unevenly spaced."""
        if self.even:
            return None
        return (
            f"The periods in {self.periods.name!r} are unevenly spaced "
            f"({listing(self.periods.levels)}). A lag is the previous period that "
            "occurs in the data; add rows for absent periods to make them gaps."
        )


def _equal_steps(positions: Array) -> bool:
    steps = np.diff(np.unique(positions)).astype(float)
    return bool((np.abs(steps - steps[:1]) <= 1e-3 * steps[:1]).all())


def _even_dates(dates: pd.DatetimeIndex) -> bool:
    """Tell whether dates are evenly spaced in time, months or business days."""
    local = dates.tz_localize(None)
    scales = [dates.asi8, local.asi8, np.asarray(12 * local.year + local.month)]
    days = local.to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all():
        scales.append(np.busday_count(days.min(), days))
    count = dates.nunique()
    return any(len(np.unique(s)) == count and _equal_steps(s) for s in scales)


def _reordered(
    periods: Factor, positions: Array, even: bool, trim: bool = True
) -> Calendar:
    """Order the levels by position, if no two different labels share one.

    Numbers and dates that differ only in surrounding space are one period.
    """
    _, first, ranks = np.unique(positions, return_index=True, return_inverse=True)
    if len(first) < len(ranks):
        spelled = np.array([str(level).strip() for level in periods.levels])
        clash = spelled != spelled[first][ranks]
        if clash.any() or not trim:
            tied = ranks[clash.argmax()] if clash.any() else np.bincount(ranks).argmax()
            labels = listing(periods.levels[ranks == tied], 2)
            return Calendar(periods, f"has labels that read as one period: {labels}")
    codes = np.append(ranks, -1)[periods.codes]
    levels = periods.levels[first].map(lambda v: v.strip() if isinstance(v, str) else v)
    return Calendar(Factor(periods.name, codes, levels), even=even)


def _date_readings(labels: list[str]) -> list[pd.DatetimeIndex]:
    """Parse the labels under every common date format that fits them all."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        texts = [label.upper() for label in labels]
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        return [] if dates.hasnans else [dates]
    spaced = [" ".join(re.findall(r"\d+|[^\W\d_]+", label)) for label in labels]
    readings = []
    for layout in (date + clock for date in _DATES for clock in _CLOCKS):
        if layout.count("%") == len(spaced[0].split()):
            try:
                parsed = [datetime.datetime.strptime(text, layout) for text in spaced]
            except ValueError:
                continue
            years = [date.year for date in parsed]
            if "%y" in layout and max(years) - min(years) > 60:  # '68 is read as 2068
                return []
            readings.append(pd.DatetimeIndex(parsed))
    return readings


def _numbered(labels: list[str]) -> Array | None:
    """Place labels such as 'wave 10', '2001Q3' or 'H1 2001' on one scale."""
    frames = {tuple(part.strip() for part in _DIGITS.split(label)) for label in labels}
    if len(frames) > 1:
        return None
    frame = "".join(frames.pop())
    if (
        re.search(r"(^|\s|\bt)[-\u2212]\s*[0-9]", labels[0])
        and len(_DIGITS.findall(labels[0])) == 1
    ):
        return None  # a minus sign, or a hyphen
    numbers = np.array([[int(n) for n in _DIGITS.findall(label)] for label in labels])
    if numbers.shape[1] == 1:
        countdown = re.search(r"\b(ago|before|prior|pre|lag)\b", frame)
        return None if countdown else numbers[:, 0]
    years = [column.min() >= 1000 and column.max() <= 9999 for column in numbers.T]
    if numbers.shape[1] != 2 or not any(years):
        return None
    year, part = numbers.T if years[0] else numbers.T[::-1]
    if len(np.unique(year)) == len(year) and years[0] and part.max() > 53:
        return year  # seasons, such as 1999/00
    per_year = {"q": 4, "m": 12}.get(frame.strip("-/ "), np.ptp(part) + 1)
    return year * max(per_year, np.ptp(part) + 1) + part


def _from_text(periods: Factor) -> Calendar:
    labels = [str(level).strip().casefold() for level in periods.levels]
    disorder = f"has labels with no clear order: {listing(periods.levels, 4)}"
    if max(map(len, labels)) > _LONGEST_LABEL:
        return Calendar(periods, disorder)
    numbers = np.asarray(pd.to_numeric(pd.Index(labels, dtype=object), errors="coerce"))
    if np.isfinite(numbers.astype(float)).all():
        months = all(re.fullmatch(r"\d{4}\.([1-9]|1[0-2])", label) for label in labels)
        if months and len(set(map(len, labels))) > 1:  # is 2001.10 after 2001.9?
            return Calendar(periods, disorder)
        return _reordered(periods, numbers, _equal_steps(numbers))
    readings = _date_readings(labels)
    ranks = [np.unique(dates.asi8, return_inverse=True)[1] for dates in readings]
    if any((rank != ranks[0]).any() for rank in ranks):
        example = next(
            periods.levels[r != ranks[0]][0] for r in ranks if (r != ranks[0]).any()
        )
        return Calendar(
            periods, f"has dates such as {show(example)} that read in more than one way"
        )
    if readings:
        return _reordered(periods, ranks[0], any(map(_even_dates, readings)))
    positions = _numbered(labels)
    if positions is None:
        return Calendar(periods, disorder)
    return _reordered(periods, positions, _equal_steps(positions), trim=False)


def read_calendar(column: pd.Series, name: str) -> Calendar:
    """Order the periods of a time column."""
    periods = read_ids(column, name)
    levels = periods.levels
    if len(levels) < 2:
        return Calendar(periods)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        places = column.cat.categories.get_indexer(levels)
        return _reordered(periods, places, _equal_steps(places))
    if isinstance(levels, pd.PeriodIndex | pd.TimedeltaIndex):
        return Calendar(periods, even=_equal_steps(levels.asi8))
    if isinstance(levels, pd.DatetimeIndex):
        return Calendar(periods, even=_even_dates(levels))
    if levels.dtype.kind in "biuf":
        if not np.isfinite(levels).all():
            raise PanelDataError(
                f"Column {name!r} holds an infinite period. Correct or drop those rows."
            )
        return Calendar(periods, even=_equal_steps(levels.to_numpy(dtype=float)))
    return _from_text(periods)
