"""Blackwell and Yamauchi's Figure 1 up to n = 1,000, feedback, and the jackknife."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import statsmodels_panelte as pte
from statsmodels_panelte.methods.marginal_structural.weighting.weights import (
    log_numerator,
)

from .harness import Cell

NAMES = ["d", "lagsum(d, 1, 3)"]
Z = 1.959964


def fit(frame, terms="d + lagsum(d, 1, 3)", bar=" | unit", **options):
    # Nobody is treated before the first period, which four periods need to know.
    return pte.msm(
        f"y ~ {terms}{bar}",
        frame,
        unit="unit",
        time="time",
        propensity="d ~ lag(d, fill=0) + x1 + x2",
        **options,
    ).fit()


def table(estimate, std_err):
    low, high = estimate - Z * std_err, estimate + Z * std_err
    columns = {"estimate": estimate, "std_err": std_err, "ci_low": low, "ci_high": high}
    return pd.DataFrame(columns, NAMES)


def true_scores(frame):
    """Weight by the true propensities, stabilised in the same way."""
    shape = (-1, frame["time"].iloc[-1])
    d, p, y = (
        frame[name].to_numpy().reshape(shape)[:, -4:].T
        for name in ("d", "propensity", "y")
    )
    weights = np.exp(log_numerator(d, np.ones(d.shape[1])))
    weights /= np.where(d == 1, p, 1 - p).prod(axis=0)
    x = np.column_stack([np.ones(d.shape[1]), d[-1], d[:-1].sum(axis=0)])
    result = sm.WLS(y[-1], x, weights).fit(cov_type="HC1")
    return table(result.params[1:], result.bse[1:])


def jackknife(frame):
    """Cancel a bias of order 1/T: twice the estimate, less that from the later half."""
    whole = fit(frame)
    half = fit(frame, subset=frame["time"] > frame["time"].iloc[-1] // 2)
    influence = (2 * whole.influence).sub(half.influence, fill_value=0)[NAMES]
    return table((2 * whole.params - half.params)[NAMES], np.sqrt((influence**2).sum()))


FITS = {
    "msm": fit,
    "IPTW": partial(fit, bar=""),
    "true scores": true_scores,
    "jackknife": jackknife,
    "msm, window 1": partial(fit, terms="d"),
    "msm, all outcomes": partial(fit, outcomes="all"),
}


def draw(n, periods, options, rng):
    return pte.simulate.blackwell_yamauchi(n, periods, rng=rng, **options)


def cell(n, periods, *fits, a=1, label="", **options):
    return Cell(
        f"{label}a={a}, n={n}, T={periods}",
        partial(draw, n, periods, {"heterogeneity": a, **options}),
        {name: FITS[name] for name in fits},
    )


MORE = {
    (1, 500, 10): ["jackknife"],
    (1, 500, 50): ["msm, window 1"],
    (2, 200, 20): ["jackknife"],
}
FIGURE_1 = [
    (a, n, n // rho) for a in (1, 2) for n in (200, 500, 1000) for rho in (50, 10, 5)
]
CELLS = [
    *(
        cell(n, t, "msm", "IPTW", "true scores", *MORE.get((a, n, t), []), a=a)
        for a, n, t in FIGURE_1
    ),
    cell(200, 40, "msm", "IPTW", label="feedback, ", design="feedback"),
    cell(200, 40, "msm, all outcomes", label="repeated, ", outcomes="all"),
]
