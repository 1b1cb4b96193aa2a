"""Checks of the sample and of the fit, which end in an error or in a warning."""

from typing import NamedTuple

import numpy as np

from ...panel.data import Panel
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from . import cautions
from .cautions import FEW_UNITS
from .conditioning import ARM_NAMES, StandardisedDesign
from .grid import ARMS, PeriodGrid
from .movers import MoverWeights
from .partition import StandardisedUnits
from .problem import RestrictedMoments
from .records import FIRST_STEP, HeterogeneousStats

#: There should be this many movers, or clusters of movers, for each restriction.
PER_RESTRICTION = 10


class ClusterCount(NamedTuple):
    """The clusters' name, their number, and the number of those that have a mover."""

    name: str
    size: int
    with_movers: int

    @staticmethod
    def of(panel: Panel, weights: MoverWeights) -> "ClusterCount | None":
        """Count the whole sample's clusters; None if they are the units."""
        if (mass := weights.by_cluster) is None or panel.clusters is None:
            return None
        return ClusterCount(panel.clusters.name, len(mass), int(np.sum(mass > 0)))


def require_enough_units(problem: RestrictedMoments, panel: Panel) -> None:
    """Raise an error if the sample is too small to identify the parameters."""
    options, k, movers = problem.options, problem.design.slopes, problem.totals.movers
    for block, j in enumerate(() if options.common_slopes else ARMS):
        if np.isin(np.arange(k) + block * k, problem.kept).sum() < k:
            units = counted(int(problem.design.sample.repeats[j]), "unit")
            raise IdentificationError(
                f"The {k} {ARM_NAMES[j]} slopes rest on the within variation of too few "
                f"units ({units} with two such rows, fewer for some terms). Remove "
                "covariates or the time effect, or set common_slopes=True."
            )
    if movers <= _link_parameters(problem):
        raise IdentificationError(
            f"There are too few movers: {panel.treatment!r} changes within "
            f"{counted(movers, 'unit')}. Add data in which it changes, or "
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
    has_link = len(problem.mover_moments) >= _link_parameters(problem)
    return has_link and problem.totals.units > len(problem.kept)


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


def _term_warnings(panel: Panel, design: StandardisedDesign) -> list[Caution]:
    """Warn of covariates made from the treatment, and instruments from the outcome."""
    found, block = [], panel.third or panel.x
    # D * X varies in one arm only. With a slope for each arm, it has been refused already.
    if (ranges := design.sample.x_ranges) is not None:
        in_one_arm = zip(
            panel.x.names[1:], ranges[0].vary != ranges[1].vary, strict=True
        )
        if mixed := [x for x, is_so in in_one_arm if is_so and x in design.terms]:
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


def units_with_variation(units: StandardisedUnits) -> Array:
    """Count, in each arm, the units within which each covariate varies.

    With a time effect, the counts of each period's units that have a second row in the
    arm follow. Counting stops once all are high enough to need no warning.
    """
    design, counts = units.design, np.zeros((2, 1), dtype=int)
    # Write each original covariate as a combination of the standardised ones.
    back = np.linalg.solve(
        design.basis, np.eye(design.slopes, len(design.change) - 1)
    ).T
    back = np.pad(back / np.linalg.norm(back, axis=1, keepdims=True), ((0, 0), (1, 0)))

    def count(grid: PeriodGrid, j: int) -> Array:
        sizes = (np.abs(grid.deviation(j, c)).max(axis=0) for c in back)
        repeated = grid.seen[j] @ (grid.counts[j] > 1) if grid.dummies else []
        return np.r_[[np.sum(own > 1e-7) for own in sizes], repeated]

    for block in units.blocks:
        counts = counts + np.array([count(block.grid, j) for j in (0, 1)])
        if (counts >= FEW_UNITS).all():
            break
    return counts


def _slopes_from_few_units(design: StandardisedDesign, varying: Array) -> list[Caution]:
    """Warn of slopes that rest on few units, given the totals of `units_with_variation`."""
    covariates, common_slopes = len(design.change) - 1, design.options.common_slopes
    counts = {f"{ARM_NAMES[j]} slope": varying[j] for j in ARMS}
    if common_slopes:
        counts = {"slope": varying.sum(axis=0)}
    if varying.shape[1] > covariates:  # a period's effect is measured against the first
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
    stats: HeterogeneousStats,
    conditions: int,
    clusters: ClusterCount | None,
    by_cluster: bool,
) -> list[Caution]:
    """Warn if the weight matrix is poorly estimated, or the GMM did not converge."""
    found = []
    if clusters is not None and not by_cluster and stats.method != FIRST_STEP:
        found.append(
            cautions.weight_matrix_by_unit(clusters.size, clusters.name, conditions)
        )
    if not stats.converged:
        found.append(cautions.gmm_not_converged(stats.method))
    return found


def caveats(
    stats: HeterogeneousStats, count: int, by_cluster: bool
) -> dict[str, Caution]:
    """Warn, for a sandwich only, if few movers estimate the weight matrix.

    `count` is the number of movers, or if `by_cluster` that of their clusters.
    """
    if count >= PER_RESTRICTION * stats.j_df:
        return {}
    cure = Cure(cov_type="cluster-crv3")
    caveat = cautions.few_movers_per_restriction(count, by_cluster, stats.j_df, cure)
    return {"analytic": caveat}


def warnings(
    stats: HeterogeneousStats,
    problem: RestrictedMoments,
    panel: Panel,
    varying: Array,
    clusters: ClusterCount | None,
    by_cluster: bool,
) -> list[Caution]:
    """List all the warnings about a fit."""
    design = problem.design
    return [
        *design.warnings,
        *_slopes_from_few_units(design, varying),
        *_gamma_warnings(stats),
        *_term_warnings(panel, design),
        *_weighting_warnings(stats, len(problem.kept), clusters, by_cluster),
    ]
