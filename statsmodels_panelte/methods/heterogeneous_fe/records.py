"""What a fit keeps for its results."""

from dataclasses import dataclass, fields
from typing import TypeAlias

from ...inference.estimate import Estimate
from ...support.storage import Stored
from ...support.types import Array
from .cautions import WEAK_F, ZERO_LEVEL

#: The `method` of a fit that stops at the three steps of section 3.1.
FIRST_STEP = "first-step"


@dataclass(frozen=True, eq=False)
class HeterogeneousStats(Stored):
    """The statistics of a fit, which are kept after ``remove_data``.

    Attributes
    ----------
    terms : list of str
        The names of the columns of X, period dummies included.
    method : str
        How the weight matrix was updated, or `FIRST_STEP` if there is none.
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
    infinity_pvalue : float or None
        The p-value of that F, which allows for few movers.
    unity_test : (float, int, float) or None
        The Anderson-Rubin statistic for gamma = 1, its degrees of freedom and its p-value.
    """

    terms: list[str]
    method: str
    converged: bool
    moments: int
    mover_moments: Array
    j: float | None
    j_df: int
    first_stage_f: float | None = None
    zero_pvalue: float | None = None
    infinity_pvalue: float | None = None
    unity_test: tuple[float, int, float] | None = None

    @property
    def weak(self) -> bool:
        """Whether the instruments are weak, or the movers too few to show that they are not."""
        if self.first_stage_f is None:
            return False
        return self.first_stage_f < WEAK_F or (self.infinity_pvalue or 0) > 0.05

    @property
    def near_zero(self) -> bool:
        """Whether gamma may be zero, by which eq. 6 divides."""
        return (self.zero_pvalue or 0) > ZERO_LEVEL

    @property
    def gamma_in_doubt(self) -> bool:
        """Whether the usual intervals for gamma, and for what depends on it, may fail."""
        return self.weak or self.near_zero


HeterogeneousEstimate: TypeAlias = Estimate[HeterogeneousStats, None]


def from_version_1(estimate: Estimate) -> HeterogeneousEstimate:
    """Replace the dict of saved format 1 by a record."""
    values = (estimate.stats.get(field.name) for field in fields(HeterogeneousStats))
    return estimate.with_record(HeterogeneousStats(*values), None)
