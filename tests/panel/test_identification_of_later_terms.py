"""A dropped dummy identifies no event study, wherever it is written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte


@pytest.fixture(scope="module")
def data():
    """All units adopt in the end, and the outcome has a trend but no effect."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(600), 10)
    x, z, e = rng.normal(size=(3, 600))
    columns = {"id": unit, "year": year, "x": x, "z": z, "p": z + e, "y": year / 2 + e}
    first = 2 + unit % 6
    return pd.DataFrame(columns).assign(
        first=first, d=1 * (year >= first), post=1 * (year >= 5)
    )


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (pte.fe, "y ~ x + {} + C(year) | id"),
        (pte.fe, "y ~ x + C(year) + {} | id"),
        (pte.fe, "y ~ x + {} | id + year"),
        (pte.fe, "y ~ {} | id + year | p ~ z"),
        (pte.dpd, "y ~ {} | id + year"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_an_unidentified_event_study_is_refused_and_the_cure_works(
    data, model, formula
):
    with pytest.raises(pte.IdentificationError, match=r"event study.*ref=\[-7, -1\]"):
        model(formula.format("event(d, -7, 7)"), data, time="year").fit()
    cured = formula.format("event(d, -7, 7, ref=[-7, -1])")
    res = model(cured, data, time="year").fit()
    assert abs(res.tvalues["d[7]"]) < 3


@pytest.mark.filterwarnings("ignore:Dropped as collinear")
def test_a_covariate_that_stands_in_for_a_dummy_is_named(data):
    with pytest.warns(pte.IdentificationWarning, match="'post' is not identified"):
        res = pte.fe("y ~ x + post + C(year) | id", data, time="year").fit()
    absorbed = pte.fe("y ~ x | id + year", data).fit()
    assert_allclose(res.params["x"], absorbed.params["x"])


def test_the_treatment_beside_its_own_event_study_is_named(data):
    never = data.assign(d=data["d"] * (data["id"] % 5 > 0))
    with pytest.raises(pte.IdentificationError, match="Remove 'd'"):
        pte.fe("y ~ d + event(d, -3, 3) | id + year", never).fit()


@pytest.mark.filterwarnings("ignore")
def test_2sls_names_the_spelling_that_makes_an_event_study(data):
    res = pte.fe("y ~ event(d, -3, 3) | id + year | p ~ z", data).fit()
    with pytest.raises(pte.PanelDataError, match="in brackets"):
        res.pretrend_test()
    cured = pte.fe("y ~ event(d, -3, 3) + [p ~ z] | id + year", data).fit()
    assert cured.pretrend_test().df_num == 2
    assert_allclose(cured.params[res.params.index], res.params)
