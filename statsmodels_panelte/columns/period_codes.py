"""Codes that look like counts but run like a calendar: 1299, 100, 200 for months.

With a short year the digits alone do not tell. So an uneven order is held against every
way to cut the digits, and gives way to one that fills a calendar far better.
"""

from collections.abc import Iterator

import numpy as np

from ..support.types import Array
from .period_labels import (
    CYCLES,
    DIGITS,
    WORD,
    YEAR_WORDS,
    Reading,
    agree,
    cut_dates,
    density,
    integers,
    unwrapped,
    within,
)

_FEWEST, _FEWEST_TO_PREFER = 4, 5
_FULL = 0.6


def _cuts(digits: list[str]) -> Iterator[tuple[Array, Array]]:
    """Yield each short year with the rest, from either end."""
    width = max(map(len, digits))
    if 3 <= width <= 4:
        numbers = integers(digits)
        yield numbers % 100, numbers // 100
        yield numbers // 100, numbers % 100
        yield numbers // 10, numbers % 10
        yield integers([t[:2] for t in digits]), integers([t[2:] for t in digits])
        yield integers([t[1:] for t in digits]), integers([t[:1] for t in digits])


def _calendars(fields: list[list[str]], marker: str) -> Iterator[Reading]:
    """Yield every calendar of short years that one or two runs of digits can be."""
    numbers = [integers(digits) for digits in fields]
    if len(fields) == 2:
        pairs = [] if marker else [(numbers[0], numbers[1]), (numbers[1], numbers[0])]
    else:
        pairs, width = list(_cuts(fields[0])), max(map(len, fields[0]))
        if width <= 2 and not marker:
            years = unwrapped(numbers[0])
            yield from [Reading([years])] * bool(np.ptp(years) <= 3 * len(years))
        elif 5 <= width <= 6 and not marker:
            yield from cut_dates(fields[0], 6, (2, 4))
    for year, part in pairs:
        seasons = ((year + 1) % 100 == part).all()  # 9899, 9900
        if year.max() < 100:
            year = unwrapped(year)
        elif not marker:
            continue
        if seasons:
            yield Reading([year])
        for cycle in [CYCLES[marker]] if marker else [2, 4, 12, 53]:
            if within(part, 1, cycle):
                turns = (cycle, 52) if cycle == 53 else (cycle,)
                yield Reading([year * turn + part for turn in turns])


def _fullness(reading: Reading) -> float:
    whole = [s.astype(np.int64) for s in reading.faithful if (s % 1 == 0).all()]
    return 1.0 if reading.even else max(map(density, whole), default=0.0)


def against_rivals(reading: Reading, labels: list[str]) -> Reading:
    """Return the reading, a far more regular one, or the first marked as contested."""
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
        if calendar.ranks.max() == reading.ranks.max() and _fullness(calendar) >= _FULL
    ]
    own = _fullness(reading)
    rivals = [c for c in found if not agree([c, reading])]
    better = [c for c in rivals if _fullness(c) > 2 * own]
    best = next((c for c in better if c.even), None)
    if best and agree(found) and len(labels) >= _FEWEST_TO_PREFER:
        return best
    return reading._replace(contested=bool(better) or any(c.even for c in rivals))
