"""What hfe reports when its instruments are weak, or its movers are few."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.methods.heterogeneous_fe import cautions
from statsmodels_panelte.support.cautions import held_warnings
from tests.panels import RAW, quiet

STRONG = "y ~ d + x1 + x2 | unit + time | w + x1"
WEAK = "y ~ d + x1 + x2 | unit + time | noise"
ENDS = ["ci_low", "ci_high"]


@pytest.fixture(scope="module")
def data():
    frame = pte.simulate.sakaguchi(1200, 2, gamma=3, rng=1)
    frame.attrs = {}
    noise = np.random.default_rng(0).normal(size=1200)[pd.factorize(frame.unit)[0]]
    return frame.assign(noise=noise, weight=1 + frame.unit % 3)


def fit(formula, frame, fit=None, **options):
    with quiet():
        return pte.hfe(formula, frame, **options).fit(**fit or {})


@pytest.fixture(scope="module")
def weak(data):
    return fit(WEAK, data)


@pytest.fixture(scope="module")
def strong(data):
    return fit(STRONG, data)


def literal_movers_effect(frame, weights):
    """Run a within regression in each arm, and predict the movers' missing outcomes."""
    v = frame[["y", "x1", "x2"]].assign(later=1.0 * (frame.time == 2))
    within = v - v.groupby([frame.unit, frame.d]).transform("mean")
    within = within.mul(np.sqrt(weights), axis=0)
    effects = []
    for arm in (0, 1):
        own = within[frame.d == arm]
        slopes = np.linalg.lstsq(own.iloc[:, 1:], own.y, rcond=None)[0]
        net = v.y - v.iloc[:, 1:] @ slopes
        level = net.where(frame.d == arm).groupby(frame.unit).transform("mean")
        effects.append((1 - 2 * arm) * (net - level)[frame.d != arm].dropna())
    effects = pd.concat(effects)
    return np.average(effects, weights=weights[effects.index])


def test_the_movers_effect_matches_a_literal_version(data):
    data = data[data.unit < data.unit.min() + 150]
    res = fit(WEAK, data, {"cov_kwds": RAW}, weights="weight")
    found = res.average_effect(population="movers").iloc[0]
    assert_allclose(found.estimate, literal_movers_effect(data, data.weight))
    drawn = res._movers_without_gamma()[0]
    # A unit's influence is the derivative of the estimate in the log of its weight.
    weights = np.array(list(drawn.about.headline.values()))
    for place, unit in enumerate(np.unique(data.unit)[:8]):
        nudged = data.weight * (1 + 1e-6 * (data.unit == unit))
        slope = (literal_movers_effect(data, nudged) - found.estimate) / 1e-6
        assert_allclose(drawn.influence.values()[place] @ weights, slope, atol=1e-7)


def test_the_movers_effect_needs_no_instrument_and_finds_the_truth(data, weak, strong):
    found = weak.effects(population="movers")
    assert_allclose(found, strong.effects(population="movers", robust=True))
    movers = data[data.groupby("unit").d.transform("nunique") == 2]
    truth = movers.groupby("time").effect.mean().to_numpy()
    assert (abs(found.estimate - truth) < 3 * found.std_err).all()


def test_the_summary_leads_with_the_movers_only_if_gamma_is_in_doubt(weak, strong):
    effect = weak.average_effect(population="movers").estimate.iloc[0]
    text = str(weak.summary())
    assert text.index(f"{effect:.4f}") < text.index("ATE[1]")
    assert "not identified" in " ".join(text.split())
    assert "refit" not in text
    assert "Movers' effect" not in str(strong.summary())
    file = io.BytesIO()
    weak.save(file, remove_data=True)
    file.seek(0)
    loaded = type(weak).load(file)
    assert str(loaded.summary()) == text
    assert_allclose(
        loaded.heterogeneity_test().pvalue, weak.heterogeneity_test().pvalue
    )


def test_the_average_effect_is_the_pooled_one(data, strong):
    assert_allclose(strong.average_effect(), fit(STRONG, data, pooled=True).effects())


def test_sensitivity_refits_with_gamma_fixed(data, weak):
    table = weak.sensitivity([0.5, 3])
    for gamma in table.index:
        fixed = fit(WEAK, data, gamma=gamma).average_effect()
        assert_allclose(table.loc[[gamma], fixed.columns], fixed)
    assert_allclose(weak.sensitivity(1).gamma_pvalue, weak.heterogeneity_test().pvalue)
    drawn = weak.plot(kind="sensitivity", gammas=[0.5, 3]).axes[0].lines
    assert list(table.estimate) in [list(line.get_ydata()) for line in drawn]


@pytest.mark.parametrize("gammas", [[0, 1], [], [[1, 2]], ["high"]])
def test_bad_gammas_are_refused(weak, gammas):
    with pytest.raises(pte.PanelDataError, match="`gammas`"):
        weak.sensitivity(gammas)


def test_robust_intervals_are_the_union_over_the_set(data, strong):
    ((low, high),) = strong.gamma_confidence_set(0.025).to_numpy()
    ends = [fit(STRONG, data, gamma=g).effects(0.025)[ENDS] for g in (low, high)]
    robust = strong.effects(robust=True)
    assert_allclose(robust.ci_low, np.minimum(*(e.ci_low for e in ends)))
    assert_allclose(robust.ci_high, np.maximum(*(e.ci_high for e in ends)))


def test_an_unbounded_set_gives_the_whole_line(weak):
    with held_warnings() as found:
        table = weak.effects(robust=True)
    assert np.isinf(table[ENDS]).all(axis=None)
    assert found[0].is_a(cautions.unbounded_effects)


@pytest.mark.parametrize(
    "formula", [STRONG, WEAK, "y ~ d + x1 + x2 | unit + time | x2"]
)
@pytest.mark.parametrize("gamma", [1.2, 1.5, 3])
def test_the_test_of_gamma_agrees_with_its_set(formula, gamma, data):
    frame = pte.simulate.sakaguchi(1200, 2, gamma=gamma, rng=2).assign(noise=data.noise)
    res = fit(formula, frame)
    ends = res.gamma_confidence_set()
    inside = ((ends.ci_low <= 1) & (ends.ci_high >= 1)).any()
    assert inside == (res.heterogeneity_test().pvalue >= 0.05)


@pytest.fixture(scope="module")
def five_movers():
    rng = np.random.default_rng(0)
    unit, time = (index.ravel() for index in np.indices((30, 8)))
    d = (unit < 5) * (time > 1 + unit % 5)
    y = rng.normal(size=30)[unit] + time + d + rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "time": time, "d": 1 * d, "y": y})


@pytest.mark.parametrize("effects", ["unit", "unit + time"])
def test_few_movers_get_the_jackknife(five_movers, effects):
    options = {"gamma": 1.0, "pooled": True, "common_slopes": True}
    model = pte.hfe(f"y ~ d | {effects}", five_movers, **options)
    with quiet():
        res, jackknife = model.fit(), model.fit("cluster-crv3")
    assert res.cov_type == "cluster-crv3"
    assert res.df_resid_inference == 4
    assert_allclose(res.effects(), jackknife.effects())


def test_too_few_movers_for_a_weight_matrix_get_the_three_steps(five_movers):
    options = {"gamma": 1.0, "pooled": True, "common_slopes": True}
    model = pte.hfe("y ~ d | unit + time", five_movers, **options)
    res = model.fit()
    assert "three steps" in " ".join(str(res.summary()).split())
    # Eq. 4 with common slopes is a regression with an effect for each unit and arm.
    dummies = pd.get_dummies(five_movers.time, drop_first=True, dtype=float)
    within = dummies - dummies.groupby([five_movers.unit, five_movers.d]).transform(
        "mean"
    )
    slopes = np.linalg.lstsq(within, five_movers.y, rcond=None)[0]
    assert_allclose(res.params.filter(like="beta"), slopes)
    with pytest.raises(pte.IdentificationError, match="too few to weight"):
        res.jtest()
    with pytest.raises(pte.IdentificationError, match="too few to weight"):
        model.fit(method="iterated")
