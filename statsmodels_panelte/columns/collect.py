"""Bringing columns of a Dask frame into memory, if they fit."""

from __future__ import annotations

import math
import os
import re
import sys
import threading
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeGuard, overload

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError, listing

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

#: A fit's peak memory is about this many times the size of its columns.
_WORKING_COPIES = 6
_SAMPLED = 4
_SETTING = threading.RLock()


class TooLarge(PanelDataError):
    """The rows that are needed do not fit in memory."""


@overload
def is_dask(data: object) -> TypeGuard[dd.DataFrame]: ...
@overload
def is_dask(data: object, kind: Literal["Series"]) -> TypeGuard[dd.Series]: ...
def is_dask(data: object, kind: str = "DataFrame") -> bool:
    """Tell whether `data` is a Dask frame, or Series, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, getattr(module, kind))


def mentioned(labels: Iterable[Hashable], texts: Iterable[object]) -> list[Hashable]:
    """Return the column labels that occur as names in any of `texts`.

    Items that are not strings are skipped, and the name of a called function does not
    count.
    """
    text = "\n".join(own for own in texts if isinstance(own, str))
    return [
        label
        for label in labels
        if re.search(rf"(?<!\w){re.escape(str(label))}(?![\w(])", text)
    ]


@contextmanager
def as_divided() -> Iterator[None]:
    """Make a context in which Dask keeps a frame's partitions as they are.

    Otherwise Dask joins files when few of their columns are read. The partitions would
    then change with the choice of columns, and could be too large for a fit or mix files
    whose categories differ.
    """
    import dask

    # The setting is global, so threads that overlapped would restore each other's value.
    with _SETTING, dask.config.set({"optimization.tune.active": False}):
        yield


def partitions_of(data: dd.DataFrame) -> list[Delayed]:
    """Return the partitions, which will read only the frame's columns."""
    with as_divided():
        return data.to_delayed()


def typed_like(first: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Give `other` the categorical types of `first`, which a shuffle may have changed."""
    types = {}
    for name, wanted in first.dtypes.items():
        own = other[name].dtype
        coded = [isinstance(dtype, pd.CategoricalDtype) for dtype in (wanted, own)]
        if all(coded) and (wanted.ordered or own.ordered) and wanted != own:
            one, two = (
                listing(dtype.categories, 3) + ", unordered" * (not dtype.ordered)
                for dtype in (wanted, own)
            )
            raise PanelDataError(
                f"{name!r} has ordered categories that differ between partitions "
                f"({one}; {two}). Give them one order, or pass "
                f"data.astype({{{name!r}: 'string'}})."
            )
        if coded[0] and not wanted.ordered:
            labels = other[name].astype("category").cat.categories
            if labels.inferred_type == wanted.categories.inferred_type:
                labels = labels.astype(
                    wanted.categories.dtype
                )  # text has several types
            if not coded[1] or labels.dtype != own.categories.dtype:
                types[name] = pd.CategoricalDtype(labels)
        elif coded[0] != coded[1]:
            types[name] = wanted
    # Between equal categories, ``astype`` would keep the labels' old type.
    plain = {name: object for name in types if other[name].dtype == types[name]}
    return other.astype(plain).astype(types) if types else other


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate frames as Dask does, which takes the union of their categories."""
    from dask.dataframe.dispatch import concat

    first, *others = [frame for frame in frames if len(frame)] or frames[:1]
    return concat([first, *(typed_like(first, frame) for frame in others)])


def _room_under_limits() -> float:
    """Return the bytes left under the limits that ``ulimit -v`` and ``ulimit -d`` set.

    These count the memory that a process has reserved, and not only what it has used.
    """
    if sys.platform != "linux":  # other systems do not enforce them
        return math.inf
    import resource

    try:
        pages = Path("/proc/self/statm").read_text().split()
    except OSError:
        return math.inf
    room = math.inf
    for kind, held in (
        (resource.RLIMIT_AS, pages[0]),
        (resource.RLIMIT_DATA, pages[5]),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - int(held) * resource.getpagesize())
    return room


def free_memory() -> float:
    """Return the bytes that this process can still use; infinity if that is unknown."""
    try:
        import psutil
        from distributed.system import memory_limit  # knows of containers
    except ImportError:
        free = math.inf
        if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        held = psutil.Process().memory_info().rss
        free = min(psutil.virtual_memory().available, memory_limit() - held)
    return max(min(free, _room_under_limits()), 0)


def require_room(size: float, what: str, why: str) -> None:
    """Raise `TooLarge` unless there is enough memory to fit `size` bytes of data."""
    if (needed := _WORKING_COPIES * size) > (free := free_memory()):
        raise TooLarge(
            f"Too large to collect: {what} of the Dask frame, since {why}. The work "
            f"takes about {needed / 1e9:,.2f} GB, and {max(free, 0) / 1e9:,.2f} GB are "
            "free. Without collecting, you can fit fe, feglm, re, did, hfe, crc and "
            "exactly matched wfe, clustered at or above the unit, and use their tables, "
            "tests and influence; the manual's page on panels larger than memory lists "
            "their options. For anything else, take a sample of the units first, as in "
            "data[data['id'] % 100 == 0]."
        )


def collect(
    data: dd.DataFrame,
    columns: Sequence[Hashable] | None = None,
    why: str = "this needs every row",
) -> pd.DataFrame:
    """Compute some columns of a Dask frame, after checking that they fit."""
    import dask

    data = data if columns is None else data[list(columns)]
    what = f"the columns {listing(data.columns)}"

    parts = partitions_of(data)

    def size(some: Iterable[Delayed]) -> float:
        sizes = (part.memory_usage(deep=True).sum() for part in some)
        return float(sum(dask.compute(*sizes)))

    if len(parts) > 8 * _SAMPLED:  # refuse a hopeless one without reading it all
        spread = np.linspace(0, len(parts) - 1, _SAMPLED, dtype=int)
        guess = size(parts[j] for j in spread) * len(parts) / _SAMPLED
        if guess > free_memory():
            require_room(guess, what, why)
    require_room(size(parts), what, why)
    return stacked(dask.compute(*parts))
