"""Checks of the sample and of the fit, which end in an error or in a warning."""

import numpy as np

from ...panel.data import Panel
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from . import cautions
from .cautions import FEW_UNITS
from .conditioning import ARM_NAMES, StandardisedData
from .grid import ARMS
from .problem import RestrictedMoments
from .records import FIRST_STEP, HeterogeneousStats

#: There should be this many movers, or clusters of movers, for each restriction.
PER_RESTRICTION = 10


def require_enough_units(problem: RestrictedMoments, panel: Panel) -> None:
    """Raise an error if the sample is too small to identify the parameters."""
    grid, options = problem.moments.grid, problem.options
    k = grid.slopes
    for block, j in enumerate(() if options.common_slopes else ARMS):
        if np.isin(np.arange(k) + block * k, problem.kept).sum() < k:
            units = counted(int(np.sum(grid.counts[j] > 1)), "unit")
            raise IdentificationError(
                f"The {k} {ARM_NAMES[j]} slopes rest on the within variation of too few "
                f"units ({units} with two such rows, fewer for some terms). Remove "
                "covariates or the time effect, or set common_slopes=True."
            )
    if grid.movers.sum() <= _link_parameters(problem):
        raise IdentificationError(
            f"There are too few movers: {panel.treatment!r} changes within "
            f"{counted(int(grid.movers.sum()), 'unit')}. Add data in which it changes, or "
            "use pte.wfe for the movers' effect."
        )


def _link_parameters(problem: RestrictedMoments) -> int:
    """Count the free parameters among gamma and alpha1."""
    return problem.options.intercepts + (problem.options.gamma is None)


def can_be_weighted(problem: RestrictedMoments) -> bool:
    """Tell whether there are enough units and movers to estimate a weight matrix.

    The moments' covariance has no higher rank than the number of units behind it. If the
    slopes' conditions use up that of the movers, none is left for gamma and alpha1.
    """
    return len(problem.mover_moments) >= _link_parameters(problem) and len(
        problem.moments.grid.shares
    ) > len(problem.kept)


def _gamma_warnings(stats: HeterogeneousStats) -> list[Caution]:
    """Warn if gamma may be infinite or zero, which its t statistic does not reveal."""
    if stats.first_stage_f is None or stats.zero_pvalue is None:
        return []
    found = []
    if stats.weak:
        found.append(cautions.weak_instruments_for_gamma(stats.first_stage_f))
    if stats.near_zero:
        found.append(cautions.gamma_near_zero(stats.zero_pvalue))
    return found


def _varying_in_one_arm(panel: Panel) -> list[str]:
    """Name the covariates that vary in one arm and are constant in the other, like D * X."""
    treated, found = panel.d == 1, []
    for name, x in zip(panel.x.names[1:], panel.x.values.T[1:], strict=True):
        varies = [((x != x[arm.argmax()]) & arm).any() for arm in (treated, ~treated)]
        if varies[0] != varies[1]:
            found.append(name)
    return found


def _term_warnings(
    panel: Panel, design: StandardisedData, common_slopes: bool
) -> list[Caution]:
    """Warn of covariates made from the treatment, and instruments from the outcome."""
    found, block = [], panel.third or panel.x
    # With a slope for each arm, such a covariate has been refused already.
    if common_slopes and (
        mixed := [x for x in _varying_in_one_arm(panel) if x in design.terms]
    ):
        found.append(cautions.covariate_in_one_arm(mixed))
    outcome = panel.outcome
    own = [
        name
        for j, name in enumerate(block.names)
        if name in design.instruments
        and any(outcome == v or outcome.endswith(f"({v})") for v in block.variables(j))
    ]
    if own:
        found.append(cautions.instrument_from_outcome(own))
    return found


def _units_varying(deviations: Array) -> int:
    """Count the columns that are not zero; `deviations` is overwritten."""
    return int(np.sum(np.abs(deviations, out=deviations).max(axis=0) > 1e-7))


def _slopes_from_few_units(
    design: StandardisedData, common_slopes: bool
) -> list[Caution]:
    """Warn of slopes that are estimated from the within variation of few units."""
    grid, counts = design.grid, {}
    covariates = len(grid.within) - 1
    # Write each original covariate as a combination of the standardised ones.
    back = np.linalg.solve(design.basis, np.eye(grid.slopes, covariates)).T
    back = np.pad(back / np.linalg.norm(back, axis=1, keepdims=True), ((0, 0), (1, 0)))
    for j in ARMS:
        repeated = np.sum((grid.seen[j] > 0) & (grid.counts[j] > 1), axis=1)
        units = [_units_varying(grid.deviation(j, c)) for c in back]
        counts[f"{ARM_NAMES[j]} slope"] = np.r_[units, repeated if grid.dummies else []]
    if common_slopes:
        counts = {"slope": np.sum(list(counts.values()), axis=0)}
    if grid.dummies:  # a period's effect is measured against the first period
        counts = {
            kind: np.r_[n[:covariates], n[covariates + 1 :].clip(max=n[covariates])]
            for kind, n in counts.items()
        }
    cure = None if common_slopes else Cure(common_slopes=True)
    return [
        cautions.slope_from_few_units(
            kind, np.array(design.terms)[units < FEW_UNITS].tolist(), cure
        )
        for kind, units in counts.items()
        if (units < FEW_UNITS).any()
    ]


def _weighting_warnings(
    stats: HeterogeneousStats, conditions: int, panel: Panel, by_cluster: bool
) -> list[Caution]:
    """Warn if the weight matrix is poorly estimated, or the GMM did not converge."""
    found = []
    if panel.clusters is not None and not by_cluster and stats.method != FIRST_STEP:
        found.append(
            cautions.weight_matrix_by_unit(
                panel.clusters.size, panel.clusters.name, conditions
            )
        )
    if not stats.converged:
        found.append(cautions.gmm_not_converged(stats.method))
    return found


def caveats(
    stats: HeterogeneousStats, panel: Panel, by_cluster: bool
) -> dict[str, Caution]:
    """Warn, for a sandwich only, if few movers estimate the weight matrix."""
    movers = panel.unit_clusters.any(panel.movers) if by_cluster else panel.movers
    if (count := int(movers.sum())) >= PER_RESTRICTION * stats.j_df:
        return {}
    cure = Cure(cov_type="cluster-crv3")
    caveat = cautions.few_movers_per_restriction(count, by_cluster, stats.j_df, cure)
    return {"analytic": caveat}


def warnings(
    stats: HeterogeneousStats,
    problem: RestrictedMoments,
    panel: Panel,
    by_cluster: bool,
) -> list[Caution]:
    """List all the warnings about a fit."""
    design, common_slopes = problem.design, problem.options.common_slopes
    return [
        *design.warnings,
        *_slopes_from_few_units(design, common_slopes),
        *_gamma_warnings(stats),
        *_term_warnings(panel, design, common_slopes),
        *_weighting_warnings(stats, len(problem.kept), panel, by_cluster),
    ]
