"""Holes in the data that change what an estimate means, and cohorts that are left out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.methods.difference_in_differences import cautions
from statsmodels_panelte.support.cautions import held_warnings

FORMULA = "y ~ d | id + t"


def growing_effects(rows=1):
    """Units with very different levels, and an effect of one plus the event time."""
    unit, t = np.divmod(np.arange(40 * 8).repeat(rows), 8)
    g = np.array([2, 4, 5, np.inf])[unit % 4]
    frame = pd.DataFrame({"id": unit, "t": t, "g": g, "d": 1 * (t >= g)})
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(frame))
    return frame.assign(y=unit + np.sin(t) + (1 + t - g).clip(0) + noise)


def fit(frame, kind, formula=FORMULA, **options):
    """Return the results, and their cautions of one kind."""
    with held_warnings() as found:
        results = pte.did(formula, frame, **options).fit()
    return results, [caution for caution in found if caution.is_a(kind)]


@pytest.mark.parametrize("absent", ["row", "d"])
def test_a_hole_that_hides_the_date_of_adoption_is_reported(absent):
    frame, kind = growing_effects(), cautions.adoption_dates_unknown
    hole = (frame.t == frame.g) & (frame.id < 20)
    frame = frame[~hole] if absent == "row" else frame.assign(d=frame.d.mask(hole))
    (caution,) = fit(frame, kind, estimator="imputation")[1]
    assert caution.values["count"] == 15
    assert not fit(frame, kind)[1]  # the default estimator does not use those units

    dated, found = fit(frame, kind, "y ~ adopted(g) | id + t", estimator="imputation")
    assert not found
    assert_allclose(dated.params.iloc[-6:], np.arange(1, 7), atol=0.01)


@pytest.mark.parametrize("event_time", [-1, 0])
def test_a_missing_outcome_does_not_hide_the_date(event_time):
    frame = growing_effects()
    frame["y"] = frame.y.mask((frame.t - frame.g == event_time) & (frame.id < 20))
    results, found = fit(frame, cautions.adoption_dates_unknown, estimator="imputation")
    assert not found
    assert_allclose(results.params.iloc[-6:], np.arange(1, 7), atol=0.01)


def test_groups_that_leave_the_cross_sections_are_reported():
    whole, kind = growing_effects(rows=3), cautions.groups_absent_in_some_periods
    assert not fit(whole, kind)[1]
    frame = whole.query("not (id >= 20 and g == 2 and t == 7)")
    pooled, (caution,) = fit(frame, kind)
    assert caution.values["count"] == 5
    assert pooled.params["d[5]"] == pytest.approx(6 - 10, abs=0.01)
    for options in ({"panel": True}, {"estimator": "imputation"}):
        results, found = fit(frame, kind, **options)
        assert not found
        assert results.params["d[5]"] == pytest.approx(6, abs=0.01)


def test_balanced_imputation_keeps_its_placebos():
    frame, options = growing_effects(), {"estimator": "imputation", "leads": 3}
    every = pte.did(FORMULA, frame, **options).fit()
    balanced = pte.did(FORMULA, frame, balanced=True, **options).fit()
    placebos = [f"d[{time}]" for time in range(-4, 0)]
    assert_allclose(balanced.params[placebos], every.params[placebos])
    assert_allclose(balanced.bse[placebos], every.bse[placebos])
    assert list(balanced.aggregate("cohort").params.index) == [
        "d[cohort=2]",
        "d[cohort=4]",
    ]
