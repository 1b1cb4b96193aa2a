"""The closed-form estimate of Sakaguchi's section 3.1, from which the GMM starts."""

from typing import NamedTuple

import numpy as np

from ...linalg.least_squares import least_squares
from ...support.errors import IdentificationError
from ...support.types import Array
from .conditioning import block_diagonal
from .grid import ARMS
from .moments import MomentFunctions, MomentSums, Theta
from .options import HeterogeneousOptions

_REMEDY = (
    "After a second bar, name variables that predict the unit's level, as in "
    "'y ~ d + x | id + year | z'; or fix gamma, as in gamma=1.0."
)


class WithinSlopes(NamedTuple):
    """The slopes of eq. 4, in a theta with gamma = 1 and zeros elsewhere.

    `inverse` is the inverse in that equation, which maps (g1, g2) to the change in
    (beta1, beta0).
    """

    theta: Theta
    inverse: Array


def within_slopes(sums: MomentSums, common_slopes: bool) -> WithinSlopes:
    """Solve eq. 4. With common slopes, the two arms' cross-products are added first.

    With Xdd and Ydd demeaned over the unit's periods in arm j::

        beta_j = E[sum_t 1{D = j} Xdd Xdd']^-1 E[sum_t 1{D = j} Xdd Ydd]
    """
    grams = [sums.within[j][:, 1:] for j in ARMS]
    if common_slopes:
        inverse = np.tile(np.linalg.inv(grams[0] + grams[1]), (2, 2))
    else:
        inverse = block_diagonal(*np.linalg.inv(grams))
    beta = inverse @ np.concatenate([sums.within[j][:, 0] for j in ARMS])
    ate = np.zeros(len(sums.counts[0]))
    return WithinSlopes(Theta(1.0, 0.0, beta.reshape(2, -1)[::-1], ate), inverse)


def _inverse_root(gram: Array) -> Array:
    """Return L, of as many columns as the rank, with L L' the pseudo-inverse."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _instrument_root(sums: MomentSums) -> Array:
    """Return L, for which L L' is the weight matrix of 2SLS.

    That matrix is block diagonal, with the inverse of E[(1, Z)'(1, Z)] over the movers'
    treated rows, and then over their untreated rows.
    """
    return block_diagonal(*(_inverse_root(sums.instruments[j]) for j in ARMS))


def first_step(
    sums: MomentSums, slopes: WithinSlopes, options: HeterogeneousOptions
) -> Theta:
    """Estimate theta by the three steps of section 3.1.

    1. beta1 and beta0 come from a within regression in each arm (eq. 4).
    2. alpha1 and gamma come from 2SLS on the movers' rows, with instruments (1, Z)
       (eq. 7 and 8). Eq. 6 is multiplied by gamma, which makes both equations linear::

           treated rows (eq. 5):    Y - X'beta1 = alpha1 + gamma * eta0 + error
           untreated rows (eq. 6):  eta1 = alpha1 + gamma * (Y - X'beta0) + error

    3. Each row's missing outcome is predicted, and the differences are averaged (eq. 11).

    No step depends on the units in which the variables are measured.
    """
    rank = _inverse_root(sums.instruments[0] + sums.instruments[1]).shape[1]
    if options.gamma is None and options.intercepts and rank < 2:
        raise IdentificationError(
            "gamma is not identified: there is no instrument that varies among the "
            f"movers. {_REMEDY}"
        )
    theta = slopes.theta
    treated, untreated = (sums.levels[j] @ theta.c(j) for j in ARMS)
    free = np.array([options.intercepts, options.gamma is None])
    values = np.array([0.0, options.gamma or 0.0])
    root = _instrument_root(sums)
    design = root.T @ np.column_stack([sums.constant, untreated])
    tolerance = np.full(free.sum(), 1e-10 * np.linalg.norm(design[:, 0]))
    fit = least_squares(design[:, free], treated @ root - design @ values, tolerance)
    if len(fit.kept) < free.sum():
        raise IdentificationError(
            "gamma is not identified: the instruments do not predict the movers' "
            f"untreated level at all. {_REMEDY}"
        )
    values[free] = fit.params
    if abs(values[1]) < 1e-9:
        raise IdentificationError(
            "gamma is zero: the treated outcome does not reflect the fixed effect, so "
            "it cannot predict the untreated one. Use pte.wfe for the movers' effect."
        )
    theta = theta._replace(alpha1=values[0], gamma=values[1])
    totals = sums.mean(theta)[-len(theta.ate) :]
    return theta._replace(ate=totals / (sums.counts[0] + sums.counts[1]))


def first_step_influence(
    moments: MomentFunctions,
    sums: MomentSums,
    slopes: WithinSlopes,
    options: HeterogeneousOptions,
    theta: Theta,
) -> Array:
    """Return the influence function of `first_step`, with a column for each unit.

    It remains valid if the overidentifying conditions of the 2SLS do not hold.
    """
    grid, k, effects = moments.grid, moments.grid.slopes, len(theta.ate)
    within, treated, constant, untreated = terms = moments.unit_terms(theta)
    own_effects = moments.by_unit(theta, np.zeros(0, dtype=int), terms)
    change = np.zeros((len(theta.vector()), len(grid.shares)))
    change[2 : 2 + 2 * k] = slopes.inverse @ within
    treated -= sums.levels[1][:, 1:] @ change[2 : 2 + k]
    untreated -= sums.levels[0][:, 1:] @ change[2 + k : 2 + 2 * k]

    root, residuals = _instrument_root(sums), treated - theta.alpha1 * constant
    residuals -= theta.gamma * untreated
    multipliers = root @ (root.T @ sums.form(theta))
    # A unit also moves the 2SLS weight matrix, through its term of E[(1, Z)'(1, Z)].
    for j, own, on in zip(
        ARMS, np.split(residuals, 2), np.split(multipliers, 2), strict=True
    ):
        fitted = (
            (on[0] + np.tensordot(on[1:], moments.z, 1)) * grid.seen[j] * grid.movers
        )
        own[0] -= fitted.sum(axis=0)
        own[1:] -= np.einsum("ltn,tn->ln", moments.z, fitted)
    free = np.flatnonzero([options.gamma is None, options.intercepts])
    regressors = np.array([untreated, constant])[free]
    design = np.array([sums.levels[0] @ theta.c(0), sums.constant])[free] @ root
    scores = design @ root.T @ residuals + multipliers @ regressors
    change[free] = np.linalg.solve(design @ design.T, scores)

    own_effects += sums.jacobian(theta)[-effects:] @ change
    change[-effects:] = own_effects / (sums.counts[0] + sums.counts[1])[:, None]
    return change
