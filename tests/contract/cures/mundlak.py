"""Cautions of the generalized Mundlak estimator."""

import numpy as np
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import statsmodels_panelte as pte
from statsmodels_panelte.methods.mundlak import cautions
from tests.contract.cures import Example

simulate = pte.simulate.arkhangelsky_imbens
ONE_WAY, WIDE = "y ~ d + x | unit", "y ~ d + x | unit + time | d:x"


def predictable_treatment():
    return simulate(200, 6).eval("x = x + 2.5 * d")


def treated_outlier():
    frame = simulate(300, 6)
    row = frame.index[frame.d.eq(1) & frame.groupby("unit").d.transform("mean").eq(0.5)]
    return frame.assign(x=frame.x.mask(frame.index == row[0], -15))


def two_movers():
    frame = simulate(10, 4)
    return frame.assign(d=(frame.unit.isin([0, 5]) & (frame.time % 2 == 0)).astype(int))


def no_types():
    rng = np.random.default_rng(0)
    return simulate(300, 4).assign(
        d=rng.integers(2, size=1200), x=rng.normal(size=1200)
    )


def unbalanced():
    return simulate(40, 20, rng=0).sample(frac=0.8, random_state=0)


EXAMPLES = [
    Example(
        cautions.too_many_balancing_scores,
        pte.gme,
        "y ~ d + x | unit + time",
        unbalanced,
        {"folds": 2, "repeats": 1, "rng": 1},
    ),
    Example(
        cautions.too_many_products,
        pte.gme,
        "y ~ d + x | unit | d:x",
        lambda: simulate(60, design="slopes"),
        {"repeats": 2},
    ),
    Example(
        cautions.outcome_curved_in_covariates,
        pte.gme,
        ONE_WAY,
        lambda: simulate(4000, 3, design="curved", rng=3),
    ),
    Example(
        cautions.learners_worse_than_defaults,
        pte.gme,
        ONE_WAY,
        lambda: simulate(500),
        {
            "propensity": DecisionTreeClassifier(max_depth=1),
            "outcome": DecisionTreeRegressor(max_depth=1),
            "repeats": 1,
        },
    ),
    Example(
        cautions.types_do_not_balance,
        pte.gme,
        ONE_WAY,
        lambda: simulate(500, design="slopes"),
        {"balancing": "mixture", "n_types": 2, "repeats": 1},
    ),
    Example(
        cautions.poor_overlap_of_movers,
        pte.gme,
        ONE_WAY,
        predictable_treatment,
        {"repeats": 1, "overlap": (0.1, 0.9), "target": "sample"},
    ),
    Example(
        cautions.extreme_weight_in_overlap_set,
        pte.gme,
        ONE_WAY,
        treated_outlier,
        {"overlap": (0, 1), "repeats": 1},
    ),
    Example(
        cautions.trees_without_cross_fitting,
        pte.gme,
        ONE_WAY,
        lambda: simulate(100, 6),
        {"outcome": DecisionTreeRegressor(max_depth=2), "folds": 1, "repeats": 1},
    ),
    Example(
        cautions.splits_without_overlap,
        pte.gme,
        "y ~ d | unit",
        two_movers,
        {"estimator": "regression", "rng": 1},
    ),
    Example(
        cautions.too_few_splits,
        pte.gme,
        WIDE,
        lambda: simulate(60, 6, design="slopes"),
        {"repeats": 3},
    ),
    Example(
        cautions.outlying_splits,
        pte.gme,
        WIDE,
        lambda: simulate(30, 4, design="slopes"),
        {"repeats": 30, "rng": 0},
    ),
    Example(
        cautions.weakly_identified_mixture,
        pte.gme,
        ONE_WAY,
        no_types,
        {"balancing": "mixture", "n_types": 2, "folds": 1},
    ),
]
