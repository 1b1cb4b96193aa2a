"""Grouped data in which group means are balancing scores (Arkhangelsky and Imbens)."""

import numpy as np
import pandas as pd
from scipy import special

from ..support.options import choice, integer
from .frames import check_rows, generator, long_frame

__all__ = ["arkhangelsky_imbens"]


_DESIGNS = ("levels", "slopes", "types", "curved", "two-way")


def _overlap_effect(size: int, curved: bool) -> float:
    """Return the true average effect on the overlap set, 0.05 <= e(X, S) <= 0.95.

    The effect is x^2 if `curved`, and otherwise 1 + a^2. Given the number of treated
    rows in a group, x - mean(x) is normal among the treated and among the untreated,
    and is independent of a. The log-odds of treatment are linear in it, so the overlap
    set is an interval, on which its moments are known. That leaves a sum over the
    number treated, and an integral over a, which is taken by Gauss-Hermite quadrature.
    """
    a, mass = np.polynomial.hermite_e.hermegauss(80)
    treated = np.arange(1, size)[:, None]
    share, index = treated / size, 1.2 * a
    log_binomial = -special.betaln(treated + 1, size - treated + 1)
    log_binomial = log_binomial + treated * index + size * special.log_expit(-index)
    spread = np.sqrt(1 - 1 / size)  # of x - mean(x)
    gap, inside, total = 0.6 / spread, 0.0, 0.0
    for arm, weight in ((1, share), (0, 1 - share)):
        centre = special.logit(share) + (arm - 0.5) * gap**2
        ends = (special.logit([0.05, 0.95]) - centre) / gap
        density = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
        # The moments of a standard normal between the ends.
        kept, first = np.diff(special.ndtr(ends)), -np.diff(density)
        second = kept - np.diff(ends * density)
        mean = 0.5 * a + 0.6 * arm
        square = (mean**2 + 1 / size) * kept + (
            2 * mean * first + spread * second
        ) * spread
        inside += weight * kept
        total += weight * (square if curved else (1 + a**2) * kept)
    joint = mass * np.exp(log_binomial)
    return float((joint * total).sum() / (joint * inside).sum())


def arkhangelsky_imbens(
    n_groups: int = 2000,
    group_size: int = 8,
    *,
    design: str = "levels",
    rng: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate groups that differ in an unobserved way, which misleads `fe`.

    Parameters
    ----------
    n_groups, group_size : int
        The number of groups, and of rows in each.
    design : {"levels", "slopes", "types", "curved", "two-way"}
        With a and the errors standard normal:

        - "levels": ``d ~ Bernoulli(expit(1.2 a))``, ``x ~ N(0.5 a + 0.6 d, 1)`` and
          ``y = a + x + (1 + a^2) d + error``. The means of d and x are sufficient.
        - "slopes": each group also has a standard normal b;
          ``d ~ Bernoulli(expit(0.5 a))``, ``x ~ N(0.5 a + b (d - 0.5), 1)`` and
          ``y = a + b x + d + error``. Groups differ in how treatment and outcome follow
          x, so the mean of their product is needed too: ``y ~ d + x | unit | d:x``.
        - "types": the same with two kinds of group, a = b = -1 and a = b = 1. This
          suits ``balancing="mixture"``.
        - "curved": as "levels", with an effect of ``x^2``. The default propensity model
          is right, and the linear outcome model is not.
        - "two-way": with t running from -1 to 1 over a group's rows, and x standard normal,
          ``d ~ Bernoulli(expit(1.5 (1.5 + a) t - 0.5 + 0.5 x))`` and
          ``y = 5 a + x + t + d + error``. Here `fe` with both effects is right, and the
          group means are not sufficient.
    rng : int or Generator, optional
        The seed; the default is fixed.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time``, ``y``, ``d``, ``x``, and each row's true ``effect``.
        ``attrs["effects"]`` has the population's effect on the default overlap set:
        with groups of 8, 1.73 for "levels" and 1.33 for "curved"; 1 for the others.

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
        choice("design", design, _DESIGNS),
        generator(rng),
    )
    a, effect, truth = rng.standard_normal((shape[0], 1)), np.ones(shape), 1.0
    noise, chance = rng.standard_normal(shape), rng.random(shape)
    if design in ("levels", "curved"):
        d = chance < special.expit(1.2 * a)
        x = 0.5 * a + 0.6 * d + noise
        untreated, effect = a + x, x**2 if design == "curved" else effect + a**2
        truth = _overlap_effect(shape[1], design == "curved")
    elif design == "two-way":
        x, t = noise, np.linspace(-1, 1, shape[1])
        d = chance < special.expit(1.5 * (1.5 + a) * t - 0.5 + 0.5 * x)
        untreated = 5 * a + x + t
    else:
        b = rng.standard_normal(a.shape)
        if design == "types":
            a = b = np.where(b > 0, 1.0, -1.0)
        d = chance < special.expit(0.5 * a)
        x = 0.5 * a + b * (d - 0.5) + noise
        untreated = a + b * x
    y = untreated + effect * d + rng.standard_normal(shape)
    return long_frame({"d": truth}, y=y, d=d.astype(int), x=x, effect=effect)
