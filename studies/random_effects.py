"""Random effects and Mundlak's regression, with the unit effect related to d or not."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

FORMULA = "y ~ d + x | unit + time"


def draw(units, related, rng, periods=6):
    """Draw a panel with gaps, whose errors are heteroskedastic and serially correlated."""
    effect, habit, x = rng.normal(size=(3, units))
    d, noise = rng.normal(size=(2, periods, units))
    for t in range(1, periods):
        d[t] += 0.6 * d[t - 1]
        noise[t] += 0.6 * noise[t - 1]
    d += habit + related * effect
    y = d / 2 + x + effect + noise * np.sqrt(0.3 + d**2 / 4)
    time, unit = np.divmod(np.arange(units * periods), units)
    frame = pd.DataFrame(
        {"unit": unit, "time": time, "y": y.ravel(), "d": d.ravel(), "x": x[unit]}
    )
    frame = frame[rng.random(len(frame)) >= 0.15]
    frame.attrs["effects"] = {"d": 0.5, "Hausman": 0.0}
    return frame


def fit(cov_type, frame, mundlak=False):
    """Add to Mundlak's table a row for Hausman's test, whose coverage is not rejecting."""
    res = pte.re(FORMULA, frame, mundlak=mundlak).fit(cov_type)
    table = res.effects()
    if mundlak:
        table.loc["Hausman"] = (
            res.params["unit_mean(d)"],
            res.bse["unit_mean(d)"],
            0,
            0,
            0,
        )
        table.loc["Hausman", "ci_low"] = float(res.hausman_test().pvalue < 0.05)
    return table


FITS = {"re": partial(fit, "cluster"), "mundlak": partial(fit, "cluster", mundlak=True)}
CLASSICAL = {"re, nonrobust": partial(fit, "nonrobust")}
FEW = {"mundlak, cluster-crv2": partial(fit, "cluster-crv2", mundlak=True)}

CELLS = [
    Cell("Unrelated, N = 300", partial(draw, 300, 0), FITS | CLASSICAL),
    Cell("Unrelated, N = 50", partial(draw, 50, 0), FITS | FEW),
    Cell("Related, N = 300", partial(draw, 300, 0.7), FITS),
]
