import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_panelte as pte

FORMULA = "y ~ d + x1 + x2 | unit + time | w + x1"
lenient = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")


@pytest.fixture(scope="module")
def data():
    frame = pte.simulate.sakaguchi(1500, 3, rng=1).sample(frac=0.9, random_state=0)
    frame.attrs = {}
    return frame.assign(site=frame.unit // 15, weight=1 + frame.unit % 3)


@pytest.fixture(scope="module")
def res(data):
    return pte.hfe(FORMULA, data).fit()


def numbers(res):
    effects = res.effects()[["estimate", "std_err"]].to_numpy().ravel()
    return np.r_[effects, res.jtest().statistic, res.first_stage_f]


@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
@pytest.mark.parametrize("periods", [2, 3])
def test_units_of_measurement_do_not_matter(data, method, periods):
    data = data[data.time <= periods]
    other = data.assign(
        y=1e3 * data.y + 1e9, x1=1e6 * data.x1, x2=1e-8 * data.x2, w=1e6 * data.w + 5e7
    )
    first, second = (
        numbers(pte.hfe(FORMULA, f).fit(method=method)) for f in (data, other)
    )
    second[:-2] /= 1e3
    assert_allclose(first, second, 1e-7)


def test_a_covariate_close_to_the_time_effects_keeps_its_digits(data, res):
    close = pte.hfe(FORMULA, data.assign(x2=data.time + 1e-7 * data.x2)).fit()
    assert_allclose(numbers(close), numbers(res), 1e-6)


def test_two_periods_lose_the_redundant_moments():
    data = pte.simulate.sakaguchi(3000, rng=0)
    data["fixed"] = data.groupby("unit")["w"].transform("mean")
    one, other, varying = (
        pte.hfe(f"y ~ d + x1 + x2 | unit | {z}", data, time="time").fit()
        for z in ("x1 + fixed", "fixed + x1", "x1 + w")
    )
    assert (one.jtest().df, varying.jtest().df) == (2, 3)
    assert "redundant: 2 moments" in " ".join(str(one.summary()).split())
    assert_allclose(numbers(one), numbers(other), 1e-9)


def test_one_fixed_instrument_and_two_periods_is_simple_iv():
    data = pte.simulate.sakaguchi(2000, rng=0)
    data["z"] = data.groupby("unit")["w"].transform("mean")
    res = pte.hfe("y ~ d | unit | z", data, time="time").fit()
    wide = data.pivot_table("y", ["unit", "z"], "d").dropna().reset_index()
    assert_allclose(res.params["gamma"], wide.z.cov(wide[1]) / wide.z.cov(wide[0]))
    z, level = wide.z - wide.z.mean(), wide[0] - wide[0].mean()
    products = (z * level).reindex(range(2000), fill_value=0)  # stayers add nothing
    assert_allclose(res.first_stage_f, 2000 * products.mean() ** 2 / np.var(products))
    with pytest.raises(pte.IdentificationError, match="exactly identified"):
        res.jtest()


def test_without_intercepts_gamma_is_a_ratio_of_means():
    data = pte.simulate.sakaguchi(500, rng=0)
    res = pte.hfe("y ~ d | unit", data, pooled=True, intercepts=False).fit()
    means = data.pivot_table("y", "unit", "d").dropna().mean()
    assert list(res.params.index) == ["ATE", "gamma"]
    assert_allclose(res.params["gamma"], means[1] / means[0])


def test_gamma_of_one_gives_the_fixed_effects_estimate():
    data = pte.simulate.sakaguchi(500, rng=0)
    res = pte.hfe("y ~ d | unit", data, pooled=True, gamma=1.0).fit()
    assert_allclose(res.params, pte.fe("y ~ d | unit", data).fit().params["d"])


@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
def test_data_without_noise_give_the_truth(data, method):
    level = data.groupby("unit")["w"].transform("mean")
    y0, y1 = data.x1 + level, 1 + 2 * data.x1 + 3 * level
    res = pte.hfe(FORMULA, data.assign(y=y1.where(data.d == 1, y0))).fit(method=method)
    assert_allclose(res.params[["gamma", "alpha1", "beta1[x1]"]], [3, 1, 2])
    assert_allclose(
        res.effects()["estimate"], (y1 - y0).groupby(data.time).mean(), 1e-6
    )


def test_the_default_instruments_are_the_covariates(data):
    default = pte.hfe("y ~ d + w + x1 | unit + time", data).fit()
    named = pte.hfe("y ~ d + w + x1 | unit + time | w + x1", data).fit()
    assert_allclose(default.params, named.params)


def test_arrays_agree_with_the_formula(data, res):
    model = pte.HeterogeneousFE(
        data.y,
        data[["d", "x1", "x2"]],
        unit=data.unit,
        time=data.time,
        instruments=data[["w", "x1"]],
    )
    pd.testing.assert_series_equal(model.fit().params, res.params)


def test_weights_repeat_units_and_weight_the_average(data):
    copies = data.loc[data.index.repeat(data.weight)]
    copies = copies.assign(unit=3 * copies.unit + copies.groupby(level=0).cumcount())
    weighted = pte.hfe(FORMULA, data, weights="weight").fit()
    assert_allclose(weighted.params, pte.hfe(FORMULA, copies).fit().params, 1e-8)
    rows = copies.time.value_counts(normalize=True)
    expected = {f"ATE[{t}]": share for t, share in rows.items()}
    assert weighted._estimate.about.headline == pytest.approx(expected)


def test_dates_name_the_effects(data):
    dated = data.assign(time=pd.to_datetime((2000 + data.time).astype(str)))
    assert pte.hfe(FORMULA, dated).fit().params.index[0] == "ATE[2001-01-01]"


def test_populations_recover_their_own_effects():
    data = pte.simulate.sakaguchi(30_000, rng=0)
    res = pte.hfe("y ~ d + x1 + x2 | unit | w + x1", data, time="time").fit()
    movers = data.groupby("unit")["d"].transform("nunique") == 2
    members = {"treated": data.d == 1, "untreated": data.d == 0, "movers": movers}
    for population, rows in members.items():
        table = res.effects(0.001, population=population, simultaneous=True)
        truth = data[rows].groupby("time")["effect"].mean().to_numpy()
        assert ((table.ci_low < truth) & (truth < table.ci_high)).all()
        assert (table.ci_low < res.effects(0.001, population=population).ci_low).all()


def test_a_period_without_the_population_has_no_row(data):
    staggered = data.assign(d=data.d * (data.time > 1))
    res = pte.hfe("y ~ d + x1 | unit | w", staggered, time="time").fit()
    assert list(res.effects(population="treated").index) == ["ATE[2]", "ATE[3]"]


def test_derived_tables_follow_the_covariance(res):
    b, cov = res.params, res.cov_params()
    gradient = pd.Series({"alpha1": -1 / b.gamma, "gamma": b.alpha1 / b.gamma**2})
    variance = gradient @ cov.loc[gradient.index, gradient.index] @ gradient
    assert_allclose(
        res.intercepts().loc["alpha0"][:2], [-b.alpha1 / b.gamma, variance**0.5]
    )
    test = res.t_test("beta1[time[T.2]] = beta0[time[T.2]]")
    row = res.slope_differences().loc["time[T.2]"]
    assert_allclose(row[:2], [test.effect.item(), test.sd.item()])
    assert_allclose(res.heterogeneity_test().pvalue, res.t_test("gamma = 1").pvalue)


@pytest.mark.slow
def test_the_sandwich_agrees_with_the_bootstrap(res):
    drawn = res.get_robustcov_results("bootstrap", reps=200)
    assert_allclose(drawn.bse, res.bse, 0.2)
    assert_allclose(drawn.gamma_confidence_set(), res.gamma_confidence_set(), 0.1)


@pytest.mark.slow
@lenient
def test_populations_follow_the_jackknife(data):
    def treated(frame, kind):
        model = pte.hfe("y ~ d + x1 | unit | w", frame, time="time")
        return model.fit(kind, {"groups": frame.unit % 15}).effects(
            population="treated"
        )

    table = treated(data, "cluster-crv3")
    left_out = [
        treated(data[data.unit % 15 != g], "cluster").estimate for g in range(15)
    ]
    squares = np.square(left_out - table["estimate"].to_numpy()).sum(axis=0)
    assert_allclose(table["std_err"], np.sqrt(squares * 14 / 15))


def test_a_large_samples_set_is_the_wald_interval():
    data = pte.simulate.sakaguchi(100_000, rng=0)
    data["z"] = data.groupby("unit")["w"].transform("mean")
    res = pte.hfe("y ~ d + x1 + x2 | unit | z", data, time="time").fit()
    assert_allclose(
        res.gamma_confidence_set(), res.conf_int().loc[["gamma"]], atol=0.003
    )


@pytest.mark.slow
@lenient
def test_the_set_holds_its_level_with_useless_instruments():
    pvalues, unbounded = [], 0
    for seed in range(100):
        data = pte.simulate.sakaguchi(1000, rng=seed)
        data["z"] = np.random.default_rng([1, seed]).normal(size=2000)
        res = pte.hfe("y ~ d + x1 + x2 | unit | z", data, time="time").fit()
        pieces = res.gamma_confidence_set()
        pvalues.append(res._anderson_rubin().pvalues(np.array([3.0]))[0])
        assert ((pieces.ci_low < 3) & (pieces.ci_high > 3)).any() == (
            pvalues[-1] > 0.05
        )
        unbounded += np.isinf(pieces.to_numpy()).any()
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert unbounded > 90


def test_an_invalid_instrument_is_rejected(data):
    with pytest.warns(pte.PanelWarning, match="built from the outcome"):
        res = pte.hfe("y ~ d + x1 + x2 | unit + time | w + y", data).fit()
    assert res.jtest().pvalue < 1e-6
    assert "J rejects" in str(res.summary())
    with pytest.warns(pte.PanelWarning, match="set is empty"):
        assert res.gamma_confidence_set().empty


def test_tests_outlive_the_data(res):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert file.tell() < 20_000
    file.seek(0)
    loaded = type(res).load(file)
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.jtest().statistic == res.jtest().statistic
    pd.testing.assert_frame_equal(loaded.slope_differences(), res.slope_differences())
    for needs_data in (loaded.gamma_confidence_set, loaded.plot):
        with pytest.raises(pte.PanelDataError, match="remove_data"):
            needs_data()


def test_plots(data, res):
    (ax,) = res.plot().axes
    lines = {line.get_label(): line for line in ax.lines}
    linear = pte.fe("y ~ d + x1 + x2 | unit + time", data).fit()
    assert_allclose(lines["Fixed effects"].get_ydata(), linear.params["d"])
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), res.params[:3])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1", "2", "3"]
    assert pte.hfe(FORMULA, data, pooled=True).fit().plot(ax) is ax.figure

    gammas, pvalues = res.plot(kind="gamma").axes[0].lines[0].get_data()
    inside = gammas[pvalues > 0.05]
    assert_allclose([inside[[0, -1]]], res.gamma_confidence_set(), atol=0.02)


def test_blocks_of_units_change_nothing(monkeypatch):
    frame = pte.simulate.sakaguchi(3000, 3, rng=2).sample(frac=0.9, random_state=0)
    frame["weight"] = 1 + frame.unit % 3 / 2

    def numbers():
        model = pte.hfe("y ~ d + x1 + x2 | unit + time | w", frame, weights="weight")
        res = model.fit()
        tables = res.effects(population="movers"), res.gamma_confidence_set()
        return np.r_[res.params, res.bse, *(t.to_numpy().ravel() for t in tables)]

    whole = numbers()
    monkeypatch.setattr(
        "statsmodels_panelte.methods.heterogeneous_fe.grid._BLOCK_CELLS", 700
    )
    np.testing.assert_allclose(numbers(), whole, rtol=1e-9, atol=1e-12)
