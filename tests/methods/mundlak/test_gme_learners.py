"""Users' learners, the folds, and running them side by side."""

import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import statsmodels_panelte as pte
from statsmodels_panelte.methods.mundlak.sample import mover_sample
from statsmodels_panelte.stages.cross_fitting import learners

simulate = pte.simulate.arkhangelsky_imbens
ONCE = {"folds": 2, "repeats": 1}
FORMULA = "y ~ d + x | unit"


def forests(trees=3, leaf=10):
    size = {"n_estimators": trees, "min_samples_leaf": leaf, "max_features": 0.5}
    return {
        "propensity": RandomForestClassifier(**size),
        "outcome": RandomForestRegressor(**size),
    }


@pytest.fixture(scope="module")
def frame():
    return simulate(120, 6, rng=2)


@pytest.mark.parametrize(("design", "third"), [("levels", ""), ("slopes", "| d:x")])
@pytest.mark.filterwarnings("ignore:The learner for")
def test_a_forest_recovers_the_truth(design, third):
    frame = simulate(3000, design=design)
    res = pte.gme(FORMULA + third, frame, **ONCE, **forests(10, 30)).fit()
    fe, truth = pte.fe(FORMULA, frame).fit(), frame.effect[res.sample].mean()
    assert abs(res.params["d"] - truth) < 3 * res.bse["d"]
    assert abs(fe.params["d"] - truth) > 3 * res.bse["d"]


@pytest.mark.parametrize("levels", ["keep", "absorb"])
@pytest.mark.filterwarnings("ignore:The learner for")
def test_one_wrong_model_does_no_harm(levels):
    frame = simulate(4000, design="slopes")
    wrong = {"propensity": DummyClassifier(), "outcome": DummyRegressor()}
    for name, model in wrong.items():
        res = pte.gme(f"{FORMULA} | d:x", frame, **{name: model}, levels=levels).fit()
        assert abs(res.params["d"] - 1) < 3 * res.bse["d"] < 0.12
    assert (
        pte.gme(f"{FORMULA} | d:x", frame, **wrong, levels=levels).fit().params["d"]
        > 1.5
    )


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_linear_learner_equals_the_default(frame, weights):
    frame = frame.assign(w=1 + frame.unit % 3)
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    default, passed = (
        pte.gme(
            f"{FORMULA} + time",
            frame,
            outcome=model,
            weights=weights,
            levels="keep",
            repeats=2,
        ).fit()
        for model in (None, pipeline)
    )
    assert_allclose(passed.effects(), default.effects(), rtol=1e-8)


def test_no_group_is_on_both_sides_of_a_fold(frame):
    seen = []

    class Spy:
        def fit(self, x, y):
            self.groups = set(x[:, -1])  # mean(x) tells the groups apart

        def predict(self, x):
            seen.append((self.groups, set(x[:, -1])))
            return np.zeros(len(x))

    model = pte.gme(FORMULA, frame, outcome=Spy(), repeats=1)
    res = model.fit()
    assert len(set().union(*(test for _, test in seen))) == len(res.folds)
    model.fit("bootstrap", {"reps": 3})
    assert len(seen) == 50
    assert not any(train & test for train, test in seen)


def test_a_group_keeps_its_fold_when_resampled(frame):
    panel = pte.gme(FORMULA, frame)._panel
    folds = pte.gme(FORMULA, frame).fit().folds
    drawn = panel.resample(panel.unit, np.arange(panel.unit.size) % 3)
    sample = mover_sample(drawn, 5, 0, False)
    found = sample.folds.of_groups
    assert_array_equal(found, folds[drawn.origin[sample.units]])


@pytest.mark.filterwarnings("ignore:The learner for")
def test_a_learner_is_cloned_and_seeded(frame):
    models = forests()
    first = pte.gme(FORMULA, frame, **ONCE, **models).fit()
    for model in models.values():
        assert model.random_state is None
        assert not hasattr(model, "estimators_")
    shuffled = frame.sample(frac=1, random_state=0)
    again = pte.gme(FORMULA, shuffled, **ONCE, **models).fit()
    assert again.params["d"] == first.params["d"]
    other = pte.gme(FORMULA, frame, **ONCE, rng=1, **models).fit()
    assert other.params["d"] != first.params["d"]


@pytest.mark.filterwarnings("ignore:The learner for")
def test_the_forest_shorthand(frame, monkeypatch):
    monkeypatch.setitem(learners._FOREST, "n_estimators", 3)
    named = {"propensity": "forest", "outcome": "forest"}
    short = pte.gme(FORMULA, frame, **ONCE, **named).fit()
    passed = pte.gme(FORMULA, frame, **ONCE, **forests()).fit()
    assert short.params["d"] == passed.params["d"]
    assert "random forest" in str(short.summary())
    with pytest.warns(pte.PanelWarning, match="trees predict the rows"):
        pte.gme(FORMULA, frame, folds=1, **named).fit()


@pytest.mark.slow
@pytest.mark.parametrize("models", [{}, forests()], ids=["default", "forest"])
@pytest.mark.filterwarnings("ignore:The learner for")
def test_a_dask_cluster_gives_the_serial_numbers(frame, models):
    distributed = pytest.importorskip("distributed")
    serial = pte.gme(FORMULA, frame, **ONCE, **models).fit()
    local = {
        "processes": False,
        "n_workers": 2,
        "threads_per_worker": 1,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(**local) as c,
        distributed.Client(c),
        joblib.parallel_config("dask"),
    ):
        spread = pte.gme(FORMULA, frame, **ONCE, n_jobs=2, **models).fit()
    assert_allclose(spread.effects(), serial.effects(), rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "ipw", "propensity": LogisticRegression()},
        {"estimator": "regression", "outcome": LinearRegression()},
    ],
)
def test_a_lone_learner_needs_the_bootstrap(frame, options):
    model = pte.gme(FORMULA, frame, **ONCE, **options)
    with pytest.raises(pte.PanelDataError, match="cov_type='bootstrap'"):
        model.fit()
    res = model.fit("bootstrap", {"reps": 5})
    assert res.bse["d"] > 0
    assert not hasattr(res, "influence")
    with pytest.raises(pte.PanelDataError, match="cov_type='bootstrap'"):
        res.get_robustcov_results("cluster")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": "trees"}, "must be 'forest', or an estimator"),
        ({"outcome": LinearRegression}, r"Pass LinearRegression\(\)"),
        ({"outcome": LogisticRegression()}, "is a classifier"),
        ({"propensity": LinearSVC(dual=False)}, "not their probabilities"),
        ({"propensity": KNeighborsClassifier(), "weights": "w"}, "no sample_weight"),
    ],
)
def test_unsuitable_learners(frame, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.gme(FORMULA, frame.assign(w=1 + frame.unit % 2), **options).fit()


@pytest.mark.slow
def test_the_defaults_need_no_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
import statsmodels_panelte as pte
frame = pte.simulate.arkhangelsky_imbens(100, design="types")
for balancing in ("means", "mixture", "select"):
    pte.gme("y ~ d + x | unit", frame, balancing=balancing, repeats=2).fit().importance()
try:
    pte.gme("y ~ d + x | unit", frame, propensity="forest")
except ImportError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert "statsmodels-panelte[ml]" in done.stdout, done.stderr
