"""What a fit keeps for its results."""

from dataclasses import dataclass
from typing import TypeAlias, cast

import pandas as pd

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array


@dataclass(frozen=True, eq=False)
class SlopeStats(Stored):
    """What outlives the data.

    Attributes
    ----------
    movers : int
        Their number.
    square : bool
        Whether T = p.
    cv : Series or None
        The cross-validation criterion by bandwidth, if it chose one.
    columns, common_columns : ndarray
        As in `Design`, for the coefficients that are reported.
    shifts : list of str
        The names of the time shifts.
    error_cov : DataFrame or None
        V, if it was given or estimated.
    """

    bandwidth: float
    stayer_share: float
    movers: int
    square: bool
    cv: pd.Series | None
    columns: Array
    shifts: list[str]
    common_columns: Array
    error_cov: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class SlopeDetails(Stored):
    """For each unit in use: its determinant, whether it stays, and its coefficients."""

    determinant: Array
    stayers: Array
    coefficients: Array


SlopeEstimate: TypeAlias = Estimate[SlopeStats, SlopeDetails]


def from_version_1(estimate: Estimate) -> SlopeEstimate:
    """Replace the dicts of saved format 1 by records."""
    old = estimate.details  # empty after remove_data()
    details = cast(SlopeDetails, SlopeDetails(**old) if old else None)
    return estimate.with_record(SlopeStats(**estimate.stats), details)
