"""The difference in differences of two periods (Sant'Anna and Zhao 2020).

Write mean_T for a weighted mean over the cohort, and mean_C for one over the controls,
whose weights are also multiplied by their odds of treatment p / (1 - p). In a panel, with
dy the change in the outcome and m its regression on the covariates among the controls,
the doubly robust estimate is (their eq. 3.1)::

    effect = mean_T(dy - m) - mean_C(dy - m)

In cross-sections, each period s has the regressions m1 in the cohort and m0 among the
controls. Ts and Cs are that period's observations, and T has those of both. The effect is
the gap in the later period less that in the base period, where (their eq. 3.4)::

    gap = mean_Ts(y - m1) + mean_T(m1 - m0) - mean_Cs(y - m0)

"ipw" sets the regressions to zero. "reg" sets the odds to one, and m1 to zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....support.types import Array
from .first_stages import (
    OutcomeRegression,
    PropensityScore,
    centred_design,
    moments,
    shares,
    total,
)
from .stacks import Stack

#: As in R's did, a control whose probability of treatment reaches this has no weight.
TRIMMED = 0.995


@dataclass
class WeightedMean:
    """The mean of `values` in each comparison, under `weights` that sum to one."""

    weights: Array
    values: Array

    def __post_init__(self) -> None:
        self.value = total(self.weights, self.values)

    @property
    def deviations(self) -> Array:
        """The values less their mean."""
        return self.values - self.value[:, None]

    @property
    def influence(self) -> Array:
        """Each observation's influence, if the values and the odds were known."""
        terms = self.deviations
        terms *= self.weights
        return terms


class Gap(NamedTuple):
    """The cohort's mean less the controls', with the sign that it has in the effect.

    `target` weights the observations whose covariates the regressions are averaged over.
    `predicted` is mean_T(m1 - m0). In a panel it is None, and part of `treated`.
    """

    sign: int
    treated: WeightedMean
    controls: WeightedMean
    target: Array
    m0: OutcomeRegression | None
    m1: OutcomeRegression | None = None
    predicted: WeightedMean | None = None

    @property
    def value(self) -> Array:
        """The gap in each comparison."""
        gap = self.treated.value - self.controls.value
        return gap if self.predicted is None else gap + self.predicted.value


class TwoPeriodFit:
    """The effects of a stack of comparisons.

    Parameters
    ----------
    stack : Stack
        The data.
    estimator : {"dr", "reg", "ipw"}
        A comparison whose logit is separated uses "reg", whatever this is.
    start : ndarray
        The logits' starting values, or NaN.

    Attributes
    ----------
    separated : ndarray
        Whether each comparison fell back to "reg".
    trimmed : ndarray
        Whether some of its controls were too likely to be treated to have a weight.
    """

    def __init__(self, stack: Stack, estimator: str, start: Array) -> None:
        self.stack = stack
        self.logit: PropensityScore | None = None
        self._on_treated = stack.weights * stack.treated
        self._on_controls = self._by_odds = stack.weights - self._on_treated
        self._weighted, self.separated, self.trimmed = np.zeros((3, len(stack.y)), bool)
        design = None
        if stack.x.shape[1]:
            design = centred_design(stack.x, self._on_controls)
            if estimator != "reg":
                self._weight_controls(design, start)
        # The comparisons that fit the outcome among the controls.
        self._regressed = self.separated | (design is not None and estimator != "ipw")
        target = shares(self._on_treated)
        if stack.later is None:
            self.gaps = [self._panel_gap(design, target)]
        else:
            self.gaps = [
                self._period_gap(1, stack.later, target),
                self._period_gap(-1, ~stack.later, target),
            ]

    def _weight_controls(self, design: Array, start: Array) -> None:
        stack, controls = self.stack, self._on_controls
        self.logit = logit = PropensityScore.fit(
            design, stack.treated, stack.weights, start
        )
        self.separated, by_odds = logit.separated, controls * logit.odds
        if (likely := logit.odds >= TRIMMED / (1 - TRIMMED)).any():
            self.trimmed = total(by_odds, likely) > 0
            by_odds[likely] = 0
            periods = [True] if stack.later is None else [stack.later, ~stack.later]
            for period in periods:
                self.separated = self.separated | ~(by_odds * period).any(axis=1)
        by_odds[self.separated] = controls[self.separated]
        self._by_odds, self._weighted = by_odds, ~self.separated
        self.trimmed = self.trimmed & self._weighted

    def _panel_gap(self, design: Array | None, target: Array) -> Gap:
        m0, resid = None, self.stack.y
        if design is not None and self._regressed.any():
            weights = self._on_controls * self._regressed[:, None]
            m0 = OutcomeRegression(design, resid, weights)
            resid = m0.resid
        controls = WeightedMean(shares(self._by_odds), resid)
        return Gap(1, WeightedMean(target, resid), controls, target, m0)

    def _period_gap(self, sign: int, period: Array, target: Array) -> Gap:
        x, y = self.stack.x, self.stack.y
        on_treated, by_odds = (
            shares(self._on_treated * period),
            shares(self._by_odds * period),
        )
        y = y - total(by_odds, y)[:, None]  # this leaves the gap, and keeps digits
        if not self._regressed.any():
            return Gap(
                sign,
                WeightedMean(on_treated, y),
                WeightedMean(by_odds, y),
                target,
                None,
            )
        m0, m1 = (
            OutcomeRegression(centred_design(x, weights), y, weights)
            for weights in (
                self._on_controls * period * self._regressed[:, None],
                on_treated * (self._regressed & self._weighted)[:, None],
            )
        )
        treated, controls = (
            WeightedMean(on_treated, m1.resid),
            WeightedMean(by_odds, m0.resid),
        )
        predicted = WeightedMean(target, m1.fitted - m0.fitted)
        return Gap(sign, treated, controls, target, m0, m1, predicted)

    @property
    def effects(self) -> Array:
        """Each comparison's estimate."""
        return np.sum([gap.sign * gap.value for gap in self.gaps], axis=0)

    @property
    def exact(self) -> Array:
        """Whether a comparison has no more controls than its regression has coefficients."""
        none = np.zeros_like(self.separated)
        return np.any([gap.m0.exact if gap.m0 else none for gap in self.gaps], axis=0)

    @property
    def unadjusted(self) -> Array:
        """Whether the cohort differs in a covariate that the controls cannot adjust for."""
        none = np.zeros_like(self.separated)
        return np.any(
            [
                gap.m0.cannot_predict(gap.target) if gap.m0 else none
                for gap in self.gaps
            ],
            axis=0,
        )

    @property
    def control_shares(self) -> Array:
        """Each observation's share of its comparison's controls."""
        if len(self.gaps) == 1:
            return self.gaps[0].controls.weights
        return np.mean([gap.controls.weights for gap in self.gaps], axis=0)

    def hidden_influence(self) -> Array:
        """Return what scales a control's influence for its leverage h, in a panel.

        The regression shrinks its residual by sqrt(1 - h). The small-sample correction
        makes up for sqrt(1 - s), where s is its share of the controls, and this for the rest.
        """
        (gap,) = self.gaps
        if gap.m0 is None:
            return np.zeros(self.stack.y.shape)
        free = 1 - gap.m0.leverage
        ratio = (1 - gap.controls.weights) / np.where(free > 1e-8, free, np.inf)
        return self.influence() * (np.sqrt(ratio.clip(1)) - 1)

    def influence(self) -> Array:
        """Return each observation's influence: on the means, then through each first stage."""
        each = []
        for gap in self.gaps:
            on_controls = gap.controls.influence
            own = gap.treated.influence - on_controls
            if gap.predicted is not None:
                own += gap.predicted.influence
            if (m0 := gap.m0) is not None:
                own += m0.influence(
                    moments(m0.design, gap.controls.weights - gap.target)
                )
            if (m1 := gap.m1) is not None:
                own += m1.influence(
                    moments(m1.design, gap.target - gap.treated.weights)
                )
            if (logit := self.logit) is not None:
                gradient = moments(logit.design, on_controls)
                own -= logit.influence(gradient * self._weighted[:, None])
            each.append(own)
        return each[0] if len(each) == 1 else each[0] - each[1]
