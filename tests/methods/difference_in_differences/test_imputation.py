"""The imputation estimator, against R's didimputation and a regression on dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.methods.difference_in_differences.adoption_panels import (
    adoption_panel,
    derivatives,
    fit,
)
from tests.panels import flat, quiet, warned

PLAIN = "y ~ d | id + t"

# didimputation 0.5.1: did_imputation(df, "y", "g", "t", "id"), then with horizon=TRUE and
# pretrends=-3:-1; with first_stage=~poverty+unemployrt | id + t; and with wname="w".
# Each list has the overall effect, and then event times -3 to 5.
# fmt: off
CASTLE = [
    ("", None, [0.07467774965, 0.04102831862, 0.0620593434, 0.003198524524, 0.06017819884,
                0.07770692936, 0.1110664565, 0.1041443324, 0.01670647699, 0.00611207717]),
    (" + poverty + unemployrt", None,
     [0.08188371153, 0.0443859424, 0.07582412968, 0.01742868397, 0.06858166859,
      0.08392824703, 0.1186324977, 0.1142967658, 0.02464739423, -0.0116811557]),
    ("", "popwt", [0.06471908756, 0.0001177379261, -0.005587670045, -0.04644957633,
                   0.01063289087, 0.09103924467, 0.09084513546, 0.07943075522,
                   0.03671242702, 0.09518312437]),
]
# fmt: on


@pytest.fixture(scope="module")
def laws(castle):
    first = castle.year.where(castle.lag0 > 0).groupby(castle.sid).transform("min")
    return castle.assign(d=1 * (castle.year >= first))


@pytest.mark.parametrize(("covariates", "weights", "expected"), CASTLE)
def test_estimates_equal_those_of_didimputation(laws, covariates, weights, expected):
    formula = f"l_homicide ~ d{covariates} | sid + year"
    res = fit(formula, laws, "imputation", placebo=3, weights=weights)
    assert list(res.params.index) == [f"d[{time}]" for time in range(-3, 6)]
    found = [res.average_effect().estimate.item(), *res.params]
    assert_allclose(found, expected, rtol=1e-6)


def test_uncorrected_placebo_errors_equal_those_of_didimputation(laws):
    plain = {"cov_kwds": {"use_correction": False}}
    res = fit("l_homicide ~ d | sid + year", laws, "imputation", plain, placebo=3)
    rows = (laws.d == 0).sum()
    factor = np.sqrt(50 / 49 * (rows - 1) / (rows - 3 - 11))  # that of fixest
    expected = [0.0347424607, 0.05459227823, 0.05213608558]
    assert_allclose(res.bse.iloc[:3] * factor, expected, rtol=1e-6)


def dummies(*columns):
    return pd.get_dummies(pd.MultiIndex.from_arrays(columns).factorize()[0]).to_numpy(
        float
    )


def literal(frame, design, anticipation=0, leads=0):
    """Return each treated row's effect, NaN if undetermined, and the placebos."""
    time, root = (frame.t - frame.g).to_numpy(), np.sqrt(frame.w.to_numpy())
    untreated, y = time < -anticipation, frame.y.to_numpy()

    def solve(z):
        inverse = np.linalg.pinv((z * root[:, None])[untreated], 1e-10)
        return inverse @ (y * root)[untreated], inverse @ (z * root[:, None])[untreated]

    params, projection = solve(design)
    known = np.abs(design - design @ projection).max(axis=1) < 1e-7
    effects = np.where(known & ~untreated, y - design @ params, np.nan)
    before = time[:, None] == np.arange(-leads, -anticipation)
    placebos = solve(np.c_[design, before])[0][design.shape[1] :]
    return frame.assign(effect=effects, time=time).dropna(subset="effect"), placebos


def means(rows, by):
    return (rows.effect * rows.w).groupby(by).sum() / rows.w.groupby(by).sum()


def two_way(frame):
    return np.c_[dummies(frame.id), dummies(frame.t)]


def with_covariates(frame):
    by_period = dummies(frame.t) * (frame.fixed.to_numpy()[:, None] - 1950)
    return np.c_[two_way(frame), frame.x, by_period]


def by_cohort(frame):
    by_period = dummies(frame.t) * frame.x.to_numpy()[:, None]
    return np.c_[dummies(frame.g), dummies(frame.t), by_period]


def states(seed):
    """Return cross-sections of people in states, with unequal numbers in each period."""
    parts = [adoption_panel(seed + k, 15, holes=0.3) for k in range(3)]
    return pd.concat(parts, ignore_index=True)


def people(seed):
    frame = adoption_panel(seed, holes=0.1)
    return frame.assign(id=frame.index)


UNKIND = {
    "holes": (PLAIN, adoption_panel(0, holes=0.3), two_way, {}),
    "nobody never treated": (
        PLAIN,
        adoption_panel(1, dates=(0, 2, 5, 6), holes=0.15),
        two_way,
        {},
    ),
    "covariates": (
        "y ~ d + x + age + fixed | id + t",
        adoption_panel(2, 30, holes=0.1),
        with_covariates,
        {},
    ),
    "anticipation": (
        PLAIN,
        adoption_panel(3, dates=(1, 4, 6, 7, np.inf), holes=0.1),
        two_way,
        {"anticipation": 1},
    ),
    "regions": (
        "y ~ d | id + region:t",
        adoption_panel(4, dates=(3, 5, np.inf, 6), holes=0.1),
        lambda frame: np.c_[dummies(frame.id), dummies(frame.region, frame.t)],
        {},
    ),
    "people in states": (
        "y ~ d + x | id + t",
        states(5),
        lambda frame: np.c_[two_way(frame), frame.x],
        {},
    ),
    "people seen once": ("y ~ d + x | id + t", people(6), by_cohort, {}),
}


@pytest.mark.parametrize("name", UNKIND)
def test_estimates_and_influence_equal_the_literal_ones(name):
    formula, frame, design, options = UNKIND[name]
    formula = formula.replace("~ d", "~ adopted(g)")
    res = fit(formula, frame, "imputation", weights="w", placebo=2, **options)

    def estimate(frame):
        rows, placebos = literal(frame, design(frame), leads=2, **options)
        return np.r_[placebos, means(rows, rows.time)]

    assert_allclose(res.params, estimate(frame), rtol=1e-7)
    units = res.influence.index[:5]
    expected = derivatives(estimate, frame, units, 1e-4)
    assert_allclose(res.influence.loc[units], expected, atol=1e-6)
    rows, _ = literal(frame, design(frame), **options)
    treated = frame.t >= frame.g - options.get("anticipation", 0)
    assert list(frame.index[res.sample & treated]) == list(rows.index)


@pytest.mark.parametrize(
    ("by", "keys"), [("cohort", ["g"]), ("calendar", ["t"]), ("cell", ["g", "t"])]
)
def test_aggregates_and_their_influence_equal_the_literal_ones(by, keys):
    frame = adoption_panel(7, holes=0.15)
    res = fit("y ~ adopted(g) | id + t", frame, "imputation", weights="w").aggregate(by)

    def estimate(frame):
        rows, _ = literal(frame, two_way(frame))
        return means(rows, [rows[key] for key in keys]).to_numpy()

    assert_allclose(res.params, estimate(frame), rtol=1e-8)
    expected = derivatives(estimate, frame, range(5), 1e-4)
    assert_allclose(res.influence.loc[:4], expected, atol=1e-6)


def test_rows_without_untreated_units_in_their_period_are_counted():
    frame = adoption_panel(0, dates=(2, 4, 6))
    res = fit(PLAIN, frame, "imputation")
    assert res.dropped["treated, and cannot be imputed"] == (frame.t >= 6).sum()
    assert "Comparisons not possible: 6" in flat(res.summary())
    assert np.isfinite(res.bse).all()


def test_groups_that_share_no_untreated_unit_are_not_linked():
    frame = adoption_panel(0, dates=(2, np.inf, np.inf))
    early, late = frame.id % 3 == 1, frame.id % 3 == 2
    frame = frame[~(early & (frame.t > 4)) & ~(late & (frame.t <= 4))]
    res = fit(PLAIN, frame, "imputation", placebo=0)
    assert list(res.params.index) == ["d[0]", "d[1]", "d[2]"]


@pytest.mark.parametrize(("dates", "first"), [((3, 5, np.inf), -4), ((3, 5, 6), -4)])
def test_placebos_leave_earlier_periods_to_compare_with(dates, first):
    res = fit(PLAIN, adoption_panel(0, dates=dates), "imputation", placebo="all")
    assert res.params.index[0] == f"d[{first}]"
    assert f"before event time {first}" in flat(res.summary())


def test_with_one_period_before_it_is_the_plain_difference_in_differences():
    frame = adoption_panel(1, dates=(1, np.inf, np.inf))
    plain = {"cov_kwds": {"use_correction": False}}
    ours, theirs = (fit(PLAIN, frame, name, plain) for name in ("imputation", "dr"))
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.cov_params(), theirs.cov_params())


def test_large_offsets_change_nothing():
    frame, formula = adoption_panel(2, holes=0.1), "y ~ d + x + fixed | id + t"
    moved = frame.assign(
        y=frame.y + 1e7 * frame.id, x=frame.x + 1e7, fixed=frame.fixed + 1e7
    )
    first, second = (fit(formula, each, "imputation") for each in (frame, moved))
    assert_allclose(second.params, first.params, atol=1e-6)
    assert_allclose(second.bse, first.bse, atol=1e-6)


def test_a_lone_treated_unit_takes_its_error_from_each_control_in_turn():
    frame = adoption_panel(3, 12, dates=[5] + [np.inf] * 11)
    res, controls = fit(PLAIN, frame, "imputation", placebo=2), frame[frame.id > 0]
    placebos = []
    for unit in range(1, 12):
        false = controls.assign(g=np.where(controls.id == unit, 5, np.inf), w=1.0)
        rows, before = literal(false, two_way(false), leads=2)
        placebos.append(np.r_[before, rows.effect])
    assert_allclose(res.bse, np.sqrt(np.mean(np.square(placebos), axis=0)))


def test_a_moderator_gives_the_fits_of_its_levels():
    frame = adoption_panel(4, 30)
    res = fit(PLAIN, frame, "imputation", moderator="region")
    part = fit(PLAIN, frame[frame.region == 1], "imputation")
    assert_allclose(res.params[part.params.index + "[region=1]"], part.params)


def test_the_summary_says_which_slopes_the_covariates_have():
    res = fit("y ~ d + x + age + fixed | id + t", adoption_panel(0), "imputation")
    text = flat(res.summary())
    assert "one slope for 'x'" in text
    assert "in each period for 'fixed'" in text
    assert "in the rows used: 'age'" in text


def test_a_covariate_that_treatment_changes_is_warned_of():
    model = pte.did(
        "y ~ d + lag(y) | id + t", adoption_panel(0), estimator="imputation"
    )
    with warned("The treatment can change 'lag"):
        model.fit()


def test_a_covariate_that_varies_only_under_treatment_is_named():
    frame = adoption_panel(0).assign(later=lambda f: f.d * f.x)
    with pytest.raises(pte.IdentificationError, match="slope of 'later'"):
        fit("y ~ d + later | id + t", frame, "imputation")


def test_what_does_not_apply_is_refused_with_a_remedy():
    frame = adoption_panel(0)
    with pytest.raises(pte.PanelDataError, match="controls='never'.*estimator='dr'"):
        fit(PLAIN, frame, "imputation", controls="never")
    with pytest.raises(pte.PanelDataError, match="estimator='dr'"):
        fit(PLAIN, frame, "imputation").sensitivity()


def test_too_many_period_effects_are_refused_before_they_fill_the_memory():
    frame = adoption_panel(0, 1400).assign(region=lambda f: f.id // 2)
    with pytest.raises(
        pte.PanelDataError, match="5,605 period effects.*estimator='dr'"
    ):
        fit("y ~ d | id + region:t", frame, "imputation")


def test_the_plot_marks_no_period_as_zero():
    with quiet():
        figure = fit(PLAIN, adoption_panel(0), "imputation").plot()
    assert "Reference" not in [t.get_text() for t in figure.axes[0].get_legend().texts]


@pytest.mark.parametrize(
    ("estimator", "within"), [("imputation", 0.05), ("synthetic", 0.15)]
)
def test_the_analytic_errors_are_near_the_jackknifes(estimator, within):
    """The jackknife also refits the synthetic weights, which the formula holds fixed."""
    frame = adoption_panel(0, 600).assign(
        block=lambda f: f.id // 20, w=lambda f: 1 + f.id % 3
    )
    res = fit("y ~ d + x | id + t", frame, estimator, {"cluster": "block"}, weights="w")
    with quiet():
        refitted = res.get_robustcov_results("cluster-crv3", groups="block")
    assert_allclose(res.bse, refitted.bse, rtol=within)


@pytest.mark.parametrize("cure", [{"estimator": "dr"}, {"leads": 0}])
def test_cohorts_of_one_without_never_treated_are_told_what_works(cure):
    frame = adoption_panel(0, units=6, dates=range(2, 8))
    ((name, value),) = cure.items()
    with quiet():
        with pytest.raises(pte.IdentificationError, match=f"{name}={value!r}"):
            fit(PLAIN, frame, "imputation").aggregate("cohort")
        options = {"estimator": "imputation"} | cure
        cohorts = fit(PLAIN, frame, **options).aggregate("cohort")
    assert len(cohorts.bse) == 5
    assert (cohorts.bse > 0).all()


def test_a_large_offset_in_a_covariate_of_cross_sections_changes_nothing():
    frame, formula = adoption_panel(2, holes=0.1), "y ~ d + x + fixed | id + t"
    first, second = (
        fit(formula, each, "imputation", panel=False)
        for each in (frame, frame.assign(x=frame.x + 1e7))
    )
    assert_allclose(second.params, first.params, atol=1e-6)
