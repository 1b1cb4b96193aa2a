"""Weighting the moments efficiently, and solving for the parameters."""

from collections.abc import Callable

import numpy as np

from ...inference.estimate import Estimate
from ...inference.influence import Influence
from ...panel.data import Panel
from ...solvers.gmm import GMMSolution, UnitGMM
from ...solvers.gmm_results import ReportedMoments
from ...solvers.gmm_sums import MomentProducts, Projection
from ...support.errors import IdentificationError, listing
from ...support.parallel import progress
from ...support.stepwise import Total
from ...support.types import Array
from . import checks
from .options import HeterogeneousOptions
from .partition import standardised_panel
from .problem import PartitionMoments, RestrictedMoments
from .records import FIRST_STEP
from .totals import UnitTotals

#: A moment counts as fitted exactly if its variance, relative to the outcome's, is smaller.
_VARIANCE_FLOOR = 1e-16


def stops_at_first_step(problem: RestrictedMoments, method: str) -> bool:
    """Tell whether the estimate is that of section 3.1, which needs no weight matrix."""
    return method == FIRST_STEP or (
        method == "two-step" and not checks.can_be_weighted(problem)
    )


def require_weights(problem: RestrictedMoments, panel: Panel) -> None:
    """Refuse a sample that is too small for a weight matrix."""
    if not checks.can_be_weighted(problem):
        raise IdentificationError(
            f"The {problem.totals.units} units in {panel.unit.name!r}, of which "
            f"{problem.totals.movers} are movers, are too few to weight the moment "
            "conditions. Remove covariates, instruments or the time effect. The default "
            "fit() then estimates without a weight matrix."
        )


def gmm_of(
    problem: RestrictedMoments,
    total: Total[PartitionMoments],
    at_first: MomentProducts | None = None,
    with_j: bool = True,
) -> UnitGMM:
    """Set up the GMM. `at_first` has the products at the first step, if they are known."""

    def products(params: Array) -> MomentProducts:
        if at_first is not None and np.array_equal(params, problem.first):
            return at_first
        return total(lambda own: own.products(params, with_j))

    def jacobian(params: Array, projection: Projection | None = None) -> Array:
        if projection is None:
            return problem.jacobian(params)
        return total(lambda own: own.projected_jacobian(params, projection))

    return UnitGMM(
        products,
        jacobian,
        mean=problem.mean,
        n_exact=problem.design.effects,
        variance_floor=_VARIANCE_FLOOR,
    )


def solve_gmm(
    gmm: UnitGMM,
    problem: RestrictedMoments,
    method: str,
    advance: Callable[[], object] = lambda: None,
) -> GMMSolution:
    """Solve the efficient GMM, starting from the three steps of section 3.1."""
    first = problem.first
    try:
        return gmm.solve(first, method, advance)
    except IdentificationError as error:
        named = listing(problem.design.instruments) or "none"
        raise IdentificationError(
            "The GMM objective has no clear minimum, as when gamma runs to zero or "
            f"infinity under weak instruments ({named}). Use stronger ones, "
            "method='two-step', or a fixed gamma."
        ) from error


def _in_memory(
    panel: Panel, options: HeterogeneousOptions, population: str
) -> PartitionMoments:
    """Return the moments of a panel that is in memory."""
    units = standardised_panel(panel, options, population)
    return PartitionMoments(
        RestrictedMoments(units.design, UnitTotals.of(units)), units
    )


def parameters_only(
    panel: Panel, options: HeterogeneousOptions, method: str, population: str = "all"
) -> Estimate:
    """Return the parameters of `HeterogeneousEstimator`, for resampling."""
    moments = _in_memory(panel, options, population)
    problem = moments.problem
    checks.require_enough_units(problem, panel)
    if stops_at_first_step(problem, method):
        params = problem.first
    else:
        require_weights(problem, panel)
        gmm = gmm_of(problem, lambda sums: sums(moments), with_j=False)
        params = solve_gmm(gmm, problem, method).params
    no_scores = Influence(np.zeros((0, len(params))))
    return Estimate(problem.reported(params), problem.names, [], no_scores)


def reported_moments(
    panel: Panel, options: HeterogeneousOptions, method: str
) -> ReportedMoments:
    """Solve the GMM again, and return its moments in terms of the reported parameters."""
    with progress(None, "hfe steps") as bar:
        moments = _in_memory(panel, options, "all")
        problem = moments.problem
        require_weights(problem, panel)
        fit = solve_gmm(
            gmm_of(problem, lambda sums: sums(moments)), problem, method, bar.update
        )

    def jacobian(reported: Array) -> Array:
        params = problem.standardised(reported)
        change = problem.reported_changes(params, np.eye(len(params)))
        return np.linalg.solve(change.T, problem.jacobian(params).T).T

    return ReportedMoments(
        moments=lambda reported: moments.by_unit(problem.standardised(reported)),
        jacobian=jacobian,
        panel=panel,
        weights=fit.linear.covariance.inverse(),
        j=fit.j,
        df=fit.df,
    )
