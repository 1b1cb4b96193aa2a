"""The Poisson pseudo-likelihood, for any outcome that is not negative."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..linalg.groups import Groups
from ..support.errors import PanelDataError
from ..support.types import Array
from .newton import iteration_limit
from .single_index import Maximum, maximise

# With several effects, the starting values rescale each of them this many times.
_SCALINGS = 3
# The index is held this near the log of the mean outcome, so that exp() stays finite.
_INDEX_BOUND = 200.0


def require_not_negative(y: Array, name: str) -> None:
    """Refuse an outcome with negative values."""
    if (lowest := y.min()) < 0:
        raise PanelDataError(
            f"family='poisson' needs {name!r} to be zero or more, but it holds {lowest:g}. "
            "Pass the outcome itself and not its logarithm, or use fe."
        )


def log_likelihood(y: Array, index: Array, weights: Array | None) -> float:
    """Return the Poisson log-likelihood, with the gamma function for the factorial."""
    terms = y * index - np.exp(index) - special.gammaln(y + 1)
    return float(terms.sum() if weights is None else weights @ terms)


def scaled_index(
    y: Array, offset: Array, effects: Sequence[Groups], weights: Array | None
) -> Array:
    """Add effects to the offset that nearly match each level's total outcome.

    For one effect the match is exact, and this is the fit without slopes.
    """
    index = offset - offset.max() if effects else offset
    for _ in range(_SCALINGS if len(effects) > 1 else 1):
        for effect in effects:
            fitted = effect.sum(np.exp(index.clip(-_INDEX_BOUND)), weights)
            index = index + effect.expand(np.log(effect.sum(y, weights) / fitted))
    return index


@dataclass
class PoissonLikelihood:
    """The sum of ``y (index - log y) - exp(index)``.

    This is the log-likelihood up to a constant. The constant is chosen so that the tests
    of convergence do not depend on the outcome's units.
    """

    y: Array
    weights: Array | None

    def __post_init__(self) -> None:
        self.zero = self.y == 0
        self.logs = np.log(np.where(self.zero, 1.0, self.y))
        self.centre = np.log(self.y.mean())

    def at(self, index: Array) -> tuple[float, Array, Array]:
        """Return the objective, the working residuals and the curvature."""
        index = index.clip(self.centre - _INDEX_BOUND, self.centre + _INDEX_BOUND)
        mean = np.exp(index)
        terms = self.y * (index - self.logs) - mean
        if self.weights is None:
            return float(terms.sum()), self.y / mean - 1, mean
        return float(self.weights @ terms), self.y / mean - 1, self.weights * mean

    def negligible_rise(self, llf: float) -> float:
        """Return a rise that is too small to matter."""
        return 1e-9 * abs(llf)

    def improvement(self, change: Array) -> Array:
        """Sign a change: a zero gains as its mean falls, and others lose either way."""
        return np.where(self.zero, -change, -np.abs(change))

    def is_perfect(self, index: Array) -> bool:
        """Say no, since a positive outcome is never fitted better in the limit."""
        return False

    def concentrated(self, index: Array, effect: Groups) -> Array | None:
        """Add to the index the best effect for each group, whose rows are consecutive."""
        index = index - effect.expand(np.maximum.reduceat(index, effect.first))
        index = scaled_index(self.y, index, [effect], self.weights)
        if effect.slopes is None:
            return index
        start, x = (np.zeros(0), index), np.zeros((len(index), 0))
        with iteration_limit(None):
            fit = maximise(self, start, x, [], "", [effect])
        return fit.index if fit.converged else None


def fit_poisson(
    y: Array,
    x: Array,
    names: Sequence[str],
    outcome: str,
    effects: Sequence[Groups],
    weights: Array | None,
    offset: Array,
) -> Maximum:
    """Maximise the pseudo-likelihood of ``E(y) = exp(x'b + effects + offset)``."""
    start = np.zeros(x.shape[1]), scaled_index(y, offset, effects, weights)
    return maximise(PoissonLikelihood(y, weights), start, x, names, outcome, effects)
