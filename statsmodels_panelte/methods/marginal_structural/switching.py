"""Checking that the treatment switches on and off, as its propensity model assumes.

With a unit effect, a unit's treated periods are compared with its untreated ones. If
treatment never ends, the treated periods are simply the later ones, so any trend in the
outcome is taken for an effect. No weights can undo that, because the probability of
treatment is one once it has begun, against Blackwell and Yamauchi's Assumption 2(iv).
"""

from ...panel.data import Panel
from ...panel.source import Source
from ...stages.reversals import (
    Transitions,
    describe_switches,
    did_advice,
    did_formula,
)
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from .cautions import treatment_seldom_reversed
from .windows import treatment


def formula_for_did(source: Source, panel: Panel) -> str:
    """Write the formula of a difference in differences on the same treatment."""
    return did_formula(source, panel.blocks["treatment"].recipe.text)


def transitions(panel: Panel) -> Transitions:
    """Count how often the treatment starts, stops and continues."""
    return Transitions.of(treatment(panel)[0], panel.unit.codes)


def require_reversals(source: Source, panel: Panel) -> None:
    """With unit effects, refuse a treatment that never stops, or never starts."""
    if "unit" in panel.roles and (found := transitions(panel)).never_reversed:
        raise IdentificationError(
            f"{describe_switches(treatment(panel)[1], found.starts, found.stops)}, but "
            "msm with unit effects needs a treatment that switches both ways. Otherwise "
            "it would take a trend in the outcome for an effect. "
            f"{did_advice(formula_for_did(source, panel))}"
        )


def check_reversals(source: Source, panel: Panel) -> list[Caution]:
    """With unit effects, warn of a treatment that nearly always switches the same way."""
    found = transitions(panel)
    if "unit" not in panel.roles or not found.seldom_reversed:
        return []
    name, formula = treatment(panel)[1], formula_for_did(source, panel)
    return [treatment_seldom_reversed(name, found.starts, found.stops, formula)]


def explain_failure(source: Source, panel: Panel) -> str:
    """Say what in the treatment's pattern can make a fit fail, or return ""."""
    found, name = transitions(panel), treatment(panel)[1]
    if found.seldom_reversed:
        pattern = describe_switches(name, found.starts, found.stops)
    elif found.starts and not found.continues:
        pattern = f"{name!r} never lasts for two periods"
    else:
        return ""
    return (
        f"In these data {pattern}, whereas msm needs every history of treatment to be "
        f"possible. {did_advice(formula_for_did(source, panel))}"
    )
