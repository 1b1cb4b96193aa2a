"""One pass over the partitions of a Dask frame."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ..columns.collect import partitions_of
from ..support.parallel import progress
from ..support.stepwise import added
from .allocator import reusing_memory

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed
    from distributed import Client, Future

T = TypeVar("T")
_BRANCHES = 8


def client_of(frame: dd.DataFrame) -> Client | None:
    """Return the ``distributed`` client that would compute a frame, or None."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(collections=[frame]), "__self__", None)


def over(
    frame: dd.DataFrame,
    step: Callable[[pd.DataFrame], tuple[Any, T]],
    label: str,
    merge: Callable[[Any, Any], Any] = added,
    parts: Sequence[Delayed] | None = None,
) -> tuple[Any, list[T]]:
    """Run `step` on every partition, or on the given `parts`. It must return a pair.

    The first items are merged on the workers, in the partitions' order, leaving out any
    that is None. The second items come back as a list. `label` names the progress bar.
    """
    import dask

    shared = dask.delayed(_Shared(step), traverse=False)
    parts = partitions_of(frame) if parts is None else parts
    pairs = [dask.delayed(_call, nout=2)(shared, part) for part in parts]
    merged = [pair[0] for pair in pairs]
    fold = dask.delayed(functools.partial(_fold, merge))
    while len(merged) > 1:
        starts = range(0, len(merged), _BRANCHES)
        merged = [fold(merged[start : start + _BRANCHES]) for start in starts]
    tasks = [*merged, *(pair[1] for pair in pairs)]
    with progress(len(pairs), label) as bar:
        if (client := client_of(frame)) is None:
            steps = {pair.key for pair in pairs}

            def count(key: object, *_: object) -> None:
                bar.update(key in steps)

            # Passed as an argument, a callback does not touch Dask's global list.
            callbacks = [(None, None, None, count, None)]
            first, *others = dask.compute(*tasks, callbacks=callbacks)
        else:
            first, *others = _gathered(client.compute(tasks), bar.update)
    return first, others


def _gathered(futures: list[Future], done: Callable[[], object]) -> list[Any]:
    """Fetch each result when it is ready, and let the workers forget it.

    Fetching them all at once would hold a second copy of them all in transit.
    """
    from distributed import as_completed

    places = {future.key: place for place, future in enumerate(futures)}
    results: list[Any] = [None] * len(futures)
    for future in as_completed(futures):
        results[places[future.key]] = future.result()
        future.release()
        if places[future.key]:
            done()
    return results


def checksum(part: pd.DataFrame) -> tuple[int, ...]:
    """Summarise a partition by its length and its numbers, whatever the rows' order."""
    sums = []
    for _, column in part.items():
        if column.dtype.kind in "biuf":
            plain = isinstance(column.dtype, np.dtype)
            own = (
                column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
            )
            sums.append(int(own.view(f"u{own.itemsize}").sum(dtype=np.uint64)))
    return len(part), *sums


class _Shared:
    """Holds a step, so that Dask sends it once and does not look inside."""

    def __init__(self, step: Callable[[pd.DataFrame], Any]) -> None:
        self.step = step


def _call(shared: _Shared, part: pd.DataFrame) -> Any:
    with reusing_memory():
        return shared.step(part)


def _fold(merge: Callable[[T, T], T], items: Sequence[T | None]) -> T | None:
    present = [item for item in items if item is not None]
    return functools.reduce(merge, present) if present else None
