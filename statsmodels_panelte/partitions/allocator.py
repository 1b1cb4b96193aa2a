"""Letting a Dask worker reuse its memory while it works on a partition.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set, so that they give memory back
between tasks. As a side effect, glibc then asks the kernel for every array over 128 kB,
and the kernel must zero it. That can take as long as the arithmetic.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of two of the options of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_DEFAULT_MMAP, _LARGEST_MMAP = 128 * 1024, 32 * 1024 * 1024
_COUNTING = threading.Lock()
_running = 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Make glibc keep freed arrays for reuse; afterwards, release them and restore it.

    Nothing is changed in any other kind of process, or if the user has tuned glibc further.
    """
    global _running
    tuned = {name for name in os.environ if name.startswith(("MALLOC_", "GLIBC_TUN"))}
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    usual = len(tuned) == 1 and trim.isdecimal() and int(trim) < _LARGEST_MMAP
    if not usual or platform.libc_ver()[0] != "glibc":
        yield
        return
    glibc = ctypes.CDLL(None)
    with _COUNTING:
        _running += 1
        glibc.mallopt(_MMAP_THRESHOLD, _LARGEST_MMAP)
        glibc.mallopt(_TRIM_THRESHOLD, 8 * _LARGEST_MMAP)
    try:
        yield
    finally:
        with _COUNTING:
            _running -= 1
            if not _running:  # the worker's other threads may still be at work
                glibc.mallopt(_MMAP_THRESHOLD, _DEFAULT_MMAP)
                glibc.mallopt(_TRIM_THRESHOLD, int(trim))
            # Dask pauses a worker that holds too much, whether that memory is in use or not.
            glibc.malloc_trim(0)
