"""Reading from a panel who is treated when, and which rows an estimator can use."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...columns.ids import Factor
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...partitions.errors import NeedsRows
from ...stages.switchers.comparisons import check_strata, first_changes
from ...stages.switchers.effects import moderator_levels
from ...stages.switchers.repeats import averaged, repeated_rows, require_constant
from ...support.errors import PanelDataError
from ...support.options import inapplicable
from ...support.types import Array
from . import errors
from .options import SYNTHETIC, TWO_PERIOD, DidOptions

_ANTICIPATING = "may anticipate a treatment after the last period"
CROSS_SECTIONS_NEED_ROWS = (
    "the rows are taken as repeated cross-sections (panel=True would average those of "
    "a unit and period)"
)


@dataclass
class CohortSample:
    """The data that an estimator is given, for one level of the moderator.

    Units that are never seen before their treatment have been dropped.

    Attributes
    ----------
    panel : Panel
        The rows. Unless `cross_sections` is set, a unit has at most one in a period, which
        may be the average of several. For the synthetic estimators that is always so.
        The covariates are ``panel.x.values[:, 1:]``. Weights may vary within a unit. With
        ``| unit + region:year``, ``panel.strata`` holds the regions.
    options : DidOptions
        The user's choices.
    cohorts : ndarray
        Each unit's first treated period, as a code of ``panel.periods``; infinite for the
        never treated. For doses it is the period in which the dose first changes.
    cross_sections : bool
        Whether the rows of different periods are different people. A unit is then either
        a group of them, such as a state, or is seen in one period only.
    doses : bool
        Whether the treatment takes other values than 0 and 1, or ends. Only the
        estimators of `options.TWO_PERIOD` are given such a sample.
    units : ndarray or None
        Each unit's code in the panel that the model read; None if they are the same.
    """

    panel: Panel
    options: DidOptions
    cohorts: Array
    cross_sections: bool = False
    doses: bool = False
    units: Array | None = None
    #: Each step that led here from the model's panel: the rows kept, or those averaged.
    steps: list[Array | Groups] = field(default_factory=list)

    @property
    def starts(self) -> Array:
        """Each unit's first period that may be affected, allowing for anticipation."""
        return self.cohorts - self.options.anticipation

    @cached_property
    def untreated(self) -> Array:
        """A mask of the rows before their unit's `starts`."""
        return self.panel.periods.codes < self.panel.unit.expand(self.starts)

    def take(self, rows: Array) -> "CohortSample":
        """Keep the rows in a mask."""
        if rows.all():
            return self
        kept = np.flatnonzero(self.panel.unit.any(rows))
        return replace(
            self,
            panel=self.panel.take(rows),
            cohorts=self.cohorts[kept],
            units=kept if self.units is None else self.units[kept],
            steps=[*self.steps, rows],
        )

    def on_model_rows(self, mask: Array) -> Array:
        """Carry a mask of these rows back to the panel that the model read."""
        for step in reversed(self.steps):
            if isinstance(step, Groups):
                mask = step.expand(mask)
            else:
                kept, mask = mask, step.copy()
                mask[step] = kept
        return mask

    def by_level(self) -> Iterator[tuple[str, "CohortSample"]]:
        """Yield the sample of each level of the moderator; without one, "" and itself.

        A level's sample may have no rows.
        """
        for level, rows in moderator_levels(self.panel):
            yield level, self.take(rows)


class CohortCensus(NamedTuple):
    """The counts of units that tell whether there is anything to estimate.

    They add over partitions.

    Attributes
    ----------
    followed, never, ever : int
        The units that are seen in two periods, that are never treated, and that are.
    cohorts : ndarray
        By first treated period, the units that are seen before their treatment.
    """

    followed: int
    never: int
    ever: int
    cohorts: Array

    def check(self, panel: Panel, options: DidOptions, doses: bool = False) -> None:
        """Refuse data that lack treated units or controls. `panel` gives the names."""
        dates = int(np.count_nonzero(self.cohorts))
        if not self.ever and not doses:
            raise errors.nobody_treated(panel)
        if not dates:
            raise errors.no_period_before(panel, options)
        if not self.never and (options.controls == "never" or dates == 1):
            raise errors.no_controls(panel, options, staggered=dates > 1)


def unit_with_doses(panel: Panel) -> int | None:
    """Return a unit whose treatment is not 0 or 1, or falls; None if there is none."""
    d, unit = panel.d, panel.unit.codes
    odd = (d != 0) & (d != 1)
    odd[1:] |= (d[1:] < d[:-1]) & (unit[1:] == unit[:-1])
    if (
        "spells" in panel.blocks
    ):  # it may have started, and ended, in rows that were dropped
        odd |= (d == 0) & (panel.periods.codes >= first_changes(panel)[unit])
    return int(unit[odd.argmax()]) if odd.any() else None


def first_treated(panel: Panel, doses: bool = False) -> Array:
    """Return each unit's cohort; minus infinity if it is treated since an unknown date."""
    if (given := panel.x.cohorts) is not None:
        given = np.where(given < panel.periods.size, given, np.inf)
        if (varies := panel.unit.varies(given)).any():
            raise errors.cohort_varies(panel, varies.argmax())
        return given[panel.unit.first]
    changes = first_changes(panel)
    return (
        changes if doses else np.where(panel.d[panel.unit.first] == 1, -np.inf, changes)
    )


def _anticipating_controls(panel: Panel, options: DidOptions) -> Array | None:
    """Mark the rows that may anticipate a treatment which starts after the last period.

    Such units are controls until then. If only the never treated are to be controls,
    all their rows are marked. Return None if there are no such rows.
    """
    if (dates := panel.x.cohorts) is None or not options.anticipation:
        return None
    size, starts = panel.periods.size, dates - options.anticipation
    lost = (dates >= size) & (starts < size)
    if options.controls != "never":
        lost &= panel.periods.codes >= starts
    return lost if lost.any() else None


def without_anticipating_controls(panel: Panel, options: DidOptions) -> Panel:
    """Drop the rows of `_anticipating_controls`, unless there are no others."""
    if (lost := _anticipating_controls(panel, options)) is None or lost.all():
        return panel
    dropped = panel.dropped | {_ANTICIPATING: int(lost.sum())}
    return replace(panel.take(~lost), dropped=dropped)


def _check_moderator(panel: Panel) -> None:
    if panel.by is not None and (varies := panel.unit.varies(panel.by.codes)).any():
        raise PanelDataError(
            f"The moderator {panel.by.name!r} varies within "
            f"{errors.unit_label(panel, varies.argmax())}, and could be affected by the "
            "treatment. Give each unit one value, such as its first."
        )


def _check_dose_options(panel: Panel, options: DidOptions, doses: bool) -> None:
    if doses:
        inapplicable(
            f"where the treatment is a dose or ends, as {panel.treatment!r} does",
            eligible=options.eligible,
        )
    elif options.baseline_degree is not None:
        raise PanelDataError(
            f"`baseline_degree` does not apply here: {panel.treatment!r} is binary and never "
            "ends, so the units that are compared have the same first dose. Remove it."
        )


def _averaged(sample: CohortSample, cells: Groups) -> CohortSample:
    """Average the rows of each unit and period."""
    panel = sample.panel
    if name := sample.options.eligible:
        require_constant(
            panel, cells, panel.columns["eligible"], name, "Pass panel=False"
        )
    return replace(sample, panel=averaged(panel, cells), steps=[*sample.steps, cells])


def _are_cross_sections(
    panel: Panel, options: DidOptions, followed: bool, repeated: bool
) -> bool:
    """Decide whether a whole frame's rows are repeated cross-sections."""
    if not followed and panel.x.cohorts is None:
        raise errors.cohorts_unknown(panel)
    if options.panel or options.estimator in SYNTHETIC:
        if not followed or options.panel is False:
            raise errors.not_a_panel(panel, options)
        return False
    return options.panel is False or not followed or repeated


def _require_binary_panel(
    panel: Panel, options: DidOptions, doses: bool, repeated: bool
) -> None:
    """Give up on partitions if these rows or options point to doses or cross-sections."""
    if doses or options.normalized or options.baseline_degree is not None:
        raise NeedsRows("did follows doses, and treatments that end, in memory")
    if options.panel is False or (repeated and not options.panel):
        raise NeedsRows(CROSS_SECTIONS_NEED_ROWS)
    if not options.panel and panel.by and panel.unit.varies(panel.by.codes).any():
        raise NeedsRows(
            f"the moderator {panel.by.name!r} varies within units, as it may only in "
            "repeated cross-sections"
        )


def read_cohorts(
    panel: Panel, options: DidOptions, whole: bool = True
) -> tuple[CohortSample, dict[str, int], CohortCensus]:
    """Find the cohorts; also return the numbers of rows dropped by reason, and the census.

    Unless `whole`, these are the rows of one partition. They are then taken to be a panel
    with a binary treatment, and the caller must check the census of all partitions.
    """
    check_strata(panel)
    periods, cells = panel.periods.codes, repeated_rows(panel)
    first = periods[panel.unit.first]
    last = periods[panel.unit.first + panel.unit.counts - 1]
    followed, repeated = int(np.count_nonzero(last > first)), cells is not None
    cross_sections = whole and _are_cross_sections(
        panel, options, followed > 0, repeated
    )

    odd = None if panel.x.cohorts is not None else unit_with_doses(panel)
    if odd is not None and options.estimator not in TWO_PERIOD:
        raise errors.not_absorbing(panel, options, odd)
    doses = odd is not None
    if not whole:
        _require_binary_panel(panel, options, doses, repeated)
    _check_dose_options(panel, options, doses)
    # These follow each unit's dose, so its rows are averaged.
    if doses or options.normalized:
        if not followed or options.panel is False:
            raise errors.doses_in_cross_sections(panel)
        cross_sections = False
    if not cross_sections:
        _check_moderator(panel)
    cohorts = first_treated(panel, doses)
    sample = CohortSample(panel, options, cohorts, cross_sections, doses)

    # In cross-sections it is the cohort, and not each unit, that needs an earlier period.
    early = sample.starts <= (periods.min() if cross_sections else first)
    lost = {"never seen before treatment": panel.unit.expand(early)}
    if not whole and (rows := _anticipating_controls(panel, options)) is not None:
        lost = {_ANTICIPATING: rows, **lost}  # in memory the model has dropped these
    dropped = {why: int(np.count_nonzero(rows)) for why, rows in lost.items()}
    dropped = {why: count for why, count in dropped.items() if count}
    if dropped:
        sample = sample.take(~np.logical_or.reduce(list(lost.values())))
        cells = cells and repeated_rows(sample.panel)
    dates = sample.cohorts[np.isfinite(sample.cohorts)].astype(np.intp)
    census = CohortCensus(
        followed,
        len(sample.cohorts) - len(dates),
        int(np.count_nonzero(cohorts < np.inf)),
        np.bincount(dates, minlength=panel.periods.size),
    )
    if whole:
        census.check(panel, options, doses)
    if cells is not None and not cross_sections:
        sample = _averaged(sample, cells)
    return sample, dropped, census


def with_rows_as_units(panel: Panel) -> Panel:
    """Make each row of repeated cross-sections a unit, with the cohort of its group."""
    rows = Factor("row", np.arange(len(panel)), pd.Index(panel.rows))
    x = replace(panel.x, cohorts=panel.unit.expand(first_treated(panel)))
    return replace(panel, unit=rows, x=x, blocks={}, has_units=False, origin=None)
