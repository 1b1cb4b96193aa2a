"""How the time of ``"cluster-crv2"`` grows with ten times the periods."""

from itertools import product

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .common import best, panel

#: The share of rows that are missing, and the column of weights.
DESIGNS = {
    "balanced": (0.0, None),
    "gaps": (0.1, None),
    "gaps, weights by row": (0.1, "w"),
}


def seconds(units, periods, design, units_in_cluster):
    missing, weights = DESIGNS[design]
    frame = panel(units, periods, missing)
    frame["w"] = np.random.default_rng(0).uniform(0.5, 2, len(frame))
    frame["state"] = frame.unit // units_in_cluster

    def fit():
        model = pte.fe("y ~ d + x | unit + time", frame, weights=weights)
        return model.fit("cluster-crv2", {"groups": "state"})

    return best(fit, budget=0.5)[0]


def run():
    rows = []
    for units, periods, design, size in product((50, 1000), (10, 50), DESIGNS, (1, 5)):
        short, long = (seconds(units, t, design, size) for t in (periods, 10 * periods))
        shape = f"{units:,} x {periods} to {10 * periods}"
        rows.append((shape, design, str(size), long, long / short))
    columns = ["units x periods", "panel", "units in a cluster", "seconds", "growth"]
    return pd.DataFrame(rows, columns=columns)
