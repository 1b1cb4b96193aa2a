"""The unit weights and time weights of Arkhangelsky and others (2021), solved exactly.

Outcomes come as arrays of units by periods. Every function solves a stack of problems
on the same controls, which differ in the treated series and in the controls' `mass`.
A mass of zero leaves a control out, which is how a control becomes a placebo.
"""

import numpy as np

from ....solvers.simplex import simplex_weights
from ....support.errors import IdentificationError
from ....support.types import Array

#: A penalty below this share of the squared gaps changes no digit, and counts as none.
_NEGLIGIBLE = 1e-10


def noise_level(before: Array, mass: Array) -> float:
    """Return the standard deviation of the controls' changes before treatment (eq. 5).

    The changes are pooled around one mean. `mass` has mean one.
    """
    changes = np.diff(before, axis=1)
    if changes.size < 2:
        return 0.0
    squares = (changes - np.mean(mass @ changes) / len(mass)) ** 2
    return float(np.sqrt(np.sum(mass @ squares) / (changes.size - 1)))


def _solved(gaps: Array, copies: Array, ridge: float) -> Array:
    if ridge <= _NEGLIGIBLE * np.mean(gaps**2) * gaps.shape[2]:
        weights = simplex_weights(gaps, copies, 0)
    else:
        weights = simplex_weights(gaps / np.sqrt(ridge), copies, 1)
    if weights is None:
        raise IdentificationError(
            "The synthetic weights did not converge. Look for extreme values of the "
            "outcome, or use estimator='imputation'."
        )
    return weights


def unit_weights(
    before: Array, treated: Array, mass: Array, zeta: float, intercept: bool
) -> Array:
    """Weight the controls so that they track the treated before treatment (eq. 4).

    The weights omega are not negative, sum to one, and with a free constant c minimise ::

        mean over t of (c + sum_j omega[j] before[j, t] - treated[t])^2
            + zeta^2 * sum_j omega[j]^2 / mass[j]

    Without an `intercept`, c is zero. `treated` is problems by periods, and `mass` and
    the result are problems by controls.
    """
    gaps = before - treated[:, None]
    if intercept:
        gaps -= gaps.mean(axis=2, keepdims=True)
    return _solved(gaps, mass, zeta**2 * before.shape[1])


def time_weights(before: Array, after: Array, mass: Array) -> Array:
    """Weight the earlier periods so that they predict the controls' later mean (eq. 6).

    The weights lambda are not negative, sum to one, and with a free constant c minimise ::

        sum_j mass[j] (c + sum_t lambda[t] before[j, t] - after[j])^2

    Of weights that fit equally well the most even are taken, which is the purpose of the
    paper's tiny penalty. The result is problems by periods.
    """
    gaps = before.T - after
    means = mass @ gaps.T / mass.sum(axis=1, keepdims=True)
    gaps = (gaps - means[..., None]) * np.sqrt(mass)[:, None]
    return _solved(gaps, np.ones(gaps.shape[:2]), 0)
