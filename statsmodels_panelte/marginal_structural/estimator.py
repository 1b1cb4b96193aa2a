"""The two-step estimator of section 5.2: propensity scores, then a weighted fit."""

from functools import partial

import numpy as np

from ..fixed_effects.likelihood import log_probability
from ..inference.estimate import Estimate
from ..inference.regression import regress
from ..linalg.groups import take_rows
from ..panel.data import Panel
from ..support.errors import IdentificationError, counted, listing
from ..support.types import Array
from . import cautions
from .families import check_support, family_name, fit_family
from .options import WeightingPlan
from .propensity import Scores, propensity_scores, scored_rows
from .weighting import effective_size, log_numerator, truncated
from .windows import Outcomes, complete, treatment, window_rows

_LARGEST_LOG = 300


def structural_estimate(panel: Panel, plan: WeightingPlan) -> Estimate:
    """Estimate the structural model, with the scores and bread of Theorem 1."""
    (d, name), scored = treatment(panel), scored_rows(panel)
    outcomes = Outcomes(panel, plan, scored)
    outcomes.keep(complete(panel.x)[outcomes.rows], "missing a structural term")
    scores = propensity_scores(panel, plan, scored)
    stays = scores.stayers[panel.unit.codes[outcomes.rows]]
    stayers = _count_units(panel, outcomes.rows[stays])
    if plan.no_variation == "drop":
        outcomes.keep(~stays, f"{name} never varies within {panel.unit.name}")

    rows = outcomes.rows
    windows, sampling = window_rows(rows, plan.window), panel.mass[rows]
    history = d[windows]
    numerator = log_numerator(history, sampling)
    raw = -log_probability(scores.margin[windows], plan.link).sum(axis=0)
    raw += numerator * plan.stabilize
    log_weights = truncated(raw, sampling, plan.truncate) if plan.truncate else raw
    if np.abs(log_weights).max() > _LARGEST_LOG:
        raise IdentificationError(
            f"The weights reach exp({max(log_weights, key=abs):.0f}): there is no overlap "
            f"over a window of {plan.window:,} periods. Shorten it, or pass truncate=."
        )
    weights = sampling * np.exp(log_weights - log_weights.max())

    estimate = _solve(panel, plan, rows, weights)
    estimate.score_rows, estimate.per_unit = rows, True
    estimate.used, estimate.dropped = outcomes.mask(len(panel)), outcomes.dropped
    estimate.treated_rows = rows[history.any(axis=0)]
    movers = "unit" in panel.roles and plan.no_variation == "drop"
    estimate.about.estimand = _estimand(panel, plan, movers)
    estimate.about.label = ("MSM", "movers" if movers else "all units")
    estimate.details |= {
        "rows": rows,
        "weights": np.exp(log_weights),
        "margin": scores.margin,
    }
    counts = {
        "used": _count_units(panel, rows),
        "dropped": 0,
        "imputed": 0,
        "bounded": 0,
    }
    fate = {"drop": "dropped", "impute": "imputed", "bound": "bounded"}
    counts[fate[plan.no_variation]] = stayers
    counts["truncated"] = _count_units(panel, rows[log_weights != raw])
    estimate.stats = {"effective_size": effective_size(weights), "units": counts}
    _describe(estimate, panel, plan, scores, fate[plan.no_variation])
    stabilized = log_weights + numerator * (not plan.stabilize)
    estimate.about.warnings += [
        *plan.warnings,
        *scores.warnings,
        *cautions.short_panel(panel, scores, len(rows)),
        *cautions.extreme_weights(stabilized, sampling),
        *cautions.uniform_periods(panel, scores, windows),
    ]
    return estimate


def _count_units(panel: Panel, rows: Array) -> int:
    return int(np.count_nonzero(panel.unit.any(rows)))


def _solve(panel: Panel, plan: WeightingPlan, rows: Array, weights: Array) -> Estimate:
    """Solve the sample version of eq. 5.2, refusing to drop an effect."""
    x, y = panel.x, panel.y[rows]
    solve = partial(
        regress,
        x=take_rows(x.values, rows),
        names=x.names,
        intercept=x.intercept,
        errors="equal",
    )
    if plan.family is None:
        estimate = solve(y, weights=weights)
        estimate.details["resid"] = estimate.resid
    else:
        check_support(y, panel.outcome, plan.family.get())
        estimate = fit_family(y, weights, plan.family.get(), solve)
    if lost := [x.names[j] for j in plan.causal if j not in estimate.fitted.kept]:
        raise IdentificationError(
            f"The effect of {listing(lost)} is not identified: among the "
            f"{counted(len(rows), 'outcome')} used, it is constant or collinear with "
            "earlier terms. Remove it, or pool the lags with lagsum()."
        )
    estimate.causal = [x.names[j] for j in plan.causal]
    return estimate


def _estimand(panel: Panel, plan: WeightingPlan, movers: bool) -> str:
    name = treatment(panel)[1]
    when = "a unit's last period" if plan.outcomes == "last" else "any period"
    span = "that period"
    if plan.window > 1:
        span += f" and the {plan.window - 1 if plan.window > 2 else 'one'} before it"
    whom = f"the units whose {name} varies" if movers else "all units"
    scale = "" if plan.family is None else ", on the scale of the link"
    return (
        f"The effect on the mean of {panel.outcome} in {when} of setting {name} in "
        f"{span}{scale}, among {whom}."
    )


def _describe(
    estimate: Estimate, panel: Panel, plan: WeightingPlan, scores: Scores, fate: str
) -> None:
    """Fill the summary's header and notes."""
    d, rows = treatment(panel)[0], scores.fitted
    counts, weights = estimate.stats["units"], estimate.details["weights"]
    movers = panel.unit.any(d == 1) & panel.unit.any(d == 0)
    estimate.about.facts = {
        "Movers": f"{np.count_nonzero(movers[panel.unit.any(estimate.details['rows'])]):,}",
        "Periods": f"{np.count_nonzero(panel.periods.counts):,}",
        "Window": counted(plan.window, "period"),
        "Propensity": plan.link,
        "Propensity rows": f"{len(rows):,}",
        "Effective size": f"{estimate.stats['effective_size']:,.1f}",
    }
    if "unit" in panel.roles:
        estimate.about.facts[f"Stayers {fate}"] = f"{counts[fate]:,}"
    if plan.truncate:
        estimate.about.facts["Units truncated"] = f"{counts['truncated']:,}"
    if plan.family is not None:
        estimate.about.facts["Family"] = family_name(plan.family.get())
    terms = panel.blocks["propensity"].recipe.text
    effects = " and ".join(effect.name for effect in panel.effects)
    estimate.about.notes.append(
        f"Weights: {'' if plan.stabilize else 'not '}stabilised, from "
        f"{treatment(panel)[1]} ~ {terms} with "
        f"{effects + ' effects' if effects else 'no fixed effects (ordinary IPTW)'}; "
        f"mean {weights.mean():.3g}, range {weights.min():.3g} to {weights.max():.3g}."
    )
