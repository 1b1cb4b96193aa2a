"""What each design estimates and assumes, in words."""

from ...panel.data import Panel
from .options import MatchingDesign

_STATIC = "past outcomes do not move treatment; treatment has no carryover."
ASSUMPTIONS = {
    "within": f"Confounders are constant within the group, or are covariates; {_STATIC}",
    "nearest": (
        "Confounders are constant within the matched group, or are the variables matched on; "
        + _STATIC
    ),
    "matched_sets": f"Matched rows differ only by treatment and covariates; {_STATIC}",
    "before_after": f"Without a switch, outcomes have no trend between periods; {_STATIC}",
    "twoway": f"Confounders are additive unit and period effects, or are covariates; {_STATIC}",
    "did": (
        "Without the switch, switchers would have followed their controls' trend; treatment "
        "is not anticipated; treatment from before the matched periods has no remaining effect."
    ),
}
_MOVES = {"att": "entering {}", "art": "leaving {}", "ate": "{}"}
_SWITCHES = {
    "att": "the switches into it",
    "art": "the switches out of it",
    "ate": "all switches, in or out",
}
_ROWS = {"ate": "all rows", "att": "the treated rows", "atc": "the untreated rows"}
_CONTROLS = {
    "any": ", some of which may switch later",
    "not_yet": ", which have not switched by that horizon",
    "never": ", which never switch",
}
_REFINED = {
    "mahalanobis": ", nearest by Mahalanobis distance",
    "propensity": ", nearest by propensity score",
    "synthetic": ", mixed into a synthetic control",
    "weighting": ", weighted by their odds of switching",
    "entropy": ", weighted to the switchers' means",
}


def population(panel: Panel, design: MatchingDesign) -> str:
    """Name in a word or two the units whose effect is averaged."""
    if design.name in ("did", "before_after"):
        return "switchers"
    if design.name == "matched_sets":
        return "matched rows"
    return "movers" if "unit" in panel.roles else "all units"


def describe(panel: Panel, design: MatchingDesign, leads: int) -> str:
    """Say in one sentence which effect a design gives, up to horizon `leads`, and for whom."""
    d, y = panel.treatment, panel.outcome
    by = f", for each value of {panel.by.name}" if panel.by else ""
    if design.name in ("did", "before_after"):
        effect = f"The average effect of {_MOVES[design.estimand].format(d)} on {y}"
        when = f" 0 to {leads} periods later" if leads else " at once"
        against = "the period before"
        if design.name == "did":
            history = "period" if design.lags == 1 else f"{design.lags} periods"
            against = f"stayers with the same treatment in the previous {history}"
            against += f" and the same {panel.strata.name}" if panel.strata else ""
            against += _REFINED.get(design.refine or "", "")
            against += " and adjusted by regression" * design.adjust
            if design.caliper is not None:
                against += f", and an outcome within {design.caliper:g}"
            if design.stable:
                against += ", where neither switches again"
            elif leads or design.controls == "never":
                against += _CONTROLS[design.controls]
            if leads and not design.balanced:
                against += "; each horizon uses all that are seen then"
        whom = _SWITCHES[design.estimand]
        name = design.estimand.upper()
        return f"{effect}{when} ({name}), over {whom}{by}, against {against}."
    effect = f"The average effect of {d} on {y}"
    if design.name == "matched_sets":
        return f"{effect} over the rows that were given a matched set{by}."
    if design.name == "twoway":
        whom = "rows that have the opposite treatment both in their unit and in their period"
    elif panel.roles == ("unit",):
        whom = f"{_ROWS[design.estimand]} of movers, the units whose treatment changes"
    else:
        whom = f"{_ROWS[design.estimand]} of periods that have both treatments"
    return f"{effect} ({design.estimand.upper()}) over {whom}{by}."


def named(name: str, design: MatchingDesign, level: str, horizon: int) -> str:
    """Add to a term's name its horizon and its level of the moderator."""
    return name + f"[{horizon}]" * design.event_study + f"[{level}]" * bool(level)
