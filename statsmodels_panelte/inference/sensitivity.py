"""Intervals that allow for departures from parallel trends (Rambachan and Roth 2023).

The *gap* is the switchers' mean untreated outcome less their controls'. Parallel trends
says that it is constant. A *step* is its change per period between two event times before
the switch. Each class here bounds the gap's later path by a number M, and gives an
interval for the average effect that covers under every path within the bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special, stats

from ..support.types import Array
from .event_study import Average

#: The search for the bound at which an interval first holds zero stops at this multiple.
_LARGEST_BOUND = 1e12


@dataclass
class Restriction:
    """A bound on the path of the gap.

    Attributes
    ----------
    average : Average
        The effect.
    steps : ndarray
        Contrasts, in rows, that give the earlier steps from ``average.params``.
    """

    average: Average
    steps: Array

    @property
    def unit(self) -> float:
        """A value of M of the usual size."""
        return 1.0

    def interval(self, bound: float, alpha: float) -> tuple[float, float]:
        """Return the ends of the interval for M = `bound`."""
        raise TypeError(f"{type(self).__name__} must define interval.")

    def breakdown(self, alpha: float) -> float:
        """Return the least bound at which the interval holds zero."""
        positive = sum(self.interval(0.0, alpha)) > 0

        def clearance(multiple: float) -> float:
            low, high = self.interval(multiple * self.unit, alpha)
            return low if positive else -high

        if clearance(0.0) <= 0:
            return 0.0
        upper = 1.0
        while clearance(upper) > 0:
            upper *= 4
            if upper > _LARGEST_BOUND:
                return np.inf
        return float(optimize.brentq(clearance, 0.0, upper, xtol=1e-10)) * self.unit


class RelativeMagnitudes(Restriction):
    """From the reference period on, no step is more than M times the largest earlier one."""

    def interval(self, bound: float, alpha: float) -> tuple[float, float]:
        """Return the union of the ordinary intervals, over the steps and their signs.

        The effect lies between the averages less the steepest drift up and down. Which
        step is largest is unknown, so this joins the intervals of all.
        """
        slopes = bound * np.vstack([self.steps, -self.steps])
        ends = np.array(
            [self.average.less_drift(slope).ends(alpha) for slope in slopes]
        )
        return float(ends[:, 0].min()), float(ends[:, 1].max())


def folded_quantile(bias: float, df: float, alpha: float) -> float:
    """Return the 1 - alpha quantile of |bias + T|, where T is Student's t."""

    def excess(beyond: float) -> float:
        return (
            special.stdtr(df, -beyond) + special.stdtr(df, -beyond - 2 * bias) - alpha
        )

    low, high = special.stdtrit(df, [1 - alpha, 1 - alpha / 2])
    return bias + optimize.brentq(excess, low - 1e-6, high + 1e-6)


@dataclass
class Smoothness(Restriction):
    """No step differs by more than M from the one before: second differences are bounded.

    This is the set Delta^SD(M), with the fixed-length interval of the paper's section 4.
    The estimate is the average effect less a trend, whose slope is a mean of the earlier
    steps with weights w that sum to one. With d a horizon's distance from the reference
    period and D its mean, the estimate's largest bias is::

        M * (mean of d (d + 1) / 2  +  D * sum over earlier periods s of |w'F[s]|)

    where F[s] is the part of each step that lies before period s. The half-length of the
    interval is ``error * folded_quantile(bias / error)``, and w minimises it.

    Attributes
    ----------
    spans : list of (int, int)
        The event times at which each step starts and ends.
    reference : int
        The event time that the effects are measured from.
    curvature : float
        The mean of d (d + 1) / 2.
    """

    spans: list[tuple[int, int]]
    reference: int
    curvature: float

    @cached_property
    def unit(self) -> float:
        """The standard error of the last step, to one digit."""
        error = np.sqrt(self.steps[-1] @ self.average.cov @ self.steps[-1])
        return float(f"{error:.1g}") or 1.0

    @cached_property
    def _kinks(self) -> Array:
        """D * F, with a row for each period s and a column for each step."""
        starts, ends = np.array(self.spans).T
        periods = np.arange(starts.min() + 1, self.reference)[:, None]
        distance = self.average.shares @ self.average.distances
        return distance * np.clip((periods - starts) / (ends - starts), 0, 1)

    def _best_weights(self, bound: float, df: float, alpha: float) -> Array:
        """Minimise the half-length, which is convex in w.

        Further variables u >= |D F w| stand for the absolute values in the bias.
        """
        kinks, (periods, count) = self._kinks, self._kinks.shape
        contrasts = np.array([self.average.contrast(step) for step in self.steps])
        cov, last = contrasts @ self.average.cov @ contrasts.T, np.eye(count)[-1]
        if count == 1 or cov[-1, -1] <= 0:
            return last
        cov, bound = cov / cov[-1, -1], bound / np.sqrt(cov[-1, -1])
        size = 1 + bound * self.curvature  # about the half-length at the start

        def half_length(point: Array) -> tuple[float, Array]:
            w, u = point[:count], point[count:]
            error = np.sqrt(max(w @ cov @ w, 1e-12))
            bias = bound * (self.curvature + max(u.sum(), 0)) / error
            quantile = folded_quantile(bias, df, alpha)
            near, far = stats.t.pdf([quantile - bias, quantile + bias], df)
            by_bias = (near - far) / (near + far)
            gradient = np.r_[
                (quantile - bias * by_bias) * cov @ w / error,
                np.full(periods, bound * by_bias),
            ]
            return error * quantile / size, gradient / size

        above = np.block([[kinks, np.eye(periods)], [-kinks, np.eye(periods)]])
        total = np.r_[np.ones(count), np.zeros(periods)]
        found = optimize.minimize(
            half_length,
            np.r_[last, np.abs(kinks @ last)],
            jac=True,
            method="SLSQP",
            constraints=[
                optimize.LinearConstraint(above, 0, np.inf),
                optimize.LinearConstraint(total[None], 1, 1),
            ],
            options={"ftol": 1e-12, "maxiter": 500},
        )
        # Any weights that sum to one give a valid interval, so convergence is not needed.
        return found.x[:count] / found.x[:count].sum()

    def interval(self, bound: float, alpha: float) -> tuple[float, float]:
        """Return the shortest fixed-length interval."""
        df = self.average.less_drift(self.steps[-1]).df or np.inf
        weights = self._best_weights(bound, df, alpha)
        estimate, error, own_df = self.average.less_drift(weights @ self.steps)
        half_length = bound * (self.curvature + np.abs(self._kinks @ weights).sum())
        if error > 0:
            df = min(df, own_df or np.inf)
            half_length = error * folded_quantile(half_length / error, df, alpha)
        return estimate - half_length, estimate + half_length
