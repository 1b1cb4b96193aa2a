"""The synthetic estimators, against R's synthdid and a literal version of the paper."""

import pickle

import causaldata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import statsmodels_panelte as pte
from tests.methods.difference_in_differences.adoption_panels import (
    adoption_panel,
    derivatives,
    fit,
)
from tests.panels import flat

PLAIN = "y ~ d | id + t"
BOTH = pytest.mark.parametrize("estimator", ["synthetic", "synthetic_control"])


@pytest.fixture(scope="module")
def texas():
    data = causaldata.texas.load_pandas().data
    frame = pd.DataFrame({"id": data.statefip, "t": data.year, "y": data.bmprison})
    return frame.astype(float).assign(d=1 * ((frame.id == 48) & (frame.t >= 1993)))


# The references solve the problems of synthdid 0.0.9's synthdid_estimate and sc_estimate
# exactly. Its own solver stops early, at 19478.65, 21016.18, -15.60383 and -19.61966.
def test_texas_equals_the_exact_solution(texas):
    average = fit(PLAIN, texas, "synthetic").average_effect().iloc[0]
    assert_allclose(
        [average.estimate, average.std_err], [19478.97641, 1324.264295], 1e-7
    )
    classic = fit(PLAIN, texas, "synthetic_control").average_effect()
    assert_allclose(classic.estimate, 21013.188, 1e-7)


def test_proposition_99_equals_the_exact_solution(replication):
    frame = replication("prop99.csv").iloc[:, 0].str.split(";", expand=True)
    frame.columns = ["id", "t", "y", "d"]
    frame = frame.astype({"t": int, "y": float, "d": int})
    res = fit(PLAIN, frame, "synthetic")
    average = res.average_effect().iloc[0]
    assert_allclose(
        [average.estimate, average.std_err], [-15.60539792, 9.371180003], 1e-7
    )
    assert_allclose(res.params.iloc[[0, -1]], [-4.843803144, -24.49919668], 1e-7)
    assert_allclose(res.unit_weights.loc["Nevada", 1989], 0.1241938522, 1e-7)
    classic = fit(PLAIN, frame, "synthetic_control").average_effect()
    assert_allclose(classic.estimate, -19.51362977, 1e-7)


def on_simplex(donors, target, penalties):
    """Minimise |donors @ w - target|^2 + sum(penalties * w^2) by bounded least squares."""
    design = np.vstack(
        [np.ones(len(penalties)), donors - target[:, None], np.diag(np.sqrt(penalties))]
    )
    goal = np.eye(1, len(design))[0]
    found = optimize.lsq_linear(design, goal, (0, np.inf), "bvls", tol=1e-15).x
    return found / found.sum()


def literal_weights(controls, mass, path, before, after, treated, differenced):
    """Return omega and lambda of Arkhangelsky and others (2021, eq. 4 to 6)."""
    mass, early = mass / mass.mean(), controls[:, :before]
    changes = np.diff(early)
    centred = changes - np.average(changes.mean(axis=1), weights=mass)
    noise = np.sqrt((mass @ centred**2).sum() / (changes.size - 1))
    zeta = (treated * after.sum()) ** 0.25 * noise if differenced else 1e-5 * noise
    donors, target = early.T, path[:before]
    if differenced:
        donors, target = donors - donors.mean(axis=0), target - target.mean()
    omega = on_simplex(donors, target, before * zeta**2 / mass)
    both = np.c_[early, controls[:, after].mean(axis=1)]
    both = (both - np.average(both, axis=0, weights=mass)) * np.sqrt(mass)[:, None]
    return omega, on_simplex(
        both[:, :-1], both[:, -1], np.full(before, 1e-10 * noise**2)
    )


def literal_cells(frame, differenced, anticipation=0, leads=99, held=None):
    """Return the cells, and the weights. With `held` ones, only the averaging is redone."""
    y, w = (frame.pivot(index="id", columns="t", values=name) for name in "yw")
    cohorts, cells, found = frame.groupby("id").g.first(), [], {}
    for g in sorted({*cohorts} - {np.inf}):
        own, before = y.loc[:, : g + leads], int(g - anticipation)
        controls = own[cohorts == np.inf].dropna()
        mass, size = w.loc[controls.index, before - 1], w.loc[cohorts == g, before - 1]
        path = np.average(own[cohorts == g], axis=0, weights=size)
        controls, mass, after = controls.to_numpy(), mass.to_numpy(), own.columns >= g
        if held is None:
            omega, lam = literal_weights(
                controls, mass, path, before, after, len(size), differenced
            )
        else:
            omega, lam = held[g][0] * mass, held[g][1]
        found[g] = omega / mass, lam
        gaps = path - np.average(controls, axis=0, weights=omega)
        gaps -= differenced * lam @ gaps[:before]
        cells += [(g, t, t - g, gaps[t], size.sum()) for t in range(before, len(gaps))]
    return pd.DataFrame(cells, columns=["g", "t", "time", "effect", "w"]), found


def means(cells, key):
    by = cells[key]
    return (
        (cells.effect * cells.w).groupby(by).sum() / cells.w.groupby(by).sum()
    ).values


def with_incomplete_controls(seed):
    frame = adoption_panel(seed, 30)
    return frame[~(frame.id.isin([3, 9]) & (frame.t == 1))]


UNKIND = {
    "staggered": (adoption_panel(0), {}),
    "more controls than periods": (adoption_panel(1, 60, 5, (2, np.inf, np.inf)), {}),
    "more periods than controls": (adoption_panel(2, 6, 14, (9, np.inf, 11)), {}),
    "incomplete controls": (with_incomplete_controls(3), {}),
    "anticipation and leads": (adoption_panel(4), {"anticipation": 1, "leads": 1}),
}


@BOTH
@pytest.mark.parametrize("name", UNKIND)
def test_estimates_equal_the_literal_ones(name, estimator):
    frame, options = UNKIND[name]
    res = fit(PLAIN, frame, estimator, weights="w", **options)
    cells, _ = literal_cells(frame, estimator == "synthetic", **options)
    assert_allclose(res.params, means(cells, "time"), atol=1e-6)
    after = cells[cells.time >= 0]
    assert_allclose(res.aggregate("cohort").params, means(after, "g"), atol=1e-6)
    assert_allclose(res.aggregate("calendar").params, means(after, "t"), atol=1e-6)


def adjusted(frame):
    """Remove x and the slopes on `fixed`, as fitted with dummies on the untreated rows."""
    units, periods = (
        pd.get_dummies(frame[name]).to_numpy(float) for name in ("id", "t")
    )
    fixed = frame.fixed - frame.attrs["mean"]
    x = np.c_[frame.x, (periods[:, 1:] - periods[:, :1]) * fixed.to_numpy()[:, None]]
    root = np.sqrt(frame.w * (1 - frame.d)).to_numpy()
    design = np.c_[x, units, periods] * root[:, None]
    slopes = np.linalg.lstsq(design, frame.y * root, rcond=None)[0][: x.shape[1]]
    return frame.assign(y=frame.y - x @ slopes)


@BOTH
def test_covariates_are_removed_with_slopes_from_the_untreated_rows(estimator):
    frame = adoption_panel(5)
    frame.attrs["mean"] = np.average(frame.fixed, weights=frame.w)
    res = fit("y ~ d + x + age + fixed | id + t", frame, estimator, weights="w")
    cells, _ = literal_cells(adjusted(frame), estimator == "synthetic")
    assert_allclose(res.params, means(cells, "time"), atol=1e-6)


@pytest.mark.parametrize("covariates", ["", " + x + fixed"])
def test_the_influence_is_the_derivative_with_the_weights_held_fixed(covariates):
    frame = adoption_panel(6)
    frame.attrs["mean"] = np.average(frame.fixed, weights=frame.w)
    res = fit(f"y ~ d{covariates} | id + t", frame, "synthetic", weights="w")
    prepared = adjusted if covariates else lambda frame: frame
    _, held = literal_cells(prepared(frame), True)

    def estimate(frame):
        return means(literal_cells(prepared(frame), True, held=held)[0], "time")

    expected = derivatives(estimate, frame, range(5), 1e-4)
    assert_allclose(res.influence.loc[:4], expected, atol=1e-6)


def test_the_errors_of_the_synthetic_control_do_not_count_levels_as_noise():
    rng = np.random.default_rng(0)
    frame = adoption_panel(0, 60, 12, (8, np.inf, np.inf, np.inf))
    frame["y"] = 20 * rng.normal(size=60)[frame.id] + rng.normal(size=len(frame))
    res = fit(PLAIN, frame, "synthetic_control").average_effect().iloc[0]
    assert (
        abs(res.estimate) < 2 * res.std_err < 1
    )  # the levels alone would give about 5


@BOTH
def test_a_lone_treated_unit_takes_its_error_from_each_control_in_turn(estimator):
    frame = adoption_panel(7, 10, dates=[5] + [np.inf] * 9)
    y = frame.pivot(index="id", columns="t", values="y").to_numpy()[1:]
    differenced, after, placebos = estimator == "synthetic", np.arange(8) >= 5, []
    for j in range(9):
        others = np.delete(y, j, axis=0)
        # The penalty stays that of all the controls, so the others' own is rescaled.
        ratio = np.diff(y[:, :5]).std(ddof=1) / np.diff(others[:, :5]).std(ddof=1)
        omega, lam = literal_weights(
            others, np.ones(8), y[j], 5, after, ratio**4, differenced
        )
        gaps = y[j] - omega @ others
        placebos.append(gaps[5:] - differenced * lam @ gaps[:5])
    res = fit(PLAIN, frame, estimator)
    assert_allclose(res.cov_params(), np.cov(placebos, rowvar=False, ddof=0), atol=1e-6)


@BOTH
def test_weights_and_paths_give_the_effects(estimator):
    frame = adoption_panel(8)
    res = fit(PLAIN, frame, estimator)
    y = frame.pivot(index="id", columns="t", values="y")
    gaps = y[frame.groupby("id").g.first() == 5].mean()
    gaps -= res.unit_weights[5] @ y.loc[res.unit_weights.index]
    gaps -= res.time_weights[5] @ gaps[res.time_weights.index]
    cells = res.aggregate("cell").params.filter(like="cohort=5")
    assert_allclose(gaps[5:], cells)
    assert_allclose(res.paths.loc[5].eval("treated - synthetic"), gaps, atol=1e-12)
    assert_allclose(res.unit_weights.sum(), 1)
    assert_allclose(res.time_weights.sum(), estimator == "synthetic")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ d | id + region:t", {}), (PLAIN, {"moderator": "region"})],
)
def test_regions_have_synthetic_controls_of_their_own(formula, options):
    frame = adoption_panel(9, 30)
    weights = fit(formula, frame, "synthetic", **options).unit_weights
    part = fit(PLAIN, frame[frame.region == 1], "synthetic").unit_weights
    assert weights.columns.names == ["region", "cohort"]
    assert_allclose(weights.loc[part.index].iloc[:, 3:], part)


def test_incomplete_controls_are_counted_and_incomplete_treated_units_refused():
    frame = with_incomplete_controls(0)
    res = fit(PLAIN, frame, "synthetic")
    assert res.dropped["control with an incomplete series"] == 14
    assert "Incomplete controls: 2" in flat(res.summary())
    with pytest.raises(
        pte.IdentificationError, match="'id' = 0 .* 't' = 1.*imputation"
    ):
        fit(PLAIN, frame.drop(1), "synthetic")
    with pytest.raises(pte.IdentificationError, match="in every period"):
        fit(PLAIN, frame[(frame.g < np.inf) | (frame.t != frame.id % 8)], "synthetic")


@BOTH
@pytest.mark.parametrize("first", [1, 4])
def test_controls_without_noise_give_the_true_effect(estimator, first):
    frame = adoption_panel(0, 12, dates=(np.inf, np.inf, first, np.inf))
    frame["y"] = frame.id + 2.0 * frame.t + frame.d * (frame.id - 5)
    assert_allclose(fit(PLAIN, frame, estimator).params, 1, atol=1e-7)


def test_the_periods_before_treatment_are_drawn_but_are_no_test():
    res = fit(PLAIN, adoption_panel(0), "synthetic", placebo=3)
    assert res.params.index[0] == "d[0]"
    assert "Pretrend" not in flat(res.summary())
    for method in (res.pretrend_test, res.sensitivity):
        with pytest.raises(pte.PanelDataError, match="fitted.*estimator='dr'"):
            method()
    res.remove_data()
    for each in (res, pickle.loads(pickle.dumps(res))):
        (fitted,) = [a for a in each.plot().axes[0].lines if a.get_marker() == "x"]
        assert list(fitted.get_xdata()) == [-3, -2, -1]


def test_the_plots_show_the_paths_the_weights_and_every_placebo(texas):
    res = fit(PLAIN, texas, "synthetic")
    treated, synthetic, _ = res.plot(kind="paths").axes[0].lines
    assert_allclose(treated.get_ydata(), texas.y[texas.id == 48])
    assert_allclose((treated.get_ydata() - synthetic.get_ydata())[8:], res.params)
    bars = [bar.get_width() for bar in res.plot(kind="weights").axes[0].patches]
    assert_allclose(bars, res.unit_weights[1993].nlargest(len(bars)))
    _, *placebos, own, _ = res.plot(kind="placebos").axes[0].lines
    assert_allclose(own.get_ydata()[8:], res.params)
    spread = np.std([line.get_ydata()[8:].mean() for line in placebos])
    assert_allclose(spread, res.average_effect().std_err)


def test_a_plot_of_several_cohorts_averages_them_or_takes_one():
    res = fit(PLAIN, adoption_panel(0), "synthetic", weights="w")
    assert_allclose(
        res.plot(kind="placebos").axes[0].lines[-2].get_ydata()[6:], res.params
    )
    treated = res.plot(kind="paths", cohort=5).axes[0].lines[0]
    assert_allclose(treated.get_ydata(), res.paths.treated[5])
    with pytest.raises(pte.PanelDataError, match="one of 3, 5, 6; got 4"):
        res.plot(kind="paths", cohort=4)


@pytest.mark.parametrize("estimator", ["imputation", "synthetic_control"])
def test_placebos_treat_whole_clusters(estimator):
    states = adoption_panel(1, 10, dates=[5] + [np.inf] * 9).assign(
        state=lambda f: f.id
    )
    counties = pd.concat([states, states.assign(id=states.id + 10)], ignore_index=True)
    res = fit(PLAIN, counties, estimator, {"cluster": "state"})
    assert_allclose(res.bse, fit(PLAIN, states, estimator).bse, rtol=1e-6)


def test_the_synthetic_control_warns_only_if_it_misses_the_level():
    frame = adoption_panel(0, 60)
    assert "counts that gap" not in flat(
        fit(PLAIN, frame, "synthetic_control").summary()
    )
    lower = frame.eval("y = y - 20 * (g < 8)")
    assert "below their synthetic" in flat(
        fit(PLAIN, lower, "synthetic_control").summary()
    )


@pytest.mark.parametrize("estimator", ["imputation", "synthetic", "synthetic_control"])
def test_placebo_pvalues_rank_the_effect_among_those_of_every_unit(estimator):
    frame = adoption_panel(2, 8, dates=[6] + [np.inf] * 7)
    effects = np.abs(
        [
            fit(
                PLAIN, frame.eval(f"d = (id == {j}) & (t >= 6)"), estimator, placebo=0
            ).params
            for j in range(8)
        ]
    )
    found = fit(PLAIN, frame, estimator, placebo=0).placebo_pvalues()
    assert_allclose(found, (effects >= effects[0]).mean(axis=0))
