"""Cautions about how the ids, the periods or the values in a column were read.

Where a caution has both `labels` and a `count`, the labels are the first few of that many.
"""

from ..support.cautions import caution
from ..support.errors import PanelDataWarning, listing, show
from .names import written

# Ids


@caution(PanelDataWarning)
def ids_differ_by_rounding(column: str, first: float, second: float) -> str:
    """Two ids are almost the same number."""
    return (
        f"Column {column!r} has values that differ only by rounding, such as {first!r} and "
        f"{second!r}. They are kept apart; if they are the same, use .round(4)."
    )


@caution(PanelDataWarning)
def ids_differ_by_spelling(
    column: str, first: object, second: object, only_case_or_space: bool
) -> str:
    """Two ids look like two spellings of one label."""
    if only_case_or_space:
        how, remedy = "case or space", ".str.strip().str.lower()"
    else:
        how = "case or space, padding or type"
        remedy = f".replace({{{second!a}: {first!a}}}), and likewise any others"
    return (
        f"Column {column!r} has labels that differ only in {how}, such as {first!a} and "
        f"{second!a}. They are kept apart; if they are the same, clean them with {remedy}."
    )


@caution(PanelDataWarning)
def id_looks_missing(column: str, label: object) -> str:
    """An id is a common code for a missing value, such as "n/a"."""
    return (
        f"Column {column!r} has the label {show(label)}, which counts as a level of its "
        f"own. If it means missing, read the file with na_values=[{label!r}]."
    )


@caution(PanelDataWarning)
def ids_too_long_for_floats(column: str, largest: float, dtype: str) -> str:
    """Ids have more digits than their floating-point type can hold."""
    return (
        f"Column {column!r} holds ids such as {show(largest)} as {dtype}, which rounds "
        "numbers so long: different ids may have merged. Store them as integers or text."
    )


# Periods


@caution(PanelDataWarning)
def uneven_periods(column: str, labels: list[object], count: int) -> str:
    """Lags are taken over periods that are not equally far apart."""
    return (
        f"The periods in {column!r} are unevenly spaced ({listing(labels, total=count)}). "
        "A lag is the previous period that occurs in the data; add rows for absent "
        "periods to make them gaps."
    )


@caution(PanelDataWarning)
def periods_may_be_dates(column: str, labels: list[object], count: int) -> str:
    """Numbers such as 1299 and 100 could also be read as months and years."""
    return (
        f"The periods in {column!r} are in the order of their numbers "
        f"({listing(labels, total=count)}), but could be dates in another order. If "
        "they are, convert them with pd.to_datetime(..., format=...)."
    )


@caution(PanelDataWarning)
def period_categories_out_of_order(
    column: str, labels: list[object], count: int, alphabetical: bool
) -> str:
    """The order of an ordered categorical may not be the order in time."""
    why = (
        "which are in alphabetical order"
        if alphabetical
        else "although the labels spell another order"
    )
    return (
        f"The periods in {column!r} follow its categories "
        f"({listing(labels, total=count)}), {why}. If that is not their order in time, "
        "set it with .cat.reorder_categories()."
    )


@caution(PanelDataWarning)
def periods_not_in_fitted_calendar(
    column: str,
    labels: list[object],
    count: int,
    fitted: list[object],
    fitted_count: int,
) -> str:
    """New rows have periods that cannot be placed among those of the fit."""
    return (
        f"{column!r} holds {listing(labels, total=count)}, with no place among the fitted "
        f"periods ({listing(fitted, total=fitted_count)}). Lags are missing there."
    )


# Values


def coding_sentence(column: str, labels: dict[int, tuple[list[object], int]]) -> str:
    """Say which labels became 1 and which 0, given the first few and the count of each."""
    parts = [
        f"{number} for {listing(first, total=count)}"
        for number, (first, count) in labels.items()
        if count
    ]
    return f"{column!r} is read as {' and '.join(parts)}."


@caution(PanelDataWarning)
def binary_coding_may_be_reversed(
    column: str, labels: dict[int, tuple[list[object], int]]
) -> str:
    """The label that became 0 may be the one that means treated."""
    first_zero = labels[0][0][0]
    return (
        f"{coding_sentence(column, labels)} For the reverse, write "
        f"I({written(column)} == {first_zero!r})."
    )


@caution(PanelDataWarning)
def categorical_read_as_numbers(column: str) -> str:
    """An ordered categorical of numbers was read as numbers."""
    return (
        f"{column!r} is an ordered categorical of numbers, as a Stata column with value "
        f"labels is, and is read as numbers. For dummies, write C({written(column)}); to "
        "confirm numbers, convert it with .astype(float)."
    )


@caution(PanelDataWarning)
def categorical_read_as_dummies(column: str) -> str:
    """An ordered categorical of numbers was read as categories."""
    return (
        f"{column!r} is an ordered categorical of numbers, as a Stata column with "
        "value labels is, and becomes dummies. For numbers, convert it with "
        f".astype(float); to confirm dummies, write C({written(column)})."
    )
