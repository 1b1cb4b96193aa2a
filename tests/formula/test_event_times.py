"""How ``event()`` dates treatment, and lags where a unit has several rows in a period."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet

INDEX = {"unit": "unit", "time": "t"}


def staggered(units=80):
    unit, t = np.divmod(np.arange(12 * units), 12)
    first = np.array([3, 6, 9, np.inf])[unit % 4]
    frame = pd.DataFrame({"unit": unit, "t": t, "first": first, "d": 1 * (t >= first)})
    noise = np.random.default_rng(0).normal(size=len(t))
    return frame.assign(y=frame.d * t / 5 + noise, since=t - first)


def by_hand(frame, effects):
    since = frame.since.where(np.isfinite(frame.since)).clip(-3, 2)
    made = {f"e{k + 3}": 1 * (since == k) for k in (-3, -2, 0, 1, 2)}
    formula = f"y ~ {' + '.join(made)} | {effects}"
    return pte.fe(formula, frame.assign(**made), **INDEX).fit()


@pytest.mark.parametrize("d", ["d", "adopted(first)"])
@pytest.mark.parametrize(
    "effects",
    ["unit:stack + t:stack", "unit + t:stack", "unit:stack + t", "copy + period"],
)
def test_stacked_cohorts(d, effects):
    frame, stacks = staggered(), []
    for start in (3, 6, 9):
        rows = frame[(frame["first"] >= start) & frame.t.between(start - 3, start + 2)]
        own = rows.since.where(rows["first"] == start)
        stacks.append(rows.assign(stack=start, since=own))
    data = pd.concat(stacks, ignore_index=True)
    data = data.assign(
        copy=data.unit * 10 + data["stack"], period=data.t * 10 + data["stack"]
    )
    fit = pte.fe(f"y ~ event({d}, -3, 2) | {effects}", data, **INDEX).fit()
    assert_allclose(fit.params, by_hand(data, effects).params)
    assert_allclose(fit.predict(data[::7]), fit.fittedvalues[::7])


def test_adopted_dates_a_start_that_is_not_observed():
    frame = staggered()
    frame = frame[~((frame.unit < 30) & frame.since.between(-1, 0))]
    frame = frame[frame.t > 3]  # the first cohort starts before the panel does
    fit = pte.fe("y ~ event(adopted(first), -3, 2) | unit + t", frame).fit()
    assert_allclose(fit.params, by_hand(frame, "unit + t").params)
    new = frame[frame.t > 7]
    assert_allclose(fit.predict(new), fit.fittedvalues[new.index])


def test_the_subset_that_a_warning_advises_removes_it():
    frame = staggered()
    frame.loc[frame.unit < 4, "d"] = 1
    formula = "y ~ event(d, -3, 2) | unit + t"
    with pytest.warns(pte.PanelDataWarning, match="subset="):
        pte.fe(formula, frame).fit()
    fit = pte.fe(formula, frame, subset=frame.unit >= 4).fit()
    assert_allclose(fit.params, pte.fe(formula, frame[frame.unit >= 4]).fit().params)


def test_a_window_wider_than_the_panel_allocates_nothing_more():
    frame = staggered(1_000)

    def peak(k):
        tracemalloc.start()
        with quiet():
            pte.fe(f"y ~ event(d, -{k}, {k}) | unit + t", frame)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(300) < 1.5 * peak(10)
    with pytest.raises(pte.PanelDataError, match="longer than the panel"):
        pte.fe("y ~ d + lags(d, 1, 300) | unit + t", frame)


@pytest.mark.parametrize(
    "term", ["lag(d)", "lead(d, 2)", "diff(d)", "lagsum(d, 1, 2)", "lags(d, 2, 2)"]
)
def test_the_lag_of_a_states_law_among_people(term):
    states = staggered(40)
    people = states.loc[states.index.repeat(3)].sample(frac=1, random_state=0)
    formula = f"y ~ d + {term} | unit + t"
    assert_allclose(*(pte.fe(formula, f).fit().params for f in (people, states)))


def test_the_lag_of_what_differs_among_people_is_refused():
    people = pd.concat([staggered(), staggered().assign(y=0)])
    with pytest.raises(pte.PanelDataError, match="one value of 'y' per unit"):
        pte.fe("y ~ d + lag(y) | unit + t", people)
