"""The bias corrections of `fe` and `feglm`, and Poisson's score bootstrap."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

_BURN_IN = 50


def _frame(y, x, effects):
    time, unit = np.divmod(np.arange(y.size), y.shape[1])
    frame = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "x": x.ravel()})
    frame.attrs["effects"] = effects
    return frame


def linear(units, periods, rho, rng):
    """Draw a stationary autoregression, with `periods` rows a unit after the first."""
    trait = rng.normal(size=units)
    x, y = rng.normal(size=(2, _BURN_IN + periods + 1, units))
    y += x / 2 + trait
    for t in range(1, len(y)):
        y[t] += rho * y[t - 1]
    return _frame(y[_BURN_IN:], x[_BURN_IN:], {"lag(y)": rho})


def logit(units, periods, rho, rng):
    """Draw choices that depend on x, on a trait related to x, and on the last choice."""
    trait, length = rng.normal(size=units) / 2, _BURN_IN + periods + bool(rho)
    x = rng.normal(size=(length, units)) + trait
    y = x + trait + rng.logistic(size=x.shape) - rho / 2
    for t in range(1, length):
        y[t] = y[t] + rho * y[t - 1] > 0
    return _frame(y[_BURN_IN:], x[_BURN_IN:], {"lag(y)": rho} if rho else {"x": 1.0})


def counts(units, rng, periods=8):
    """Draw overdispersed counts, with a law that starts in a third of the units."""
    shocks = rng.normal(size=(periods, units)) / 4
    x = 1.0 * (np.arange(periods)[:, None] >= 4) * (np.arange(units) % 3 == 0)
    mean = np.exp(2 + rng.normal(size=units) / 2 + 0.3 * x + shocks.cumsum(axis=0) / 2)
    return _frame(rng.poisson(mean), x, {"x": 0.3})


def fit(model, terms, frame, **options):
    return model(f"y ~ {terms} | unit + time", frame, **options).fit()


def score_bootstrap(frame):
    res = fit(pte.feglm, "x", frame, family="poisson")
    low, high = res.wild_test(reps=499).conf_int()
    return res.effects().assign(ci_low=low, ci_high=high)


def corrections(model, terms):
    return {
        name or "none": partial(fit, model, terms, bias_correction=name)
        for name in (None, "analytical", "jackknife")
    }


DYNAMIC = "lag(y) + x"
LINEAR = corrections(pte.fe, DYNAMIC) | {
    "analytical, 4 lags": partial(
        fit, pte.fe, DYNAMIC, bias_correction="analytical", bias_lags=4
    )
}
STATIC = corrections(pte.feglm, "x") | {
    "conditional": partial(fit, pte.feglm, "x", conditional=True)
}
POISSON = {
    "cluster": partial(fit, pte.feglm, "x", family="poisson"),
    "wild_test": score_bootstrap,
}

CELLS = [
    Cell("Linear, 0.5, N = 50, T = 30", partial(linear, 50, 30, 0.5), LINEAR),
    Cell("Linear, 0.9, N = 50, T = 30", partial(linear, 50, 30, 0.9), LINEAR),
    Cell("Linear, 0.5, N = 300, T = 8", partial(linear, 300, 8, 0.5), LINEAR),
    Cell("Logit, N = 50, T = 10", partial(logit, 50, 10, 0), STATIC),
    Cell("Logit, N = 500, T = 5", partial(logit, 500, 5, 0), STATIC),
    Cell(
        "Dynamic logit, N = 200, T = 12",
        partial(logit, 200, 12, 1.0),
        corrections(pte.feglm, DYNAMIC),
    ),
    Cell("Poisson, N = 18", partial(counts, 18), POISSON),
]
