"""Panels with staggered adoption, for the imputation and synthetic estimators."""

import numpy as np
import pandas as pd

import statsmodels_panelte as pte
from tests.panels import quiet


def fit(formula, frame, estimator, fit_options=None, **options):
    with quiet():
        model = pte.did(formula, frame, estimator=estimator, **options)
        return model.fit(**(fit_options or {}))


def adoption_panel(
    seed, units=24, periods=8, dates=(3, 5, 6, np.inf, np.inf), holes=0.0
):
    """Return a panel with a factor in the outcome, effects that vary, and row weights."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"id": np.repeat(np.arange(units), periods), "t": [*range(periods)] * units}
    )
    frame["g"] = np.resize(np.array(dates, dtype=float), units)[frame.id]
    frame["d"] = 1 * (frame.t >= frame.g)
    frame["fixed"] = 1950 + rng.normal(size=units)[frame.id]
    frame["x"] = rng.normal(size=len(frame)) + 0.3 * frame.t
    frame["age"] = frame.t - frame.fixed
    frame["region"] = frame.id % 2
    frame["w"] = rng.lognormal(size=units)[frame.id] * rng.uniform(1, 2, len(frame))
    frame["y"] = (
        3 * rng.normal(size=units)[frame.id]
        + rng.normal(size=units)[frame.id] * np.sin(frame.t)
        + (frame.fixed - 1950) * frame.t / 4
        + frame.x
        + frame.d * rng.uniform(0, 3, len(frame))
        + rng.normal(size=len(frame))
    )
    return frame[rng.uniform(size=len(frame)) >= holes].reset_index(drop=True)


def derivatives(estimate, frame, units, step=1e-6):
    """Differentiate `estimate` in the logarithm of each of these units' weights."""
    rows = []
    for unit in units:
        up, down = (
            estimate(frame.assign(w=frame.w * np.exp(h * (frame.id == unit))))
            for h in (step, -step)
        )
        rows.append((up - down) / (2 * step))
    return np.array(rows)
