"""What a fit keeps for its results."""

from dataclasses import dataclass
from typing import TypeAlias, cast

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array, State


@dataclass(frozen=True)
class MundlakStats(Stored):
    """The statistics that are kept after ``remove_data``.

    Attributes
    ----------
    overlap_share : float or None
        The mean of A_i over all groups, for the estimators that have an overlap set.
    split_estimates : tuple of float
        The estimate from each split into folds.
    monte_carlo_error : float
        The standard deviation of the estimate over seeds, in standard errors.
    """

    overlap_share: float | None
    split_estimates: tuple[float, ...]
    monte_carlo_error: float = 0.0

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            state = dict(state)
            state["monte_carlo_error"] = state.pop("seed_share")
        return state


@dataclass(frozen=True, eq=False)
class MundlakDetails(Stored):
    """The propensity scores of each split, by its number, in the first split's row order."""

    propensities: dict[int, Array]


MundlakEstimate: TypeAlias = Estimate[MundlakStats, MundlakDetails]


def from_version_1(estimate: Estimate) -> MundlakEstimate:
    """Replace the dicts of saved format 1 by records."""
    stats = MundlakStats(estimate.stats.get("overlap_share"), (estimate.params[0],))
    old = estimate.details  # empty for "linear", and after remove_data()
    details = MundlakDetails({0: old["propensity"]}) if old else None
    return estimate.with_record(stats, cast(MundlakDetails, details))
