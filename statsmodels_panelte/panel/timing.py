"""Checking that the units share their periods, as lags and period effects assume."""

import numpy as np

from ..columns.ids import Factor
from ..linalg.groups import distinct
from ..support.cautions import Caution
from ..support.types import Array
from .cautions import periods_differ_between_units, periods_with_few_units

#: The units share a calendar if their `adjacency` is at least this.
SHARED_CALENDAR = 0.3
#: Below this `adjacency`, almost no row has a lag.
NO_LAGS = 0.02
_SAMPLED_ROWS = 20_000


def _adjacent_share(unit: Factor, time: Factor) -> float:
    known = (unit.codes >= 0) & (time.codes >= 0)
    units, periods = np.divmod(distinct(unit.pair_keys(time)[known])[0], time.size)
    steps = np.diff(periods)[np.diff(units) == 0]
    return float((steps == 1).mean()) if len(steps) else 1.0


def adjacency(unit: Factor, time: Factor) -> float:
    """Return the share of a unit's consecutive rows that are in adjacent periods.

    The share is pooled over units. It is 1 in a balanced panel, and near 0 if each unit
    has its own dates. In a large frame, a high share among the first units is taken to
    hold for all.
    """
    if len(unit.codes) > 5 * _SAMPLED_ROWS:
        rows = np.flatnonzero(
            unit.codes <= unit.size * _SAMPLED_ROWS // len(unit.codes)
        )
        if (
            share := _adjacent_share(unit.take(rows), time.take(rows))
        ) > 2 * SHARED_CALENDAR:
            return share
    return _adjacent_share(unit, time)


def unshared_periods(time: Factor) -> Caution:
    """Return the caution that the periods differ between units."""
    return periods_differ_between_units(time.name, time.levels[:3].tolist(), time.size)


def rows_per_period(time: Factor) -> Array:
    """Count each period's rows."""
    return (time if time.codes.min() >= 0 else time.take(time.codes >= 0)).counts


def nearly_empty_periods(time: Factor, counts: Array) -> list[Caution]:
    """Return a caution if nearly all units skip some periods, given the rows in each.

    Such a period has at most a tenth of the rows of some earlier and some later period.
    """
    around = np.minimum(
        np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    )
    nearly_empty = (around >= 20) & (counts <= 0.1 * around)
    if not nearly_empty.any():
        return []
    labels = time.levels[nearly_empty]
    return [periods_with_few_units(time.name, labels[:3].tolist(), len(labels))]
