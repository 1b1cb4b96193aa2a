import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_panelte as pte
from statsmodels_panelte.linalg.groups import Groups
from statsmodels_panelte.solvers import binary, binary_likelihood
from tests.methods.fixed_effects.binary_panels import bars, simulated, with_dummies

pytestmark = pytest.mark.filterwarnings("ignore:Incidental-parameter bias")
MODELS = {"logit": sm.Logit, "probit": sm.Probit}
links = pytest.mark.parametrize("link", MODELS)


@pytest.fixture(scope="module")
def data():
    frame = simulated(40, 22)
    return frame[frame.groupby("unit")["y"].transform("nunique") == 2]


def stock(frame, bar, link, **options):
    model = MODELS[link](frame["y"], with_dummies(frame, bar))
    return model.fit(disp=False, tol=1e-12, **options)


def ours(frame, bar, link, **options):
    return pte.feglm(
        f"y ~ x + z {bar}", frame, unit="unit", time="time", link=link, **options
    )


def test_matches_fixest(wagepan):
    """From fixest 0.14.2: feglm(union ~ married + lwage | nr, 'logit', cluster = ~nr)."""
    res = pte.feglm("union ~ married + lwage | nr", wagepan).fit()
    assert res.nobs == 1968
    assert res.dropped == {"union never varies within nr": 4360 - 1968}
    assert_allclose(res.params, [0.019300, 0.584874], rtol=0, atol=5e-7)
    assert_allclose(res.bse, [0.19798, 0.22940], rtol=1e-3)


@links
@bars
def test_matches_dummy_variables(data, bar, link):
    res, want = ours(data, bar, link).fit("nonrobust"), stock(data, bar, link)
    names = res.params.index
    assert res.converged
    assert_allclose(res.params, want.params[names], rtol=1e-8)
    assert_allclose(res.bse, want.bse[names], rtol=1e-6)
    assert_allclose(res.llf, want.llf, rtol=1e-12)
    assert_allclose(res.fittedvalues, want.predict(), atol=1e-8)


@links
@bars
@pytest.mark.parametrize("kind", ["HC0", "HC1", "cluster", "hac-groupsum"])
def test_sandwiches_match_dummy_variables(data, bar, link, kind):
    mine, theirs = None, None
    if kind == "cluster":
        mine = {"use_correction": False}
        theirs = {**mine, "groups": data["unit"].to_numpy()}
    elif kind == "hac-groupsum":
        mine = {"use_correction": False, "maxlags": 2}
        theirs = {**mine, "time": data["time"].to_numpy()}
    res = ours(data, bar, link).fit(kind, mine)
    options = {"cov_kwds": theirs} if theirs else {}
    want = stock(data, bar, link, cov_type=kind.replace("HC1", "HC0"), **options)
    factor = np.sqrt(want.nobs / want.df_resid) if kind == "HC1" else 1
    assert_allclose(res.bse, factor * want.bse[res.params.index], rtol=1e-6)


@links
@bars
@pytest.mark.parametrize("power", [2, 3])
def test_leverage_corrections_match_the_dense_formula(data, bar, link, power):
    # For these models statsmodels returns HC0 under both names.
    want = stock(data, bar, link)
    x, inverse = want.model.exog, want.cov_params().to_numpy()
    curvature = np.abs(want.model.hessian_factor(want.params))
    leverage = np.einsum("ij,jk,ik,i->i", x, inverse, x, curvature)
    rows = want.model.score_obs(want.params) @ inverse
    errors = np.sqrt((rows**2).T @ (1 - leverage) ** (1.0 - power))
    res = ours(data, bar, link).fit(f"HC{power}")
    assert_allclose(res.bse[["x", "z"]], errors[:2], rtol=1e-6)


@links
@bars
def test_weights_equal_repeated_rows(data, bar, link):
    res = ours(data, bar, link, weights="w").fit(cov_kwds={"use_correction": False})
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    options = {"groups": repeated["unit"].to_numpy(), "use_correction": False}
    want = stock(repeated, bar, link, cov_type="cluster", cov_kwds=options)
    assert_allclose(res.params, want.params[res.params.index], rtol=1e-8)
    assert_allclose(res.bse, want.bse[res.params.index], rtol=1e-6)


def test_without_an_intercept(data):
    res = pte.feglm("y ~ 0 + x + z", data).fit("nonrobust")
    want = sm.Logit(data["y"], data[["x", "z"]]).fit(disp=False)
    assert_allclose(res.params, want.params, rtol=1e-8)


def test_levels_without_variation_are_dropped_in_turn(data):
    # Period 99 is all ones, and without it unit 100 is all zeros.
    extra = pd.DataFrame({"unit": [100, 100, 0], "time": [99, 0, 99], "y": [1, 0, 1]})
    frame = pd.concat([data, extra.assign(x=0.0, z=0.0)], ignore_index=True)
    res = ours(frame, "| unit + time", "logit").fit()
    assert res.dropped == {
        "y never varies within unit": 1,
        "y never varies within time": 2,
    }
    assert_allclose(res.params, ours(data, "| unit + time", "logit").fit().params)


@links
@pytest.mark.parametrize("weighted", [False, True])
def test_quick_start_lands_beside_the_maximum(data, link, weighted, monkeypatch):
    monkeypatch.setattr(binary_likelihood, "BLOCK", 50)
    y, x = data["y"].to_numpy(float), data[["x", "z"]].to_numpy()
    groups = Groups.of(data["unit"].to_numpy())
    weights = data["w"].to_numpy(float) if weighted else None
    start = np.zeros(groups.size)
    slopes, index = binary_likelihood.quick_start(
        2 * y - 1, x, groups, start, weights, link
    )
    monkeypatch.setattr(binary, "quick_start", lambda *args: None)
    slow = binary.fit_binary(y, x, ["x", "z"], "y", [groups], weights, link)
    assert_allclose(slopes, slow.params, atol=1e-7)
    assert_allclose(index, slow.index, atol=1e-7)


@links
@pytest.mark.parametrize("slope", [1, 1000])
def test_best_effects_balance_each_units_scores(data, link, slope):
    sign, weights = 2 * data["y"].to_numpy() - 1, data["w"].to_numpy(float)
    groups, given = Groups.of(data["unit"].to_numpy()), slope * data["z"].to_numpy()
    index = binary_likelihood.best_effects(sign, given, groups, weights, link)
    assert not groups.varies((index - given).round(6)).any()
    margin = sign * index
    score = special.expit(-margin)
    if link == "probit":
        score = 1 / special.erfcx(-margin / np.sqrt(2))
    assert_allclose(groups.sum(sign * score, weights), 0, atol=1e-9)


@links
@pytest.mark.parametrize("bar", ["| unit", "| unit + time"])
def test_strong_predictor_in_a_short_panel_is_not_separation(link, bar):
    frame = simulated(3000, 4, slope=4.0)
    res = ours(frame, bar, link).fit()
    assert res.converged
    used = frame[res.sample]
    sign = 2 * used["y"] - 1
    margin = sign * res.predict(which="linear")
    slope = special.expit(-margin)
    if link == "probit":
        slope = np.exp(-(margin**2) / 2 - special.log_ndtr(margin))
    assert (sign * slope).groupby(used["unit"]).sum().abs().max() < 1e-7
    assert abs((sign * slope) @ used["x"]) < 1e-6


@bars
def test_badly_scaled_terms_keep_their_digits(data, bar):
    want = ours(data, bar, "logit").fit().params
    res = ours(
        data.assign(x=data["x"] * 1e8, z=data["z"] * 1e-8 + 1e-5), bar, "logit"
    ).fit()
    assert_allclose(res.params[["x", "z"]] * [1e8, 1e-8], want[["x", "z"]], rtol=1e-7)


def test_collinear_and_absorbed_terms_are_dropped(data):
    with pytest.warns(pte.PanelWarning, match=r"'I\(x \+ z\)', 'I\(unit / 7\)'"):
        res = pte.feglm("y ~ x + z + I(x + z) + I(unit / 7) | unit", data).fit()
    assert_allclose(res.params, ours(data, "| unit", "logit").fit().params)


@links
@bars
@pytest.mark.parametrize(
    "kind", ["complete", "narrow", "graded", "some ones", "some zeros", "one row"]
)
def test_separation_names_the_term(data, bar, link, kind):
    z = {
        "complete": data["y"] + special.expit(data["z"]) / 2,
        "narrow": data["y"] * data["z"] ** 2,
        "graded": data["y"] * data["z"].clip(0) ** 2,
        "some ones": data["y"] * (data["z"] > 1),
        "some zeros": (1 - data["y"]) * (data["z"] > 1),
        "one row": np.arange(len(data)) == 5,
    }[kind]
    with pytest.raises(pte.IdentificationError, match=r"Perfect separation.*'z'"):
        ours(data.assign(z=z), bar, link).fit()


@links
def test_separation_by_two_effects_together(link):
    # Each unit and each period varies, but two blocks of the table do not.
    table = np.array([[1, 0, 1, 1], [0, 1, 1, 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    unit, time = np.indices((12, 12)).reshape(2, -1)
    x, z = np.random.default_rng(1).normal(size=(2, 144))
    y = table[unit // 3, time // 3]
    frame = pd.DataFrame({"unit": unit, "time": time, "x": x, "z": z, "y": y})
    with pytest.raises(pte.IdentificationError, match="the fixed effects together"):
        ours(frame, "| unit + time", link).fit()


def test_no_movers(data):
    with pytest.raises(pte.IdentificationError, match="no movers"):
        ours(data.assign(y=data["unit"] % 2), "| unit", "logit").fit()
    with pytest.raises(pte.IdentificationError, match="'x' is absorbed"):
        ours(data.assign(x=data["unit"] / 3), "| unit", "logit").fit()
