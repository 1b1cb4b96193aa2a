"""Effects that differ between units, with treatment that switches on and off."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from ..support.options import integer, number
from ..support.types import Seed
from .frames import check_rows, generator, long_frame

__all__ = ["imai_kim"]


def imai_kim(
    n_units: int = 500,
    n_periods: int = 8,
    *,
    heterogeneity: float = 1.0,
    trend: float = 0.0,
    carryover: float = 0.0,
    feedback: float = 0.0,
    pretrend: float = 0.0,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a panel in which each of fixed effects' assumptions can be broken.

    With a unit's trait a ~ N(0, 1), covariate x ~ N(a / 2, 1) and noise e ~ N(0, 1)::

        P(d = 1) = expit(a + (lag(d) - 1/2) + feedback * lag(e))
        y = a + trend * t + x / 2 + effect * d + carryover * lag(d) + e
        effect = 1 + heterogeneity * a**2

    Units with a far from zero switch least and gain most, so fixed effects
    understate the average effect.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    heterogeneity : float
        How much the effect differs between units.
    trend : float
        The common growth of the outcome per period.
    carryover : float
        The effect of the previous period's treatment.
    feedback : float
        How much the previous outcome's noise moves the log-odds of treatment.
    pretrend : float
        How much a unit's outcome rises in the period before it switches on.
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time``, ``y``, ``d``, ``x`` and the row's true ``effect``.
        ``attrs["effects"]["d"]`` is the average effect over this sample's movers.

    Examples
    --------
    >>> from statsmodels_panelte import simulate
    >>> simulate.imai_kim(100, 5).shape
    (500, 6)
    """
    shape = (integer("n_units", n_units, 2), integer("n_periods", n_periods, 2) + 1)
    check_rows(shape[0], shape[1] - 1)
    rng = generator(rng)
    trait, noise = rng.standard_normal((shape[0], 1)), rng.standard_normal(shape)
    x = trait / 2 + rng.standard_normal(shape)
    d = (rng.random(shape) < expit(trait)).astype(int)  # column 0 is never observed
    for t in range(1, shape[1]):
        index = (
            trait[:, 0]
            + d[:, t - 1]
            - 0.5
            + number("feedback", feedback) * noise[:, t - 1]
        )
        d[:, t] = rng.random(shape[0]) < expit(index)
    effect = 1 + number("heterogeneity", heterogeneity) * trait**2
    y = (
        trait
        + number("trend", trend) * np.arange(shape[1])
        + x / 2
        + effect * d
        + noise
    )
    y[:, 1:] += number("carryover", carryover) * d[:, :-1]
    y[:, :-1] += number("pretrend", pretrend) * (np.diff(d) == 1)
    movers = np.ptp(d[:, 1:], axis=1) > 0
    truth = effect[movers].mean() if movers.any() else effect.mean()
    return long_frame({"d": truth}, y=y[:, 1:], d=d[:, 1:], x=x[:, 1:], effect=effect)
