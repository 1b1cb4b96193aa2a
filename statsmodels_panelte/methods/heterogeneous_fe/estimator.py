"""The GMM estimator of Sakaguchi (2019, section 3.2), from a panel to named parameters."""

from collections.abc import Callable

import numpy as np

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...solvers.gmm import GMMSolution, UnitGMM
from ...solvers.gmm_influence import robust_influence
from ...solvers.gmm_results import ReportedMoments
from ...support.errors import IdentificationError, listing
from ...support.parallel import progress
from ...support.types import Array
from . import checks, description
from .anderson_rubin import AndersonRubin, linear_form
from .conditioning import build_design
from .first_step import first_step, first_step_influence
from .options import HeterogeneousOptions
from .problem import RestrictedMoments
from .records import HeterogeneousEstimate, HeterogeneousStats

#: A moment counts as fitted exactly if its variance, relative to the outcome's, is smaller.
_VARIANCE_FLOOR = 1e-16
#: Leverage is capped, since 1 / (1 - h) is infinite if one cluster decides a restriction.
_MAX_LEVERAGE = 0.9
#: With fewer degrees of freedom than this, the default standard errors are the jackknife's.
FEW_MOVERS = 50


def _gamma_test(problem: RestrictedMoments, panel: Panel) -> AndersonRubin:
    """Return the Anderson-Rubin test, clustered unless the clusters are too few."""
    options, movers = problem.options, problem.mover_moments
    means, terms = linear_form(
        problem.moments, problem.sums, options.common_slopes, movers
    )
    if panel.clusters is not None and panel.clusters.size > len(movers):
        terms = panel.unit_clusters.sum(terms)
    return AndersonRubin(means, terms.T @ terms, options.intercepts)


def _solve(
    problem: RestrictedMoments, panel: Panel, method: str, advance: Callable[[], object]
) -> GMMSolution:
    """Solve the efficient GMM, starting from the three steps of section 3.1."""
    checks.require_enough_units(problem, panel)
    first = first_step(problem.moments, problem.sums, problem.options)
    gmm = UnitGMM(
        problem.by_unit,
        problem.jacobian,
        panel.unit_weights,
        None if panel.clusters is None else panel.unit_clusters,
        mean=problem.mean,
        n_exact=problem.moments.effects,
        variance_floor=_VARIANCE_FLOOR,
    )
    try:
        return gmm.solve(first.vector()[problem.free], method, advance)
    except IdentificationError as error:
        named = listing(problem.design.instruments) or "none"
        raise IdentificationError(
            "The GMM objective has no clear minimum, as when gamma runs to zero or "
            f"infinity under weak instruments ({named}). Use stronger ones, "
            "method='two-step', or a fixed gamma."
        ) from error


def _robust_scores(
    problem: RestrictedMoments, panel: Panel, fit: GMMSolution, method: str
) -> Array:
    """Return influence values that remain valid if the moments are misspecified."""
    parts = problem.moments, problem.sums, problem.options
    theta = first_step(*parts)
    first = (
        theta.vector()[problem.free],
        first_step_influence(*parts, theta)[problem.free].T,
    )
    clusters = panel.unit_clusters if fit.by_cluster else None
    return robust_influence(
        problem, fit, method, problem.design.grid.shares, clusters, first
    )


def heterogeneous_estimate(
    panel: Panel,
    options: HeterogeneousOptions,
    method: str,
    sandwich: str = "auto",
    population: str = "all",
) -> HeterogeneousEstimate:
    """Estimate theta = (gamma, alpha1, beta1, beta0, ATE) by efficient GMM.

    With g the mean of the moment functions of section 3.2 (see `moments`), and S their
    covariance, the estimate minimises g(theta)' S^-1 g(theta). The classical influence
    of unit i is -(G'S^-1 G)^-1 G'S^-1 g_i, where G is the derivative of g.

    `method` and `sandwich` are as in `HeterogeneousFE.fit`. `population` says whose
    effects are averaged, as in `HeterogeneousFEResults.effects`.
    """
    with progress(None, "hfe steps") as bar:
        problem = RestrictedMoments(build_design(panel, options), options, population)
        bar.update()
        fit = _solve(problem, panel, method, bar.update)
        test = _gamma_test(problem, panel) if options.gamma is None else None
        bar.update()
        moments_in_doubt = fit.j is None or description.rejects(fit.j, fit.df)
        robust = sandwich == "robust" or (sandwich == "auto" and moments_in_doubt)
        if robust:
            scores = _robust_scores(problem, panel, fit, method)
            bread = np.eye(len(fit.params))
        else:
            scores, bread = fit.moments, fit.linear.bread()
        bread = problem.reported_changes(fit.params, bread)

    leverage_factor = None
    if fit.leverage is not None and sandwich != "classical":
        leverage_factor = 1 / (1 - fit.leverage.clip(max=_MAX_LEVERAGE))
    stats = HeterogeneousStats(
        terms=problem.design.terms,
        method=method,
        converged=fit.converged,
        moments=len(problem.rows),
        mover_moments=problem.mover_moments,
        j=fit.j,
        j_df=fit.df,
        first_stage_f=test.first_stage() if test else None,
        zero_pvalue=float(test.pvalues(np.zeros(1))[0]) if test else None,
    )
    names, rows = problem.names, problem.sums.counts[0] + problem.sums.counts[1]
    return Estimate(
        params=problem.reported(fit.params),
        names=names,
        causal=names[: problem.moments.effects],
        influence=Influence(
            scores=scores,
            bread=bread,
            multiplier=problem.design.grid.shares,
            rows=panel.unit.first,
            per_unit=True,
            leverage_factor=leverage_factor,
        ),
        about=Description(
            headline=dict(zip(names, (rows / rows.sum()).tolist(), strict=False)),
            estimand=description.estimand(panel, options.pooled),
            label=("ATE", "all units" if population == "all" else population),
            facts=description.facts(stats, options),
            notes=description.notes(stats, problem, panel, fit.by_cluster, robust),
            warnings=checks.warnings(stats, problem, panel, fit.by_cluster),
        ),
        correction=TreatedShareCorrection(
            (problem.design.grid.shares * panel.movers)[:, None],
            jackknife_below=FEW_MOVERS if sandwich == "auto" else 0,
        ),
        stats=stats,
        details=None,
    )


def reported_moments(
    panel: Panel, options: HeterogeneousOptions, method: str
) -> ReportedMoments:
    """Solve the GMM again, and return its moments in terms of the reported parameters."""
    with progress(None, "hfe steps") as bar:
        problem = RestrictedMoments(build_design(panel, options), options, "all")
        fit = _solve(problem, panel, method, bar.update)

    def jacobian(reported: Array) -> Array:
        params = problem.standardised(reported)
        change = problem.reported_changes(params, np.eye(len(params)))
        return np.linalg.solve(change.T, problem.jacobian(params).T).T

    return ReportedMoments(
        moments=lambda reported: problem.by_unit(problem.standardised(reported)),
        jacobian=jacobian,
        panel=panel,
        weights=fit.linear.covariance.inverse(),
        j=fit.j,
        df=fit.df,
    )
