"""Covariances that let the rows of a cluster correlate: sandwiches and resampling."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..columns.ids import Factor
from ..linalg.groups import Groups
from ..support.cautions import Caution
from ..support.errors import IdentificationError
from ..support.parallel import side_by_side
from ..support.types import Array
from . import cautions, resampling, sandwich
from .bell_mccaffrey import bell_mccaffrey
from .cautions import Advice
from .clusters import Clustering
from .covariance import Covariance
from .design_matrix import LeastSquares, Regression
from .estimate import Correction, Replicator
from .treated_shares import TreatedShareCorrection, correction_for, worth_refitting

DEFAULT_REPS = 999
_JACKKNIFE = "Standard errors are from a jackknife that leaves out one {} at a time."
_SATTERTHWAITE = (
    " Tests use Satterthwaite's degrees of freedom, from the clusters' shares of the "
    "treated units."
)


@dataclass
class Inference(Clustering):
    """All that a covariance is computed from.

    Attributes
    ----------
    replicator : callable
        Returns the way to re-estimate on resampled clusters.
    regression : Regression or None
        The rows of the regression, for the covariances that declare a need for them.
    follows_units : bool
        Whether the method reads neighbouring periods, so a sample must keep units whole.
    offered : collection of str
        The values of ``cov_type`` that a warning may recommend.
    placebos : bool
        Whether a warning may recommend ``placebo_pvalues``.
    """

    replicator: Callable[[Groups], Replicator]
    regression: Regression | None = None
    follows_units: bool = False
    offered: Collection[str] = ()
    placebos: bool = False

    @property
    def advice(self) -> Advice:
        """The checks for few clusters, which name only cures that this model has."""
        return Advice(self, self.offered, self.placebos)

    @property
    def correction(self) -> Correction | None:
        """The method's own small-sample correction, if this request uses it."""
        request = self.request
        wanted = request.kind == "cluster-crv2" or (
            request.kind == "cluster" and request.options.get("use_correction", True)
        )
        return self.estimate.correction if wanted else None


def _described(
    given: Inference,
    compute: Callable[[], Array],
    clusters: list[Factor],
    description: str,
) -> Covariance:
    """Compute a matrix while checking the clusters; count them, and warn if few."""
    influence, kind = given.estimate.influence, given.request.kind
    matrix, warnings = side_by_side(
        compute, lambda: given.advice.few_clusters(clusters), len(influence)
    )
    sizes = [influence.on_scores(groups).size for groups in clusters]
    names = " and ".join(groups.name for groups in clusters)
    facts = {"Clusters": " x ".join(f"{size:,}" for size in sizes)}
    return Covariance(
        matrix, min(sizes) - 1, kind, description.format(names), facts, warnings
    )


def _regression_factor(given: Inference, clusters: list[Factor]) -> float:
    """Return (n - 1) / (n - K), where K omits the effects nested in the clusters."""
    estimate = given.estimate
    n, k = estimate.sample.regression_size or (2, 1)
    if estimate.regression is not None:
        n = len(estimate.regression)
        k = n - estimate.regression.df_resid
    return (n - 1) / max(n - k + estimate.nested_parameters(clusters), 1)


def cluster(given: Inference) -> Covariance:
    """Compute "cluster": the sum of each cluster's squared influence, times G / (G - 1)."""
    clusters = given.requested()
    used = [given.used(groups) for groups in clusters]
    if given.correction is not None:
        return _with_correction(given, given.correction, clusters)
    corrected = given.request.options.get("use_correction", True)
    influence = given.estimate.influence
    if corrected:
        influence = influence.with_leverage_factor()
    compute = partial(sandwich.clustered, influence.by, used)
    ending = "." if corrected else ", with no small-sample factor."
    description = "Standard errors are clustered by {}" + ending
    result = _described(given, compute, clusters, description)
    if corrected:
        size = min(groups.size for groups in used)
        result.matrix *= size / (size - 1) * _regression_factor(given, used)
    return result


def _with_correction(
    given: Inference, correction: Correction, clusters: list[Factor]
) -> Covariance:
    """Cluster one way or two, with a correction in place of the usual factor."""
    estimate, used = given.estimate, [given.used(groups) for groups in clusters]
    parts = [correction.clustered(estimate, groups) for groups in used]
    result = min(
        parts, key=lambda c: c.df if c.effective_df is None else c.effective_df.each[0]
    )
    if len(used) == 2 and not result.label:
        both = correction.clustered(estimate, used[0].crossed(used[1]))
        result.matrix = parts[0].matrix + parts[1].matrix - both.matrix
    if isinstance(correction, TreatedShareCorrection):
        assert result.effective_df is not None
        fewest = result.effective_df.each.min()
        if fewest < correction.jackknife_below and len(used) == 1:
            result.matrix = _jackknife_of_large_shares(given, correction, clusters[0])
            result.label = "cluster-crv3"
            result.description = _JACKKNIFE.format(used[0].name) + _SATTERTHWAITE
        result.warnings += _one_cluster_warnings(given, correction, clusters[0])
        size, name = min((groups.size, groups.name) for groups in used)
        if size < cautions.FEW_CLUSTERS and given.request.kind == "cluster":
            result.warnings.append(cautions.few_clusters_corrected(size, name))
    if not result.label:
        names = " and ".join(groups.name for groups in used)
        how = result.description or f"Standard errors are clustered by {names}."
        result.label = given.request.kind
        result.description = f"{how} {correction.explanation}"
    sizes = " x ".join(f"{groups.size:,}" for groups in used)
    result.facts = {"Clusters": sizes, **result.facts}
    return result


def _one_cluster_warnings(
    given: Inference, correction: TreatedShareCorrection, clusters: Factor
) -> list[Caution]:
    """Warn of the effects that rest on one cluster, which no correction can mend."""
    estimate = given.estimate
    alone = estimate.causal
    if given.treated(clusters) > 1:
        alone = correction.on_one_cluster(estimate, given.used(clusters))
    return [given.advice.one_cluster(alone, clusters)] if alone else []


def cluster_crv2(given: Inference) -> Covariance:
    """Compute "cluster-crv2": errors and degrees of freedom for few or unequal clusters.

    A method that has a correction of its own uses that. Otherwise least squares gets Bell
    and McCaffrey's (2002), and any other estimate the one in `treated_shares`.
    """
    clusters, estimate = given.requested(), given.estimate
    if given.correction is not None:
        return _with_correction(given, given.correction, clusters)
    if isinstance(estimate.regression, LeastSquares):
        return _bias_reduced(given, clusters[0])
    return _with_correction(given, correction_for(given.panel, estimate), clusters)


def _bias_reduced(given: Inference, clusters: Factor) -> Covariance:
    """Compute Bell and McCaffrey's errors for least squares."""
    estimate, used = given.estimate, given.used(clusters)
    matrix, effective_df, undetectable = bell_mccaffrey(estimate, used)
    description = (
        f"Standard errors are clustered by {used.name}, with Bell and McCaffrey's "
        "correction and Satterthwaite's degrees of freedom."
    )
    first = effective_df.each[estimate.causal_positions[0]]
    facts = {"Clusters": f"{used.size:,}", "Effective df": f"{first:,.1f}"}
    result = Covariance(
        matrix,
        used.size - 1,
        "cluster-crv2",
        description,
        facts,
        effective_df=effective_df,
    )
    if alone := [name for name in estimate.causal if name in undetectable]:
        result.warnings.append(given.advice.one_cluster(alone, clusters))
    return result


def _resampled_clusters(given: Inference) -> Factor:
    (clusters,) = given.requested()
    given.used(clusters)
    if given.follows_units:
        given.require_whole_units(clusters)
    return given.in_any_order(clusters)


def _remedy_for_failures(given: Inference, clusters: Factor) -> str:
    if given.treated(clusters) == 1:
        remedy = cautions.remedy_for_one_cluster(given.advice.has_placebos(clusters))
        return f"The effect rests on a single cluster. {remedy}"
    return "Remove terms that vary in few clusters, or use cov_type='cluster'."


def _with_imposed_noise(given: Inference, matrix: Array) -> Array:
    """Give the parameters that every replicate fixes at least their analytic variance."""
    influence, names = given.estimate.influence, given.estimate.names
    if imposed := [names.index(name) for name in influence.imposed]:
        analytic = influence.sums_of_squares(imposed)
        matrix[imposed, imposed] = np.maximum(matrix[imposed, imposed], analytic)
    return matrix


def jackknife(given: Inference) -> Covariance:
    """Compute "cluster-crv3": (G - 1) / G times the sum of squared leave-one-out changes."""
    clusters, options = _resampled_clusters(given), given.request.options
    rows = given.estimate.influence.rows
    present = np.unique(clusters.codes if rows is None else clusters.codes[rows])
    params, failures = resampling.jackknife(
        given.replicator(clusters), clusters.size, present, options.get("n_jobs")
    )
    if failures:
        raise IdentificationError(
            f"The jackknife fails: without {failures.total()} of the clusters in "
            f"{clusters.name!r} there is no estimate. {next(iter(failures))} "
            f"{_remedy_for_failures(given, clusters)}"
        )
    matrix = sandwich.outer_sum(params - given.estimate.params)
    if options.get("use_correction", True):
        matrix *= 1 - 1 / len(present)
    result = _described(
        given, lambda: _with_imposed_noise(given, matrix), [clusters], _JACKKNIFE
    )
    if isinstance(correction := given.estimate.correction, TreatedShareCorrection):
        shares = correction.shares(given.used(clusters))
        result.effective_df = correction.degrees_of_freedom(given.estimate, shares)
        result.description += _SATTERTHWAITE
        result.warnings = _one_cluster_warnings(given, correction, clusters)
    return result


def _without_each(
    given: Inference,
    correction: TreatedShareCorrection,
    clusters: Factor,
    left_out: Array,
) -> list[Array | str]:
    """Refit without each listed cluster, unless the estimator has done so already."""
    known, own = correction.left_out, given.panel.clusters or given.panel.unit
    if known is not None and own.size == clusters.size and own.nested_in(clusters):
        places = known.index.get_indexer(
            own.levels[own.codes[clusters.first[left_out]]]
        )
        if (places >= 0).all():
            return list(known.to_numpy()[places])
    return resampling.without_each(given.replicator(clusters), clusters.size, left_out)


def _jackknife_of_large_shares(
    given: Inference, correction: TreatedShareCorrection, clusters: Factor
) -> Array:
    """Compute the jackknife's covariance, refitting only where that matters.

    Leaving out a cluster with a small share changes the estimate by minus its influence,
    so that is used instead. So it is for a cluster without which there is no estimate.
    """
    estimate, used = given.estimate, given.used(clusters)
    shares = correction.shares(used)
    changes = np.vstack(list(correction.scaled_influence(estimate, used, shares)))
    refitted = worth_refitting(shares)
    left_out = clusters.levels.get_indexer(used.levels[refitted])
    refits = _without_each(given, correction, clusters, left_out)
    for g, params in zip(refitted, refits, strict=True):
        if not isinstance(params, str) and np.isfinite(params).all():
            changes[g] = params - estimate.params
    return sandwich.outer_sum(changes) * (1 - 1 / used.size)


def bootstrap(given: Inference) -> Covariance:
    """Compute "bootstrap": the covariance of the estimates on resampled clusters."""
    clusters, options = _resampled_clusters(given), given.request.options
    reps = options.get("reps", DEFAULT_REPS)
    draws, failures = resampling.bootstrap(
        given.replicator(clusters),
        clusters.size,
        reps,
        options.get("rng", 0),
        options.get("n_jobs"),
    )
    cause = failures.most_common(1)[0][0] if failures else ""
    if len(draws) < max(2, reps / 2):
        raise IdentificationError(
            f"{cautions.count_of_failed_draws(failures.total(), reps, cause)} "
            f"{_remedy_for_failures(given, clusters)}"
        )
    how = "Standard errors are from a bootstrap that resamples by {}."
    matrix = sandwich.outer_sum(draws - draws.mean(axis=0)) / (len(draws) - 1)
    result = _described(
        given, lambda: _with_imposed_noise(given, matrix), [clusters], how
    )
    result.draws = draws
    result.facts["Draws (failed)"] = f"{reps:,} ({failures.total():,})"
    if failures:
        result.warnings.append(cautions.failed_draws(failures.total(), reps, cause))
    return result
