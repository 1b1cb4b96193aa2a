"""Weights of any spread, and columns of any mean, under both solvers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.linalg import absorb
from tests.panels import quiet

FORMULA = "y ~ d + x | unit + firm"


@pytest.fixture(params=["direct", "iterative"])
def solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)


def workers(stayers=0):
    """Draw workers who move between five firms, and some who stay as they are."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(60), 4)
    mover = unit >= stayers
    firm = np.where(mover, rng.integers(0, 5, 240), unit % 5)
    d, x = np.where(mover, rng.normal(size=(2, 240)) + firm, 1.0)
    y = d + x + 2 * firm + rng.normal(size=240)
    columns = {"unit": unit, "firm": firm, "d": d, "x": x, "y": y, "mover": mover}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("heavy", [1e3, 1e6, 1e8])
def test_stayers_say_nothing_whatever_they_weigh(solver, heavy):
    frame = workers(stayers=10)
    frame["w"] = np.where(frame.mover, 1 / heavy, heavy)
    raw = {"cov_kwds": {"use_correction": False}}
    found = pte.fe(FORMULA, frame, weights="w").fit(**raw)
    expected = pte.fe(FORMULA, frame[frame.mover]).fit(**raw)
    assert_allclose(found.params, expected.params, rtol=1e-9)
    assert_allclose(found.bse, expected.bse, rtol=1e-8)


def test_leverages_and_the_wild_test_keep_the_stayers_weights(monkeypatch):
    frame = workers(stayers=10)
    frame["w"] = np.where(frame.mover, 1, 50)
    frame["pair"] = np.arange(240) % 30

    def numbers():
        with quiet():
            res = pte.fe(FORMULA, frame, weights="w").fit(cluster="pair")
            wild = res.wild_test("d = 1", reps=99).conf_int()
            return np.r_[res.get_robustcov_results("HC3").bse, wild]

    plain = numbers()
    monkeypatch.setattr(absorb, "_UNEQUAL_WEIGHTS", 2)
    assert_allclose(numbers(), plain, rtol=1e-6)


def test_a_link_that_rounding_cuts_is_refused():
    frame = workers()
    frame["firm"] = np.where(
        frame.unit < 5, frame.firm, frame.firm % 2 + 2 * (frame.unit % 2)
    )
    frame["w"] = np.where(frame.unit < 5, 1e-7, 1e7)
    with pytest.raises(pte.IdentificationError, match="weights are too unequal"):
        pte.fe(FORMULA, frame, weights="w").fit()


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_large_mean_changes_nothing(solver, column):
    frame = workers()
    expected = pte.fe(FORMULA, frame).fit()
    moved = frame.assign(**{column: frame[column] + 2e8 + 1e7 * frame.unit})
    assert_allclose(pte.fe(FORMULA, moved).fit().params, expected.params, rtol=1e-6)


def test_a_column_that_the_effects_explain_is_still_dropped(solver):
    frame = workers()
    frame["x"] = 2e8 + np.sin(frame.unit) + np.cos(frame.firm)
    with pytest.warns(pte.PanelDataWarning, match="absorbed by the fixed effects.*'x'"):
        assert pte.fe(FORMULA, frame).fit().params.index.tolist() == ["d"]
