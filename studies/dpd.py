"""Dynamic panel GMM with few units, weak instruments and a persistent outcome."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

FORMULA = "y ~ d + lag(y) | unit + time"


def draw(units, rho, effects, rng, periods=7, gaps=0.0):
    """Draw a stationary y = rho lag(y) + d / 2 + unit effect + error.

    `effects` is the unit effect's standard deviation. The error's differs by unit.
    """
    burn = 100
    effect, spread = effects * rng.normal(size=units), rng.uniform(0.5, 1.5, units)
    d, noise = rng.normal(size=(2, burn + periods, units))
    y = np.tile(effect / (1 - rho), (burn + periods, 1))
    for t in range(1, len(y)):
        y[t] = rho * y[t - 1] + d[t] / 2 + effect + spread * noise[t]
    time, unit = np.divmod(np.arange(units * periods), units)
    frame = pd.DataFrame(
        {"unit": unit, "time": time, "y": y[burn:].ravel(), "d": d[burn:].ravel()}
    )
    frame = frame[rng.random(len(frame)) >= gaps]
    frame.attrs["effects"] = {"lag(y)": rho, "d": 0.5}
    return frame


def coefficients(res):
    table = res.conf_int().set_axis(["ci_low", "ci_high"], axis=1)
    return table.assign(estimate=res.params, std_err=res.bse)


def dpd(frame, **options):
    return coefficients(pte.dpd(FORMULA, frame, **options).fit())


def anderson_rubin(frame):
    """Report the piece of the set that holds the truth, if one does."""
    res, truth = pte.dpd(FORMULA, frame).fit(), frame.attrs["effects"]
    pieces = res.anderson_rubin().to_numpy()
    holding = (piece for piece in pieces if piece[0] <= truth["lag(y)"] <= piece[1])
    low, high = next(holding, (np.nan, np.nan))
    return coefficients(res).loc[["lag(y)"]].assign(ci_low=low, ci_high=high)


FE = {"fe": lambda frame: coefficients(pte.fe(FORMULA, frame).fit())}
BOTH = {"difference": dpd, "system": partial(dpd, system=True)}
SET = {"Anderson-Rubin": anderson_rubin}
CURES = {"system, collapsed": partial(dpd, system=True, collapse=True)} | SET
GAPS = {"difference": dpd, "orthogonal": partial(dpd, transform="orthogonal")}

CELLS = [
    Cell("N = 300, rho = 0.5", partial(draw, 300, 0.5, 0.5), FE | BOTH),
    Cell("N = 50, rho = 0.5", partial(draw, 50, 0.5, 0.5), BOTH | SET),
    Cell("Gaps, N = 300, rho = 0.5", partial(draw, 300, 0.5, 0.5, gaps=0.15), GAPS),
    Cell(
        "Persistent, N = 200, rho = 0.95", partial(draw, 200, 0.95, 0.1), BOTH | CURES
    ),
    Cell("Large effects, N = 200, rho = 0.9", partial(draw, 200, 0.9, 1), BOTH | CURES),
]
