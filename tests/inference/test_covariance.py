"""Each kind of standard error against an independent computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import WLS
from statsmodels.stats import sandwich_covariance

import statsmodels_panelte as pte
from statsmodels_panelte.inference import sandwich
from statsmodels_panelte.linalg.groups import Groups
from statsmodels_panelte.solvers.wls import ScaledWLS
from tests.panels import RAW, flat, quiet, random_panel, repeated, warned

FORMULA, NAMES = "y ~ d + x | unit + time", ["d", "x"]


@pytest.fixture(scope="module")
def frame():
    return random_panel(0, units=44, periods=22)


@pytest.fixture(scope="module")
def dummies(frame):
    return smf.wls("y ~ d + x + C(unit) + C(time)", frame, weights=frame.w)


@pytest.fixture(scope="module")
def model(frame):
    return pte.fe(FORMULA, frame, weights="w")


def block(fit):
    return fit.cov_params().loc[NAMES, NAMES]


def test_our_wls_equals_the_stock_one(frame):
    arrays = frame.y.to_numpy(), frame[["d", "x", "z"]].to_numpy(), frame.w.to_numpy()
    ours, stock = ScaledWLS(*arrays).fit(), WLS(*arrays).fit()
    assert_allclose(ours.params, stock.params, rtol=1e-12)
    assert_allclose(ours.bse, stock.bse, rtol=1e-12)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
def test_row_level_errors_equal_the_dummy_regressions(frame, model, dummies, kind):
    assert_allclose(
        model.fit(kind).cov_params(), block(dummies.fit(cov_type=kind)), rtol=1e-9
    )
    pooled = smf.ols("y ~ d + x", frame).fit(cov_type=kind)
    assert_allclose(
        pte.fe("y ~ d + x", frame).fit(kind).cov_params(), pooled.cov_params()
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"use_correction": False}, {"use_correction": "hac"}, {"kernel": "uniform"}],
)
def test_driscoll_kraay(frame, model, dummies, options):
    stock = dummies.fit(
        cov_type="hac-groupsum",
        cov_kwds={"time": frame.time.to_numpy(), "maxlags": 2, **options},
    )
    assert_allclose(
        model.fit("hac-groupsum", {"maxlags": 2, **options}).cov_params(), block(stock)
    )


def test_clusters_one_and_two_way(frame, model, dummies):
    fit, n = dummies.fit(), len(frame)
    places = [fit.params.index.get_loc(name) for name in NAMES]
    unit, time = frame.unit.to_numpy(), frame.time.to_numpy()
    both, by_unit, by_time = (
        cov[np.ix_(places, places)]
        for cov in sandwich_covariance.cov_cluster_2groups(
            fit, unit, time, use_correction=False
        )
    )
    assert_allclose(model.fit(cov_kwds=RAW).cov_params(), by_unit)
    # K counts the slopes, the effects not nested in the clusters, and a constant.
    for groups, raw, size, k in [
        (None, by_unit, 44, 2 + 22),
        ("time", by_time, 22, 2 + 44),
        (["unit", "time"], both, 22, 2 + 1),
        (frame[["unit", "time"]].to_numpy(), both, 22, 2 + 1),
    ]:
        res = model.fit(cov_kwds={"groups": groups})
        assert_allclose(res.cov_params(), raw * size / (size - 1) * (n - 1) / (n - k))
        assert res.df_resid_inference == size - 1


@pytest.mark.parametrize(
    "formula",
    [FORMULA, "y ~ d + x | unit", "y ~ d + x", "y ~ d + x | unit + time + kind"],
)
@pytest.mark.parametrize("groups", ["region", "time"])
def test_jackknife_and_bootstrap_equal_refits(frame, formula, groups):
    frame = frame.assign(kind=frame.index % 3)

    def params(data):
        return pte.fe(formula, data, weights="w").fit("HC0").params

    res = pte.fe(formula, frame, weights="w").fit("cluster-crv3", {"groups": groups})
    moves = np.array(
        [params(frame[frame[groups] != g]) - res.params for g in range(22)]
    )
    assert_allclose(res.cov_params(), 21 / 22 * moves.T @ moves, rtol=1e-7)
    boot = res.get_robustcov_results("bootstrap", groups=groups, reps=5, rng=7)
    counts = np.bincount(
        np.random.default_rng([7, 0]).integers(22, size=22), minlength=22
    )
    sample = frame.loc[frame.index.repeat(counts[frame[groups]])]
    assert_allclose(boot.bootstrap_draws.iloc[0], params(sample), rtol=1e-8)
    assert_allclose(boot.cov_params(), boot.bootstrap_draws.cov())


def test_a_unit_drawn_twice_has_two_identities(frame):
    panel = pte.wfe("y ~ d | unit + time", frame)._panel
    counts = np.arange(44) % 3
    drawn = panel.resample(panel.unit, counts)
    assert drawn.unit.size == counts.sum()
    assert drawn.origin.tolist() == np.repeat(np.arange(44), counts).tolist()
    assert len(drawn) == len(repeated(frame, pd.Series(counts)))
    drawn.cells.require_unique("a resample")


def test_failed_draws_are_reported(frame):
    rare = frame.assign(rare=(frame.unit < 2) * frame.z)
    with warned("of 200 bootstrap draws failed.*not identified"):
        res = pte.fe("y ~ d + rare | unit", rare).fit("bootstrap", {"reps": 200})
    assert f"200 ({200 - len(res.bootstrap_draws)})" in flat(res.summary())
    with pytest.raises(pte.IdentificationError, match="jackknife fails"):
        pte.fe("y ~ d + I(rare * unit) | unit", rare).fit("cluster-crv3")


def test_long_runs_show_progress(model, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model.fit("bootstrap", {"reps": 20})
    assert not capsys.readouterr().err
    monkeypatch.setattr("statsmodels_panelte.support.clock.QUIET_SECONDS", 0)
    model.fit("bootstrap", {"reps": 20})
    assert "bootstrap" in capsys.readouterr().err


def test_stock_watson_is_their_equation_6():
    n, t, frame = 40, 4, random_panel(1, 40, 4, gaps=0).sort_values(["unit", "time"])
    res = pte.fe("y ~ d + x | unit", frame).fit("stock-watson")
    x = (frame[NAMES] - frame.groupby("unit")[NAMES].transform("mean")).to_numpy()
    u = res.resid.to_numpy()
    white = (x.T * u**2) @ x / (n * t - n - 2)
    pairs = zip(x.reshape(n, t, 2), u.reshape(n, t), strict=True)
    bias = np.mean([xi.T @ xi / t * (ui @ ui) / (t - 1) for xi, ui in pairs], axis=0)
    meat = (t - 1) / (t - 2) * (white - bias / (t - 1))
    bread = np.linalg.inv(x.T @ x)
    assert_allclose(res.cov_params(), n * t * bread @ meat @ bread)


@pytest.mark.parametrize(
    "weights", [[1, 1, 1], [3, 1, 1, 1], [9, 1, 2], [1, 2, 3, 4, 5]]
)
def test_stock_watson_is_unbiased_under_weights(weights):
    weights = np.array(weights, dtype=float)
    truth = np.arange(1.0, len(weights) + 1)
    demean = np.eye(len(weights)) - weights / weights.sum()
    unit = Groups(np.zeros(len(weights), dtype=int), 1)
    assert_allclose(sandwich.within_variances(demean**2 @ truth, weights, unit), truth)


def test_dyadic_equals_a_sum_over_pairs():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 25, (2, 400))
    shock, x = rng.normal(size=25), rng.normal(size=25)
    frame = pd.DataFrame({"a": a, "b": b, "d": x[a] + x[b] + rng.normal(size=400)})
    frame["y"] = frame.d + shock[a] + shock[b] + rng.normal(size=400)
    frame[["a", "b"]] = "c" + frame[["a", "b"]].astype(str)
    res = pte.fe("y ~ d", frame).fit("dyadic", {"members": ("a", "b")})
    ols = smf.ols("y ~ d", frame).fit()
    rows = (
        ols.model.exog * ols.resid.to_numpy()[:, None]
    ) @ ols.normalized_cov_params.to_numpy()
    linked = sum(first[:, None] == second for first in (a, b) for second in (a, b)) > 0
    assert_allclose(res.cov_params(), rows.T @ linked @ rows)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_matching_has_the_errors_of_its_weighted_regression(frame, kind):
    res = pte.wfe("y ~ d + x | unit", frame).fit(kind)
    used = frame[res.sample]
    wls = smf.wls("y ~ d + x + C(unit)", used, weights=res.weights[res.sample]).fit(
        cov_type=kind
    )
    assert_allclose(res.cov_params(), block(wls))


def test_matching_weights_are_not_precisions(frame):
    res = pte.wfe("y ~ d | unit", frame).fit("nonrobust")
    used, w = frame[res.sample], res.weights[res.sample].to_numpy()
    wls = smf.wls("y ~ d + C(unit)", used, weights=w).fit()
    linear = np.linalg.pinv(wls.model.wexog) * np.sqrt(w)
    maker = np.eye(len(w)) - wls.model.exog @ linear
    variance = w @ wls.resid**2 / (w @ (maker**2).sum(axis=1))
    assert res.bse["d"] ** 2 == pytest.approx(variance * linear[-1] @ linear[-1])


def test_changes_are_not_independent(frame):
    with warned("consecutive changes share a period"):
        pte.wfe("y ~ d | unit + time", frame).fit("HC1")
    with pytest.raises(pte.PanelDataError, match="needs a single regression"):
        pte.wfe("y ~ d | unit + time", frame, leads=1).fit("HC1")


def test_few_clusters_warn(frame):
    with warned("only 4 clusters in 'groups'"):
        pte.fe(FORMULA, frame).fit(cov_kwds={"groups": frame.unit.to_numpy() % 4})
    with warned("Few treated clusters: the effect rests on 3"):
        pte.fe(FORMULA, frame.assign(d=frame.d * (frame.unit < 3))).fit()


def test_an_indefinite_two_way_covariance_is_mended():
    with warned("negative eigenvalues"):
        res = pte.fe("y ~ d + C(time) | unit", random_panel(0, 30)).fit(
            cov_kwds={"groups": ["unit", "time"]}
        )
    assert np.linalg.eigvalsh(res.cov_params()).min() > -1e-12


@pytest.mark.parametrize(
    ("kind", "kwds", "message"),
    [
        ("clustr", None, "Did you mean 'cluster'"),
        ("cluster", {"group": "unit"}, "Did you mean 'groups'"),
        ("HC1", {"groups": "unit"}, "no option 'groups'"),
        ("cluster", {"groups": [1, 2, 3, 4, 5, 6]}, "one value for each"),
        ("bootstrap", {"groups": ["unit", "time"]}, "at most 1"),
        ("bootstrap", {"reps": 1}, "`reps` must be"),
        ("dyadic", None, "members"),
        ("hac-groupsum", {"maxlags": 50}, "below the 22 periods"),
    ],
)
def test_bad_requests(model, kind, kwds, message):
    with quiet(), pytest.raises(pte.PanelDataError, match=message):
        model.fit(kind, kwds)


def test_what_would_split_a_unit_is_refused(frame):
    with pytest.raises(pte.PanelDataError, match="cut across units"):
        pte.wfe("y ~ d | unit + time", frame).fit("bootstrap", {"groups": "time"})
    with pytest.raises(pte.PanelDataError, match="cut across units"):
        pte.wfe("y ~ d | unit + time", frame, design="twoway").fit(
            "dyadic", {"members": ["unit", "time"]}
        )


def test_a_joint_test_keeps_restrictions_of_any_scale(frame, model):
    scaled = pte.fe(FORMULA, frame.assign(x=frame.x * 1e12), weights="w").fit()
    test = scaled.wald_test("d = x = 0")
    assert test.df_num == 2
    assert test.statistic == pytest.approx(model.fit().wald_test("d = x = 0").statistic)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"maxlags": 0},
        {"use_correction": False},
        {"use_correction": "cluster"},
        {"kernel": "uniform"},
    ],
)
def test_panel_newey_west_equals_statsmodels(options):
    whole = random_panel(2, units=25, periods=9, gaps=0)
    ordered, options = whole.sort_values(["unit", "time"]), {"maxlags": 2, **options}
    stock = smf.wls("y ~ d + x + C(unit) + C(time)", ordered, weights=ordered.w).fit(
        cov_type="hac-panel", cov_kwds={"groups": ordered.unit.to_numpy(), **options}
    )
    for groups in (None, "unit"):
        res = pte.fe(FORMULA, whole, weights="w").fit(
            "hac-panel", {"groups": groups, **options}
        )
        assert_allclose(res.cov_params(), block(stock))
        assert res.df_resid_inference == stock.df_resid_inference


def test_panel_newey_west_follows_the_calendar_over_gaps(frame):
    res = pte.fe("y ~ d + x", frame, unit="unit", time="time").fit(
        "hac-panel", {"maxlags": 3, **RAW}
    )
    ols = smf.ols("y ~ d + x", frame).fit()
    rows = np.linalg.pinv(ols.model.exog) * ols.resid.to_numpy()
    unit, time = frame.unit.to_numpy(), frame.time.to_numpy()
    kernel = (unit[:, None] == unit) * (1 - np.abs(time[:, None] - time) / 4).clip(0)
    assert_allclose(res.cov_params(), rows @ kernel @ rows.T)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("cluster", "cov_cluster"),
        ("hac-groupsum", "cov_nw_groupsum"),
        ("hac-panel", "cov_nw_panel"),
    ],
)
def test_statsmodels_computes_the_sandwich(model, monkeypatch, kind, name):
    plain, stock = model.fit(kind).bse, getattr(sandwich_covariance, name)
    monkeypatch.setattr(sandwich_covariance, name, lambda *a, **k: 4 * stock(*a, **k))
    assert_allclose(model.fit(kind).bse, 2 * plain)
