"""Reading a column as an expression uses it: as numbers, truth values or labels."""

import ast
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..columns.calendar import read_calendar
from ..columns.values import Remarks, as_labels, as_values, is_numeric
from ..support.errors import PanelDataError, show
from .transforms import STOCK

#: How an expression uses a column: alone as a "term"; as a "number" in arithmetic; as an
#: "argument" of the user's function; as "bits" for & and |; as a 0/1 "flag" for ^; or
#: as "labels".
Use = Literal["term", "number", "argument", "bits", "flag", "labels"]
_LABEL_METHODS = {"str", "dt", "cat", "isin", "map", "replace", "eq", "ne", "astype"}


def called(node: ast.AST | None) -> str | None:
    """Return the name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def use_in(parent: ast.AST | None) -> Use:
    """Tell how a column is used, from what the expression does with it."""
    operator = getattr(parent, "op", None)
    if isinstance(operator, ast.BitXor):
        return "flag"
    if isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert):
        return "bits"
    if (
        called(parent) in ("C", "hashed")
        or getattr(parent, "attr", 0) in _LABEL_METHODS
    ):
        return "labels"
    if isinstance(parent, ast.Compare):
        sides = [parent.left, *parent.comparators]
        if any(isinstance(getattr(side, "value", None), str) for side in sides):
            return "labels"
    if isinstance(parent, ast.Call) and called(parent) not in STOCK:
        return "argument"
    return "term" if parent is None or called(parent) == "I" else "number"


def as_count(values: Any) -> Any:
    """Turn truth values into 0 and 1, since numpy adds them as a logical "or"."""
    truth = pd.api.types.is_bool_dtype(getattr(values, "dtype", None))
    return values * 1.0 if truth else values


def as_bits(values: Any) -> Any:
    """Read a sum of conditions as "any of them", where ``~``, ``&`` or ``|`` acts on it."""
    return (
        values != 0 if getattr(values, "dtype", np.dtype(bool)).kind == "f" else values
    )


def in_time(name: str, column: pd.Series, label: str) -> tuple[pd.Series, int] | None:
    """Return the positions in time of a text column's values and of one more label.

    Return None if they are not periods with a clear order, or if the column declares an
    order other than the alphabet's. pandas then makes the comparison.
    """
    codes, levels = pd.factorize(as_labels(column, name))
    if not all(isinstance(level, str) for level in levels):
        return None
    declared = getattr(column.dtype, "ordered", False)
    if declared and not column.cat.categories.is_monotonic_increasing:
        return None
    calendar = read_calendar(pd.Series([*levels, label]), name)
    if calendar.disorder:
        return None
    *places, place = calendar.periods.codes.tolist()
    return pd.Series(np.array([*places, np.nan])[codes]), place


def _as_truth(values: pd.Series, name: str, use: Use) -> pd.Series:
    """Convert a column for the operators ``&``, ``|``, ``~`` and ``^``."""
    known = values.dropna()
    if values.dtype == np.float64 and known.isin((0, 1)).all():
        return values.astype("boolean")
    if use == "flag":
        raise PanelDataError(
            f"Python's ^ is 'exclusive or', and {name!r} is not 0/1. For a power, write **."
        )
    whole = values.dtype == np.float64 and known.mod(1).eq(0).all()
    return values.astype("Int64") if whole else values


def _already_read(column: pd.Series, meanings: dict[Hashable, float]) -> bool:
    """Tell whether new rows hold 0 and 1 themselves, where the fit had words."""
    worded = any(isinstance(label, str) for label in meanings)
    return worded and is_numeric(column) and bool(column.dropna().isin((0, 1)).all())


def _as_fitted(
    column: pd.Series, name: str, meanings: dict[Hashable, float]
) -> pd.Series:
    """Give the labels of new rows the numbers that they had in the fit."""
    labels = column.astype(object)
    if (unseen := labels[labels.notna() & ~labels.isin(list(meanings))]).size:
        raise PanelDataError(
            f"{name!r} has the value {show(unseen.iloc[0])}, which the fitted data "
            "did not have. Drop or recode those rows."
        )
    return labels.map(meanings).astype(float)


def _meanings(column: pd.Series, values: pd.Series) -> dict[Hashable, float]:
    """Map each label to the number that it became; empty if the labels were those numbers."""
    if len(column.cat.categories) > 50 and values.nunique() > 2:
        return {}
    first = column.dropna().drop_duplicates()
    numbers = values[first.index].astype(float).tolist()
    plain = pd.to_numeric(first.astype(object), errors="coerce").tolist()
    return {} if plain == numbers else dict(zip(first.tolist(), numbers, strict=True))


def read(
    column: pd.Series,
    name: str,
    use: Use,
    flags: dict[str, dict[Hashable, float]],
    remarks: Remarks | None,
) -> pd.Series:
    """Convert a column for its use in an expression.

    `flags` records, by column, which number each label stood for in the fit, so that new
    rows are coded in the same way.
    """
    if use == "labels":
        return as_labels(column, name)
    if use == "argument":
        return as_values(column, name, remarks, flags=False, dummies=False)
    if name in flags and not _already_read(column, flags[name]):
        values = _as_fitted(column, name, flags[name])
    else:
        values = as_values(column, name, remarks, dummies=use == "term")
        coded = isinstance(column.dtype, pd.CategoricalDtype) and is_numeric(values)
        if coded and (meanings := _meanings(column, values)):
            flags[name] = meanings
    return _as_truth(values, name, use) if use in ("bits", "flag") else values
