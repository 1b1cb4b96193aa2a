"""What the summary says of a fit: its header, its notes, and reasons for doubt."""

import numpy as np
from scipy import special

from ..inference.estimate import Estimate
from ..panel.data import Panel
from ..solvers.gmm import UnitGMM
from ..support.errors import counted, listing
from .conditioning import ARM_NAMES, Design, Options
from .grid import ARMS

WEAK_F = 10
#: gamma counts as near zero unless the Anderson-Rubin test rejects zero at this level.
ZERO_LEVEL = 0.001
FEW_UNITS = 10
#: Movers, and clusters, wanted for each overidentifying restriction.
PER_RESTRICTION = 10


def _facts(estimate: Estimate, options: Options) -> dict[str, str]:
    stats = estimate.stats
    facts = {"Method": f"{stats['method']} GMM", "Moments": str(stats["moments"])}
    if stats["j"] is not None and stats["j_df"]:
        facts[f"J ({stats['j_df']} df)"] = f"{stats['j']:.2f}"
        facts["Prob (J)"] = f"{special.chdtrc(stats['j_df'], stats['j']):.3f}"
    if options.gamma is None:
        facts["First-stage F"] = f"{stats['first_stage_f']:.4g}"
    else:
        facts["gamma (fixed)"] = f"{options.gamma:g}"
    return facts


def _notes(estimate: Estimate, panel: Panel, design: Design, gmm: UnitGMM) -> list[str]:
    named = f" and {listing(design.instruments, 20)}" if design.instruments else " only"
    line = f"Instruments: a constant{named}."
    offered = 2 * (design.grid.slopes + 1 + len(design.z)) + len(estimate.causal)
    if redundant := offered - estimate.stats["moments"]:
        line += f" Removed as redundant: {counted(redundant, 'moment')}."
    clusters = panel.clusters or panel.unit
    weighting = clusters if gmm.weighting_clusters else panel.unit
    notes = [
        line,
        f"The weight matrix is clustered by {weighting.name}, and J by {clusters.name}.",
    ]
    j, df = estimate.stats["j"], estimate.stats["j_df"]
    if j and special.chdtrc(df, j) < 0.01:
        notes.append(
            "J rejects at the 1% level: an instrument or a restriction looks wrong."
        )
    return notes


def _gamma_warnings(estimate: Estimate) -> list[str]:
    """Warn if gamma may be infinite or zero. Its own t statistic misses both."""
    strength, zero = estimate.stats["first_stage_f"], estimate.stats["zero_pvalue"]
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
            "effects on treated rows divide by it, so the averages may be far off. Add "
            "stronger instruments, or use pte.wfe for the movers' effect alone."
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


def thin_slopes(design: Design, common_slopes: bool) -> list[str]:
    """Warn of slopes whose sampling error rests on a handful of units."""
    grid, counts = design.grid, {}
    covariates = len(grid.within) - 1
    # Each of the user's covariates as a combination of the grid's, of unit spread.
    back = np.linalg.inv(design.basis)[:, :covariates].T
    back = np.pad(back / np.linalg.norm(back, axis=1, keepdims=True), ((0, 0), (1, 0)))
    for j in ARMS:
        seen = grid.seen[j] > 0
        units = [
            np.sum((np.abs(grid.deviation(j, c)) > 1e-7).any(axis=0)) for c in back
        ]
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


def _weighting_warnings(estimate: Estimate, panel: Panel, gmm: UnitGMM) -> list[str]:
    stats, found = estimate.stats, []
    count, kind = int(panel.movers.sum()), "movers"
    if panel.clusters is not None and gmm.weighting_clusters is None:
        found.append(
            f"The {panel.clusters.size} clusters in {panel.clusters.name!r} are too few "
            f"to weight {stats['moments'] - len(estimate.causal)} moment conditions, so "
            "the weight matrix is by unit. The standard errors are still clustered. "
            "Fewer covariates or instruments would need fewer clusters."
        )
    elif panel.clusters is not None:
        count, kind = (
            int(panel.unit_clusters.any(panel.movers).sum()),
            "clusters of movers",
        )
    if count < PER_RESTRICTION * stats["j_df"]:
        found.append(
            f"There are only {count} {kind} for "
            f"{counted(stats['j_df'], 'overidentifying restriction')}, so the standard "
            "errors may be too small and J too large. Name fewer instruments after a "
            "second bar, or use cov_type='cluster-crv3'."
        )
    if not stats["converged"]:
        found.append(
            f"The {stats['method']} GMM did not converge, so these numbers are not its "
            "solution. Use stronger instruments, another `method`, or a fixed gamma."
        )
    return found


def describe(
    estimate: Estimate, panel: Panel, design: Design, gmm: UnitGMM, options: Options
) -> None:
    """Add the facts, notes and warnings to an estimate."""
    estimate.about.facts = _facts(estimate, options)
    estimate.about.notes = _notes(estimate, panel, design, gmm)
    if options.gamma is None:
        estimate.about.warnings += _gamma_warnings(estimate)
    estimate.about.warnings += _term_warnings(panel, design, options.common_slopes)
    estimate.about.warnings += _weighting_warnings(estimate, panel, gmm)
