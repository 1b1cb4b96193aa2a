"""2SLS with strong and weak instruments, beside the Anderson-Rubin set."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

FORMULA = "y ~ x | unit + time | d ~ z1 + z2"


def draw(units, strength, rng, periods=6):
    """Draw a panel with gaps, whose errors are heteroskedastic and serially correlated.

    The errors of the two stages have a correlation of 0.8 before they are scaled.
    `strength` is the first-stage coefficient times the root of the number of units.
    """
    shocks = rng.normal(size=(5, periods, units))
    for t in range(1, periods):
        shocks[:, t] += 0.6 * shocks[:, t - 1]
    (x, z1, z2, u, v), trait = shocks, rng.normal(size=units)
    d = trait + strength / np.sqrt(units) * (z1 + z2) + x / 2 + v
    y = d + x + trait + (0.8 * v + 0.6 * u) * np.sqrt(0.5 + z1**2 / 3)
    time, unit = np.divmod(np.arange(units * periods), units)
    columns = {"y": y, "d": d, "x": x, "z1": z1, "z2": z2}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    frame = frame.assign(unit=unit, time=time)[rng.random(len(frame)) >= 0.15]
    frame.attrs["effects"] = {"d": 1.0, "Anderson-Rubin": 1.0, "J": 1.0}
    return frame


def fit(cov_type, frame):
    """Add rows for the Anderson-Rubin set and for J, whose coverage is not rejecting."""
    res = pte.fe(FORMULA, frame).fit(cov_type)
    table, ends = res.effects(), res.anderson_rubin()
    accepted = {"Anderson-Rubin": ((ends.ci_low <= 1) & (ends.ci_high >= 1)).any()}
    if cov_type == "cluster":
        accepted["J"] = res.jtest().pvalue >= 0.05
    for name, covered in accepted.items():
        table.loc[name] = np.nan, np.nan, np.nan, 1.0, float(covered)
    return table


FITS = {"cluster": partial(fit, "cluster")}
FEW = {"cluster-crv2": partial(fit, "cluster-crv2")}

CELLS = [
    Cell("Strong, N = 300", partial(draw, 300, 5), FITS),
    Cell("Strong, N = 50", partial(draw, 50, 5), FITS | FEW),
    Cell("Moderate, N = 50", partial(draw, 50, 1.8), FITS),
    Cell("Weak, N = 300", partial(draw, 300, 0.4), FITS),
    Cell("Weak, N = 50", partial(draw, 50, 0.4), FITS | FEW),
]
