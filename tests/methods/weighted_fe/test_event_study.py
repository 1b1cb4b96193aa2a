"""The options of an event study, alone and together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import RAW, flat, quiet, random_panel, warned

TWO = "y ~ d | unit + time"


def literal(frame, horizon, estimand, lags, leads, controls, balanced, stable, **more):
    """Return each switch's effect and weight, one comparison at a time."""
    cells = {(r.unit, r.time): r for r in frame.itertuples()}
    units, effects = frame.unit.unique(), {}
    paths = {i: {t: r.d for (j, t), r in cells.items() if j == i} for i in units}

    def ready(i, t):
        d, last = paths[i], leads if balanced else max(horizon, 0)
        outcomes = {t - 1, t + horizon, *(range(t, t + leads + 1) if balanced else ())}
        return (
            all(s in d and not np.isnan(cells[i, s].y) for s in outcomes)
            and all(s in d for s in range(t - lags, t + 1))
            and not (stable and any(d.get(t + f) != d[t] for f in range(last + 1)))
        )

    def serves(j, i, t):
        d, own, other = paths[j], cells[i, t - 1], cells[j, t - 1]
        kept = {
            "any": [t],
            "not_yet": range(t, t + max(horizon, 0) + 1),
            "never": list(d),
        }[controls]
        return (
            all(d[s] == paths[i][s] for s in range(t - lags, t))
            and all(d.get(s, d[t - 1]) == d[t - 1] for s in kept)
            and other.group == own.group
            and abs(other.y - own.y) <= more.get("caliper", np.inf)
        )

    for t in range(1, frame.time.max() + 1):
        pool = [i for i in units if ready(i, t)]
        change = {i: cells[i, t + horizon].y - cells[i, t - 1].y for i in pool}
        for i in pool:
            step = paths[i][t] - paths[i][t - 1]
            if step not in {"att": [1], "art": [-1], "ate": [1, -1]}[estimand]:
                continue
            if others := [j for j in pool if serves(j, i, t)]:
                mass = [cells[j, t - 1].w for j in others]
                gap = change[i] - np.average([change[j] for j in others], weights=mass)
                effects[i, t] = (
                    gap * (step if estimand == "ate" else 1),
                    cells[i, t - 1].w,
                )
    return effects


def sticky_panel(rng, units=45, periods=8):
    """Draw a panel with gaps, missing outcomes, reversals and weights by row."""
    frame = random_panel(
        rng.integers(10**6), units, periods, gaps=rng.choice([0, 0.06])
    )
    flips = rng.random((units, periods)) < np.r_[0.4, [0.13] * (periods - 1)]
    frame["d"] = (flips.cumsum(axis=1) % 2)[frame.unit, frame.time]
    frame["w"] = rng.uniform(0.5, 2, len(frame))
    return frame.assign(y=frame.y.mask(rng.random(len(frame)) < rng.choice([0, 0.06])))


@pytest.mark.parametrize("seed", range(24))
def test_random_options_against_a_loop(seed):
    rng = np.random.default_rng(seed)
    frame, strata = sticky_panel(rng), rng.random() < 0.4
    frame["group"] = frame.unit % 2 * strata
    options = {
        "estimand": str(rng.choice(["att", "art", "ate"])),
        "lags": rng.integers(1, 3),
        "leads": rng.integers(1, 4),
        "controls": str(rng.choice(["any", "not_yet", "never"])),
        "balanced": rng.random() < 0.4,
        "stable": rng.random() < 0.25,
        **({"caliper": 1.5} if rng.random() < 0.25 else {}),
    }
    data = frame
    if rng.random() < 0.3:  # two people in each cell, with the same weighted mean
        halves = [
            frame.assign(w=frame.w * s, y=frame.y + e)
            for s, e in [(0.25, 3), (0.75, -1)]
        ]
        data = pd.concat(halves)
    formula = "y ~ d | unit + group:time" if strata else TWO
    with quiet():
        model = pte.wfe(formula, data, weights="w", placebo=3, **options)
        res = model.fit(cov_kwds=RAW)
    table, pooled = res.switcher_effects(), []
    for horizon in [-3, -2, *range(options["leads"] + 1)]:
        effects = literal(frame, horizon, **options)
        values, mass = np.array(list(effects.values())).T
        name = f"d[{horizon}]"
        assert res.params[name] == pytest.approx(np.average(values, weights=mass))
        assert table[name].count() == len(effects)
        assert_allclose(table.loc[list(effects), [name, "weight"]].T, [values, mass])
        pooled += list(effects.values()) * (horizon >= 0)
    values, mass = np.array(pooled).T
    assert res.average_effect().estimate.item() == pytest.approx(
        values @ mass / mass.sum()
    )


def staggered(units=600, periods=8, seed=0):
    """Most units adopt for good, with an effect of 1."""
    rng = np.random.default_rng(seed)
    unit, time = (index.ravel() for index in np.indices((units, periods)))
    d = time >= rng.integers(2, periods + 2, units)[unit]
    x, noise = rng.normal(size=(2, len(d)))
    return pd.DataFrame(
        {"unit": unit, "time": time, "d": d, "x": x, "y": d + noise / 5}
    )


def test_later_treated_controls_are_counted_and_the_cure_works():
    frame = staggered()
    with warned(r"behind 'd\[3\]', \d+ controls with \d\d% .*controls='not_yet'"):
        res = pte.wfe(TWO, frame, leads=3).fit()
    assert res.params["d[3]"] < 0.6
    assert "may switch later" in res.estimand
    assert "controls switched by then" in flat(res.summary())
    for controls in ("not_yet", "never"):
        clean = pte.wfe(TWO, frame, leads=3, controls=controls).fit()
        assert_allclose(clean.params, 1, atol=0.06)
    start = frame[frame.d].groupby("unit").time.min()
    few = frame[~frame.unit.isin(start.index[start != 2][1:])]
    pte.wfe(TWO, few, leads=3).fit()  # one such control does not matter


def test_summary_shows_the_average_the_pretrend_and_who_is_behind_each_horizon():
    frame = staggered()
    res = pte.wfe(TWO, frame, leads="all", placebo=3, controls="never").fit()
    text, start = flat(res.summary()), frame[frame.d].groupby("unit").time.min()
    assert f"d[5] {(start == 2).sum()} {600 - len(start)}" in text
    assert f"Pretrend test of 2 placebos: p = {res.pretrend_test().pvalue:.3f}" in text
    assert "Average effect from period 0 on" in text
    bounds = res.sensitivity([0, 1])
    assert_allclose(bounds.iloc[0], res.average_effect().iloc[0][["ci_low", "ci_high"]])
    assert res.plot(kind="sensitivity").axes
    res.remove_data()
    assert flat(res.summary()) == text


def test_the_averages_error_is_the_derivative_of_the_average():
    frame = staggered(40).assign(y=lambda f: f.y + f.d * f.time)

    def average(weights):
        with quiet():
            model = pte.wfe(
                TWO, frame, leads="all", controls="not_yet", weights=weights
            )
            return model.fit(cov_kwds=RAW).average_effect().iloc[0]

    mass = 1.0 + frame.unit % 3
    moved = [average(mass * (1 + 1e-6 * (frame.unit == i))).estimate for i in range(40)]
    found = average(mass)
    assert found.std_err == pytest.approx(
        np.linalg.norm(moved - found.estimate) / 1e-6, 1e-4
    )


def test_a_long_horizon_that_costs_most_switchers_is_warned_of():
    frame = staggered()
    with warned(r"Only \d+ of \d+ switchers .* balanced=False"):
        pte.wfe(TWO, frame, leads=5, controls="never").fit()
    short, long = (
        pte.wfe(TWO, frame, leads=leads, controls="never", balanced=False).fit()
        for leads in (1, 5)
    )
    assert_allclose(long.params[:2], short.params)


def test_horizons_past_the_data():
    frame, options = staggered(), {"leads": 6, "controls": "not_yet"}
    with warned("Horizon 6 is left out"):
        res = pte.wfe(TWO, frame, balanced=False, **options).fit()
    assert res.params.index[-1] == "d[5]"
    assert "0 to 5 periods later" in res.estimand
    adopters = frame[frame.groupby("unit").d.transform("any")]
    with pytest.raises(pte.IdentificationError, match="5 periods after .* leads='all'"):
        pte.wfe(TWO, adopters, leads=5, controls="not_yet").fit()
    assert (
        len(pte.wfe(TWO, adopters, leads="all", controls="not_yet").fit().params) == 5
    )
    with pytest.raises(pte.IdentificationError, match="controls='not_yet'"):
        pte.wfe(TWO, adopters, controls="never").fit()


@pytest.mark.parametrize("term", ["lag(y)", "lag(d, 2)"])
def test_covariates_that_the_switch_moves_are_warned_of(term):
    frame = random_panel(0, units=200, periods=8, gaps=0)
    with warned(r"The switch itself moves 'lag\(.*third part"):
        pte.wfe(f"y ~ d + {term} | unit + time", frame, leads=2).fit()
    pte.wfe(f"y ~ d + {term} | unit + time", frame).fit()


def test_people_in_states_are_their_averages():
    rng, frame = np.random.default_rng(0), staggered(60)
    people = frame.loc[frame.index.repeat(rng.integers(1, 5, len(frame)))]
    noise = rng.normal(size=(2, len(people)))
    people = people.assign(y=people.y + noise[0], x=noise[1]).reset_index(drop=True)
    cells = people.groupby(["unit", "time"], as_index=False)
    means = cells.mean().assign(n=cells.size()["size"])
    for effects, options in [
        ("unit + time", {"leads": 1, "controls": "not_yet"}),
        ("unit", {"design": "before_after", "time": "time"}),
    ]:
        res = pte.wfe(f"y ~ d + x | {effects}", people, **options).fit()
        same = pte.wfe(f"y ~ d + x | {effects}", means, weights="n", **options).fit()
        assert_allclose(res.conf_int(), same.conf_int())
        jackknives = (r.get_robustcov_results("cluster-crv3").bse for r in (res, same))
        assert_allclose(*jackknives)
        assert res.nobs == means.n[same.sample].sum()
        assert_allclose(res.weights.groupby(cells.ngroup()).sum(), same.weights)
        assert_allclose(res.balance("x"), same.balance("x"))
        table = res.switcher_effects()
        mean = np.average(table.iloc[:, 0], weights=table.weight)
        assert mean == pytest.approx(res.params.iloc[0])
        found, expected = (r.matched_set(*table.index[0]) for r in (res, same))
        assert_allclose(found.groupby("unit").weight.sum(), expected.weight)
    with pytest.raises(pte.PanelDataError, match="'groups' differs .* Cluster by unit"):
        pte.wfe(TWO, people).fit(cov_kwds={"groups": people.index % 30})
    with pytest.raises(pte.PanelDataError, match="differs among .* subset="):
        pte.wfe(TWO, people, moderator=people.x > 0).fit()


def test_constants_by_region_and_period_change_nothing():
    frame = staggered(200).assign(region=lambda f: f.unit % 4)
    shifted = frame.assign(y=frame.y + 100 * np.sin(frame.region * frame.time))
    first, second = (
        pte.wfe("y ~ d + x | unit + region:time", f, leads=2, controls="not_yet").fit()
        for f in (frame, shifted)
    )
    assert_allclose(first.conf_int(), second.conf_int(), atol=1e-9)
    assert "the same region" in first.estimand
    moving = frame.assign(region=frame.region + (frame.index == 3))
    with pytest.raises(pte.PanelDataError, match="'unit' = 0 is in more than one"):
        pte.wfe("y ~ d | unit + region:time", moving).fit()


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        (
            "unit + time",
            {"leads": "all", "balanced": True},
            "cannot have balanced=True",
        ),
        ("unit + time", {"leads": "every"}, "`leads` must be"),
        ("unit + time", {"controls": "clean"}, "`controls` must be"),
        ("unit + time", {"placebo": 1}, "at least 2"),
        ("unit + time", {"placebo": 8}, "needs 9 periods"),
        ("unit", {"balanced": False}, "`balanced` does not apply"),
        ("unit", {"controls": "never"}, "`controls` does not apply"),
        (
            "unit + time",
            {"design": "twoway", "weights": "time"},
            "constant within a unit",
        ),
    ],
)
def test_options_that_do_not_fit_are_refused(effects, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.wfe(f"y ~ d | {effects}", staggered(40), **options)


def test_a_switch_whose_own_period_is_left_out_lacks_data_and_not_controls():
    data = random_panel(0, units=20, gaps=0).eval("d = (unit < 6) & (time > 2)")
    first = data.d & (data.time == 3)
    options = {"leads": 2, "balanced": False}
    with quiet():
        res = pte.wfe(TWO, data, subset=~first | (data.unit > 1), **options).fit()
        pte.fe("y ~ event(d, -2, 2) | unit + time", data, subset=~first).fit()
    assert res._facts()["Switchers lacking data"] == "2"
    assert res._facts()["Switchers without controls"] == "0"
    with warned("Horizon 0 is left out"):
        later = pte.wfe(TWO, data, subset=~first, **options).fit()
    with quiet():
        whole = pte.wfe(TWO, data, **options).fit()
        assert_allclose(later.effects(), whole.effects().iloc[1:])
        assert_allclose(later.aggregate("cell").params, later.params)
    assert later._facts()["Switchers matched"] == "6"
    assert later.average_effect().estimate.item() == pytest.approx(later.params.mean())
    with pytest.raises(pte.PanelDataError, match="period of the switch"):
        later.balance()
    with pytest.raises(pte.IdentificationError, match="period of its switch.*`leads`"):
        pte.wfe(TWO, data, subset=~first, balanced=False).fit()


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 3000), {"leads": "all"}, "2,999 horizons.*leads=1999"),
        ((4, 3000), {"leads": "all", "stable": True}, "stable=True reads.*leads=1999"),
        (
            (20000, 2),
            {"refine": "mahalanobis", "neighbors": 10**6},
            "neighbors=5000 or",
        ),
    ],
)
def test_a_design_past_the_limits_is_refused(shape, options, message):
    unit, time = np.indices(shape).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=len(unit))
    frame = pd.DataFrame(
        {"unit": unit, "time": time, "y": y, "d": unit % 2 * (time > 0)}
    )
    with pytest.raises(pte.PanelDataError, match=message):
        pte.wfe(TWO, frame, **options).fit()


@pytest.mark.parametrize(
    ("lags", "placebo", "ending"),
    [
        (2, 2, "go back to -5"),
        (2, 3, "them out.$"),
        (4, 4, "lags=1, placebo=4.*back to -5"),
    ],
)
def test_further_placebos_are_named_only_if_they_help(lags, placebo, ending):
    data = random_panel(0, units=40, gaps=0).eval("d = (unit < 9) & (time > 4)")
    with warned(ending):
        pte.wfe(TWO, data, lags=lags, placebo=placebo, refine="mahalanobis").fit()
