"""The generalized Mundlak estimator beside fixed effects."""

from functools import partial

import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import statsmodels_panelte as pte
from statsmodels_panelte.methods.mundlak import cautions
from statsmodels_panelte.support.cautions import held_warnings, warn

from .harness import Cell

MEANS, PRODUCT = "y ~ d + x | unit", "y ~ d + x | unit | d:x"
TWO_WAY = "y ~ d + x | unit + time"
PAPER = {"levels": "keep", "repeats": 1}
TREES = {"n_estimators": 15, "min_samples_leaf": 20, "max_features": 0.5}
FORESTS = {
    "propensity": RandomForestClassifier(**TREES),
    "outcome": RandomForestRegressor(**TREES),
    "folds": 2,
    "repeats": 1,
}
FOLLOWED = (
    cautions.outcome_curved_in_covariates,
    cautions.learners_worse_than_defaults,
    cautions.too_many_products,
    cautions.types_do_not_balance,
)


def draw(design, n_groups, group_size, rng):
    frame = pte.simulate.arkhangelsky_imbens(
        n_groups, group_size, design=design, rng=rng
    )
    if design == "slopes":  # Y(0) is symmetric about 0, and Y(1) about 1
        frame.attrs["effects"] |= {
            f"{name} of Y({arm})": arm for name in ("mean", "median") for arm in (0, 1)
        }
        frame.attrs["effects"]["median effect"] = 1
    return frame


def fe(formula, frame):
    return pte.fe(formula, frame).fit()


def gme(formula, frame, **options):
    return pte.gme(formula, frame, **options).fit()


def cured(formula, frame, **options):
    """Refit once as the warnings advise, if they advise anything."""
    with held_warnings() as found:
        res = gme(formula, frame, **options)
    cures = [
        cure for caution in found if caution.is_a(*FOLLOWED) for cure in caution.cures
    ]
    if not cures:
        return res
    warn(found[0])
    return gme(**{"formula": formula, "frame": frame, **options, **cures[0].options})


def distributions(frame):
    """Where every effect is 1, so is the median's."""
    res = gme(PRODUCT, frame, repeats=1)
    means, medians = res.potential_outcomes(), res.potential_outcomes(q=0.5)
    return pd.concat(
        [
            means.rename("mean of Y({})".format),
            medians.rename("median of Y({})".format),
            res.quantile_effects(0.5).set_axis(["median effect"]),
        ]
    )


def cell(design, n_groups, group_size, fits):
    label = f"{design}, {n_groups} x {group_size}"
    baseline = partial(fe, TWO_WAY if design == "two-way" else MEANS)
    return Cell(
        label, partial(draw, design, n_groups, group_size), {"fe": baseline, **fits}
    )


def both(formula):
    return {"aipw": partial(gme, formula), "aipw, keep": partial(gme, formula, **PAPER)}


MIXTURE = {
    "aipw, mixture": partial(gme, MEANS, balancing="mixture", repeats=1),
    "aipw, mixture, cured": partial(cured, MEANS, balancing="mixture", repeats=1),
}
CELLS = [
    cell("two-way", 2000, 8, both(TWO_WAY)),
    cell("two-way", 60, 8, both(TWO_WAY)),
    cell(
        "levels",
        2000,
        8,
        {"aipw": partial(gme, MEANS), "ipw": partial(gme, MEANS, estimator="ipw")},
    ),
    cell("levels", 60, 8, both(MEANS)),
    cell(
        "levels",
        500,
        8,
        {
            "aipw, forests": partial(gme, MEANS, **FORESTS),
            "aipw, forests, cured": partial(cured, MEANS, **FORESTS),
        },
    ),
    cell(
        "curved",
        4000,
        3,
        {
            **both(MEANS),
            "aipw, x^2": partial(gme, "y ~ d + x + I(x**2) | unit"),
            "aipw, cured": partial(cured, MEANS),
        },
    ),
    cell("curved", 2000, 8, both(MEANS)),
    cell(
        "slopes",
        500,
        8,
        {
            "aipw": partial(gme, MEANS, repeats=1),
            **{
                f"{name}, d:x": partial(gme, PRODUCT, estimator=name, repeats=1)
                for name in ("aipw", "ipw", "regression", "partial")
            },
            "aipw, d:x, forests": partial(gme, PRODUCT, **FORESTS),
            "aipw, d:x, forests, cured": partial(cured, PRODUCT, **FORESTS),
            **MIXTURE,
            "distributions, d:x": distributions,
        },
    ),
    cell(
        "slopes",
        60,
        8,
        {
            "aipw, d:x": partial(gme, PRODUCT),
            "aipw, d:x, cured": partial(cured, PRODUCT),
        },
    ),
    cell("slopes", 200, 8, {"aipw, select": partial(gme, MEANS, balancing="select")}),
    cell(
        "types",
        500,
        8,
        {
            "aipw, mixture": partial(gme, MEANS, balancing="mixture"),
            "aipw, mixture, cured": MIXTURE["aipw, mixture, cured"],
        },
    ),
]
