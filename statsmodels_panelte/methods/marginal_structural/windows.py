"""Selecting the outcomes, and finding the rows of each one's window.

An outcome's window is its own period and those just before it, whose treatments the
structural model sets.
"""

import numpy as np

from ...formula.blocks import Block
from ...panel.data import Panel
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from .options import StructuralPlan


def treatment(panel: Panel) -> tuple[Array, str]:
    """Return the treatment in each row, NaN where it is missing, and its name."""
    block = panel.blocks["treatment"]
    return block.values[:, 0], block.names[0]


def complete(block: Block) -> Array:
    """Mask the rows that have all of a block's terms; the others are wholly NaN."""
    if not block.names:
        return np.ones(len(block.values), dtype=bool)
    return ~np.isnan(block.values[:, 0])


def scored_rows(panel: Panel) -> Array:
    """Mask the rows that have the treatment and every propensity term."""
    return complete(panel.blocks["treatment"]) & complete(panel.blocks["propensity"])


def unbroken(panel: Panel, rows: Array, length: int) -> Array:
    """Tell whether each of `rows` is the last of `length` consecutive periods of its unit."""
    back = min(length - 1, len(panel))
    first = np.maximum(rows - back, 0)
    unit, time = panel.unit.codes, panel.periods.codes
    same_unit = (rows >= back) & (unit[first] == unit[rows])
    return same_unit & (time[rows] - time[first] == back)


def count_units(panel: Panel, rows: Array) -> int:
    """Count the units that have at least one of these rows."""
    return int(np.count_nonzero(panel.unit.any(rows)))


def window_rows(ends: Array, length: int) -> Array:
    """Return the rows of the windows that end at `ends`: a column each, oldest first."""
    return ends + np.arange(1 - length, 1)[:, None]


def candidates(panel: Panel, plan: StructuralPlan) -> tuple[Array, dict[str, int]]:
    """Return the rows whose outcome is wanted, and count the others by reason.

    A unit's last period is the last in which it has a treatment or an outcome. Empty rows
    that only pad a unit to the length of the panel therefore do not count.
    """
    if plan.outcomes == "all":
        return np.arange(len(panel)), {}
    d, name = treatment(panel)
    rows = np.flatnonzero(~(np.isnan(d) & np.isnan(panel.y)))
    units = panel.unit.codes[rows]
    ends = np.append(rows[:-1][units[:-1] != units[1:]], rows[-1:])
    purpose = "pairs" if plan.estimator == "pairs" else "weights"
    return ends, {
        f"before the last period, so serving the {purpose} only": len(rows) - len(ends),
        f"missing {panel.outcome} and {name}": len(panel) - len(rows),
    }


class OutcomeSample:
    """The rows that have an outcome, and a complete propensity model throughout the window.

    Attributes
    ----------
    rows : ndarray
        Their positions in the panel.
    dropped : dict
        The number of the panel's other rows, by reason.
    """

    def __init__(self, panel: Panel, plan: StructuralPlan, scored: Array) -> None:
        self.rows, self.dropped = candidates(panel, plan)
        self._losses: list[str] = []
        where = " in the last period" if plan.outcomes == "last" else ""
        self.keep(~np.isnan(panel.y[self.rows]), f"missing {panel.outcome}{where}")
        self.keep(
            unbroken(panel, self.rows, plan.window),
            f"history shorter than the window of {counted(plan.window, 'period')}, "
            "or with a gap in it",
        )
        self.keep(
            np.logical_and.reduce(scored[window_rows(self.rows, plan.window)]),
            f"missing {treatment(panel)[1]} or a propensity term within the window",
        )

    def keep(self, mask: Array, reason: str) -> None:
        """Keep some of `rows`, and count the rest under `reason`."""
        if lost := len(mask) - int(np.count_nonzero(mask)):
            self.rows, self.dropped[reason] = self.rows[mask], lost
            self._losses.append(f"{lost:,} ({reason})")
        if not len(self.rows):
            raise IdentificationError(
                f"No outcome can be used: {'; '.join(self._losses)}. Each needs its "
                "whole window, and the propensity's lags before that. Use fewer lags, "
                "or check those columns."
            )

    def mask(self, size: int) -> Array:
        """Return `rows` as a mask."""
        used = np.zeros(size, dtype=bool)
        used[self.rows] = True
        return used
