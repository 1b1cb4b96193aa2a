"""2SLS on a Dask frame gives the numbers of the same rows in memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.partitions.files import CUTS, assert_same, fitted


@pytest.fixture(scope="module")
def instrumented(frame):
    noise = np.random.default_rng(1).normal(size=len(frame))
    return frame.assign(z=frame.d + 2 * noise, u=frame.x + frame.v)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | unit + time | d ~ z + lag(z)", {"weights": "w", "groups": "state"}),
        ("y ~ [d + x ~ center(z) + u + C(trade)] | unit[time]", {"time": "time"}),
        ("y ~ x | d ~ z", {"unit": "unit", "weights": "w", "groups": "state"}),
        ("y ~ x | time | d ~ z", {"unit": "unit", "time": "time"}),
    ],
)
def test_the_fit_and_its_first_stage_need_no_rows(
    instrumented, formula, options, never_collected
):
    ours, expected = (
        fitted(pte.fe, formula, data, **options)
        for data in (CUTS["whole units"](instrumented), instrumented)
    )
    assert_same(ours, expected)
    assert_allclose(ours.first_stage_f, expected.first_stage_f, rtol=1e-9)
    if len(ours.first_stage_f) == 1:
        assert_allclose(ours.anderson_rubin(), expected.anderson_rubin(), rtol=1e-8)


def test_the_other_members_collect_the_rows(instrumented):
    ours, expected = (
        fitted(pte.fe, "y ~ x | unit + time | d ~ z + v", data)
        for data in (CUTS["whole units"](instrumented), instrumented)
    )
    assert ours.jtest().statistic == pytest.approx(expected.jtest().statistic)
    assert_allclose(ours.reduced_form.bse, expected.reduced_form.bse)


def test_an_instrument_that_reads_other_rows_is_not_built_by_partition(instrumented):
    formula = "y ~ x | unit | d ~ I(z.rank())"
    ours = fitted(pte.fe, formula, CUTS["whole units"](instrumented))
    assert_allclose(ours.params, fitted(pte.fe, formula, instrumented).params)


def test_only_units_whose_instrument_varies_count_as_treated(frame, never_collected):
    frame = frame.assign(z=np.where(frame.unit == 200, frame.d + frame.w, 0))
    call = (pte.fe, "y ~ x | unit + time | d ~ z")
    ours = fitted(*call, CUTS["whole units"](frame))
    assert_same(ours, fitted(*call, frame))
    assert "one_treated_cluster" in [caution.kind for caution in ours._warnings]
