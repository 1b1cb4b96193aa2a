"""Derived tables, tests and plots."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.simulate import graham_powell

FORMULA = "y ~ x | unit + time"


@pytest.fixture(scope="module")
def long():
    frame, rng = graham_powell(300, 7, design="regular"), np.random.default_rng(0)
    n = len(frame)
    return frame.assign(
        r=np.exp(frame.x), z=rng.normal(size=n), d=rng.choice(["no", "yes"], n)
    )


@pytest.fixture(scope="module")
def binary():
    frame = graham_powell(250)
    return frame.assign(x=1.0 * (frame.x > 0), y=1.0 * (frame.y > 0))


def test_partial_effects_through_both_parts(long):
    formula = "y ~ np.log(r) + r:z | unit + time | I(r**2)"
    res = pte.crc(formula, long, time_effects="slopes").fit()
    table = res.partial_effects("r", {"r": [0.01, 2], "z": 3})
    assert table.index.names == ["r", "z", "time"]
    test = res.t_test(
        "0.5 * np.log(r) + 0.5 * shift[4]:np.log(r) + 3 * r:z + 3 * shift[4]:r:z"
        " + 4 * I(r**2) = 0"
    )
    expected = [test.effect.item(), test.sd.item()]
    assert_allclose(table.loc[(2, 3, 4), ["estimate", "std_err"]], expected, rtol=1e-8)
    first = res.params @ pd.Series(
        {"np.log(r)": 100, "r:z": 3, "I(r ** 2)": 0.02}
    ).reindex(res.params.index, fill_value=0)
    assert table.estimate.iloc[0] == pytest.approx(first)


def test_partial_effects_of_a_switch_and_through_lags(long):
    res = pte.crc("y ~ x + lag(x) | unit | d + d:x", long, time="time").fit()
    b, table = res.params, res.partial_effects("x", 1.0)
    lasting = b["x"] + b["lag(x)"]
    assert_allclose(table.xs(2, level="time").estimate, [lasting, lasting + b["d:x"]])
    assert_allclose(res.partial_effects("d", {"x": 2}).estimate, b["d"] + 2 * b["d:x"])
    plain = pte.crc("y ~ d | unit", long).fit()
    pd.testing.assert_frame_equal(plain.partial_effects("d"), plain.effects())


def test_partial_effects_keep_a_learned_centre(long):
    indexed = long.set_index(["unit", "time"])
    res = pte.crc("y ~ x | unit | I(center(x)**2)", indexed).fit()
    assert_allclose(res.partial_effects("x", long.x.mean()).estimate, res.params["x"])


@pytest.mark.parametrize(
    ("formula", "args", "message"),
    [
        ("y ~ x | unit", ("xx",), "Did you mean 'x'"),
        ("y ~ x | unit", ("x", {"z": 1}), "does not depend on it"),
        ("y ~ x | unit", ("x", "median"), "`at` must be a finite number"),
        ("y ~ x | unit", ("x", []), "has no value"),
        ("y ~ np.log(r) | unit", ("r", -1), "undefined|No row has a value"),
        ("y ~ I(x - x.mean()) | unit", ("x",), "other units' rows"),
    ],
)
def test_partial_effects_refusals(long, formula, args, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.crc(formula, long).fit().partial_effects(*args)


def test_stayer_test_is_a_score_test_among_stayers(binary):
    changes = binary.groupby("unit")[["x", "y"]].diff().assign(level=binary.x)
    dy, level = changes[changes.x == 0][["y", "level"]].to_numpy().T
    scores = {
        FORMULA: np.c_[(level - level.mean()) * (dy - dy.mean())],
        "y ~ x | unit": np.c_[dy, level * dy],
    }
    for formula, score in scores.items():
        model, total = pte.crc(formula, binary, time="time"), score.sum(axis=0)
        test = model.fit(cov_kwds={"use_correction": False}).stayer_test()
        assert_allclose(test.statistic, total @ np.linalg.solve(score.T @ score, total))
        assert test.df == len(total)
    with pytest.raises(pte.IdentificationError, match="nothing is left to test"):
        pte.crc(FORMULA, binary, time_effects="slopes").fit().stayer_test()


@pytest.mark.parametrize("periods", [2, 4])
def test_stayer_test_finds_a_slope_shift(periods):
    design = {"design": "regular", "n_periods": 4} if periods > 2 else {}
    frame = graham_powell(3000, slope_shift=0.3, **design)
    assert pte.crc(FORMULA, frame, trim=0.1).fit().stayer_test().pvalue < 1e-4
    res = pte.crc(FORMULA, frame, trim=0.1, time_effects="slopes").fit()
    assert res.stayer_test().pvalue > 0.01
    assert res.time_effects_test().df == 2 * (periods - 1)


def test_bounds(binary):
    res = pte.crc(FORMULA, binary).fit()
    units = binary.groupby("unit")[["x", "y"]].mean()
    lower = np.select(
        [units.x == 1, units.x == 0], [units.y - 1, -units.y], res.params.x
    )
    table = res.bounds(0, 1)
    assert_allclose(table.estimate, lower.mean() + np.array([0, res.stayer_share]))
    jackknife = res.get_robustcov_results("cluster-crv3").bounds(0, 1).std_err
    assert_allclose(jackknife, table.std_err, rtol=0.02)
    assert (jackknife != table.std_err).all()
    with pytest.raises(pte.PanelDataError, match=r"'y' holds 1, outside \[0, 0.5\]"):
        res.bounds(0, 0.5)
    with pytest.raises(pte.PanelDataError, match="to be 0/1"):
        pte.crc(FORMULA, graham_powell()).fit().bounds(-99, 99)


def test_sensitivity_equals_refitting_with_the_fitted_covariance():
    frame, cov = graham_powell(), {"cov_type": "bootstrap", "cov_kwds": {"reps": 20}}
    res = pte.crc(FORMULA, frame).fit(**cov)
    expected = pte.crc(FORMULA, frame, bandwidth=0.3).fit(**cov).effects()
    assert_allclose(res.sensitivity([0.3])[expected.columns], expected)
    with pytest.raises(pte.IdentificationError, match="At 100: There are no movers"):
        res.sensitivity([100])


def test_stayers_table_needs_near_stayers(binary, long):
    for frame in (binary, long):
        assert not hasattr(pte.crc(FORMULA, frame).fit(), "stayers")


@pytest.mark.parametrize("kind", ["determinant", "cv", "sensitivity", "effects"])
def test_plots(kind, long):
    frame = graham_powell(400).rename(columns={"x": "$x^$"})
    figure = pte.crc("y ~ `$x^$` | unit", frame).fit().plot(kind=kind)
    figure.savefig(io.BytesIO())
    ax, res = figure.axes[0], pte.crc(FORMULA, long).fit()
    assert ax.has_data()
    if kind == "cv":
        with pytest.raises(pte.PanelDataError, match="Use kind='sensitivity'"):
            res.plot(kind=kind)
    else:
        assert res.plot(ax, kind=kind) is figure


def test_density_plot_holds_the_stayers_share(binary):
    res = pte.crc(FORMULA, binary).fit()
    bars = res.plot().axes[0].containers
    areas = [sum(bar.get_height() * bar.get_width() for bar in group) for group in bars]
    assert_allclose(areas, [res.stayer_share, 1 - res.stayer_share])


def test_saved_without_data():
    res = pte.crc(FORMULA, graham_powell(5000), estimand="all", trim=0.2).fit()
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert file.tell() < 10_000
    file.seek(0)
    loaded = type(res).load(file)
    assert str(loaded.summary()) == str(res.summary())
    assert (loaded.bandwidth, loaded.stayer_share) == (res.bandwidth, res.stayer_share)
    assert loaded.time_effects_test().pvalue == res.time_effects_test().pvalue


@pytest.mark.parametrize("trend", ["x:time", "x:I(time == 3)"])
def test_partial_effects_read_each_rows_own_period(long, trend):
    res = pte.crc(f"{FORMULA} | {trend}", long).fit()
    table = res.partial_effects("x", at=0.5)
    periods = np.unique(long.time)
    factor = periods if trend == "x:time" else periods == 3
    assert list(table.index) == [(0.5, t) for t in periods]
    assert_allclose(table.estimate, res.params["x"] + factor * res.params.iloc[-1])
    assert_allclose(res.partial_effects("x", {"x": 0.5, "time": 3}), table.iloc[[2]])
    with pytest.raises(pte.PanelDataError, match="'time' to 99, which is not a period"):
        res.partial_effects("x", {"time": 99})


@pytest.mark.parametrize(("term", "slope"), [("I(x > 0)", 0), ("np.abs(x)", 1)])
def test_no_derivative_at_a_jump_or_a_corner(long, term, slope):
    res = pte.crc(f"{FORMULA} | {term}", long).fit()
    with pytest.raises(pte.PanelDataError, match="jumps or has a corner at x = 0"):
        res.partial_effects("x", at=0)
    expected = res.params["x"] + slope * res.params.iloc[-1]
    assert_allclose(res.partial_effects("x", at=0.1).estimate, expected)


def test_a_flat_point_is_no_corner(long):
    res = pte.crc(f"{FORMULA} | I(x**2) + I(x**4)", long).fit()
    assert_allclose(res.partial_effects("x", at=0).estimate, res.params["x"])


def test_partial_effects_of_a_very_skewed_variable(long):
    frame = long.assign(e=np.exp(4 * long.x))
    res = pte.crc("y ~ np.log(e) | unit + time", frame).fit()
    slope = res.partial_effects("e", at=1e-3).estimate
    assert_allclose(slope, 1e3 * res.params["np.log(e)"], rtol=1e-9)
    with pytest.raises(pte.PanelDataError, match="undefined at .*Choose another"):
        res.partial_effects("e", at=-1e6)


@pytest.mark.parametrize(("term", "levels"), [("C(k)", [0, 1, 2]), ("k", list("abc"))])
def test_a_category_has_no_derivative(long, term, levels):
    frame = long.assign(k=np.random.default_rng(0).choice(levels, len(long)))
    with pytest.raises(pte.PanelDataError, match="'k' enters as a category"):
        pte.crc(f"y ~ {term} | unit", frame).fit().partial_effects("k")


def test_an_interacted_coefficient_is_not_called_the_effect(long):
    frame = long.assign(b=1 * (long.x > 0))
    res = pte.crc("y ~ b | unit + time | b:x", frame).fit()
    assert res.estimand.startswith("The average coefficient of b")
    assert "partial_effects()" in str(res.summary())
    with pytest.raises(pte.PanelDataError, match="also enters through 'b:x'"):
        res.bounds(-99, 99)


@pytest.mark.parametrize("test", ["time_effects_test", "stayer_test"])
def test_joint_tests_need_more_clusters_than_restrictions(long, test):
    model = pte.crc(FORMULA, long.assign(region=long.unit % 3), trim=0.3)
    with pytest.warns(pte.FewClustersWarning, match="only 3 clusters"):
        res = model.fit(cov_kwds={"groups": "region"})
    with pytest.raises(pte.IdentificationError, match="too few clusters"):
        getattr(res, test)()


def test_alpha_needs_a_plot_with_intervals(long):
    with pytest.raises(pte.PanelDataError, match="`alpha` does not apply"):
        pte.crc(FORMULA, long).fit().plot(alpha=0.1)


def test_blocks_of_rows_change_nothing(long, monkeypatch):
    model = pte.crc(FORMULA, long, time_effects="slopes")
    whole = model.fit()
    monkeypatch.setattr("statsmodels_panelte.linalg.groups.BLOCK", 37)
    assert_allclose(model.fit().effects(), whole.effects(), rtol=1e-9)


def test_partial_effects_cannot_set_the_period_under_a_lag(long):
    res = pte.crc(f"{FORMULA} | lag(x) + x:time", long, trim=0.1).fit()
    with pytest.raises(pte.PanelDataError, match="Use a copy of it"):
        res.partial_effects("x")


@pytest.mark.parametrize(
    ("term", "word"), [("poly(x, 2)", "coefficients"), ("C(k)", "partial effect")]
)
def test_estimand_of_a_treatment_in_several_columns(long, term, word):
    res = pte.crc(f"y ~ {term} | unit", long.assign(k=long.time % 3), trim=0.2).fit()
    assert res.estimand.startswith(f"The average {word} of")
