"""The Poisson pseudo-likelihood, for any outcome that is not negative."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..linalg.groups import Groups
from ..support.errors import PanelDataError
from ..support.types import Array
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


def positive_levels(y: Array, effects: Sequence[Groups]) -> tuple[Array, list[int]]:
    """Mask the rows whose every level has a positive outcome; count the rest by effect."""
    kept, lost = np.ones(len(y), dtype=bool), []
    for effect in effects:
        empty = kept & ~effect.expand(effect.any(y > 0))
        lost.append(int(empty.sum()))
        kept &= ~empty
    return kept, lost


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
class _PoissonLikelihood:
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
        index = index.clip(self.centre - _INDEX_BOUND, self.centre + _INDEX_BOUND)
        mean = np.exp(index)
        terms = self.y * (index - self.logs) - mean
        if self.weights is None:
            return float(terms.sum()), self.y / mean - 1, mean
        return float(self.weights @ terms), self.y / mean - 1, self.weights * mean

    def negligible_rise(self, llf: float) -> float:
        return 1e-9 * abs(llf)

    def improvement(self, change: Array) -> Array:
        # A zero gains as its mean falls; any other row loses by a move either way.
        return np.where(self.zero, -change, -np.abs(change))

    def is_perfect(self, index: Array) -> bool:
        return False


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
    fit = maximise(_PoissonLikelihood(y, weights), start, x, names, outcome, effects)
    fit.llf = log_likelihood(y, fit.index, weights)
    return fit


def refit_poisson_effects(
    y: Array,
    index: Array,
    outcome: str,
    effects: Sequence[Groups],
    weights: Array | None,
) -> Maximum:
    """Maximise the pseudo-likelihood over the effects alone, with `index` as an offset."""
    return fit_poisson(y, np.zeros((len(y), 0)), [], outcome, effects, weights, index)
