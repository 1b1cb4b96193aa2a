"""Treatment chosen period by period, with an unmeasured unit effect."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from ..support.errors import PanelDataError, show
from ..support.options import choice, integer, number
from ..support.types import Seed
from .frames import check_rows, generator, long_frame

__all__ = ["blackwell_yamauchi"]

_TREATMENT_SLOPES = np.array([-0.5, -0.5, 1.0, -0.5])
_OUTCOME_SLOPES = np.array([1.0, 0.5, 1.0, 1.0])


def blackwell_yamauchi(
    n_units: int = 500,
    n_periods: int = 50,
    *,
    design: str = "paper",
    heterogeneity: float = 1.0,
    n_covariates: int = 2,
    outcomes: str = "last",
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate the design of Blackwell and Yamauchi (2021), section 6.1.

    Parameters
    ----------
    n_units, n_periods : int
        The size of the balanced panel, with at least 4 periods.
    design : {"paper", "feedback"}
        Covariates that are drawn afresh in each period, or also moved by the
        previous treatment.
    heterogeneity : float
        The paper's a: the unit effect is uniform on [-a, a].
    n_covariates : {2, 4}
        The number of time-varying covariates.
    outcomes : {"last", "all"}
        Record the outcome in the last period only, or in every period.
    rng : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time``, ``y``, ``d``, ``x1``, ``x2``, ..., and the true
        ``propensity``. ``attrs["effects"]`` has the true coefficients of
        ``y ~ d + lagsum(d, 1, 3)``; the propensity is ``d ~ lag(d) + x1 + x2``.

    Notes
    -----
    With unit effect a and normal covariates of mean -0.5, variance 1 and
    correlation 0.2, treatment has the log-odds ``a + 0.3 lag(d) - 0.5 (x1 + x2)``.
    The outcome is ``a + d + 0.3 lagsum(d, 1, 3) + m1 + 0.5 m2`` plus standard normal
    noise, where m is the unit's mean of x so far.

    With "feedback", ``0.5 lag(d)`` is added to x1, and the outcome has
    ``-0.4 lagsum(x1, 0, 2)`` in place of the means. So x1 confounds later treatments
    and carries part of the effect of earlier ones, which falls from 0.3 to 0.1. A
    regression is wrong whether or not it holds x1.

    Examples
    --------
    >>> import statsmodels_panelte as pte
    >>> pte.simulate.blackwell_yamauchi(200, 20, rng=0).attrs["effects"]
    {'d': 1.0, 'lagsum(d, 1, 3)': 0.3}
    """
    n, periods = integer("n_units", n_units, 1), integer("n_periods", n_periods, 4)
    check_rows(n, periods)
    feedback = choice("design", design, ("paper", "feedback")) == "feedback"
    choice("outcomes", outcomes, ("last", "all"))
    spread, k = (
        number("heterogeneity", heterogeneity, 0),
        integer("n_covariates", n_covariates),
    )
    if k not in (2, 4):
        raise PanelDataError(
            f"`n_covariates` must be 2 or 4; got {show(n_covariates)}."
        )
    rng = generator(rng)

    # Arrays are periods by units until the frame is made.
    alpha = rng.uniform(-spread, spread, n)
    root = np.linalg.cholesky(0.2 + 0.8 * np.eye(k))
    x = np.tensordot(root, rng.standard_normal((k, periods, n)), 1) - 0.5
    d, propensity = np.zeros((2, periods, n))
    previous = np.zeros(n)
    for t in range(periods):
        x[0, t] += 0.5 * feedback * previous
        propensity[t] = expit(alpha + 0.3 * previous + _TREATMENT_SLOPES[:k] @ x[:, t])
        previous = d[t] = rng.random(n) < propensity[t]

    y = alpha + d + rng.standard_normal((periods, n))
    for lag in (1, 2, 3):
        y[lag:] += 0.3 * d[:-lag]
    if feedback:
        for lag in (0, 1, 2):
            y[lag:] -= 0.4 * x[0, : periods - lag]
    else:
        total = np.tensordot(_OUTCOME_SLOPES[:k], x, 1).cumsum(axis=0)
        y += total / np.arange(1, periods + 1)[:, None]
    if outcomes == "last":
        y[:-1] = np.nan
    return long_frame(
        {"d": 1.0, "lagsum(d, 1, 3)": 0.1 if feedback else 0.3},
        y=y.T,
        d=d.T.astype(int),
        **{f"x{j + 1}": x[j].T for j in range(k)},
        propensity=propensity.T,
    )
