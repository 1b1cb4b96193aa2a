"""A simulated panel with a binary outcome, and its design with dummies."""

import numpy as np
import pandas as pd
import pytest

bars = pytest.mark.parametrize("bar", ["", "| unit", "| unit + time"])


def simulated(units, periods, slope=0.8, seed=0):
    rng = np.random.default_rng(seed)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    effect = rng.normal(size=units)[unit]
    x, z = rng.normal(size=(2, len(unit))) + effect / 2
    y = rng.logistic(size=len(unit)) < effect + slope * x - 0.4 * z
    w = rng.integers(1, 4, len(unit))
    frame = pd.DataFrame(
        {"unit": unit, "time": time, "x": x, "z": z, "y": y * 1, "w": w}
    )
    return frame[rng.random(len(frame)) > 0.1].reset_index(drop=True)


def with_dummies(frame, bar):
    parts = [frame[["x", "z"]].assign(Intercept=1.0)]
    for name in ("unit", "time"):
        if name in bar:
            parts.append(
                pd.get_dummies(frame[name], name, drop_first=True, dtype=float)
            )
    return pd.concat(parts, axis=1)
