"""The first choice for each kind of study, and how the advice is printed."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.diagnostics.calls import folded
from tests.panels import flat, quiet

FORMULA = "y ~ d | unit + time"
LAGGED = "y ~ d + lag(y) | unit + time"


def long(**columns):
    """Stack arrays that have a row for each unit and a column for each period."""
    shape = columns["y"].shape
    unit, time = np.indices(shape).reshape(2, -1)
    stacked = {k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}
    return pd.DataFrame({"unit": unit, "time": time, **stacked})


def doses(same_start=True):
    """Two thirds of the units raise their dose once. Each unit of it adds 1 to y."""
    rng = np.random.default_rng(0)
    first = 0.0 if same_start else rng.uniform(0, 2, (150, 1))
    after = np.arange(8) >= rng.choice([3, 5, 99], (150, 1))
    d = first + after * rng.uniform(1, 3, (150, 1))
    return long(y=d + rng.normal(size=d.shape), d=d)


def dynamic(units, periods, feedback=0.0, rho=(0.5, 0.0)):
    """The outcome follows its own past, and d raises it by 1 at once."""
    rng = np.random.default_rng(1)
    y, d = np.zeros((2, units, periods + 20))
    level = rng.normal(size=units) / 2
    for t in range(2, y.shape[1]):
        d[:, t] = rng.normal(size=units) + feedback * y[:, t - 1]
        past = rho[0] * y[:, t - 1] + rho[1] * y[:, t - 2]
        y[:, t] = past + d[:, t] + level + rng.normal(size=units)
    return long(y=y[:, 20:], d=d[:, 20:])


def first_choice(found, data):
    """Run the call in the summary's first ten lines, and return the advice's estimate."""
    top = "\n".join(repr(found).splitlines()[:10])
    call = re.search(r"pte\..*\.fit\(.*?\)", top, re.DOTALL)[0]
    with quiet():
        res = eval(call, {"pte": pte, "data": data})
    assert_allclose(res.effects(), found.fits[found.recommended].effects())
    row = found.estimates.iloc[0]
    assert f"Estimate: {row.estimate:.4f}" in top
    return row


@pytest.mark.parametrize("same_start", [True, False])
def test_a_dose_that_changes_seldom_gets_did(same_start):
    found = pte.diagnose(FORMULA, data := doses(same_start))
    assert found.recommended == "did"
    assert ("baseline_degree" in found.recommendations.call["did"]) != same_start
    row = first_choice(found, data)
    assert row.ci_low < 1 < row.ci_high
    own = found.fits["did"].pretrend_test().pvalue
    assert found.tests.pvalue["pretrend"] == pytest.approx(own)


def test_a_variable_that_repeats_only_by_rounding_is_no_dose():
    data = dynamic(400, 6, rho=(0, 0)).round({"d": 1})
    found = pte.diagnose(FORMULA, data)
    assert "did" not in found.recommendations.index


def test_one_repeal_does_not_stop_adoption_from_getting_did():
    data = doses().eval("d = 1 * (d > 0)")
    data.loc[data.query("d == 1 and time == 7").index[0], "d"] = 0
    found = pte.diagnose(FORMULA, data)
    assert (found.design["kind"], found.recommended) == ("reversible", "did")


def test_did_stands_if_a_fixed_covariate_explains_the_pretrend():
    rng = np.random.default_rng(1)
    x, time = rng.normal(size=(400, 1)), np.arange(8)
    d = 1 * ((x + 2 * rng.normal(size=x.shape) > 1) & (time >= 4))
    data = long(y=d + 0.5 * x * time + rng.normal(size=d.shape), d=d, x=x)
    with quiet():
        found = pte.diagnose("y ~ d + x | unit + time", data)
    assert found.tests.pvalue["pretrend"] < 0.001
    assert list(found.fits) == ["did"]
    row = first_choice(found, data)
    assert row.ci_low < 1 < row.ci_high


def test_proposition_99_gets_synthetic_did(replication):
    data = replication("prop99.csv").iloc[:, 0].str.split(";", expand=True)
    data = data.set_axis(["State", "Year", "PacksPerCapita", "treated"], axis=1)
    data = data.astype({"Year": int, "PacksPerCapita": float, "treated": int})
    found = pte.diagnose("PacksPerCapita ~ treated | State + Year", data)
    assert found.recommended == "synthetic did"
    # Arkhangelsky and others (2021), Table 1.
    assert first_choice(found, data).estimate == pytest.approx(-15.6, abs=0.05)
    assert flat(found.summary()).count("Warning for") == 1


@pytest.mark.parametrize(
    ("units", "periods", "feedback", "method"),
    [
        (600, 6, 0, "dpd"),
        (600, 6, -0.4, "dpd"),
        (40, 40, 0, "fe with bias correction"),
    ],
)
def test_a_lagged_outcome_is_kept(units, periods, feedback, method):
    found = pte.diagnose(LAGGED, data := dynamic(units, periods, feedback))
    assert found.recommended == method
    assert ("lags(d, 1)" in found.recommendations.call[method]) == bool(feedback)
    assert first_choice(found, data).estimate == pytest.approx(1, abs=0.06)
    assert found.fits[method].params["lag(y)"] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("terms", ["d + before", "lag(y) + d"])
def test_other_spellings_of_a_lagged_outcome_get_the_same_fit(terms):
    data = dynamic(600, 6).assign(before=lambda f: f.groupby("unit").y.shift())
    found = pte.diagnose(f"y ~ {terms} | unit + time", data)
    assert found.recommended == "dpd"
    first_choice(found, data)
    expected = pte.dpd(LAGGED, data).fit().params["d"]
    assert found.fits["dpd"].params["d"] == pytest.approx(expected)


def test_dpd_gets_another_lag_if_its_instruments_are_rejected():
    found = pte.diagnose(LAGGED, dynamic(800, 8, rho=(0.3, 0.4)))
    assert found.fits["dpd"].params["lag(y, 2)"] == pytest.approx(0.4, abs=0.05)
    assert "It adds lag(y, 2)" in found.recommendations.reason["dpd"]


def test_feedback_in_a_short_panel_gets_dpd():
    found = pte.diagnose(FORMULA, data := dynamic(600, 7, -0.4))
    assert found.recommended == "dpd"
    assert first_choice(found, data).estimate == pytest.approx(1, abs=0.06)


def test_a_term_that_is_left_out_is_named_at_the_top():
    with quiet():
        found = pte.diagnose("y ~ d + diff(y) | unit + time", doses())
    assert "leaves out 'diff(y)'" in flat("\n".join(repr(found).splitlines()[:10]))


def test_the_third_part_holds_instruments_for_hfe():
    data = pte.simulate.sakaguchi(2000, rng=0)
    formula = "y ~ d + x1 + x2 | unit | w + x1"
    found = pte.diagnose(formula, data, time="time")
    assert_allclose(
        found.fits["hfe"].params, pte.hfe(formula, data, time="time").fit().params
    )
    with pytest.raises(pte.PanelDataError, match="misspelt"):
        pte.diagnose("y ~ d | unit + time | misspelt", data)
    with pytest.raises(pte.PanelDataError, match="third part"):
        pte.diagnose(FORMULA, data, instruments="w")


@pytest.mark.parametrize("growth", [0.0, 0.5])
def test_standing_methods_that_disagree_are_named_at_the_top(growth):
    data = doses().eval("y = y - d").eval("d = 1 * (d > 0)")
    data["y"] += data.d + growth * data.groupby("unit").d.cumsum()
    found = pte.diagnose(FORMULA, data)
    top = flat("\n".join(repr(found).splitlines()[:10]))
    said = f"disagree: wfe gives {found.estimates.estimate['wfe']:.4f} (p < 0.001)"
    assert (said in top) == ("disagree" in flat(found.summary())) == bool(growth)


def test_no_sentence_is_printed_twice(wagepan):
    text = flat(pte.diagnose("lwage ~ union + married | nr + year", wagepan).summary())
    sentences = [each for each in text.split(". ") if len(each) > 40]
    assert len(sentences) == len(set(sentences))


@pytest.mark.parametrize("name", ["a" * 90, "it's a \\ b | " * 9, 'say "a", ' * 9])
def test_a_long_argument_is_folded_without_changing_it(name):
    class Model:
        def __init__(self, *arguments):
            self.fit = lambda: arguments

    text = folded(f"Model({name!r}, {name!r}).fit()")
    assert eval(text.strip(), {"Model": Model}) == (name, name)
    assert max(map(len, text.splitlines())) <= 72
