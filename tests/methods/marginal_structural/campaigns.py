"""The model that the tests fit, and its weights computed with dummies."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit

import statsmodels_panelte as pte

PROPENSITY = "d ~ lag(d) + x1 + x2"
PAPER = "y ~ d + lagsum(d, 1, 3) | unit"
RAW = {"use_correction": False}


def msm(frame, formula="y ~ d + lag(d) | unit", propensity=PROPENSITY, **options):
    return pte.msm(
        formula, frame, unit="unit", time="time", propensity=propensity, **options
    )


def with_memory(n, periods, persistence, response=0.5, seed=0):
    """A confounder x that responds to treatment, and keeps it. The effect of d is 1."""
    rng = np.random.default_rng(seed)
    a, own, moved, last = rng.uniform(-1, 1, n), rng.normal(size=n), 0, 0.5
    frames = []
    for time in range(periods):
        own = persistence * own + np.sqrt(1 - persistence**2) * rng.normal(size=n)
        moved = persistence * moved + response * (last - 0.5)
        last = 1 * (rng.random(n) < expit(a + own + moved))
        y = a + own + last + rng.normal(size=n)
        columns = {"unit": range(n), "time": time, "y": y, "d": last, "x": own + moved}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def movers(frame):
    rows = frame.dropna(subset="d1")
    return rows[rows.groupby("unit")["d"].transform("nunique") == 2]


def dummy_scores(frame, effects="C(unit)", link="logit"):
    rows = movers(frame) if "unit" in effects else frame.dropna(subset="d1")
    model = getattr(smf, link)(f"d ~ d1 + x1 + x2 + {effects}", rows)
    return model.fit(disp=False, tol=1e-12).predict(rows).reindex(frame.index)


def weighted_rows(frame, scores, every=False, stabilize=True):
    """The outcomes with their two-period weights, from scores on the frame."""
    received = scores.where(frame["d"] == 1, 1 - scores)
    rows = frame.assign(w=1 / (received * received.groupby(frame["unit"]).shift()))
    rows = rows[rows["w"].notna() & (rows["last"] | every)].copy()
    if stabilize:
        rows["w"] *= rows.groupby(["d1", "d"])["w"].transform("size") / len(rows)
    return rows
