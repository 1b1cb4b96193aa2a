"""Splitting and evaluating formulas."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import flat, quiet, random_panel, warned


@pytest.fixture(scope="module")
def frame():
    data = random_panel(0, units=40)
    return data.assign(kind=np.array(list("abc"))[data.index % 3])


def test_the_first_term_as_written_is_the_treatment(frame):
    res = pte.fe("y ~ d:x + d + x | unit", frame).fit()
    assert list(res.effects().index) == ["d:x"]


@pytest.mark.parametrize(
    "terms",
    [
        "d * x + I(x**2)",
        "d + kind * x",
        "d + C(time) + np.log(w)",
        "d + C(kind, Treatment('b')) + center(x)",
        "d + bs(x, df=4)",
        "d + C(kind, Sum) + Q('z')",
        "0 + d + kind",
    ],
)
def test_terms_mean_what_they_do_in_statsmodels(frame, terms):
    ours, theirs = (
        pte.fe(f"y ~ {terms}", frame).fit(),
        smf.ols(f"y ~ {terms}", frame).fit(),
    )
    assert_allclose(ours.fittedvalues, theirs.fittedvalues)
    assert_allclose(np.sort(ours.params), np.sort(theirs.params), atol=1e-10)


def test_bars_and_odd_names(frame):
    clean = pte.fe(
        "y ~ d + x + flag | unit + time",
        frame.assign(flag=(frame.z > 1) | (frame.x < 0)),
    ).fit()
    data = frame.rename(
        columns={
            "y": "lön ~ 1",
            "d": "a|b",
            "x": "x.1",
            "unit": "firm id",
            "time": "t|",
        }
    )
    res = pte.fe(
        "`lön ~ 1` ~ `a|b` + x.1 + I((z > 1) | (Q('x.1') < 0)) | `firm id` + Q('t|')",
        data,
    ).fit()
    assert_allclose(res.params, clean.params)
    assert res.t_test("`a|b` = x.1").effect == pytest.approx(
        clean.t_test("d = x").effect
    )


def test_the_callers_functions_and_variables(frame):
    def twice(values):
        return 2 * values

    power, outside = 2, frame.z.to_numpy()
    data = frame.assign(x=frame.x.mask(frame.index % 9 == 0))
    res = pte.fe("y ~ twice(d) + I(x**power) + outside | unit", data).fit()
    expected = pte.fe("y ~ I(2 * d) + I(x**2) + z | unit", data).fit()
    assert_allclose(res.params, expected.params)
    names = {"twice": twice, "power": power, "outside": outside}
    assert_allclose(
        pte.fe(res.model.formula, data, eval_env=names).fit().params, res.params
    )
    with pytest.raises(pte.PanelDataError, match="'twice', which is not defined"):
        pte.fe("y ~ twice(d) | unit", frame, eval_env=-1)


def test_transforms_never_see_a_missing_value(frame):
    holes = frame.assign(
        x=frame.x.mask(frame.index % 7 == 0), kind=frame.kind.mask(frame.index % 5 == 0)
    )
    holes.loc[holes.kind == "a", "y"] = np.nan  # the reference level goes too
    formula = "y ~ d + center(x) + kind + I(x > 0) + np.log(z + 1)"
    res = pte.fe(formula, holes).fit()
    expected = pte.fe(formula, holes.dropna().query("z > -1")).fit()
    pd.testing.assert_series_equal(res.params, expected.params)
    assert "missing np.log(z + 1)" in flat(res.summary())
    assert pte.fe("y ~ d + I(x.fillna(0))", holes).fit().nobs == holes.y.count()


@pytest.mark.parametrize(
    ("term", "signs"),
    [
        ("(x > 0) + (z > 0)", (1, 1)),
        ("(x > 0) - z.gt(0)", (1, -1)),
        ("-(x > 0) + ((z > 0) & (z > -1))", (-1, 1)),
        ("(x > 0) + (z > 0) * (z > -1) + (x > 0)", (2, 1)),
    ],
)
def test_comparisons_add_up_as_zeros_and_ones(frame, term, signs):
    data = frame.assign(count=(frame[["x", "z"]] > 0).astype(int) @ np.array(signs))
    ours, plain = (
        pte.fe(f"y ~ {t} | unit", data).fit() for t in (f"I({term})", "count")
    )
    assert_allclose(ours.params, plain.params)
    assert_allclose(ours.predict(data), plain.predict(data))


def test_flags_and_small_integers_do_arithmetic_as_numbers(frame):
    data = frame.assign(
        a=frame.d == 1, b=frame.x > 0, big=(frame.x * 30).clip(-100, 100).astype("int8")
    )
    data["said"] = np.where(data.b, "Yes", "no")
    res = pte.fe(
        "y ~ I(a + b) + big:I(big) + I(~a & b) + I(said == 'Yes'):z", data
    ).fit()
    data = data.astype({"a": float, "b": float, "big": float})
    expected = smf.ols(
        "y ~ I(a + b) + I(big**2) + I((1 - a) * b) + I(b * z)", data
    ).fit()
    assert_allclose(res.params, expected.params)


@pytest.mark.parametrize(
    ("formula", "options", "index", "effects"),
    [
        ("y ~ d | unit + time", {}, ("unit", "time"), ["unit", "time"]),
        ("y ~ d | unit", {"time": "time"}, ("unit", "time"), ["unit"]),
        ("y ~ d | time", {"unit": "unit"}, ("unit", "time"), ["time"]),
        ("y ~ d | time + unit", {"unit": "unit"}, ("unit", "time"), ["time", "unit"]),
        (
            "y ~ d | unit + kind:time",
            {"time": "time"},
            ("unit", "time"),
            ["unit", "kind:time"],
        ),
    ],
)
def test_the_index(frame, formula, options, index, effects):
    for data, given_ in (
        (frame, options),
        (frame.set_index(["unit", "time"]), options),
    ):
        res = pte.fe(formula, data, **given_).fit()
        assert all(f"({name}):" in flat(res.summary()) for name in index)
        assert list(res.fixed_effects()) == effects


def test_a_two_level_index_supplies_unit_and_time(frame):
    expected = pte.fe("y ~ lag(d) | time", frame, unit="unit").fit()
    indexed = frame.set_index(["unit", "time"])
    assert_allclose(pte.fe("y ~ lag(d) | time", indexed).fit().bse, expected.bse)
    assert (
        pte.fe("y ~ lag(d)", indexed.rename_axis([None, None])).fit().nobs
        == expected.nobs
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y d", "exactly one '~'"),
        ("y ~ d | ", "empty"),
        ("y ~ 1", "no treatment"),
        ("y + x ~ d", "one outcome"),
        ("y ~ d | unit | z | x", "more than two"),
        ("y ~ d | unit | z", "no third"),
        ("y ~ (d | unit", r"'\)' is missing"),
        ("y ~ `d | unit", "never closed"),
        ("y ~ d | log(unit)", "column names"),
        ("y ~ d + x**2", r"I\(x\*\*2\)"),
        ("y ~ d + . | unit", "name each term"),
        ("y ~ d + 2:x", r"inside I\(\)"),
        ("y ~ d + knid", "Did you mean 'kind'"),
        ("y ~ d + np.log(knid)", "Did you mean 'kind'"),
        ("kind ~ d", "must be one column of numbers"),
        ("y ~ d + I(1)", "one value for each row"),
        ("y ~ d + np.log(d)", "infinite"),
        ("y ~ d + lag(x) | unit", "time="),
        ("y ~ " + " + ".join(["d"] * 6000), "limit is 20,000"),
        ("y ~ " + "(" * 30 + "d" + ")" * 30, "limit of 25"),
        ("y ~ " + "*".join(f"x{j}" for j in range(40)), "limit of 2,000 terms"),
        ("y ~ (d + x + z)**99", "from 1 to 8"),
    ],
    ids=lambda value: value[:24],
)
def test_malformed_formulas(frame, formula, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.fe(formula, frame)


def test_a_huge_design_is_refused_before_it_is_built():
    rows = np.arange(400_000)
    data = pd.DataFrame({"y": rows % 7, "d": rows % 2, "id": rows // 4})
    with pytest.raises(
        pte.PanelDataError, match=r"100,001 columns.*'C\(id\)'.*behind the bar"
    ):
        pte.fe("y ~ d + C(id)", data)


def test_lookalike_categories_warn(frame):
    with warned("'kind' has labels that differ only in case or space"):
        pte.fe(
            "y ~ d + kind", frame.assign(kind=frame.kind.mask(frame.z > 1, "A "))
        ).fit()


PIECES = [*"ydx~|+-*:/()[]{}`'\",.=012\\%é", "kind", "unit", "time", "**"]
PIECES += [f"{name}(" for name in ("I", "C", "Q", "lag", "lagsum", "unit_mean", "bs")]
pieces = st.lists(st.sampled_from([*PIECES, " ", "\n"]), max_size=12).map("".join)


@settings(max_examples=600)
@given(
    st.one_of(
        st.text(max_size=30),
        pieces,
        pieces.map("y ~ d + {} | unit + time".format),
        pieces.map("y ~ I({})".format),
    )
)
def test_any_string_gives_a_model_or_our_error(frame, formula):
    with quiet(), contextlib.suppress(pte.PanelDataError, pte.IdentificationError):
        assert np.isfinite(pte.fe(formula, frame).fit().params).all()


def test_a_column_named_1_is_not_the_intercept(frame):
    expected = pte.fe("y ~ d + x + kind | unit", frame).fit().params.to_numpy()
    exog = frame[["d", "x", "kind"]].set_axis([1, 2, 3], axis=1)
    res = pte.FixedEffects(frame.y, exog, unit=frame.unit).fit()
    assert_allclose(res.params, expected)
    assert list(res.effects().index) == ["1"]


def test_plain_arrays_are_matched_by_position(frame):
    expected, rows = (
        pte.fe("y ~ d | unit", frame, weights="w").fit(),
        frame.sort_values("x"),
    )
    y, d, unit = (rows[name].to_numpy() for name in ("y", "d", "unit"))
    for arrays in ((rows[["d"]], rows.unit), (d, unit)):
        res = pte.FixedEffects(y, arrays[0], unit=arrays[1], weights=rows.w).fit()
        assert_allclose(res.params, expected.params)


def test_new_data_are_read_as_the_fitted_data_were(frame):
    data = frame.assign(
        arm=pd.Categorical.from_codes(frame.d, ["low", "high"], ordered=True)
    )
    res = pte.fe("y ~ arm + C(x > 1) | unit", data).fit()
    assert_allclose(res.predict(data.astype({"arm": str})), res.fittedvalues)
    assert_allclose(
        res.predict(data.assign(arm="high")),
        res.fittedvalues + res.params["arm"] * (1 - data.d),
    )
    for formula, new in [
        ("y ~ arm", {"arm": "mid"}),
        ("y ~ C(d)", {"d": True}),
        ("y ~ kind", {"kind": 1}),
    ]:
        with pytest.raises(pte.PanelDataError, match="did not have|original type"):
            pte.fe(formula, data).fit().predict(data.assign(**new))


def test_filling_one_column_does_not_excuse_another(frame):
    holes = frame.assign(x=frame.x.mask(frame.d == 1), z=frame.z.mask(frame.time == 0))
    assert (
        pte.fe("y ~ d + I(x.fillna(0) * (z > 0))", holes).fit().nobs == holes.z.count()
    )


def test_a_bare_shift_is_refused(frame):
    with pytest.raises(pte.PanelDataError, match=r"cross units. Use lag\(x\)"):
        pte.fe("y ~ d + x.shift(1) | unit", frame)


@pytest.mark.parametrize("terms", ["d * x", "d + I(d * x)"])
def test_an_interaction_is_not_called_an_average(frame, terms):
    assert "not an average" in pte.fe(f"y ~ {terms} | unit", frame).fit().estimand
    for method in (pte.wfe, pte.hfe, pte.gme):
        with pytest.raises(
            pte.PanelDataError, match="no covariate may be built from it"
        ):
            method(f"y ~ {terms} | unit + time", frame)


def test_an_absorbed_outcome_warns(frame):
    with warned("rounding noise"):
        pte.fe("np.sin(unit) ~ d | unit", frame).fit()


def test_dates_can_be_categories_but_not_numbers(frame):
    dated = frame.assign(time=pd.to_datetime(frame.time, unit="D"))
    assert_allclose(
        *(pte.fe("y ~ d + x:C(time) | unit", f).fit().params for f in (frame, dated))
    )
    with pytest.raises(pte.PanelDataError, match=r"write C\(time\)"):
        pte.fe("y ~ d + time | unit", dated)
