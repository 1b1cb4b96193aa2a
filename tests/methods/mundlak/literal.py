"""The first stage written out with dense matrices and statsmodels, to test against."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special


def means(frame, values):
    return values.groupby(frame.unit).transform("mean")


def literal_design(frame):
    """The movers, their weights, and the outcome model's and the logit's columns."""
    movers = frame[means(frame, frame.d).between(0, 1, inclusive="neither")]
    x = pd.get_dummies(movers.time, drop_first=True, dtype=float).assign(x=movers.x)
    size, share = movers.groupby("unit").d.transform("size"), means(movers, movers.d)
    linear = np.column_stack([np.ones(len(x)), x, means(movers, x), share, size])
    logit = np.column_stack([linear, special.logit(share)])
    return movers, 1 / size.to_numpy(), linear, logit


def fit_logit(d, x, weights):
    return sm.GLM(d, x, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13)


def literal_first_stage(frame, folds):
    movers, weights, linear, logit = literal_design(frame)
    y, d, fold = movers.y.to_numpy(), movers.d.to_numpy(), movers.unit.map(folds)
    e, mu = np.empty(len(y)), np.empty((3, len(y)))
    for k in fold.unique():
        test = (fold == k).to_numpy()
        train = test if test.all() else ~test
        e[test] = fit_logit(d[train], logit[train], weights[train]).predict(logit[test])
        for j, rows in enumerate([train & (d == 0), train & (d == 1), train]):
            fit = sm.WLS(y[rows], linear[rows], weights[rows]).fit()
            mu[j, test] = fit.predict(linear[test])
    return movers, y, d, weights, e, mu
