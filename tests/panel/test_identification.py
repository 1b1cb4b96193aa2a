"""Effects among the regressors, products of the treatment, and crossed default clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(480), 8)
    frame = pd.DataFrame({"unit": unit, "t": t, "first": 2 + unit % 5})
    frame["d"], frame["all"] = 1 * (t >= frame["first"]), 1 * (t >= 4)
    frame["a"], frame["b"], frame["c"] = unit % 2, frame["all"], unit // 2 % 2
    frame["x"], frame["y"] = rng.normal(size=(2, 480)) + t / 4
    frame["n"] = rng.poisson(3, 480)
    return frame.join(pd.get_dummies(t, prefix="t", dtype=int))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (pte.fe, "y ~ all + C(t) | unit", {}),
        (pte.fe, "y ~ I(t >= 4) + x + C(t) | unit", {}),
        (pte.fe, "y ~ all + C(t)", {}),
        (pte.fe, "y ~ a + C(unit) | t", {}),
        (pte.fe, "y ~ a:b + C(a):C(t) | unit", {}),
        (pte.fe, "y ~ all + t_1 + t_2 + t_3 + t_4 + t_5 + t_6 + t_7 | unit", {}),
        (pte.fe, "y ~ event(d, -6, 5) + C(t) | unit", {"time": "t"}),
        (pte.fe, "y ~ event(d, -6, 5) + t | unit", {"time": "t"}),
        (pte.feglm, "n ~ all + C(t) | unit", {"family": "poisson"}),
        (pte.wfe, "y ~ all + C(t) | unit", {}),
        (pte.fe, "y ~ C(t - first, Treatment(-1)) | unit + t", {}),
        (pte.crc, "y ~ all | unit | C(t)", {"time": "t"}),
        (pte.dpd, "y ~ all + lag(y) + C(t) | unit", {"time": "t"}),
        (pte.gme, "y ~ all + C(t) | unit", {"estimator": "linear"}),
        (pte.re, "y ~ all + C(t) | unit", {}),
    ],
)
def test_a_dropped_dummy_identifies_nothing(frame, model, formula, options):
    with pytest.raises(pte.IdentificationError, match="not identified"):
        model(formula, frame, **options).fit()


def test_diagnose_and_dask_refuse_it_too(frame):
    dd = pytest.importorskip("dask.dataframe")
    formula = "y ~ all + C(t) | unit"
    with pytest.raises(pte.IdentificationError, match="not identified"):
        pte.diagnose(formula, frame)
    with pytest.raises(pte.IdentificationError, match="not identified"):
        pte.fe(formula, dd.from_pandas(frame, 3)).fit()


def test_the_second_reference_that_the_refusal_names(frame):
    def fit(terms, effects):
        return pte.fe(f"y ~ {terms} | {effects}", frame, time="t").fit().effects()

    with pytest.raises(pte.IdentificationError, match=r"ref=\[-6, -1\]"):
        fit("event(d, -6, 5) + C(t)", "unit")
    term = "event(d, -6, 5, ref=[-6, -1])"
    with quiet():
        assert_allclose(
            fit(f"{term} + C(t)", "unit").estimate, fit(term, "unit + t").estimate
        )


@pytest.mark.parametrize("extra", ["C(a)", "all", "copy", "I(1 - d)", "t"])
def test_a_harmless_column_is_still_dropped(frame, extra):
    with pytest.warns(pte.PanelDataWarning, match="Dropped as collinear"):
        fit = pte.fe(f"y ~ d + C(t) + {extra} | unit", frame.assign(copy=frame.d)).fit()
    assert_allclose(fit.params["d"], pte.fe("y ~ d | unit + t", frame).fit().params)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ a*b", ["a", "a:b"]),
        ("y ~ a*b*c", ["a", "a:b", "a:c", "a:b:c"]),
        ("y ~ a + b + ab", ["a", "ab"]),
        ("y ~ d*x | unit + t", ["d", "d:x"]),
        ("y ~ x + I(x**2) + d | unit", ["x", "I(x ** 2)"]),
        ("y ~ d + lag(d) + x | unit + t", ["d"]),
    ],
)
def test_effects_lists_the_products(frame, formula, expected):
    fit = pte.fe(formula, frame.assign(ab=frame.a * frame.b)).fit()
    assert list(fit.effects().index) == expected
    assert_allclose(fit.effects().std_err, fit.bse[expected])
    assert all(name in fit.estimand for name in expected)


def test_the_product_in_a_two_by_two_is_the_difference_in_differences(frame):
    means = frame.groupby(["a", "b"]).n.mean()
    linear = pte.fe("n ~ a*b", frame).fit()
    poisson = pte.feglm("n ~ a*b", frame, family="poisson").fit()
    assert_allclose(linear.effects().estimate["a:b"], means @ [1, -1, -1, 1])
    assert_allclose(poisson.effects().estimate["a:b"], np.log(means) @ [1, -1, -1, 1])
    assert "a is its effect where b is zero" in poisson.estimand


def test_products_of_an_event_study_can_be_compared_and_averaged(frame):
    with quiet():
        fit = pte.fe("y ~ event(d, -2, 1)*c | unit + t", frame).fit()
        assert "d[0]:c" in pte.compare({"fit": fit}).table.loc["fit"].index
    assert np.isfinite(fit.average_effect().estimate).all()


@pytest.mark.parametrize("first", ["a", "I(unit / 7)"])
def test_an_absorbed_first_term_names_the_highest_product(frame, first):
    with pytest.raises(pte.IdentificationError, match=r"that of '[^']*:b:c'"):
        pte.fe(f"y ~ {first}*b*c | unit + t", frame)


@pytest.mark.parametrize(
    "effects", ["k:t + s:t + s:k", "s:k + k:t + s:t", "k:p + s:p + s:k", "s:t + k"]
)
def test_crossed_default_clusters_are_named(effects):
    rng = np.random.default_rng(0)
    s, k, t = (own.ravel() for own in np.indices((30, 4, 8)))
    frame = pd.DataFrame({"s": s, "k": k, "t": t, "p": t, "y": rng.normal(size=len(s))})
    model = pte.fe(f"y ~ d | {effects}", frame.assign(d=(s < 15) * (k < 2) * (t > 3)))
    first = effects.split()[0]
    with pytest.warns(pte.PanelWarning) as caught:
        default = model.fit()
    said = " ".join(str(own.message) for own in caught)
    assert f"clustered by '{first}'" in said
    assert "cluster='s'" in said
    with quiet():
        assert_allclose(model.fit(cluster=first).bse, default.bse)


def test_unit_dummies_draw_the_warning_of_nickells_bias(frame):
    with pytest.warns(pte.IdentificationWarning, match="Nickell"):
        pte.fe("y ~ d + lag(y) + C(unit) | t", frame, unit="unit").fit()


def test_long_run_refuses_a_local_projection(frame):
    def fit(formula):
        with quiet():
            return pte.fe(f"{formula} | unit + t", frame).fit()

    with pytest.raises(pte.PanelDataError, match="local projection"):
        fit("lead(y, 2) ~ d + lag(y)").long_run()
    ahead = fit("lead(y) ~ d + y")
    expected = ahead.params["d"] / (1 - ahead.params["y"])
    assert_allclose(ahead.long_run().estimate, expected)
