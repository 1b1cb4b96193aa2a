"""What did refuses, what it counts and says, and its results in tables and plots."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import statsmodels_panelte as pte
from statsmodels_panelte.panel.cautions import treatment_not_first
from tests.methods.difference_in_differences import literal_comparisons as literal
from tests.methods.difference_in_differences.adoption_panels import adoption_panel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")

FORMULA = "y ~ d | id + t"
ADOPTED = "y ~ adopted(g) | id + t"


@pytest.fixture(scope="module")
def frame():
    return literal.staggered(units=80)


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        (FORMULA, lambda f: f[f.g == 3], {}, "no controls.*fe and crc"),
        (FORMULA, lambda f: f[f.g > 0], {"controls": "never"}, "controls='not_yet'"),
        (FORMULA, lambda f: f[f.g == 0], {}, "no unit is ever treated"),
        (FORMULA, lambda f: f.assign(d=1 * (f.g > 0)), {}, "period before treatment"),
        (FORMULA, lambda f: f, {"anticipation": 5}, "Lower `anticipation`"),
        (FORMULA, lambda f: f[f.t != f.g - 1], {}, "No comparison is left"),
        (FORMULA, lambda f: f, {"leads": 6, "balanced": True}, "Lower `leads`"),
        (FORMULA, lambda f: f.assign(id=f.index), {}, r"adopted\(first\)"),
        (FORMULA, lambda f: f.assign(d=f.id * (f.t > 3) + (f.t > 3)), {}, "fe and crc"),
        (
            FORMULA,
            lambda f: f.assign(young=f.g > 0),
            {"eligible": "young"},
            "both values",
        ),
        (
            "y ~ d + x + z | id + t",
            lambda f: f.groupby(["g", "t"]).head(1).query("g < 4"),
            {},
            "Remove some covariates",
        ),
    ],
)
def test_designs_without_an_estimate(frame, formula, change, options, message):
    with pytest.raises(pte.IdentificationError, match=message):
        pte.did(formula, change(frame), **options).fit()


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        (ADOPTED, lambda f: f.assign(g=f.g * f.d), {}, "varies within 'id'"),
        (FORMULA, lambda f: f.assign(id=f.id // 2), {}, "differ in 'd'"),
        ("y ~ d | id", lambda f: f, {"time": "t"}, "after the bar"),
        (FORMULA, lambda f: f, {"moderator": "d"}, "moderator 'd' varies"),
        (FORMULA, lambda f: f, {"balanced": True}, "needs a number"),
        (FORMULA, lambda f: f, {"leads": "some"}, "whole number or 'all'"),
        (FORMULA, lambda f: f, {"baseline_degree": 1}, "does not apply"),
        (FORMULA, lambda f: f, {"eligible": "g"}, "'g' to be binary"),
        (FORMULA, lambda f: f, {"eligible": "d"}, "'d' varies within"),
        (
            FORMULA,
            lambda f: f.assign(d=2 * f.d),
            {"estimator": "imputation"},
            "never ends",
        ),
        (FORMULA, lambda f: f.assign(d=2 * f.d), {"panel": False}, "leave out `panel`"),
        (ADOPTED, lambda f: f.assign(id=f.index), {"panel": True}, "Remove it"),
    ],
)
def test_input_that_cannot_be_read(frame, formula, change, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.did(formula, change(frame), **options).fit()


def test_the_always_treated_are_dropped_and_counted(frame):
    res = pte.did(FORMULA, frame.assign(d=frame.d | (frame.id < 3))).fit()
    assert res.dropped == {"never seen before treatment": 21}
    assert_allclose(
        res.effects(), pte.did(FORMULA, frame[frame.id >= 3]).fit().effects()
    )


def test_comparisons_without_controls_are_counted(frame):
    res = pte.did(FORMULA, frame[frame.g > 0], placebo=0).fit()
    # Cohorts 3 and 4 have no control in periods 6 and 7, and cohort 6 has none at all.
    assert "Comparisons not possible: 6" in text(res)
    assert list(res.params.index) == ["d[0]", "d[1]", "d[2]"]
    assert np.isfinite(res.effects()).all(axis=None)


@pytest.mark.parametrize("estimator", ["dr", "ipw"])
@pytest.mark.parametrize("panel", [True, False])
def test_a_separated_cohort_uses_the_regression(frame, estimator, panel):
    def cohorts(estimator):
        options = {
            "estimator": estimator,
            "controls": "never",
            "panel": panel,
            "placebo": 0,
        }
        data = frame.assign(z=frame.z + 20 * (frame.g == 6))
        res = pte.did("y ~ d + z | id + t", data, **options).fit()
        return res, res.aggregate("cohort").effects()

    (res, ours), (_, regression) = cohorts(estimator), cohorts("reg")
    assert "Separated logits: 2" in text(res)
    assert_allclose(ours.iloc[2], regression.iloc[2])
    assert abs(ours.estimate.iloc[0] - regression.estimate.iloc[0]) > 1e-6


def test_controls_unlike_all_the_treated_get_no_weight(frame):
    data = frame.assign(odd=1 * (frame.g == 0) * (frame.id % 2))
    res = pte.did("y ~ d + odd | id + t", data, estimator="ipw").fit()
    assert_allclose(
        res.params, pte.did(FORMULA, data[data.odd == 0]).fit().params, atol=1e-8
    )


def test_a_category_that_only_the_treated_have_is_reported(frame):
    data = frame.assign(odd=1 * (frame.g == 3) * (frame.id % 2))
    with pytest.warns(pte.IdentificationWarning, match="not adjusted for"):
        res = pte.did("y ~ d + odd | id + t", data).fit()
    assert_allclose(res.params, pte.did(FORMULA, data).fit().params)


def test_covariates_that_add_nothing_are_dropped_with_a_warning(frame):
    plain = pte.did("y ~ d + x | id + t", frame).fit()
    with pytest.warns(pte.PanelWarning, match="twice"):
        res = pte.did(
            "y ~ d + x + twice + t | id + t", frame.assign(twice=2 * frame.x)
        ).fit()
    assert_allclose(res.effects(), plain.effects())


def test_eligibility_may_be_written_in_words(frame):
    words = frame.assign(young=frame.young.map({0: "no", 1: "yes"}))
    a, b = (pte.did(FORMULA, f, eligible="young").fit() for f in (frame, words))
    assert_allclose(a.effects(), b.effects())


def test_anticipated_periods_are_neither_placebos_nor_averaged(frame):
    data = frame.assign(
        y=frame.t + 1e-6 * frame.z + 2 * frame.d + (frame.t == frame.g - 1)
    )
    res = pte.did(FORMULA, data, anticipation=1).fit()
    assert "d[-2]" not in res.params
    assert_allclose(res.params["d[-1]"], 1, atol=1e-5)
    assert_allclose(res.average_effect().estimate, 2, atol=1e-5)
    assert res.pretrend_test().df_num == 3


def test_sensitivity_is_exact_for_linear_trends_with_covariates():
    frame = literal.staggered(units=300)
    data = frame.assign(y=frame.t * (frame.g == 4) + 1e-6 * frame.z, x=frame.id % 7)
    res = pte.did("y ~ d + x | id + t", data[data.g != 3]).fit(
        "cluster", {"use_correction": False}
    )
    low, high = res.sensitivity([1]).iloc[0]
    assert res.average_effect().ci_low.item() > 0.5
    assert low < 0 < high
    assert_allclose(res.sensitivity([0]), res.average_effect()[["ci_low", "ci_high"]])


def test_first_doses_that_all_differ_are_adjusted_for(frame):
    first = np.sqrt(frame.id) + frame.g / 2
    dose = first + frame.d * (1 + frame.id % 3)
    data = frame.assign(d=dose, y=first * frame.t + 2 * dose + 1e-7 * frame.z)
    res = pte.did(FORMULA, data).fit()
    assert_allclose(res.average_effect().estimate, 2, atol=1e-5)
    assert "polynomial of degree 1" in text(res)
    assert_allclose(res.sensitivity([0]), res.average_effect()[["ci_low", "ci_high"]])


def test_a_treatment_that_starts_and_ends_in_a_dropped_row_is_not_carried_on(frame):
    unit = frame.id == frame.id[frame.g == 0].iloc[0]
    brief = unit & (frame.t == 4)
    data = frame.assign(d=frame.d + brief, y=frame.y.mask(brief))
    res = pte.did(FORMULA, data, placebo=0).fit()
    expected = pte.did(FORMULA, frame[~(unit & (frame.t >= 4))], placebo=0).fit()
    assert_allclose(res.effects(), expected.effects())


def test_a_triple_difference_removes_trends_of_states_and_of_the_eligible(frame):
    young = 1 * (
        frame.id % 6 < np.where(frame.g == 6, 5, 2)
    )  # the shares differ by cohort
    y = frame.t * (frame.g + 3 * young) + 2 * frame.d * young + 1e-7 * frame.z
    res = pte.did(FORMULA, frame.assign(y=y, young=young), eligible="young").fit()
    assert_allclose(res.params, 2 * ~res.params.index.str.contains("-"), atol=1e-5)


def test_results_go_into_tables_and_comparisons(frame):
    res, two_way = pte.did(FORMULA, frame).fit(), pte.fe(FORMULA, frame).fit()
    table = str(summary_col([res, res.aggregate("cohort"), two_way]))
    assert "d[0]" in table
    assert "d[cohort=3]" in table
    differences = pte.compare({"did": res, "fe": two_way}).differences()
    gap = res.average_effect().estimate.item() - two_way.params["d"]
    assert_allclose(abs(differences.iloc[0, 0]), abs(gap))


def test_the_averages_outlive_the_data():
    res = pte.did(FORMULA, literal.doses(), leads=2).fit()
    before = pd.concat([res.average_effect([0, 1]), res.sensitivity([1])])
    res.remove_data()
    pd.testing.assert_frame_equal(
        pd.concat([res.average_effect([0, 1]), res.sensitivity([1])]), before
    )


@pytest.mark.parametrize("kind", ["effects", "sensitivity", "smoothness"])
def test_plots(frame, kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = pte.did(FORMULA, frame).fit().plot(kind=kind)
    assert "y" in figure.axes[0].get_ylabel()
    pyplot.close(figure)


@pytest.mark.parametrize("estimator", ["dr", "imputation", "synthetic"])
def test_the_plot_has_a_band_only_on_request(estimator):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = pte.did(FORMULA, adoption_panel(0), estimator=estimator).fit()
    for options in ({}, {"band": True}):
        figure = res.plot(**options)
        labels = [text.get_text() for text in figure.findobj(pyplot.Text)]
        pyplot.close(figure)
        assert ("Simultaneous band" in labels) == bool(options)


def test_a_later_adopted_term_is_pointed_out_with_the_formula_to_use():
    data = adoption_panel(0, units=60).assign(mw=lambda f: 1 * (f.t > f.id % 9))
    cure = "y ~ adopted(g) + mw + fixed | id + t"
    with pytest.warns(pte.PanelDataWarning, match=re.escape(f"put it first: {cure!r}")):
        pte.did("y ~ mw + adopted(g) + fixed | id + t", data).fit()
    for formula in (cure, "y ~ adopted(g) + adopted(g + 1) | id + t"):
        found = pte.did(formula, data).fit()._warnings
        assert not any(caution.is_a(treatment_not_first) for caution in found)


@pytest.mark.parametrize("estimator", ["dr", "imputation"])
def test_a_refusal_points_out_a_later_adopted_term(estimator):
    cure = "put it first: 'y ~ adopted(g) + x | id + t'"
    with pytest.raises(ValueError, match=re.escape(cure)):
        pte.did(
            "y ~ x + adopted(g) | id + t", adoption_panel(0), estimator=estimator
        ).fit()
