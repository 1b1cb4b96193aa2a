"""Refusals, warnings, the summary and the plots."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.simulate import blackwell_yamauchi


def msm(
    frame, formula="y ~ d + lag(d) | unit", propensity="d ~ lag(d) + x1", **options
):
    return pte.msm(
        formula, frame, unit="unit", time="time", propensity=propensity, **options
    )


@pytest.fixture(scope="module")
def data():
    """Long and well balanced enough to fit without a warning."""
    return blackwell_yamauchi(100, 40, heterogeneity=0.3, outcomes="all", rng=0)


def blank(frame, column, unit, time):
    cell = (frame["unit"] == unit) & (frame["time"] == time)
    return frame.assign(**{column: frame[column].mask(cell)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": None}, "`propensity` must be a formula"),
        ({"propensity": "x1 + x2"}, "treatment on its left"),
        ({"propensity": np.zeros(4000)}, "got a ndarray"),
        ({"propensity": "d ~ x1 | unit"}, "takes no bar"),
        ({"propensity": "d ~ diff(d)"}, "current or a later value"),
        ({"propensity": "x1 ~ x2"}, "'x1' to be binary"),
        ({"propensity": "C(d) ~ x2"}, "one binary column"),
        ({"propensity": "I(x1 > 0) ~ x2"}, "Make it a column first"),
        ({"propensity": "lag(d) ~ x2"}, "Make it a column first"),
        ({"formula": "y ~ x1 + d | unit"}, "first term must be a function"),
        ({"formula": "y ~ 1 | unit"}, "first term must be a function"),
        ({"formula": "y ~ d + lead(d) | unit"}, "after the outcome's period"),
        ({"formula": "y ~ d + unit_mean(d) | unit"}, "after the outcome's period"),
        ({"formula": "y ~ d | unit | x1"}, "no third formula part"),
        ({"window": 1}, r"at least 2, since 'lag\(d\)'"),
        ({"impute": 0.1}, "unless no_variation='impute'"),
        ({"no_variation": "impute", "impute": 0.99}, r"in \(0, 0.5\)"),
        ({"effect_bounds": (-1, 1)}, "unless no_variation='bound'"),
        ({"no_variation": "bound"}, "needs effect_bounds"),
        ({"no_variation": "impute", "formula": "y ~ d"}, "without a unit effect"),
        ({"truncate": 0.99}, "must be a pair"),
        ({"truncate": (1, 99)}, r"in \[0, 1\]"),
        ({"family": sm.families.Binomial}, "an instance of a statsmodels family"),
        ({"family": sm.families.Binomial()}, "between 0 and 1"),
        ({"family": sm.families.Poisson()}, "zero or more"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        msm(data, **options).fit()


def test_invalid_covariances(data):
    with pytest.raises(pte.PanelDataError, match="does not fade with time"):
        msm(data).fit("hac-groupsum")
    with pytest.raises(pte.PanelDataError, match="needs a sandwich"):
        msm(data.assign(y=data["y"] > 0), family=sm.families.Binomial()).fit(
            "nonrobust"
        )
    with pytest.raises(pte.PanelDataError, match="cut across units"):
        msm(data).fit(cov_kwds={"groups": "time"})


def test_hopeless_designs(data):
    earlier = data["time"] == 39
    for frame, options, message in [
        (data.assign(d=data["unit"] % 2), {}, "no movers"),
        (data.assign(d=0), {"formula": "y ~ d"}, "no movers"),
        (
            data.assign(x1=data["d"] * data["x1"] ** 2),
            {},
            "no overlap.*separation.*'x1'",
        ),
        (data, {"window": 10**6}, "100 .history shorter than the window"),
        (data, {"window": 40}, "100 .missing d or a propensity term"),
        (
            data.assign(y=data["y"].where(earlier)),
            {},
            "100 .missing y in the last period",
        ),
        (
            data.assign(d=data["d"].mask(earlier, 1)),
            {},
            r"'lag\(d\)' is not identified",
        ),
    ]:
        with pytest.raises(pte.IdentificationError, match=message):
            msm(frame, **options).fit()


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Binomial(),
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.Poisson(),
    ],
)
@pytest.mark.parametrize("complete", [False, True])
def test_separation_in_the_structural_model(data, family, complete):
    y = data["d"] * ((data["y"] > 1) | complete)
    with pytest.raises(pte.IdentificationError, match="structural model.*separation"):
        msm(data.assign(y=y), family=family).fit()


def test_each_lost_outcome_is_counted_by_its_cause(data):
    frame = blank(blank(data.assign(z=data["unit"] % 7), "y", 0, 40), "x1", 1, 39)
    frame = blank(frame, "z", 2, 40).query(
        "(unit != 3 or time == 1) and (unit != 4 or time != 39)"
    )
    frame = frame.assign(d=frame["d"].mask(frame["unit"] == 5, 0))
    res = msm(frame, "y ~ d + lag(d) + z | unit").fit()
    assert res.nobs == res.sample.sum() == 94
    assert res.dropped == {
        "before the last period, so serving the weights only": len(frame) - 100,
        "missing y in the last period": 1,
        "history shorter than the window of 2 periods, or with a gap in it": 2,
        "missing d or a propensity term within the window": 1,
        "missing a structural term": 1,
        "d never varies within unit": 1,
    }
    assert res.propensity_results.sample[frame["unit"] == 0].sum() == 39


@pytest.mark.parametrize(
    ("column", "time"), [("y", 40), ("x1", 7), ("d", 7), ("z", 40)]
)
def test_missing_raise(data, column, time):
    frame = blank(data.assign(z=data["unit"] % 7), column, 1, time)
    with pytest.raises(
        pte.PanelDataError, match=f"{column}' is missing.*index {39 + time}"
    ):
        msm(frame, "y ~ d + lag(d) + z | unit", missing="raise")


@pytest.mark.parametrize("term", ["x1", "lag(x1)", "unit_mean(x1)", "d:x1"])
def test_time_varying_covariate_warns(data, term):
    with pytest.warns(pte.PanelWarning, match="time-varying 'x1'"):
        msm(data, f"y ~ d + lag(d) + {term} | unit").fit()


def test_baseline_covariates_do_not_warn(data):
    frame = data.assign(kind=np.where(data["unit"] % 2, "odd", "even"))
    res = msm(frame, "y ~ d + lag(d) + lag(y, 2) + kind | unit").fit()
    assert list(res.effects().index) == ["d", "lag(d)"]
    with pytest.warns(pte.PanelWarning, match="The panel is short") as caught:
        msm(frame, "y ~ d + time | unit", outcomes="all").fit()
    assert len(caught) == 1


def test_other_warnings(data):
    with pytest.warns(pte.PanelWarning, match="short.*rests on 9 periods.*simulation"):
        msm(data.query("time <= 10"), "y ~ d | unit").fit()
    with pytest.warns(pte.PanelWarning, match="Extreme weights"):
        msm(data, window=12).fit()
    with pytest.warns(pte.PanelWarning, match=r"'lead\(x2\)' are measured after"):
        msm(
            data.assign(
                y=data["y"].where(data["time"] < 40),
                d=data["d"].where(data["time"] < 40),
            ),
            propensity="d ~ lead(x2)",
        ).fit()
    frame = data.assign(d=data["d"].mask(data["time"] == 39, 1))
    with pytest.warns(pte.PanelWarning, match="No overlap in 'time' = 39"):
        res = msm(frame, "y ~ lagsum(d, 0, 1) | unit + time").fit()
    assert res.balance().loc[1].isna().all(axis=None)


def test_bad_arguments_to_results(data):
    res = msm(data).fit()
    for history in ([1], [1, 0, 1], [1, 2], "11", None, [[1, 0]]):
        with pytest.raises(pte.PanelDataError, match="`history_a` must be.*2 periods"):
            res.contrast(history, 0)
    for deltas in ([], [0], -1, "2", np.nan):
        with pytest.raises(pte.PanelDataError, match="`deltas`"):
            res.incremental_effects(deltas)
    with pytest.raises(pte.PanelDataError, match="cannot be evaluated"):
        msm(data, "y ~ I(d - d.mean()) | unit").fit().contrast(1, 0)


def test_summary_and_storage(data):
    res = msm(
        data.assign(y=data["y"] > 1), family=sm.families.Binomial(), truncate=(0, 0.95)
    ).fit()
    text, first = str(res.summary()), res.propensity_results
    assert max(map(len, text.splitlines())) <= 80
    for words in ("Binomial (logit)", "Units truncated", "Effective size", "2 periods"):
        assert words in text
    whole, light = io.BytesIO(), io.BytesIO()
    res.save(whole)
    res.save(light, remove_data=True)
    loaded = type(res).load(io.BytesIO(whole.getvalue()))
    pd.testing.assert_frame_equal(loaded.contrast(1, 0), res.contrast(1, 0))
    assert_allclose(loaded.propensity_results.params, first.params)
    assert len(light.getvalue()) < 10_000
    res.remove_data()
    assert str(res.summary()) == text
    assert res.unit_counts["truncated"] == 5
    for name in ("weights", "propensity_results"):
        with pytest.raises(pte.PanelDataError, match="remove_data"):
            getattr(res, name)


@pytest.mark.parametrize("kind", ["lags", "effects", "weights", "balance"])
def test_plots(data, kind):
    frame = data.rename(columns={"y": "$y^$", "x1": "$x^$"})
    res = msm(frame, "`$y^$` ~ d + lag(d) | unit", "d ~ `$x^$`").fit()
    figure, ax = plt.subplots()
    assert res.plot(ax, kind=kind) is figure
    figure.canvas.draw()
    if kind == "lags":
        assert_allclose(
            ax.containers[0][0].get_ydata().astype(float), res.params.iloc[1:]
        )
    elif kind == "weights":
        assert sum(bar.get_height() for bar in ax.patches) == res.nobs


def test_a_lag_outside_the_model_is_not_drawn_as_an_estimate(data):
    ax = msm(data, "y ~ d | unit", window=2).fit().plot().axes[0]
    assert list(ax.containers[0][0].get_xdata()) == [0]
    assert ax.get_legend().get_texts()[0].get_text() == "Zero by assumption"


def test_simulation_follows_the_paper():
    frame = blackwell_yamauchi(4000, 10, n_covariates=4, heterogeneity=0, rng=0)
    assert frame["y"].notna().equals(frame["time"] == 10)
    x = frame[["x1", "x2", "x3", "x4"]]
    assert_allclose(x.mean(), -0.5, atol=0.02)
    assert_allclose(x.cov(), 0.2 + 0.8 * np.eye(4), atol=0.02)
    formula = "d ~ lag(d, fill=0) + x1 + x2 + x3 + x4"
    res = pte.feglm(formula, frame, unit="unit", time="time").fit()
    assert_allclose(res.params, [0, 0.3, -0.5, -0.5, 1, -0.5], atol=0.06)
    with pytest.raises(pte.PanelDataError, match="2 or 4"):
        blackwell_yamauchi(n_covariates=3)
