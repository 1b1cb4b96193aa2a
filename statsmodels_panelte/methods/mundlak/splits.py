"""Averaging over several splits of the groups into folds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...support.errors import IdentificationError
from ...support.parallel import progress
from ...support.types import Array
from .nuisance import FirstStage
from .options import TRIMMED, MundlakSettings
from .records import MundlakEstimate

# By default, splits are added until the seed moves their average by this many
# standard errors, as judged from at least `_FEWEST` of them.
_STEADY = 0.125
_STEADY_DRAW = 0.2
_FEWEST = 5
_MOST = 100
_MOST_WITH_LEARNERS = 10
# With this many movers, and rows for each coefficient, one split is steady enough.
_MANY_GROUPS = 1000
_MANY_ROWS = 300


class Summed(NamedTuple):
    """Estimates, and each group's influence on them in a column for each."""

    values: Array
    scores: Array


@dataclass(eq=False)
class Splits:
    """The splits' results, with rows and groups in the order of the first.

    Attributes
    ----------
    values : list of ndarray
        Each split's estimates.
    total : ndarray
        The sum of their scores.
    propensities : dict
        Each split's propensity scores, by its number.
    failed : int
        The number of splits that gave no estimate.
    """

    values: list[Array]
    total: Array
    propensities: dict[int, Array]
    failed: int = 0

    @property
    def seed_share(self) -> Array:
        """The spread of the average over seeds, in standard errors for a fixed seed."""
        count = len(self.values)
        spread = np.std(self.values, axis=0, ddof=count > 1) * np.sqrt(count)
        error = np.linalg.norm(self.total, axis=0)
        return spread / np.where(error > 0, error, np.inf)

    def averaged(self) -> Summed:
        """Return the means, with the scores stretched to hold the spread over seeds."""
        stretch = np.hypot(1, self.seed_share) / len(self.values)
        return Summed(np.mean(self.values, axis=0), self.total * stretch)


def _most_splits(stage: FirstStage) -> int:
    """Return the number of splits at which the default stops, steady or not."""
    settings, sample, features = stage.settings, stage.sample, stage.features
    exact = features.share_is_exact and not settings.learners
    if sample.folds == 1 or (exact and settings.estimator in ("aipw", "ipw")):
        return 1
    groups, design = sample.effective_groups, stage.design
    rows = len(sample.d)
    if settings.estimator in TRIMMED:
        rows = 2 * min(int(np.count_nonzero(a & stage.inside)) for a in sample.arms)
    large = rows * groups / sample.groups.size >= _MANY_ROWS * design.width
    if settings.levels == "keep":  # the levels' noise falls with groups, not with rows
        large &= groups >= _MANY_ROWS * (design.width - design.row_width)
    if large and groups >= _MANY_GROUPS:
        return 1
    return _MOST_WITH_LEARNERS if settings.learners else _MOST


def for_resampling(
    settings: MundlakSettings, estimate: MundlakEstimate, kind: str
) -> MundlakSettings:
    """Fix the number of splits, which must not vary between resamples.

    The jackknife takes the estimate's own. By default a bootstrap draw takes fewer, if
    that adds at most 2% to the standard error.
    """
    repeats = max(estimate.details.propensities) + 1
    if kind == "bootstrap" and settings.repeats is None:
        fraction = min((estimate.stats.seed_share / _STEADY_DRAW) ** 2, 1)
        repeats = max(math.ceil(repeats * fraction), 1)
    return replace(settings, repeats=repeats)


def over_splits(
    first: FirstStage,
    statistic: Callable[[FirstStage], Summed],
    known: dict[int, Array] | None = None,
) -> Splits:
    """Compute `statistic` on the splits that ``repeats=`` asks for.

    `known` holds the propensity scores of an earlier run, whose splits are then used.
    """
    repeats = first.settings.repeats
    numbers = list(known or range(repeats or _most_splits(first)))
    if known:
        first.propensity = known[0]
    with progress(len(numbers), "splits") as bar:
        values, scores = statistic(first)
        splits = Splits([values], scores, {0: first.propensity})
        for number in numbers[1:]:
            bar.update()
            try:
                stage, order = first.split_again(number)
                if known:
                    stage.propensity = known[number][order.rows]
                values, scores = statistic(stage)
            except IdentificationError:
                splits.failed += 1
                continue
            splits.values.append(values)
            splits.total[order.groups] += scores
            splits.propensities[number] = np.empty(len(order.rows))
            splits.propensities[number][order.rows] = stage.propensity
            may_stop = not (repeats or known) and len(splits.values) >= _FEWEST
            if may_stop and (splits.seed_share < _STEADY).all():
                break
    return splits
