"""The operator ``adopted(first)``, against a treatment column made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import statsmodels_panelte as pte
from statsmodels_panelte.panel.read import Needs, read_panel
from statsmodels_panelte.panel.source import Source

STARTS = np.array([3, 5, np.inf, 6, np.inf, 4] * 5)
MONTHS = pd.period_range("1999-09", periods=8, freq="M")
SPELLINGS = {
    "years": lambda t: 2000 + t,
    "biennial": lambda t: 2000 + 2 * t,
    "dates": lambda t: MONTHS[t].to_timestamp(),
    "zoned": lambda t: MONTHS[t].to_timestamp().tz_localize("Asia/Tokyo"),
    "periods": lambda t: MONTHS[t],
    "text": lambda t: MONTHS[t].strftime("%b %Y"),
    "waves": lambda t: f"wave {t + 6}",
    "month first": lambda t: int(MONTHS[t].strftime("%m%Y")),
}


def frame(spell=SPELLINGS["years"], never=None):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(rng.permutation(8 * len(STARTS)), 8)
    d = (t >= STARTS[unit]) * 1.0
    first = [never if np.isinf(g) else spell(int(g)) for g in STARTS[unit]]
    y = d + rng.normal(size=len(d))
    time = [spell(int(own)) for own in t]
    return pd.DataFrame(
        {"id": unit, "t": t, "time": time, "first": first, "d": d, "y": y}
    )


def panel_of(df, term="adopted(first)"):
    return read_panel(Source(f"y ~ {term} | id + time", df), Needs("test"))


@pytest.mark.parametrize("never", [None, 0, np.inf])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_the_periods(spelling, never):
    df = frame(SPELLINGS[spelling], never)
    df = df[(df.t != 3) | (df.id != 0)]  # unit 0 is not seen when it starts
    panel = panel_of(df)
    assert_array_equal(panel.d, df.d.to_numpy()[panel.rows])
    assert_array_equal(panel.cohorts, STARTS)
    assert_array_equal(panel.take(panel.unit.codes > 3).cohorts, STARTS[4:])
    assert_array_equal(panel_of(df, "d").cohorts, np.r_[4, STARTS[1:]])


def test_starts_between_and_outside_the_periods():
    df = frame(SPELLINGS["biennial"])
    df["first"] = df.id.map({0: 2003, 1: 1996, 2: 2016, 3: 2000, 4: 9999})
    assert_array_equal(panel_of(df).cohorts[:6], [2, -2, np.inf, 0, np.inf, np.inf])


def test_zero_is_a_start_where_it_is_a_period():
    assert_array_equal(panel_of(frame(lambda t: t - 3)).cohorts, STARTS)


@pytest.mark.parametrize("time", ["dates", "zoned", "periods"])
@pytest.mark.parametrize("first", ["dates", "periods", "text"])
def test_dates_of_another_type(time, first):
    df = frame(SPELLINGS[time]).assign(first=frame(SPELLINGS[first])["first"])
    assert_array_equal(panel_of(df).cohorts, STARTS)


def test_a_start_that_is_no_period_is_refused():
    with pytest.raises(pte.PanelDataError, match="'first' holds 'soon'"):
        panel_of(frame(never="soon"))


@pytest.mark.parametrize("model", [pte.fe, pte.wfe])
def test_models_agree_with_the_column(model):
    df = frame()
    own, by_hand = (
        model(f"y ~ {d} | id + time", df).fit() for d in ("adopted(first)", "d")
    )
    assert_allclose(own.params, by_hand.params)
    assert_allclose(own.bse, by_hand.bse)


def test_prediction_after_the_fitted_periods():
    df = frame()
    fit = pte.fe("y ~ adopted(first) | id", df[df.t < 6], time="time").fit()
    by_hand = pte.fe("y ~ d | id", df[df.t < 6]).fit()
    assert_allclose(fit.predict(df[df.t > 3]), by_hand.predict(df[df.t > 3]))


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    df = frame().sort_values("id").reset_index(drop=True)
    fit = pte.fe("y ~ adopted(first) | id + time", dd.from_pandas(df, 3)).fit()
    assert_allclose(fit.params, pte.fe("y ~ d | id + time", df).fit().params)


def test_the_users_own_name_keeps_its_meaning():
    df = frame()

    def adopted(x):
        return 2 * x

    slope = pte.fe("y ~ d | id", df).fit().params.iloc[0]
    assert_allclose(pte.fe("y ~ adopted(d) | id", df).fit().params, slope / 2)
    renamed = df.rename(columns={"d": "adopted"})
    assert_allclose(pte.fe("y ~ adopted | id", renamed).fit().params, slope)


def test_a_negative_code_for_never_and_its_cure():
    df = frame(never=-1)
    with pytest.warns(pte.PanelDataWarning, match="always treated") as caught:
        pte.fe("y ~ adopted(first) | id + time", df).fit()
    term = str(caught[0].message).partition("write ")[2].rstrip(".")
    assert_array_equal(panel_of(df, term).cohorts, STARTS)


def test_a_start_that_is_given_in_one_row_and_its_cure():
    df = frame()
    df["first"] = df["first"].where(df.time == df["first"])
    with pytest.warns(pte.PanelDataWarning, match=r"transform\('max'\)"):
        pte.fe("y ~ adopted(first) | id + time", df).fit()
    panel = panel_of(df.assign(first=df.groupby("id")["first"].transform("max")))
    assert_array_equal(panel.d, df.d.to_numpy()[panel.rows])


@pytest.mark.parametrize("name", ["id", "time"])
def test_an_empty_index_column_is_named(name):
    with pytest.raises(pte.PanelDataError, match=f"missing {name}"):
        panel_of(frame().assign(**{name: np.nan}))
