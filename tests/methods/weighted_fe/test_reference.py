"""Published and peer values: R's wfe 1.9.1, PanelMatch 3.1.1, and literal versions."""

import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import RAW, quiet, warned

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
        (DID, {}, [0.02309178], 8, [0.032902]),
        (DID, {"estimand": "art"}, [-0.029226], 6, []),
        (DID, {"estimand": "ate"}, [0.026123], 6, []),
        (DID, {"caliper": 0.2}, [0.044827], 6, []),
        (
            DID,
            {"lags": 2, "leads": 2},
            [0.03441497, 0.00148106, 0.01919704],
            8,
            [0.041941, 0.042384, 0.045254],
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
            [0.031364, 0.060817],
        ),
    ],
)
def test_two_way_designs(wagepan, formula, options, params, digits, errors):
    with quiet():
        res = pte.wfe(formula, wagepan, **options).fit(cov_kwds=RAW)
    assert_allclose(res.params, params, atol=0.5 * 10**-digits, rtol=0)
    assert_allclose(res.bse[: len(errors)], errors, atol=5e-7, rtol=0)


def test_democracy(replication):
    data, formula = replication("democracy.csv"), "y ~ dem | wbcode2 + year"
    with quiet():
        res = pte.wfe(formula, data).fit(cov_kwds=RAW)
        event = pte.wfe(formula, data, lags=4, leads=4).fit()
    assert res.params["dem"] == pytest.approx(-1.20423408, abs=5e-9)
    assert res.bse["dem"] == pytest.approx(0.693331, abs=5e-7)
    expected = [-1.21352881, -1.45937064, -1.15051402, -0.70853437, -0.90272308]
    assert list(event.params.index) == [f"dem[{f}]" for f in range(5)]
    assert_allclose(event.params, expected, atol=5e-9, rtol=0)
    assert event.average_effect().estimate.item() == pytest.approx(-1.0869342, abs=5e-8)


CASTLE = "l_homicide ~ post | sid + year"
CLEAN = {"controls": "not_yet", "balanced": False}


@pytest.fixture(scope="module")
def castle():
    data = pytest.importorskip("causaldata").castle.load_pandas().data
    dummies = data.filter(regex=r"^r20\d\d\d$")
    return data.assign(region=dummies.idxmax(axis=1).str[-1])


def assert_float32(actual, expected):
    assert_allclose(actual[: len(expected)], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("leads", [4, "all"])
def test_castle_is_callaway_and_santanna(castle, leads):
    with warned(r"one cluster switches in the comparisons for 'post\[4\]'"):
        res = pte.wfe(CASTLE, castle, leads=leads, placebo=5, **CLEAN).fit(cov_kwds=RAW)
    assert list(res.params.index) == [f"post[{f}]" for f in (-5, -4, -3, -2, *range(5))]
    assert_float32(res.params[4:], [0.010336, 0.014900, 0.030655, -0.000755, 0.232219])
    assert_float32(res.bse[4:], [0.068425, 0.042839, 0.051185, 0.048692])
    assert_float32(res.params[3::-1], [-0.102576, -0.037425, -0.040335, -0.087187])
    assert_float32(res.bse[3::-1], [0.043535, 0.045385, 0.062648, 0.060037])
    assert_float32(res.average_effect().iloc[0], [0.017412, 0.039620])
    assert list(res.switcher_effects().count()[4:]) == [21, 20, 18, 14, 1]


def test_castle_against_the_never_treated(castle):
    with quiet():
        model = pte.wfe(CASTLE, castle, leads=4, controls="never", balanced=False)
        res = model.fit(cov_kwds=RAW)
    assert_float32(res.params, [0.014334, 0.014622, 0.033199, 0.000897, 0.232219])
    assert_float32(res.bse, [0.060522, 0.044002, 0.051767, 0.049291])
    assert_float32(res.average_effect().iloc[0], [0.019403])


def test_castle_within_regions(castle):
    formula = "l_homicide ~ post | sid + region:year"
    with quiet():
        res = pte.wfe(formula, castle, lags=4, leads=3).fit(cov_kwds=RAW)
    assert_float32(res.params, [0.044877, -0.008328, -0.019284, -0.009917])
    assert_float32(res.bse, [0.047526, 0.055834, 0.055762, 0.047760])
    clean = pte.wfe(formula, castle, leads=3, **CLEAN).fit()
    assert_float32(clean.params, [0.007513, 0.033100, 0.047965, 0.014178])


def test_organ_donations():
    data = pytest.importorskip("causaldata").organ_donations.load_pandas().data
    data["d"] = (data.State == "California") & (data.Quarter_Num >= 4)
    with warned("Only one State switches"):
        res = pte.wfe("Rate ~ d | State + Quarter", data, leads=1).fit()
    assert_allclose(res.params, [-0.0216, -0.0203], atol=5e-5)
    assert (res.cov_type, res.df_resid_inference) == ("placebo", 25)
