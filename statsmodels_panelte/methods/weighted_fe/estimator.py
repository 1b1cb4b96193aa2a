"""Running a design for each horizon and level of the moderator, and joining the effects."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ...inference.covariance import Covariance
from ...inference.estimate import Description, Estimate
from ...inference.event_study import EventStudy, Horizon
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...stages.switchers.effects import EffectCounts, EffectFit, joined_estimate
from ...support.cautions import Cure
from ...support.errors import IdentificationError
from ...support.stepwise import SumsAndUpdates
from ...support.storage import Stored
from ...support.types import Array
from . import cautions
from .did.changes import comparisons_by_level, design_comparisons
from .did.estimator import DidMatching, PartitionComparisons
from .one_way.sets import OwnSets
from .one_way.within_periods import WithinPeriodMatching
from .one_way.within_units import WithinUnitMatching
from .options import MatchingDesign
from .refinements import reporting
from .refinements.weights import synthetic_placebos
from .repeats import repeats, shared_out
from .row_regressions import MatchingShortcut, as_compared, on_all_rows
from .steps import DesignFit
from .two_way.estimator import TwoWayMatching
from .wording import describe, named, population


@dataclass(eq=False)
class MatchCounts(Stored):
    """An event study's horizons, and the fields of each effect's `EffectCounts`, by name.

    With a refinement, `earliest` is the most periods that a placebo could go back.
    """

    study: EventStudy | None = None
    tallies: dict[str, tuple[int, float, int, int, float]] = field(default_factory=dict)
    earliest: int | None = None


@dataclass(eq=False)
class MatchWeights(Stored):
    """The regression weights W of Imai and Kim (2016), on the panel's rows."""

    weights: Array


MatchEstimate: TypeAlias = Estimate[MatchCounts, MatchWeights]


def _in_order(fit: DesignFit, design: MatchingDesign) -> list[EffectFit]:
    """Sort and name the effects; raise the first failure if there is no effect."""
    if "" in fit.failures:
        raise fit.failures[""]
    if not fit.effects:
        level, why = next(iter(fit.failures.items()))
        raise IdentificationError(str(cautions.level_without_estimate(level, str(why))))
    order = list(dict.fromkeys(effect.level for effect in fit.effects))
    return [
        replace(p, names=[named(n, design, p.level, p.horizon) for n in p.names])
        for p in sorted(fit.effects, key=lambda p: (order.index(p.level), p.horizon))
    ]


def _described(
    panel: Panel, design: MatchingDesign, found: list[EffectFit]
) -> Description:
    # These are at horizon 0, unless a level has no outcomes there.
    main = [e for e in found if e.horizon == 0 or e.weights is not None]
    counts: Counter[str] = Counter()
    for effect in main:
        counts.update(effect.facts)
    mass = sum(effect.counts.mass for effect in main)
    return Description(
        estimand=describe(panel, design, max(effect.horizon for effect in found)),
        label=(design.estimand.upper(), population(panel, design)),
        headline={effect.names[0]: effect.counts.mass / mass for effect in main},
        facts={"Design": design.name}
        | {label: f"{n:,}" for label, n in counts.items()},
    )


@dataclass
class PreparedPanel:
    """A partition, ready for a design.

    Attributes
    ----------
    panel : Panel
        Its rows as they were read.
    cells : Groups or None
        The rows of each unit and period, if some have several and are averaged.
    means : Panel
        The rows that the design compares.
    prepared
        What the design's own estimator has made of `means`.
    """

    panel: Panel
    cells: Groups | None
    means: Panel
    prepared: Any


class MatchingEstimator(SumsAndUpdates[Panel, PreparedPanel, Any, Estimate]):
    """The estimator of any design.

    It averages repeated rows, leaves the sums and the effects to the design's own
    estimator, and joins the effects into one estimate.

    Parameters
    ----------
    design : MatchingDesign
        The options.
    roles : tuple of str
        The fixed effects of the formula: "unit", "time" or both.
    sets : OwnSets, optional
        The user's matched sets.
    by_row : bool
        Whether to keep the influence of each row, instead of each unit's.
    """

    def __init__(
        self,
        design: MatchingDesign,
        roles: tuple[str, ...],
        sets: OwnSets | None = None,
        by_row: bool = False,
    ) -> None:
        self.design, self.sets = design, sets
        self.by_row = by_row and design.name != "twoway"
        self.steps: SumsAndUpdates[Panel, Any, Any, DesignFit]
        if design.name == "did":
            self.steps = DidMatching(design, by_row)
        elif design.name == "twoway":
            self.steps = TwoWayMatching()
        elif roles == ("unit",):
            self.steps = WithinUnitMatching(design, sets, by_row)
        else:
            self.steps = WithinPeriodMatching(design, by_row)

    def why_not_partitioned(self, data: Panel) -> str | None:
        """Refuse the designs whose matches cannot be found partition by partition."""
        design = self.design
        if design.refined or design.name not in ("within", "before_after", "did"):
            return "only the exactly matched designs are sums over units"
        return None

    def prepare(self, data: Panel, whole: bool) -> PreparedPanel:
        """Average repeated rows, and let the design find its comparisons."""
        cells = repeats(data, self.design)
        means = as_compared(data, self.design, cells)
        return PreparedPanel(data, cells, means, self.steps.prepare(means, whole))

    def start(self) -> Any:
        """Return the design's first state."""
        return self.steps.start()

    def finished(self, state: Any) -> bool:
        """Tell whether the design has all its sums."""
        return self.steps.finished(state)

    def sums(self, rows: PreparedPanel, state: Any) -> Any:
        """Return the design's sums, for all horizons and levels."""
        return self.steps.sums(rows.prepared, state)

    def update(self, state: Any, total: Any) -> Any:
        """Return the design's next state."""
        return self.steps.update(state, total)

    def estimate(self, rows: PreparedPanel, state: Any) -> tuple[Estimate, Any]:
        """Join the effects. The estimate's details hold the `DesignFit` until `describe`."""
        design, means = self.design, rows.means
        fit, design_sums = self.steps.estimate(rows.prepared, state)
        fit.effects = found = _in_order(fit, design)
        # Unmatched controls have an influence too, through the logit.
        estimate = joined_estimate(
            means, found, self.by_row, design.refine == "propensity"
        )
        estimate.covariance = _synthetic_covariance(means, design, found, estimate)
        if estimate.covariance is not None:  # the earlier outcomes are most of its data
            matched = reporting.matched_rows(means, design, _weights(found))
            estimate.sample.used = estimate.sample.used | matched
        if not design.refined and design.name not in ("nearest", "twoway"):
            estimate.shortcut = MatchingShortcut(design, self.sets)
        estimate.influence.imposed = tuple(p.names[0] for p in found if p.matched)
        estimate = on_all_rows(estimate, rows.cells)
        assert estimate.sample.used is not None
        estimate.sample.dropped = {
            "in no matched set": int(np.count_nonzero(~estimate.sample.used))
        }
        controls = [effect.counts[2:] for effect in found]
        report = cautions.ReportSums.of(means, rows.cells, found)
        return estimate.with_record(None, fit), (design_sums, controls, report)

    def describe(
        self, rows: PreparedPanel, state: Any, result: Estimate, total: Any
    ) -> MatchEstimate:
        """Add the counts, the warnings, the horizons and the regression weights."""
        design, means, (design_sums, controls, report) = self.design, rows.means, total
        fit = self.steps.describe(rows.prepared, state, result.details, design_sums)
        found = fit.effects
        for effect, counts in zip(found, controls, strict=True):
            effect.counts = EffectCounts._make((*effect.counts[:2], *counts))
        about = _described(means, design, found)
        notes, duplicates = cautions.of_repeats(means, report)
        weights, earliest = _weights(found), None
        about.notes += [*notes, *reporting.matching_notes(means, design)]
        about.notes += cautions.pooled_balance(found)
        if design.refine:
            earliest = reporting.periods_before(means, found)
            read = reporting.matched_rows(means, design, weights)
            read |= np.logical_or.reduce([effect.used for effect in found])
            about.facts["Periods"] = f"{means.periods.any(read).sum():,}"
        if result.covariance is not None:
            about.notes += reporting.remaining_gap(means, weights, found[-1])
        about.warnings = [
            *(warning for effect in found for warning in effect.warnings),
            *(
                cautions.level_without_estimate(level, str(why))
                for level, why in fit.failures.items()
            ),
            *fit.warnings,
            *cautions.of_design(means, design, found, report),
            *duplicates,
        ]
        if design.name == "did":
            about.caveats["independent"] = cautions.correlated_changes(
                Cure(cov_type="cluster")
            )
        horizons = {
            p.names[0]: Horizon(p.horizon, p.counts.mass, p.level, p.matched)
            for p in found
        }
        study = EventStudy(means.treatment, horizons) if design.event_study else None
        return replace(result, about=about).with_record(
            MatchCounts(
                study,
                {effect.names[0]: (*effect.counts,) for effect in found},
                earliest,
            ),
            MatchWeights(shared_out(rows.panel, rows.cells, weights)),
        )


def _weights(found: list[EffectFit]) -> Array:
    """Add up the regression weights of the moderator's levels."""
    return reduce(np.add, [p.weights for p in found if p.weights is not None])


def _synthetic_covariance(
    panel: Panel, design: MatchingDesign, found: list[EffectFit], estimate: Estimate
) -> Covariance | None:
    """Return the placebo covariance if this is a synthetic control for a single unit."""
    switchers = estimate.sample.treated
    if (
        design.refine == "synthetic"
        and not design.adjust
        and switchers is not None
        and len({effect.level for effect in found}) == 1
        and len(estimate.names) == len(found)
        and panel.unit.any(switchers).sum() == 1
    ):
        candidates = comparisons_by_level(panel, design)[found[0].level]
        return synthetic_placebos(
            candidates, design, switchers, [p.horizon for p in found]
        )
    return None


def matching_estimate(
    panel: Panel,
    design: MatchingDesign,
    sets: OwnSets | None = None,
    by_row: bool = False,
) -> MatchEstimate:
    """Estimate a design on a panel in memory. See `MatchingEstimator`."""
    return MatchingEstimator(design, panel.roles, sets, by_row)(panel)


def placebo_estimate(panel: Panel, design: MatchingDesign, eligible: Array) -> Estimate:
    """Estimate a design's earliest placebo alone, on the switches in the `eligible` rows."""
    steps = DidMatching(design)
    candidates = PartitionComparisons(
        {"": design_comparisons(panel, design, eligible)}, whole=True
    )
    fit, _ = steps.estimate(candidates, steps.sums(candidates, None))
    if fit.failures:
        raise fit.failures[""]
    return joined_estimate(
        panel, fit.effects[-1:], False, design.refine == "propensity"
    )
