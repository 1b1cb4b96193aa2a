"""`did` on a Dask frame with clusters above the unit, and with one treated cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.columns import collected
from tests.partitions.files import assert_same, counted, fitted, in_files, in_parquet

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
PLAIN, ADJUSTED = "y ~ law | unit + time", "y ~ law + x | unit + time"


@pytest.fixture(scope="module")
def register():
    """Make people in 14 unequal states, of which one adopts before all others."""
    rng, people, periods = np.random.default_rng(0), 240, 6
    unit, time = np.divmod(np.arange(people * periods), periods)
    sizes = np.linspace(1, 3, 14)
    state = rng.choice(14, people, p=sizes / sizes.sum())[unit]
    first = np.array([9, 9, 4, 9, 9, 3, 9, 4, 9, 3, 9, 9, 2, 9])[state]
    x = rng.normal(size=len(unit))
    frame = pd.DataFrame(
        {
            "unit": unit,
            "time": time,
            "state": [f"state {own}" for own in state],
            "law": (time >= first) * 1,
            "one_state": (time >= 3) * (state == 5) * 1,
            "one_person": (time >= 3) * (unit == 100) * 1,
            "x": x,
            "w": rng.uniform(0.5, 2, people)[unit],
            "region": state // 7,
            "old": unit >= 100,
        }
    )
    shocks = rng.normal(size=(14, periods))[state, time]
    frame["y"] = frame.law + x + shocks + rng.normal(size=len(unit))
    frame.loc[unit < 10, "y"] = np.nan
    return frame[(rng.random(len(unit)) > 0.05) | (unit == 100)].reset_index(drop=True)


def spread(frame):
    """Put every state in two files, and no usable row in another."""
    return in_files(frame, np.searchsorted([9, 99], frame.unit))


def by_state(frame):
    """Give one file no treated state, and number the people in the order of the files."""
    files = frame.groupby("state").law.transform("max").to_numpy()
    frame = frame.assign(unit=frame.unit + 1000 * files)
    return in_files(frame, files), frame


def assert_same_errors(ours, theirs):
    assert_same(ours, theirs)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8, atol=1e-14)
    assert_allclose(ours.average_effect(), theirs.average_effect(), rtol=1e-8)


def agree(formula, data, frame, groups="state", **options):
    ours, theirs = (
        fitted(pte.did, formula, d, groups, **options) for d in (data, frame)
    )
    assert "placebo" in theirs._covariance.description
    assert_same_errors(ours, theirs)
    return ours, theirs


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ one_state | unit + time", {"weights": "w"}),
        ("y ~ one_person | unit + time", {"groups": None}),
        ("y ~ law | unit + region:time", {"moderator": "old"}),
        ("y ~ law + x | unit + region:time", {"estimator": "imputation"}),
        slow(
            "y ~ one_person | unit + time", {"estimator": "imputation", "groups": None}
        ),
        slow(ADJUSTED, {"weights": "w", "placebo": 0}),
    ],
)
def test_one_treated_cluster_needs_no_rows(register, formula, options, never_collected):
    agree(formula, spread(register), register, **options)


@pytest.mark.parametrize("estimator", ["reg", slow("imputation")])
def test_a_file_may_have_only_control_states(register, estimator, never_collected):
    agree(ADJUSTED, *by_state(register), estimator=estimator)


def test_an_aggregate_has_placebos_too(register, tmp_path, never_collected):
    pytest.importorskip("pyarrow")
    data = in_parquet([part for _, part in register.groupby("old")], tmp_path)
    fits = (pickle.loads(pickle.dumps(fit)) for fit in agree(PLAIN, data, register))
    assert_same_errors(*(fit.aggregate("cohort") for fit in fits))


@pytest.mark.parametrize(
    ("formula", "options", "count"),
    [
        (PLAIN, {}, 4),
        (PLAIN, {"leads": 2, "placebo": 2}, 3),
        (ADJUSTED, {"leads": 2, "placebo": 2, "estimator": "reg"}, 4),
    ],
)
def test_placebos_take_a_read_only_if_needed(register, formula, options, count):
    data, reads = counted(register)
    fitted(pte.did, formula, data, "state", **options).summary()
    assert reads[1] == count


def test_a_second_clustering_needs_the_rows(register, monkeypatch):
    def refuse(data, columns=None, why=""):
        raise InterruptedError(why)

    monkeypatch.setattr(collected, "collect", refuse)
    with pytest.raises(InterruptedError, match="'old' is a second clustering"):
        fitted(pte.did, PLAIN, spread(register), ["state", "old"], leads=2)
