"""Running work side by side: threads for columns, joblib for refits."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# Below this many rows, starting threads costs more than they save.
_THREADED_ROWS = 100_000
_MOST_THREADS = 4
_QUIET_SECONDS = 2.0


def in_threads(task: Callable[[Any], T], items: Iterable[Any], rows: int) -> list[T]:
    """Map numpy work on `rows` rows over `items`, in threads when that pays.

    ``OMP_NUM_THREADS``, which joblib sets in its workers, caps the threads.
    """
    items = list(items)
    if rows >= _THREADED_ROWS:
        cap = os.environ.get("OMP_NUM_THREADS", "")
        cores = int(cap) if cap.isdigit() else os.cpu_count() or 1
        workers = min(len(items), cores, _MOST_THREADS)
        if workers > 1:
            with ThreadPoolExecutor(workers) as pool:
                return list(pool.map(task, items))
    return [task(item) for item in items]


def run_jobs(
    task: Callable[[Any], T],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    label: str,
    sizes: Sequence[int] | None = None,
) -> list[T]:
    """Map `task` over `items` on joblib's active backend, keeping their order.

    A progress bar appears once the run has lasted two seconds. Each item
    advances it by its entry in `sizes`, or by one.
    """
    from joblib import Parallel, delayed
    from tqdm import tqdm

    sizes = sizes or [1] * len(items)
    runner = Parallel(n_jobs=n_jobs, return_as="generator")
    results = []
    with tqdm(total=sum(sizes), desc=label, delay=_QUIET_SECONDS, leave=False) as bar:
        outcomes = runner(delayed(task)(item) for item in items)
        for size, outcome in zip(sizes, outcomes, strict=True):
            results.append(outcome)
            bar.update(size)
    return results
