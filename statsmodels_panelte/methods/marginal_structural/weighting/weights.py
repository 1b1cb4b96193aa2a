"""Stabilising and truncating the weights of Blackwell and Yamauchi (2021, section 5.1).

`history` holds the treatments, with a row for each period of the window (oldest first)
and a column for each outcome. `sampling` holds the outcomes' sampling weights.
"""

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.regression.quantile_regression import hall_sheather

from ....linalg.groups import Groups
from ....support.types import Array


def log_numerator(history: Array, sampling: Array) -> Array:
    """Return the log of the numerator of the stabilised weights (section 4).

        numerator = P(D_1) prod_{t > 1} P(D_t | D_{t-1}),

    where t counts the periods of the window, and the probabilities are sample frequencies.
    Any function of the window's treatments leaves the estimand unchanged. A numerator that
    conditioned on a treatment before the window would not: that treatment is confounded by
    the unit effect.
    """
    total, previous = np.zeros(history.shape[1]), np.zeros(history.shape[1], np.intp)
    for period in history:
        current = period.astype(np.intp)
        transitions = np.bincount(2 * previous + current, sampling, 4).reshape(2, 2)
        total += np.log(
            transitions[previous, current] / transitions.sum(axis=1)[previous]
        )
        previous = current
    return total


def numerator_influence(history: Array, sampling: Array, influence: Array) -> Array:
    """Return each outcome's influence on the estimate through the numerator's frequencies.

    `influence` is its influence with the weights held fixed. If the structural model is
    right, that averages to zero within each history, and so the result is about zero.
    """
    total, previous = np.zeros_like(influence), np.zeros(history.shape[1], np.intp)
    for period in history:
        current = period.astype(np.intp)
        for sign, codes in ((1, 2 * previous + current), (-1, previous)):
            cells = Groups(codes, 4)
            mass = cells.sum(sampling)[:, None]
            means = sign * cells.sum(influence) / np.where(mass > 0, mass, 1)
            total += cells.expand(means)
        previous = current
    return total * sampling[:, None]


def quantiles(values: Array, sampling: Array, levels: ArrayLike) -> Array:
    """Return the smallest values at which the weighted distribution reaches `levels`."""
    order = np.argsort(values)
    mass = np.cumsum(sampling[order])
    places = np.searchsorted(mass, np.multiply(levels, mass[-1] * (1 - 1e-12)))
    return values[order[places]]


def truncated(values: Array, sampling: Array, levels: tuple[float, float]) -> Array:
    """Clip `values` at two quantiles of their sampling-weighted distribution."""
    return values.clip(*quantiles(values, sampling, levels))


def cutoff_influence(
    values: Array, sampling: Array, levels: tuple[float, float], influence: Array
) -> tuple[Array, Array]:
    """Return the influence that comes from estimating the truncation's cut-offs.

    The estimate's derivative in a cut-off is the sum of `influence` over the outcomes that
    it clips. The cut-off is a sample quantile, whose own influence is proportional to the
    slope of the quantile function. That slope is a difference quotient over Hall and
    Sheather's (1988) bandwidth.

    Parameters
    ----------
    values : ndarray
        The log weights before truncation.
    sampling : ndarray
        The sampling weights.
    levels : (float, float)
        The quantiles at which the weights are clipped.
    influence : ndarray
        Each outcome's influence with the weights held fixed.

    Returns
    -------
    added : ndarray
        Each outcome's influence through the cut-offs.
    derivative : ndarray
        The estimate's derivative in each of `values`, with the cut-offs free to move.
    """
    total, derivative = np.zeros_like(influence), influence.copy()
    for level, side in zip(levels, (-1, 1), strict=True):
        if not 0 < level < 1:
            continue
        step = min(hall_sheather(len(values), level), level / 2, (1 - level) / 2)
        below, cut, above = quantiles(values, sampling, level + step * np.r_[-1, 0, 1])
        clipped = side * (values - cut) > 0
        share = np.average(clipped, weights=sampling)
        on_cutoff = side * (clipped - share) * sampling * (above - below) / (2 * step)
        slope = influence[clipped].sum(axis=0)
        near = (values >= below) & (values <= above)
        total += np.outer(on_cutoff / sampling.sum(), slope)
        derivative[clipped] -= influence[clipped]
        derivative[near] += np.outer(sampling[near] / sampling[near].sum(), slope)
    return total, derivative


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size, (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / (weights @ weights))
