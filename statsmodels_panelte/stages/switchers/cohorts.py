"""Finding the comparisons when each unit switches once, in a period that is known.

`find_comparisons` reads the switches from the rows. Here they are given, so a unit needs
no row in the period of its switch, and the switch may be moved earlier for anticipation
or be the first change of a dose.
"""

import numpy as np

from ...linalg.groups import Groups, grouped, ranges
from ...panel.data import Panel
from ...support.types import Array
from .comparisons import ComparisonRules, Comparisons


def cohort_comparisons(
    panel: Panel,
    starts: Array,
    pools: Array,
    falls: Array,
    controls: str,
    cohorts: Array | None = None,
) -> Comparisons:
    """Pair each cohort with its controls. The candidates are sorted by cell.

    Parameters
    ----------
    panel : Panel
        At most one row for each unit and period.
    starts : ndarray
        The code of the period in which each unit switches; infinite if it never does.
    pools : ndarray
        A code for each unit. Only units with the same code are compared.
    falls : ndarray
        Whether each unit's switch lowers its treatment. Such units form cells of their
        own, with the same controls, and their `Comparisons.signs` are negative.
    controls : {"not_yet", "never"}
        As in `ComparisonRules`.
    cohorts : ndarray, optional
        For one partition: a row with the start and the pool of each cohort of the whole
        frame, in order. Its controls are found even if it has no switcher here.
    """
    size, periods = panel.periods.size, panel.periods.codes
    start = np.minimum(starts, size + 1).astype(np.intp)
    switching = (start > 0) & (start < size)
    first, pool, fall = start[switching], pools[switching], falls[switching]
    if cohorts is not None:
        first, pool, fall = cohorts[:, 0], cohorts[:, 1], np.zeros(len(cohorts), bool)
    count = int(max(pools.max(initial=0), pool.max(initial=0))) + 1
    cells = np.unique(2 * ((first - 1) * count + pool) + fall)
    places, cell_falls = np.divmod(cells, 2)  # a place is a base period and a pool

    # The periods from each row to its unit's switch: 1 in a switcher's base period.
    ahead = panel.unit.expand(start) - periods
    usable = (ahead > 0) & np.isin(np.arange(size), places // count)[periods]
    if controls == "never":
        usable &= (ahead == 1) | panel.unit.expand(np.isinf(starts))
    rows = np.flatnonzero(usable)
    units = panel.unit.codes[rows]
    seen, by_place = grouped(periods[rows] * count + pools[units])
    narrow = by_place.codes.astype(np.min_scalar_type(by_place.size))  # sorts faster
    order = np.argsort(narrow, kind="stable")
    edges = np.r_[0, np.cumsum(by_place.counts)]
    low, high = (
        edges[np.searchsorted(seen, places, side)] for side in ("left", "right")
    )
    chosen = order[ranges(low, high - low)]
    before, codes = rows[chosen], np.repeat(np.arange(len(cells)), high - low)
    if falls.any():
        kept = (ahead[before] > 1) | (falls[units[chosen]] == cell_falls[codes])
        before, codes = before[kept], codes[kept]
    ahead = ahead[before]
    return Comparisons(
        panel,
        ComparisonRules("ate", leads=size, controls=controls, balanced=False),
        before,
        before,
        ahead == 1,
        Groups(codes, len(cells)),
        np.c_[places // count + 1, cell_falls, places % count],
        np.where(ahead == 1, size, ahead - 2).astype(np.int32),
        None,
        {},
    )
