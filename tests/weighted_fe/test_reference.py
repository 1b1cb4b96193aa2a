"""Published and peer values: R's wfe 1.9.1, PanelMatch 3.1.1, and literal versions."""

import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import RAW, warned

DID = "lwage ~ union | nr + year"
BEFORE_AFTER = {"time": "year", "design": "before_after"}


@pytest.mark.parametrize(
    ("formula", "options", "params", "errors"),
    [
        ("lwage ~ union | nr", {}, [0.066975], [0.02628]),
        ("lwage ~ union | nr", {"estimand": "att"}, [0.109454], [0.02723]),
        (
            "lwage ~ union + married + hours | nr",
            {},
            [0.059719, 0.268982, -0.000101],
            [0.02495, 0.03028],
        ),
        ("lwage ~ union | year", {"unit": "nr"}, [0.183716], [0.02960]),
        ("lwage ~ union | nr", BEFORE_AFTER, [0.043342], [0.02223]),
        (
            "lwage ~ union | nr",
            {**BEFORE_AFTER, "estimand": "att"},
            [0.100674],
            [0.03166],
        ),
    ],
)
def test_one_way_designs_match_r(wagepan, formula, options, params, errors):
    res = pte.wfe(formula, wagepan, **options).fit()
    assert_allclose(res.params, params, atol=5e-7, rtol=0)
    assert_allclose(res.bse[: len(errors)], errors, rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "params", "digits", "errors"),
    [
        (DID, {}, [0.02309178], 8, [0.032699]),
        (DID, {"estimand": "art"}, [-0.029226], 6, []),
        (DID, {"estimand": "ate"}, [0.026123], 6, []),
        (DID, {"caliper": 0.2}, [0.044827], 6, []),
        (
            DID,
            {"lags": 2, "leads": 2},
            [0.03441497, 0.00148106, 0.01919704],
            8,
            [0.041341, 0.041591, 0.044777],
        ),
        (
            DID,
            {"lags": 2, "leads": 2, "estimand": "art"},
            [-0.04089694, -0.01087476, 0.02017987],
            8,
            [],
        ),
        (DID, {"design": "twoway"}, [0.082520], 6, []),
        (
            "lwage ~ union + married + hours | nr + year",
            {},
            [0.023189, 0.116010, -0.000228],
            6,
            [0.031167, 0.060789],
        ),
    ],
)
def test_two_way_designs(wagepan, formula, options, params, digits, errors):
    res = pte.wfe(formula, wagepan, **options).fit(cov_kwds=RAW)
    assert_allclose(res.params, params, atol=0.5 * 10**-digits, rtol=0)
    assert_allclose(res.bse[: len(errors)], errors, atol=5e-7, rtol=0)


def test_democracy(replication):
    data, formula = replication("democracy.csv"), "y ~ dem | wbcode2 + year"
    with warned("switchers per period"):
        res = pte.wfe(formula, data).fit(cov_kwds=RAW)
        event = pte.wfe(formula, data, lags=4, leads=4).fit()
    assert res.params["dem"] == pytest.approx(-1.20423408, abs=5e-9)
    assert res.bse["dem"] == pytest.approx(0.652575, abs=5e-7)
    expected = [-1.21352881, -1.45937064, -1.15051402, -0.70853437, -0.90272308]
    assert list(event.params.index) == [f"dem[{f}]" for f in range(5)]
    assert_allclose(event.params, expected, atol=5e-9, rtol=0)
