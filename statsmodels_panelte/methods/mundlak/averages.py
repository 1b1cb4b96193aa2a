"""The average effect and each arm's mean, on one split into folds.

The notation is the paper's. There are M groups, and group g has N_g rows. W is the
treatment, e the propensity score, mu the outcome model, and A the indicator of the
overlap set. ``mean`` gives each row the weight 1 / (M N_g), so groups count equally.

Each estimator takes a contrast, which gives a sign to each arm that enters: ``{1: 1,
0: -1}`` is the effect, and ``{0: 1}`` is the mean outcome without treatment.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...linalg.groups import blocks
from ...stages.cross_fitting.logit import logit_correction
from ...stages.cross_fitting.repeats import SplitEstimate
from ...support.errors import IdentificationError
from ...support.types import Array
from .nuisance import FirstStage
from .outcomes import CentredOutcome

Contrast: TypeAlias = dict[int, int]
EFFECT: Contrast = {1: 1, 0: -1}


class ContrastEstimate(NamedTuple):
    """An estimate, with two values for each row, both before the weight 1 / (M N_g).

    Attributes
    ----------
    value : float
        The estimate.
    terms : ndarray
        The rows' terms of the influence function.
    y_weights : ndarray
        The derivative of the estimate with respect to each row's outcome.
    """

    value: float
    terms: Array
    y_weights: Array


def _add(total: Array, sign: int, values: Array) -> None:
    """Add `values` to `total`, or subtract them, in place."""
    (np.add if sign > 0 else np.subtract)(total, values, out=total)


def _outcome_models(
    stage: FirstStage, outcome: CentredOutcome, contrast: Contrast
) -> tuple[Array, Array]:
    """Return the contrast of the predictions mu(w, x, s), and the residuals.

    A residual is ``Y - mu(W, x, s)`` in the rows whose arm is part of the contrast.
    """
    means = outcome.predictions(stage, list(contrast))
    fitted = means[0].astype(float, copy=False)  # overwritten, block by block
    resid = outcome.values.copy()
    for rows in blocks(len(resid)):
        total = np.zeros(len(resid[rows]))
        for (arm, sign), mu in zip(contrast.items(), means, strict=True):
            _add(total, sign, mu[rows])
            resid[rows] -= mu[rows] * stage.sample.arms[arm][rows]
        fitted[rows] = total
    return fitted, resid


def doubly_robust(
    stage: FirstStage, outcome: CentredOutcome, contrast: Contrast
) -> ContrastEstimate:
    """Compute the generalized Mundlak estimator of equation 3.4.

    For the effect, it is::

        psi = mu(1) - mu(0) + (W / e - (1 - W) / (1 - e)) (Y - mu(W))
        tau = mean(A psi) / mean(A)

    The printed equation lacks the factor 1 / M in its numerator.

    For the sample's effect, the influence is the second term of A psi over mean(A), which
    gives the variance of equation 3.6. For the population's effect, it also has the term
    ``A (mu(1) - mu(0) - tau) / mean(A)``.

    Equation 3.6 assumes that both models are right. With the levels absorbed, the estimate
    can be right although the propensity model is not. The estimation error of the linear
    outcome models then matters, so it is added to the influence.
    """
    weights, inside, settings = stage.sample.weights, stage.inside, stage.settings
    share = stage.share_inside
    fitted, resid = _outcome_models(stage, outcome, contrast)
    value, y_weights = 0.0, np.zeros(len(resid))
    for rows in blocks(len(resid)):
        for arm, sign in contrast.items():
            _add(y_weights[rows], sign, stage.inverse_weights(arm, rows))
        psi = fitted[rows] * inside[rows] + y_weights[rows] * resid[rows]
        value += weights[rows] @ psi / share
    if settings.outcome is None and outcome.within is not None:

        def in_prediction(arm: int, rows: slice) -> Array:
            """Differentiate A psi in the prediction for an arm, up to the arm's sign."""
            own = y_weights[rows] * stage.sample.arms[arm][rows]
            return inside[rows] - np.abs(own, out=own)

        for arm, sign in contrast.items():
            model = stage.design.linear_model(arm)
            for rows, more in model.outcome_weights(partial(in_prediction, arm)):
                _add(y_weights[rows], sign, more)
    y_weights /= share
    resid *= y_weights
    if settings.target == "population":
        fitted -= value
        fitted *= inside
        fitted /= share
        resid += fitted
    return ContrastEstimate(value, resid, y_weights)


def weighted_mean(
    stage: FirstStage, values: Array, contrast: Contrast
) -> ContrastEstimate:
    """Contrast the arms' inverse-propensity weighted means of `values` (section 4.1).

    The weights are normalised to add up to one. For the treated arm, the mean of V is::

        mean(A W V / e) / mean(A W / e)

    With the default logit, the influence includes that of the logit's coefficients.
    """
    weights, value = stage.sample.weights, 0.0
    terms, y_weights = np.zeros((2, len(values)))
    for arm, sign in contrast.items():
        inverse = stage.inverse_weights(arm)
        inverse /= weights @ inverse
        mean = weights @ (inverse * values)
        value += sign * mean
        terms += sign * inverse * (values - mean)
        y_weights += sign * inverse
    if stage.settings.propensity is None:
        # d log(1 / e) / d index = e - 1, and d log(1 / (1 - e)) / d index = e.
        in_index = terms * (stage.propensity - stage.sample.d)
        design, e = stage.design, stage.pooled_propensity
        terms += logit_correction(
            design.matrix, design.gram, stage.sample.d, e, in_index
        )
    return ContrastEstimate(value, terms, y_weights)


def inverse_weighting(
    stage: FirstStage, outcome: CentredOutcome, contrast: Contrast
) -> ContrastEstimate:
    """Estimate ``E[(W / e - (1 - W) / (1 - e)) Y | A = 1]`` (proof of Corollary 1).

    For the sample's effect, the variation of the fitted effects is taken out of the influence.
    """
    value, terms, y_weights = weighted_mean(stage, outcome.values, contrast)
    if stage.settings.target == "sample":
        fitted, overlap_weights = (
            _outcome_models(stage, outcome, contrast)[0],
            stage.overlap_weights,
        )
        terms -= overlap_weights * (
            fitted - stage.sample.weights @ (overlap_weights * fitted)
        )
    return ContrastEstimate(value, terms, y_weights)


def regression(
    stage: FirstStage, outcome: CentredOutcome, contrast: Contrast
) -> ContrastEstimate:
    """Compute ``mean(A (mu(1) - mu(0))) / mean(A)`` (section 2.3)."""
    overlap_weights = stage.overlap_weights
    fitted, resid = _outcome_models(stage, outcome, contrast)
    value, y_weights = (
        stage.sample.weights @ (overlap_weights * fitted),
        np.zeros(len(resid)),
    )
    if stage.settings.outcome is None:
        for arm, sign in contrast.items():
            model = stage.design.linear_model(arm)
            for rows, more in model.outcome_weights(lambda r: overlap_weights[r]):
                _add(y_weights[rows], sign, more)
    terms = overlap_weights * (fitted - value) * (stage.settings.target == "population")
    return ContrastEstimate(value, terms + y_weights * resid, y_weights)


def partialling_out(
    stage: FirstStage, outcome: CentredOutcome, _: Contrast
) -> ContrastEstimate:
    """Fit equation 4.1 by least squares, for a treatment of any kind.

    The regression is ``Y - E[Y | x, s] = alpha + tau (W - E[W | x, s]) + u``.
    """
    sample, weights = stage.sample, stage.sample.weights
    w = sample.d - stage.propensity
    w -= weights @ w
    variance = weights @ w**2
    within = sample.d - sample.groups.expand(sample.groups.mean(sample.d))
    if variance < 1e-6 * (weights @ within**2):
        raise IdentificationError(
            f"No overlap: the covariates and the balancing scores leave no variation "
            f"in {stage.panel.treatment!r}. {stage.overlap_advice()}"
        )
    y = outcome.values - outcome.predictions(stage, [None])[0]
    y -= weights @ y
    effect = weights @ (w * y) / variance
    return ContrastEstimate(effect, w * (y - effect * w) / variance, w / variance)


_ESTIMATORS = {
    "aipw": doubly_robust,
    "ipw": inverse_weighting,
    "regression": regression,
    "partial": partialling_out,
}


def averages(
    outcome: CentredOutcome, contrasts: list[Contrast], stage: FirstStage
) -> SplitEstimate:
    """Estimate each contrast on one split, with each group's influence.

    The estimators see the outcome less its groups' levels. The mean level in the overlap
    set cancels in an effect, but it is added back to the mean of a single arm.
    """
    sample, outcome = stage.sample, outcome.on(stage)
    values, columns = [], []
    for contrast in contrasts:
        estimator = _ESTIMATORS[stage.settings.estimator]
        value, terms, y_weights = estimator(stage, outcome, contrast)
        influence, derivative = (
            sample.group_totals(terms),
            sample.group_totals(y_weights),
        )
        del terms, y_weights
        if sum(contrast.values()):
            shares = sample.group_totals(stage.overlap_weights)
            level = shares @ outcome.levels
            value, derivative = value + level, derivative - shares
            influence += shares * (outcome.levels - level)
        if outcome.within is not None:
            influence += outcome.correction(derivative)
        values.append(value)
        columns.append(influence)
    return SplitEstimate(np.array(values), np.column_stack(columns))
