"""The GMM estimator of Sakaguchi (2019, section 3.2), from a panel to named parameters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...panel.data import Panel
from ...partitions.errors import NeedsRows
from ...solvers.gmm_influence import RobustInfluence
from ...solvers.gmm_sums import MomentProducts, on_units
from ...support.parallel import progress
from ...support.stepwise import Stepwise, Total
from ...support.types import Array
from . import checks, description
from .anderson_rubin import GammaTests, LinearFormSums
from .conditioning import StandardisedDesign, choose_design
from .jackknife import ClusterTotals, Jackknife, LeftOutStarts, clusters_to_leave_out
from .moments import MomentFunctions
from .movers import (
    MoversEffect,
    MoverWeights,
    may_jackknife,
    movers_correction,
)
from .options import HeterogeneousOptions
from .partition import Partition
from .problem import PartitionMoments, RestrictedMoments
from .records import FIRST_STEP, HeterogeneousEstimate, HeterogeneousStats
from .sample import SampleSums
from .totals import independent_moments
from .weighting import gmm_of, require_weights, solve_gmm, stops_at_first_step

#: Leverage is capped, since 1 / (1 - h) is infinite if one cluster decides a restriction.
_MAX_LEVERAGE = 0.9


def _first_pass(part: Partition) -> tuple[SampleSums, MoverWeights]:
    return part.sample_sums(), MoverWeights.of(part.panel)


def _second_pass(
    design: StandardisedDesign, labels: pd.Index, with_movers: bool, part: Partition
) -> tuple[ClusterTotals, Array]:
    totals = ClusterTotals.of(part, design, labels, with_movers)
    return totals, checks.units_with_variation(part.standardised(design))


def _third_pass(
    problem: RestrictedMoments,
    tests: GammaTests | None,
    starts: LeftOutStarts,
    weighted: bool,
    part: Partition,
) -> tuple[MomentProducts | None, LinearFormSums | None, dict[int, MomentProducts]]:
    """Return the covariances at the first step: for S, for `tests`, and for the jackknife."""
    units, theta = part.standardised(problem.design), problem.theta(problem.first)
    products, of_tests, without = None, None, starts.products(part)
    if tests is not None:

        def both(block: MomentFunctions) -> Array:  # the two share most of their work
            terms = block.unit_terms(theta)
            moments = block.by_unit(theta, problem.kept, terms)
            return np.vstack([moments, tests.form.terms(terms)])

        moments, terms = np.hsplit(units.stacked(both), [len(problem.rows)])
        units.recent = problem.first, moments
        of_tests = tests.sums(terms, units, part.panel)
    if weighted:
        products = PartitionMoments(problem, units).products(problem.first, with_j=True)
    return products, of_tests, without


def _over(
    problem: RestrictedMoments, total: Total[Partition]
) -> Total[PartitionMoments]:
    """Turn passes over the partitions into passes over their moments."""
    return lambda sums: total(
        lambda part: sums(PartitionMoments(problem, part.standardised(problem.design)))
    )


@dataclass
class HeterogeneousState:
    """The solved model, with what each partition needs for its units' influence.

    Attributes
    ----------
    params : ndarray
        The free parameters, on the standardised data.
    varying, clusters
        What `checks.warnings` needs.
    may_jackknife : bool
        Whether the default errors give way to the jackknife if the movers are few.
    bread : ndarray or None
        Maps a unit's moments to its classical influence on the reported parameters.
    robust : RobustInfluence or None
        Gives the influence that allows for moments that do not hold. If there is
        neither, the estimate is the first step.
    leverage : Series or None
        Each cluster's leverage, if the weight matrix is clustered.
    left_out, movers_left_out : DataFrame or None
        The jackknife's estimates of the parameters, and of `movers`.
    movers : MoversEffect or None
        The effect that the summary leads with if gamma is in doubt.
    """

    problem: RestrictedMoments
    params: Array
    stats: HeterogeneousStats
    varying: Array
    clusters: checks.ClusterCount | None
    may_jackknife: bool
    bread: Array | None = None
    robust: RobustInfluence | None = None
    leverage: pd.Series | None = None
    left_out: pd.DataFrame | None = None
    movers: MoversEffect | None = None
    movers_left_out: pd.DataFrame | None = None


@dataclass(frozen=True)
class HeterogeneousEstimator(Stepwise[Panel, Partition, HeterogeneousState, Estimate]):
    """Estimates theta = (gamma, alpha1, beta1, beta0, ATE) by efficient GMM.

    With g the mean of the moment functions of section 3.2 (see `moments`), and S their
    covariance, the estimate minimises g(theta)' S^-1 g(theta). The classical influence
    of unit i is -(G'S^-1 G)^-1 G'S^-1 g_i, where G is the derivative of g. If the sample
    is too small to estimate S, the default method returns the estimate of section 3.1.

    The first pass over the data checks and standardises the columns. The second gives g
    and G at any theta, and with them the first step. The third gives S at that step.
    Each later S takes another pass, and so does the robust sandwich.

    Attributes
    ----------
    method, sandwich : str
        As in `HeterogeneousFE.fit`.
    population : str
        Whose effects are averaged, as in `HeterogeneousFEResults.effects`.
    leaves_out : bool
        Whether to find the jackknife's estimates along the way, if the movers are few.
    """

    options: HeterogeneousOptions
    method: str
    sandwich: str = "auto"
    population: str = "all"
    leaves_out: bool = False

    uses_clusters = True

    def prepare(self, data: Panel, whole: bool) -> Partition:
        """Arrange a partition's rows by period and unit."""
        return Partition(data, self.options, whole)

    def solve(self, rows: Partition, total: Total[Partition]) -> HeterogeneousState:
        """Make the passes, and solve the GMM."""
        panel, options = rows.panel, self.options
        sample, weights = total(_first_pass)
        design = choose_design(panel, sample, options, self.population)
        design.clustered = weights.by_cluster is not None and (
            rows.whole or len(weights.by_cluster) < sample.units
        )
        if not design.clustered:
            weights = weights._replace(by_cluster=None)
        few = may_jackknife(weights.by_unit.to_numpy(), sample.rows)
        labels = clusters_to_leave_out(weights, design, few and self.leaves_out)
        refits = len(labels) > 0 and self.sandwich == "auto"
        if refits and self.method != "two-step" and not rows.whole:
            raise NeedsRows(f"with few movers, method={self.method!r} refits for each")
        # In memory, the results can compute the movers' effect when it is asked for.
        with_movers = options.gamma is None and (len(labels) > 0 or not rows.whole)

        totals, varying = total(partial(_second_pass, design, labels, with_movers))
        problem = RestrictedMoments(design, totals.of_all())
        checks.require_enough_units(problem, panel)
        stats = self._before_weighting(problem, panel)
        clusters = checks.ClusterCount.of(panel, weights)
        state = HeterogeneousState(
            problem, problem.first, stats, varying, clusters, few
        )
        jackknife = Jackknife(problem, totals, labels)
        refits, weighted = (
            refits and self.method == "two-step",
            stats.method != FIRST_STEP,
        )
        others = jackknife.problems(panel) if refits else {}
        starts = jackknife.starts(others, stats.method)
        tests = None
        if options.gamma is None:
            tests = GammaTests(problem, stats.mover_moments, weights)

        third = partial(_third_pass, problem, tests, starts, weighted)
        at_first, of_tests, without = total(third)
        if tests is not None:
            state.stats = tests.added_to(stats, of_tests, weights)
        if weighted:
            state = self._by_gmm(state, _over(problem, total), at_first)
        if refits:
            state.left_out = jackknife.estimates(others, without)
        if problem.totals.of_movers is not None and state.stats.gamma_in_doubt:
            state.movers = MoversEffect(design, problem.sums, problem.totals.of_movers)
            state.movers_left_out = jackknife.movers_estimates(state.movers)
        return state

    def _before_weighting(
        self, problem: RestrictedMoments, panel: Panel
    ) -> HeterogeneousStats:
        """Decide whether the moments are weighted, and return the statistics so far."""
        method, movers = self.method, problem.mover_moments
        if stops_at_first_step(problem, method):
            factor = problem.totals.factor.values[:, 2 * problem.design.slopes :]
            method, movers = (
                FIRST_STEP,
                independent_moments(factor, problem.totals.units),
            )
        else:
            require_weights(problem, panel)
        return HeterogeneousStats(
            terms=problem.design.terms,
            method=method,
            converged=True,
            moments=len(problem.rows),
            mover_moments=movers,
            j=None,
            j_df=0,
        )

    def _by_gmm(
        self,
        state: HeterogeneousState,
        total: Total[PartitionMoments],
        at_first: MomentProducts,
    ) -> HeterogeneousState:
        """Solve the efficient GMM, and prepare the classical influence or the robust one."""
        problem, method = state.problem, self.method
        gmm = gmm_of(problem, total, at_first)
        with progress(None, "hfe steps") as bar:
            fit = solve_gmm(gmm, problem, method, bar.update)
        stats = replace(state.stats, converged=fit.converged, j=fit.j, j_df=fit.df)
        state = replace(state, params=fit.params, stats=stats, leverage=fit.leverage)
        moments_in_doubt = fit.j is None or description.rejects(fit.j, fit.df)
        if self.sandwich == "robust" or (self.sandwich == "auto" and moments_in_doubt):
            given = problem.first, problem.curvature, total
            state.robust = RobustInfluence(gmm, fit, method, *given)
        else:
            state.bread = problem.reported_changes(fit.params, fit.linear.bread())
        return state

    def _scores(self, moments: PartitionMoments, state: HeterogeneousState) -> Array:
        """Return each unit's influence on the reported parameters, before its weight."""
        problem, params, bread = state.problem, state.params, state.bread
        if bread is not None:
            theta, moments.units.recent = problem.theta(params), None
            return moments.units.stacked(
                lambda own: bread @ own.by_unit(theta, problem.kept)
            )
        if state.robust is None:
            scores = moments.first_step_influence()
        else:
            scores = state.robust.values(moments, moments.first_step_influence)
        return problem.reported_changes(params, scores.T).T

    def estimate(
        self, rows: Partition, state: HeterogeneousState
    ) -> tuple[Estimate, None]:
        """Return the parameters, with the influence of a partition's units."""
        problem, panel = state.problem, rows.panel
        units, names = rows.standardised(problem.design), problem.names
        scores = self._scores(PartitionMoments(problem, units), state)
        influence = Influence(
            scores, None, units.shares, panel.unit.first, per_unit=True
        )
        if state.leverage is not None and self.sandwich != "classical":
            leverage = on_units(state.leverage, units.clusters)
            influence.leverage_factor = 1 / (1 - leverage.clip(max=_MAX_LEVERAGE))
        jackknifes = state.may_jackknife and self.sandwich == "auto"
        estimate: Estimate = Estimate(
            params=problem.reported(state.params),
            names=names,
            causal=names[: problem.design.effects],
            influence=influence,
            correction=movers_correction(panel, jackknifes, state.left_out),
        )
        if state.movers is not None:
            correction = movers_correction(
                panel, state.may_jackknife, state.movers_left_out
            )
            estimate.auxiliary = (state.movers.estimate(units, panel, correction),)
        return estimate, None

    def describe(
        self, rows: Partition, state: HeterogeneousState, result: Estimate, total: Any
    ) -> HeterogeneousEstimate:
        """Add the statistics, the notes and the warnings."""
        problem, panel, stats = state.problem, rows.panel, state.stats
        by_cluster, clusters = state.leverage is not None, state.clusters
        movers = (
            clusters.with_movers if clusters and by_cluster else problem.totals.movers
        )
        counts = problem.sums.counts[0] + problem.sums.counts[1]
        result.about = Description(
            headline=dict(
                zip(result.causal, (counts / counts.sum()).tolist(), strict=True)
            ),
            estimand=description.estimand(panel, self.options.pooled),
            label=("ATE", "all units" if self.population == "all" else self.population),
            facts=description.facts(stats, self.options),
            notes=description.notes(
                stats, problem, panel, by_cluster, state.robust is not None
            ),
            caveats=checks.caveats(stats, movers, by_cluster),
            warnings=checks.warnings(
                stats, problem, panel, state.varying, clusters, by_cluster
            ),
        )
        return result.with_record(stats, None)
