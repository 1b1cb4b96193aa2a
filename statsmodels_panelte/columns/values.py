"""Deciding what a column holds: numbers, a yes/no flag, or categories."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError, show
from ..support.types import Array

_FLAGS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_MISSING_MARK = re.compile(r"\.[a-z.]?|-+|\?|n\.?/?a\.?|nan|null|none|missing|#.*")
_NUMBER_LIKE = re.compile(
    r"[-+(<>\u2212$\u20ac\u00a3\s]*[.,]?\d[\d\s.,'\u2019]*(e[-+]?\d+)?[%)$\u20ac\u00a3\s]*"
)


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column's type is real numbers or booleans, of any backend."""
    return column.dtype.kind in "biuf"


def floats(column: pd.Series) -> Array:
    """Return a numeric column as float64, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def words(values: Any) -> pd.Index:
    """Spell distinct values as trimmed, lower-case text."""
    return pd.Index([str(value).strip().casefold() for value in values], dtype=object)


def factorize(column: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Return codes and distinct values; -1 marks a missing or blank cell."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise PanelDataError(
            f"Column {name!r} holds values such as {show(column.iloc[0])}. "
            "Give each cell one number or one label."
        ) from error
    values = pd.Index(values.tolist(), tupleize_cols=False, dtype=object)
    filled = np.array([v == v and str(v).strip() != "" for v in values], dtype=bool)
    ranks = np.where(filled, np.cumsum(filled) - 1, -1)
    return np.append(ranks, -1)[codes], values[filled]


def _refuse_text(name: str, value: Any) -> PanelDataError:
    return PanelDataError(
        f"Column {name!r} holds numbers as text, such as {show(value)}. Read the file "
        "with decimal=, thousands= or na_values=, or convert it with pd.to_numeric. "
        f"If the values are categories, write C({name})."
    )


def _text_as_numbers(values: pd.Index, name: str, flags: bool) -> Array | None:
    """Read distinct text values as numbers, or return None for true categories."""
    spelled = words(values)
    numbers = np.asarray(pd.to_numeric(spelled, errors="coerce"), dtype=float)
    answers = np.asarray(
        spelled.map(lambda word: _FLAGS.get(word, np.nan)), dtype=float
    )
    if not np.isnan(numbers).any():
        return numbers
    unread = np.isnan(numbers) & np.isnan(answers)
    if not unread.any() and np.isin(numbers[np.isnan(answers)], (0, 1)).all():
        return np.where(np.isnan(answers), numbers, answers) if flags else None
    marks = np.array([bool(_MISSING_MARK.fullmatch(word)) for word in spelled])
    like = np.array([bool(_NUMBER_LIKE.fullmatch(word[:40])) for word in spelled])
    like |= ~np.isnan(numbers)
    if like.any() and 2 * like.sum() >= (~marks).sum():
        raise _refuse_text(name, values[np.isnan(numbers)][0])
    if flags and not marks.all() and not (unread & ~marks).any():
        raise PanelDataError(
            f"Column {name!r} holds {show(values[unread][0])} among yes/no answers. "
            f"Make it a missing value with na_values=, or write C({name})."
        )
    return None


def _categorical_as_flag(column: pd.Series, values: pd.Index) -> Array | None:
    """Read a declared categorical as 0/1, where its labels or its order say how."""
    labels = {**_FLAGS, "0": 0.0, "1": 1.0, "0.0": 0.0, "1.0": 1.0}
    spelled = words(values)
    if all(word in labels for word in spelled):
        return np.array([labels[word] for word in spelled])
    if column.cat.ordered:
        places = column.cat.categories.get_indexer(values)
        if len(column.cat.categories) == 2:
            return places.astype(float)
        if len(values) == 2:
            return (places == places.max()).astype(float)
    return None


def as_labels(column: pd.Series, name: str) -> pd.Series:
    """Return a column of categories in a form that formulaic encodes reliably."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if is_numeric(column) and isinstance(column.dtype, np.dtype):
        if column.dtype.kind != "f" or not column.hasnans:
            return column
    elif column.dtype.kind in "mM":
        return column
    codes, values = factorize(column, name)
    if len(values) and all(isinstance(v, float) and v.is_integer() for v in values):
        values = values.map(int)  # whole numbers that a missing cell made floats
    cells = np.append(values.to_numpy(dtype=object), np.array([None]))
    return pd.Series(cells[codes], index=column.index, dtype=object)


def as_values(column: pd.Series, name: str, *, flags: bool = True) -> pd.Series:
    """Return a column as float64 if it holds numbers, and else as categories.

    With `flags`, yes/no text and two-level ordered categoricals count as 0/1.
    """
    if is_numeric(column):
        if column.dtype == np.float64:
            return column
        return pd.Series(floats(column), index=column.index, copy=False)
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    codes, values = factorize(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        numbers = _categorical_as_flag(column, values) if flags else None
    else:
        numbers = _text_as_numbers(values, name, flags)
    if numbers is None:
        return as_labels(column, name)
    return pd.Series(np.append(numbers, np.nan)[codes], index=column.index)


def as_numbers(column: pd.Series, name: str) -> Array:
    """Return a column as float64, or say why it is not numbers."""
    values = as_values(column, name)
    if values.dtype != np.float64:
        raise PanelDataError(
            f"{name!r} must be numbers, but holds {show(values.dropna().iloc[0])}. "
            "Convert it to numbers first."
        )
    return values.to_numpy()


def lookalikes(name: str, levels: pd.Index) -> str | None:
    """Describe two labels that differ only in case or surrounding space."""
    if levels.dtype.kind in "biufmM" or isinstance(levels, pd.MultiIndex):
        return None
    spelled = words(levels)
    repeated = spelled.duplicated()
    if not repeated.any():
        return None
    first, second = levels[spelled == spelled[repeated][0]][:2]
    return (
        f"Column {name!r} has labels that differ only in case or space, such as "
        f"{show(first)} and {show(second)}. They are kept apart; if they are the "
        "same, clean them with .str.strip().str.lower()."
    )
