"""Doses, and treatments that end (de Chaisemartin and D'Haultfoeuille 2024).

A unit's cohort is the period F in which its dose first changes. It is compared with the
units that have the same first dose and have not changed it yet. Its effect counts with a
minus sign if the dose first falls, and it leaves once its dose has been both above and
below the first one.
"""

from dataclasses import dataclass

import numpy as np

from ....support.types import Array
from ..cohorts import CohortSample


@dataclass
class DosePaths:
    """How each unit's dose moves from its first value.

    Attributes
    ----------
    first : ndarray
        Each unit's first dose.
    pools : ndarray
        A code for each unit. Only units with the same code are compared.
    degree : int
        The degree of the polynomial in the first dose that is adjusted for.
    falls : ndarray
        Whether each unit's first change is a fall.
    ends : ndarray
        The period in which each unit leaves, or a period after the last.
    current, cumulated : ndarray
        For each row, the absolute change from the first dose, and its sum over the periods
        so far. Through a gap in a unit's rows, the last dose that was seen is carried on.
    """

    first: Array
    pools: Array
    degree: int
    falls: Array
    ends: Array
    current: Array
    cumulated: Array


def read_doses(sample: CohortSample) -> DosePaths:
    """Follow the doses in a panel."""
    panel, unit, periods = sample.panel, sample.panel.unit, sample.panel.periods.codes
    first, never = panel.d[unit.first], 2 * panel.periods.size
    change = panel.d - unit.expand(first)
    above, below = (
        np.minimum.reduceat(np.where(moved, periods, never), unit.first)
        for moved in (change > 0, change < 0)
    )
    # A unit that changes and returns within dropped rows has moved in an unknown direction.
    changed = np.where(periods >= unit.expand(sample.cohorts), periods, never)
    seen = np.minimum(above, below) == np.minimum.reduceat(changed, unit.first)
    seen &= np.minimum(above, below) < never
    current = np.abs(change)
    skipped = np.r_[0, current[:-1] * (np.diff(periods) - 1)]
    skipped[unit.first] = 0
    running = np.cumsum(current + skipped)

    _, pools, counts = np.unique(first, return_inverse=True, return_counts=True)
    degree = sample.options.baseline_degree
    if (
        degree is None
        and (counts[pools] == 1)[np.isfinite(sample.cohorts)].mean() > 0.5
    ):
        degree = 1  # most of the switchers have a first dose of their own
    return DosePaths(
        first,
        pools if degree is None else np.zeros_like(pools),
        degree or 0,
        below < above,
        np.where(seen, np.maximum(above, below), np.minimum(sample.cohorts, never)),
        current,
        running - unit.expand(running[unit.first]),
    )
