"""What the summary says of the estimand, the assumptions and the fit."""

import numpy as np

from ...inference.estimate import Description
from ...panel.data import Panel
from ...support.errors import counted
from ...support.types import Array
from .families import family_name
from .options import StructuralPlan
from .pairs.logit import PairLogit
from .records import StructuralStats
from .windows import candidates, treatment

ASSUMPTIONS = {
    "iptw": "Treatment is as good as random given the propensity's terms and fixed "
    "effects; both models are right; every history in the window can occur; each "
    "unit effect is estimated from many periods.",
    "pairs": "Treatment is as good as random given the propensity's terms and fixed "
    "effects, and the logit is right. Beyond Blackwell and Yamauchi: the effects do "
    "not vary with the propensity's terms; treatments before the window do not move "
    "the outcome; a treatment no longer moves the propensity's terms once the gap "
    "has passed.",
}
#: What each `no_variation` does to the units that never switch.
STAYER_HANDLING = {"drop": "dropped", "impute": "imputed", "bound": "bounded"}


def _effect(panel: Panel, plan: StructuralPlan) -> str:
    when = "a unit's last period" if plan.outcomes == "last" else "any period"
    span = "that period"
    if plan.window > 1:
        span += f" and the {plan.window - 1 if plan.window > 2 else 'one'} before it"
    return (
        f"The effect on the mean of {panel.outcome} in {when} of setting "
        f"{treatment(panel)[1]} in {span}"
    )


def _facts(panel: Panel, plan: StructuralPlan, rows: Array) -> dict[str, str]:
    d = treatment(panel)[0]
    movers = panel.unit.any(d == 1) & panel.unit.any(d == 0) & panel.unit.any(rows)
    return {
        "Movers": f"{np.count_nonzero(movers):,}",
        "Periods": f"{np.count_nonzero(panel.periods.counts):,}",
        "Window": counted(plan.window, "period"),
    }


def _family(plan: StructuralPlan) -> dict[str, str]:
    return {} if plan.family is None else {"Family": family_name(plan.family.get())}


def _propensity(panel: Panel) -> str:
    effects = " and ".join(effect.name for effect in panel.effects)
    return (
        f"{treatment(panel)[1]} ~ {panel.blocks['propensity'].recipe.text} with "
        f"{effects + ' effects' if effects else 'no fixed effects (ordinary IPTW)'}"
    )


def unused_outcomes(panel: Panel, plan: StructuralPlan, rows: Array) -> list[str]:
    """Say how many outcomes are observed before their unit's last period, and so unused."""
    if plan.outcomes == "all":
        return []
    observed = ~np.isnan(panel.y)
    total = int(np.count_nonzero(observed))
    earlier = total - int(np.count_nonzero(observed[candidates(panel, plan)[0]]))
    if not earlier:
        return []
    return [
        f"This fit uses {len(rows):,} of the {total:,} values of {panel.outcome}. It reads "
        f"only each unit's last period, which leaves {earlier:,} earlier outcomes unused. "
        "outcomes='all' reads every period, and is usually more precise."
    ]


def describe_weighted(
    panel: Panel,
    plan: StructuralPlan,
    rows: Array,
    weights: Array,
    stats: StructuralStats,
    fitted: int,
) -> Description:
    """Describe a weighted fit whose propensity model had `fitted` rows."""
    movers = "unit" in panel.roles and plan.no_variation == "drop"
    whom = f"the units whose {treatment(panel)[1]} varies" if movers else "all units"
    scale = "" if plan.family is None else ", on the scale of the link"
    facts = _facts(panel, plan, rows) | {
        "Propensity": plan.link,
        "Propensity rows": f"{fitted:,}",
        "Effective size": f"{stats.effective_size:,.1f}",
    }
    if "unit" in panel.roles:
        handling = STAYER_HANDLING[plan.no_variation]
        facts[f"Stayers {handling}"] = f"{getattr(stats.units, handling):,}"
    if plan.truncate:
        facts["Units truncated"] = f"{stats.units.truncated:,}"
    return Description(
        estimand=f"{_effect(panel, plan)}{scale}, among {whom}.",
        label=("MSM", "movers" if movers else "all units"),
        facts=facts | _family(plan),
        notes=[
            f"Weights: {'' if plan.stabilize else 'not '}stabilised, from "
            f"{_propensity(panel)}; mean {weights.mean():.3g}, range "
            f"{weights.min():.3g} to {weights.max():.3g}."
        ],
    )


def describe_paired(
    panel: Panel,
    plan: StructuralPlan,
    rows: Array,
    logit: PairLogit,
    stats: StructuralStats,
) -> Description:
    """Describe a fit by pairs of periods."""
    name = treatment(panel)[1]
    facts = _facts(panel, plan, rows) | {
        "Estimator": "pairs",
        "Gap": counted(plan.gap, "period"),
        "Pairs": f"{logit.count:,}",
        "Stayers dropped": f"{stats.units.dropped:,}",
    }
    verb = "and the controls are" if len(panel.x.names) > len(plan.causal) else "is"
    return Description(
        estimand=f"{_effect(panel, plan)}, among the units whose {name} varies. If it "
        "differs between them, this is a weighted mean, with weights of about p(1 - p) "
        f"for a propensity p: units whose {name} is least predictable count most.",
        label=("MSM", "p(1-p)-weighted"),
        facts=facts | _family(plan),
        notes=[
            f"Pairs: the residuals of a conditional logit, {_propensity(panel)}, are "
            f"instruments for the treatments. The constant {verb} taken out, and not "
            "reported. This estimator is not in Blackwell and Yamauchi's paper: it has "
            "been simulated, but not refereed."
        ],
    )
