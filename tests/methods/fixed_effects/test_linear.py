"""The linear model: reference values, dummy regressions, and what it averages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.linalg import absorb
from tests.panels import flat, quiet, random_panel, warned

seeds = st.integers(0, 10**6)


def test_wagepan_matches_fixest(wagepan):
    """From fixest 0.14.2: feols(lwage ~ union + married | nr + year, cluster = ~nr)."""
    res = pte.fe("lwage ~ union + married | nr + year", wagepan).fit()
    assert_allclose(res.params, [0.08336968, 0.05833719], atol=5e-9, rtol=0)
    assert_allclose(res.bse, [0.02306033, 0.02133740], atol=5e-9, rtol=0)


def test_democracy_matches_fixest(replication):
    frame = replication("democracy.csv")
    with quiet():  # some countries have no outcome
        res = pte.fe("y ~ dem + tradewb | wbcode2 + year", frame).fit()
    assert res.nobs == 6386
    assert_allclose(res.params, [-10.671876, 0.333759], atol=5e-7, rtol=0)
    assert_allclose(res.bse, [4.326149, 0.075355], atol=5e-7, rtol=0)


def test_births(replication):
    births = replication("births.csv.gz")
    terms = "male + dmage + agesq + adeqcode2 + adeqcode3 + novisit + pretri2 + pretri3"
    three = births.groupby("momid3").idx.transform("size") == 3
    res = pte.fe(f"dbirwt ~ smoke + {terms} | momid3 + idx", births, subset=three).fit()
    assert res.params["smoke"] == pytest.approx(-159.70, abs=0.005)


@pytest.mark.parametrize(
    ("effects", "expected"),
    [
        ("| village", [0.4629, -0.4010]),
        ("| household", [0.5131, -0.3597]),
        ("", [0.4450, -0.4238]),
    ],
)
def test_calories(replication, effects, expected):
    data = replication("calories.csv").eval("lx = log_outlay - log(1000)")
    res = pte.fe(f"log_calories ~ lx + np.exp(-lx) {effects}", data).fit(
        cov_kwds={"groups": "village"}
    )
    assert_allclose(res.params[-2:], expected, atol=5e-5, rtol=0)


@pytest.mark.parametrize("direct_levels", [absorb.DIRECT_LEVELS, 0])
@pytest.mark.parametrize(
    "effects",
    [["unit"], ["unit", "time"], ["unit", "time", "kind"], ["unit", "half:time"]],
)
@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SingularMatrixWarning"
)
def test_equals_the_dummy_regression(effects, direct_levels, monkeypatch):
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", direct_levels)
    frame = random_panel(0, units=30, gaps=0.3)
    frame = frame.assign(kind=frame.index % 4, half=frame.unit % 2, w=1 + frame.z**2)
    res = pte.fe(f"y ~ d + x | {' + '.join(effects)}", frame, weights="w").fit(
        "nonrobust"
    )
    dummies = " + ".join(
        ":".join(f"C({name})" for name in e.split(":")) for e in effects
    )
    wls = smf.wls(f"y ~ d + x + {dummies}", frame, weights=frame.w).fit()
    assert res.df_resid == wls.df_resid  # half:time makes two connected sets
    assert_allclose(res.params, wls.params[["d", "x"]], rtol=1e-10)
    assert_allclose(res.bse, wls.bse[["d", "x"]], rtol=1e-10)
    assert_allclose(res.resid, wls.resid, atol=1e-9)
    assert_allclose([res.rsquared, res.rsquared_adj], [wls.rsquared, wls.rsquared_adj])
    assert_allclose(res.predict(frame[::-1]), wls.fittedvalues[::-1], atol=1e-8)


def test_two_large_weakly_linked_effects():
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(6000), 4)
    firm = (worker // 3 + rng.integers(0, 3, len(worker))) % 2000
    frame = pd.DataFrame(
        {"worker": worker, "firm": firm, "d": rng.normal(size=len(firm))}
    )
    frame["held"] = np.sin(firm) + np.cos(worker)
    frame["y"] = 2 * frame.d + 100 * frame.held
    with warned("absorbed.*'held'"):
        res = pte.fe("y ~ d + held | worker + firm", frame).fit()
    assert res.params["d"] == pytest.approx(2, abs=1e-9)


def test_longley_keeps_seven_digits():
    data = sm.datasets.longley.load_pandas().data
    res = pte.fe("TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR", data).fit(
        "nonrobust"
    )
    # NIST's certified values.
    params = [
        -3482258.63459582,
        15.0618722713733,
        -0.0358191792925910,
        -2.02022980381683,
        -1.03322686717359,
        -0.0511041056535807,
        1829.15146461355,
    ]
    errors = [
        890420.383607373,
        84.9149257747669,
        0.0334910077722432,
        0.488399681651699,
        0.214274163161675,
        0.226073200069370,
        455.478499142212,
    ]
    assert_allclose(res.params, params, rtol=1e-7)
    assert_allclose(res.bse, errors, rtol=1e-7)


def test_a_small_difference_of_large_columns_is_collinear():
    frame = random_panel(0, units=40).assign(
        a=lambda f: f.x + 1e9, b=lambda f: f.z + 1e9
    )
    frame["c"] = frame.x - frame.z
    with warned("collinear.*'c'"):
        res = pte.fe("y ~ d + a + b + c | unit", frame).fit()
    assert_allclose(
        res.params, pte.fe("y ~ d + x + z | unit", frame).fit().params, atol=1e-6
    )


def test_singletons_stay_and_are_counted():
    frame = random_panel(0, units=40, gaps=0).query("unit > 2 or time == 0")
    res = pte.fe("y ~ d | unit + time", frame).fit()
    assert res.nobs == len(frame)
    assert "Singletons (kept): 3" in flat(res.summary())


def test_fixed_effects_and_predictions():
    frame = random_panel(1, units=40)
    res = pte.fe("y ~ d + center(x) + C(z > 0) | unit + time", frame).fit()
    ols = smf.ols(
        "y ~ 0 + C(unit) + C(time) + d + center(x) + I(1.0 * (z > 0))", frame
    ).fit()
    effects = res.fixed_effects()
    assert_allclose(effects["unit"], ols.params[:40], atol=1e-9)
    assert_allclose(effects["time"], [0, *ols.params[40:45]], atol=1e-9)
    few = frame[frame.z > 0].head(3)  # one level of C(), and another mean of x
    assert_allclose(res.predict(few), res.fittedvalues[few.index])
    with warned("'unit' has 1 label without an estimated effect"):
        assert res.predict(few.assign(unit=999)).isna().all()


def test_prediction_across_disconnected_sets_is_refused():
    frame = random_panel(1, units=60, gaps=0).query("(unit < 30) == (time < 3)")
    res = pte.fe("y ~ d | unit + time", frame).fit()
    with pytest.raises(pte.PanelDataError, match="do not connect"):
        res.predict(pd.DataFrame({"unit": [0], "time": [5], "d": [1]}))


@given(seeds)
def test_implicit_weights_average_the_true_effects(seed):
    frame = random_panel(seed)
    effect = frame.z
    frame["y"] = frame.unit + frame.time**2 + 2 * frame.x + effect * frame.d
    with quiet():
        res = pte.fe("y ~ d + x | unit + time", frame, weights="w").fit()
        one_way = pte.fe("y ~ d | unit", frame).fit()
    weights = res.implicit_weights()
    assert weights.sum() == pytest.approx(1)
    assert weights @ effect == pytest.approx(res.params["d"])
    assert res.negative_weight_share == (weights[frame.d == 1] < 0).mean()
    # Proposition 1: a unit counts by its variance of treatment.
    squares = frame.groupby("unit").d.agg(lambda d: ((d - d.mean()) ** 2).sum())
    assert_allclose(
        one_way.implicit_weights().groupby(frame.unit).sum(),
        squares / squares.sum(),
        atol=1e-12,
    )


@given(seeds)
def test_propositions_3_to_5(seed):
    frame = random_panel(seed, units=8, periods=5, gaps=0)
    y, d = (
        frame.pivot(index="unit", columns="time", values=v).to_numpy() for v in "yd"
    )
    movers = np.ptp(d, axis=1) > 0
    assume(movers.sum() > 1)
    with quiet():
        both, unit, time, pooled = (
            pte.fe(f"y ~ d {e}", frame).fit()
            for e in ("| unit + time", "| unit", "| time", "")
        )
    table = both.decomposition()
    assert_allclose(table.estimate, [fit.params["d"] for fit in (unit, time, pooled)])
    assert table.weight @ table.estimate == pytest.approx(both.params["d"])
    assert table.weight.sum() == pytest.approx(1)

    def others(a, axis):
        return (a.sum(axis=axis, keepdims=True) - a) / (a.shape[axis] - 1)

    def two_way(a):
        return others(a, 1) + others(a, 0) - others(others(a, 0), 1)

    for fit, match, rows in (
        (both, two_way, slice(None)),
        (unit, lambda a: others(a, 1), movers),
    ):
        k = (d * match(1 - d) + (1 - d) * match(d))[rows].mean()
        assert fit.mismatch_factor() == pytest.approx(k)
        assert fit.params["d"] == pytest.approx(
            ((2 * d - 1) * (y - match(y)))[rows].mean() / k
        )


def test_decomposition_needs_the_textbook_case():
    frame = random_panel(0, units=40)
    with pytest.raises(pte.PanelDataError, match="balanced"):
        pte.fe("y ~ d | unit + time", frame).fit().decomposition()
    with pytest.raises(pte.PanelDataError, match="without covariates"):
        pte.fe("y ~ d + x | unit", frame).fit().decomposition()


def test_an_absorbed_treatment_is_refused(wagepan):
    with pytest.raises(pte.IdentificationError, match="'d85' is absorbed.*'year'"):
        pte.fe("lwage ~ d85 + union | nr + year", wagepan).fit()


def test_a_categorical_treatment_has_an_effect_per_level():
    frame = random_panel(0, units=60).assign(
        arm=lambda f: np.array(list("abc"))[f.index % 3]
    )
    res = pte.fe("y ~ arm + x | unit", frame).fit()
    assert list(res.effects().index) == ["arm[T.b]", "arm[T.c]"]
    assert res.plot(kind="weights").axes[0].patches
