"""The design decides which tests run and which calls stand."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.diagnostics.calls import folded
from tests.panels import flat, quiet

FORMULA = "y ~ d | unit + time"
CASTLE = "l_homicide ~ post | sid + year"


def laws(treated=40, dates=(3, 4, 5, 6), controls=40, growth=0.0, trend=0.0, seed=0):
    """Draw ten periods of a lasting treatment, whose effect starts at one."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((treated + controls, 10)).reshape(2, -1)
    since = np.where(unit < treated, time - np.array(dates)[unit % len(dates)], -1)
    d = 1 * (since >= 0)
    y = d * (1 + growth * since) + (0.3 + trend * (unit < treated)) * time
    y += rng.normal(size=len(d))
    columns = {"unit": unit, "time": time, "d": d, "y": y, "region": unit % 3}
    return pd.DataFrame(columns).assign(w=rng.uniform(1, 2, len(d)), state=unit // 2)


def switching(binary=True, lags=(), units=400, seed=0):
    """Draw a treatment that comes and goes in half of the units, and carries over."""
    rng = np.random.default_rng(seed)
    d = rng.normal(size=(units, 13)).cumsum(axis=1) * 0.3 + rng.normal(size=(units, 13))
    d = (d > 0 if binary else d) * (np.arange(units) % 2)[:, None]
    y = d + rng.normal(size=d.shape)
    for k, size in enumerate(lags, 1):
        y[:, k:] += size * d[:, :-k]
    unit, time = np.indices(d.shape)[:, :, 3:].reshape(2, -1)
    return pd.DataFrame(
        {"unit": unit, "time": time, "d": d[unit, time], "y": y[unit, time]}
    )


def run_as_printed(found, data, **names):
    for method, call in found.recommendations.query("standing").call.items():
        with quiet():
            res = eval(folded(call).strip(), {"pte": pte, "data": data, **names})
        assert_allclose(res.effects(), found.fits[method].effects())


@pytest.mark.parametrize(
    ("paths", "kind", "dates"),
    [
        (["0011", "0011", "0000", "1111"], "single date", 1),
        (["0011", "00.1", "0000", "0000"], "single date", 1),
        (["0011", "0111", "0000", "0001"], "staggered", 3),
        (["1100", "1110", "1111", "1111"], "staggered", 2),
        (["0011", "1100", "0000", "0000"], "reversible", 1),
        (["0022", "0111", "0000", "0000"], "continuous", 2),
    ],
)
def test_the_design_is_named(paths, kind, dates):
    cells = [(i, t, d) for i, path in enumerate(paths) for t, d in enumerate(path)]
    frame = pd.DataFrame(
        [c for c in cells if c[2] != "."], columns=["unit", "time", "d"]
    )
    frame = frame.astype(int).eval("y = sin(unit * time + d)")
    with quiet():
        found = pte.diagnose(FORMULA, frame)
    assert (found.design["kind"], found.design["dates"]) == (kind, dates)
    assert found.design["never_treated"] == paths.count("0000")
    assert flat(found.summary()).index("Design:") < 200


def test_castle_gets_the_event_study(castle):
    with warnings.catch_warnings(action="error"):
        found = pte.diagnose(CASTLE, castle)
        assert list(found.fits) == ["did", "wfe with leads", "wfe", "fe"]
    assert found.recommended == found.recommendations.index[0] == "did"
    assert_allclose(
        found.estimates.estimate, [0.017412, 0.017412, 0.010336, 0.0693984], atol=1e-6
    )
    assert found.estimates.std_err["fe"] == pytest.approx(0.0560900, abs=1e-6)
    study = found.fits["wfe with leads"]
    assert found.tests.pvalue["pretrend"] == pytest.approx(study.pretrend_test().pvalue)
    assert "starts and stops" in found.recommendations.reason["msm"]
    assert list(found.compare().table.index.unique("fit")) == list(found.fits)
    assert "crc (in doubt)" in found.compare(doubtful=True).table.index
    run_as_printed(found, castle)


def test_carryover_under_staggered_adoption_is_a_flat_event_study():
    data = laws(200, controls=100, growth=0.3)
    found = pte.diagnose(FORMULA, data)
    study = pte.wfe(FORMULA, data, leads=4, controls="not_yet").fit()
    flat_path = study.wald_test(", ".join(f"d[{k}] = d[0]" for k in (1, 2, 3, 4)))
    assert found.tests.pvalue["carryover"] == pytest.approx(flat_path.pvalue)
    assert found.tests.pvalue["carryover"] < 0.001
    assert list(found.fits) == ["did", "wfe with leads", "wfe"]
    truth = (1 + 0.3 * (data.groupby("unit").d.cumsum() - 1))[data.d == 1].mean()
    first = found.estimates.iloc[0]
    assert first.ci_low < truth < first.ci_high


def test_with_one_date_the_regression_survives_growing_effects():
    found = pte.diagnose(FORMULA, laws(100, dates=[5], growth=0.5))
    assert found.tests.pvalue["carryover"] < 0.001
    assert found.estimates.ci_low["fe"] < 2 < found.estimates.ci_high["fe"]


@pytest.mark.parametrize("treated", [1, 2])
def test_few_treated_units_get_a_placebo_test(treated):
    data = laws(treated, dates=[4], controls=25)
    found = pte.diagnose(FORMULA, data)
    assert found.recommended == "synthetic did"
    assert found.estimates.std_err.iloc[0] < 1
    assert "4 or more clusters" in found.tests.note["carryover"]
    ranked = found.fits["wfe with leads"].placebo_pvalues()["d[-4]"]
    assert found.tests.pvalue["pretrend"] == ranked
    assert found.recommendations.standing["fe"] == (treated == 2)
    assert not found.recommendations.standing[["crc", "gme", "msm"]].any()
    assert "also report placebo_pvalues()" in flat(found.summary())


def test_a_single_control_does_not_pass_for_a_large_sample():
    found = pte.diagnose(FORMULA, laws(dates=[5], controls=1))
    assert not found.recommendations.standing[["fe", "crc"]].any()


def test_every_standing_call_keeps_the_effects_weights_and_clusters():
    data = laws()
    options = {"weights": "w", "subset": data.unit > 1}
    found = pte.diagnose("y ~ d | unit + region:time", data, groups="state", **options)
    assert found.recommended == "did"
    for fit in found.fits.values():
        assert fit.model.formula.endswith("| unit + region:time")
        assert {"Sampling weights: w", "Clusters: 39"} <= {
            f"{label}: {value}" for label, value in fit._facts().items()
        }
    crossed = pte.diagnose("y ~ d | unit + region:time", data).recommendations
    assert "does not run" in crossed.reason["crc"]
    run_as_printed(found, data, subset=options["subset"])


def test_trends_are_kept_by_the_tests_and_by_an_event_regression():
    data = laws(100, controls=100, trend=0.4)
    found = pte.diagnose("y ~ d | unit[time] + time", data)
    assert found.recommended == "fe with event"
    assert found.estimates.ci_low.iloc[0] < 1 < found.estimates.ci_high.iloc[0]
    run_as_printed(found, data)
    data = switching(units=80)
    tests = [
        pte.diagnose("y ~ d | unit[time] + time", frame).tests.pvalue[:2]
        for frame in (data, data.eval("y = y + unit * time"))
    ]
    assert_allclose(*tests, rtol=1e-6)


def test_a_growing_effect_does_not_leak_into_the_leads_of_the_regression():
    data = laws(dates=[3, 4, 5, 6] * 5 + [2] + [6] * 19, growth=20)  # one unit is first
    found = pte.diagnose("y ~ d | unit[time] + time", data)
    assert found.recommended == "fe with event"
    assert found.fits["fe with event"].params["d[-2]"] == pytest.approx(0, abs=0.5)
    truth = (1 + 20 * (data.groupby("unit").d.cumsum() - 1))[data.d == 1].mean()
    assert found.estimates.estimate.iloc[0] == pytest.approx(truth, abs=1)
    alone = pte.diagnose("y ~ d | unit[time] + time", laws(1, [5], 25))
    assert "rests on 1" in alone.recommendations.reason["fe with event"]


@pytest.mark.parametrize("term", ["ever:post", "C(d)", "{1 * ever}:post"])
def test_any_spelling_of_the_treatment_gets_the_event_regression(term):
    data = laws(10, [5], 10).eval("ever = unit < 10").eval("post = 1 * (time >= 5)")
    plain, found = (
        pte.diagnose(f"y ~ {d} | unit[time] + time", data) for d in ("d", term)
    )
    assert_allclose(
        found.fits["fe with event"].params, plain.fits["fe with event"].params
    )


def test_an_index_outside_the_formula_gets_its_effects():
    data = laws(10, controls=10)
    expected = repr(pte.diagnose(FORMULA, data))
    assert repr(pte.diagnose("y ~ d", data.set_index(["unit", "time"]))) == expected
    named = pte.diagnose("y ~ d", data, unit="unit", time="time")
    with pytest.warns(pte.PanelWarning, match=r"examines 'y ~ d \| unit \+ time'"):
        partly = pte.diagnose("y ~ d | time", data, unit="unit")
    for found in (named, partly):
        assert found.fits["wfe"].model.formula == FORMULA
        run_as_printed(found, data)


def test_when_nothing_stands_the_effect_is_bounded():
    data = laws(100, controls=100, trend=0.4)
    found = pte.diagnose(FORMULA, data)
    assert found.recommended is None
    assert found.estimates.empty
    call = found.recommendations.call["did"]
    low, high = eval(call, {"pte": pte, "data": data}).sensitivity(1).iloc[0]
    assert low < 1 < high
    assert f"from {low:.4f} to {high:.4f}" in flat(found.summary())
    assert "fe (in doubt)" in found.compare().table.index


def test_a_lasting_treatment_needs_period_effects():
    found = pte.diagnose("y ~ d | unit", laws(), time="time")
    assert list(found.fits) == ["did", "wfe with leads"]
    assert "common trend" in found.recommendations.reason["fe"]


def test_a_repeal_keeps_the_sign_of_the_treatment():
    found = pte.diagnose(FORMULA, laws().eval("d = 1 - d"))
    assert "Staggered repeal" in flat(found.summary())
    assert_allclose(found.estimates.estimate, -1, atol=0.5)


@pytest.mark.parametrize(
    ("binary", "method"), [(True, "wfe with leads"), (False, "fe with lags")]
)
def test_long_carryover_is_not_taken_for_feedback(binary, method):
    found = pte.diagnose(
        FORMULA, switching(binary, lags=(1, 1), units=1000), alpha=0.01
    )
    assert found.recommended == method
    assert "periods of carryover" in flat(found.summary())
    if binary:
        assert_allclose(found.fits[method].params, [1, 2, 3], atol=0.35)
    else:
        assert found.estimates.estimate[method] == pytest.approx(3, abs=0.1)


def test_democracy_gets_a_dynamic_regression(replication):
    data = replication("democracy.csv")
    with quiet():
        plain = pte.diagnose("y ~ dem | wbcode2 + year", data)
        lagged = pte.diagnose("y ~ dem + lags(y, 1, 4) | wbcode2 + year", data)
    assert list(plain.fits) == ["fe with lags"]
    assert "fade quickly" in plain.recommendations.reason["msm"]
    assert lagged.recommended == "fe with bias correction"
    assert lagged.estimates.estimate["fe"] == pytest.approx(0.7866, abs=5e-5)
    assert "(y" not in lagged.recommendations.call["wfe with leads"]


@pytest.mark.parametrize(("term", "why"), [("lag(y)", "Nickell"), ("diff(y)", "moves")])
def test_a_regression_on_the_outcome_is_in_doubt(term, why):
    with quiet():
        found = pte.diagnose(f"y ~ d + {term} | unit + time", laws())
    assert why in found.recommendations.reason["fe"]
    assert found.recommended == ("dpd" if term == "lag(y)" else "did")
    assert term not in found.fits["did"].model.formula


def test_later_fits_see_the_data_and_the_names_as_they_were():
    def twice(values):
        return 2 * values

    data = laws()
    weights = data.w.copy()
    formula = "y ~ d + twice(w) | unit + time"
    expected = pte.diagnose(formula, data, weights=weights).estimates
    late = pte.diagnose(formula, data, weights=weights)
    data.loc[:, "y"], weights[:] = 0.0, 1.0
    del twice
    pd.testing.assert_frame_equal(late.estimates, expected)


def test_it_can_be_pickled():
    found = pte.diagnose("y ~ d + np.log(w) | unit + time", laws())
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
