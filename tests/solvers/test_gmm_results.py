"""statsmodels runs the fits of hfe and crc, and its results object carries them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import GMM, GMMResults
from statsmodels.tools.numdiff import approx_fprime

import statsmodels_panelte as pte
from statsmodels_panelte.solvers.gmm import UnitGMM

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")

LEVELS = (
    pte.simulate.sakaguchi(600, 3).eval("site = unit // 5").eval("s = 1 + unit % 3")
)
SLOPES = (
    pte.simulate.graham_powell(600).eval("site = unit // 5").eval("s = 1 + unit % 3")
)
RAW = {"use_correction": False}


def hfe(**options):
    return pte.hfe("y ~ d + x1 | unit + time | w + x1", LEVELS, **options)


def crc(**options):
    return pte.crc("y ~ x | unit + time", SLOPES, **options)


@pytest.mark.parametrize("make", [hfe, crc])
def test_the_estimate_comes_out_of_fititer(make, monkeypatch):
    assert issubclass(UnitGMM, GMM)
    loop, before = UnitGMM.fititer, make().fit().params

    def nudged(*args, **kwargs):
        params, weights = loop(*args, **kwargs)
        return params * 1.01, weights

    monkeypatch.setattr(UnitGMM, "fititer", nudged)
    assert make().fit().params.iloc[1] == pytest.approx(1.01 * before.iloc[1])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (hfe, {}),
        (hfe, {"weights": "s", "pooled": True, "common_slopes": True}),
        (hfe, {"intercepts": False}),
        (hfe, {"gamma": 2.5}),
        (crc, {"weights": "s", "time_effects": "slopes"}),
        (crc, {"estimand": "all", "bandwidth": 0.5}),
        (crc, {"intercept": "common"}),
    ],
)
@pytest.mark.parametrize("clusters", [{}, {"groups": "site"}])
def test_statsmodels_own_formulas_give_our_numbers(make, options, clusters):
    classical = {"sandwich": "classical"} if make is hfe else {}
    res = make(**options).fit(cov_kwds=RAW | clusters, use_t=False, **classical)
    theirs, params = res.gmm_results, res.params.to_numpy()
    model = theirs.model
    assert isinstance(theirs, GMMResults)
    assert theirs.nobs == (120 if clusters else 600)
    assert_allclose(theirs.params, params)
    assert_allclose(theirs.conf_int(), res.conf_int())
    assert all(name in str(theirs.summary()) for name in res.params.index)

    slope = model.gradient_momcond(params)
    numeric = approx_fprime(params, model.momcond_mean, centered=True)
    assert_allclose(slope, numeric, atol=1e-6)
    assert_allclose(slope.T @ theirs.weights @ model.momcond_mean(params), 0, atol=1e-8)
    stock = theirs.calc_cov_params(
        model.momcond(params), slope, has_optimal_weights=False
    )
    assert_allclose(np.sqrt(stock.diagonal()), res.bse, 1e-6)
    if make is hfe:
        ours = res.jtest()
        assert_allclose(theirs.jtest(), [ours.statistic, ours.pvalue, ours.df])
        if "weights" not in options:
            assert theirs.q * theirs.nobs == pytest.approx(ours.statistic)


def test_it_takes_the_fits_covariance_and_names():
    res = hfe().fit("bootstrap", {"reps": 5}, method="iterated")
    assert_allclose(res.gmm_results.bse, res.bse)
    assert_allclose(res.gmm_results.t_test("gamma = 1").sd, res.bse["gamma"])


def test_j_is_missing_for_a_reason_with_too_few_clusters():
    res = hfe().fit(cov_kwds={"groups": LEVELS.unit % 3})
    with pytest.warns(pte.PanelWarning, match="so J is NaN"):
        assert np.isnan(res.gmm_results.jval)
