"""What a matching design warns of."""

from collections.abc import Iterator

import numpy as np

from ..inference.estimate import Estimate
from ..linalg.groups import Groups
from ..linalg.least_squares import PRECISION
from ..panel.data import Panel
from ..support.errors import counted, listing, show
from .clustering import Leverages
from .comparisons import Funnel
from .options import Design
from .pieces import Piece

#: Controls that have switched matter once they carry this share of the weight, or
#: once their own effects would come to this many standard errors.
MOVED_SHARE = 0.2
MOVED_ERRORS = 0.5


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


def _later_treated(found: list[Piece]) -> Iterator[str]:
    """Warn of controls whose own switch has had time to move their outcome."""
    serious = []
    for piece in (piece for piece in found if piece.tally.moved):
        earlier = [
            p
            for p in found
            if p.level == piece.level and 0 <= p.horizon < piece.horizon
        ]
        bias = piece.tally.moved * max(abs(p.params[0]) for p in earlier)
        error = np.linalg.norm(piece.influence[:, 0])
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


def _matched_placebos(design: Design, found: list[Piece]) -> Iterator[str]:
    if names := [p.names[0] for p in found if design.matches_on(p.horizon)]:
        yield (
            f"The placebos {listing(names)} are on outcomes that were matched on, so they pass "
            f"by construction, and pretrend_test() leaves them out. Pass placebo="
            f"{design.lags + 2} to look further back."
        )


def _no_variation(panel: Panel, found: list[Piece]) -> Iterator[str]:
    size = max(abs(p.params[0]) + np.abs(p.influence[:, 0]).sum() for p in found)
    if panel.roles != ("unit",) and size <= PRECISION * max(
        panel.y.max(), -panel.y.min()
    ):
        yield (
            "The outcome has no variation left once the effects are removed, so the standard "
            "errors and p-values are rounding noise. Check that it varies within units."
        )


def of_design(panel: Panel, design: Design, found: list[Piece]) -> Iterator[str]:
    """List the warnings that do not depend on the kind of standard error."""
    yield from _later_treated(found)
    yield from _affected_covariates(panel, design)
    yield from _matched_placebos(design, found)
    yield from _no_variation(panel, found)


def stray_repeats(means: Panel, cells: Groups) -> Iterator[str]:
    """Warn when so few units and periods have several rows that it looks like a slip."""
    repeated, unit, time = np.flatnonzero(cells.counts > 1), means.unit, means.periods
    if 2 * len(repeated) < cells.size:
        yield (
            f"There are duplicate rows for {unit.name!r} = "
            f"{show(unit.levels[unit.codes[repeated[0]]])} and {time.name!r} = "
            f"{show(time.levels[time.codes[repeated[0]]])}, and for {len(repeated):,} of the "
            f"{cells.size:,} such pairs in all. They are averaged, and weigh more than a "
            "single row. If they are a slip, drop them."
        )


def lone_switchers(estimate: Estimate, clusters: Groups) -> Iterator[str]:
    """Warn, for errors other than the default, of effects that rest on one cluster."""
    if not isinstance(correction := estimate.correction, Leverages):
        return
    codes = correction.codes(estimate.on_scores(clusters))
    lone = [
        name
        for name, terms in zip(estimate.causal, correction.terms, strict=False)
        if np.ptp(codes[terms.sides[0].owners[terms.sides[0].shares > 0]]) == 0
    ]
    if lone:
        yield (
            f"Only one cluster switches behind {listing(lone)}, and these standard errors "
            "can miss its own noise. The default, fit(), takes that from placebos."
        )
