"""Cautions about terms that may not mean what the user intended."""

from ..support.cautions import caution
from ..support.errors import PanelDataWarning, counted, listing


@caution(PanelDataWarning)
def term_depends_on_row_order(term: str, function: str) -> str:
    """A term calls a function such as ``cumsum``, which knows nothing of units."""
    return (
        f"In {term!r}, {function}() runs down the frame's rows and across units, so "
        "it depends on their order. Use lag() or lagsum(), or make the column first: "
        "sort by period, and group by unit."
    )


@caution(PanelDataWarning)
def reference_level_estimated(name: str) -> str:
    """An interaction keeps the level that the user named as the reference."""
    return (
        f"{name!r} is estimated although you named its level as the reference, "
        "since nothing else in the model stands for it. For differences from "
        "that level, add the term without that factor."
    )


@caution(PanelDataWarning)
def event_times_without_rows(names: list[str], count: int) -> str:
    """Some dummies of ``event()`` are zero in every row; `names` are the first few."""
    return (
        f"No row in use is at {listing(names, total=count)}, so event() leaves "
        f"{'it' if count == 1 else 'them'} out. Narrow the window."
    )


@caution(PanelDataWarning)
def event_start_not_observed(variable: str, units: int, labels: list[object]) -> str:
    """Some units are not observed in the period before their first treatment."""
    return (
        f"In {counted(units, 'unit')} ({listing(labels, total=units)}), "
        f"the period before {variable!r} is first 1 is not seen, so treatment may have "
        "begun earlier than event() counts. Leave them out with subset=."
    )


@caution(PanelDataWarning)
def event_treatment_reverses(variable: str, units: int) -> str:
    """Some units leave treatment, which ``event()`` ignores."""
    return (
        f"{variable!r} returns to 0 in {counted(units, 'unit')}, but event() "
        "keeps counting from the first 1. wfe with leads= allows for reversals."
    )
