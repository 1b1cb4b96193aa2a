"""Panels in which each unit's slope is correlated with its regressor."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..support.options import choice, inapplicable, integer, number
from ..support.types import Seed
from .frames import check_rows, generator, long_frame

__all__ = ["graham_powell"]

_STAYER_SHARE = 0.3
_TREND = 0.3


def graham_powell(
    n_units: int = 1000,
    n_periods: int | None = None,
    *,
    design: str = "irregular",
    estimand: str = "movers",
    slope_shift: float = 0.0,
    autocorrelation: float = 0.0,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a correlated random coefficients panel, after Graham and Powell (2008).

    Units whose regressor is more volatile have larger slopes, so fixed effects,
    which weight by that volatility, overstate the average.

    Parameters
    ----------
    n_units : int
        The number of units.
    n_periods : int, optional
        For the regular design only: at least 3, and 6 by default. The others have 2.
    design : {"irregular", "mixed", "regular"}
        A continuous regressor with T = p = 2; the same, with a mass of units that
        do not move; or a continuous regressor with T > p.
    estimand : {"movers", "all"}
        Whose average slope to attach. They differ in the mixed design only.
    slope_shift : float
        What each period adds to every slope.
    autocorrelation : float
        The correlation between a unit's errors u in adjacent periods.
    rng : int or Generator, optional
        The seed; fixed by default.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time``, ``y``, ``x``, and the unit's true first-period
        ``slope``. ``attrs["effects"]`` holds the population's values of ``x``
        and ``shift[2]``.

    Notes
    -----
    The paper has no simulation, so these designs are ours. With a, c, e and u
    standard normal, and s uniform on (0.5, 1.5)::

        x = a + s e
        slope = s + 0.2 a + 0.2 c
        y = a + 0.3 (t - 1) + (slope + slope_shift (t - 1)) x + 0.5 u

    In the mixed design x2 - x1 is zero for 30% of units and standard normal for
    the others, and the slope has 0.5 + 0.5 (x2 - x1)^2 in place of s. So the
    movers' mean slope is 1, and the stayers' is 0.5, its limit near zero.

    Examples
    --------
    >>> import statsmodels_panelte as pte
    >>> pte.simulate.graham_powell(500, rng=1).attrs["effects"]
    {'x': 1.0, 'shift[2]': 0.3}
    """
    choice("design", design, ("irregular", "mixed", "regular"))
    choice("estimand", estimand, ("movers", "all"))
    n, drift = integer("n_units", n_units, 1), number("slope_shift", slope_shift)
    check_rows(n, 2)
    if design == "regular":
        periods = integer("n_periods", 6 if n_periods is None else n_periods, 3)
        check_rows(n, periods)
    else:
        inapplicable(f"to design={design!r}, which has two", n_periods=n_periods)
        periods = 2
    random, t = generator(rng), np.arange(periods)
    a, c = random.standard_normal((2, n, 1))
    e, u = random.standard_normal((2, n, periods))
    rho = number("autocorrelation", autocorrelation, -1, 1)
    for period in t[1:]:
        u[:, period] = rho * u[:, period - 1] + np.sqrt(1 - rho**2) * u[:, period]
    centre, truth = random.uniform(0.5, 1.5, (n, 1)), 1.0
    x = a + centre * e
    if design == "mixed":
        change = e[:, 1:] * (random.random((n, 1)) >= _STAYER_SHARE)
        x, centre = x[:, :1] + t * change, 0.5 + 0.5 * change**2
        truth -= 0.5 * _STAYER_SHARE * (estimand == "all")
    slope = centre + 0.2 * a + 0.2 * c
    y = a + _TREND * t + (slope + drift * t) * x + 0.5 * u
    return long_frame({"x": truth, "shift[2]": _TREND}, y=y, x=x, slope=slope)
