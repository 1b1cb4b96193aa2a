"""did's small-sample correction, its placebo errors, and its randomisation tests."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import statsmodels_panelte as pte
from tests.methods.difference_in_differences import literal_comparisons as literal

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")

RAW = {"use_correction": False}
FORMULA = "y ~ d | id + t"


def one_date(treated, units=30, periods=4, seed=0):
    """Treat the first units from period 2 on. Small units are the noisier."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * periods), periods)
    size = np.exp(rng.normal(size=units))[unit]
    y = rng.normal(size=len(unit)) * np.sqrt(0.2 + 1 / size)
    d = 1 * (unit < treated) * (t >= 2)
    return pd.DataFrame({"id": unit, "t": t, "y": y, "d": d, "size": size})


def changes(frame, period=2):
    wide = frame.pivot(index="id", columns="t", values="y")
    return (wide[period] - wide[1]).to_numpy()


def against_the_others(values, weights):
    rest = weights.sum() - weights
    return values - (weights @ values - weights * values) / rest


@pytest.mark.parametrize("treated", [3, 27])
def test_with_one_date_the_variance_is_welchs(treated):
    frame = one_date(treated)
    res, (a, b) = pte.did(FORMULA, frame).fit(), np.split(changes(frame), [treated])
    assert_allclose(
        res.bse["d[0]"] ** 2, a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b)
    )
    welch = (1 / 3 + 1 / 27) ** 2 / (1 / 9 / 2 + 1 / 27**2 / 26)
    assert_allclose(res.df_inference["d[0]"], min(treated - 1, welch))


def test_a_single_control_is_as_noisy_as_the_treated():
    frame = one_date(29)
    variance = changes(frame)[:29].var(ddof=1) * (1 + 1 / 29)
    assert_allclose(pte.did(FORMULA, frame).fit().bse["d[0]"] ** 2, variance)


@pytest.mark.parametrize("cov_type", ["cluster", "placebo"])
def test_one_treated_unit_takes_the_spread_of_placebos(cov_type):
    frame = one_date(1)
    res = pte.did(FORMULA, frame).fit(cov_type)
    placebos = [against_the_others(changes(frame, t)[1:], np.ones(29)) for t in (2, 3)]
    assert res.cov_type == "placebo"
    assert_allclose(
        res.bse[["d[0]", "d[1]"]] ** 2, np.mean(np.square(placebos), axis=1)
    )
    average = np.sqrt(np.mean(np.mean(placebos, axis=0) ** 2))
    assert_allclose(res.average_effect().std_err, average)
    assert_allclose(res.aggregate("cohort").bse, average)


@pytest.mark.parametrize("method", [pte.did, pte.wfe])
def test_placebo_variances_are_fitted_to_the_sizes(method):
    frame = one_date(1, units=80).query("t in (1, 2)")
    size = frame.groupby("id")["size"].first().to_numpy()
    design = np.c_[np.ones(80), 1 / size]

    def fitted(weights):
        squares = against_the_others(changes(frame)[1:], weights[1:]) ** 2
        return design[0] @ optimize.nnls(design[1:], squares)[0]

    given = method(FORMULA, frame).fit("placebo", {"size": "size"})
    assert_allclose(given.bse**2, fitted(np.ones(80)))
    weighted = method(FORMULA, frame, weights="size")
    assert_allclose(weighted.fit().bse ** 2, fitted(size))
    assert_allclose(weighted.fit("placebo").bse ** 2, fitted(size))


def test_placebo_errors_of_several_treated_units_are_the_pooled_ones():
    frame = one_date(3)
    pooled = changes(frame)[3:].var(ddof=1) * (1 / 3 + 1 / 27)
    assert_allclose(
        pte.did(FORMULA, frame).fit("placebo").bse["d[0]"] ** 2, pooled, rtol=0.01
    )


@pytest.mark.parametrize("by", ["cohort", "calendar", "cell"])
def test_placebo_errors_of_aggregates_agree_with_wfe(by):
    frame = literal.staggered(units=30)
    ours = pte.did(FORMULA, frame, controls="never").fit("placebo").aggregate(by)
    theirs = pte.wfe(FORMULA, frame, controls="never", leads="all").fit("placebo")
    assert_allclose(ours.effects(), theirs.aggregate(by).effects())


def test_a_cohort_of_one_among_others_has_its_own_noise():
    frame = one_date(3)
    frame.loc[(frame.id == 3) & (frame.t == 3), "d"] = 1
    wide = frame.pivot(index="id", columns="t", values="y").to_numpy()
    placebos = against_the_others(wide[4:, 3] - wide[4:, 2], np.ones(26))
    by_cohort = pte.did(FORMULA, frame).fit().aggregate("cohort")
    assert_allclose(by_cohort.bse.iloc[1] ** 2, np.mean(placebos**2))


def test_one_treated_state_in_cross_sections_of_people():
    states = one_date(1)
    people = states.loc[states.index.repeat(3)].reset_index(drop=True).reset_index()
    people = people.assign(y=people.y + people.index % 3, first=people.id.map({0: 2}))
    expected = pte.did(FORMULA, states).fit().bse
    assert_allclose(pte.did(FORMULA, people).fit().bse, expected)
    by_person = pte.did("y ~ adopted(first) | index + t", people).fit(cluster="id")
    assert_allclose(by_person.bse, expected)


def test_a_loaded_fit_can_change_to_placebo_errors():
    model = pte.did(FORMULA, one_date(3))
    loaded = pickle.loads(pickle.dumps(model.fit()))
    assert_allclose(
        loaded.get_robustcov_results("placebo").bse, model.fit("placebo").bse
    )


def test_placebo_errors_are_refused_where_they_mean_nothing():
    frame = one_date(2)
    with pytest.raises(pte.PanelDataError, match="not valid for FixedEffects"):
        pte.fe(FORMULA, frame).fit("placebo")
    with pytest.raises(pte.PanelDataError, match="needs a difference in differences"):
        pte.wfe("y ~ d | id", frame).fit("placebo")
    with pytest.raises(pte.PanelDataError, match="`size` must be positive"):
        pte.did(FORMULA, frame).fit("placebo", {"size": "y"})
    with pytest.raises(pte.IdentificationError, match="two or more control clusters"):
        pte.did(FORMULA, one_date(29)).fit("placebo")
    with pytest.raises(pte.IdentificationError, match="zero by construction"):
        pte.did(FORMULA, one_date(1, units=2)).fit()


@pytest.mark.parametrize("terms", ["adopted(g)", "adopted(g) + size"])
def test_placebo_pvalues_try_every_pair_of_dates(terms):
    frame = one_date(0, units=5, periods=5).drop(index=[2, 14])  # row 2 is an adoption

    def fit(early, late):
        dated = frame.assign(g=frame.id.map({early: 2, late: 3}))
        options = {"estimator": "reg", "weights": "size", "leads": 1, "placebo": 2}
        return pte.did(f"y ~ {terms} | id + t", dated, **options).fit("cluster", RAW)

    res = fit(0, 1)
    every = pd.DataFrame(
        fit(*pair).params for pair in itertools.permutations(range(5), 2)
    )
    larger = every.abs() >= res.params.abs() - 1e-12
    assert_allclose(
        res.placebo_pvalues(), (larger.sum() / every.count())[res.params.index]
    )


def test_the_wild_test_agrees_with_the_formula_in_a_large_sample():
    frame = literal.staggered(units=400).assign(y=lambda f: f.z + 0.1 * f.d)
    res = pte.did("y ~ d + x | id + t", frame).fit()
    assert_allclose(
        res.wild_test(reps=1999).pvalue, res.average_effect().pvalue, atol=0.03
    )


def test_a_control_with_nearly_all_the_weight_counts_as_a_single_one():
    frame = one_date(20).assign(w=lambda f: np.where(f.id == 29, 1e8, 1.0))
    alone = pte.did(FORMULA, frame[(frame.id < 20) | (frame.id == 29)]).fit()
    assert_allclose(
        pte.did(FORMULA, frame, weights="w").fit().effects(), alone.effects(), rtol=1e-4
    )
