"""Two-way matching, adjusted for mismatches (Imai and Kim 2016, Proposition 6).

A row (i, t) is compared as_comparison every rectangle whose corners (i, t') and (i', t)
have the opposite treatment and whose fourth corner (i', t') is observed:

    tau_it = sum(y_it - y_it' - y_i't + y_i't') / (#A + a),

where #A counts the rectangles and a those whose fourth corner is a mismatch, that is,
has the same treatment as (i, t). On a balanced panel this is the estimator in the
paper. With gaps in the panel it still cancels unit and period effects. The sums over i'
are held as period-by-period matrices.
"""

from dataclasses import dataclass

import numpy as np

from ....panel.data import Panel
from ....support.errors import PanelDataError
from ....support.types import Array

MAX_GRID = 100_000_000


@dataclass
class TreatmentGrid:
    """The rows of one treatment and their comparisons, as arrays of units by periods.

    `same` marks the rows with this treatment, and `other` those with the opposite one.
    `mass` is a column of the units' sampling weights.
    """

    same: Array
    other: Array
    mass: Array

    def __post_init__(self) -> None:
        self.seen = self.same + self.other
        self.donors = self.other * self.mass
        self.pairs = self.donors.T @ self.seen
        self.rectangles = self.other @ self.pairs.T
        self.matched = self.same * (self.rectangles > 0)
        total = self.rectangles + self.other @ (self.same.T @ self.donors)
        #: 1 / (#A + a), in matched rows.
        self.rate = self.matched / np.where(total > 0, total, 1)

    def coefficients(self, share: Array) -> Array:
        """Return each outcome's multiplier in the sum of ``share * tau_it``."""
        share = share * self.rate
        links = share.T @ self.other
        own_unit = share * self.rectangles - self.other * (share @ self.pairs)
        return (
            own_unit
            - self.donors * (self.seen @ links.T)
            + self.seen * (self.donors @ links)
        )

    def contrasts(self, y: Array) -> tuple[Array, Array]:
        """Return tau_it, and each unit's influence on their sum through being a comparison."""
        others = self.donors.T @ y - (self.donors * y).T @ self.seen
        tau = self.rate * (
            y * self.rectangles
            - (self.other * y) @ self.pairs.T
            + self.other @ others.T
        )
        share = self.mass * self.rate
        links = share.T @ self.other
        own = (share * (y - tau)).T @ self.other - share.T @ (self.other * y)
        mismatch = (share * tau).T @ self.other
        as_comparison = (
            self.seen @ own.T
            - self.same @ mismatch.T
            - y * (self.seen @ links.T)
            + y @ links.T
        )
        return tau, (self.donors * as_comparison).sum(axis=1)


def treatment_grids(panel: Panel, eligible: Array) -> list[tuple[int, TreatmentGrid]]:
    """Return the grids of the treated and of the untreated rows, each with its sign."""
    unit, time = panel.unit, panel.periods
    if max(unit.size, time.size) * time.size > MAX_GRID:
        raise PanelDataError(
            f"design='twoway' works on a grid of {unit.size:,} units by {time.size:,} "
            f"periods, past its limit of {MAX_GRID:,} cells. Use design='did'."
        )
    treated, untreated = (
        on_grid(panel, eligible * panel.d),
        on_grid(panel, eligible * (1 - panel.d)),
    )
    mass = panel.unit_weights[:, None]
    return [
        (1, TreatmentGrid(treated, untreated, mass)),
        (-1, TreatmentGrid(untreated, treated, mass)),
    ]


def on_grid(panel: Panel, values: Array) -> Array:
    """Lay rows out by unit and period, with zero in the gaps."""
    grid = np.zeros((panel.unit.size, panel.periods.size))
    grid[panel.unit.codes, panel.periods.codes] = values
    return grid
