"""Irregular, mixed and regular random-coefficient designs, beside fixed effects."""

from functools import partial

import statsmodels_panelte as pte

from .harness import Cell

FORMULA = "y ~ x | unit + time"


def fit(frame, model=pte.crc, **options):
    return model(FORMULA, frame, **options).fit()


def draw(rng, n_units, keep=1.0, **design):
    """Simulate, and keep each row with probability `keep`."""
    frame = pte.simulate.graham_powell(n_units, rng=rng, **design)
    return frame[rng.random(len(frame)) < keep]


def cell(name, fits, n_units, **design):
    draws = partial(draw, n_units=n_units, **design)
    return Cell(f"{name}, N = {n_units}", draws, {**fits, "fe": FE})


FE = partial(fit, model=pte.fe)
DEFAULT = {"crc": fit}
UNTRIMMED = {"crc, bandwidth=0": partial(fit, bandwidth=0)}
SLOPES = {"crc, slopes": partial(fit, time_effects="slopes")}
ALL = {"crc, all": partial(fit, estimand="all")}
ALL_CV = {"crc, all, cv": partial(fit, estimand="all", bandwidth="cv")}
ALL_WIDE = {"crc, all, bandwidth=0.3": partial(fit, estimand="all", bandwidth=0.3)}

CELLS = [
    cell("irregular", DEFAULT | ALL | ALL_CV, 500),
    cell("irregular", DEFAULT | ALL, 5000),
    cell("irregular, slope shift", SLOPES, 5000, slope_shift=0.3),
    cell("mixed, movers", DEFAULT, 5000, design="mixed"),
    cell("mixed, all", ALL | ALL_WIDE, 5000, design="mixed", estimand="all"),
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
]
