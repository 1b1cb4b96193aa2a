"""Running a design for each horizon and each level of a moderator, and joining them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from ...inference.estimate import Description, Estimate, Sample
from ...inference.event_study import EventStudy, Horizon
from ...inference.influence import Influence
from ...inference.resampling import regression_sums
from ...linalg.cluster_sums import ClusterSums
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import IdentificationError
from ...support.storage import Stored
from ...support.totals import ALONE, NeedsRows, Total
from ...support.types import Array
from . import cautions
from .arms import Arms, ArmSums, row_regression
from .cell_sums import CellSums, JoinedSums
from .clustering import Leverages
from .comparisons import find_comparisons
from .did import changes, comparisons_by_level, did_pieces
from .kinds import find_kinds
from .one_way import OwnSets, one_way_piece, period_arms, unit_regression, with_matched
from .options import Design
from .pieces import Piece, Tally, levels
from .refinements import synthetic_placebos
from .repeats import averaged, repeats, shared_out
from .twoway import twoway_piece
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


def _pieces(
    panel: Panel, design: Design, sets: OwnSets | None, by_row: bool, total: Total
) -> tuple[list[Piece], list[str], Array | slice]:
    """Run every regression under its final names.

    Also return warnings, and each of the panel's rows' place among the pieces' rows.
    """
    warnings: list[str] = []
    kinds = None
    if design.name == "did":
        kinds = None if by_row else find_kinds(panel, design)
        candidates = comparisons_by_level(
            kinds.panel if kinds else panel, design, total.alone
        )
        found, failures, funnels = did_pieces(candidates, by_row, total, kinds)
        warnings += cautions.lost_to_balance(list(funnels.values()), design)
    else:
        found, failures = [], {}
        for level, eligible in levels(panel):
            try:
                piece = (
                    twoway_piece(panel, eligible)
                    if design.name == "twoway"
                    else one_way_piece(panel, design, eligible, sets, by_row, total)
                )
                found.append(replace(piece, level=level))
            except IdentificationError as error:
                failures[level] = error
    if "" in failures:
        raise failures[""]
    lost = [
        f"There is no estimate for {level}. {why}" for level, why in failures.items()
    ]
    if not found:
        raise IdentificationError(lost[0])
    order = list(dict.fromkeys(piece.level for piece in found))
    found.sort(key=lambda piece: (order.index(piece.level), piece.horizon))
    for piece in found:
        piece.names = [
            named(n, design, piece.level, piece.horizon) for n in piece.names
        ]
    shares = total.for_report([piece.tally[2:] for piece in found])
    for piece, rest in zip(found, shares, strict=True):
        piece.tally = Tally._make((*piece.tally[:2], *rest))
    warnings = [*(w for piece in found for w in piece.warnings), *lost, *warnings]
    return found, warnings, kinds.rows if kinds else slice(None)


def _joined(
    panel: Panel, found: list[Piece], by_row: bool, own: Array | slice, design: Design
) -> Estimate:
    """Put the pieces side by side: the effects first, then the covariates' slopes."""
    places = [(piece, 0) for piece in found]
    places += [(piece, j) for piece in found for j in range(1, len(piece.names))]
    used = np.logical_or.reduce([piece.used for piece in found])[own]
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
            treated=np.flatnonzero(treated[own]) if treated.any() else None,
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


def matching_estimate(
    panel: Panel,
    design: Design,
    sets: OwnSets | None = None,
    by_row: bool = False,
    total: Total = ALONE,
) -> MatchEstimate:
    """Estimate a design. The scores are each unit's influence, or with `by_row` each row's."""
    if not total.alone and (
        design.refined or design.name not in ("within", "before_after", "did")
    ):
        raise NeedsRows("only the exactly matched designs are sums over units")
    cells, by_row = repeats(panel, design), by_row and design.name != "twoway"
    means = _as_compared(panel, design, cells)
    found, warnings, own = _pieces(means, design, sets, by_row, total)
    estimate = _joined(means, found, by_row, own, design)
    estimate.about = _described(means, design, found)
    warnings += cautions.of_design(means, design, found, total)
    notes, slips = cautions.of_repeats(means, cells, total)
    estimate.about.notes += [*notes, *cautions.pooled_balance(found)]
    estimate.about.warnings = [*warnings, *slips]
    if design.name == "did":
        estimate.about.caveats["independent"] = _CAVEAT
    if not design.refined and design.name not in ("nearest", "twoway"):
        estimate.shortcut = MatchingShortcut(design, sets)
    estimate.influence.imposed = tuple(p.names[0] for p in found if p.matched)
    switchers = estimate.sample.treated
    if (
        design.refine == "synthetic"
        and not design.adjust
        and switchers is not None
        and len({piece.level for piece in found}) == 1
        and len(estimate.names) == len(found)
        and means.unit.any(switchers).sum() == 1
    ):
        candidates = comparisons_by_level(means, design)[found[0].level]
        horizons = [piece.horizon for piece in found]
        estimate.covariance = synthetic_placebos(candidates, switchers, horizons)
    estimate = _on_all_rows(estimate, cells)
    assert estimate.sample.used is not None
    estimate.sample.dropped = {
        "in no matched set": int(np.count_nonzero(~estimate.sample.used))
    }
    horizons_by_name = {
        p.names[0]: Horizon(p.horizon, p.tally.mass, p.level, p.matched) for p in found
    }
    weights = reduce(np.add, [p.weights for p in found if p.weights is not None])[own]
    return estimate.with_record(
        MatchCounts(
            EventStudy(panel.treatment, horizons_by_name)
            if design.event_study
            else None,
            {piece.names[0]: (*piece.tally,) for piece in found},
        ),
        MatchWeights(shared_out(panel, cells, weights)),
    )


def placebo_estimate(panel: Panel, design: Design, eligible: Array) -> Estimate:
    """Estimate a design's earliest placebo alone, on the steps into the `eligible` rows."""
    candidates = {"": find_comparisons(panel, design, eligible)}
    found, failures, _ = did_pieces(candidates, False, ALONE)
    if failures:
        raise failures[""]
    return _joined(panel, found[-1:], False, slice(None), design)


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
            try:
                yield (
                    final(unit_regression(means, design, eligible, sets)[0], level, 0),
                    None,
                )
            except IdentificationError:  # the fit has warned of this level
                continue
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
