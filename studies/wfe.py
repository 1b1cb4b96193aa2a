"""Each matching design, with effects that differ and treatment that reverses.

The designs average over different rows. A design's truth is what it returns, on
one very large panel, when the outcome is the true effect times the treatment.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

ONE_WAY, TWO_WAY = "y ~ d + x | unit", "y ~ d + x | unit + time"
DESIGNS = {
    "within, ATE": (ONE_WAY, {}),
    "within, ATT": (ONE_WAY, {"estimand": "att"}),
    "before and after": (ONE_WAY, {"design": "before_after", "time": "time"}),
    "nearest": ("y ~ d + x | unit | x", {"design": "nearest"}),
    "DiD, ATT": (TWO_WAY, {}),
    "DiD, ATE": (TWO_WAY, {"estimand": "ate"}),
    "two-way": (TWO_WAY, {"design": "twoway"}),
}


@cache
def truth(design):
    formula, options = DESIGNS[design]
    frame = pte.simulate.imai_kim(400_000).eval("y = effect * d")
    return pte.wfe(formula.replace(" + x", ""), frame, **options).fit().params["d"]


def heterogeneous(formula, effect, rng):
    frame = pte.simulate.imai_kim(1000, trend=0.3 * (formula == TWO_WAY), rng=rng)
    frame.attrs["effects"] = {"d": effect}
    return frame


def fit(formula, options, frame, cov_type="cluster"):
    return pte.wfe(formula, frame, **options).fit(cov_type)


def fixed_effects(formula, frame):
    return pte.fe(formula.removesuffix(" | x"), frame).fit()


def grid(y, d, effects, **more):
    unit, time = np.indices(y.shape)
    columns = {"unit": unit, "time": time, "y": y, "d": d, **more}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    frame.attrs["effects"] = effects
    return frame


def after_a_dip(rng):
    """Treatment follows the previous outcome, and there is no unit effect."""
    y, d = rng.standard_normal((1000, 6)), np.zeros((1000, 6), dtype=int)
    for t in range(1, 6):
        chance = np.where(d[:, t - 1], 0.5, 0.3 / (1 + np.exp(y[:, t - 1])))
        d[:, t] = rng.random(1000) < chance
        y[:, t] += 0.8 * y[:, t - 1] + d[:, t] * (1 + 0.5 * rng.standard_normal(1000))
    return grid(y, d, {"d": 1.0})


def staggered(per_period, rng):
    """So many units adopt in each of 24 periods, for good."""
    units = np.arange(300)[:, None]
    d = (np.arange(25) > units % 24) & (units < 24 * per_period)
    return grid(d + rng.standard_normal(d.shape), d, {"d": 1.0})


PLAIN = "y ~ d | unit + time"
CELLS = [
    *(
        Cell(
            design,
            partial(heterogeneous, formula, truth(design)),
            {
                "wfe": partial(fit, formula, options),
                "fe": partial(fixed_effects, formula),
            },
        )
        for design, (formula, options) in DESIGNS.items()
    ),
    Cell(
        "DiD after a dip",
        after_a_dip,
        {
            "unrefined": partial(fit, PLAIN, {}),
            "caliper": partial(fit, PLAIN, {"caliper": 0.1}),
        },
    ),
    *(
        Cell(
            f"DiD, {count} per period",
            partial(staggered, count),
            {
                kind: partial(fit, PLAIN, {}, cov_type=kind)
                for kind in ("cluster", "cluster-crv3")
            },
        )
        for count in (1, 5)
    ),
]
