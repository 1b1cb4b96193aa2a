"""The cautions of the matching designs, and the checks that raise them."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ...inference.regression import absorbed_outcome
from ...linalg.groups import Groups
from ...linalg.least_squares import PRECISION, sum_of_squares
from ...panel.data import Panel
from ...stages.switchers.comparisons import SwitchCounts
from ...stages.switchers.effects import EffectFit
from ...support.cautions import Caution, Cure, caution
from ...support.errors import (
    FewClustersWarning,
    IdentificationWarning,
    PanelDataWarning,
    counted,
    listing,
    show,
)
from ...support.types import Array
from .options import MatchingDesign
from .refinements.reporting import BIAS_IN_ERRORS, matched_placebos, rough_error

#: Warn of controls that have switched once they carry this share of the weight.
SWITCHED_SHARE = 0.2


@caution(PanelDataWarning)
def switchers_lost_to_leads(kept: int, switchers: int, leads: int, cure: Cure) -> str:
    """Requiring every horizon has left out most of the switchers."""
    return (
        f"Only {kept:,} of {switchers:,} switchers are seen in all {leads} later "
        f"periods, and every horizon rests on those alone. Pass {cure} to let "
        "each horizon use all that have its outcome."
    )


@caution(IdentificationWarning)
def controls_switch_later(
    effect: str, count: int, share: float, not_yet: Cure, never: Cure
) -> str:
    """Some controls have been treated by the horizon at which they are compared."""
    return (
        f"Some controls switch later: behind {effect!r}, "
        f"{counted(count, 'control')} with {share:.0%} of the "
        "weight had switched by then, so their own effects are subtracted from it. "
        f"Pass {not_yet} or {never} to leave them out."
    )


@caution(IdentificationWarning)
def covariates_moved_by_switch(terms: list[str]) -> str:
    """Some covariates are built from the outcome or the treatment."""
    return (
        f"The switch itself moves {listing(terms)} at horizons after 0, since it is built "
        "from the outcome or the treatment, so adjusting for it distorts those effects. "
        "Put it in the third part with refine=, where it is read before the switch."
    )


@caution(IdentificationWarning)
def matched_on_current_outcome(terms: list[str]) -> str:
    """Some matching variables contain the outcome in the period of the switch."""
    return (
        f"The third part is read in the period of the switch, when {listing(terms)} "
        "already holds the effect, so matching on it hides the effect. Match on "
        "earlier periods only, with lag() or lagsum() of the outcome."
    )


@caution(IdentificationWarning)
def inexact_matches(effect: str, change: float, errors: float, cure: Cure) -> str:
    """The bias correction for nearest neighbours would move an effect noticeably."""
    return (
        "The matches are not close enough to remove the bias: correcting for what still "
        f"differs would move {effect!r} by {change:.3g}, or about "
        f"{errors:.1f} standard errors. Pass {cure}."
    )


@caution(PanelDataWarning)
def duplicate_rows_averaged(
    unit: str,
    unit_label: Hashable,
    time: str,
    time_label: Hashable,
    count: int,
    pairs: int,
) -> str:
    """A few pairs of a unit and a period have several rows, which looks like a mistake."""
    return (
        f"There are duplicate rows for {unit!r} = {show(unit_label)} and {time!r} = "
        f"{show(time_label)}, and for {count:,} of the {pairs:,} such pairs in all. They are "
        "averaged, and weigh more than a single row. If they are a mistake, drop them."
    )


@caution(PanelDataWarning)
def horizon_left_out(horizon: int, level: str, cause: str | None) -> str:
    """A horizon has no estimate. `cause` is the error that a refinement raised, if any."""
    where = f" for {level}" if level else ""
    why = cause or "No switcher and control are both seen there."
    return f"Horizon {horizon} is left out{where}. {why}"


@caution(PanelDataWarning)
def level_without_estimate(level: str, cause: str) -> str:
    """A level of the moderator has no estimate. `cause` is the error that it raised."""
    return f"There is no estimate for {level}. {cause}"


@caution(PanelDataWarning)
def matched_pairs_dropped(count: int) -> str:
    """Some of the user's matches involve rows that were dropped."""
    return f"`matched_sets` loses {counted(count, 'pair')} to rows that were dropped."


@caution(FewClustersWarning)
def correlated_changes(cure: Cure) -> str:
    """Errors for independent rows were asked of a difference in differences."""
    return (
        "These standard errors take the changes in the outcome to be uncorrelated, but "
        f"consecutive changes share a period. Prefer {cure}."
    )


class ReportSums(NamedTuple):
    """The sums over units that the warnings are decided from.

    Attributes
    ----------
    variances : list of float
        For each effect, the sum of its squared influence.
    outcome : float
        The sum of the squared outcomes.
    rows, repeated : int
        The pairs of a unit and a period, and those of them that have several rows.
    examples : dict
        Its keys are the labels of each partition's first repeated pair.
    """

    variances: list[float]
    outcome: float
    rows: int
    repeated: int
    examples: dict[tuple[Hashable, Hashable], int]

    @classmethod
    def of(
        cls, means: Panel, cells: Groups | None, found: list[EffectFit]
    ) -> "ReportSums":
        """Sum one partition, whose rows have been averaged within `cells`."""
        repeated, examples = (
            np.flatnonzero([] if cells is None else cells.counts > 1),
            {},
        )
        if means.time is not None and len(repeated):
            examples = {
                (means.unit.label(repeated[0]), means.time.label(repeated[0])): 1
            }
        variances = [sum_of_squares(effect.influence[:, 0]) for effect in found]
        return cls(
            variances, sum_of_squares(means.y), len(means), len(repeated), examples
        )


def lost_to_balance(
    remaining_by_level: list[SwitchCounts], design: MatchingDesign
) -> Iterator[Caution]:
    """Warn if fewer than a third of the switchers are observed at every horizon."""
    could, left = (
        sum(remaining[stage] for remaining in remaining_by_level)
        for stage in ("lags", "leads")
    )
    if 0 < 3 * left < could:
        yield switchers_lost_to_leads(left, could, design.leads, Cure(balanced=False))


def _later_treated(found: list[EffectFit], errors: Array) -> Iterator[Caution]:
    """Warn of controls whose own switch has had time to move their outcome.

    The bias is taken to be their share of the weight times the largest earlier effect.
    """
    serious = []
    for effect, error in zip(found, errors, strict=True):
        if not effect.counts.switched_share:
            continue
        earlier = [
            p
            for p in found
            if p.level == effect.level and 0 <= p.horizon < effect.horizon
        ]
        bias = effect.counts.switched_share * max(abs(p.params[0]) for p in earlier)
        if (
            effect.counts.switched_share > SWITCHED_SHARE
            or bias > BIAS_IN_ERRORS * error
        ):
            serious.append(effect)
    if serious:
        worst = max(serious, key=lambda effect: effect.counts.switched_share)
        yield controls_switch_later(
            worst.names[0],
            worst.counts.switched_controls,
            worst.counts.switched_share,
            Cure(controls="not_yet"),
            Cure(controls="never"),
        )


def _affected_covariates(panel: Panel, design: MatchingDesign) -> Iterator[Caution]:
    terms = panel.built_from_outcome(panel.x) + panel.built_from_treatment(panel.x)
    terms = [term for term in dict.fromkeys(terms) if term != panel.x.terms[0]]
    if design.leads and terms:
        yield covariates_moved_by_switch(terms)


def _affected_matches(panel: Panel, design: MatchingDesign) -> Iterator[Caution]:
    if design.refine is None or (third := panel.third) is None:
        return
    moved = {*panel.outcome_variables}
    late = [
        term
        for term, reads in zip(third.terms, third.lags, strict=True)
        if moved and moved <= {name for name, lag in reads if lag <= 0}
    ]
    if late := list(dict.fromkeys(late)):
        yield matched_on_current_outcome(late)


def _matching_bias(found: list[EffectFit], errors: Array) -> Iterator[Caution]:
    """Warn when the neighbours differ enough to move an effect."""
    moves = []
    for effect, error in zip(found, errors, strict=True):
        if effect.correction:
            error = rough_error(effect, error)
        moves.append(abs(effect.correction) / error if error > 0 else 0)
    if max(moves) > BIAS_IN_ERRORS:
        worst = found[int(np.argmax(moves))]
        yield inexact_matches(
            worst.names[0], worst.correction, float(max(moves)), Cure(adjust=True)
        )


def pooled_balance(found: list[EffectFit]) -> Iterator[str]:
    """Note the comparisons that entropy weights balance only on average."""
    if count := sum(effect.pooled for effect in found if effect.horizon == 0):
        yield (
            "Some comparisons' controls cannot reach their switchers' means, so "
            f"{counted(count, 'comparison')} are balanced together instead of one by one."
        )


def _no_variation(
    panel: Panel, found: list[EffectFit], errors: Array, totals: ReportSums
) -> Iterator[Caution]:
    size = max(np.abs([effect.params[0] for effect in found]) + errors)
    if panel.roles != ("unit",) and size <= PRECISION * np.sqrt(
        totals.outcome / totals.rows
    ):
        yield absorbed_outcome()


def of_design(
    panel: Panel, design: MatchingDesign, found: list[EffectFit], totals: ReportSums
) -> Iterator[Caution]:
    """List the warnings that do not depend on the kind of standard error."""
    errors = np.sqrt(totals.variances)
    yield from _later_treated(found, errors)
    yield from _affected_covariates(panel, design)
    yield from _affected_matches(panel, design)
    yield from matched_placebos(panel, design, found)
    yield from _matching_bias(found, errors)
    yield from _no_variation(panel, found, errors, totals)


def of_repeats(means: Panel, totals: ReportSums) -> tuple[list[str], list[Caution]]:
    """Return a note that rows are averaged, and a warning if few enough to be a mistake."""
    unit, time, count, size = means.unit, means.time, totals.repeated, totals.rows
    if time is None or not count:
        return [], []
    note = (
        f"The rows of each {unit.name} and {time.name} are averaged, and weigh what they "
        "do together."
    )
    first, second = next(iter(totals.examples))
    warning = duplicate_rows_averaged(unit.name, first, time.name, second, count, size)
    return [note], [warning] * (2 * count < size)
