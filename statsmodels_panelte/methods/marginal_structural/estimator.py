"""The two estimators: weighting by propensity scores, and pairs of periods."""

from functools import partial

import numpy as np

from ...inference.estimate import Estimate, Sample
from ...inference.influence import Influence
from ...inference.regression import dropped_warning, regress
from ...linalg.groups import Groups, take_rows
from ...panel.data import Panel
from ...solvers.binary_likelihood import log_probability
from ...support.errors import IdentificationError, counted, listing
from ...support.types import Array
from . import cautions, g_estimation, wording
from .blips import blips_of
from .families import check_support, fit_family
from .options import StructuralPlan
from .pair_logit import fit_pair_logit
from .pairs import Pairing
from .propensity import propensity_scores
from .records import (
    StructuralDetails,
    StructuralEstimate,
    StructuralStats,
    UnitCounts,
    Weighting,
)
from .weighting import (
    cutoff_influence,
    effective_size,
    log_numerator,
    numerator_influence,
    truncated,
)
from .windows import Outcomes, complete, scored_rows, treatment, window_rows

_LARGEST_LOG = 300


def structural_estimate(panel: Panel, plan: StructuralPlan) -> StructuralEstimate:
    """Estimate the structural model."""
    outcomes = Outcomes(panel, plan, scored_rows(panel))
    outcomes.keep(complete(panel.x)[outcomes.rows], "missing a structural term")
    method = _by_pairs if plan.estimator == "pairs" else _by_weights
    estimate = method(panel, plan, outcomes)
    estimate.influence.per_unit = True
    estimate.sample.used, estimate.sample.dropped = (
        outcomes.mask(len(panel)),
        outcomes.dropped,
    )
    return estimate


def _count_units(panel: Panel, rows: Array) -> int:
    return int(np.count_nonzero(panel.unit.any(rows)))


def _by_weights(
    panel: Panel, plan: StructuralPlan, outcomes: Outcomes
) -> StructuralEstimate:
    """Take the two steps of section 5.2, with the scores and bread of Theorem 1."""
    d, name = treatment(panel)
    scores = propensity_scores(panel, plan, scored_rows(panel))
    stays = scores.stayers[panel.unit.codes[outcomes.rows]]
    stayers = _count_units(panel, outcomes.rows[stays])
    if plan.no_variation == "drop":
        outcomes.keep(~stays, f"{name} never varies within {panel.unit.name}")

    rows = outcomes.rows
    windows, sampling = window_rows(rows, plan.window), panel.mass[rows]
    history = d[windows]
    numerator = log_numerator(history, sampling)
    raw = -log_probability(scores.margin[windows], plan.link).sum(axis=0)
    raw += numerator * plan.stabilize
    margin, fitted = scores.margin, len(scores.fitted)
    of_scores = [*scores.warnings, *cautions.short_panel(panel, scores, len(rows))]
    of_constants = [
        *cautions.kept_stayers(panel, plan, scores.stayers, rows),
        *cautions.uniform_periods(panel, scores.uniform, windows),
    ]
    del scores  # the propensity's fit is as large as the data
    log_weights = truncated(raw, sampling, plan.truncate) if plan.truncate else raw
    if np.abs(log_weights).max() > _LARGEST_LOG:
        raise IdentificationError(
            f"The weights reach exp({max(log_weights, key=abs):.0f}): there is no overlap "
            f"over a window of {plan.window:,} periods. Shorten it."
        )
    weights = sampling * np.exp(log_weights - log_weights.max())
    estimate, resid = _solve(panel, plan, rows, weights)
    estimate.fitted.rows, estimate.sample.treated = rows, rows[history.any(axis=0)]
    estimate.influence, caveat = estimate.fitted.influence(), None
    if plan.truncate:
        fixed = estimate.influence.values()
        added, derivative = cutoff_influence(raw, sampling, plan.truncate, fixed)
        if plan.stabilize:
            added += numerator_influence(history, sampling, derivative)
        estimate.influence = Influence(fixed + added, rows=rows)
    elif plan.stabilize:
        caveat = cautions.moving_numerator(panel, estimate, history, rows)

    counts = UnitCounts(
        used=_count_units(panel, rows),
        truncated=_count_units(panel, rows[log_weights != raw]),
        **{wording.FATES[plan.no_variation]: stayers},
    )
    stats = StructuralStats(counts, effective_size(weights))
    weighting = Weighting(np.exp(log_weights), margin)
    stabilized = log_weights + numerator * (not plan.stabilize)
    warnings = [
        *estimate.about.warnings,
        *plan.warnings,
        *of_scores,
        *cautions.extreme_weights(stabilized, sampling, plan),
        *of_constants,
    ]
    estimate.about = wording.describe_weighted(
        panel, plan, rows, weighting.weights, stats, fitted
    )
    estimate.about.warnings = warnings
    if caveat:
        estimate.about.caveats["analytic"] = caveat
    return estimate.with_record(stats, StructuralDetails(rows, resid, weighting))


def _require_contrast(panel: Panel, plan: StructuralPlan, rows: Array) -> None:
    """Refuse a first term that is the same in every outcome used, and say why it is."""
    if np.ptp(panel.x.values[:, 0][rows]) > 0:
        return
    d, name = treatment(panel)
    steps = np.diff(d)[np.diff(panel.unit.codes) == 0]
    cure = "Write it so that it varies with the treatment, or use other data."
    if not ((steps > 0).any() and (steps < 0).any()):
        cure = (
            f"Weights need {name!r} to switch both ways; pte.wfe estimates the effect "
            "of a treatment that does not."
        )
    elif plan.outcomes == "last":
        cure = "If earlier periods have an outcome, use outcomes='all'."
    raise IdentificationError(
        f"The effect of {panel.x.names[0]!r} is not identified: it is constant among the "
        f"{counted(len(rows), 'outcome')} used. {cure}"
    )


def _solve(
    panel: Panel, plan: StructuralPlan, rows: Array, weights: Array
) -> tuple[Estimate, Array]:
    """Solve the sample version of eq. 5.2, refusing to drop an effect; add residuals."""
    x, y = panel.x, panel.y[rows]
    _require_contrast(panel, plan, rows)
    solve = partial(
        regress,
        x=take_rows(x.values, rows),
        names=x.names,
        intercept=x.intercept,
        errors="equal",
    )
    if plan.family is None:
        estimate = solve(y, weights=weights)
        resid = estimate.fitted.resid
    else:
        check_support(y, panel.outcome, plan.family.get())
        estimate, resid = fit_family(y, weights, plan.family.get(), solve)
    if lost := [x.names[j] for j in plan.causal if j not in estimate.fitted.kept]:
        raise IdentificationError(
            f"The effect of {listing(lost)} is not identified: among the "
            f"{counted(len(rows), 'outcome')} used, it is constant or collinear with "
            "earlier terms. Remove it, or pool the lags with lagsum()."
        )
    estimate.causal = [x.names[j] for j in plan.causal]
    return estimate, resid


def _keep_comparable(pairing: Pairing, plan: StructuralPlan, outcomes: Outcomes) -> int:
    """Keep the outcomes that pairs can speak of; return the number of stayers."""
    panel, name = pairing.panel, treatment(pairing.panel)[1]
    untreated, treated = pairing.arms_through(outcomes.rows)
    longer, varies = untreated + treated > plan.window, (untreated > 0) & (treated > 0)
    if not varies.any():
        raise IdentificationError(
            f"The treatment {name!r} never varies within {panel.unit.name!r} in the rows "
            "that have the propensity's terms: there are no movers, so there are no "
            "pairs. Use data in which it changes."
        )
    untreated_in, treated_in = map(panel.periods.any, pairing.arms)
    if not (treated_in & untreated_in).any():
        raise IdentificationError(
            f"All units have the same {name!r} in each period of {panel.periods.name!r}, "
            "so its effect cannot be told from the period's. Use data in which units "
            "switch at different times."
        )
    if not longer.any():
        raise IdentificationError(
            f"No unit has a usable period before its window of "
            f"{counted(plan.window, 'period')}, so the effects cannot be told from the "
            "unit's own level. Shorten the window by using fewer lags of the treatment."
        )
    stayers = _count_units(panel, outcomes.rows)
    stayers -= _count_units(panel, outcomes.rows[varies])
    if plan.outcomes == "last":
        outcomes.keep(varies, f"{name} never varies within {panel.unit.name}")
        return stayers
    opened = panel.periods.any(outcomes.rows[longer])[
        panel.periods.codes[outcomes.rows]
    ]
    outcomes.keep(opened, "no usable period before the window")
    outcomes.keep(varies[opened], f"{name} has not yet varied within {panel.unit.name}")
    return stayers


def _by_pairs(
    panel: Panel, plan: StructuralPlan, outcomes: Outcomes
) -> StructuralEstimate:
    """Instrument the treatments with the residuals of a conditional logit on pairs."""
    pairing, x, causal = Pairing(panel), panel.x, list(plan.causal)
    stayers = _keep_comparable(pairing, plan, outcomes)
    rows, logit = outcomes.rows, fit_pair_logit(pairing, plan.gap)
    if plan.family is not None:
        check_support(panel.y[rows], panel.outcome, plan.family.get())
    periods = Groups.of(panel.periods.codes[rows] * (plan.outcomes == "all"))
    residuals = g_estimation.Residuals(pairing, logit, rows, plan.window, plan.gap)
    del pairing
    blips = blips_of(panel, plan, rows)
    effects = g_estimation.solve(panel, logit, residuals, blips, causal, periods)
    if len(rows) <= (count := len(causal) + effects.controls):
        raise IdentificationError(
            f"The {counted(len(rows), 'outcome')} used leave no degrees of freedom for a "
            "standard error. Remove terms, or add data."
        )

    stats = StructuralStats(UnitCounts(_count_units(panel, rows), dropped=stayers))
    about = wording.describe_paired(panel, plan, rows, logit, stats)
    about.warnings = [
        *dropped_warning(x.names, np.union1d(causal, effects.kept)),
        *plan.warnings,
        *dropped_warning(panel.blocks["propensity"].names, logit.kept, "propensity"),
        *cautions.constant_outcome(panel, rows),
        *cautions.unpaired_periods(panel, plan, residuals.windows, effects.compared),
    ]
    names = [x.names[j] for j in causal]
    units = panel.unit.any(rows) | panel.unit.any(logit.paired)
    return Estimate(
        params=effects.params,
        names=names,
        causal=names,
        influence=Influence(
            scores=take_rows(effects.scores, units),
            bread=effects.bread,
            rows=panel.unit.first[units],
        ),
        sample=Sample(
            treated=rows[effects.compared.any(axis=0)],
            regression_size=(len(rows), count),
        ),
        about=about,
        stats=stats,
        details=StructuralDetails(rows, effects.resid),
    )
