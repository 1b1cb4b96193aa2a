"""The default standard errors: corrected for few treated clusters, or from placebos.

This is the rule of `inference.treated_shares`, with two additions. A control cluster's
influence is scaled for its share of the controls, as a treated cluster's is for its share
of the treated, so that the errors also hold when the controls are few. And an effect that
rests on one treated cluster, whose own noise no residual shows, takes it from placebos.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...inference.cautions import FEW_CLUSTERS, few_clusters_corrected
from ...inference.covariance import Covariance, OverlappingDegreesOfFreedom
from ...inference.estimate import Estimate
from ...inference.placebo import PlaceboVariance, placebo_variance
from ...inference.treated_shares import DOMINANT, WHOLE, ShareSums
from ...linalg.groups import Groups
from ...partitions.errors import NeedsRows
from ...stages.switchers.clustering import (
    borrow_variance,
    lone_switcher_without_placebos,
    say_placebos_were_used,
)
from ...support.cautions import Caution, Cure
from ...support.storage import Stored
from ...support.types import Array

_EXPLANATION = (
    "They are corrected for having few or unequal clusters among the treated or the "
    "controls, and tests use Satterthwaite's degrees of freedom (df)."
)


def _shares(mass: Array, totals: Array | None = None) -> Array:
    """Divide each column by its total, in place; one that has no mass stays zero."""
    np.abs(mass, out=mass)
    totals = mass.sum(axis=0) if totals is None else totals
    mass /= np.where(totals > 0, totals, 1)
    return mass


@dataclass
class CorrectionSums:
    """The sums over clusters that give the corrected covariance. They add with ``+``.

    Attributes
    ----------
    treated, controls : ShareSums
        Those of the clusters' shares of the treated, and of the controls.
    products : ndarray
        The cross-products of the clusters' influence, scaled for those shares.
    """

    treated: ShareSums
    controls: ShareSums
    products: Array

    @classmethod
    def of(cls, influence: Array, treated: Array, controls: Array) -> "CorrectionSums":
        """Sum some clusters, given their shares. `influence` is overwritten."""
        for column, h, others in zip(influence.T, treated.T, controls.T, strict=True):
            leverage = np.maximum(h * (h < WHOLE), others * (others < DOMINANT))
            column /= np.sqrt(1 - leverage)
        products = influence.T @ influence
        return cls(ShareSums.of(treated), ShareSums.of(controls), products)

    def __add__(self, other: "CorrectionSums") -> "CorrectionSums":
        return CorrectionSums(
            self.treated + other.treated,
            self.controls + other.controls,
            self.products + other.products,
        )

    @property
    def lone(self) -> Array:
        """The positions of the parameters that rest on one treated cluster."""
        return np.flatnonzero(self.treated.largest >= WHOLE)

    @property
    def spread(self) -> Array:
        """Each parameter's standard error, if the clusters are equally noisy."""
        return np.sqrt(self.treated.squares + self.controls.squares)

    @property
    def degrees_of_freedom(self) -> Array:
        """The treated clusters' degrees of freedom, or Welch's if those are fewer.

        A single control adds no degrees of freedom.
        """
        treated, controls = self.treated, self.controls
        own = treated.degrees_of_freedom
        parts = treated.squares**2 / own
        parts += controls.squares**2 / controls.degrees_of_freedom
        welch = np.minimum(own, self.spread**4 / parts)
        return np.where(controls.largest < DOMINANT, welch, own)

    def covariance(self, clusters: Groups) -> Covariance:
        """Return the covariance, without the noise of a `lone` treated cluster."""
        # A single control is taken to be as noisy as the treated clusters.
        single = (self.controls.largest >= DOMINANT) & (self.treated.largest < WHOLE)
        scale = np.where(single, self.spread / np.sqrt(self.treated.squares), 1)
        matrix = self.products * np.outer(scale, scale)
        result = Covariance(matrix, clusters.size - 1, "", "")
        if clusters.size < FEW_CLUSTERS:
            result.warnings.append(
                few_clusters_corrected(clusters.size, _name(clusters))
            )
        return result


def _name(clusters: Groups) -> str:
    return getattr(clusters, "name", "cluster")


def _effective_df(
    df: Array, overlap: Array, spread: Array
) -> OverlappingDegreesOfFreedom:
    """Combine the degrees of freedom, given the cross-products of the squared shares."""
    overlap = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    return OverlappingDegreesOfFreedom(df.round(8), overlap, spread)


def _placebos_need_rows(estimate: Estimate, lone: Array, clusters: Groups) -> NeedsRows:
    return NeedsRows(
        f"{estimate.names[lone[0]]} rests on one treated {_name(clusters)}, and so takes "
        "its standard error from placebos on the controls (lower `leads` or `placebo` "
        "may avoid that)"
    )


def _without_placebos(estimate: Estimate, lone: Array) -> list[Caution]:
    names, cure = [estimate.names[j] for j in lone], Cure(cov_type="cluster")
    return [lone_switcher_without_placebos(names, cure)] if names else []


def _add_own_noise(matrix: Array, found: PlaceboVariance) -> None:
    """Raise the variances of the effects with one treated cluster to those of placebos.

    `matrix` has only their controls' part. That part is kept, since it is what they share
    with the other effects, unless there are no others.
    """
    block = np.ix_(found.parameters, found.parameters)
    if len(found.parameters) == len(matrix) and found.cohorts == 1:
        matrix[block] = found.matrix
        return
    wanted = found.matrix.diagonal()
    lacking = (wanted - matrix[block].diagonal()).clip(0)
    scale = np.sqrt(np.divide(lacking, wanted, out=0 * wanted, where=wanted > 0))
    matrix[block] += found.matrix * np.outer(scale, scale)


@dataclass(eq=False)
class CohortCorrection(Stored):
    """The `Correction` of a difference in differences.

    Attributes
    ----------
    treated, controls : ndarray
        Each score's (rows) weight among the treated, and among the controls, behind each
        parameter (columns). A column of `controls` is zero if that is not known.
    hidden : ndarray or None
        What is added to the scores first; see `CellEffects.hidden_influence`.
    """

    explanation = _EXPLANATION

    treated: Array
    controls: Array
    hidden: Array | None = None

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        influence = estimate.influence.by(clusters)
        if self.hidden is not None:
            influence += clusters.sum(self.hidden)
        h, controls = (_shares(clusters.sum(m)) for m in (self.treated, self.controls))
        sums = CorrectionSums.of(influence, h, controls)
        result, df = sums.covariance(clusters), sums.degrees_of_freedom
        profiles, name = np.square(h, out=h), _name(clusters)
        if len(lone := sums.lone):
            if estimate.placebos is None:
                raise _placebos_need_rows(estimate, lone, clusters)
            found = placebo_variance(estimate.placebos, clusters, lone)
            if len(own := found.parameters):
                _add_own_noise(result.matrix, found)
                df[own], profiles[:, own] = found.df, found.controls
                say_placebos_were_used(result, own.tolist(), estimate, name)
            if rest := np.setdiff1d(lone, own).tolist():
                borrow_variance(result, rest, sums.spread, estimate.causal, name)
        result.effective_df = _effective_df(df, profiles.T @ profiles, sums.spread)
        return result

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one cluster, when this correction is not used."""
        largest = _shares(clusters.sum(self.treated)).max(axis=0)
        return _without_placebos(estimate, np.flatnonzero(largest >= WHOLE))

    def joined(self, parts: Sequence["CohortCorrection"]) -> "CohortCorrection":
        """Return the correction of a frame, given those of its partitions in order."""
        parts, hidden = list(parts), None
        if any(part.hidden is not None for part in parts):
            each = [0 * p.treated if p.hidden is None else p.hidden for p in parts]
            hidden = np.vstack(each)
        return CohortCorrection(
            np.vstack([part.treated for part in parts]),
            np.vstack([part.controls for part in parts]),
            hidden,
        )

    def summed(
        self, influence: Array, control_totals: Array
    ) -> "SummedCohortCorrection":
        """Sum a partition whose units are the clusters, and overwrite `controls`.

        Over all partitions the columns of `treated` add to one, and those of `controls`
        to `control_totals`.
        """
        h, controls = self.treated, _shares(self.controls, control_totals)
        own = influence + (0 if self.hidden is None else self.hidden)
        both, profiles = np.hstack([influence, h]), h**2
        return SummedCohortCorrection(
            CorrectionSums.of(own, h, controls), profiles.T @ profiles, both.T @ both
        )


@dataclass
class SummedCohortCorrection:
    """The `CohortCorrection` of a Dask frame that is clustered by unit.

    The partitions have summed over their units, so it holds nothing for each of them.

    Attributes
    ----------
    sums : CorrectionSums
        The sums.
    overlap : ndarray
        The cross-products of the units' squared shares of the treated.
    joint : ndarray
        Those of their influence and, after it, their shares of the treated.
    """

    explanation = _EXPLANATION

    sums: CorrectionSums
    overlap: Array
    joint: Array

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the units of the estimate's scores."""
        sums = self.sums
        if clusters.size < len(estimate.influence):
            raise NeedsRows(
                f"{_name(clusters)!r} is a second clustering after the unit"
            )
        if len(sums.lone):
            raise _placebos_need_rows(estimate, sums.lone, clusters)
        result, df = sums.covariance(clusters), sums.degrees_of_freedom
        result.effective_df = _effective_df(df, self.overlap, sums.spread)
        return result

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one unit, when this correction is not used."""
        return _without_placebos(estimate, self.sums.lone)

    def __add__(self, other: "SummedCohortCorrection") -> "SummedCohortCorrection":
        return SummedCohortCorrection(
            self.sums + other.sums,
            self.overlap + other.overlap,
            self.joint + other.joint,
        )

    def joined(
        self, parts: Sequence["SummedCohortCorrection"]
    ) -> "SummedCohortCorrection":
        """Return the correction of a frame, given those of its partitions."""
        return reduce(operator.add, parts)
