"""Running an estimator for each level of the moderator, and averaging its cells."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...inference.aggregation import EffectGroup, GroupedEffects
from ...inference.estimate import Estimate
from ...inference.event_study import EventStudy, Horizon
from ...inference.influence import Influence
from ...panel.data import Panel
from ...partitions.errors import NeedsRows
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from ...support.stepwise import SumsAndUpdates, Total
from ...support.storage import Stored
from ...support.types import Array
from . import cautions, errors
from .cells import CellEffects, CellEstimator
from .cluster_sums import TablesByCluster
from .cohorts import CROSS_SECTIONS_NEED_ROWS, CohortCensus, CohortSample, read_cohorts
from .correction import SummedCohortCorrection
from .description import SampleFacts, describe
from .means import CellMeans, ScoredUnits
from .options import DidOptions


@dataclass(eq=False)
class DidCounts(Stored):
    """The event study's horizons, and what is behind each parameter, by its name.

    Attributes
    ----------
    study : EventStudy
        The horizons.
    treated, controls : dict
        The number of treated units, and the fewest controls that any of their cells has.
    doses : dict
        The total change from the first dose; empty for a binary treatment.
    """

    study: EventStudy
    treated: dict[str, int]
    controls: dict[str, int] = field(default_factory=dict)
    doses: dict[str, float] = field(default_factory=dict)


@dataclass(eq=False)
class DidDetails(Stored):
    """What is kept for each unit.

    Attributes
    ----------
    records : dict
        The `CellEffects.record` of each level of the moderator, or of "" without one.
    divisors, doses : ndarray or None
        For doses: each score's (rows) part of each parameter's (columns) `Horizon.switchers`
        and `DidCounts.doses`.
    """

    records: dict[str, Any] = field(default_factory=dict)
    divisors: Array | None = None
    doses: Array | None = None


class LevelFit(NamedTuple):
    """One level's cells. `kept` marks those that are reported."""

    level: str
    sample: CohortSample
    cells: CellEffects
    kept: Array

    def by_event_time(self) -> tuple[list[int], CellMeans]:
        """Return the event times, and the mean of each one's cells."""
        times = np.where(self.kept, self.cells.event_times.astype(object), None)  # type: ignore[call-overload]
        return CellMeans.by(self.sample, self.cells, times)

    def name(self, time: int) -> str:
        """Name the parameter of an event time."""
        name = f"{self.sample.panel.treatment}[{time}]"
        return f"{name}[{self.level}]" if self.level else name


def _reported(cells: CellEffects, sample: CohortSample) -> Array:
    """Mark the cells that are asked for, and refuse if there is no effect among them."""
    options, times = sample.options, cells.event_times
    kept = options.reports(times)
    effects = kept & (times >= 0)
    if cells.doses is not None:  # nothing can be divided by a dose of zero
        current, cumulated = (np.ravel(part.sum(axis=0)) > 0 for part in cells.doses)
        effects &= current
        kept &= cumulated | (not options.normalized)
    if not effects.any():
        raise errors.no_comparison(sample.panel, options)
    if options.balanced and options.leads is not None:
        after = np.unique(np.c_[cells.cohorts, times][kept & (times >= 0)], axis=0)
        horizons = np.bincount(after[:, 0], minlength=sample.panel.periods.size)
        complete = horizons[cells.cohorts] > options.leads
        if not (kept & complete).any():
            raise errors.none_balanced(options.leads)
        kept &= complete | (cells.common_placebos & (times <= options.reference))
    return kept


@dataclass
class DidRows:
    """One partition's cohorts, by level of the moderator.

    Attributes
    ----------
    panel, whole
        The rows that the model read, and whether there are no other partitions.
    samples, dropped, census
        The sample of each level, and what else `read_cohorts` found.
    prepared : dict
        By level, what the `CellEstimator` has prepared so far.
    fits : list of LevelFit
        The levels' cells, once they have been estimated.
    total : callable or None
        For the example units of a Dask frame, the way to make a pass over that frame.
    """

    panel: Panel
    whole: bool
    samples: dict[str, CohortSample]
    dropped: dict[str, int]
    census: CohortCensus
    prepared: dict[str, Any] = field(default_factory=dict)
    fits: list[LevelFit] = field(default_factory=list)
    total: "Total[DidRows] | None" = None


class DidState(NamedTuple):
    """What the passes have found.

    Attributes
    ----------
    census : CohortCensus or None
        That of the whole frame; None before the first pass.
    treated : dict
        The number of treated units in each level that has rows.
    levels : dict
        For each level with treated units, the state of the `CellEstimator`, or else the
        `IdentificationError` that it raised.
    """

    census: CohortCensus | None
    treated: dict[str, int]
    levels: dict[str, Any]


class DidSums(NamedTuple):
    """What a pass adds up over the partitions.

    Attributes
    ----------
    census, treated
        As in `DidState`.
    levels : dict
        For each level that is not finished, the sums of the `CellEstimator`. In memory,
        the `IdentificationError` that it raised may stand in their place.
    partitions : int
        The number of partitions of a Dask frame; zero in memory.
    """

    census: CohortCensus
    treated: dict[str, int]
    levels: dict[str, Any]
    partitions: int


@dataclass
class DidEstimator(SumsAndUpdates[Panel, DidRows, DidState, Estimate]):
    """The estimator of the effects by event time.

    It takes the steps of `estimate_cells` for all levels of the moderator together, and
    averages the cells.

    Attributes
    ----------
    options : DidOptions
        The user's choices.
    estimate_cells : CellEstimator
        The estimator of the cells.
    """

    # A partition sums its correction by cluster, and does so for one clustering only.
    uses_clusters, clusters_two_ways = True, False

    options: DidOptions
    estimate_cells: CellEstimator

    def why_not_partitioned(self, data: Panel) -> str | None:
        """Give the reason of the estimator of the cells, or of the example units' rows."""
        sample = CohortSample(data, self.options, data.cohorts)
        if why := self.estimate_cells.why_not_partitioned(sample):
            return why
        try:
            read_cohorts(data, self.options, whole=False)
        except NeedsRows as reason:
            return str(reason)
        return None

    def prepare(self, data: Panel, whole: bool) -> DidRows:
        """Find the cohorts."""
        sample, dropped, census = read_cohorts(data, self.options, whole)
        return DidRows(data, whole, dict(sample.by_level()), dropped, census)

    def _prepared(self, rows: DidRows, level: str) -> Any:
        if level not in rows.prepared:
            sample = rows.samples[level]
            rows.prepared[level] = self.estimate_cells.prepare(sample, rows.whole)
        return rows.prepared[level]

    def start(self) -> DidState:
        """Return the state before any data have been seen."""
        return DidState(None, {}, {})

    def _unfinished(self, own: Any) -> bool:
        """Tell whether a level with this state needs another pass."""
        failed = isinstance(own, IdentificationError)
        return not (failed or self.estimate_cells.finished(own))

    def finished(self, state: DidState) -> bool:
        """Tell whether every level has its effects, or has failed."""
        running = any(map(self._unfinished, state.levels.values()))
        return state.census is not None and not running

    def sums(self, rows: DidRows, state: DidState) -> DidSums:
        """Count a partition's cohorts, and take the sums of each unfinished level."""
        steps, found = self.estimate_cells, {}
        treated = {
            level: int(np.isfinite(sample.cohorts).sum())
            for level, sample in rows.samples.items()
            if len(sample.panel)
        }
        levels = state.levels
        if state.census is None:
            wanted = (level for level in treated if treated[level] or not rows.whole)
            levels = dict.fromkeys(wanted, steps.start())
        for level, own in levels.items():
            if level in treated and self._unfinished(own):
                try:
                    found[level] = steps.sums(self._prepared(rows, level), own)
                except IdentificationError as error:
                    if not rows.whole:
                        raise
                    found[level] = error
        return DidSums(rows.census, treated, found, int(not rows.whole))

    def update(self, state: DidState, total: DidSums) -> DidState:
        """Take a step in each level that is not finished."""
        census, treated, found, partitions = total
        if partitions and not census.followed:
            raise NeedsRows(CROSS_SECTIONS_NEED_ROWS)
        steps, levels = self.estimate_cells, {}
        for level in filter(treated.get, treated):
            own = state.levels.get(level, steps.start())
            if isinstance(found.get(level), IdentificationError):
                own = found[level]
            elif self._unfinished(own):
                try:
                    own = steps.update(own, found.get(level))
                except IdentificationError as error:
                    own = error
            levels[level] = own
        return DidState(census, treated, levels)

    def solve(self, rows: DidRows, total: Total[DidRows]) -> DidState:
        """Return the final state, and keep the way to make one more pass, for placebos."""
        rows.total = None if rows.whole else total
        return super().solve(rows, total)

    def _fit_levels(
        self, rows: DidRows, state: DidState
    ) -> tuple[dict[str, Any], list[Caution]]:
        """Set ``rows.fits``; return the levels' sums for `describe`, and the cautions."""
        if state.census is not None and not rows.whole:
            state.census.check(rows.panel, self.options)
        rows.fits, sums, warnings = [], {}, []
        for level, sample in rows.samples.items():
            if level not in state.treated:
                continue
            try:
                if not state.treated[level]:
                    raise errors.nobody_treated(rows.panel)
                if isinstance(own := state.levels[level], IdentificationError):
                    raise own
                prepared = self._prepared(rows, level)
                cells, sums[level] = self.estimate_cells.estimate(prepared, own)
                kept = _reported(cells, sample)
                rows.fits.append(LevelFit(level, sample, cells, kept))
            except IdentificationError as error:
                if not level:
                    raise
                warnings.append(cautions.level_without_effects(level, str(error)))
        if not rows.fits:
            raise IdentificationError(str(warnings[0]))
        return sums, warnings

    def levels(self, panel: Panel) -> list[LevelFit]:
        """Estimate each level's cells from data in memory."""
        rows = self.prepare(panel, True)
        self._fit_levels(rows, self.solve_in_memory(rows))
        return rows.fits

    def parameters(self, panel: Panel) -> Estimate:
        """Estimate the event study without its influence, which resampling does not need."""
        names: list[str] = []
        values = []
        for fit in self.levels(panel):
            times, means = fit.by_event_time()
            names += map(fit.name, times)
            values.append(means.values)
        return Estimate(
            np.concatenate(values), names, names, Influence(np.zeros((0, 0)))
        )

    def _means(self, fit: LevelFit) -> tuple[list[Any], CellMeans]:
        """Return the keys of one level's parameters, and the means that give them."""
        return fit.by_event_time()

    def _placebo_sums(
        self, state: DidState, lone: Array, rows: DidRows
    ) -> TablesByCluster:
        """Sum a partition by cluster, for the placebos of the parameters at `lone`."""
        self._fit_levels(rows, state)
        parts = [self._means(fit)[1] for fit in rows.fits]
        return ScoredUnits(rows.panel, parts).placebo_sums(lone)

    def _estimate_of(
        self, rows: DidRows, state: DidState, units: ScoredUnits, names: list[str]
    ) -> Estimate:
        """Return the estimate. On a Dask frame, it finds placebos only if it needs them."""
        estimate = units.estimate(names, rows.whole)
        if (total := rows.total) is not None:
            assert isinstance(estimate.correction, SummedCohortCorrection)
            estimate.correction.placebos = lambda lone: units.placebo_variance(
                lone, total(partial(self._placebo_sums, state, lone))
            )
        return estimate

    def estimate(
        self, rows: DidRows, state: DidState
    ) -> tuple[Estimate[DidCounts, DidDetails], Any]:
        """Estimate the event study, with the influence of a partition's units."""
        sums, warnings = self._fit_levels(rows, state)
        panel, fits, dropped = rows.panel, rows.fits, dict(rows.dropped)
        study = EventStudy(panel.treatment, {}, self.options.reference)
        stats, parts = DidCounts(study, {}), []
        for fit in fits:
            times, means = fit.by_event_time()
            parts.append(means)
            _count(stats, fit, times, means)
            for reason, count in fit.cells.dropped.items():
                dropped[reason] = dropped.get(reason, 0) + count
        units = ScoredUnits(panel, parts)
        estimate = self._estimate_of(rows, state, units, list(study.horizons))
        unused = len(panel) - int(units.used.sum()) - sum(dropped.values())
        estimate.sample.dropped = dropped | {"in no comparison": max(unused, 0)}
        estimate.about.warnings = warnings
        details = DidDetails({fit.level: fit.cells.record for fit in fits})
        if stats.doses:
            details.divisors = units.joined([p.totals(p.divisors) for p in parts])
            details.doses = units.joined(
                [p.totals(p.cells.doses.current) for p in parts if p.cells.doses]
            )
        facts = SampleFacts.of(panel, [(fit.sample, fit.cells) for fit in fits])
        return estimate.with_record(stats, details), (sums, stats.treated, facts)

    def describe(
        self, rows: DidRows, state: DidState, result: Estimate, total: Any
    ) -> Estimate:
        """Add the numbers of treated units, and the summary's lines."""
        sums, result.stats.treated, facts = total
        steps, stats, levels = self.estimate_cells, result.stats, []
        for level, sample, cells, _ in rows.fits:
            own = rows.prepared[level], state.levels[level]
            levels.append((sample, steps.describe(*own, cells, sums[level])))
        about = describe(rows.panel, levels, stats.study, stats.doses, facts)
        about.warnings += result.about.warnings
        result.about = about
        return result


@dataclass
class GroupedEstimator(DidEstimator):
    """The estimator of the effects `by` "cohort", by "calendar" period or by "cell"."""

    by: str

    def _means(self, fit: LevelFit) -> tuple[list[Any], CellMeans]:
        level, sample, cells, kept = fit
        keys = [
            EffectGroup.of(self.by, cohort, time, level)
            if wanted and time >= 0
            else None
            for cohort, time, wanted in zip(
                cells.cohorts, cells.event_times, kept, strict=True
            )
        ]
        return CellMeans.by(sample, cells, keys)

    def estimate(self, rows: DidRows, state: DidState) -> tuple[Estimate, None]:
        """Estimate the groups' effects, with the influence of a partition's units."""
        self._fit_levels(rows, state)
        panel, by = rows.panel, self.by
        found, parts = GroupedEffects({}, {}, {} if by == "cohort" else None), []
        for fit in rows.fits:
            cells, (groups, means) = fit.cells, self._means(fit)
            parts.append(means)
            for group, own in zip(groups, means.members.T, strict=True):
                name = group.name(panel)
                found.groups[name], found.switchers[name] = group, cells.mass @ own
                if found.cohort_sizes is not None:
                    found.cohort_sizes[name] = _cohort_sizes(panel, means, own)
        units = ScoredUnits(panel, parts)
        estimate = self._estimate_of(rows, state, units, list(found.groups))
        if rows.whole:
            return estimate.with_record(None, found), None
        return found.on_partition(panel, estimate), None

    def describe(
        self, rows: DidRows, state: DidState, result: Estimate, total: None
    ) -> Estimate:
        """Add nothing, since an aggregate has the description of its fit."""
        return result


def _cohort_sizes(panel: Panel, means: CellMeans, own: Array) -> Array:
    """Return the weight of each of the model's units in the cohort of some cells."""
    treated = sparse.csc_array(means.cells.treated)[:, np.flatnonzero(own)].tocoo()
    units, sizes = means.sample.units, np.zeros(panel.unit.size)
    owners = treated.row if units is None else units[treated.row]
    np.maximum.at(sizes, owners, treated.data)
    return sizes


def _count(stats: DidCounts, fit: LevelFit, times: list[int], means: CellMeans) -> None:
    """Record one level's horizons, and the units behind them."""
    cells = fit.cells
    treated = np.count_nonzero(means.totals(cells.treated), axis=0)
    doses = cells.doses and np.asarray(cells.doses.current.sum(axis=0)).ravel()
    for j, (time, own) in enumerate(zip(times, means.members.T, strict=True)):
        name = fit.name(time)
        total = float(1 / means.factors[:, j].max())
        stats.study.horizons[name] = Horizon(time, total, fit.level)
        stats.treated[name] = int(treated[j])
        if cells.controls is not None:
            stats.controls[name] = int(cells.controls[own].min())
        if doses is not None:
            stats.doses[name] = float(doses @ own)
