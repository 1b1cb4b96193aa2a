"""The benchmark panels, our calls on them, and the timer."""

import time

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

SIX = "d + x + x2 + x3 + x4 + x5"


def panel(units, periods, missing=0.0, regressors=2):
    """Simulate a panel with a treatment that reverses, an instrument and a binary outcome."""
    rng = np.random.default_rng(0)
    frame = pte.simulate.imai_kim(units, periods, heterogeneity=0, rng=rng)
    frame["z"] = frame.groupby("unit").x.transform("mean")
    frame["b"] = (0.3 * frame.y + rng.logistic(size=len(frame)) > 0.2).astype(int)
    for j in range(2, regressors):
        frame[f"x{j}"] = rng.standard_normal(len(frame))
    return (
        frame[rng.random(len(frame)) >= missing]
        .drop(columns="effect")
        .reset_index(drop=True)
    )


def linked(workers, firms):
    """Simulate workers who move between firms: two large effects."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(workers), 10)
    spell = np.cumsum(
        (rng.random(len(worker)) < 0.2) | (np.diff(worker, prepend=-1) > 0)
    )
    firm = rng.integers(firms, size=spell[-1] + 1)[spell]
    d, x = rng.standard_normal((2, len(worker))) + np.sin(firm)
    y = d + x + np.cos(firm) + np.sin(worker) + rng.standard_normal(len(worker))
    return pd.DataFrame({"unit": worker, "firm": firm, "y": y, "d": d, "x": x})


def staggered(units, periods):
    """Simulate laws that stay, with `first` zero for the quarter that never adopts."""
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(units * periods), periods)
    first = (rng.integers(2, periods, units) * (rng.random(units) < 0.75))[unit]
    d = (first > 0) & (period >= first)
    y = np.sin(unit) + np.cos(period) + d * (1 + 0.1 * (period - first))
    y += rng.standard_normal(len(y))
    return pd.DataFrame(
        {"unit": unit, "time": period, "y": y, "d": d * 1, "first": first}
    )


#: Each model with one covariate.
MODELS = {
    "fe": lambda f: pte.fe("y ~ d + x | unit + time", f).fit(),
    "feglm": lambda f: pte.feglm("b ~ d + x | unit", f).fit(),
    "wfe within": lambda f: pte.wfe("y ~ d + x | unit", f).fit(),
    "wfe DiD": lambda f: pte.wfe("y ~ d + x | unit + time", f).fit(),
    "wfe caliper": lambda f: pte.wfe("y ~ d + x | unit + time", f, caliper=0.1).fit(),
    "hfe": lambda f: pte.hfe("y ~ d + x | unit + time", f).fit(),
    "crc": lambda f: pte.crc("y ~ d + x | unit + time", f).fit(),
    "gme": lambda f: pte.gme("y ~ d + x | unit + time", f).fit(),
    "msm": lambda f: pte.msm(
        "y ~ d + lag(d) | unit", f, time="time", propensity="d ~ lag(d) + x"
    ).fit(),
    "msm pairs": lambda f: pte.msm(
        "y ~ d + lag(d) | unit",
        f,
        time="time",
        propensity="d ~ lag(d) + x",
        estimator="pairs",
    ).fit(),
}


def best(call, *args, budget=3.0, most=15):
    """Return the shortest wall time of repeated calls, and the last result.

    The calls stop once they have used `budget` seconds, but there are at least two.
    """
    times = []
    while len(times) < 2 or (sum(times) < budget and len(times) < most):
        result = None  # free the previous result first
        start = time.perf_counter()
        result = call(*args)
        times.append(time.perf_counter() - start)
    return min(times), result
