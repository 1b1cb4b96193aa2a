"""What a generalized Mundlak fit warns of."""

import numpy as np

from ...support.errors import counted, listing
from .balancing import mean_name
from .nuisance import FirstStage
from .options import TRIMMED
from .splits import Splits

_POOR_OVERLAP = 0.5
_EXTREME_WEIGHT = 200
_MOVERS_PER_SCORE = 5
# In standard errors. It is below a quarter since the spread is itself an estimate.
_UNSTEADY = 0.2
# Among this many splits, three seldom hold half of the variance by chance.
_ENOUGH_TO_JUDGE = 30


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
        message += ": they predict held-out groups badly, and the estimate is noisy."
    if periods is None or not (shares := scores.terms.count(mean_name(periods.name))):
        return f"{message} Use fewer terms."
    return (
        f"{message} Groups' shares of rows by {periods.name!r} make up {shares} of the "
        "scores: coarsen that effect, or replace it with a trend among the covariates."
    )


def _of_splits(splits: Splits) -> list[str]:
    found, count, share = [], len(splits.values), splits.seed_share[0]
    if splits.failed:
        found.append(
            f"{splits.failed} of {count + splits.failed} splits into folds had no "
            "overlap, or all movers in one fold, and are left out. The estimate rests on "
            "very few rows: use fewer terms, or folds=1."
        )
    if share > _UNSTEADY:
        enough = int(np.ceil(count * (2 * share / _UNSTEADY) ** 2))
        squares = np.sort((np.ravel(splits.values) - np.mean(splits.values)) ** 2)
        remedy = f"Pass repeats={enough}, or use fewer terms."
        if count >= _ENOUGH_TO_JUDGE and squares[-3:].sum() > squares[:-3].sum():
            remedy = (
                "A few of them give wild estimates (see `split_estimates`), so more would "
                "not help. Use fewer terms, or folds=1."
            )
        found.append(
            f"The estimate depends on `rng`: averaged over {count} splits into folds, it "
            f"still moves by {share:.0%} of its standard error. {remedy}"
        )
    return found


def _of_overlap(stage: FirstStage) -> list[str]:
    found, (low, high) = [], stage.settings.overlap
    if stage.share_inside < _POOR_OVERLAP:
        found.append(
            f"Poor overlap: only {stage.share_inside:.1%} of the movers' rows are in the "
            f"overlap set. {stage.overlap_advice()}"
        )
    weighted = stage.settings.estimator != "regression"
    if weighted and min(low, 1 - high) < 1 / _EXTREME_WEIGHT:
        largest = max(stage.inverse_weights(arm).max() for arm in (0, 1))
        if largest > _EXTREME_WEIGHT:
            found.append(
                f"Extreme weights: one row counts {largest:,.0f} times. Narrow `overlap`."
            )
    return found


def cautions(stage: FirstStage, splits: Splits) -> list[str]:
    """List the warnings; `stage` has the splits' mean propensity scores."""
    settings, sample, features = stage.settings, stage.sample, stage.features
    found = [*features.warnings, *dict.fromkeys(stage.warnings)]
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
    if settings.estimator in TRIMMED:
        found += _of_overlap(stage)
    return found + _of_splits(splits)
