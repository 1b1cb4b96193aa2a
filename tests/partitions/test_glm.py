"""`feglm` on a Dask frame gives what it does in memory."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.partitions.fitting import _Passes
from tests.partitions.files import CUTS, assert_same, counted, fitted, in_files

POISSON = {"family": "poisson"}
CORRECTED = {"bias_correction": "analytical"}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def data(frame):
    """Add outcomes. Unit 20, which has a file of its own, and the trade 40 are all zeros."""
    rng = np.random.default_rng(3)
    index = rng.normal(size=240)[frame.unit] + 0.7 * frame.d + 0.4 * frame.x.fillna(0)
    index += np.sin(frame.time) / 2 - 0.5
    alive = (frame.unit != 20) & (frame.trade != 40)
    return frame.assign(
        b=alive * (rng.logistic(size=len(frame)) < index) * 1,
        n=alive * rng.poisson(np.exp(index / 2) * frame.w / 2),
    )


def compared(formula, data, cut="whole units", **options):
    options = {"time": "time", **options}
    ours = fitted(pte.feglm, formula, CUTS[cut](data), **options)
    theirs = fitted(pte.feglm, formula, data, **options)
    # Both searches stop once a step moves no index by 1e-7.
    assert_same(ours, theirs, tolerance=1e-7)
    assert_allclose([ours.llf, ours.llnull], [theirs.llf, theirs.llnull], rtol=1e-9)
    return ours, theirs


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("b ~ d + x | unit", {}),
        (
            "b ~ d + x | time + unit",
            {"link": "probit", "weights": "w", "groups": "state"},
        ),
        ("n ~ d + x | unit + trade", {**POISSON, "exposure": "w", "offset": "v"}),
        ("b ~ d + x | unit + time", {**CORRECTED, "link": "probit", "weights": "w"}),
        pytest.param("b ~ d + x + I(d - x) + state | unit + time", {}, marks=slow),
        pytest.param("b ~ event(law, -2, 2) | unit + time + trade", {}, marks=slow),
        pytest.param("b ~ d + lag(b) | unit", CORRECTED, marks=slow),
        pytest.param(
            "n ~ d | unit + region:time", {**POISSON, "groups": "region"}, marks=slow
        ),
    ],
)
def test_equals_memory(data, formula, options, never_collected):
    compared(formula, data, **options)


@slow
@pytest.mark.parametrize("cut", ["one", "at random"])
def test_however_the_rows_are_divided(data, cut, never_collected):
    compared("b ~ d + x | unit + time", data, cut)


def test_levels_are_dropped_in_turn_across_partitions(data, never_collected):
    # 2009 is all ones. Without it unit 300 never varies, and without that unit nor does 2010.
    extra = pd.DataFrame(
        {"unit": [30, 30, 300, 300], "time": [2009, 2010] * 2, "b": [1, 1, 1, 0]}
    )
    frame = pd.concat([data, extra.assign(d=0, x=0.0)], ignore_index=True)
    ours, _ = compared("b ~ d + x | unit + time", frame)
    assert ours.dropped["b never varies within time"] == 3


@slow
def test_separated_zeros_are_dropped_or_refused(data, never_collected):
    frame = data.assign(z=(data.n == 0) * (data.unit % 40 == 1) * (1 + data.d))
    formula, parts = "n ~ d + z + x | unit + time", frame.unit // 120
    theirs = fitted(pte.feglm, formula, frame, **POISSON, separation="drop")
    ours = fitted(
        pte.feglm, formula, in_files(frame, parts), **POISSON, separation="drop"
    )
    assert_same(ours, theirs, tolerance=1e-7)
    assert any(reason.startswith("separated") for reason in ours.dropped)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(unit % 2) ~ d | unit", {}, "never varies within 'unit'"),
        ("b ~ state + x | unit", {}, "'state' is absorbed"),
        ("I(b + 2 * (unit == 150)) ~ d | unit", {}, "to be binary"),
        ("I(n - (unit == 150)) ~ d | unit", POISSON, "zero or more"),
        ("n ~ d | unit", {**POISSON, "exposure": "I(1.0 * (unit != 150))"}, "positive"),
        ("b ~ d + I(b + x / 100) | unit", {}, "separation.* by 'I"),
        ("b ~ late + C(time) | unit", {}, "'late' is not identified"),
    ],
)
def test_refusals(data, formula, options, words, never_collected):
    # Only unit 20, which is dropped, tells `late` from the periods.
    frame = data.assign(late=((data.time > 2003) & (data.unit != 20)) * 1)
    for rows in (frame, in_files(frame, frame.unit // 120)):
        with pytest.raises((pte.IdentificationError, pte.PanelDataError), match=words):
            fitted(pte.feglm, formula, rows, **options)


@slow
def test_a_pass_is_sent_nothing_for_each_unit(data, monkeypatch, never_collected):
    cloudpickle, sizes, total = pytest.importorskip("cloudpickle"), [], _Passes.total

    def measured(passes, estimator, sums):
        sizes.append(len(sent := cloudpickle.dumps(sums)))
        return total(passes, estimator, pickle.loads(sent))

    monkeypatch.setattr(_Passes, "total", measured)
    many = pd.concat(data.assign(unit=data.unit + 240 * j) for j in range(10))
    parts = in_files(many, many.unit // 1200)
    fitted(pte.feglm, "b ~ d | unit + time", parts, link="probit", **CORRECTED)
    assert max(sizes) < 8 * 1_500  # a number for each unit that is used would be more


def test_a_search_that_maxiter_stops_is_the_one_in_memory(data):
    found = []
    for rows in (data, in_files(data, data.unit // 120)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = pte.feglm("n ~ d + x | unit + time", rows, **POISSON).fit(maxiter=1)
        found.append((res.params.tolist(), [str(own.message) for own in caught]))
    assert found[0] == found[1]
    assert "maxiter=1" in found[1][1][-1]


@pytest.mark.parametrize(("options", "expected"), [({}, 6), (POISSON, 6)])
def test_an_iteration_costs_one_read(data, options, expected, never_collected):
    """The survey, the start, three evaluations of the likelihood, and the influence."""
    parts, reads = counted(data)
    fitted(pte.feglm, "b ~ d + x | unit + time", parts, **options)
    assert reads[1] == expected


@slow
@pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
def test_members_that_need_the_rows_collect_them(data):
    ours, theirs = compared("b ~ event(law, -2, 2) | unit + time", data)
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(copy.copy(ours).predict(data), theirs.predict(data), atol=1e-9)
    assert_allclose(ours.resid, theirs.resid, atol=1e-12)
    assert_allclose(ours.get_margeff().margeff_se, theirs.get_margeff().margeff_se)
