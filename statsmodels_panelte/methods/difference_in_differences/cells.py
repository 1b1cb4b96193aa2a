"""What an estimator returns: the effect on each cohort in each period.

A *cell* is a cohort g in a period t, and its effect is ATT(g, t). Every parameter that is
reported is a weighted mean of cells, so an estimator only has to give the cells' effects,
and each unit's influence on any weighted sum of them. It is asked for the sums that are
needed, and so never has to hold an array of units by cells.

An estimator is a `CellEstimator`: a `SumsAndUpdates` from a `CohortSample` to a subclass of
`CellEffects`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ...linalg.groups import Groups
from ...linalg.layers import Table
from ...support.cautions import Caution
from ...support.stepwise import SumsAndUpdates
from ...support.types import Array
from .cohorts import CohortSample

#: With up to this many controls, a first stage fits a part of their noise that matters.
FEW_CONTROLS = 25


class UnitTerms(NamedTuple):
    """Each unit's (rows) part in some weighted sums of cells (columns).

    Attributes
    ----------
    influence : ndarray
        The derivative of the sum with respect to the logarithm of the unit's weight,
        through every first stage. The weights on the cells are taken as known.
    control_shares : ndarray or None
        The same weighted sum of the unit's shares of each cell's controls, which add to
        one in a cell. With it, the small-sample correction allows for few controls too.
    """

    influence: Array
    control_shares: Array | None = None


class DoseChanges(NamedTuple):
    """`CellEffects.treated`, times each unit's absolute change from its first dose.

    `current` has the change in the cell's period, and `cumulated` its sum until then.
    """

    current: sparse.sparray
    cumulated: sparse.sparray


@dataclass(kw_only=True)
class CellEffects(ABC):
    """An estimator's effects by cell. Units are numbered as in the sample's panel.

    The cells are those that could be estimated, among the event times that
    ``options.reports``. Cells before treatment are placebos. A cell that is zero by
    construction is left out. With strata, a cohort and period may have a cell in each.

    On a partition, the cells are those of the whole frame, in the same order. Only
    `treated`, `used`, `dropped` and the influence are those of the partition's own units.

    Attributes
    ----------
    cohorts, periods : ndarray of int
        Each cell's first treated period and its own period, as codes of ``panel.periods``.
    effects : ndarray
        Each cell's effect, which is never NaN.
    treated : sparse array, units by cells
        The sampling weight with which each treated unit is behind each cell.
    total_mass : ndarray or None
        The column totals of `treated` over all partitions. They are the weights of the
        cells in every mean. None says that there are no other partitions.
    strata : ndarray or None
        Each cell's stratum. None says that `treated` shows it, as it does if there are no
        other partitions.
    used : ndarray
        A mask of the panel's rows that enter.
    dropped : dict
        The number of other rows by reason, where there is a better one than that they are
        in no comparison.
    impossible : int
        The number of cells that were asked for, but could not be estimated.
    controls : ndarray or None
        The number of control units in each cell, for the summary.
    doses : DoseChanges or None
        For a treatment that is a dose.
    facts, notes, warnings
        Lines for the summary's header and for under its table, and cautions.
    record : Stored or None
        Whatever else the estimator's own results show, such as synthetic weights. It is
        kept in ``results._details.records`` by level of the moderator.
    """

    #: Whether the placebos are common to all cohorts, so that leaving one out changes none.
    common_placebos: ClassVar[bool] = False

    cohorts: Array
    periods: Array
    effects: Array
    treated: sparse.sparray
    used: Array
    total_mass: Array | None = None
    strata: Array | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    impossible: int = 0
    controls: Array | None = None
    doses: DoseChanges | None = None
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)
    record: Any = None

    @property
    def event_times(self) -> Array:
        """Each cell's periods since treatment began."""
        return self.periods - self.cohorts

    @property
    def mass(self) -> Array:
        """The total sampling weight of the treated units behind each cell."""
        if self.total_mass is not None:
            return self.total_mass
        return np.asarray(self.treated.sum(axis=0)).ravel()

    @abstractmethod
    def influence(self, weights: Array) -> UnitTerms:
        """Return each unit's influence on the sums ``effects @ weights``.

        `weights` has a row for each cell and a column for each sum. A treated unit's own
        term is measured around its cell's effect: with weight m out of the cell's M, and
        an estimate of its own of e, it is (m / M) (e - effect).
        """

    def control_totals(self, weights: Array) -> Array:
        """Return the totals of `UnitTerms.control_shares` over all partitions."""
        return weights.sum(axis=0)

    def hidden_influence(self, weights: Array) -> Array | None:
        """Return what the small-sample correction adds to `influence`, if anything.

        It is the part of a unit's noise that is missing from its residual, because the
        estimator's weights or slopes were fitted to that unit.
        """
        return None

    @abstractmethod
    def placebo_sums(
        self, weights: Array, clusters: Groups, whole: bool
    ) -> list[Table]:
        """Return what `placebos` needs, as tables with a row for each cluster of units.

        They must add over partitions. `whole` says that no cluster has units in another.
        """

    @abstractmethod
    def placebos(self, weights: Array, sums: list[Table]) -> Array:
        """Return what the sums ``effects @ weights`` would be if a control were treated.

        Only the cells of one cohort, in one stratum, have a weight. Row j of the result
        has the sums that come out if cluster j alone takes the place of that cohort, and is
        compared with the other controls. It is NaN where j cannot do so. The mean of the
        squares estimates the variance of the sums for one treated cluster, so an estimator
        whose literature centres the placebo effects returns them centred.

        `sums` are the `placebo_sums` of the whole frame, and no row may be read here.
        This is called only for ``cov_type="placebo"``, and for parameters that rest on
        one treated cluster.
        """


#: The steps that estimate the cells of one level of the moderator. On a partition:
#:
#: - the sample is a panel with a binary treatment, and may lack treated units or controls;
#: - it may have no rows at all. It is then given to `prepare` and `estimate`, not to `sums`;
#: - an `IdentificationError` must follow from the totals, and so be raised in `update` or,
#:   from the state, in `estimate`;
#: - `describe` may add the `impossible` cells, and the facts, notes and warnings.
CellEstimator: TypeAlias = SumsAndUpdates[CohortSample, Any, Any, CellEffects]


@dataclass
class CellsInMemory(SumsAndUpdates[CohortSample, CohortSample, None, CellEffects]):
    """A `CellEstimator` that needs all the rows at once, for the reason `why`."""

    function: Callable[[CohortSample], CellEffects]
    why: str

    def why_not_partitioned(self, data: CohortSample) -> str:
        """Say why this estimator needs all the rows at once."""
        return self.why

    def prepare(self, data: CohortSample, whole: bool) -> CohortSample:
        """Return the sample as it is, since `function` does all the work."""
        return data

    def start(self) -> None:
        """Return no state."""

    def finished(self, state: None) -> bool:
        """Say that no sums are needed."""
        return True

    def sums(self, rows: CohortSample, state: None) -> None:
        """Return no sums."""

    def update(self, state: None, total: None) -> None:
        """Return no state."""

    def estimate(self, rows: CohortSample, state: None) -> tuple[CellEffects, None]:
        """Estimate the cells from the whole sample, by calling `function`."""
        return self.function(rows), None

    def describe(
        self, rows: CohortSample, state: None, result: CellEffects, total: None
    ) -> CellEffects:
        """Return the cells, which are already described."""
        return result
