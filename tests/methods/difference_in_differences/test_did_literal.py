"""did against a literal version of its equations, and its influence against derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.methods.difference_in_differences.two_period import stacks
from tests.methods.difference_in_differences import literal_comparisons as literal

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")

RAW = {"use_correction": False}
DESIGNS = {
    "plain": {},
    "dr": {"covariates": ["x", "z"]},
    "reg": {"covariates": ["x", "z"], "estimator": "reg", "controls": "never"},
    "ipw": {"covariates": ["x"], "estimator": "ipw", "anticipation": 1},
    "strata": {"covariates": ["z"], "strata": True},
    "sections": {"panel": False, "strata": True},
    "sections dr": {"covariates": ["x", "z"], "panel": False},
    "sections reg": {"covariates": ["x"], "estimator": "reg", "panel": False},
    "sections ipw": {"covariates": ["x"], "estimator": "ipw", "panel": False},
    "triple": {"eligible": "young"},
    "triple dr": {"covariates": ["z"], "eligible": "young", "controls": "never"},
    "triple sections": {"eligible": "young", "panel": False},
}


def fit(frame, covariates=(), strata=False, **options):
    terms = " + ".join(["adopted(g)", *covariates])
    formula = f"y ~ {terms} | id + {'region:t' if strata else 't'}"
    return pte.did(formula, frame, weights="w", placebo="all", **options).fit(
        cov_kwds=RAW
    )


@pytest.fixture(scope="module")
def frame():
    return literal.staggered(units=300, periods=6, gaps=0.1)


def derivative(estimates, frame, unit, step=1e-5):
    """Differentiate with respect to the logarithm of one unit's weights."""
    up, down = (
        estimates(frame.assign(w=frame.w * np.exp(sign * step * (frame.id == unit))))
        for sign in (1, -1)
    )
    return (up - down) / (2 * step)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_effects_and_aggregates_with_gaps_and_weights(frame, design):
    cells, res = literal.cells(frame, **design), fit(frame, **design)
    assert_allclose(res.params, literal.means(cells, "event"), rtol=1e-7)
    after = cells[cells.event >= 0]
    for by, columns in [
        ("cohort",) * 2,
        ("calendar",) * 2,
        ("cell", ["cohort", "calendar"]),
    ]:
        assert_allclose(
            res.aggregate(by).params, literal.means(after, columns), rtol=1e-7
        )
    average = np.average(after.effect, weights=after.mass)
    assert_allclose(res.average_effect().estimate, average, rtol=1e-7)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_influence_is_the_derivative_in_a_units_weight(frame, design):
    influence = fit(frame, **design).influence.reindex(frame.id.unique(), fill_value=0)
    for unit in frame.groupby(["g", "young"]).id.last().iloc[[0, 3, 4]]:
        expected = derivative(lambda f: fit(f, **design).params, frame, unit)
        assert_allclose(influence.loc[unit], expected, atol=1e-8)


@pytest.mark.parametrize("name", ["dr", "sections dr", "triple dr"])
def test_large_comparisons_are_fitted_alone_to_the_same_numbers(
    frame, name, monkeypatch
):
    stacked = fit(frame, **DESIGNS[name])
    monkeypatch.setattr(stacks, "STACK_SIZE", 1)
    alone = fit(frame, **DESIGNS[name])
    assert_allclose(alone.params, stacked.params, rtol=1e-8)
    assert_allclose(alone.influence, stacked.influence, atol=1e-10)


@pytest.mark.parametrize("controls", ["not_yet", "never"])
def test_without_covariates_it_is_wfe(controls):
    frame = literal.staggered()
    frame.loc[::9, "y"] = np.nan  # the treatment is still known in these rows
    options = {"weights": "w", "controls": controls, "placebo": 4}
    ours = pte.did("y ~ d | id + t", frame, **options)
    theirs = pte.wfe("y ~ d | id + t", frame, leads="all", **options)
    a, b = ours.fit(cov_kwds=RAW), theirs.fit(cov_kwds=RAW)
    assert_allclose(a.params, b.params)
    assert_allclose(a.cov_params(), b.cov_params(), atol=1e-12)
    assert_allclose(a.sensitivity([0, 1]), b.sensitivity([0, 1]))
    assert_allclose(ours.fit().bse, theirs.fit().bse, rtol=0.03)
    assert_allclose(ours.fit("placebo").bse, theirs.fit("placebo").bse)


def test_a_moderator_fits_each_level_alone(frame):
    joint = fit(frame, ["x"], moderator="region")
    for level in (0, 1):
        alone = fit(frame[frame.region == level], ["x"])
        names = [f"{name}[region={level}]" for name in alone.params.index]
        assert_allclose(joint.effects().loc[names, "std_err"], alone.bse)
        assert_allclose(
            joint.average_effect().iloc[level, :2], alone.average_effect().iloc[0, :2]
        )


def test_balanced_keeps_the_cohorts_that_reach_the_last_lead(frame):
    cells = literal.cells(frame).query("cohort <= 4 and event <= 2")
    assert_allclose(
        fit(frame, leads=2, balanced=True).params, literal.means(cells, "event")
    )


def test_rows_of_cross_sections_can_be_the_clusters():
    frame = literal.staggered(units=20, rows=5).assign(row=lambda f: np.arange(len(f)))
    default = pte.did("y ~ d + x | id + t", frame).fit()
    by_group = default.get_robustcov_results(cluster="row")
    assert_allclose(by_group.get_robustcov_results().bse, default.bse)
    by_row = pte.did("y ~ adopted(g) + x | row + t", frame).fit()
    assert_allclose(by_group.effects(), by_row.effects())
    assert_allclose(by_group.aggregate("cohort").bse, by_row.aggregate("cohort").bse)
    assert_allclose(by_group.average_effect(), by_row.average_effect())


def test_panel_true_averages_the_rows_of_a_cell():
    frame = literal.staggered(units=40, rows=3)
    means = frame.groupby(["id", "t"], as_index=False).mean()
    res = pte.did("y ~ d + x | id + t", frame, panel=True).fit()
    assert_allclose(res.effects(), pte.did("y ~ d + x | id + t", means).fit().effects())
    assert res.nobs == len(frame)


@pytest.mark.parametrize("normalized", [False, True])
def test_doses_that_rise_fall_and_return(normalized):
    def estimate(frame):
        options = {"weights": "w", "leads": 3, "placebo": 0, "normalized": normalized}
        return pte.did("y ~ d | id + t", frame, **options).fit(cov_kwds=RAW)

    frame = literal.doses(units=36, periods=6)
    res, sums = estimate(frame), literal.dose_effects(frame, 3).groupby("event").sum()
    assert_allclose(
        res.params, sums.total / sums["cumulated" if normalized else "mass"]
    )
    assert_allclose(
        res.average_effect().estimate, sums.total.sum() / sums.current.sum()
    )

    def literally(frame):
        sums = literal.dose_effects(frame, 3).groupby("event").sum()
        effects = sums.total / sums["cumulated" if normalized else "mass"]
        return np.r_[effects, sums.total[1:].sum() / sums.current[1:].sum()]

    influence = np.array([derivative(literally, frame, unit) for unit in range(36)])
    errors = np.r_[res.bse, res.average_effect([1, 2, 3]).std_err]
    assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=1e-6)
