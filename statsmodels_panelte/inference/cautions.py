"""When clustered errors cannot be trusted, and what to use instead."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..columns.ids import Factor
from ..support.cautions import Caution, Cure, caution
from ..support.errors import (
    ConvergenceWarning,
    FewClustersWarning,
    IdentificationError,
    PanelDataError,
    listing,
)
from ..support.types import Array
from .clusters import Clustering
from .covariance import Covariance
from .estimate import Estimate
from .histories import read_histories
from .treated_shares import TreatedShareCorrection

FEW_CLUSTERS = 20
FEW_TREATED_CLUSTERS = 10
# A variance below this share of the rows' own is what rounding leaves of zero.
_ZERO = 1e-12


def remedy_for_one_cluster(placebos: bool) -> str:
    """Say what can be done when an effect rests on a single cluster."""
    if placebos:
        return "Use placebo_pvalues(), which compares it with the others."
    return "Only data with more treated clusters can mend that."


def count_of_failed_draws(failed: int, reps: int, cause: str) -> str:
    """Say how many bootstrap draws failed, and why."""
    return (
        f"{failed:,} of {reps:,} bootstrap draws failed. The commonest cause: {cause}"
    )


@caution(FewClustersWarning)
def one_treated_cluster(effects: list[str] | None, column: str, placebos: bool) -> str:
    """Some effects, or all if `effects` is None, rest on a single cluster."""
    subject = "the effect" if effects is None else f"the effect {listing(effects)}"
    return (
        f"Few treated clusters: {subject} rests on 1 of those in {column!r}. No clustered "
        "standard error can measure the noise of a single cluster, so the error may be "
        f"far too small. {remedy_for_one_cluster(placebos)}"
    )


@caution(FewClustersWarning)
def few_clusters(count: int, column: str, cure: Cure) -> str:
    """There are fewer than `FEW_CLUSTERS` clusters."""
    return (
        f"There are only {count} clusters in {column!r}, so the standard "
        f"errors may be too small. Use {cure}."
    )


@caution(FewClustersWarning)
def few_clusters_corrected(count: int, column: str) -> str:
    """There are few clusters, for which the errors have been corrected."""
    return (
        f"There are only {count} clusters in {column!r}. The intervals allow "
        "for that, but assume that the clusters are about equally noisy."
    )


@caution(FewClustersWarning)
def few_treated_clusters(
    count: int, column: str, cure: Cure, df: tuple[int, float] | None = None
) -> str:
    """Few clusters are treated. `df` has all the clusters, and their effective number."""
    start = f"Few treated clusters: the effect rests on {count} of those in {column!r}"
    if df is None:
        return f"{start}, so the standard errors may be far too small. Use {cure}."
    return (
        f"{start}. The {df[0]:,} clusters give about {df[1]:.0f} effective degrees of "
        f"freedom, so the intervals may be too narrow. Use {cure}."
    )


@caution(FewClustersWarning)
def few_effective_clusters(
    effects: list[str], column: str, count: int, effective: float, cure: Cure
) -> str:
    """A regression's clusters differ so much in leverage that they act as few."""
    return (
        f"Few effective clusters: {listing(effects)} rests mostly on a few of those in "
        f"{column!r}. The {count:,} clusters give about {effective:.0f} effective degrees "
        f"of freedom, so the intervals may be too narrow. Use {cure}."
    )


@caution(FewClustersWarning)
def unequal_cluster_weights(
    column: str, count: int, effective: float, cure: Cure
) -> str:
    """A few clusters hold most of the sampling weight, or most of the units."""
    return (
        f"Few effective clusters: a few of those in {column!r} hold most of "
        f"the weight. The {count:,} clusters are worth about {effective:.0f} equal "
        f"ones, so the intervals may be too narrow. Use {cure}."
    )


@caution(FewClustersWarning)
def negative_eigenvalues(cov_type: str) -> str:
    """A covariance that is a difference of matrices was not positive."""
    return (
        f"The {cov_type} covariance had negative eigenvalues, which were "
        "set to zero. It needs more clusters; compare it with one-way clustering."
    )


@caution(FewClustersWarning)
def few_periods_for_kernel(
    column: str, count: int, cure: Cure = Cure(cov_type="cluster")
) -> str:
    """Driscoll and Kraay's errors treat periods as clusters, and there are few."""
    return (
        f"Driscoll-Kraay errors need many periods, and {column!r} has only "
        f"{count}. They may be too small; compare {cure}."
    )


@caution(FewClustersWarning)
def few_dyad_members(count: int) -> str:
    """Dyadic errors treat members as clusters, and there are few."""
    return (
        f"The dyads have only {count} members, which act as few clusters: "
        "the standard errors may be too small."
    )


@caution(FewClustersWarning)
def unreliable_wild_test(count: int, column: str, placebos: bool) -> str:
    """The wild bootstrap fails with few treated clusters (MacKinnon and Webb 2017)."""
    return (
        "The wild test is unreliable with very few treated clusters, and the effect "
        f"rests on {count} of those in {column!r}. {remedy_for_one_cluster(placebos)}"
    )


@caution(ConvergenceWarning)
def failed_draws(failed: int, reps: int, cause: str) -> str:
    """Some bootstrap samples gave no estimate."""
    return (
        f"{count_of_failed_draws(failed, reps, cause)} The standard errors rest on the "
        "others."
    )


def effective_clusters(variances: Array) -> Array:
    """Return, for each effect, the number of equal clusters that would be as informative.

    With v a cluster's part of the effect's variance (`Estimate.working_variances`), this
    is sum(v)^2 / sum(v^2) (Carter, Schnepel and Steigerwald 2017): Satterthwaite's
    degrees of freedom without the hat matrix, at the cost of one pass over the rows.
    """
    return 1 / np.sum((variances / variances.sum(axis=0)) ** 2, axis=0)


def _vanishing(estimate: Estimate, variances: Array) -> list[str]:
    """Name the effects whose variance is negligible beside the unclustered one."""
    places = estimate.causal_positions
    variances = variances[places]
    if (regression := estimate.regression) is not None and regression.within_ss:
        # This bounds the unclustered variance, and nearly always spares computing it.
        bound = regression.within_ss * np.sum(
            regression.bread[places] * regression.transform[places], axis=1
        )
        if (variances >= _ZERO * bound).all():
            return []
    unclustered = estimate.unclustered_variances()
    return [estimate.causal[j] for j in np.flatnonzero(variances < _ZERO * unclustered)]


def _fits_exactly(estimate: Estimate, y: Array) -> bool:
    """Tell whether the residuals are rounding error, which is not the clusters' fault."""
    if estimate.regression is None:
        return False
    return bool(np.abs(estimate.fitted.resid).max() < 1e-13 * np.abs(y).max(initial=0))


@dataclass
class Advice:
    """Warns and refuses, naming only cures that work on this input.

    `offered` has the model's cov_types. `placebos` says that its results have
    ``placebo_pvalues``.
    """

    given: Clustering
    offered: Collection[str]
    placebos: bool

    def has_placebos(self, clusters: Factor) -> bool:
        """Tell whether ``placebo_pvalues`` would run with these clusters."""
        if not self.placebos or clusters.size < 3:
            return False
        try:
            return bool(read_histories(self.given.panel, clusters))
        except PanelDataError:
            return False

    def one_cluster(self, names: list[str], clusters: Factor) -> Caution:
        """Warn that these effects rest on a single cluster."""
        effects = None if names == self.given.estimate.causal else names
        return one_treated_cluster(effects, clusters.name, self.has_placebos(clusters))

    def few_clusters(self, clusters: list[Factor]) -> list[Caution]:
        """Warn if there are few clusters, or the effects rest on few of them."""
        given, estimate = self.given, self.given.estimate
        fewest = min(
            clusters, key=lambda groups: estimate.influence.on_scores(groups).size
        )
        size, treated = (
            estimate.influence.on_scores(fewest).size,
            given.treated(clusters[0]),
        )
        if treated == 1:
            return [self.one_cluster(estimate.causal, clusters[0])]
        # The cure keeps one set of clusters, and none of the other entries of `cov_kwds`.
        cure = Cure(cov_type="cluster-crv2")
        if len(clusters) > 1 or given.request.options:
            groups = {"groups": fewest.name} if given.request.ids else {}
            cure = Cure(cov_type="cluster-crv2", cov_kwds=groups)
        if size < FEW_CLUSTERS:
            return [few_clusters(size, fewest.name, cure)]
        if self.offered and estimate.causal and estimate.correction is None:
            used = estimate.influence.on_scores(clusters[0])
            if (parts := estimate.working_variances(used)) is not None:
                return self._unequal_leverage(clusters[0], parts, treated, cure)
        if treated < FEW_TREATED_CLUSTERS:
            return [few_treated_clusters(treated, clusters[0].name, cure)]
        horizons = (n for n in estimate.causal if n in given.panel.x.event_times)
        if alone := [name for name in horizons if self._in_one(clusters[0], name)]:
            return [self.one_cluster(alone, clusters[0])]
        # Other corrections say themselves what is wrong with leaving them out.
        plain = isinstance(estimate.correction, TreatedShareCorrection | None)
        if self.offered and estimate.influence.per_unit and plain:
            return self._unequal_weights(fewest, cure)
        return []

    def _in_one(self, clusters: Factor, name: str) -> bool:
        """Tell whether a column is zero outside a single cluster."""
        x = self.given.panel.x
        return clusters.any(x.values[:, x.names.index(name)] != 0).sum() == 1

    def _unequal_weights(self, clusters: Factor, cure: Cure) -> list[Caution]:
        """Warn by the effective clusters of a weighted mean over the scores."""
        panel, estimate = self.given.panel, self.given.estimate
        used = estimate.influence.on_scores(clusters)
        parts = used.counts
        if panel.weights is not None:
            rows = estimate.influence.rows
            weights = panel.weights if rows is None else panel.weights[rows]
            parts = used.sum(weights, weights)
        if (effective := effective_clusters(parts)) >= FEW_TREATED_CLUSTERS:
            return []
        return [
            unequal_cluster_weights(clusters.name, used.size, float(effective), cure)
        ]

    def _unequal_leverage(
        self, clusters: Factor, parts: Array, treated: int, cure: Cure
    ) -> list[Caution]:
        """Warn by a regression's effective degrees of freedom, given its `parts`.

        Those are the clusters' parts of each effect's variance under independent errors.
        """
        estimate, size = self.given.estimate, len(parts)
        effective = dict(zip(estimate.causal, effective_clusters(parts), strict=True))
        few = [name for name in effective if effective[name] < FEW_TREATED_CLUSTERS]
        alone = [
            name
            for name in few
            if self._in_one(clusters, name)
            or (treated == size - 1 and effective[name] < 1.5)  # a single control
        ]
        found = [self.one_cluster(alone, clusters)] if alone else []
        if rest := [name for name in few if name not in alone]:
            least = float(min(effective[name] for name in rest))
            found.append(
                few_treated_clusters(treated, clusters.name, cure, (size, least))
                if treated < FEW_TREATED_CLUSTERS
                else few_effective_clusters(rest, clusters.name, size, least, cure)
            )
        return found

    def refuse_zero(self, result: Covariance) -> None:
        """Refuse an effect's error if the sums behind it cancel whatever the outcome."""
        estimate, panel = self.given.estimate, self.given.panel
        zero = _vanishing(estimate, result.matrix.diagonal())
        if result.df == 1 and not zero:  # scores per unit have cancelled already
            found = zip(
                estimate.names, estimate.params, result.matrix.diagonal(), strict=True
            )
            zero = [
                n for n, b, v in found if n in estimate.causal and v < (_ZERO * b) ** 2
            ]
        if not zero or _fits_exactly(estimate, panel.y):
            return
        names = [ids.name for ids in self.given.request.ids] or [panel.unit.name]
        cure = "Use data with more of them"
        if panel.unit.name not in names:
            cure = "Cluster by unit instead, which is the default"
        elif "HC1" in self.offered and estimate.regression is not None:
            cure += ", or cov_type='HC1' if the rows are independent"
            if self.has_placebos(panel.unit):
                cure += "; placebo_pvalues() of that fit holds even if they are not"
        raise IdentificationError(
            f"The standard error of {listing(zero)} is zero by construction: it compares "
            f"too few clusters in {listing(names)}, and the fit forces the residuals of "
            f"each to sum to zero. {cure}."
        )
