"""Units that adopt just after the sample, and already respond within it."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def data():
    """The effect is one. In the period before treatment the outcome rises by five."""
    unit, period = np.divmod(np.arange(40 * 8), 8)
    year, first = 2000 + period, np.array([2005, 2008, 9999, 0])[unit % 4]
    y = unit + period + 5 * (year == first - 1) + ((year >= first) & (first > 0))
    noise = np.random.default_rng(0).normal(scale=1e-3, size=len(y))
    return pd.DataFrame({"id": unit, "year": year, "first": first, "y": y + noise})


@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        ({}, 10),
        ({"estimator": "imputation"}, 10),
        ({"controls": "never"}, 80),
        ({"estimator": "synthetic"}, 80),
    ],
)
def test_anticipating_rows_are_no_controls(data, options, dropped):
    model = pte.did("y ~ adopted(first) | id + year", data, anticipation=1, **options)
    res = model.fit()
    assert res.params["adopted(first)[2]"] == pytest.approx(1, abs=0.01)
    text = " ".join(str(res.summary()).split())
    assert f"{dropped} rows (may anticipate" in text


def test_without_anticipation_they_are_never_treated(data):
    never = data.assign(first=data["first"].where(data["first"] == 2005))
    late, plain = (
        pte.did("y ~ adopted(first) | id + year", frame).fit()
        for frame in (data, never)
    )
    pd.testing.assert_series_equal(late.params, plain.params)


def test_msm_sends_an_adoption_to_did(data):
    with pytest.raises(pte.IdentificationError, match=r"did\('y ~ adopted\(first\)"):
        pte.msm(
            "y ~ adopted(first) | id",
            data,
            time="year",
            propensity="adopted(first) ~ 1",
        )
