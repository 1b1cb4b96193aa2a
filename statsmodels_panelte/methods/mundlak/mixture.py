"""Balancing scores from a finite mixture of group types (section 4.2).

In a group of type k, the treatment is Bernoulli or normal, and given the treatment
the covariates are independent normals with means ``a_k + b_k w``. The likelihood
needs only a few sums for each group, so an EM step does not touch the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, counted
from ...support.parallel import progress
from ...support.types import Array
from .cautions import weakly_identified_mixture
from .columns import side_by_side, standardized
from .sample import MoverSample

_STARTS = 4
_TRIAL_STEPS = 25
_STEPS = 5_000
_TOLERANCE = 1e-9
# No type's variance may fall below this share of the whole, or one type would
# collapse on a single value and have an infinite likelihood.
_LEAST_VARIANCE = 0.01
# A caution is issued if the groups' rows leave more than this share of the variance of the
# type indicators unexplained, or if a type has fewer groups than this.
_MOST_UNEXPLAINED = 0.7
_FEWEST_OF_A_TYPE = 10


@dataclass
class _Mixture:
    """The EM algorithm for the mixture.

    Attributes
    ----------
    sums : ndarray
        Each group's sums of (1, w, w^2, x, w x, x^2), which are sufficient statistics.
    weights : ndarray
        The groups' weights.
    binary, is_dummy
        Whether the treatment is 0/1, and whether each covariate has only two values.
    advance : callable
        Moves the progress bar.
    """

    sums: Array
    weights: Array
    binary: bool
    is_dummy: Array
    advance: Callable[[], object]

    def maximization(self, posterior: Array) -> tuple[Array, Array, Array]:
        """Do the M step.

        Return log pi_k up to a constant, the coefficients of `sums` in log f(w, x | k), and
        the mean treatment E[w | k], each for every type k.
        """
        weighted = posterior * self.weights + 1e-300
        totals = weighted @ self.sums
        moments = totals / totals[:, :1]
        w, ww = moments[:, 1:2], moments[:, 2:3]
        x, wx, xx = np.split(moments[:, 3:], 3, axis=1)
        spread = np.maximum(ww - w**2, 1e-6 if self.binary else _LEAST_VARIANCE)
        b = (wx - w * x) / spread
        a = x - b * w
        variance = xx - 2 * (a * x + b * wx) + a**2 + 2 * a * b * w + b**2 * ww
        # A two-valued covariate has no variance apart from its mean: pool it.
        pooled = totals[:, 0] @ variance / totals[:, 0].sum()
        variance = np.maximum(
            np.where(self.is_dummy, pooled, variance), _LEAST_VARIANCE
        )
        if self.binary:
            own = [np.log1p(-w), special.logit(w), np.zeros_like(w)]
        else:
            own = [-(np.log(spread) + w**2 / spread) / 2, w / spread, -0.5 / spread]
        given = [a**2 / variance + np.log(variance), 2 * a * b / variance]
        given.append(b**2 / variance)
        on_w = np.hstack(own) - np.sum(given, axis=2).T / 2
        coefficients = np.hstack([on_w, a / variance, b / variance, -0.5 / variance])
        return np.log(weighted.sum(axis=1)), coefficients, w[:, 0]

    def run(self, posterior: Array, steps: int) -> tuple[float, Array, bool]:
        """Run EM from `posterior`, which has a row for each type and a column for each group.

        Return the log-likelihood, the new posterior, and whether it converged.
        """
        for _ in range(steps):
            self.advance()
            log_prior, coefficients, _ = self.maximization(posterior)
            log_joint = coefficients @ self.sums.T + log_prior[:, None]
            top = log_joint.max(axis=0)
            joint = np.exp(log_joint - top)
            marginal = joint.sum(axis=0)
            previous, posterior = posterior, joint / marginal
            change = (np.abs(posterior - previous) @ self.weights).max()
            if change < _TOLERANCE:
                break
        llf = float(self.weights @ (top + np.log(marginal)))
        return llf, posterior, bool(change < 1e3 * _TOLERANCE)


def _starts(means: Array, weights: Array, types: int) -> list[Array]:
    """Return starting posteriors, one for each leading principal component of `means`.

    Each spreads the types evenly along its component.
    """
    centred = means - weights @ means
    spread = np.sqrt(weights @ centred**2)
    centred = centred[:, spread > 1e-9] / spread[spread > 1e-9]
    values, vectors = np.linalg.eigh((centred.T * weights) @ centred)
    leading = np.flatnonzero(values > 1e-9)[::-1][:_STARTS]
    centres = special.ndtri((np.arange(types) + 0.5) / types)[:, None]
    components = (centred @ vectors[:, j] / np.sqrt(values[j]) for j in leading)
    return [special.softmax(-types * (c - centres) ** 2, axis=0) for c in components]


def type_probabilities(
    sample: MoverSample, covariates: Array, types: int, binary: bool
) -> tuple[Array, list[Caution]]:
    """Return each group's posterior probability of each type, and any caution.

    As in section 4.2, with D_g the treatments and covariates of group g::

        P(k | D_g) = pi_k prod_j f(x_j, w_j | k) / sum_l pi_l prod_j f(x_j, w_j | l)

    The starting values are not random. The types are ordered by their mean treatment.
    """
    groups = sample.groups

    def scaled(values: Array) -> Array:
        centred = standardized(values)
        centred -= sample.weights @ centred
        return centred / np.sqrt(sample.weights @ centred**2)

    w, x = sample.d if binary else scaled(sample.d), scaled(covariates)
    terms = (w, w**2, x, x * w[:, None], x**2)
    sums = side_by_side([groups.counts, *map(groups.sum, terms)])
    starts = _starts(sums[:, 1:] / sums[:, :1], sample.group_weights, types)
    if groups.size < 2 * types or not starts:
        raise IdentificationError(
            f"The {counted(groups.size, 'mover')} are too few or too much alike to tell "
            f"{types} types apart. Lower `n_types`, or use balancing='means'."
        )
    is_dummy = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    with progress(None, "EM steps") as bar:
        mixture = _Mixture(sums, sample.group_weights, binary, is_dummy, bar.update)
        trials = [mixture.run(start, _TRIAL_STEPS) for start in starts]
        best = max(trials, key=lambda trial: round(trial[0], 9))
        _, posterior, converged = mixture.run(best[1], _STEPS)
    order = np.argsort(mixture.maximization(posterior)[2], kind="stable")
    shares = posterior @ sample.group_weights
    unexplained = (posterior * (1 - posterior)).sum(axis=0) @ sample.group_weights
    smallest = posterior.sum(axis=1).min()
    too_small = smallest < _FEWEST_OF_A_TYPE
    warnings = []
    if (
        not converged
        or too_small
        or unexplained > _MOST_UNEXPLAINED * shares @ (1 - shares)
    ):
        warnings.append(
            weakly_identified_mixture(
                types,
                None if converged else _STEPS,
                round(smallest) if too_small else None,
                Cure(balancing="means", n_types=None),
            )
        )
    return posterior[order].T, warnings
