"""lags() and event(), which give several columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet, warned


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, year = np.repeat(np.arange(60), 10), np.tile(np.arange(2000, 2020, 2), 60)
    start = rng.choice([2006, 2010, 2014, np.nan], 60)[unit]
    data = pd.DataFrame({"unit": unit, "year": year, "since": (year - start) / 2})
    data["d"] = (data.since >= 0).astype(int)
    data["x"] = rng.normal(size=600)
    data["y"] = 9 + data.d + rng.normal(size=600)
    return data.sample(frac=1, random_state=0)


def fit(terms, data, outcome="y"):
    return pte.fe(f"{outcome} ~ {terms} | unit + year", data).fit()


def test_lags_are_the_single_lags(frame):
    res = fit("d + lags(x, 1, 2)", frame)
    pd.testing.assert_series_equal(
        res.params, fit("d + lag(x, 1) + lag(x, 2)", frame).params
    )


@pytest.mark.parametrize(
    ("arguments", "times"),
    [
        ("-3, 2", [-3, -2, 0, 1, 2]),
        ("-3, last=1, ref=-2", [-3, -1, 0, 1]),
        ("-3, 1, ref=[-3, -1]", [-2, 0, 1]),
        ("0, 2", [0, 1, 2]),
    ],
)
def test_event_equals_dummies_made_by_hand(frame, arguments, times):
    people = pd.concat([frame, frame.assign(y=frame.x)])
    binned = people.since.clip(-3, times[-1])
    dummies = {f"e{j}": binned == k for j, k in enumerate(times)}
    res = fit(f"event(d, {arguments}) + x", people)
    expected = fit(" + ".join([*dummies, "x"]), people.assign(**dummies))
    assert list(res.params.index) == [*(f"d[{k}]" for k in times), "x"]
    assert_allclose(res.params, expected.params)
    assert list(res._panel.x.event_times.values()) == times


def test_event_times_that_no_row_has_are_left_out(frame):
    with warned(r"No row in use is at 'd\[7\]', 'd\[8\]'"):
        res = fit("event(d, -2, 8)", frame)
    assert_allclose(res.params, fit("event(d, -2, 6)", frame).params)


def test_doubtful_starts_and_reversals_warn(frame):
    early = frame.assign(d=frame.d.mask(frame.unit == 0, 1))
    with warned("In 1 unit .* may have begun earlier"):
        fit("event(d, -2, 2)", early)
    with warned("returns to 0"):
        fit("event(d, -2, 2)", frame.assign(d=frame.d.mask(frame.since == 2, 0)))


def test_the_users_own_event_and_lags_keep_their_meaning(frame):
    def lags(x, power):
        return x**power

    data = frame.assign(event=frame.d)
    res = pte.fe("y ~ event + lags(x, 2) | unit + year", data).fit()
    assert_allclose(res.params, fit("d + I(x**2)", frame).params)
    assert "event[0]" in fit("event(event, -2, 2)", data).params


def test_the_panel_knows_its_lags(frame):
    terms = "d + lag(d) + lead(d) + d:x + lags(np.log(y), 1, 2) + np.log(lag(y, 3)) + x"
    with quiet():
        panel = fit(terms, frame, "np.log(y)")._panel
    assert panel.treatment_lags == {"d": 0, "lag(d)": 1, "lead(d)": -1}
    assert list(panel.outcome_lags.values()) == [1, 2, 3]
    assert panel.built_from_treatment(panel.x) == ["lag(d)", "lead(d)", "d:x"]
    assert len(panel.built_from_outcome(panel.x)) == 2


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("event(d)", r"event\(d, -5, 4, ref=-1\)"),
        ("event(d, -2, 2, ref=-7)", "ref=-2"),
        ("event(x, -2, 2)", "must be binary"),
        ("d + lags(x, 3, 1)", "`last`"),
        ("d + lags(x, 1, 10**9)", "past the limits"),
        ("d + np.log(lags(x, 1, 2))", "term of its own"),
    ],
)
def test_refusals(frame, terms, message):
    with pytest.raises(pte.PanelDataError, match=message):
        fit(terms, frame)
