"""Designs without overlap, and specifications that a trial fit shows to be biased."""

import numpy as np
import pytest
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import statsmodels_panelte as pte
from statsmodels_panelte.methods.mundlak import cautions
from statsmodels_panelte.support.cautions import held_warnings

simulate = pte.simulate.arkhangelsky_imbens
ONE_WAY, TWO_WAY = "y ~ d + x | unit", "y ~ d + x | unit + time"
DID = r"pte.did\('y ~ d \| unit \+ time', data\)"


@pytest.fixture(scope="module")
def laws():
    frame = simulate(200, 8, design="two-way")
    law = 1 * (frame.time > frame.time.min() + frame.unit % 9)
    return frame.assign(y=frame.y - frame.d + law, d=law)


def fit(formula, frame, **options):
    with held_warnings() as found:
        return pte.gme(formula, frame, **options).fit(), found


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (TWO_WAY, {}),
        (TWO_WAY, {"estimator": "regression"}),
        (TWO_WAY, {"estimator": "partial", "propensity": "forest"}),
        ("y ~ d + x + C(time) | unit", {"time": "time", "propensity": "forest"}),
    ],
)
@pytest.mark.parametrize("d", ["d", "1 - d"])
def test_staggered_adoption_is_refused(laws, formula, options, d):
    frame = laws.eval(f"d = {d}").sample(frac=0.9, random_state=0)
    with pytest.raises(pte.IdentificationError, match=f"No overlap.*never.*{DID}"):
        fit(formula, frame, **options)


def test_a_trend_also_gives_staggered_adoption_away(laws):
    with pytest.raises(pte.IdentificationError, match=f"No overlap.*{DID}"):
        fit("y ~ d + x + time | unit", laws, time="time")


@pytest.mark.parametrize("estimator", ["linear", "partial"])
def test_estimators_that_need_no_overlap_go_on(laws, estimator):
    res, _ = fit(TWO_WAY, laws, estimator=estimator)
    fe = pte.fe(TWO_WAY, laws).fit()
    assert res.params["d"] == pytest.approx(1, abs=2.5 * res.bse["d"])
    assert res.bse["d"] < 2 * fe.bse["d"]


def test_a_few_repeals_leave_poor_overlap(laws):
    repealed = (laws.unit % 20 == 0) & (laws.time == laws.time.max())
    with pytest.warns(pte.PanelWarning, match=f"Poor overlap.*{DID}"):
        pte.gme(TWO_WAY, laws.assign(d=laws.d.mask(repealed, 0)), repeats=1).fit()


@pytest.mark.parametrize("groups", [4000, 45_000])
def test_the_shift_from_a_square_is_that_of_the_call_named(groups):
    frame = simulate(groups, 3, design="curved", rng=3)
    res, (caution,) = fit(ONE_WAY, frame)
    cured, rest = fit(caution.cures[0].options["formula"], frame)
    moved, tolerance = (
        cured.params["d"] - res.params["d"],
        1e-9 if groups < 5000 else 0.03,
    )
    assert caution.values["shift"] == pytest.approx(moved, abs=tolerance)
    assert abs(cured.params["d"] - frame.attrs["effects"]["d"]) < 2 * cured.bse["d"]
    assert not rest


def test_a_learner_that_predicts_better_is_left_alone():
    frame = simulate(1000, 4).eval("y = y + 5 * abs(x)")
    tree = DecisionTreeRegressor(min_samples_leaf=20)
    assert not fit(ONE_WAY, frame, outcome=tree, repeats=1)[1]


@pytest.mark.parametrize("design", ["types", "slopes"])
def test_a_mixture_is_doubted_only_without_types(design):
    _, found = fit(ONE_WAY, simulate(500, design=design), balancing="mixture")
    doubted = any(caution.is_a(cautions.types_do_not_balance) for caution in found)
    assert doubted == (design == "slopes")


def test_a_learners_own_error_is_not_hidden():
    with pytest.raises(ValueError, match="max_depth") as raised:
        fit(ONE_WAY, simulate(50), outcome=DecisionTreeRegressor(max_depth=-1))
    assert not isinstance(raised.value, pte.PanelDataError)


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_weights_reach_a_learner_that_takes_them_only_by_routing(scoring):
    pytest.importorskip("sklearn", minversion="1.6")
    frame = simulate(80).eval("w = 1 + unit % 5")
    keeps_all = RFECV(
        LinearRegression(), min_features_to_select=3, cv=2, scoring=scoring
    )
    routed, plain = (
        fit(ONE_WAY, frame, outcome=outcome, weights="w", repeats=1, folds=2)[0]
        for outcome in (keeps_all, LinearRegression())
    )
    assert np.isclose(routed.params["d"], plain.params["d"])
