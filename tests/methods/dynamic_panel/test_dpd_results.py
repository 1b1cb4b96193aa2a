"""What dpd reads from a formula, what it says, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import statsmodels_panelte as pte
from tests.methods.dynamic_panel.autoregression import autoregression
from tests.panels import flat, quiet, warned

FORMULA = "y ~ d + lag(y) | unit + time"


@pytest.fixture(scope="module")
def frame():
    return autoregression()


def fit(formula, frame, cluster=None, **options):
    with quiet():
        return pte.dpd(formula, frame, **options).fit(cluster=cluster)


def assert_same(first, second):
    assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-7)


def test_a_sound_model_finds_the_truth():
    frame = autoregression(units=3000, gaps=0.05)
    res = fit("y ~ d + lag(y) + x | unit + time | lags(x, 1, 2)", frame)
    assert (np.abs(res.params - [0.5, 0.5, 1]) < 3 * res.bse).all()
    assert res.ar_test(1).pvalue < 1e-6 < 0.01 < res.ar_test(2).pvalue


@pytest.mark.parametrize(
    "third", ["lags(y, 2)", "lags(y, 2, 9999)", "lags(y, first=two)"]
)
def test_the_default_is_all_lags_from_the_second(frame, third):
    assert_same(
        fit(f"{FORMULA} | {third}", frame, eval_env={"two": 2}), fit(FORMULA, frame)
    )


def test_the_lagged_outcome_never_instruments_itself(frame):
    assert_same(
        fit(f"{FORMULA} | lags(d, 1, 2)", frame),
        fit(f"{FORMULA} | lags(y, 2) + lags(d, 1, 2)", frame),
    )
    anderson_hsiao = fit(f"{FORMULA} | lag(y, 2)", frame)
    assert anderson_hsiao.n_instruments == 2 + 5
    with pytest.raises(pte.IdentificationError, match="as many instruments"):
        anderson_hsiao.jtest()


def test_a_column_that_was_lagged_beforehand_is_instrumented_too(frame):
    data = frame.assign(past=frame.groupby("unit").y.shift())
    res = fit("y ~ d + past | unit + time", data)
    assert_same(res, fit(FORMULA, frame))
    with pytest.raises(pte.PanelDataError, match="lag\\(\\), in place of 'past'"):
        res.long_run()


def test_a_cure_for_weak_instruments_is_named_only_if_it_works():
    with warned("weak for 'lag.*anderson_rubin.*weak here too"):
        pte.dpd(FORMULA, autoregression(rho=0.95, effects=2)).fit()


def test_the_system_takes_a_treatment_that_never_changes(frame, recwarn):
    res = pte.dpd("y ~ w + d + lag(y) | unit + time", frame, system=True).fit()
    assert abs(res.params.w) < 3 * res.bse.w
    assert not recwarn


def test_instruments_may_be_expressions_and_come_from_outside_the_subset(frame):
    other = frame.assign(**{"a b": np.exp(frame.y)})
    text = "np.log(`a b`)"
    formula = f"{text} ~ d + lag({text}) | unit + time | lags({text}, 2, 4)"
    assert_same(
        fit(formula, other, subset=other.time > 2),
        fit(
            f"{FORMULA} | lags(y, 2, 4)", frame.assign(d=frame.d.where(frame.time > 2))
        ),
    )


def test_arrays_take_lags_and_both_kinds_of_instrument(frame):
    model = pte.DynamicPanel(
        frame.y,
        frame[["d", "x"]],
        unit=frame.unit,
        time=frame.time,
        lags=2,
        instruments=frame.z,
        gmm_instruments={"y": (2, None), "x": (1, 2)},
    )
    formula = "y ~ d + x + lags(y, 1, 2) | unit + time | lags(y, 2) + lags(x, 1, 2) + z"
    with quiet():
        assert_same(model.fit(), fit(formula, frame))


def test_the_summary_lists_the_exogenous_regressors_and_the_tests(frame):
    res = fit("y ~ d + lag(y) + x + d:z | unit + time | lags(x, 1)", frame, system=True)
    text = flat(res.summary())
    assert "errors and to the unit effect: d, d:z." in text
    assert "Instrumented: lag(y), x." in text
    assert f"Instruments: {res.n_instruments}" in text
    assert f"chi2({res.jtest().df}) = {res.jtest().statistic:.2f}" in text
    assert f"AR(2): z = {res.ar_test(2).statistic:.2f}" in text


def test_instruments_collapse_when_they_outnumber_half_the_units():
    few = autoregression(units=41)  # 15 lags, d and 5 dummies
    assert "would have been 21 for 41 units" in flat(fit(FORMULA, few).summary())
    assert_same(fit(FORMULA, few), fit(FORMULA, few, collapse=True))
    assert fit(FORMULA, autoregression(units=42)).n_instruments == 21


def test_more_instruments_than_units_leave_the_first_step():
    model = pte.dpd(FORMULA, autoregression(units=20, periods=12), collapse=False)
    with warned("instruments for 20 units.*singular"):
        first, second = model.fit(method="one-step"), model.fit()
    assert_allclose(second.params, first.params, rtol=1e-4)
    assert_allclose(second.bse, first.bse, rtol=1e-3)
    with pytest.raises(pte.IdentificationError, match="need more than 20 clusters"):
        second.jtest()


def test_a_period_with_one_unit_changes_little(frame):
    lone = frame[(frame.time < 6) | (frame.unit == 0)]
    res, without = fit(FORMULA, lone), fit(FORMULA, frame[frame.time < 6])
    assert (np.abs(res.params - without.params) < 0.3 * without.bse).all()
    assert_allclose(res.bse, without.bse, rtol=0.05)


def test_a_period_without_outcomes_splits_the_period_effects():
    frame = autoregression(periods=10)
    res = fit(FORMULA, frame.assign(y=frame.y.mask(frame.time == 4)))
    assert list(res.period_effects.index) == [2, 3, 7, 8, 9]
    assert (np.abs(res.params - 0.5) < 3 * res.bse).all()


def test_the_tests_follow_the_clusters(frame):
    """Copies of a unit in one cluster add no information, and change no statistic."""
    twice = pd.concat([frame, frame.assign(unit=frame.unit + 1000)]).assign(
        family=lambda f: f.unit % 1000
    )
    single = fit(FORMULA, frame, system=True)
    direct = fit(FORMULA, twice, "family", system=True)
    with quiet():
        later = fit(FORMULA, twice, system=True).get_robustcov_results(groups="family")
    for res in (direct, later):
        assert_same(res, single)
        for test in ("jtest", "difference_in_hansen", "ar_test"):
            expected = getattr(single, test)().statistic
            assert getattr(res, test)().statistic == pytest.approx(expected)
        assert res.ar_test(3).statistic == pytest.approx(single.ar_test(3).statistic)
        assert_allclose(res.anderson_rubin(), single.anderson_rubin())


def test_correlated_errors_draw_a_warning_whose_advice_works():
    frame = autoregression(units=4000, ma=0.6)
    with warned("second-order serial correlation.*lags\\(y, 3\\)"):
        pte.dpd(FORMULA, frame).fit()
    with warned("Hansen's test rejects"):
        pte.dpd(FORMULA, frame, system=True).fit()
    res = fit(f"{FORMULA} | lags(y, 3)", frame, system=True)
    assert (np.abs(res.params[:2] - 0.5) < 3 * res.bse[:2]).all()


def test_the_response_tends_to_the_long_run_effect(frame):
    res = fit("y ~ d + lag(d) + lags(y, 1, 2) | unit + time", frame)
    b0, b1, rho1, rho2 = res.params
    path = res.response(200)
    assert_allclose(path.estimate[:2], [b0, b0 + b1 + rho1 * b0])
    assert_allclose(path.iloc[0], res.effects().iloc[0])
    assert_allclose(path.iloc[-1], res.long_run().iloc[0], rtol=1e-8)
    assert path.estimate.iloc[-1] == pytest.approx((b0 + b1) / (1 - rho1 - rho2))
    assert_allclose(res.plot().axes[0].lines[-1].get_ydata(), path.estimate[:11])
    shock = fit("y ~ lag(y) + d | unit + time", frame)
    assert_allclose(shock.response(3).estimate, shock.params["lag(y)"] ** np.arange(4))


def test_statsmodels_own_objective_gives_j(frame):
    res = fit(FORMULA, frame, system=True)
    stock = res.gmm_results
    assert 200 * stock.q == pytest.approx(res.jtest().statistic)
    assert stock.jtest()[2] == res.jtest().df


def test_it_joins_comparisons_and_tables(frame):
    with quiet():
        fits = {
            "FE": pte.fe(FORMULA, frame).fit(),
            "RE": pte.re(FORMULA, frame).fit(),
            "GMM": fit(FORMULA, frame),
        }
    gap = pte.compare(fits).differences().loc[("FE", "GMM")]
    assert gap.estimate == pytest.approx(fits["FE"].params.d - fits["GMM"].params.d)
    models = list(fits.values())
    rows = pte.info_dict(models)
    assert [rows["unit FE"](res) for res in models] == ["Yes", "No", "Yes"]
    assert [rows["time FE"](res) for res in models] == ["Yes"] * 3
    assert "lag(y)" in summary_col(models, info_dict=rows).as_text()
    assert f"{fits['GMM'].params.d:.3f}" in pte.stargazer(models).render_html()


@pytest.mark.parametrize(
    ("formula", "periods", "options", "message"),
    [
        (FORMULA, 2, {}, "too few periods.*p \\+ 2"),
        (f"{FORMULA} | lags(y, 8, 9)", 5, {}, "too few instruments.*'lag\\(y\\)'"),
        (f"{FORMULA} | lags(y, 1, 3)", 5, {}, "Start at lags\\(y, 2\\)"),
        (f"{FORMULA} | lags(y, 2):z", 5, {}, "cannot be multiplied"),
        (f"{FORMULA} | lags(y)", 5, {}, "first and last lags"),
        (f"{FORMULA} | lags(yy, 2)", 5, {}, "Did you mean 'y'"),
        (FORMULA, 80, {"collapse": False}, "3,160 instruments.*2,000.*collapse=True"),
        (FORMULA, 5, {"collapse": "yes"}, "True, False or 'auto'"),
        (FORMULA, 5, {"lags": 2}, "no option 'lags'"),
        ("y ~ 0 + d + lag(y) | unit + time", 5, {"system": True}, "intercept"),
        ("y ~ d + lag(y) | time", 5, {"unit": "unit"}, "always has a unit effect"),
        ("y ~ time + lag(y) | unit + time", 5, {}, "absorbed"),
    ],
)
def test_refusals_name_the_cause(formula, periods, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, autoregression(units=30, periods=periods), **options)
