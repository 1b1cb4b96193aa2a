"""What a fit keeps for its results."""

from dataclasses import dataclass
from typing import TypeAlias, cast

import pandas as pd

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array


@dataclass(frozen=True, eq=False)
class SlopeStats(Stored):
    """The statistics of a fit, which are kept after ``remove_data``.

    Attributes
    ----------
    bandwidth, stayer_share : float
        The paper's h and pi.
    movers : int
        The number of movers.
    square : bool
        Whether T = p.
    cv : Series or None
        The cross-validation criterion by bandwidth, if h was chosen that way.
    columns, common_columns : ndarray
        As in `UnitMatrices`, for the coefficients that are reported.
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
    """For each unit in use: its determinant, whether it is a stayer, and its coefficients."""

    determinant: Array
    stayers: Array
    coefficients: Array


SlopeEstimate: TypeAlias = Estimate[SlopeStats, SlopeDetails]


def from_version_1(estimate: Estimate) -> SlopeEstimate:
    """Replace the dicts of saved format 1 by records."""
    old = estimate.details  # empty after remove_data()
    details = cast(SlopeDetails, SlopeDetails(**old) if old else None)
    return estimate.with_record(SlopeStats(**estimate.stats), details)
