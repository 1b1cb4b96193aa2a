"""When clustered errors cannot be trusted, and what to use instead."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..columns.ids import Factor
from ..support.errors import IdentificationError, PanelDataError, listing
from ..support.types import Array
from .clusters import Clustering
from .estimate import Covariance, Estimate
from .paths import read_paths

FEW_CLUSTERS = 20
FEW_TREATED_CLUSTERS = 10
# A variance below this share of the rows' own is what rounding leaves of zero.
_ZERO = 1e-12


def effective_clusters(parts: Array) -> Array:
    """Count, for each effect of a regression, the equal clusters that it is worth.

    With v a cluster's part of its variance (`Estimate.lever_squares`), this
    is sum(v)^2 / sum(v^2) (Carter, Schnepel and Steigerwald 2017): Satterthwaite's
    degrees of freedom without the hat matrix, at the cost of one pass over the rows.
    """
    return 1 / np.sum((parts / parts.sum(axis=0)) ** 2, axis=0)


def _vanishing(estimate: Estimate, variances: Array) -> list[str]:
    """Name the effects whose variance is nothing beside that of independent rows."""
    places = [estimate.names.index(name) for name in estimate.causal]
    bread, variances = estimate.bread[places], variances[places]
    if (regression := estimate.regression) is not None and regression.within_ss:
        # This bounds the rows' variance, and nearly always spares the pass over them.
        bound = regression.within_ss * np.sum(
            bread * regression.transform[places], axis=1
        )
        if (variances >= _ZERO * bound).all():
            return []
    by_row = estimate.score_squares()
    return [estimate.causal[j] for j in np.flatnonzero(variances < _ZERO * by_row)]


def _fits_exactly(estimate: Estimate, y: Array) -> bool:
    """Tell whether the residuals are rounding error, which is not the clusters' fault."""
    if estimate.regression is None:
        return False
    return bool(np.abs(estimate.resid).max() < 1e-13 * np.abs(y).max(initial=0))


@dataclass
class Advice:
    """Warns and refuses, naming only cures that work on this input.

    `offered` has the model's cov_types. `placebos` says that its results have
    ``placebo_pvalues``.
    """

    given: Clustering
    offered: Collection[str]
    placebos: bool

    def _has_placebos(self, clusters: Factor) -> bool:
        if not self.placebos or clusters.size < 3:
            return False
        try:
            return bool(read_paths(self.given.panel, clusters))
        except PanelDataError:
            return False

    def for_one_cluster(self, clusters: Factor) -> str:
        """Say what is left when an effect rests on a single cluster."""
        if self._has_placebos(clusters):
            return "Use placebo_pvalues(), which compares it with the others."
        return "Only data with more treated clusters can mend that."

    def one_cluster(self, names: list[str], clusters: Factor) -> str:
        """Warn that these effects rest on a single cluster."""
        whole = names == self.given.estimate.causal
        subject = "the effect" if whole else f"the effect {listing(names)}"
        return (
            f"Few treated clusters: {subject} rests on 1 of those in {clusters.name!r}, "
            "whose own noise no clustered standard error can see, so the error may be "
            f"far too small. {self.for_one_cluster(clusters)}"
        )

    def few_clusters(self, clusters: list[Factor], label: str) -> list[str]:
        """Warn if there are few clusters, or the effects rest on few of them."""
        given, estimate = self.given, self.given.estimate
        fewest = min(clusters, key=lambda groups: estimate.on_scores(groups).size)
        size, treated = estimate.on_scores(fewest).size, given.treated(clusters[0])
        if treated == 1:
            return [self.one_cluster(estimate.causal, clusters[0])]
        exact = "cluster-crv2" in self.offered
        better = "cluster-crv2" if exact else "cluster-crv3"
        cure = f" Use cov_type={better!r}"
        cure += f", with groups={fewest.name!r} alone." if len(clusters) > 1 else "."
        cure *= label != better
        if size < FEW_CLUSTERS:
            return [
                f"There are only {size} clusters in {fewest.name!r}, so the standard "
                f"errors may be too small.{cure}"
            ]
        if exact:
            return self._unequal(clusters[0], treated, cure)
        if treated < FEW_TREATED_CLUSTERS:
            return [
                f"Few treated clusters: the effect rests on {treated} of those in "
                f"{clusters[0].name!r}, so the standard errors may be far too small.{cure}"
            ]
        horizons = (n for n in estimate.causal if n in given.panel.x.event_times)
        if alone := [name for name in horizons if self._in_one(clusters[0], name)]:
            return [self.one_cluster(alone, clusters[0])]
        if self.offered and estimate.per_unit and estimate.correction is None:
            return self._outweighed(fewest, cure)
        return []

    def _in_one(self, clusters: Factor, name: str) -> bool:
        """Tell whether a column is zero outside a single cluster."""
        x = self.given.panel.x
        return clusters.any(x.values[:, x.names.index(name)] != 0).sum() == 1

    def _outweighed(self, clusters: Factor, cure: str) -> list[str]:
        """Warn by the effective clusters of a weighted mean over the scores."""
        panel, estimate = self.given.panel, self.given.estimate
        used = estimate.on_scores(clusters)
        parts = used.counts
        if panel.weights is not None:
            rows = estimate.score_rows
            weights = panel.weights if rows is None else panel.weights[rows]
            parts = used.sum(weights, weights)
        if (worth := effective_clusters(parts)) >= FEW_TREATED_CLUSTERS:
            return []
        return [
            f"Few effective clusters: a few of those in {clusters.name!r} hold most of "
            f"the weight. The {used.size:,} clusters are worth about {worth:.0f} equal "
            f"ones, so the intervals may be too narrow.{cure}"
        ]

    def _unequal(self, clusters: Factor, treated: int, cure: str) -> list[str]:
        """Warn by a regression's effective degrees of freedom."""
        estimate = self.given.estimate
        used = estimate.on_scores(clusters)
        if (parts := estimate.lever_squares(used)) is None:
            return []
        worth = dict(zip(estimate.causal, effective_clusters(parts), strict=True))
        few = [name for name in worth if worth[name] < FEW_TREATED_CLUSTERS]
        alone = [
            name
            for name in few
            if self._in_one(clusters, name)
            or (treated == used.size - 1 and worth[name] < 1.5)  # a single control
        ]
        found = [self.one_cluster(alone, clusters)] if alone else []
        if rest := [name for name in few if name not in alone]:
            cause = f"Few effective clusters: {listing(rest)} rests mostly on a few"
            if treated < FEW_TREATED_CLUSTERS:
                cause = f"Few treated clusters: the effect rests on {treated}"
            found.append(
                f"{cause} of those in {clusters.name!r}. The {used.size:,} clusters give "
                f"about {min(map(worth.__getitem__, rest)):.0f} effective degrees of "
                f"freedom, so the intervals may be too narrow.{cure}"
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
            if self._has_placebos(panel.unit):
                cure += "; placebo_pvalues() of that fit holds even if they are not"
        raise IdentificationError(
            f"The standard error of {listing(zero)} is zero by construction: it compares "
            f"too few clusters in {listing(names)}, and the fit leaves the residuals of "
            f"each no freedom to differ. {cure}."
        )
