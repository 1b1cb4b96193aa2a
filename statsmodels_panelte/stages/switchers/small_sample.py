"""Scaling by leverages, and Satterthwaite's degrees of freedom.

An estimate is a sum of noisy terms, one from each cluster. What we see is each term
less its share of their sum. The working model is that of Bell and McCaffrey (2002):
independent errors of equal variance. Under it, scaling makes each squared term
unbiased, and Satterthwaite's formula gives their sum's degrees of freedom. With M
equal switchers these are 1 / sqrt(1 - 1 / M) and M - 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...inference.covariance import DegreesOfFreedom
from ...linalg.groups import Groups
from ...support.storage import Stored
from ...support.types import Array, State

#: Below this share of its variance, a residual is zero by construction.
ZERO_SHARE = 1e-10


def _scaling(shares: Array, variances: Array, total: Array | float) -> Array:
    """Return the ratio of each term's variance to what centring leaves of it."""
    left = variances + shares * (shares * total - 2 * variances)
    if (shown := left > ZERO_SHARE * variances).all():
        return variances / left
    return np.divide(variances, left, out=np.ones(len(left)), where=shown)


@dataclass(eq=False)
class ArmTerms(Stored):
    """The switchers' or the controls' part in one coefficient.

    Attributes
    ----------
    owners : ndarray
        The units, rows or clusters that have a part.
    influence : ndarray
        Their terms.
    shares : ndarray
        Their leverages, which sum to one.
    variances : ndarray
        Their terms' variances under the working model.
    by_cell : bool
        Whether the terms are centred within cells, and already scaled for that as if
        each owner were a cluster. Otherwise they are centred together, and raw.
    """

    _former_names = ("Side",)

    owners: Array
    influence: Array
    shares: Array
    variances: Array
    by_cell: bool = False

    @classmethod
    def of(
        cls, influence: Array, shares: Array, variances: Array, by_cell: bool = False
    ) -> "ArmTerms":
        """Keep those of all the owners that have a part."""
        own = np.flatnonzero((shares > 0) | (influence != 0))
        return cls(own, influence[own], shares[own], variances[own], by_cell)

    def _pooled_scaling(self, clusters: Groups, pools: Groups) -> Array:
        """Return what more it takes to scale the owners of a cluster together."""
        groups, variances = clusters.crossed(pools), self.variances
        totals = pools.expand(pools.sum(self.shares))
        shares = self.shares / np.where(totals > 0, totals, 1)
        total = pools.expand(pools.sum(variances))
        apart = groups.mean(_scaling(shares, variances, total), variances)
        joint = _scaling(groups.sum(shares), groups.sum(variances), total[groups.first])
        return groups.expand(np.sqrt(joint / np.where(apart > 0, apart, 1)).clip(1))

    def clustered(self, clusters: Groups | None, pools: Array) -> "ArmTerms":
        """Sum the owners' terms within `clusters`, if there are any, and scale them."""
        side = self
        if clusters is not None:
            influence = self.influence
            if self.by_cell:
                own = Groups.of(pools[self.owners])
                influence = influence * self._pooled_scaling(clusters, own)
            side = ArmTerms(
                np.arange(clusters.size),
                clusters.sum(influence),
                clusters.sum(self.shares),
                clusters.sum(self.variances),
                self.by_cell,
            )
        if self.by_cell:
            return side
        scaling = _scaling(side.shares, side.variances, side.variances.sum())
        return replace(side, influence=side.influence * np.sqrt(scaling))

    def degrees_of_freedom(self) -> float:
        """Return Satterthwaite's degrees of freedom of the scaled terms' sum of squares."""
        shares, variances = self.shares, self.variances / self.variances.sum()
        # Off the diagonal, the terms' covariance is a b' + b a'.
        root = np.sqrt(_scaling(shares, variances, 1.0))
        a, b = root * shares, root * (shares / 2 - variances)
        both = a * b
        cross = 2 * (a @ a) * (b @ b) + 2 * both.sum() ** 2 - 4 * both @ both
        return max(1 / (variances @ variances + max(cross, 0)), 1.0)


@dataclass(eq=False)
class CoefficientTerms(Stored):
    """One coefficient's influence, in the parts that the correction scales.

    Attributes
    ----------
    sides : list of ArmTerms
        The switchers and the controls; or one side, where each unit is its own control.
    gaps : ndarray or None
        For each control, its share times its outcome's gap from the controls' mean.
    missed_variance : float
        The variance, under the working model, of rows that are alone in their cell's arm.
    """

    _former_names = ("Terms",)

    sides: list[ArmTerms]
    gaps: Array | None = None
    missed_variance: float = 0.0

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            state["missed_variance"] = state.pop("unseen", 0.0)
        return state

    @staticmethod
    def joined(
        parts: Sequence["CoefficientTerms"], starts: Sequence[int]
    ) -> "CoefficientTerms":
        """Put parts of the data together; each one's owners count from its start."""
        sides = []
        for same in zip(*(part.sides for part in parts), strict=True):
            rows = [
                (side.owners + start, side.influence, side.shares, side.variances)
                for side, start in zip(same, starts, strict=True)
            ]
            owners, influence, shares, variances = map(
                np.concatenate, zip(*rows, strict=True)
            )
            sides.append(
                ArmTerms(owners, influence, shares, variances, same[0].by_cell)
            )
        gaps = [part.gaps for part in parts if part.gaps is not None]
        return CoefficientTerms(
            sides, np.concatenate(gaps) if gaps else None, parts[0].missed_variance
        )


@dataclass(eq=False)
class OverlappingDegreesOfFreedom(DegreesOfFreedom):
    """Degrees of freedom of parameters that may rest on different clusters.

    `overlap` is the cosine between two parameters' variances by cluster, and `spread`
    their errors under the working model.
    """

    _former_names = ("SharedFreedom",)

    overlap: Array
    spread: Array

    def _mixture(self, contrast: Array) -> Array:
        weights = np.abs(contrast) * self.spread
        weights = weights if weights.any() else self.spread
        return weights / weights.sum()

    def of(self, contrast: Array) -> float:
        """Count the clusters that a weighted sum of the parameters rests on, less one."""
        mixture = self._mixture(contrast) / np.sqrt(self.each + 1)
        return max(float(1 / (mixture @ self.overlap @ mixture) - 1), 1.0)

    def joint(self, contrasts: Array) -> float:
        """Match the total variance of the sums' covariance with a Wishart's."""
        mixtures = np.array([self._mixture(contrast) for contrast in contrasts])
        shared = mixtures @ self.overlap @ mixtures.T
        scale = 1 / np.sqrt(shared.diagonal() * [self.of(c) for c in contrasts])
        shared *= np.outer(scale, scale)
        return float(len(shared) * (len(shared) + 1) / (shared.sum() + shared.trace()))
