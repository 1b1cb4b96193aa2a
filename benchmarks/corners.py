"""The costliest options, each beside ``fe`` on the same rows."""

from functools import partial

import pandas as pd

import statsmodels_panelte as pte

from .common import MODELS, best, panel


def refined(name, frame):
    return pte.wfe("y ~ d | unit + time | x + x2", frame, lags=2, refine=name).fit()


def nearest(frame):
    return pte.wfe("y ~ d | unit | x + x2", frame, time="time", design="nearest").fit()


def every_outcome(frame):
    options = {"propensity": "d ~ lag(d) + x", "estimator": "pairs", "outcomes": "all"}
    return pte.msm("y ~ d + lag(d) | unit", frame, time="time", **options).fit()


def robust(frame):
    return pte.hfe("y ~ d + x | unit + time", frame).fit(sandwich="robust")


def jobs():
    """Yield each panel, with the calls to time on it."""
    names = ("synthetic", "mahalanobis", "propensity", "weighting", "entropy")
    calls = {f'wfe, refine="{name}"': partial(refined, name) for name in names}
    yield panel(100_000, 10, 0.1, 3), calls | {'wfe, design="nearest"': nearest}
    for periods in (10, 50, 500):
        frame = panel(1_000_000 // periods, periods, 0.1)
        yield frame, {'msm pairs, outcomes="all"': every_outcome}
    calls = {"hfe": MODELS["hfe"], 'hfe, sandwich="robust"': robust}
    for periods in (300, 500):
        yield panel(1800, periods), calls | {"gme": MODELS["gme"]}


def run():
    rows = []
    for frame, calls in jobs():
        shape = f"{frame.unit.nunique():,} x {frame.time.nunique()}"
        for job, call in calls.items():
            baseline, seconds = best(MODELS["fe"], frame)[0], best(call, frame)[0]
            rows.append((job, shape, seconds, seconds / baseline))
    return pd.DataFrame(rows, columns=["job", "units x periods", "seconds", "times fe"])
