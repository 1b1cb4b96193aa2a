"""Correlated random coefficients on a Dask frame give what the same rows give in memory."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte
from tests.partitions.files import (
    CUTS,
    assert_same,
    assert_same_members,
    counted,
    fitted,
)


@pytest.fixture(scope="module")
def pairs():
    """Make two periods. The first files lack movers, and one has only a unit of one row."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(480), 2)
    x = np.sin(unit) + rng.normal(size=480) * (unit >= 20)
    z, noise = rng.normal(size=(2, 480))
    y = x * (1 + np.cos(unit)) + time + z + noise
    frame = pd.DataFrame({"unit": unit, "time": 2000 + time, "x": x, "y": y, "z": z})
    frame.loc[40, "time"] = 1999  # which only that unit has, so it gets no shift
    return frame.assign(w=1 + unit % 3, state=unit % 30).drop(index=41)


def assert_same_fit(formula, frame, cut="whole units", **options):
    ours = fitted(pte.crc, formula, CUTS[cut](frame), **options)
    theirs = fitted(pte.crc, formula, frame, **options)
    assert_same(ours, theirs)
    assert ours.bandwidth == pytest.approx(theirs.bandwidth, rel=1e-12)
    assert sorted(map(str, ours._warnings)) == sorted(map(str, theirs._warnings))
    return [str(caution) for caution in ours._warnings]


@pytest.mark.parametrize(
    "cut", ["whole units", pytest.param("at random", marks=pytest.mark.slow)]
)
def test_any_partitioning_gives_the_same_numbers(frame, cut, never_collected):
    assert_same_fit("y ~ d + x | unit + time | v", frame, cut, groups="state")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ v | unit + time", {"time_effects": "slopes", "trim": 0.1}),
        ("y ~ law + I(2 * law) | unit + time | I(time + state) + x", {}),
        ("y ~ v | unit | state", {"intercept": "common", "error_variance": "w"}),
        ("y ~ I(law * (unit > 234)) | unit + time", {"bandwidth": 0}),
    ],
)
@pytest.mark.slow
def test_more_periods_than_coefficients(frame, formula, options, never_collected):
    assert_same_fit(formula, frame, **options)


@pytest.mark.parametrize(
    ("formula", "options", "warning"),
    [
        ("y ~ x | unit + time | z", {"weights": "w", "groups": "state"}, ""),
        ("y ~ x | unit + time", {"estimand": "all"}, ""),
        ("y ~ x | unit + time", {"bandwidth": 2}, "The bandwidth trims"),
        ("y ~ x | unit + time", {"bandwidth": 0}, "A few units dominate"),
        ("y ~ x | unit + time | I(x**2)", {"bandwidth": 0.3}, "hardly any variation"),
        (
            "I(y + 1000) ~ x | unit + time",
            {"time_effects": "slopes", "bandwidth": 0.4},
            "far from zero",
        ),
    ],
)
def test_as_many_periods_as_coefficients(
    pairs, formula, options, warning, never_collected
):
    assert warning in " ".join(assert_same_fit(formula, pairs, **options))


@pytest.mark.slow
def test_a_file_of_rounding_error_has_no_movers(pairs, never_collected):
    """Only the other files show that changes of 1e-17 are nothing."""
    noise = 1e-17 * np.cos(np.arange(len(pairs)))
    frame = pairs.assign(x=np.where(pairs.unit < 20, noise, pairs.x))
    assert_same_fit("y ~ x | unit + time", frame, estimand="all")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ state | unit", {}),
        ("y ~ x + z | unit", {}),
        ("y ~ x | unit + time", {"bandwidth": 99}),
        ("y ~ I(1 * time) | unit + time", {}),
        ("y ~ x | unit", {"estimand": "all", "bandwidth": 0}),
        ("y ~ x | unit", {"error_variance": "w"}),
    ],
)
def test_refusals_are_those_in_memory(pairs, formula, options, never_collected):
    messages = []
    for data in (CUTS["whole units"](pairs), pairs):
        with pytest.raises((pte.IdentificationError, pte.PanelDataError)) as caught:
            fitted(pte.crc, formula, data, **options)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_every_variance_is_checked(frame, never_collected):
    frame = frame.assign(w=frame.w.where(frame.unit != 177, -1))
    with pytest.raises(pte.PanelDataError, match="positive, but 'w' holds -1"):
        fitted(pte.crc, "y ~ v | unit", CUTS["whole units"](frame), error_variance="w")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | unit + time | z", {}),
        ("y ~ x + I(2 * x) | unit + time", {"trim": 0.2, "groups": "state"}),
        ("y ~ x | unit + time | z + time", {"intercept": "common", "bandwidth": 0}),
    ],
)
def test_a_file_is_read_four_times(pairs, formula, options, never_collected):
    data, reads = counted(pairs.query("unit != 20"))
    fitted(pte.crc, formula, data, **options)
    assert reads[1] == 4


@pytest.mark.slow
def test_what_needs_the_rows_is_collected(frame, pairs):
    assert_same_fit("y ~ x | unit + time", pairs, bandwidth="cv")
    assert_same_fit("y ~ v | unit + time", frame, error_cov="estimate")


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["x", "x > 0"])
def test_every_member_is_that_of_the_fit_in_memory(pairs, treatment):
    call, pairs = (pte.crc, "y ~ d | unit + time"), pairs.eval(f"d = {treatment}")
    ours, theirs = fitted(*call, CUTS["one"](pairs)), fitted(*call, pairs)
    assert_same_members(ours, theirs)

    pickled, saved = pickle.dumps(ours), io.BytesIO()
    ours.save(saved)
    for res in (pickle.loads(pickled), type(ours).load(io.BytesIO(saved.getvalue()))):
        assert_same(res, theirs)
        pd.testing.assert_frame_equal(res.unit_coefficients, theirs.unit_coefficients)
