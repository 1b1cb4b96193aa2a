"""Lags, the long-run effect, and effects with slopes of their own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import RAW, quiet, random_panel, warned

TRENDS = "y ~ d + x + C(unit) + C(unit):time + C(time, levels=range(9))"


@pytest.fixture(scope="module")
def data():
    return random_panel(0, units=30, periods=9, gaps=0.1)


def fit(terms, frame, *args, **options):
    with quiet():
        return pte.fe(f"y ~ {terms} | unit + time", frame, **options).fit(*args)


def test_democracy(replication):
    frame = replication("democracy.csv")
    with quiet():  # some countries have no outcome
        res = pte.fe("y ~ dem + lags(y, 1, 4) | wbcode2 + year", frame).fit()
    assert res.nobs == 6336
    assert_allclose([res.params["dem"], res.bse["dem"]], [0.7866, 0.2263], atol=5e-5)
    assert_allclose(res.long_run().iloc[0, :2], [21.239581, 7.214944], atol=5e-7)


def test_long_run_is_where_the_recursion_settles(data):
    res = fit("lags(d, 0, 1) + x + lags(y, 1, 2)", data)

    def settled(b):
        path = [0.0, 0.0]
        for _ in range(200):
            path.append(b[0] + b[1] + b[3] * path[-1] + b[4] * path[-2])
        return path[-1]

    b = res.params.to_numpy()
    gradient = np.array([settled(b + 1e-20j * e).imag for e in np.eye(5)]) * 1e20
    error = np.sqrt(gradient @ res.cov_params() @ gradient)
    assert_allclose(res.long_run().iloc[0, :2], [settled(b), error])
    table = res.long_run()
    res.remove_data()
    pd.testing.assert_frame_equal(res.long_run(), table)


def test_without_a_lagged_outcome_it_is_the_sum(data):
    res = fit("d + lag(d) + x", data, "cluster-crv2")
    want = res.t_test("d + lag(d) = 0").conf_int()
    assert_allclose(res.long_run()[["ci_low", "ci_high"]], want)


def test_it_follows_transformed_variables(data):
    frame = data.assign(u=np.exp(data.y), v=np.exp(data.x))
    formula = "np.log(u) ~ np.log(v) + lag(np.log(v)) + {} | unit + time"
    want = fit("x + lag(x) + lag(y)", data).long_run()
    with quiet():
        res = pte.fe(formula.format("lag(np.log(u))"), frame).fit()
    assert_allclose(res.long_run(), want)


@pytest.mark.parametrize(
    ("terms", "message", "cure"),
    [
        ("lag(y) + d", "treatment first", "d + lag(y)"),
        ("d + lagsum(y, 1, 2)", r"'lagsum\(y, 1, 2\)'.*lags\(\)", "d + lags(y, 1, 2)"),
        ("d + d:x + lag(y)", "'d:x'.*remove", "d + lag(y)"),
    ],
)
def test_long_run_refuses_what_it_cannot_follow(data, terms, message, cure):
    with pytest.raises(pte.PanelDataError, match=message):
        fit(terms, data).long_run()
    assert np.isfinite(fit(cure, data).long_run()).all(axis=None)


def test_an_explosive_outcome_has_no_long_run_but_its_growth_has(data):
    frame = data.assign(y=(1 + data.unit / 3) * 1.3**data.time + data.x)
    with pytest.raises(pte.IdentificationError, match=r"never dies out.*diff\(\)"):
        fit("d + lag(y)", frame).long_run()
    assert len(pte.fe("diff(y) ~ d | unit + time", frame).fit().long_run()) == 1


def test_a_lagged_outcome_warns_beside_unit_effects_unless_its_bias_is_small(data):
    for terms in ("lag(y)", "lagsum(y, 1, 2)"):
        with warned(r"Nickell's bias.*only \d\.\d rows per unit"):
            pte.fe(f"y ~ d + {terms} | unit + time", data).fit()
    with warned("Nickell's bias"):
        pte.feglm("d ~ x + lag(d) | unit", data, time="time").fit()
    with warned(r"only 31\.0 rows"):  # the bias is still about one standard error
        wide = random_panel(0, units=30, periods=32, gaps=0)
        pte.fe("y ~ d + lag(y) | unit + time", wide).fit()
    long = random_panel(0, units=22, periods=120, gaps=0)
    for res in (
        pte.fe("y ~ d + lag(y) | unit + time", long).fit(),
        pte.fe("y ~ d + lag(x) | unit + time", data).fit(),
        pte.fe("y ~ d + lag(y) | time", data, unit="unit", time="time").fit(),
    ):
        assert "Nickell" not in str(res.summary())


def test_castle_with_state_trends_matches_fixest(castle):
    """From fixest 0.14.2: feols(l_homicide ~ post | sid[year] + year, cluster = ~sid)."""
    with quiet():
        res = pte.fe("l_homicide ~ post | sid[year] + year", castle).fit()
    assert_allclose(
        [res.params["post"], res.bse["post"]], [0.0293511, 0.0525699], atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "HC2", "HC3", "cluster"])
def test_trends_equal_dummies(data, kind):
    mine = RAW if kind == "cluster" else None
    theirs = mine and {"groups": data.unit, **RAW}
    res = pte.fe("y ~ d + x | unit[time] + time", data, weights="w").fit(kind, mine)
    want = smf.wls(TRENDS, data, weights=data.w).fit(cov_type=kind, cov_kwds=theirs)
    assert_allclose(res.bse, want.bse[["d", "x"]], rtol=1e-7)
    assert_allclose(res.fittedvalues, want.fittedvalues, atol=1e-9)


def test_the_trends_add_up_to_the_fit_and_predict_new_rows(data):
    frame = data.assign(time=data.time + 2000, y=data.y + data.unit * data.time)
    held = frame.index[:12]
    res = pte.fe("y ~ d + x | unit[time] + time", frame.drop(held)).fit()
    found = res.fixed_effects()
    assert list(found) == ["unit", "unit[time]", "time"]
    assert np.abs(found["unit[time]"] - np.arange(30) - 1 / 3).max() < 1.2
    assert abs(np.polyfit(range(9), found["time"], 1)[0]) < 1e-8
    total = frame[["d", "x"]] @ res.params + frame.unit.map(found["unit"])
    total += frame.unit.map(found["unit[time]"]) * frame.time + frame.time.map(
        found["time"]
    )
    assert_allclose(total.drop(held), res.fittedvalues, atol=1e-7)
    assert_allclose(res.predict(frame.loc[held]), total[held], atol=1e-7)


def test_a_trend_on_dates_predicts_from_the_fitted_calendar(data):
    months = pd.date_range("2001-01-01", periods=9, freq="MS")
    frame = data.assign(time=months[data.time])
    res = pte.fe("y ~ d + x | unit[time] + time", frame).fit()
    rows = frame[frame.time.isin(months[[4, 7]])]
    assert_allclose(res.predict(rows), res.fittedvalues[rows.index])
    early = pte.fe("y ~ d | unit[time]", frame[data.time < 7], time="time").fit()
    counted = pte.fe("y ~ d | unit[time]", data[data.time < 7]).fit()
    late = data.time >= 7
    assert_allclose(early.predict(frame[late]), counted.predict(data[late]))
    with pytest.raises(pte.PanelDataError, match="does not follow on"):
        early.predict(frame[data.time == 8])


def test_a_slope_that_one_row_cannot_fix_is_not_extrapolated(data):
    own = data.index[data.unit == 0]
    res = pte.fe("y ~ d | unit[time]", data.drop(own[1:])).fit()
    with pytest.raises(pte.PanelDataError, match="do not fix their slopes"):
        res.predict(data)
    assert_allclose(res.predict(data.drop(own[1:])), res.fittedvalues)


@pytest.mark.parametrize("term", ["lagsum(d, 0, 2)", "I(d + lag(d))", "diff(d)"])
def test_a_treatment_over_several_periods_has_no_plain_long_run(data, term):
    with pytest.raises(pte.PanelDataError, match="cannot follow them through"):
        pte.fe(f"y ~ {term} | unit + time", data).fit().long_run()


def test_first_differences_have_a_long_run(data):
    res = pte.fe(
        "diff(y) ~ diff(d) + lag(diff(d))", data, unit="unit", time="time"
    ).fit()
    assert_allclose(res.long_run().estimate, res.params.iloc[1:].sum())


def test_a_pooled_fit_predicts_without_its_data(data):
    res = pte.fe("y ~ d + center(x)", data).fit()
    before = res.predict(data.head())
    res.remove_data()
    assert_allclose(res.predict(data.head()), before)
