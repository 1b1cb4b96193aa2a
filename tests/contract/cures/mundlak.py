"""Cautions of the generalized Mundlak estimator."""

import numpy as np
from sklearn.tree import DecisionTreeRegressor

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


EXAMPLES = [
    Example(
        cautions.poor_overlap_of_movers,
        pte.gme,
        ONE_WAY,
        predictable_treatment,
        {"repeats": 1},
        failing={"overlap": "Wider bounds still leave out most of the rows."},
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
        {"estimator": "regression"},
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
        {"repeats": 30},
        failing={"folds": "folds=1 is refused unless `repeats` is removed as well."},
    ),
    Example(
        cautions.weakly_identified_mixture,
        pte.gme,
        ONE_WAY,
        no_types,
        {"balancing": "mixture", "n_types": 2, "folds": 1},
    ),
]
