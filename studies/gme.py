"""The generalized Mundlak estimator beside fixed effects."""

from functools import partial

import statsmodels_panelte as pte

from .harness import Cell

MEANS, PRODUCT = "y ~ d + x | unit", "y ~ d + x | unit | d:x"


def draw(design, n_groups, group_size, rng):
    return pte.simulate.arkhangelsky_imbens(
        n_groups, group_size, design=design, rng=rng
    )


def fe(frame):
    return pte.fe(MEANS, frame).fit()


def gme(formula, frame, **options):
    return pte.gme(formula, frame, **options).fit()


def median(frame):
    """Where every effect is 1, so is the median's."""
    return gme(PRODUCT, frame).quantile_effects(0.5).set_axis(["d"])


def cell(design, n_groups, group_size, fits):
    label = f"{design}, {n_groups} x {group_size}"
    return Cell(label, partial(draw, design, n_groups, group_size), {"fe": fe, **fits})


MEANS_ONLY = {"aipw": partial(gme, MEANS)}
WITH_PRODUCT = {"aipw, d:x": partial(gme, PRODUCT)}

CELLS = [
    cell(
        "levels", 2000, 8, {**MEANS_ONLY, "ipw": partial(gme, MEANS, estimator="ipw")}
    ),
    cell("levels", 200, 8, MEANS_ONLY),
    cell("levels", 1000, 2, MEANS_ONLY),
    cell(
        "slopes",
        500,
        8,
        {
            **MEANS_ONLY,
            **WITH_PRODUCT,
            "ipw, d:x": partial(gme, PRODUCT, estimator="ipw"),
            "regression, d:x": partial(gme, PRODUCT, estimator="regression"),
            "partial, d:x": partial(gme, PRODUCT, estimator="partial"),
            "median, d:x": median,
        },
    ),
    cell("slopes", 200, 8, {"aipw, select": partial(gme, MEANS, balancing="select")}),
    cell("types", 500, 8, {"aipw, mixture": partial(gme, MEANS, balancing="mixture")}),
]
