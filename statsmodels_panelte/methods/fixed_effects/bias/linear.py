"""The linear regression with fixed effects, corrected for Nickell's bias."""

from dataclasses import replace

import numpy as np

from ....inference.design_matrix import Regression
from ....inference.estimate import Estimate
from ....inference.influence import Influence
from ....linalg.least_squares import sum_of_squares
from ....panel.data import Panel
from ....support.cautions import Caution, Cure
from ....support.types import Array
from ..cautions import (
    LARGE_BIAS,
    bias_remains,
    corrected_to_unit_root,
    nickell_bias,
    nothing_to_correct,
)
from ..estimator import LinearFit, fixed_effects_estimate
from .analytical import past_scores
from .nickell import bias_in_errors
from .options import BiasCorrection
from .split_panel import split_panel_jackknife

#: Above this persistence the jackknife can overshoot one, so no warning recommends it.
_NEAR_UNIT_ROOT = 0.95


def _analytical(panel: Panel, plain: Estimate, lags: int) -> tuple[Array, Influence]:
    """Return the corrected slopes of Hahn and Kuersteiner (2011), and their influence.

    ::

        b + H^-1 B,      B = X~'W past_scores(W e),      H = X~'W X~

    The influence allows for the noise in B and H, and for B's dependence on b.
    """
    regression = plain.fitted
    x, weights, inverse = regression.design, regression.weights, regression.inverse
    weighted = x if weights is None else x * weights[:, None]
    past = past_scores(panel, None, regression.weighted_resid, weights, lags)
    shift = inverse @ (past @ weighted)
    derivative = -weighted.T @ past_scores(panel, None, weighted, weights, lags)
    terms = plain.influence.values() @ (np.eye(len(shift)) + inverse @ derivative).T
    terms += (weighted * (past - x @ shift)[:, None]) @ inverse
    return plain.params + shift, Influence(terms)


def _remaining(
    panel: Panel, estimate: Estimate, scale: float, correction: BiasCorrection
) -> list[Caution]:
    """Warn if the correction leaves much of the bias, and name the other if it would not."""
    if correction.lags == 0:
        return [nothing_to_correct(Cure(bias_lags=1))]
    lagged = [name for name, lag in panel.outcome_lags.items() if lag > 0]
    persistence = float(estimate.params[np.isin(estimate.names, lagged)].sum())
    if persistence >= 1:
        return [corrected_to_unit_root(correction.kind, persistence)]
    given = panel, estimate, scale, (len(panel), panel.unit.size)
    if bias_in_errors(*given, correction) <= LARGE_BIAS:
        return []
    cure, jackknife = None, BiasCorrection("jackknife", None)
    can_split = panel.unit.counts.max() >= 4 and persistence < _NEAR_UNIT_ROOT
    if can_split and bias_in_errors(*given, jackknife) <= LARGE_BIAS:
        cure = Cure(bias_correction="jackknife", bias_lags=None)
    return [bias_remains(correction.kind, len(panel) / panel.unit.size, cure, True)]


def corrected_estimate(
    panel: Panel, correction: BiasCorrection
) -> Estimate[LinearFit, None]:
    """Fit `fe`, correct its slopes, and refit the effects with the slopes held fixed."""
    plain = fixed_effects_estimate(panel)
    if correction.kind == "jackknife":
        params, influence = split_panel_jackknife(
            panel, plain, fixed_effects_estimate, False
        )
    else:
        params, influence = _analytical(panel, plain, correction.lags or 0)
    old, fit = plain.fitted, plain.stats
    resid = old.resid - old.design @ (params - plain.params)
    weighted = resid if old.weights is None else resid * old.weights
    ssr = sum_of_squares(resid, old.weights)
    growth = ssr / fit.ssr if fit.ssr else 1.0
    fit = replace(
        fit,
        ssr=ssr,
        rsquared=1 - (1 - fit.rsquared) * growth,
        rsquared_adj=1 - (1 - fit.rsquared_adj) * growth,
        rsquared_within=1 - (1 - fit.rsquared_within) * growth,
    )
    estimate = replace(
        plain,
        params=params,
        influence=influence,
        stats=fit,
        regression=Regression(**vars(old) | {"weighted_resid": weighted}),
        shortcut=None,
    )
    about = estimate.about
    about.facts["R-squared"] = f"{fit.rsquared:.3f}"
    about.facts["Within R-squared"] = f"{fit.rsquared_within:.3f}"
    about.facts["Bias correction"] = correction.label
    about.warnings = [found for found in about.warnings if not found.is_a(nickell_bias)]
    about.warnings += _remaining(
        panel, estimate, ssr / max(old.df_resid, 1), correction
    )
    return estimate
