"""Sakaguchi's GMM estimator, from a panel to named parameters."""

from collections.abc import Callable

import numpy as np

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...panel.data import Panel
from ...solvers.gmm import GMMSolution, UnitGMM
from ...solvers.gmm_influence import robust_influence
from ...solvers.gmm_results import ReportedMoments
from ...support.errors import IdentificationError, listing
from ...support.parallel import progress
from ...support.types import Array
from . import cautions
from .anderson_rubin import AndersonRubin, linear_form
from .conditioning import build_design
from .first_step import first_step, first_step_influence
from .options import Options
from .problem import Problem
from .records import HeterogeneousEstimate, HeterogeneousStats

#: A moment of smaller variance, with the outcome's as one, is fitted exactly.
_NOISE = 1e-16
#: A cluster that alone decides a restriction would otherwise have an infinite factor.
_MOST_LEVERAGE = 0.9


def _estimand(panel: Panel, pooled: bool) -> str:
    when = "over all their periods" if pooled else "seen in each period"
    return (
        f"The average effect of {panel.treatment} on {panel.outcome} among all units "
        f"{when}, including those whose treatment never changes."
    )


def _gamma_test(problem: Problem, panel: Panel) -> AndersonRubin:
    """Return the Anderson-Rubin test, clustered unless the clusters are too few."""
    options, movers = problem.options, problem.mover_moments
    means, terms = linear_form(
        problem.moments, problem.sums, options.common_slopes, movers
    )
    if panel.clusters is not None and panel.clusters.size > len(movers):
        terms = panel.unit_clusters.sum(terms)
    return AndersonRubin(means, terms.T @ terms, options.intercepts)


def _solve(
    problem: Problem, panel: Panel, method: str, advance: Callable[[], object]
) -> GMMSolution:
    """Take section 3.1's closed form as the first step of efficient GMM."""
    cautions.require_enough_units(problem, panel)
    first = first_step(problem.moments, problem.sums, problem.options)
    gmm = UnitGMM(
        problem.by_unit,
        problem.jacobian,
        panel.unit_weights,
        None if panel.clusters is None else panel.unit_clusters,
        mean=problem.mean,
        n_exact=problem.moments.effects,
        variance_floor=_NOISE,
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
    problem: Problem, panel: Panel, fit: GMMSolution, method: str
) -> Array:
    """Return the influence values that allow for moments that do not hold."""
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
    options: Options,
    method: str,
    sandwich: str = "auto",
    population: str = "all",
) -> HeterogeneousEstimate:
    """Estimate theta by efficient GMM on the moments of section 3.2."""
    with progress(None, "hfe steps") as bar:
        problem = Problem(build_design(panel, options), options, population)
        bar.update()
        fit = _solve(problem, panel, method, bar.update)
        test = _gamma_test(problem, panel) if options.gamma is None else None
        bar.update()
        doubted = fit.j is None or cautions.rejects(fit.j, fit.df)
        robust = sandwich == "robust" or (sandwich == "auto" and doubted)
        if robust:
            scores = _robust_scores(problem, panel, fit, method)
            bread = np.eye(len(fit.params))
        else:
            scores, bread = fit.moments, fit.linear.bread()
        bread = problem.reported_changes(fit.params, bread)

    inflation = None
    if fit.leverage is not None and sandwich != "classical":
        inflation = 1 / (1 - fit.leverage.clip(max=_MOST_LEVERAGE))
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
            leverage_factor=inflation,
        ),
        about=Description(
            headline=dict(zip(names, (rows / rows.sum()).tolist(), strict=False)),
            estimand=_estimand(panel, options.pooled),
            label=("ATE", "all units" if population == "all" else population),
            facts=cautions.facts(stats, options),
            notes=cautions.notes(stats, problem, panel, fit.by_cluster, robust),
            warnings=cautions.warnings(stats, problem, panel, fit.by_cluster),
        ),
        stats=stats,
        details=None,
    )


def reported_moments(panel: Panel, options: Options, method: str) -> ReportedMoments:
    """Solve again, and give the moments as functions of the reported parameters."""
    with progress(None, "hfe steps") as bar:
        problem = Problem(build_design(panel, options), options, "all")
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
