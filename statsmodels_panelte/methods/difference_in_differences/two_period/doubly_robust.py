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

So the effect follows from the moments of three *arms* in each period: the cohort, the
controls, and the controls weighted by their odds. `StackSums` gives those moments,
`TwoPeriodEffects` the effects, and `TwoPeriodFit` each observation's influence.
"""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ....support.types import Array
from .first_stages import (
    ArmMoments,
    CohortLogits,
    LogitSums,
    OutcomeRegression,
    centred_design,
    linear_index,
    odds_of,
    reciprocal,
    times,
    total,
)
from .stacks import Stack, by_comparison

#: As in R's did, a control whose probability of treatment reaches this has no weight.
TRIMMED = 0.995
_TRIMMED_ODDS = TRIMMED / (1 - TRIMMED)
#: The sign of each period's gap in the effect. A panel has only the first.
_SIGNS = (1, -1)


def _pooled(periods: list[ArmMoments]) -> ArmMoments:
    return reduce(operator.add, periods)


class PlainArms(NamedTuple):
    """The moments of the cohort and of the controls, and the number of controls.

    Each is a list, with one item in a panel and one for each period in cross-sections.
    """

    treated: list[ArmMoments]
    controls: list[ArmMoments]
    counts: list[Array]

    def logits(self, start: Array | float = np.nan) -> CohortLogits:
        """Start the logits of belonging to the cohort."""
        treated, controls = _pooled(self.treated), _pooled(self.controls)
        return CohortLogits.starting(treated, controls, start)


class ReweightedArm(NamedTuple):
    """The controls' moments under their odds, by period, and whether any is trimmed."""

    controls: list[ArmMoments]
    trimmed: Array


class GapFits(NamedTuple):
    """One period's `ArmMoments` of the reweighted controls, and its regressions."""

    reweighted: ArmMoments
    m0: OutcomeRegression
    m1: OutcomeRegression


@dataclass
class TwoPeriodEffects:
    """Some comparisons' effects, and all else that they take from their totals.

    Attributes
    ----------
    arms, logits, gaps
        The moments, the logits if there are any, and each period's other fits.
    target : ArmMoments
        The cohort in all periods, whose covariates the regressions are averaged over.
    separated : ndarray
        Whether each comparison fell back to "reg".
    trimmed : ndarray
        Whether some of its controls were too likely to be treated to have a weight.
    """

    arms: PlainArms
    logits: CohortLogits | None
    gaps: list[GapFits]
    target: ArmMoments
    separated: Array
    trimmed: Array

    @classmethod
    def of(
        cls,
        arms: PlainArms,
        estimator: str,
        logits: CohortLogits | None = None,
        by_odds: ReweightedArm | None = None,
    ) -> "TwoPeriodEffects":
        """Solve the regressions. One whose logit is separated uses "reg"."""
        target, reweighted = _pooled(arms.treated), arms.controls
        separated = trimmed = weighted = np.zeros(len(target.mass), dtype=bool)
        if logits is not None and by_odds is not None:
            empty = np.any([arm.mass == 0 for arm in by_odds.controls], axis=0)
            separated = logits.separated | empty
            weighted, reweighted = ~separated, by_odds.controls
            trimmed = by_odds.trimmed & weighted
            if separated.any():
                reweighted = by_comparison(
                    lambda new, old: np.where(weighted, new.T, old.T).T,
                    reweighted,
                    arms.controls,
                )
        regressed = separated | (target.x.shape[1] > 0 and estimator != "ipw")
        in_cohort = regressed & weighted & (len(reweighted) > 1)
        gaps = [
            GapFits(
                own,
                OutcomeRegression.of(controls, regressed),
                OutcomeRegression.of(treated, in_cohort),
            )
            for own, controls, treated in zip(
                reweighted, arms.controls, arms.treated, strict=True
            )
        ]
        return cls(arms, logits, gaps, target, separated, trimmed)

    @property
    def effects(self) -> Array:
        """Each comparison's estimate.

        mean_Ts(y - m1) + mean_T(m1 - m0) is the mean residual from m0 in Ts, plus the
        difference of the slopes times that of the covariates between T and Ts.
        """
        effects = np.zeros(len(self.separated))
        for sign, (reweighted, m0, m1) in zip(_SIGNS, self.gaps, strict=False):
            gap = m0.mean_residual(m1.arm) - m0.mean_residual(reweighted)
            effects += sign * gap
            effects += sign * total(m1.slopes - m0.slopes, self.target.x - m1.arm.x)
        return effects

    @property
    def exact(self) -> Array:
        """Whether a comparison has no more controls than its regression has coefficients."""
        periods = zip(self.gaps, self.arms.counts, strict=True)
        return np.any([g.m0.fitted & (n <= g.m0.rank + 1) for g, n in periods], axis=0)

    @property
    def unadjusted(self) -> Array:
        """Whether the cohort differs in a covariate that the controls cannot adjust for."""
        return np.any([g.m0.cannot_predict(self.target.x) for g in self.gaps], axis=0)

    @property
    def control_mass(self) -> Array:
        """The total sampling weight of each comparison's controls."""
        return np.sum([arm.mass for arm in self.arms.controls], axis=0)


class StackSums:
    """The sums over a stack's observations that the `TwoPeriodEffects` are found from."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.on_treated = stack.weights * stack.treated
        self.on_controls = stack.weights - self.on_treated
        self._design: Array | None = None
        self._odds: Array | None = None

    def by_period(self, weights: Array) -> list[Array]:
        """Split weights between the later and the base period, in cross-sections."""
        later = self.stack.later
        return [weights] if later is None else [weights * later, weights * ~later]

    def design(self, centre: Array) -> Array:
        """Return `centred_design`, where `centre` has the means of all the controls."""
        if self._design is None:
            self._design = centred_design(self.stack.x, centre)
        return self._design

    def odds(self, logits: CohortLogits) -> Array:
        """Return each observation's p / (1 - p), given logits that have stopped."""
        if self._odds is None:
            index = linear_index(self.design(logits.centre), logits.coefficients)
            self._odds = odds_of(index)
        return self._odds

    def by_odds(self, logits: CohortLogits) -> tuple[Array, Array]:
        """Return the controls' weights times their odds, and whether any is trimmed."""
        odds = self.odds(logits)
        weights, trimmed = self.on_controls * odds, np.zeros(len(odds), dtype=bool)
        if (likely := odds >= _TRIMMED_ODDS).any():
            trimmed = total(weights, likely) > 0
            weights[likely] = 0
        return weights, trimmed

    def _moments(self, weights: Array, products: bool) -> list[ArmMoments]:
        x, y = self.stack.x, self.stack.y
        return [ArmMoments.of(x, y, own, products) for own in self.by_period(weights)]

    def arms(self, products: bool = False) -> PlainArms:
        """Sum the cohort and the controls; with `products`, the cohort's in a panel too."""
        twice, covariates = self.stack.later is not None, self.stack.x.shape[1] > 0
        return PlainArms(
            self._moments(self.on_treated, twice or products),
            self._moments(self.on_controls, twice or covariates),
            [own.sum(axis=1) for own in self.by_period(self.on_controls > 0)],
        )

    def logit(self, logits: CohortLogits) -> LogitSums:
        """Evaluate the logits at their next coefficients."""
        design, weights = self.design(logits.centre), self.stack.weights
        return LogitSums.of(design, weights, self.on_treated, logits.coefficients)

    def reweighted(self, logits: CohortLogits) -> ReweightedArm:
        """Sum the controls under their odds."""
        weights, trimmed = self.by_odds(logits)
        return ReweightedArm(self._moments(weights, True), trimmed)

    def solved(self, estimator: str, start: Array) -> TwoPeriodEffects:
        """Take all the steps, if the stack has all of its comparisons' observations."""
        arms = self.arms()
        if estimator == "reg" or not self.stack.x.shape[1]:
            return TwoPeriodEffects.of(arms, estimator)
        logits = arms.logits(start)
        while logits.running.any():
            logits = logits.advanced(self.logit(logits))
        return TwoPeriodEffects.of(arms, estimator, logits, self.reweighted(logits))


class Gap(NamedTuple):
    """The observations of one period's gap, which has this `sign` in the effect.

    Attributes
    ----------
    fits : GapFits
        The totals.
    on_treated, on_controls : ndarray
        The sampling weights of the period's observations in each arm.
    shares : ndarray
        Each control's weight in mean_C.
    x, resid : ndarray
        Each observation's covariates less the controls' means, and its y - m0.
    """

    sign: int
    fits: GapFits
    on_treated: Array
    on_controls: Array
    shares: Array
    x: Array
    resid: Array

    @property
    def deviations(self) -> Array:
        """The residuals less their mean_C."""
        return self.resid - self.fits.m0.mean_residual(self.fits.reweighted)[:, None]

    @property
    def leverage(self) -> Array:
        """Each control's weight in its own prediction by m0."""
        return self.fits.m0.leverage(self.x, self.on_controls)


def _influence_on_mean(
    weights: Array, arm: ArmMoments, values: Array, mean: Array
) -> Array:
    """Return each observation's influence on the weighted `mean` of `values` in an arm."""
    terms = values - mean[:, None]
    terms *= weights
    terms *= reciprocal(arm.mass)[:, None]
    return terms


class TwoPeriodFit:
    """The observations of a stack, given the `TwoPeriodEffects` of its comparisons."""

    def __init__(self, rows: StackSums, found: TwoPeriodEffects) -> None:
        self.rows, self.stack, self.found = rows, rows.stack, found

    @cached_property
    def gaps(self) -> list[Gap]:
        """The observations' weights and residuals in each period."""
        rows, found, stack, gaps = self.rows, self.found, self.stack, []
        by_odds = rows.on_controls
        if found.logits is not None:
            by_odds = rows.by_odds(found.logits)[0]
            by_odds[found.separated] = rows.on_controls[found.separated]
        weights = map(rows.by_period, (rows.on_treated, rows.on_controls, by_odds))
        for sign, fits, *arms, own in zip(_SIGNS, found.gaps, *weights, strict=False):
            if found.logits is not None and stack.later is None:
                x = rows.design(found.logits.centre)[:, 1:]
            else:
                x = stack.x - fits.m0.arm.x[:, :, None]
            shares = own * reciprocal(fits.reweighted.mass)[:, None]
            resid = fits.m0.residuals(x, stack.y)
            gaps.append(Gap(sign, fits, arms[0], arms[1], shares, x, resid))
        return gaps

    @property
    def control_shares(self) -> Array:
        """Each observation's share of its comparison's controls."""
        if len(self.gaps) == 1:
            return self.gaps[0].shares
        return np.mean([gap.shares for gap in self.gaps], axis=0)

    def hidden_influence(self) -> Array:
        """Return what scales a control's influence for its leverage h, in a panel.

        The regression shrinks its residual by sqrt(1 - h). The small-sample correction
        makes up for sqrt(1 - s), where s is its share of the controls, and this for the rest.
        """
        (gap,) = self.gaps
        free = 1 - gap.leverage
        ratio = (1 - gap.shares) / np.where(free > 1e-8, free, np.inf)
        return self.influence() * (np.sqrt(ratio.clip(1)) - 1)

    def _through_cohort(self, gap: Gap) -> Array:
        """Return the influence on mean_Ts(y - m1) + mean_T(m1 - m0), if m0 were known."""
        (_, m0, m1), target = gap.fits, self.found.target
        if self.stack.later is None:
            mean = m0.mean_residual(target)
            return _influence_on_mean(gap.on_treated, target, gap.resid, mean)
        x = self.stack.x - m1.arm.x[:, :, None]
        resid, apart = m1.residuals(x, self.stack.y), target.x - m1.arm.x
        own = linear_index(x, times(m1.inverse, apart))
        own += reciprocal(m1.arm.mass)[:, None]
        own *= gap.on_treated * resid
        predicted = linear_index(x, m1.slopes - m0.slopes)
        mean = total(apart, m1.slopes - m0.slopes)
        return own + _influence_on_mean(self.rows.on_treated, target, predicted, mean)

    def influence(self) -> Array:
        """Return each observation's influence: on the means, then through each first stage.

        On a quantity with the gradient g in its coefficients, that through the regression
        is w e x' (X'WX)^-1 g, and that through the logit is w (D - p) z' H^-1 g.
        """
        found, each = self.found, []
        for gap in self.gaps:
            reweighted, m0, _ = gap.fits
            own, on_mean = self._through_cohort(gap), gap.deviations
            on_mean *= gap.shares
            own -= on_mean
            if m0.fitted.any():
                direction = times(m0.inverse, reweighted.x - found.target.x)
                own += linear_index(gap.x, direction) * gap.on_controls * gap.resid
            each.append(own)
        influence = each[0] if len(each) == 1 else each[0] - each[1]
        if (logits := found.logits) is not None:
            gradient = ~found.separated[:, None] * sum(
                gap.sign * gap.fits.reweighted.covariances(gap.fits.m0.slopes)
                for gap in self.gaps
            )
            direction = times(logits.inverse[:, :, 1:], gradient)
            odds = self.rows.odds(logits)
            scores = self.rows.on_treated - self.rows.on_controls * odds
            scores /= 1 + odds
            scores *= linear_index(self.rows.design(logits.centre), direction)
            influence -= scores
        return influence
