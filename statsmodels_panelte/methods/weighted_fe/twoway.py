"""Two-way matching with the adjustment for mismatches (Proposition 6).

A row (i, t) is compared through every rectangle whose corners (i, t') and (i', t)
have the opposite treatment and whose fourth corner (i', t') is observed:

    tau_it = sum(y_it - y_it' - y_i't + y_i't') / (#A + a),

where #A counts the rectangles and a those whose fourth corner is a mismatch. On a
balanced panel this is the printed estimator. With gaps it still cancels unit and
period constants. The sums over i' are period-by-period matrices.
"""

from dataclasses import dataclass

import numpy as np

from ...inference.estimate import Estimate
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError
from ...support.types import Array
from ..fixed_effects.estimator import fixed_effects_estimate
from .influence import regression_influence
from .pieces import DesignFit, OnePass, Piece, Tally, fit_each_level
from .small_sample import Side, Terms

MAX_GRID = 100_000_000


@dataclass
class Arm:
    """The rows of one treatment, as units-by-periods arrays.

    `same` and `other` mark the two treatments, and `mass` is a column of unit weights.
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
        """Return tau_it, and each unit's influence on their sum as a comparison."""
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
        through = (
            self.seen @ own.T
            - self.same @ mismatch.T
            - y * (self.seen @ links.T)
            + y @ links.T
        )
        return tau, (self.donors * through).sum(axis=1)


def arms(panel: Panel, eligible: Array) -> list[tuple[int, Arm]]:
    """Return the treated and the untreated arm, each with its sign."""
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
    return [(1, Arm(treated, untreated, mass)), (-1, Arm(untreated, treated, mass))]


def on_grid(panel: Panel, values: Array) -> Array:
    """Lay rows out by unit and period, with zero in the gaps."""
    grid = np.zeros((panel.unit.size, panel.periods.size))
    grid[panel.unit.codes, panel.periods.codes] = values
    return grid


def _slopes(panel: Panel, eligible: Array) -> tuple[Estimate, Array, list[Terms]]:
    """Return the plain two-way regression, and its slopes' influence by unit."""
    plain = fixed_effects_estimate(panel.take(eligible))
    units = panel.unit.take(np.flatnonzero(eligible))
    influence, terms = regression_influence(plain, units, np.arange(units.size))
    return plain, influence[:, 1:], terms[1:]


def _terms(panel: Panel, influence: Array, own: Array, multipliers: Array) -> Terms:
    """Part the effect's influence between the movers and the other units.

    `own` is that influence without the slopes', and `multipliers` are the outcomes'.
    """
    unit, movers = panel.unit, panel.unit.sum(multipliers, panel.d)
    moves = unit.any((multipliers != 0) & (panel.d == 1)) & panel.movers
    variances, sides = unit.sum(multipliers, multipliers), []
    for side, shares in (
        (moves, movers.clip(0)),
        (~moves, unit.sum(np.abs(multipliers))),
    ):
        shares = shares * side / ((shares * side).sum() or 1)
        sides.append(Side.of(influence * side, shares, variances))
    return Terms(sides, -own[sides[1].owners])


def twoway_piece(panel: Panel, eligible: Array) -> Piece:
    """Average tau_it over the matched rows, after removing the covariates' part."""
    both = arms(panel, eligible)
    total = sum((arm.mass * arm.matched).sum() for _, arm in both)
    if not total:
        cause = (
            "there are no movers"
            if not panel.movers.any()
            else "no period has both treatments among comparable units"
        )
        raise IdentificationError(
            f"No comparison is left: {cause}. Two-way matching needs {panel.treatment!r} to "
            "vary within a unit and within a period; try design='within'."
        )
    names, slopes, warnings = [panel.treatment], np.zeros(0), []
    terms: list[Terms] = []
    covariates, slope_influence = (
        np.zeros((len(panel), 0)),
        np.zeros((panel.unit.size, 0)),
    )
    if len(panel.x.names) > 1:
        plain, slope_influence, terms = _slopes(panel, eligible)
        names, slopes, warnings = plain.names, plain.params[1:], plain.about.warnings
        covariates = panel.x.values[:, plain.fitted.kept[1:]]
        covariates = covariates - panel.unit.expand(panel.unit.mean(covariates))
    y = panel.y - panel.unit.expand(panel.unit.mean(panel.y)) - covariates @ slopes
    y = on_grid(panel, y * eligible)
    sums, counts, through = np.zeros((3, panel.unit.size))
    multipliers, reach = np.zeros((2, *y.shape))
    for sign, arm in both:
        tau, comparison = arm.contrasts(y)
        sums += sign * (arm.mass * tau).sum(axis=1)
        counts += (arm.mass * arm.matched).sum(axis=1)
        through += sign * comparison
        coefficients = arm.coefficients(arm.mass)
        multipliers += sign * coefficients
        reach += np.abs(coefficients)
    effect = sums.sum() / total
    cells = (panel.unit.codes, panel.periods.codes)
    multipliers = multipliers[cells]
    own = (sums - effect * counts + through) / total
    influence = own - slope_influence @ (multipliers @ covariates) / total
    used = eligible if len(slopes) else reach[cells] > 0
    matched = int(sum(arm.matched.sum() for _, arm in both))
    return Piece(
        np.r_[effect, slopes],
        names,
        np.column_stack([influence, slope_influence]),
        [_terms(panel, influence, own, multipliers / total), *terms],
        used,
        (int(panel.unit.any(used).sum()), len(names)),
        Tally(matched, total),
        multipliers * (2 * panel.d - 1) + 0.0,
        counts={"Rows matched": matched},
        warnings=warnings,
    )


class TwoWayMatching(OnePass[Panel]):
    """The two-way design. It needs the whole panel in memory, so it sums nothing."""

    def prepare(self, data: Panel, whole: bool) -> Panel:
        """Return the panel."""
        assert whole
        return data

    def sums(self, rows: Panel, state: None) -> tuple[()]:
        """Return no sums."""
        return ()

    def estimate(self, rows: Panel, state: tuple[()]) -> tuple[DesignFit, tuple[()]]:
        """Estimate the effect in each level of the moderator."""
        return fit_each_level(
            rows, lambda _, eligible: twoway_piece(rows, eligible)
        ), ()
