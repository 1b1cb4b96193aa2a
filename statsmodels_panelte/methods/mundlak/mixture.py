"""Balancing scores from a finite mixture of group types (section 4.2).

In a group of type k, the treatment is Bernoulli or normal, and given the treatment
the covariates are independent normals with means ``a_k + b_k w``. The likelihood
needs only a few sums for each group, so an EM step does not touch the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...support.errors import IdentificationError, counted
from ...support.parallel import progress
from ...support.types import Array
from .columns import side_by_side, standardized
from .sample import Sample

_STARTS = 4
_TRIAL_STEPS = 25
_STEPS = 5_000
_TOLERANCE = 1e-9
# No type's variance may fall below this share of the whole, or one type would
# collapse on a single value and have an infinite likelihood.
_LEAST_VARIANCE = 0.01
# The share of the types' variance that a group's own rows may leave unexplained.
_MOST_DOUBT = 0.7
_FEWEST_OF_A_TYPE = 10


@dataclass
class _Mixture:
    """Group sums of (1, w, w^2, x, w x, x^2), with what EM needs to know of them."""

    sums: Array
    mass: Array
    binary: bool
    dummy: Array
    advance: Callable[[], object]

    def maximization(self, posterior: Array) -> tuple[Array, Array, Array]:
        """Return log pi_k, log f(w, x | k) as coefficients of the sums, and E[w | k]."""
        weighted = posterior * self.mass + 1e-300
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
        variance = np.maximum(np.where(self.dummy, pooled, variance), _LEAST_VARIANCE)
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
        """Alternate the two steps; `posterior` is types by groups."""
        for _ in range(steps):
            self.advance()
            log_prior, coefficients, _ = self.maximization(posterior)
            log_joint = coefficients @ self.sums.T + log_prior[:, None]
            top = log_joint.max(axis=0)
            joint = np.exp(log_joint - top)
            marginal = joint.sum(axis=0)
            previous, posterior = posterior, joint / marginal
            change = (np.abs(posterior - previous) @ self.mass).max()
            if change < _TOLERANCE:
                break
        llf = float(self.mass @ (top + np.log(marginal)))
        return llf, posterior, bool(change < 1e3 * _TOLERANCE)


def _starts(means: Array, mass: Array, types: int) -> list[Array]:
    """Spread the types along each leading principal component of the group means."""
    centred = means - mass @ means
    spread = np.sqrt(mass @ centred**2)
    centred = centred[:, spread > 1e-9] / spread[spread > 1e-9]
    values, vectors = np.linalg.eigh((centred.T * mass) @ centred)
    leading = np.flatnonzero(values > 1e-9)[::-1][:_STARTS]
    centres = special.ndtri((np.arange(types) + 0.5) / types)[:, None]
    components = (centred @ vectors[:, j] / np.sqrt(values[j]) for j in leading)
    return [special.softmax(-types * (c - centres) ** 2, axis=0) for c in components]


def type_probabilities(
    sample: Sample, covariates: Array, types: int, binary: bool
) -> tuple[Array, list[str]]:
    """Return P(type | the group's treatments and covariates), and any warning.

    The starts are not random. The types are ordered by their mean treatment.
    """
    groups = sample.groups

    def scaled(values: Array) -> Array:
        centred = standardized(values)
        centred -= sample.weights @ centred
        return centred / np.sqrt(sample.weights @ centred**2)

    w, x = sample.d if binary else scaled(sample.d), scaled(covariates)
    terms = (w, w**2, x, x * w[:, None], x**2)
    sums = side_by_side([groups.counts, *map(groups.sum, terms)])
    starts = _starts(sums[:, 1:] / sums[:, :1], sample.mass, types)
    if groups.size < 2 * types or not starts:
        raise IdentificationError(
            f"The {counted(groups.size, 'mover')} are too few or too much alike to tell "
            f"{types} types apart. Lower `n_types`, or use balancing='means'."
        )
    dummy = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    with progress(None, "EM steps") as bar:
        mixture = _Mixture(sums, sample.mass, binary, dummy, bar.update)
        trials = [mixture.run(start, _TRIAL_STEPS) for start in starts]
        best = max(trials, key=lambda trial: round(trial[0], 9))
        _, posterior, converged = mixture.run(best[1], _STEPS)
    order = np.argsort(mixture.maximization(posterior)[2], kind="stable")
    shares = posterior @ sample.mass
    doubt = (posterior * (1 - posterior)).sum(axis=0) @ sample.mass
    trouble = None
    if not converged:
        trouble = f"did not converge in {_STEPS:,} EM steps"
    elif (fewest := posterior.sum(axis=1).min()) < _FEWEST_OF_A_TYPE:
        trouble = f"has one with only about {counted(round(fewest), 'group')}"
    elif doubt > _MOST_DOUBT * shares @ (1 - shares):
        trouble = "can hardly tell a group's type"
    warning = (
        f"The mixture of {types} types {trouble}, as happens when the data hold fewer "
        "types. The standard error is then too small, unless it is the bootstrap's. "
        f"{'Lower `n_types`, or use' if types > 2 else 'Use'} balancing='means'."
    )
    return posterior[order].T, [warning] if trouble else []
