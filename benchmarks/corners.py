"""The costliest options, each beside ``fe`` on the same rows."""

from functools import partial

import pandas as pd

import statsmodels_panelte as pte

from .common import MODELS, best, panel


def refined(name, frame):
    return pte.wfe("y ~ d | unit + time | x + x2", frame, lags=2, refine=name).fit()


def nearest(frame):
    return pte.wfe("y ~ d | unit | x + x2", frame, time="time", design="nearest").fit()


def jobs():
    """Yield each panel, with the calls to time on it."""
    names = ("synthetic", "mahalanobis", "propensity", "weighting", "entropy")
    calls = {f'wfe, refine="{name}"': partial(refined, name) for name in names}
    yield panel(100_000, 10, 0.1, 3), calls | {'wfe, design="nearest"': nearest}
    for periods in (300, 500):
        yield panel(1800, periods), {name: MODELS[name] for name in ("hfe", "gme")}


def run():
    rows = []
    for frame, calls in jobs():
        shape = f"{frame.unit.nunique():,} x {frame.time.nunique()}"
        for job, call in calls.items():
            baseline, seconds = best(MODELS["fe"], frame)[0], best(call, frame)[0]
            rows.append((job, shape, seconds, seconds / baseline))
    return pd.DataFrame(rows, columns=["job", "units x periods", "seconds", "times fe"])
