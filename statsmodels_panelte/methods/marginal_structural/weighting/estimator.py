"""The IPTW-FE estimator of Blackwell and Yamauchi (2021), whose equations are cited."""

from functools import partial

import numpy as np

from ....inference.estimate import Estimate
from ....inference.influence import Influence
from ....inference.regression import regress
from ....inference.treated_shares import TreatedShareCorrection, mass_by_outcome_weights
from ....linalg.groups import take_rows
from ....panel.data import Panel
from ....solvers.binary_likelihood import log_probability
from ....support.errors import IdentificationError, counted, listing
from ....support.types import Array
from .. import description
from ..families import check_support
from ..options import StructuralPlan
from ..records import (
    FittedWeights,
    StructuralDetails,
    StructuralEstimate,
    StructuralStats,
    UnitCounts,
)
from ..switching import transitions
from ..terms import read_window
from ..windows import (
    OutcomeSample,
    count_units,
    scored_rows,
    treatment,
    window_rows,
)
from . import cautions
from .estimating_equation import fit_family
from .propensity import propensity_scores
from .weights import (
    cutoff_influence,
    effective_size,
    log_numerator,
    numerator_influence,
    truncated,
)

#: A log weight beyond this would overflow when the weight is squared.
_LARGEST_LOG = 300


def weighted_estimate(
    panel: Panel,
    plan: StructuralPlan,
    outcomes: OutcomeSample,
    pairs_cure: cautions.PairsCure | None,
) -> StructuralEstimate:
    """Estimate the structural model by the two steps of section 5.2.

    The first step fits the propensity model (eq. 5.3), and gives each outcome the weight

        W_i = prod_t (1 / pi_it)^D_it (1 / (1 - pi_it))^(1 - D_it)

    over the periods t of its window (section 5.1), which may be stabilised and truncated.
    The second solves the sample version of eq. 5.2,

        sum_i U_i = 0,  U_i = W_i h(D_i) (Y_i - g(D_i; gamma)).

    The variance is the sandwich of Theorem 1, inverse(G) E[U U'] inverse(G), where G is the
    derivative of U in gamma. It takes the propensities as known. With `truncate`, the
    influence also includes that of estimating the cut-offs and the numerator.
    """
    d, name = treatment(panel)
    scores = propensity_scores(panel, plan, scored_rows(panel))
    of_stayers = scores.stayers[panel.unit.codes[outcomes.rows]]
    stayers = count_units(panel, outcomes.rows[of_stayers])
    if plan.no_variation == "drop":
        outcomes.keep(~of_stayers, f"{name} never varies within {panel.unit.name}")

    rows = outcomes.rows
    windows, sampling = window_rows(rows, plan.window), panel.mass[rows]
    history = d[windows]
    numerator = log_numerator(history, sampling)
    untruncated = -log_probability(scores.margin[windows], plan.link).sum(axis=0)
    untruncated += numerator * plan.stabilize
    margin, fitted = scores.margin, len(scores.fitted)
    propensity_warnings = scores.warnings
    short = cautions.check_panel_length(panel, scores, len(rows))
    overlap_warnings = [
        *cautions.check_kept_stayers(panel, plan, scores.stayers, rows),
        *cautions.check_period_overlap(panel, scores.uniform, windows),
    ]
    del scores  # the propensity's fit is as large as the data
    log_weights = (
        truncated(untruncated, sampling, plan.truncate)
        if plan.truncate
        else untruncated
    )
    if np.abs(log_weights).max() > _LARGEST_LOG:
        raise IdentificationError(
            f"The weights reach exp({max(log_weights, key=abs):.0f}): there is no overlap "
            f"over a window of {plan.window:,} periods. Shorten it: the formula's lags "
            f"need window={read_window(panel, None)}, and fewer lags need less."
        )
    weights = sampling * np.exp(log_weights - log_weights.max())
    estimate, resid = _fit_structural_model(panel, plan, rows, weights)
    estimate.fitted.rows, estimate.sample.treated = rows, rows[history.any(axis=0)]
    estimate.influence, caveat = estimate.fitted.influence(), None
    estimate.correction = TreatedShareCorrection(
        mass_by_outcome_weights(estimate.fitted),
        factor=(len(rows) - 1) / max(estimate.df_resid, 1),
    )
    if plan.truncate:
        fixed = estimate.influence.values()
        added, derivative = cutoff_influence(
            untruncated, sampling, plan.truncate, fixed
        )
        if plan.stabilize:
            added += numerator_influence(history, sampling, derivative)
        estimate.influence = Influence(fixed + added, rows=rows)
    elif plan.stabilize:
        caveat = cautions.check_numerator_variance(panel, estimate, history, rows)

    counts = UnitCounts(
        used=count_units(panel, rows),
        truncated=count_units(panel, rows[log_weights != untruncated]),
        **{description.STAYER_HANDLING[plan.no_variation]: stayers},
    )
    stats = StructuralStats(counts, effective_size(weights))
    weighting = FittedWeights(np.exp(log_weights), margin)
    stabilized = log_weights + numerator * (not plan.stabilize)
    extreme = cautions.check_weights(panel, plan, stabilized, margin, rows)
    warnings = [
        *estimate.about.warnings,
        *plan.warnings,
        *propensity_warnings,
        *cautions.with_pairs_cure(panel, short, extreme, pairs_cure),
        *overlap_warnings,
    ]
    estimate.about = description.describe_weighted(
        panel, plan, rows, weighting.weights, stats, fitted
    )
    estimate.about.warnings = warnings
    if caveat:
        estimate.about.caveats["analytic"] = caveat
    return estimate.with_record(stats, StructuralDetails(rows, resid, weighting))


def _require_first_term_varies(panel: Panel, plan: StructuralPlan, rows: Array) -> None:
    """Refuse a first term that is the same in every outcome used, and say why it is."""
    if np.ptp(panel.x.values[:, 0][rows]) > 0:
        return
    remedy = " Write it so that it varies with the treatment, or use other data."
    if transitions(panel).seldom_reversed:
        remedy = ""  # the model adds the advice for such a treatment
    elif plan.outcomes == "last":
        remedy = " If earlier periods have an outcome, use outcomes='all'."
    raise IdentificationError(
        f"The effect of {panel.x.names[0]!r} is not identified: it is constant among the "
        f"{counted(len(rows), 'outcome')} used.{remedy}"
    )


def _fit_structural_model(
    panel: Panel, plan: StructuralPlan, rows: Array, weights: Array
) -> tuple[Estimate, Array]:
    """Solve the sample version of eq. 5.2, and return the estimate and the residuals.

    A collinear covariate is dropped, but a collinear treatment term is an error.
    """
    x, y = panel.x, panel.y[rows]
    _require_first_term_varies(panel, plan, rows)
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
