"""Placing a column of first treated periods on the panel's calendar."""

from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError, listing, show
from ..support.types import Array
from .calendar import Calendar, Timeline, read_calendar, steps_of_new_periods


class AdoptedRows(NamedTuple):
    """What ``adopted(first)`` finds for each row of a frame.

    Attributes
    ----------
    treated : ndarray
        1 from the period `first` on, and otherwise 0; NaN if the row has no period.
    cohorts : ndarray
        The position of the first treated period in the fitted calendar, as described
        for ``Block.cohorts``.
    """

    treated: Array
    cohorts: Array


def _refuse(name: str, label: object, time: str, periods: pd.Index) -> NoReturn:
    raise PanelDataError(
        f"{name!r} holds {show(label)}, which cannot be placed among the periods of "
        f"{time!r} ({listing(periods, 3)}). Write the first treated period as {time!r} "
        "writes it, and leave it missing for units that are never treated."
    )


def _numbers(labels: pd.Index) -> Array:
    """Read labels as numbers; NaN for those that are dates or words."""
    plain = [v if isinstance(v, str | int | float) else None for v in labels.tolist()]
    return pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce").to_numpy(
        float
    )


def _means_never(labels: pd.Index, periods: pd.Index) -> Array:
    """Find the labels that are blank, infinite, or 0 where 0 is not a period."""
    numbers = _numbers(labels)
    blank = np.array([isinstance(v, str) and not v.strip() for v in labels], dtype=bool)
    return blank | np.isinf(numbers) | ((numbers == 0) & (0 not in _numbers(periods)))


def _like(labels: pd.Index, periods: pd.Index) -> pd.Index:
    """Convert labels to the type of the periods; missing where that cannot be done."""
    numbers = _numbers(labels)
    if periods.dtype.kind in "biuf":
        return pd.Index(numbers)
    if not isinstance(periods, pd.DatetimeIndex | pd.PeriodIndex):
        whole = [
            str(int(number)) if number % 1 == 0 and not isinstance(v, str) else v
            for v, number in zip(labels, numbers, strict=True)
        ]
        text = pd.api.types.infer_dtype(periods) == "string"
        return pd.Index([str(v).strip() for v in whole]) if text else labels
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif not isinstance(labels, pd.DatetimeIndex):
        text = labels.astype(str).where(np.isnan(numbers) | (numbers // 1000 <= 2))
        text = text.str.replace(r"\.0$", "", regex=True)
        # "03/04/2001" is left unread, since it may be in March or in April.
        text = text.where(~text.str.match(r"\s*\d\d?\W\d\d?\W", na=False))
        labels = pd.to_datetime(text, format="mixed", errors="coerce")
    if isinstance(periods, pd.PeriodIndex):
        return labels.tz_localize(None).to_period(periods.freq)
    if labels.tz is None or periods.tz is None:
        return labels.tz_localize(None).tz_localize(periods.tz)
    return labels.tz_convert(periods.tz)


def _periods_before(labels: pd.Index, periods: pd.Index) -> Array | None:
    """Count for each label the periods that precede it; None if that is not clear."""
    counts = periods.get_indexer(labels)
    if not (new := counts < 0).any():
        return counts
    if labels.hasnans:
        return None
    comparable = periods.dtype.kind != "O" or isinstance(periods, pd.PeriodIndex)
    if comparable and periods.is_monotonic_increasing:
        return np.asarray(periods.searchsorted(labels))
    joint = read_calendar(pd.Series([*periods, *labels[new]]), "time")
    known, others = np.split(joint.periods.codes, [len(periods)])
    if joint.disorder or (np.diff(known) <= 0).any():
        return None
    counts[new] = np.searchsorted(known, others)
    return counts


def read_adoption(
    first: pd.Series, calendar: Calendar, fitted: Timeline
) -> AdoptedRows:
    """Compare each row's period with its first treated period.

    `calendar` holds the rows' periods. `fitted` is the same calendar, except for the new
    rows of a prediction. A date between two periods counts from the later one.
    """
    if not len(fitted.levels):  # every row will be dropped for its missing period
        return AdoptedRows(np.full(len(first), np.nan), np.full(len(first), np.inf))
    codes, labels = pd.factorize(first)
    labels = pd.Index(labels.tolist())
    dated = ~_means_never(labels, fitted.levels)
    labels = pd.Index(labels[dated].tolist())

    def placed(periods: pd.Index) -> Array:
        """Return for each label the position of the first period that is not before it."""
        places = np.full(len(dated) + 1, np.inf)  # the last is for missing values
        if len(labels):
            alike = _like(labels, periods)
            counts = _periods_before(alike, periods)
            if counts is None:
                odd = alike.isna() if alike.hasnans else ~alike.isin(periods)
                _refuse(str(first.name), labels[odd][0], calendar.periods.name, periods)
            places[:-1][dated] = np.where(counts < len(periods), counts, np.inf)
        return places

    periods = calendar.periods
    if calendar.steps is None:
        places = placed(periods.levels)
        treated = periods.codes >= places[codes]
    else:  # new rows, whose periods are ordered together with the fitted ones
        inside = (calendar.steps >= 0) & (calendar.steps < len(fitted.levels))
        beyond = periods.levels[~inside & ~np.isnan(calendar.steps)]
        steps = np.r_[
            np.arange(len(fitted.levels)),
            calendar.steps[~inside & ~np.isnan(calendar.steps)],
        ]
        order = np.argsort(steps)
        found = placed(fitted.levels.append(beyond)[order])
        places = np.append(steps[order], np.inf)[found.clip(max=len(steps)).astype(int)]
        treated = calendar.elapsed() >= places[codes]
    if len(labels):
        alike = _like(labels, fitted.levels)
        early = (places[:-1][dated] <= 0) & ~alike.isin(fitted.levels)
        if early.any():
            steps = steps_of_new_periods(fitted, alike[early], pd.Series(alike))
            known = fitted.even & ~np.isnan(steps)
            places[np.flatnonzero(dated)[early]] = np.where(known, steps, -np.inf)
        late = np.isinf(places[:-1][dated]) & ~early
        if late.any() and fitted.even:
            steps = steps_of_new_periods(fitted, alike[late], pd.Series(alike))
            places[np.flatnonzero(dated)[late]] = np.where(
                np.isnan(steps), np.inf, steps
            )
    unknown = np.isnan(calendar.elapsed())
    return AdoptedRows(np.where(unknown, np.nan, treated), places[codes])
