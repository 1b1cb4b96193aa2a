"""A regression on the fixed effects alone, ``y ~ 1 | id + t``."""

from ...formula.parsing import parse_terms
from ...panel.source import Source
from .refusals import refused
from .results import FixedEffectsResults

#: With no coefficients there is nothing to resample or to correct.
COVARIANCES = ("cluster", "nonrobust")
NO_TREATMENT = (
    "The model has the fixed effects alone, and no treatment. Use fixed_effects(), resid or "
    "predict(), or add a term before the bar."
)


def has_effects_alone(source: Source) -> bool:
    """Tell whether a formula has fixed effects, and no term before the bar."""
    formula = source.formula
    return bool(formula.effects) and not parse_terms(formula.regressors).terms


class EffectsAloneResults(FixedEffectsResults):
    """Results of `FixedEffects` for a formula without regressors.

    `params` is empty. The estimates are in `fixed_effects`, and the members that describe
    a treatment are refused.
    """

    implicit_weights = refused(NO_TREATMENT)
    negative_weight_share = refused(NO_TREATMENT)
    decomposition = refused(NO_TREATMENT)
    mismatch_factor = refused(NO_TREATMENT)
    bacon = refused(NO_TREATMENT)
    long_run = refused(NO_TREATMENT)
    fvalue = refused(NO_TREATMENT)
    f_pvalue = refused(NO_TREATMENT)
    wls_results = refused(NO_TREATMENT)
    wild_test = refused(NO_TREATMENT)
    placebo_pvalues = refused(NO_TREATMENT)
    plot = refused(NO_TREATMENT)
