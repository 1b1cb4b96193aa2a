"""Matching within periods: eq. 21 of Imai and Kim (2016), with periods in place of units.

The matched sets (eq. 30) hold other units, so a unit's influence includes its effect on
the weights of the others.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ....linalg.groups import Groups
from ....panel.data import Panel
from ....stages.switchers.arms import (
    Arms,
    ArmSums,
    ControlWeights,
    covariate_sizes,
    solve,
)
from ....stages.switchers.effects import EffectFit, arm_effect, moderator_levels
from ....support.types import Array
from ..matching.control_regression import ControlRegression, standardized
from ..matching.sets import Match
from ..options import MatchingDesign
from ..steps import DesignFit, OnePass, fit_each_level
from .bias import with_diagnostics
from .sets import TARGET_ARMS, no_match, one_way_matches, weights_of_sets


def _through_matches(
    panel: Panel, matches: list[Match], rows: Array, slopes: Array
) -> Array:
    """Return what the `rows` add to the influence function by giving weight to their matches.

    `slopes` is the estimate's derivative in each row's weight. Its expectation given the
    matching variables is estimated by a regression among the matches.
    """
    assert panel.third is not None
    periods, mass = panel.periods, panel.mass
    x, values = (
        standardized(panel.third.values, periods),
        np.bincount(rows, slopes, len(panel)),
    )
    together, moved = (
        Groups(np.zeros(periods.size, dtype=np.intp), 1),
        np.zeros(len(panel)),
    )
    for match in matches:
        carried = np.bincount(match.donors, match.carried_weights(mass)[1], len(panel))
        fitted = ControlRegression.of(periods.codes, together, carried, x).fitted(
            values
        )
        moved += mass * match.means(fitted, mass) - carried * fitted
    # If both treatments are targets, eq. 20 gives each arm the mass of both.
    return moved[rows] * len(matches)


def period_arms(panel: Panel, design: MatchingDesign, eligible: Array) -> Arms:
    """Lay out the rows for matching within periods."""
    rows, size, targets = np.flatnonzero(eligible), panel.periods.size, design.estimand
    own = slice(None) if len(rows) == len(panel) else rows
    mass, weighting = None if panel.weights is None else panel.weights[own], None
    if design.name == "nearest":
        matches = one_way_matches(panel, design, eligible, None)
        mass, target_mass = (
            values[own] for values in weights_of_sets(matches, panel.mass)
        )
        weighting = ControlWeights(
            mass,
            partial(_through_matches, panel, matches, rows),
            target_mass=2 * target_mass if targets == "ate" else None,
        )
    return Arms(
        panel.y[own],
        panel.x.values[own, 1:],
        mass,
        Groups(2 * panel.periods.codes[own] + (panel.d[own] == 1), 2 * size),
        np.arange(size)[:, None],
        np.ones(size),
        TARGET_ARMS[targets],
        covariate_sizes(panel),
        rows,
        weighting,
    )


class PeriodRows(NamedTuple):
    """A partition, and whether it is the `whole` panel."""

    panel: Panel
    whole: bool


@dataclass
class WithinPeriodMatching(OnePass[PeriodRows]):
    """Matching of treated and untreated units within each period.

    Partitions sum all the moderator's levels in one pass. A whole panel takes its sums
    in `estimate`, so that its matches are found only once.
    """

    design: MatchingDesign
    by_row: bool = False

    def prepare(self, data: Panel, whole: bool) -> PeriodRows:
        """Keep the panel as it is."""
        return PeriodRows(data, whole)

    def sums(self, rows: PeriodRows, state: None) -> dict[str, ArmSums]:
        """Sum each level's rows by period and treatment."""
        return {
            level: ArmSums.of(period_arms(rows.panel, self.design, eligible))
            for level, eligible in ([] if rows.whole else moderator_levels(rows.panel))
        }

    def estimate(
        self, rows: PeriodRows, state: dict[str, ArmSums]
    ) -> tuple[DesignFit, tuple[()]]:
        """Estimate the effect in each level of the moderator."""

        def fit(level: str, eligible: Array) -> EffectFit:
            arms = period_arms(rows.panel, self.design, eligible)
            sums = ArmSums.of(arms) if rows.whole else state[level]
            return self._effect(rows.panel, arms, sums)

        return fit_each_level(rows.panel, fit), ()

    def _effect(self, panel: Panel, arms: Arms, sums: ArmSums) -> EffectFit:
        if not sums.has_both_arms.any():
            raise no_match(panel, self.design, 0)
        effect, weights = arm_effect(
            panel, arms, solve(sums), panel.x.names, self.by_row
        )
        if arms.weighting and arms.weighting.target_mass is not None:
            # Each arm had the weight of both, so everything was counted twice.
            weights = weights / 2
            effect.counts = effect.counts._replace(mass=effect.counts.mass / 2)
        effect.weights = np.zeros(len(panel))
        effect.weights[arms.rows] = weights
        effect.used = effect.weights > 0
        effect.treated_rows = np.flatnonzero(effect.used & (panel.d == 1))
        return with_diagnostics(panel, self.design, effect)
