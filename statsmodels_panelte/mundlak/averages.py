"""The average effect, from the first stage's models (eq. 3.4, 3.6 and 4.1).

Each function returns the estimate, and each row's term of its influence function
before the row's weight 1 / (M N_g).
"""

import numpy as np

from ..support.errors import IdentificationError
from ..support.types import Array
from .default_models import linear_correction, logit_correction
from .nuisance import FirstStage


def _outcome_models(stage: FirstStage) -> tuple[Array, Array]:
    """Return mu(1, x, s) - mu(0, x, s), and the residual y - mu(w, x, s)."""
    treated = stage.sample.d == 1
    mu1, mu0 = stage.outcome_means([treated, ~treated])
    resid = stage.y
    np.subtract(resid, mu1, out=resid, where=treated)
    np.subtract(resid, mu0, out=resid, where=~treated)
    mu1 -= mu0
    return mu1, resid


def doubly_robust(stage: FirstStage) -> tuple[float, Array]:
    """Average psi over the overlap set: eq. 3.4, with its missing 1 / M.

    The weighted residuals alone give eq. 3.6, for the sample's effect. The
    population's effect adds the spread of the fitted effects.
    """
    weights, inside = stage.sample.weights, stage.inside
    fitted, terms = _outcome_models(stage)
    fitted *= inside
    terms *= inside
    # w / e - (1 - w) / (1 - e) is 1 / (e + w - 1).
    np.divide(terms, stage.sample.d - 1 + stage.propensity, out=terms, where=inside)
    share = weights @ inside
    effect = (weights @ fitted + weights @ terms) / share
    if stage.settings.target == "population":
        terms += np.subtract(fitted, effect, out=fitted, where=inside)
    terms /= share
    return effect, terms


def weighted_mean(stage: FirstStage, values: Array, arm: int) -> tuple[float, Array]:
    """Estimate an arm's mean of `values` by weights that add up to one (section 4.1).

    With the default logit, the influence includes that of its coefficients.
    """
    sample, inverse = stage.sample, stage.inverse_weights()[1 - arm]
    inverse /= sample.weights @ inverse
    mean = sample.weights @ (inverse * values)
    terms = inverse * (values - mean)
    if stage.settings.propensity is None:
        # d log(1 / e) / d index = e - 1, and d log(1 / (1 - e)) / d index = e.
        slope = terms * (stage.propensity - arm)
        terms += logit_correction(
            stage.design, sample.d, stage.pooled_propensity, slope
        )
    return mean, terms


def inverse_weighting(stage: FirstStage) -> tuple[float, Array]:
    """Compare the arms' inverse-propensity weighted means (Corollary 1)."""
    treated, treated_terms = weighted_mean(stage, stage.y, 1)
    control, control_terms = weighted_mean(stage, stage.y, 0)
    terms = treated_terms - control_terms
    if stage.settings.target == "sample":
        fitted, on_set = _outcome_models(stage)[0], _on_overlap(stage)
        terms -= on_set * (fitted - stage.sample.weights @ (on_set * fitted))
    return treated - control, terms


def _on_overlap(stage: FirstStage) -> Array:
    """Return A_i over its mean."""
    return stage.inside / (stage.sample.weights @ stage.inside)


def regression(stage: FirstStage) -> tuple[float, Array]:
    """Average mu(1, x, s) - mu(0, x, s) over the overlap set (section 2.3)."""
    d, on_set = stage.sample.d, _on_overlap(stage)
    fitted, resid = _outcome_models(stage)
    effect = stage.sample.weights @ (on_set * fitted)
    terms = on_set * (fitted - effect) * (stage.settings.target == "population")
    if stage.settings.outcome is None:
        terms += linear_correction(stage.design, resid, d, on_set)
        terms -= linear_correction(stage.design, resid, 1 - d, on_set)
    return effect, terms


def partialling_out(stage: FirstStage) -> tuple[float, Array]:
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
    y = stage.y - stage.outcome_means([np.ones(len(w), dtype=bool)])[0]
    y -= weights @ y
    effect = weights @ (w * y) / variance
    return effect, w * (y - effect * w) / variance


AVERAGES = {
    "aipw": doubly_robust,
    "ipw": inverse_weighting,
    "regression": regression,
    "partial": partialling_out,
}
