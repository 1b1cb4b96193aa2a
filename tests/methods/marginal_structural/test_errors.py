"""Analytic standard errors against the jackknife, where effects are not all equal."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import statsmodels_panelte as pte
from statsmodels_panelte.methods.marginal_structural.weighting.weights import (
    log_numerator,
    numerator_influence,
)
from statsmodels_panelte.simulate.frames import long_frame

pytestmark = [
    pytest.mark.filterwarnings("ignore:The panel is short"),
    pytest.mark.filterwarnings("ignore:Extreme weights"),
    pytest.mark.filterwarnings("ignore:'d' never varies in"),
]
TWO_WAY = {"formula": "y ~ d + lag(d) | unit + time"}
POOLED = {"formula": "y ~ d + lag(d)"}
PAIRS, ALL = {"estimator": "pairs"}, {"outcomes": "all"}


@pytest.fixture(scope="module")
def data():
    """Effects differ by unit, cohort and period."""
    rng, n, t = np.random.default_rng(0), 2000, np.arange(10)
    level, cohort = rng.uniform(-1, 1, (n, 1)), rng.integers(4, size=(n, 1))
    x, noise = rng.normal(size=(2, n, len(t)))
    index = level + 0.5 * x + 0.3 * np.sin(t) + 0.2 * (cohort - 1.5)
    d = np.zeros((n, len(t) + 1))
    for s in t:
        d[:, s + 1] = rng.random(n) < expit(index[:, s] + 0.3 * d[:, s])
    effect = 1 + level + 0.5 * cohort + t / 10 + 0.5 * rng.normal(size=(n, 1))
    y = level + np.cos(t) + effect * (d[:, 1:] + 0.3 * d[:, :-1]) + x + noise
    frame = long_frame({}, y=y, d=d[:, 1:], d1=d[:, :-1], x=x, z=cohort + 0 * t)
    return frame.assign(b=frame["y"] > 2, s=1 + frame["unit"] % 3, g=frame["unit"] % 25)


def fits(frame, formula="y ~ d + lag(d) | unit", **options):
    options = {"propensity": "d ~ lag(d, fill=0) + x", **options}
    model = pte.msm(formula, frame, unit="unit", time="time", **options)
    return [model.fit(kind, {"groups": "g"}) for kind in ("cluster", "cluster-crv3")]


def ratio(tables):
    analytic, jackknife = (table["std_err"] for table in tables)
    return analytic / jackknife


@pytest.mark.parametrize(
    "options",
    [
        {},
        TWO_WAY,
        POOLED,
        ALL | {"propensity": "d ~ 1"},
        {"link": "probit"},
        {"stabilize": False},
        {"window": 3},
        {"truncate": (0.05, 0.95)},
        {"no_variation": "impute"},
        {"no_variation": "bound", "effect_bounds": (-1, 1)},
        {"formula": "b ~ d + lag(d) | unit", "family": sm.families.Binomial()},
        {"weights": "s"},
        PAIRS,
        PAIRS | TWO_WAY,
        PAIRS | ALL | {"formula": "y ~ d * z + d * lag(d) | unit", "weights": "s"},
    ],
    ids=lambda options: "-".join(options),
)
def test_within_a_twentieth_of_the_jackknife(data, options):
    assert_allclose(ratio(res.effects() for res in fits(data, **options)), 1, atol=0.05)


def test_known_weights_are_conservative_with_every_outcome(data):
    # Fitted slopes balance x exactly in the rows whose outcome is used, which
    # removes the noise that x adds to them. Theorem 1 takes no credit for that.
    frame = data.eval("g = unit % 100")
    ratios = ratio(res.effects() for res in fits(frame, **ALL))
    assert ratios.min() > 0.97
    assert 1.05 < ratios.max() < 1.4


@pytest.mark.parametrize(
    "options", [POOLED, TWO_WAY | ALL, {"link": "probit", "weights": "s"}]
)
def test_incremental_effects_carry_the_first_stage(data, options):
    frame = data.eval("y = 0.1 * y + d * (3 + x)")
    tables = (res.incremental_effects([0.5, 2]) for res in fits(frame, **options))
    assert_allclose(ratio(tables), 1, atol=0.01)


def test_a_model_that_does_not_fit_is_warned_of(data):
    frame = data.eval("y = 0.1 * y + 3 * d * d1")
    with pytest.warns(pte.PanelWarning, match="does not fit.*products.*crv3") as caught:
        analytic, jackknife = fits(frame)
    assert sum("does not fit" in str(w.message) for w in caught) == 1
    assert (analytic.bse < 0.9 * jackknife.bse).all()
    cured = fits(frame, "y ~ d * lag(d) | unit")
    assert_allclose(ratio(res.effects() for res in cured), 1, atol=0.05)


def test_the_influence_of_the_numerator_is_its_derivative():
    rng = np.random.default_rng(0)
    history, sampling = rng.integers(2, size=(3, 50)), rng.uniform(1, 2, 50)
    influence, steps = rng.normal(size=(50, 2)), 1 + 1e-7 * np.eye(50)
    moved = [log_numerator(history, sampling * step) for step in steps]
    want = (moved - log_numerator(history, sampling)) @ influence / 1e-7
    assert_allclose(numerator_influence(history, sampling, influence), want, atol=1e-6)
