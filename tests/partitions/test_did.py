"""The two-period estimators of `did` on a Dask frame, against the same rows in memory."""

import numpy as np
import pytest

import statsmodels_panelte as pte
from tests.methods.difference_in_differences.literal_comparisons import staggered
from tests.partitions.files import CUTS, assert_same, fitted, in_files

PLAIN, ADJUSTED = "y ~ d | unit + time", "y ~ d + x + z | unit + time"


@pytest.fixture(scope="module")
def panel():
    """Number the units by cohort, so that a file lacks most cohorts, or any control."""
    frame = staggered(3, units=240, gaps=0.08).rename(columns={"id": "unit"})
    frame.loc[frame.unit < 12, ["g", "d"]] = 1
    frame["unit"] = frame.groupby([frame.g.replace(0, 9), "unit"]).ngroup()
    frame["late"] = frame.g.where((frame.g > 0) | (frame.unit % 4 > 0), 8)
    frame = frame.assign(time=2000 + frame.t, state=frame.unit % 31)
    frame.loc[frame.unit.between(12, 19), "y"] = np.nan
    frame = frame[(frame.unit >= 120) | (frame.t != 7)]
    return frame.sort_values(["unit", "t"], ignore_index=True)


def by_cohort(frame):
    return in_files(frame, np.searchsorted([11, 19, 60, 170], frame.unit))


def agree(formula, frame, cut=by_cohort, **options):
    ours, theirs = (fitted(pte.did, formula, d, **options) for d in (cut(frame), frame))
    assert_same(ours, theirs)
    return ours, theirs


@pytest.mark.parametrize("cut", ["one", "by year", "indexed"])
def test_the_division_among_files_does_not_matter(panel, cut, never_collected):
    agree(PLAIN, panel, CUTS[cut])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"placebo": "all"}),
        (PLAIN, {"weights": "w", "groups": "state", "controls": "never"}),
        (PLAIN, {"leads": 1, "balanced": True, "moderator": "young"}),
        ("y ~ d | unit + region:time", {"weights": "w"}),
        ("y ~ adopted(late) | unit + t", {"anticipation": 1}),
        ("y ~ d + x + I(2 * x) + np.sin(t) | unit + time", {"estimator": "reg"}),
        (ADJUSTED, {"weights": "w", "groups": "state"}),
        (ADJUSTED, {"estimator": "ipw", "moderator": "young"}),
    ],
)
def test_options(panel, formula, options, never_collected):
    agree(formula, panel, **options)
