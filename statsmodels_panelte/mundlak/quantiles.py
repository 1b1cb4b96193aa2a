"""Quantile treatment effects on the overlap set (section 4.1)."""

from dataclasses import dataclass

import numpy as np

from ..inference.estimate import Description, Estimate
from ..panel.data import Panel
from ..support.errors import show
from ..support.types import Array
from .averages import weighted_mean
from .default_models import cross_fit_linear
from .estimator import group_scores
from .nuisance import FirstStage
from .options import MundlakSettings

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
    """Return the doubly robust term for P(Y(arm) <= c), and its influence.

    A learner's error has no influence function. This term, from a linear model
    of the event, makes the estimate insensitive to that error.
    """
    weights, inverse = stage.sample.weights, stage.inverse_weights()[1 - arm]
    fitted = cross_fit_linear(stage.design, below, stage.sample.d == arm)
    shift, terms = 0.0, np.zeros(len(below))
    for sign, factor in ((1, stage.inside), (-1, inverse)):
        factor = factor / (weights @ factor)
        mean = weights @ (factor * fitted)
        shift, terms = shift + sign * mean, terms + sign * factor * (fitted - mean)
    return shift, terms


def _arm_quantiles(
    stage: FirstStage, levels: Array, arm: int
) -> tuple[Array, Array, list[str]]:
    """Solve E[A 1(W = arm) 1(Y <= c) / P(W = arm | X, S)] = q E[A] for each q."""
    y, weights = stage.raw_y, stage.sample.weights * stage.inverse_weights()[1 - arm]
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(y[rows])]
    distribution = _Distribution(y[rows], weights[rows] / weights.sum())
    points, terms, warnings = [], np.empty((len(y), len(levels)), order="F"), []
    for j, level in enumerate(levels):
        point = distribution.quantile(level)
        below = (y <= point).astype(float)
        terms[:, j] = weighted_mean(stage, below, arm)[1]
        if stage.settings.propensity is not None:
            shift, extra = _augmentation(stage, below, arm)
            point = distribution.quantile(level - shift)
            terms[:, j] += extra
        terms[:, j] *= -distribution.sparsity(point)
        points.append(point)
        tied = distribution.weights[distribution.values == point]
        if len(tied) > 1 and tied.sum() > _LARGEST_ATOM:
            warnings.append(
                f"Many rows of {stage.panel.outcome!r} equal {show(point)}, where a "
                "quantile falls. Its standard error assumes a continuous outcome."
            )
    return np.array(points), terms, warnings


def quantiles_of(stage: FirstStage, levels: Array) -> Estimate:
    """Estimate the differences between the quantiles of Y(1) and of Y(0)."""
    treated, control = (_arm_quantiles(stage, levels, arm) for arm in (1, 0))
    names = [f"quantile {j}" for j in range(len(levels))]
    return Estimate(
        params=treated[0] - control[0],
        names=names,
        causal=names,
        about=Description(warnings=list(dict.fromkeys(treated[2] + control[2]))),
        **group_scores(stage, treated[1] - control[1]),
    )


def quantile_estimate(
    panel: Panel, settings: MundlakSettings, levels: Array
) -> Estimate:
    """Run every stage, as the bootstrap must."""
    return quantiles_of(FirstStage.of(panel, settings), levels)
