"""One pass over the partitions of a Dask frame."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, compress, islice
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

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


class OnWorkers(Sequence[T]):
    """Results that stay with the workers. One is fetched each time that it is asked for."""

    def __init__(self, futures: Sequence[Future]) -> None:
        self.futures = futures

    def __len__(self) -> int:
        return len(self.futures)

    def __iter__(self) -> Iterator[T]:
        # The inherited method would hold each result while it fetches the next.
        return (future.result() for future in self.futures)

    def __getitem__(self, place: Any) -> Any:
        found = self.futures[place]
        return OnWorkers(found) if isinstance(place, slice) else found.result()


def chosen_of(results: Sequence[T], wanted: Iterable[bool]) -> Sequence[T]:
    """Keep some results, without fetching those that are with the workers."""
    if isinstance(results, OnWorkers):
        return OnWorkers(list(compress(results.futures, wanted)))
    return list(compress(results, wanted))


class Pass(NamedTuple):
    """The partitions' `total`, each one's `results`, and a sequence of each `kept` item."""

    total: Any
    results: list[Any]
    kept: list[Sequence[Any]]


def over(
    frame: dd.DataFrame,
    step: Callable[[pd.DataFrame], tuple[Any, ...]],
    label: str,
    merge: Callable[[Any, Any], Any] = added,
    parts: Sequence[Delayed] | None = None,
    keep: int = 0,
) -> Pass:
    """Run `step` on every partition, or on the given `parts`. It returns a tuple.

    The first items are merged on the workers, in the partitions' order, leaving out any
    that is None. The second items come back as a list. The next `keep` items, which are
    None where `step` omits them, stay with the workers if there is a client. `label` names
    the progress bar.
    """
    import dask

    shared = dask.delayed(_Shared(step), traverse=False)
    parts = partitions_of(frame) if parts is None else parts
    call = dask.delayed(_call, nout=2 + keep)
    calls = [call(shared, part, 2 + keep) for part in parts]
    merged, results, *kept = map(list, zip(*calls, strict=True))
    fold = dask.delayed(functools.partial(_fold, merge))
    while len(merged) > 1:
        starts = range(0, len(merged), _BRANCHES)
        merged = [fold(merged[start : start + _BRANCHES]) for start in starts]
    with progress(len(calls), label) as bar:
        if (client := client_of(frame)) is None:
            steps = {call.key for call in calls}

            def count(key: object, *_: object) -> None:
                bar.update(key in steps)

            # Passed as an argument, a callback does not touch Dask's global list.
            callbacks = [(None, None, None, count, None)]
            return Pass(*dask.compute(*merged, results, kept, callbacks=callbacks))
        futures = iter(client.compute([*merged, *chain(results, *kept)]))
        total, results = next(futures), list(islice(futures, len(calls)))
        on_workers = [OnWorkers[Any](list(islice(futures, len(calls)))) for _ in kept]
        results = _gathered(results, bar.update)
        return Pass(total.result(), results, [*on_workers])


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


def _call(shared: _Shared, part: pd.DataFrame, length: int) -> tuple[Any, ...]:
    with reusing_memory():
        items = shared.step(part)
    return *items, *[None] * (length - len(items))


def _fold(merge: Callable[[T, T], T], items: Sequence[T | None]) -> T | None:
    present = [item for item in items if item is not None]
    return functools.reduce(merge, present) if present else None
