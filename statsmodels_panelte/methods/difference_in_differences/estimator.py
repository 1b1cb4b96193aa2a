"""Running an estimator for each level of the moderator, and averaging its cells."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ...inference.aggregation import EffectGroup, GroupedEffects
from ...inference.estimate import Estimate
from ...inference.event_study import EventStudy, Horizon
from ...inference.influence import Influence
from ...panel.data import Panel
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from ...support.storage import Stored
from ...support.types import Array
from . import cautions, errors
from .cells import CellEffects
from .cohorts import CohortSample, read_cohorts
from .description import describe
from .means import CellMeans, ScoredUnits
from .options import DidOptions

CellEstimator: TypeAlias = Callable[[CohortSample], CellEffects]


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
class DidEstimator:
    """The estimator of the effects by event time, and of their other averages.

    Attributes
    ----------
    options : DidOptions
        The user's choices.
    estimate_cells : callable
        The estimator of the cells.
    """

    options: DidOptions
    estimate_cells: CellEstimator

    def levels(
        self, panel: Panel
    ) -> tuple[list[LevelFit], dict[str, int], list[Caution]]:
        """Estimate each level's cells; also return the rows dropped, and the cautions."""
        whole, dropped = read_cohorts(panel, self.options)
        fits, warnings = [], []
        for level, sample in whole.by_level():
            try:
                if not np.isfinite(sample.cohorts).any():
                    raise errors.nobody_treated(panel)
                cells = self.estimate_cells(sample)
                fits.append(LevelFit(level, sample, cells, _reported(cells, sample)))
            except IdentificationError as error:
                if not level:
                    raise
                warnings.append(cautions.level_without_effects(level, str(error)))
        if not fits:
            raise IdentificationError(str(warnings[0]))
        return fits, dropped, warnings

    def parameters(self, panel: Panel) -> Estimate:
        """Estimate the event study without its influence, which resampling does not need."""
        names: list[str] = []
        values = []
        for fit in self.levels(panel)[0]:
            times, means = fit.by_event_time()
            names += map(fit.name, times)
            values.append(means.values)
        return Estimate(
            np.concatenate(values), names, names, Influence(np.zeros((0, 0)))
        )

    def __call__(self, panel: Panel) -> Estimate[DidCounts, DidDetails]:
        """Estimate the event study."""
        fits, dropped, warnings = self.levels(panel)
        study = EventStudy(panel.treatment, {}, self.options.reference)
        stats, parts = DidCounts(study, {}), []
        for fit in fits:
            times, means = fit.by_event_time()
            parts.append(means)
            _count(stats, fit, times, means)
            for reason, count in fit.cells.dropped.items():
                dropped[reason] = dropped.get(reason, 0) + count
        units = ScoredUnits(panel, parts)
        estimate = units.estimate(list(study.horizons))
        unused = len(panel) - int(units.used.sum()) - sum(dropped.values())
        estimate.sample.dropped = dropped | {"in no comparison": max(unused, 0)}
        levels = [(fit.sample, fit.cells) for fit in fits]
        estimate.about = describe(panel, levels, study, stats.doses)
        estimate.about.warnings += warnings
        details = DidDetails({fit.level: fit.cells.record for fit in fits})
        if stats.doses:
            details.divisors = units.joined([p.totals(p.divisors) for p in parts])
            details.doses = units.joined(
                [p.totals(p.cells.doses.current) for p in parts if p.cells.doses]
            )
        return estimate.with_record(stats, details)

    def grouped(self, panel: Panel, by: str) -> Estimate:
        """Estimate the effects by "cohort", by "calendar" period or by "cell"."""
        found, parts = GroupedEffects({}, {}, {} if by == "cohort" else None), []
        for level, sample, cells, kept in self.levels(panel)[0]:
            keys = [
                EffectGroup.of(by, cohort, time, level)
                if wanted and time >= 0
                else None
                for cohort, time, wanted in zip(
                    cells.cohorts, cells.event_times, kept, strict=True
                )
            ]
            groups, means = CellMeans.by(sample, cells, keys)
            parts.append(means)
            for group, own in zip(groups, means.members.T, strict=True):
                name = group.name(panel)
                found.groups[name], found.switchers[name] = group, cells.mass @ own
                if found.cohort_sizes is not None:
                    found.cohort_sizes[name] = self._cohort_sizes(panel, means, own)
        estimate = ScoredUnits(panel, parts).estimate(list(found.groups))
        return estimate.with_record(None, found)

    def _cohort_sizes(self, panel: Panel, means: CellMeans, own: Array) -> Array:
        """Return the weight of each of the model's units in the cohort of some cells."""
        treated = sparse.csc_array(means.cells.treated)[:, np.flatnonzero(own)]
        sizes = treated.max(axis=1).toarray().ravel()
        units = (
            np.arange(len(sizes)) if means.sample.units is None else means.sample.units
        )
        return np.bincount(units, sizes, panel.unit.size)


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
