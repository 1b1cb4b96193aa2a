"""Standard errors: the influence, its small-sample scaling, and placebos."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import statsmodels_panelte as pte
from statsmodels_panelte.methods.weighted_fe.did import changes
from statsmodels_panelte.stages.switchers import arms
from statsmodels_panelte.stages.switchers.small_sample import (
    ArmTerms,
    degrees_of_freedom,
)
from tests.panels import RAW, random_panel, warned

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
TWO = "y ~ d | unit + time"
INDEX = {"unit": "unit", "time": "time"}
DESIGNS = {
    "within": ("unit", {}),
    "within, ATC": ("unit", {"estimand": "atc"}),
    "periods": ("time", {}),
    "periods, ATT": ("time", {"estimand": "att"}),
    "periods, ATC": ("time", {"estimand": "atc"}),
    "before and after": ("unit", {"design": "before_after"}),
    "nearest": ("unit | z", {"design": "nearest"}),
    "own sets": ("unit", {}),
    "DiD": ("unit + time", {}),
    "DiD, ATE": ("unit + time", {"estimand": "ate", "moderator": "half"}),
    "leads": ("unit + time", {"leads": 1, "lags": 2, "placebo": True}),
    "unbalanced": (
        "unit + half:time",
        {"leads": 2, "balanced": False, "controls": "not_yet"},
    ),
    "caliper": ("unit + time", {"caliper": 0.7}),
    "odds": ("unit + time | z", {"refine": "weighting", "estimand": "ate"}),
    "entropy": ("unit + time | z", {"refine": "entropy", "leads": 1}),
    "adjusted": ("unit + time | z", {"refine": "mahalanobis", "adjust": True}),
    "two-way": ("unit + time", {"design": "twoway"}),
}


def make(design, frame, terms="d + x", **more):
    effects, options = DESIGNS[design]
    frame = frame.assign(half=frame.unit % 2)
    if design == "own sets":
        pairs = frame.reset_index().merge(frame.reset_index(), on="unit")
        pairs = pairs[
            (pairs.d_x != pairs.d_y) & ((pairs.time_x - pairs.time_y) % 3 > 0)
        ]
        links = (np.ones(len(pairs)), (pairs.index_x, pairs.index_y))
        options = {"matched_sets": sparse.csr_array(links, shape=(len(frame),) * 2)}
    return pte.wfe(f"y ~ {terms} | {effects}", frame, **INDEX, **options, **more)


@pytest.mark.parametrize("design", DESIGNS)
def test_influence_is_the_derivative_in_each_units_weight(design):
    frame = random_panel(4, units=50, gaps=0.08)
    if design != "two-way":
        frame["w"] += np.random.default_rng(0).random(len(frame))
    res = make(design, frame, weights="w").fit()
    for unit in res.influence.index[:3]:
        nudged = frame.w * (1 + 1e-6 * (frame.unit == unit))
        moved = make(design, frame, weights=nudged).fit().params
        assert_allclose((moved - res.params) / 1e-6, res.influence.loc[unit], atol=1e-5)


def varied_effects(units, seed=0):
    """Effects differ by unit, by the period of first treatment, and by period."""
    rng, time = np.random.default_rng(seed), np.arange(6)
    start = rng.choice([1, 2, 3, 4, 5, 99], units, p=[0.1] * 5 + [0.5])[:, None]
    d = (time >= start) & (time < start + rng.integers(1, 7, (units, 1)))
    trait, (x, z, noise) = rng.normal(size=(units, 1)), rng.normal(size=(3, *d.shape))
    y = trait + 0.3 * time + x + d * (start + trait + time) + noise / 2
    unit, time = np.indices(d.shape)
    columns = {"unit": unit, "time": time, "y": y, "d": d, "x": x, "z": z}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(w=1 + frame.unit % 3, state=frame.unit // 40)


@pytest.mark.parametrize(
    "design", [d for d in DESIGNS if "refine" not in DESIGNS[d][1]]
)
def test_errors_are_the_jackknifes_when_effects_differ(design):
    model = make(design, varied_effects(1600), weights="w")
    refitted = design in ("nearest", "caliper", "two-way")
    for groups in ["state"] + ["unit"] * (not refitted):
        default, jackknife = (
            model.fit(kind, {"groups": groups}).effects().std_err
            for kind in ("cluster", "cluster-crv3")
        )
        assert_allclose(default, jackknife, rtol=0.05)


def test_sums_add_over_blocks_and_over_parts_with_other_cells(monkeypatch):
    frame = varied_effects(5000)
    model = pte.wfe("y ~ d + x + z | time", frame, unit="unit", weights="w")
    whole = model.fit()
    monkeypatch.setattr(arms, "BLOCK", 1)
    assert_allclose(model.fit().conf_int(), whole.conf_int())
    frame = random_panel(0, units=60)
    model = pte.wfe(
        "y ~ d + x | unit + time", frame, lags=3, estimand="ate", weights="w"
    )
    parts = (model._panel.take(model._panel.unit.codes % 3 == k) for k in range(3))
    found = (changes.comparisons_by_level(part, model._design, False) for part in parts)
    first, second, third = (
        arms.ArmSums.of(next(changes.matched_changes(f, model._design))[1])
        for f in found
    )
    assert not np.array_equal(first.keys, second.keys)
    assert_allclose(arms.solve(first + second + third).params, model.fit().params)


def laws(starts, units=30, periods=6, seed=0):
    """Return a frame in which the first units adopt at `starts`, and its outcomes."""
    rng = np.random.default_rng(seed)
    y, x = rng.normal(size=(2, units, periods))
    unit, time = np.indices(y.shape)
    d = time >= np.pad(starts, (0, units - len(starts)), constant_values=99)[:, None]
    columns = {"unit": unit, "time": time, "y": y, "d": d, "x": x}
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}), y


def test_scaling_and_degrees_of_freedom_by_hand():
    starts = np.array([2, 2, 3, 5])
    frame, y = laws(starts)
    res = pte.wfe(TWO, frame).fit()
    terms, start = np.zeros(30), np.pad(starts, (0, 26), constant_values=99)
    for t in np.unique(starts):
        switchers, controls = start == t, start > t
        e = y[:, t] - y[:, t - 1]
        e, m, n = e - e[controls].mean(), switchers.sum(), controls.sum()
        terms[switchers] += (e[switchers] - res.params["d"]) / 4 / np.sqrt(1 - 1 / 4)
        terms[controls] -= m / n * e[controls] / 4 / np.sqrt(1 - 1 / n)
    assert res.bse["d"] == pytest.approx(np.linalg.norm(terms))
    assert res.df_resid_inference == 3
    assert res.t_test("d = 0").pvalue == pytest.approx(res.pvalues["d"])
    pairs = res.get_robustcov_results(
        "cluster", groups=np.r_[0, 1, 0, 1, 2:28][frame.unit]
    )
    assert pairs.df_resid_inference == 1


def test_satterthwaite_against_the_full_matrix():
    weights = np.random.default_rng(0).lognormal(size=9)
    shares = weights / weights.sum()
    centre = (np.eye(9) - np.outer(shares, np.ones(9))) * shares
    scaled = centre * (shares / np.linalg.norm(centre, axis=1))[:, None]
    omega = scaled @ scaled.T
    side = ArmTerms(np.arange(9), np.ones(9), shares, shares**2)
    total = shares @ shares
    assert degrees_of_freedom(side.covariance_sums(total)) == pytest.approx(
        omega.trace() ** 2 / (omega**2).sum()
    )
    assert_allclose(side.scaled(total), scaled[:, 0] / centre[:, 0])


def test_clusters_of_identical_units_are_one_unit():
    frame, _ = laws([2, 2, 3, 5, 4])
    twins = pd.concat([frame, frame.assign(unit=frame.unit + 100)])
    for data in (frame, frame[frame.unit > 3]):  # the second has one switcher
        one = pte.wfe(TWO, data).fit()
        both = twins[(twins.unit % 100).isin(data.unit)]
        two = pte.wfe(TWO, both).fit(cov_kwds={"groups": both.unit % 100})
        assert_allclose(two.conf_int(), one.conf_int(), rtol=2e-3)


def test_one_switcher_gets_the_spread_of_placebo_effects():
    frame, y = laws([3])
    with warned("Only one unit switches in the comparisons for 'd.0.', 'd.1.'"):
        res = pte.wfe(TWO, frame, leads=1).fit()
    changes = y[1:, 3:5] - y[1:, 2:3]
    placebos = np.array(
        [c - np.delete(changes, j, 0).mean(0) for j, c in enumerate(changes)]
    )
    assert_allclose(res.cov_params(), placebos.T @ placebos / 29)
    assert (res.cov_type, res.df_resid_inference) == ("placebo", 28)


@pytest.mark.parametrize(
    "kind", ["cluster", "HC0", "HC1", "HC3", "nonrobust", "stock-watson", "bootstrap"]
)
def test_one_switcher_takes_covariates_and_other_errors(kind):
    model = pte.wfe("y ~ d + x | unit + time", laws([3])[0])
    with warned("Only one (?:unit|cluster) switches"):
        res = model.fit(kind, {"reps": 50} if kind == "bootstrap" else None)
    assert (res.bse > 0.01).all()


def test_only_the_horizon_with_one_switcher_uses_placebos():
    frame, y = laws([2, 4, 4, 5])
    res = pte.wfe(TWO, frame, leads="all", controls="never").fit()
    assert list(res.df_inference) == [3, 2, 25, 25]
    change = y[4:, 5] - y[4:, 1]
    assert res.bse["d[3]"] == pytest.approx(change.std() * 26 / 25)
    assert res.cov_type == "cluster"
    assert "placebo effects" in res.cov_kwds["description"]


def test_a_lone_controls_noise_is_counted():
    errors = []
    for seed in range(40):
        frame, _ = laws([1] * 29, periods=2, seed=seed)
        errors.append(pte.wfe(TWO, frame).fit().bse["d"] ** 2)
    assert np.mean(errors) == pytest.approx(2 * (1 + 1 / 29), rel=0.15)


def test_errors_that_would_be_zero_are_refused():
    frame, _ = laws([3, 3, 3])
    with pytest.raises(pte.IdentificationError, match="one switching cluster"):
        pte.wfe(TWO, frame).fit(cov_kwds={"groups": frame.unit < 3})
    with pytest.raises(pte.IdentificationError, match="no degrees of freedom"):
        pte.wfe("y ~ d + x | unit", frame[6:], time="time", design="before_after").fit()
    with warned("one switching cluster .* borrows the noise"):
        res = pte.wfe("y ~ d | unit", frame, moderator=frame.unit == 0).fit()
    assert res.bse.iloc[1] == pytest.approx(res.bse.iloc[0] * np.sqrt(2))


def test_the_regression_is_statsmodels_own():
    frame = varied_effects(100)
    for effects in ("unit", "time", "unit + time"):
        res = pte.wfe(f"y ~ d + x | {effects}", frame, **INDEX, weights="w").fit()
        assert_allclose(res.wls_results.params, res.params)
        assert_allclose(res.wls_results.bse, res.bse)
        assert res.scale == pytest.approx(res.wls_results.scale)
    with pytest.raises(AttributeError, match="single regression"):
        _ = pte.wfe(TWO, frame, leads=1).fit().wls_results


def test_errors_that_split_units_use_each_rows_influence():
    frame = varied_effects(300).assign(row=lambda f: f.index)
    model = pte.wfe("y ~ d + x | time", frame, unit="unit")
    by_row = model.fit(cov_kwds={"groups": "row", **RAW})
    assert_allclose(model.fit("HC0").bse, by_row.bse)
    alone = pte.wfe("y ~ d + x | time", frame, unit="row").fit(cov_kwds=RAW)
    assert_allclose(alone.bse, by_row.bse)
    event = pte.wfe(TWO, frame, leads=2, balanced=False).fit()
    both = event.get_robustcov_results("cluster", groups=["unit", "time"])
    assert_allclose(both.influence, event.influence, atol=1e-12)
    again = both.get_robustcov_results("cluster")
    assert_allclose(again.average_effect(), event.average_effect())


def test_one_treated_unit_within_periods_gets_placebos_for_any_estimand():
    frame = random_panel(0, units=30, gaps=0)
    frame["d"] = 1 * ((frame.unit == 3) & (frame.time > 2))
    means = frame[frame.time > 2].query("unit != 3").groupby("unit").y.mean()
    placebos = (means - means.mean()) * 29 / 28
    for estimand in ("ate", "att", "atc"):
        res = pte.wfe("y ~ d | time", frame, unit="unit", estimand=estimand).fit()
        assert res.cov_type == "placebo"
        assert_allclose(res.bse, np.sqrt(np.mean(placebos**2)), rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"caliper": 0.5}, {"refine": "mahalanobis"}, {"refine": "weighting"}]
)
def test_a_first_stage_spans_the_blocks(options, monkeypatch):
    model = pte.wfe("y ~ d + x | unit + time", varied_effects(8000), **options)
    whole, cut, counts = model.fit(), arms.Arms.blocks, []

    def counted(self):
        counts.append(len(parts := list(cut(self))))
        return parts

    monkeypatch.setattr(arms, "BLOCK", 1)
    monkeypatch.setattr(arms.Arms, "blocks", counted)
    assert_allclose(model.fit().conf_int(), whole.conf_int())
    assert max(counts) > 1


@pytest.mark.parametrize("kind", ["hac-groupsum", "hac-panel"])
def test_a_moderator_does_not_inflate_errors_that_fade_with_time(kind):
    half = random_panel(1, units=40, periods=8).assign(m=0)
    both = pd.concat([half, half.assign(m=1, unit=half.unit + 100)], ignore_index=True)
    alone = pte.wfe(TWO, half).fit(kind, {"use_correction": "hac"})
    each = pte.wfe(TWO, both, moderator="m").fit(kind, {"use_correction": "hac"})
    assert_allclose(each.bse, alone.bse["d"])
