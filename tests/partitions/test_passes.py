"""How often a Dask frame is read, and that few reads cost no digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.inference.estimate import Estimate
from statsmodels_panelte.inference.influence import Influence
from statsmodels_panelte.partitions.fitting import fit_partitions
from statsmodels_panelte.support.stepwise import SumsAndUpdates
from tests.partitions.files import counted, fitted


@pytest.fixture(scope="module")
def complete():
    frame = pte.simulate.imai_kim(240, 8, rng=1)
    rng = np.random.default_rng(2)
    frame = frame.assign(
        state=frame.unit % 30,
        trade=rng.integers(0, 3, len(frame)),
        w=rng.uniform(0.5, 2, len(frame)),
    )
    frame.attrs.clear()
    return frame[rng.random(len(frame)) < 0.9].reset_index(drop=True)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ d + x | unit", {}, 3),
        ("y ~ d + x | unit + time", {"weights": "w", "groups": "state"}, 3),
        ("y ~ d + x | unit[time] + trade", {}, 3),
        ("y ~ 1 | unit + time | d ~ x + w", {"groups": "state"}, 3),
        ("y ~ d + x + state | unit + time", {}, 3),
        ("y ~ d + x + I(2 * x) | unit + time", {}, 4),
    ],
)
def test_fe_reads_a_file_three_times_unless_it_needs_qr(
    complete, formula, options, expected, never_collected
):
    data, reads = counted(complete)
    ours = fitted(pte.fe, formula, data, **options)
    assert reads[1] == reads[2] == expected
    # The example units are in the first file, and their clusters must be looked up.
    assert reads[0] == expected + ("groups" in options)
    assert_allclose(ours.bse, fitted(pte.fe, formula, complete, **options).bse, 1e-11)


@pytest.mark.parametrize("size", [30, 1e3, 1e6])
@pytest.mark.parametrize("column", ["x", "y"])
def test_large_period_effects_cost_no_digits(complete, column, size, never_collected):
    """Adding period effects to a column leaves the exact coefficients as they were."""
    call = (pte.fe, "y ~ d + x | unit + time")
    shifted = complete[column] + size * np.sin(complete.time)
    ours = fitted(*call, counted(complete.assign(**{column: shifted}))[0])
    exact = fitted(*call, complete)
    assert_allclose(ours.params, exact.params, rtol=1e-9)
    assert_allclose(ours.bse, exact.bse, rtol=1e-9)
    assert_allclose(ours.rsquared_within, exact.rsquared_within, rtol=1e-9)


def test_a_term_that_the_periods_absorb_is_dropped(complete, never_collected):
    call = (pte.fe, "y ~ d + np.sin(time) + x | unit + time")
    ours = fitted(*call, counted(complete)[0])
    assert list(ours.params.index) == ["d", "x"]
    assert_allclose(ours.params, fitted(*call, complete).params, rtol=1e-11)


class LogMean(SumsAndUpdates):
    """Solves sum(y^2 - exp(b)) = 0 by a fixed number of Newton steps."""

    steps = 8

    def prepare(self, data, whole):
        return data.y**2

    def start(self):
        return 0, 2.0, None

    def finished(self, state):
        return state[0] == self.steps

    def sums(self, rows, state):
        return np.sum(rows - np.exp(state[1])), len(rows) * np.exp(state[1])

    def update(self, state, total):
        return state[0] + 1, state[1] + total[0] / total[1], total[1]

    def estimate(self, rows, state):
        influence = Influence((rows - np.exp(state[1]))[:, None] / state[2])
        return Estimate(np.array([state[1]]), ["d"], ["d"], influence), None

    def describe(self, rows, state, result, total):
        return result


def test_an_iteration_costs_one_read(complete):
    data, reads = counted(complete)
    model = pte.fe("y ~ d | unit", data)
    fit = fit_partitions(model._out_of_core.data, model._needs, LogMean(), [])
    assert reads[1] == LogMean.steps + 2
    assert_allclose(fit.estimate.params, np.log(np.mean(complete.y**2)), rtol=1e-10)
    assert len(fit.estimate.influence) == 240
