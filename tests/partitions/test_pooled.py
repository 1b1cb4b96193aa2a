"""Regressions without a unit effect on a Dask frame, against the same rows in memory."""

import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.partitions.files import CUTS, assert_same, counted, fitted

INDEX = {"unit": "unit", "time": "time"}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x + I(time * 1e4) + I(2 * x)", {"weights": "w"}),
        ("y ~ d + x - 1", {"groups": "state"}),
        ("y ~ d + x | state + time + trade", {"weights": "w", "groups": "state"}),
    ],
)
def test_the_fit_is_that_in_memory(frame, formula, options, never_collected):
    ours, theirs = (
        fitted(pte.fe, formula, data, **INDEX, **options)
        for data in (CUTS["whole units"](frame), frame)
    )
    assert_same(ours, theirs, 1e-8)
    assert_allclose(ours.rsquared_adj, theirs.rsquared_adj)


def test_a_file_is_read_three_times(frame, never_collected):
    data, reads = counted(frame)
    fitted(pte.fe, "y ~ d + v", data, **INDEX)
    assert reads[1] == 3


def test_a_pooled_logit_is_collected(frame):
    ours, theirs = (
        fitted(pte.feglm, "keep ~ d | time", data, **INDEX)
        for data in (CUTS["whole units"](frame), frame)
    )
    assert_same(ours, theirs)


def test_the_wild_bootstrap_of_a_dask_fit_draws_its_clusters(frame):
    ours, theirs = (
        fitted(pte.fe, "y ~ d | unit", data, "state").wild_test(reps=199)
        for data in (CUTS["one"](frame), frame)
    )
    assert str(ours) == str(theirs)
