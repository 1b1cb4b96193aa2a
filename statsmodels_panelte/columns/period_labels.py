"""Finding the order in time of labels such as "2001Q3", "Mar 01" or "wave 10".

A label can often be read in several ways. Each function here lists the readings that fit
all the labels, as `PeriodOrder` objects. The labels have a clear order if the readings
agree, or if only one order gives evenly spaced periods.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..support.types import Array

_LONGEST_LABEL = 60
DIGITS = re.compile(r"[0-9]{1,15}")
WORD = re.compile(r"[^\W\d_]+")
_MONTHS = (
    "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? "
    "sep(?:t|tember)? oct(?:ober)? nov(?:ember)? dec(?:ember)?"
)
_MONTH = re.compile(rf"(?<![a-z])(?:({_MONTHS.replace(' ', ')|(')}))(?![a-z])")
#: What stands before the number that replaces a month's name.
_NAMED = "monthname"
_ROMAN = re.compile(r"(?:(?<![a-z])|(?<=q))(iv|i{1,3})(?![a-z])")
#: The parts of a year, by the word that marks them.
CYCLES = {
    **dict.fromkeys(("h", "half", "s", "sem", "semester"), 2),
    **dict.fromkeys(("q", "qtr", "quarter", "t", "trim"), 4),
    **dict.fromkeys(("m", "mo", "month", _NAMED), 12),
    **dict.fromkeys(("w", "wk", "week"), 53),
}
_FISCAL = {"fy", "ay", "sy", "fiscal"}
YEAR_WORDS = {"y", "yr", "year", "cy", "of", *_FISCAL}
_COUNTDOWN = {"ago", "before", "prior", "pre", "lag", "minus", "earlier", "bc", "bce"}
_CLOCKS = ("", " %H %M", " %H %M %S")
_DATES = [
    " ".join(order).replace("M", month).replace("Y", year).replace("D", "%d")
    for month in ("%m", "%b", "%B")
    for year in ("%Y", "%y")
    for order in ("YMD", "DMY", "MDY")
]


def equal_steps(positions: Array) -> bool:
    """Tell whether the distinct positions are equally far apart."""
    steps = np.diff(np.sort(positions))
    steps = steps[steps != 0].astype(float)
    slack = 2e-3 if positions.dtype.kind == "f" else 0
    return bool((np.abs(steps - steps[:1]) <= slack * steps[:1]).all())


def density(positions: Array) -> float:
    """Return the share of points that integers fill on the coarsest even grid through them."""
    steps = np.diff(np.unique(positions))
    return (
        (len(steps) + 1) / (steps.sum() / np.gcd.reduce(steps) + 1) if len(steps) else 1
    )


class PeriodOrder(NamedTuple):
    """One way to place the labels in time.

    Attributes
    ----------
    scales : list of ndarray
        Each label's position, by several measures. The first gives the order.
    dated : bool
        Whether the labels are days.
    ambiguous : bool
        Whether another order is about as likely.
    """

    scales: list[Array]
    dated: bool = False
    ambiguous: bool = False

    @property
    def ranks(self) -> Array:
        """Each label's place in the order."""
        return np.unique(self.scales[0], return_inverse=True)[1]

    @property
    def consistent_scales(self) -> list[Array]:
        """The scales that put the labels in that same order."""
        ranks = self.ranks
        return [s for s in self.scales if (PeriodOrder([s]).ranks == ranks).all()]

    @property
    def even(self) -> bool:
        """Whether the labels are evenly spaced on some scale."""
        return any(map(equal_steps, self.consistent_scales))


def of_dates(dates: pd.DatetimeIndex) -> PeriodOrder:
    """Place dates on several scales: absolute time, local time, months and business days."""
    local = dates.tz_localize(None)
    scales = [dates.asi8, local.asi8, np.asarray(12 * local.year + local.month)]
    days = local.to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all():
        scales.append(np.busday_count(days.min(), days))
    return PeriodOrder(scales, dated=True)


def _dates(labels: list[str]) -> list[PeriodOrder]:
    """Parse the labels under every common date format that fits them all."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        texts = [label.upper() for label in labels]
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        return [] if dates.hasnans else [of_dates(dates)]
    spaced = [" ".join(re.findall(r"\d+|[^\W\d_]+", label)) for label in labels]
    spaced = [re.sub(r"\bsept\b", "sep", text) for text in spaced]
    spaced = [re.sub(r"^(\D+ \d\d)(\d{4})$", r"\1 \2", text) for text in spaced]
    readings = []
    for layout in (date + clock for date in _DATES for clock in _CLOCKS):
        if layout.count("%") == len(spaced[0].split()):
            try:
                parsed = [datetime.datetime.strptime(text, layout) for text in spaced]
                dates = pd.DatetimeIndex(np.array(parsed, dtype="datetime64[s]"))
            except ValueError:
                continue
            if "%y" in layout and np.ptp(dates.year) > 60:  # '68 is read as 2068
                dates = dates.where(dates.year < 2050, dates - pd.DateOffset(years=100))
                if np.ptp(dates.year) > 60:
                    return []
            if dates.year.min() >= 1000:
                readings.append(of_dates(dates))
    return readings


def integers(digits: list[str]) -> Array:
    """Read runs of digits; an empty one is 0."""
    return np.array([int(text or 0) for text in digits])


def _widths(digits: list[str]) -> set[int]:
    return set(map(len, digits))


def within(numbers: Array, low: int, high: int) -> bool:
    """Tell whether all numbers lie in a range, ends included."""
    return bool(low <= numbers.min() and numbers.max() <= high)


def unwrap_cycle(numbers: Array, turn: int = 100) -> Array:
    """Order numbers that wrap around at `turn`, such as the years 98, 99, 00 and 01.

    The sequence is taken to start after the widest gap, and `turn` is added to the
    numbers that have wrapped.
    """
    seen = np.unique(numbers)
    first = seen[np.diff(seen, prepend=seen[-1] - turn).argmax()]
    return np.where(numbers < first, numbers + turn, numbers)


def _year_and_part(year: Array, part: Array, cycles: list[int]) -> PeriodOrder:
    """Order by year and then part, with a scale for each possible length of a year."""
    longest = max(*cycles, np.ptp(part) + 1)
    scales = [year * cycle + part for cycle in (longest, *cycles)]
    if cycles[0] == 53 and within(year, 1000, 9999):
        fourth = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3
        scales += [year * 52 + part, (fourth.astype(int) + 3) // 7 + part]  # ISO weeks
    if len(np.unique(year)) == len(year):
        scales.append(year)
    return PeriodOrder(scales)


def _long_year(year: Array, digits: list[str], marker: str) -> PeriodOrder:
    """Order labels that hold a four-digit year and the `digits` of a part of the year."""
    part = integers(digits)
    own = np.ptp(part) + 1
    if marker in ("q", "m", _NAMED):
        return _year_and_part(year, part, [CYCLES[marker]])
    if not marker and _widths(digits) != {1} and within(part, 1, 12):
        return _year_and_part(year, part, [12])
    return _year_and_part(year, part, [CYCLES.get(marker, 53), 12, 4, own])


def _short_year(years: list[str], digits: list[str], marker: str) -> list[PeriodOrder]:
    """Read a year of under four digits with its part, if the numbers allow it."""
    year, part = integers(years), integers(digits)
    cycle = CYCLES.get(marker, 4 if part.max() <= 4 and _widths(digits) == {1} else 12)
    if not within(part, 1, cycle) or not (marker or _widths(years) == {2}):
        return []
    if max(_widths(years)) > 3:
        return []
    if year.max() < 100:
        year = unwrap_cycle(year)
        if np.diff(np.unique(year)).max(initial=0) > 35:  # either century may be first
            return []
    return [_year_and_part(year, part, [cycle, 52] if cycle == 53 else [cycle, 12])]


def _seasons(first: Array, second: Array) -> list[PeriodOrder]:
    """Read labels such as 98/99 and 99/00."""
    follows = first.max() < 100 and ((first + 1) % 100 == second).all()
    return [PeriodOrder([unwrap_cycle(first)])] if follows else []


def _more_likely_days(month: Array, day: Array, reading: PeriodOrder) -> bool:
    """Tell whether 'Jan 05' is more likely the fifth of January than January 2005."""
    if not (within(day, 1, 31) and within(month, 1, 12)):
        return False
    starts = (month - 1).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    days = unwrap_cycle(starts + day, 365)
    return density(days) > max(map(density, reading.scales))


def _two_numbers(fields: list[list[str]], words: list[list[str]]) -> list[PeriodOrder]:
    """Read a year and a part of it, such as '2001Q3', '4Q01' or 'Mar 2001'.

    `fields` holds the two runs of digits of every label. `words` holds the words before,
    between and after them, which all labels share.
    """
    numbers = [integers(digits) for digits in fields]
    said = [word for group in words for word in group]
    markers = [word for word in said if word in CYCLES]
    marker = markers[0] if len(markers) == 1 else ""
    if marker == _NAMED and _FISCAL.intersection(said):  # which month starts the year?
        return []
    for low, high in ((1800, 2100), (1000, 9999)):
        for at in (0, 1):
            if within(numbers[at], low, high):
                # Two parts of a date are run together, as in 'Aug2601'.
                spread = low < 1800 and (marker == _NAMED or np.ptp(numbers[at]) > 150)
                if spread or (at and numbers[0].max() > 366):
                    return []
                return [_long_year(numbers[at], fields[1 - at], marker)]
    if set(said) - YEAR_WORDS - {marker}:
        return []
    readings = [] if marker else _seasons(*numbers)
    for at in (0, 1):  # where the year stands
        marked = marker in words[at] and (at == 0 or marker == _NAMED)
        if marked or YEAR_WORDS.intersection(words[1 - at]):
            continue
        one_digit = CYCLES.get(marker, 12) < 12 and marker in words[1]
        if one_digit and _widths(fields[1 - at]) != {1}:
            continue
        for reading in _short_year(fields[at], fields[1 - at], marker):
            monthly = CYCLES.get(marker, 12) == 12 and not YEAR_WORDS & set(said)
            if monthly and _more_likely_days(numbers[1 - at], numbers[at], reading):
                return []
            readings.append(reading)
    return readings


def _cut(digits: list[str], at: int) -> tuple[list[str], list[str]]:
    return [text[:at] for text in digits], [text[at:] for text in digits]


def cut_dates(
    digits: list[str], width: int, *cuts: tuple[int, int]
) -> list[PeriodOrder]:
    """Read dates without separators, splitting the digits at each pair of positions."""
    padded = [text.zfill(width) for text in digits]
    return [
        reading
        for i, j in cuts
        for reading in _dates([f"{t[:i]} {t[i:j]} {t[j:]}" for t in padded])
    ]


def _joined_long_year(digits: list[str], marker: str) -> list[PeriodOrder]:
    """Read a four-digit year that is run together with its part, or with a day."""
    widths, readings = _widths(digits), []
    if widths <= {5, 6}:
        for years, parts in (_cut(digits, 4), _cut(digits, -4)[::-1]):
            year, most = integers(years), CYCLES.get(marker, 53)
            if within(year, 1800, 2100) and within(integers(parts), 1, most):
                readings.append(_long_year(year, parts, marker))
        return readings if marker else readings[:1]
    if widths <= {7, 8}:
        if within(integers(_cut(digits, -4)[0]), 1800, 2100):
            readings = cut_dates(digits, 8, (4, 6))
        if not readings and within(integers(_cut(digits, -4)[1]), 1800, 2100):
            readings = cut_dates(digits, 8, (2, 4))
    return readings


def _joined_short_year(digits: list[str], marker: str) -> list[PeriodOrder]:
    """Read a two-digit year that is run together with its part, or with a day."""
    widths = _widths(digits)
    if widths == {6}:
        return cut_dates(digits, 6, (2, 4))
    if not widths <= {3, 4}:
        return []
    parts, years = _cut(digits, -2)
    readings = _short_year(years, parts, marker)
    if CYCLES.get(marker, 12) >= 12 and (len(widths) == 1 or not marker):
        readings += _short_year(*_cut(digits, 2), marker)
    if widths == {4}:
        readings += _seasons(integers(parts), integers(years))
    return readings


def agree(readings: list[PeriodOrder]) -> bool:
    """Tell whether all readings give one order."""
    return all((r.ranks == readings[0].ranks).all() for r in readings[1:])


def _one_number(digits: list[str], said: set[str], text: bool) -> list[PeriodOrder]:
    """Read a count, such as 'wave 10', or a year and its part, such as 'Q42010'."""
    numbers = integers(digits)
    plain = PeriodOrder([numbers])
    marker = next((word for word in sorted(said) if word in CYCLES), "")
    if said & {_NAMED, *_COUNTDOWN}:
        return []
    if joined := _joined_long_year(digits, marker):
        likely = marker or joined[0].dated or max(map(density, joined[0].scales)) > 0.1
        return joined if likely and not agree([plain, *joined]) else [*joined, plain]
    padded = any(len(d) > 1 and d[0] == "0" for d in digits)
    if numbers.max() < 100 and max(_widths(digits)) <= 2:
        years = PeriodOrder([unwrap_cycle(numbers)])
        if agree([plain, years]) or not (padded or len(digits) > 2):
            return [plain]
        if years.even and np.ptp(years.scales[0]) <= 2 * (len(digits) - 1):
            return [years]
        return [plain, years] if padded and said <= YEAR_WORDS else [plain]
    if not text or said - YEAR_WORDS - {marker}:
        return [plain]
    joined = _joined_short_year(digits, marker)
    if _widths(digits) == {3} and not marker:  # too like a count to be preferred to one
        others = [r for r in joined if r.even and len(digits) > 2 and not plain.even]
        return [plain] if agree([plain, *others]) else []
    if joined and marker in ("q", "h") and np.ptp(numbers) >= len(digits):
        return joined
    regular = [
        r for r in joined if padded or marker or max(map(density, r.scales)) > 0.2
    ]
    return [plain, *regular]


def _decimals(labels: list[str], numbers: Array, text: bool) -> list[PeriodOrder]:
    """Read numbers with a decimal point, which may separate a year from its month."""
    plain = PeriodOrder([numbers])
    if not all(re.fullmatch(r"[0-9]{1,4}\.[0-9]{1,4}", label) for label in labels):
        return [plain]
    fields = [
        list(field) for field in zip(*(t.split(".") for t in labels), strict=True)
    ]
    whole, fraction = map(integers, fields)
    if within(whole, 1, 53) and within(fraction, 1800, 2100):
        return [_long_year(fraction, fields[0], "")]
    if not text or not (within(fraction, 1, 53) or within(whole, 1, 12)):
        return [plain]
    parted = _two_numbers(fields, [[], [], []])
    return (
        parted
        if parted and plain.ranks.max() + 1 < len(set(labels))
        else [plain, *parted]
    )


def _in_numbers(labels: list[str]) -> list[str]:
    """Write months' names, ordinals and Roman quarters as numbers."""
    labels = [re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", label) for label in labels]
    if all(map(_ROMAN.search, labels)):
        roman = {"i": " 1 ", "ii": " 2 ", "iii": " 3 ", "iv": " 4 "}
        if len({match for label in labels for match in _ROMAN.findall(label)}) > 1:
            labels = [_ROMAN.sub(lambda m: roman[m[0]], label) for label in labels]
    return [_MONTH.sub(lambda m: f" {_NAMED}{m.lastindex:02} ", t) for t in labels]


def _readings(labels: list[str], text: bool) -> list[PeriodOrder]:
    """List every order that fits all the labels."""
    if all(map(DIGITS.fullmatch, labels)):
        return _one_number(labels, set(), text)
    numbers = np.asarray(pd.to_numeric(pd.Index(labels, dtype=object), errors="coerce"))
    if np.isfinite(numbers.astype(float)).all():
        return _decimals(labels, numbers, text)
    if dates := _dates(labels):
        return dates if agree(dates) else []
    labels = _in_numbers(labels)
    frames = {tuple(part.strip() for part in DIGITS.split(label)) for label in labels}
    wordings = {tuple(tuple(WORD.findall(part)) for part in frame) for frame in frames}
    if len(wordings) > 1:
        return []
    words = [list(group) for group in wordings.pop()]
    fields = [list(field) for field in zip(*map(DIGITS.findall, labels), strict=True)]
    if len(fields) == 2:
        return _two_numbers(fields, words)
    signed = re.search(r"(^|\s|\bt|[_(\[=])[-\u2212]\s*[0-9]", labels[0])
    if len(fields) != 1 or len(frames) > 1 or signed:
        return []
    return _one_number(fields[0], {*words[0], *words[1]}, text)


def read_labels(labels: list[str], text: bool = True) -> PeriodOrder | None:
    """Return the one clear order of some labels, or None.

    `text` is false for numbers, which are in their own order unless they hold a year.
    """
    labels = [label.strip().casefold() for label in labels]
    if max(map(len, labels)) > _LONGEST_LABEL:
        return None
    readings = _readings(labels, text)
    if not agree(readings) and len(set(labels)) > 5:
        readings = [reading for reading in readings if reading.even]
    if not readings or not agree(readings):
        return None
    scales = [scale for reading in readings for scale in reading.scales]
    return PeriodOrder(scales, any(reading.dated for reading in readings))


def month_numbers(labels: list[str]) -> Array | None:
    """Return the months that labels name, if each is a month's name and no more."""
    found = [_MONTH.fullmatch(label.strip().casefold()) for label in labels]
    numbers = [match.lastindex for match in found if match]
    return np.array(numbers) if len(numbers) == len(labels) else None
