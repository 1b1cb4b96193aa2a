"""Whether a dose, or a treatment that can end, changes in a way that suits `did`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..panel.data import Panel


class Changes(NamedTuple):
    """How the treatment moves among the units in which it changes.

    Attributes
    ----------
    one_way : float
        The share of them whose treatment only rises, or only falls.
    matched : float
        The share of them for which some unit has the same first dose, and still has it
        when theirs changes. Such units are the controls of `did`.
    unchanged : float
        The share of their consecutive rows that have the same dose.
    same_start : float
        The share of them that start from their commonest first dose.
    """

    one_way: float
    matched: float
    unchanged: float
    same_start: float


def read_changes(panel: Panel) -> Changes:
    """Describe the changes of treatment in a panel whose rows are in order of time."""
    unit, periods, movers = panel.unit, panel.periods.codes, panel.movers
    change = np.diff(panel.d, prepend=0.0)
    change[unit.first] = 0.0
    both_ways = unit.any(change > 0) & unit.any(change < 0)

    # The first period in which a unit is no longer seen with its first dose.
    leaves = periods[unit.first + unit.counts - 1] + 1
    np.minimum.at(leaves, unit.codes[change != 0], periods[change != 0])
    first_dose = pd.Series(panel.d[unit.first])
    latest = pd.Series(leaves).groupby(first_dose).transform("max")

    new_period = np.diff(periods, prepend=0) != 0
    new_period[unit.first] = False
    return Changes(
        one_way=1 - both_ways[movers].mean(),
        matched=(leaves < latest.to_numpy())[movers].mean(),
        unchanged=(change == 0)[new_period & unit.expand(movers)].mean(),
        same_start=first_dose[movers].value_counts(normalize=True).max(),
    )
