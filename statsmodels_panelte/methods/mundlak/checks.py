"""The checks on a finished fit, which decide the cautions that it carries."""

import numpy as np

from ...stages.cross_fitting.repeats import RepeatedSplits
from ...support.cautions import Caution, Cure
from . import cautions
from .balancing import mean_name
from .nuisance import FirstStage
from .options import DEFAULT_FOLDS, DEFAULT_OVERLAP, TRIMMED
from .overlap import POOR_OVERLAP

_EXTREME_WEIGHT = 200
_MOVERS_PER_SCORE = 5
# The Monte Carlo error, in standard errors, above which the seed matters. The aim is to
# catch a quarter; the limit is lower because this error is itself estimated.
_LARGE_MONTE_CARLO_ERROR = 0.2
# Among this many splits, three seldom account for half of the variance by chance.
_SPLITS_TO_FIND_OUTLIERS = 30


def check_fit(stage: FirstStage, splits: RepeatedSplits) -> list[Caution]:
    """List the fit's cautions. `stage` has the mean propensity scores of the splits."""
    settings, sample, features = stage.settings, stage.sample, stage.features
    found = [*features.warnings, *dict.fromkeys(stage.warnings)]
    if not settings.binary and len(np.unique(sample.d[:1000])) == 2:
        values = np.unique(stage.panel.d).tolist()
        if len(values) == 2:
            found.append(cautions.two_valued_dose(stage.panel.treatment, values))
    if settings.folds == 1 and any(model.grows_trees for model in settings.learners):
        found.append(cautions.trees_without_cross_fitting(Cure(folds=DEFAULT_FOLDS)))
    found += _check_number_of_scores(stage) or _check_number_of_products(stage)
    if settings.estimator in TRIMMED:
        found += _check_overlap(stage)
    return found + _check_splits(splits, settings.cure(folds=1))


def most_scores(movers: int) -> float:
    """Return the number of balancing scores above which the models are overfitted."""
    return max(3, movers / _MOVERS_PER_SCORE)


def _check_number_of_scores(stage: FirstStage) -> list[Caution]:
    scores, periods = stage.features.scores, stage.features.periods
    movers = stage.sample.groups.size
    if len(scores) <= most_scores(movers):
        return []
    return [
        cautions.too_many_balancing_scores(
            len(scores),
            movers,
            cross_fitted=stage.sample.folds.count > 1,
            effect=None if periods is None else periods.name,
            from_effect=0
            if periods is None
            else scores.terms.count(mean_name(periods.name)),
            linear=stage.settings.cure(estimator="linear"),
        )
    ]


def _check_number_of_products(stage: FirstStage) -> list[Caution]:
    settings, movers = stage.settings, stage.sample.groups.size
    weighted = settings.estimator in ("aipw", "ipw")
    if not (weighted and stage.features.interacted and settings.folds > 1):
        return []
    periods = stage.features.periods
    columns = stage.design.matrix.width - (0 if periods is None else periods.size)
    if settings.learners or columns <= most_scores(movers):
        return []
    return [cautions.too_many_products(columns, movers, settings.cure(folds=1))]


def _check_overlap(stage: FirstStage) -> list[Caution]:
    found, (low, high) = [], stage.settings.overlap
    if stage.share_inside < POOR_OVERLAP:
        found.append(
            cautions.poor_overlap_of_movers(
                stage.share_inside,
                stage.panel.treatment,
                stage.strongest_predictors(),
                stage.settings.cure(estimator="partial"),
            )
        )
    weighted = stage.settings.estimator != "regression"
    if weighted and min(low, 1 - high) < 1 / _EXTREME_WEIGHT:
        largest = float(max(stage.inverse_weights(arm).max() for arm in (0, 1)))
        if largest > _EXTREME_WEIGHT:
            cure = Cure(overlap=DEFAULT_OVERLAP)
            found.append(cautions.extreme_weight_in_overlap_set(largest, cure))
    return found


def _check_splits(splits: RepeatedSplits, one_fold: Cure) -> list[Caution]:
    found, count, error = [], len(splits.values), float(splits.monte_carlo_error[0])
    if splits.failed:
        total = count + splits.failed
        found.append(cautions.splits_without_overlap(splits.failed, total, one_fold))
    if error > _LARGE_MONTE_CARLO_ERROR:
        squares = np.sort((np.ravel(splits.values) - np.mean(splits.values)) ** 2)
        if (
            count >= _SPLITS_TO_FIND_OUTLIERS
            and squares[-3:].sum() > squares[:-3].sum()
        ):
            found.append(cautions.outlying_splits(count, error, one_fold))
        else:
            # This many splits should bring the error down to half of the limit.
            enough = int(np.ceil(count * (2 * error / _LARGE_MONTE_CARLO_ERROR) ** 2))
            found.append(cautions.too_few_splits(count, error, Cure(repeats=enough)))
    return found
