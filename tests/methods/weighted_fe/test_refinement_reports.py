"""What a refinement says of itself, and the tests for one treated unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.methods.weighted_fe.refinements import reporting
from statsmodels_panelte.support.cautions import held_warnings

TWO = "y ~ d | unit + time"


def long(**columns):
    unit, time = np.indices(columns["y"].shape).reshape(2, -1)
    wide = {k: np.broadcast_to(v, columns["y"].shape) for k, v in columns.items()}
    flat = {k: 1.0 * v.ravel() for k, v in wide.items()}
    return pd.DataFrame({"unit": unit, "time": time, **flat})


def parallel(gap, through_x=0):
    """Parallel trends and no effect; the switchers are higher by `gap`, and by their x."""
    rng = np.random.default_rng(0)
    treated = rng.random((1500, 1)) < 0.4
    x = rng.normal(size=(1500, 1)) + through_x * treated
    y = rng.normal(size=(1500, 1)) + gap * treated + through_x * x
    d = treated & (np.arange(5) >= 3)
    return long(y=y + rng.normal(size=(1500, 5)), d=d, x=x)


def fit(formula, frame, **options):
    with held_warnings() as found:
        res = pte.wfe(formula, frame, **options).fit()
    return res, [c for c in found if c.is_a(reporting.matched_across_levels)]


@pytest.mark.parametrize(
    ("third", "options"),
    [
        (" | x", {"refine": "weighting"}),
        (" | lag(x)", {"refine": "entropy", "lags": 3}),
        (" | x + lag(y, 2)", {"refine": "mahalanobis", "adjust": True}),
        ("", {"caliper": 0.2}),
    ],
)
def test_regression_to_the_mean_is_measured_and_did_is_free_of_it(third, options):
    frame = parallel(gap=1)
    res, (caution,) = fit(TWO + third, frame, **options)
    assert caution.values["gap"] == pytest.approx(1, abs=0.2)
    if "lag(y" not in third:
        moved = res.params["d"] - pte.wfe(TWO, frame).fit().params["d"]
        assert caution.values["change"] == pytest.approx(moved, abs=0.05)
    formula = caution.values["formula"]
    assert formula == ("y ~ d + x | unit + time" if third else TWO)
    row = pte.did(formula, frame).fit().average_effect().iloc[0]
    assert row.ci_low < 0 < row.ci_high


@pytest.mark.parametrize("through_x", [0, 1])
def test_no_warning_without_a_gap_beyond_the_covariates(through_x):
    res, found = fit(TWO + " | x", parallel(0, through_x), refine="entropy", lags=2)
    assert not found
    assert "Matched on: y in the 2 periods before the switch; and x." in str(
        res.summary()
    )


def one_treated(effect=0.0, units=41, seed=0):
    rng = np.random.default_rng(seed)
    d = (np.arange(units)[:, None] == 0) & (np.arange(10) >= 6)
    return long(y=rng.normal(size=(units, 10)).cumsum(axis=1) + effect * d, d=d)


def synthetic(frame, **options):
    options = {"refine": "synthetic", "lags": 6, "leads": 3} | options
    return fit(TWO, frame, **options)[0]


def test_no_pvalue_is_below_what_the_placebos_can_show():
    res = synthetic(one_treated(effect=50))
    for pvalues in (
        res.pvalues,
        res.effects().pvalue,
        res.placebo_pvalues(),
        res.average_effect().pvalue,
        res.t_test("d[1] = 0").pvalue,
        res.wald_test("d[0] = d[1] = 0").pvalue,
    ):
        assert_allclose(pvalues, 1 / 41)


def test_an_interval_holds_the_values_that_the_ranks_do_not_reject():
    res = synthetic(one_treated())
    low, high = res.conf_int().loc["d[2]"]
    assert_allclose(res.effects().loc["d[2]", ["ci_low", "ci_high"]], [low, high])
    for effect, rejected in [
        (high - 1e-6, False),
        (high + 1e-6, True),
        (low - 1e-6, True),
    ]:
        shifted = synthetic(one_treated(effect=-effect))
        assert (shifted.placebo_pvalues()["d[2]"] <= 0.05) == rejected
    band = res.effects(simultaneous=True)
    assert (band.ci_high >= res.effects().ci_high - 1e-9).all()


def test_the_matched_periods_are_counted():
    frame = one_treated()
    res = synthetic(frame)
    assert res._facts()["Periods (time)"] == "10"
    assert res.sample[frame.unit == 0].all()
    donors = res.matched_set(0, 6).set_index("unit").weight
    before = frame[frame.time == 5].set_index("unit").y
    gap = before[0] - donors @ before[donors.index]
    assert f"is {abs(gap):.4g} " in " ".join(str(res.summary()).split())


def test_advice_on_placebos_stays_within_the_data():
    frame = one_treated()
    res = synthetic(frame, placebo=True)
    (caution,) = [c for c in res._warnings if c.is_a(reporting.placebos_matched_on)]
    assert caution.values["earliest"] is None
    assert synthetic(frame, **caution.cures[0].options).pretrend_test().pvalue >= 1 / 41
    with pytest.raises(pte.PanelDataError, match="lags=3, placebo=6"):
        res.pretrend_test()
    assert synthetic(frame, lags=3, placebo=6).pretrend_test().pvalue >= 1 / 41


@pytest.mark.parametrize("by", ["event", "calendar", "cell", "cohort"])
def test_aggregates_rank_among_the_same_placebos(by):
    res = synthetic(one_treated(effect=2), lags=3, placebo=5)
    grouped = res.aggregate(by)
    assert_allclose(grouped.average_effect(), res.average_effect())
    own = res.average_effect() if by == "cohort" else res.effects().tail(4)
    assert_allclose(grouped.effects().tail(4), own)
