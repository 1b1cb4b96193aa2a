"""Running an estimator for each level of the moderator, and joining its effects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...inference.estimate import Estimate, Sample
from ...inference.event_study import EventStudy, Horizon
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from ...support.storage import Stored
from ...support.types import Array
from . import cautions, errors
from .cells import CellEffects
from .cohorts import CohortSample, read_cohorts
from .description import describe
from .means import CellMeans, cell_means, membership
from .options import DidOptions

CellEstimator: TypeAlias = Callable[[CohortSample], CellEffects]


@dataclass(eq=False)
class DidCounts(Stored):
    """The event study's horizons, and the number of treated units behind each effect."""

    study: EventStudy
    treated: dict[str, int]


@dataclass(eq=False)
class DidDetails(Stored):
    """What is kept for each unit.

    Attributes
    ----------
    records : dict
        The `CellEffects.record` of each level of the moderator, or of "" without one.
    """

    records: dict[str, Any] = field(default_factory=dict)


class LevelFit(NamedTuple):
    """One level's cells. `kept` marks those that are reported."""

    level: str
    sample: CohortSample
    cells: CellEffects
    kept: Array


def _reported(cells: CellEffects, sample: CohortSample) -> Array:
    """Mark the cells that are asked for, and refuse if there is no effect among them."""
    options, times = sample.options, cells.event_times
    kept = options.reports(times)
    if not (kept & (times >= 0)).any():
        raise errors.no_comparison(sample.panel, options)
    if options.balanced and options.leads is not None:
        after = np.unique(np.c_[cells.cohorts, times][kept & (times >= 0)], axis=0)
        horizons = np.bincount(after[:, 0], minlength=sample.panel.periods.size)
        kept &= horizons[cells.cohorts] > options.leads
        if not kept.any():
            raise errors.none_balanced(options.leads)
    return kept


@dataclass
class DidEstimator:
    """The estimator of the effects by event time.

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

    def __call__(self, panel: Panel) -> Estimate[DidCounts, DidDetails]:
        """Estimate the event study."""
        fits, dropped, warnings = self.levels(panel)
        horizons, treated, parts = {}, {}, []
        for fit in fits:
            times = np.where(fit.kept, fit.cells.event_times.astype(object), None)
            times, members = membership(times)
            parts.append(means := cell_means(fit.cells, members))
            for time, mass in zip(times, means.treated.T, strict=True):
                name = f"{panel.treatment}[{time}]" + f"[{fit.level}]" * bool(fit.level)
                fitted = fit.cells.fitted_before and time < self.options.reference + 1
                horizons[name] = Horizon(time, float(mass.sum()), fit.level, fitted)
                treated[name] = int(np.count_nonzero(mass))
        estimate = _joined(panel, fits, parts, list(horizons), dropped)
        study = EventStudy(panel.treatment, horizons, self.options.reference)
        estimate.about = describe(panel, [(f.sample, f.cells) for f in fits], study)
        estimate.about.warnings += warnings
        records = {fit.level: fit.cells.record for fit in fits}
        return estimate.with_record(DidCounts(study, treated), DidDetails(records))


def _joined(
    panel: Panel,
    fits: list[LevelFit],
    parts: list[CellMeans],
    names: list[str],
    dropped: dict[str, int],
) -> Estimate:
    """Join the levels' means into one estimate, with a score for each unit that is used."""
    used = np.logical_or.reduce([f.sample.on_model_rows(f.cells.used) for f in fits])
    scored = panel.unit.any(used)
    places = np.cumsum(scored) - 1

    def stacked(arrays: list[Array]) -> Array:
        if len(arrays) == 1 and len(arrays[0]) == places[-1] + 1 and scored.all():
            return arrays[0]
        whole, start = np.zeros((places[-1] + 1, len(names)), order="F"), 0
        for fit, own in zip(fits, arrays, strict=True):
            units = (
                np.arange(len(own)) if fit.sample.units is None else fit.sample.units
            )
            columns = slice(start, start := start + own.shape[1])
            whole[places[units[scored[units]]], columns] = own[scored[units]]
        return whole

    for fit in fits:
        for reason, count in fit.cells.dropped.items():
            dropped[reason] = dropped.get(reason, 0) + count
    dropped["in no comparison"] = max(int((~used).sum()) - sum(dropped.values()), 0)
    rows, mass = panel.unit.first[scored], stacked([part.treated for part in parts])
    influence = stacked([part.influence for part in parts])
    return Estimate(
        params=np.concatenate([part.values for part in parts]),
        names=names,
        causal=names,
        influence=Influence(influence, rows=rows, per_unit=True),
        sample=Sample(used, dropped, treated=rows[mass.any(axis=1)]),
        correction=TreatedShareCorrection(mass),
    )
