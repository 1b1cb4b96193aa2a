"""Average effects and each arm's mean, on one split (eq. 3.4, 3.6 and 4.1).

An estimator takes a contrast: a sign for each arm whose mean enters.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...linalg.groups import blocks
from ...support.errors import IdentificationError
from ...support.types import Array
from .default_models import linear_weights, logit_correction
from .nuisance import FirstStage
from .outcomes import Outcome
from .splits import Summed

Contrast: TypeAlias = dict[int, int]
EFFECT: Contrast = {1: 1, 0: -1}


class Average(NamedTuple):
    """An estimate, with two values for each row, both before its weight 1 / (M N_g).

    `terms` are those of the influence function, and `slopes` the estimate's
    derivatives in the rows' outcomes.
    """

    value: float
    terms: Array
    slopes: Array


def _add(total: Array, sign: int, values: Array) -> None:
    (np.add if sign > 0 else np.subtract)(total, values, out=total)


def _outcome_models(
    stage: FirstStage, outcome: Outcome, contrast: Contrast
) -> tuple[Array, Array]:
    """Return the contrast of mu(w, x, s), and the residual y - mu in its arms."""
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


def doubly_robust(stage: FirstStage, outcome: Outcome, contrast: Contrast) -> Average:
    """Average psi over the overlap set: eq. 3.4, with its missing 1 / M.

    The weighted residuals alone give eq. 3.6, for the sample's effect. The
    population's effect adds the spread of the fitted effects.

    Eq. 3.6 takes both models to be right. Absorbed levels keep the estimate right when
    the propensity model is not, and the linear models' error then counts too.
    """
    weights, inside, settings = stage.sample.weights, stage.inside, stage.settings
    share = stage.share_inside
    fitted, resid = _outcome_models(stage, outcome, contrast)
    value, slopes = 0.0, np.zeros(len(resid))
    for rows in blocks(len(resid)):
        for arm, sign in contrast.items():
            _add(slopes[rows], sign, stage.inverse_weights(arm, rows))
        psi = fitted[rows] * inside[rows] + slopes[rows] * resid[rows]
        value += weights[rows] @ psi / share
    if settings.outcome is None and outcome.within is not None:

        def unweighted(arm: int, rows: slice) -> Array:
            own = slopes[rows] * stage.sample.arms[arm][rows]
            return inside[rows] - np.abs(own, out=own)

        for arm, sign in contrast.items():
            for rows, more in linear_weights(
                stage.design, arm, partial(unweighted, arm)
            ):
                _add(slopes[rows], sign, more)
    slopes /= share
    resid *= slopes
    if settings.target == "population":
        fitted -= value
        fitted *= inside
        fitted /= share
        resid += fitted
    return Average(value, resid, slopes)


def weighted_mean(stage: FirstStage, values: Array, contrast: Contrast) -> Average:
    """Contrast the arms' means of `values`, by weights that add up to one (section 4.1).

    With the default logit, the influence includes that of its coefficients.
    """
    weights, value = stage.sample.weights, 0.0
    terms, slopes = np.zeros((2, len(values)))
    for arm, sign in contrast.items():
        inverse = stage.inverse_weights(arm)
        inverse /= weights @ inverse
        mean = weights @ (inverse * values)
        value += sign * mean
        terms += sign * inverse * (values - mean)
        slopes += sign * inverse
    if stage.settings.propensity is None:
        # d log(1 / e) / d index = e - 1, and d log(1 / (1 - e)) / d index = e.
        in_index = terms * (stage.propensity - stage.sample.d)
        terms += logit_correction(stage.design, stage.pooled_propensity, in_index)
    return Average(value, terms, slopes)


def inverse_weighting(
    stage: FirstStage, outcome: Outcome, contrast: Contrast
) -> Average:
    """Compare the arms' inverse-propensity weighted means (Corollary 1)."""
    value, terms, slopes = weighted_mean(stage, outcome.values, contrast)
    if stage.settings.target == "sample":
        fitted, on_set = _outcome_models(stage, outcome, contrast)[0], stage.on_set
        terms -= on_set * (fitted - stage.sample.weights @ (on_set * fitted))
    return Average(value, terms, slopes)


def regression(stage: FirstStage, outcome: Outcome, contrast: Contrast) -> Average:
    """Average mu(1, x, s) - mu(0, x, s) over the overlap set (section 2.3)."""
    on_set = stage.on_set
    fitted, resid = _outcome_models(stage, outcome, contrast)
    value, slopes = stage.sample.weights @ (on_set * fitted), np.zeros(len(resid))
    if stage.settings.outcome is None:
        for arm, sign in contrast.items():
            for rows, more in linear_weights(stage.design, arm, lambda r: on_set[r]):
                _add(slopes[rows], sign, more)
    terms = on_set * (fitted - value) * (stage.settings.target == "population")
    return Average(value, terms + slopes * resid, slopes)


def partialling_out(stage: FirstStage, outcome: Outcome, _: Contrast) -> Average:
    """Regress the outcome's residual on the treatment's and a constant (eq. 4.1)."""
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
    return Average(effect, w * (y - effect * w) / variance, w / variance)


_ESTIMATORS = {
    "aipw": doubly_robust,
    "ipw": inverse_weighting,
    "regression": regression,
    "partial": partialling_out,
}


def averages(outcome: Outcome, contrasts: list[Contrast], stage: FirstStage) -> Summed:
    """Estimate each contrast on one split.

    An arm's mean gets back the mean level of the overlap set, which cancels in an effect.
    """
    sample, outcome = stage.sample, outcome.on(stage)
    values, columns = [], []
    for contrast in contrasts:
        estimator = _ESTIMATORS[stage.settings.estimator]
        value, terms, slopes = estimator(stage, outcome, contrast)
        scores, pull = sample.group_totals(terms), sample.group_totals(slopes)
        del terms, slopes
        if sum(contrast.values()):
            mass = sample.group_totals(stage.on_set)
            level = mass @ outcome.levels
            value, pull = value + level, pull - mass
            scores += mass * (outcome.levels - level)
        if outcome.within is not None:
            scores += outcome.correction(pull)
        values.append(value)
        columns.append(scores)
    return Summed(np.array(values), np.column_stack(columns))
