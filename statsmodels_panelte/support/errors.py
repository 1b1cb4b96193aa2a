"""The classes of errors and warnings that users see, and help in wording them."""

import copy
import difflib
import sys
from collections.abc import Iterable
from types import FrameType
from typing import TypeVar

import numpy as np

E = TypeVar("E", bound=Exception)


class PanelDataError(ValueError):
    """The data, the formula or an option cannot be read as given."""

    #: Whether the message counts rows. On a Dask frame they are those of one partition.
    counts_rows = False


class IdentificationError(ValueError):
    """The data are readable, but hold no comparison that gives the effect."""


class PanelWarning(UserWarning):
    """The fit went on, but something deserves a look before it is published."""


class PanelDataWarning(PanelWarning):
    """The data or the formula were read in a way that may not be the one intended."""


class FewClustersWarning(PanelWarning):
    """The standard errors may be wrong, usually because they rest on few clusters."""


class IdentificationWarning(PanelWarning):
    """The estimate may be biased or fragile: an assumption is in doubt in these data."""


class ConvergenceWarning(PanelWarning):
    """A numerical step did not converge, failed, or lost precision."""


class UnknownOptionError(PanelDataError, TypeError):
    """A keyword that the function does not take: a TypeError, as in Python."""


class UnknownNameError(PanelDataError):
    """The formula or an option names a column or a function that does not exist.

    `problem` is the message without its `advice`, for a caller that has better advice.
    """

    def __init__(self, problem: str, advice: str = "") -> None:
        super().__init__(f"{problem} {advice}" if advice else problem)
        self.problem = problem


def is_unknown_name(error: Exception) -> bool:
    """Tell whether an error is about a column or a function that does not exist."""
    return isinstance(error, UnknownNameError)


def error_with_counts(message: str) -> PanelDataError:
    """Build an error whose message counts rows of the data."""
    error = PanelDataError(message)
    error.counts_rows = True
    return error


def reworded(error: E, message: str) -> E:
    """Return an error of the same class and attributes, with another message."""
    other = copy.copy(error)
    other.args = (message,)
    return other


def users_frame() -> tuple[FrameType, int]:
    """Return the nearest calling frame outside this package, and its depth."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None:
        if frame.f_globals.get("__name__", "").split(".")[0] != "statsmodels_panelte":
            break
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def show(value: object) -> str:
    """Format a value for a message, as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.12g}"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 70 else text[:67] + "..."


def listing(values: Iterable[object], most: int = 6, total: int | None = None) -> str:
    """List up to `most` values for a message, and say how many more there are.

    If `values` are only the first few, `total` is the number of them all.
    """
    values = list(values)
    left_out = (len(values) if total is None else total) - len(values[:most])
    more = f" and {left_out} more" if left_out > 0 else ""
    return ", ".join(show(value) for value in values[:most]) + more


def counted(number: int, noun: str) -> str:
    """Format a count with its noun, as in ``1 row`` and ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """Suggest the known word nearest to a misspelt one, or else list the known words."""
    spelled = {str(name).strip().casefold(): name for name in known}
    near = difflib.get_close_matches(str(word).strip().casefold(), spelled, n=1)
    if near:
        return f"Did you mean {show(spelled[near[0]])}?"
    return f"Choose from {listing(spelled.values(), 16)}." if spelled else "Remove it."
