"""Progress for long work: a bar if its steps can be counted, and otherwise a clock."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

#: Nothing is shown for work that ends sooner.
QUIET_SECONDS = 2.0
_TICK_SECONDS = 1.0
# Below this many rows a fit is long only by repeating itself, which has a bar.
_FEWEST_ROWS = 2_000
_RUNNING = threading.Lock()
_DRAWN: set[int] = set()


def is_watched() -> bool:
    """Tell whether progress should be drawn: on a terminal or in a notebook, not in a log.

    Setting ``TQDM_DISABLE`` turns it off everywhere.
    """
    if os.environ.get("TQDM_DISABLE") or not sys.stderr:
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


@cache
def bar_class() -> type[tqdm]:
    """Return a tqdm that tells the clock when it is on the screen."""
    from tqdm import tqdm

    class Bar(tqdm):
        def display(self, msg: str | None = None, pos: int | None = None) -> bool:
            _DRAWN.add(id(self))
            return super().display(msg, pos)

        def close(self) -> None:
            super().close()
            _DRAWN.discard(id(self))

    return Bar


def _tick(label: str, done: threading.Event) -> None:
    start, wait, line = time.monotonic(), QUIET_SECONDS, ""
    while not done.wait(wait):
        wait = _TICK_SECONDS
        if not _DRAWN:
            line = f"{label}: {time.monotonic() - start:.0f} s"
            print("\r" + line, end="", file=sys.stderr, flush=True)
    if line:
        print("\r" + " " * len(line), end="\r", file=sys.stderr, flush=True)


@contextmanager
def clock(label: str, rows: int) -> Iterator[None]:
    """Show the seconds that long work on `rows` rows has taken, while no bar is drawn.

    A bar is drawn only between steps, and one step may be long. Only the outermost
    clock runs.
    """
    silent = rows < _FEWEST_ROWS or not is_watched()
    if silent or not _RUNNING.acquire(blocking=False):
        yield
        return
    done = threading.Event()
    ticker = threading.Thread(target=_tick, args=(label, done), daemon=True)
    try:
        ticker.start()
        yield
    finally:
        done.set()
        _RUNNING.release()
        if ticker.is_alive():
            ticker.join()
