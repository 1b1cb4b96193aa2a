import copy
import io
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_panelte as pte
from tests.contract.members import try_every_name
from tests.panels import RAW, flat, quiet

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
FORMULA = "y ~ event(d, -3, 2) + x | unit + time"
TIMES = [-3, -2, 0, 1, 2]
NAMES = [f"d[{k}]" for k in TIMES]


def staggered(units=60, periods=10, seed=0, never=0.3, gaps=0.0):
    """Draw staggered adoption, with an effect of one more in each treated period."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    start = np.where(rng.random(units) < never, np.inf, rng.integers(1, periods, units))
    since = time - start[unit]
    x, noise = rng.normal(size=(2, len(unit)))
    frame = pd.DataFrame({"unit": unit, "time": time, "since": since, "x": x})
    frame["d"], frame["w"] = (since >= 0) * 1, rng.uniform(1, 3, len(unit))
    frame["y"] = rng.normal(size=units)[unit] + x + (since + 1).clip(0) + noise
    frame.loc[rng.random(len(frame)) < gaps, "y"] = np.nan
    for j, k in enumerate(TIMES):
        frame[f"e{j}"] = 1.0 * (np.isfinite(since) & (since.clip(-3, 2) == k))
    return frame.assign(region=unit // 2).sample(frac=1, random_state=seed)


@pytest.fixture(scope="module")
def data():
    return staggered(gaps=0.03)


@pytest.fixture(scope="module")
def res(data):
    with quiet():
        return pte.fe(FORMULA, data, weights="w").fit()


def test_castle_matches_dummies_made_by_hand(castle):
    formula = "l_homicide ~ event(post, -5, 4) | sid + year"
    fit = pte.fe(formula, castle, weights="popwt").fit()
    before = [-0.001749, 0.006424, -0.006430, -0.045432]
    after = [0.078182, 0.067127, 0.063533, 0.043192, 0.100348]
    assert_allclose(fit.effects()["estimate"], before + after, atol=1.5e-6)
    assert "Pretrend test of 4 placebos" in flat(fit.summary())


KINDS = ["cluster-crv2", "cluster-crv3", "bootstrap", "nonrobust", "HC1", "HC3"]
KINDS += ["hac-groupsum", "hac-panel", "stock-watson"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_covariance_equals_that_of_dummies_made_by_hand(data, kind):
    options = {"reps": 20} if kind == "bootstrap" else None
    options = {"maxlags": 2} if kind.startswith("hac") else options
    by_hand = "y ~ e0 + e1 + e2 + e3 + e4 + x | unit + time"
    fit, want = (pte.fe(f, data).fit(kind, options) for f in (FORMULA, by_hand))
    assert_allclose(fit.cov_params(), want.cov_params(), atol=1e-12)
    assert_allclose(fit.pretrend_test().pvalue, want.wald_test("e0 = 0, e1 = 0").pvalue)
    ends = fit.average_effect()[["ci_low", "ci_high"]]
    assert_allclose(fit.sensitivity(0), ends)


def test_the_average_weights_each_treated_row(data, res):
    mass = data.dropna().pipe(lambda f: f[["e2", "e3", "e4"]].T @ f.w)
    want = np.average(res.params[NAMES[2:]], weights=mass)
    assert_allclose(res.average_effect()["estimate"], want)


@pytest.mark.parametrize("groups", ["unit", "region"])
def test_the_averages_error_is_its_derivative_in_the_clusters_weights(groups):
    frame = staggered(units=24)

    def average(weights):
        fit = pte.fe(FORMULA, frame, weights=weights).fit()
        return fit.get_robustcov_results(groups=groups, **RAW).average_effect().iloc[0]

    at = average(frame.w)
    moved = [
        average(frame.w * (1 + 1e-6 * (frame[groups] == g)))["estimate"]
        for g in frame[groups].unique()
    ]
    slopes = (np.array(moved) - at["estimate"]) / 1e-6
    assert_allclose(at["std_err"], np.linalg.norm(slopes), rtol=1e-4)


def test_sensitivity_follows_the_definition():
    # All switch together, so the shares are fixed; the last bin holds periods 2 to 4.
    frame = staggered().assign(d=lambda f: ((f.unit < 30) & (f.time >= 5)) * 1)
    frame["y"] = frame.y - (frame.since + 1).clip(0) + 9 * frame.d
    fit = pte.fe(FORMULA, frame).fit()
    average, drift = np.array([0, 0, 1, 1, 3, 0]) / 5, np.mean([1, 2, 3, 4, 5])
    # The first bin holds periods -5 to -3, and so lies two periods before -2 on average.
    steps = np.array([[-0.5, 0.5, 0, 0, 0, 0], [0, -1, 0, 0, 0, 0]])
    ends = fit.t_test(average + 1.5 * drift * np.vstack([steps, -steps])).conf_int()
    table = fit.sensitivity([0, 1.5])
    assert_allclose(table.loc[1.5], [ends[:, 0].min(), ends[:, 1].max()])
    point = table.attrs["breakdown"]
    assert point > 0
    assert abs(fit.sensitivity(point)["ci_low"].iloc[0]) < 1e-7


def test_a_second_reference_is_a_point_of_the_path(data):
    fit = pte.fe("y ~ event(d, -4, 2, ref=[-3, -1]) | unit + time", data).fit()
    steps = fit._event_study.steps("", list(fit.params.index)) @ fit.params
    b = fit.params
    binned = data.since[data.y.notna() & data.since.between(-99, -4)].mean()
    assert_allclose(steps, [-b["d[-4]"] / (-3 - binned), b["d[-2]"], -b["d[-2]"]])


def test_a_path_that_is_not_identified_is_refused_and_both_cures_work():
    frame = staggered(never=0)
    with pytest.raises(pte.IdentificationError, match=r"Narrow.*ref=\[-9, -1\]"):
        pte.fe("y ~ event(d, -9, 8) | unit + time", frame).fit()
    for window in ("-9, 8, ref=[-9, -1]", "-3, 2"):
        fit = pte.fe(f"y ~ event(d, {window}) | unit + time", frame).fit()
        assert np.isfinite(fit.average_effect()).all(axis=None)


def test_the_cures_for_a_missing_event_study_or_placebo_work(data):
    with pytest.raises(pte.PanelDataError, match=r"first term as event\(d, -4, 4\)"):
        pte.fe("y ~ x + event(d, -4, 4) | unit + time", data).fit().average_effect()
    with pytest.raises(pte.PanelDataError, match=r"earlier, as in event\(d, -4, 4\)"):
        pte.fe("y ~ event(d, 0, 4) | unit + time", data).fit().pretrend_test()
    fit = pte.fe("y ~ event(d, -4, 4) | unit + time", data).fit()
    assert fit.pretrend_test().df_num == 3


def test_a_moderator_gives_a_path_for_each_level(data):
    frame = data.assign(g=np.where(data.unit % 2, "a", "b"))
    fit = pte.fe("y ~ event(d, -3, 2):C(g) | unit + g:time", frame).fit()
    alone = pte.fe("y ~ event(d, -3, 2) | unit + time", frame[frame.g == "b"]).fit()
    averages = fit.average_effect()["estimate"]
    assert len(averages) == 2
    assert_allclose(averages.iloc[1], alone.average_effect()["estimate"])


def test_some_rows_are_predicted_at_their_own_event_time(data, res):
    for rows in (data[data.time == 7], data[data.time < 3], data[data.since == 1][:1]):
        rows = rows.dropna()
        assert_allclose(res.predict(rows), res.fittedvalues[rows.index])
    used = data.dropna()
    effects = used[[f"e{j}" for j in range(5)]] @ res.params[NAMES].to_numpy()
    untreated = res.predict(data.assign(d=0))[used.index]
    assert_allclose(res.fittedvalues - untreated, effects, atol=1e-10)


def test_it_outlives_the_data_and_a_file(res):
    assert not try_every_name(res).keys() & {"sensitivity", "wild_test", "plot"}
    file = io.BytesIO()
    copy.copy(res).save(file, remove_data=True)
    bare = type(res).load(io.BytesIO(file.getvalue()))
    assert str(bare.summary()) == str(res.summary())
    assert_allclose(bare.sensitivity(), res.sensitivity())
    assert bare.plot() is not None


def test_a_comparison_and_the_wild_test_take_horizon_zero(data, res):
    both = pte.compare({"a": res, "b": pte.fe(FORMULA, data).fit()})
    assert both.differences()["first_effect"].tolist() == ["d[0]"]
    assert "d[0] = 0" in str(res.wild_test(reps=19))


def test_poisson_is_an_event_study_too(data):
    rng = np.random.default_rng(0)
    frame = data.assign(n=rng.poisson(np.exp(1 + data.d / 2)))
    fit = pte.feglm("n ~ event(d, -3, 2) | unit + time", frame, family="poisson").fit()
    want = smf.poisson("n ~ e0 + e1 + e2 + e3 + e4 + C(unit) + C(time)", frame)
    assert_allclose(fit.params, want.fit(disp=0).params[-5:], rtol=1e-6)
    average = fit.average_effect().iloc[0]
    assert abs(average["estimate"] - 0.5) < stats.norm.isf(0.001) * average["std_err"]
    assert "log of the mean" in fit.plot().axes[0].get_ylabel()


def test_the_picture_shows_the_estimates_by_event_time(res):
    ax = res.plot().axes[0]
    points = ax.containers[0].lines[0].get_xydata()
    assert_allclose(points, np.column_stack([TIMES, res.params[NAMES]]))
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert (labels[0], labels[-1]) == ("≤\N{MINUS SIGN}3", "≥2")
    lines = res.plot(kind="sensitivity", bounds=[0, 1]).axes[0].lines
    assert_allclose(lines[1].get_ydata(), res.sensitivity([0, 1])["ci_low"])
    with pytest.raises(pte.PanelDataError, match="`bounds` does not apply"):
        res.plot(bounds=[1])


def test_forty_horizons_keep_their_labels_apart():
    frame = staggered(units=80, periods=45)
    figure = pte.fe("y ~ event(d, -20, 20) | unit + time", frame).fit().plot()
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) >= 5
    assert all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_a_comparison_overlays_event_studies(data, res):
    did = pte.wfe("y ~ d | unit + time", data, leads=1).fit()
    ax = pte.compare({"fe": res, "wfe": did}).plot().axes[0]
    first, second = (bars.lines[0].get_xydata() for bars in ax.containers)
    assert_allclose(first[:, 0].round(), TIMES)
    assert_allclose(second[:, 0].round(), [0, 1])
    assert_allclose(second[:, 1], did.effects()["estimate"])


def test_the_first_placebo_does_not_pass_its_weights_off_as_the_effect_s(res):
    with pytest.raises(pte.PanelDataError, match="Fit d in place of event"):
        res.implicit_weights()
    assert not hasattr(res, "negative_weight_share")


@pytest.mark.parametrize("family", [None, "poisson"])
def test_the_first_dummy_does_not_stand_for_all_the_switchers(castle, family):
    formula = "homicide ~ event(post, -10, 3) | sid + year"
    model = (
        pte.feglm(formula, castle, family=family) if family else pte.fe(formula, castle)
    )
    res = model.fit()
    assert res._facts()["Movers"] == "21"
    assert "the effect 'post[-10]' rests on 1 of" in str(res._warnings[0])


def test_a_straight_trend_is_within_both_bounds_despite_binned_ends():
    frame = staggered(periods=14).assign(
        d=lambda f: ((f.unit < 30) & (f.time >= 7)) * 1
    )
    frame["y"] = 0.3 * (frame.unit < 30) * frame.time + 1e-4 * frame.x
    fit = pte.fe("y ~ event(d, -3, 2) | unit + time", frame).fit()
    assert_allclose(fit.sensitivity(1).iloc[0], [0, 2.4], atol=1e-2)
    assert_allclose(fit.sensitivity(0, kind="smoothness").iloc[0], 0, atol=1e-2)
    # Steps that grow by M a period put the truth at the very end of the interval.
    frame["y"] += 0.1 * (frame.unit < 30) * frame.time**2 / 2
    fit = pte.fe("y ~ event(d, -3, 2) | unit + time", frame).fit()
    assert abs(fit.sensitivity(0.1, kind="smoothness").ci_low.item()) < 1e-2
    narrow = pte.fe("y ~ event(d, -2, 2) | unit + time", frame).fit()
    with pytest.raises(pte.PanelDataError, match="only a binned end"):
        narrow.sensitivity(kind="smoothness")


def test_the_pretrend_test_leaves_out_the_periods_of_anticipation(data):
    fit = pte.fe("y ~ event(d, -4, 2, ref=-2) | unit + time", data).fit()
    expected = fit.wald_test("d[-4] = 0, d[-3] = 0")
    assert fit.pretrend_test().pvalue == pytest.approx(expected.pvalue)
    assert list(pte.compare({"a": fit}).table.estimand == "placebo")[:3] == [1, 1, 0]


def test_the_pretrend_test_is_the_same_however_groups_are_crossed(data):
    frame = data.assign(g=data.unit % 2, h=1 - data.unit % 2)
    event = "event(d, -3, 2)"
    terms = [f"{event}:g + {event}:h", f"{event} + {event}:g", f"{event} * C(g)"]
    tests = [
        pte.fe(f"y ~ {t} | unit + time", frame).fit().pretrend_test() for t in terms
    ]
    assert [test.df_num for test in tests] == [4, 4, 4]
    assert_allclose([test.pvalue for test in tests], tests[0].pvalue)
