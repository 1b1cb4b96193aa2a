"""Average marginal effects with a bias correction."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ....inference.estimate import Estimate, Estimator
from ....linalg.absorb import Absorber
from ....panel.data import Panel
from ....support.types import Array
from ..bias.analytical import (
    LevelInformation,
    curvature_multiplier,
    past_scores,
    score_terms,
)
from ..bias.options import BiasCorrection
from ..bias.split_panel import split_panel_jackknife
from .corrected import CorrectedGLMEstimator, used_rows
from .estimator import GLMEstimator
from .margins import MarginsRequest, margins_estimate, row_effects


def _derivatives_of_mean(index: Array, link: str) -> tuple[Array, Array, Array]:
    """Return the first three derivatives of the mean in the index."""
    if link == "log":
        return (np.exp(index),) * 3
    if link == "logit":
        mean = special.expit(index)
        density = mean * special.expit(-index)
        return density, density * (1 - 2 * mean), density * (1 - 6 * density)
    density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    return density, -index * density, (index**2 - 1) * density


def _analytical_bias(
    panel: Panel, fitted: Estimate, link: str, margins: MarginsRequest, lags: int
) -> Array:
    """Return the bias that the effects' noise gives the average marginal effects.

    Let D1 and D2 be the first two derivatives of a row's marginal effect in its index, P the
    w-weighted projection of D1 / w on the effects, and V the variance of the row's effects.
    In the notation of `bias.analytical`, the bias is the mean over the rows used of ::

        D2 V / 2 - P * curvature_multiplier + (D1 - w P) * past_scores

    This is Theorem 4.2 of Fernandez-Val and Weidner (2016), at the corrected slopes.
    """
    (y, weights), regression, index = (
        used_rows(panel, fitted),
        fitted.fitted,
        fitted.details.index,
    )
    terms, effects = score_terms(y, index, link), regression.effects
    a = np.ones(len(y)) if weights is None else weights
    variance = sum(
        effect.expand(LevelInformation.of(effect, terms, weights).variances)
        for effect in effects
    )
    curved = curvature_multiplier(effects, terms, weights)
    past = a * past_scores(
        panel, regression.rows, regression.weighted_resid, regression.weights, lags
    )
    absorber, curve = (
        Absorber(effects, regression.weights),
        partial(_derivatives_of_mean, link=link),
    )
    bias = np.empty(len(fitted.names))
    for j, column in enumerate(regression.kept):
        x = panel.x.values[regression.rows, column]
        first, second, _ = row_effects(
            index, x, fitted.params[j], fitted.names[j], curve, margins
        )
        ratio = first / terms.information
        projected = ratio - absorber.residualize(ratio)[0]
        bias[j] = (a * second) @ variance / 2 - projected @ curved
        bias[j] += (first - terms.information * projected) @ past
    return bias / a.sum()


def _scaled(estimate: Estimate, factor: float) -> Estimate:
    influence = replace(estimate.influence, scores=estimate.influence.scores * factor)
    return replace(estimate, params=estimate.params * factor, influence=influence)


def _share_used(panel: Panel, estimate: Estimate) -> float:
    return float(panel.mass[estimate.influence.rows].sum() / panel.mass.sum())


def _over_all_rows(
    panel: Panel, link: str, margins: MarginsRequest, uncorrected: Estimator
) -> Estimate:
    """Average the marginal effects over all rows; those that were dropped count as zero."""
    estimate = margins_estimate(panel, link, margins, uncorrected)
    return _scaled(estimate, _share_used(panel, estimate))


def corrected_margins_estimate(
    panel: Panel,
    link: str,
    margins: MarginsRequest,
    uncorrected: GLMEstimator,
    correction: BiasCorrection,
    fitted: Estimate | None = None,
) -> Estimate:
    """Return the corrected marginal effects, averaged over the rows that the fit used.

    Half of a panel drops more units than the whole does. So the jackknife works on averages
    over all rows, and divides by the share of the rows used at the end.
    """
    fitted = fitted or CorrectedGLMEstimator(uncorrected, correction)(panel)
    estimate = margins_estimate(panel, link, margins, uncorrected, fitted)
    if correction.kind == "analytical":
        bias = _analytical_bias(panel, fitted, link, margins, correction.lags or 0)
        return replace(estimate, params=estimate.params - bias)
    average = partial(
        _over_all_rows, link=link, margins=margins, uncorrected=uncorrected
    )
    both = link != "log" and "time" in panel.roles
    params, influence = split_panel_jackknife(panel, average(panel), average, both)
    corrected = replace(estimate, params=params, influence=influence)
    return _scaled(corrected, 1 / _share_used(panel, fitted))
