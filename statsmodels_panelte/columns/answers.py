"""Recognising labels, such as yes and no, that stand for 1 and 0."""

import re

import numpy as np
import pandas as pd

from ..support.types import Array

_FLAGS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
#: These words decide which level of an ordered pair is 1. Plain text that holds them
#: is still read as categories.
_ALSO = {
    **dict.fromkeys(
        ("y", "ja", "oui", "si", "sí", "sì", "sim", "tak", "да", "是"), 1.0
    ),
    **dict.fromkeys(("n", "nein", "nee", "nej", "nei", "non", "não", "nao"), 0.0),
    **dict.fromkeys(("nie", "нет", "否"), 0.0),
}
_CODED = re.compile(
    r"[\W_]*(?:\d+[\W_]*|[a-z][.)\]:]\s*)?([^\W\d_]+)"  # the code, and the word
    r"[\W\d_]*(?:(?<=[,:;(])\s*\w.*|(?<=- )\w.*)?"
)
_NEGATIVE = re.compile(
    r"[\W\d_]*((no|not|never|without|none|control|comparison|placebo|before|pre|off)"
    r"(?![a-z])|non|un(treated|exposed|insured|married|employed))"
)
_TREATED = re.compile(r"(treat(ed|ment)?|exposed|intervention)( group| arm)?")


def answer(label: str, loosely: bool = False) -> float:
    """Return 1 if a lower-case label says yes, 0 if it says no, and NaN otherwise.

    A code in front of the word, as in "1. yes", is ignored. With `loosely`, the words of
    other languages count too, and so does any label that starts with "yes".
    """
    match = _CODED.fullmatch(label[:80])
    word = match[1] if match else ""
    if loosely and re.match(r"[\W\d_]*yes\b", label):  # 'No school' may be a treatment
        return 1.0
    return _FLAGS.get(word, _ALSO.get(word, np.nan) if loosely else np.nan)


def answers(spelled: pd.Index, numbers: Array) -> Array:
    """Read lower-case labels as 1, 0 or NaN; `numbers` holds those that are numerals."""
    said = np.array([answer(word) for word in spelled], dtype=float)
    return np.where(np.isin(numbers, (0, 1)), numbers, said)


def ordered_pair(
    column: pd.Series, values: pd.Index, spelled: pd.Index
) -> Array | None:
    """Code an ordered categorical of two levels as 0 and 1, or return None for any other.

    The later level is 1, unless the labels clearly say the opposite, as "yes" before "no"
    does.
    """
    categories = column.cat.categories
    if not column.cat.ordered or 2 not in (len(categories), len(values)):
        return None
    places = categories.get_indexer(values)
    later = (places == (1 if len(categories) == 2 else places.max())).astype(float)
    said = np.array([answer(word, loosely=True) for word in spelled])
    known = ~np.isnan(said)
    return 1 - later if known.any() and (said[known] != later[known]).all() else later


def sounds_reversed(one: object, zero: object) -> bool:
    """Tell whether the label read as 1 sounds untreated, or that read as 0 sounds treated."""
    first, second = (re.sub(r"^[\W\d_]*", "", str(v).casefold()) for v in (one, zero))
    if _NEGATIVE.match(second):
        return False
    if answer(first, loosely=True) == 0 or answer(second, loosely=True) == 1:
        return True
    negated = first in [prefix + second for prefix in ("un", "in", "dis")]
    return negated or bool(_NEGATIVE.match(first) or _TREATED.fullmatch(second))
