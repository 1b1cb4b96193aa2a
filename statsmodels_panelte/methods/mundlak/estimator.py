"""The generalized Mundlak estimate of a panel, with the description of what was done."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...inference.estimate import Description, Estimate, Sample
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection, mass_by_variation
from ...panel.data import Panel
from ...stages.cross_fitting.repeats import RepeatedSplits
from ...support.cautions import Caution
from ...support.errors import counted, listing
from .averages import EFFECT, averages
from .checks import check_fit
from .nuisance import FirstStage
from .options import TRIMMED, MundlakSettings
from .outcomes import CentredOutcome
from .overlap import require_overlap_in_sample
from .records import MundlakDetails, MundlakEstimate, MundlakStats
from .splits import over_splits

#: Takes a finished fit and its cautions, and returns them with any that trial fits add.
Review = Callable[
    [FirstStage, CentredOutcome, RepeatedSplits, list[Caution]], list[Caution]
]


def as_estimate(
    stage: FirstStage, splits: RepeatedSplits, names: list[str]
) -> Estimate:
    """Average the splits, and map their influence and the rows used back to the panel."""
    sample, panel = stage.sample, stage.panel
    values, by_mover = splits.averaged()
    scores = np.zeros((panel.unit.size, len(names)))
    scores[sample.units] = by_mover
    used = np.zeros(len(panel), dtype=bool)
    used[sample.rows] = stage.inside if stage.settings.estimator in TRIMMED else True
    estimate: Estimate = Estimate(
        params=values,
        names=names,
        causal=names,
        influence=Influence(
            scores=scores[panel.movers],
            rows=panel.unit.first[panel.movers],
            per_unit=True,
        ),
        sample=Sample(used=used, treated=used),
    )
    estimate.correction = TreatedShareCorrection(mass_by_variation(panel, estimate))
    return estimate


def _centre_on_all_groups(estimate: Estimate, panel: Panel) -> None:
    """Centre the influence over all M groups, as equation 3.6 does.

    That equation sums ``(xi_g - mean(xi))**2``, where xi_g is zero in a group whose
    treatment never varies.
    """
    weights = panel.unit_weights / panel.unit_weights.sum()
    scores = -np.outer(weights, estimate.influence.scores.sum(axis=0))
    scores[panel.movers] += estimate.influence.scores
    estimate.influence.scores, estimate.influence.rows = scores, panel.unit.first
    estimate.correction = TreatedShareCorrection(mass_by_variation(panel, estimate))


def _estimand(panel: Panel, settings: MundlakSettings) -> str:
    """Say in words what is estimated: equation 3.3, its sample version, or equation 4.1."""
    d, y, group = panel.treatment, panel.outcome, panel.unit.name
    if settings.estimator == "partial":
        return (
            f"An average of the effects of {d} on {y} in the levels of {group} where "
            f"{d} varies, weighted by its variance given the covariates and the "
            "balancing scores."
        )
    low, high = settings.overlap
    whose = "this sample's" if settings.target == "sample" else "the population's"
    return (
        f"The average effect of {d} on {y} in {whose} overlap set: rows with a "
        f"propensity score in [{low:g}, {high:g}], in the levels of {group} where {d} "
        "varies. Groups count equally, whatever their size."
    )


def _notes(
    stage: FirstStage, outcome: CentredOutcome, splits: RepeatedSplits
) -> list[str]:
    """Write the summary's notes on the models, the overlap set and the seed."""
    settings, features, sample = stage.settings, stage.features, stage.sample
    default = "logit" if stage.uses_logit else "linear"
    models = (
        f"treatment, {settings.propensity.name if settings.propensity else default}"
    )
    if settings.estimator != "ipw":
        models += (
            f"; outcome, {settings.outcome.name if settings.outcome else 'linear'}"
        )
        models += " in each arm" * (settings.estimator != "partial")
    scores = listing(dict.fromkeys(features.scores.terms), 12) or "none varies"
    notes = [f"Models: {models}. Balancing scores: {scores}.", *features.notes]
    if settings.binary and not (settings.propensity or stage.uses_logit):
        notes.append(
            "The treatment is never reversed, so a logit would predict it without error. "
            "With a linear model the estimate is like fe's, which can mislead under "
            "staggered adoption if effects change over time. did allows for that."
        )
    trimmed = settings.estimator in TRIMMED
    if trimmed and (outside := int(np.sum(~sample.groups.any(stage.inside)))):
        notes.append(
            f"The overlap set has no row of {counted(outside, 'mover')}. Such groups "
            "still help to fit the models, and so count among the clusters."
        )
    if outcome.fitted_raw:
        notes.append(
            f"{outcome.fitted_raw[0]} cannot fit an outcome less its group's level. It was "
            "fitted to the outcome itself, and a linear model to the levels."
        )
    if len(splits.values) > 1:
        notes.append(
            f"Another seed would move the estimate by about "
            f"{splits.monte_carlo_error[0]:.0%} of its standard error."
        )
    if settings.balancing != "means":
        notes.append(
            "Only the bootstrap counts the error from estimating the balancing scores."
        )
    return notes


def mundlak_estimate(
    panel: Panel, settings: MundlakSettings, review: Review | None = None
) -> MundlakEstimate:
    """Estimate the average effect with any estimator but the linear one.

    Refits for resampling leave out `review`, and with it the checks that take a further fit.
    """
    first = FirstStage.of(panel, settings)
    if review:
        require_overlap_in_sample(first)
    outcome = CentredOutcome.of(first, first.y)
    splits, propensities = over_splits(first, partial(averages, outcome, [EFFECT]))
    stage = first.with_mean_of(propensities)
    sample, name, trimmed = stage.sample, panel.treatment, settings.estimator in TRIMMED
    estimate, count = as_estimate(stage, splits, [name]), len(splits.values)
    estimate.about = Description(
        estimand=_estimand(panel, settings),
        label=("ATE", "overlap set") if trimmed else ("weighted", "movers"),
        facts={
            "Estimator": settings.estimator,
            "Group levels": "absorbed" if outcome.within else "kept",
            "Folds": str(sample.folds.count) + f" ({count} splits)" * (count > 1),
            "Balancing scores": str(len(stage.features.scores)),
        },
        notes=_notes(stage, outcome, splits),
        warnings=check_fit(stage, splits),
    )
    if review:
        estimate.about.warnings = review(
            first, outcome, splits, estimate.about.warnings
        )
    stayers = len(panel) - len(sample.rows)
    estimate.sample.dropped = {f"{name} never varies within {panel.unit.name}": stayers}
    if settings.target == "sample":
        _centre_on_all_groups(estimate, panel)
    share = None
    if trimmed:
        movers = np.average(panel.movers, weights=panel.unit_weights)
        share = float(movers * stage.share_inside)
        estimate.about.facts["Overlap share"] = f"{share:.3f}"
        estimate.sample.dropped["outside the overlap set"] = int((~stage.inside).sum())
    by_split = tuple(float(values[0]) for values in splits.values)
    stats = MundlakStats(share, by_split, float(splits.monte_carlo_error[0]))
    return estimate.with_record(stats, MundlakDetails(propensities))
