"""The multi-period difference in differences (Imai and Kim 2016, eq. 34-35)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....panel.data import Panel
from ....stages.switchers.arms import Arms, ArmSums
from ....stages.switchers.comparisons import Comparisons, SwitchCounts
from ....stages.switchers.effects import EffectFit
from ....stages.switchers.horizons import HorizonRows, horizon_effect
from ....support.errors import IdentificationError, counted
from ....support.parallel import progress
from ....support.types import Array
from .. import cautions
from ..options import MatchingDesign
from ..refinements.adjustment import correction
from ..refinements.levels import LevelMatching, level_matching
from ..refinements.reporting import regression_to_the_mean
from ..steps import DesignFit, OnePass
from .changes import MatchedChanges, comparisons_by_level, matched_changes
from .limits import check_horizons, last_horizon


def _theorem_2_weights(rows: HorizonRows, weights: Array) -> Array:
    """Return the regression weights W of Theorem 2, given each change's weight w.

    A switcher has W = w in both periods. A control has W = w in period t, and W = -w in
    period t - 1, where it belongs to the adjustment set of eq. 33.
    """
    on_rows = np.zeros(len(rows.found.panel))
    on_rows[rows.after] = weights
    on_rows[rows.before] += np.where(rows.switches, weights, -weights)
    return on_rows


def _effect(
    step: MatchedChanges,
    design: MatchingDesign,
    arms: Arms,
    sums: ArmSums,
    by_row: bool,
    first: bool,
) -> EffectFit:
    """Estimate one horizon. The `first` of a level also gets the regression weights."""
    effect, weights = horizon_effect(step.rows, arms, sums, by_row)
    effect.level, effect.matched = step.level, step.matched
    if step.sample and arms.weighting and step.horizon >= 0:
        effect.pooled = arms.weighting.pooled
        if design.picks_neighbors and not design.adjust:
            effect.correction = correction(step.sample, arms)
    if first:
        effect.weights = _theorem_2_weights(step.rows, weights)
    return effect


def _level_matching(step: MatchedChanges, arms: Arms) -> LevelMatching:
    """Measure what matching on the level of past outcomes does at a horizon from 0 on."""
    if not (step.sample and arms.weighting and step.horizon >= 0):
        return LevelMatching()
    y, rows = step.rows.found.panel.y, step.sample.rows
    change = y[step.rows.after[rows]] - y[step.rows.before[rows]]
    return level_matching(step.sample, arms.weighting.weights[rows], change)


def _summary_counts(
    remaining: SwitchCounts, matched: int, design: MatchingDesign
) -> dict[str, int]:
    """Count the switchers that were matched, and those that were not by reason."""
    lacking = "Lacking data, or unstable" if design.stable else "Switchers lacking data"
    return {
        "Switchers matched": matched,
        "Switchers without controls": remaining["outcome"] - matched,
        lacking: remaining["direction"] - remaining["outcome"],
    }


def no_comparison(
    remaining: SwitchCounts, panel: Panel, design: MatchingDesign
) -> IdentificationError:
    """Build the error that names the first condition to leave no switcher, or no control."""
    name, lags, leads = repr(panel.treatment), design.lags, design.leads
    way, other = ("off", "att") if design.estimand == "art" else ("on", "art")
    causes = {
        "changes": (
            f"there are no movers, as {name} never changes between consecutive periods "
            "of a unit, in the rows used. Keep the periods on both sides of a switch, or "
            "use data in which the treatment changes"
        ),
        "direction": f"{name} never switches {way}. Try estimand={other!r}",
        "lags": f"no switcher has {name} in all {lags} earlier periods. Lower `lags`",
        "leads": (
            f"no switcher is seen in all {leads} later periods. Lower `leads`, or pass "
            "balanced=False"
        ),
        "stable": (
            f"no switcher keeps its new treatment for {leads} more periods. Lower "
            "`leads`, or remove stable=True"
        ),
        "features": (
            "no switcher has all its lagged outcomes and matching variables. Lower "
            "`lags`, or match on other variables"
        ),
        "outcome": (
            "no switcher's row is used in the period of its switch. Keep those rows, or "
            "pass `leads` with balanced=False, so that later horizons do without them"
        ),
    }
    remedies = {
        "Try controls='not_yet'": design.controls == "never",
        "Lower `lags`": lags > 1,
        "Compare within larger groups": panel.strata is not None,
        "Try design='before_after', which needs none, with the period as time= and not "
        "after the bar": True,
    }
    stays = (
        "throughout" if design.controls == "never" else "in the period of the switch"
    )
    cause = (
        "there are no controls, as no unit with a switcher's treatment history stays as "
        f"it was {stays}. {next(r for r, fits in remedies.items() if fits)}"
    )
    if design.caliper is not None:
        cause = (
            f"no control's previous {panel.outcome!r} is within the caliper of "
            f"{design.caliper:g} of a switcher's. Widen `caliper`"
        )
    cause = next((why for stage, why in causes.items() if not remaining[stage]), cause)
    return IdentificationError(f"No comparison is left: {cause}.")


def _empty_horizon(
    step: MatchedChanges, design: MatchingDesign, remaining: SwitchCounts
) -> IdentificationError:
    """Build the error for a horizon at which no switcher has a control."""
    panel, horizon = step.rows.found.panel, step.horizon
    if horizon == 0:
        return no_comparison(remaining, panel, design)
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

    `remaining_by_level` counts each level's switches. `arms` follows the order of
    `matched_changes`, and is empty for a panel that is all in memory.
    """

    remaining_by_level: dict[str, SwitchCounts]
    arms: list[ArmSums]


class PartitionComparisons(NamedTuple):
    """A partition's candidates in each level, and whether it is the `whole` panel."""

    by_level: dict[str, Comparisons]
    whole: bool


@dataclass
class DidMatching(OnePass[PartitionComparisons]):
    """The difference in differences, at every horizon and in every level.

    Partitions sum all the horizons in one pass. A whole panel needs no other sums than
    its own, so it takes them in `estimate`: each horizon's rows are then built once,
    and only one horizon's are held at a time.
    """

    design: MatchingDesign
    by_row: bool = False

    def prepare(self, data: Panel, whole: bool) -> PartitionComparisons:
        """Find the switchers and their possible controls."""
        by_level = comparisons_by_level(data, self.design, whole)
        check_horizons(by_level, self.design)
        return PartitionComparisons(by_level, whole)

    def sums(self, rows: PartitionComparisons, state: None) -> HorizonSums:
        """Count the switches, and sum each horizon's changes by cell and arm."""
        remaining_by_level = {
            level: found.remaining for level, found in rows.by_level.items()
        }
        if rows.whole:
            return HorizonSums(remaining_by_level, [])
        return HorizonSums(
            remaining_by_level,
            [ArmSums.of(a) for _, a in matched_changes(rows.by_level, self.design)],
        )

    def _regressions(
        self, rows: PartitionComparisons, state: HorizonSums
    ) -> Iterator[tuple[MatchedChanges, Arms, ArmSums]]:
        """Yield each horizon's rows with their sums over all the data."""
        design = self.design
        if rows.whole and design.open_ended:
            design = replace(design, leads=last_horizon(rows.by_level, design))
        each = matched_changes(rows.by_level, design)
        count = len(rows.by_level) * len(design.horizons)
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
        self, rows: PartitionComparisons, state: HorizonSums
    ) -> tuple[DesignFit, tuple[()]]:
        """Estimate every horizon and level, and say why any has no estimate."""
        design, failures = self.design, dict[str, IdentificationError]()
        effects: list[EffectFit] = []
        moved: list[tuple[EffectFit, LevelMatching]] = []
        for step, arms, sums in self._regressions(rows, state):
            remaining = state.remaining_by_level[step.level]
            if step.level in failures:
                continue
            first = not effects or effects[-1].level != step.level
            if sums.has_both_arms.any() and not (first and step.horizon < 0):
                effect = _effect(step, design, arms, sums, self.by_row, first)
                if first:
                    if step.horizon:  # no switcher has its outcome at horizon 0
                        remaining = remaining | {
                            "outcome": int(sums.counts[:, 1].sum())
                        }
                    effect.facts = _summary_counts(
                        remaining, effect.counts.targets, design
                    )
                    effect.warnings += [
                        cautions.horizon_left_out(horizon, step.level, None)
                        for horizon in range(step.horizon)
                    ]
                effects.append(effect)
                if (levels := _level_matching(step, arms)).change:
                    moved.append((effect, levels))
            elif design.balanced or (first and step.failure):
                failures[step.level] = step.failure or _empty_horizon(
                    step, design, remaining
                )
            elif not first and (
                step.horizon < 0 or step.failure or not design.open_ended
            ):
                cause = str(step.failure) if step.failure else None
                effects[-1].warnings.append(
                    cautions.horizon_left_out(step.horizon, step.level, cause)
                )
        estimated = {effect.level for effect in effects}
        failures = {
            level: failures.get(level)
            or no_comparison(state.remaining_by_level[level], found.panel, design)
            for level, found in rows.by_level.items()
            if level in failures or level not in estimated
        }
        warnings = list(
            cautions.lost_to_balance(list(state.remaining_by_level.values()), design)
        )
        kept = [effect for effect in effects if effect.level not in failures]
        moved = [pair for pair in moved if pair[0].level not in failures]
        panel = next(iter(rows.by_level.values())).panel
        warnings += regression_to_the_mean(panel, design, moved)
        return DesignFit(kept, failures, warnings), ()
