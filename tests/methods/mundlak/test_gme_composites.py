"""Pipelines, searches and stacks get their weights, groups and seeds."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import statsmodels_panelte as pte

FRAME = pte.simulate.arkhangelsky_imbens(120, 6, rng=2).eval("w = 1 + 4 * (unit % 3)")
VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
routes = pytest.mark.skipif(VERSION < (1, 6), reason="stacks route from 1.6 on")


def fit(frame=FRAME, **options):
    return pte.gme("y ~ d + x | unit", frame, folds=2, repeats=1, **options).fit()


def pipeline():
    return make_pipeline(StandardScaler(), LinearRegression())


def search(model, cv=2, **options):
    return GridSearchCV(model, {}, cv=cv, **options)


#: Each of these is least squares, if the weights reach it.
LEAST_SQUARES = [
    pipeline(),
    search(pipeline()),
    search(pipeline(), GroupKFold(2), scoring="neg_mean_squared_error"),
    make_pipeline(StandardScaler(), search(LinearRegression(), GroupKFold(2))),
    pytest.param(TransformedTargetRegressor(pipeline()), marks=routes),
    pytest.param(VotingRegressor([("a", pipeline()), ("b", pipeline())]), marks=routes),
    pytest.param(
        search(search(pipeline(), GroupKFold(2)), GroupKFold(2)), marks=routes
    ),
]


@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("model", LEAST_SQUARES)
def test_weights_reach_the_last_step(model, routed):
    with sklearn.config_context(enable_metadata_routing=routed):
        found = fit(outcome=model, weights="w", levels="keep")
    assert_allclose(found.effects(), fit(weights="w", levels="keep").effects(), 1e-8)


def test_a_users_routing_is_respected():
    with sklearn.config_context(enable_metadata_routing=True):
        last = LinearRegression().set_fit_request(sample_weight=False)
        unweighted = fit(outcome=make_pipeline(StandardScaler(), last), weights="w")
    assert abs(unweighted.params["d"] - fit(weights="w").params["d"]) > 1e-4


@pytest.mark.parametrize("routed", [False, True])
def test_weights_that_cannot_reach_the_last_step_are_refused(routed):
    model = make_pipeline(StandardScaler(), KNeighborsRegressor())
    with (
        sklearn.config_context(enable_metadata_routing=routed),
        pytest.raises(pte.PanelDataError, match="no sample_weight"),
    ):
        fit(outcome=search(model), weights="w")


class Watched(GroupKFold):
    """Checks that the groups are the panel's, which the last column tells apart."""

    calls = 0

    def split(self, X, y=None, groups=None):
        pairs = set(zip(groups, X[:, -1], strict=True))
        assert len(pairs) == len(set(groups)) == len(set(X[:, -1])) < len(X)
        Watched.calls += 1
        return super().split(X, y, groups)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": RidgeCV(cv=Watched(2))},
        {"outcome": StackingRegressor([("a", pipeline())], cv=Watched(2))},
        {
            "propensity": StackingClassifier(
                [("a", LogisticRegression())], cv=Watched(2)
            )
        },
        pytest.param(
            {
                "outcome": StackingRegressor(
                    [("a", search(pipeline(), Watched(2)))],
                    RidgeCV(cv=GroupKFold(2)),
                    cv=2,
                ),
                "weights": "w",
            },
            marks=routes,
        ),
    ],
)
def test_a_splitter_gets_the_groups(options):
    before, res = Watched.calls, fit(**options)
    assert Watched.calls > before
    assert abs(res.params["d"] - FRAME.effect[res.sample].mean()) < 3 * res.bse["d"]


def test_rng_seeds_nested_splitters_and_a_grids_candidates():
    tree = DecisionTreeRegressor(max_depth=3, max_features=1)
    grid = {"linearregression": [tree]}
    for model in (
        RidgeCV(np.logspace(0, 2, 6), cv=KFold(2, shuffle=True)),
        GridSearchCV(pipeline(), grid, cv=ShuffleSplit(1)),
    ):
        assert len({fit(outcome=model).params["d"] for _ in range(3)}) == 1
        assert model.cv.random_state is None
    assert tree.random_state is None


def test_trees_are_found_inside_a_pipeline():
    model = make_pipeline(DecisionTreeRegressor(max_depth=2))
    with pytest.warns(pte.PanelWarning, match="trees predict the rows"):
        pte.gme("y ~ d + x | unit", FRAME, outcome=model, folds=1).fit()


@pytest.mark.parametrize("model", [LogisticRegression(), PoissonRegressor(alpha=0)])
@pytest.mark.filterwarnings("ignore:The learner for")
def test_a_learner_that_needs_the_outcome_itself(model):
    frame = pte.simulate.arkhangelsky_imbens(1500, rng=1)
    untreated = frame.y - frame.d * frame.effect
    truth = (untreated + frame.effect > 1) * 1 - (untreated > 1)
    res = fit(frame.assign(y=(frame.y > 1) * 1), outcome=model)
    assert abs(res.params["d"] - truth[res.sample].mean()) < 3 * res.bse["d"] < 0.05
    assert "fitted to the outcome itself" in " ".join(str(res.summary()).split())
