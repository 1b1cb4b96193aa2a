"""The default standard errors: corrected for few treated clusters, or from placebos.

This is the rule of `inference.treated_shares`, with two additions. A control cluster's
influence is scaled for its share of the controls, as a treated cluster's is for its share
of the treated, so that the errors also hold when the controls are few. And an effect that
rests on one treated cluster, whose own noise no residual shows, takes it from placebos.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from ...inference.cautions import FEW_CLUSTERS, few_clusters_corrected
from ...inference.covariance import Covariance, OverlappingDegreesOfFreedom
from ...inference.estimate import Estimate
from ...inference.placebo import PlaceboVariance, placebo_variance
from ...inference.treated_shares import DOMINANT, WHOLE, ShareSums
from ...linalg.groups import Groups
from ...linalg.layers import Table
from ...stages.switchers.clustering import (
    borrow_variance,
    lone_switcher_without_placebos,
    say_placebos_were_used,
)
from ...support.cautions import Caution, Cure
from ...support.stepwise import added
from ...support.storage import Stored
from ...support.types import Array
from .cluster_sums import TablesByCluster

_EXPLANATION = (
    "They are corrected for having few or unequal clusters among the treated or the "
    "controls, and tests use Satterthwaite's degrees of freedom (df)."
)

#: Given the positions of some parameters, it returns their variance from placebos, and
#: the same clusters' (rows) squared shares of the treated behind every parameter.
PlaceboFinder: TypeAlias = Callable[[Array], tuple[PlaceboVariance, Table]]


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


def _corrected(
    estimate: Estimate,
    clusters: Groups,
    sums: CorrectionSums,
    overlap: Array,
    placebos: PlaceboFinder,
) -> Covariance:
    """Return the covariance. `overlap` has the cross-products of the squared shares.

    For an effect whose error comes from placebos, the controls take the place of those shares.
    """
    result, df = sums.covariance(clusters), sums.degrees_of_freedom
    if len(lone := sums.lone):
        (found, profiles), name = placebos(lone), _name(clusters)
        if len(own := found.parameters):
            _add_own_noise(result.matrix, found)
            df[own], overlap, controls = found.df, overlap.copy(), 1.0 * found.controls
            shared = profiles.T @ controls
            shared[own] = controls.T @ controls
            overlap[:, own], overlap[own] = shared, shared.T
            say_placebos_were_used(result, own.tolist(), estimate, name)
        if rest := np.setdiff1d(lone, own).tolist():
            borrow_variance(result, rest, sums.spread, estimate.causal, name)
    result.effective_df = _effective_df(df, overlap, sums.spread)
    return result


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
        profiles = np.square(h, out=h)

        def placebos(lone: Array) -> tuple[PlaceboVariance, Table]:
            assert estimate.placebos is not None
            return placebo_variance(estimate.placebos, clusters, lone), profiles

        return _corrected(estimate, clusters, sums, profiles.T @ profiles, placebos)

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one cluster, when this correction is not used."""
        largest = _shares(clusters.sum(self.treated)).max(axis=0)
        return _without_placebos(estimate, np.flatnonzero(largest >= WHOLE))

    def joined(self, parts: Sequence["CohortCorrection"]) -> NoReturn:
        """Refuse, since a partition has a `SummedCohortCorrection` instead."""
        raise TypeError("A CohortCorrection is for data in memory.")


class CorrectionProducts(NamedTuple):
    """All that a Dask frame's errors need of some whole clusters. They add by `added`.

    Attributes
    ----------
    sums : CorrectionSums
        The sums.
    overlap : ndarray
        The cross-products of the clusters' squared shares of the treated.
    joint : ndarray
        Those of their influence and, after it, their shares of the treated.
    """

    sums: CorrectionSums
    overlap: Array
    joint: Array

    @classmethod
    def of(
        cls,
        influence: Array,
        noise: Array,
        treated: Array,
        controls: Array,
        control_totals: Array | None = None,
    ) -> "CorrectionProducts":
        """Sum the clusters (rows), and overwrite `noise` and `controls`.

        `noise` is the influence plus `CohortCorrection.hidden`. Over the whole frame, the
        columns of `treated` add to one, and those of `controls` to `control_totals`.
        """
        both, profiles = np.hstack([influence, treated]), treated**2
        sums = CorrectionSums.of(noise, treated, _shares(controls, control_totals))
        return cls(sums, profiles.T @ profiles, both.T @ both)


@dataclass
class SummedCohortCorrection:
    """The `CohortCorrection` of a Dask frame. It holds nothing for each unit.

    It is summed for the clusters of the fit, and unlike that class cannot serve others.

    Attributes
    ----------
    clustering : str
        The name of those clusters.
    summed : CorrectionProducts or TablesByCluster
        The sums over the clusters. A partition that may hold only a part of a cluster
        has the arguments of `CorrectionProducts.of` instead, until it is `joined`.
    placebos : callable or None
        On the client, it reads the frame once more to find the placebos.
    """

    explanation = _EXPLANATION

    clustering: str
    summed: CorrectionProducts | TablesByCluster
    placebos: PlaceboFinder | None = None

    @property
    def products(self) -> CorrectionProducts:
        """The sums of a correction that has been `joined`."""
        assert isinstance(self.summed, CorrectionProducts)
        return self.summed

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        assert _name(clusters) == self.clustering
        assert self.placebos is not None
        sums, overlap, _ = self.products
        return _corrected(estimate, clusters, sums, overlap, self.placebos)

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one cluster, when this correction is not used."""
        return _without_placebos(estimate, self.products.sums.lone)

    def joined(
        self, parts: Sequence["SummedCohortCorrection"]
    ) -> "SummedCohortCorrection":
        """Return the correction of a frame, given those of its partitions."""
        total = reduce(added, (part.summed for part in parts))
        if isinstance(total, TablesByCluster):
            total = CorrectionProducts.of(*total.tables())
        return replace(self, summed=total)
