"""How many splits into folds a generalized Mundlak fit uses, and running it on each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...stages.cross_fitting.repeats import (
    RepeatedSplits,
    SplitEstimate,
    repeat_splits,
    repeats_for_bootstrap,
)
from ...support.types import Array
from .nuisance import FirstStage
from .options import TRIMMED, MundlakSettings
from .records import MundlakEstimate

_MAX_SPLITS = 100
_MAX_SPLITS_WITH_LEARNERS = 10
# With this many movers, and this many rows for each coefficient, the seed hardly matters.
_MANY_GROUPS = 1000
_MANY_ROWS = 300


def _max_splits(stage: FirstStage) -> int:
    """Return the largest number of splits that the default, ``repeats=None``, may use."""
    settings, sample, features = stage.settings, stage.sample, stage.features
    exact = features.share_is_exact and not settings.learners
    if sample.folds.count == 1 or (exact and settings.estimator in ("aipw", "ipw")):
        return 1
    groups, design = sample.effective_groups, stage.design
    rows, width = len(sample.d), design.matrix.width
    if settings.estimator in TRIMMED:
        rows = 2 * min(int(np.count_nonzero(a & stage.inside)) for a in sample.arms)
    large = rows * groups / sample.groups.size >= _MANY_ROWS * width
    if settings.levels == "keep":  # only more groups reduce the noise from their levels
        large &= groups >= _MANY_ROWS * (width - design.row_width)
    if large and groups >= _MANY_GROUPS:
        return 1
    return _MAX_SPLITS_WITH_LEARNERS if settings.learners else _MAX_SPLITS


def for_resampling(
    settings: MundlakSettings, estimate: MundlakEstimate, cov_type: str
) -> MundlakSettings:
    """Return settings with a fixed number of splits, the same for every resample.

    The jackknife uses as many as the estimate did. A bootstrap draw may use fewer,
    unless the user has chosen `repeats`.
    """
    repeats = max(estimate.details.propensities) + 1
    if cov_type == "bootstrap" and settings.repeats is None:
        repeats = repeats_for_bootstrap(repeats, estimate.stats.monte_carlo_error)
    return replace(settings, repeats=repeats)


def over_splits(
    first: FirstStage,
    statistic: Callable[[FirstStage], SplitEstimate],
    known: dict[int, Array] | None = None,
) -> tuple[RepeatedSplits, dict[int, Array]]:
    """Compute `statistic` on the splits that ``repeats=`` asks for.

    Parameters
    ----------
    first : FirstStage
        The first split. All results have their rows and groups in its order.
    statistic : callable
        Computes the estimates on one split.
    known : dict, optional
        The propensity scores of an earlier call. Its splits are then used again, and
        the propensity model is not refitted.

    Returns
    -------
    splits : RepeatedSplits
    propensities : dict
        The propensity scores of each split that gave an estimate, by its number.
    """
    propensities: dict[int, Array] = {}

    def estimate(number: int) -> SplitEstimate:
        if number == 0:
            result = statistic(first)
            propensities[0] = first.propensity
            return result
        stage, order = first.split_again(number)
        if known:
            stage.propensity = known[number][order.rows]
        values, influence = statistic(stage)
        propensities[number] = np.empty(len(order.rows))
        propensities[number][order.rows] = stage.propensity
        in_first_order = np.empty_like(influence)
        in_first_order[order.groups] = influence
        return SplitEstimate(values, in_first_order)

    repeats = first.settings.repeats
    numbers = list(known or range(repeats or _max_splits(first)))
    if known:
        first.propensity = known[0]
    splits = repeat_splits(estimate, numbers, stop_early=not (repeats or known))
    return splits, propensities
