"""Running a design for each horizon and each level of a moderator, and joining them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ...inference.covariance import Covariance
from ...inference.estimate import Description, Estimate, Sample
from ...inference.event_study import EventStudy, Horizon
from ...inference.influence import Influence
from ...inference.resampling import regression_sums
from ...linalg.cluster_sums import ClusterSums
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import IdentificationError
from ...support.stepwise import Stepwise
from ...support.storage import Stored
from ...support.types import Array
from . import cautions
from .arms import Arms, ArmSums, row_regression
from .cell_sums import CellSums, JoinedSums
from .clustering import Leverages
from .comparisons import find_comparisons
from .did import Candidates, DidMatching, changes, comparisons_by_level
from .one_way import (
    OwnSets,
    WithinPeriodMatching,
    WithinUnitMatching,
    period_arms,
    unit_regression,
    with_matched,
)
from .options import Design
from .pieces import DesignFit, Piece, Tally, levels
from .refinements import synthetic_placebos
from .repeats import averaged, repeats, shared_out
from .twoway import TwoWayMatching
from .wording import describe, population

_CAVEAT = (
    "These standard errors take the changes in the outcome to be uncorrelated, but "
    "consecutive changes share a period. Prefer cov_type='cluster'."
)


@dataclass(eq=False)
class MatchCounts(Stored):
    """An event study's horizons, and by effect's name the fields of its `Tally`."""

    study: EventStudy | None = None
    tallies: dict[str, tuple[int, float, int, int, float]] = field(default_factory=dict)


@dataclass(eq=False)
class MatchWeights(Stored):
    """The paper's W, on the panel's rows."""

    weights: Array


MatchEstimate: TypeAlias = Estimate[MatchCounts, MatchWeights]


def named(name: str, design: Design, level: str, horizon: int) -> str:
    """Add to a term's name its horizon and its level of the moderator."""
    return name + f"[{horizon}]" * design.event_study + f"[{level}]" * bool(level)


def matched_placebos(estimate: Estimate) -> list[str]:
    """Name the placebos on outcomes that were matched on."""
    study = estimate.stats.study
    return [name for name, h in study.horizons.items() if h.matched] if study else []


def _as_compared(panel: Panel, design: Design, cells: Groups | None) -> Panel:
    """Return the rows and the covariates that the design's regressions run on."""
    if design.name == "nearest" and design.adjust:
        return with_matched(panel)
    return averaged(panel, cells)


def _in_order(fit: DesignFit, design: Design) -> list[Piece]:
    """Sort and name the effects; raise the first failure if there is no effect."""
    if "" in fit.failures:
        raise fit.failures[""]
    if not fit.effects:
        level, why = next(iter(fit.failures.items()))
        raise IdentificationError(f"There is no estimate for {level}. {why}")
    order = list(dict.fromkeys(piece.level for piece in fit.effects))
    return [
        replace(p, names=[named(n, design, p.level, p.horizon) for n in p.names])
        for p in sorted(fit.effects, key=lambda p: (order.index(p.level), p.horizon))
    ]


def _joined(panel: Panel, found: list[Piece], by_row: bool, design: Design) -> Estimate:
    """Put the pieces side by side: the effects first, then the covariates' slopes."""
    places = [(piece, 0) for piece in found]
    places += [(piece, j) for piece in found for j in range(1, len(piece.names))]
    used = np.logical_or.reduce([piece.used for piece in found])
    pools = (
        np.zeros(len(panel), dtype=np.intp)
        if panel.strata is None
        else panel.strata.codes
    )
    if by_row:
        sides = (
            side for piece in found for terms in piece.terms for side in terms.sides
        )
        present = np.zeros(len(panel), dtype=bool)
        for side in sides:
            present[side.owners] = True
        scored = rows = np.flatnonzero(present)
        if panel.time is not None:
            pools = pools * panel.time.size + panel.time.codes
    else:
        present = panel.unit.any(used)
        if design.refine == "propensity":  # whose logit the unmatched controls move too
            present |= np.any([piece.influence.any(axis=1) for piece in found], axis=0)
        scored = np.flatnonzero(present)
        rows, pools = panel.unit.first[scored], pools[panel.unit.first]
    treated = np.zeros_like(found[0].used)
    for piece in found:
        treated[[] if piece.treated_rows is None else piece.treated_rows] = True
    exact = [j for j, piece in enumerate(found) if piece.size[0] <= piece.size[1]]
    kept = slice(None) if len(scored) == len(pools) else scored
    return Estimate(
        params=np.array([piece.params[j] for piece, j in places]),
        names=[piece.names[j] for piece, j in places],
        causal=[piece.names[0] for piece in found],
        influence=Influence(
            scores=np.array([piece.influence[:, j][kept] for piece, j in places]).T,
            rows=rows,
            per_unit=not by_row,
        ),
        sample=Sample(
            used=used,
            treated=np.flatnonzero(treated) if treated.any() else None,
            regression_size=max(
                (piece.size for piece in found), key=lambda size: size[0] - size[1]
            ),
        ),
        correction=Leverages(
            [piece.terms[j] for piece, j in places], scored, pools, exact
        ),
    )


def _described(panel: Panel, design: Design, found: list[Piece]) -> Description:
    main = [piece for piece in found if piece.horizon == 0]
    counts: Counter[str] = Counter()
    for piece in main:
        counts.update(piece.counts)
    mass = sum(piece.tally.mass for piece in main)
    return Description(
        estimand=describe(panel, design, max(piece.horizon for piece in found)),
        label=(design.estimand.upper(), population(panel, design)),
        headline={piece.names[0]: piece.tally.mass / mass for piece in main},
        facts={"Design": design.name}
        | {label: f"{n:,}" for label, n in counts.items()},
    )


def _on_all_rows(estimate: Estimate, cells: Groups | None) -> Estimate:
    """Turn positions among the averages into positions among the rows averaged."""
    if cells is None:
        return estimate
    used, treated = estimate.sample.used, estimate.sample.treated
    rows, regression = cells.first[estimate.influence.rows], estimate.regression
    return replace(
        estimate,
        influence=replace(estimate.influence, rows=rows),
        sample=replace(
            estimate.sample,
            used=None if used is None else cells.expand(used),
            treated=None if treated is None else cells.first[treated],
        ),
        regression=None if regression is None else replace(regression, rows=rows),
    )


class MatchingShortcut(Stored):
    """The `Shortcut` of the exactly matched designs, which resamples sums by cluster."""

    def __init__(self, design: Design, sets: OwnSets | None) -> None:
        self.design, self.sets = design, sets

    def replicator(
        self, panel: Panel, estimate: Estimate, clusters: Groups
    ) -> JoinedSums | None:
        """Return the fast replicator, or None if these clusters require refitting."""
        if not panel.unit.nested_in(clusters):
            return None
        parts: list[ClusterSums | CellSums] = []
        names: list[str] = []
        for fit, arms in row_regressions(panel, self.design, self.sets):
            sums: ClusterSums | CellSums | None
            if arms is None:  # a unit's weights do not depend on other units
                sums = regression_sums(fit, clusters)
            else:
                sums = CellSums(fit, arms, clusters) if CellSums.fits(fit) else None
            if sums is None:
                return None
            parts.append(sums)
            names += fit.names
        return JoinedSums(parts, np.array([names.index(n) for n in estimate.names]))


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


class MatchingEstimator(Stepwise[Panel, PreparedPanel, Any, Estimate]):
    """The estimator of any design.

    It averages repeated rows, leaves the sums and the effects to the design's own
    estimator, and joins the effects into one estimate.

    Parameters
    ----------
    design : Design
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
        design: Design,
        roles: tuple[str, ...],
        sets: OwnSets | None = None,
        by_row: bool = False,
    ) -> None:
        self.design, self.sets = design, sets
        self.by_row = by_row and design.name != "twoway"
        self.steps: Stepwise[Panel, Any, Any, DesignFit]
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
        means = _as_compared(data, self.design, cells)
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
        estimate = _joined(means, found, self.by_row, design)
        estimate.covariance = _synthetic_covariance(means, design, found, estimate)
        if not design.refined and design.name not in ("nearest", "twoway"):
            estimate.shortcut = MatchingShortcut(design, self.sets)
        estimate.influence.imposed = tuple(p.names[0] for p in found if p.matched)
        estimate = _on_all_rows(estimate, rows.cells)
        assert estimate.sample.used is not None
        estimate.sample.dropped = {
            "in no matched set": int(np.count_nonzero(~estimate.sample.used))
        }
        controls = [piece.tally[2:] for piece in found]
        report = cautions.ReportSums.of(means, rows.cells, found)
        return estimate.with_record(None, fit), (design_sums, controls, report)

    def describe(
        self, rows: PreparedPanel, state: Any, result: Estimate, total: Any
    ) -> MatchEstimate:
        """Add the counts, the warnings, the horizons and the regression weights."""
        design, means, (design_sums, controls, report) = self.design, rows.means, total
        fit = self.steps.describe(rows.prepared, state, result.details, design_sums)
        found = fit.effects
        for piece, counts in zip(found, controls, strict=True):
            piece.tally = Tally._make((*piece.tally[:2], *counts))
        about = _described(means, design, found)
        notes, duplicates = cautions.of_repeats(means, report)
        about.notes += [*notes, *cautions.pooled_balance(found)]
        about.warnings = [
            *(warning for piece in found for warning in piece.warnings),
            *(
                f"There is no estimate for {level}. {why}"
                for level, why in fit.failures.items()
            ),
            *fit.warnings,
            *cautions.of_design(means, design, found, report),
            *duplicates,
        ]
        if design.name == "did":
            about.caveats["independent"] = _CAVEAT
        horizons = {
            p.names[0]: Horizon(p.horizon, p.tally.mass, p.level, p.matched)
            for p in found
        }
        study = EventStudy(means.treatment, horizons) if design.event_study else None
        weights = reduce(np.add, [p.weights for p in found if p.weights is not None])
        return replace(result, about=about).with_record(
            MatchCounts(study, {piece.names[0]: (*piece.tally,) for piece in found}),
            MatchWeights(shared_out(rows.panel, rows.cells, weights)),
        )


def _synthetic_covariance(
    panel: Panel, design: Design, found: list[Piece], estimate: Estimate
) -> Covariance | None:
    """Return the placebo covariance if this is a synthetic control for a single unit."""
    switchers = estimate.sample.treated
    if (
        design.refine == "synthetic"
        and not design.adjust
        and switchers is not None
        and len({piece.level for piece in found}) == 1
        and len(estimate.names) == len(found)
        and panel.unit.any(switchers).sum() == 1
    ):
        candidates = comparisons_by_level(panel, design)[found[0].level]
        return synthetic_placebos(candidates, switchers, [p.horizon for p in found])
    return None


def matching_estimate(
    panel: Panel, design: Design, sets: OwnSets | None = None, by_row: bool = False
) -> MatchEstimate:
    """Estimate a design on a panel in memory. See `MatchingEstimator`."""
    return MatchingEstimator(design, panel.roles, sets, by_row)(panel)


def placebo_estimate(panel: Panel, design: Design, eligible: Array) -> Estimate:
    """Estimate a design's earliest placebo alone, on the switches in the `eligible` rows."""
    steps = DidMatching(design)
    candidates = Candidates({"": find_comparisons(panel, design, eligible)}, whole=True)
    fit, _ = steps.estimate(candidates, steps.sums(candidates, None))
    if fit.failures:
        raise fit.failures[""]
    return _joined(panel, fit.effects[-1:], False, design)


def _arms(panel: Panel, design: Design) -> Iterator[tuple[str, int, Arms]]:
    if design.name == "did":
        for step, arms in changes(comparisons_by_level(panel, design)):
            yield step.level, step.horizon, arms
    else:
        for level, eligible in levels(panel):
            yield level, 0, period_arms(panel, design, eligible)


def row_regressions(
    panel: Panel, design: Design, sets: OwnSets | None
) -> Iterator[tuple[Estimate, Arms | None]]:
    """Run the design's regressions on their rows, each under its final names.

    Their scores take the weights as fixed. For a comparison of arms, those of the rows
    with a score come too.
    """
    cells = repeats(panel, design)
    means = _as_compared(panel, design, cells)

    def final(estimate: Estimate, level: str, horizon: int) -> Estimate:
        names = [named(name, design, level, horizon) for name in estimate.names]
        return _on_all_rows(replace(estimate, names=names, causal=names[:1]), cells)

    if panel.roles == ("unit",):
        for level, eligible in levels(means):
            if (fit := unit_regression(means, design, eligible, sets)) is not None:
                yield final(fit, level, 0), None
        return
    for level, horizon, arms in _arms(means, design):
        if ArmSums.of(arms).contested.any():
            estimate, rows = row_regression(arms, means.x.names)
            estimate.fitted.matching_weights = True
            mass = np.ones(len(rows)) if arms.mass is None else arms.mass[rows]
            groups = Groups(arms.groups.codes[rows], arms.groups.size)
            yield (
                final(estimate, level, horizon),
                replace(arms, mass=mass, groups=groups),
            )
