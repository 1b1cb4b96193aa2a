"""What the summary of a fit says in its header and its notes."""

import pandas as pd
from scipy import special

from ...panel.data import Panel
from ...reporting.tables import figure
from ...support.errors import counted, listing
from .checks import PER_RESTRICTION
from .options import HeterogeneousOptions
from .problem import RestrictedMoments
from .records import FIRST_STEP, HeterogeneousStats

#: Hansen's J counts as rejecting the moments at this level.
J_LEVEL = 0.01


def rejects(j: float | None, df: int) -> bool:
    """Tell whether Hansen's J rejects the overidentifying restrictions."""
    return bool(j and special.chdtrc(df, j) < J_LEVEL)


def facts(stats: HeterogeneousStats, options: HeterogeneousOptions) -> dict[str, str]:
    """Return the lines for the summary's header."""
    found = {"Method": f"{stats.method} GMM", "Moments": str(stats.moments)}
    if stats.method == FIRST_STEP:
        found = {"Method": "within, then 2SLS"}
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
    if stats.method == FIRST_STEP:
        return [
            line,
            "The units or the movers are too few to weight the moments, so the estimates "
            "are those of the paper's three steps (section 3.1), without the GMM.",
        ]
    if redundant := 2 * (design.slopes + 1 + len(design.instruments)) - len(
        problem.kept
    ):
        line += f" Removed as redundant: {counted(redundant, 'moment')}."
    clusters = panel.clusters if design.clustered and panel.clusters else panel.unit
    weighting = clusters if by_cluster else panel.unit
    found = [
        line,
        f"The GMM weight matrix is clustered by {weighting.name}, and Hansen's J test by "
        f"{clusters.name}.",
    ]
    if rejects(stats.j, stats.j_df):
        found.append(
            "J rejects at the 1% level: an instrument or a restriction looks wrong."
        )
    if (
        rejects(stats.j, stats.j_df)
        and problem.totals.movers < PER_RESTRICTION * stats.j_df
    ):
        found[-1] += " With so few movers, though, J rejects too often."
    if robust:
        found.append(
            "The sandwich allows for moments that do not hold. If they do not, the "
            "estimates themselves may be biased."
        )
    return found


def movers_first(row: pd.Series, alpha: float) -> str:
    """Give the movers' effect, a row like those of ``effects``, in place of everyone's."""
    return (
        f"The movers' average effect is {figure(row.estimate)}, with a "
        f"{100 * (1 - alpha):g}% interval from {figure(row.ci_low)} to "
        f"{figure(row.ci_high)}. It does not depend on gamma. The effect on all units is "
        "not identified well enough for the ATE intervals above to hold: see "
        "effects(robust=True) and sensitivity()."
    )


def estimand(panel: Panel, pooled: bool) -> str:
    """Say in one sentence which effect is estimated."""
    when = "over all their periods" if pooled else "seen in each period"
    return (
        f"The average effect of {panel.treatment} on {panel.outcome} among all units "
        f"{when}, including those whose treatment never changes."
    )
