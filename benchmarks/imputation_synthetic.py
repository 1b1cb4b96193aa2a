"""The imputation and synthetic estimators of `did`, beside diff-diff."""

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .common import best, staggered
from .peers import in_python


def ours(estimator, frame):
    res = pte.did("y ~ d | unit + time", frame, estimator=estimator).fit()
    return res.average_effect().estimate.item()


def imputation(module, frame):
    """Ask for what our fit gives: the average, the event study and its placebos."""
    model = module.ImputationDiD(pretrends=True)
    fit = model.fit(frame, "y", "unit", "time", "first", aggregate="event_study")
    return fit.overall_att


def imputation_average(module, frame):
    return module.ImputationDiD().fit(frame, "y", "unit", "time", "first").overall_att


def synthetic(module, frame):
    """Draw as many placebos as there are controls, each of which we take once."""
    model = module.SyntheticDiD(
        variance_method="placebo", n_bootstrap=frame.unit.nunique() - 1, seed=0
    )
    after = sorted({*frame.time[frame.d == 1]})
    return model.fit(frame, "y", "treated", "unit", "time", post_periods=after).att


def six_cohorts(units):
    frame = staggered(units, 10)
    first = frame["first"].where(frame["first"] < 8, 0)
    return frame.assign(first=first, d=frame.d * (first > 0))


def one_treated(units, periods):
    """Simulate two common factors, and treat one unit in the last fifth of the periods."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((2, periods)).cumsum(axis=1)
    y = 0.3 * rng.standard_normal((units, 2)) @ factors + rng.standard_normal(
        (units, 1)
    )
    unit, time = np.divmod(np.arange(y.size), periods)
    d = (unit == 0) & (time >= 0.8 * periods)
    y = y.ravel() + d + rng.standard_normal(y.size)
    return pd.DataFrame(
        {"unit": unit, "time": time, "y": y, "d": 1 * d, "treated": 1 * (unit == 0)}
    )


def run():
    large = six_cohorts(100_000)
    jobs = [
        ("imputation, 1,000,000 rows", "imputation", imputation, large),
        ("the same; the peer's average alone", "imputation", imputation_average, large),
        ("synthetic DiD, 199 placebos", "synthetic", synthetic, one_treated(200, 30)),
    ]
    rows = []
    for job, estimator, peer, frame in jobs:
        seconds, estimate = best(ours, estimator, frame)
        theirs, value = in_python("diff_diff", peer, frame) or (np.nan, np.nan)
        rows.append((job, seconds, theirs, seconds / theirs, abs(estimate - value)))
    columns = ["job", "ours (s)", "diff-diff (s)", "ratio", "difference"]
    return pd.DataFrame(rows, columns=columns)
