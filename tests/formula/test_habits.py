"""R's habits in a formula, new rows for a fitted one, and the limits of size."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.formula import limits
from tests.panels import flat, quiet, random_panel, warned


@pytest.fixture(scope="module")
def frame():
    frame = random_panel(0, units=60, gaps=0)
    arm = np.where(frame.unit % 2, "treated", "control")
    return frame.assign(ever=frame.unit % 2, arm=arm, k=frame.index % 7)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    {
        "I(k^2)": "I(k * k)",
        "I(1 + k^2 / 100)": "I(1 + k * k / 100)",
        "I(-(k - 3)^2)": "I(-(k - 3) * (k - 3))",
        "I(2^k)": "np.exp2(k)",
        "np.log(1 + k^0.5)": "np.log1p(np.sqrt(k))",
        "lag(k^2)": "lag(k * k)",
        "I(d ^ ever)": "I(d != ever)",
        "I(d ^ 1):x": "I(1 - d):x",
    }.items(),
)
def test_a_caret_is_a_power_except_between_flags(frame, theirs, ours):
    fits = (pte.fe(f"y ~ {t} | unit + time", frame).fit() for t in (theirs, ours))
    assert_allclose(*(res.params for res in fits))


@pytest.mark.parametrize(
    "terms",
    [
        "{}:ever | unit + time",
        "ever:{} | unit + time",
        "{}:C(ever) | unit + time",
        "{}:arm | unit + time",
        "{}:ever + C(unit) + C(time)",
        "{}:ever + ever | time",
    ],
)
def test_the_named_reference_is_left_out_of_a_product(frame, terms):
    formula = "y ~ " + terms.format("C(time, Treatment(2))")
    with quiet():
        res = pte.fe(formula, frame, unit="unit").fit()
    means = frame.groupby(["ever", "time"]).y.mean()
    gaps = means[1] - means[0]
    assert_allclose(res.params.filter(like="Treatment"), gaps.drop(2) - gaps[2])
    assert_allclose(res.predict(frame[:3]), res.fittedvalues[:3])


def test_a_row_as_a_series_a_dict_or_a_frame(frame):
    answers = pd.Categorical.from_codes(1 - frame.d, ["1. Yes", "2. No"], ordered=True)
    data = frame.assign(d=answers)
    res = pte.fe("y ~ d + C(k) + center(x) | unit + time", data).fit()
    assert "'d' is read as 1 for '1. Yes' and 0 for '2. No'" in flat(res.summary())
    for row in (data.iloc[4], data.iloc[4].to_dict(), data[4:5], frame[4:5]):
        assert_allclose(res.predict(row), res.fittedvalues[4])
    with pytest.raises(pte.PanelDataError, match="'d' has the value 2"):
        res.predict(frame[4:5].assign(d=2))


def test_labels_are_shown_when_a_third_is_left_out(frame):
    data = frame.assign(
        d=np.where(frame.k == 0, "unsure", np.where(frame.d, "yes", "no"))
    )
    res = pte.fe("y ~ d | unit", data, subset=data.k > 0).fit()
    assert "1 for 'yes' and 0 for 'no'" in flat(res.summary())


@pytest.mark.parametrize(
    "labels",
    [
        range(2001, 2009),
        [200109, 200110, 200111, 200112, 200201, 200202, 200203, 200204],
        pd.date_range("2001-09-30", periods=8, freq="ME"),
        [f"Q{1 + k % 4}{2010 + k // 4}" for k in range(8)],
    ],
)
def test_new_rows_follow_the_fitted_calendar(frame, labels):
    labels = pd.Series(labels)
    res = pte.fe(
        "y ~ lag(x) | unit", frame.assign(time=labels[frame.time].array), time="time"
    ).fit()
    new = pd.DataFrame({"unit": 0, "time": labels[[1, 3, 4, 6, 7]], "x": range(5)})
    expected = res.fixed_effects()["unit"][0] + res.params.iloc[0] * np.array(
        [np.nan, np.nan, 1, np.nan, 3]
    )
    assert_allclose(res.predict(new), expected)


def test_a_lag_of_a_column_that_units_lack_is_a_warning(frame):
    with warned("'lag.x.' is missing in every row of 2 units"):
        data = frame.assign(x=frame.x.mask(frame.unit < 2))
        pte.fe("y ~ d + lag(x) | unit + time", data).fit()
    short = frame[(frame.unit > 0) | (frame.time == 0)]
    res = pte.fe("y ~ d + lag(x) | unit + time", short).fit()
    assert "missing in every row of 1 unit" in flat(res.summary())


def test_years_as_the_unit_of_nameless_arrays(frame):
    years, ids = frame.time.to_numpy() + 2001, frame.unit.to_numpy()
    with warned("look swapped"):
        pte.FixedEffects(frame.y, frame[["d"]], unit=years, time=ids).fit()


def test_clusters_that_are_spelt_twice(frame):
    states = frame.unit.map("New York {}".format).mask(frame.index == 0, "NewYork  3")
    for groups in ("state", states.to_numpy()):
        with warned("labels that differ only in case or space"):
            model = pte.fe("y ~ d | unit", frame.assign(state=states))
            model.fit(cov_kwds={"groups": groups})


def test_threads_leave_the_warning_filters_alone(frame):
    pte.fe("y ~ d + C(k) | unit", frame)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    texts = [f"y ~ d + C(k + {j}) + I(x * {j}) | unit" for j in range(1, 41)]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda text: pte.fe(text, frame), texts))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


@pytest.mark.parametrize(
    "term", ["bs(x, df=10**6)", "poly(x, 10**6)", "cr(x, 10**6)", "lags(x, 1, 10**9)"]
)
def test_a_term_past_a_limit(frame, term):
    with pytest.raises(pte.PanelDataError, match="past the limits"):
        pte.fe(f"y ~ d + {term} | unit + time", frame)


def test_dummies_that_the_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 5e8)
    frame = random_panel(0, units=3_000, gaps=0)
    with pytest.raises(pte.PanelDataError, match="free 0.5 GB.*behind the bar"):
        pte.fe("y ~ d + C(unit)", frame)


def test_a_continuous_time():
    frame = random_panel(0, units=4_000, gaps=0).rename(columns={"x": "clock"})
    for model in (pte.hfe, pte.gme, pte.crc):
        with pytest.raises(
            pte.PanelDataError, match="up to 3,000 periods, but 'clock'"
        ):
            model("y ~ d | unit + clock" + " | z" * (model == pte.hfe), frame)
    with pytest.raises(pte.PanelDataError, match="'clock'.*the limit is"):
        pte.plot_treatment("y ~ d | unit + clock", frame)
    with pytest.raises(pte.IdentificationError, match="'clock' differ between units"):
        pte.fe("y ~ d | unit + clock", frame).fit()


def test_a_simulation_past_the_limit():
    with pytest.raises(pte.PanelDataError, match="limit of 100,000,000 rows"):
        pte.simulate.imai_kim(10**9, 5)
