"""Advice for a treatment that must be 0 or 1 and is not.

A recoding is suggested only where the values show which one is meant.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from ..columns.answers import sounds_reversed
from ..columns.ids import Factor
from ..columns.names import written
from ..columns.values import floats, is_numeric
from ..support.errors import PanelDataError, show
from ..support.types import Array
from .context import Context

_DOSE = "If it is a dose, did and crc take it as it is."


def recoding_of_values(values: Array, term: str) -> str:
    """Suggest how to make numbers binary, if they are two codes or have a natural zero."""
    seen = np.unique(values[~np.isnan(values)])
    if len(seen) == 2:
        return f"If {show(seen[1])} stands for 1, write it as I({term} == {show(seen[1])})."
    if len(seen) and seen[0] == 0:
        return f"To compare any amount with none, write it as I({term} > 0)."
    return ""


def recoding_of_labels(labels: list[object], term: str) -> str:
    """Suggest how to make labels binary."""
    if len(labels) == 2:
        for one, zero in (labels, labels[::-1]):
            if sounds_reversed(zero, one):
                return f"Recode it as I({term} == {one!r})."
    return (
        "Recode it as 0/1, or as an ordered categorical with the untreated level first."
    )


def recoding_of_first_periods(source: Context, column: pd.Series) -> str | None:
    """Advise ``adopted()`` if a column is constant in each unit, and names later periods."""
    codes, values = pd.factorize(column)
    if set(values.tolist()) <= {0, 1, 2}:  # more likely the code of a group
        return None
    try:
        unit = source.units("adopted()")
        known = (unit.codes >= 0) & (codes >= 0)
        if unit.take(known).varies(codes[known]).any():
            return None
        cohorts = source.adoption(column, "adopted()").cohorts
    except PanelDataError:
        return None
    cohorts = np.where(cohorts < source.calendar.periods.size, cohorts, np.inf)
    inside = np.count_nonzero(np.isfinite(cohorts) & (cohorts > 0))
    fractions = is_numeric(column) and np.nansum(
        floats(column)[np.isfinite(cohorts)] % 1
    )
    if fractions or inside <= np.count_nonzero(cohorts < 0):
        return None
    return (
        f"{column.name!r} seems to hold each unit's first treated period. If so, write "
        f"the treatment as adopted({written(str(column.name))})."
    )


def _from_clock(values: Array, unit: Factor, time: Factor, term: str) -> str | None:
    """Give the advice for a column that counts the periods since treatment, if it does."""
    rows = np.flatnonzero(np.isfinite(values) & (unit.codes >= 0) & (time.codes >= 0))
    rows = rows[np.lexsort([time.codes[rows], unit.codes[rows]])]
    unit, periods, values = unit.take(rows), time.codes[rows], values[rows]
    passed, steps = np.diff(periods), np.diff(values)
    following = (np.diff(unit.codes) == 0) & (passed > 0)
    rates = (steps[following] / passed[following]).round(6)
    rising = rates[rates != 0]  # it stands still in the controls and at binned ends
    if not len(rising) or rising.min() < 0 or np.mean(rising == rising[0]) < 0.9:
        return None
    counting = unit.expand(unit.varies(values))
    if values[counting].min() >= 0:
        return (
            "It seems to count the periods since treatment, but its values do not show "
            "whether the count starts at 0 or 1. Use adopted() on a column of first "
            "treated periods."
        )
    conditions = [f"{term}.fillna(-1) >= 0"]
    still = ~counting & unit.expand(unit.counts > 2)
    for code in np.unique(values[still & (values >= 0)]):
        if code > values[counting].max():
            conditions.append(f"{term} != {show(code)}")
        elif code == 0:
            conditions.append(f"unit_mean({term}.fillna(0) != 0) > 0")
    joined = " & ".join(f"({own})" for own in conditions)
    return (
        "It seems to hold event times. If 0 is the first treated period, write the "
        f"treatment as I({joined if len(conditions) > 1 else conditions[0]})."
    )


def recoding_of_treatment(source: Context, column: pd.Series) -> str | None:
    """Say what to write for a column of the whole frame that is not a binary treatment.

    The column may hold first treated periods, event times, two codes, or a dose. The
    result is None for any other labels.
    """
    advice = recoding_of_first_periods(source, column)
    if advice or not is_numeric(column):
        return advice
    term, values = written(str(column.name)), floats(column)
    with suppress(PanelDataError):  # there may be no index
        unit, time = source.units(term), source.ordered_periods(None, term)
        if column.nunique() > 2 and (advice := _from_clock(values, unit, time, term)):
            return advice
    return f"{recoding_of_values(values, term)} {_DOSE}".strip()
