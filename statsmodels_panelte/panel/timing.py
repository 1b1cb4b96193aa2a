"""Whether the units share their periods."""

import numpy as np

from ..columns.ids import Factor
from ..linalg.groups import distinct
from ..support.cautions import Caution
from ..support.types import Array
from .cautions import periods_differ_between_units, periods_with_few_units

#: Units share a calendar if at least this share of their rows follow one another in it.
SHARED = 0.3
#: Below this share, next to no row has a lag.
APART = 0.02
_GLANCE = 20_000


def _share(unit: Factor, time: Factor) -> float:
    known = (unit.codes >= 0) & (time.codes >= 0)
    units, periods = np.divmod(distinct(unit.pair_keys(time)[known])[0], time.size)
    steps = np.diff(periods)[np.diff(units) == 0]
    return float((steps == 1).mean()) if len(steps) else 1.0


def adjacency(unit: Factor, time: Factor) -> float:
    """Return the share of a unit's steps that go to the calendar's next period.

    In a large frame, a high share among the first units is taken for that of all.
    """
    if len(unit.codes) > 5 * _GLANCE:
        rows = np.flatnonzero(unit.codes <= unit.size * _GLANCE // len(unit.codes))
        if (share := _share(unit.take(rows), time.take(rows))) > 2 * SHARED:
            return share
    return _share(unit, time)


def scattered(time: Factor) -> Caution:
    """Blame a time column whose periods differ between units."""
    return periods_differ_between_units(time.name, time.levels[:3].tolist(), time.size)


def attendance(time: Factor) -> Array:
    """Count each period's rows."""
    return (time if time.codes.min() >= 0 else time.take(time.codes >= 0)).counts


def stray_periods(time: Factor, counts: Array) -> list[Caution]:
    """Warn of periods that nearly all units skip, which break their lags."""
    around = np.minimum(
        np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    )
    stray = (around >= 20) & (counts <= 0.1 * around)
    if not stray.any():
        return []
    labels = time.levels[stray]
    return [periods_with_few_units(time.name, labels[:3].tolist(), len(labels))]
