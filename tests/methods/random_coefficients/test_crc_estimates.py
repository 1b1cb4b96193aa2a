"""The estimators against the paper's equations, written out one unit at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import statsmodels_panelte as pte
from statsmodels_panelte.methods.random_coefficients.cross_validation import (
    CrossValidationCriterion,
)
from statsmodels_panelte.methods.random_coefficients.estimator import (
    AverageEffects,
    design_for,
)
from statsmodels_panelte.methods.random_coefficients.unit_algebra import adjugate
from tests.methods.random_coefficients.literal import (
    RAW,
    matrices,
    panel,
    section_5_3,
    solve_iv,
)


@pytest.mark.parametrize("shifts", [None, "intercept", "slopes"])
@pytest.mark.parametrize(
    "cov", [None, 0.6 ** abs(np.arange(5) - np.arange(5)[:, None])]
)
def test_section_4_2_on_an_unbalanced_panel(shifts, cov):
    frame = panel(150, 5, keep=0.75)
    frame.loc[frame.unit < 10, "v"] = 2.0  # deficient rank, but they inform delta
    systems = []
    for y, x, w, periods, weight in matrices(frame, ["x", "v"], shifts, ["z"]):
        v = np.eye(5) if cov is None else cov
        v = np.linalg.inv(v[np.ix_(periods, periods)])
        gls = np.linalg.pinv(x.T @ v @ x, 1e-12) @ x.T @ v
        mover = np.linalg.det(x.T @ v @ x) > 0.5
        z = np.hstack([mover * gls.T, (np.eye(len(x)) - x @ gls).T @ v @ w])
        systems.append((y, np.hstack([x, w]), z, weight))
    theta, expected = solve_iv(systems)
    res = pte.crc(
        f"y ~ x + v | unit {'+ time' * bool(shifts)} | z",
        frame,
        time="time",
        weights="w",
        time_effects=shifts,
        error_cov=cov,
        bandwidth=0.5,
    ).fit(cov_kwds=RAW)
    assert_allclose(res.params, theta, rtol=1e-7)
    assert_allclose(res.cov_params(), expected, rtol=1e-6, atol=1e-10)
    short = frame.groupby("unit").y.transform("size") < 3
    assert res.dropped == {"unit has fewer than 3 rows": short.sum()}
    assert res.sample.equals(~short)
    assert len(res.influence) == len(systems)


def rotating(n, p):
    """Each unit is seen in p of p + 1 periods."""
    frame = panel(n, p + 1)
    return frame[frame.time != frame.unit % (p + 1)]


@pytest.mark.parametrize("shifts", ["intercept", "slopes"])
@pytest.mark.parametrize("frame", [panel(400, 3), rotating(400, 3)])
def test_eq_17_18_and_section_5_3(frame, shifts):
    units = list(matrices(frame, ["x", "v"], shifts, ["z"]))
    options = {"weights": "w", "time_effects": shifts, "bandwidth": 0.5}
    for estimand in ("movers", "all"):
        systems = [
            (*section_5_3(y, x, w, 0.5, estimand == "all"), weight)
            for y, x, w, _, weight in units
        ]
        theta, cov = solve_iv(systems)
        model = pte.crc(
            "y ~ x + v | unit + time | z", frame, estimand=estimand, **options
        )
        res, errors = model.fit(cov_kwds=RAW), np.sqrt(cov.diagonal())
        common = slice(3, len(res.params))
        assert_allclose(res.movers[["estimate", "std_err"]].T, [theta[:3], errors[:3]])
        assert_allclose(res.params[3:], theta[common])
        assert_allclose(res.bse[3:], errors[common])
    assert_allclose(res.stayers[["estimate", "std_err"]].T, [theta[-3:], errors[-3:]])
    share = res.stayer_share
    assert_allclose(res.params[:3], share * theta[-3:] + (1 - share) * theta[:3])


def test_eq_13_14_with_the_rule():
    frame = panel(1000, 2)
    dy, dx = (frame.groupby("unit")[name].diff().dropna() for name in "yx")
    h = 0.5 * min(dx.std(), (dx.quantile(0.75) - dx.quantile(0.25)) / 1.34) / 10
    trend = dy[dx.abs() <= h].mean()
    slopes = ((dy - trend) / dx)[dx.abs() > h]
    res = pte.crc("y ~ x | unit + time", frame).fit()
    assert res.bandwidth == pytest.approx(h)
    assert_allclose(res.params[["x", "shift[1]"]], [slopes.mean(), trend])
    assert_allclose(res.unit_coefficients.x, slopes)
    assert list(res.unit_coefficients.index) == list(frame.unit[slopes.index])


def test_section_3_1_and_the_corrected_eq_11():
    frame = panel(500, 2)
    frame["x"] = (frame.x + frame.time).round().clip(0, 2)
    dy, dx = (frame.groupby("unit")[name].diff().dropna() for name in "yx")
    stay = dx == 0
    slopes = (dy[~stay] - dy[stay].mean()) / dx[~stay]
    variance = slopes.var(ddof=0) / len(slopes)
    variance += (1 / dx[~stay]).mean() ** 2 * dy[stay].var(ddof=0) / stay.sum()
    res = pte.crc("y ~ x | unit + time", frame).fit(cov_kwds=RAW)
    assert_allclose([res.params["x"], res.bse["x"] ** 2], [slopes.mean(), variance])


@pytest.mark.parametrize("p", [2, 3, 4])
def test_adjugate_of_singular_matrices(p):
    x = np.random.default_rng(p).normal(size=(6, p, p))
    x[:, :, 0], x[:3, -1] = 1, 0
    x[:3, -1] = x[:3, 0]
    adj, det = adjugate(x)
    nearby = x + 1e-7 * np.eye(p)
    limit = np.linalg.det(nearby)[:, None, None] * np.linalg.inv(nearby)
    assert_allclose(adj, limit, atol=1e-5)
    assert_allclose(det, np.linalg.det(x), atol=1e-12)


def test_downdated_cross_validation_equals_refitting():
    frame = panel(200, 2)
    units = list(matrices(frame, ["x"], "slopes", ["z"]))
    systems = [(*section_5_3(y, x, w, 0.7, True), wt) for y, x, w, _, wt in units]
    total = 0
    for group in range(25):
        theta, _ = solve_iv([s for i, s in enumerate(systems) if i % 25 != group])
        for y, r, z, weight in systems[group::25]:
            total += weight * np.sum((z.T @ (y - r @ theta)) ** 2)
    options = {"time_effects": "slopes", "estimand": "all", "bandwidth": "cv"}
    model = pte.crc("y ~ x | unit + time | z", frame, weights="w", **options)
    res = model.fit(cov_kwds={"groups": "group"})
    criterion = CrossValidationCriterion(design_for(res._panel, model._settings))
    assert criterion(0.7) == pytest.approx(total / sum(s[-1] for s in systems))
    nearby = [criterion(res.bandwidth * k) for k in (0.3, 1, 3)]
    assert np.argmin(nearby) == 1


@pytest.mark.parametrize(("periods", "local"), [(2, False), (2, True), (4, False)])
def test_jacobian_is_the_moments_derivative(periods, local):
    frame = panel(300, periods)
    options = {"weights": "w", "time_effects": "slopes", "bandwidth": 0.5}
    model = pte.crc("y ~ x | unit + time | z", frame, **options)
    estimator = AverageEffects(model._settings, "all" if local else "movers")
    system, units, _ = estimator.fitted(model._panel)

    def mean(theta):
        return units.design.shares @ system.by_unit(units, theta)[0]

    assert_allclose(mean(system.theta), 0, atol=1e-12)
    numerical = approx_fprime(system.theta, mean, 1e-4, centered=True)
    assert_allclose(system.jacobian, numerical, atol=1e-8)


@pytest.mark.parametrize(
    ("design", "options"),
    [("regular", {}), ("mixed", {"estimand": "all", "bandwidth": 0.8})],
)
def test_sandwich_agrees_with_resampling(design, options):
    frame = pte.simulate.graham_powell(300, design=design, rng=2)
    res = pte.crc("y ~ x | unit + time", frame, **options).fit()
    assert_allclose(res.get_robustcov_results("bootstrap", reps=400).bse, res.bse, 0.12)


def test_delta_method_carries_the_share():
    """With no noise, all that is uncertain about the average is the stayers' share."""
    frame = panel(400, 2)
    near = frame.groupby("unit").x.transform(np.ptp) <= 0.5
    frame["y"] = frame.x * np.where(near, 3, 1)
    res = pte.crc("y ~ x | unit", frame, estimand="all", bandwidth=0.5).fit(
        cov_kwds=RAW
    )
    assert res.params["x"] == pytest.approx(1 + 2 * near.mean())
    assert res.bse["x"] == pytest.approx(2 * near.std(ddof=0) / 20)


@pytest.mark.parametrize("design", ["irregular", "mixed", "regular"])
def test_known_truth_that_fixed_effects_miss(design):
    frame = pte.simulate.graham_powell(50_000, design=design, rng=1)
    res = pte.crc("y ~ x | unit + time", frame).fit()
    for name, truth in frame.attrs["effects"].items():
        assert abs(res.params[name] - truth) < 3 * res.bse[name]
    assert pte.fe("y ~ x | unit + time", frame).fit().params["x"] > 1.1


@pytest.mark.parametrize("estimand", ["movers", "all"])
def test_simulation_attaches_its_mean_slope(estimand):
    frame = pte.simulate.graham_powell(50_000, design="mixed", estimand=estimand)
    rows = (frame.groupby("unit").x.diff() != 0) | (estimand == "all")
    mean = frame.slope[rows & (frame.time == 2)].mean()
    assert mean == pytest.approx(frame.attrs["effects"]["x"], abs=0.015)


def test_units_with_exactly_p_rows_are_trimmed_by_default():
    frame = panel(2000, 4, keep=0.6)
    res = pte.crc("y ~ x | unit + time", frame).fit()
    again = pte.crc("y ~ x | unit + time", frame, bandwidth=res.bandwidth).fit()
    assert 0 < res.stayer_share < 0.03
    assert "exactly 2 rows" in str(res.summary())
    assert_allclose(res.params, again.params)
    assert pte.crc("y ~ I(x > 0) | unit + time", frame).fit().bandwidth == 0


@pytest.mark.parametrize("options", [{}, {"trim": 0.1}, {"bandwidth": "rule"}])
@pytest.mark.parametrize("frame", [panel(600, 2), panel(600, 4, keep=0.7)])
def test_bandwidths_treat_whole_weights_as_repeats(frame, options):
    copies = frame.loc[frame.index.repeat(frame.w)]
    copies["unit"] = 3 * copies.unit + copies.groupby(level=0).cumcount()
    weighted = pte.crc("y ~ x | unit + time", frame, weights="w", **options).fit()
    repeated = pte.crc("y ~ x | unit + time", copies, **options).fit()
    assert weighted.bandwidth == pytest.approx(repeated.bandwidth)
    assert_allclose(weighted.params, repeated.params)


@pytest.mark.parametrize("options", [{}, {"estimand": "all"}])
def test_a_surveys_rounded_weights_are_not_repeats(options):
    frame = panel(600, 2)
    frame["x"] = frame.x.where(frame.unit % 5 > 0, 1.0)  # some never move
    plain, survey = (
        pte.crc("y ~ x | unit + time", frame, weights=w, **options).fit()
        for w in (frame.w / frame.w.mean(), 2500 * frame.w)
    )
    assert survey.bandwidth == pytest.approx(plain.bandwidth)
    assert_allclose(survey.params, plain.params)
    assert_allclose(survey.bse, plain.bse)


def test_rule_ignores_the_scale_of_other_weights_and_the_order_of_rows():
    frame = panel(600, 2)
    frame["x"] += frame.time
    first = pte.crc("y ~ x | unit", frame, weights=frame.w / 7).fit()
    frame = frame.sample(frac=1, random_state=0)
    second = pte.crc("y ~ x | unit", frame, weights=frame.w * 1000.3).fit()
    assert first.bandwidth == pytest.approx(second.bandwidth)
    assert_allclose(first.params, second.params)


def test_cross_validation_ignores_the_outcomes_units():
    frame, options = panel(300, 2), {"estimand": "all", "bandwidth": "cv"}
    first = pte.crc("y ~ x | unit + time", frame, **options).fit()
    second = pte.crc("I(y / 1e4) ~ x | unit + time", frame, **options).fit()
    assert_allclose(first.params, 1e4 * second.params)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("shifts", ["intercept", "slopes"])
def test_rank_is_free_of_scale(scale, shifts):
    frame = panel(200, 8)
    frame["v"] = np.where(frame.unit < 20, 0.1 + frame.x / 3, frame.v)
    moved = frame.assign(y=frame.y + 1e9, v=frame.v * scale, z=frame.z / scale)
    first, second = (
        pte.crc("y ~ x + v | unit + time | z", data, time_effects=shifts).fit()
        for data in (frame, moved)
    )
    assert first.stayer_share == second.stayer_share == pytest.approx(0.1)
    assert_allclose(first.tvalues[1:], second.tvalues[1:], atol=2e-5)


@pytest.mark.parametrize("shape", ["y ~ x + {} | unit", "y ~ x | unit | {}"])
def test_a_year_and_its_square(shape):
    frame = panel(200, 7).eval("year = time + 2000")
    first, second = (
        pte.crc(shape.format(f"{t} + I({t}**2)"), frame).fit().effects().loc["x"]
        for t in ("time", "year")
    )
    assert_allclose(first[:2], second[:2], rtol=1e-8)


def test_arrays_equal_the_formula():
    d = panel(100, 7)
    model = pte.CorrelatedRandomCoefficients(
        d.y, d[["x"]], unit=d.unit, time=d.time, exog_common=d[["z"]]
    )
    res = pte.crc("y ~ x | unit + time | z", d).fit()
    pd.testing.assert_frame_equal(model.fit().cov_params(), res.cov_params())
    assert_allclose(model.fit().partial_effects("z", 0).estimate, res.params["z"])
