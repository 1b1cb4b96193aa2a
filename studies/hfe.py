"""Sakaguchi's Table 1, then large samples and a gamma near zero."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell


def regression(bar, frame):
    """Average a regression's effect over each period's covariates, as in eq. 3."""
    res = pte.fe(f"y ~ d + x1 + x2 + d:x1 + d:x2{bar}", frame, unit="unit").fit()
    places = res.params.index.get_indexer(["d", "d:x1", "d:x2"])
    params, influence = res.params.values[places], res.influence.values[:, places]
    x = np.column_stack([np.ones(len(frame)), frame["x1"], frame["x2"]])
    x = x.reshape(-1, 2, 3)
    means = x.mean(axis=0)
    errors = np.linalg.norm(influence @ means.T + (x - means) @ params / len(x), axis=0)
    values = means @ params
    columns = {"estimate": values, "std_err": errors}
    ends = {"ci_low": values - 1.96 * errors, "ci_high": values + 1.96 * errors}
    return pd.DataFrame(columns | ends, ["ATE[1]", "ATE[2]"])


def hfe(instruments, frame, sandwich="auto", **options):
    model = pte.hfe(
        f"y ~ d + x1 + x2 | unit | {instruments}", frame, time="time", **options
    )
    return model.fit(sandwich=sandwich)


def anderson_rubin(frame):
    """Report the piece of gamma's set that holds the truth, if one does."""
    res, truth = hfe("x2", frame), frame.attrs["effects"]["gamma"]
    pieces = res.gamma_confidence_set().to_numpy()
    low, high = next((p for p in pieces if p[0] <= truth <= p[1]), (np.nan, np.nan))
    row = {"estimate": res.params["gamma"], "std_err": res.bse["gamma"]}
    return pd.DataFrame(row | {"ci_low": low, "ci_high": high}, ["gamma"])


def paper(units, gamma, rng):
    return pte.simulate.sakaguchi(units, gamma=gamma, rng=rng)


def survey(rng):
    """Draw three periods with gaps, unequal weights, and shocks shared by clusters."""
    frame = pte.simulate.sakaguchi(4000, 3, rng=rng)
    frame["site"] = frame["unit"] // 20
    frame["weight"] = rng.uniform(0.5, 2, 4000)[frame["unit"]]
    frame["y"] += rng.normal(0, 0.5, (200, 3))[frame["site"], frame["time"] - 1]
    return frame[rng.random(len(frame)) > 0.1]


def survey_fit(frame):
    model = pte.hfe("y ~ d + x1 + x2 | unit + time | w + x1", frame, weights="weight")
    return model.fit(cov_kwds={"groups": "site"})


def fits(*instruments):
    return {f"hfe, Z = {z}": partial(hfe, z) for z in instruments}


BASELINES = {"OLS": partial(regression, ""), "FE": partial(regression, "| unit")}
ALL = fits("w + x1 + x2")
SUBSETS = fits("w", "x1", "x2", "x1 + x2")
SANDWICH = {"hfe, robust sandwich": partial(hfe, "w + x1 + x2", sandwich="robust")}
WRONG = {
    f"hfe, gamma=1, {kind} sandwich": partial(
        hfe, "w + x1 + x2", sandwich=kind, gamma=1.0
    )
    for kind in ("auto", "classical")
}
WEAK = {"Anderson-Rubin, Z = x2": anderson_rubin}

CELLS = [
    Cell("DGP1, N = 500", partial(paper, 500, 1), ALL),
    Cell("DGP1, N = 800", partial(paper, 800, 1), BASELINES | ALL),
    Cell("DGP2, N = 500", partial(paper, 500, 3), ALL),
    Cell(
        "DGP2, N = 800",
        partial(paper, 800, 3),
        BASELINES | SUBSETS | ALL | WEAK | WRONG,
    ),
    Cell("DGP2, N = 5000", partial(paper, 5000, 3), ALL),
    Cell("Survey, N = 4000", survey, {"hfe, Z = w + x1": survey_fit}),
    Cell("gamma = 0.05, N = 800", partial(paper, 800, 0.05), ALL | SANDWICH),
]
