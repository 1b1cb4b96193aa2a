"""Grouped data in which group means are balancing scores (Arkhangelsky and Imbens)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..support.options import choice, integer
from .frames import check_rows, generator, long_frame

__all__ = ["arkhangelsky_imbens"]


def _overlap_effect(size: int) -> float:
    """Return E[1 + a^2 | 0.05 <= e(X, S) <= 0.95] in the "levels" design.

    Given the group's sums, a row's log-odds of treatment are normal in each arm, and
    independent of a. So only a needs integrating, given the number treated.
    """
    a, mass = np.polynomial.hermite_e.hermegauss(80)
    treated = np.arange(1, size)[:, None]
    share, index = treated / size, 1.2 * a
    log_binomial = -special.betaln(treated + 1, size - treated + 1)
    log_binomial = log_binomial + treated * index + size * special.log_expit(-index)
    gap = 0.6 / np.sqrt(1 - 1 / size)  # between the arms' x - mean(x), standardized
    inside = np.zeros_like(share)
    for weight, sign in ((share, 1), (1 - share, -1)):
        centre = special.logit(share) + sign * gap**2 / 2
        ends = special.ndtr((special.logit([0.05, 0.95]) - centre) / gap)
        inside += weight * np.diff(ends)
    joint = mass * np.exp(log_binomial) * inside
    return float((joint * (1 + a**2)).sum() / joint.sum())


def arkhangelsky_imbens(
    n_groups: int = 2000,
    group_size: int = 8,
    *,
    design: str = "levels",
    rng: Any = None,
) -> pd.DataFrame:
    """Simulate groups that differ in an unobserved way, which misleads `fe`.

    Parameters
    ----------
    n_groups, group_size : int
        The number of groups, and of rows in each.
    design : {"levels", "slopes", "types"}
        With a and the errors standard normal:

        - "levels": ``d ~ Bernoulli(expit(1.2 a))``, ``x ~ N(0.5 a + 0.6 d, 1)`` and
          ``y = a + x + (1 + a^2) d + error``. The means of d and x are sufficient.
        - "slopes": each group also has a standard normal b;
          ``d ~ Bernoulli(expit(0.5 a))``, ``x ~ N(0.5 a + b (d - 0.5), 1)`` and
          ``y = a + b x + d + error``. Groups differ in how treatment and outcome follow
          x, so the mean of their product is needed too: ``y ~ d + x | unit | d:x``.
        - "types": the same with two kinds of group, a = b = -1 and a = b = 1. This
          suits ``balancing="mixture"``.
    rng : int or Generator, optional
        The seed; the default is fixed.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time``, ``y``, ``d``, ``x``, and each row's true ``effect``.
        ``attrs["effects"]`` has the population's effect on the default overlap set:
        1.73 for "levels" with groups of 8, and 1 for the others.

    Examples
    --------
    >>> import statsmodels_panelte as pte
    >>> frame = pte.simulate.arkhangelsky_imbens(100)
    >>> print(len(frame), round(frame.attrs["effects"]["d"], 2))
    800 1.73
    """
    shape = integer("n_groups", n_groups, 1), integer("group_size", group_size, 2)
    check_rows(*shape)
    design, rng = (
        choice("design", design, ("levels", "slopes", "types")),
        generator(rng),
    )
    a, effect, truth = rng.standard_normal((shape[0], 1)), np.ones(shape), 1.0
    noise, chance = rng.standard_normal(shape), rng.random(shape)
    if design == "levels":
        d = chance < special.expit(1.2 * a)
        x = 0.5 * a + 0.6 * d + noise
        untreated, effect, truth = a + x, effect + a**2, _overlap_effect(shape[1])
    else:
        b = rng.standard_normal(a.shape)
        if design == "types":
            a = b = np.where(b > 0, 1.0, -1.0)
        d = chance < special.expit(0.5 * a)
        x = 0.5 * a + b * (d - 0.5) + noise
        untreated = a + b * x
    y = untreated + effect * d + rng.standard_normal(shape)
    return long_frame({"d": truth}, y=y, d=d.astype(int), x=x, effect=effect)
