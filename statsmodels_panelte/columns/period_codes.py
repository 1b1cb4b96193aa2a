"""Recognising periods that join a two-digit year with a month or a quarter.

The codes 1299, 100 and 200 may be plain numbers, or December 1999, January 2000 and
February 2000. The digits alone do not tell. So when the plain order is unevenly spaced,
every way to split the digits is tried, and one that gives a far more regular calendar is
preferred.
"""

from collections.abc import Iterator

import numpy as np

from ..support.types import Array
from .period_labels import (
    CYCLES,
    DIGITS,
    WORD,
    YEAR_WORDS,
    PeriodOrder,
    agree,
    cut_dates,
    density,
    integers,
    unwrap_cycle,
    within,
)

_FEWEST, _FEWEST_TO_PREFER = 4, 5
_FULL = 0.6


def _cuts(digits: list[str]) -> Iterator[tuple[Array, Array]]:
    """Yield each way to split the digits into a short year and a part of the year."""
    width = max(map(len, digits))
    if 3 <= width <= 4:
        numbers = integers(digits)
        yield numbers % 100, numbers // 100
        yield numbers // 100, numbers % 100
        yield numbers // 10, numbers % 10
        yield integers([t[:2] for t in digits]), integers([t[2:] for t in digits])
        yield integers([t[1:] for t in digits]), integers([t[:1] for t in digits])


def _calendars(fields: list[list[str]], marker: str) -> Iterator[PeriodOrder]:
    """Yield every order that results from reading the digits as dates with a short year.

    `fields` holds the labels' one or two runs of digits, and `marker` is the word in
    them, such as "q", that names the part of the year.
    """
    numbers = [integers(digits) for digits in fields]
    if len(fields) == 2:
        pairs = [] if marker else [(numbers[0], numbers[1]), (numbers[1], numbers[0])]
    else:
        pairs, width = list(_cuts(fields[0])), max(map(len, fields[0]))
        if width <= 2 and not marker:
            years = unwrap_cycle(numbers[0])
            yield from [PeriodOrder([years])] * bool(np.ptp(years) <= 3 * len(years))
        elif 5 <= width <= 6 and not marker:
            yield from cut_dates(fields[0], 6, (2, 4))
    for year, part in pairs:
        seasons = ((year + 1) % 100 == part).all()  # 9899, 9900
        if year.max() < 100:
            year = unwrap_cycle(year)
        elif not marker:
            continue
        if seasons:
            yield PeriodOrder([year])
        for cycle in [CYCLES[marker]] if marker else [2, 4, 12, 53]:
            if within(part, 1, cycle):
                turns = (cycle, 52) if cycle == 53 else (cycle,)
                yield PeriodOrder([year * turn + part for turn in turns])


def _share_filled(reading: PeriodOrder) -> float:
    """Return the share of a regular calendar's periods that the labels fill."""
    whole = [
        s.astype(np.int64) for s in reading.consistent_scales if (s % 1 == 0).all()
    ]
    return 1.0 if reading.even else max(map(density, whole), default=0.0)


def check_for_short_years(reading: PeriodOrder, labels: list[str]) -> PeriodOrder:
    """Compare an order with those that result if the labels hold a two-digit year.

    Return one of those if it is far more regular. Otherwise return `reading`, marked as
    ambiguous if another order is plausible too.
    """
    if len(set(labels)) < _FEWEST or reading.even:
        return reading
    words = set(WORD.findall(labels[0].casefold())) - YEAR_WORDS
    runs = [DIGITS.findall(label) for label in labels]
    if len(words) > 1 or words - set(CYCLES) or set(map(len, runs)) not in ({1}, {2}):
        return reading
    fields = [list(field) for field in zip(*runs, strict=True)]
    if any(within(integers(digits), 1800, 2100) for digits in fields):
        return reading
    found = [
        calendar
        for calendar in _calendars(fields, words.pop() if words else "")
        if calendar.ranks.max() == reading.ranks.max()
        and _share_filled(calendar) >= _FULL
    ]
    own = _share_filled(reading)
    others = [c for c in found if not agree([c, reading])]
    better = [c for c in others if _share_filled(c) > 2 * own]
    best = next((c for c in better if c.even), None)
    if best and agree(found) and len(labels) >= _FEWEST_TO_PREFER:
        return best
    return reading._replace(ambiguous=bool(better) or any(c.even for c in others))
