"""Cautions of the marginal structural model."""

import numpy as np

import statsmodels_panelte as pte
from statsmodels_panelte.methods.marginal_structural.pairs import cautions as of_pairs
from statsmodels_panelte.methods.marginal_structural.weighting import cautions
from tests.contract.cures import Example
from tests.methods.marginal_structural.campaigns import with_memory

FORMULA = "y ~ d + lag(d) | unit"
OPTIONS = {"unit": "unit", "time": "time", "propensity": "d ~ lag(d) + x1 + x2"}


def short():
    return pte.simulate.blackwell_yamauchi(300, 10, heterogeneity=2, rng=0)


def predictable():
    frame = short()
    return frame.assign(x2=frame.x2 + 2 * frame.d)


def interacting():
    """The outcome depends on the product of the treatment and its lag."""
    frame = pte.simulate.blackwell_yamauchi(1000, 10, heterogeneity=0.3, rng=0)
    switched = frame.d != frame.groupby("unit").d.shift()
    return frame.assign(y=np.where(switched, 20.0, 0.0))


PAIRS = OPTIONS | {"propensity": "d ~ x", "estimator": "pairs"}
EXAMPLES = [
    Example(
        of_pairs.covariate_remembers_treatment,
        pte.msm,
        FORMULA,
        lambda: with_memory(1000, 24, 0.7),
        PAIRS | {"gap": 3},
    ),
    Example(
        of_pairs.covariate_remembers_treatment,
        pte.msm,
        FORMULA,
        lambda: with_memory(300, 40, 0.95),
        PAIRS,
    ),
    Example(
        cautions.extreme_inverse_weights,
        pte.msm,
        "y ~ d | unit",
        lambda: pte.simulate.blackwell_yamauchi(300, 40, rng=0),
        OPTIONS | {"window": 10},
    ),
    Example(cautions.short_panel_for_weights, pte.msm, FORMULA, short, OPTIONS),
    Example(
        cautions.short_panel_for_weights,
        pte.msm,
        FORMULA,
        short,
        OPTIONS | {"link": "probit", "no_variation": "bound", "effect_bounds": (-2, 2)},
    ),
    Example(
        cautions.extreme_inverse_weights,
        pte.msm,
        FORMULA,
        short,
        OPTIONS | {"window": 4},
    ),
    Example(
        cautions.extreme_inverse_weights,
        pte.msm,
        "y ~ d + lag(d)",
        predictable,
        OPTIONS,
    ),
    Example(
        cautions.stayers_kept_in_weights,
        pte.msm,
        FORMULA,
        short,
        OPTIONS | {"no_variation": "impute", "impute": 0.05},
    ),
    Example(
        cautions.misspecified_structural_model,
        pte.msm,
        "y ~ d + lag(d)",
        interacting,
        OPTIONS | {"propensity": "d ~ lag(d)"},
    ),
]
