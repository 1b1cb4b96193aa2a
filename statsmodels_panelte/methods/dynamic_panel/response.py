"""The path of the outcome after a lasting change of the treatment, or after a shock."""

import numpy as np
from scipy.signal import lfilter

from ...panel.data import Panel
from ...support.types import Array
from ..fixed_effects.dynamics import read_dynamics


def response_lags(
    panel: Panel, names: list[str]
) -> tuple[dict[int, int], dict[int, int]] | None:
    """Return `direct` and `carried` for `response_path`; None if other terms move too."""
    outcome = panel.outcome_lags
    if panel.treatment in outcome:
        moving = panel.built_from_outcome(panel.x)
        pairs = zip(panel.x.names, panel.x.terms, strict=True)
        if any(term in moving and name not in outcome for name, term in pairs):
            return None
        treatment = {}
    elif read_dynamics(panel).obstacle:
        return None
    else:
        own = panel.x.shifts.get(panel.treatment, ("", 0))[1]
        lags = panel.treatment_lags or {panel.treatment: 0}
        treatment = {name: lag + own for name, lag in lags.items()}
    if min(treatment.values(), default=0) < 0 or min(outcome.values(), default=1) < 1:
        return None
    direct, carried = (
        {names.index(name): lag for name, lag in lags.items() if name in names}
        for lags in (treatment, outcome)
    )
    return direct, carried


def response_path(
    params: Array, direct: dict[int, int], carried: dict[int, int], horizon: int
) -> tuple[Array, Array]:
    """Return the outcome's response in periods 0 to `horizon`, and its gradient.

    `direct` and `carried` give the lag of each of the treatment's coefficients b and of
    the outcome's coefficients rho, by its position. The treatment rises by one in
    period 0 and stays there, so ::

        r(h) = sum of b_k over k <= h  +  sum of rho_k r(h - k)

    Without `direct`, the first sum is a shock of one in period 0 alone.
    """
    periods = np.arange(horizon + 1)
    polynomial = np.zeros(max(carried.values(), default=0) + 1)
    polynomial[0] = 1
    for position, lag in carried.items():
        polynomial[lag] -= params[position]
    gradient = np.zeros((len(periods), len(params)))
    for position, lag in direct.items():
        gradient[:, position] = periods >= lag
    impulse = gradient @ params if direct else 1.0 * (periods == 0)
    path = lfilter([1.0], polynomial, impulse)
    for position, lag in carried.items():
        gradient[:, position] = np.r_[np.zeros(lag), path][: len(periods)]
    return path, lfilter([1.0], polynomial, gradient, axis=0)
