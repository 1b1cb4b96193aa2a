"""Panels in which the effect of treatment varies with the fixed effect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..support.options import integer, number
from ..support.types import Array, Seed
from .frames import check_rows, generator, long_frame

__all__ = ["sakaguchi"]


def sakaguchi(
    n_units: int = 800, n_periods: int = 2, *, gamma: float = 3.0, rng: Seed = None
) -> pd.DataFrame:
    """Draw the design of Sakaguchi (2019), section 4.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size. The paper has two periods. Further ones keep its
        correlations, and the covariates' means go on rising by 0.5 a period.
    gamma : float
        The fixed effect's coefficient under treatment: 1 in the paper's DGP1, where
        fixed effects is right, and 3 in DGP2.
    rng : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time``, ``y``, ``d``, the covariates ``x1`` and ``x2``,
        a noisy measure ``w`` of the fixed effect, and each row's true ``effect``.
        ``attrs["effects"]`` holds ``ATE[<period>]``, the pooled ``ATE``, and ``gamma``.

    Examples
    --------
    >>> import statsmodels_panelte as pte
    >>> pte.simulate.sakaguchi(100, rng=0).attrs["effects"]
    {'ATE[1]': 3.0, 'ATE[2]': 4.0, 'ATE': 3.5, 'gamma': 3.0}
    """
    units, periods = integer("n_units", n_units, 1), integer("n_periods", n_periods, 2)
    check_rows(units, periods)
    gamma, random = number("gamma", gamma), generator(rng)

    def normal(variance: float, columns: int = periods) -> Array:
        return random.normal(0, np.sqrt(variance), (units, columns))

    def persistent(columns: int = periods) -> Array:
        """Draw standard normals with pairwise covariance 0.3."""
        return normal(0.3, 1) + normal(0.7, columns)

    means = 1 + 0.5 * np.arange(periods)
    joint = persistent(periods + 1)
    level, x1, x2 = 1 + joint[:, :1], means + joint[:, 1:], means + persistent()
    # Covariances: 0.5 within a period, 0.3 within an arm, and 0.2 otherwise.
    shared = normal(0.2, 1) + normal(0.3)
    u0, u1 = (shared + normal(0.1, 1) + normal(0.4) for _arm in range(2))
    y0 = 2 + x1 - 0.5 * x2 + level + u0
    y1 = 1 + 2 * x1 + 0.5 * x2 + gamma * level + u1
    d = -2 - x1 + x2 + level + persistent() >= 0
    ate = 2 * means + gamma - 2
    truth = {f"ATE[{t}]": value for t, value in enumerate(ate, start=1)}
    return long_frame(
        {**truth, "ATE": ate.mean(), "gamma": gamma},
        y=np.where(d, y1, y0),
        d=d.astype(int),
        x1=x1,
        x2=x2,
        w=level + persistent(),
        effect=y1 - y0,
    )
