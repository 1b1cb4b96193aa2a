"""Averaging a cross-fitted estimate over several random splits into folds.

One split leaves the estimate dependent on the seed. The mean of S splits has 1 / S of
that variance, and what remains of it is added to the sampling variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...support.errors import IdentificationError
from ...support.parallel import progress
from ...support.types import Array

# Splits are added until the Monte Carlo error of their mean is below this fraction of
# the standard error. It is not judged from fewer than `_MIN_SPLITS` splits.
_TARGET_ERROR = 0.125
_MIN_SPLITS = 5
# The same fraction for a bootstrap draw. It adds 2% to the bootstrap's standard error.
_TARGET_ERROR_OF_DRAW = 0.2


class SplitEstimate(NamedTuple):
    """Estimates, and their influence: a row for each group, a column for each estimate."""

    values: Array
    influence: Array


@dataclass(eq=False)
class RepeatedSplits:
    """The results of several splits into folds.

    Attributes
    ----------
    values : list of ndarray
        The estimates of each split.
    total_influence : ndarray
        The groups' influence, summed over the splits.
    failed : int
        The number of splits that gave no estimate.
    """

    values: list[Array]
    total_influence: Array
    failed: int = 0

    @property
    def monte_carlo_error(self) -> Array:
        """The standard deviation of the mean over seeds, in standard errors.

        With S splits it is ``sd(estimates) / sqrt(S)``, divided by the norm of the mean
        influence. It is zero for a single split, from which it cannot be estimated.
        """
        count = len(self.values)
        spread = np.std(self.values, axis=0, ddof=count > 1) * np.sqrt(count)
        error = np.linalg.norm(self.total_influence, axis=0)
        return spread / np.where(error > 0, error, np.inf)

    def averaged(self) -> SplitEstimate:
        """Return the mean estimates and the mean influence.

        The influence is multiplied by ``sqrt(1 + monte_carlo_error**2)``, so that the
        variance computed from it includes the variance over seeds.
        """
        factor = np.hypot(1, self.monte_carlo_error) / len(self.values)
        mean = np.mean(self.values, axis=0)
        return SplitEstimate(mean, self.total_influence * factor)


def seed_of_split(seed: int, number: int) -> int:
    """Derive the seed of a later split from the user's seed and the split's number."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def repeat_splits(
    estimate: Callable[[int], SplitEstimate], numbers: Sequence[int], stop_early: bool
) -> RepeatedSplits:
    """Compute an estimate on each of several splits.

    Parameters
    ----------
    estimate : callable
        Takes a split's number, and returns its estimates, with the groups in the same
        order for every split. An `IdentificationError` on the first split is raised.
        On a later one it is counted, and the split is left out.
    numbers : sequence of int
        The numbers of the splits.
    stop_early : bool
        Whether to stop as soon as the Monte Carlo error of every estimate is below an
        eighth of its standard error.
    """
    with progress(len(numbers), "splits") as bar:
        values, influence = estimate(numbers[0])
        splits = RepeatedSplits([values], influence)
        for number in numbers[1:]:
            bar.update()
            try:
                values, influence = estimate(number)
            except IdentificationError:
                splits.failed += 1
                continue
            splits.values.append(values)
            splits.total_influence += influence
            may_stop = stop_early and len(splits.values) >= _MIN_SPLITS
            if may_stop and (splits.monte_carlo_error < _TARGET_ERROR).all():
                break
    return splits


def repeats_for_bootstrap(repeats: int, monte_carlo_error: float) -> int:
    """Return how many splits a bootstrap draw needs, given those of the estimate.

    A draw takes fewer than the estimate did if that adds at most 2% to the standard error.
    """
    fraction = min((monte_carlo_error / _TARGET_ERROR_OF_DRAW) ** 2, 1)
    return max(math.ceil(repeats * fraction), 1)
