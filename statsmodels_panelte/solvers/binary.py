"""Logit and probit with absorbed effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.groups import Groups
from ..support.types import Array
from .binary_likelihood import LINKS, likelihood, quick_start
from .single_index import Maximum, maximise


@dataclass
class _BinaryLikelihood:
    """The sum of log F(sign * index), with `sign` 1 for a success and -1 for a failure."""

    sign: Array
    weights: Array | None
    link: str

    def at(self, index: Array) -> tuple[float, Array, Array]:
        return likelihood(self.sign, index, self.weights, self.link)

    def negligible_rise(self, llf: float) -> float:
        mean_weight = 1 if self.weights is None else self.weights.mean()
        return 1e-12 * max(abs(llf), 1e-3 * mean_weight)

    def improvement(self, change: Array) -> Array:
        return self.sign * change

    def is_perfect(self, index: Array) -> bool:
        return bool((self.sign * index).min() > 0)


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

    `y` must vary in every group; see `varying_rows`. The other arguments, and the error
    under separation, are those of `maximise`.
    """
    sign = 2 * y.astype(np.int8) - 1
    start = _start(sign, x, effects, weights, link)
    return maximise(
        _BinaryLikelihood(sign, weights, link),
        start,
        x,
        names,
        outcome,
        effects,
        overwrite,
    )


def varying_rows(
    y: Array, effects: Sequence[Groups], among: Array | None = None
) -> tuple[Array, list[int]]:
    """Mask the rows whose outcome varies within every effect, and count the rest.

    Dropping for one effect can leave a level of another without variation, so
    this repeats until nothing changes. The counts are by effect. Only the rows in
    the mask `among` are considered.
    """
    kept = np.ones(len(y), dtype=bool) if among is None else among.copy()
    lost, settled, turn = [0] * len(effects), 0, 0
    while settled < len(effects):
        effect = effects[turn]
        successes, trials = effect.sum(kept & (y == 1)), effect.sum(kept)
        varies = (successes > 0) & (successes < trials)
        count = int(trials[~varies].sum())
        kept &= effect.expand(varies)
        lost[turn] += count
        settled, turn = 1 if count else settled + 1, (turn + 1) % len(effects)
    return kept, lost


def refit_binary_effects(
    y: Array,
    index: Array,
    outcome: str,
    effects: Sequence[Groups],
    weights: Array | None,
    link: str,
) -> Maximum:
    """Maximise the likelihood over the effects alone, with `index` as an offset."""
    own = _BinaryLikelihood(2 * y.astype(np.int8) - 1, weights, link)
    return maximise(
        own, (np.zeros(0), index), np.zeros((len(y), 0)), [], outcome, effects
    )
