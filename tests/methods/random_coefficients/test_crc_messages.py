"""Hopeless and fragile designs get a message that says what to change."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.simulate import graham_powell
from statsmodels_panelte.support.cautions import held_warnings

FORMULA = "y ~ x | unit + time"


def extended(frame):
    z = np.random.default_rng(5).normal(size=len(frame))
    odd, late = frame.unit % 2, 1.0 * (frame.time > 1)
    return frame.assign(z=z, odd=odd, late=late, d=1.0 * (z > 0), did=odd * late)


SHORT = extended(graham_powell(1000))
LONG = extended(graham_powell(200, 5, design="regular"))
SLOPES = {"time_effects": "slopes"}


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ x + z | unit", SHORT, {}, "more coefficients than periods.*second bar"),
        ("y ~ odd | unit", LONG, {}, "no movers: 'odd' never changes"),
        ("y ~ x:odd + z:I(1 - odd) | unit", LONG, {}, "no movers.*independently"),
        (FORMULA, SHORT, {"bandwidth": 99}, "no movers.*Lower bandwidth="),
        (FORMULA, SHORT, {"bandwidth": 0}, "too few stayers.*Pass bandwidth=0"),
        (FORMULA, SHORT, {"trim": 0.001}, "too few stayers"),
        (FORMULA, SHORT, {"trim": 0.002, **SLOPES}, "too few stayers"),
        ("y ~ late | unit + time", SHORT, {}, "too few stayers"),
        ("y ~ late | unit + time", LONG, {}, "movers all move together"),
        ("y ~ did | unit + time", LONG, SLOPES, "Remove time_effects='slopes'"),
        ("y ~ did | unit + time", SHORT, SLOPES, "Remove time_effects='slopes'"),
        ("y ~ d | unit", SHORT, {"estimand": "all"}, r"not identified.*bounds\(\)"),
        ("y ~ d | unit", SHORT, {"bandwidth": "cv"}, "needs a continuous regressor"),
        ("y ~ x | unit | x:odd", LONG, {}, "'x:odd' cannot be told apart"),
        ("y ~ d | unit | d:odd", SHORT, {}, "'d:odd' cannot be told apart"),
        (f"{FORMULA} | I(x + time)", SHORT, {}, "cannot be told apart"),
    ],
)
def test_not_identified(formula, frame, options, message):
    with pytest.raises(pte.IdentificationError, match=message):
        pte.crc(formula, frame, **options).fit()


def test_a_period_without_stayers():
    frame = SHORT.copy()
    far = frame.groupby("unit").x.transform(np.ptp) > 3
    frame.loc[far & (frame.time == 2), "time"] = 3
    with pytest.raises(pte.IdentificationError, match=r"'shift\[3\]'.*too few stayers"):
        pte.crc(FORMULA, frame).fit()


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        (FORMULA, SHORT, {"bandwidth": "wide"}, "`bandwidth` must be one of"),
        (FORMULA, SHORT, {"bandwidth": -1}, "`bandwidth` must be a finite"),
        (FORMULA, SHORT, {"bandwidth": 0, "trim": 0.1}, "together with `trim`"),
        (FORMULA, SHORT, {"trim": 1}, "`trim` must be below 1"),
        ("y ~ x | unit", SHORT, SLOPES, "without a time effect"),
        ("y ~ 0 + x | unit", SHORT, {}, "always has an intercept"),
        (FORMULA, LONG, {"estimand": "all"}, "exactly as many rows"),
        (FORMULA, LONG, {"bandwidth": "cv"}, "exactly as many rows"),
        (FORMULA, SHORT, {"error_cov": np.eye(2)}, "`error_cov` does not apply"),
        (FORMULA, LONG, {"error_cov": np.eye(4)}, "must be a 5 x 5 matrix"),
        (FORMULA, LONG, {"error_cov": np.ones((5, 5))}, "positive definite"),
        ("y ~ x | unit", LONG, {"error_cov": np.eye(5)}, "needs to know the periods"),
        ("y ~ x | unit + late", LONG, {}, "one row per unit and period"),
    ],
)
def test_bad_options(formula, frame, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.crc(formula, frame, **options).fit()


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        (FORMULA, SHORT, {"trim": 0.015}, "rest on only 15 stayers"),
        (FORMULA, SHORT, {"bandwidth": "cv"}, "use estimand='all'"),
        ("I(y + 1000) ~ x | unit + time", SHORT, SLOPES, "Subtract its mean"),
        ("y ~ x | unit", SHORT, {"bandwidth": 0}, "A few units dominate"),
        (FORMULA, SHORT, {"bandwidth": 2}, "movers may be far from typical"),
        (f"{FORMULA} | I(x**2)", SHORT, {}, r"hardly any variation in 'I\(x \*\* 2\)'"),
        (FORMULA, LONG[(LONG.time < 5) | (LONG.unit < 2)], {}, "'time' = '5' rest on"),
        (
            FORMULA,
            graham_powell(3000, design="mixed"),
            {"estimand": "all", "bandwidth": "rule"},
            "the default is wider",
        ),
    ],
)
def test_fragile(formula, frame, options, message):
    with pytest.warns(pte.PanelWarning, match=message):
        pte.crc(formula, frame, **options).fit()


@pytest.mark.parametrize("frame", [SHORT, LONG])
@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("y ~ x + odd | unit + time", "odd"),
        ("y ~ x + I(2 * x) | unit + time", r"2 \* x"),
        (f"{FORMULA} | odd", "odd"),
        (f"{FORMULA} | I(2 * x)", r"2 \* x"),
        (f"{FORMULA} | I(odd + time)", r"odd \+ time"),
    ],
)
def test_dependent_columns_are_dropped(frame, formula, name):
    with pytest.warns(pte.PanelWarning, match=f"Dropped as collinear.*{name}"):
        res = pte.crc(formula, frame).fit()
    assert_allclose(res.cov_params(), pte.crc(FORMULA, frame).fit().cov_params())


def test_unit_trends_take_one_shift():
    frame = LONG.assign(t=LONG.time, y=LONG.y + LONG.time * LONG.slope)
    with pytest.warns(pte.PanelWarning, match=r"shift\[5\].*'t' include their part"):
        res = pte.crc("y ~ x + t | unit + time", frame).fit()
    assert abs(res.params["x"] - 1) < 3 * res.bse["x"]


def test_cohorts_that_share_no_period():
    frame = SHORT.assign(time=SHORT.time + 2 * SHORT.odd)
    with pytest.warns(pte.PanelWarning, match=r"shift\[4\].*'Intercept' include"):
        res = pte.crc(FORMULA, frame, trim=0.1).fit()
    assert_allclose(res.params[2:], [0.3, -0.3], atol=0.25)


def test_a_trim_that_exact_stayers_use_up():
    with pytest.warns(pte.PanelWarning, match="trim=0.05 trims no mover"):
        pte.crc("y ~ d | unit + time", SHORT, trim=0.05).fit()


def test_error_cov_with_other_labels_is_not_read_by_position():
    cov = pd.DataFrame(np.diag([1.0, 2, 3, 4, 5]))
    by_position = pte.crc(FORMULA, LONG, error_cov=cov).fit()
    assert_allclose(
        by_position.params, pte.crc(FORMULA, LONG, error_cov=cov.values).fit().params
    )
    cov.index = cov.columns = list("54321")
    with pytest.raises(pte.PanelDataError, match="must be labelled by 'time'"):
        pte.crc(FORMULA, LONG, error_cov=cov)


def test_noise_varies_enough_among_stayers_in_a_discrete_term():
    frame = extended(graham_powell(1500, 3, design="regular"))
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    res = pte.crc("y ~ x + d | unit + time | noise", frame).fit()
    assert abs(res.tvalues["noise"]) < 3


def test_trimming_the_worst_few_does_not_silence_the_warning():
    frame = graham_powell(4000)
    with held_warnings() as found:
        noisy = pte.crc("y ~ x | unit", frame, trim=0.004).fit()
    (caution,) = found
    assert caution.values["count"] == 39
    cured = pte.crc("y ~ x | unit", frame, **caution.cures[0].options).fit()
    assert cured.bse["x"] < 0.5 * noisy.bse["x"]
    assert cured.stayer_share == pytest.approx(caution.values["trimmed"])


def test_the_bandwidth_that_a_refusal_names_works():
    with pytest.raises(pte.IdentificationError) as error:
        pte.crc(FORMULA, SHORT, bandwidth=0, **SLOPES).fit()
    bandwidth = float(re.search(r"bandwidth=([\d.]+),", str(error.value))[1])
    res = pte.crc(FORMULA, SHORT, bandwidth=bandwidth, **SLOPES).fit()
    assert abs(res.params["x"] - 1) < 3 * res.bse["x"]


def test_a_recommended_formula_quotes_its_columns():
    frame = LONG.assign(rare=LONG.z * (LONG.unit % 5 == 0))
    frame = frame.rename(columns={"y": "my y", "rare": "a b", "unit": "the unit"})
    with held_warnings() as found:
        pte.crc("`my y` ~ x + `a b` | `the unit` + time", frame).fit()
    formula = found[0].cures[0].options["formula"]
    assert formula == "`my y` ~ x | `the unit` + time | `a b`"
