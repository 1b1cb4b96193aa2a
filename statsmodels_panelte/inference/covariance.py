"""Every kind of standard error, for every method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..columns.ids import Factor
from ..linalg.absorb import DIRECT_LEVELS, Absorber
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.errors import IdentificationError, PanelDataError, counted, show
from ..support.types import Array
from . import resampling, sandwich
from .estimate import Correction, Covariance, Estimate, Regression
from .request import Request

FEW_CLUSTERS = 20
FEW_TREATED_CLUSTERS = 10
DEFAULT_REPS = 999


@dataclass
class Inference:
    """One estimate and one request, from which a covariance is computed."""

    panel: Panel
    estimate: Estimate
    request: Request
    replicator: Callable[[Groups], resampling.Replicator]
    #: Whether the method reads neighbouring periods, so a sample must keep units whole.
    follows_units: bool = False

    def covariance(self) -> Covariance:
        """Compute the covariance that was asked for."""
        kind = self.request.kind
        if self.estimate.covariance is not None:
            if kind != "cluster" or self.request.ids or self.request.options:
                raise PanelDataError(
                    f"This design has {self.estimate.covariance.label} standard errors "
                    "only. Call fit() without cov_type and cov_kwds."
                )
            return self.estimate.covariance
        if self.estimate.regression is not None and self._df_resid() < 1:
            raise IdentificationError(
                f"The {counted(len(self.estimate.scores), 'row')} used leave no degrees "
                "of freedom for a standard error. Remove terms or effects, or add data."
            )
        method = "hc" if kind.startswith("HC") else kind.replace("-", "_")
        result: Covariance = getattr(self, f"_{method}")()
        result.matrix, mended = sandwich.positive_part(result.matrix)
        if mended:
            result.warnings.append(
                f"The {result.label} covariance had negative eigenvalues, which were "
                "set to zero. It needs more clusters; compare it with one-way clustering."
            )
        if self.estimate.sandwich_caveat and kind not in ("cluster-crv3", "bootstrap"):
            result.warnings.append(self.estimate.sandwich_caveat)
        if not self.request.options.get("df_correction", True):
            result.df, result.freedom = self._df_resid(), None
        return result

    # Clusters

    def _clusters(self) -> list[Factor]:
        """Return the requested clusters, or else the units, on the panel's rows."""
        panel, found = self.panel, []
        for ids in self.request.ids:
            same = ids.name == panel.unit.name and ids.levels is panel.unit.levels
            found.append(panel.unit if same else ids.select(panel.rows))
        for clusters in found if self.estimate.per_unit else ():
            self._require_whole_units(clusters)
        return found or [panel.unit]

    def _require_whole_units(self, clusters: Factor) -> None:
        unit = self.panel.unit
        if (split := unit.varies(clusters.codes)).any():
            raise PanelDataError(
                f"The clusters {clusters.name!r} cut across units: {unit.name!r} = "
                f"{show(unit.levels[split.argmax()])} is in more than one. This needs "
                "each unit to lie within one cluster; cluster by unit or above."
            )

    def _described(
        self, matrix: Array, clusters: list[Factor], label: str, how: str
    ) -> Covariance:
        """Attach the counts of clusters, and warn if there are few."""
        sizes = [self.estimate.on_scores(groups).size for groups in clusters]
        names = " and ".join(groups.name for groups in clusters)
        result = Covariance(matrix, min(sizes) - 1, label, how.format(names))
        result.facts["Clusters"] = " x ".join(f"{size:,}" for size in sizes)
        fewest = clusters[int(np.argmin(sizes))]
        if min(sizes) < FEW_CLUSTERS:
            result.warnings.append(
                f"There are only {min(sizes)} clusters in {fewest.name!r}, so the "
                "standard errors may be too small. With few clusters, "
                "cov_type='cluster-crv3' is the more cautious choice."
            )
        elif (treated := self._treated_clusters(clusters[0])) < FEW_TREATED_CLUSTERS:
            result.warnings.append(
                f"Few treated clusters: the effect rests on {treated} of those in "
                f"{clusters[0].name!r}, so the standard errors may be far too small. "
                "Compare cov_type='cluster-crv3'."
            )
        return result

    def _treated_clusters(self, clusters: Groups) -> int:
        panel, rows = self.panel, self.estimate.treated_rows
        if rows is None and not panel.x.names:
            return clusters.size
        if rows is None and "unit" in panel.roles:
            if clusters is panel.unit:
                return int(panel.movers.sum())
            rows = panel.unit.expand(panel.movers)
        return int(clusters.any(panel.d != 0 if rows is None else rows).sum())

    def _used(self, clusters: Factor) -> Factor:
        """Group the scores by cluster, refusing a single one."""
        groups = self.estimate.on_scores(clusters)
        if groups.size < 2:
            raise IdentificationError(
                f"There is only one cluster: {clusters.name!r} = {show(groups.levels[0])}."
                " Clustered errors need several; choose other `groups`."
            )
        return groups

    def _small_sample(self, clusters: list[Factor]) -> float:
        """Return (n - 1) / (n - K); K omits effects nested in the clusters."""
        regression = self.estimate.regression
        if regression is None:
            n, k = self.estimate.small_sample or (2, 1)
            return (n - 1) / max(n - k, 1)
        n, k = (
            len(self.estimate.scores),
            len(self.estimate.params) + regression.absorbed,
        )
        nested = [e for e in regression.effects if any(map(e.nested_in, clusters))]
        if len(nested) == len(regression.effects) > 0:
            k -= regression.absorbed - 1
        elif nested:
            k -= (nested[0].size if len(nested) == 1 else Absorber(nested).rank) - 1
        return (n - 1) / (n - k)

    def _cluster(self) -> Covariance:
        clusters = self._clusters()
        used = [self._used(groups) for groups in clusters]
        corrected = self.request.options.get("use_correction", True)
        if corrected and self.estimate.correction is not None:
            return self._corrected(self.estimate.correction, used)
        matrix = np.sum(
            [sandwich.outer_sum(self.estimate.influence(g)) for g in used], axis=0
        )
        if len(used) == 2:
            matrix -= sandwich.outer_sum(
                self.estimate.influence(used[0].crossed(used[1]))
            )
        how = "Standard errors are clustered by {}."
        if corrected:
            size = min(groups.size for groups in used)
            matrix *= size / (size - 1) * self._small_sample(used)
        else:
            how = "Standard errors are clustered by {}, with no small-sample factor."
        return self._described(matrix, clusters, "cluster", how)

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

    # Resampling

    def _resampled(self) -> Factor:
        """Return the clusters to resample, numbered without regard to row order."""
        panel, (clusters,) = self.panel, self._clusters()
        self._used(clusters)
        if self.follows_units:
            self._require_whole_units(clusters)
        if not panel.has_units and clusters is panel.unit:
            ranks = np.argsort(np.lexsort([*panel.x.values.T, panel.y]))
            return Factor(clusters.name, ranks, clusters.levels)
        return clusters

    def _cluster_crv3(self) -> Covariance:
        clusters, options = self._resampled(), self.request.options
        rows = self.estimate.score_rows
        present = np.unique(clusters.codes if rows is None else clusters.codes[rows])
        params, failures = resampling.jackknife(
            self.replicator(clusters), clusters.size, present, options.get("n_jobs")
        )
        if failures:
            raise IdentificationError(
                f"The jackknife fails: without {failures.total()} of the clusters in "
                f"{clusters.name!r} there is no estimate. {next(iter(failures))} Remove "
                "terms that vary in one cluster only, or use cov_type='cluster'."
            )
        matrix = sandwich.outer_sum(params - self.estimate.params)
        if options.get("use_correction", True):
            matrix *= 1 - 1 / len(present)
        how = "Standard errors are from a jackknife that leaves out one {} at a time."
        return self._described(matrix, [clusters], "cluster-crv3", how)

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
            raise IdentificationError(f"{report} Simplify the model, or use 'cluster'.")
        how = "Standard errors are from a bootstrap that resamples by {}."
        matrix = sandwich.outer_sum(draws - draws.mean(axis=0)) / (len(draws) - 1)
        result = self._described(matrix, [clusters], "bootstrap", how)
        result.draws = draws
        result.facts["Draws (failed)"] = f"{reps:,} ({failures.total():,})"
        if failures:
            result.warnings.append(f"{report} The standard errors rest on the others.")
        return result

    # Regressions

    @property
    def _regression(self) -> Regression:
        if self.estimate.regression is None:
            raise PanelDataError(
                f"cov_type={self.request.kind!r} needs a single regression with a score "
                "for each row, which this estimate is not. Use 'cluster' or 'bootstrap'."
            )
        return self.estimate.regression

    def _df_resid(self) -> int:
        return df_resid(self.estimate)

    def _row_influence(self, factor: Array | None) -> Array:
        rows = self.estimate.scores @ self.estimate.bread.T
        return rows if factor is None else rows * factor[:, None]

    def _weights(self) -> Array:
        weights = self._regression.weights
        return np.ones(len(self.estimate.scores)) if weights is None else weights

    def _unclustered(self, matrix: Array, assumption: str) -> Covariance:
        description = f"Standard errors ({self.request.kind}) assume {assumption}."
        result = Covariance(matrix, self._df_resid(), self.request.kind, description)
        result.warnings += filter(None, [self._regression.caveat])
        return result

    def _nonrobust(self) -> Covariance:
        errors, weights = self._regression.errors, self._weights()
        resid = self.estimate.multiplier / weights
        variance, factor = 1.0, np.sqrt(weights)
        if errors == "precision":
            variance = float(weights @ resid**2) / self._df_resid()
        elif errors == "equal":
            variance = float(weights @ resid**2 / (weights @ (1 - self._leverage())))
            factor = weights
        matrix = variance * sandwich.outer_sum(self._row_influence(factor))
        return self._unclustered(matrix, "independent errors, of the modelled variance")

    def _leverage(self) -> Array:
        """Return the hat matrix's diagonal, as if the effects were dummies."""
        regression, x = self._regression, self.estimate.scores
        leverage = np.einsum("ij,ij->i", x @ regression.inverse, x) * self._weights()
        if not regression.effects:
            return leverage
        absorber = Absorber(regression.effects, regression.weights)
        if not absorber.direct:
            raise PanelDataError(
                f"cov_type={self.request.kind!r} needs leverages, which are not computed "
                f"when the effects besides the largest have over {DIRECT_LEVELS:,} levels."
                " Use 'HC1' or 'cluster'."
            )
        return leverage + absorber.leverage()

    def _hc(self) -> Covariance:
        kind, n = self.request.kind, len(self._weights())
        factor = np.full(n, np.sqrt(n / self._df_resid()) if kind == "HC1" else 1.0)
        if kind in ("HC2", "HC3"):
            room = 1 - self._leverage()
            # A row that is fitted exactly, such as a singleton, has no residual.
            factor = np.where(room > 1e-10, room, np.inf) ** (
                -0.5 if kind == "HC2" else -1
            )
        matrix = sandwich.outer_sum(
            self._row_influence(self.estimate.multiplier * factor)
        )
        return self._unclustered(matrix, "independent errors, of any variance")

    def _stock_watson(self) -> Covariance:
        if not self._regression.effects:
            raise PanelDataError(
                "cov_type='stock-watson' corrects for demeaning, and this model has no "
                "fixed effect. Name one after the bar, or use 'HC1'."
            )
        units = max(self._regression.effects, key=lambda effect: effect.size)
        weights, rows = self._weights(), self._row_influence(None)
        squares = (self.estimate.multiplier / weights) ** 2
        variances = sandwich.within_variances(squares, weights, units)
        # The degrees-of-freedom factor scales the squared residuals' own term.
        sizes = units.expand(units.counts)
        own = squares * sizes / np.where(sizes > 2, sizes - 2, 1)
        variances += own * ((len(sizes) - units.size) / self._df_resid() - 1)
        matrix = (rows.T * (weights**2 * variances)) @ rows
        return self._unclustered(
            matrix, "errors of any variance, uncorrelated over time"
        )

    def _on_scores(self, ids: Factor) -> Factor:
        """Code frame-level ids on the scores, keeping every level."""
        rows = self.estimate.score_rows
        return ids.take(self.panel.rows if rows is None else self.panel.rows[rows])

    def _hac_groupsum(self) -> Covariance:
        if self.estimate.per_unit:
            raise PanelDataError(
                "cov_type='hac-groupsum' needs a score for each period, and this estimate "
                "has one for each unit. Use 'cluster' or 'bootstrap'."
            )
        options, time = self.request.options, self._on_scores(self.request.ids[0])
        periods = self._used(self.request.ids[0].take(self.panel.rows).compact()).size
        lags = options.get("maxlags", int(4 * (periods / 100) ** (2 / 9)))
        if lags >= time.size:
            raise PanelDataError(
                f"`maxlags` must be below the {time.size} periods; got {lags}."
            )
        matrix = sandwich.driscoll_kraay(
            self.estimate.influence(time), lags, options.get("kernel", "bartlett")
        )
        n, correction = len(time.codes), options.get("use_correction", "cluster")
        if correction == "hac":
            matrix *= n / self._df_resid()
        elif correction:
            matrix *= periods / (periods - 1) * (n - 1) / self._df_resid()
        how = (
            f"Standard errors are Driscoll-Kraay ({time.name}, {counted(lags, 'lag')})."
        )
        result = Covariance(matrix, periods - 1, "hac-groupsum", how)
        if periods < FEW_CLUSTERS:
            result.warnings.append(
                f"Driscoll-Kraay errors need many periods, and {time.name!r} has only "
                f"{periods}. They may be too small; compare cov_type='cluster'."
            )
        return result

    def _dyadic(self) -> Covariance:
        for ids in self.request.ids if self.estimate.per_unit else ():
            self._require_whole_units(ids.take(self.panel.rows))
        first, second = map(self._on_scores, self.request.ids)
        members = int(np.count_nonzero(first.counts + second.counts))
        if members < 4:
            raise IdentificationError(
                f"Dyadic errors need at least 4 members; {first.name!r} and "
                f"{second.name!r} have {members}. Check `members`."
            )
        influence = self._row_influence(self.estimate.multiplier)
        how = (
            "Standard errors allow correlation between dyads that share a member "
            f"({first.name}, {second.name})."
        )
        result = Covariance(
            sandwich.dyadic(influence, first, second), members - 1, "dyadic", how
        )
        result.facts["Members"] = f"{members:,}"
        if members < FEW_CLUSTERS:
            result.warnings.append(
                f"The dyads have only {members} members, which act as few clusters: "
                "the standard errors may be too small."
            )
        return result


def df_resid(estimate: Estimate) -> int:
    """Return the scores less the parameters, absorbed ones included."""
    n, k = estimate.small_sample or (len(estimate.scores), len(estimate.params))
    if estimate.regression is None:
        return max(n - k, 1)
    return n - k - estimate.regression.absorbed
