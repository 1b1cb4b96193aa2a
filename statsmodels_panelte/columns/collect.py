"""Bringing columns of a Dask frame into memory, if they fit."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Literal, TypeGuard, overload

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError, listing

if TYPE_CHECKING:
    import dask.dataframe as dd

#: A fit's peak memory, over that of its columns.
_WORKING_COPIES = 6
_SAMPLED = 4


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
    """Return the labels that occur, as whole words, in those `texts` that are text."""
    text = "\n".join(own for own in texts if isinstance(own, str))
    return [
        label
        for label in labels
        if re.search(rf"(?<!\w){re.escape(str(label))}(?!\w)", text)
    ]


def free_memory() -> float:
    """Return the bytes that this process can still use; infinity if that is unknown."""
    try:
        import psutil
        from distributed.system import memory_limit  # knows of containers and ulimit
    except ImportError:
        if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
            return math.inf
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    held = psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, memory_limit() - held)


def require_room(size: float, what: str, why: str) -> None:
    """Refuse to work on `size` bytes if there is not the memory for it."""
    if (needed := _WORKING_COPIES * size) > (free := free_memory()):
        raise TooLarge(
            f"Too large to collect: {what} of the Dask frame, since {why}. The work "
            f"takes about {needed / 1e9:,.2f} GB, and {max(free, 0) / 1e9:,.2f} GB are "
            "free. Without collecting, you can fit fe with a unit effect and exactly "
            "matched wfe, clustered at or above the unit, and use their tables, tests "
            "and influence. For anything else, take a sample of the units first, as in "
            "data[data['id'] % 100 == 0]."
        )


def collect(
    data: dd.DataFrame,
    columns: Sequence[Hashable] | None = None,
    why: str = "this needs every row",
) -> pd.DataFrame:
    """Compute some columns of a Dask frame, after checking that they fit."""
    data = data if columns is None else data[list(columns)]
    what = f"the columns {listing(data.columns)}"

    def size(frame: dd.DataFrame) -> float:
        return float(frame.memory_usage_per_partition(deep=True).compute().sum())

    if data.npartitions > 8 * _SAMPLED:  # refuse a hopeless one without reading it all
        spread = np.linspace(0, data.npartitions - 1, _SAMPLED, dtype=int).tolist()
        guess = size(data.partitions[spread]) * data.npartitions / _SAMPLED
        if guess > free_memory():
            require_room(guess, what, why)
    require_room(size(data), what, why)
    return data.compute()
