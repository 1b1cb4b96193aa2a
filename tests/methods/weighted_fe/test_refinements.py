"""Weightings, the bias correction, the two directions of switch, and their pictures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit, logsumexp, softmax
from statsmodels.genmod.families import Binomial

import statsmodels_panelte as pte
from statsmodels_panelte.methods.weighted_fe.matching import neighbors
from tests.panels import RAW, flat, quiet, random_panel, warned

TWO = "y ~ d | unit + time"
MATCHED = f"{TWO} | x + z"


def confounded(units, periods=5, seed=0):
    """X draws units into treatment, keeps them there, and moves the trend. The effect is 1."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, units, periods))
    d = rng.random(x.shape) < 0.5
    for t in range(1, periods):
        d[:, t] = rng.random(units) < expit(-1.5 + 3 * d[:, t - 1] + 0.7 * x[:, t])
    unit, time = np.indices(x.shape)
    y = np.cumsum(x + noise / 2, axis=1) + d
    columns = {"unit": unit, "time": time, "y": y, "d": 1 * d, "x": x, "z": z}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(w=rng.uniform(0.5, 2, len(frame)))


def steps(frame, horizon=0):
    """List the steps from t - 1 to t that have an outcome at the horizon."""
    keys = ["unit", "time"]
    rows = frame.merge(frame.assign(time=frame.time + 1), on=keys, suffixes=("", "0"))
    later = frame[[*keys, "y"]].assign(time=frame.time - horizon)
    rows = rows.merge(later.rename(columns={"y": "later"}), on=keys)
    return rows.assign(change=rows.later - rows.y0, switch=1 * (rows.d != rows.d0))


def by_odds(rows):
    fit = smf.glm(
        "switch ~ y0 + x + z + C(time)", rows, family=Binomial(), var_weights=rows.w0
    ).fit()
    return lambda switchers, controls: (
        controls.w0 * np.exp(fit.predict(controls, which="linear"))
    )


def by_entropy(switchers, controls):
    names = ["y0", "x", "z"]
    gaps = controls[names].to_numpy() - np.average(switchers[names], 0, switchers.w0)
    base = np.log(controls.w0.to_numpy())
    tilt = optimize.minimize(
        lambda b: logsumexp(base + gaps @ b),
        np.zeros(3),
        jac=lambda b: softmax(base + gaps @ b) @ gaps,
        tol=1e-11,
    ).x
    return softmax(base + gaps @ tilt)


@pytest.mark.parametrize("refine", ["weighting", "entropy"])
def test_weightings_against_a_loop(refine):
    frame = confounded(500).sample(frac=0.95, random_state=0)
    options = {"estimand": "ate", "leads": 1, "balanced": False, "weights": "w"}
    with quiet():
        res = pte.wfe(MATCHED, frame, refine=refine, **options).fit()
    for horizon in (0, 1):
        effects, mass = [], []
        for was, rows in steps(frame, horizon).groupby("d0"):
            weigh = by_odds(rows) if refine == "weighting" else by_entropy
            for time, cell in rows.groupby("time"):
                switchers, controls = cell[cell.switch == 1], cell[cell.switch == 0]
                shares = weigh(switchers, controls)
                usual = np.average(controls.change, weights=shares)
                effects += list((switchers.change - usual) * (1 - 2 * was))
                mass += list(switchers.w0)
                if (horizon, time) == (0, 2):
                    found = res.matched_set(switchers.unit.iloc[0], time)
                    found = found.set_index("unit").weight[controls.unit]
                    assert_allclose(found, shares / shares.sum(), rtol=1e-5)
        expected = np.average(effects, weights=mass)
        assert res.params[f"d[{horizon}]"] == pytest.approx(expected, rel=1e-6)


def test_entropy_pools_the_comparisons_that_cannot_be_balanced_alone():
    frame = confounded(90, periods=8)
    model = pte.wfe(
        MATCHED, frame, refine="entropy", lags=2, estimand="ate", weights="w"
    )
    res = model.fit()
    assert "comparisons are balanced together" in flat(res.summary())
    assert_allclose(res.balance().std_diff_after, 0, atol=1e-9)
    assert res.balance().std_diff_before.abs().max() > 0.3
    unit = res.influence.d.abs().idxmax()
    nudged = frame.assign(w=frame.w * (1 + 1e-5 * (frame.unit == unit)))
    moved = pte.wfe(
        MATCHED, nudged, refine="entropy", lags=2, estimand="ate", weights="w"
    )
    slope = (moved.fit().params["d"] - res.params["d"]) / 1e-5
    assert slope == pytest.approx(res.influence.d[unit], rel=1e-3)


def test_entropy_at_and_past_the_edge_of_the_controls():
    frame = confounded(200)
    switches = frame.groupby("unit").d.diff() == 1
    edge = frame.assign(z=(frame.z > 0) & ~switches, same=frame.time / 7)
    res = pte.wfe(f"{MATCHED} + same", edge, refine="entropy").fit()
    assert_allclose(res.balance().std_diff_after, 0, atol=1e-9)
    apart = frame.assign(z=frame.z + 20 * switches)
    with pytest.raises(pte.IdentificationError, match="outside the controls' range"):
        pte.wfe(MATCHED, apart, refine="entropy").fit()
    with quiet():
        assert pte.wfe(MATCHED, apart, refine="synthetic").fit().bse["d"] > 0


@pytest.mark.parametrize("refine", ["propensity", "weighting", "entropy"])
def test_directions_of_switch_are_refined_apart(refine):
    frame = confounded(1500)
    with quiet():
        att, art, ate = (
            pte.wfe(MATCHED, frame, refine=refine, estimand=estimand).fit()
            for estimand in ("att", "art", "ate")
        )
    on, off = (len(res.switcher_effects()) for res in (att, art))
    assert ate.params["d"] == pytest.approx(
        (on * att.params["d"] - off * art.params["d"]) / (on + off)
    )
    assert ate.params["d"] == pytest.approx(1, abs=0.06)
    for direction, res in (("on", att), ("off", art)):
        assert_allclose(
            ate.balance().xs(direction, level="switch"), res.balance(), atol=1e-8
        )


def test_balance_covers_the_outcomes_changes():
    frame = confounded(300, periods=7)
    res = pte.wfe(TWO, frame, lags=2, placebo=3).fit()
    table = res.balance()
    assert list(table.index[2:]) == ["diff(lag(y, 1))", "diff(lag(y, 2))"]
    assert_allclose(table, pd.concat(map(res.balance, table.index)))
    gap = table.treated - table.control
    assert gap["diff(lag(y, 1))"] == pytest.approx(-res.params["d[-2]"])


@pytest.mark.parametrize("refine", ["mahalanobis", "propensity", "synthetic"])
def test_adjust_is_abadie_and_imbens_correction(refine):
    frame = confounded(60, 4)
    with quiet():
        plain, res = (
            pte.wfe(MATCHED, frame, refine=refine, weights="w", adjust=adjust).fit()
            for adjust in (False, True)
        )
    rows = steps(frame).query("d0 == 0").set_index(["unit", "time"], drop=False)
    switchers = rows[rows.switch == 1]
    sets = [
        plain.matched_set(*key).set_index(["unit", "time"]) for key in switchers.index
    ]
    uses = pd.concat([s.weight * w for s, w in zip(sets, switchers.w0, strict=True)])
    uses = uses.groupby(level=[0, 1]).sum()
    fit = smf.wls(
        "change ~ y0 + x + z + C(time)", rows.loc[uses.index], weights=uses
    ).fit()
    left = rows.change - fit.predict(rows)
    effects = left[switchers.index] - [left[s.index] @ s.weight for s in sets]
    assert_allclose(res.switcher_effects().d, effects, atol=1e-7)
    assert res.params["d"] == pytest.approx(np.average(effects, weights=switchers.w0))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MATCHED, {"refine": "mahalanobis"}),
        ("y ~ d + z | unit + time | x", {"refine": "mahalanobis"}),
        ("step ~ d | unit | x + z", {"design": "nearest"}),
    ],
)
def test_matching_bias_is_warned_of_and_the_cure_works(formula, options):
    frame = confounded(800)
    noise = np.random.default_rng(1).normal(size=len(frame))
    frame["step"] = frame.d + frame.x + noise / 4
    res = pte.wfe(formula, frame, adjust=True, **options).fit()
    with warned("would move 'd' by .* adjust=True"):
        plain = pte.wfe(formula, frame, **options).fit()
    assert abs(res.params["d"] - 1) < 3 * res.bse["d"]
    with warned(f"by {res.params['d'] - plain.params['d']:.3g}, "):
        plain.model.fit()


@pytest.mark.parametrize(
    ("third", "options"),
    [
        ("x", {"lags": 3, "refine": "entropy"}),
        ("x", {"lags": 3, "refine": "synthetic", "adjust": True}),
        ("lags(y, 2, 3)", {"refine": "weighting"}),
        ("diff(lag(y)) + lag(y, 3)", {"refine": "mahalanobis"}),
    ],
)
def test_placebos_on_what_was_matched_are_marked(third, options):
    frame = confounded(150, periods=8)
    with warned(r"placebos 'd\[-3\]', 'd\[-2\]' are on outcomes .* them out.$"):
        res = pte.wfe(f"{TWO} | {third}", frame, placebo=5, **options).fit()
    assert (res.bse > 0.01).all()
    if options.get("lags"):  # these two balance exactly
        assert_allclose(res.params[["d[-3]", "d[-2]"]], 0, atol=1e-9)
        with quiet():
            again = res.get_robustcov_results("cluster-crv3", groups=frame.unit % 3)
        assert (again.pvalues[["d[-3]", "d[-2]"]] > 0.999).all()
    free = res.wald_test(np.eye(len(res.params))[:2])
    assert res.pretrend_test().pvalue == pytest.approx(free.pvalue)


@pytest.mark.parametrize("seed", range(12))
def test_refinements_combine_with_the_other_options(seed):
    """The switches' own estimates come from their matched sets, whatever else is asked."""
    rng = np.random.default_rng(seed)
    frame = confounded(160, 7, seed).sample(frac=0.95, random_state=0)
    frame["half"] = frame.unit % 2
    refine = ["mahalanobis", "propensity", "synthetic", "weighting", "entropy"][
        seed % 5
    ]
    options = {
        "estimand": str(rng.choice(["att", "art", "ate"])),
        "lags": rng.integers(1, 3),
        "controls": str(rng.choice(["any", "not_yet"])),
        "balanced": rng.random() < 0.5,
        "stable": rng.random() < 0.3,
        "weights": "w" if rng.random() < 0.5 else None,
    }
    formula = f"y ~ d | unit + {rng.choice(['time', 'half:time'])} | x"
    with quiet():
        res, scaled = (
            pte.wfe(formula, data, leads=1, placebo=3, refine=refine, **options).fit()
            for data in (
                frame,
                frame[::-1].assign(y=lambda f: 1e4 * f.y + 1e6 * f.time),
            )
        )
    if refine not in ("mahalanobis", "synthetic"):  # whose distances pool the periods
        assert_allclose(scaled.conf_int() / 1e4, res.conf_int(), rtol=1e-5)
    table, y = res.switcher_effects(), frame.set_index(["unit", "time"]).y
    for name in res.params.index:
        own = table[table[name].notna()]
        mean = np.average(own[name], weights=own.get("weight"))
        assert mean == pytest.approx(res.params[name], abs=1e-9)
    for (unit, time), effect in table["d[0]"].dropna().head(3).items():
        controls = res.matched_set(unit, time).set_index("unit").weight
        change = y.xs(time, level="time") - y.xs(time - 1, level="time")
        gap = change[unit] - change[controls.index] @ controls
        assert abs(effect) == pytest.approx(abs(gap))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (TWO, {"adjust": True}, "`adjust` does not apply without `refine`"),
        (TWO, {"refine": "entropy", "adjust": True}, "weights all the controls"),
        (TWO, {"refine": "weighting", "neighbors": 5}, "weights all the controls"),
        ("y ~ d | unit", {"adjust": True}, "`adjust` does not apply to design"),
        (TWO, {"refine": "mahalanobis", "adjust": "yes"}, "`adjust` must be"),
    ],
)
def test_options_that_do_not_fit_are_refused(formula, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.wfe(formula, random_panel(0), **options)


@pytest.mark.parametrize(
    ("refine", "reason"),
    [("entropy", "No weights give"), ("weighting", "Perfect separation")],
)
def test_a_horizon_or_level_that_cannot_be_weighted_is_left_out(refine, reason):
    frame = confounded(120)
    start = np.select([frame.unit == 0, frame.unit < 40], [1, 3], 9)
    frame = frame.assign(d=frame.time >= start, z=frame.z + 9 * (frame.unit == 0))
    with warned(f"Horizon 2 is left out. {reason}"):
        res = pte.wfe(
            MATCHED, frame, refine=refine, leads="all", controls="never"
        ).fit()
    assert list(res.params.index) == ["d[0]", "d[1]"]
    apart = (frame.unit == 0) | (frame.unit > 90)
    with warned(f"no estimate for .*=True. {reason}"):
        res = pte.wfe(MATCHED, frame, refine=refine, moderator=apart).fit()
    same = pte.wfe(MATCHED, frame[~apart], refine=refine).fit()
    assert_allclose(res.balance(), same.balance(), atol=1e-9)


def test_matching_on_the_outcome_at_the_switch_is_warned_of():
    frame = confounded(200)
    with warned(r"'diff\(y\)' already holds the effect.* lag\(\)"):
        pte.wfe(f"{TWO} | diff(y)", frame, refine="weighting").fit()
    pte.wfe(f"{TWO} | lag(diff(y))", frame, refine="weighting").fit()


def test_adjust_needs_more_controls_than_variables():
    frame = confounded(30, 3).assign(d=lambda f: (f.unit < 2) & (f.time == 2))
    with pytest.raises(pte.IdentificationError, match="Raise `neighbors`"):
        pte.wfe(MATCHED, frame, refine="mahalanobis", neighbors=1, adjust=True).fit()


def lines(figure):
    return [line for line in figure.axes[0].lines if line.get_marker() != "None"]


def test_pictures_show_the_tables():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    frame = confounded(200, 8)
    options = {"leads": 2, "placebo": 3, "balanced": False, "controls": "not_yet"}
    res = pte.wfe(MATCHED, frame, refine="weighting", **options).fit(cov_kwds=RAW)
    switchers, controls, _ = lines(res.plot(kind="paths"))
    gap = pd.Series(switchers.get_ydata() - controls.get_ydata(), switchers.get_xdata())
    assert_allclose(gap[[-3, -2, 0, 1, 2]] - gap[-1], res.params)
    before, after, *_ = lines(res.plot(kind="balance"))
    table = pd.concat(res.balance(f"lag(y, {k})") for k in (4, 3, 2, 1))
    assert_allclose(before.get_ydata(), table.std_diff_before)
    assert_allclose(after.get_ydata(), table.std_diff_after)
    lagged = pte.wfe(f"{TWO} | lag(x, 2)", frame, refine="entropy").fit()
    after = lines(lagged.plot(kind="balance"))[3]
    assert list(after.get_xdata()[np.abs(after.get_ydata()) < 1e-9]) == [-2]
    within = pte.wfe("y ~ d + x | unit", frame).fit()
    assert_allclose(
        lines(within.plot(kind="balance"))[1].get_xdata(),
        within.balance().std_diff_after,
    )
    with pytest.raises(pte.PanelDataError, match="Fit design='did'"):
        within.plot(kind="paths")
    with pytest.raises(pte.PanelDataError, match="has neither"):
        pte.wfe("y ~ d | unit", frame).fit().plot(kind="balance")
    pyplot.close("all")


@pytest.mark.parametrize("refine", ["mahalanobis", "synthetic", "entropy"])
def test_identical_controls_count_alike_whatever_their_names(refine):
    frame = confounded(600).assign(y=lambda f: 1.0 * (f.y > 0), x=lambda f: f.x > 0)
    renamed = frame.assign(unit=np.random.default_rng(0).permutation(600)[frame.unit])
    first, second, exact = (
        pte.wfe(f"{TWO} | x", data, refine=how).fit()
        for data, how in [(frame, refine), (renamed, refine), (frame, "mahalanobis")]
    )
    assert_allclose(first.conf_int(), second.conf_int())
    if refine == "synthetic":
        assert first.params["d"] == pytest.approx(exact.params["d"], abs=1e-5)


def test_blocks_of_work_change_nothing(monkeypatch):
    frame = confounded(100)
    models = [
        pte.wfe(MATCHED, frame, refine="synthetic"),
        pte.wfe(MATCHED, frame, refine="mahalanobis"),
        pte.wfe("y ~ d | time | x + z", frame, unit="unit", design="nearest"),
    ]
    with quiet():
        whole = [model.fit().conf_int() for model in models]
        monkeypatch.setattr(neighbors, "_BLOCK_CELLS", 500)
        assert_allclose([model.fit().conf_int() for model in models], whole)
        monkeypatch.setattr(neighbors, "_FEW_DONORS", 0)
        assert_allclose(models[2].fit().conf_int(), whole[2])
