"""Time and peak memory from one to ten million rows."""

import tracemalloc

import pandas as pd

from .common import MODELS, best, panel


def peak_bytes(call, frame):
    tracemalloc.start()
    call(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run():
    small, large = panel(100_000, 10), panel(1_000_000, 10)
    design = 3 * 8 * len(large)  # y, d and x as float64
    rows = []
    for name, call in MODELS.items():
        first, second = best(call, small)[0], best(call, large)[0]
        rows.append(
            (name, first, second, second / first, peak_bytes(call, large) / design)
        )
    columns = ["model", "1 million (s)", "10 million (s)", "growth", "peak / design"]
    return pd.DataFrame(rows, columns=columns)
