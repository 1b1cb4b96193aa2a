"""estimator="pairs" against its reference values, a literal loop and the jackknife."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import statsmodels_panelte as pte
from statsmodels_panelte.methods.marginal_structural.pairs import logit as pair_logit
from statsmodels_panelte.methods.marginal_structural.pairs import partners
from statsmodels_panelte.simulate import blackwell_yamauchi

PAPER = "y ~ d + lagsum(d, 1, 3) | unit"
PROPENSITY = "d ~ lag(d, fill=0) + x1 + x2"
RAW = {"use_correction": False}


def by_pairs(frame, formula="y ~ d + lag(d) | unit", propensity=PROPENSITY, **options):
    index = {"unit": "unit", "time": "time"}
    return pte.msm(
        formula, frame, propensity=propensity, estimator="pairs", **index, **options
    )


def ragged(units, periods, seed):
    """Late starts, early ends, absent rows, and holes in every column."""
    rng = np.random.default_rng(seed)
    frame = blackwell_yamauchi(
        units, periods, heterogeneity=2, outcomes="all", rng=seed
    )
    unit, time = frame["unit"], frame["time"]
    inside = (time > unit % 3) & (time <= periods - unit % 4)
    frame = frame[inside & (rng.random(len(frame)) > 0.04)].reset_index(drop=True)
    for name in ("y", "d", "x1"):
        frame[name] = frame[name].mask(rng.random(len(frame)) < 0.03)
    return frame.assign(z=np.cos(frame["unit"]), s=1 + frame["unit"] % 3)


@pytest.fixture(scope="module")
def data():
    return ragged(90, 15, 1)


def literal(frame, h, window, gap, *, every, period_effects, control, weighted):
    """Follow the definition one unit, period and pair at a time.

    `h` maps a window's treatments, oldest first, and z to the treatment terms.
    """
    times = sorted(frame["time"].unique())
    units = {}
    for name, rows in frame.groupby("unit"):
        d = dict(zip(rows["time"], rows["d"], strict=True))
        y = dict(zip(rows["time"], rows["y"], strict=True))
        v = {}
        for t, x1, x2 in zip(rows["time"], rows["x1"], rows["x2"], strict=True):
            dummies = [t == s for s in times[1:]] if period_effects else []
            terms = np.array([d.get(t - 1, 0), x1, x2, *dummies], dtype=float)
            if not np.isnan([d[t], *terms]).any():
                v[t] = terms
        last = max(t for t in d if not (np.isnan(d[t]) and np.isnan(y[t])))
        w = rows["s"].iloc[0] if weighted else 1
        units[name] = d, y, v, last, rows["z"].iloc[0], w

    found = [
        (name, w, (d[t] - d[s]) * (v[t] - v[s]))
        for name, (d, _, v, _, _, w) in units.items()
        for s, t in itertools.combinations(v, 2)
        if d[s] != d[t] and gap <= t - s <= gap + 9
    ]
    owner, mass, x = map(np.array, zip(*found, strict=True))
    b = np.zeros(x.shape[1])
    for _ in range(15):
        q = expit(-x @ b)
        hessian = (x.T * mass * q * (1 - q)) @ x
        b += np.linalg.solve(hessian, (mass * q) @ x)

    stacked = {}
    for name, (d, y, v, last, z, w) in units.items():
        for e in v if every else [last]:
            span, past = range(e - window + 1, e + 1), [s for s in v if s <= e]
            if np.isnan(y[e]) or not set(span) <= set(v):
                continue
            if len({d[s] for s in past}) < 2:
                continue
            instrument, derivative = 0, 0
            for j, t in enumerate(span):
                r, dr = 0, 0 * b
                for s in past:
                    if abs(t - s) >= gap and d[s] != d[t]:
                        p = expit((v[t] - v[s]) @ b)
                        r += (d[t] - p) / len(past)
                        dr -= p * (1 - p) * (v[t] - v[s]) / len(past)
                before, after = [d[s] for s in span[:j]], [0] * (window - j - 1)
                c = np.subtract(h([*before, 1, *after], z), h([*before, 0, *after], z))
                instrument, derivative = (
                    instrument + c * r,
                    derivative + np.outer(c, dr),
                )
            terms, controls = h([d[t] for t in span], z), [1, z] if control else [1]
            row = name, w, y[e], terms, instrument, derivative, controls, len(past)
            stacked.setdefault(e if every else 0, []).append(row)

    parts, count = [], 0
    for rows in stacked.values():
        name, w, y, terms, z, dz, c, past = map(np.array, zip(*rows, strict=True))
        if past.max() > window:
            hat = c @ np.linalg.pinv((c.T * w) @ c) @ (c.T * w)
            parts.append((name, w, y - hat @ y, terms - hat @ terms, z - hat @ z, dz))
            count += np.linalg.matrix_rank(c)
    name, w, y, terms, z, dz = map(np.concatenate, zip(*parts, strict=True))
    inverse = np.linalg.inv((z.T * w) @ terms)
    g = inverse @ (z.T * w) @ y
    e = w * (y - terms @ g)
    through = np.tensordot(e, dz, 1) @ np.linalg.inv(hessian)
    influence = {
        i: inverse @ (e[name == i] @ z[name == i] + through @ u)
        for i in sorted({*name, *owner})
        for u in [(mass * q)[owner == i] @ x[owner == i]]
    }
    n = len(y)
    factor = (n - 1) / (n - len(g) - count)
    return g, pd.DataFrame(influence).T, factor, b, n


def test_reference_values():
    res = by_pairs(blackwell_yamauchi(3000, 10, heterogeneity=2, rng=0), PAPER).fit()
    assert res.model.gap == 5
    assert list(res.params.index) == ["d", "lagsum(d, 1, 3)"]
    assert_allclose(res.params, [0.984445, 0.276860], rtol=0, atol=5e-7)
    assert_allclose(res.bse, [0.077261, 0.054149], rtol=0, atol=5e-7)
    slopes = res.propensity_results.params
    assert_allclose(slopes, [0.265904, -0.506957, -0.507740], rtol=0, atol=5e-7)
    assert res.use_t


def test_reference_row(wagepan):
    res = pte.msm(
        "lwage ~ union + lag(union) | nr",
        wagepan,
        time="year",
        propensity="union ~ lag(union) + married + lag(lwage)",
        estimator="pairs",
    ).fit()
    assert res.model.gap == 3
    assert_allclose(res.params, [0.012364, -0.057218], rtol=0, atol=5e-7)
    assert_allclose(res.bse, [0.074169, 0.079093], rtol=0, atol=5e-7)


MODELS = {
    "d + lagsum(d, 1, 4)": (5, lambda d, z: [d[4], sum(d[:4])]),
    "d * lag(d) + d:z": (2, lambda d, z: [d[1], d[0], d[0] * d[1], d[1] * z]),
    "I(lagsum(d, 0, 2) ** 2)": (3, lambda d, z: [sum(d) ** 2]),
}


@pytest.mark.parametrize("terms", MODELS)
@pytest.mark.parametrize("outcomes", ["last", "all"])
@pytest.mark.parametrize("extras", [False, True])
def test_matches_a_literal_loop(data, terms, outcomes, extras, monkeypatch):
    monkeypatch.setattr(
        partners, "BLOCK", 300
    )  # so that the pairs come in many batches
    window, h = MODELS[terms]
    formula = f"y ~ {terms} + z | unit + time" if extras else f"y ~ {terms} | unit"
    weights = "s" if extras else None
    res = by_pairs(data, formula, gap=3, outcomes=outcomes, weights=weights).fit()
    options = dict.fromkeys(["period_effects", "control", "weighted"], extras)
    g, influence, factor, b, n = literal(
        data, h, window, 3, every=outcomes == "all", **options
    )
    assert res.nobs == n == len(data) - sum(res.dropped.values())
    assert_allclose(res.params, g, rtol=1e-6)
    assert_allclose(res.propensity_results.params, b[:3], rtol=1e-6)
    assert list(res.influence.index) == list(influence.index)
    assert_allclose(res.influence, influence, atol=1e-7)
    mass = data.groupby("unit").s.first()[influence.index] ** extras
    mass *= influence.index.isin(data.unit[res.sample])
    scaled = (influence**2).div(1 - mass / mass.sum(), axis=0)
    assert_allclose(res.bse, np.sqrt(factor * scaled.sum()), rtol=1e-6)


@pytest.mark.parametrize("stagger", [0, 55])
def test_tall_tiles_match_a_literal_loop(stagger, monkeypatch):
    """Long units share tiles; staggered ones leave most of the calendar empty."""
    monkeypatch.setattr(partners, "BLOCK", 100)
    frame = ragged(12, 60, 2)
    frame["time"] += stagger * (frame["unit"] % 6)
    with pytest.warns(pte.FewClustersWarning, match="only 12 clusters"):
        res = by_pairs(frame, gap=3, outcomes="all").fit()
    plain = dict.fromkeys(["period_effects", "control", "weighted"], False)
    g, influence, *_ = literal(frame, lambda d, _: d[::-1], 2, 3, every=True, **plain)
    assert_allclose(res.params, g, rtol=1e-6)
    assert_allclose(res.influence, influence, atol=1e-7)


def test_units_far_apart_on_the_calendar_find_the_same_partners(data):
    """Their grid of units and periods is too large to store, so it is searched."""
    apart = data.assign(time=data["time"] + 5 * data["unit"])
    fit, same = by_pairs(data).fit(), by_pairs(apart).fit()
    assert_allclose(same.params, fit.params, rtol=1e-9)
    assert_allclose(same.bse, fit.bse, rtol=1e-9)


def test_the_start_from_a_sample_of_pairs_changes_nothing(data, monkeypatch):
    want = by_pairs(data, "y ~ d | unit + time", gap=3, weights="s").fit()
    monkeypatch.setattr(pair_logit, "BLOCK", 100)
    res = by_pairs(data, "y ~ d | unit + time", gap=3, weights="s").fit()
    assert_allclose(res.effects(), want.effects(), rtol=1e-6)


def test_two_periods_give_the_conditional_logit():
    frame = blackwell_yamauchi(300, 4, outcomes="all", rng=0).query("time <= 2")
    first = (
        by_pairs(frame, "y ~ d | unit", "d ~ x1 + x2", gap=1).fit().propensity_results
    )
    steps = frame.groupby("unit")[["d", "x1", "x2"]].diff().query("abs(d) == 1")
    want = sm.Logit(steps["d"] > 0, steps[["x1", "x2"]]).fit(disp=0, cov_type="HC0")
    assert_allclose(first.params, want.params, rtol=1e-6)
    assert_allclose(first.bse, want.bse * np.sqrt(1 + 1 / (len(steps) - 1)), rtol=1e-6)
    assert first.sample.sum() == 2 * len(steps)
    assert "Conditional Logit" in str(first.summary())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PAPER, {}),
        ("y ~ d * lag(d) + z | unit + time", {"outcomes": "all", "weights": "s"}),
    ],
)
def test_errors_match_the_jackknife(formula, options):
    frame = ragged(3000, 10, 2).eval("region = unit // 50")
    frame["y"] += frame["d"] * (frame["z"] + frame["time"] / 5) + 2 * frame["x1"]
    model = by_pairs(frame, formula, **options)
    fits = [
        model.fit(kind, {"groups": "region"}) for kind in ("cluster", "cluster-crv3")
    ]
    assert_allclose(fits[0].bse, fits[1].bse, rtol=0.03)


@pytest.mark.parametrize("outcomes", ["last", "all"])
def test_sampling_weights_equal_repeated_units(data, outcomes):
    copies = [
        data[data["s"] > k].assign(unit=data["unit"] + 1000 * k) for k in range(3)
    ]
    formula, options = (
        "y ~ d * z + lag(d) | unit + time",
        {"outcomes": outcomes, "gap": 4},
    )
    want = by_pairs(pd.concat(copies), formula, **options).fit()
    res = by_pairs(data, formula, weights=data["s"] * 1e-6, **options).fit()
    assert_allclose(res.params, want.params, rtol=1e-7)
    assert_allclose(res.balance(), want.balance(), rtol=1e-6)


def test_order_scale_and_origin_do_not_matter(data):
    formula = "y ~ d + lag(d) + z | unit + time"
    want = by_pairs(data, formula, outcomes="all").fit()
    moved = data.eval("x1 = 1e8 * x1").eval("x2 = x2 + 1e6 + unit + time ** 2")
    moved = (
        moved.eval("y = y + 1e7").eval("z = 1e-8 * z").sample(frac=1, random_state=0)
    )
    res = by_pairs(moved, formula, outcomes="all").fit()
    assert_allclose(res.effects(), want.effects(), rtol=1e-5)


def test_later_periods_are_never_read():
    frame = blackwell_yamauchi(200, 12, outcomes="all", rng=0)
    frame["y"] = frame["y"].where(frame["time"] == 8)
    options = {"propensity": "d ~ 1", "gap": 2}
    want = by_pairs(frame.query("time <= 8"), PAPER, **options).fit()
    res = by_pairs(frame, PAPER, outcomes="all", **options).fit(cov_kwds=RAW)
    assert_allclose(res.params, want.params)
    assert_allclose(res.bse, want.get_robustcov_results(**RAW).bse)


def test_a_period_without_treatment_joins_no_pair():
    frame = blackwell_yamauchi(200, 10, rng=0)
    frame["d"] *= frame["time"] > 1
    options = {"formula": "y ~ d + lag(d) | unit + time", "gap": 3}
    want = by_pairs(frame, subset=frame["time"] > 1, **options).fit()
    assert_allclose(by_pairs(frame, **options).fit().params, want.params)


@pytest.mark.parametrize("product", [False, True])
def test_arrays_equal_the_formula(product):
    frame = blackwell_yamauchi(200, 10, rng=0)
    frame["d1"] = frame.groupby("unit")["d"].shift(fill_value=0)
    frame["both"] = frame["d"] * frame["d1"]
    want = by_pairs(frame, f"y ~ d {'*' if product else '+'} lag(d) | unit").fit()
    res = pte.MarginalStructural(
        frame["y"],
        frame[["d", "d1", "both"][: 2 + product]],
        unit=frame["unit"],
        time=frame["time"],
        propensity=frame[["d1", "x1", "x2"]],
        window=2,
        estimator="pairs",
    ).fit()
    assert_allclose(res.effects(), want.effects())
    assert_allclose(res.contrast(1, 0), want.contrast(1, 0))


def test_rows_without_a_cluster_are_dropped(data):
    frame = data.assign(region=(data["unit"] // 2).where(data["unit"] > 9))
    options = {"formula": "y ~ d * lag(d) | unit", "gap": 3}
    with pytest.warns(pte.PanelWarning, match="'region' is missing in every row"):
        fits = [
            by_pairs(rows, **options).fit(cov_kwds={"groups": "region"})
            for rows in (frame, frame.query("unit > 9"))
        ]
    assert_allclose(fits[0].effects(), fits[1].effects())


def test_unbiased_where_weights_are_not():
    frame = blackwell_yamauchi(40_000, 6, heterogeneity=2, rng=1)
    table = by_pairs(frame, PAPER).fit().effects()
    assert (np.abs(table["estimate"] - [1, 0.3]) < 2.5 * table["std_err"]).all()
    assert table["std_err"].max() < 0.03
    with pytest.warns(pte.PanelWarning):
        weighted = pte.msm(PAPER, frame, time="time", propensity=PROPENSITY).fit()
    assert weighted.params["d"] > 1.3


def test_unequal_effects_are_weighted_by_the_variance_of_treatment():
    rng, shape = np.random.default_rng(0), (20_000, 8)
    p = rng.choice([0.5, 0.1], (shape[0], 1))
    d, effect = rng.random(shape) < p, np.where(p == 0.5, 0, 2)
    frame = pd.MultiIndex.from_product(map(range, shape), names=["unit", "time"])
    y = p + effect * d + 0.2 * rng.normal(size=shape)
    frame = pd.DataFrame({"d": d.ravel(), "y": y.ravel()}, frame)
    res = by_pairs(frame, "y ~ d | unit", "d ~ 1", outcomes="all").fit()
    assert_allclose(res.params, np.average(effect, weights=p * (1 - p)), atol=0.02)
    assert "p(1 - p)" in res.estimand


def test_contrasts_and_residuals(data):
    res = by_pairs(data, "y ~ d * lag(d) + z | unit").fit()
    row, want = res.contrast(1, 0).iloc[0], res.t_test(np.ones(3))
    assert_allclose(row[:2], [want.effect.item(), want.sd.item()])
    assert_allclose(res.lag_effects(), res.effects().iloc[:2])
    used = data.assign(d1=data["d"].shift())[res.sample]
    rest = used["y"] - np.c_[used["d"], used["d1"], used["d"] * used["d1"]] @ res.params
    assert_allclose(res.resid, sm.OLS(rest, sm.add_constant(used["z"])).fit().resid)
    assert_allclose(res.predict() + res.resid, used["y"])


def test_balance_improves_only_under_the_right_propensity():
    frame = blackwell_yamauchi(20_000, 10, heterogeneity=2, rng=0)
    table = by_pairs(frame, PAPER).fit().balance()
    assert table["weighted"].abs().max() < 0.04
    assert (table.xs("x1", level="term")["unweighted"] < -0.4).all()
    assert (table.xs("unit_mean(d)", level="term") == 0).all(axis=None)
    frame["x1"] *= np.where(frame["time"] == 10, -1, 1)
    assert by_pairs(frame, PAPER).fit().balance()["weighted"].abs().max() > 0.1


def test_sensitivity_refits_at_each_gap(data):
    options = {"cov_kwds": {"groups": data["unit"] // 2}}
    res = by_pairs(data).fit(**options)
    table = res.sensitivity()
    assert list(table.index.unique("gap")) == list(range(2, 9))
    for gap in (3, 7):
        want = by_pairs(data, gap=gap).fit(**options).effects(0.1)
        assert_allclose(res.sensitivity(gap, alpha=0.1).loc[gap], want)
    ax = res.plot(kind="gaps").axes[0]
    drawn = ax.containers[0][0].get_ydata().astype(float)
    assert_allclose(drawn, table.xs("d", level="term")["estimate"])
