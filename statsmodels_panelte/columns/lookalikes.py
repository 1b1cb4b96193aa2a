"""Finding ids that may be two spellings of one label, or codes for a missing value."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ..support.cautions import Caution
from . import cautions

_INVISIBLE = re.compile(
    "\x1b\\[[0-9;]*m|[\x01-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\xad\u034f\u061c\u180e\u200b-\u200f"
    "\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
_SPACE = re.compile(r"(?<!\d)\s+|\s+(?![\s\d])")
_PADDING = re.compile(r"0(?<![\d.]0)0*(?=\d)")
_POINT = re.compile(r"\.(?<=\d\.)0+(?=\0|$)|(\.(?<=\d\.)\d*[1-9])0+(?=\0|$)")
_NO_ID = {".", "..", "?", "n/a", "#n/a", "nan", "<na>", "nat", "null"}


def _normalized(levels: pd.Index) -> list[str]:
    """Return the labels without case, space, invisible characters or padding zeros."""
    text = "\0".join([str(level).replace("\0", "") for level in levels.tolist()])
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    text = _INVISIBLE.sub("", text.casefold())
    if re.search(r"\s", text):
        text = _SPACE.sub("", text)
    return _POINT.sub(r"\1", _PADDING.sub("", text)).split("\0")


def _close_numbers(name: str, levels: pd.Index) -> Caution | None:
    """Return a caution if two numeric ids differ only by rounding error."""
    numbers = np.sort(levels.to_numpy(dtype=float))
    close = np.diff(numbers) <= 1e-7 * np.abs(numbers[1:])
    close &= np.diff(numbers) < 1e-3 * np.ptp(numbers) / len(numbers) ** 2
    if not close.any():
        return None
    first, second = numbers[close.argmax() :][:2].tolist()
    return cautions.ids_differ_by_rounding(name, first, second)


def lookalikes(name: str, levels: pd.Index) -> Caution | None:
    """Return a caution if two labels look like one, or a label looks like a missing value."""
    if levels.dtype.kind in "biumM" or levels.nlevels > 1 or len(levels) < 2:
        return None
    if levels.dtype.kind == "f":
        return _close_numbers(name, levels) if np.isfinite(levels).all() else None
    spelled = _normalized(levels)
    distinct = set(spelled)
    if len(distinct) < len(spelled):
        plain = pd.Index(spelled, dtype=object)
        duplicates = levels[plain == plain[plain.duplicated()][0]]
        first, second = sorted(duplicates, key=lambda label: len(ascii(label)))[:2]
        text = pd.api.types.infer_dtype(levels) == "string"
        simple = text and first.strip().lower() == second.strip().lower()
        return cautions.ids_differ_by_spelling(name, first, second, simple)
    if marks := distinct & _NO_ID:
        return cautions.id_looks_missing(name, levels[spelled.index(min(marks))])
    return None


def rounded_ids(name: str, column: pd.Series, levels: pd.Index) -> Caution | None:
    """Return a caution if ids have more digits than their floating-point type holds."""
    if column.dtype.kind != "f" or not len(levels):
        return None
    exact = 2 ** (24 if column.dtype.itemsize == 4 else 53)
    if (largest := max(abs(levels[0]), abs(levels[-1]))) <= exact:
        return None
    return cautions.ids_too_long_for_floats(name, largest, str(column.dtype))
