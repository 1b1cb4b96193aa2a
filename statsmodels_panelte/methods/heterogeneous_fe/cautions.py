"""What a fit refuses, what its summary says, and its reasons for doubt."""

import numpy as np
from scipy import special

from ...panel.data import Panel
from ...support.errors import IdentificationError, counted, listing
from ...support.types import Array
from .conditioning import ARM_NAMES, Design
from .grid import ARMS
from .options import Options
from .problem import Problem
from .records import HeterogeneousStats

WEAK_F = 10
#: gamma counts as near zero unless the Anderson-Rubin test rejects zero at this level.
ZERO_LEVEL = 0.001
#: J counts as rejecting at this level.
J_LEVEL = 0.01
FEW_UNITS = 10
#: Movers, and clusters, wanted for each overidentifying restriction.
PER_RESTRICTION = 10


def require_enough_units(problem: Problem, panel: Panel) -> None:
    """Refuse a sample too small to give the moments the rank that is needed."""
    grid, options, kept = problem.moments.grid, problem.options, problem.kept
    k = grid.slopes
    for block, j in enumerate(() if options.common_slopes else ARMS):
        if np.isin(np.arange(k) + block * k, kept).sum() < k:
            units = counted(int(np.sum(grid.counts[j] > 1)), "unit")
            raise IdentificationError(
                f"The {k} {ARM_NAMES[j]} slopes rest on the within variation of too few "
                f"units ({units} with two such rows, fewer for some terms). Remove "
                "covariates or the time effect, or set common_slopes=True."
            )
    needed = options.intercepts + (options.gamma is None)
    if np.sum(kept >= 2 * k) < needed or grid.movers.sum() <= needed:
        raise IdentificationError(
            f"There are too few movers: {panel.treatment!r} changes within "
            f"{counted(int(grid.movers.sum()), 'unit')}. Add data in which it changes."
        )
    if len(grid.shares) <= len(kept):
        raise IdentificationError(
            f"The {len(grid.shares)} units in {panel.unit.name!r} are too few to weight "
            "the moment conditions, which they must outnumber. Remove covariates, "
            "instruments or the time effect."
        )


def rejects(j: float | None, df: int) -> bool:
    """Tell whether Hansen's test rejects the moments."""
    return bool(j and special.chdtrc(df, j) < J_LEVEL)


def facts(stats: HeterogeneousStats, options: Options) -> dict[str, str]:
    """Return the lines for the summary's header."""
    found = {"Method": f"{stats.method} GMM", "Moments": str(stats.moments)}
    if stats.j is not None and stats.j_df:
        found[f"J ({stats.j_df} df)"] = f"{stats.j:.2f}"
        found["Prob (J)"] = f"{special.chdtrc(stats.j_df, stats.j):.3f}"
    if options.gamma is None:
        found["First-stage F"] = f"{stats.first_stage_f:.4g}"
    else:
        found["gamma (fixed)"] = f"{options.gamma:g}"
    return found


def notes(
    stats: HeterogeneousStats,
    problem: Problem,
    panel: Panel,
    by_cluster: bool,
    robust: bool,
) -> list[str]:
    """Say which moments were used, and how they were weighted."""
    design = problem.design
    named = f" and {listing(design.instruments, 20)}" if design.instruments else " only"
    line = f"Instruments: a constant{named}."
    if redundant := 2 * (design.grid.slopes + 1 + len(design.z)) - len(problem.kept):
        line += f" Removed as redundant: {counted(redundant, 'moment')}."
    clusters = panel.clusters or panel.unit
    weighting = clusters if by_cluster else panel.unit
    found = [
        line,
        f"The weight matrix is clustered by {weighting.name}, and J by {clusters.name}.",
    ]
    if rejects(stats.j, stats.j_df):
        found.append(
            "J rejects at the 1% level: an instrument or a restriction looks wrong."
        )
    if robust:
        found.append(
            "The sandwich allows for moments that do not hold. If they do not, the "
            "estimates themselves may be biased."
        )
    return found


def _gamma_warnings(stats: HeterogeneousStats) -> list[str]:
    """Warn if gamma may be infinite or zero. Its own t statistic misses both."""
    strength, zero = stats.first_stage_f, stats.zero_pvalue
    if strength is None or zero is None:
        return []
    found = []
    if strength < WEAK_F:
        found.append(
            f"Weak instruments: the first-stage F is {strength:.3g}, below {WEAK_F}, so "
            "gamma, the effects and their standard errors may be far off. Name "
            "instruments that better predict the unit's level, or see "
            "gamma_confidence_set() and refit with gamma= fixed across that set."
        )
    if zero > ZERO_LEVEL:
        found.append(
            f"gamma may be near zero (Anderson-Rubin p = {zero:.3f} for zero). The "
            "effects on treated rows divide by it, so even a small chance of that can put "
            f"the averages far off, and p should be below {ZERO_LEVEL}. Add stronger "
            "instruments, or use pte.wfe for the movers' effect alone."
        )
    return found


def _one_armed(panel: Panel) -> list[str]:
    """Name the covariates that are constant over one arm only, as D times X is."""
    treated, found = panel.d == 1, []
    for name, x in zip(panel.x.names[1:], panel.x.values.T[1:], strict=True):
        varies = [((x != x[arm.argmax()]) & arm).any() for arm in (treated, ~treated)]
        if varies[0] != varies[1]:
            found.append(name)
    return found


def _term_warnings(panel: Panel, design: Design, common_slopes: bool) -> list[str]:
    """Warn of covariates made from the treatment, and instruments from the outcome."""
    found, block = [], panel.third or panel.x
    # With a slope for each arm, such a covariate has been refused already.
    if common_slopes and (mixed := [x for x in _one_armed(panel) if x in design.terms]):
        found.append(
            f"{listing(mixed)} varies in one arm only, as a product with the treatment "
            "does. The effects hold covariates fixed, so they would miss that part. If "
            "it is such a product, remove it and common_slopes=True."
        )
    outcome = panel.outcome
    own = [
        name
        for j, name in enumerate(block.names)
        if name in design.instruments
        and any(outcome == v or outcome.endswith(f"({v})") for v in block.variables(j))
    ]
    if own:
        found.append(
            f"The instrument {listing(own)} is built from the outcome, so it carries the "
            "shocks and biases gamma and the effects. Remove it, unless it reads only "
            "periods outside the fit."
        )
    return found


def _units_varying(deviations: Array) -> int:
    """Count the columns that are not zero; `deviations` is overwritten."""
    return int(np.sum(np.abs(deviations, out=deviations).max(axis=0) > 1e-7))


def _thin_slopes(design: Design, common_slopes: bool) -> list[str]:
    """Warn of slopes whose sampling error rests on a handful of units."""
    grid, counts = design.grid, {}
    covariates = len(grid.within) - 1
    # Each of the user's covariates as a combination of the grid's, of unit spread.
    back = np.linalg.solve(design.basis, np.eye(grid.slopes, covariates)).T
    back = np.pad(back / np.linalg.norm(back, axis=1, keepdims=True), ((0, 0), (1, 0)))
    for j in ARMS:
        seen = grid.seen[j] > 0
        units = [_units_varying(grid.deviation(j, c)) for c in back]
        if grid.dummies:
            repeated = np.sum(seen & (grid.counts[j] > 1), axis=1)
            units += list(repeated[1:].clip(max=repeated[0]))
        counts[f"{ARM_NAMES[j]} slope"] = np.array(units)
    if common_slopes:
        counts = {"slope": np.sum(list(counts.values()), axis=0)}
    shared = "" if common_slopes else ", or set common_slopes=True"
    return [
        f"The {kind} on {listing(np.array(design.terms)[units < FEW_UNITS])} rests on "
        f"the within variation of fewer than {FEW_UNITS} units, so the standard errors "
        f"may be too small. Remove the term or the thin period{shared}."
        for kind, units in counts.items()
        if (units < FEW_UNITS).any()
    ]


def _weighting_warnings(
    stats: HeterogeneousStats, conditions: int, panel: Panel, by_cluster: bool
) -> list[str]:
    found = []
    count, kind = int(panel.movers.sum()), "movers"
    if panel.clusters is not None and not by_cluster:
        found.append(
            f"The {panel.clusters.size} clusters in {panel.clusters.name!r} are too few "
            f"to weight {conditions} moment conditions, so "
            "the weight matrix is by unit. The standard errors are still clustered. "
            "Fewer covariates or instruments would need fewer clusters."
        )
    elif panel.clusters is not None:
        count, kind = (
            int(panel.unit_clusters.any(panel.movers).sum()),
            "clusters of movers",
        )
    if count < PER_RESTRICTION * stats.j_df:
        found.append(
            f"There are only {count} {kind} for "
            f"{counted(stats.j_df, 'overidentifying restriction')}, so the standard "
            "errors may be too small and J too large. Name fewer instruments after a "
            "second bar, or use sandwich='robust' or cov_type='cluster-crv3'."
        )
    if not stats.converged:
        found.append(
            f"The {stats.method} GMM did not converge, so these numbers are not its "
            "solution. Use stronger instruments, another `method`, or a fixed gamma."
        )
    return found


def warnings(
    stats: HeterogeneousStats, problem: Problem, panel: Panel, by_cluster: bool
) -> list[str]:
    """List every reason to doubt the fit."""
    design, common_slopes = problem.design, problem.options.common_slopes
    return [
        *design.warnings,
        *_thin_slopes(design, common_slopes),
        *_gamma_warnings(stats),
        *_term_warnings(panel, design, common_slopes),
        *_weighting_warnings(stats, len(problem.kept), panel, by_cluster),
    ]
