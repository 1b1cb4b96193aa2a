"""statsmodels' members, against its own regressions with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_panelte as pte
from tests.methods.fixed_effects.binary_panels import bars, simulated, with_dummies
from tests.panels import RAW, quiet

MODELS = {"logit": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson}
models = pytest.mark.parametrize("model", MODELS)

pytestmark = pytest.mark.filterwarnings("ignore:Incidental-parameter bias")


@pytest.fixture(scope="module")
def data():
    frame = simulated(24, 16).sample(frac=1, random_state=0)
    frame = frame[frame.groupby("unit")["y"].transform("nunique") == 2]
    return frame.assign(v=frame.y + frame.x + np.sin(frame.index))


def options(model):
    return {"family": model} if model == "poisson" else {"link": model}


@bars
@pytest.mark.parametrize("kind", ["nonrobust", "HC1"])
def test_linear_fit_statistics(data, bar, kind):
    res = pte.fe(f"v ~ x + z {bar}", data, weights="w").fit(kind)
    want = sm.WLS(data.v, with_dummies(data, bar), data.w).fit(cov_type=kind)
    test = want.f_test("x = 0, z = 0")
    res.remove_data()
    assert_allclose([res.fvalue, res.f_pvalue], [test.fvalue, test.pvalue], rtol=1e-7)
    assert_allclose([res.llf, res.aic, res.bic], [want.llf, want.aic, want.bic])


def test_more_slopes_than_clusters_have_no_joint_test(data):
    with quiet():
        model = pte.fe("v ~ x + C(time)", data.assign(g=data.unit % 5))
        res = model.fit(cov_kwds={"groups": "g"})
    with pytest.raises(pte.PanelDataError, match="Test fewer with wald_test"):
        _ = res.fvalue
    assert res.wald_test("x = 0").pvalue < 0.01


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("bar", ["", "| unit", "| unit + time", "| unit[z] + time"])
def test_get_prediction(data, bar):
    x = with_dummies(data, bar)
    if "[" in bar:
        x = x.drop(columns="z").join(pd.get_dummies(data.unit).mul(data.z, axis=0))
    old, new = data[20:], data[:20]
    terms = "x" if "[" in bar else "x + z"
    res = pte.fe(f"v ~ {terms} {bar}", old, weights="w").fit("nonrobust")
    want = sm.WLS(old.v, x[20:], old.w).fit()
    for mine, theirs in (
        (res.get_prediction(), want.get_prediction()),
        (
            res.get_prediction(new, weights="w"),
            want.get_prediction(x[:20], weights=new.w),
        ),
    ):
        assert_allclose(mine.summary_frame(), theirs.summary_frame(), rtol=1e-7)
    assert res.get_prediction(new).summary_frame().index.equals(new.index)


def test_clustering_does_not_hide_the_error_in_a_units_effect(data):
    res = pte.fe("v ~ x | unit", data).fit()
    own = res.scale / data.groupby("unit").v.transform("size")
    within = data.x - data.groupby("unit").x.transform("mean")
    want = own + (within * res.bse["x"]) ** 2
    assert_allclose(res.get_prediction().var_pred_mean, want)
    new = data[:3].assign(x=[np.nan, 0, 0], unit=[1, 99, 1])
    with pytest.warns(pte.PanelWarning, match="without an estimated effect"):
        table = res.get_prediction(new).summary_frame()
    assert table.isna().mean(axis=1).tolist() == [1, 1, 0]


def test_one_row_is_predicted(data):
    for res in (pte.fe("v ~ x | unit + time", data), pte.feglm("y ~ x | unit", data)):
        res = res.fit()
        for row in (data.iloc[4], data.iloc[4].to_dict(), data[4:5]):
            assert_allclose(res.predict(row), [res.fittedvalues.iloc[4]])


@bars
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_likelihood_statistics(data, bar, link):
    res = pte.feglm(f"y ~ x + z {bar}", data, link=link).fit("nonrobust")
    want = MODELS[link](data.y, with_dummies(data, bar)).fit(disp=False)
    res.remove_data()
    for name in ("llnull", "prsquared", "aic", "bic"):
        assert_allclose(
            getattr(res, name), getattr(want, name), rtol=1e-7, err_msg=name
        )


@models
@pytest.mark.parametrize(
    ("bar", "kind", "asked"),
    [
        ("", "cluster", {}),
        ("| unit", "nonrobust", {"method": "eyex"}),
        ("| unit", "HC0", {"at": "mean", "method": "dyex"}),
        ("| unit + time", "cluster", {}),
        ("| unit + time", "nonrobust", {"method": "eydx", "at": "mean"}),
        ("| unit + time", "nonrobust", {"dummy": True}),
        ("", "nonrobust", {"dummy": True, "count": True, "at": "mean"}),
    ],
)
def test_marginal_effects(data, model, bar, kind, asked):
    frame = data.assign(x=(data.x > 0) * 1.0, z=data.z.abs().round())
    mine = RAW if kind == "cluster" else None
    with quiet():
        res = pte.feglm(f"y ~ x + z {bar}", frame, unit="unit", **options(model))
        found = res.fit(kind, mine).get_margeff(**asked)
    want = MODELS[model](frame.y, with_dummies(frame, bar)).fit(
        disp=False,
        cov_type=kind,
        **({"cov_kwds": {"groups": frame.unit, **RAW}} if mine else {}),
    )
    table = want.get_margeff(**asked).summary_frame().loc[["x", "z"]]
    pd.testing.assert_frame_equal(found.summary_frame(), table, rtol=1e-5)
    assert_allclose(found.conf_int(), table.iloc[:, 4:], rtol=1e-5)
    assert table.columns[0] in str(found.summary())


def heterogeneous(model, units=1500, periods=12):
    """Draw a panel whose effects differ by unit, cohort and period."""
    rng = np.random.default_rng(0)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    trait, start = rng.normal(size=units)[unit], rng.integers(2, 16, units)[unit]
    d, x = (time >= start) * 1, rng.normal(size=len(unit))
    index = trait / 2 + x / 3 + d * (trait / 2 + start / 12 - time / 20)
    y = rng.random(len(unit)) < special.expit(index)
    if model == "poisson":
        y = rng.poisson(np.exp(index / 2) * rng.gamma(2, 0.5, len(unit)))
    frame = pd.DataFrame({"unit": unit, "time": time, "y": y * 1, "d": d, "x": x})
    return frame.assign(w=rng.uniform(1, 3, len(unit)), g=unit % 50)


@pytest.mark.parametrize(
    ("model", "weights"),
    [("logit", None), ("probit", "w"), ("poisson", None), ("poisson", "w")],
)
def test_the_sandwich_is_near_the_jackknife_when_effects_differ(model, weights):
    frame = heterogeneous(model, units=600)
    model = pte.feglm(
        "y ~ d + x | unit + time", frame, weights=weights, **options(model)
    )
    analytic, jackknife = (
        model.fit(kind, {"groups": "g"}).bse for kind in ("cluster", "cluster-crv3")
    )
    assert_allclose(analytic, jackknife, rtol=0.05)
