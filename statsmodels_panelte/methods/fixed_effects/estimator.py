"""The linear fixed-effects estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...inference.design_matrix import LeastSquares
from ...inference.estimate import Description, Estimate
from ...inference.event_study import EventStudy
from ...inference.regression import (
    AbsorbedRegression,
    ProjectedRows,
    RegressionData,
    RegressionState,
)
from ...inference.resampling import LeastSquaresShortcut
from ...linalg.groups import Groups, blocks
from ...linalg.least_squares import sum_of_squares
from ...panel.data import Panel
from ...panel.products import product_terms
from ...support.stepwise import SumsAndUpdates
from ...support.storage import Stored
from ...support.types import Array
from .bias.nickell import bias_in_errors
from .cautions import LARGE_BIAS, nickell_warning
from .dynamics import Dynamics, read_dynamics
from .horizons import event_study, first_effect, horizon_sums


@dataclass(frozen=True)
class LinearFit(Stored):
    """How well a linear regression fits; the effects count as explained.

    `log_weights` is the sum of the weights' logarithms, for the likelihood. Only an
    old file without its data lacks that and `dynamics`.
    """

    ssr: float
    rsquared: float
    rsquared_adj: float
    rsquared_within: float
    log_weights: float | None = None
    dynamics: Dynamics | None = None
    events: EventStudy | None = None


def causal_columns(panel: Panel, estimate: Estimate) -> list[str]:
    """Name the estimated columns of the formula's first term."""
    x = panel.x
    first = [n for n, term in zip(x.names, x.terms, strict=True) if term == x.terms[0]]
    return [name for name in first if name in estimate.names]


def _estimand(panel: Panel) -> str:
    if not panel.x.names:
        return f"None: this fits the fixed effects alone to {panel.outcome}."
    effect = f"the effects of {panel.x.terms[0]} on {panel.outcome}"
    if event := panel.x.events.get(panel.x.terms[0]):
        return (
            f"The gap in {panel.outcome} at each period since {event.variable} was first 1, "
            f"against period {' and '.join(map(str, event.reference))}; the ends hold all "
            "further periods. If effects differ between cohorts, each coefficient mixes "
            "in those of other periods."
        )
    if product_terms(panel):
        return f"The effect of {panel.x.terms[0]} on {panel.outcome}."
    if not panel.effects:
        return (
            f"A variance-weighted average of {effect} over all rows, with no "
            "adjustment for unobserved differences between units."
        )
    if len(panel.effects) == 1:
        return (
            f"An average of {effect} among levels of {panel.effects[0].name} in which "
            "the treatment varies, each weighted by its variance of treatment."
        )
    return (
        f"A weighted average of {effect} over units and periods; some weights can be "
        "negative, so it is the average effect only if effects are all alike."
    )


def _singletons(effects: Sequence[Groups], counts: list[Array]) -> int:
    """Count the rows that are alone in a level of some effect, given the levels' rows."""
    lonely = [
        effect.first[(rows == 1) & (effect.counts == 1)]
        for effect, rows in zip(effects, counts, strict=True)
        if rows.min() == 1
    ]
    return len(np.unique(np.concatenate(lonely))) if lonely else 0


def log_weights(panel: Panel) -> float:
    """Sum the logarithms of the weights."""
    if (weights := panel.weights) is None:
        return 0.0
    return float(sum(np.log(weights[rows]).sum() for rows in blocks(len(panel))))


def _share_explained(residual: float, total: float) -> float:
    return 1 - residual / total if total > 0 else 0.0


def _has_constant(panel: Panel) -> bool:
    return bool(panel.effects or panel.x.intercept)


class _SampleSums(NamedTuple):
    """The rows, their weight, their weighted outcomes, and the rows at each level.

    `level_counts` is for the effects that partitions share; see `RegressionData.shared`.
    """

    nobs: int
    weight: float
    outcome: float
    level_counts: list[Array]


class _FitSums(NamedTuple):
    """The sums behind the R-squared, the likelihood and the summary's counts."""

    ssr: float
    tss: float
    singletons: int
    log_weights: float
    units: int
    horizons: Array


class _LinearState(NamedTuple):
    """The regression's state, and the sample's sums once the first pass has found them."""

    regression: RegressionState
    sample: _SampleSums | None = None


_PanelRows: TypeAlias = tuple[Panel, ProjectedRows]


class FixedEffectsEstimator(SumsAndUpdates[Panel, _PanelRows, _LinearState, Estimate]):
    """Least squares with fixed effects.

    With unit and period effects, Imai and Kim's (2016) eq. 24 is ::

        minimise the sum over i and t of (Y_it - alpha_i - gamma_t - beta X_it)^2

    and their eq. 2 is the same without gamma. Here there may also be covariates, weights
    and any other effects.
    """

    regression = AbsorbedRegression()

    def regression_data(self, panel: Panel, whole: bool) -> RegressionData:
        """Set up the regression. In a partition the unit's effect must come first."""
        effects, all_shared = list(panel.effects), "unit" not in panel.roles
        if not (whole or all_shared):
            effects.insert(0, effects.pop(panel.roles.index("unit")))
        return RegressionData(
            panel.y,
            panel.x.values,
            panel.x.names,
            weights=panel.weights,
            effects=effects,
            intercept=panel.x.intercept,
            all_shared=all_shared,
            about=Description(
                estimand=_estimand(panel),
                label=("weighted", "movers" if "unit" in panel.roles else "all units"),
            ),
        )

    def lagged_outcomes(self, panel: Panel) -> list[str]:
        """Name the terms that are built from the outcome, and yet taken as exogenous."""
        return panel.built_from_outcome(panel.x)

    def why_not_partitioned(self, data: Panel) -> str | None:
        """Require a regressor, and that the effects other than the unit's are small."""
        if not data.x.names:
            return "the fixed effects, which are all that the model has, need every row"
        return self.regression.why_not_partitioned(self.regression_data(data, False))

    def prepare(self, data: Panel, whole: bool) -> _PanelRows:
        """Project out the effects that need no other partition."""
        return data, self.regression.prepare(self.regression_data(data, whole), whole)

    def start(self) -> _LinearState:
        """Return the state in which nothing is known."""
        return _LinearState(self.regression.start())

    def finished(self, state: _LinearState) -> bool:
        """Tell whether the regression is solved."""
        return self.regression.finished(state.regression)

    def sums(
        self, rows: _PanelRows, state: _LinearState
    ) -> tuple[Any, _SampleSums | None]:
        """Return the regression's sums, and in the first pass the sample's."""
        (panel, projected), sample = rows, None
        if state.sample is None:
            counts = [effect.counts for effect in projected.data.shared]
            if (weights := panel.weights) is None:
                weight, outcome = float(len(panel)), panel.y.sum()
            else:
                weight, outcome = weights.sum(), weights @ panel.y
            sample = _SampleSums(len(panel), weight, outcome, counts)
        return self.regression.sums(projected, state.regression), sample

    def update(
        self, state: _LinearState, total: tuple[Any, _SampleSums | None]
    ) -> _LinearState:
        """Advance the regression, and keep the sample's sums."""
        regression = self.regression.update(state.regression, total[0])
        return _LinearState(regression, state.sample or total[1])

    def estimate(
        self, rows: _PanelRows, state: _LinearState
    ) -> tuple[Estimate, _FitSums]:
        """Return the estimate on a partition, and that partition's sums of squares."""
        (panel, projected), sample = rows, state.sample
        assert sample is not None
        estimate, _ = self.regression.estimate(projected, state.regression)
        assert projected.resid is not None
        estimate.causal = causal_columns(panel, estimate)
        if isinstance(estimate.regression, LeastSquares):
            estimate.shortcut = LeastSquaresShortcut()
        weights, effects = panel.weights, projected.data.effects
        mean = sample.outcome / sample.weight if _has_constant(panel) else 0
        tss = sum(
            sum_of_squares(panel.y[at] - mean, None if weights is None else weights[at])
            for at in blocks(len(panel))
        )
        counts = [] if projected.data.all_shared else [effects[0].counts]
        counts += sample.level_counts
        return estimate, _FitSums(
            ssr=sum_of_squares(projected.resid, weights),
            tss=tss,
            singletons=_singletons(effects, counts),
            log_weights=log_weights(panel),
            units=panel.unit.size,
            horizons=horizon_sums(panel, estimate),
        )

    def describe(
        self, rows: _PanelRows, state: _LinearState, result: Estimate, total: _FitSums
    ) -> Estimate[LinearFit, None]:
        """Add the measures of fit, the event study and the warning of Nickell's bias."""
        assert state.sample is not None
        panel, nobs, about = rows[0], state.sample.nobs, result.about
        events = event_study(panel, result, total.horizons)
        about.headline = first_effect(events)
        rsquared = _share_explained(total.ssr, total.tss)
        within = _share_explained(total.ssr, result.fitted.within_ss)
        df_resid = max(nobs - len(result.names) - result.fitted.absorbed, 1)
        if (terms := self.lagged_outcomes(panel)) and panel.has_unit_effects:
            size, scale = (nobs, total.units), total.ssr / df_resid
            large = bias_in_errors(panel, result, scale, size) > LARGE_BIAS
            about.warnings += nickell_warning(panel, terms, size, "identity", large)
        fit = LinearFit(
            ssr=total.ssr,
            rsquared=rsquared,
            rsquared_adj=1 - (1 - rsquared) * (nobs - _has_constant(panel)) / df_resid,
            rsquared_within=within if panel.effects else rsquared,
            log_weights=total.log_weights,
            dynamics=read_dynamics(panel) if panel.x.names else None,
            events=events,
        )
        about.facts["R-squared"] = f"{rsquared:.3f}"
        if panel.effects:
            about.facts["Within R-squared"] = f"{within:.3f}"
            about.facts["Singletons (kept)"] = f"{total.singletons:,}"
        return result.with_record(fit, None)


#: Call it with a panel to fit that panel in memory.
fixed_effects_estimate = FixedEffectsEstimator()
