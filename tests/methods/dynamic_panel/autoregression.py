"""A stationary dynamic panel, whose true effect is 0.5."""

import numpy as np
import pandas as pd


def autoregression(
    seed=0, units=200, periods=7, rho=0.5, effects=0.5, gaps=0.0, ma=0.0
):
    """Draw y = rho lag(y) + d / 2 + x + unit effect + error; x responds to past errors."""
    rng, burn = np.random.default_rng(seed), 60
    effect = effects * rng.normal(size=units)
    d, x, z, noise = rng.normal(size=(4, burn + periods, units))
    y = np.tile(effect / (1 - rho), (burn + periods, 1))
    for t in range(1, len(y)):
        x[t] = 0.1 * (x[t] + 0.5 * noise[t - 1]) + 0.5 * x[t - 1]
        y[t] = rho * y[t - 1] + d[t] / 2 + x[t] + effect + noise[t] + ma * noise[t - 1]
    time, unit = np.divmod(np.arange(units * periods), units)
    columns = {"y": y, "d": d, "x": x, "z": z}
    frame = pd.DataFrame({name: own[burn:].ravel() for name, own in columns.items()})
    frame = frame.assign(unit=unit, time=time, w=rng.integers(1, 4, units)[unit])
    return frame[rng.random(len(frame)) >= gaps].reset_index(drop=True)
