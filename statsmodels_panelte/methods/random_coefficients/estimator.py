"""Graham and Powell's (2008) estimator of average partial effects, from a panel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference.estimate import Description, Estimate, Sample
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...solvers.gmm import GMMSolution
from ...solvers.gmm_results import ReportedMoments
from ...support.cautions import Caution
from ...support.types import Array
from . import bandwidths, cautions, checks
from .common_step import stayer_step, within_step
from .cross_validation import cv_curve
from .error_covariance import estimate_error_cov
from .matrices import UnitMatrices, build_design, moving_with_treatment
from .moments import StackedMoments
from .options import SlopeOptions
from .records import SlopeDetails, SlopeEstimate, SlopeStats
from .remedies import Remedies
from .unit_weights import UnitCovariances, estimate_variances


def design_for(panel: Panel, options: SlopeOptions) -> UnitMatrices:
    """Build the matrices Y, X and W under the model's options.

    An estimated V weights the rows, but the determinants that decide which units are
    movers are computed without it. Estimated variances come first, and then the
    covariance of the errors that are scaled by them.
    """
    shape = options.time_effects, options.intercept == "unit"
    given, variances = options.error_cov, panel.columns.get("error_variance")
    cov = given.of(panel) if isinstance(given, UnitCovariances) else given
    known = None if isinstance(cov, str) else cov
    design = first = build_design(panel, *shape, known, variances)
    checks.check_options(design, options)
    warnings: list[Caution] = []
    if options.error_variance == "estimate":
        plain = design if known is None else build_design(panel, *shape, None, None)
        variances = estimate_variances(plain)
        design = build_design(panel, *shape, known, variances)
    if isinstance(cov, str):
        estimated, warnings = estimate_error_cov(design)
        design = build_design(panel, *shape, estimated, variances)
    if design is first:
        return design
    root_determinant = first.root_determinant * (design.root_determinant > 0)
    return replace(
        design, root_determinant=root_determinant, warnings=first.warnings + warnings
    )


def choose_bandwidth(
    design: UnitMatrices, options: SlopeOptions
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
    design: UnitMatrices, stayers: Array, local_linear: bool, options: SlopeOptions
) -> tuple[StackedMoments, list[Caution]]:
    """Estimate delta, check that it is identified, and stack both steps' moments.

    With T = p = 2 and no slope shifts, delta is the stayers' mean change (eq. 13).
    Other cases with T = p use eq. 18, or the local linear fit of eq. 15 and section 5.3.
    With T > p, delta comes from section 4.2.
    """
    remedies = Remedies(design, options)
    warnings = checks.require_near_stayers(stayers, remedies) if local_linear else []
    if design.square:
        changes = (
            design.has_unit_intercept
            and design.p == 2
            and design.time_effects != "slopes"
        )
        eq_13 = changes and not local_linear
        row_scale = np.array([0.0, 1.0]) if eq_13 else np.ones(design.p)
        step = stayer_step(design, stayers, local_linear, row_scale)
        if not (eq_13 or local_linear):
            warnings += checks.outcome_level(design, step, stayers)
    else:
        step = within_step(design)
    warnings += checks.require_identified(design, step, remedies)
    warnings += checks.require_first_step_units(design, step, remedies)
    warnings += checks.low_variation(design, step, stayers)
    return StackedMoments(design, step, stayers), warnings


def unit_rows(design: UnitMatrices) -> Array:
    """Return a row of each unit in use, as a position in the panel that was given."""
    first = design.panel.unit.first
    return first if design.used is None else np.flatnonzero(design.used)[first]


def _estimand(design: UnitMatrices, population: str, stayers: Array) -> str:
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
        who = (
            "in which it varies"
            if design.has_unit_intercept
            else "in which it is not always zero"
        )
    else:
        who = "in which all terms before the bar vary independently"
    share = design.shares @ ~stayers
    return f"{effect} among movers: the {share:.1%} of units {who}."


class SolvedMoments(NamedTuple):
    """The moments, their solution, the output of `choose_bandwidth`, and any warnings."""

    system: StackedMoments
    solved: GMMSolution
    bandwidth: tuple[float, str, pd.Series | None]
    warnings: list[Caution]


def solve(panel: Panel, options: SlopeOptions, population: str) -> SolvedMoments:
    """Choose the stayers, and solve the moments that the population's average needs."""
    design = design_for(panel, options)
    checks.require_movers(design, design.determinant == 0, 0)
    chosen = choose_bandwidth(design, options)
    stayers = bandwidths.is_stayer(design, chosen[0])
    checks.require_movers(design, stayers, chosen[0])
    local_linear = options.estimand == "all" or population != "movers"
    system, warnings = stacked_moments(design, stayers, local_linear, options)
    return SolvedMoments(system, system.solve(), chosen, warnings)


def _error_cov(design: UnitMatrices) -> pd.DataFrame | None:
    """Label V by the periods in use, if all units share it."""
    if design.error_cov is None or design.error_cov.ndim > 2:
        return None
    periods = design.panel.periods
    seen = np.flatnonzero(periods.counts)
    labels = periods.levels[seen]
    return pd.DataFrame(design.error_cov[np.ix_(seen, seen)], labels, labels)


def average_effects(
    panel: Panel, options: SlopeOptions, population: str | None = None
) -> SlopeEstimate:
    """Estimate delta, and the average coefficients in a population.

    The movers' average is eq. 17, of which eq. 14 is the case T = p = 2::

        beta^M = sum_i 1{abs(det(X_i)) > h} X_i^-1 (Y_i - W_i delta)
                 / sum_i 1{abs(det(X_i)) > h}

    With T > p, X_i^-1 is replaced by (X_i'V^-1 X_i)^-1 X_i'V^-1 (section 4.2). The
    average over all units is pi beta^S + (1 - pi) beta^M, where pi is the stayers'
    share and beta^S is their local linear estimate (section 5.3).

    `population` is "movers", "stayers" or "all". By default it is the options' estimand.
    """
    population = population or options.estimand
    system, solved, (bandwidth, chosen_by, curve), warnings = solve(
        panel, options, population
    )
    design, stayers, kept = system.design, system.stayers, system.step.kept
    params, gradient = system.reported(solved.params, population)
    notes, more = checks.notes_and_warnings(
        stayers, system.unit_coefficients, Remedies(design, options), chosen_by
    )
    rows, share = unit_rows(design), float(system.closed_form[-1])
    moving = ~stayers if population == "movers" else design.determinant != 0
    facts = {
        "Movers": f"{np.sum(~stayers):,}",
        "Stayers": f"{stayers.sum():,} ({share:.1%})",
        "Trimmed on": "|det(X)|" if design.square else "det(X'X)",
        "Bandwidth": f"{bandwidth:.4g} ({chosen_by})",
    }
    if isinstance(options.error_cov, str):
        facts["Error covariance"] = "estimated"
    elif isinstance(options.error_cov, UnitCovariances):
        facts["Error covariance"] = "by unit"
    if options.error_variance is not None:
        facts["Error variance"] = {"estimate": "estimated", "given": "given"}[
            options.error_variance
        ]
    common = kept[kept >= design.n_shifts] - design.n_shifts
    # The averages rest on the units that move, and delta on those of the first step.
    averaged = moving & stayers if population == "stayers" else moving
    mass = design.shares * np.array(
        [averaged, system.step.contributing | (not len(kept))]
    )
    columns = np.repeat([0, 1], [len(design.names), len(kept)])
    warnings = [*design.warnings, *warnings, *more]
    # Resampling estimates V again, so this warning applies only to analytic errors.
    caveats = [w for w in warnings if w.is_a(cautions.few_units_for_error_cov)]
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
            warnings=[w for w in warnings if w not in caveats],
            caveats={"analytic": caveats[0]} if caveats else {},
        ),
        correction=TreatedShareCorrection(mass.T, columns),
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
    """Solve the GMM again, and return one moment condition for each reported parameter.

    The conditions are the combinations of the stacked moments that do not depend, to
    first order, on the unknowns that are not reported, such as the stayers' share. That
    share is held at its estimate, which makes them linear.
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
