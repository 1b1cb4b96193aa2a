"""Running work side by side: threads for columns, joblib for refits."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from . import clock

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm

Item = TypeVar("Item")
T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")

# Below this many rows, starting threads costs more than they save.
_THREADED_ROWS = 100_000
_MOST_THREADS = 4
_NARROW = 32
_PARSES = 5
_LIMITING = threading.Lock()


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Keep threads for reuse. A forked `process` needs its own."""
    return ThreadPoolExecutor(workers, thread_name_prefix=__name__)


def _threads() -> int:
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(cap) if cap.isdigit() else os.cpu_count() or 1, _MOST_THREADS)


def in_threads(task: Callable[[Item], T], items: Iterable[Item], rows: int) -> list[T]:
    """Map numpy work on `rows` rows over `items`, in threads when that pays.

    The calling thread works too, on the items that no other has started, so a task
    may itself call this. ``OMP_NUM_THREADS``, which joblib sets in its workers, caps
    the threads.
    """
    items = list(items)
    if rows < _THREADED_ROWS or len(items) < 2 or (threads := _threads()) < 2:
        return [task(item) for item in items]
    pool = _pool(threads - 1, os.getpid())
    # The other threads start from the last item, and this one from the first.
    offered = [pool.submit(task, item) for item in items[:0:-1]][::-1]
    try:
        return [task(items[0])] + [
            task(item) if offer.cancel() else offer.result()
            for item, offer in zip(items[1:], offered, strict=True)
        ]
    finally:
        for offer in offered:
            offer.cancel()


def side_by_side(
    first: Callable[[], T], second: Callable[[], U], rows: int
) -> tuple[T, U]:
    """Make two independent calls, each numpy work on `rows` rows, as `in_threads` does."""
    calls: list[Callable[[], Any]] = [first, second]
    own, other = in_threads(lambda call: call(), calls, rows)
    return own, other


def parses_code(function: Callable[P, T]) -> Callable[P, T]:
    """Retry a function whose ``ast.parse`` failed because another thread was parsing.

    CPython 3.11 keeps one recursion count for all threads there, and raises if it moved.
    """

    @wraps(function)
    def retrying(*args: P.args, **kwargs: P.kwargs) -> T:
        for _ in range(_PARSES):
            try:
                return function(*args, **kwargs)
            except Exception as error:  # formulaic wraps the SystemError in its own
                if "recursion depth mismatch" not in str(error):
                    raise
        return function(*args, **kwargs)

    return retrying


@cache
def _thread_pools() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def cores_for(rows: int, columns: int) -> Iterator[None]:
    """Leave the cores to `in_threads` while a tall, narrow design is fitted.

    BLAS gains little from threads there, and its idle ones spin, which takes
    from ours what they gain. The limit is global, so one fit at a time sets it.
    """
    if (
        rows < _THREADED_ROWS
        or columns > _NARROW
        or not _LIMITING.acquire(blocking=False)
    ):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


def progress(total: int | None, label: str) -> tqdm:
    """Return a progress bar that appears once the work has lasted two seconds."""
    return clock.bar_class()(
        total=total,
        desc=label,
        delay=clock.QUIET_SECONDS,
        leave=False,
        disable=not clock.is_watched(),
    )


def counting(items: Collection[Item], label: str) -> Iterator[Item]:
    """Yield `items`, and advance a `progress` bar after each."""
    with progress(len(items), label) as bar:
        for item in items:
            yield item
            bar.update()


def run_jobs(
    task: Callable[[Item], T],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    label: str,
    sizes: Sequence[int] | None = None,
) -> list[T]:
    """Map `task` over `items` on joblib's active backend, keeping their order.

    Each item advances a `progress` bar by its entry in `sizes`, or by one.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    sizes = sizes or [1] * len(items)
    calls = [delayed(task)(item) for item in items]

    def in_rounds() -> Iterator[T]:
        step = 4 * effective_n_jobs(n_jobs)
        with Parallel(n_jobs=n_jobs) as runner:
            for start in range(0, len(calls), step):
                yield from runner(calls[start : start + step])

    try:
        streaming = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend such as "multiprocessing" returns lists only
        streaming = None
    results = []
    with progress(sum(sizes), label) as bar:
        outcomes = in_rounds() if streaming is None else streaming(calls)
        for size, outcome in zip(sizes, outcomes, strict=True):
            results.append(outcome)
            bar.update(size)
    return results
