"""A common intercept, an estimated V and the effect on the treated, unit by unit."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.simulate import graham_powell
from tests.methods.random_coefficients.literal import (
    RAW,
    matrices,
    panel,
    section_5_3,
    solve_iv,
)


def with_common_intercept(frame, terms, shifts, common=()):
    """Yield each unit's Y, X, W, periods and weight, with the ones moved into W."""
    later = np.unique(frame.time)[1:]
    for _, rows in frame.groupby("unit"):
        full = np.column_stack([np.ones(len(rows)), rows[terms]])
        dummies = rows.time.to_numpy()[:, None] == later
        width = {None: 0, "intercept": 1, "slopes": full.shape[1]}[shifts]
        w = [
            *(dummies * full[:, [j]] for j in range(width)),
            full[:, :1],
            rows[[*common]],
        ]
        if len(rows) >= len(terms):
            times, weight = rows.time.to_numpy(), rows.w.iloc[0]
            yield rows.y.to_numpy(), full[:, 1:], np.hstack(w), times, weight


def section_4_2(units, cov, bandwidth):
    """Solve for (beta, delta) under `cov`, trimming on det(X'X)."""
    systems = []
    for y, x, w, periods, weight in units:
        v = np.linalg.inv(cov[np.ix_(periods, periods)])
        gls = np.linalg.pinv(x.T @ v @ x, 1e-12) @ x.T @ v
        mover = np.linalg.det(x.T @ x) > bandwidth
        z = np.hstack([mover * gls.T, (np.eye(len(x)) - x @ gls).T @ v @ w])
        systems.append((y, np.hstack([x, w]), z, weight))
    return solve_iv(systems)


def agree(res, theta, cov):
    assert_allclose(res.params, theta, rtol=1e-6)
    assert_allclose(res.cov_params(), cov, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("shifts", [None, "intercept", "slopes"])
@pytest.mark.parametrize(("periods", "terms"), [(2, ["x"]), (5, ["x", "v"])])
def test_a_common_intercept(shifts, periods, terms):
    frame = panel(200, periods, keep=0.85).eval("fixed = unit % 7")
    units = list(with_common_intercept(frame, terms, shifts, ["z", "fixed"]))
    formula = f"y ~ {' + '.join(terms)} | unit {'+ time' * bool(shifts)} | z + fixed"
    options = {"weights": "w", "time_effects": shifts, "bandwidth": 0.3}
    res = pte.crc(formula, frame, time="time", intercept="common", **options).fit(
        cov_kwds=RAW
    )
    agree(res, *section_4_2(units, np.eye(periods), 0.3))
    assert list(res.params.index[-3:]) == ["Intercept", "z", "fixed"]
    assert list(res.unit_coefficients) == list(res.movers.index) == terms
    first = res.partial_effects("x").iloc[0]
    assert_allclose(first, res.effects().loc["x"])
    assert_allclose(res.partial_effects("z").estimate, res.params["z"])


@pytest.mark.parametrize("estimand", ["movers", "all"])
@pytest.mark.parametrize("terms", [["x"], ["x", "v"]])
def test_a_common_intercept_when_t_equals_p(terms, estimand):
    frame, p = panel(400, len(terms)), len(terms)
    systems = [
        (*section_5_3(y, x, w, 0.3, estimand == "all"), weight)
        for y, x, w, _, weight in with_common_intercept(frame, terms, None, ["z"])
    ]
    theta, cov = solve_iv(systems)
    options = {"weights": "w", "bandwidth": 0.3, "estimand": estimand}
    formula = f"y ~ {' + '.join(terms)} | unit | z"
    res = pte.crc(formula, frame, time="time", intercept="common", **options).fit(
        cov_kwds=RAW
    )
    expected = np.array([theta, np.sqrt(cov.diagonal())])
    assert_allclose(res.movers[["estimate", "std_err"]].T, expected[:, :p])
    assert_allclose([res.params[p:], res.bse[p:]], expected[:, p : p + 2])


def test_a_common_intercept_needs_something_to_tell_it_from_the_slopes():
    frame = panel(50, 3).eval("x = 1 + unit")
    with pytest.raises(pte.IdentificationError, match="A common intercept needs"):
        pte.crc("y ~ x | unit", frame, intercept="common").fit()


def literal_cov(units, size):
    """Regress the residuals' products on M kron M, starting from s^2 I."""
    delta = section_4_2(units, np.eye(size), 0.5)[0][units[0][1].shape[1] :]
    gram, products = np.zeros((size**2, size**2)), np.zeros(size**2)
    for y, x, w, periods, weight in units:
        place = np.eye(size)[periods]
        m = np.eye(len(x)) - x @ np.linalg.pinv(x, 1e-10)
        resid, m = place.T @ m @ (y - w @ delta), place.T @ m @ place
        gram += weight * np.kron(m, m)
        products += weight * np.kron(resid, resid)
    eye = np.eye(size).ravel()
    plain = eye * (eye @ products) / (eye @ gram @ eye)
    return (plain + np.linalg.pinv(gram, 1e-10) @ (products - gram @ plain)).reshape(
        size, -1
    )


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("intercept", ["unit", "common"])
def test_an_estimated_error_covariance(intercept, binary):
    frame = panel(400, 5, keep=0.85)
    if binary:  # staggered adoption: few patterns of X, and units of deficient rank
        frame["x"] = 1.0 * (frame.time >= frame.unit % 7)
    layout = matrices if intercept == "unit" else with_common_intercept
    units = list(layout(frame, ["x"], "intercept", ["z"]))
    options = {
        "weights": "w",
        "bandwidth": 0.5,
        "error_cov": "estimate",
        "intercept": intercept,
    }
    res = pte.crc("y ~ x | unit + time | z", frame, **options).fit(cov_kwds=RAW)
    cov = literal_cov(units, 5)
    assert_allclose(res.error_cov, cov, atol=1e-7)
    agree(res, *section_4_2(units, cov, 0.5))

    other = pte.crc(
        "y ~ x | unit + time | z", frame.eval("y = 1e6 * y + 1e9"), **options
    ).fit()
    assert other.params["x"] == pytest.approx(1e6 * res.params["x"])
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert type(res).load(io.BytesIO(file.getvalue())).error_cov.equals(res.error_cov)


def test_the_estimate_finds_the_true_covariance_of_changes():
    frame = graham_powell(20_000, 4, design="regular", autocorrelation=0.8)
    res = pte.crc("y ~ x | unit + time", frame, error_cov="estimate").fit()
    truth, changes = (
        0.25 * 0.8 ** abs(np.arange(4) - np.arange(4)[:, None]),
        np.diff(np.eye(4)),
    )
    assert_allclose(
        changes.T @ res.error_cov.values @ changes,
        changes.T @ truth @ changes,
        atol=0.004,
    )


def test_what_an_estimated_covariance_cannot_do():
    def fit(frame, error_cov="estimate"):
        return pte.crc("y ~ x | unit", frame, time="time", error_cov=error_cov).fit()

    with pytest.raises(pte.PanelDataError, match="exactly as many rows"):
        fit(panel(100, 2))
    with pytest.raises(pte.IdentificationError, match="more units than periods"):
        fit(panel(8, 10))
    with pytest.raises(pte.IdentificationError, match="fits 'y' exactly"):
        fit(panel(100, 4).eval("y = unit * x"))
    with pytest.raises(pte.PanelDataError, match="'estimate'"):
        fit(panel(100, 4), "estimated")
    with pytest.raises(pte.PanelDataError, match="error_cov='estimate'"):
        _ = fit(panel(100, 6), None).error_cov
    with pytest.warns(pte.PanelWarning) as caught:
        res = fit(panel(60, 20, keep=0.5))
    assert "not positive definite" in str(caught[0].message)
    assert "only 60 units" in str(caught[1].message)
    assert np.linalg.eigvalsh(res.error_cov)[0] > 0


@pytest.mark.parametrize("population", ["treated", "untreated"])
@pytest.mark.parametrize(
    ("periods", "shifts"), [(2, "intercept"), (5, "intercept"), (5, "slopes")]
)
def test_the_effect_on_the_treated(periods, shifts, population):
    frame = panel(300, periods, keep=0.9).eval("x = 1.0 * (x > 0)")
    systems = []
    for y, x, w, _, weight in matrices(frame, ["x"], shifts, ["z"]):
        own = np.linalg.pinv(x, 1e-10)
        rows = (x[:, 1] == (population == "treated")) * np.ptp(x[:, 1])
        # Each row's effect is its unit's slope plus its period's shift in the slope.
        shift = np.zeros(w.shape[1])
        if shifts == "slopes":
            shift[periods - 1 : -1] = rows @ w[:, : periods - 1]
        net = w - x @ own @ w
        left = np.r_[rows.sum() * own[1] @ y, net.T @ y]
        right = np.zeros((len(left), len(left)))
        right[0] = np.r_[rows.sum(), rows.sum() * own[1] @ w - shift]
        right[1:, 1:] = net.T @ w
        systems.append((left, right, np.eye(len(left)), weight))
    theta, cov = solve_iv(systems)
    model = pte.crc("y ~ x | unit + time | z", frame, weights="w", time_effects=shifts)
    row = model.fit(cov_kwds=RAW).effects(population=population).loc["x"]
    assert_allclose([row.estimate, row.std_err**2], [theta[0], cov[0, 0]])


def test_without_shifts_it_is_matching_within_units():
    frame = panel(200, 5, keep=0.8).eval("x = 1.0 * (x > 0)")
    ours = pte.crc("y ~ x | unit", frame).fit().effects(population="treated")
    theirs = pte.wfe("y ~ x | unit", frame, estimand="att").fit()
    assert ours.estimate["x"] == pytest.approx(theirs.params["x"])


def test_populations_that_do_not_apply():
    frame = panel(500, 2)
    res = pte.crc("y ~ x | unit", frame, estimand="all", bandwidth=0.5).fit()
    assert_allclose(res.effects(population="movers"), res.movers[1:])
    with pytest.raises(pte.PanelDataError, match="needs a 0/1 treatment"):
        res.effects(population="treated")
    res = pte.crc("y ~ x | unit | x:z", panel(100, 6).eval("x = 1 * (x > 0)")).fit()
    with pytest.raises(pte.PanelDataError, match="also enters through 'x:z'"):
        res.effects(population="treated")


@pytest.mark.parametrize("exact", [0, 40, 1500])
def test_the_band_widens_with_the_exact_stayers(exact):
    frame = panel(5000, 2)
    frame.loc[frame.unit < exact, "x"] = 1.0
    change = frame.groupby("unit").x.diff().dropna().abs()
    moving = change[change > 0]
    spread = min(np.sqrt(np.mean(moving**2)), 2 * moving.median() / 1.34)
    wide = min(
        1.84 * spread * len(moving) ** -0.25, moving.quantile(exact / len(moving))
    )
    rule = pte.crc("y ~ x | unit + time", frame).fit().bandwidth
    res = pte.crc("y ~ x | unit + time", frame, estimand="all").fit()
    assert res.bandwidth == pytest.approx(max(rule, wide), rel=1e-3)


def test_the_default_is_usable_with_many_exact_stayers():
    frame = graham_powell(5000, design="mixed", estimand="all")
    res = pte.crc("y ~ x | unit + time", frame, estimand="all").fit()
    assert res.bse["x"] < 0.1  # under bandwidth="rule" it is about 3.5
    assert abs(res.params["x"] - frame.attrs["effects"]["x"]) < 3 * res.bse["x"]
