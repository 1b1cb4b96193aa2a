"""Random effects on a Dask frame gives the numbers of the same rows in memory."""

import pytest

import statsmodels_panelte as pte
from tests.panels import quiet
from tests.partitions.files import CUTS, assert_same, fitted


@pytest.mark.parametrize("cut", CUTS)
def test_any_partitioning_gives_the_same_numbers(frame, cut, never_collected):
    call = pte.re, "y ~ d + x + C(region) | unit + time"
    assert_same(fitted(*call, CUTS[cut](frame)), fitted(*call, frame))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x + I(2 * x) | unit + time + trade", {"mundlak": True}),
        ("y ~ state + lag(d) | unit", {"time": "time", "groups": "state"}),
        ("y ~ d + x", {"unit": "unit", "weights": "mass"}),
    ],
)
def test_every_option(frame, formula, options, never_collected):
    frame = frame.assign(mass=1 + frame.unit % 4)
    ours = fitted(pte.re, formula, CUTS["whole units"](frame), **options)
    assert_same(ours, fitted(pte.re, formula, frame, **options))


def test_hausmans_test(frame):
    with quiet():
        ours, expected = (
            pte.re("y ~ d + x | unit", data).fit().hausman_test().statistic
            for data in (CUTS["whole units"](frame), frame)
        )
    assert ours == pytest.approx(expected)
