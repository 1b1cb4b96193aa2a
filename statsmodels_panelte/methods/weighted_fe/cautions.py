"""What a matching design warns of."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ...linalg.groups import Groups
from ...linalg.least_squares import PRECISION, sum_of_squares
from ...panel.data import Panel
from ...support.errors import counted, listing, show
from ...support.types import Array
from .arms import ratio
from .comparisons import Funnel
from .options import Design
from .pieces import Piece

#: Controls that have switched matter once they carry this share of the weight, or
#: once their own effects would come to this many standard errors. So does the bias of
#: inexact matches.
MOVED_SHARE = 0.2
MOVED_ERRORS = 0.5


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
    def of(cls, means: Panel, cells: Groups | None, found: list[Piece]) -> "ReportSums":
        """Sum one partition, whose rows have been averaged within `cells`."""
        repeated, examples = (
            np.flatnonzero([] if cells is None else cells.counts > 1),
            {},
        )
        if means.time is not None and len(repeated):
            examples = {
                (means.unit.label(repeated[0]), means.time.label(repeated[0])): 1
            }
        variances = [sum_of_squares(piece.influence[:, 0]) for piece in found]
        return cls(
            variances, sum_of_squares(means.y), len(means), len(repeated), examples
        )


def lost_to_balance(funnels: list[Funnel], design: Design) -> Iterator[str]:
    """Warn when asking for the last horizon costs every horizon most of its switchers."""
    could, left = (
        sum(funnel[stage] for funnel in funnels) for stage in ("lags", "leads")
    )
    if 0 < 3 * left < could:
        yield (
            f"Only {left:,} of {could:,} switchers are seen in all {design.leads} later "
            "periods, and every horizon rests on those alone. Pass balanced=False to let "
            "each horizon use all that have its outcome."
        )


def _later_treated(found: list[Piece], errors: Array) -> Iterator[str]:
    """Warn of controls whose own switch has had time to move their outcome."""
    serious = []
    for piece, error in zip(found, errors, strict=True):
        if not piece.tally.moved:
            continue
        earlier = [
            p
            for p in found
            if p.level == piece.level and 0 <= p.horizon < piece.horizon
        ]
        bias = piece.tally.moved * max(abs(p.params[0]) for p in earlier)
        if piece.tally.moved > MOVED_SHARE or bias > MOVED_ERRORS * error:
            serious.append(piece)
    if serious:
        worst = max(serious, key=lambda piece: piece.tally.moved)
        yield (
            f"Some controls switch later: behind {worst.names[0]!r}, "
            f"{counted(worst.tally.movers, 'control')} with {worst.tally.moved:.0%} of the "
            "weight had switched by then, so their own effects are subtracted from it. "
            "Pass controls='not_yet' or controls='never' to leave them out."
        )


def _affected_covariates(panel: Panel, design: Design) -> Iterator[str]:
    terms = panel.built_from_outcome(panel.x) + panel.built_from_treatment(panel.x)
    terms = [term for term in dict.fromkeys(terms) if term != panel.x.terms[0]]
    if design.leads and terms:
        yield (
            f"The switch itself moves {listing(terms)} at horizons after 0, since it is built "
            "from the outcome or the treatment, so adjusting for it distorts those effects. "
            "Put it in the third part with refine=, where it is read before the switch."
        )


def _affected_matches(panel: Panel, design: Design) -> Iterator[str]:
    if design.refine is None or (third := panel.third) is None:
        return
    moved = {*panel.outcome_variables}
    late = [
        term
        for term, reads in zip(third.terms, third.lags, strict=True)
        if moved and moved <= {name for name, lag in reads if lag <= 0}
    ]
    if late := list(dict.fromkeys(late)):
        yield (
            f"The third part is read in the period of the switch, when {listing(late)} "
            "already holds the effect, so matching on it hides the effect. Match on "
            "earlier periods only, with lag() or lagsum() of the outcome."
        )


def _matching_bias(found: list[Piece], errors: Array) -> Iterator[str]:
    """Warn when the neighbours differ enough to move an effect."""
    moves = []
    for piece, error in zip(found, errors, strict=True):
        terms = piece.terms[0]
        if piece.correction and piece.tally.targets == 1 and terms.gaps is not None:
            error = np.sqrt(ratio(terms.gaps**2, terms.sides[1].shares).sum())
        moves.append(abs(piece.correction) / error if error > 0 else 0)
    if max(moves) > MOVED_ERRORS:
        worst = found[int(np.argmax(moves))]
        yield (
            "The matches are not close enough to remove the bias: correcting for what still "
            f"differs would move {worst.names[0]!r} by {worst.correction:.3g}, or about "
            f"{max(moves):.1f} standard errors. Pass adjust=True."
        )


def pooled_balance(found: list[Piece]) -> Iterator[str]:
    """Note the comparisons that entropy weights balance only on average."""
    if count := sum(piece.pooled for piece in found if piece.horizon == 0):
        yield (
            "Some comparisons' controls cannot reach their switchers' means, so "
            f"{counted(count, 'comparison')} are balanced together instead of one by one."
        )


def _matched_placebos(panel: Panel, found: list[Piece]) -> Iterator[str]:
    if matched := [piece for piece in found if piece.matched]:
        names, depth = [p.names[0] for p in matched], -min(p.horizon for p in matched)
        further = min(depth + 2, panel.periods.size - 1)
        helps = further > depth and not any(p.horizon < -depth for p in found)
        yield (
            f"The placebos {listing(names)} are on outcomes that were matched on, so they pass "
            "by construction, and pretrend_test() leaves them out."
            + f" Pass placebo={further} to look further back."
            * helps
        )


def _no_variation(
    panel: Panel, found: list[Piece], errors: Array, totals: ReportSums
) -> Iterator[str]:
    size = max(np.abs([piece.params[0] for piece in found]) + errors)
    if panel.roles != ("unit",) and size <= PRECISION * np.sqrt(
        totals.outcome / totals.rows
    ):
        yield (
            "The outcome has no variation left once the effects are removed, so the standard "
            "errors and p-values are rounding noise. Check that it varies within units."
        )


def of_design(
    panel: Panel, design: Design, found: list[Piece], totals: ReportSums
) -> Iterator[str]:
    """List the warnings that do not depend on the kind of standard error."""
    errors = np.sqrt(totals.variances)
    yield from _later_treated(found, errors)
    yield from _affected_covariates(panel, design)
    yield from _affected_matches(panel, design)
    yield from _matched_placebos(panel, found)
    yield from _matching_bias(found, errors)
    yield from _no_variation(panel, found, errors, totals)


def of_repeats(means: Panel, totals: ReportSums) -> tuple[list[str], list[str]]:
    """Note that rows are averaged; warn when so few are that it looks like a slip."""
    unit, time, count, size = means.unit, means.time, totals.repeated, totals.rows
    if time is None or not count:
        return [], []
    note = (
        f"The rows of each {unit.name} and {time.name} are averaged, and weigh what they "
        "do together."
    )
    first, second = next(iter(totals.examples))
    warning = (
        f"There are duplicate rows for {unit.name!r} = {show(first)} and {time.name!r} = "
        f"{show(second)}, and for {count:,} of the {size:,} such pairs in all. They are "
        "averaged, and weigh more than a single row. If they are a slip, drop them."
    )
    return [note], [warning] * (2 * count < size)
