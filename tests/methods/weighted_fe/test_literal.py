"""Each design against a loop over its matched sets, and the paper's theorems."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.genmod.families import Binomial

import statsmodels_panelte as pte
from statsmodels_panelte.solvers.simplex import RIDGE, simplex_weights
from tests.panels import RAW, random_panel, repeated

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning"),
]
seeds = st.integers(0, 10**6)
TWO = "y ~ d | unit + time"
ARMS = {"ate": (0, 1), "att": (1,), "atc": (0,)}


def fitted(formula, frame, **options):
    try:
        return pte.wfe(formula, frame, **options).fit()
    except pte.IdentificationError:
        assume(False)


def equation_12(frame, matched, arms=(0, 1)):
    effects = []
    for _, row in frame[frame.d.isin(arms)].iterrows():
        rows = matched(row)
        if len(rows):
            effects.append(
                ((2 * row.d - 1) * (row.y - np.average(rows.y, weights=rows.w)), row.w)
            )
    return np.average([e for e, _ in effects], weights=[w for _, w in effects])


def assert_theorem_1(res, frame, effect="unit"):
    """Stock WLS with dummies and the reported weights gives the same coefficients."""
    used = frame[res.weights > 0]
    formula = f"y ~ {' + '.join(res.params.index)} + C({effect})"
    wls = smf.wls(formula, used, weights=res.weights[used.index]).fit()
    assert_allclose(res.params, wls.params[res.params.index], atol=1e-9)


@given(seeds, st.sampled_from(list(ARMS)), st.sampled_from(["unit", "time"]))
def test_within(seed, estimand, effect):
    frame = random_panel(seed)
    options = {"unit": "unit", "time": "time", "weights": "w", "estimand": estimand}
    res = fitted(f"y ~ d | {effect}", frame, **options)

    def matched(row):
        return frame[(frame[effect] == row[effect]) & (frame.d != row.d)]

    assert res.params["d"] == pytest.approx(equation_12(frame, matched, ARMS[estimand]))
    assert_theorem_1(fitted(f"y ~ d + x | {effect}", frame, **options), frame, effect)


@given(seeds, st.sampled_from(list(ARMS)))
def test_nearest_shares_ties(seed, estimand):
    frame = random_panel(seed, periods=9).round({"x": 0, "z": 0})
    res = fitted(
        "y ~ d | unit | x + z", frame, design="nearest", estimand=estimand, weights="w"
    )
    precision = np.linalg.inv(np.cov(frame[["x", "z"]].T, aweights=frame.w))

    def matched(row):
        rows = frame[(frame.unit == row.unit) & (frame.d != row.d)]
        gaps = (rows[["x", "z"]] - row[["x", "z"]]).to_numpy()
        distance = ((gaps @ precision) * gaps).sum(axis=1)
        return rows[np.isclose(distance, distance.min(initial=np.inf))]

    assert res.params["d"] == pytest.approx(equation_12(frame, matched, ARMS[estimand]))
    assert_theorem_1(res, frame)


@given(seeds)
def test_own_sets(seed):
    frame = random_panel(seed)
    unit, d = frame.unit.to_numpy(), frame.d.to_numpy()
    allowed = (unit[:, None] == unit) & (d[:, None] != d)
    links = allowed & (np.random.default_rng(seed).random(allowed.shape) < 0.4)
    res = fitted(
        "y ~ d | unit", frame, matched_sets=sparse.csr_array(links), weights="w"
    )
    assert res.params["d"] == pytest.approx(
        equation_12(frame, lambda row: frame[links[row.name]])
    )
    assert_theorem_1(res, frame)


@given(seeds, st.sampled_from(["ate", "att", "art"]))
def test_before_after_is_equation_18(seed, estimand):
    frame = random_panel(seed)
    pairs = frame.merge(
        frame.assign(time=frame.time + 1), on=["unit", "time"], suffixes=("", "0")
    )
    change = pairs.d - pairs.d0
    weights = (
        pairs.w * {"ate": change != 0, "att": change > 0, "art": change < 0}[estimand]
    )
    res = fitted(
        "y ~ d | unit",
        frame,
        time="time",
        design="before_after",
        estimand=estimand,
        weights="w",
    )
    effects = (pairs.y - pairs.y0) * (change if estimand == "ate" else 1)
    assert res.params["d"] == pytest.approx(np.average(effects, weights=weights))


def literal_did(
    frame, estimand="att", lags=1, leads=0, stable=False, horizon=0, choose=None
):
    y, d = (
        frame.pivot(index="unit", columns="time", values=v).reindex(
            columns=range(-9, 20)
        )
        for v in "yd"
    )
    mass, effects = frame.groupby("unit").w.first(), []
    for t in range(frame.time.max() + 1):
        ready = y.loc[:, t - 1 : t + leads].notna().all(axis=1) & y[t + horizon].notna()
        ready &= d.loc[:, t - lags : t].notna().all(axis=1)
        if stable:
            ready &= d.loc[:, t : t + leads].nunique(axis=1) == 1
        for i in y.index[ready & (d[t] != d[t - 1])]:
            if estimand != "ate" and d.at[i, t] != (estimand == "att"):
                continue
            same = (d.loc[:, t - lags : t - 1] == d.loc[i, t - lags : t - 1]).all(
                axis=1
            )
            controls = y.index[ready & same & (d[t] == d[t - 1])]
            controls = controls if choose is None else choose(y, i, t, controls)
            if len(controls):
                change = y[t + horizon] - y[t - 1]
                gap = change[i] - np.average(change[controls], weights=mass[controls])
                effects.append(
                    (gap * (2 * d.at[i, t] - 1 if estimand == "ate" else 1), mass[i])
                )
    return np.average([e for e, _ in effects], weights=[w for _, w in effects])


@given(
    seeds,
    st.sampled_from(["att", "art", "ate"]),
    st.integers(1, 3),
    st.integers(0, 2),
    st.booleans(),
)
def test_did(seed, estimand, lags, leads, stable):
    frame = random_panel(seed, units=30, periods=7, gaps=0.05)
    frame.loc[frame.index[::15], "y"] = np.nan  # history is still read from these rows
    options = {
        "estimand": estimand,
        "lags": lags,
        "leads": leads,
        "stable": stable and leads > 0,
    }
    res = fitted(TWO, frame, weights="w", placebo=lags > 1, **options)
    horizons = [*range(-lags, -1), *range(leads + 1)]
    assert_allclose(
        res.params,
        [literal_did(frame, horizon=h, **options) for h in horizons],
        atol=1e-10,
    )


@given(seeds, st.sampled_from([0.0, 1.0, 2.5]))
def test_caliper(seed, caliper):
    frame = random_panel(seed, units=25).round({"y": 0})
    res = fitted(TWO, frame, caliper=caliper, weights="w")

    def choose(y, i, t, controls):
        return controls[(y.loc[controls, t - 1] - y.at[i, t - 1]).abs() <= caliper]

    assert res.params["d"] == pytest.approx(literal_did(frame, choose=choose))


@pytest.mark.parametrize("refine", ["mahalanobis", "propensity"])
def test_nearest_controls(refine):
    frame = random_panel(3, units=80, gaps=0)
    res = pte.wfe(f"{TWO} | x", frame, refine=refine, neighbors=3, weights="w").fit()
    rows = frame.merge(
        frame.assign(time=frame.time + 1), on=["unit", "time"], suffixes=("", "0")
    )
    rows = rows[rows.d0 == 0].set_index(["unit", "time"], drop=False)
    features = rows[["y0", "x"]]
    if refine == "mahalanobis":
        features = features @ np.linalg.cholesky(
            np.linalg.inv(np.cov(features.T, aweights=rows.w))
        )
    else:
        family = Binomial()
        logit = smf.glm(
            "d ~ y0 + x + C(time)", rows, family=family, freq_weights=rows.w
        ).fit()
        features = (features @ logit.params[["y0", "x"]]).to_frame()

    def choose(y, i, t, controls):
        at = features.xs(t, level="time")
        return ((at.loc[controls] - at.loc[i]) ** 2).sum(axis=1).nsmallest(3).index

    assert res.params["d"] == pytest.approx(literal_did(frame, choose=choose))


@given(seeds, st.integers(1, 5), st.integers(1, 12))
def test_simplex_weights_solve_their_problem(seed, features, donors):
    gaps = np.random.default_rng(seed).normal(0.5, 1, (donors, features))
    weights = simplex_weights(gaps[None], np.ones((1, donors), dtype=bool))[0]
    # Solve exactly on their support. It is the optimum if no other donor would help.
    gram, used = gaps @ gaps.T + RIDGE * np.eye(donors), weights > 0
    expected = np.zeros(donors)
    expected[used] = np.linalg.solve(gram[used][:, used], np.ones(used.sum()))
    expected /= expected.sum()
    assert (expected >= 0).all()
    assert ((gram @ expected)[~used] >= expected @ gram @ expected).all()
    assert_allclose(weights, expected, atol=1e-5)


def test_synthetic_control_of_one_treated_unit():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(21, 3)) @ rng.normal(size=(3, 14)).cumsum(axis=1) + rng.normal(
        0, 0.05, (21, 14)
    )
    y[0] = 0.6 * y[1] + 0.4 * y[2] + 30 * (np.arange(14) >= 12)
    unit, time = (index.ravel() for index in np.indices(y.shape))
    frame = pd.DataFrame(
        {"unit": unit, "time": time, "y": y.ravel(), "d": (unit == 0) & (time >= 12)}
    )
    options = {"lags": 12, "leads": 1, "refine": "synthetic"}
    res = pte.wfe(TWO, frame, **options).fit()
    assert_allclose(res.params, 30, atol=0.02)
    assert_allclose(
        res.matched_set(0, 12).set_index("unit").weight[[1, 2]], [0.6, 0.4], atol=0.02
    )
    assert res.cov_type == "placebo"
    assert_allclose(res.placebo_pvalues(), 1 / 21)
    # Each placebo is the estimate for that control, had it been the one treated.
    scale = y[:, :12].std(axis=0)
    placebos = []
    for j in range(1, 21):
        others = np.delete(y, [0, j], axis=0)
        weights = simplex_weights(
            ((others - y[j])[:, :12] / scale)[None], np.ones((1, 19), bool)
        )[0]
        gap = y[j] - weights @ others
        placebos.append(gap[12] - gap[11])
    assert res.bse["d[0]"] == pytest.approx(
        np.sqrt(np.mean(np.square(placebos))), rel=1e-5
    )
    with pytest.raises(pte.PanelDataError, match="placebo standard errors only"):
        res.get_robustcov_results("bootstrap")


def assert_two_way_identity(res, frame):
    """Theorem 2 and Proposition 6: the weighted means of d are 1/2, so W gives the estimate."""
    weights = res.weights
    for effect in ("unit", "time"):
        assert_allclose(
            (weights * (frame.d - 0.5)).groupby(frame[effect]).sum(), 0, atol=1e-9
        )
    slope = (weights * (frame.d - 0.5)) @ frame.y / (weights @ (frame.d - 0.5) ** 2)
    assert res.params["d"] == pytest.approx(slope)


@given(seeds, st.sampled_from(["att", "ate"]))
def test_theorem_2(seed, estimand):
    frame = random_panel(seed)
    assert_two_way_identity(fitted(TWO, frame, estimand=estimand, weights="w"), frame)


@given(seeds, st.sampled_from([0, 0.2]))
def test_proposition_6(seed, gaps):
    frame = random_panel(seed, units=7, periods=5, gaps=gaps)
    res = fitted(TWO, frame, design="twoway")
    cell = {(row.unit, row.time): row for row in frame.itertuples()}
    effects = []
    for (i, t), row in cell.items():
        own = [s for (j, s), other in cell.items() if j == i and other.d != row.d]
        peers = [j for (j, s), other in cell.items() if s == t and other.d != row.d]
        corners = [(j, s) for j in peers for s in own if (j, s) in cell]
        if corners:
            missing = np.mean(
                [cell[i, s].y + cell[j, t].y - cell[j, s].y for j, s in corners]
            )
            k = 1 + np.mean([cell[corner].d == row.d for corner in corners])
            effects.append((2 * row.d - 1) * (row.y - missing) / k)
    assert res.params["d"] == pytest.approx(np.mean(effects))
    assert_two_way_identity(res, frame)


def test_twoway_influence_is_the_derivative_in_each_units_weight():
    frame = random_panel(1, units=10)
    formula = "y ~ d + x | unit + time"
    res = pte.wfe(formula, frame, design="twoway", weights="w").fit()
    plain = pte.fe(formula, frame, weights="w").fit()
    assert res.params["x"] == pytest.approx(plain.params["x"])
    for unit in res.influence.index:
        nudged = frame.w * (1 + 1e-6 * (frame.unit == unit))
        moved = pte.wfe(formula, frame, design="twoway", weights=nudged).fit().params
        assert_allclose((moved - res.params) / 1e-6, res.influence.loc[unit], atol=1e-5)


DESIGNS = [
    ("y ~ d + x | unit", {}),
    ("y ~ d + x | time", {"estimand": "att"}),
    ("y ~ d + x | time", {}),
    ("y ~ d + x | unit", {"design": "before_after", "estimand": "art"}),
    ("y ~ d + x | unit | z", {"design": "nearest"}),
    ("y ~ d + x | unit + time", {"estimand": "ate"}),
    ("y ~ d + x | unit + time", {"lags": 2, "leads": 1, "placebo": True}),
    ("y ~ d + x | unit + time", {"moderator": "half"}),
    ("y ~ d + x | unit + time", {"design": "twoway"}),
]


def design_fit(frame, formula, options, **fit):
    frame = frame.assign(half=frame.region % 2)
    return pte.wfe(formula, frame, unit="unit", time="time", **options).fit(**fit)


@pytest.mark.parametrize(("formula", "options"), DESIGNS)
def test_constants_move_neither_estimates_nor_errors(formula, options):
    frame = random_panel(5, units=40)
    effects = formula.split("|")[1]
    shift = 1e3 * sum(
        np.sin(frame[name]) for name in ("unit", "time") if name in effects
    )
    first, second = (
        design_fit(f, formula, options)
        for f in (frame, frame.assign(y=frame.y + shift))
    )
    assert_allclose(second.params, first.params, atol=1e-9)
    assert_allclose(second.bse, first.bse, atol=1e-9)


@pytest.mark.parametrize(("formula", "options"), DESIGNS)
def test_resampling_equals_refitting_by_hand(formula, options):
    frame = random_panel(6, units=36, gaps=0.05)
    options = {**options, "weights": "w"}
    kwds = {"groups": "region"}
    res = design_fit(
        frame, formula, options, cov_type="cluster-crv3", cov_kwds={**kwds, **RAW}
    )
    moves = np.array(
        [
            design_fit(frame[frame.region != g], formula, options).params - res.params
            for g in range(18)
        ]
    )
    assert_allclose(res.cov_params(), moves.T @ moves, atol=1e-10)
    draws = res.get_robustcov_results(
        "bootstrap", reps=2, rng=4, **kwds
    ).bootstrap_draws
    counts = np.bincount(
        np.random.default_rng([4, 0]).integers(18, size=18), minlength=18
    )
    by_hand = design_fit(repeated(frame, pd.Series(counts), "region"), formula, options)
    assert_allclose(draws.iloc[0], by_hand.params, atol=1e-9)


def test_moderator_equals_separate_fits():
    frame = random_panel(2, units=60).assign(
        kind=lambda f: np.where(f.unit % 2, "odd", "even")
    )
    res = pte.wfe(TWO, frame, moderator="kind", leads=1).fit(cov_kwds=RAW)
    for kind, rows in frame.groupby("kind"):
        own = pte.wfe(TWO, rows, leads=1).fit(cov_kwds=RAW)
        names = [f"d[{f}][kind={kind}]" for f in (0, 1)]
        assert_allclose(res.params[names], own.params)
        assert_allclose(res.bse[names], own.bse)
