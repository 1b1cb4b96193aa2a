"""What the summary of a fit says in its header and its notes."""

from scipy import special

from ...panel.data import Panel
from ...support.errors import counted, listing
from .options import HeterogeneousOptions
from .problem import RestrictedMoments
from .records import HeterogeneousStats

#: Hansen's J counts as rejecting the moments at this level.
J_LEVEL = 0.01


def rejects(j: float | None, df: int) -> bool:
    """Tell whether Hansen's J rejects the overidentifying restrictions."""
    return bool(j and special.chdtrc(df, j) < J_LEVEL)


def facts(stats: HeterogeneousStats, options: HeterogeneousOptions) -> dict[str, str]:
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
    problem: RestrictedMoments,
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


def estimand(panel: Panel, pooled: bool) -> str:
    """Say in one sentence which effect is estimated."""
    when = "over all their periods" if pooled else "seen in each period"
    return (
        f"The average effect of {panel.treatment} on {panel.outcome} among all units "
        f"{when}, including those whose treatment never changes."
    )
