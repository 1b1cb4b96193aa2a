"""Refusing designs in which the covariates and the scores give the treatment away.

The estimand is an average over rows whose propensity score is away from 0 and 1
(Assumption 3.4). Where there are none, cross-fitting can still find some, because a model
predicts a held-out group imperfectly. An estimate from those rows means nothing.
"""

import numpy as np

from ...formula.parsing import parse_terms
from ...panel.data import Panel
from ...panel.source import Source
from ...stages.reversals import (
    Transitions,
    describe_switches,
    did_advice,
    did_formula,
)
from ...support.errors import IdentificationError
from .nuisance import FirstStage
from .options import DEFAULT_OVERLAP, TRIMMED, MundlakSettings
from .sample import period_reveals_treatment

#: Overlap is poor if under this share of the movers' rows is in the overlap set.
POOR_OVERLAP = 0.5


def did_formula_if_staggered(source: Source, panel: Panel) -> str | None:
    """Return a formula for `did` if a 0/1 treatment is seldom or never reversed."""
    d = panel.d
    if panel.time is None or not ((d == 0) | (d == 1)).all():
        return None
    if not Transitions.of(d, panel.unit.codes).seldom_reversed:
        return None
    return did_formula(source, parse_terms(source.formula.regressors).terms[0].text)


def refuse_staggered_adoption(
    source: Source, panel: Panel, settings: MundlakSettings
) -> None:
    """Refuse a treatment that is never reversed, if the period is among the covariates.

    "linear" needs no overlap, and neither does "partial" with a linear model of treatment.
    """
    needs_overlap = settings.estimator in TRIMMED or settings.propensity is not None
    if not (needs_overlap and settings.binary and period_reveals_treatment(panel)):
        return
    found, formula = (
        Transitions.of(panel.d, panel.unit.codes),
        did_formula_if_staggered(source, panel),
    )
    assert formula is not None
    raise IdentificationError(
        f"No overlap: {describe_switches(panel.treatment, found.starts, found.stops)}, "
        f"so {panel.periods.name!r} and a group's share of treated rows tell exactly which "
        f"rows are treated, and gme has none to compare. {did_advice(formula)}"
    )


def require_overlap_in_sample(stage: FirstStage) -> None:
    """Refuse overlap that exists only when the default logit predicts held-out groups.

    The logit is fitted to all groups at once only if overlap is poor, since it is then
    that separation is in question.
    """
    if not stage.uses_logit or stage.sample.folds.count == 1:
        return
    low, high = DEFAULT_OVERLAP
    e = stage.propensity
    if stage.sample.weights @ ((e >= low) & (e <= high)) >= POOR_OVERLAP:
        return
    if (np.abs(stage.sample.d - stage.pooled_propensity) < low).all():
        raise IdentificationError(
            f"No overlap: fitted to all of the movers' {len(stage.sample.d):,} rows, the "
            f"logit tells the treated ones from the others. {stage.overlap_advice()}"
        )
