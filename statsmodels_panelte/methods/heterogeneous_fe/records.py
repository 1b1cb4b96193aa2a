"""What a fit keeps for its results."""

from dataclasses import dataclass, fields
from typing import TypeAlias

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array


@dataclass(frozen=True, eq=False)
class HeterogeneousStats(Stored):
    """The statistics of a fit, which are kept after ``remove_data``.

    Attributes
    ----------
    terms : list of str
        The names of the columns of X, period dummies included.
    method : str
        How the weight matrix was updated.
    converged : bool
        Whether the GMM met its tolerance.
    moments : int
        The number of conditions in use.
    mover_moments : ndarray
        The positions within (g3, g4) of those in use.
    j, j_df
        Hansen's J and its degrees of freedom; `j` is None if the clusters are too few.
    first_stage_f, zero_pvalue : float or None
        The Anderson-Rubin F for an infinite gamma, and its p-value for gamma = 0. They
        are None if gamma is fixed.
    """

    terms: list[str]
    method: str
    converged: bool
    moments: int
    mover_moments: Array
    j: float | None
    j_df: int
    first_stage_f: float | None
    zero_pvalue: float | None


HeterogeneousEstimate: TypeAlias = Estimate[HeterogeneousStats, None]


def from_version_1(estimate: Estimate) -> HeterogeneousEstimate:
    """Replace the dict of saved format 1 by a record."""
    values = (estimate.stats[field.name] for field in fields(HeterogeneousStats))
    return estimate.with_record(HeterogeneousStats(*values), None)
