"""Deciding whether a column holds numbers, yes/no answers, or categories."""

import re
from collections.abc import Iterable
from typing import Protocol

import numpy as np
import pandas as pd

from ..support.cautions import Caution
from ..support.errors import PanelDataError, listing, show
from ..support.types import Array
from . import cautions
from .answers import answers, ordered_pair, sounds_reversed
from .names import written

#: A column with at most this many distinct numbers may well be meant as categories.
_FEW = 20
_MISSING_MARK = re.compile(r"\.[a-z.]?|-+|\?|n\.?/?a\.?|nan|null|none|missing|#.*")
_NUMBER_LIKE = re.compile(
    r"[-+(<>\u2212$\u20ac\u00a3\s]*[.,]?\d[\d\s.,'\u2019]*(e[-+]?\d+)?[%)$\u20ac\u00a3\s]*"
)
_MEASURE = re.compile(r"\D{0,4}\d+[.,]\d[\d.,]*\D{0,8}")


class Remarks(Protocol):
    """An object that collects the notes and cautions on how columns were read."""

    notes: list[str]
    warnings: list[Caution]


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column's type is real numbers or booleans, of any backend."""
    return column.dtype.kind in "biuf"


def floats(column: pd.Series) -> Array:
    """Return a numeric column as float64, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def words(values: Iterable[object]) -> pd.Index:
    """Return values as trimmed, lower-case text."""
    return pd.Index([str(value).strip().casefold() for value in values], dtype=object)


def factorize(column: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Return codes and distinct values; -1 marks a missing or blank cell."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:  # the second is pyarrow's
        raise PanelDataError(
            f"Column {name!r} holds values such as {show(column.iloc[0])}. "
            "Give each cell one number or one label."
        ) from error
    values = pd.Index(values.tolist(), tupleize_cols=False, dtype=object)
    filled = np.array([v == v and str(v).strip() != "" for v in values], dtype=bool)
    ranks = np.where(filled, np.cumsum(filled) - 1, -1)
    return np.append(ranks, -1)[codes], values[filled]


def _parsed(spelled: pd.Index) -> Array:
    return np.asarray(pd.to_numeric(spelled, errors="coerce"), dtype=float)


def _refuse_numbers_as_text(values: pd.Index, name: str, numbers: Array) -> None:
    """Raise an error if most of a text column's values look like numbers, such as '1,5%'."""
    spelled = words(values)
    marks = np.array([bool(_MISSING_MARK.fullmatch(word)) for word in spelled])
    like = np.array([bool(_NUMBER_LIKE.fullmatch(word[:40])) for word in spelled])
    like |= ~np.isnan(numbers)
    if len(values) > 5 * _FEW:  # such as '1.5 kg'
        like |= np.array([bool(_MEASURE.fullmatch(word[:40])) for word in spelled])
    if like.any() and 2 * like.sum() >= (~marks).sum():
        odd = np.isnan(numbers)
        if marks[odd].all():
            remedy = (
                f"Read the file with na_values={values[odd][:3].tolist()}, or convert it "
                "with pd.to_numeric(..., errors='coerce')."
            )
        else:
            odd &= ~marks
            remedy = (
                "Read the file with decimal=, thousands= or na_values=, or mend signs "
                "such as % with .str.replace()."
            )
        raise PanelDataError(
            f"Column {name!r} holds numbers as text, such as {show(values[odd][0])}. "
            f"{remedy} If the values are categories, write C({written(name)})."
        )


def _text_as_numbers(values: pd.Index, name: str, flags: bool) -> Array | None:
    """Read distinct text values as numbers, or return None for true categories."""
    spelled = words(values)
    numbers = _parsed(spelled)
    if not np.isnan(numbers).any():
        return numbers
    if len(values) <= _FEW:
        said = answers(spelled, numbers)
        if _is_flag(spelled, said):
            return said if flags else None
    _refuse_numbers_as_text(values, name, numbers)
    if flags and len(values) <= _FEW:
        marks = np.array([bool(_MISSING_MARK.fullmatch(word)) for word in spelled])
        if marks.any() and not marks.all() and _is_flag(spelled[~marks], said[~marks]):
            raise PanelDataError(
                f"Column {name!r} holds {show(values[marks][0])} among yes/no answers. "
                f"Make it a missing value with na_values=, or write C({written(name)})."
            )
    return None


def _is_flag(spelled: pd.Index, said: Array) -> bool:
    """Tell whether the labels can be read as 0 and 1 without losing a distinction.

    All must say yes or no. 'Yes, once' beside 'Yes, often' are separate categories.
    """
    if np.isnan(said).any():
        return False
    wordy = any(len(re.findall(r"[^\W\d_]{2,}", word)) > 1 for word in spelled)
    return not wordy or len(set(said)) == len(set(spelled))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _looks_like_bins(column: pd.Series) -> bool:
    """Tell whether ordered categories count 1, 2, 3..., as those of ``pd.qcut`` often do."""
    levels = column.cat.categories
    few = column.cat.ordered and 2 < len(levels) <= _FEW // 2
    return bool(few and levels.tolist() == list(range(1, len(levels) + 1)))


def _categories_as_numbers(
    column: pd.Series, values: pd.Index, name: str, flags: bool, dummies: bool
) -> Array | None:
    """Read a categorical's distinct values as numbers, or return None for categories.

    pandas reads any Stata column with value labels as an ordered categorical. So an
    ordered categorical of increasing numbers is taken as numbers, unless they look like
    the numbers of bins.
    """
    spelled = words(values)
    numbers = _parsed(spelled)
    stored = np.array([_is_number(value) for value in values], dtype=bool)
    if not np.isnan(numbers).any():
        places = column.cat.categories.get_indexer(values)
        rising = (np.diff(numbers[np.argsort(places)]) > 0).all()
        labelled = (
            column.cat.ordered
            and stored.all()
            and rising
            and not _looks_like_bins(column)
        )
        measured = len(values) > _FEW and (numbers % 1 != 0).any()
        if labelled or measured or not dummies or np.isin(numbers, (0, 1)).all():
            return numbers
    if flags and len(values) <= _FEW:
        if _is_flag(spelled, said := answers(spelled, numbers)):
            return said
        if (pair := ordered_pair(column, values, spelled)) is not None:
            return pair
    if not stored.all() and stored.sum() > (_FEW // 2 if dummies else 1):
        raise PanelDataError(
            f"Column {name!r} holds numbers, and labels such as {show(values[~stored][0])}. "
            "If those mean missing, use pd.to_numeric(..., errors='coerce'); if they stand "
            "for numbers, read the file with convert_categoricals=False; for dummies, "
            f"write C({written(name)})."
        )
    if len(values) > 5 * _FEW and np.isnan(numbers).any():
        _refuse_numbers_as_text(values, name, numbers)
    return None


def remark_on(
    remarks: Remarks,
    name: str,
    values: pd.Index,
    numbers: Array,
    doubtful: bool = False,
) -> None:
    """Record which numbers a column's labels were read as.

    This is a note for the summary, or a caution if the reading is `doubtful` or the
    labels suggest the reverse coding.
    """
    if not (_parsed(words(values)) == numbers).all():
        if all(isinstance(value, bool) for value in values):
            return
        ones, zeros = (sorted(values[numbers == k], key=str) for k in (1, 0))
        labels = {1: (ones[:3], len(ones)), 0: (zeros[:3], len(zeros))}
        if ones and zeros and (doubtful or sounds_reversed(ones[0], zeros[0])):
            remarks.warnings.append(
                cautions.binary_coding_may_be_reversed(name, labels)
            )
        else:
            remarks.notes.append(cautions.coding_sentence(name, labels))
    elif doubtful and len(values) > _FEW:
        remarks.notes.append(str(cautions.categorical_read_as_numbers(name)))
    elif doubtful:
        remarks.warnings.append(cautions.categorical_read_as_numbers(name))
    elif any(isinstance(value, str) for value in values[:_FEW]):
        remarks.notes.append(f"{name!r} is text, and is read as numbers.")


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


def as_values(
    column: pd.Series,
    name: str,
    remarks: Remarks | None = None,
    *,
    flags: bool = True,
    dummies: bool = True,
) -> pd.Series:
    """Return a column as float64 if it holds numbers, and else as categories.

    With `flags`, yes/no labels and two-level ordered categoricals count as 0/1.
    Without `dummies`, a categorical of numbers is always numbers.
    """
    if is_numeric(column):
        if column.dtype == np.float64:
            return column
        return pd.Series(floats(column), index=column.index, copy=False)
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    codes, values = factorize(column, name)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if declared:
        numbers = _categories_as_numbers(column, values, name, flags, dummies)
    else:
        numbers = _text_as_numbers(values, name, flags)
    if numbers is None:
        if remarks is not None and declared and _looks_like_bins(column):
            remarks.warnings.append(cautions.categorical_read_as_dummies(name))
        return as_labels(column, name)
    if remarks is not None:
        doubtful = declared and dummies and len(values) > 2
        doubtful = doubtful and column.cat.ordered and all(map(_is_number, values))
        remark_on(remarks, name, values, numbers, doubtful)
    return pd.Series(np.append(numbers, np.nan)[codes], index=column.index)


def as_numbers(column: pd.Series, name: str, remarks: Remarks | None = None) -> Array:
    """Return a column as float64, or say why it is not numbers."""
    values = as_values(column, name, remarks, dummies=False)
    if values.dtype != np.float64:
        raise PanelDataError(
            f"{name!r} must be numbers, but holds {listing(values.dropna()[:1])}. "
            "Convert it to numbers first."
        )
    return values.to_numpy()
