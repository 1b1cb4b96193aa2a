"""What a fit says about its refinement: what was matched on, and what that may have done."""

from collections.abc import Iterator

import numpy as np

from ....panel.data import Panel
from ....panel.rewriting import formula_with, term_texts
from ....reporting.tables import figure
from ....stages.switchers.arms import ratio
from ....stages.switchers.effects import EffectFit
from ....support.cautions import Caution, Cure, caution
from ....support.errors import IdentificationWarning, listing
from ....support.types import Array
from ..options import MatchingDesign
from ..wording import named
from .levels import LevelMatching

#: Warn of a bias, or of a change in an effect, once it reaches this many standard errors.
BIAS_IN_ERRORS = 0.5


@caution(IdentificationWarning)
def matched_across_levels(
    outcome: str, gap: float, effect: str, change: float, formula: str
) -> str:
    """Matching on past outcomes has moved an effect between groups at different levels."""
    return (
        f"Before the switch, the switchers' {outcome!r} is {figure(abs(gap))} "
        f"{'above' if gap > 0 else 'below'} their controls'. Matching on past outcomes "
        f"narrows that gap, which by a linear approximation moves {effect!r} by "
        f"{figure(change)}. That is right if a passing shock led to the switch. If the gap "
        "is lasting and the trends are parallel, it is only regression to the mean. "
        f"Compare pte.did({formula!r}, data), which does not match on outcomes."
    )


@caution(IdentificationWarning)
def placebos_matched_on(
    placebos: list[str], cure: Cure | None, earliest: int | None = None
) -> str:
    """Some placebos are on lagged outcomes that a refinement has matched on.

    `earliest` is how far back the data go, if that is further than these placebos.
    """
    text = (
        f"The placebos {listing(placebos)} are on outcomes that were matched on, so they "
        "are as small as matching could make them, and pretrend_test() leaves them out."
    )
    if cure:
        text += f" To test them, match on the last outcome alone: pass {cure}."
    if earliest:
        text += (
            f" Earlier placebos are a fair test, and the data go back to -{earliest}."
        )
    return text


def rough_error(effect: EffectFit, error: float) -> float:
    """Return `error`, or for a single switcher the spread of its controls' changes."""
    terms = effect.terms[0]
    if effect.counts.targets == 1 and terms.gaps is not None:
        return float(np.sqrt(ratio(terms.gaps**2, terms.sides[1].shares).sum()))
    return error


def _did_formula(panel: Panel) -> str:
    """Write the formula for `did`, with the covariates that the switch does not move."""
    terms = term_texts(panel.x)
    if (third := panel.third) is not None:
        for term, text in term_texts(third).items():
            # did reads its covariates in the period before the switch by itself.
            name, back = third.shifts.get(term, (term, 0))
            terms[term] = name if back == 1 and name.isidentifier() else text
    for block in filter(None, (panel.x, panel.third)):
        for term in panel.built_from_outcome(block) + panel.built_from_treatment(block):
            terms.pop(term, None)
    return formula_with(panel, list(dict.fromkeys(terms.values())))


def regression_to_the_mean(
    panel: Panel, design: MatchingDesign, found: list[tuple[EffectFit, LevelMatching]]
) -> Iterator[Caution]:
    """Warn of the effect that matching on the level of past outcomes has moved most."""
    moves = []
    for effect, levels in found:
        error = rough_error(effect, float(np.linalg.norm(effect.influence[:, 0])))
        moves.append(abs(levels.change) / error if error > 0 else 0.0)
    if max(moves, default=0) > BIAS_IN_ERRORS:
        effect, levels = found[int(np.argmax(moves))]
        name = named(effect.names[0], design, effect.level, effect.horizon)
        yield matched_across_levels(
            panel.outcome,
            levels.gap,
            name,
            levels.change,
            _did_formula(panel),
        )


def periods_before(panel: Panel, found: list[EffectFit]) -> int:
    """Return the most periods between a switcher's first row and its switch."""
    rows = np.concatenate([e.treated_rows for e in found if e.treated_rows is not None])
    periods = panel.periods.codes
    return int(
        (periods[rows] - periods[panel.unit.first[panel.unit.codes[rows]]]).max()
    )


def matched_placebos(
    panel: Panel, design: MatchingDesign, found: list[EffectFit]
) -> Iterator[Caution]:
    """Warn of placebos on matched outcomes, and if there are no others, say how to get some."""
    if not (matched := [effect for effect in found if effect.matched]):
        return
    names = [effect.names[0] for effect in matched]
    if any(effect.horizon < 0 and not effect.matched for effect in found):
        yield placebos_matched_on(names, None)
        return
    in_third = panel.third is not None and panel.built_from_outcome(panel.third)
    earliest = periods_before(panel, found)
    yield placebos_matched_on(
        names,
        None if in_third else Cure(lags=1, placebo=design.placebo),
        earliest if earliest > design.placebo else None,
    )


def matched_rows(panel: Panel, design: MatchingDesign, weights: Array) -> Array:
    """Mark the rows whose outcomes were matched on, given the regression weights."""
    marked, compared = np.zeros(len(panel), dtype=bool), np.flatnonzero(weights)
    for lag in range(1, design.lags):
        earlier = panel.cells.shift(lag)[compared]
        marked[earlier[earlier >= 0]] = True
    return marked


def matching_notes(panel: Panel, design: MatchingDesign) -> Iterator[str]:
    """Say what the switchers and their controls were matched on."""
    if not design.refined:
        return
    lags = design.lags if design.refine else 1
    periods = "period" if lags == 1 else f"{lags} periods"
    note = f"Matched on: {panel.outcome} in the {periods} before the switch"
    if panel.third is not None:
        note += f"; and {', '.join(dict.fromkeys(panel.third.terms))}"
    yield f"{note}."


def remaining_gap(panel: Panel, weights: Array, effect: EffectFit) -> Iterator[str]:
    """Say how far a single switcher is from its synthetic control, just before the switch."""
    rows = effect.treated_rows
    if rows is None or len(rows) > 1 or not weights[switch := rows[0]]:
        return
    before = np.flatnonzero(panel.periods.codes == panel.periods.codes[switch] - 1)
    # Theorem 2 gives the controls' earlier rows negative weights.
    gap = weights[before] @ panel.y[before] / weights[switch]
    yield (
        f"In period -1 the switcher's {panel.outcome} is {abs(gap):.4g} "
        f"{'above' if gap > 0 else 'below'} its synthetic control's. Each effect is the "
        "change in that gap, so it is not the whole gap in plot(kind='paths')."
    )
