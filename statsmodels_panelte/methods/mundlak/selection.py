"""Choosing balancing statistics by a penalised multinomial logit (section 3.3).

The model is ``P(group g | w, x) ~ exp(eta_0g + eta_g' S(w, x))``, and a statistic
is needed if its coefficient differs between groups. The groups are drawn into small
sets of rivals. Given the set, the choice within it is the same logit, so the cost
is linear in the number of groups.

Each group's rows are split in two. An adaptive group lasso is fitted to each half,
and a statistic stays if it survives, and helps to place the other half's rows.
"""

from dataclasses import dataclass

import numpy as np

from ...linalg.groups import Groups
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from .columns import side_by_side, uncorrelated

_RIVALS = 12
_MOST_ROWS = 40_000
_FEWEST_GROUPS = 4
_STEPS = 20
_INTERCEPT_STEPS = 4
_CLIP = 5.0
# The penalty, as a share of the level that just excludes a statistic of pure noise.
_PENALTY = 0.9
# A needless score costs precision, a missing one causes bias: so the bar is low.
_LEAST_T = 0.5
_LEAST_LOADING = 0.1


@dataclass
class _Half:
    """Half of each group's rows, as (sets, statistics, rivals * slots).

    The first statistic is a constant. A group's weights add up to one, and are
    zero in its empty slots. Coefficients are (sets, rivals, statistics).
    """

    statistics: Array
    weights: Array
    rivals: int

    def _by_group(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self.rivals, -1).sum(axis=-1)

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
        noise = np.sqrt(np.sum(self.weights**2) * (1 - 1 / self.rivals))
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
                promised = np.sum(change * (gradient - change / (2 * rate)))
                if self.evaluate(moved)[0].sum() >= llf.sum() + promised - 1e-9:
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


def _halves(values: Array, groups: Groups, seed: int) -> list[_Half]:
    """Draw the sets of rivals, and split their rows; past a limit, a sample of them."""
    rng = np.random.default_rng([seed, 1])
    slots = max(4, _MOST_ROWS // (2 * groups.size))
    slots = min(slots, (int(groups.counts.max()) + 1) // 2)
    taken = min(groups.size, _MOST_ROWS // (2 * slots))
    sets = -(-taken // _RIVALS)
    rivals = taken // sets
    chosen = rng.permutation(groups.size)[: sets * rivals]
    shuffled = np.argsort(groups.codes + rng.random(len(values)) / 2, kind="stable")
    halves = []
    for half in (0, 1):
        places = 2 * np.arange(slots) + half
        filled = places < groups.counts[chosen, None]
        rows = shuffled[groups.first[chosen, None] + places * filled].reshape(sets, -1)
        weights = filled / filled.sum(axis=1, keepdims=True)
        statistics = np.ascontiguousarray(values[rows].transpose(0, 2, 1))
        halves.append(_Half(statistics, weights.reshape(sets, -1), rivals))
    return halves


def select_statistics(candidates: Array, groups: Groups, seed: int) -> Array:
    """Mask the candidates whose group means are needed; the first always is.

    Each is judged by what it adds to the earlier ones. When that part is needed,
    so are the earlier candidates that it is built from.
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
