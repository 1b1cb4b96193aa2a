"""The estimator against references, literal versions, identities and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special

import statsmodels_panelte as pte
from statsmodels_panelte.simulate import blackwell_yamauchi
from tests.methods.marginal_structural.campaigns import (
    PAPER,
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


def test_reference_row(wagepan):
    res = pte.msm(
        "lwage ~ union + lag(union) | nr",
        wagepan,
        time="year",
        propensity="union ~ lag(union) + married + lag(lwage)",
        stabilize=False,
    ).fit("HC2")
    assert res.nobs == res.unit_counts["used"] == 216
    assert res.unit_counts["dropped"] == 545 - 216
    assert_allclose(res.params, [1.785567, 0.062788, 0.004722], rtol=0, atol=5e-7)
    assert_allclose(res.bse, [0.050599, 0.069739, 0.068748], rtol=0, atol=5e-7)


def test_no_covariates_gives_equation_3_2(data):
    ends = data.assign(p=data.groupby("unit")["d"].transform("mean")).query(
        "last and 0<p<1"
    )
    want = np.average(ends["y"], weights=ends["d"] / ends["p"])
    want -= np.average(ends["y"], weights=(1 - ends["d"]) / (1 - ends["p"]))
    for link in ("logit", "probit"):
        assert_allclose(
            msm(data, "y ~ d | unit", "d ~ 1", link=link).fit().params["d"], want
        )


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("outcomes", ["last", "all"])
@pytest.mark.parametrize(
    ("bar", "effects"),
    [
        ("| unit", "C(unit)"),
        ("| unit + time", "C(unit) + C(time)"),
        ("| time", "C(time)"),
        ("", "1"),
    ],
)
def test_matches_dummies_then_wls(data, bar, effects, outcomes, link):
    res = msm(data, f"y ~ d + lag(d) + z {bar}", link=link, outcomes=outcomes).fit()
    rows = weighted_rows(data, dummy_scores(data, effects, link), outcomes == "all")
    want = smf.wls("y ~ d + d1 + z", rows, weights=rows["w"])
    want = want.fit(
        cov_type="cluster", cov_kwds={"groups": rows["unit"], "use_correction": False}
    )
    pd.testing.assert_series_equal(res.weights, rows["w"], check_names=False, rtol=1e-7)
    assert_allclose(res.params, want.params, rtol=1e-7)
    raw = res.get_robustcov_results("cluster", use_correction=False)
    assert_allclose(raw.bse, want.bse, rtol=1e-7)
    assert_allclose(res.resid, want.resid, atol=1e-7)
    assert_allclose(
        res.effective_sample_size, rows["w"].sum() ** 2 / (rows["w"] ** 2).sum()
    )
    assert res.nobs + sum(res.dropped.values()) == len(data)
    assert list(res.effects().index) == ["d", "lag(d)"]


FAMILIES = {
    "logit": (sm.families.Binomial(), lambda y: (y > 0.5) * 1.0),
    "probit": (
        sm.families.Binomial(sm.families.links.Probit()),
        lambda y: (y > 0.5) * 1.0,
    ),
    "poisson": (sm.families.Poisson(), lambda y: np.floor(np.exp(y / 2))),
    "gamma": (sm.families.Gamma(sm.families.links.Log()), lambda y: np.exp(y / 2)),
    "log-normal": (sm.families.Gaussian(sm.families.links.Log()), lambda y: y + 8),
    "binomial-2": (
        sm.families.NegativeBinomial(alpha=0.5),
        lambda y: np.floor(np.exp(y / 2)),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_families_match_statsmodels_glm(data, name):
    family, recode = FAMILIES[name]
    frame = data.assign(y=recode(data["y"]))
    res = msm(frame, "y ~ d + lag(d) + z | unit", family=family).fit("HC0")
    rows = weighted_rows(frame, dummy_scores(frame))
    model = smf.glm("y ~ d + d1 + z", rows, family=family, var_weights=rows["w"])
    want = model.fit(tol=1e-12, tol_criterion="params")
    influence = model.score_obs(want.params, 1.0) @ np.linalg.inv(
        model.hessian(want.params, 1.0)
    )
    assert_allclose(res.params, want.params, rtol=1e-7)
    assert_allclose(res.cov_params(), influence.T @ influence, rtol=1e-6)
    assert_allclose(res.fittedvalues, want.fittedvalues, rtol=1e-7)
    assert_allclose(res.predict(frame)[rows.index], want.fittedvalues, rtol=1e-7)

    def difference(params):
        means = [
            want.model.predict(
                params, np.c_[np.ones(len(rows)), np.full((len(rows), 2), h), rows["z"]]
            )
            for h in ([0, 1], [0, 0])
        ]
        return np.mean(means[0] - means[1])

    gradient = sm.tools.numdiff.approx_fprime(
        want.params.to_numpy(), difference, centered=True
    )
    row = res.contrast([1, 0], 0).iloc[0]
    assert_allclose(row["estimate"], difference(want.params.to_numpy()), rtol=1e-6)
    assert_allclose(
        row["std_err"], np.linalg.norm(influence @ gradient.ravel()), rtol=1e-5
    )


def test_gaussian_family_is_least_squares(data):
    res = msm(data, family=sm.families.Gaussian()).fit("nonrobust")
    assert_allclose(res.bse, msm(data).fit("nonrobust").bse)


def test_numerator_reads_only_the_window():
    frame = blackwell_yamauchi(400, 20, rng=1)
    stable = msm(frame, PAPER).fit().weights
    numerator = stable / msm(frame, PAPER, stabilize=False).fit().weights
    history = frame.pivot(index="unit", columns="time", values="d")
    history = history.loc[frame.loc[stable.index, "unit"]].set_axis(stable.index)
    by_window = numerator.groupby([history[t] for t in range(17, 21)])
    assert (history[16].groupby(by_window.ngroup()).nunique() == 2).sum() > 10
    assert_allclose(by_window.max(), by_window.min(), rtol=1e-10)
    assert len(by_window) == 16
    assert_allclose(by_window.max().sum(), 1)


def test_imputed_propensities(data):
    res = msm(data, no_variation="impute", impute=0.05).fit()
    scores = dummy_scores(data).fillna(0.05 + 0.9 * data["d"]).where(data["d1"].notna())
    assert_allclose(res.propensity, scores, rtol=1e-7)
    assert_allclose(res.weights, weighted_rows(data, scores)["w"], rtol=1e-7)
    assert res.nobs == 120
    assert res.unit_counts["imputed"] == 120 - movers(data)["unit"].nunique() > 0
    assert "among all units" in res.estimand


@pytest.mark.parametrize("bar", ["| unit", "| unit + time"])
def test_bounded_effects_maximise_the_constrained_likelihood(data, bar):
    rows, offset = data.dropna(subset="d1"), 0.0
    res = msm(
        data, f"y ~ d + lag(d) {bar}", no_variation="bound", effect_bounds=(-1.5, 1)
    ).fit()
    if "time" in bar:
        offset = rows["time"].map(res.propensity_results.fixed_effects()["time"])
        offset = (offset - offset.mean()).to_numpy()
    x = np.c_[rows[["d1", "x1", "x2"]], pd.get_dummies(rows["unit"], dtype=float)]
    d = rows["d"].to_numpy()

    def loss(params):
        index = x @ params + offset
        return (np.logaddexp(0, index) - d * index).sum(), (
            special.expit(index) - d
        ) @ x

    best = optimize.minimize(
        loss,
        np.zeros(123),
        jac=True,
        bounds=[(None, None)] * 3 + [(-1.5, 1)] * 120,
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    assert_allclose(
        res.propensity[rows.index], special.expit(x @ best.x + offset), atol=1e-5
    )
    assert res.unit_counts["bounded"] == 120 - movers(data)["unit"].nunique()


def test_truncation(data):
    plain = msm(data).fit().weights
    res = msm(data, truncate=(0.05, 0.9)).fit()
    want = plain.clip(*np.quantile(plain, [0.05, 0.9], method="inverted_cdf"))
    assert_allclose(res.weights, want)
    assert res.unit_counts["truncated"] == (want != plain).sum() > 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"truncate": (0.1, 0.9), "outcomes": "all"},
        {"no_variation": "bound", "effect_bounds": (-2, 2)},
    ],
)
def test_sampling_weights_equal_repeated_units(data, options):
    copies = [
        data[data["s"] > k].assign(unit=data["unit"] + 1000 * k) for k in range(3)
    ]
    formula = "y ~ d * z + lag(d) | unit + time"
    want = msm(pd.concat(copies), formula, **options).fit()
    res = msm(data, formula, weights=data["s"] * 0.1, **options).fit()
    assert_allclose(res.params, want.params, rtol=1e-7)
    assert_allclose(res.balance(), want.balance(), rtol=1e-6)
    assert_allclose(res.contrast(1, 0)["estimate"], want.contrast(1, 0)["estimate"])
    assert_allclose(
        res.incremental_effects(2)["mean"], want.incremental_effects(2)["mean"]
    )


def test_earlier_outcomes_and_padding_do_not_matter(data):
    want = msm(data, "y ~ d + lag(d) + z | unit").fit()
    sparse = data.assign(
        y=data["y"].where(data["last"]), z=data["z"].where(data["last"])
    )
    grid = pd.MultiIndex.from_product(
        [range(120), range(1, 11)], names=["unit", "time"]
    )
    padded = sparse.set_index(["unit", "time"]).reindex(grid).reset_index()
    for frame in (sparse, padded.sample(frac=1, random_state=0)):
        res = msm(frame, "y ~ d + lag(d) + z | unit", missing="raise").fit()
        assert_allclose(res.params, want.params)
        assert res.propensity_results.nobs == want.propensity_results.nobs
        assert res.nobs + sum(res.dropped.values()) == len(frame)


def test_arrays_equal_the_formula(data):
    want = msm(data).fit()
    index = {"unit": data["unit"], "time": data["time"], "window": 2}
    regressors = data[["d1", "x1", "x2"]]
    for exog, propensity in [
        (data[["d", "d1"]], regressors),
        (data[["d", "d1"]].to_numpy(), sm.add_constant(regressors.to_numpy())),
    ]:
        res = pte.MarginalStructural(
            data["y"], exog, propensity=propensity, **index
        ).fit()
        assert_allclose(res.params, want.params)
        assert_allclose(res.bse, want.bse)
        assert_allclose(res.lag_effects(), want.lag_effects())
    res = pte.MarginalStructural(
        data["y"], data["d"], propensity="d ~ lag(d)", **index
    ).fit()
    assert_allclose(
        res.params, msm(data, "y ~ d | unit", "d ~ lag(d)", window=2).fit().params
    )


def test_resampling_estimates_the_weights_again(data):
    frame = data.assign(block=data["unit"] % 20)
    res = msm(frame).fit("cluster-crv3", {"groups": "block", **RAW})
    fits = [msm(frame[frame["block"] != block]).fit() for block in range(20)]
    assert_allclose(
        res.bse, np.linalg.norm([f.params - res.params for f in fits], axis=0)
    )
    row = res.incremental_effects(2).iloc[0]
    others = [fit.incremental_effects(2)["estimate"] for fit in fits]
    assert_allclose(row["std_err"], np.linalg.norm(others - row["estimate"]))
    drawn = msm(data).fit("bootstrap", {"reps": 60})
    assert_allclose(drawn.bse, res.bse, rtol=0.5)


@pytest.mark.slow
def test_removes_most_of_the_bias_of_ordinary_weighting():
    errors = []
    for seed in range(120):
        frame = blackwell_yamauchi(500, 50, rng=seed)
        fits = [msm(frame, formula).fit() for formula in (PAPER, PAPER.split("|")[0])]
        errors.append([fit.params.iloc[1:] - [1, 0.3] for fit in fits])
    ours, ordinary = np.mean(errors, axis=0)
    assert_allclose(ordinary, [0.27, 0.25], atol=0.04)
    assert (np.abs(ours) < 0.2 * ordinary).all()


def test_feedback_defeats_regression_but_not_weighting():
    frame = blackwell_yamauchi(6000, 100, design="feedback", heterogeneity=0, rng=0)
    row = msm(frame, PAPER).fit().effects().loc["lagsum(d, 1, 3)"]
    assert abs(row["estimate"] - frame.attrs["effects"]["lagsum(d, 1, 3)"]) < 0.06
    for covariates in ("", " + lagsum(x1, 0, 2)"):
        formula = f"y ~ d + lagsum(d, 1, 3){covariates}"
        naive = pte.fe(formula, frame, unit="unit", time="time").fit()
        assert (naive.params.iloc[1:3] - [1, 0.1]).abs().max() > 0.1
