"""Checks of option values, with one style of message."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any

import numpy as np

from .errors import PanelDataError, UnknownOptionError, listing, show, suggestion
from .types import Seed


def known_options(given: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse any keyword that `owner` does not take."""
    for name in given:
        if name not in known:
            raise UnknownOptionError(
                f"{owner} has no option {name!r}. {suggestion(name, known)}"
            )


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Return `value` if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise PanelDataError(
            f"`{name}` must be one of {listing(allowed, 16)}; got {show(value)}."
        )
    return value


def flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise PanelDataError(f"`{name}` must be True or False; got {show(value)}.")
    return bool(value)


def _is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and (isinstance(value, numbers.Integral) or math.isfinite(value))


def integer(name: str, value: Any, low: int | None = None) -> int:
    """Return `value` if it is a whole number of at least `low`."""
    if (
        not _is_number(value)
        or value != int(value)
        or (low is not None and value < low)
    ):
        bound = "" if low is None else f" of at least {low}"
        raise PanelDataError(
            f"`{name}` must be a whole number{bound}; got {show(value)}."
        )
    return int(value)


def jobs(value: Any) -> int | None:
    """Return `value` if joblib takes it as a number of workers."""
    if value is not None and integer("n_jobs", value) == 0:
        raise PanelDataError("`n_jobs` must not be 0. Pass 1, or -1 for all cores.")
    return None if value is None else int(value)


def number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    strict: bool = False,
) -> float:
    """Return `value` if it is finite and in [low, high], or (low, high) if strict."""
    if _is_number(value) and (low < value < high if strict else low <= value <= high):
        return float(value)
    span = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
    span = "" if math.isinf(low) and math.isinf(high) else f" in {span}"
    raise PanelDataError(f"`{name}` must be a finite number{span}; got {show(value)}.")


def interval(
    name: str, value: object, low: float = -math.inf, high: float = math.inf
) -> tuple[float, float]:
    """Return `value` if it is an increasing pair of numbers within [low, high]."""
    if isinstance(value, tuple | list | np.ndarray) and len(value) == 2:
        first, second = (number(name, end, low, high) for end in value)
        if first < second:
            return first, second
    raise PanelDataError(
        f"`{name}` must be a pair (low, high) with low < high; got {show(value)}."
    )


def inapplicable(reason: str, **given: object) -> None:
    """Refuse options that were set (not None or False) where they do nothing."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise PanelDataError(f"`{name}` does not apply {reason}. Remove it.")


def seed(rng: Seed) -> int:
    """Turn an `rng` argument into an integer seed; a Generator is advanced."""
    if rng is None:
        return 0
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**31))
    return integer("rng", rng, 0)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import an optional package, or name the extra that brings it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.split('.')[0]}, which comes with the {extra!r} extra: "
            f'pip install "statsmodels-panelte[{extra}]"'
        ) from error
