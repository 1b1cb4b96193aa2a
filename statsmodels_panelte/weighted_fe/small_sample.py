"""Clustered errors that hold with few switchers: leverages, Satterthwaite, placebos.

An estimate is a sum of noisy terms, one from each cluster. What we see is each term
less its share of their sum. The working model is that of Bell and McCaffrey (2002):
independent errors of equal variance. Under it, scaling makes each squared term
unbiased, and Satterthwaite's formula gives their sum's degrees of freedom. With M
equal switchers these are 1 / sqrt(1 - 1 / M) and M - 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.estimate import Covariance, Estimate, Freedom
from ..linalg.groups import Groups
from ..support.errors import IdentificationError, listing
from ..support.storage import Stored
from ..support.types import Array

#: Below this share of its variance, a residual is zero by construction.
NO_ROOM = 1e-10
FEW_CLUSTERS = 20


def _scaling(shares: Array, variances: Array, total: Array | float) -> Array:
    """Return the ratio of each term's variance to what centring leaves of it."""
    left = variances * (1 - 2 * shares) + shares**2 * total
    return np.divide(
        variances, left, out=np.ones(len(left)), where=left > NO_ROOM * variances
    )


@dataclass(eq=False)
class Side(Stored):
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

    owners: Array
    influence: Array
    shares: Array
    variances: Array
    by_cell: bool = False

    @classmethod
    def of(
        cls, influence: Array, shares: Array, variances: Array, by_cell: bool = False
    ) -> "Side":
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

    def clustered(self, clusters: Groups | None, pools: Array) -> "Side":
        """Sum the owners' terms within `clusters`, if there are any, and scale them."""
        side = self
        if clusters is not None:
            influence = self.influence
            if self.by_cell:
                own = Groups.of(pools[self.owners])
                influence = influence * self._pooled_scaling(clusters, own)
            side = Side(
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

    def freedom(self) -> float:
        """Return Satterthwaite's degrees of freedom of the scaled terms' sum of squares."""
        shares, variances = self.shares, self.variances / self.variances.sum()
        # Off the diagonal, the terms' covariance is a b' + b a'.
        root = np.sqrt(_scaling(shares, variances, 1.0))
        a, b = root * shares, root * (shares / 2 - variances)
        both = a * b
        cross = 2 * (a @ a) * (b @ b) + 2 * both.sum() ** 2 - 4 * both @ both
        return max(1 / (variances @ variances + max(cross, 0)), 1.0)


@dataclass(eq=False)
class Terms(Stored):
    """One coefficient's influence, in the parts that the correction scales.

    Attributes
    ----------
    sides : list of Side
        The switchers and the controls; or one side, where each unit is its own control.
    gaps : ndarray or None
        For each control, its share times its outcome's gap from the controls' mean.
    unseen : float
        The variance, under the working model, of rows that are alone in their cell's arm.
    """

    sides: list[Side]
    gaps: Array | None = None
    unseen: float = 0.0

    @staticmethod
    def joined(parts: Sequence["Terms"], starts: Sequence[int]) -> "Terms":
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
            sides.append(Side(owners, influence, shares, variances, same[0].by_cell))
        gaps = [part.gaps for part in parts if part.gaps is not None]
        return Terms(sides, np.concatenate(gaps) if gaps else None, parts[0].unseen)


@dataclass(eq=False)
class SharedFreedom(Freedom):
    """Degrees of freedom of parameters that may rest on different clusters.

    `overlap` is the cosine between two parameters' variances by cluster, and `spread`
    their errors under the working model.
    """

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


@dataclass
class _Column:
    """One coefficient's scaled terms, and for a lone switcher its placebo effects."""

    sides: list[Side]
    inflation: float
    df: float
    spread: float
    placebos: Side | None = None


def _placebos(terms: Terms, sides: list[Side], controls: Groups, name: str) -> Side:
    """Give each control cluster the effect that it has against the other controls."""
    assert terms.gaps is not None
    switcher, side = sides
    others = (side.owners != switcher.owners[0]) & (side.shares > 0)
    others &= side.shares < 1 - NO_ROOM
    if others.sum() < 2:
        raise IdentificationError(
            f"{name!r} rests on one switching cluster, so its error comes from placebos "
            f"on the other clusters of controls. That needs two; there are {others.sum()}. "
            "Add control units, or cluster at a lower level."
        )
    shares = side.shares[others]
    effects = controls.sum(terms.gaps)[others] / (shares * (1 - shares))
    # A mean of more units than the switching cluster has may be less noisy than it.
    effects *= np.sqrt((controls.counts[others] / len(terms.sides[0].owners)).clip(1))
    # Covariates add their slopes' error to that of the controls' mean.
    own = switcher.variances.sum()
    effects *= np.sqrt(max((1 + side.variances.sum() / own) / (1 + shares @ shares), 1))
    return Side(side.owners[others], effects, shares, np.ones(len(shares)))


@dataclass(eq=False)
class Leverages(Stored):
    """The small-sample correction of a matching design.

    Attributes
    ----------
    terms : list of Terms
        For each parameter.
    scored : ndarray
        The owner of each of the estimate's scores.
    pools : ndarray
        For every owner, a code that those who share a cell have in common.
    """

    terms: list[Terms]
    scored: Array
    pools: Array

    def codes(self, clusters: Groups) -> Array:
        """Return each owner's cluster, given those of the scores."""
        codes = np.zeros(len(self.pools), dtype=np.intp)
        codes[self.scored] = clusters.codes
        return codes

    def _column(self, terms: Terms, codes: Array, apart: bool, name: str) -> _Column:
        """Scale one coefficient's terms. `name` is empty for a covariate's."""
        sides, groups = [], None
        for side in terms.sides:
            owners = codes[side.owners]
            groups = None if apart else Groups.of(owners)
            found = side.clustered(groups, self.pools)
            sides.append(
                replace(
                    found, owners=owners if groups is None else owners[groups.first]
                )
            )
        totals = np.array([side.variances.sum() for side in sides])
        many = np.array([np.count_nonzero(side.shares) > 1 for side in sides])
        spread = float(np.sqrt(totals.sum()))
        if name and not many[0]:
            if terms.gaps is None:
                raise IdentificationError(
                    f"{name!r} rests on one cluster, so its error would be zero by "
                    "construction. Merge the moderator's levels, or cluster at a lower level."
                )
            groups = groups or Groups(np.arange(len(terms.gaps)), len(terms.gaps))
            placebos = _placebos(terms, sides, groups, name)
            return _Column(sides[1:], 1.0, len(placebos.owners) - 1, spread, placebos)
        if not many[0]:
            return _Column(sides, 1.0, 1.0, spread)
        each = np.array([sides[j].freedom() for j in np.flatnonzero(many)])
        welch = totals[many].sum() ** 2 / (totals[many] ** 2 / each).sum()
        # A variance that no residual shows is taken to be like those that some do.
        seen = min(totals.sum() - terms.unseen, totals[many].sum())
        seen = max(seen, totals.min())
        return _Column(sides, np.sqrt(totals.sum() / seen), min(each[0], welch), spread)

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        codes = self.codes(clusters)
        apart, size = clusters.size == len(self.scored), len(self.terms)
        scaled, profiles = np.zeros((2, size, clusters.size))
        each, spread, draws = np.zeros(size), np.zeros(size), {}
        for j, (terms, name) in enumerate(zip(self.terms, estimate.names, strict=True)):
            column = self._column(terms, codes, apart, name * (name in estimate.causal))
            for side in column.sides:
                scaled[j, side.owners] += column.inflation * side.influence
            first = column.placebos or column.sides[0]
            profiles[j, first.owners] = first.variances / np.linalg.norm(
                first.variances
            )
            each[j], spread[j] = column.df, column.spread
            if column.placebos:
                draws[j] = np.zeros(clusters.size)
                draws[j][first.owners] = first.influence / np.sqrt(len(first.owners))
        freedom = SharedFreedom(each.round(8), profiles @ profiles.T, spread)
        result = Covariance(
            scaled @ scaled.T, clusters.size - 1, "", "", freedom=freedom
        )
        name = getattr(clusters, "name", "cluster")
        if clusters.size < FEW_CLUSTERS:
            result.warnings.append(
                f"There are only {clusters.size} clusters in {name!r}. The intervals allow "
                "for that, but lean on the clusters being about equally noisy."
            )
        if draws:
            lone, effects = list(draws), np.array(list(draws.values()))
            result.matrix[np.ix_(lone, lone)] = effects @ effects.T
            _tell_of_placebos(result, [estimate.names[j] for j in lone], estimate, name)
        return result


def _tell_of_placebos(
    result: Covariance, lone: list[str], estimate: Estimate, clusters: str
) -> None:
    how = (
        f"Only one {clusters} switches behind {listing(lone)}. There the standard error "
        "is the spread of placebo effects, each treating one control as the switcher, and "
        "holds if the switcher is no noisier than the controls."
    )
    if len(lone) < len(estimate.causal):
        result.description = f"{how} The other errors are clustered by {clusters}."
    else:
        result.label, result.description = (
            "placebo",
            "Standard errors are from placebos.",
        )
        result.warnings.append(how)
