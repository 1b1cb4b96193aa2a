"""The GMM estimator of Sakaguchi (2019, section 3.2), from a panel to named parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import WHOLE, satterthwaite_df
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
from .first_step import first_step, first_step_influence, independent_moments
from .movers import movers_correction
from .options import HeterogeneousOptions
from .problem import RestrictedMoments
from .records import FIRST_STEP, HeterogeneousEstimate, HeterogeneousStats

#: A moment counts as fitted exactly if its variance, relative to the outcome's, is smaller.
_VARIANCE_FLOOR = 1e-16
#: Leverage is capped, since 1 / (1 - h) is infinite if one cluster decides a restriction.
_MAX_LEVERAGE = 0.9


def _gamma_statistics(
    problem: RestrictedMoments, panel: Panel, stats: HeterogeneousStats
) -> HeterogeneousStats:
    """Add the Anderson-Rubin tests, which are clustered unless the clusters are too few.

    The first-stage F has no small-sample correction, as is usual, and the p-values do.
    """
    options, movers = problem.options, stats.mover_moments
    means, terms = linear_form(
        problem.moments, problem.sums, options.common_slopes, movers
    )
    mass = movers_correction(panel, jackknife=False).mass
    if panel.clusters is not None and panel.clusters.size > len(movers):
        terms, mass = panel.unit_clusters.sum(terms), panel.unit_clusters.sum(mass)
    plain = AndersonRubin(means, terms.T @ terms, options.intercepts)
    shares = mass / mass.sum()
    terms /= np.sqrt(np.where(shares < WHOLE, 1 - shares, 1))
    df = float(satterthwaite_df(shares)[0])
    test = AndersonRubin(means, terms.T @ terms, options.intercepts, df)
    zero, infinity = test.pvalues(np.array([0, np.inf])).tolist()
    return replace(
        stats,
        first_stage_f=plain.first_stage(),
        zero_pvalue=zero,
        infinity_pvalue=infinity,
        unity_test=test.of_unity(),
    )


def _solve(
    problem: RestrictedMoments, panel: Panel, method: str, advance: Callable[[], object]
) -> GMMSolution:
    """Solve the efficient GMM, starting from the three steps of section 3.1."""
    if not checks.can_be_weighted(problem):
        raise IdentificationError(
            f"The {panel.unit.size} units in {panel.unit.name!r}, of which "
            f"{panel.movers.sum()} are movers, are too few to weight the moment "
            "conditions. Remove covariates, instruments or the time effect. The default "
            "fit() then estimates without a weight matrix."
        )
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


def _first_step_with_scores(problem: RestrictedMoments) -> tuple[Array, Array]:
    """Return the free parameters of section 3.1, and each unit's influence on them."""
    parts = problem.moments, problem.sums, problem.options
    theta = first_step(*parts)
    return theta.vector()[problem.free], first_step_influence(*parts, theta)[
        problem.free
    ].T


class _Solution(NamedTuple):
    """The free parameters, with their influence and the statistics of the fit.

    `by_cluster` says whether the weight matrix is clustered, and `robust` whether the
    influence allows for moments that do not hold.
    """

    params: Array
    influence: Influence
    stats: HeterogeneousStats
    by_cluster: bool = False
    robust: bool = False


def _without_weights(problem: RestrictedMoments) -> _Solution:
    """Stop at the three steps of section 3.1, which need no weight matrix."""
    params, scores = _first_step_with_scores(problem)
    movers = independent_moments(problem.moments, 2 * problem.design.grid.slopes)
    stats = HeterogeneousStats(
        terms=problem.design.terms,
        method=FIRST_STEP,
        converged=True,
        moments=len(problem.rows),
        mover_moments=movers,
        j=None,
        j_df=0,
    )
    return _Solution(params, Influence(scores, np.eye(len(params))), stats)


def _by_gmm(
    problem: RestrictedMoments,
    panel: Panel,
    method: str,
    sandwich: str,
    advance: Callable[[], object],
) -> _Solution:
    """Solve the efficient GMM, with the classical influence or the robust one."""
    fit = _solve(problem, panel, method, advance)
    moments_in_doubt = fit.j is None or description.rejects(fit.j, fit.df)
    robust = sandwich == "robust" or (sandwich == "auto" and moments_in_doubt)
    if robust:
        clusters = panel.unit_clusters if fit.by_cluster else None
        shares, first = problem.design.grid.shares, _first_step_with_scores(problem)
        scores = robust_influence(problem, fit, method, shares, clusters, first)
        influence = Influence(scores, np.eye(len(fit.params)))
    else:
        influence = Influence(fit.moments, fit.linear.bread())
    if fit.leverage is not None and sandwich != "classical":
        influence.leverage_factor = 1 / (1 - fit.leverage.clip(max=_MAX_LEVERAGE))
    stats = HeterogeneousStats(
        terms=problem.design.terms,
        method=method,
        converged=fit.converged,
        moments=len(problem.rows),
        mover_moments=problem.mover_moments,
        j=fit.j,
        j_df=fit.df,
    )
    return _Solution(fit.params, influence, stats, fit.by_cluster, robust)


def _stops_at_first_step(problem: RestrictedMoments, method: str) -> bool:
    return method == FIRST_STEP or (
        method == "two-step" and not checks.can_be_weighted(problem)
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
    of unit i is -(G'S^-1 G)^-1 G'S^-1 g_i, where G is the derivative of g. If the sample
    is too small to estimate S, the default method returns the estimate of section 3.1.

    `method` and `sandwich` are as in `HeterogeneousFE.fit`. `population` says whose
    effects are averaged, as in `HeterogeneousFEResults.effects`.
    """
    with progress(None, "hfe steps") as bar:
        problem = RestrictedMoments(build_design(panel, options), options, population)
        bar.update()
        checks.require_enough_units(problem, panel)
        if _stops_at_first_step(problem, method):
            fit = _without_weights(problem)
        else:
            fit = _by_gmm(problem, panel, method, sandwich, bar.update)
        stats = fit.stats
        if options.gamma is None:
            stats = _gamma_statistics(problem, panel, stats)

    assert fit.influence.bread is not None
    names, rows = problem.names, problem.sums.counts[0] + problem.sums.counts[1]
    return Estimate(
        params=problem.reported(fit.params),
        names=names,
        causal=names[: problem.moments.effects],
        influence=replace(
            fit.influence,
            bread=problem.reported_changes(fit.params, fit.influence.bread),
            multiplier=problem.design.grid.shares,
            rows=panel.unit.first,
            per_unit=True,
        ),
        about=Description(
            headline=dict(zip(names, (rows / rows.sum()).tolist(), strict=False)),
            estimand=description.estimand(panel, options.pooled),
            label=("ATE", "all units" if population == "all" else population),
            facts=description.facts(stats, options),
            notes=description.notes(stats, problem, panel, fit.by_cluster, fit.robust),
            caveats=checks.caveats(stats, panel, fit.by_cluster),
            warnings=checks.warnings(stats, problem, panel, fit.by_cluster),
        ),
        correction=movers_correction(panel, jackknife=sandwich == "auto"),
        stats=stats,
        details=None,
    )


def parameters_only(
    panel: Panel, options: HeterogeneousOptions, method: str, population: str = "all"
) -> Estimate:
    """Return the parameters of `heterogeneous_estimate`, for resampling."""
    problem = RestrictedMoments(build_design(panel, options), options, population)
    checks.require_enough_units(problem, panel)
    if _stops_at_first_step(problem, method):
        params = first_step(problem.moments, problem.sums, options).vector()[
            problem.free
        ]
    else:
        params = _solve(problem, panel, method, lambda: None).params
    no_scores = Influence(np.zeros((0, len(params))))
    return Estimate(problem.reported(params), problem.names, [], no_scores)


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
