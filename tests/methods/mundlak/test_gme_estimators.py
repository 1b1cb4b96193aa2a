"""The five estimators against identities, literal versions and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.stages.cross_fitting import logit as cross_fit_logit
from statsmodels_panelte.stages.cross_fitting import matrix
from tests.methods.mundlak.literal import (
    literal_first_stage,
    means,
)

simulate = pte.simulate.arkhangelsky_imbens
RAW = {"cov_kwds": {"use_correction": False}}
PAPER = {"levels": "keep", "repeats": 1}
TWO_WAY = "y ~ d + x | unit + time"


@pytest.fixture(scope="module")
def ragged():
    frame = simulate(250, 6, rng=1).sample(frac=0.8, random_state=0)
    return frame.assign(w=1 + frame.unit % 3)


@pytest.mark.parametrize("folds", [1, 2, 5])
def test_reference_value(wagepan, folds):
    res = pte.gme("lwage ~ union | nr", wagepan, folds=folds).fit()
    assert res.params["union"] == pytest.approx(0.066975, abs=5e-7)


@pytest.mark.parametrize("estimator", ["aipw", "ipw"])
def test_without_covariates_it_is_within_unit_matching(ragged, estimator):
    arms = ragged.groupby(["unit", "d"]).y.mean().unstack().dropna()
    differences = arms[1] - arms[0]
    res = pte.gme("y ~ d | unit", ragged, estimator=estimator).fit()
    assert res.params["d"] == pytest.approx(differences.mean(), rel=1e-11)
    assert_allclose(res.propensity, means(ragged, ragged.d), atol=1e-15)
    if estimator == "aipw":
        assert res.bse["d"] == pytest.approx(differences.sem(), rel=1e-10)


def test_a_covariate_of_the_group_leaves_the_propensity_exact(wagepan):
    res = pte.gme("lwage ~ union + educ | nr", wagepan).fit()
    assert res.params["union"] == pytest.approx(0.066975, abs=5e-7)


def test_a_share_on_the_bound_is_inside():
    frame = simulate(300, 20)
    res = pte.gme("y ~ d | unit", frame).fit()
    assert (means(frame, frame.d) == 0.95).any()
    assert "outside the overlap set" not in res.dropped


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["unit", "unit + time"])
def test_linear_equals_fe_on_an_unbalanced_panel(ragged, effects, weights):
    formula = f"y ~ d + x + I(x**2) | {effects}"
    fe = pte.fe(formula, ragged, weights=weights).fit()
    res = pte.gme(f"{formula} | d:x", ragged, estimator="linear", weights=weights).fit()
    for name in ("params", "bse", "pvalues"):
        pd.testing.assert_series_equal(getattr(res, name), getattr(fe, name), rtol=1e-9)


def test_linear_drops_what_fe_drops(wagepan):
    formula = "lwage ~ union + educ + exper + married | nr + year"
    with pytest.warns(pte.PanelWarning, match="'educ', 'exper'"):
        res = pte.gme(formula, wagepan, estimator="linear").fit()
    assert_allclose(res.params, [0.08336968, 0.05833719], atol=5e-9)
    assert_allclose(res.bse, [0.02306033, 0.02133740], atol=5e-9)


@pytest.mark.parametrize("folds", [1, 4])
def test_against_literal_equations(ragged, folds):
    def fit(**options):
        return pte.gme(TWO_WAY, ragged, folds=folds, **PAPER, **options).fit(**RAW)

    res = fit(overlap=(0.15, 0.9))
    movers, y, d, weights, e, (mu0, mu1, mu) = literal_first_stage(ragged, res.folds)
    assert_allclose(res.propensity[movers.index], e, atol=1e-6)

    def by_group(terms):
        sums = pd.Series(weights * terms).groupby(movers.unit.to_numpy()).sum()
        return sums.reindex(ragged.unit.unique(), fill_value=0)

    inside = (e >= 0.15) & (e <= 0.9)
    xi = by_group(inside * (d / e - (1 - d) / (1 - e)) * (y - np.where(d, mu1, mu0)))
    share, rho = by_group(inside), xi + by_group(inside * (mu1 - mu0))
    effect = rho.mean() / share.mean()
    assert res.params["d"] == pytest.approx(effect, rel=1e-7)
    assert res.overlap_share == pytest.approx(share.mean())
    assert res.nobs == res.sample.sum() == inside.sum()
    assert res.dropped["outside the overlap set"] == (~inside).sum() > 0
    assert res.nobs + sum(res.dropped.values()) == len(ragged)
    for target, terms in (("sample", xi), ("population", rho - effect * share)):
        variance = terms.var(ddof=0) / share.mean() ** 2 / len(terms)
        found = fit(overlap=(0.15, 0.9), target=target)
        assert found.bse["d"] ** 2 == pytest.approx(variance, rel=1e-6)
        assert (found.influence["d"] ** 2).sum() == pytest.approx(variance, rel=1e-6)

    on_set = weights * inside
    expected = {
        "regression": np.average(mu1 - mu0, weights=on_set),
        "ipw": np.average(y, weights=on_set * d / e)
        - np.average(y, weights=on_set * (1 - d) / (1 - e)),
    }
    for estimator, value in expected.items():
        found = fit(overlap=(0.15, 0.9), estimator=estimator)
        assert found.params["d"] == pytest.approx(value, rel=1e-7)

    clusters = {"groups": movers.unit.to_numpy(), "use_correction": False}
    ols = sm.WLS(y - mu, sm.add_constant(d - e), weights)
    ols, found = (
        ols.fit(cov_type="cluster", cov_kwds=clusters),
        fit(estimator="partial"),
    )
    assert found.params["d"] == pytest.approx(ols.params[1], rel=1e-7)
    assert found.bse["d"] == pytest.approx(ols.bse[1], rel=1e-6)


@pytest.mark.parametrize("estimator", ["ipw", "regression"])
def test_influence_includes_the_fitted_models(ragged, estimator):
    """A group's influence is the estimate's derivative in that group's weight."""

    def fit(weights):
        options = {"estimator": estimator, "folds": 1, "weights": weights}
        return pte.gme(TWO_WAY, ragged, **options).fit()

    for unit, influence in fit(ragged.w).influence["d"].iloc[:3].items():
        up, down = (
            fit(ragged.w * (1 + h * (ragged.unit == unit))) for h in (1e-3, -1e-3)
        )
        slope = (up.params["d"] - down.params["d"]) / 2e-3
        assert slope == pytest.approx(influence, rel=1e-3)


@pytest.mark.parametrize("estimator", ["ipw", "regression"])
def test_the_targets_differ_by_the_spread_of_fitted_effects(ragged, estimator):
    def spread(estimator):
        population, sample = (
            pte.gme(TWO_WAY, ragged, estimator=estimator, target=target).fit()
            for target in ("population", "sample")
        )
        assert sample.params["d"] == population.params["d"]
        return (population.influence - sample.influence)["d"].dropna()

    assert spread(estimator).corr(spread("aipw")) > 0.95


def test_a_dose_gets_the_partial_estimator():
    frame = simulate(300, 5).eval("dose = d + 0.5 * x")
    res = pte.gme("y ~ dose + I(x**2) | unit + time", frame, folds=1).fit(**RAW)
    fe = pte.fe("y ~ dose + I(x**2) | unit + time", frame).fit(**RAW)
    assert res.model.estimator == "partial"
    assert res.params["dose"] == pytest.approx(fe.params["dose"], rel=1e-10)
    assert res.bse["dose"] == pytest.approx(fe.bse["dose"], rel=1e-9)


def test_reference_design():
    frames = [simulate(rng=seed) for seed in range(16)]
    truth = frames[0].attrs["effects"]["d"]
    fits = [pte.gme("y ~ d + x | unit", frame).fit() for frame in frames]
    fe = [pte.fe("y ~ d + x | unit", frame).fit().params["d"] for frame in frames]
    assert truth == pytest.approx(1.73, abs=0.005)
    # Three standard errors of a mean of 16 estimates.
    assert np.mean([fit.params["d"] for fit in fits]) == pytest.approx(truth, abs=0.026)
    assert np.mean(fe) == pytest.approx(1.62, abs=0.026)


@pytest.mark.parametrize("estimator", ["aipw", "ipw", "regression", "partial"])
def test_the_product_removes_the_bias_of_additive_models(estimator):
    frame = simulate(design="slopes")
    additive = pte.gme("y ~ d + x | unit", frame, estimator=estimator).fit()
    res = pte.gme("y ~ d + x | unit | d:x", frame, estimator=estimator).fit()
    assert additive.params["d"] > 1.8
    assert abs(res.params["d"] - 1) < 3 * res.bse["d"] < 0.1


def test_arrays_find_the_covariate_in_a_product(ragged):
    formula = pte.gme(f"{TWO_WAY} | d:x", ragged).fit()
    arrays = pte.GeneralizedMundlak(
        ragged.y,
        ragged[["d", "x"]],
        unit=ragged.unit,
        time=ragged.time,
        statistics=ragged.d * ragged.x,
    ).fit()
    assert_allclose(arrays.effects(), formula.effects(), rtol=1e-10)


def test_a_second_effect_equals_its_dummies():
    frame = simulate(300, 12, design="slopes").eval("season = time % 3").iloc[5:]
    effect = pte.gme("y ~ d + x | unit + season | d:C(season)", frame).fit()
    dummies = pte.gme("y ~ d + x + C(season) | unit | d:C(season)", frame).fit()
    assert_allclose(effect.effects(), dummies.effects(), rtol=1e-6)


@pytest.mark.parametrize("third", ["", "| d:x"])
@pytest.mark.parametrize("estimator", ["aipw", "ipw", "regression", "partial"])
def test_units_of_measurement_do_not_matter(ragged, estimator, third):
    formula = f"y ~ d + x + time + I(time**2) | unit {third}"
    moved = ragged.eval("y = 1e9 - 4 * y\nx = 1e-8 * (x + 50)\ntime = time + 2000")
    first, second = (
        pte.gme(formula, frame, estimator=estimator).fit() for frame in (ragged, moved)
    )
    assert second.params["d"] == pytest.approx(-4 * first.params["d"], rel=1e-6)
    assert second.bse["d"] == pytest.approx(4 * first.bse["d"], rel=1e-6)


@pytest.mark.parametrize("balancing", ["means", "mixture"])
def test_weights_equal_repeated_groups(ragged, balancing):
    copies = [ragged[ragged.w > k].eval(f"unit = unit + {1000 * k}") for k in range(3)]
    options = {"folds": 1, "balancing": balancing}
    weighted = pte.gme(f"{TWO_WAY} | d:x", ragged, weights="w", **options).fit()
    repeated = pte.gme(f"{TWO_WAY} | d:x", pd.concat(copies), **options).fit()
    assert weighted.params["d"] == pytest.approx(repeated.params["d"], rel=1e-7)
    assert weighted.overlap_share == pytest.approx(repeated.overlap_share)


def test_the_route_for_large_data_gives_the_same_fit(ragged, monkeypatch):
    whole = pte.gme(TWO_WAY, ragged).fit()
    monkeypatch.setattr(matrix, "BLOCK", 50)
    monkeypatch.setattr(cross_fit_logit, "_PILOT_ROWS", 300)
    assert_allclose(
        pte.gme(TWO_WAY, ragged).fit().effects(), whole.effects(), atol=1e-7
    )


def test_resampling_agrees_with_the_formula():
    model = pte.gme("y ~ d + x | unit", simulate(100, 6, rng=3), repeats=1)
    error = model.fit().bse["d"]
    for res in (model.fit("bootstrap", {"reps": 100}), model.fit("cluster-crv3")):
        assert res.bse["d"] == pytest.approx(error, rel=0.25)
