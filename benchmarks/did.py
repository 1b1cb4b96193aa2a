"""The doubly robust difference in differences beside diff-diff and R's did, and its memory."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .peers import in_python, in_r, take_turns


def cohorts(units=100_000, periods=10):
    """Simulate six cohorts and the never treated, who differ in two covariates."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(units * periods), periods)
    x1, x2 = rng.standard_normal((2, units))
    treated = rng.logistic(size=units) + (x1 + x2) / 2 > -0.8
    first = (rng.integers(3, 9, units) * treated)[unit]
    frame = pd.DataFrame({"unit": unit, "time": time + 1, "first": first})
    frame["x1"], frame["x2"] = x1[unit] + rng.normal(0, 0.3, len(unit)), x2[unit]
    trend = (x1 + x2)[unit] * time / 10 + rng.standard_normal(len(unit))
    return frame.assign(y=trend + ((first > 0) & (frame.time >= first)))


def ours(frame):
    model = pte.did("y ~ adopted(first) + x1 + x2 | unit + time", frame, placebo="all")
    return model.fit().average_effect().estimate.iloc[0]


def diff_diff(module, frame):
    estimator = module.CallawaySantAnna(
        control_group="not_yet_treated", estimation_method="dr", base_period="universal"
    )
    columns = {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "first"}
    fit = estimator.fit(
        frame, **columns, covariates=["x1", "x2"], aggregate="event_study"
    )
    return fit.overall_att


def run():
    frame, ratios = cohorts(), {}
    peers = {
        "diff-diff": partial(in_python, "diff_diff", diff_diff),
        "R did": partial(in_r, "did", "callaway"),
    }
    for name, peer in peers.items():
        if (outcome := take_turns(ours, peer, frame)) is None:
            ratios[f"{name} (skipped: not installed)"] = np.nan
            continue
        own, seconds, theirs = outcome
        if not np.allclose(theirs, ours(frame), rtol=1e-5):
            raise SystemExit(f"{name} gives {theirs}, and we give {ours(frame)}")
        ratios[f"our time over {name}'s"] = own / seconds
    tracemalloc.start()
    ours(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ratios["peak memory over the columns used"] = peak / frame.memory_usage().sum()
    return pd.DataFrame(ratios.items(), columns=["measure", "ratio"])
