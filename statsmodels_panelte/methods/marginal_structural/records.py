"""What a fit keeps for its results."""

from dataclasses import dataclass
from typing import TypeAlias, cast

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array


@dataclass(frozen=True)
class UnitCounts(Stored):
    """The units with an outcome used, and those given special handling."""

    used: int
    dropped: int = 0
    imputed: int = 0
    bounded: int = 0
    truncated: int = 0


@dataclass(frozen=True)
class StructuralStats(Stored):
    """The statistics that remain after ``remove_data``. Pairs have no `effective_size`."""

    units: UnitCounts
    effective_size: float | None = None


@dataclass(frozen=True, eq=False)
class FittedWeights(Stored):
    """Each outcome's weight, and each row's signed index (`PropensityScores.margin`)."""

    _former_names = ("Weighting",)

    weights: Array
    margin: Array


@dataclass(frozen=True, eq=False)
class StructuralDetails(Stored):
    """The panel's rows whose outcome is used, with their residuals and weights."""

    rows: Array
    resid: Array
    weighting: FittedWeights | None = None


StructuralEstimate: TypeAlias = Estimate[StructuralStats, StructuralDetails]


def from_version_1(estimate: Estimate) -> StructuralEstimate:
    """Replace the dicts of saved format 1 by records."""
    old, details = estimate.details, None
    counts = UnitCounts(**estimate.stats["units"])
    if old:  # empty after remove_data()
        weighting = FittedWeights(old["weights"], old["margin"])
        details = StructuralDetails(old["rows"], old["resid"], weighting)
    stats = StructuralStats(counts, estimate.stats["effective_size"])
    return estimate.with_record(stats, cast(StructuralDetails, details))
