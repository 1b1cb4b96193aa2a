"""Quantile effects, diagnostics, plots and storage."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

import statsmodels_panelte as pte

simulate = pte.simulate.arkhangelsky_imbens
FORMULA = "y ~ d + x | unit"


@pytest.fixture(scope="module")
def frame():
    return simulate(400, rng=4).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res(frame):
    return pte.gme(FORMULA, frame, repeats=1).fit()


def weighted_rows(frame, res):
    e = res.propensity
    return frame.assign(w=1 / e.where(frame.d == 1, 1 - e))[res.sample]


def test_quantiles_invert_the_weighted_distributions(frame, res):
    def quantile(rows, q):
        rows = rows.sort_values("y")
        return rows.y[rows.w.cumsum() >= q * rows.w.sum()].iloc[0]

    rows = weighted_rows(frame, res)
    expected = [
        quantile(rows[rows.d == 1], q) - quantile(rows[rows.d == 0], q)
        for q in (0.1, 0.5)
    ]
    assert_allclose(res.quantile_effects([0.1, 0.5])["estimate"], expected)


@pytest.mark.parametrize("propensity", [None, LogisticRegression()])
def test_quantile_effects_recover_the_truth(propensity):
    frame = simulate(3000)
    res = pte.gme(FORMULA, frame, propensity=propensity).fit()
    rows, q = frame[res.sample], [0.1, 0.5, 0.9]
    untreated = rows.y - rows.d * rows.effect
    truth = (untreated + rows.effect).quantile(q) - untreated.quantile(q)
    table = res.quantile_effects(q)
    assert truth[0.9] - truth[0.5] > 3 * table.std_err.max()
    assert ((table.estimate - truth).abs() < 3 * table.std_err).all()


@pytest.mark.filterwarnings("ignore:The learner for")
def test_a_learners_quantiles_lean_on_the_outcome_model():
    res = pte.gme(FORMULA, simulate(), propensity=DummyClassifier()).fit()
    rows = simulate()[res.sample]
    untreated = rows.y - rows.d * rows.effect
    truth = (untreated + rows.effect).median() - untreated.median()
    naive = rows.y[rows.d == 1].median() - rows.y[rows.d == 0].median()
    error = res.quantile_effects(0.5).estimate[0.5] - truth
    assert abs(error) < 0.2 * (naive - truth)


def test_quantile_errors_obey_the_covariance(res):
    drawn = res.get_robustcov_results("bootstrap", reps=60).quantile_effects(0.5)
    table = res.quantile_effects(0.5)
    assert drawn.std_err[0.5] != table.std_err[0.5]
    assert drawn.std_err[0.5] == pytest.approx(table.std_err[0.5], rel=0.3)


def test_quantiles_that_cannot_be_trusted(frame, res):
    for q in (0, 50, "median", []):
        with pytest.raises(pte.PanelDataError, match="`q`"):
            res.quantile_effects(q)
    with pytest.warns(pte.PanelWarning, match="continuous outcome"):
        pte.gme(FORMULA, frame.round({"y": 0})).fit().quantile_effects(0.5)
    jackknifed = pte.gme("y ~ d | unit", simulate(40)).fit("cluster-crv3")
    with pytest.raises(pte.PanelDataError, match="jackknife is not valid"):
        jackknifed.quantile_effects()


def test_balance(frame, res):
    movers, rows = frame[frame.unit.isin(res.folds.index)], weighted_rows(frame, res)
    before = movers.groupby("d").x.mean()
    after = (rows.x * rows.w).groupby(rows.d).sum() / rows.w.groupby(rows.d).sum()
    expected = [(m[1] - m[0]) / movers.x.std(ddof=0) for m in (before, after)]
    table = res.balance()
    assert_allclose(table.loc["x"], expected)
    assert table.unadjusted.min() > 0.5 > 0.1 > table.adjusted.abs().max()


def test_importance(frame, res):
    movers = frame.unit.isin(res.folds.index)
    share = frame.groupby("unit").d.transform("mean")
    errors = [((frame.d - e)[movers] ** 2).mean() for e in (share, res.propensity)]
    importance = res.importance()
    assert list(importance.index[:2]) == ["mean(d)", "x"]
    assert importance["x"] == pytest.approx(100 * (errors[0] / errors[1] - 1))


@pytest.mark.parametrize("propensity", [None, LogisticRegression()])
def test_importance_shows_the_product(propensity):
    frame = simulate(300, design="slopes")
    formula = "y ~ d + x | unit + time | d:x"
    importance = pte.gme(formula, frame, propensity=propensity).fit().importance()
    assert importance["mean(d:x)"] > 10 > 2 > importance["time"]


@pytest.mark.parametrize(
    ("kind", "label"),
    [
        (None, "Propensity score"),
        ("balance", "standard deviations"),
        ("importance", "squared error"),
        ("quantiles", "Quantile"),
        ("effects", "Effect on y"),
    ],
)
def test_plots(res, kind, label):
    figure, ax = plt.subplots()
    assert res.plot(ax, kind=kind) is figure
    assert label in ax.get_xlabel()


def test_the_overlap_plot_counts_the_movers_rows(frame, res):
    treated, untreated = (p.get_data().values for p in res.plot().axes[0].patches[:2])
    counts = frame[frame.unit.isin(res.folds.index)].d.value_counts()
    assert (treated.sum(), -untreated.sum()) == (counts[1], counts[0])


def test_other_estimators_have_their_own_default_plot(frame):
    dose = pte.gme("y ~ x + `$\\a$` | unit", frame.rename(columns={"d": "$\\a$"})).fit()
    figure = dose.plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xlabel() == "Correlation with x"
    with pytest.raises(pte.PanelDataError, match="0/1 treatment"):
        dose.plot(kind="overlap")
    linear = pte.gme(FORMULA, frame, estimator="linear").fit()
    assert "Effect on" in linear.plot().axes[0].get_xlabel()
    assert not hasattr(linear, "propensity")
    assert not hasattr(dose, "overlap_share")


def test_pairs_without_covariates_have_nothing_to_balance():
    res = pte.gme("y ~ d | unit", simulate(200, 2)).fit()
    assert res.balance().empty
    assert res.importance().empty
    assert res.plot(kind="balance").axes


def test_storage(frame):
    res = pte.gme(FORMULA, frame, propensity=LogisticRegression()).fit()
    table, text = res.balance(), str(res.summary())
    assert max(map(len, text.splitlines())) <= 80
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).balance(), table)
    res.remove_data()
    assert len(pickle.dumps(res)) < 8000
    assert str(res.summary()) == text
    assert 0 < res.overlap_share < 1
    with pytest.raises(pte.PanelDataError, match="remove_data"):
        res.balance()


def test_propensity_is_on_the_frames_index(frame):
    frame = frame.assign(x=frame.x.mask(frame.index == 3))
    res = pte.gme(FORMULA, frame).fit()
    stayers = ~frame.unit.isin(res.folds.index) & frame.x.notna()
    assert res.propensity.index.equals(frame.index)
    assert np.isnan(res.propensity[3])
    assert_allclose(res.propensity[stayers], frame.d[stayers])
