"""What the summary says of a difference in differences."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...inference.estimate import Description
from ...inference.event_study import EventStudy
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...partitions.by_unit import coded
from ...stages.switchers.comparisons import first_changes_follow_gap
from ...stages.switchers.repeats import repeated_rows
from ...support.cautions import Caution, Cure
from ...support.errors import show
from . import cautions
from .cells import CellEffects
from .cohorts import CohortSample
from .errors import unit_label
from .options import SYNTHETIC, TWO_PERIOD, DidOptions

ESTIMATOR_NAMES = {
    "dr": "doubly robust",
    "reg": "regression",
    "ipw": "weighting",
    "imputation": "imputation",
    "synthetic": "synthetic DiD",
    "synthetic_control": "synthetic control",
}


def assumptions(options: DidOptions) -> str:
    """Say what makes the estimates causal."""
    trend = "the treated units would have followed the trend of their controls"
    if options.estimator in SYNTHETIC:
        trend = "the treated units would have followed their synthetic control"
    if options.eligible:
        trend = (
            "the gap between the eligible and the others would have followed the same "
            "trend among the treated as among their controls"
        )
    ahead = "is not anticipated"
    if options.anticipation:
        ahead = f"has no effect before event time {-options.anticipation}"
    return f"Without treatment, {trend}, given any covariates; treatment {ahead}."


def _estimand(panel: Panel, sample: CohortSample, last: int) -> str:
    options, d, y = sample.options, panel.treatment, panel.outcome
    when = f"0 to {last} periods after" if last else "in the period in which"
    by = f", for each value of {panel.by.name}" if panel.by else ""
    within = f" in the same {panel.strata.name}" if panel.strata else ""
    never = options.controls == "never"
    if sample.doses:
        scale = ", per unit of the dose cumulated since then" * options.normalized
        return (
            f"The average effect on {y} of the path of {d}, compared with keeping its "
            f"first value, {when} it first changes{scale}{by}, against units{within} with "
            f"the same first value that {'never change' if never else 'have not changed yet'}."
        )
    whom = (
        f"the eligible ({options.eligible}) in treated units"
        if options.eligible
        else "the treated"
    )
    less = (
        ", minus the same comparison among the ineligible" if options.eligible else ""
    )
    return (
        f"The average effect of {d} on {y} among {whom} (ATT), {when} treatment starts"
        f"{by}, against the {'never' if never else 'not yet'} treated{within}{less}."
    )


def _absent_groups(panel: Panel, cells: Groups) -> list[Caution]:
    """Warn if groups that are followed over time lack some of the periods."""
    seen = np.bincount(panel.unit.codes[cells.first], minlength=panel.unit.size)
    absent = seen < np.count_nonzero(panel.periods.counts)
    if seen.max() == 1 or not absent.any():
        return []
    example, cure = unit_label(panel, absent.argmax()), Cure(panel=True)
    count, unit = int(absent.sum()), panel.unit.name
    return [cautions.groups_absent_in_some_periods(count, unit, example, cure)]


class SampleFacts(NamedTuple):
    """What the description needs from the rows. It adds over partitions.

    Attributes
    ----------
    repeated : bool
        Whether a unit has several rows in a period.
    undated : dict
        The number of treated units that are used although a gap hides their date of
        adoption, under the label of the first of them.
    """

    repeated: bool
    undated: dict[Any, int]

    @classmethod
    def of(
        cls, panel: Panel, levels: list[tuple[CohortSample, CellEffects]]
    ) -> "SampleFacts":
        """Read one partition, given each level's sample and cells."""
        repeated = repeated_rows(panel) is not None
        balanced = len(panel) == panel.unit.size * panel.periods.size
        if panel.x.cohorts is not None or (balanced and not repeated):
            return cls(repeated, {})
        used = np.zeros(panel.unit.size, dtype=bool)
        for sample, cells in levels:
            own = np.flatnonzero(cells.treated.sum(axis=1))
            used[own if sample.units is None else sample.units[own]] = True
        if not (unknown := used & first_changes_follow_gap(panel)).any():
            return cls(repeated, {})
        return cls(repeated, {panel.unit.levels[unknown.argmax()]: int(unknown.sum())})


def _unknown_dates(panel: Panel, undated: dict[Any, int]) -> list[Caution]:
    """Warn of the units in `SampleFacts.undated`."""
    if not undated:
        return []
    labels, count = list(undated), sum(undated.values())
    first = labels[coded("", pd.Index(labels)).codes.argmin()]
    example = f"{panel.unit.name!r} = {show(first)}"
    return [cautions.adoption_dates_unknown(count, panel.treatment, example)]


def _how_rows_were_read(
    panel: Panel, sample: CohortSample, repeats: bool
) -> tuple[list[str], list[Caution]]:
    """Say what became of several rows in a unit and period, or of units seen once."""
    unit, time = panel.unit.name, panel.periods.name
    if not sample.cross_sections:
        averaged = f"The rows of each {unit} and {time} are averaged."
        return [averaged] if repeats else [], []
    cells = repeated_rows(panel)
    warnings = []
    if cells is not None and sample.options.panel is None:
        repeated = int(np.count_nonzero(cells.counts > 1))
        if 2 * repeated < cells.size and cells.size > 1.5 * panel.unit.size:
            cure = Cure(panel=True)
            warnings.append(cautions.duplicates_in_a_panel(repeated, unit, time, cure))
        elif sample.options.estimator in TWO_PERIOD and not sample.options.eligible:
            warnings += _absent_groups(panel, cells)
    note = (
        "The rows are taken as repeated cross-sections, so each cohort is assumed to be "
        "sampled from the same population in every period."
    )
    return [note], warnings


def describe(
    panel: Panel,
    levels: list[tuple[CohortSample, CellEffects]],
    study: EventStudy,
    doses: dict[str, float],
    found: SampleFacts,
) -> Description:
    """Describe the fit, given each level's sample and cells, and `DidCounts.doses`."""
    sample, every = levels[0][0], [cells for _, cells in levels]
    after = {name: h for name, h in study.horizons.items() if h.time >= 0}
    total = sum(doses.get(name, h.switchers) for name, h in after.items())
    cohorts = np.unique(np.concatenate([cells.cohorts for cells in every]))
    made = sum(len(cells.effects) for cells in every)
    facts = {
        "Estimator": ESTIMATOR_NAMES[sample.options.estimator],
        "Data": "cross-sections" if sample.cross_sections else "panel",
        "Cohorts": f"{len(cohorts):,}",
        "Comparisons made": f"{made:,}",
    }
    if impossible := sum(cells.impossible for cells in every):
        facts["Comparisons not possible"] = f"{impossible:,}"
    for label in dict.fromkeys(label for cells in every for label in cells.facts):
        values = [cells.facts[label] for cells in every if label in cells.facts]
        facts[label] = values[0] if len(set(values)) == 1 else "; ".join(values)
    notes, warnings = _how_rows_were_read(panel, sample, found.repeated)
    warnings += _unknown_dates(panel, found.undated)
    notes += dict.fromkeys(note for cells in every for note in cells.notes)
    if doses:
        notes.append(
            "The average over event times or cells is per unit of dose: the sum of the "
            "switchers' effects, over the sum of their changes from the first dose. The "
            "averages over cohorts and over periods are plain means of their rows."
        )
    return Description(
        estimand=_estimand(panel, sample, max(h.time for h in after.values())),
        label=("ATT", "switchers" if sample.doses else "treated"),
        headline={name: h.switchers / total for name, h in after.items()},
        facts=facts,
        notes=notes,
        warnings=warnings + [warning for cells in every for warning in cells.warnings],
    )
