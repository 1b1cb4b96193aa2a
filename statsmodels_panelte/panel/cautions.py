"""Cautions about the unit and time index, the treatment, and units that are left out.

Where a caution has both `labels` and a `count`, the labels are the first few of that many.
"""

from ..columns.names import quote
from ..support.cautions import Cure, caution
from ..support.errors import (
    FewClustersWarning,
    PanelDataWarning,
    counted,
    listing,
    show,
)


@caution(PanelDataWarning)
def unit_and_time_swapped(unit: str, time: str, cure: Cure) -> str:
    """The column taken as the unit looks like a period."""
    return (
        f"{unit!r} is taken as the unit and {time!r} as the period, but they look "
        f"swapped: the unit comes first. If so, pass {cure}; with arrays, exchange the two."
    )


@caution(PanelDataWarning)
def treatment_not_first(
    first: str,
    intended: str,
    cure: Cure,
    absorbed: bool,
    refused: bool,
    needs_fe: bool = False,
) -> str:
    """A later term, such as ``treat:post``, looks like the treatment.

    If the fixed effects have `absorbed` the first term, or the method has `refused` the
    formula, the sentence is that of an error. `needs_fe` says that the method would leave
    out the controls, as it does without period effects.
    """
    text = (
        f"The first term, {first!r}, is taken as the treatment, but the effect "
        f"asked for seems to be that of {intended!r}."
    )
    if absorbed:
        text += f" The effects absorb {first!r}: it has no movers."
    advice = "Put it first" if absorbed or refused else "If so, put it first"
    if needs_fe:
        advice = "This method uses only movers, so use fe, and put it first"
    return f"{text} {advice}: {cure.options['formula']!r}."


@caution(PanelDataWarning)
def periods_differ_between_units(column: str, labels: list[object], count: int) -> str:
    """The units do not share their periods, so few rows have a lag."""
    return (
        f"The periods in {column!r} differ between units, as fiscal year ends and "
        f"interview dates do: it has {counted(count, 'value')} "
        f"({listing(labels, total=count)}), and a unit is seldom seen in two that follow "
        "one another. Use a period that all units share, such as the wave or .dt.year."
    )


@caution(PanelDataWarning)
def periods_with_few_units(column: str, labels: list[object], count: int) -> str:
    """Nearly all units skip some periods, which interrupts their lags."""
    return (
        f"Few units have a row at {column!r} = {listing(labels, total=count)}, so the "
        "others have a gap there, which no lag crosses. If those are fiscal year ends or "
        "data errors, use a period that all units share."
    )


@caution(PanelDataWarning)
def units_lack_a_term(
    term: str,
    count: int,
    total: int,
    labels: list[object],
    no_controls_left: bool = False,
    treatment: str | None = None,
) -> str:
    """A term is missing in every row of `count` units out of `total`.

    `treatment` is given if it is a comparison such as ``I(year >= first)``, and the missing
    term is the date of first treatment in it.
    """
    more = f" and {count - len(labels):,} more" if count > len(labels) else ""
    text = (
        f"{term!r} is missing in every row of {counted(count, 'unit')} of "
        f"{total:,} ({', '.join(map(show, labels))}{more}), so "
        f"{'it does' if count == 1 else 'they do'} not count."
    )
    if no_controls_left:
        text += " No unit that is left stays untreated."
    if treatment:
        text += (
            " If missing means never treated, write the treatment as "
            f"I({quote(term)}.notna() & {treatment.removeprefix('I')})."
        )
    return text


@caution(PanelDataWarning)
def offset_not_logged(name: str, largest: float, cure: Cure) -> str:
    """An offset is on the scale of a population, and not of its logarithm."""
    return (
        f"The offset {name!r} reaches {largest:,.0f}, but an offset is added to the "
        f"logarithm of the mean. If it is a population or a duration, pass {cure}."
    )


@caution(FewClustersWarning)
def default_clusters_are_crossed(effect: str, cure: Cure) -> str:
    """The first effect, which gives the default clusters, crosses several columns."""
    return (
        f"The standard errors are clustered by {effect!r}, only because that effect comes "
        "first. They are too small if errors correlate between its levels, for example "
        "over time. Name the level at which treatment is assigned, as in "
        f"fit({cure}); to keep these clusters, pass cluster={effect!r}."
    )
