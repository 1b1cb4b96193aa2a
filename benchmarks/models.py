"""Each model's time beside ``fe``'s, on short, long and tiny panels."""

import pandas as pd

from .common import MODELS, best, panel


def run():
    frames = panel(100_000, 10, 0.1), panel(2000, 500, 0.1), panel(100, 5)
    rows = []
    for name, call in MODELS.items():
        short, long, tiny = (best(call, frame)[0] for frame in frames)
        rows.append(
            (name, short, short / (rows[0][1] if rows else short), long, 1000 * tiny)
        )
    columns = ["model", "T = 10 (s)", "times fe", "T = 500 (s)", "500 rows (ms)"]
    return pd.DataFrame(rows, columns=columns)
