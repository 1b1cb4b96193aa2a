"""An event study's horizons, their average effect, and the steps before the switch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..support.cautions import Caution
from ..support.storage import Stored
from ..support.types import Array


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
    beyond, beyond_squared : float
        For a binned horizon, how far past `time` its rows lie: the mean, and the mean square.
    """

    time: int
    switchers: float = 1.0
    level: str = ""
    matched: bool = False
    binned: bool = False
    beyond: float = 0.0
    beyond_squared: float = 0.0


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
    one_reference : bool
        False if the effects are measured from several earlier periods. Then `reference` is
        only the last period before any effect, and its own effect is not zero.
    fitted : dict or None
        By level and event time, the gaps before the switch that the method made as small
        as it could. They are drawn, but are no parameters.
    crossed_placebos : tuple of str
        The parameters before the reference in further terms, such as ``event(d):group``.
    """

    treatment: str
    horizons: dict[str, Horizon] = field(default_factory=dict)
    reference: int = -1
    zeros: tuple[int, ...] = ()
    one_reference: bool = True
    fitted: dict[str, dict[int, float]] | None = None
    crossed_placebos: tuple[str, ...] = ()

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

    def among_after(self, level: str, chosen: list[int] | None) -> Array:
        """Mark the `chosen` event times among those of `after`; None chooses all."""
        times = [h.time for h in self.after(level).values()]
        return np.isin(times, times if chosen is None else chosen)

    def drift_weights(self, level: str, chosen: list[int] | None) -> dict[int, float]:
        """Return each horizon's share of the bias that a linear trend gives the average.

        It is proportional to the horizon's switchers times its distance from the reference.
        """
        drifts = {
            h.time: h.switchers * (h.time + h.beyond - self.reference)
            for h in self.after(level).values()
            if chosen is None or h.time in chosen
        }
        return {time: drift / sum(drifts.values()) for time, drift in drifts.items()}

    def curvature(self, level: str, chosen: list[int] | None) -> float:
        """Return the mean of d (d + 1) / 2 over the effects, d periods from the reference.

        It is the average's bias if the gap's steps start at zero and grow by one a period.
        """
        own = [
            h for h in self.after(level).values() if chosen is None or h.time in chosen
        ]
        distances = np.array([h.time + h.beyond - self.reference for h in own])
        variances = np.array([max(h.beyond_squared - h.beyond**2, 0) for h in own])
        means = (distances * (distances + 1) + variances) / 2
        return float(np.average(means, weights=[h.switchers for h in own]))

    def is_placebo(self, name: str) -> bool:
        """Tell whether a parameter lies before the switch, and not after the reference.

        The periods between those two allow for anticipation, so they may hold an effect.
        """
        if name in self.horizons:
            return self.horizons[name].time <= min(self.reference, -1)
        return name in self.crossed_placebos

    @property
    def placebos(self) -> list[str]:
        """The placebos that are not zero by construction."""
        own = [
            n for n, h in self.horizons.items() if self.is_placebo(n) and not h.matched
        ]
        return [*own, *self.crossed_placebos]

    def earlier_steps(self, level: str) -> list[tuple[int, int]]:
        """List the pairs of successive event times up to the reference.

        A step from an outcome that was matched on is zero by construction, and is left out.
        """
        before = {h.time: h for h in self.path(level).values()}
        times = sorted({*before, *self.zeros, self.reference})
        return [
            (start, end)
            for start, end in pairwise(times)
            if end <= self.reference and not (start in before and before[start].matched)
        ]

    def steps(self, level: str, names: list[str]) -> Array:
        """Return contrasts, in rows, for the change per period over each earlier step.

        A step from a binned end starts at the mean event time of that end's rows.
        """
        at = {h.time: name for name, h in self.path(level).items()}
        pairs = self.earlier_steps(level)
        contrasts = np.zeros((len(pairs), len(names)))
        for contrast, (start, end) in zip(contrasts, pairs, strict=True):
            length = (
                end - start + (self.horizons[at[start]].beyond if start in at else 0)
            )
            for time, sign in ((start, -1), (end, 1)):
                if time in at:
                    contrast[names.index(at[time])] = sign / length
        return contrasts


@dataclass(frozen=True)
class StepRequest:
    """The earlier steps that ``sensitivity`` asks a method to estimate.

    Let gap[h, s] be the mean outcome at event time s of the switchers behind horizon h,
    less that of their controls at horizon h, weighted and adjusted as in the effect. For
    each pair (start, end) the method estimates the one number::

        sum over h of  weights[h] * (gap[h, end] - gap[h, start]) / (end - start)

    Attributes
    ----------
    level : str
        The moderator's level, or "".
    weights : dict
        A weight for each horizon h. They sum to one, and are taken as known.
    steps : list of (int, int)
        The event times (start, end), with start < end <= the reference period.
    """

    level: str
    weights: dict[int, float]
    steps: list[tuple[int, int]]


class StepsFound(NamedTuple):
    """Which steps an estimate for a `StepRequest` has, as its ``details``.

    Attributes
    ----------
    steps : list of (int, int)
        The step of each causal parameter, in the order of time.
    complete : list of bool
        For each, whether it rests on every cohort that any of the steps does.
    """

    steps: list[tuple[int, int]]
    complete: list[bool]


@dataclass(eq=False)
class MeasuredSteps(Stored):
    """The estimates for a `StepRequest`. It holds nothing per row or per unit.

    Attributes
    ----------
    values, cov, df : ndarray
        The steps, their covariance, and the degrees of freedom of each.
    joint : ndarray
        The cross-product of the clusters' influence on the fit's parameters, on the
        steps, and last on the horizons' shares if those are estimated.
    steps, complete : list
        As in `StepsFound`.
    warnings : list of Caution
        What the method says of these steps.
    """

    values: Array
    cov: Array
    df: Array
    joint: Array
    steps: list[tuple[int, int]]
    complete: list[bool]
    warnings: list[Caution]


def share_influence(switchers: Array) -> Array:
    """Return each cluster's influence on the horizons' shares of all switchers.

    `switchers` has the weight of each cluster's (rows) at each horizon (columns).
    """
    total = switchers.sum()
    shares = switchers.sum(axis=0) / total
    influence = np.outer(switchers.sum(axis=1), -shares)
    influence += switchers
    influence /= total
    return influence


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
    placebos : ndarray or None
        The parameters' placebos, if tests rank among them.
    """

    params: Array
    cov: Array
    after: Array
    shares: Array
    distances: Array
    joint: Array | None
    df: Callable[[Array], float | None]
    placebos: Array | None = field(default=None, kw_only=True)

    def over(self, chosen: Array) -> "Average":
        """Average over only the horizons in the mask `chosen`."""
        total, joint = self.shares[chosen].sum(), self.joint
        if joint is not None:
            kept = np.r_[np.ones(len(self.params), dtype=bool), chosen]
            scale = np.r_[np.ones(len(self.params)), chosen / total][kept]
            joint = joint[np.ix_(kept, kept)] * np.outer(scale, scale)
        return replace(
            self,
            after=self.after[chosen],
            shares=self.shares[chosen] / total,
            distances=self.distances[chosen],
            joint=joint,
        )

    def equally_weighted(self) -> "Average":
        """Give every horizon the same weight, which has no sampling error."""
        count = len(self.after)
        return replace(self, shares=np.full(count, 1 / count), joint=None)

    def with_steps(self, steps: MeasuredSteps, chosen: Array) -> "Average":
        """Append the steps to the parameters, and average over the `chosen` horizons.

        A step's correlation with the average is that of their influence functions.
        """
        size, end = len(self.params), len(self.params) + len(steps.values)
        own, shares = np.ix_(self.after, self.after), self.shares * chosen
        variances = [shares @ self.cov[own] @ shares, *steps.cov.diagonal()]
        raw = np.r_[
            shares @ steps.joint[own] @ shares, steps.joint.diagonal()[size:end]
        ]
        scale = np.sqrt(
            np.divide(variances, raw, out=np.zeros(len(raw)), where=raw > 0)
        )
        cross = steps.joint[:size, size:end] * scale[0] * scale[1:]

        def df(contrast: Array) -> float | None:
            of_effects = self.df(contrast[:size])
            if of_effects is None:
                return None
            return float(steps.df[contrast[size:] != 0].min(initial=of_effects))

        return replace(
            self,
            params=np.r_[self.params, steps.values],
            cov=np.block([[self.cov, cross], [cross.T, steps.cov]]),
            joint=steps.joint if len(steps.joint) > end else None,
            df=df,
        ).over(chosen)

    def contrast(self, slope: Array) -> Array:
        """Return the weights on the parameters that `less_drift` applies."""
        contrast = -(self.shares @ self.distances) * slope
        contrast[self.after] += self.shares
        return contrast

    def less_drift(self, slope: Array | None = None) -> Interval:
        """Average each effect less its distance times the contrast `slope`.

        The error has two parts: the parameters', from the fit's covariance, and the
        shares'. Their correlation is that of their influence functions, so that any
        kind of covariance serves; under plain clustering this is the delta method.
        """
        size = len(self.params)
        slope = np.zeros(size) if slope is None else slope
        contrast = self.contrast(slope)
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
