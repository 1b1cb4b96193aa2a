"""On a large panel whose effects differ, every formula for an error agrees with refitting.

A paper's own simulator is kind to its formula. Here the effect differs by unit, cohort and
period, and each analytic error must be within 5% of the jackknife's or be listed in
`conservative` with the reason.
"""

import inspect
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_panelte as pte
from tests.panels import quiet

PERIODS, BLOCKS = 6, 40


@cache
def panel(units, periods):
    """Draw a treatment `d` that reverses, a `law` that stays, and a continuous `dose`."""
    rng, rows = np.random.default_rng(0), units * periods
    unit, time = np.divmod(np.arange(rows), periods)
    trait, taste = rng.normal(size=(2, units))[:, unit]
    cohort = rng.choice([2, 3, 4, 9], units)[unit]
    x, v, noise = rng.normal(size=(3, rows))
    x += trait / 2
    d = 0.4 * trait + 0.3 * x + rng.logistic(size=rows) > 0
    law, dose = time >= cohort, trait / 2 + rng.normal(size=rows)
    effect = 1 + trait / 2 + taste / 2 + np.minimum(cohort, 5) / 2 + 2 * time / periods
    base = trait + np.sin(time) + x + noise
    columns = {
        "unit": unit,
        "time": time,
        "block": unit % BLOCKS,
        "region": unit // BLOCKS % 2,
        "w": rng.uniform(0.5, 2, units)[unit],
        "x": x,
        "v": v,
        "z": trait + rng.normal(size=units)[unit] / 2,
        "d": d * 1,
        "law": law * 1,
        "dose": dose,
        "y": base + effect * d,
        "after": base + effect * law,
        "response": base + effect * dose,
        "b": 1 * (trait + x + effect * d / 3 + rng.logistic(size=rows) > 0.5),
        "count": rng.poisson(np.exp(trait / 3 + x / 4 + effect * d / 6)),
    }
    return pd.DataFrame(columns)


class Call(NamedTuple):
    model: type
    formula: str
    options: dict
    shape: tuple

    def __str__(self):
        named = {k: v for k, v in self.options.items() if k != "time"}
        shown = (
            f"{k}={v if np.isscalar(v) else type(v).__name__}" for k, v in named.items()
        )
        return " ".join([self.model.__name__, self.formula, *shown])


def calls(model, formula, *variants, shape=(2400, PERIODS), **shared):
    return [Call(model, formula, shared | own, shape) for own in variants or [{}]]


BOTH, LAW = "y ~ d + x | unit + time", "after ~ law | unit + time"
WEIGHTS = {"weights": "w"}
CRC, GME = pte.CorrelatedRandomCoefficients, pte.GeneralizedMundlak
HISTORY = {"time": "time", "propensity": "d ~ x"}
LONG = HISTORY | {"shape": (2400, 18)}  # weights with a unit effect are for long panels
CALLS = [
    *calls(pte.FixedEffects, BOTH, {}, WEIGHTS),
    *calls(pte.FixedEffects, "after ~ event(law, -2, 2) | unit + time"),
    *calls(pte.FixedEffects, "y ~ d + x | unit[time] + time"),
    *calls(
        pte.FixedEffects,
        "response ~ x | unit + time | dose ~ I(dose + v) + I(dose * v)",
        {},
        WEIGHTS,
    ),
    *calls(
        pte.FixedEffects,
        "y ~ d + x + lag(y) | unit + time",
        {"bias_correction": "analytical"},
        {"bias_correction": "analytical", "bias_lags": 2},
        {"bias_correction": "jackknife"},
    ),
    *calls(
        pte.FixedEffectsGLM,
        "b ~ d + x | unit + time",
        {"bias_correction": "analytical", "bias_lags": 0},
        shape=(1200, 18),
    ),
    *calls(pte.FixedEffectsGLM, "b ~ d + x | unit + time", {"conditional": True}),
    *calls(pte.FixedEffectsGLM, "b ~ d + x | unit", {}, {"link": "probit"}),
    *calls(
        pte.FixedEffectsGLM,
        "count ~ d + x | unit + time",
        {},
        {"offset": "v", "exposure": "w", "separation": "drop"},
        family="poisson",
    ),
    *calls(pte.RandomEffects, BOTH, {}, WEIGHTS, {"mundlak": True}),
    *calls(
        pte.DynamicPanel,
        "y ~ d + x + lag(y) | unit + time",
        {},
        {"system": True, "collapse": True},
        {"transform": "orthogonal", **WEIGHTS},
    ),
    *calls(
        pte.WeightedFE,
        "y ~ d + x | unit",
        {},
        WEIGHTS,
        {"estimand": "att"},
        {"design": "before_after"},
        {"moderator": "region"},
        time="time",
    ),
    *calls(pte.WeightedFE, "y ~ d + x | time", {}, {"estimand": "att"}, unit="unit"),
    *calls(pte.WeightedFE, "y ~ d | unit | x", {"design": "nearest"}, time="time"),
    *calls(
        pte.WeightedFE,
        BOTH,
        {},
        WEIGHTS,
        {"design": "twoway"},
        {"estimand": "ate"},
        {"estimand": "art"},
        {"lags": 2, "leads": 1, "placebo": True},
        {"leads": 1, "stable": True},
        {"moderator": "region"},
    ),
    *calls(
        pte.WeightedFE,
        LAW,
        {},
        {"leads": 1, "controls": "never"},
        {"leads": 2, "controls": "not_yet", "balanced": False},
        {"leads": "all", "controls": "not_yet", "placebo": 2, **WEIGHTS},
        {"caliper": 0.5},
    ),
    *calls(pte.WeightedFE, "after ~ law + x | unit + region:time"),
    *calls(
        pte.WeightedFE,
        LAW + " | z",
        {"refine": "mahalanobis", "neighbors": 20},
        {"refine": "mahalanobis", "neighbors": 20, "adjust": True},
        {"refine": "weighting"},
        {"refine": "entropy", **WEIGHTS},
    ),
    *calls(
        pte.DifferenceInDifferences,
        "after ~ law + x | unit + time",
        {},
        {"estimator": "reg", "controls": "never", "placebo": 2, **WEIGHTS},
        {"estimator": "ipw", "anticipation": 1, "leads": 2, "balanced": True},
        {"panel": False, "moderator": "region"},
        {"eligible": "region"},
    ),
    *calls(
        pte.DifferenceInDifferences,
        BOTH,
        {"leads": 1, "placebo": 2, "normalized": True, "baseline_degree": 1},
    ),
    *calls(
        pte.HeterogeneousFE,
        BOTH + " | z",
        {},
        WEIGHTS,
        {"pooled": True},
        {"common_slopes": True},
        {"intercepts": False},
        {"gamma": 1.0},
    ),
    *calls(
        CRC,
        "response ~ dose | unit + time | x",
        {},
        WEIGHTS,
        {"time_effects": "slopes"},
        {"error_cov": np.eye(PERIODS) + 0.5},
        {"error_cov": "estimate"},
        {"error_variance": "w"},
        {"intercept": "common"},
    ),
    *calls(CRC, "y ~ d | unit + time | x"),
    *calls(
        CRC,
        "response ~ dose | unit + time",
        {"bandwidth": 0.4},
        {"trim": 0.2},
        {"estimand": "all", "bandwidth": 0.6},
        shape=(21_600, 2),
    ),
    *calls(
        GME,
        BOTH,
        {},
        WEIGHTS,
        {"estimator": "ipw"},
        {"estimator": "regression"},
        {"estimator": "linear"},
        {"folds": 1},
        {"overlap": (0.2, 0.8)},
        {"levels": "keep", "repeats": 1},
        {"repeats": 2},
        {"balancing": "mixture", "n_types": 2, "repeats": 1},
    ),
    *calls(GME, "response ~ dose + x | unit + time"),
    *calls(
        pte.MarginalStructural,
        "y ~ d + lag(d) | unit",
        {},
        WEIGHTS,
        {"link": "probit"},
        {"window": 3},
        {"outcomes": "all"},
        {"stabilize": False},
        {"no_variation": "impute", "impute": 0.05},
        {"no_variation": "bound", "effect_bounds": (-2, 2)},
        {"truncate": (0.02, 0.98)},
        **LONG,
    ),
    *calls(
        pte.MarginalStructural,
        "y ~ d + lag(d) | unit",
        {"estimator": "pairs"},
        {"estimator": "pairs", "outcomes": "all", "gap": 2, **WEIGHTS},
        **HISTORY,
    ),
    *calls(
        pte.MarginalStructural,
        "b ~ d | unit",
        {"family": sm.families.Binomial()},
        **LONG,
    ),
    *calls(pte.MarginalStructural, "y ~ d", unit="unit", **HISTORY),
]


def conservative(call):
    """Say why a call's error may exceed the jackknife's, or return None."""
    if call.model is pte.MarginalStructural and "estimator" not in call.options:
        return "Theorem 1 takes the weights as known, and estimating them lowers the variance"
    if call.model is pte.DynamicPanel and "system" in call.options:
        return (
            "Windmeijer's formula takes the moments as valid, and here J rejects them"
        )
    if call.model is pte.FixedEffectsGLM and "bias_correction" in call.options:
        return "the correction shrinks the estimate's noise, which alpaca's formula ignores"
    if "unit[" in call.formula:
        return "the small-sample factor counts the units' slopes, as fixest's does"
    return None


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS, ids=str)
def test_the_analytic_error_is_the_jackknifes(call):
    with quiet():
        model = call.model.from_formula(
            call.formula, panel(*call.shape), **call.options
        )
        analytic, refitted = (
            model.fit(kind, {"groups": "block"}).effects().std_err
            for kind in ("cluster", "cluster-crv3")
        )
    ratio = analytic / refitted
    assert ratio.min() > 0.95, ratio
    assert ratio.max() < (1.5 if conservative(call) else 1.05), ratio


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (LAW + " | z", {"refine": "propensity"}),
        (LAW + " | z", {"refine": "synthetic", "neighbors": 8}),
        ("y ~ d | time | x", {"design": "nearest", "unit": "unit"}),
    ],
)
def test_few_neighbours_have_the_error_of_repeated_samples(formula, options):
    """Leaving units out changes who is nearest, so the jackknife overstates these."""
    whole = panel(24_000, PERIODS)
    with quiet():
        fits = [
            pte.wfe(formula, part, **options).fit()
            for _, part in whole.groupby(whole.unit % 100)
        ]
    estimates, errors = np.array([[r.params.iloc[0], r.bse.iloc[0]] for r in fits]).T
    # The spread of 100 estimates is itself uncertain by 7%.
    assert errors.mean() == pytest.approx(estimates.std(ddof=1), rel=0.18)


#: Options that leave the estimator as it is, or that cannot be resampled.
DATA = "self endog exog unit time common instruments match_on statistics exog_common"
EXEMPT = {*DATA.split(), "rng", "n_jobs", "matched_sets"}
EXEMPT |= {"target", "propensity", "outcome"}  # gme refuses the jackknife with these


@pytest.mark.parametrize("model", list(dict.fromkeys(call.model for call in CALLS)))
def test_every_option_is_tried(model):
    tried = {name for call in CALLS if call.model is model for name in call.options}
    tried |= set(model._array_only)
    assert not inspect.signature(model.__init__).parameters.keys() - EXEMPT - tried
