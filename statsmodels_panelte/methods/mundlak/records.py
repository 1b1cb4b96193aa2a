"""What a fit keeps for its results."""

from dataclasses import dataclass
from typing import TypeAlias, cast

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array


@dataclass(frozen=True)
class MundlakStats(Stored):
    """What outlives the data. Only the trimmed estimators have an `overlap_share`.

    `seed_share` is the spread of the estimate over seeds, in standard errors.
    """

    overlap_share: float | None
    split_estimates: tuple[float, ...]
    seed_share: float = 0.0


@dataclass(frozen=True, eq=False)
class MundlakDetails(Stored):
    """Each split's propensity scores, by its number, in the rows' order in split 0."""

    propensities: dict[int, Array]


MundlakEstimate: TypeAlias = Estimate[MundlakStats, MundlakDetails]


def from_version_1(estimate: Estimate) -> MundlakEstimate:
    """Replace the dicts of saved format 1 by records."""
    stats = MundlakStats(estimate.stats.get("overlap_share"), (estimate.params[0],))
    old = estimate.details  # empty for "linear", and after remove_data()
    details = MundlakDetails({0: old["propensity"]}) if old else None
    return estimate.with_record(stats, cast(MundlakDetails, details))
