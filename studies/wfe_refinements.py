"""Refinements, where two variables move both the chance of a switch and the trend.

Treatment reverses, and its effect differs by unit, by period and with the first variable.
The unrefined estimate is biased. So, by less, are nearest neighbours.
"""

from functools import cache, partial

import numpy as np
from scipy.special import expit

import statsmodels_panelte as pte

from .harness import Cell
from .wfe import grid

FORMULA = "y ~ d | unit + time | x + z"
PERIODS = np.arange(5)
REFINEMENTS = {
    "mahalanobis": {"refine": "mahalanobis"},
    "mahalanobis, adjusted": {"refine": "mahalanobis", "adjust": True},
    "one neighbour, adjusted": {
        "refine": "mahalanobis",
        "adjust": True,
        "neighbors": 1,
    },
    "propensity": {"refine": "propensity"},
    "synthetic": {"refine": "synthetic"},
    "weighting": {"refine": "weighting"},
    "entropy": {"refine": "entropy"},
}


def drawn(units, rng):
    """Return the frame, and the effects of its switches into treatment."""
    x, z, step, noise = rng.standard_normal((4, units, len(PERIODS)))
    level, own = rng.standard_normal((2, units, 1))
    d = np.zeros(x.shape, dtype=int)
    for t in PERIODS[1:]:
        index = -2 + 3 * d[:, t - 1] + 0.6 * x[:, t] + 0.3 * z[:, t]
        d[:, t] = rng.random(units) < expit(index)
    effect = 0.3 * PERIODS + own / 2 + x / 2
    y = level + np.cumsum(x + z / 2 + step / 2, axis=1) + noise / 2 + d * effect
    return grid(y, d, {}, x=x, z=z), effect[:, 1:][np.diff(d) == 1]


@cache
def truth():
    return drawn(1_000_000, np.random.default_rng(0))[1].mean()


def confounded(units, rng):
    frame = drawn(units, rng)[0]
    frame.attrs["effects"] = {"d": truth()}
    return frame


def fit(options, frame):
    return pte.wfe(FORMULA, frame, **options).fit()


CELLS = [
    Cell(
        f"{units} units",
        partial(confounded, units),
        {name: partial(fit, options) for name, options in REFINEMENTS.items()},
    )
    for units in (1000, 100, 30)
]
