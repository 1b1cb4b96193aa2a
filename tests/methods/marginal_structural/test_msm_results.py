"""Contrasts, incremental effects, balance and the propensity model's results."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import statsmodels_panelte as pte
from statsmodels_panelte.simulate import blackwell_yamauchi
from tests.methods.marginal_structural.campaigns import (
    PROPENSITY,
    RAW,
    dummy_scores,
    movers,
    msm,
    weighted_rows,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore:The panel is short"),
    pytest.mark.filterwarnings("ignore:Extreme weights"),
    pytest.mark.filterwarnings("ignore:'d' never varies in"),
]


@pytest.mark.parametrize("outcomes", ["last", "all"])
@pytest.mark.parametrize("spelling", ["number", "text", "ordered"])
def test_contrasts_follow_the_formula(data, outcomes, spelling):
    labels = pd.Categorical.from_codes(data["d"], ["off", "on"], ordered=True)
    d = {
        "number": data["d"],
        "text": data["d"].map({0: "no", 1: "Yes"}),
        "ordered": labels,
    }
    formula = "y ~ lagsum(d, 0, 2) + d:lag(d) + d:z + z + lag(x1, 3) | unit"
    res = msm(data.assign(d=d[spelling]), formula, outcomes=outcomes).fit()
    mean = data.loc[res.sample, "z"].mean()
    for history, gradient in [
        ([0, 1, 1], [0, 2, 1, mean, 0, 0]),
        ([1, 1, 0], [0, 2, 0, 0, 0, 0]),
    ]:
        row, want = res.contrast(history, 0).iloc[0], res.t_test(np.array(gradient))
        assert_allclose(
            [row["estimate"], row["std_err"]], [want.effect.item(), want.sd.item()]
        )
    lags = res.params.iloc[1] + np.array([mean * res.params["d:z"], 0, 0])
    assert_allclose(res.lag_effects()["estimate"], lags)


def test_contrast_with_a_categorical_dose(data):
    res = msm(data, "y ~ C(lagsum(d, 0, 1)) | unit").fit()
    assert_allclose(
        res.contrast(1, [1, 0])["estimate"], res.params.iloc[2] - res.params.iloc[1]
    )


def test_incremental_effects_match_the_literal_formula(data):
    rows, y = movers(data), data.loc[data["last"], "y"]
    logit = smf.logit("d ~ d1 + x1 + x2 + C(unit)", rows).fit(disp=False, tol=1e-12)

    def weights(params):
        scores = pd.Series(logit.model.predict(params), rows.index)
        scores = scores.reindex(data.index).fillna(data["d"])
        ratio = (2 * data["d"] + 1 - data["d"]) / (2 * scores + 1 - scores)
        return (ratio * ratio.shift())[data["last"]]

    w = weights(logit.params)
    mean = np.average(y, weights=w)
    gradient = approx_fprime(
        logit.params,
        lambda params: np.average(y, weights=weights(params)),
        centered=True,
    )
    first = (
        logit.model.score_obs(logit.params) @ logit.cov_params().to_numpy() @ gradient
    )
    influence = (w * (y - mean) / w.sum() - (y - y.mean()) / 120).to_numpy()
    influence = influence + np.bincount(rows["unit"], first, 120)
    res = msm(data).fit(cov_kwds=RAW)
    table = res.incremental_effects([1, 2])
    assert_allclose(table["mean"], [y.mean(), mean])
    assert_allclose(table["estimate"], [0, mean - y.mean()], rtol=1e-6)
    assert_allclose(table["std_err"], [0, np.linalg.norm(influence)], rtol=1e-6)
    other = res.get_robustcov_results("HC2").incremental_effects([1, 2])
    clustered = res.get_robustcov_results("cluster").incremental_effects([1, 2])
    assert_allclose(other["std_err"], clustered["std_err"])


def test_incremental_effects_recover_the_truth():
    # Only the last treatment is shifted, and its effect is 1.
    frame = blackwell_yamauchi(5000, 40, rng=2)
    p = frame.loc[frame["time"] == 40, "propensity"]
    row = msm(frame, "y ~ d | unit").fit().incremental_effects(3).iloc[0]
    assert (
        abs(row["estimate"] - (3 * p / (2 * p + 1) - p).mean())
        < 3 * row["std_err"]
        < 0.03
    )


def test_balance(data):
    table = msm(data).fit().balance()
    rows = weighted_rows(data, dummy_scores(data), stabilize=False)
    one, zero = rows[rows["d"] == 1], rows[rows["d"] == 0]
    spread = np.sqrt((one["x1"].var(ddof=0) + zero["x1"].var(ddof=0)) / 2)
    gaps = [
        one["x1"].mean() - zero["x1"].mean(),
        np.average(one["x1"], weights=one["w"])
        - np.average(zero["x1"], weights=zero["w"]),
    ]
    assert_allclose(table.loc[0, "x1"], gaps / spread, rtol=1e-6)
    large = msm(blackwell_yamauchi(5000, 40, rng=2)).fit().balance().abs()
    assert large["weighted"].max() < 0.1 < 0.25 < large["unweighted"].min()


def test_propensity_results(data):
    first = msm(data, link="probit").fit("HC1").propensity_results
    model = pte.feglm(f"{PROPENSITY} | unit", data, time="time", link="probit")
    with pytest.warns(pte.PanelWarning, match="Nickell"):
        want = model.fit("HC1")
    assert isinstance(first, pte.FixedEffectsGLMResults)
    assert_allclose(first.params, want.params)
    assert_allclose(first.bse, want.bse)
    bare = msm(data, propensity="d ~ 1").fit().propensity_results
    share = data.groupby("unit")["d"].transform("mean")
    assert_allclose(bare.fittedvalues, share[bare.sample])
    assert "Propensity Model" in str(bare.summary())
    with pytest.warns(pte.PanelWarning, match="absorbed.*'z'"):
        first = msm(data, propensity="d ~ z + x1").fit().propensity_results
    assert list(first.params.index) == ["x1"]


@pytest.mark.parametrize("stabilize", [True, False])
def test_truncation_keeps_nothing_per_unit_after_remove_data(stabilize):
    """A thousand more units would add at least a thousand bytes to any such array."""
    sizes = []
    for units in (200, 1200):
        frame = blackwell_yamauchi(units, 8, rng=0)
        res = msm(frame, truncate=(0.05, 0.95), stabilize=stabilize).fit()
        assert res.unit_counts["truncated"] > 0
        res.remove_data()
        sizes.append(len(pickle.dumps(res)))
    assert abs(sizes[1] - sizes[0]) < 100
