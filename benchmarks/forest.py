"""``gme`` with a forest beside DoubleML's IRM: same learner, features and folds."""

import importlib.util

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import statsmodels_panelte as pte

from .common import best, panel

FOREST = {"n_estimators": 50, "min_samples_leaf": 20, "random_state": 0}


def ours(frame, n_jobs):
    learners = {
        "propensity": RandomForestClassifier(**FOREST),
        "outcome": RandomForestRegressor(**FOREST),
    }
    return pte.gme(
        "y ~ d + x | unit", frame, repeats=1, n_jobs=n_jobs, **learners
    ).fit()


def theirs(frame, fit, n_jobs):
    from doubleml import DoubleMLData, DoubleMLIRM

    rows = frame.join(fit.balancing_scores, on="unit", how="inner").reset_index(
        drop=True
    )
    folds = rows.unit.map(fit.folds).to_numpy()
    model = DoubleMLIRM(
        DoubleMLData(rows, "y", "d", ["x", *fit.balancing_scores.columns]),
        RandomForestRegressor(**FOREST),
        RandomForestClassifier(**FOREST),
        draw_sample_splitting=False,
    )
    model.set_sample_splitting(
        [
            (np.flatnonzero(folds != j), np.flatnonzero(folds == j))
            for j in np.unique(folds)
        ]
    )
    return model.fit(n_jobs_cv=n_jobs).coef[0]


def race(frame, n_jobs):
    seconds, fit = best(ours, frame, n_jobs, budget=30)
    row = {"job": f"gme, n_jobs={n_jobs}", "ours (s)": seconds, "peer": "DoubleML"}
    if importlib.util.find_spec("doubleml") is None:
        row["peer"] += " (skipped: not installed)"
    else:
        peer, estimate = best(theirs, frame, fit, n_jobs, budget=30)
        # The forests' random draws and the trimming differ, so only roughly.
        gap = abs(estimate - fit.params["d"]) / fit.bse["d"]
        if not gap < 1:
            raise SystemExit(f"DoubleML differs by {gap:.3g} standard errors")
        row |= {"peer (s)": peer, "peer / ours": peer / seconds, "gap / SE": gap}
    return row


def run():
    frame = panel(2000, 10)
    return pd.DataFrame([race(frame, n_jobs) for n_jobs in (1, -1)])
