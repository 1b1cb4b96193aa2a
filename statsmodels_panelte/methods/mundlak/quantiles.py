"""Each arm's quantiles on the overlap set, on one split (section 4.1)."""

from dataclasses import dataclass

import numpy as np

from ...stages.cross_fitting.repeats import SplitEstimate
from ...support.cautions import Caution
from ...support.types import Array
from .averages import EFFECT, Contrast, weighted_mean
from .cautions import ties_at_quantile
from .nuisance import FirstStage
from .outcomes import CentredOutcome

# Tied outcomes with more than this share of the weight draw a caution.
_LARGEST_ATOM = 0.05


@dataclass
class _Distribution:
    """Sorted values with weights that add up to one."""

    values: Array
    weights: Array

    def quantile(self, level: float) -> float:
        """Return the least value at which the distribution function reaches `level`."""
        place = int(np.searchsorted(np.cumsum(self.weights), level - 1e-10))
        return self.values[min(place, len(self.values) - 1)]

    def sparsity(self, point: float) -> float:
        """Return one over a Gaussian kernel density, with Silverman's bandwidth."""
        centred = self.values - self.weights @ self.values
        spread = np.sqrt(self.weights @ centred**2)
        spread = min(
            spread, (self.quantile(0.75) - self.quantile(0.25)) / 1.34 or spread
        )
        if not spread > 0:
            return 0.0
        width = 0.9 * spread * (self.weights @ self.weights) ** 0.2
        kernel = np.exp(-0.5 * ((self.values - point) / width) ** 2)
        return width * np.sqrt(2 * np.pi) / (self.weights @ kernel)


def _augmentation(stage: FirstStage, below: Array, arm: int) -> tuple[float, Array]:
    """Return the term that makes the estimate of P(Y(arm) <= c) doubly robust.

    Its influence is returned too. The term is the mean over the overlap set of a linear
    model's predictions of `below`, less their inverse-propensity weighted mean. With it,
    the error of a learner for the propensity score has no first-order effect.
    """
    weights, inverse = stage.sample.weights, stage.inverse_weights(arm)
    fitted = stage.design.linear_model(arm).predict(below)
    shift, terms = 0.0, np.zeros(len(below))
    for sign, factor in ((1, stage.inside), (-1, inverse)):
        factor = factor / (weights @ factor)
        mean = weights @ (factor * fitted)
        shift, terms = shift + sign * mean, terms + sign * factor * (fitted - mean)
    return shift, terms


def _arm_quantiles(
    stage: FirstStage, levels: Array, arm: int, warnings: list[Caution]
) -> SplitEstimate:
    """Estimate the quantiles c(q) of Y(arm) on the overlap set (section 4.1).

    For each q in `levels`, c solves::

        E[A 1(W = arm) 1(Y <= c) / P(W = arm | x, s)] = q E[A]

    Its influence is minus that of the distribution function at c, over the density there.
    """
    y, weights = stage.y, stage.sample.weights * stage.inverse_weights(arm)
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(y[rows])]
    distribution = _Distribution(y[rows], weights[rows] / weights.sum())
    points, columns = [], []
    for level in levels:
        point = distribution.quantile(level)
        below = (y <= point).astype(float)
        terms = weighted_mean(stage, below, {arm: 1}).terms
        if stage.settings.propensity is not None:
            shift, extra = _augmentation(stage, below, arm)
            point = distribution.quantile(level - shift)
            terms += extra
        columns.append(-distribution.sparsity(point) * stage.sample.group_totals(terms))
        points.append(point)
        tied = distribution.weights[distribution.values == point]
        if len(tied) > 1 and tied.sum() > _LARGEST_ATOM:
            warnings.append(ties_at_quantile(stage.panel.outcome, float(point)))
    return SplitEstimate(np.array(points), np.column_stack(columns))


def quantiles(
    levels: Array, contrasts: list[Contrast], warnings: list[Caution], stage: FirstStage
) -> SplitEstimate:
    """Contrast the arms' quantiles at each level, and append any cautions to `warnings`."""
    arms = [_arm_quantiles(stage, levels, arm, warnings) for arm in (0, 1)]
    signs = np.array([[own.get(arm, 0) for own in contrasts] for arm in (0, 1)])
    values, influence = (
        np.stack(part, axis=-1) @ signs for part in zip(*arms, strict=True)
    )
    return SplitEstimate(values.ravel(), influence.reshape(len(influence), -1))


def level_gap(outcome: CentredOutcome, stage: FirstStage) -> SplitEstimate:
    """Compare the arms' weighted means of the groups' levels, which should be equal."""
    levels = stage.sample.groups.expand(outcome.on(stage).levels)
    gap, terms, _ = weighted_mean(stage, levels, EFFECT)
    if stage.settings.propensity is not None:
        for arm, sign in EFFECT.items():
            shift, extra = _augmentation(stage, levels, arm)
            gap, terms = gap + sign * shift, terms + sign * extra
    return SplitEstimate(np.array([gap]), stage.sample.group_totals(terms)[:, None])
