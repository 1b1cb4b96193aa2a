"""cov_type="cluster-crv2" against clubSandwich, and against its equations as printed."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_panelte as pte
from statsmodels_panelte.inference import bell_mccaffrey
from tests.panels import quiet, random_panel, warned

CASTLE = "l_homicide ~ post | sid + year"


@pytest.fixture(scope="module")
def frame():
    frame = random_panel(3, units=24, periods=7)
    rng = np.random.default_rng(0)
    return frame.assign(
        v=rng.uniform(0.3, 4, len(frame)), big=frame.unit // 4, kind=frame.index % 3
    )


def literal(frame, effects, groups, weights, sweep=False):
    """Return the covariance of (d, x), and each cluster's loadings on the errors."""
    dummies = [pd.get_dummies(frame[e].astype(str).sum(axis=1)) for e in effects]
    x = np.column_stack([frame.d, frame.x, np.ones(len(frame)), *dummies]).astype(float)
    w = np.ones(len(x)) if weights is None else frame[weights].to_numpy(float)
    solve = np.linalg.pinv(x * np.sqrt(w)[:, None], rcond=1e-10) * np.sqrt(w)
    maker, loadings = np.eye(len(x)) - x @ solve, []
    for rows in frame.groupby(groups).indices.values():
        own = maker[rows]
        if sweep:
            units = dummies[0].to_numpy(float)[rows]
            own = own - units @ np.linalg.pinv(units) @ own
        values, vectors = np.linalg.eigh(own @ own.T)
        root = (vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))) @ vectors.T
        loadings.append(solve[:2, rows] @ root @ own)
    influence = np.array(loadings) @ frame.y.to_numpy()
    return influence.T @ influence, np.array(loadings)


def freedom(loadings, contrasts):
    """Pustejovsky and Tipton's degrees of freedom of Hotelling's test."""
    p = contrasts @ loadings
    p = np.linalg.inv(np.linalg.cholesky(np.einsum("gsn,gtn->st", p, p))) @ p
    o = np.einsum("gsn,htn->ghst", p, p)
    q = len(contrasts)
    return q * (q + 1) / (np.einsum("ghst,ghts", o, o) + np.einsum("ghss,ghtt", o, o))


@pytest.fixture(params=["formed", "lanczos"])
def method(request, monkeypatch):
    """Treat the small panel as it stands, and as a long one would be."""
    if request.param == "lanczos":
        monkeypatch.setattr(bell_mccaffrey, "_SMALL", 0)
        monkeypatch.setattr(bell_mccaffrey, "_SMALL_PER_REGRESSOR", 0)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("weights", [None, "w", "v"])
@pytest.mark.parametrize(
    ("effects", "groups"),
    [
        ("", "unit"),
        ("unit", "unit"),
        ("unit + time", "unit"),
        ("unit + time", "big"),
        ("unit + time", "time"),
        ("unit + big:time + kind", "big"),
        ("unit + big:time", "unit"),
    ],
)
def test_equals_the_regression_with_dummies(frame, effects, groups, weights):
    formula = "y ~ d + x" + f" | {effects}" * bool(effects)
    with quiet():
        res = pte.fe(formula, frame, weights=weights).fit(
            "cluster-crv2", {"groups": groups}
        )
    columns = [term.split(":") for term in effects.split(" + ") if term]
    cov, loadings = literal(frame, columns, groups, weights)
    assert_allclose(res.cov_params().loc[["d", "x"], ["d", "x"]], cov, rtol=1e-7)
    each = [freedom(loadings, row[None]) for row in np.eye(2)]
    assert_allclose(res.df_inference[["d", "x"]], each, rtol=1e-7)
    bare = copy.copy(res)
    bare.remove_data()
    for fit in (res, bare):
        test = fit.t_test("d = 2 * x")
        df = freedom(loadings, np.array([[1.0, -2.0]]))
        assert_allclose(test.pvalue, 2 * stats.t.sf(abs(test.tvalue.item()), df), 1e-6)
        joint = fit.wald_test("d = x = 0")
        assert_allclose(joint.df_denom, freedom(loadings, np.eye(2)) - 1, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w", "v", "wild"])
@pytest.mark.parametrize("groups", ["unit", "pair"])
@pytest.mark.parametrize("treated", [1, 2, 8])
def test_a_long_panel_equals_the_regression_with_dummies(treated, groups, weights):
    """The last periods have one unit, so its residuals there are zero by construction."""
    rng = np.random.default_rng(1)
    frame = random_panel(4, units=8, periods=45).query("time < 41 or unit == 5")
    first = frame.unit - frame.unit.min()
    frame = frame.assign(
        d=frame.d * (first < treated),
        pair=first // 2,
        v=rng.uniform(0.3, 4, len(frame)),
        wild=rng.lognormal(0, 2, len(frame)),
    )
    with quiet():
        model = pte.fe("y ~ d + x | unit + time", frame, weights=weights)
        res = model.fit("cluster-crv2", {"groups": groups})
    cov, loadings = literal(frame, [["unit"], ["time"]], groups, weights)
    assert_allclose(res.cov_params(), cov, rtol=1e-9)
    each = [freedom(loadings, row[None]) for row in np.eye(2)]
    assert_allclose(res.df_inference, each, rtol=1e-9)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("heavy", [1, 1e5])
def test_clusters_that_each_touch_few_of_many_levels(heavy):
    """One heavy row would cost the cross-tabulations ten digits."""
    rng = np.random.default_rng(2)
    frame = random_panel(5, units=60, periods=4)
    frame["firm"] = rng.integers(40, size=len(frame))
    frame["v"] = np.r_[heavy, rng.uniform(1, 2, len(frame) - 1)]
    with quiet():
        res = pte.fe("y ~ d + x | unit + firm", frame, weights="v").fit("cluster-crv2")
    cov, loadings = literal(frame, [["unit"], ["firm"]], "unit", "v")
    assert_allclose(res.cov_params(), cov, rtol=1e-8)
    assert_allclose(res.df_inference["d"], freedom(loadings, np.eye(2)[:1]), rtol=1e-8)


@pytest.mark.usefixtures("method")
def test_many_nested_levels_with_weights_by_row_stay_unbiased(frame, monkeypatch):
    monkeypatch.setattr(bell_mccaffrey, "MOST_NESTED", 2)
    model = pte.fe("y ~ d + x | unit + time", frame, weights="v")
    res = model.fit("cluster-crv2", {"groups": "big"})
    cov, loadings = literal(frame, [["unit"], ["time"]], "big", "v", sweep=True)
    assert_allclose(res.cov_params(), cov, rtol=1e-7)
    assert_allclose(res.df_inference["d"], freedom(loadings, np.eye(2)[:1]), rtol=1e-7)
    levers = res._estimate.fitted.outcome_weights()
    if (weights := res._estimate.fitted.weights) is not None:
        levers = levers * weights[:, None]
    assert_allclose(np.einsum("gsn,gtn->st", loadings, loadings), levers.T @ levers)


@pytest.mark.parametrize(
    ("weights", "estimate", "error", "df", "pvalue"),
    [
        (None, 0.0693984, 0.0560900, 36.831, 0.223817),
        ("popwt", 0.0755332, 0.0360104, 7.122, 0.073463),
    ],
)
def test_castle_equals_clubsandwich(castle, weights, estimate, error, df, pvalue):
    """From clubSandwich 0.5.8: the CR2 test of this regression, clustered by sid."""
    res = pte.fe(CASTLE, castle, weights=weights).fit("cluster-crv2")
    assert_allclose(res.effects().iloc[0, :3], [estimate, error, pvalue], atol=1e-6)
    assert res.df_inference["post"] == pytest.approx(df, abs=5e-4)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("weights", [None, "w", "v"])
@pytest.mark.parametrize("groups", ["unit", "kind"])
def test_absorbed_slopes_equal_explicit_ones(frame, weights, groups):
    with quiet():
        absorbed, explicit = (
            pte.fe(formula, frame, weights=weights).fit(
                "cluster-crv2", {"groups": groups}
            )
            for formula in (
                "y ~ d | unit[time] + time",
                "y ~ d + C(unit):time | unit + time",
            )
        )
    assert_allclose(absorbed.effects(), explicit.effects(), rtol=1e-6)


def test_scales_and_levels_do_not_matter(frame):
    def fit(data):
        return pte.fe("y ~ d + x | unit + time", data, weights="v").fit("cluster-crv2")

    odd = frame.assign(x=frame.x * 1e8, v=frame.v * 1e6, y=frame.y + 1e3 * frame.unit)
    assert_allclose(fit(odd).pvalues, fit(frame).pvalues, rtol=1e-6)


def test_one_treated_cluster_is_warned_of(castle):
    law = castle.assign(post=(castle.sid == 5) & (castle.year > 2005))
    with warned("rests on 1 of those in 'sid'"):
        pte.fe(CASTLE, law).fit("cluster-crv2")


def test_too_many_crossing_levels_are_refused(frame, monkeypatch):
    monkeypatch.setattr(bell_mccaffrey, "DIRECT_LEVELS", 5)
    model = pte.fe("y ~ d | unit + time", frame)
    with pytest.raises(pte.PanelDataError, match="there are 7. Use 'cluster-crv3'"):
        model.fit("cluster-crv2")
    assert model.fit("cluster-crv3").bse["d"] > 0
