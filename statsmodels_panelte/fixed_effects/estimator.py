"""The linear fixed-effects estimator."""

from dataclasses import dataclass

import numpy as np

from ..inference.estimate import Description, Estimate
from ..inference.regression import regress
from ..linalg.groups import blocks
from ..linalg.least_squares import sum_of_squares
from ..panel.data import Panel
from ..support.storage import Stored


@dataclass(frozen=True)
class LinearFit(Stored):
    """How well a linear regression fits; the effects count as explained."""

    ssr: float
    rsquared: float
    rsquared_adj: float
    rsquared_within: float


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


def _singletons(panel: Panel) -> int:
    """Count the rows that are alone in a level of some effect."""
    lonely = [e.first[e.counts == 1] for e in panel.effects if e.counts.min() == 1]
    return len(np.unique(np.concatenate(lonely))) if lonely else 0


def _share_explained(residual: float, total: float) -> float:
    return 1 - residual / total if total > 0 else 0.0


def fixed_effects_estimate(panel: Panel) -> Estimate[LinearFit, None]:
    """Regress the outcome on the terms and the effects (Imai and Kim, eq. 2 and 24)."""
    x, weights = panel.x, panel.weights
    estimate = regress(
        panel.y,
        x.values,
        x.names,
        weights=weights,
        effects=panel.effects,
        intercept=x.intercept,
        about=Description(
            estimand=_estimand(panel),
            label=("weighted", "movers" if "unit" in panel.roles else "all units"),
        ),
    )
    estimate.causal = causal_columns(panel, estimate)
    has_constant = bool(panel.effects or x.intercept)
    mean = np.average(panel.y, weights=weights) if has_constant else 0
    total = sum(
        sum_of_squares(panel.y[rows] - mean, None if weights is None else weights[rows])
        for rows in blocks(len(panel))
    )
    ssr = sum_of_squares(estimate.resid, weights)
    rsquared = _share_explained(ssr, total)
    df = len(panel) - len(estimate.names) - estimate.fitted.absorbed
    within = _share_explained(ssr, estimate.fitted.within_ss)
    fit = LinearFit(
        ssr=ssr,
        rsquared=rsquared,
        rsquared_adj=1 - (1 - rsquared) * (len(panel) - has_constant) / max(df, 1),
        rsquared_within=within if panel.effects else rsquared,
    )
    estimate.about.facts["R-squared"] = f"{rsquared:.3f}"
    if panel.effects:
        estimate.about.facts["Within R-squared"] = f"{within:.3f}"
        estimate.about.facts["Singletons (kept)"] = f"{_singletons(panel):,}"
    return estimate.with_record(fit, None)
