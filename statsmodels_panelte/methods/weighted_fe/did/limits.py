"""Limits on the size of an event study and of its matches, checked before they are built."""

import numpy as np

from ....columns.collect import free_memory
from ....stages.switchers.comparisons import Comparisons
from ....support.errors import PanelDataError
from ..options import MAX_HORIZONS, NEIGHBORS, MatchingDesign

#: The parameters of all horizons and levels. Their covariance has the square of this.
MAX_PARAMETERS = 5_000
#: The bytes that one unit's influence on one parameter takes, in all its copies.
_BYTES = 48
#: Beyond this many neighbours, the pairs of a switcher and a neighbour are limited.
FEW_NEIGHBORS, MAX_PAIRS = max(NEIGHBORS.values()), 50_000_000


def last_horizon(candidates: dict[str, Comparisons], design: MatchingDesign) -> int:
    """Return the last horizon that was asked for and that some switcher can reach."""
    reach = 0
    for found in candidates.values():
        periods = found.panel.periods.size
        reach = max(
            reach, periods - 1 - found.periods[found.switches].min(initial=periods)
        )
    return int(min(reach, design.leads))


def check_horizons(candidates: dict[str, Comparisons], design: MatchingDesign) -> None:
    """Refuse an event study that has too many parameters for its units."""
    if not design.event_study:
        return
    panel = next(iter(candidates.values())).panel
    placebos, each = max(design.placebo - 1, 0), len(candidates) * len(panel.x.names)
    horizons = last_horizon(candidates, design) + 1 + placebos
    most = min(MAX_HORIZONS, MAX_PARAMETERS // each)
    limit = (
        f"the limits are {MAX_HORIZONS:,} horizons and {MAX_PARAMETERS:,} parameters"
    )
    size = _BYTES * panel.unit.size * each
    if size * horizons > 1e9 and (free := free_memory()) < size * min(most, horizons):
        most = int(free // size)
        limit = (
            f"for {panel.unit.size:,} units they take {size * horizons / 1e9:.1f} GB, and "
            f"the limit is the free {free / 1e9:.1f} GB"
        )
    if horizons <= most:
        return
    leads = most - 1 - placebos
    remedy = (
        f"Pass leads={leads} or fewer" if leads > 0 else "Lower `leads` and `placebo`"
    )
    raise PanelDataError(
        f"leads={'all' if design.open_ended else design.leads!r} gives {horizons:,} "
        f"horizons and {horizons * each:,} parameters; {limit}. {remedy}, or use longer "
        "periods."
    )


def check_neighbors(found: Comparisons, design: MatchingDesign) -> None:
    """Refuse nearest neighbours whose pairs are too many to list."""
    if not design.picks_neighbors:
        return
    counts = np.bincount(found.codes, minlength=2 * found.cells.size).reshape(-1, 2)
    controls, switchers = counts.T
    # The search keeps as many places for a switcher in any cell as in the largest.
    each = min(design.neighbors, int(controls.max(initial=0)))
    if each > FEW_NEIGHBORS and (pairs := int(switchers.sum()) * each) > MAX_PAIRS:
        raise PanelDataError(
            f"neighbors={design.neighbors:,} would list {pairs:,} pairs for the "
            f"{switchers.sum():,} switchers; the limit is {MAX_PAIRS:,}. Pass "
            f"neighbors={max(MAX_PAIRS // switchers.sum(), FEW_NEIGHBORS)} or fewer, or use "
            "refine='weighting', which weights all the controls without listing pairs."
        )
