"""The multi-period difference in differences (eq. 34-35, Theorem 2)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...linalg.groups import Groups, take_rows
from ...panel.data import Panel
from ...support.errors import IdentificationError, counted
from ...support.parallel import progress
from ...support.types import Array
from . import cautions
from .adjustment import adjusted, correction, is_matched
from .arms import Arms, ArmSums, Weighting, solve
from .comparisons import Comparisons, Funnel, find_comparisons, no_comparison
from .contest import Contest
from .options import Design
from .pieces import DesignFit, OnePass, Piece, arm_piece, covariate_sizes, levels
from .refinements import weighting


@dataclass
class Changes:
    """Where a regression's rows come from: some candidates, and their rows at a horizon.

    `failure` says why a refinement gives no row a weight, and `matched` marks a placebo
    on an outcome that it has matched on.
    """

    level: str
    horizon: int
    found: Comparisons
    chosen: Array | slice
    before: Array
    after: Array
    contest: Contest | None = None
    failure: IdentificationError | None = None
    matched: bool = False


def comparisons_by_level(
    panel: Panel, design: Design, whole: bool = True
) -> dict[str, Comparisons]:
    """Find the candidates within each level of the moderator."""
    return {
        level: find_comparisons(panel, design, eligible if level else None, whole)
        for level, eligible in levels(panel)
    }


def _refinement(
    found: Comparisons, chosen: Array
) -> tuple[Contest, Weighting, IdentificationError | None]:
    """Weight the candidates; if that cannot be done, give none a weight and say why."""
    contest = Contest.of(found, chosen)
    try:
        return contest, weighting(contest), None
    except IdentificationError as error:
        return contest, Weighting(np.zeros(len(found.rows))), error


def _finished(step: Changes, arms: Arms) -> Arms:
    """Correct for what matching leaves, and mark a placebo that it has settled."""
    design, contest, weights = step.found.design, step.contest, arms.weighting
    if not (design.refine and contest and weights and weights.weights.any()):
        return arms
    if step.horizon < 0:
        step.matched = -step.horizon <= design.lags or is_matched(contest, arms.y)
    if step.matched:
        # Exact balance or the regression would leave it an error of zero.
        shift = correction(contest, arms) if design.adjust else 0.0
        y = arms.y + shift * arms.arm * arms.signs[arms.groups.codes // 2]
        fixed = Weighting(weights.weights, set_means=weights.set_means)
        return replace(arms, y=y, weighting=fixed)
    try:
        return adjusted(contest, arms) if design.adjust else arms
    except IdentificationError as error:
        step.failure = error
        return replace(arms, mass=np.zeros(len(arms.y)))


def changes(candidates: dict[str, Comparisons]) -> Iterator[tuple[Changes, Arms]]:
    """Yield the changes since t - 1, for each level and horizon, horizon 0 first.

    Each horizon has its own rows, so asking for placebos never changes the effects.
    Horizons with the same rows share a refinement's matches.
    """
    for level, found in candidates.items():
        panel, design, matched, weights = found.panel, found.design, None, None
        contest, failure = None, None
        x, sizes = panel.x.values[:, 1:], covariate_sizes(panel)
        for horizon in design.horizons:
            chosen, after = found.at(horizon)
            if design.refined:
                if matched is None or not np.array_equal(chosen, matched):
                    contest, weights, failure = _refinement(found, matched := chosen)
                later, after = after, found.before.copy()
                after[chosen] = later
            own = slice(None) if len(after) == len(found.rows) else chosen
            before, mass = found.before[own], None
            if weights or panel.weights is not None:
                mass = weights.weights if weights else found.mass[own]
            arms = Arms(
                panel.y[after] - panel.y[before],
                take_rows(x, after) - take_rows(x, before),
                mass,
                Groups(found.codes[own], 2 * found.cells.size),
                found.keys,
                found.signs,
                (1,),
                sizes,
                found.rows[own],
                weights,
            )
            step = Changes(level, horizon, found, own, before, after, contest, failure)
            yield step, _finished(step, arms)


def _theorem_2_weights(step: Changes, weights: Array) -> Array:
    """Return W: a switcher's two rows count positively, a control's earlier one negatively."""
    on_rows = np.zeros(len(step.found.panel))
    on_rows[step.after] = weights
    on_rows[step.before] += np.where(
        step.found.switches[step.chosen], weights, -weights
    )
    return on_rows


def _piece(step: Changes, arms: Arms, sums: ArmSums, by_row: bool) -> Piece:
    found, panel, solution = step.found, step.found.panel, solve(sums)
    piece, weights = arm_piece(panel, arms, solution, panel.x.names, by_row)
    piece.level, piece.horizon, piece.matched = step.level, step.horizon, step.matched
    if step.contest and arms.weighting and step.horizon >= 0:
        piece.pooled = arms.weighting.pooled
        if found.design.picks_neighbors and not found.design.adjust:
            piece.correction = correction(step.contest, arms)
    live, switches = weights > 0, found.switches[step.chosen]
    some = slice(None) if live.all() else live
    piece.used[step.before[some]] = piece.used[step.after[some]] = True
    if step.horizon:
        piece.used[arms.rows[some]] = True
    else:
        piece.weights = _theorem_2_weights(step, weights)
    piece.treated_rows = arms.rows[live & switches]
    side = piece.terms[0].sides[1]
    controls = side.owners[side.shares > 0]
    count = panel.unit.any(controls).sum() if by_row else len(controls)
    piece.tally = piece.tally._replace(controls=int(count))
    if step.horizon > 0 and found.design.controls == "any":
        moved = live & ~switches & (found.steady[step.chosen] < step.horizon)
        piece.tally = piece.tally._replace(
            movers=int(panel.unit.any(arms.rows[moved]).sum()),
            moved=float(weights @ moved) / piece.tally.mass,
        )
    return piece


def _counts(funnel: Funnel, matched: int, design: Design) -> dict[str, int]:
    lacking = "Lacking data, or unstable" if design.stable else "Switchers lacking data"
    return {
        "Switchers matched": matched,
        "Switchers without controls": funnel["outcome"] - matched,
        lacking: funnel["direction"] - funnel["outcome"],
    }


def _empty_horizon(step: Changes, funnel: Funnel) -> IdentificationError:
    panel, design, horizon = step.found.panel, step.found.design, step.horizon
    if horizon == 0:
        return no_comparison(funnel, panel, design)
    if horizon < 0:
        return IdentificationError(
            f"No comparison is left for the placebo {-horizon} periods before the switch: "
            f"{panel.outcome!r} is missing there. Lower `placebo` or `lags`."
        )
    return IdentificationError(
        f"No comparison is left {counted(horizon, 'period')} after the switch: no "
        "switcher has a control then. Lower `leads`, or pass leads='all'."
    )


class HorizonSums(NamedTuple):
    """The sums of every horizon and level, which add across partitions.

    `funnels` counts each level's switches. `arms` follows the order of `changes`, and
    is empty for a panel that is all in memory.
    """

    funnels: dict[str, Funnel]
    arms: list[ArmSums]


class Candidates(NamedTuple):
    """A partition's candidates in each level, and whether it is the `whole` panel."""

    by_level: dict[str, Comparisons]
    whole: bool


@dataclass
class DidMatching(OnePass[Candidates]):
    """The difference in differences, at every horizon and in every level.

    Partitions sum all the horizons in one pass. A whole panel needs no other sums than
    its own, so it takes them in `estimate`: each horizon's rows are then built once,
    and only one horizon's are held at a time.
    """

    design: Design
    by_row: bool = False

    def prepare(self, data: Panel, whole: bool) -> Candidates:
        """Find the switchers and their possible controls."""
        return Candidates(comparisons_by_level(data, self.design, whole), whole)

    def sums(self, rows: Candidates, state: None) -> HorizonSums:
        """Count the switches, and sum each horizon's changes by cell and arm."""
        funnels = {level: found.funnel for level, found in rows.by_level.items()}
        if rows.whole:
            return HorizonSums(funnels, [])
        return HorizonSums(funnels, [ArmSums.of(a) for _, a in changes(rows.by_level)])

    def _regressions(
        self, rows: Candidates, state: HorizonSums
    ) -> Iterator[tuple[Changes, Arms, ArmSums]]:
        """Yield each horizon's rows with their sums over all the data."""
        each = changes(rows.by_level)
        count = len(rows.by_level) * len(self.design.horizons)
        if not rows.whole:  # partitions have a progress bar of their own
            for (step, arms), sums in zip(each, state.arms, strict=True):
                yield step, arms.among(sums), sums
        elif count == 1:
            yield from ((step, arms, ArmSums.of(arms)) for step, arms in each)
        else:
            with progress(count, "Horizons") as bar:
                for step, arms in each:
                    yield step, arms, ArmSums.of(arms)
                    bar.update()

    def estimate(
        self, rows: Candidates, state: HorizonSums
    ) -> tuple[DesignFit, tuple[()]]:
        """Estimate every horizon and level, and say why any has no estimate."""
        design, failures = self.design, dict[str, IdentificationError]()
        pieces: list[Piece] = []
        for step, arms, sums in self._regressions(rows, state):
            funnel = state.funnels[step.level]
            if step.level in failures:
                continue
            if sums.contested.any():
                pieces.append(_piece(step, arms, sums, self.by_row))
                if step.horizon == 0:
                    pieces[-1].counts = _counts(
                        funnel, pieces[-1].tally.targets, design
                    )
            elif step.horizon == 0 or design.balanced:
                failures[step.level] = step.failure or _empty_horizon(step, funnel)
            elif step.horizon < 0 or step.failure or not design.open_ended:
                where = f" for {step.level}" * bool(step.level)
                why = step.failure or "No switcher and control are both seen there."
                pieces[-1].warnings.append(
                    f"Horizon {step.horizon} is left out{where}. {why}"
                )
        warnings = list(cautions.lost_to_balance(list(state.funnels.values()), design))
        kept = [piece for piece in pieces if piece.level not in failures]
        return DesignFit(kept, failures, warnings), ()
