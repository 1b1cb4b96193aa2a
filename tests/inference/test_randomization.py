"""The wild bootstrap and the placebo test, against refitting each draw."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.inference import wild
from statsmodels_panelte.inference.histories import read_histories
from statsmodels_panelte.linalg import absorb
from tests.panels import quiet, random_panel, warned

CASTLE = "l_homicide ~ post | sid + year"


@pytest.fixture(scope="module")
def frame():
    frame = random_panel(5, units=28, periods=6)
    weights = np.random.default_rng(0).uniform(0.3, 4, len(frame))
    return frame.assign(v=weights, big=frame.unit // 4)


def literal_wild(frame, effects, groups, contrasts, values, reps):
    """Impose the null on the regression with dummies, and refit it for each draw."""
    dummies = [pd.get_dummies(frame[effect]) for effect in effects]
    x = np.column_stack([frame.d, frame.x, np.ones(len(frame)), *dummies]).astype(float)
    root, y = np.sqrt(frame.v.to_numpy()), frame.y.to_numpy()
    solve = np.linalg.pinv(x * root[:, None], rcond=1e-10) * root
    levers, codes = contrasts @ solve[:2], frame[groups].to_numpy()
    members = np.eye(codes.max() + 1)[codes]

    def wald(y):
        gap, scores = levers @ y - values, levers * (y - x @ solve @ y) @ members
        return gap @ np.linalg.solve(scores @ scores.T, gap)

    moves = levers / root**2
    fitted = (
        x @ solve @ y - np.linalg.solve(moves @ levers.T, levers @ y - values) @ moves
    )
    signs = np.hstack(list(wild._signs(members.shape[1], reps, 0))).T
    drawn = np.array([wald(fitted + s[codes] * (y - fitted)) for s in signs])
    return (1 + np.sum(drawn >= wald(y) * (1 - 1e-9))) / (1 + reps)


@pytest.mark.parametrize("direct", [1500, 2])
@pytest.mark.parametrize(
    ("effects", "groups"),
    [
        ([], "unit"),
        (["unit"], "unit"),
        (["unit", "time"], "unit"),
        (["unit", "time"], "big"),
        (["unit", "time"], "time"),
    ],
)
def test_wild_equals_refitting(frame, effects, groups, direct, monkeypatch):
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", direct)
    formula = " | ".join(filter(None, ["y ~ d + x", " + ".join(effects)]))
    with quiet():
        res = pte.fe(formula, frame, weights="v").fit(cov_kwds={"groups": groups})
    d, x = (res.params + res.bse)[["d", "x"]].round(2)
    for text, contrasts, values in [
        (f"d = {d}", [[1, 0]], [d]),
        (f"d - 2 * x = {d - 2 * x}", [[1, -2]], [d - 2 * x]),
        (f"d = {d}, x = {x}", [[1, 0], [0, 1]], [d, x]),
    ]:
        want = literal_wild(frame, effects, groups, np.array(contrasts), values, 199)
        assert res.wild_test(text, reps=199).pvalue == pytest.approx(want)


def test_wild_on_castle_equals_wildboottest(castle):
    res = pte.fe(CASTLE, castle).fit()
    test = res.wild_test()
    assert test.pvalue == pytest.approx(0.233, abs=0.015)
    assert "post = 0" in repr(test)
    assert "Rademacher" in repr(test)
    shuffled = pte.fe(CASTLE, castle.sample(frac=1, random_state=0)).fit("HC1")
    assert shuffled.wild_test().pvalue == test.pvalue != res.wild_test(rng=1).pvalue


def test_the_wild_interval_inverts_the_test(castle):
    res = pte.fe(CASTLE, castle).fit()
    low, high = res.wild_test(reps=999).conf_int(0.1)
    for end, outward in [(low, -1e-6), (high, 1e-6)]:
        inside, outside = (
            res.wild_test(f"post = {end + step:.10f}", 999).pvalue
            for step in (-outward, outward)
        )
        assert outside <= 0.1 < inside
    with warned("unbounded"):
        assert np.isinf(res.wild_test(reps=9).conf_int()).all()


def test_wild_says_what_it_cannot_do(frame):
    res = pte.fe("y ~ d + x | unit + time", frame).fit()
    with pytest.raises(pte.IdentificationError, match="Test one at a time"):
        res.wild_test("d = x = 0", 99).conf_int()
    with pytest.raises(pte.IdentificationError, match="repeats another"):
        res.wild_test("d = 0, 2 * d = 0", 99)
    for method in (res.wild_test, res.placebo_pvalues):
        with pytest.raises(pte.PanelDataError, match="the limit is 1,000,000"):
            method(reps=10**9)
    with quiet():
        both = res.get_robustcov_results(groups=["unit", "time"])
        few = pte.fe(
            "y ~ d | unit + time", frame.assign(d=frame.d * (frame.unit < 3))
        ).fit()
        assert res.get_robustcov_results(groups="big").wild_test(reps=9).signs == "Webb"
    with pytest.raises(pte.PanelDataError, match="groups='unit'"):
        both.wild_test()
    assert both.get_robustcov_results("cluster", groups="unit").wild_test().pvalue < 1
    with warned("unreliable.*placebo_pvalues"):
        few.wild_test(reps=99)
    assert 0 < few.placebo_pvalues(99)["d"] <= 1


def laws(starts, units=7, periods=7, each=1):
    """Draw a panel in which the first states adopt at `starts`."""
    frame = random_panel(1, units * each, periods, gaps=0)
    frame["state"] = frame.unit // each
    frame["v"] = np.random.default_rng(0).uniform(0.3, 4, len(frame))
    return adopted(frame, [*starts, *[99] * (units - len(starts))])


def adopted(frame, starts):
    return frame.assign(d=1 * (frame.time >= np.array(starts)[frame.state]))


def checked_against_refits(fit, frame):
    with quiet():
        res = fit(frame)
        effects = np.abs(
            [
                fit(adopted(frame, starts)).effects().estimate
                for starts in set(itertools.permutations([3, 4, 99, 99, 99]))
            ]
        )
    want = np.mean(effects >= np.abs(res.effects().estimate.to_numpy()) - 1e-12, axis=0)
    assert_allclose(res.placebo_pvalues(), want)
    return res


@pytest.mark.parametrize(
    ("formula", "each"),
    [
        ("y ~ d + x | unit + time", 1),
        ("y ~ d + x | unit + time", 9),
        ("y ~ d + x", 1),
        ("y ~ d + lag(d) + x | unit", 1),
        ("y ~ event(d, -2, 1) | unit + time", 1),
        ("y ~ d | unit[time] + time", 1),
    ],
)
def test_placebos_equal_refitting_every_assignment(formula, each):
    frame = laws([3, 4], units=5, each=each)

    def fit(data):
        model = pte.fe(formula, data, unit="unit", time="time", weights="v")
        return model.fit(cov_kwds={"groups": "state"})

    res = checked_against_refits(fit, frame)
    assert list(res.placebo_pvalues().index) == list(res.effects().index)


def test_placebos_from_sums_equal_refits_on_a_panel_with_gaps(frame):
    res = pte.fe("y ~ d + x | unit + time", frame, weights="v").fit()
    histories = read_histories(res._panel, res._panel.unit)
    fast, slow = res._reestimators(histories)
    rng = np.random.default_rng(0)
    dealt = np.array(
        [histories.observed, *(rng.permutation(histories.observed) for _ in range(5))]
    )
    assert_allclose(fast(dealt), slow(dealt), rtol=1e-8)
    assert fast(dealt)[0, 0] == pytest.approx(res.params["d"])
    assert res.placebo_pvalues(99)["d"] * 100 == pytest.approx(
        round(res.placebo_pvalues(99)["d"] * 100)
    )


def test_organ_donations():
    import causaldata

    data = causaldata.organ_donations.load_pandas().data
    data["d"] = (data.State == "California") & (data.Quarter_Num > 3)
    with warned("rests on 1 of those in 'State'.*Use placebo_pvalues"):
        res = pte.fe("Rate ~ d | State + Quarter", data).fit()
    assert res.params["d"] == pytest.approx(-0.0225, abs=5e-5)
    assert res.placebo_pvalues()["d"] == pytest.approx(5 / 27)
    data = data.assign(
        ca=1 * (data.State == "California"), post=1 * (data.Quarter_Num > 3)
    )
    with quiet():
        pooled = pte.fe(
            "Rate ~ ca:post + ca + post", data, unit="State", time="Quarter_Num"
        ).fit()
    assert pooled.placebo_pvalues().item() == pytest.approx(5 / 27)


def test_placebos_name_what_they_need(frame):
    with quiet():
        for formula, kwds, message in [
            ("y ~ d | unit", {}, "Name the periods with time="),
            ("y ~ d | unit + time", {"groups": "big"}, "Cluster at the level"),
            ("y ~ d + d:x | unit + time", {}, "'d:x' mixes the treatment"),
        ]:
            res = pte.fe(formula, frame).fit(cov_kwds=kwds)
            with pytest.raises(pte.PanelDataError, match=message):
                res.placebo_pvalues()
            assert res.wild_test(reps=99).pvalue <= 1
    assert pte.fe("y ~ d | unit", frame, time="time").fit().placebo_pvalues(99)["d"] < 1


@pytest.mark.parametrize(
    ("formula", "options", "from_sums"),
    [
        ("y ~ d | unit + time", {}, True),
        ("y ~ d + x | unit + time", {"weights": "w", "lags": 2, "leads": 1}, True),
        (
            "y ~ d | unit + time",
            {"leads": 2, "controls": "not_yet", "placebo": 2},
            True,
        ),
        ("y ~ d | unit + time", {"controls": "never"}, True),
        ("y ~ d + x | unit", {"time": "time"}, True),
        ("y ~ d | time", {"unit": "unit"}, True),
        ("y ~ d | unit + time", {"caliper": 9.0}, False),
    ],
)
def test_matching_placebos_equal_refitting_every_assignment(
    formula, options, from_sums
):
    frame = laws([3, 4], units=5, each=2)

    def fit(data):
        return pte.wfe(formula, data, **options).fit(cov_kwds={"groups": "state"})

    res = checked_against_refits(fit, frame)
    histories = read_histories(res._panel, res._clustering("")[1])
    assert (res._reestimators(histories)[0] is not None) == from_sums


def test_matching_wild_test_is_the_sign_test_of_a_mean():
    """Where all controls move alike, a DiD is the mean of the switchers' changes."""
    rng = np.random.default_rng(0)
    changes = np.r_[rng.normal(0.3, 1, 15), np.zeros(10)]
    frame = pd.DataFrame({"unit": np.repeat(np.arange(25), 2), "time": [0, 1] * 25})
    frame["y"], frame["d"] = (
        changes[frame.unit] * frame.time,
        (frame.unit < 15) * frame.time,
    )
    with quiet():
        test = pte.wfe("y ~ d | unit + time", frame).fit().wild_test("d = 0.1", 499)
    signs = np.hstack([np.ones((25, 1)), *wild._signs(25, 499, 0)])[:15]
    drawn = signs * (changes[:15, None] - 0.1)
    t = np.abs(drawn.mean(axis=0)) / drawn.std(axis=0)
    assert test.pvalue == pytest.approx(np.mean(t >= t[0] - 1e-9))


@pytest.mark.parametrize("method", [pte.fe, pte.wfe])
def test_with_many_clusters_the_wild_test_is_the_usual_one(wagepan, method):
    res = method("lwage ~ union + married | nr + year", wagepan).fit()
    for name in ("union", "married"):
        ends = res.wild_test(f"{name} = 0", 1999).conf_int()
        assert_allclose(ends, res.conf_int().loc[name], atol=0.2 * res.bse[name])
    joint = "union = 0.05, married = 0.08"
    assert res.wild_test(joint, 1999).pvalue == pytest.approx(
        res.wald_test(joint).pvalue, abs=0.04
    )


@pytest.mark.parametrize("method", [pte.fe, pte.wfe])
def test_a_trend_for_the_treated_moves_with_the_treatment(method):
    data = random_panel(1, units=7, gaps=0).eval("storm = (unit == 6) * (time == 2)")

    def fit(pair):
        ever = data.unit.isin(pair)
        frame = data.assign(ever=1 * ever, d=ever & (data.time > 2))
        return method("y ~ d + ever:time + storm | unit + time", frame).fit()

    with quiet():
        every = np.abs(
            [fit(p).params["d"] for p in itertools.combinations(range(7), 2)]
        )
        found = fit((0, 1)).placebo_pvalues()["d"]
    assert found == pytest.approx(np.mean(every >= every[0]))


def test_an_absorbed_trend_for_the_treated_draws_a_warning():
    data = random_panel(1, gaps=0).eval("ever = unit < 3").eval("d = ever & (time > 2)")
    with warned("'ever' follows from the treatment's path"):
        pte.fe("y ~ d | unit + time + ever[time]", data).fit().placebo_pvalues(19)
