"""The logit, probit and Poisson regressions with a bias correction."""

from dataclasses import replace

import numpy as np

from ....inference.design_matrix import Regression
from ....inference.estimate import Estimate, Estimator
from ....linalg.absorb import Absorber
from ....linalg.least_squares import least_squares
from ....panel.data import Panel
from ....solvers.binary import refit_binary_effects
from ....solvers.newton import NewtonProblem
from ....solvers.poisson import refit_poisson_effects
from ....support.cautions import Caution, Cure
from ....support.types import Array
from ..bias.analytical import ScoreTerms, curvature_multiplier, past_scores, score_terms
from ..bias.options import BiasCorrection
from ..bias.split_panel import split_panel_jackknife
from ..cautions import (
    LARGE_BIAS,
    bias_remains,
    incidental_parameters,
    nickell_bias,
    nothing_to_correct,
)
from .estimator import FittedIndex, LikelihoodFit, glm_did_not_converge
from .options import conditional_cure

#: In simulated logits, a correction leaves about this multiple of b / T^2 in a slope b.
_LEFT_IN_SLOPE = {"analytical": 0.3, "jackknife": 5.0}
#: In the coefficient of a lagged outcome, it leaves about this multiple of 1 / T^2.
_LEFT_IN_LAG = {"analytical": 12.0, "jackknife": 6.0}


def used_rows(panel: Panel, estimate: Estimate) -> tuple[Array, Array | None]:
    """Return the outcome and the sampling weights in the rows that a fit used."""
    rows = estimate.influence.rows
    return panel.y[rows], None if panel.weights is None else panel.weights[rows]


def _with_expected_information(
    regression: Regression, terms: ScoreTerms, weights: Array | None
) -> Regression:
    """Project the design again, with the weights of the expected information at `terms`."""
    score, information = terms.score, terms.information
    if weights is not None:
        score, information = score * weights, information * weights
    (design,) = Absorber(regression.effects, information).residualize(regression.design)
    inverse = least_squares(
        design, score, np.zeros(design.shape[1]), information
    ).inverse
    return replace(
        regression,
        design=design,
        weighted_resid=score,
        weights=information,
        inverse=inverse,
        bread=inverse,
    )


def _analytical(panel: Panel, plain: Estimate, link: str, lags: int) -> Array:
    """Return the slopes with the correction of `bias.analytical`, at the plain fit."""
    (y, weights), regression = used_rows(panel, plain), plain.fitted
    terms = score_terms(y, plain.details.index, link)
    if (
        link == "probit"
    ):  # for the other links, the observed information is the expected
        regression = _with_expected_information(regression, terms, weights)
    multiplier = curvature_multiplier(regression.effects, terms, weights)
    if lags:
        score, information = regression.weighted_resid, regression.weights
        multiplier += information * past_scores(
            panel, regression.rows, score, information, lags
        )
    return plain.params + regression.inverse @ (multiplier @ regression.design)


def _remaining(
    panel: Panel, estimate: Estimate, link: str, correction: BiasCorrection
) -> list[Caution]:
    """Warn if the bias of order 1 / T^2, which no correction removes, is likely to be large."""
    if link == "log" and correction.lags == 0:
        return [nothing_to_correct(Cure(bias_lags=1))]
    regression, kind = estimate.fitted, correction.kind
    periods = len(regression) / max(effect.size for effect in regression.effects)
    sizes = _LEFT_IN_SLOPE[kind] * np.abs(estimate.params) * (link != "log")
    lagged = np.isin(estimate.names, list(panel.outcome_lags))
    sizes[lagged] = _LEFT_IN_LAG[kind] * (1.0 if link == "logit" else 0.6)
    errors = np.sqrt(regression.inverse.diagonal() * panel.mass.mean())
    if (sizes / periods**2 <= LARGE_BIAS * errors).all():
        return []
    cure = conditional_cure(panel, link, bias_correction=None, bias_lags=None)
    return [bias_remains(kind, periods, cure, False)]


def corrected_glm_estimate(
    panel: Panel, uncorrected: Estimator, link: str, correction: BiasCorrection
) -> Estimate[LikelihoodFit, FittedIndex]:
    """Correct the slopes, and refit the effects with the slopes held fixed.

    The scores and the expected information are evaluated at that point, as in
    Fernandez-Val and Weidner (2016).
    """
    plain, influence = uncorrected(panel), None
    if correction.kind == "jackknife":
        both = link != "log" and "time" in panel.roles
        params, influence = split_panel_jackknife(panel, plain, uncorrected, both)
    else:
        params = _analytical(panel, plain, link, correction.lags or 0)
    (y, weights), regression = used_rows(panel, plain), plain.fitted
    # Moving along the demeaned columns adjusts the effects too, to the first order.
    start = plain.details.index + regression.design @ (params - plain.params)
    given = (y, start, panel.outcome, regression.effects, weights)
    fit = (
        refit_poisson_effects(*given)
        if link == "log"
        else refit_binary_effects(*given, link)
    )
    terms = score_terms(y, fit.index, link)
    regression = _with_expected_information(regression, terms, weights)
    converged = plain.stats.converged and fit.converged
    estimate = replace(
        plain,
        params=params,
        influence=influence or regression.influence(),
        regression=regression,
        stats=replace(plain.stats, llf=fit.llf, converged=converged),
        details=FittedIndex(fit.index),
    )
    about, stale = estimate.about, (incidental_parameters, nickell_bias)
    about.facts["Log-Likelihood"] = f"{fit.llf:,.2f}"
    about.facts["Bias correction"] = correction.label
    about.notes = []
    about.warnings = [found for found in about.warnings if not found.is_a(*stale)]
    about.warnings += _remaining(panel, estimate, link, correction)
    if not fit.converged:
        steps = NewtonProblem.max_steps
        about.warnings.append(
            glm_did_not_converge("corrected fit", panel.outcome, steps)
        )
    return estimate
