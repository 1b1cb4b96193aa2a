"""Clustered errors, scaled for leverage or, if one cluster switches, from placebos."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from ...inference.cautions import FEW_CLUSTERS, few_clusters_corrected
from ...inference.covariance import Covariance, OverlappingDegreesOfFreedom
from ...inference.estimate import Estimate
from ...inference.placebo import FITTED_DF, relative_variances
from ...linalg.groups import Groups
from ...support.cautions import Caution, Cure, caution
from ...support.errors import FewClustersWarning, IdentificationError, listing
from ...support.stepwise import added
from ...support.storage import Stored
from ...support.types import Array
from .small_sample import (
    ZERO_SHARE,
    ArmTerms,
    ArmTotals,
    CoefficientTerms,
    both_arms,
)


@caution(FewClustersWarning)
def lone_switcher(effects: list[str], column: str) -> str:
    """Some effects rest on one switching cluster, and take their errors from placebos."""
    return (
        f"Only one {column} switches in the comparisons for {listing(effects)}. "
        "The standard error of such an effect is the spread of placebo effects, which "
        "pretend that each control switched in turn. It is valid if the one that did "
        "switch is no noisier than controls of its size."
    )


@caution(FewClustersWarning)
def lone_switcher_without_placebos(effects: list[str], cure: Cure) -> str:
    """Some effects rest on one switching cluster, and other errors were asked for."""
    return (
        f"Only one cluster switches in the comparisons for {listing(effects)}, and these "
        f"standard errors can miss that cluster's own noise. The default, {cure}, "
        "estimates that noise from placebos on the controls."
    )


def _why_no_variance(effects: list[str], column: str) -> str:
    each = "Each of " if len(effects) > 1 else ""
    return (
        f"{each}{listing(effects)} rests on one switching cluster in {column!r} "
        "and has too few controls for placebos, or else is fitted exactly"
    )


@caution(FewClustersWarning)
def borrowed_variance(effects: list[str], column: str) -> str:
    """Nothing measures some effects' variance, so that of the other effects is used."""
    return (
        f"{_why_no_variance(effects, column)}. Its standard error borrows the noise of the "
        "other effects, on one degree of freedom, and is only a rough guide."
    )


@dataclass
class _ScaledCoefficient:
    """One coefficient's scaled terms by cluster.

    Attributes
    ----------
    sides : list of ArmTerms
        The terms that enter its variance.
    spread, df : float
        Its standard error under the working model, and its degrees of freedom.
    inflation : float
        The factor that allows for the variance that no residual measures.
    lone : bool
        Whether it is an effect that rests on one switching cluster.
    placebos : ArmTerms or None
        The placebo effects of such an effect's controls, if there are enough of them.
    """

    sides: list[ArmTerms]
    spread: float
    df: float = 1.0
    inflation: float = 1.0
    lone: bool = False
    placebos: ArmTerms | None = None


def _placebos(
    terms: CoefficientTerms, sides: list[ArmTerms], controls: Groups | None
) -> ArmTerms | None:
    """Return each control cluster's placebo effect against the other controls.

    For a control with leverage h, that is its deviation from the controls' mean divided
    by 1 - h. Return None if there are too few controls to measure the noise.
    """
    if terms.gaps is None:
        return None
    switcher, side = sides
    others = (side.owners != switcher.owners[switcher.shares.argmax()]) & (
        side.shares > 0
    )
    others &= side.shares < 1 - ZERO_SHARE
    # Where the switcher's terms are deviations from its cells' means, its own variance is
    # part of the missed variance, and the placebos will stand in for that part.
    missed_variance = (
        terms.missed_variance - switcher.variances.sum() * switcher.by_cell
    )
    if others.sum() < 2 or 2 * missed_variance > side.variances.sum():
        return None
    shares, gaps = (
        side.shares[others],
        controls.sum(terms.gaps) if controls else terms.gaps,
    )
    effects = gaps[others] / (shares * (1 - shares))
    if controls:  # a control cluster with more units would understate the noise
        effects *= np.sqrt(
            (controls.counts[others] / len(terms.sides[0].owners)).clip(1)
        )
    # Covariates add their slopes' error to that of the controls' mean.
    own = switcher.variances.sum()
    effects *= np.sqrt(max((1 + side.variances.sum() / own) / (1 + shares @ shares), 1))
    return ArmTerms(side.owners[others], effects, shares, np.ones(len(shares)))


def _for_size(placebos: ArmTerms, sizes: Array, switcher: int) -> float:
    """Return the factor that brings placebo effects to the noise of the switcher's size."""
    effects = np.full((len(sizes), 1), np.nan)
    effects[placebos.owners, 0] = placebos.influence
    variances = relative_variances(effects, sizes)
    return float(np.sqrt(variances[switcher] / variances[placebos.owners].mean()))


def _covariance(
    matrix: Array, overlap: Array, df: Array, spread: Array, clusters: Groups
) -> Covariance:
    """Attach to a covariance matrix its degrees of freedom, and a warning if they are few.

    `overlap` is the cross-product of the clusters' working variances for the parameters.
    """
    overlap = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    effective_df = OverlappingDegreesOfFreedom(df.round(8), overlap, spread)
    result = Covariance(matrix, clusters.size - 1, "", "", effective_df=effective_df)
    if clusters.size < FEW_CLUSTERS:
        name = getattr(clusters, "name", "cluster")
        result.warnings.append(few_clusters_corrected(clusters.size, name))
    return result


@dataclass(eq=False)
class LeverageCorrection(Stored):
    """The small-sample correction of the clustered errors. See `small_sample`.

    Attributes
    ----------
    terms : list of CoefficientTerms
        One for each parameter, with the effects first.
    scored : ndarray
        The unit or row that each row of the estimate's influence belongs to.
    pools : ndarray
        A code for every unit or row. Those that can share a cell have the same code.
    exact : list of int
        The effects whose regression has as many parameters as rows.
    sizes : ndarray or None
        With sampling weights, each unit's weight in a period. Placebo effects are then
        scaled to the switcher's size, as in `inference.placebo`.
    """

    _former_names = ("Leverages",)
    explanation = (
        "They have a small-sample correction for leverage, and tests use Satterthwaite's "
        "degrees of freedom (df)."
    )

    terms: list[CoefficientTerms]
    scored: Array
    pools: Array
    exact: list[int] = field(default_factory=list)
    sizes: Array | None = None

    def joined(self, parts: Sequence["LeverageCorrection"]) -> "LeveragesInParts":
        """Return the correction of a whole frame, given those of its partitions in order."""
        return LeveragesInParts(parts, self)

    def switcher_shares(self, parameters: list[int]) -> Array:
        """Return each owner's leverage as a switcher, with a column for each parameter."""
        shares = np.zeros((len(self.pools), len(parameters)), order="F")
        for column, j in zip(shares.T, parameters, strict=True):
            switchers = self.terms[j].sides[0]
            column[switchers.owners] = switchers.shares
        return shares

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one cluster, when this correction is not used."""
        codes = self.codes(clusters)
        lone = [
            name
            for name, terms in zip(estimate.causal, self.terms, strict=False)
            if np.ptp(codes[terms.sides[0].owners[terms.sides[0].shares > 0]]) == 0
        ]
        return (
            [lone_switcher_without_placebos(lone, Cure(cov_type="cluster"))]
            if lone
            else []
        )

    def codes(self, clusters: Groups) -> Array:
        """Return each owner's cluster, given those of the scores."""
        codes = np.zeros(len(self.pools), dtype=np.intp)
        codes[self.scored] = clusters.codes
        return codes

    def _scaled_coefficient(
        self, terms: CoefficientTerms, codes: Array, apart: bool, effect: bool
    ) -> _ScaledCoefficient:
        """Scale one coefficient's terms; `apart` says that each owner is a cluster."""
        sides, totals, groups = [], [], None
        for side in terms.sides:
            owners = codes[side.owners]
            if not apart:
                groups = Groups.of(owners)
                side, owners = side.clustered(groups, self.pools), owners[groups.first]
            totals.append(side.totals())
            scaled = side.scaled(totals[-1].variance)
            sides.append(replace(side, owners=owners, influence=scaled))
        spread = float(np.sqrt(sum(arm.variance for arm in totals)))
        if not totals[0].has_several and effect:
            placebos = _placebos(terms, sides, groups)
            df: float = len(placebos.owners) - 1 if placebos else 1
            return _ScaledCoefficient(
                sides[1:], spread, df, lone=True, placebos=placebos
            )
        if not totals[0].has_several:
            return _ScaledCoefficient(sides, spread)
        sums = [
            side.covariance_sums(arm.variance)
            for side, arm in zip(sides, totals, strict=True)
            if arm.has_several
        ]
        df, inflation = both_arms(totals, sums, terms.missed_variance)
        return _ScaledCoefficient(sides, spread, df, inflation)

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        codes, effects = self.codes(clusters), len(estimate.causal)
        apart, size = clusters.size == len(self.scored), len(self.terms)
        scaled, profiles = np.zeros((2, size, clusters.size))
        each, spread, draws, no_variance = np.zeros(size), np.zeros(size), {}, []
        sizes = None if self.sizes is None else clusters.sum(self.sizes[self.scored])
        for j, terms in enumerate(self.terms):
            column = self._scaled_coefficient(terms, codes, apart, j < effects)
            each[j], spread[j] = column.df, column.spread
            for side in column.sides:
                np.add.at(scaled[j], side.owners, column.inflation * side.influence)
            if j in self.exact or (column.lone and not column.placebos):
                no_variance.append(j)
                each[j] = 1
                profiles[j, codes[terms.sides[0].owners]] = 1
                continue
            first = column.placebos or column.sides[0]
            profiles[j][first.owners] = first.variances / first.variances.max()
            if column.placebos:
                draws[j] = np.zeros(clusters.size)
                draws[j][first.owners] = first.influence / np.sqrt(len(first.owners))
                if sizes is not None and np.ptp(sizes) > 1e-9 * sizes.max():
                    switcher = codes[
                        terms.sides[0].owners[terms.sides[0].shares.argmax()]
                    ]
                    draws[j] *= _for_size(first, sizes, switcher)
                    each[j] = min(each[j], FITTED_DF)
        products = scaled @ scaled.T, profiles @ profiles.T
        result = _covariance(*products, each, spread, clusters)
        name = getattr(clusters, "name", "cluster")
        if draws:
            _use_placebos(result, draws, estimate, name)
        if no_variance:
            borrow_variance(
                result, no_variance, spread[:effects], estimate.causal, name
            )
        return result


def _totals_of_part(part: LeverageCorrection) -> list[list[ArmTotals]]:
    """Add up a partition's terms for each parameter and arm."""
    return [[side.totals() for side in terms.sides] for terms in part.terms]


def _sums_of_part(
    part: LeverageCorrection, totals: list[list[ArmTotals]]
) -> tuple[Array, Array, list[list[Array]]]:
    """Return what a partition's units add to the covariance and its degrees of freedom."""
    scaled, profiles = np.zeros((2, len(totals), len(part.pools)))
    sums: list[list[Array]] = [[] for _ in totals]
    for j, (terms, arms) in enumerate(zip(part.terms, totals, strict=True)):
        for side, arm in zip(terms.sides, arms, strict=True):
            scaled[j, side.owners] += side.scaled(arm.variance)
            if arm.has_several:
                sums[j].append(side.covariance_sums(arm.variance))
        profiles[j, terms.sides[0].owners] = terms.sides[0].variances / arms[0].variance
    return scaled @ scaled.T, profiles @ profiles.T, sums


@dataclass(eq=False)
class LeveragesInParts:
    """The `LeverageCorrection` of a Dask frame, as the `parts` that the workers hold.

    Together they are about five times the size of the influence. If each unit is a cluster
    and several switch, the correction is a sum over units, and one part is fetched at a time.
    `examples` is the correction of the example units, and gives what all parts share.
    """

    explanation = LeverageCorrection.explanation

    parts: Sequence[LeverageCorrection]
    examples: LeverageCorrection

    def _whole(self) -> LeverageCorrection:
        """Fetch all the parts, and number their units from first to last."""
        parts = list(self.parts)
        starts = np.cumsum([0, *(len(part.pools) for part in parts[:-1])]).tolist()
        by_parameter = zip(*(part.terms for part in parts), strict=True)
        scored = (part.scored + at for part, at in zip(parts, starts, strict=True))
        sizes = [part.sizes for part in parts if part.sizes is not None]
        return LeverageCorrection(
            [CoefficientTerms.joined(terms, starts) for terms in by_parameter],
            np.concatenate(list(scored)),
            np.concatenate([part.pools for part in parts]),
            self.examples.exact,
            np.concatenate(sizes) if sizes else None,
        )

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        if clusters.size < len(estimate.influence) or self.examples.exact:
            return self._whole().clustered(estimate, clusters)
        totals = reduce(added, map(_totals_of_part, self.parts))
        if not all(arms[0].has_several for arms in totals):
            return self._whole().clustered(estimate, clusters)
        matrix, overlap, sums = reduce(
            added, map(partial(_sums_of_part, totals=totals), self.parts)
        )
        missed = (terms.missed_variance for terms in self.examples.terms)
        df, inflation = np.transpose(list(map(both_arms, totals, sums, missed)))
        spread = np.sqrt([sum(arm.variance for arm in arms) for arms in totals])
        matrix *= np.outer(inflation, inflation)
        return _covariance(matrix, overlap, df, spread, clusters)

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one cluster, when this correction is not used."""
        return self._whole().warnings_without(estimate, clusters)

    def joined(self, parts: Sequence[LeverageCorrection]) -> "LeveragesInParts":
        """Return the correction of other partitions of the same fit."""
        return self.examples.joined(parts)

    def switcher_shares(self, parameters: list[int]) -> Array:
        """Return each unit's leverage as a switcher, with a column for each parameter."""
        return np.hstack([part.switcher_shares(parameters).T for part in self.parts]).T


def _use_placebos(
    result: Covariance, draws: dict[int, Array], estimate: Estimate, clusters: str
) -> None:
    """Set the covariance of the effects with one switching cluster from their placebos.

    It is the mean, over the controls, of the products of their placebo effects.
    """
    lone, effects = list(draws), np.array(list(draws.values()))
    result.matrix[np.ix_(lone, lone)] = effects @ effects.T
    say_placebos_were_used(result, lone, estimate, clusters)


def say_placebos_were_used(
    result: Covariance, lone: list[int], estimate: Estimate, clusters: str
) -> None:
    """Describe a covariance in which the effects at `lone` have errors from placebos."""
    how = lone_switcher([estimate.names[j] for j in lone], clusters)
    if len(lone) < len(estimate.causal):
        result.description = f"{how} The other errors are clustered by {clusters}."
    else:
        result.label, result.description = (
            "placebo",
            "Standard errors are from placebos.",
        )
        result.warnings.append(how)


def borrow_variance(
    result: Covariance,
    no_variance: list[int],
    spread: Array,
    names: list[str],
    clusters: str,
) -> None:
    """Give a variance to the effects whose own cannot be measured, or raise an error.

    The error variance of the working model is taken from the noisiest other effect.
    """
    effects = [names[j] for j in no_variance]
    others = np.setdiff1d(np.arange(len(names)), no_variance)
    if not len(others):
        raise IdentificationError(
            f"{_why_no_variance(effects, clusters)}, so its standard error would be zero by "
            "construction. Add units, remove terms, or cluster at a lower level."
        )
    noise = (result.matrix.diagonal()[others] / spread[others] ** 2).max()
    result.matrix[no_variance, no_variance] += noise * spread[no_variance] ** 2
    result.warnings.append(borrowed_variance(effects, clusters))
