"""Average partial effects: eq. 14 and 17, and sections 4.2 and 5.3, as stacked GMM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference.estimate import Description, Estimate, Sample
from ...inference.influence import Influence
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...solvers.gmm import GMMSolution
from ...solvers.gmm_results import ReportedMoments
from ...support.types import Array
from . import bandwidths, cautions
from .common_step import stayer_step, within_step
from .cross_validation import cv_curve
from .error_covariance import estimate_error_cov
from .matrices import Design, build_design, moving_with_treatment
from .moments import StackedMoments
from .options import SlopeOptions
from .records import SlopeDetails, SlopeEstimate, SlopeStats


def design_for(panel: Panel, options: SlopeOptions) -> Design:
    """Build the matrices that the options ask for.

    An estimated V weights the rows, but has no say in which units are movers.
    """
    shape = options.time_effects, options.intercept == "unit"
    known = None if isinstance(options.error_cov, str) else options.error_cov
    design = build_design(panel, *shape, known)
    cautions.check_options(design, options)
    if not isinstance(options.error_cov, str):
        return design
    cov, warnings = estimate_error_cov(design)
    weighted = build_design(panel, *shape, cov)
    volume = design.volume * (weighted.volume > 0)
    return replace(weighted, volume=volume, warnings=design.warnings + warnings)


def choose_bandwidth(
    design: Design, options: SlopeOptions
) -> tuple[float, str, pd.Series | None]:
    """Return h, how it was chosen, and the cross-validation curve if there is one."""
    if options.trim is not None:
        return bandwidths.share_bandwidth(design, options.trim), "trim", None
    if options.bandwidth is None:
        bandwidth = bandwidths.default_bandwidth(design)
        if (
            options.estimand == "all"
            and (wide := bandwidths.wide_bandwidth(design)) > bandwidth
        ):
            return wide, "widened", None
        return bandwidth, "rule" if bandwidth else "default", None
    if options.bandwidth == "rule":
        return bandwidths.rule_bandwidth(design), "rule", None
    if options.bandwidth == "cv":
        curve = cv_curve(design)
        return float(curve.idxmin()), "cv", curve
    return float(options.bandwidth), "given", None


def stacked_moments(
    design: Design, stayers: Array, local_linear: bool
) -> tuple[StackedMoments, list[str]]:
    """Solve both steps, once the first is known to be identified."""
    warnings = cautions.require_near_stayers(design, stayers) if local_linear else []
    if design.square:
        changes = design.lead and design.p == 2 and design.time_effects != "slopes"
        eq_13 = changes and not local_linear
        row_scale = np.array([0.0, 1.0]) if eq_13 else np.ones(design.p)
        step = stayer_step(design, stayers, local_linear, row_scale)
        if not (eq_13 or local_linear):
            warnings += cautions.outcome_level(design, step, stayers)
    else:
        step = within_step(design)
    warnings += cautions.require_identified(design, step)
    warnings += cautions.require_informants(design, step)
    warnings += cautions.low_variation(design, step, stayers)
    return StackedMoments(design, step, stayers), warnings


def unit_rows(design: Design) -> Array:
    """Return a row of each unit in use, as a position in the panel that was given."""
    first = design.panel.unit.first
    return first if design.used is None else np.flatnonzero(design.used)[first]


def _estimand(design: Design, population: str, stayers: Array) -> str:
    panel = design.panel
    term = panel.x.terms[0]
    effect = f"The average partial effect of {term} on {panel.outcome}"
    if panel.x.terms.count(term) > 1 and term not in panel.x.recipe.categories:
        effect = f"The average coefficients of {term} for {panel.outcome}"  # a spline
    elif moving_with_treatment(panel):
        effect = f"The average coefficient of {term} for {panel.outcome}"
    if design.time_effects == "slopes":
        effect += f" in {period_label(panel.periods.compact().levels[0])}"
    if population == "all":
        return f"{effect} over all units: movers and stayers, mixed by their shares."
    if design.determinant[stayers].any():
        who = "whose determinant exceeds the bandwidth"
    elif len(design.slopes) == 1:
        who = "in which it varies" if design.lead else "in which it is not always zero"
    else:
        who = "in which all terms before the bar vary independently"
    share = design.shares @ ~stayers
    return f"{effect} among movers: the {share:.1%} of units {who}."


class Fit(NamedTuple):
    """The solved moments, with the bandwidth as `choose_bandwidth` gives it."""

    system: StackedMoments
    solved: GMMSolution
    bandwidth: tuple[float, str, pd.Series | None]
    warnings: list[str]


def solve(panel: Panel, options: SlopeOptions, population: str) -> Fit:
    """Choose the stayers, and solve the moments that the population's average needs."""
    design = design_for(panel, options)
    cautions.require_movers(design, design.determinant == 0, 0)
    chosen = choose_bandwidth(design, options)
    stayers = bandwidths.is_stayer(design, chosen[0])
    cautions.require_movers(design, stayers, chosen[0])
    local_linear = options.estimand == "all" or population != "movers"
    system, warnings = stacked_moments(design, stayers, local_linear)
    return Fit(system, system.solve(), chosen, warnings)


def _error_cov(design: Design) -> pd.DataFrame | None:
    """Label V by the periods in use."""
    if design.error_cov is None:
        return None
    periods = design.panel.periods
    seen = np.flatnonzero(periods.counts)
    labels = periods.levels[seen]
    return pd.DataFrame(design.error_cov[np.ix_(seen, seen)], labels, labels)


def average_effects(
    panel: Panel, options: SlopeOptions, population: str | None = None
) -> SlopeEstimate:
    """Estimate delta, and the average coefficients in a population.

    `population` is "movers", "stayers" or "all"; by default the options' estimand.
    """
    population = population or options.estimand
    system, solved, (bandwidth, how, curve), warnings = solve(
        panel, options, population
    )
    design, stayers, kept = system.design, system.stayers, system.step.kept
    params, gradient = system.reported(solved.params, population)
    notes, more = cautions.remarks(design, options, stayers, how)
    rows, share = unit_rows(design), float(system.closed_form[-1])
    moving = ~stayers if population == "movers" else design.determinant != 0
    facts = {
        "Movers": f"{np.sum(~stayers):,}",
        "Stayers": f"{stayers.sum():,} ({share:.1%})",
        "Trimmed on": "|det(X)|" if design.square else "det(X'X)",
        "Bandwidth": f"{bandwidth:.4g} ({how})",
    }
    if isinstance(options.error_cov, str):
        facts["Error covariance"] = "estimated"
    common = kept[kept >= design.n_shifts] - design.n_shifts
    return Estimate(
        params=params,
        names=design.names + [design.w_names[j] for j in kept],
        causal=design.slopes,
        influence=Influence(
            scores=solved.moments,
            bread=gradient @ solved.linear.bread(),
            multiplier=design.shares,
            rows=rows,
            per_unit=True,
        ),
        sample=Sample(
            used=design.used,
            dropped={
                f"unit has fewer than {design.p} rows": len(panel) - len(design.panel)
            },
            treated=rows[moving],
        ),
        about=Description(
            estimand=_estimand(design, population, stayers),
            label=("APE", "all units" if population == "all" else population),
            facts=facts,
            notes=notes,
            warnings=[*design.warnings, *warnings, *more],
        ),
        stats=SlopeStats(
            bandwidth=bandwidth,
            stayer_share=share,
            movers=int(np.sum(~stayers)),
            square=design.square,
            cv=curve,
            columns=design.columns,
            shifts=[design.w_names[j] for j in kept[kept < design.n_shifts]],
            common_columns=design.common_columns[common],
            error_cov=_error_cov(design),
        ),
        details=SlopeDetails(design.determinant, stayers, system.unit_coefficients),
    )


def reported_moments(panel: Panel, options: SlopeOptions) -> ReportedMoments:
    """Solve again, and give one condition for each reported parameter.

    They are the combinations of the stacked moments that the other unknowns, such as
    the stayers' share, do not move. With that share fixed they are linear.
    """
    system, solved, *_ = solve(panel, options, options.estimand)
    params, gradient = system.reported(solved.params, options.estimand)
    combinations = gradient @ solved.linear.bread()
    scale = np.linalg.norm(gradient[:, :-1], axis=1)
    back = np.linalg.pinv(gradient[:, :-1] / scale[:, None]) / scale

    def moments(reported: Array) -> Array:
        theta = solved.params + np.r_[back @ (reported - params), 0]
        return system.moments(theta) @ combinations.T

    eye = np.eye(len(params))
    return ReportedMoments(moments, lambda _: -eye, system.design.panel, eye)
