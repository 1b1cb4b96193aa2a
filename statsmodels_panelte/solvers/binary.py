"""Logit and probit with absorbed effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.groups import Groups
from ..support.types import Array
from .binary_likelihood import LINKS, best_effects, likelihood, quick_start
from .single_index import Maximum, maximise


@dataclass
class BinaryLikelihood:
    """The sum of log F(sign * index), with `sign` 1 for a success and -1 for a failure."""

    sign: Array
    weights: Array | None
    link: str

    @classmethod
    def of(cls, y: Array, weights: Array | None, link: str) -> "BinaryLikelihood":
        """Build the likelihood of an outcome of zeros and ones."""
        return cls(2 * y.astype(np.int8) - 1, weights, link)

    def at(self, index: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, the working residuals and the curvature."""
        return likelihood(self.sign, index, self.weights, self.link)

    def negligible_rise(self, llf: float) -> float:
        """Return a rise that is no more than rounding error."""
        mean_weight = 1 if self.weights is None else self.weights.mean()
        return 1e-12 * max(abs(llf), 1e-3 * mean_weight)

    def improvement(self, change: Array) -> Array:
        """Sign a change: a success gains as its index rises, and a failure loses."""
        return self.sign * change

    def is_perfect(self, index: Array) -> bool:
        """Tell whether the index has the outcome's sign in every row."""
        return bool((self.sign * index).min() > 0)

    def concentrated(self, index: Array, effect: Groups) -> Array | None:
        """Add to the index the best effect for each group."""
        return best_effects(self.sign, index, effect, self.weights, self.link)


def _start(
    sign: Array, x: Array, effects: Sequence[Groups], weights: Array | None, link: str
) -> tuple[Array, Array]:
    """Return starting slopes, and the index that goes with them."""
    if not effects:
        return np.zeros(x.shape[1]), np.zeros(len(sign))
    largest = max(effects, key=lambda effect: effect.size)
    levels = LINKS[link][1](largest.mean(sign > 0, weights))
    near = None
    if len(effects) == 1:
        near = quick_start(sign, x, largest, levels, weights, link)
    return near or (np.zeros(x.shape[1]), largest.expand(levels))


def fit_binary(
    y: Array,
    x: Array,
    names: Sequence[str],
    outcome: str,
    effects: Sequence[Groups],
    weights: Array | None = None,
    link: str = "logit",
    overwrite: bool = False,
) -> Maximum:
    """Maximise the likelihood of ``P(y = 1) = F(x'b + effects)``.

    `y` must vary in every group; see `informative_rows`. The other arguments, and the error
    under separation, are those of `maximise`.
    """
    own = BinaryLikelihood.of(y, weights, link)
    start = _start(own.sign, x, effects, weights, link)
    return maximise(own, start, x, names, outcome, effects, overwrite)
