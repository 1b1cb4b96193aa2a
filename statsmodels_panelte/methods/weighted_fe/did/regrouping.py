"""The estimators behind an event study's ``aggregate`` and ``sensitivity``."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ....inference.estimate import Estimate
from ....inference.event_study import EventStudy, StepRequest
from ....panel.data import Panel
from ....stages.switchers.earlier_steps import (
    StepChanges,
    plain_changes,
    steps_estimate,
)
from ....stages.switchers.effects import EffectFit
from ....stages.switchers.pooling import cohort_effects, grouped_estimate
from ....stages.switchers.repeats import averaged
from ..options import MatchingDesign
from ..repeats import repeats
from ..row_regressions import on_all_rows
from .changes import RefinedSteps, comparisons_by_level, matched_changes


def _cells(
    panel: Panel, design: MatchingDesign, study: EventStudy, by_row: bool
) -> Iterator[tuple[int, EffectFit]]:
    """Yield each cohort's effect at each of the study's horizons from 0 on."""
    reported = {(h.level, h.time) for h in study.horizons.values()}
    candidates = comparisons_by_level(panel, design)
    for step, arms in matched_changes(candidates, replace(design, placebo=0)):
        if (step.level, step.horizon) in reported:
            for cohort, effect in cohort_effects(step.rows, arms, by_row):
                yield cohort, replace(effect, level=step.level)


def effects_by_group(
    panel: Panel, design: MatchingDesign, study: EventStudy, by: str, by_row: bool
) -> Estimate:
    """Estimate the effects by cohort, by calendar period or by cell."""
    cells = repeats(panel, design)
    means = averaged(panel, cells)
    effects = _cells(means, design, study, by_row)
    beyond_used = design.refine == "propensity"
    return on_all_rows(grouped_estimate(means, by, effects, by_row, beyond_used), cells)


def earlier_steps(
    panel: Panel, design: MatchingDesign, request: StepRequest
) -> Estimate:
    """Estimate the steps before the switch, on each horizon's switchers and controls."""
    cells = repeats(panel, design)
    found = comparisons_by_level(averaged(panel, cells), design)[request.level]
    changes: StepChanges = partial(plain_changes, found)
    if design.refined:
        changes = RefinedSteps(found, design)
    beyond_used = design.refine == "propensity"
    return on_all_rows(steps_estimate(found, request, changes, beyond_used), cells)
