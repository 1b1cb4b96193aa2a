"""Imputing the untreated outcome of each treated row, and averaging the differences.

This is Theorem 2 of Borusyak, Jaravel and Spiess (2024). In the notation of `untreated`,
a treated row's effect is r = y~ - z~' b, and a cell's effect is the weighted mean of r
over its rows, whose weights total M.

The placebos are the paper's Test 1: the coefficients of dummies for the last periods
before treatment, in a second regression on the untreated rows. Each cell before treatment
is given the coefficient of its event time, which is common to all cohorts.

It takes two rounds of sums. The first solves both regressions. Only then is it known
which treated rows can be imputed, and the second round sums those by cell.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....linalg.groups import Groups, grouped
from ....linalg.layers import Table
from ....stages.switchers.repeats import repeated_rows
from ....support.errors import IdentificationError, PanelDataError, listing
from ....support.stepwise import SumsAndUpdates
from ....support.types import Array
from ..cells import CellEffects
from ..cohorts import CohortSample
from .cells import FittedRows, ImputedCells
from .columns import DesignColumns, NormalSums
from .covariates import covariate_cautions, covariate_notes, without_slope
from .untreated import (
    MOST_COLUMNS,
    DesignTerm,
    UntreatedDesign,
    UntreatedFit,
    period_cells,
    summed,
    unit_table,
)


@dataclass
class _Regressions:
    """What the first round finds: the two fits, and the cells that are asked for.

    Attributes
    ----------
    fit, with_leads : UntreatedFit
        The regression without the dummies before treatment, and with them.
    change : ndarray
        The `UntreatedFit.unseen_change` of the first.
    starts, places, times : ndarray
        Each cell's `CohortSample.starts`, its group among `period_cells`, and its periods
        since that start. Without anticipation, these are its cohort and its event time.
    leads : ndarray
        The column of the dummy that gives each cell's placebo; -1 if there is none.
    """

    columns: DesignColumns
    fit: UntreatedFit
    with_leads: UntreatedFit
    change: Array
    starts: Array
    places: Array
    times: Array
    leads: Array


class _CellSums(NamedTuple):
    """The sums of the second round. All but the last have a row for each cell.

    Attributes
    ----------
    mass, residuals, design
        The sums of w, of w r and of w z~ over the rows that are imputed.
    tested, with_reference : ndarray
        The weight of the rows that have a placebo's dummy, and of those among them whose
        unit has a row before every placebo.
    controls : list of ndarray
        `FittedRows.control_mass` for the two regressions.
    """

    mass: Array
    residuals: Array
    design: Table
    tested: Array
    with_reference: Array
    controls: list[Array]


class _ImputationState(NamedTuple):
    """The findings of the two rounds, once they are made."""

    regressions: _Regressions | None = None
    totals: _CellSums | None = None


def _cohort_effects(sample: CohortSample) -> Groups | None:
    """Return the cohorts as effects, for cross-sections whose units are not groups."""
    panel = sample.panel
    if not sample.cross_sections:
        return None
    several_periods = panel.unit.varies(panel.periods.codes).any()
    if several_periods and repeated_rows(panel) is not None:
        return None
    _, numbers = np.unique(sample.cohorts, return_inverse=True)
    groups = Groups.of(panel.unit.expand(numbers))
    return groups if panel.strata is None else groups.crossed(panel.strata)


class _ImputationRows:
    """A partition's rows, and the work on them that a fit in memory does only once.

    Attributes
    ----------
    asked : ndarray
        The rows of treated units at the event times that are reported.
    keys, cells : ndarray, Groups
        The cells of those rows in this partition. A key numbers the start and the place.
    leads : DesignTerm
        A dummy for each event time of a placebo, the latest first.
    """

    def __init__(self, sample: CohortSample) -> None:
        self.sample, panel, options = sample, sample.panel, sample.options
        self.groups, self.periods = _cohort_effects(sample), period_cells(panel)
        # The never treated get the start 0, which no other unit has: it is seen earlier.
        treated = np.isfinite(sample.starts)
        starts = panel.unit.expand(np.where(treated, sample.starts, 0).astype(np.intp))
        times = panel.periods.codes - starts
        reported = (starts > 0) & options.reports(times - options.anticipation)
        self.asked = np.flatnonzero(reported)
        keys = starts[self.asked] * self.periods.size + self.periods.codes[self.asked]
        self.keys, self.cells = grouped(keys)
        self.late = ~sample.untreated[self.asked]
        early = reported & sample.untreated
        codes = (-1 - times) * early
        self.leads = DesignTerm(Groups(codes, codes.max(initial=0) + 1), early)
        self._design: UntreatedDesign | None = None
        self._imputed: _ImputedRows | None = None

    def design(self, columns: DesignColumns | None = None) -> UntreatedDesign:
        """Return the design with the whole frame's columns, or else with its own."""
        if self._design is None or self._design.columns is not columns:
            panel, untreated = self.sample.panel, self.sample.untreated
            self._design = UntreatedDesign(
                panel, untreated, self.groups, self.leads, columns
            )
        return self._design

    def imputed(self, found: _Regressions) -> "_ImputedRows":
        """Apply the regressions to these rows."""
        if self._imputed is None:
            self._imputed = _ImputedRows(self, found)
        return self._imputed


class _ImputedRows:
    """A partition's rows, given the regressions.

    Attributes
    ----------
    residuals : ndarray
        The residual r of every row.
    controls : ndarray
        A mask of the untreated rows without a placebo's dummy.
    cells : Groups
        The cell of each of the rows that are asked for, as the whole frame numbers them.
    mass, imputed, tested, with_reference : ndarray
        For each of those rows, its weight, and whether it counts in those `_CellSums`.
    """

    def __init__(self, rows: _ImputationRows, found: _Regressions) -> None:
        sample, asked, design = rows.sample, rows.asked, rows.design(found.columns)
        self.residuals = design.y - design.predicted(found.fit.params)
        keys = found.starts * rows.periods.size + found.places
        # The example units lack some rows, and so may show a cell that the frame has not.
        # Their estimate is discarded, so any cell will do for it.
        codes = rows.cells.expand(np.searchsorted(keys[:-1], rows.keys))
        self.cells, self.mass = Groups(codes, len(keys)), sample.panel.mass[asked]
        self.imputed = rows.late & design.can_be_imputed(found.change)[asked]
        self.tested = self.cells.expand(found.leads >= 0)
        self.controls = sample.untreated.copy()
        self.controls[asked] &= ~self.tested
        units = rows.groups or sample.panel.unit
        self.with_reference = self.tested & units.any(self.controls)[units.codes[asked]]


def _solved(sums: NormalSums, keys: Array) -> _Regressions:
    """Solve both regressions, and find the dummy of each cell before treatment."""
    columns, fit = sums.columns, UntreatedFit.of(sums)
    with_leads = fit.with_leads(sums)
    starts, places = np.divmod(keys, columns.strata * columns.periods)
    times = places % columns.periods - starts
    leads = columns.leads[(-1 - times).clip(0)]
    leads[(times >= 0) | ~with_leads.kept[leads]] = -1
    change = fit.unseen_change(sums)
    return _Regressions(columns, fit, with_leads, change, starts, places, times, leads)


def _nothing_to_impute(found: _Regressions) -> None:
    """Raise an error if covariates without a slope are why no row can be imputed."""
    if lost := without_slope(found.columns, found.fit):
        raise IdentificationError(
            "No treated row can be imputed. The untreated rows do not determine the slope "
            f"of {listing(lost)}, so remove that from the formula; and check that some unit "
            "is untreated in the periods of treatment."
        )


def _effects(
    found: _Regressions, totals: _CellSums, made: Array
) -> tuple[Array, Table, Table]:
    """Return the effects of the cells `made`, and the `FittedRows.gradients` of each fit."""
    mass, leads = totals.mass[made], found.leads[made]
    reciprocals, early = 1 / np.where(mass > 0, mass, np.inf), leads >= 0
    imputed = totals.residuals[made] * reciprocals
    dummies = Groups(leads[early], found.columns.size)
    return (
        np.where(early, found.with_leads.params[leads], imputed),
        totals.design[made] * -reciprocals[:, None],
        unit_table(early, dummies, np.ones(len(dummies.codes))),
    )


def _without_reference(found: _Regressions, totals: _CellSums) -> Array:
    """Mark the cells of the placebos in which no unit has a row before every placebo.

    A placebo is measured from such earlier rows. Its noise is mostly that of the units
    that have one, however many have none. So those alone count as the treated behind it,
    unless there are none.
    """
    return ~np.isin(found.times, found.times[totals.with_reference > 0])


class ImputationEstimator(
    SumsAndUpdates[CohortSample, _ImputationRows, _ImputationState, CellEffects]
):
    """The steps that estimate the effect on each cohort in each period, and the placebos."""

    def why_not_partitioned(self, data: CohortSample) -> str | None:
        """Refuse a regression that may be too large in some partition."""
        panel = data.panel
        most = period_cells(panel).size + panel.periods.size * len(panel.x.names)
        if most > MOST_COLUMNS:
            return f"there may be over {MOST_COLUMNS:,} period effects and slopes"
        return None

    def prepare(self, data: CohortSample, whole: bool) -> _ImputationRows:
        """Find each row's cell."""
        if data.options.controls == "never":
            raise PanelDataError(
                "estimator='imputation' is fitted to every untreated row, so controls='never' "
                "does not apply. Remove it, or use estimator='dr'."
            )
        return _ImputationRows(data)

    def start(self) -> _ImputationState:
        """Return the state in which nothing is known."""
        return _ImputationState()

    def finished(self, state: _ImputationState) -> bool:
        """Tell whether the cells have been summed."""
        return state.totals is not None

    def sums(
        self, rows: _ImputationRows, state: _ImputationState
    ) -> tuple[NormalSums, pd.Series] | _CellSums:
        """Return the normal equations and the cells that occur, and then the cells' sums."""
        if (found := state.regressions) is None:
            return rows.design().sums(), pd.Series(rows.cells.counts, rows.keys)
        design, own = rows.design(found.columns), rows.imputed(found)
        chosen = np.flatnonzero(own.imputed)
        imputed, mass = rows.asked[chosen], own.mass[chosen]
        cells = Groups(own.cells.codes[chosen], own.cells.size)
        return _CellSums(
            mass=cells.sum(mass),
            residuals=cells.sum(own.residuals[imputed], mass),
            design=design.totals(imputed, cells, mass),
            tested=own.cells.sum(own.tested, own.mass),
            with_reference=own.cells.sum(own.with_reference, own.mass),
            controls=[
                rows.periods.sum(design.weights),
                rows.periods.sum(own.controls, design.weights),
            ],
        )

    def update(
        self, state: _ImputationState, total: tuple[NormalSums, pd.Series] | _CellSums
    ) -> _ImputationState:
        """Solve the regressions, or keep the cells' sums."""
        if not isinstance(total, _CellSums):
            sums, cells = total
            return _ImputationState(_solved(sums, np.sort(cells.index)))
        assert state.regressions is not None
        if not total.mass.any():
            _nothing_to_impute(state.regressions)
        return state._replace(totals=total)

    def estimate(
        self, rows: _ImputationRows, state: _ImputationState
    ) -> tuple[ImputedCells, None]:
        """Return the cells that could be estimated, with this partition's part in them."""
        found, totals = state
        assert found is not None
        assert totals is not None
        sample, panel = rows.sample, rows.sample.panel
        design, own = rows.design(found.columns), rows.imputed(found)
        everyone = _without_reference(found, totals)
        mass = totals.mass + np.where(everyone, totals.tested, totals.with_reference)
        made = np.flatnonzero(mass)
        effects, of_imputed, of_placebos = _effects(found, totals, made)

        placebos = own.with_reference | (own.tested & own.cells.expand(everyone))
        chosen = np.flatnonzero((own.imputed | placebos) & own.cells.expand(mass > 0))
        behind, codes = rows.asked[chosen], own.cells.codes[chosen]
        cells = Groups((np.cumsum(mass > 0) - 1)[codes], len(made))
        counts = np.bincount(panel.unit.codes[behind], minlength=panel.unit.size)
        weights = own.mass[chosen]
        deviations = (own.residuals[behind] - cells.expand(effects)) * weights
        deviations *= cells.expand((totals.mass > 0)[made] / mass[made])

        used = sample.untreated.copy()
        used[rows.asked] |= own.imputed
        lost = np.zeros(len(panel), dtype=bool)
        lost[rows.asked] = rows.late & ~own.imputed
        count = int(np.count_nonzero(sample.on_model_rows(lost)))
        before = design.y - design.predicted(found.with_leads.params)
        return ImputedCells(
            cohorts=found.starts[made] + sample.options.anticipation,
            periods=found.places[made] % panel.periods.size,
            effects=effects,
            treated=summed(unit_table(counts, cells, weights)),
            total_mass=mass[made],
            strata=found.places[made] // panel.periods.size,
            used=used,
            dropped={"treated, and cannot be imputed": count} if count else {},
            sample=sample,
            design=design,
            imputation=FittedRows(
                found.fit,
                own.residuals,
                sample.untreated,
                totals.controls[0],
                of_imputed,
            ),
            pretrend=FittedRows(
                found.with_leads, before, own.controls, totals.controls[1], of_placebos
            ),
            places=found.places[made],
            own=unit_table(counts, cells, deviations),
        ), None

    def describe(
        self,
        rows: _ImputationRows,
        state: _ImputationState,
        result: CellEffects,
        total: None,
    ) -> CellEffects:
        """Count the cells that cannot be imputed, and say how covariates and placebos enter."""
        found, totals = state
        assert found is not None
        assert totals is not None
        notes, tested = covariate_notes(found.columns, found.fit), found.leads >= 0
        if tested.any():
            first = found.times[tested].min() - rows.sample.options.anticipation
            notes.append(
                "The placebos come from a regression on the untreated rows, and are measured "
                f"from the periods before event time {first}."
            )
        return replace(
            result,
            impossible=int(np.count_nonzero((found.times >= 0) & (totals.mass == 0))),
            notes=notes,
            warnings=covariate_cautions(rows.sample.panel, found.columns, found.fit),
        )
