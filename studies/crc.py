"""Irregular, mixed and regular random-coefficient designs, beside fixed effects."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

FORMULA = "y ~ x | unit + time"


def fit(frame, model=pte.crc, **options):
    return model(FORMULA, frame, **options).fit()


def draw(rng, n_units, keep=1.0, **design):
    """Simulate, and keep each row with probability `keep`."""
    frame = pte.simulate.graham_powell(n_units, rng=rng, **design)
    return frame[rng.random(len(frame)) < keep]


def corner(rng):
    """Let the mixed design's slope rise with the size of the change, not its square."""
    frame = draw(rng, 5000, design="mixed")
    change = frame.groupby("unit")["x"].diff().bfill()
    frame["y"] += 0.5 * (change.abs() - change**2) * frame["x"]
    frame.attrs["effects"] = {"x": 0.5 + 0.7 * 0.5 * np.sqrt(2 / np.pi)}
    return frame


def shared_level(rng):
    """Draw the irregular design with levels that are unrelated to the regressor."""
    frame = draw(rng, 500)
    level = rng.normal(0, 0.5, 500)[frame["unit"]]
    noise = rng.normal(0, 0.5, len(frame))
    frame["y"] = level + 0.3 * frame["time"] + frame["slope"] * frame["x"] + noise
    return frame


def binary(rng):
    """Treat each of four rows with a unit's uniform probability p, to an effect of 2p.

    A unit has 4 (p - p^4) treated rows as a mover on average, so their mean effect is 10/9.
    """
    unit, time = np.divmod(np.arange(4000), 4)
    p = rng.random(1000)[unit]
    x = 1.0 * (rng.random(4000) < p)
    y = p + 0.3 * time + 2 * p * x + rng.normal(0, 0.5, 4000)
    frame = pd.DataFrame({"unit": unit, "time": time, "x": x, "y": y})
    frame.attrs["effects"] = {"x": 10 / 9}
    return frame


def cell(name, fits, n_units, **design):
    draws = partial(draw, n_units=n_units, **design)
    return Cell(f"{name}, N = {n_units}", draws, {**fits, "fe": FE})


FE = partial(fit, model=pte.fe)
DEFAULT = {"crc": fit}
UNTRIMMED = {"crc, bandwidth=0": partial(fit, bandwidth=0)}
SLOPES = {"crc, slopes": partial(fit, time_effects="slopes")}
ALL = {"crc, all": partial(fit, estimand="all")}
ALL_CV = {"crc, all, cv": partial(fit, estimand="all", bandwidth="cv")}
ALL_RULE = {"crc, all, rule": partial(fit, estimand="all", bandwidth="rule")}
COMMON = {"crc, common intercept": partial(fit, intercept="common", trim=0.02)}
FEASIBLE = {"crc, estimated V": partial(fit, error_cov="estimate")}
TREATED = {"crc, treated": lambda frame: fit(frame).effects(population="treated")}

CELLS = [
    cell("irregular", DEFAULT | ALL | ALL_CV | COMMON, 500),
    cell("irregular", DEFAULT | ALL, 5000),
    cell("irregular, slope shift", SLOPES, 5000, slope_shift=0.3),
    cell("mixed, movers", DEFAULT, 5000, design="mixed"),
    cell("mixed, all", ALL | ALL_RULE, 5000, design="mixed", estimand="all"),
    cell("mixed, all", ALL, 500, design="mixed", estimand="all"),
    Cell("mixed, all, corner at zero, N = 5000", corner, ALL),
    cell("regular, T = 3", DEFAULT, 1000, design="regular", n_periods=3),
    cell("regular, T = 6", DEFAULT, 1000, design="regular"),
    cell(
        "T = 4, 30% of rows missing",
        DEFAULT | UNTRIMMED,
        1000,
        design="regular",
        n_periods=4,
        keep=0.7,
    ),
    Cell("shared level, N = 500", shared_level, DEFAULT | COMMON | {"fe": FE}),
    cell(
        "persistent errors, T = 6",
        DEFAULT | FEASIBLE,
        1000,
        design="regular",
        autocorrelation=0.8,
    ),
    cell(
        "persistent errors, T = 6",
        DEFAULT | FEASIBLE,
        60,
        design="regular",
        autocorrelation=0.8,
    ),
    Cell("binary, treated, N = 1000", binary, DEFAULT | TREATED | {"fe": FE}),
]
