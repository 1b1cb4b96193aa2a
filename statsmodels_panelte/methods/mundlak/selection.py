"""Choosing the balancing statistics by a penalised multinomial logit (section 3.3).

The model for the group that a row belongs to is::

    P(g | w, x) = exp(eta_0g + eta_g' S(w, x)) / sum_k exp(eta_0k + eta_k' S(w, x))

A statistic is needed if its coefficient differs between groups. The groups are divided
at random into small choice sets. Conditional on its set, a row's group follows the same
logit, so the cost is linear in the number of groups.

Each group's rows are split in two halves, and an adaptive group lasso is fitted to each.
A statistic is kept if the lasso keeps it and it raises the other half's likelihood.
"""

from dataclasses import dataclass

import numpy as np

from ...linalg.groups import Groups
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from .columns import side_by_side, uncorrelated

_CHOICE_SET_SIZE = 12
_MOST_ROWS = 40_000
_FEWEST_GROUPS = 4
_STEPS = 20
_INTERCEPT_STEPS = 4
_CLIP = 5.0
# The lasso's penalty, as a share of the one that just excludes a statistic of pure noise.
_PENALTY = 0.9
# The t statistic that a gain in likelihood must reach. It is low, because a needless score
# only costs precision, whereas a missing one causes bias.
_LEAST_T = 0.5
_LEAST_LOADING = 0.1


@dataclass
class _HalfSample:
    """Half of each group's rows, arranged by choice set.

    Every group has the same number of slots for rows, and a small group leaves some empty.
    The coefficients `eta` have the shape (sets, alternatives, statistics).

    Attributes
    ----------
    statistics : ndarray
        Of shape (sets, statistics, alternatives * slots). The first is a constant.
    weights : ndarray
        The weight of each slot. They add up to one in a group, and are zero if empty.
    alternatives : int
        The number of groups in a choice set.
    """

    statistics: Array
    weights: Array
    alternatives: int

    def _by_group(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self.alternatives, -1).sum(axis=-1)

    def __post_init__(self) -> None:
        self.weighted = self.statistics * self.weights[:, None]
        self.means = self._by_group(self.weighted).transpose(0, 2, 1)

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        """Return each group's log-likelihood, and each row's choice probabilities."""
        odds = eta @ self.statistics
        top = odds.max(axis=1)
        odds -= top[:, None]
        total = np.exp(odds, out=odds).sum(axis=1)
        odds /= total[:, None]
        normalizer = self._by_group(self.weights * (top + np.log(total)))
        return np.einsum("ijk,ijk->ij", eta, self.means) - normalizer, odds

    def gradient(self, probabilities: Array) -> Array:
        """Return the observed less the expected means of the statistics."""
        return self.means - probabilities @ self.weighted.transpose(0, 2, 1)

    def lasso(self) -> Array:
        """Maximise the penalised likelihood by accelerated proximal steps."""
        eta = ahead = np.zeros_like(self.means)
        noise = np.sqrt(np.sum(self.weights**2) * (1 - 1 / self.alternatives))
        signal = _norms(self.gradient(self.evaluate(eta)[1]))
        penalty = _PENALTY * noise**2 / np.maximum(signal, noise)
        penalty[0], rate = 0, 0.5
        for step in range(_STEPS):
            llf, probabilities = self.evaluate(ahead)
            gradient = self.gradient(probabilities)
            while True:
                moved = ahead + rate * gradient
                moved *= np.maximum(1 - rate * penalty / (_norms(moved) + 1e-300), 0)
                change = moved - ahead
                lower_bound = np.sum(change * (gradient - change / (2 * rate)))
                if self.evaluate(moved)[0].sum() >= llf.sum() + lower_bound - 1e-9:
                    break
                rate /= 2
            eta, ahead = moved, moved + step / (step + 3) * (moved - eta)
        return eta

    def recentred(self, eta: Array) -> Array:
        """Fit the intercepts again, by iterative scaling."""
        eta = eta.copy()
        for _ in range(_INTERCEPT_STEPS):
            expected = self.evaluate(eta)[1] @ self.weights[:, :, None]
            eta[:, :, :1] -= np.log(expected)
        return eta


def _norms(eta: Array) -> Array:
    """Return each statistic's norm over all groups."""
    return np.sqrt(np.einsum("ijk,ijk->k", eta, eta))


def _halves(values: Array, groups: Groups, seed: int) -> list[_HalfSample]:
    """Draw the choice sets, and split each group's rows into two halves.

    Of a large panel, a random sample of about `_MOST_ROWS` rows is used.
    """
    rng = np.random.default_rng([seed, 1])
    slots = max(4, _MOST_ROWS // (2 * groups.size))
    slots = min(slots, (int(groups.counts.max()) + 1) // 2)
    taken = min(groups.size, _MOST_ROWS // (2 * slots))
    sets = -(-taken // _CHOICE_SET_SIZE)
    alternatives = taken // sets
    chosen = rng.permutation(groups.size)[: sets * alternatives]
    shuffled = np.argsort(groups.codes + rng.random(len(values)) / 2, kind="stable")
    halves = []
    for half in (0, 1):
        places = 2 * np.arange(slots) + half
        filled = places < groups.counts[chosen, None]
        rows = shuffled[groups.first[chosen, None] + places * filled].reshape(sets, -1)
        weights = filled / filled.sum(axis=1, keepdims=True)
        statistics = np.ascontiguousarray(values[rows].transpose(0, 2, 1))
        halves.append(_HalfSample(statistics, weights.reshape(sets, -1), alternatives))
    return halves


def select_statistics(candidates: Array, groups: Groups, seed: int) -> Array:
    """Return a mask of the candidates whose group means are needed.

    The first candidate, the treatment, is always kept. Each other one is judged by its
    residual on the earlier ones. If that residual is needed, so are the earlier candidates
    that it is built from.
    """
    if groups.size < _FEWEST_GROUPS:
        raise IdentificationError(
            f"balancing='select' cannot learn from {counted(groups.size, 'mover')}. "
            "Use balancing='means'."
        )
    basis, kept, loadings = uncorrelated(candidates)
    values = side_by_side([np.ones(len(basis)), basis.clip(-_CLIP, _CLIP)])
    halves = _halves(values, groups, seed)
    gains = np.zeros((len(kept), halves[0].means[..., 0].size))
    for train, test in (halves, halves[::-1]):
        eta = train.lasso()
        llf = test.evaluate(train.recentred(eta))[0]
        for j in np.flatnonzero(_norms(eta)[1:]):
            fewer = train.recentred(eta * (np.arange(eta.shape[2]) != j + 1))
            gains[j] += (llf - test.evaluate(fewer)[0]).ravel()
    errors = gains.std(axis=1) / np.sqrt(gains.shape[1])
    needed = gains.mean(axis=1) > _LEAST_T * errors
    loadings = np.abs(loadings) * candidates.std(axis=0)[kept, None]
    chosen = np.zeros(candidates.shape[1], dtype=bool)
    chosen[kept] = (loadings[:, needed] > _LEAST_LOADING).any(axis=1)
    chosen[0] = True
    return chosen
