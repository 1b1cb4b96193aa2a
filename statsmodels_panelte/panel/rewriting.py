"""Writing a formula for the data of a Panel, so that a message can recommend it."""

from collections.abc import Sequence

from ..formula.blocks import Block
from ..formula.parsing import quote
from .data import Panel


def term_texts(block: Block | None) -> dict[str, str]:
    """Return each of a part's terms by name, as it is written in a formula."""
    if block is None:
        return {}
    return {
        term: quote(term) if term in block.variables(j) else term
        for j, term in enumerate(block.terms)
    }


def formula_with(panel: Panel, terms: Sequence[str], third: Sequence[str] = ()) -> str:
    """Write a formula with the panel's outcome and effects, and with other terms."""
    outcome = panel.outcome
    outcome = quote(outcome) if outcome in panel.outcome_variables else outcome
    by_role = sorted(
        zip(panel.roles, panel.effects, strict=True), key=lambda own: own[0] != "unit"
    )
    effects = [":".join(map(quote, effect.name.split(":"))) for _, effect in by_role]
    parts = [" + ".join(part) for part in (terms, effects, third) if part]
    return f"{outcome} ~ {' | '.join(parts)}"
