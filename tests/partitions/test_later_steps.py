"""What is done with a result afterwards gives the same numbers as in memory."""

import warnings

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.partitions.files import CUTS, fitted


@pytest.mark.parametrize(
    ("model", "treatment", "options"),
    [
        (pte.fe, "event(law, -2, 2)", {}),
        (pte.wfe, "d", {"leads": 1, "placebo": 2}),
        (pte.wfe, "d", {"moderator": "region"}),
        (pte.did, "law", {}),
        (pte.did, "law", {"estimator": "imputation", "placebo": 2}),
    ],
)
def test_compare_counts_each_effects_own_switchers(
    frame, never_collected, model, treatment, options
):
    ours, theirs = (
        fitted(model, f"y ~ {treatment} | unit + time", data, **options)
        for data in (CUTS["whole units"](frame), frame)
    )

    def movers(res):
        return pte.compare({"fit": res}).table["movers"]

    wanted = movers(theirs)
    assert wanted.nunique() > 1
    pd.testing.assert_series_equal(movers(ours), wanted)
    if model is pte.did:
        pd.testing.assert_series_equal(movers(ours.aggregate("event")), wanted)
    for res in (ours, theirs):
        res.remove_data()
        pd.testing.assert_series_equal(movers(res), wanted)


@pytest.mark.parametrize(
    ("model", "formula", "groups", "options"),
    [
        (pte.fe, "y ~ d | unit + time", "coast", {}),  # some rows have no cluster
        (pte.hfe, "y ~ d + x | unit | v", "state", {"pooled": True}),
    ],
)
def test_other_errors_keep_the_estimates(frame, model, formula, groups, options):
    ours, theirs = (
        fitted(model, formula, data, groups, **options)
        for data in (CUTS["whole units"](frame), frame)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pte.PanelWarning)
        first, second = (r.get_robustcov_results(groups="unit") for r in (ours, theirs))
    assert_allclose(first.params, ours.params, rtol=1e-7)
    assert_allclose(first.bse, second.bse, rtol=1e-7)
    assert first.nobs == ours.nobs


def test_reasons_for_dropping_rows_keep_their_order(frame, never_collected):
    frame = frame.assign(law=frame.law.where(frame.unit < 200, 1))
    ours, theirs = (
        fitted(pte.did, "y ~ law | unit + time", data)
        for data in (CUTS["whole units"](frame), frame)
    )
    assert list(ours.dropped.items()) == list(theirs.dropped.items())
