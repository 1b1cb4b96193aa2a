"""Threads change no number, no order and no error."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import statsmodels_panelte as pte
from statsmodels_panelte.support.parallel import in_threads, side_by_side

MANY = 10**6


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


def test_two_calls_run_at_once():
    meeting = threading.Barrier(2, timeout=60)
    assert sorted(side_by_side(meeting.wait, meeting.wait, MANY)) == [0, 1]


def test_tasks_may_start_tasks_and_keep_their_order():
    def row(i):
        return in_threads(lambda j: 10 * i + j, range(10), MANY)

    assert_array_equal(in_threads(row, range(20), MANY), np.arange(200).reshape(20, 10))


def test_the_first_failing_item_is_the_one_reported():
    def fail_from_three(j):
        if j >= 3:
            raise KeyError(j)

    with pytest.raises(KeyError, match="3"):
        in_threads(fail_from_three, range(9), MANY)


@pytest.mark.parametrize("effects", ["unit + time", "unit + firm"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_large_fit_is_the_same_on_one_thread(effects, weights, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pte.simulate.imai_kim(24_000, 5, rng=rng).sample(frac=0.95, random_state=0)
    frame["firm"], frame["w"] = rng.integers(1, 2_000, (2, len(frame)))
    frame["x"] = frame.x.mask(rng.random(len(frame)) < 0.02)

    def numbers():
        fit = pte.fe(f"y ~ d + x | {effects}", frame, weights=weights).fit()
        return np.r_[fit.params, fit.bse, fit.nobs, fit.resid]

    threaded = numbers()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert_array_equal(threaded, numbers())
