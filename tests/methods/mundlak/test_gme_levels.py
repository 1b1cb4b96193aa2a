"""Absorbed levels, repeated splits, and each arm's means and quantiles."""

import gzip
import pickle
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

import statsmodels_panelte as pte
from tests.methods.mundlak.literal import (
    literal_design,
    literal_first_stage,
)
from tests.panels import quiet

simulate = pte.simulate.arkhangelsky_imbens
ONE_WAY, TWO_WAY = "y ~ d + x | unit", "y ~ d + x | unit + time"
PAPER = {"levels": "keep", "repeats": 1}


@pytest.fixture(scope="module")
def ragged():
    frame = simulate(150, 6, rng=1).sample(frac=0.8, random_state=0)
    return frame.assign(w=1 + frame.unit % 3)


def literal_levels(frame):
    """Each row's group intercept, from a regression with a dummy for each group."""
    movers, weights, linear, _ = literal_design(frame)
    groups = pd.get_dummies(movers.unit, dtype=float).to_numpy()
    within = linear[:, 1 : frame.time.nunique() + 1]
    design = np.hstack([groups, within, linear * (movers[["d"]].to_numpy() - 0.5)])
    params = sm.WLS(movers.y.to_numpy(), design, weights).fit().params
    return pd.Series(groups @ params[: groups.shape[1]], movers.index)


@pytest.mark.parametrize("estimator", ["aipw", "ipw", "regression", "partial"])
def test_absorbing_is_the_papers_estimator_on_y_less_the_levels(ragged, estimator):
    less = ragged.assign(y=ragged.y.sub(literal_levels(ragged), fill_value=0))
    absorbed = pte.gme(TWO_WAY, ragged, estimator=estimator, repeats=1).fit()
    literal = pte.gme(TWO_WAY, less, estimator=estimator, **PAPER).fit()
    assert absorbed.params["d"] == pytest.approx(literal.params["d"], rel=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "ipw"},
        {"estimator": "regression", "weights": "w"},
        {"estimator": "partial"},
        {"target": "sample", "balancing": "select"},
        {"outcome": RandomForestRegressor(3), "propensity": LogisticRegression()},
        {"outcome": RandomForestRegressor(3), "estimator": "partial"},
    ],
)
def test_a_constant_per_group_changes_nothing(ragged, options):
    moved = ragged.assign(y=ragged.y + 100 * np.sin(ragged.unit))
    with quiet():
        first, second = (
            pte.gme(TWO_WAY, frame, folds=2, repeats=2, **options).fit()
            for frame in (ragged, moved)
        )
    assert_allclose(second.influence, first.influence, atol=1e-10)
    assert second.params["d"] == pytest.approx(first.params["d"], abs=1e-10)


def test_levels_leak_unless_absorbed():
    frame = simulate(4000, design="two-way")
    absorbed, kept = (pte.gme(TWO_WAY, frame, **o).fit() for o in ({}, PAPER))
    assert abs(absorbed.params["d"] - 1) < 3 * absorbed.bse["d"] < 0.06
    assert 1 - kept.params["d"] > 3 * kept.bse["d"]
    with pytest.warns(pte.PanelWarning, match="levels of 'y' unbalanced"):
        absorbed.quantile_effects(0.5)


def test_the_influence_holds_when_the_propensity_model_is_wrong():
    """With the propensity scores held fixed, influence is the derivative in a weight."""

    class Fixed:
        def fit(self, x, y, sample_weight):
            pass

        def predict(self, x):
            return 0.5 + 0.3 * np.tanh(x[:, 0])

    def fit(unit=0, h=0.0):
        weights = 1 + h * (frame.unit == unit)
        res = pte.gme(
            TWO_WAY, frame, propensity=Fixed(), folds=1, weights=weights
        ).fit()
        return res, res.potential_outcomes()

    frame = simulate(80, 5, design="two-way")
    res, table = fit()
    for unit, influence in res.influence["d"].iloc[:3].items():
        slope = (fit(unit, 1e-6)[0].params["d"] - res.params["d"]) / 1e-6
        assert slope == pytest.approx(influence, rel=1e-4)
    assert np.diff(table.estimate) == pytest.approx(res.params["d"])


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ({}, [0.068931050, 0.023150664]),
        ({"estimator": "ipw"}, [0.057460367, 0.023456754]),
        ({"estimator": "regression"}, [0.064865083, 0.023064119]),
        ({"estimator": "partial"}, [0.075822356, 0.022674113]),
        # That release gave 0.023533871, with a factor for all groups and not the movers.
        ({"target": "sample"}, [0.068931050, 0.023560205]),
        ({"outcome": Ridge()}, [0.068842334, 0.023151896]),
    ],
)
def test_the_numbers_of_the_first_release(wagepan, options, numbers):
    formula = "lwage ~ union + married + hours | nr + year"
    res = pte.gme(formula, wagepan, **PAPER, **options).fit()
    assert_allclose(res.effects().iloc[0, :2], numbers, atol=1e-8)


def test_a_file_of_the_first_release_is_refitted_as_it_was():
    path = Path(__file__).parents[2] / "contract" / "saved" / "v1-gme.pickle.gz"
    with gzip.open(path) as file:
        loaded = pickle.load(file)
    with quiet():
        again = loaded.model.fit(use_t=False)
        assert_allclose(again.effects(), loaded.effects(), rtol=1e-5)
        assert loaded.model.fit().use_t
        means = loaded.potential_outcomes().estimate
    assert means[1] - means[0] == pytest.approx(loaded.params.iloc[0], rel=1e-5)
    assert list(loaded.split_estimates) == list(loaded.params)


def test_repeats_average_the_fits_of_single_splits(ragged):
    seeds = [7, *(np.random.SeedSequence([7, k]).generate_state(1)[0] for k in (1, 2))]
    singles = [pte.gme(TWO_WAY, ragged, repeats=1, rng=seed).fit() for seed in seeds]
    with quiet():
        res = pte.gme(TWO_WAY, ragged, repeats=3, rng=7).fit()
    estimates = [single.params["d"] for single in singles]
    influence = sum(single.influence["d"] for single in singles) / 3
    assert_allclose(res.split_estimates, estimates, rtol=1e-6)
    assert res.params["d"] == pytest.approx(np.mean(estimates), rel=1e-6)
    variance = influence @ influence + np.var(estimates, ddof=1) / 3
    assert (res.influence["d"] ** 2).sum() == pytest.approx(variance, rel=1e-6)
    assert_allclose(res.propensity, sum(s.propensity for s in singles) / 3, atol=1e-6)
    assert res.sample.equals(res.propensity.between(0.05, 0.95).rename("sample"))
    medians = [single.quantile_effects(0.5).estimate[0.5] for single in singles]
    assert res.quantile_effects(0.5).estimate[0.5] == pytest.approx(np.mean(medians))


@pytest.mark.filterwarnings("ignore:With the products of scores")
def test_the_seed_hardly_matters_with_sixty_groups():
    frame = simulate(60, design="slopes")
    fits = [pte.gme(f"{ONE_WAY} | d:x", frame, rng=seed).fit() for seed in range(8)]
    assert np.std([fit.params["d"] for fit in fits], ddof=1) < fits[0].bse["d"] / 4


@pytest.mark.filterwarnings("ignore:With the products of scores")
def test_an_unsteady_average_warns_and_names_enough_repeats():
    model = partial(pte.gme, f"{TWO_WAY} | d:x", simulate(60, 6, design="slopes"))
    with pytest.warns(pte.PanelWarning, match="depends on `rng`") as caught:
        model(repeats=3).fit()
    model(repeats=int(re.search(r"repeats=(\d+)", str(caught[-1].message))[1])).fit()


def test_wild_splits_are_not_met_with_more_of_them():
    frame = simulate(30, 4, design="slopes")
    with quiet():
        res = pte.gme(f"{TWO_WAY} | d:x", frame, repeats=30).fit()
    assert "give wild estimates" in " ".join(str(res.summary()).split())


def test_a_large_sample_is_split_once():
    assert len(pte.gme(ONE_WAY, simulate(2000)).fit().split_estimates) == 1


def test_the_jackknife_keeps_the_estimates_splits():
    model = partial(pte.gme, "y ~ d + x | unit", simulate(12, 30, rng=3), folds=2)
    with quiet():
        res = model().fit("cluster-crv3")
        fixed = model(repeats=len(res.split_estimates)).fit("cluster-crv3")
    assert res.bse["d"] == fixed.bse["d"]


@pytest.mark.parametrize("levels", ["keep", "absorb"])
def test_each_arms_mean_against_literal_equations(ragged, levels):
    res = pte.gme(TWO_WAY, ragged, levels=levels, repeats=1).fit()
    frame = ragged.assign(y=np.tanh(ragged.y / 3))
    level = literal_levels(frame) * (levels == "absorb")
    frame["y"] = frame.y.sub(level, fill_value=0)
    movers, y, d, weights, e, mu = literal_first_stage(frame, res.folds)
    on_set = weights * (e >= 0.05) * (e <= 0.95)
    table = res.potential_outcomes(lambda y: np.tanh(y / 3))
    weighted = pte.gme(TWO_WAY, ragged, levels=levels, repeats=1, estimator="ipw").fit()
    for arm, inverse in enumerate([(1 - d) / (1 - e), d / e]):
        psi = level + mu[arm] + inverse * (y - mu[arm])
        mean = np.average(psi, weights=on_set)
        assert table.estimate[arm] == pytest.approx(mean, rel=1e-6)
        if levels == "keep":
            terms = (on_set * (psi - mean) / on_set.sum()).groupby(movers.unit).sum()
            error = terms.std() * np.sqrt(len(terms))
            assert table.std_err[arm] == pytest.approx(error, rel=1e-5)
        mean = np.average(y, weights=on_set * inverse) + np.average(
            level, weights=on_set
        )
        found = weighted.potential_outcomes(lambda y: np.tanh(y / 3)).estimate[arm]
        assert found == pytest.approx(mean, rel=1e-6)


def test_each_arms_quantiles_against_the_weighted_distribution(ragged):
    res = pte.gme(ONE_WAY, ragged, repeats=1, weights="w").fit()
    chance = res.propensity.where(ragged.d == 1, 1 - res.propensity)
    size = ragged.groupby("unit").d.transform("size")
    rows = ragged.assign(v=ragged.w / chance / size)[res.sample].sort_values("y")
    table = res.potential_outcomes(q=[0.2, 0.5])
    for (q, arm), found in table.estimate.items():
        own = rows[rows.d == arm]
        assert found == own.y[own.v.cumsum() >= q * own.v.sum()].iloc[0]
    assert table.index.names == ["q", "d"]
    pd.testing.assert_frame_equal(res.potential_outcomes(q=0.5), table.loc[0.5])


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "regression"}, {"outcome": LinearRegression()}]
)
def test_the_means_differ_by_the_effect(ragged, options):
    res = pte.gme(ONE_WAY, ragged, **options).fit()
    assert np.diff(res.potential_outcomes().estimate) == pytest.approx(res.params["d"])


def test_the_means_errors_agree_with_the_jackknife():
    model = pte.gme(ONE_WAY, simulate(80, 8), folds=1, overlap=(0, 1))
    formula, jackknife = (
        model.fit(kind).potential_outcomes().std_err
        for kind in ("cluster", "cluster-crv3")
    )
    assert_allclose(formula, jackknife, rtol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": 0.5}, "pass `q` by name"),
        ({"f": np.mean}, "a number for each"),
        ({"f": np.log}, "gives nan for the outcome"),
        ({"f": np.exp, "q": 0.5}, "not both"),
        ({"q": 1}, "`q`"),
    ],
)
def test_refused_potential_outcomes(ragged, arguments, message):
    res = pte.gme(ONE_WAY, ragged, repeats=1).fit()
    with pytest.raises(pte.PanelDataError, match=message):
        res.potential_outcomes(**arguments)


def test_a_mixture_without_types_warns():
    rng = np.random.default_rng(0)
    frame = simulate(300, 4).assign(
        d=rng.integers(2, size=1200), x=rng.normal(size=1200)
    )
    with pytest.warns(pte.PanelWarning, match="fewer types.*balancing='means'"):
        pte.gme("y ~ d + x | unit", frame, balancing="mixture", folds=1).fit()
