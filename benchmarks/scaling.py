"""Time and peak memory from one to ten million rows."""

import math
import os
import tracemalloc

import pandas as pd

from .common import MODELS, best, panel


def peak_bytes(call, frame):
    tracemalloc.start()
    call(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def timed(call, frame):
    """Return the best of five calls, and the kernel's percentage of their CPU time."""
    before = os.times()
    seconds = best(call, frame, budget=math.inf, most=5)[0]
    after = os.times()
    user, kernel = after.user - before.user, after.system - before.system
    return seconds, round(100 * kernel / (user + kernel))


def run():
    small, large = panel(100_000, 10), panel(1_000_000, 10)
    design = 3 * 8 * len(large)  # y, d and x as float64
    rows = []
    for name, call in MODELS.items():
        (first, low), (second, high) = timed(call, small), timed(call, large)
        rows.append(
            {
                "model": name,
                "1 million (s)": first,
                "10 million (s)": second,
                "growth": second / first,
                "kernel (%)": f"{low} to {high}",
                "peak / design": peak_bytes(call, large) / design,
            }
        )
    return pd.DataFrame(rows)
