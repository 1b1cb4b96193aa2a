"""The outcome regression and the propensity score, for a stack of comparisons.

Arrays have the comparisons first and the observations last. Each fit has a method
``influence(gradient)``: each observation's influence, through the fit's coefficients, on
a quantity that has this gradient in them.
"""

from dataclasses import dataclass

import numpy as np

from ....support.types import Array

#: A direction with less than this share of the variance is collinear with the others.
_COLLINEAR = 1e-11
#: R's did refuses a comparison in which a probability of treatment reaches this.
_CERTAIN = 0.999
_MAX_STEPS = 60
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


def _log_likelihood(index: Array, treated: Array, weights: Array) -> Array:
    softplus = np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index)))
    return total(weights, treated * index - softplus)


def _step_lengths(index: Array, move: Array, treated: Array, weights: Array) -> Array:
    """Halve each Newton step until it raises the likelihood.

    A step that moves no index by more than one always does.
    """
    lengths, reach = (
        np.ones(len(index)),
        np.maximum(move.max(axis=1), -move.min(axis=1)),
    )
    if (reach > 1).any():
        before = _log_likelihood(index, treated, weights)
        while True:
            after = _log_likelihood(index + lengths[:, None] * move, treated, weights)
            if not (worse := (after < before) & (lengths * reach > 1)).any():
                break
            lengths[worse] /= 2
    return lengths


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
        mass = (on_treated := weights * treated).sum(axis=1)
        constant = np.zeros_like(start)
        constant[:, 0] = np.log(mass / (weights - on_treated).sum(axis=1))
        coefficients = np.where(np.isnan(start), constant, start)
        index = linear_index(design, coefficients)
        odds, expected, spread, scores = np.empty(
            (4, *index.shape)
        )  # reused, for speed
        for _ in range(_MAX_STEPS):
            largest = index.max(axis=1)
            np.exp(index if largest.max() < 40 else index.clip(max=40), out=odds)
            np.add(odds, 1, out=spread)
            np.divide(odds, spread, out=expected)
            expected *= weights  # w p
            np.divide(expected, spread, out=spread)  # w p (1 - p)
            np.subtract(on_treated, expected, out=scores)
            inverse, gradient = (
                _inverse(_gram(design, spread))[0],
                moments(design, scores),
            )
            step = (
                np.einsum("cij,cj->ci", inverse, gradient)
                * (largest < _MAX_INDEX)[:, None]
            )
            move = linear_index(design, step)
            if not (moving := total(step, gradient) > _TOLERANCE * mass).any():
                break
            lengths = _step_lengths(index, move, treated, weights)[:, None]
            coefficients += lengths * step
            index += move if lengths.min() == 1 else lengths * move
        # The last step is too small to change the errors, and doubles the digits of the odds.
        odds *= np.exp(move.clip(-1, 1, out=move), out=move)
        separated = moving | (largest >= np.log(_CERTAIN / (1 - _CERTAIN)))
        return cls(design, coefficients, odds, scores, inverse, separated)

    def influence(self, gradient: Array) -> Array:
        """Return w (D - p) z' H^-1 g, for the gradient g."""
        direction = np.einsum("cij,cj->ci", self.inverse, gradient)
        return self.scores * linear_index(self.design, direction)
