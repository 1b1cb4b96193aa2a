"""The outcome regression and the propensity score, for a stack of comparisons.

Arrays have the comparisons first and the observations last. Each fit has a method
``influence(gradient)``: each observation's influence, through the fit's coefficients, on
a quantity that has this gradient in them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....solvers.newton import NewtonProblem, newton
from ....support.types import Array

#: A direction with less than this share of the variance is collinear with the others.
_COLLINEAR = 1e-11
#: R's did refuses a comparison in which a probability of treatment reaches this.
_CERTAIN = 0.999
#: Newton's method stops when it would gain less log-likelihood per unit of treated weight.
_TOLERANCE = 1e-15
_MAX_INDEX = 20.0


def total(weights: Array, values: Array) -> Array:
    """Sum `values` times `weights` within each comparison."""
    return np.einsum("cn,cn->c", weights, values)


def shares(weights: Array) -> Array:
    """Scale each comparison's weights to sum to one; zeros stay zeros."""
    sums = weights.sum(axis=1, keepdims=True)
    return weights * (1 / np.where(sums > 0, sums, 1))


def moments(design: Array, values: Array) -> Array:
    """Return Z'v for each comparison."""
    return (design @ values[:, :, None])[:, :, 0]


def linear_index(design: Array, coefficients: Array) -> Array:
    """Return Zb for each comparison."""
    return (coefficients[:, None, :] @ design)[:, 0]


def _gram(design: Array, weights: Array) -> Array:
    if len(design) > 1:
        return (design * weights[:, None]) @ design.swapaxes(1, 2)
    # For one long design, products with vectors are faster than one of thin matrices.
    columns, gram = design[0], np.zeros((design.shape[1],) * 2)
    for j, column in enumerate(columns):
        gram[j, j:] = gram[j:, j] = columns[j:] @ (column * weights[0])
    return gram[None]


def _inverse(gram: Array) -> tuple[Array, Array]:
    """Return a generalised inverse that does not depend on the scales, and the rank."""
    diagonal = np.einsum("cii->ci", gram)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    kept, vectors = values > _COLLINEAR, vectors * scale[:, :, None]
    inverse = vectors / np.where(kept, values, np.inf)[:, None] @ vectors.swapaxes(1, 2)
    return inverse, kept.sum(axis=1)


def centred_design(x: Array, weights: Array) -> Array:
    """Return a constant, and the covariates less their means under these weights.

    A covariate that is constant among the observations with a weight is exactly zero there.
    """
    design = np.empty((len(x), x.shape[1] + 1, x.shape[2]))
    design[:, 0] = 1
    one_observation = x[np.arange(len(x)), :, weights.argmax(axis=1)]
    np.subtract(x, one_observation[:, :, None], out=design[:, 1:])
    design[:, 1:] -= moments(design[:, 1:], shares(weights))[:, :, None]
    return design


class OutcomeRegression:
    """Weighted least squares of the outcome on the covariates.

    Attributes
    ----------
    design : ndarray
        From `centred_design`, under the same weights.
    weights : ndarray
        Positive for the observations that are fitted. A comparison whose weights are all
        zero predicts zero.
    fitted, resid : ndarray
        The predictions and residuals of all the observations.
    """

    def __init__(self, design: Array, y: Array, weights: Array) -> None:
        self.design, self.weights = design, weights
        self._gram = _gram(design, weights)
        self._inverse, self._rank = _inverse(self._gram)
        self.fitted = linear_index(design, self._solve(moments(design, weights * y)))
        self.resid = y - self.fitted

    def _solve(self, vectors: Array) -> Array:
        return np.einsum("cij,cj->ci", self._inverse, vectors)

    def influence(self, gradient: Array) -> Array:
        """Return w e z' (Z'WZ)^-1 g, for the gradient g."""
        return (
            self.weights * self.resid * linear_index(self.design, self._solve(gradient))
        )

    @property
    def leverage(self) -> Array:
        """Each observation's weight in its own prediction."""
        return self.weights * ((self._inverse @ self.design) * self.design).sum(axis=1)

    @property
    def exact(self) -> Array:
        """Whether there are too few observations to leave a residual."""
        return (self._rank > 0) & (np.count_nonzero(self.weights, axis=1) <= self._rank)

    def cannot_predict(self, weights: Array) -> Array:
        """Tell where the mean prediction under `weights` needs a slope that is unknown."""
        unknown = (self._rank > 0) & (self._rank < self.design.shape[1])
        if not unknown.any():
            return unknown
        mean = moments(self.design, weights)
        missed = mean - np.einsum("cij,cj->ci", self._gram, self._solve(mean))
        sizes = np.abs(self.design).max(axis=2)
        return unknown & (np.abs(missed) > 1e-6 * sizes).any(axis=1)


@dataclass
class _CohortLogitPoint:
    """The coefficients b and the index Zb.

    `reach` is the largest change of an index in the move that led here. The
    `log_likelihood` is computed only if a step has to be checked.
    """

    coefficients: Array
    index: Array
    reach: Array | float = 0.0
    log_likelihood: Array | None = None


@dataclass
class _CohortLogitStep:
    """A Newton step, and what was computed on the way to it.

    Attributes
    ----------
    coefficients, index : ndarray
        The changes in b and in Zb.
    inverse : ndarray
        The inverse of the information matrix.
    largest : ndarray
        Each comparison's largest index before the step.
    moving : ndarray
        Whether each comparison has yet to converge.
    """

    coefficients: Array
    index: Array
    inverse: Array
    largest: Array
    moving: Array


class _CohortLogits(NewtonProblem[_CohortLogitPoint, _CohortLogitStep]):
    """The logits of a stack of comparisons, as one batch for `newton`.

    `latest`, `odds` and `scores` belong to the last point from which a step was computed.
    The arrays are overwritten at each step, which is faster than making new ones.
    """

    max_steps = 60
    max_halvings = 1024  # enough to bring the reach of any finite step down to one
    latest: _CohortLogitStep

    def __init__(self, design: Array, treated: Array, weights: Array) -> None:
        self.design, self.treated, self.weights = design, treated, weights
        self.on_treated = weights * treated
        self.mass = self.on_treated.sum(axis=1)
        self.odds, self.scores, self._expected, self._spread = np.empty(
            (4, *weights.shape)
        )

    def starting_point(self, start: Array) -> _CohortLogitPoint:
        """Start from `start`, or where it is NaN from the fit of a constant alone."""
        constant = np.zeros_like(start)
        on_controls = self.weights - self.on_treated
        constant[:, 0] = np.log(self.mass / on_controls.sum(axis=1))
        coefficients = np.where(np.isnan(start), constant, start)
        return _CohortLogitPoint(coefficients, linear_index(self.design, coefficients))

    def step(self, point: _CohortLogitPoint) -> _CohortLogitStep:
        """Return H^-1 Z'w(D - p); a comparison that is separated stays where it is."""
        index, expected, spread = point.index, self._expected, self._spread
        largest = index.max(axis=1)
        np.exp(index if largest.max() < 40 else index.clip(max=40), out=self.odds)
        np.add(self.odds, 1, out=spread)
        np.divide(self.odds, spread, out=expected)
        expected *= self.weights  # w p
        np.divide(expected, spread, out=spread)  # w p (1 - p)
        np.subtract(self.on_treated, expected, out=self.scores)
        inverse = _inverse(_gram(self.design, spread))[0]
        gradient = moments(self.design, self.scores)
        change = np.einsum("cij,cj->ci", inverse, gradient)
        change *= (largest < _MAX_INDEX)[:, None]
        moving = total(change, gradient) > _TOLERANCE * self.mass
        self.latest = _CohortLogitStep(
            change, linear_index(self.design, change), inverse, largest, moving
        )
        return self.latest

    def solution(
        self, point: _CohortLogitPoint, step: _CohortLogitStep
    ) -> _CohortLogitPoint | None:
        """Stop when no comparison would gain from its step."""
        return None if step.moving.any() else point

    def move(
        self, point: _CohortLogitPoint, step: _CohortLogitStep, length: Any
    ) -> _CohortLogitPoint:
        """Move the coefficients and the index."""
        lengths = np.reshape(length, (-1, 1))
        return _CohortLogitPoint(
            point.coefficients + lengths * step.coefficients,
            point.index + (step.index if lengths.min() == 1 else lengths * step.index),
            length * np.maximum(step.index.max(axis=1), -step.index.min(axis=1)),
        )

    def accepts(
        self, point: _CohortLogitPoint, step: _CohortLogitStep, trial: _CohortLogitPoint
    ) -> bool | Array:
        """Accept a step that raises the likelihood.

        A step that moves no index by more than one always does.
        """
        if not np.any(far := trial.reach > 1):
            return True
        return ~(far & (self._log_likelihood(trial) < self._log_likelihood(point)))

    def _log_likelihood(self, point: _CohortLogitPoint) -> Array:
        if point.log_likelihood is None:
            index = point.index
            softplus = np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index)))
            point.log_likelihood = total(self.weights, self.treated * index - softplus)
        return point.log_likelihood


@dataclass
class PropensityScore:
    """A weighted logit of belonging to the cohort on the covariates.

    Attributes
    ----------
    design, coefficients : ndarray
        Z and b.
    odds : ndarray
        Each observation's p / (1 - p).
    scores : ndarray
        Each observation's w (D - p).
    inverse : ndarray
        The inverse of the information matrix.
    separated : ndarray
        Whether the covariates tell some treated observations from all the controls, so
        that no weighting can balance them. Controls that are unlike all the treated do
        no harm, and get odds of zero.
    """

    design: Array
    coefficients: Array
    odds: Array
    scores: Array
    inverse: Array
    separated: Array

    @classmethod
    def fit(
        cls, design: Array, treated: Array, weights: Array, start: Array
    ) -> "PropensityScore":
        """Maximise the likelihoods by Newton's method, from `start` where it is not NaN."""
        logits = _CohortLogits(design, treated, weights)
        point, _ = newton(logits, logits.starting_point(start))
        last, odds = logits.latest, logits.odds
        # The last step is too small to change the errors, and doubles the digits of the odds.
        odds *= np.exp(last.index.clip(-1, 1, out=last.index), out=last.index)
        separated = last.moving | (last.largest >= np.log(_CERTAIN / (1 - _CERTAIN)))
        return cls(
            design, point.coefficients, odds, logits.scores, last.inverse, separated
        )

    def influence(self, gradient: Array) -> Array:
        """Return w (D - p) z' H^-1 g, for the gradient g."""
        direction = np.einsum("cij,cj->ci", self.inverse, gradient)
        return self.scores * linear_index(self.design, direction)
