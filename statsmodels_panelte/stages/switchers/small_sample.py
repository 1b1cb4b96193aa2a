"""Scaling the influence function for leverage, and Satterthwaite's degrees of freedom.

The error of an estimate is a sum of terms u_g, one from each cluster. We observe only
u_g - h_g * sum(u), where h_g is the cluster's leverage, so the observed terms are too
small. As in Bell and McCaffrey (2002), we take independent errors of equal variance as
a working model. Each term is scaled so that its square is unbiased under that model,
and Satterthwaite's formula gives the degrees of freedom of the sum of squares. With M
equally weighted switchers the factor is 1 / sqrt(1 - 1 / M), on M - 1 degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...linalg.groups import Groups
from ...support.storage import Stored
from ...support.types import Array, State

#: Below this share of its variance, a residual is zero by construction.
ZERO_SHARE = 1e-10


def _scaling(shares: Array, variances: Array, total: Array | float) -> Array:
    """Return the ratio of each term's variance to the variance of what is observed of it.

    With leverage h, variance v and total variance V, it is v / (v - 2 h v + h^2 V).
    Where the denominator is zero, the ratio is taken to be one.
    """
    left = variances + shares * (shares * total - 2 * variances)
    if (shown := left > ZERO_SHARE * variances).all():
        return variances / left
    return np.divide(variances, left, out=np.ones(len(left)), where=shown)


@dataclass(eq=False)
class ArmTerms(Stored):
    """The switchers' or the controls' terms in the influence on one coefficient.

    Attributes
    ----------
    owners : ndarray
        The units, rows or clusters that have a term.
    influence : ndarray
        Their terms.
    shares : ndarray
        Their leverages, which sum to one.
    variances : ndarray
        The variances of their terms under the working model.
    by_cell : bool
        If True, the terms are deviations from the means of the cells, and have already
        been scaled as if each owner were a cluster. If False, they are deviations from
        one overall mean, and have not been scaled.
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
        """Take arrays over all owners, and keep the owners that have a leverage or a term."""
        own = np.flatnonzero((shares > 0) | (influence != 0))
        return cls(own, influence[own], shares[own], variances[own], by_cell)

    def _pooled_scaling(self, clusters: Groups, pools: Groups) -> Array:
        """Return the further scaling that is needed when a cluster has several owners.

        `pools` groups the owners that may share a cell.
        """
        groups, variances = clusters.crossed(pools), self.variances
        totals = pools.expand(pools.sum(self.shares))
        shares = self.shares / np.where(totals > 0, totals, 1)
        total = pools.expand(pools.sum(variances))
        apart = groups.mean(_scaling(shares, variances, total), variances)
        joint = _scaling(groups.sum(shares), groups.sum(variances), total[groups.first])
        return groups.expand(np.sqrt(joint / np.where(apart > 0, apart, 1)).clip(1))

    def clustered(self, clusters: Groups, pools: Array) -> "ArmTerms":
        """Sum the owners' terms within `clusters`."""
        influence = self.influence
        if self.by_cell:
            own = Groups.of(pools[self.owners])
            influence = influence * self._pooled_scaling(clusters, own)
        return ArmTerms(
            np.arange(clusters.size),
            clusters.sum(influence),
            clusters.sum(self.shares),
            clusters.sum(self.variances),
            self.by_cell,
        )

    def totals(self) -> "ArmTotals":
        """Add up these terms."""
        return ArmTotals(
            self.variances.sum(), self.shares.sum(), self.shares.max(initial=0)
        )

    def scaled(self, variance: float) -> Array:
        """Return the terms scaled for leverage, given the total `variance` V of the arm."""
        if self.by_cell:
            return self.influence
        return self.influence * np.sqrt(_scaling(self.shares, self.variances, variance))

    def covariance_sums(self, variance: float) -> Array:
        """Return the sums over these terms that `degrees_of_freedom` needs, given V."""
        shares, variances = self.shares, self.variances / variance
        root = np.sqrt(_scaling(shares, variances, 1.0))
        a, b = root * shares, root * (shares / 2 - variances)
        both = a * b
        return np.array([variances @ variances, a @ a, b @ b, both.sum(), both @ both])


@dataclass(frozen=True)
class ArmTotals:
    """The total working variance V of an arm, and its total and largest leverage."""

    variance: float
    share: float
    largest_share: float

    def __add__(self, other: "ArmTotals") -> "ArmTotals":
        return ArmTotals(
            self.variance + other.variance,
            self.share + other.share,
            max(self.largest_share, other.largest_share),
        )

    @property
    def has_several(self) -> bool:
        """Whether the arm has more than one cluster, so that its variance can be measured."""
        return self.largest_share < (1 - ZERO_SHARE) * self.share


def degrees_of_freedom(sums: Array) -> float:
    """Return Satterthwaite's degrees of freedom for an arm's sum of squared scaled terms.

    They are tr(C)^2 / tr(C^2), where C is the covariance of the scaled terms under the
    working model, with a trace of one. Its diagonal is v, and the rest is a b' + b a'.
    `sums` comes from `ArmTerms.covariance_sums`.
    """
    vv, aa, bb, ab, squares_of_ab = sums
    off_diagonal = 2 * aa * bb + 2 * ab**2 - 4 * squares_of_ab
    return max(1 / (vv + max(off_diagonal, 0)), 1.0)


def both_arms(
    totals: Sequence[ArmTotals], sums: Sequence[Array], missed_variance: float
) -> tuple[float, float]:
    """Return a coefficient's degrees of freedom, and a factor for its standard error.

    `sums` has the `covariance_sums` of the arms that have several clusters. The degrees of
    freedom are Welch's, but no more than the switchers'. The factor takes the rows whose
    residual is zero by construction to be as noisy as the rest.
    """
    variances = np.array([arm.variance for arm in totals])
    measured = variances[[arm.has_several for arm in totals]]
    each = np.array([degrees_of_freedom(own) for own in sums])
    welch = measured.sum() ** 2 / (measured**2 / each).sum()
    seen = max(min(variances.sum() - missed_variance, measured.sum()), variances.min())
    return min(each[0], welch), np.sqrt(variances.sum() / seen) if seen > 0 else 1.0


@dataclass(eq=False)
class CoefficientTerms(Stored):
    """The influence on one coefficient, split as the small-sample correction needs it.

    Attributes
    ----------
    sides : list of ArmTerms
        The switchers and then the controls. If each unit is its own control, or the
        coefficient is a slope, there is only one.
    gaps : ndarray or None
        For each control, its leverage times the deviation of its outcome from the mean
        of the controls. Placebo effects are computed from these.
    missed_variance : float
        The working variance of the rows whose residual is zero by construction, such as
        those that are alone in their cell and arm.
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
        """Join the terms of several partitions, whose owners are numbered from `starts`."""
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
