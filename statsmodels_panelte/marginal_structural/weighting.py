"""The inverse-probability weights of section 5.1.

Arrays of windows are laid out as periods, oldest first, by outcomes.
"""

import numpy as np

from ..linalg.groups import Groups
from ..support.types import Array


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


def truncated(values: Array, sampling: Array, levels: tuple[float, float]) -> Array:
    """Clip `values` at two quantiles of their sampling-weighted distribution.

    A quantile is the smallest value at which the distribution reaches the level.
    """
    order = np.argsort(values)
    mass = np.cumsum(sampling[order])
    places = np.searchsorted(mass, np.multiply(levels, mass[-1] * (1 - 1e-12)))
    low, high = values[order[places]]
    return values.clip(low, high)


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size, (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / (weights @ weights))
