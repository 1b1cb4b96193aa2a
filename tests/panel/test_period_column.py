"""The period is found among several effects, and a trend counts its steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet

EVENTS = "y ~ event(d, -2, 2) | "


@pytest.fixture(scope="module")
def frame():
    """Twelve months from July 2019, with an effect of exactly 1 and workers who move."""
    rng = np.random.default_rng(0)
    worker, step = np.divmod(np.arange(1200), 12)
    d = 1 * (step >= rng.choice([3, 5, 8, 99], 100)[worker])
    return pd.DataFrame(
        {
            "worker": worker,
            "step": step,
            "wave": step + 1,
            "year": 2019 + (step + 6) // 12,
            "month": (step + 6) % 12 + 1,
            "industry": (worker + (step > rng.integers(0, 20, 100)[worker])) % 5,
            "region": worker % 3,
            "d": d,
            "y": d + np.sin(worker) + rng.normal(0, 0.01, 1200),
        }
    )


@pytest.mark.parametrize(
    "effects",
    ["industry + wave", "region + wave", "industry + region:wave", "step + year"],
)
def test_the_period_need_not_come_second(frame, effects):
    res = pte.fe(f"{EVENTS}worker + {effects}", frame).fit()
    assert_allclose(res.params, [0, 1, 1, 1], atol=0.01)


@pytest.mark.parametrize(
    "effects", ["year:month", "month + year", "region + month + year"]
)
def test_a_month_of_the_year_is_not_the_period(frame, effects):
    formula = f"{EVENTS}worker + {effects}"
    with pytest.raises(pte.PanelDataError, match=r"12 \* year \+ month"):
        pte.fe(formula, frame)
    res = pte.fe(formula, frame, time=12 * frame.year + frame.month).fit()
    assert_allclose(res.params, [0, 1, 1, 1], atol=0.01)


def test_a_start_inside_a_period_is_refused(frame):
    with pytest.raises(pte.PanelDataError, match="both 0 and 1.*'year' is 2020.*time="):
        pte.fe(f"{EVENTS}worker + year:month", frame, time="year")


@pytest.mark.parametrize(
    "code",
    [
        lambda f: 100 * f.year + f.month,
        lambda f: 10_000 * f.month + f.year,
        lambda f: 20_001 + 10 * (f.step // 4) + f.step % 4,
    ],
)
def test_a_trend_counts_coded_periods(frame, code):
    data = frame.assign(y=frame.y + frame.step * frame.region, period=code(frame))
    res = pte.fe("y ~ d | worker[period] + period", data).fit()
    assert_allclose(
        res.params, pte.fe("y ~ d | worker[step] + step", data).fit().params
    )
    late = data[data.step > 7]
    assert_allclose(res.predict(late), res.fittedvalues[late.index])


def test_a_trend_in_uneven_years_keeps_their_distances(frame):
    data = frame.assign(year=1990 + frame.step**2 // 4 + frame.step)
    data = data.assign(y=data.y + data.year * data.region, copy=data.year)
    ours, plain = (
        pte.fe(f"y ~ d | worker[{name}] + year", data).fit()
        for name in ("year", "copy")
    )
    assert_allclose(ours.params, plain.params)


def test_diagnose_offers_a_regression_where_units_change_strata(frame):
    with quiet():
        found = pte.diagnose("y ~ d | worker + industry:wave", frame)
        assert "fe with event" in found.recommendations.index
    assert found.tests["pvalue"][["carryover", "pretrend"]].notna().all()


@pytest.mark.parametrize("stata", [False, True])
@pytest.mark.parametrize("test", ["label >= 'Feb 2020'", "'Jan 2020' < label"])
def test_labels_are_compared_in_time(frame, test, stata):
    dates = pd.to_datetime(frame[["year", "month"]].assign(day=1))
    labels = dates.dt.strftime("%b %Y")
    data = frame.assign(label=pd.Categorical(labels, ordered=True) if stata else labels)
    ours, plain = (
        pte.fe(f"y ~ I({own}):region | worker + label", data).fit()
        for own in (test, "(step >= 7) * 1")
    )
    assert_allclose(ours.fittedvalues, plain.fittedvalues)
    april = data[data.month == 4]
    assert_allclose(ours.predict(april), plain.predict(april))


def test_a_running_sum_over_all_rows_warns(frame):
    with pytest.warns(pte.PanelWarning, match="cumsum.*across units"):
        pte.fe("y ~ d.cumsum() | worker + wave", frame).fit()
    pte.fe("y ~ I(d.groupby(worker).cumsum()) | worker + wave", frame).fit()


@pytest.mark.parametrize(
    "formula", ["y ~ d + C(wave) | worker", "y ~ d | worker + wave + region"]
)
def test_diagnose_sees_through_another_spelling(frame, formula):
    with quiet():
        ours, plain = (
            pte.diagnose(f, frame) for f in (formula, "y ~ d | worker + wave")
        )
        assert ours.recommended == plain.recommended == "did"
        assert_allclose(
            ours.estimates.estimate.iloc[0], plain.estimates.estimate.iloc[0]
        )


def test_a_growing_effect_is_no_pretrend_in_the_regression(frame):
    data = frame.assign(y=frame.y + frame.groupby("worker").d.cumsum())
    with quiet():
        tests = pte.diagnose("y ~ d | worker + wave + industry", data).tests
    assert tests.pvalue["pretrend"] > 0.05 > tests.pvalue["carryover"]
