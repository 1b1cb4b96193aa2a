"""Whether the units share their periods."""

import numpy as np

from ..columns.ids import Factor
from ..linalg.groups import distinct
from ..support.errors import counted, listing
from ..support.types import Array

#: Units share a calendar if at least this share of their rows follow one another in it.
SHARED = 0.3
#: Below this share, next to no row has a lag.
APART = 0.02


def _cells(unit: Factor, time: Factor) -> tuple[Array, Array]:
    """Return the unit and the period of each cell that has a row, in order."""
    known = (unit.codes >= 0) & (time.codes >= 0)
    return np.divmod(distinct(unit.pair_keys(time)[known])[0], time.size)


def _in_step(time: Factor) -> bool:
    return bool((np.diff(time.codes[:100_000]) == 1).mean() > SHARED)


def adjacency(unit: Factor, time: Factor) -> float:
    """Return the share of a unit's steps that go to the calendar's next period."""
    full = len(unit.codes) > max(1, 0.9 * unit.size * time.size)
    if full and unit.starts is not None and _in_step(time):
        return 1.0
    units, periods = _cells(unit, time)
    steps = np.diff(periods)[np.diff(units) == 0]
    return float((steps == 1).mean()) if len(steps) else 1.0


def scattered(time: Factor) -> str:
    """Blame a time column whose periods differ between units."""
    return (
        f"The periods in {time.name!r} differ between units, as fiscal year ends and "
        f"interview dates do: it has {counted(time.size, 'value')} "
        f"({listing(time.levels[:3])}), and a unit is seldom seen in two that follow one "
        "another. Use a period that all units share, such as the wave or .dt.year."
    )


def attendance(time: Factor) -> Array:
    """Count each period's rows."""
    return np.bincount(time.codes + 1, minlength=time.size + 1)[1:]


def stray_periods(time: Factor, counts: Array) -> list[str]:
    """Warn of periods that nearly all units skip, which break their lags."""
    around = np.minimum(
        np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    )
    stray = (around >= 20) & (counts <= 0.1 * around)
    if not stray.any():
        return []
    return [
        f"Few units have a row at {time.name!r} = "
        f"{listing(time.levels[stray], 3)}, so the others have a gap there, which no lag "
        "crosses. If those are fiscal year ends or slips, use a period that all share."
    ]
