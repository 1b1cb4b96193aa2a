"""Every model has intervals for few treated clusters, and warns of a single one."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_panelte as pte
from statsmodels_panelte.inference import cautions
from statsmodels_panelte.support.cautions import held_warnings
from tests.contract.cases import make_frame
from tests.panels import quiet

BOTH = "y ~ d | unit + time"
MSM = {"time": "time", "propensity": "d ~ 1"}
CALLS = {
    "crc": lambda f, **k: pte.crc(BOTH, f, **k),
    "gme": lambda f, **k: pte.gme("y ~ d | unit", f, folds=1, **k),
    "pairs": lambda f, **k: pte.msm(
        "y ~ d | unit", f, estimator="pairs", outcomes="all", gap=2, **MSM, **k
    ),
    "msm": lambda f, **k: pte.msm("y ~ d | unit", f, outcomes="all", **MSM, **k),
    "hfe": lambda f, **k: pte.hfe("y ~ d | unit", f, gamma=1.0, pooled=True, **k),
    "feglm": lambda f, **k: pte.feglm("count ~ d | unit", f, family="poisson", **k),
    "2SLS": lambda f, **k: pte.fe("y ~ 1 | unit + time | dose ~ d", f, **k),
}


@pytest.fixture(scope="module")
def few():
    """Five of 30 units switch on and off."""
    frame = make_frame(units=30, periods=8)
    d = (frame.unit < 5) * ((frame.unit + frame.time) % 3 == 0) * 1
    count = np.random.default_rng(0).poisson(20, len(frame))
    return frame.assign(d=d, count=count, dose=d + frame.v / 10)


def test_every_model_takes_crv2(case, frame):
    with quiet():
        model = case.make(frame)
        plain, corrected = model.fit(), model.fit("cluster-crv2")
    assert corrected.use_t
    assert corrected.cov_type == "cluster-crv2"
    assert_allclose(corrected.effects().std_err, plain.effects().std_err, rtol=0.05)


@pytest.mark.parametrize("name", ["crc", "gme"])
def test_the_default_is_the_formula(few, name):
    with quiet():
        res = CALLS[name](few, weights="w").fit()
    influence = res.influence["d"]
    h = (few.w * (few.unit < 5)).groupby(few.unit).first()[influence.index]
    h /= h.sum()
    assert_allclose(res.bse["d"] ** 2, np.sum(influence**2 / (1 - h)))
    scaled = (h / np.sqrt(1 - h)).to_numpy()[:, None] * (np.eye(len(h)) - h.to_numpy())
    omega = scaled @ scaled.T
    df = omega.trace() ** 2 / np.sum(omega**2)
    assert_allclose(res.pvalues["d"], 2 * stats.t.sf(abs(res.tvalues["d"]), df), 1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_five_treated_units_give_about_four_degrees_of_freedom(few, name):
    with held_warnings() as found:
        res = CALLS[name](few).fit("cluster-crv2")
    assert 3.5 < res.df_resid_inference < 4.001
    assert not [w for w in found if w.category is pte.FewClustersWarning]


@pytest.mark.parametrize("name", CALLS)
def test_one_treated_cluster_warns_or_is_refused(few, name):
    fit = partial(CALLS[name](few).fit, "cluster-crv2", cluster=few.unit.clip(lower=4))
    if name in ("gme", "pairs", "msm", "feglm"):  # only the movers have any influence
        with pytest.raises(pte.IdentificationError, match=r"one cluster|few clusters"):
            fit()
        return
    with held_warnings() as found:
        fit()
    assert any(w.is_a(cautions.one_treated_cluster) for w in found)


def test_a_continuous_treatment_counts_the_units_that_hold_its_variation(few):
    frame = few.assign(dose=few.v * np.where(few.unit < 4, 1, 0.01))
    with quiet():
        assert pte.gme("y ~ dose | unit", frame, folds=1).fit().df_resid_inference < 3.1


def test_one_large_inverse_probability_weight_leaves_one_degree_of_freedom():
    frame = make_frame(units=400, periods=2)
    last = frame.time == frame.time.max()
    frame["d"] = 1 * (frame.v + 0.3 * np.random.default_rng(1).logistic(size=800) > 0)
    frame.loc[last & (frame.unit == 0), ["d", "v"]] = 1, -3.5
    with quiet():
        res = pte.msm(
            "y ~ d", frame, unit="unit", time="time", propensity="d ~ v"
        ).fit()
    assert res.effective_sample_size < 2
    assert res.df_inference["d"] < 1.5


def test_derived_estimates_and_joint_tests_have_their_own_degrees_of_freedom(few):
    with quiet():
        res = CALLS["crc"](few).fit()
    assert res.df_inference.iloc[-1] == 29  # all the units inform the period shifts
    shifts = np.eye(len(res.params))[2:]
    assert_allclose(res.time_effects_test().pvalue, res.wald_test(shifts).pvalue)
    row = res.effects(population="treated").iloc[0]
    assert 2.77 < (row.ci_high - row.estimate) / row.std_err < 3  # t on just under 4
