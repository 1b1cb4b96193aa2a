"""The likely size of Nickell's (1981) bias, before and after each correction."""

import numpy as np
from scipy import linalg

from ....inference.estimate import Estimate
from ....panel.data import Panel
from .options import BiasCorrection

# Longer panels are scaled down to this many periods, to keep the matrices small.
_MOST_PERIODS = 100


def _autoregression(rho: float, periods: int, lags: int = 0) -> tuple[float, float]:
    """Return the within estimator's bias in a stationary AR(1), and its variance times n.

    The bias is that with infinitely many units, after an analytical correction with
    `lags`. With x the lagged outcome and ~ for demeaning, it is E[x~'e] / E[x~'x].
    """
    powers = rho ** np.arange(periods)
    demean = np.eye(periods) - 1 / periods
    xx = demean @ linalg.toeplitz(powers / (1 - rho**2)) @ demean
    xe = demean @ linalg.toeplitz(np.r_[0, powers[:-1]], np.zeros(periods)) @ demean
    bias = xe.trace() / xx.trace()
    with_residuals = xe - bias * xx
    added = sum(
        with_residuals.trace(-lag) / (periods - lag)
        for lag in range(1, min(lags, periods - 1) + 1)
    )
    return bias + added / xx.trace(), periods / xx.trace()


def bias_in_errors(
    panel: Panel,
    estimate: Estimate,
    scale: float,
    size: tuple[int, int],
    correction: BiasCorrection | None = None,
) -> float:
    """Return the likely bias of the outcome's persistence, in classical standard errors.

    The persistence is the sum of the lagged outcome's coefficients. The bias is that of an
    AR(1) with this persistence, reduced as far as the covariates reduce the variance.
    `scale` is the errors' variance, and `size` holds the numbers of rows and of units.
    """
    lagged = [name for name, lag in panel.outcome_lags.items() if lag > 0]
    picks, (rows, units) = np.isin(estimate.names, lagged), size
    variance = scale * (picks @ estimate.fitted.inverse @ picks)
    if not variance > 0:
        return 0.0
    rho = float(np.clip(estimate.params[picks].sum(), -0.9, 0.98))
    periods = int(np.clip(round(rows / units), 2, _MOST_PERIODS))
    lags = 0 if correction is None else correction.lags or 0
    bias, reference = _autoregression(rho, periods, lags)
    if correction is not None and correction.kind == "jackknife":
        half = max(periods // 2, 2)
        bias = 2 * _autoregression(rho, 2 * half)[0] - _autoregression(rho, half)[0]
    bias *= min(1.0, _MOST_PERIODS * units / rows) * variance * rows / reference
    return float(abs(bias) / np.sqrt(variance))
