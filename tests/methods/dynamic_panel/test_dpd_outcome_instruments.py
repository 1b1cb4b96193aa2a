"""Instruments that are built from the outcome, and hold the equation's error."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2000, 12)) + 0.3 * rng.normal(size=(2000, 1))
    for t in range(1, 12):
        y[:, t] += 0.3 * y[:, t - 1]
    unit, year = np.divmod(np.arange(2000 * 7), 7)
    y = y[:, 5:].ravel()
    return pd.DataFrame({"id": unit, "year": year, "y": y, "level": np.exp(y)})


@pytest.mark.parametrize(
    ("third", "options"),
    [
        ("lag(y)", {}),
        ("lag(y, 2)", {"system": True}),
        ("lag(y, 2)", {"transform": "orthogonal"}),
        ("lags(np.exp(y), 1)", {}),
    ],
)
def test_they_are_refused(data, third, options):
    with pytest.raises(pte.PanelDataError, match="cannot be"):
        pte.dpd(f"y ~ lag(y) | id + year | {third}", data, **options)


def test_the_outcome_is_recognised_under_a_logarithm(data):
    with pytest.raises(pte.PanelDataError, match=r"Start at lags\(level, 2\)"):
        pte.dpd("np.log(level) ~ lag(np.log(level)) | id + year | lags(level, 1)", data)


@pytest.mark.parametrize("third", ["lag(y, 2)", "lags(y, 2, 4)", "lags(lag(y), 1)"])
def test_those_from_the_second_lag_on_find_the_truth(data, third):
    res = pte.dpd(f"y ~ lag(y) | id + year | {third}", data).fit()
    assert abs(res.params["lag(y)"] - 0.3) < 3 * res.bse["lag(y)"] < 0.25


@pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
@pytest.mark.parametrize(
    "options", [{}, {"system": True}, {"transform": "orthogonal"}, {"collapse": True}]
)
@pytest.mark.parametrize(
    ("with_leads", "with_lags"),
    [
        ("lead(y) ~ x + y | id + year", "y ~ lag(x) + lag(y) | id + year"),
        (
            "lead(lead(y)) ~ x + lead(y) | id + year",
            "y ~ lag(x, 2) + lag(y) | id + year",
        ),
        (
            "lead(np.log(level)) ~ np.log(level) | id + year | lags(lead(np.log(level)), 2, 3)",
            "y ~ lag(y) | id + year | lags(y, 2, 3)",
        ),
    ],
)
def test_a_model_with_leads_equals_that_with_lags(data, with_leads, with_lags, options):
    frame = data[:1400].assign(x=np.random.default_rng(1).normal(size=1400))
    led, lagged = (pte.dpd(f, frame, **options).fit() for f in (with_leads, with_lags))
    assert led.n_instruments == lagged.n_instruments
    np.testing.assert_allclose(led.params, lagged.params, rtol=1e-7)
    np.testing.assert_allclose(led.bse, lagged.bse, rtol=1e-7)


def test_a_lead_inside_the_outcome_is_refused(data):
    with pytest.raises(pte.PanelDataError, match=r"Put lead\(\) outermost"):
        pte.dpd("np.log(lead(level)) ~ np.log(level) | id + year", data)
