"""Trial fits by pairs, so that a message recommends only a call that works."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...formula.parsing import quote
from ...inference.regression import collinear_terms
from ...panel.data import Panel
from ...panel.source import Source
from ...support.cautions import Cure
from ...support.errors import IdentificationError, PanelDataError
from .estimator import structural_estimate
from .options import StructuralPlan
from .pairs.gaps import LARGEST_DEFAULT, plan_pairs, usual_gap
from .records import StructuralEstimate
from .switching import formula_for_did
from .weighting.cautions import short_panel_for_weights

#: In a larger panel, a trial first uses a sample of units with about this many rows.
_TRIAL_ROWS = 5_000


def _works(panel: Panel, plan: StructuralPlan, is_sample: bool = False) -> bool:
    """Tell whether a fit succeeds.

    A fit to a sample of the units does not count if it drops a term, since that term
    could still make the fit to the whole panel fail.
    """
    try:
        found = structural_estimate(panel, plan).about.warnings
    except IdentificationError:
        return False
    return not (is_sample and any(caution.is_a(collinear_terms) for caution in found))


def smaller_working_gap(panel: Panel, plan: StructuralPlan) -> int | None:
    """If the fit by pairs fails, return the largest smaller gap at which it succeeds."""
    if plan.estimator != "pairs" or _works(panel, plan):
        return None
    gaps = range(min(plan.gap - 1, LARGEST_DEFAULT), plan.least_gap - 1, -1)
    return next((gap for gap in gaps if _works(panel, replace(plan, gap=gap))), None)


def pairs_cure(source: Source, plan: StructuralPlan, panel: Panel) -> Cure | None:
    """Return the options that turn a weighted fit into one by pairs, if that one works."""
    samples, usual = [panel], usual_gap(panel)
    if (stride := len(panel) // _TRIAL_ROWS) > 1:
        chosen = np.arange(panel.unit.size) % stride == 0
        samples.insert(0, panel.take(panel.unit.expand(chosen)))
    try:
        works = any(
            _works(*plan_pairs(source, sample, plan, None, usual), sample is not panel)
            for sample in samples
        )
    except PanelDataError:
        return None
    if not works:
        return None
    changes: dict[str, str | None] = dict.fromkeys(plan.weighting_options)
    if "unit" not in panel.roles:
        unit = ":".join(map(quote, source.unit_key or ()))
        joint = "+" if source.formula.effects else "|"
        changes["formula"] = f"{source.formula.text} {joint} {unit}"
    return Cure(estimator="pairs", **changes)


def estimate_with_advice(
    source: Source, plan: StructuralPlan, panel: Panel
) -> StructuralEstimate:
    """Estimate the model. If the panel is short, name pairs if they work, and else `did`."""
    estimate = structural_estimate(panel, plan, partial(pairs_cure, source, plan))
    estimate.about.warnings = [
        found.with_values(did_formula=formula_for_did(source, panel))
        if found.is_a(short_panel_for_weights) and not found.cures
        else found
        for found in estimate.about.warnings
    ]
    return estimate
