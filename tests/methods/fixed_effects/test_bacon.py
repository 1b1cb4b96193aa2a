"""Goodman-Bacon's decomposition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
FORMULA = "y ~ d | unit + time"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, time = np.indices((40, 7)).reshape(2, -1)
    start = rng.choice([0, 2, 3, 6, 99], 40)[unit]
    y = rng.normal(size=len(unit)) + (time - start + 1).clip(0)
    columns = {"unit": unit, "time": 2000 + time, "start": 2000 + start, "y": y}
    table = pd.DataFrame(columns).assign(d=(time >= start) * 1, w=1.0 + unit % 3)
    return table.sample(frac=1, random_state=0)


def test_the_castle_laws_agree_with_diff_diff(castle):
    # diff-diff 3.13.0: BaconDecomposition(weights="exact").fit(...), dated by lag0.
    data = castle.assign(d=(castle.lag0 > 0).groupby(castle.sid).cummax() * 1)
    table = pte.fe("l_homicide ~ d | sid + year", data).fit().bacon()
    weights = table.groupby("kind", sort=False).weight.sum()
    assert_allclose(weights, [0.8944708067, 0.06648442335, 0.03904476996], rtol=1e-7)
    pair = table.set_index(["treated", "control"]).loc[2009, 2005]
    assert_allclose(
        [pair.estimate, pair.weight], [0.2919385682, 0.0012378791], rtol=1e-6
    )


@pytest.mark.parametrize("weights", [None, "w"])
def test_each_row_is_a_regression_on_two_cohorts_and_they_add_up(frame, weights):
    fit = pte.fe(FORMULA, frame, weights=weights).fit()
    table = fit.bacon()
    assert table.weight @ table.estimate == pytest.approx(fit.params["d"])
    assert list(table.query("kind == 'treated_vs_always'").control) == ["always"] * 3
    for row in table.itertuples():
        other = {"always": 2000, "never": 2099}.get(row.control, row.control)
        window = frame.time < other if other > row.treated else frame.time >= other
        own = frame[window & frame.start.isin([row.treated, other])]
        pair = pte.fe(FORMULA, own, weights=weights).fit()
        assert row.estimate == pytest.approx(pair.params["d"])


def test_the_plot_has_a_point_for_each_comparison(frame):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    fit, ax = pte.fe(FORMULA, frame).fit(), figure.subplots()
    fit.plot(ax, kind="bacon")
    points = np.vstack([each.get_offsets() for each in ax.collections])
    assert_allclose(points, fit.bacon()[["weight", "estimate"]])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d + I(y**2) | unit + time", {}, "treatment alone"),
        ("y ~ event(d, -2, 2) | unit + time", {}, "in place of event"),
        ("y ~ d | unit", {}, "unit and time effects"),
        ("y ~ I(2 * d) | unit + time", {}, "binary"),
        ("y ~ I(1 - d) | unit + time", {}, "never ends"),
        (FORMULA, {"subset": np.arange(280) > 0}, "balanced"),
        (FORMULA, {"weights": "time"}, "one weight for each unit"),
    ],
)
def test_other_regressions_are_refused(frame, formula, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.fe(formula, frame, **options).fit().bacon()
