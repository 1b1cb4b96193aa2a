"""Cautions about the bias that fixed effects leave in the slopes."""

import numpy as np

import statsmodels_panelte as pte
from statsmodels_panelte.methods.fixed_effects import cautions
from tests.contract.cases import make_frame
from tests.contract.cures import Example

ANALYTICAL = {"bias_correction": "analytical"}
JACKKNIFE = {"bias_correction": "jackknife"}
DYNAMIC = "y ~ x + lag(y) | unit + time"


def persistent():
    frame, shocks = make_frame(units=100, periods=20), np.random.default_rng(0)
    y = shocks.normal(size=(100, 20))
    for t in range(1, 20):
        y[:, t] += 0.6 * y[:, t - 1]
    return frame.assign(y=y.ravel())


def choices():
    frame = make_frame(units=1500, periods=5)
    noise = np.random.default_rng(0).logistic(size=len(frame))
    return frame.assign(b=frame.v + noise > 0)


EXAMPLES = [
    Example(cautions.nickell_bias, pte.fe, DYNAMIC, persistent),
    Example(
        cautions.nickell_bias, pte.feglm, "b ~ x + lag(b) | unit + time", make_frame
    ),
    Example(
        cautions.bias_remains,
        pte.fe,
        DYNAMIC,
        persistent,
        ANALYTICAL | {"bias_lags": 1},
    ),
    Example(cautions.incidental_parameters, pte.feglm, "b ~ v | unit + time", choices),
    Example(
        cautions.bias_remains, pte.feglm, "b ~ v | unit + time", choices, JACKKNIFE
    ),
    Example(
        cautions.nothing_to_correct,
        pte.fe,
        "y ~ d | unit + time",
        make_frame,
        ANALYTICAL,
    ),
]
