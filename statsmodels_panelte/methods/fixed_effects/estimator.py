"""The linear fixed-effects estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...columns.ids import Factor
from ...inference.estimate import Description, Estimate
from ...inference.event_study import EventStudy
from ...inference.regression import regress
from ...inference.resampling import LeastSquaresShortcut
from ...linalg.groups import blocks
from ...linalg.least_squares import sum_of_squares
from ...panel.data import Panel
from ...support.storage import Stored
from ...support.totals import ALONE, NeedsRows, Total
from ...support.types import Array
from .cautions import nickell_warning
from .dynamics import Dynamics, read_dynamics
from .horizons import event_study, first_effect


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
    effect = f"the effects of {panel.x.terms[0]} on {panel.outcome}"
    if mixed := panel.x.involving_treatment():
        return (
            f"The coefficient of {panel.x.terms[0]} with {', '.join(mixed)} held fixed: for an "
            "interaction, the effect where the other variable is zero, and not an average."
        )
    if event := panel.x.events.get(panel.x.terms[0]):
        return (
            f"The gap in {panel.outcome} at each period since {event.variable} was first 1, "
            f"against period {' and '.join(map(str, event.reference))}; the ends hold all "
            "further periods. If effects differ between cohorts, each coefficient mixes "
            "in those of other periods."
        )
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


def _unit_first(panel: Panel) -> list[Factor]:
    """Order the effects as `Absorber` needs them for one part of the data."""
    if "unit" not in panel.roles:
        raise NeedsRows("the model has no unit effect")
    effects = list(panel.effects)
    return [effects.pop(panel.roles.index("unit")), *effects]


def _singletons(effects: Sequence[Factor], counts: list[Array]) -> int:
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


def fixed_effects_estimate(
    panel: Panel, total: Total = ALONE
) -> Estimate[LinearFit, None]:
    """Regress the outcome on the terms and the effects (Imai and Kim, eq. 2 and 24)."""
    x, weights = panel.x, panel.weights
    effects = panel.effects if total.alone else _unit_first(panel)
    moments = (len(panel), panel.y.sum())
    if weights is not None:
        moments = (weights.sum(), weights @ panel.y)
    nobs, (mass, y_sum), counts = total.for_report(
        (len(panel), moments, [effect.counts for effect in effects[1:]])
    )
    estimate = regress(
        panel.y,
        x.values,
        x.names,
        weights=weights,
        effects=effects,
        intercept=x.intercept,
        total=total,
        about=Description(
            estimand=_estimand(panel),
            label=("weighted", "movers" if "unit" in panel.roles else "all units"),
        ),
    )
    estimate.causal = causal_columns(panel, estimate)
    estimate.shortcut = LeastSquaresShortcut()
    has_constant = bool(panel.effects or x.intercept)
    mean = y_sum / mass if has_constant else 0
    tss = sum(
        sum_of_squares(panel.y[rows] - mean, None if weights is None else weights[rows])
        for rows in blocks(len(panel))
    )
    singletons = _singletons(effects, [e.counts for e in effects[:1]] + counts)
    ssr = sum_of_squares(estimate.fitted.resid, weights)
    ssr, tss, singletons, logs, units = total.for_report(
        (ssr, tss, singletons, log_weights(panel), panel.unit.size)
    )
    events = event_study(panel, estimate, total)
    estimate.about.headline = first_effect(events)
    estimate.about.warnings += nickell_warning(panel, nobs, units)
    rsquared = _share_explained(ssr, tss)
    df = nobs - len(estimate.names) - estimate.fitted.absorbed
    within = _share_explained(ssr, estimate.fitted.within_ss)
    fit = LinearFit(
        ssr=ssr,
        rsquared=rsquared,
        rsquared_adj=1 - (1 - rsquared) * (nobs - has_constant) / max(df, 1),
        rsquared_within=within if panel.effects else rsquared,
        log_weights=logs,
        dynamics=read_dynamics(panel),
        events=events,
    )
    estimate.about.facts["R-squared"] = f"{rsquared:.3f}"
    if panel.effects:
        estimate.about.facts["Within R-squared"] = f"{within:.3f}"
        estimate.about.facts["Singletons (kept)"] = f"{singletons:,}"
    return estimate.with_record(fit, None)
