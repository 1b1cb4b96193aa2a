"""Cautions about terms that may not mean what the user intended."""

from ..columns.names import written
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


@caution(PanelDataWarning)
def first_period_is_negative(column: str) -> str:
    """The column of ``adopted()`` holds a code such as -1, and no period is negative."""
    return (
        f"{column!r} holds negative values, which come before the first period, so "
        "adopted() takes those units as always treated. If they are never treated, write "
        f"adopted({written(column)}.where({written(column)} >= 0))."
    )


@caution(PanelDataWarning)
def first_period_left_blank(column: str, unit: str) -> str:
    """A unit has a first treated period in some rows, and none in later ones."""
    return (
        f"{column!r} gives a first treated period in some rows of a unit, but none in "
        "others from that period on, and adopted() takes those rows as untreated. To "
        f"fill them in, use data.groupby({unit!r})[{column!r}].transform('max')."
    )


ABOUT_ADOPTION = (first_period_is_negative, first_period_left_blank)
