"""Pairs of periods beside weighting: the paper's designs, and designs that break each."""

from functools import partial

import numpy as np
from scipy.special import expit, ndtr

import statsmodels_panelte as pte
from statsmodels_panelte.simulate.frames import long_frame

from .harness import Cell
from .msm import NAMES, draw


def fit(frame, estimator, bar="unit", drivers="", **options):
    return pte.msm(
        f"y ~ d + lagsum(d, 1, 3) | {bar}",
        frame,
        time="time",
        propensity=f"d ~ lag(d, fill=0) + x1 + x2{drivers}",
        estimator=estimator,
        **options,
    ).fit()


def variant(
    n,
    periods,
    rng,
    *,
    habit=0.3,
    response=0.0,
    centre=0.0,
    skewed=False,
    drift=0.0,
    memory=0.0,
    shocks=0.0,
    link=expit,
    curve=0.0,
    permanent=0.0,
    by_unit=0.0,
    by_x=0.0,
    attrition=0.0,
):
    """The paper's design with a = 2, an outcome that follows the current x, and a twist.

    Treatment follows its own lag by `habit`, the lagged outcome by `response`, and
    the square of x1, which the fits omit, by `curve`; `centre` shifts its log-odds.
    The unit effect takes steps of size `drift`, x has the autocorrelation `memory`,
    and `shocks` move all units' treatment and outcome. Each treatment before the
    window adds `permanent`. The effect of d varies `by_unit` and `by_x`, around a
    mean of 1. After a low outcome a unit leaves with probability `attrition`.
    """
    a = rng.exponential(size=n) - 1 if skewed else rng.uniform(-2, 2, n)
    effect = 1 + by_unit * (np.abs(a) - 1)
    y, d = np.zeros((2, periods + 1, n))
    x = rng.standard_normal((periods + 1, 2, n))
    present = np.ones((periods + 1, n), dtype=bool)
    for t in range(1, periods + 1):
        a, shock = a + drift * rng.standard_normal(n), shocks * rng.standard_normal()
        x1, x2 = x[t] = memory * x[t - 1] + np.sqrt(1 - memory**2) * x[t]
        common = shock + curve * x1**2
        index = centre + a + habit * d[t - 1] + response * y[t - 1] - 0.5 * (x1 + x2)
        d[t] = rng.random(n) < link(index + common)
        start = max(t - 3, 0)
        y[t] = a + 0.5 * skewed * a**2 + common + 0.5 * x1 + rng.standard_normal(n)
        y[t] += (effect + by_x * x1) * d[t] + 0.3 * d[start:t].sum(axis=0)
        y[t] += permanent * d[:start].sum(axis=0)
        leaves = (t > 5) & (y[t - 1] < 0) & (rng.random(n) < attrition)
        present[t] = present[t - 1] & ~leaves
    truth = dict(zip(NAMES, (1.0, 0.3), strict=True))
    frame = long_frame(truth, y=y[1:].T, d=d[1:].T, x1=x[1:, 0].T, x2=x[1:, 1].T)
    return frame[present[1:].T.ravel()]


def remembering(n, periods, persistence, response, rng):
    """The confounder x1 keeps a share of its last value, and responds to treatment."""
    a, own, moved, last = rng.uniform(-1, 1, n), rng.normal(size=n), 0, 0.5
    x, d = np.zeros((2, n, periods))
    for t in range(periods):
        own = persistence * own + np.sqrt(1 - persistence**2) * rng.normal(size=n)
        moved = persistence * moved + response * (last - 0.5)
        x[:, t] = own + moved
        last = d[:, t] = rng.random(n) < expit(a + x[:, t])
    y = np.full((n, periods), np.nan)
    y[:, -1] = a + own + last + 0.3 * d[:, -4:-1].sum(axis=1) + rng.normal(size=n)
    truth = dict(zip(NAMES, (1.0, 0.3), strict=True))
    return long_frame(truth, y=y, d=d, x1=x, x2=rng.normal(size=x.shape))


def memory(persistence, response):
    label = f"memory {persistence}, response {response}, n=3000, T=10"
    sample = partial(remembering, 3000, 10, persistence, response)
    return Cell(label, sample, {"pairs": partial(fit, estimator="pairs")})


def cell(label, n, periods, sample, **options):
    names = {"IPTW-FE": "iptw", "pairs": "pairs"}
    fits = {name: partial(fit, estimator=e, **options) for name, e in names.items()}
    return Cell(f"{label}, n={n}, T={periods}", sample, fits)


def paper(label, n, periods, **design):
    return cell(label, n, periods, partial(draw, n, periods, design))


def twist(label, n, periods, options=None, **design):
    sample = partial(variant, n, periods, **design)
    return cell(label, n, periods, sample, **(options or {}))


LAGGED_Y = {"drivers": " + lag(y, fill=0)"}
CELLS = [
    paper("a=1", 500, 5, heterogeneity=1),
    paper("a=2", 500, 10, heterogeneity=2),
    paper("a=2", 3000, 5, heterogeneity=2),
    paper("a=2", 500, 50, heterogeneity=2),
    paper("feedback", 1000, 10, design="feedback"),
    twist("skewed unit effects", 1000, 10, skewed=True),
    twist("lagged outcome", 1000, 10, LAGGED_Y, response=0.3),
    twist("lagged outcome", 3000, 5, LAGGED_Y, response=0.3),
    twist("strong habit", 3000, 5, habit=2, centre=-1),
    twist("drifting unit effect", 500, 20, drift=0.3),
    twist("permanent effects", 1000, 10, permanent=0.2),
    twist("omitted square", 1000, 10, curve=0.3),
    twist("effects vary by unit", 1000, 10, by_unit=1),
    twist("effects vary with x", 1000, 10, by_x=1, centre=-1.5),
    twist("attrition", 1000, 10, attrition=0.3),
    twist("probit", 1000, 10, link=ndtr),
    twist("persistent covariates", 1000, 10, memory=0.9),
    twist("rare treatment", 1000, 10, centre=-3),
    twist("few units", 50, 10),
    twist(
        "common shocks", 500, 10, {"bar": "unit + time", "outcomes": "all"}, shocks=0.5
    ),
    memory(0.9, 0.5),
    memory(0.7, 0.5),
    memory(0.3, 0.5),
    memory(0.9, 0),
]
