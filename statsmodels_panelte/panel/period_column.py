"""Deciding which of the columns after the bar is the period."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..columns.ids import Factor

_TIME_WORDS = re.compile(
    r"t|time|[fcs]?years?|yr|fy|date|period|month|ym|modate|quarter|qtr|yq|week|day|wave"
    r"|round|season|semester|jahr|ann[eé]e|a[nñ]o|anio|anno|jaar"
)
_UNIT_WORDS = re.compile(
    r"\w?id|unit|firm|state|country|county|person|cohort|birth|code"
)
_PERIOD = re.compile(
    r"(?:\D*\d{0,2}\D+)?(?:1[89]|20)\d\d(?:0[1-9]|1[0-2]|\D+\d{0,2}(?:\D\d\d)?)?"
    rf"|(?!t\W*\d)(?:{_TIME_WORDS.pattern})\W*\d+",
    re.IGNORECASE,
)
_SAMPLED_UNITS = 2_000


def name_score(name: str) -> int:
    """Return 1 if a name suggests a period, -1 if it suggests a unit, and 0 otherwise."""
    words = [w.lower() for w in re.findall(r"[^\W\d_][^\W\dA-Z_]+|[^\W\d_]+", name)]
    words.append(name.lower())
    if any(map(_TIME_WORDS.fullmatch, words)):
        return -1 if {"birth", "cohort"}.intersection(words) else 1
    return -any(map(_UNIT_WORDS.fullmatch, words))


def labels_like_periods(levels: pd.Index, most: int) -> bool:
    """Tell whether labels look like periods.

    Integers that could be years are taken for ids if there are more than `most` of them.
    """
    if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if levels.nlevels > 1 or not 1 < len(levels) <= 2_000:
        return False
    if levels.dtype.kind in "iu" and levels[-1] < 10_000 and len(levels) > most:
        return False
    return all(_PERIOD.fullmatch(str(level)) for level in levels)


def like_periods(factor: Factor) -> bool:
    """Tell whether an id has the name or the values of a period."""
    return name_score(factor.name) + labels_like_periods(factor.levels, 2_000) > 0


def _runs_backwards(unit: Factor, time: Factor, years: Factor) -> bool:
    """Tell whether some unit's years would fall if its rows were ordered by `time`."""
    ids = np.array([years.codes, time.codes, unit.codes])
    ids = ids[:, (unit.codes < _SAMPLED_UNITS) & (ids >= 0).all(axis=0)]
    steps = np.diff(ids[:, np.lexsort(ids)])
    return bool(((steps[0] < 0) & (steps[2] == 0)).any())


def true_period(unit: Factor, first: Factor, others: Sequence[Factor]) -> str | None:
    """Name the period, given the `first` column after the unit and the `others` after it.

    In ``| worker + industry + year`` it is the year. In ``| id + year:month`` with months
    from 1 to 12 there is none, since neither column orders the rows alone.
    """
    candidates = list(filter(like_periods, others))
    if not candidates or labels_like_periods(first.levels, 2_000):
        return first.name
    if not like_periods(first):
        known = (unit.codes >= 0) & (first.codes >= 0)
        if unit.take(known).crossed(first.take(known)).size < known.sum():
            return true_period(unit, candidates[0], candidates[1:])
    years = (own for own in candidates if own.levels.dtype.kind in "iufM")
    dated = (own for own in years if labels_like_periods(own.levels, 2_000))
    split = any(_runs_backwards(unit, first, own) for own in dated)
    return None if split and name_score(first.name) > 0 else first.name
