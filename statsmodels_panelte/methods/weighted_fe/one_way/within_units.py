"""Matching within units, as a weighted regression (Imai and Kim 2016, Theorem 1).

With the weights W of eq. 20, and stars for a unit's weighted means, eq. 21 minimises::

    sum of W * ((y - y*) - effect * (d - d*) - (x - x*)'slopes)^2

Without covariates this is eq. 19, and equals the matching estimator of eq. 12.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ....inference.estimate import Estimate
from ....inference.regression import (
    AbsorbedRegression,
    ProjectedRows,
    RegressionData,
    RegressionState,
)
from ....linalg.groups import take_rows
from ....panel.data import Panel
from ....stages.switchers.effects import EffectCounts, EffectFit, moderator_levels
from ....stages.switchers.influence import regression_influence
from ....support.errors import IdentificationError
from ....support.stepwise import SumsAndUpdates
from ....support.types import Array
from ..options import MatchingDesign
from ..steps import DesignFit, fit_each_level
from .bias import with_diagnostics
from .sets import OwnSets, no_match, regression_weights


def _regression_data(
    panel: Panel, design: MatchingDesign, weights: Array
) -> RegressionData:
    """Set up eq. 21 on the rows that have a positive weight."""
    rows = np.flatnonzero(weights > 0)
    x = take_rows(panel.x.values, rows)
    if design.estimand == "art":
        x[:, 0] = 1 - x[:, 0]
    return RegressionData(
        panel.y[rows],
        x,
        panel.x.names,
        weights=weights[rows],
        effects=[panel.effects[0].select(rows)],
        errors="equal",
        overwrite=True,
        rows=rows,
    )


def unit_regression(
    panel: Panel, design: MatchingDesign, eligible: Array, sets: OwnSets | None
) -> Estimate | None:
    """Run eq. 21 on the `eligible` rows; return None if it gives no estimate."""
    weights = regression_weights(panel, design, eligible, sets)[0]
    if not weights.any():
        return None
    try:
        estimate = AbsorbedRegression()(_regression_data(panel, design, weights))
    except IdentificationError:
        return None
    estimate.sample.used = weights > 0
    return estimate


class MatchedCounts(NamedTuple):
    """The size of one level's regression. The counts add across partitions.

    Attributes
    ----------
    targets, mass
        The number and total sampling weight of the rows whose effect is averaged.
    rows, units : int
        The rows and the units that have a positive regression weight.
    movers : int
        The units that have both treatments. They are counted only where no row has a
        match, in order to say why.
    """

    targets: int
    mass: float
    rows: int
    units: int
    movers: int


class WeightedRows(NamedTuple):
    """One level's weights (eq. 20) on a partition, and the regression that they give.

    `regression` is None if a whole panel has no matched row.
    """

    weights: Array
    counts: MatchedCounts
    regression: ProjectedRows | None


#: A partition, with the rows of each level of the moderator.
UnitRows = tuple[Panel, dict[str, WeightedRows]]
#: For each level, the whole data's counts and the state of its regression.
UnitState = dict[str, tuple[MatchedCounts, RegressionState]]


@dataclass
class WithinUnitMatching(SumsAndUpdates[Panel, UnitRows, UnitState, DesignFit]):
    """Matching within each unit, as a weighted regression with unit effects (eq. 21).

    A unit's weights and its means depend on no other unit, so partitions only have to
    add the regression's cross-products. All levels of the moderator share each pass.
    """

    design: MatchingDesign
    sets: OwnSets | None = None
    by_row: bool = False

    def _weighted(self, panel: Panel, eligible: Array, whole: bool) -> WeightedRows:
        weights, target_mass = regression_weights(
            panel, self.design, eligible, self.sets
        )
        data = _regression_data(panel, self.design, weights)
        targets, movers, regression = int(np.count_nonzero(target_mass)), 0, None
        if not targets:
            treated, untreated = (
                panel.unit.any(eligible & (panel.d == d)) for d in (1, 0)
            )
            movers = int((treated & untreated).sum())
        counts = MatchedCounts(
            targets, float(target_mass.sum()), len(data.y), data.effects[0].size, movers
        )
        if targets or not whole:
            regression = AbsorbedRegression().prepare(data, whole)
        return WeightedRows(weights, counts, regression)

    def prepare(self, data: Panel, whole: bool) -> UnitRows:
        """Compute each level's weights, and subtract the units' weighted means."""
        return data, {
            level: self._weighted(data, rows, whole)
            for level, rows in moderator_levels(data)
        }

    def start(self) -> UnitState:
        """Return the state before any data have been seen."""
        return {}

    def finished(self, state: UnitState) -> bool:
        """Tell whether every level that has matches has its coefficients."""
        return bool(state) and all(self._is_done(state, level) for level in state)

    def _is_done(self, state: UnitState, level: str) -> bool:
        if level not in state:
            return False
        counts, regression = state[level]
        return not counts.targets or AbsorbedRegression().finished(regression)

    def sums(self, rows: UnitRows, state: UnitState) -> dict[str, Any]:
        """Return the counts and the regression's sums, for each unfinished level."""
        steps, sums = AbsorbedRegression(), {}
        for level, own in rows[1].items():
            if not self._is_done(state, level):
                current = state[level][1] if state else steps.start()
                products = own.regression and steps.sums(own.regression, current)
                sums[level] = own.counts, products
        return sums

    def update(self, state: UnitState, total: dict[str, Any]) -> UnitState:
        """Advance the regression of each level that was summed."""
        steps, updated = AbsorbedRegression(), dict(state)
        for level, (counts, products) in total.items():
            current = state[level][1] if state else steps.start()
            updated[level] = (
                counts,
                steps.update(current, products) if counts.targets else current,
            )
        return updated

    def estimate(self, rows: UnitRows, state: UnitState) -> tuple[DesignFit, tuple[()]]:
        """Return each level's effect, with the influence of this partition's units."""
        panel, by_level = rows

        def fit(level: str, _: Array) -> EffectFit:
            return self._effect(panel, by_level[level], *state[level])

        return fit_each_level(panel, fit), ()

    def _effect(
        self,
        panel: Panel,
        own: WeightedRows,
        counts: MatchedCounts,
        state: RegressionState,
    ) -> EffectFit:
        if not counts.targets or own.regression is None:
            raise no_match(panel, self.design, counts.movers)
        fit, used = (
            AbsorbedRegression().estimate(own.regression, state)[0],
            own.weights > 0,
        )
        if self.by_row:
            owners, groups, size = np.flatnonzero(used), None, len(panel)
        else:
            owners = np.flatnonzero(panel.unit.any(used))
            groups, size = fit.fitted.effects[0], panel.unit.size
        scores, terms = regression_influence(fit, groups, owners)
        influence = np.zeros((size, len(fit.names)))
        influence[owners] = scores
        effect = EffectFit(
            fit.params,
            fit.names,
            influence,
            terms,
            used,
            (counts.rows, counts.units + len(fit.names)),
            EffectCounts(counts.targets, counts.mass),
            own.weights,
            warnings=fit.about.warnings,
        )
        return with_diagnostics(panel, self.design, effect)

    def describe(
        self, rows: UnitRows, state: UnitState, result: DesignFit, total: Any
    ) -> DesignFit:
        """Return the fit as it is, since it is complete."""
        return result
