"""What a fitted design shows, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import statsmodels_panelte as pte
from tests.panels import flat, quiet, random_panel, warned

DID = "lwage ~ union | nr + year"


def from_paths(*paths):
    """Build a panel with one string of treatments per unit; a dot is a gap."""
    cells = [
        (i, t, int(d))
        for i, path in enumerate(paths)
        for t, d in enumerate(path)
        if d != "."
    ]
    frame = pd.DataFrame(cells, columns=["unit", "time", "d"])
    return frame.assign(y=np.random.default_rng(0).normal(size=len(frame)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"caliper": 0.1},
        {"refine": "mahalanobis"},
        {"refine": "synthetic", "lags": 2},
    ],
)
def test_matched_sets_rebuild_the_estimate(wagepan, options):
    data = wagepan[wagepan.nr < 1500]
    with quiet():
        res = pte.wfe(DID, data, **options).fit()
    change = data.groupby("nr").lwage.diff()
    effects = []
    for label, row in data[data.groupby("nr").union.diff() == 1].iterrows():
        found = res.matched_set(row.nr, row.year)
        if len(found):
            assert found.weight.sum() == pytest.approx(1)
            assert (found.year == row.year).all()
            effects.append(change[label] - found.weight @ change[found.index])
    assert res.params["union"] == pytest.approx(np.mean(effects))


def test_matched_sets_of_other_designs():
    frame = from_paths("0011", "0101", "1100", "0010")
    with quiet():
        within = pte.wfe("y ~ d | unit", frame, time="time", estimand="att").fit()
        twoway = pte.wfe("y ~ d | unit + time", frame, design="twoway").fit()
    assert within.matched_set(0, 2).to_numpy().tolist() == [[0, 0, 0.5], [0, 1, 0.5]]
    assert within.matched_set(0, 0).empty
    assert twoway.matched_set(0, 2).weight.sum() == pytest.approx(1)
    assert set(twoway.matched_set(0, 2).query("weight < 0").unit) == {1, 2}
    with pytest.raises(pte.PanelDataError, match="'unit' has no value 9"):
        within.matched_set(9, 0)


def test_balance(wagepan):
    res = pte.wfe(f"{DID} | hours", wagepan, refine="mahalanobis").fit()
    table = res.balance()
    assert list(table.index) == ["lag(lwage, 1)", "hours"]
    change = res.balance("diff(lwage)").iloc[0]
    assert change.treated - change.control == pytest.approx(res.params["union"])
    switchers = wagepan[wagepan.groupby("nr").union.diff() == 1]
    assert res.balance("educ").treated["educ"] == pytest.approx(switchers.educ.mean())
    within = pte.wfe("lwage ~ union | nr", wagepan).fit().balance("educ")
    assert within.std_diff_after["educ"] == pytest.approx(0, abs=1e-12)


def test_spec_test_uses_the_joint_influence(wagepan):
    formula = "lwage ~ union + married | nr"
    weighted, plain = pte.wfe(formula, wagepan).fit(), pte.fe(formula, wagepan).fit()
    gap = weighted.params - plain.params
    influence = weighted.influence.sub(plain.influence, fill_value=0)
    cov = influence.T @ influence * 545 / 544
    test = weighted.spec_test()
    assert (test.statistic, test.df) == (
        pytest.approx(gap @ np.linalg.solve(cov, gap)),
        2,
    )
    assert weighted.spec_test("treatment").statistic == pytest.approx(
        gap.iloc[0] ** 2 / cov.iloc[0, 0]
    )
    two_periods = pte.wfe("lwage ~ union | nr", wagepan[wagepan.year < 1982]).fit()
    with pytest.raises(pte.IdentificationError, match="same estimator"):
        two_periods.spec_test()


def test_placebos_leave_the_effects_alone():
    frame = random_panel(1, units=400)
    frame.loc[frame.index[::9], "y"] = np.nan
    options = {"lags": 2, "leads": 1, "controls": "not_yet"}
    plain, placebo = (
        pte.wfe("y ~ d | unit + time", frame, placebo=p, **options).fit()
        for p in (False, True)
    )
    assert list(placebo.params.index) == ["d[-2]", "d[0]", "d[1]"]
    assert_allclose(placebo.params[1:], plain.params)


def test_event_study_band(wagepan):
    res = pte.wfe(DID, wagepan, lags=2, leads=2, placebo=True).fit(use_t=False)
    band = res.effects(simultaneous=True)
    critical = ((band.ci_high - band.estimate) / band.std_err).iloc[0]
    draws = np.random.default_rng(1).multivariate_normal(
        np.zeros(4), res.cov_params(), 100_000
    )
    assert (
        np.abs(draws / res.bse.to_numpy()).max(axis=1) < critical
    ).mean() == pytest.approx(0.95, abs=0.005)
    (ax,) = res.plot().axes
    assert ax.get_xlabel() == "Periods since union switched"
    assert list(ax.get_xticks()) == [-2, -1, 0, 1, 2]


def test_switchers_without_controls_are_counted():
    with quiet():
        res = pte.wfe(
            "y ~ d | unit + time", from_paths("011", "011", "001", "001")
        ).fit()
    assert "Switchers matched: 2" in flat(res.summary())
    assert "Switchers without controls: 2" in flat(res.summary())


def test_one_switcher_per_period_has_the_jackknifes_error():
    paths = ["0" * t + "1" * (25 - t) for t in range(1, 25)] + ["0" * 25] * 60
    model = pte.wfe("y ~ d | unit + time", from_paths(*paths))
    assert_allclose(model.fit().bse, model.fit("cluster-crv3").bse, rtol=0.03)


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        (["000", "111"], {}, "no movers"),
        (["100", "111"], {}, "never switches on"),
        (["011", "011"], {}, "no controls"),
        (["011", "000"], {"lags": 2}, "in all 2 earlier periods"),
        (["001", "000"], {"leads": 1}, "in all 1 later periods"),
        (["010", "000"], {"leads": 1, "stable": True}, "keeps its new treatment"),
        (["011", "000"], {"caliper": 1e-9}, "Widen `caliper`"),
        (["0.1", "000"], {}, "consecutive periods"),
        (["011", "011"], {"design": "twoway"}, "within a period"),
    ],
)
def test_the_condition_that_left_no_comparison_is_named(paths, options, message):
    with pytest.raises(pte.IdentificationError, match=message):
        pte.wfe("y ~ d | unit + time", from_paths(*paths), **options).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("lwage ~ union | nr", {"lags": 2}, "`lags` does not apply"),
        ("lwage ~ union | nr", {"estimand": "art"}, "`estimand` must be"),
        ("lwage ~ union | nr", {"design": "did"}, "unit and time effects"),
        ("lwage ~ union | nr", {"design": "nearest"}, "variables to match on"),
        ("lwage ~ union | nr", {"design": "before_after"}, "time="),
        ("lwage ~ union | nr | hours", {}, "no third formula part"),
        ("lwage ~ union | nr", {"matched_sets": sparse.eye_array(3)}, "4,360 rows"),
        (
            "lwage ~ union | nr",
            {"matched_sets": sparse.eye_array(4360)},
            "same 'union'",
        ),
        (
            "lwage ~ union | nr",
            {"matched_sets": sparse.eye_array(4360, k=8)},
            "another 'nr'",
        ),
        (DID, {"design": "within"}, "one effect"),
        (DID, {"placebo": True}, "lags=2"),
        (DID, {"stable": True}, "without `leads`"),
        (DID, {"neighbors": 3}, "without `refine`"),
        (DID, {"caliper": 1, "refine": "synthetic"}, "together with `refine`"),
        (DID, {"lags": 4, "leads": 4}, "need 9 periods"),
        (DID, {"moderator": "hours"}, "the limit is 50"),
        (f"{DID} | hours", {}, "refine="),
    ],
)
def test_options_that_do_not_fit_are_refused(wagepan, formula, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.wfe(formula, wagepan, **options).fit()


def test_a_level_without_comparisons_is_reported(wagepan):
    data = wagepan.assign(ever=wagepan.groupby("nr").union.transform("max"))
    with warned("no estimate for ever=0"):
        res = pte.wfe("lwage ~ union | nr", data, moderator="ever").fit()
    assert list(res.params.index) == ["union[ever=1]"]


def test_spec_test_needs_more_clusters_than_restrictions(wagepan):
    with quiet():
        model = pte.wfe("lwage ~ union + married + hours | nr", wagepan)
        res = model.fit(cov_kwds={"groups": wagepan.nr % 3})
        with pytest.raises(
            pte.IdentificationError, match="too few clusters to test them: 3"
        ):
            res.spec_test()


def test_spec_test_counts_few_switchers(castle):
    formula = "l_homicide ~ post | sid + year"
    weighted, plain = pte.wfe(formula, castle).fit(), pte.fe(formula, castle).fit()
    gaps = weighted.influence.post.sub(plain.influence.post, fill_value=0)
    t = (weighted.params - plain.params).post / np.sqrt(gaps @ gaps * 50 / 49 * 21 / 20)
    assert weighted.spec_test().pvalue == pytest.approx(2 * stats.t.sf(abs(t), 20))
    florida = castle[
        (castle.sid == 10) | (castle.groupby("sid").post.transform("max") == 0)
    ]
    with warned("rests on 1"):
        with quiet():
            res = pte.wfe(formula, florida).fit()
        res.spec_test()
