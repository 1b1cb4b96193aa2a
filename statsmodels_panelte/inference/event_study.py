"""An event study's average effect, and its sensitivity to departures from parallel trends."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from ..support.storage import Stored
from ..support.types import Array

#: The search for the bound at which an interval first holds zero stops here.
_LARGEST_BOUND = 1e12


@dataclass(frozen=True)
class Horizon(Stored):
    """One parameter of an event study.

    Attributes
    ----------
    time : int
        Periods since the switch; negative for a placebo.
    switchers : float
        The total weight of the switchers behind it. It is not used for a placebo.
    level : str
        The moderator's level, such as "region=South"; empty without one.
    matched : bool
        Whether it is a placebo on an outcome that was matched on.
    binned : bool
        Whether it also stands for every period further from the switch.
    beyond : float
        For a binned horizon, how far past `time` its rows lie on average.
    """

    time: int
    switchers: float = 1.0
    level: str = ""
    matched: bool = False
    binned: bool = False
    beyond: float = 0.0


@dataclass(eq=False)
class EventStudy(Stored):
    """What a method says of its event study. It holds nothing per row or per unit.

    Attributes
    ----------
    treatment : str
        The name of what switches.
    horizons : dict
        By parameter's name, in any order.
    reference : int
        The event time that all are measured from.
    zeros : tuple of int
        Further event times at which the effect is taken to be zero.
    """

    treatment: str
    horizons: dict[str, Horizon] = field(default_factory=dict)
    reference: int = -1
    zeros: tuple[int, ...] = ()

    @property
    def levels(self) -> list[str]:
        """The moderator's levels; one empty label without a moderator."""
        return list(dict.fromkeys(h.level for h in self.horizons.values()))

    def path(self, level: str) -> dict[str, Horizon]:
        """Return one level's horizons in the order of time."""
        own = [(name, h) for name, h in self.horizons.items() if h.level == level]
        return dict(sorted(own, key=lambda pair: pair[1].time))

    def after(self, level: str) -> dict[str, Horizon]:
        """Return one level's horizons 0 and later."""
        return {name: h for name, h in self.path(level).items() if h.time >= 0}

    @property
    def placebos(self) -> list[str]:
        """The parameters before the switch that are not zero by construction."""
        return [n for n, h in self.horizons.items() if h.time < 0 and not h.matched]

    def steps(self, level: str, names: list[str]) -> Array:
        """Return contrasts, in rows, for the change from each earlier period to the next."""
        path = self.path(level)
        before = {h.time: n for n, h in path.items() if h.time < self.reference}
        zeros = (time for time in self.zeros if time < self.reference)
        times = sorted({*before, *zeros, self.reference})
        points = np.array([[name == before.get(t) for name in names] for t in times])
        steps = np.diff(points.astype(float), axis=0) / np.diff(times)[:, None]
        return steps[
            [t not in before or not path[before[t]].matched for t in times[:-1]]
        ]


def share_influence(switchers: Array) -> Array:
    """Return each cluster's influence on the horizons' shares of all switchers.

    `switchers` has the weight of each cluster's (rows) at each horizon (columns).
    """
    total = switchers.sum()
    shares = switchers.sum(axis=0) / total
    return (switchers - np.outer(switchers.sum(axis=1), shares)) / total


class Interval(NamedTuple):
    """An estimate with its standard error and degrees of freedom (None if normal)."""

    estimate: float
    error: float
    df: float | None

    def ends(self, alpha: float) -> tuple[float, float]:
        """Return the confidence interval."""
        df = np.inf if self.df is None else self.df
        half_width = stats.t.isf(alpha / 2, df) * self.error
        return self.estimate - half_width, self.estimate + half_width


@dataclass
class Average:
    """One level's effects, averaged with the switchers' shares as weights.

    Attributes
    ----------
    params, cov
        The fit's own.
    after : ndarray
        The positions of horizons 0 and later among the parameters.
    shares : ndarray
        Their weights.
    distances : ndarray
        How many periods each lies after the reference.
    joint : ndarray or None
        The cross-product of the influence on the parameters and then on the shares;
        None if the shares cannot vary.
    df : callable
        Gives a contrast's degrees of freedom.
    """

    params: Array
    cov: Array
    after: Array
    shares: Array
    distances: Array
    joint: Array | None
    df: Callable[[Array], float | None]

    def less_drift(self, slope: Array | None = None) -> Interval:
        """Average each effect less its distance times the contrast `slope`.

        The error has two parts: the parameters', from the fit's covariance, and the
        shares'. Their correlation is that of their influence functions, so that any
        kind of covariance serves; under plain clustering this is the delta method.
        """
        size = len(self.params)
        slope = np.zeros(size) if slope is None else slope
        contrast = -(self.shares @ self.distances) * slope
        contrast[self.after] += self.shares
        variance = own = max(contrast @ self.cov @ contrast, 0)
        if self.joint is not None:
            values = self.params[self.after] - self.distances * (slope @ self.params)
            values -= self.shares @ values
            raw = contrast @ self.joint[:size, :size] @ contrast
            cross = contrast @ self.joint[:size, size:] @ values
            variance += values @ self.joint[size:, size:] @ values
            if raw > 0:
                variance += 2 * cross * np.sqrt(own / raw)
        error = float(np.sqrt(max(variance, 0)))
        return Interval(float(contrast @ self.params), error, self.df(contrast))

    def bounded(self, steps: Array, bound: float, alpha: float) -> tuple[float, float]:
        """Return the interval under Rambachan and Roth's (2023) relative magnitudes.

        If the untreated gap moves each period by at most `bound` times its largest
        earlier step, the effect lies between the averages less the steepest drift up
        and down. Which step is largest is unknown, so this joins the intervals of all.
        """
        slopes = bound * np.vstack([steps, -steps])
        ends = np.array([self.less_drift(slope).ends(alpha) for slope in slopes])
        return float(ends[:, 0].min()), float(ends[:, 1].max())

    def breakdown(self, steps: Array, alpha: float) -> float:
        """Return the least bound at which the interval holds zero."""
        positive = self.less_drift().estimate > 0

        def clearance(bound: float) -> float:
            low, high = self.bounded(steps, bound, alpha)
            return low if positive else -high

        if clearance(0.0) <= 0:
            return 0.0
        upper = 1.0
        while clearance(upper) > 0:
            upper *= 4
            if upper > _LARGEST_BOUND:
                return np.inf
        return float(optimize.brentq(clearance, 0.0, upper, xtol=1e-10))
