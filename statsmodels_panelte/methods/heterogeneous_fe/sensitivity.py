"""The values of gamma at which to refit, when the instruments do not pin it down."""

import numpy as np
from numpy.typing import ArrayLike

from ...support.errors import PanelDataError, show
from ...support.types import Array
from .options import LARGEST_GAMMA, read_gamma

#: The unit's level counts from half as much to twice as much under treatment.
DEFAULT_GAMMAS = (0.5, 0.75, 1.0, 1.5, 2.0)
_POINTS = 11


def read_gammas(gammas: ArrayLike | None) -> list[float]:
    """Check the argument of ``sensitivity``."""
    given = np.array(
        DEFAULT_GAMMAS if gammas is None else gammas, dtype=object, ndmin=1
    )
    if given.ndim > 1 or not len(given):
        raise PanelDataError(
            f"`gammas` must be a list of numbers, such as [0.5, 1, 2]; got {show(gammas)}."
        )
    return [read_gamma("gammas", value) for value in given]


def leaves_unbounded(intervals: Array, population: str) -> bool:
    """Tell whether a population's effect has no bound over these intervals of gamma.

    A treated row's missing outcome divides by gamma (eq. 6), and an untreated row's
    multiplies by it (eq. 5).
    """
    holds_zero = ((intervals[:, 0] <= 0) & (intervals[:, 1] >= 0)).any()
    return bool(
        (holds_zero and population != "untreated")
        or (np.isinf(intervals).any() and population != "treated")
    )


def spanning(intervals: Array) -> Array:
    """Return values of gamma that span the intervals, with their ends.

    They are evenly spaced in arctan(gamma), so that an infinite end is like any other.
    """
    low, high = np.arctan(intervals.T)
    angles = np.linspace(low, high, _POINTS).ravel()
    sizes = np.abs(np.tan(angles)).clip(1 / LARGEST_GAMMA**0.5, LARGEST_GAMMA**0.5)
    return np.copysign(sizes, angles)
