"""The two parts of the bias of a model with fixed effects (Fernandez-Val and Weidner 2016).

Each effect is estimated from few rows, and its noise shifts the slopes' score in two ways.
The noise is passed through a curved likelihood, and it is correlated with regressors that
respond to past errors. Both shifts are sums over rows of the demeaned regressors times a
multiplier, which these functions return. With H the information, the corrected slopes are ::

    b + H^-1 X~' (curvature_multiplier + weights * past_scores)

In the formulas, F is the mean as a function of the index, f its derivative, and
h = f / Var(y). A row's score is v = h (y - F), and its information is w = h f. a is its
sampling weight, which the paper does not have.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ....formula.operators import Cells
from ....linalg.groups import Groups
from ....panel.data import Panel
from ....support.types import Array

# The information is floored so that a row far in a tail cannot divide by zero.
_LEAST_INFORMATION = 1e-30


class ScoreTerms(NamedTuple):
    """Each row's v and w, with z = h f' and c = h' f. None includes the sampling weight."""

    score: Array
    information: Array
    z: Array
    c: Array | None = None  # zero for the logit and Poisson, whose h is 1


def score_terms(y: Array, index: Array, link: str) -> ScoreTerms:
    """Evaluate the terms of a logit, probit or Poisson model at an index."""
    if link == "log":
        mean = np.exp(index).clip(_LEAST_INFORMATION)
        return ScoreTerms(y - mean, mean, mean)
    if link == "logit":
        mean = special.expit(index)
        w = (mean * special.expit(-index)).clip(_LEAST_INFORMATION)
        return ScoreTerms(y - mean, w, w * (1 - 2 * mean))
    # f / F and f / (1 - F), exact far into the tails. Their sum is h.
    up, down = (
        np.sqrt(2 / np.pi) / special.erfcx(side * np.sqrt(0.5) * index)
        for side in (-1, 1)
    )
    w = (up * down).clip(_LEAST_INFORMATION)
    return ScoreTerms(
        np.where(y == 1, up, -down), w, -index * w, w * (up - down - index)
    )


class LevelInformation(NamedTuple):
    """The sums of a w and of a^2 w at each level of an effect. Partitions' sums add up."""

    total: Array
    spread: Array

    @classmethod
    def of(
        cls, effect: Groups, terms: ScoreTerms, a: Array | None
    ) -> "LevelInformation":
        """Sum the rows of a panel, or of one partition."""
        total = effect.sum(terms.information, a)
        return cls(total, total if a is None else effect.sum(terms.information, a**2))

    @property
    def variances(self) -> Array:
        """The variance of each estimated effect, sum(a^2 w) / sum(a w)^2, or else zero."""
        return self.spread / np.where(self.total > 0, self.total, 1) ** 2


def curvature_multiplier(
    effects: Sequence[Groups],
    terms: ScoreTerms,
    a: Array | None,
    shared: Sequence[LevelInformation] = (),
) -> Array:
    """Return the multiplier for the bias from the likelihood's curvature.

    Without weights it is z / (2 sum(w)) for each effect, where the sum is over the rows of
    the same level. That gives the paper's B and D, without the lags. With weights, the
    effect's variance V and its covariance with a row's score no longer cancel c::

        a [V z / 2 + c (V - a / sum(a w))]

    In a partition, `shared` has the whole frame's sums for the last of the effects.
    """
    own = effects[: len(effects) - len(shared)]
    levels = [*(LevelInformation.of(effect, terms, a) for effect in own), *shared]
    total = np.zeros(len(terms.z))
    for effect, sums in zip(effects, levels, strict=True):
        variance = effect.expand(sums.variances)
        total += variance * terms.z / 2
        if a is not None and terms.c is not None:
            total += terms.c * (variance - a / effect.expand(sums.total))
    return total if a is None else a * total


def past_scores(
    panel: Panel, rows: Array | None, scores: Array, weights: Array | None, lags: int
) -> Array:
    """Return the part of each unit effect's error that is due to the last few periods.

    ::

        sum over l = 1..lags of  T_i / (T_i - l) * scores(t - l) / sum over t of weights(t)

    T_i counts the unit's rows. Lags follow the calendar, so one that falls in a gap adds
    nothing. `rows` are the panel's rows that have a score, and `scores` may have columns.
    """
    total = np.zeros(scores.shape)
    if not lags:
        return total
    unit, time = panel.unit, panel.periods
    if rows is not None:
        unit, time = unit.select(rows), time.take(rows)
    cells, counts, mass = Cells(unit, time), unit.counts, unit.total(weights)
    for lag in range(1, lags + 1):
        before = cells.shift(lag)
        factor = unit.expand(counts / np.maximum(counts - lag, 1) / mass) * (
            before >= 0
        )
        total += (scores[before].T * factor).T
    return total
