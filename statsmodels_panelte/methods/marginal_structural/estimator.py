"""Select the outcomes, and estimate the structural model by weighting or by pairs."""

from ...panel.data import Panel
from .description import unused_outcomes
from .options import StructuralPlan
from .pairs.estimator import paired_estimate
from .records import StructuralEstimate
from .weighting.cautions import PairsCure
from .weighting.estimator import weighted_estimate
from .windows import OutcomeSample, complete, scored_rows


def structural_estimate(
    panel: Panel, plan: StructuralPlan, pairs_cure: PairsCure | None = None
) -> StructuralEstimate:
    """Estimate the structural model with the estimator that `plan` names.

    `pairs_cure` is called only if weighting has a fault that ``estimator="pairs"`` avoids,
    so that the warning can recommend it. Refits for resampling leave it out.
    """
    outcomes = OutcomeSample(panel, plan, scored_rows(panel))
    outcomes.keep(complete(panel.x)[outcomes.rows], "missing a structural term")
    if plan.estimator == "pairs":
        estimate = paired_estimate(panel, plan, outcomes)
    else:
        estimate = weighted_estimate(panel, plan, outcomes, pairs_cure)
    estimate.influence.per_unit = True
    estimate.sample.used = outcomes.mask(len(panel))
    estimate.sample.dropped = outcomes.dropped
    estimate.about.notes += unused_outcomes(panel, plan, outcomes.rows)
    return estimate
