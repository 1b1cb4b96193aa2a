"""The inverse-probability weights of section 5.1.

Arrays of windows are laid out as periods, oldest first, by outcomes.
"""

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.regression.quantile_regression import hall_sheather

from ....linalg.groups import Groups
from ....support.types import Array


def log_numerator(history: Array, sampling: Array) -> Array:
    """Return the log of the stabilising numerator of section 4.

    It is the probability of the window's treatments as a Markov chain that starts
    afresh in the window's first period. Any function of those treatments would
    leave the estimand alone; one that read an earlier treatment would bring back
    its confounding with the unit effect.
    """
    total, previous = np.zeros(history.shape[1]), np.zeros(history.shape[1], np.intp)
    for period in history:
        current = period.astype(np.intp)
        moves = np.bincount(2 * previous + current, sampling, 4).reshape(2, 2)
        total += np.log(moves[previous, current] / moves.sum(axis=1)[previous])
        previous = current
    return total


def numerator_influence(history: Array, sampling: Array, influence: Array) -> Array:
    """Return what each outcome adds to the estimate through the numerator's frequencies.

    `influence` is what it adds with the weights held fixed. If the structural model
    is right, that averages to zero in each history, and so the answer vanishes.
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
    """Return what each outcome adds through the cut-offs, and the derivatives in `values`.

    `values` are the log weights before clipping, and `influence` is what each outcome
    adds with the weights held fixed. Its sum over the clipped outcomes is the estimate's
    derivative in their cut-off. A quantile moves by the slope of the quantile function,
    which is taken over Hall and Sheather's bandwidth.
    """
    total, derivative = np.zeros_like(influence), influence.copy()
    for level, side in zip(levels, (-1, 1), strict=True):
        if not 0 < level < 1:
            continue
        step = min(hall_sheather(len(values), level), level / 2, (1 - level) / 2)
        below, cut, above = quantiles(values, sampling, level + step * np.r_[-1, 0, 1])
        clipped = side * (values - cut) > 0
        share = np.average(clipped, weights=sampling)
        moves = side * (clipped - share) * sampling * (above - below) / (2 * step)
        slope, near = (
            influence[clipped].sum(axis=0),
            (values >= below) & (values <= above),
        )
        total += np.outer(moves / sampling.sum(), slope)
        derivative[clipped] -= influence[clipped]
        derivative[near] += np.outer(sampling[near] / sampling[near].sum(), slope)
    return total, derivative


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size, (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / (weights @ weights))
