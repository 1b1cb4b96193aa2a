"""Ordering the periods, and the operators that follow them."""

import contextlib
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.columns.calendar import read_calendar
from statsmodels_panelte.formula.blocks import Part
from statsmodels_panelte.panel.source import Source
from tests.panels import random_panel, warned


def evaluate(text, frame):
    source = Source("y ~ d | unit + time", frame)
    return Part(source, text).block_with_gaps(np.arange(len(frame))).values[:, 0]


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.5]), st.booleans())
def test_operators_equal_a_lookup(seed, gaps, staggered):
    frame = random_panel(seed, units=20, periods=8, gaps=gaps)
    frame["time"] += 4 * frame.unit * staggered  # a sparse grid is searched, not stored
    frame.loc[frame.index[::11], "x"] = np.nan
    frame["place"] = frame.time.rank(method="dense")
    cell = frame.set_index(["unit", "place"]).x

    def back(k):
        return cell.reindex(
            list(zip(frame.unit, frame.place - k, strict=True))
        ).to_numpy()

    expected = {
        "lag(x)": back(1),
        "lag(x, k=2)": back(2),
        "lead(x)": back(-1),
        "diff(x, 2)": frame.x - back(2),
        "lagsum(x, 0, 1)": frame.x + back(1),
        "lag(np.exp(x))": np.exp(back(1)),
        "lead(lag(x, 1), 1)": np.where(
            frame.assign(p=frame.place + 1)
            .set_index(["unit", "p"])
            .index.isin(cell.index),
            frame.x,
            np.nan,
        ),
        "unit_mean(x)": frame.groupby("unit").x.transform("mean"),
    }
    for text, values in expected.items():
        assert_allclose(evaluate(text, frame), values, err_msg=text)


def test_fill_and_lagged_categories():
    frame = pd.DataFrame(
        {
            "unit": [1, 1, 1, 2],
            "time": [1, 2, 3, 3],
            "x": [5, None, 7, 8],
            "g": list("abab"),
        }
    )
    assert_allclose(evaluate("lag(x, fill=0)", frame), [0, 5, np.nan, 0])
    assert_allclose(evaluate("C(lag(g))", frame), [np.nan, 0, 1, np.nan])


def test_lags_see_rows_outside_the_subset_and_incomplete_rows():
    frame = random_panel(0, units=40, gaps=0)
    frame.loc[frame.time == 2, "y"] = np.nan
    res = pte.fe("y ~ lag(d) | unit", frame, time="time", subset=frame.time > 0).fit()
    assert res.dropped == {"outside the subset": 40, "missing y": 40}


MONTHS = pd.date_range("2001-10-01", periods=5, freq="MS")
ORDERED = [
    [2012, 2014, 2016],
    [-1.5, -1.0, -0.5],
    MONTHS,
    MONTHS + pd.offsets.MonthEnd(0),
    pd.date_range("2001-03-23", periods=5, tz="Europe/Oslo"),
    pd.bdate_range("2001-03-22", periods=5),
    list(MONTHS.date),
    pd.period_range("2001Q3", periods=5, freq="Q"),
    pd.Categorical(
        ["pre", "mid", "post"], ["pre", "mid", "post", "unused"], ordered=True
    ),
    ["9", " 10", "11.0"],
    ["2001Q3", "2001Q4", "2002Q1"],
    ["Q4 2001", "Q1 2002", "Q2 2002"],
    ["2001m11", "2001m12", "2002m1"],
    ["1998/99", "1999/00", "2000/01"],
    ["Dec-68", "Jan-69", "Feb-69"],
    ["Q42010", "Q12011", "Q22011"],
    [200111, 200112, 200201],
    [36892, 36923, 36951],
    [112001, 122001, 12002],
    [20011101, 20011201, 20020101],
    [11.2009, 12.2009, 1.201],
    ["FY98", "FY99", "FY00"],
    ["2001-III", "2001-IV", "2002-I"],
    ["2020-W52", "2020-W53", "2021-W01"],
    pd.Categorical(["2001m9", "2001m10", "2001m11"], ordered=True),
    pd.Categorical(["Mar", "Apr", "May"], ordered=True),
    ["wave 9", "Wave 10", "wave11"],
    ["01/01/2001", "01/01/2002", "01/01/2003"],
    ["13/04/2001", "13/05/2001", "13/06/2001"],
    *(
        MONTHS.strftime(f)
        for f in (
            "%Y-%m",
            "%b %Y",
            "%B %Y",
            "%m/%Y",
            "%Y-%m-%d",
            "%d%b%Y",
            "%b %d, %Y",
            "%Y-%m-%dT00:00:00Z",
        )
    ),
]


@pytest.mark.parametrize("labels", ORDERED, ids=lambda labels: str(labels[0]))
def test_periods_with_one_clear_order(labels):
    order = np.random.default_rng(0).permutation(2 * len(labels)) % len(labels)
    calendar = read_calendar(pd.Series(labels).iloc[order], "time")
    assert (calendar.disorder, calendar.even) == (None, True)
    assert calendar.periods.codes.tolist() == order.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ["pre", "mid", "post"],
        ["03/04/2001", "04/03/2001", "05/02/2001"],
        ["t-3", "t-2", "t-1"],
        ["wave -3", "wave -2", "wave -1"],
        ["Jan 29", "Jan 31", "Feb 02"],
        ["2001.9", "2001.10", "2001.11"],
        ["2001", "2002", "later"],
    ],
)
def test_text_without_a_clear_order_is_refused_only_where_order_matters(labels):
    frame = random_panel(0, units=60, periods=3)
    data = frame.assign(time=np.array(labels)[frame.time])
    with pytest.raises(pte.PanelDataError, match="'time'.*ordered categorical"):
        pte.wfe("y ~ d | unit + time", data)
    assert_allclose(
        *(pte.fe("y ~ d | unit + time", f).fit().params for f in (frame, data))
    )


@pytest.mark.parametrize(
    "labels", [[2000, 2001, 2005], ["2001Q1", "2001Q2", "2002Q1"], MONTHS[[0, 1, 4]]]
)
def test_uneven_periods_warn_only_where_a_lag_is_used(labels):
    frame = random_panel(0, units=60, periods=3)
    data = frame.assign(time=np.array(labels)[frame.time])
    pte.fe("y ~ d | unit + time", data).fit()
    with warned("unevenly spaced"):
        res = pte.fe("y ~ lag(d) | unit + time", data).fit()
    assert_allclose(res.params, pte.fe("y ~ lag(d) | unit + time", frame).fit().params)


TOKENS = [
    *re.findall(r"\w+", "2001 1999 03 4 12 31 Q Mar wave inf nan"),
    "9" * 20,
    *"0qT:-/.Z+e٣²",
]
labels = st.one_of(
    st.text(max_size=8),
    st.lists(st.sampled_from([*TOKENS, " "]), max_size=7).map("".join),
)


@settings(max_examples=400)
@given(st.lists(labels, min_size=1, max_size=4))
def test_any_text_gives_a_calendar_or_our_error(texts):
    with contextlib.suppress(pte.PanelDataError):
        periods = read_calendar(pd.Series(texts, dtype=object), "time").periods
        assert set(periods.codes) - {-1} == set(range(periods.size))


@pytest.mark.parametrize(
    "labels", [["1.1", "1.10"], ["01", "1"], ["A1", "a1"], ["9" * 20, "9" * 19 + "8"]]
)
def test_different_labels_never_become_one_period(labels):
    assert read_calendar(pd.Series(labels), "k").periods.size == 2


def test_stray_spaces_do_not_make_a_period():
    assert read_calendar(
        pd.Series(["2001", "2001 ", " 2002"]), "k"
    ).periods.codes.tolist() == [0, 0, 1]
