"""What a model may ask of the reader."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import statsmodels_panelte as pte
from statsmodels_panelte.panel.read import Needs, read_panel
from statsmodels_panelte.panel.source import Source
from tests.panels import random_panel


@pytest.fixture(scope="module")
def frame():
    data = random_panel(0, units=40).reset_index(drop=True)
    return data.assign(region=data.unit % 3)


@pytest.mark.parametrize("effect", ["region:time", "time:region", "region^time"])
def test_a_crossed_effect_gives_the_period_and_the_strata(frame, effect):
    source = Source(f"y ~ d | unit + {effect}", frame)
    panel = read_panel(source, Needs("m", time="lags", strata=True))
    assert panel.time.name == "time"
    assert_array_equal(panel.strata.codes, frame.region[panel.rows])


def test_repeated_rows_share_a_history(frame):
    needs = Needs("m", time="lags", treatment_lags=(2,), repeated_rows=True)
    frame = frame.assign(y=frame.y.mask(frame.index == 0))
    people = pd.concat([frame, frame.assign(d=np.nan)])
    single, double = (
        read_panel(Source("y ~ d | unit + time", f), needs) for f in (frame, people)
    )
    assert_array_equal(single.blocks["history"].values, double.blocks["history"].values)
    with pytest.raises(pte.PanelDataError, match="differ in 'd'"):
        read_panel(Source("y ~ d | unit + time", people.fillna({"d": 1})), needs)


def test_slopes_and_further_columns_follow_the_rows(frame):
    data = frame.assign(z=frame.z.mask(frame.index % 9 == 0))
    source = Source("y ~ d | unit[time, x] + time", data, weights=data.x**2)
    columns = (("offset", source.adopt(data.z.to_numpy(), "offset")),)
    panel = read_panel(
        source, Needs("m", slopes=True, row_weights=True, columns=columns)
    )
    assert panel.dropped == {"missing offset": data.z.isna().sum()}
    for part in (panel, panel.resample(panel.unit, np.arange(panel.unit.size) % 3)):
        assert_array_equal(part.effects[0].slopes, data.loc[part.rows, ["time", "x"]])
        assert_array_equal(part.columns["offset"], data.z[part.rows])
    with pytest.raises(pte.PanelDataError, match="own slope on 'time'.*Use fe"):
        pte.gme("y ~ d | unit[time]", frame)


def test_spells_see_rows_outside_the_subset(frame):
    data = frame.assign(d=frame.d.mask(frame.index % 7 == 0))
    source = Source("y ~ d | unit + time", data, subset=data.time < 3)
    panel = read_panel(source, Needs("m", time="lags", treatment_spells=True))
    expected = []
    for row in data.loc[panel.rows].itertuples():
        other = data[(data.unit == row.unit) & (data.d == 1 - row.d)].time - row.time
        same = data[(data.unit == row.unit) & (data.d == row.d)].time - row.time
        lasts = min(other[other > 0], default=np.inf)
        expected.append([lasts, len(other) > 0, max(same[same < lasts])])
    assert_array_equal(panel.blocks["spells"].values, expected)
