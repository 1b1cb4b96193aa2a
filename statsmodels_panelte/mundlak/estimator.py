"""From a panel to an Estimate: run the stages, count the rows, and say what was done."""

from typing import Any

import numpy as np

from ..inference.estimate import Description, Estimate
from ..panel.data import Panel
from ..support.errors import counted, listing
from ..support.types import Array
from .averages import AVERAGES
from .balancing import mean_name
from .nuisance import FirstStage
from .options import TRIMMED, MundlakSettings

_POOR_OVERLAP = 0.5
_EXTREME_WEIGHT = 200
_MOVERS_PER_SCORE = 5


def group_scores(stage: FirstStage, terms: Array) -> dict[str, Any]:
    """Sum rows' influence terms by group, as the fields of an Estimate."""
    sample, panel = stage.sample, stage.panel
    terms = terms.reshape(len(terms), -1)
    scores = np.zeros((panel.unit.size, terms.shape[1]))
    scores[sample.units] = sample.groups.sum(terms, sample.weights)
    used = np.zeros(len(panel), dtype=bool)
    used[sample.rows] = stage.inside if stage.settings.estimator in TRIMMED else True
    return {
        "scores": scores[panel.movers],
        "score_rows": panel.unit.first[panel.movers],
        "bread": np.eye(terms.shape[1]),
        "per_unit": True,
        "used": used,
        "treated_rows": used,
    }


def _centre_on_all_groups(estimate: Estimate, panel: Panel) -> None:
    """Centre the scores as eq. 3.6 does, over all M groups; a stayer's is zero."""
    mass = panel.unit_weights / panel.unit_weights.sum()
    scores = -np.outer(mass, estimate.scores.sum(axis=0))
    scores[panel.movers] += estimate.scores
    estimate.scores, estimate.score_rows = scores, panel.unit.first


def _estimand(panel: Panel, settings: MundlakSettings) -> str:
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


def _notes(stage: FirstStage) -> list[str]:
    settings, features = stage.settings, stage.features
    default = "logit" if settings.binary else "linear"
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
    if settings.balancing != "means":
        notes.append(
            "Only the bootstrap counts the error from estimating the balancing scores."
        )
    return notes


def _too_many_scores(stage: FirstStage) -> str:
    """Say what many scores for few movers do to the estimate, and what to do."""
    scores, periods = stage.features.scores, stage.features.periods
    message = (
        f"There are {len(scores)} balancing scores for only "
        f"{counted(stage.sample.groups.size, 'mover')}, so the models are overfitted"
    )
    if stage.sample.folds == 1:
        message += ", and the standard error may be too small."
    else:
        message += (
            ": they predict held-out groups badly, and the estimate is noisy and "
            "moves with `rng`."
        )
        if not stage.settings.learners:
            message += " Compare folds=1, which is steadier."
    if periods is None or not (shares := scores.terms.count(mean_name(periods.name))):
        return f"{message} Use fewer terms."
    return (
        f"{message} Groups' shares of rows by {periods.name!r} make up {shares} of the "
        "scores: coarsen that effect, or replace it with a trend among the covariates."
    )


def _warnings(stage: FirstStage) -> list[str]:
    settings, sample, features = stage.settings, stage.sample, stage.features
    found = [*features.warnings, *stage.warnings]
    if not settings.binary and len(np.unique(sample.d[:1000])) == 2:
        values = np.unique(stage.panel.d)
        if len(values) == 2:
            found.append(
                f"{stage.panel.treatment!r} takes only the values {listing(values)}, and "
                "is read as a dose. For the doubly robust estimator, recode it as 0/1."
            )
    if settings.folds == 1 and any(model.grows_trees for model in settings.learners):
        found.append(
            "With folds=1, trees predict the rows that they were grown on, which "
            "biases the estimate and its standard error. Remove `folds`."
        )
    if len(features.scores) > max(3, sample.groups.size / _MOVERS_PER_SCORE):
        found.append(_too_many_scores(stage))
    if settings.estimator not in TRIMMED:
        return found
    if (kept := sample.weights @ stage.inside) < _POOR_OVERLAP:
        found.append(
            f"Poor overlap: only {kept:.1%} of the movers' rows are in the overlap set. "
            + stage.overlap_advice()
        )
    low, high = settings.overlap
    if settings.estimator != "regression" and min(low, 1 - high) < 1 / _EXTREME_WEIGHT:
        largest = max(inverse.max() for inverse in stage.inverse_weights())
        if largest > _EXTREME_WEIGHT:
            found.append(
                f"Extreme weights: one row counts {largest:,.0f} times. Narrow `overlap`."
            )
    return found


def mundlak_estimate(panel: Panel, settings: MundlakSettings) -> Estimate:
    """Estimate the average effect with any estimator but the linear one."""
    stage = FirstStage.of(panel, settings)
    effect, terms = AVERAGES[settings.estimator](stage)
    sample, name = stage.sample, panel.treatment
    trimmed = settings.estimator in TRIMMED
    estimate = Estimate(
        params=np.array([effect]),
        names=[name],
        causal=[name],
        about=Description(
            estimand=_estimand(panel, settings),
            label=("ATE", "overlap set") if trimmed else ("weighted", "movers"),
            facts={
                "Estimator": settings.estimator,
                "Folds": str(sample.folds),
                "Balancing scores": str(len(stage.features.scores)),
            },
            notes=_notes(stage),
            warnings=_warnings(stage),
        ),
        **group_scores(stage, terms),
        dropped={
            f"{name} never varies within {panel.unit.name}": len(panel) - len(terms)
        },
        details={"propensity": stage.propensity},
    )
    if settings.target == "sample":
        _centre_on_all_groups(estimate, panel)
    if trimmed:
        movers = np.average(panel.movers, weights=panel.unit_weights)
        share = float(movers * (sample.weights @ stage.inside))
        estimate.stats["overlap_share"] = share
        estimate.about.facts["Overlap share"] = f"{share:.3f}"
        estimate.dropped["outside the overlap set"] = int((~stage.inside).sum())
    return estimate
