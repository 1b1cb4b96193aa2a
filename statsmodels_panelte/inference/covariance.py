"""Every kind of standard error, for every method."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..columns.ids import Factor
from ..linalg.groups import Groups
from ..support.errors import IdentificationError, PanelDataError, counted
from ..support.parallel import side_by_side
from ..support.types import Array
from . import correlated, resampling, sandwich
from .bell_mccaffrey import bell_mccaffrey
from .cautions import FEW_CLUSTERS, FEW_TREATED_CLUSTERS, Advice
from .clusters import Clustering
from .estimate import Correction, Covariance, df_resid
from .independent import independent_rows
from .request import BY_ROW

__all__ = ["FEW_CLUSTERS", "FEW_TREATED_CLUSTERS", "Inference", "df_resid"]

DEFAULT_REPS = 999


@dataclass
class Inference(Clustering):
    """One estimate and one request, from which a covariance is computed."""

    replicator: Callable[[Groups], resampling.Replicator]
    #: Whether the method reads neighbouring periods, so a sample must keep units whole.
    follows_units: bool = False
    #: The cov_types that a warning may recommend.
    offered: Collection[str] = ()
    #: Whether a warning may recommend ``placebo_pvalues``.
    placebos: bool = False

    def covariance(self) -> Covariance:
        """Compute the covariance that was asked for."""
        kind, estimate = self.request.kind, self.estimate
        if estimate.covariance is not None:
            if kind != "cluster" or self.request.ids or self.request.options:
                raise PanelDataError(
                    f"This design has {estimate.covariance.label} standard errors "
                    "only. Call fit() without cov_type and cov_kwds."
                )
            return estimate.covariance
        if estimate.regression is not None and df_resid(estimate) < 1:
            raise IdentificationError(
                f"The {counted(len(estimate.scores), 'row')} used leave no degrees "
                "of freedom for a standard error. Remove terms or effects, or add data."
            )
        result = self._of_kind(kind)
        result.matrix, mended = sandwich.positive_part(result.matrix)
        if mended:
            result.warnings.append(
                f"The {result.label} covariance had negative eigenvalues, which were "
                "set to zero. It needs more clusters; compare it with one-way clustering."
            )
        if self.offered and kind not in BY_ROW:
            self._advice.refuse_zero(result)
        if estimate.sandwich_caveat and kind not in ("cluster-crv3", "bootstrap"):
            result.warnings.append(estimate.sandwich_caveat)
        if not self.request.options.get("df_correction", True):
            result.df, result.freedom = df_resid(estimate), None
        return result

    def _of_kind(self, kind: str) -> Covariance:
        if kind in BY_ROW:
            return independent_rows(self.estimate, kind)
        methods: dict[str, Callable[[Inference], Covariance]] = {
            "cluster": Inference._cluster,
            "cluster-crv2": Inference._bell_mccaffrey,
            "cluster-crv3": Inference._jackknife,
            "bootstrap": Inference._bootstrap,
            "hac-groupsum": correlated.driscoll_kraay,
            "hac-panel": correlated.newey_west,
            "dyadic": correlated.dyadic,
        }
        return methods[kind](self)

    @property
    def _advice(self) -> Advice:
        return Advice(self, self.offered, self.placebos)

    # Clusters

    def _described(
        self, compute: Callable[[], Array], clusters: list[Factor], label: str, how: str
    ) -> Covariance:
        """Compute a matrix while checking the clusters; count them, and warn if few."""
        matrix, warnings = side_by_side(
            compute,
            lambda: self._advice.few_clusters(clusters, label),
            len(self.estimate.scores),
        )
        sizes = [self.estimate.on_scores(groups).size for groups in clusters]
        names = " and ".join(groups.name for groups in clusters)
        result = Covariance(matrix, min(sizes) - 1, label, how.format(names))
        result.facts["Clusters"] = " x ".join(f"{size:,}" for size in sizes)
        result.warnings += warnings
        return result

    def _small_sample(self, clusters: list[Factor]) -> float:
        """Return (n - 1) / (n - K); K omits effects nested in the clusters."""
        estimate = self.estimate
        n, k = estimate.small_sample or (2, 1)
        if estimate.regression is not None:
            n = len(estimate.scores)
            k = len(estimate.params) + estimate.regression.absorbed
        return (n - 1) / max(n - k + estimate.nested_parameters(clusters), 1)

    def _cluster(self) -> Covariance:
        clusters = self.requested()
        used = [self.used(groups) for groups in clusters]
        corrected = self.request.options.get("use_correction", True)
        if corrected and self.estimate.correction is not None:
            return self._corrected(self.estimate.correction, used)
        estimate = self.estimate
        if corrected and (factor := estimate.inflation) is not None:
            own = 1 if estimate.multiplier is None else estimate.multiplier
            estimate = replace(estimate, multiplier=own * factor)
        compute = partial(sandwich.clustered, estimate.influence, used)
        how = "." if corrected else ", with no small-sample factor."
        how = "Standard errors are clustered by {}" + how
        result = self._described(compute, clusters, "cluster", how)
        if corrected:
            size = min(groups.size for groups in used)
            result.matrix *= size / (size - 1) * self._small_sample(used)
        return result

    def _corrected(self, correction: Correction, used: list[Factor]) -> Covariance:
        """Cluster with the method's own correction, one way or two."""
        parts = [correction.clustered(self.estimate, groups) for groups in used]
        result = min(
            parts, key=lambda c: c.df if c.freedom is None else c.freedom.each[0]
        )
        if len(used) == 2 and not result.label:
            both = correction.clustered(self.estimate, used[0].crossed(used[1]))
            result.matrix = parts[0].matrix + parts[1].matrix - both.matrix
        names = " and ".join(groups.name for groups in used)
        result.label = result.label or "cluster"
        result.description = (
            result.description or f"Standard errors are clustered by {names}."
        )
        sizes = " x ".join(f"{groups.size:,}" for groups in used)
        result.facts = {"Clusters": sizes, **result.facts}
        return result

    def _bell_mccaffrey(self) -> Covariance:
        (clusters,), estimate = self.requested(), self.estimate
        used = self.used(clusters)
        matrix, freedom, unseen = bell_mccaffrey(estimate, used)
        how = (
            f"Standard errors are clustered by {used.name}, with Bell and McCaffrey's "
            "correction and Satterthwaite's degrees of freedom."
        )
        first = freedom.each[estimate.names.index(estimate.causal[0])]
        facts = {"Clusters": f"{used.size:,}", "Effective df": f"{first:,.1f}"}
        result = Covariance(
            matrix, used.size - 1, "cluster-crv2", how, facts, freedom=freedom
        )
        if alone := [name for name in estimate.causal if name in unseen]:
            result.warnings.append(self._advice.one_cluster(alone, clusters))
        return result

    # Resampling

    def _resampled(self) -> Factor:
        (clusters,) = self.requested()
        self.used(clusters)
        if self.follows_units:
            self.require_whole_units(clusters)
        return self.in_any_order(clusters)

    def _cure_failures(self, clusters: Factor) -> str:
        if self.treated(clusters) == 1:
            cure = self._advice.for_one_cluster(clusters)
            return f"The effect rests on a single cluster. {cure}"
        return "Remove terms that vary in few clusters, or use cov_type='cluster'."

    def _jackknife(self) -> Covariance:
        clusters, options = self._resampled(), self.request.options
        rows = self.estimate.score_rows
        present = np.unique(clusters.codes if rows is None else clusters.codes[rows])
        params, failures = resampling.jackknife(
            self.replicator(clusters), clusters.size, present, options.get("n_jobs")
        )
        if failures:
            raise IdentificationError(
                f"The jackknife fails: without {failures.total()} of the clusters in "
                f"{clusters.name!r} there is no estimate. {next(iter(failures))} "
                f"{self._cure_failures(clusters)}"
            )
        matrix = sandwich.outer_sum(params - self.estimate.params)
        if options.get("use_correction", True):
            matrix *= 1 - 1 / len(present)
        how = "Standard errors are from a jackknife that leaves out one {} at a time."
        return self._described(lambda: matrix, [clusters], "cluster-crv3", how)

    def _bootstrap(self) -> Covariance:
        clusters, options = self._resampled(), self.request.options
        reps = options.get("reps", DEFAULT_REPS)
        draws, failures = resampling.bootstrap(
            self.replicator(clusters),
            clusters.size,
            reps,
            options.get("rng", 0),
            options.get("n_jobs"),
        )
        report = ""
        if failures:
            report = (
                f"{failures.total():,} of {reps:,} bootstrap draws failed. The commonest "
                f"cause: {failures.most_common(1)[0][0]}"
            )
        if len(draws) < max(2, reps / 2):
            raise IdentificationError(f"{report} {self._cure_failures(clusters)}")
        how = "Standard errors are from a bootstrap that resamples by {}."
        matrix = sandwich.outer_sum(draws - draws.mean(axis=0)) / (len(draws) - 1)
        result = self._described(lambda: matrix, [clusters], "bootstrap", how)
        result.draws = draws
        result.facts["Draws (failed)"] = f"{reps:,} ({failures.total():,})"
        if failures:
            result.warnings.append(f"{report} The standard errors rest on the others.")
        return result
