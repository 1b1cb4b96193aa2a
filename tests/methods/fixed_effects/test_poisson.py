import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.methods.fixed_effects.binary_panels import bars, simulated, with_dummies
from tests.panels import RAW, flat, quiet

pytestmark = pytest.mark.filterwarnings("ignore:Few effective clusters")


@pytest.fixture(scope="module")
def data():
    frame, rng = simulated(40, 12), np.random.default_rng(1)
    frame["pop"], frame["o"] = (
        rng.uniform(1, 5, len(frame)),
        rng.normal(size=len(frame)),
    )
    mean = frame["pop"] * np.exp(frame.x / 2 + frame.o / 3 + frame.unit % 3 - 1)
    return frame.assign(y=rng.poisson(mean * rng.gamma(2, 0.5, len(frame))))


def ours(frame, bar="| unit + time", **options):
    return pte.feglm(
        f"y ~ x + z {bar}", frame, unit="unit", family="poisson", **options
    )


def test_castle_matches_fixest(castle):
    """From fixest 0.14.2: fepois(homicide ~ post | sid + year, cluster = ~sid)."""
    with quiet():
        res = pte.feglm("homicide ~ post | sid + year", castle, family="poisson").fit()
    assert_allclose(res.params, 0.0404917, atol=1e-6)
    assert_allclose(res.bse, 0.0395871, rtol=1e-3)


@bars
@pytest.mark.parametrize("kind", ["nonrobust", "cluster"])
def test_matches_dummy_variables(data, bar, kind):
    mine = RAW if kind == "cluster" else None
    res = ours(data, bar, offset="o", exposure="pop").fit(kind, mine)
    want = sm.Poisson(data.y, with_dummies(data, bar), data.o, data["pop"]).fit(
        disp=False,
        cov_type=kind,
        **({"cov_kwds": {"groups": data.unit, **RAW}} if mine else {}),
    )
    assert_allclose(res.params, want.params[res.params.index], rtol=1e-8)
    assert_allclose(res.bse, want.bse[res.params.index], rtol=1e-6)
    for name in ("llf", "llnull", "prsquared", "aic", "bic"):
        assert_allclose(
            getattr(res, name), getattr(want, name), rtol=1e-7, err_msg=name
        )
    assert_allclose(res.fittedvalues, want.predict(), rtol=1e-7)
    assert_allclose(res.predict(data[::7]), want.predict()[::7], rtol=1e-7)
    assert_allclose(res.resid, want.resid, atol=1e-6)


def test_weights_equal_repeated_rows(data):
    res = ours(data, weights="w", exposure="pop").fit(cov_kwds=RAW)
    want = ours(data.loc[data.index.repeat(data.w)], exposure="pop").fit(cov_kwds=RAW)
    assert_allclose(res.cov_params(), want.cov_params(), rtol=1e-7)
    assert_allclose([*res.params, res.llnull], [*want.params, want.llnull])


def test_every_spelling_of_the_exposure_agrees(data):
    frame = data.assign(pop=data["pop"].mask(data.index < 3))
    want = ours(frame, exposure="pop").fit()
    assert want.nobs == len(data) - 3
    assert "The exposure is pop" in flat(want.summary())
    arrays = pte.FixedEffectsGLM(
        frame.y,
        frame[["x", "z"]],
        unit=frame.unit,
        time=frame.time,
        family=sm.families.Poisson(),
        exposure=frame["pop"].to_numpy(),
    ).fit()
    term = ours(frame, offset="np.log(pop)").fit()
    for res in (arrays, term):
        assert_allclose(res.params, want.params)
    new = frame[5:9]
    assert_allclose(term.predict(new), want.predict(new))
    with pytest.raises(pte.PanelDataError, match="pass exposure="):
        arrays.predict(new)
    assert_allclose(arrays.predict(new, exposure=new["pop"]), want.predict(new))
    assert_allclose(want.predict(new, exposure=1), want.predict(new) / new["pop"])


@bars
@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_outcome_may_have_any_units(data, bar, scale):
    res, want = ours(data.assign(y=data.y * scale), bar).fit(), ours(data, bar).fit()
    assert res.converged
    assert_allclose(res.params[["x", "z"]], want.params[["x", "z"]], rtol=1e-7)
    assert_allclose(res.bse, want.bse, rtol=1e-6)


def test_flows_of_very_unequal_size_solve_the_score_equations():
    rng = np.random.default_rng(0)
    unit, time = np.indices((40, 40)).reshape(2, -1)
    x, z, noise = rng.normal(size=(3, 1600))
    size = 4 * rng.normal(size=40)
    y = np.exp(size[unit] + size[time] + 2 * x + 2 * noise) * (rng.random(1600) < 0.6)
    frame = pd.DataFrame({"unit": unit, "time": time, "x": x, "z": z, "y": y})
    with quiet():
        res = ours(frame).fit()
    assert res.converged
    for ids in (unit, time):
        assert_allclose(res.fittedvalues.groupby(ids).sum(), frame.y.groupby(ids).sum())
    assert_allclose(res.fittedvalues @ x, y @ x)


def test_levels_that_are_all_zero_are_dropped_and_counted(data):
    empty = (data.unit == 3) | (data.time == 5)
    res = ours(data.assign(y=data.y.mask(empty, 0))).fit()
    assert res.dropped == {
        "y is always zero within unit": (data.unit == 3).sum(),
        "y is always zero within time": (empty & (data.unit != 3)).sum(),
    }
    assert_allclose(res.bse, ours(data[~empty]).fit().bse)
    with pytest.raises(pte.IdentificationError, match="always zero"):
        ours(data.assign(y=0)).fit()


@bars
@pytest.mark.parametrize("kind", ["dummy", "graded", "one row", "with x"])
def test_separation_names_the_term_and_its_cures_work(data, bar, kind):
    zero = data.y == 0
    rows = data.index == zero.idxmax() if kind == "one row" else zero & (data.z > 0)
    z = rows * (data.z**2 if kind == "graded" else 1.0) + (kind == "with x") * data.x
    frame = data.assign(z=z)
    with pytest.raises(pte.IdentificationError, match=r"Perfect separation.*'z'"):
        ours(frame, bar).fit()
    with quiet():
        assert ours(frame[~rows], bar).fit().converged
        assert pte.feglm(f"y ~ x {bar}", frame, family="poisson").fit().converged


def test_separation_by_two_effects_together(data):
    # Two blocks of the table are linked by zeros alone, and only in one direction.
    early, first = data.time < 6, data.unit < 20
    frame = data.assign(y=(data.y + 1) * (early == first))[early | ~first]
    with pytest.raises(pte.IdentificationError, match="the fixed effects together"):
        ours(frame).fit()


def test_a_term_that_varies_only_among_zeros_but_both_ways_is_no_separation(data):
    assert ours(data.assign(z=data.z * (data.y == 0))).fit().converged


@pytest.mark.parametrize(
    ("options", "message", "cure"),
    [
        ({}, "pass family='poisson'", {"family": "poisson"}),
        ({"link": "log"}, "pass family='poisson'", {"family": "poisson"}),
        (
            {"offset": "o"},
            "without family='poisson'",
            {"family": "poisson", "offset": "o"},
        ),
        (
            {"family": "poisson", "link": "logit"},
            "'log'",
            {"family": "poisson", "link": "log"},
        ),
        ({"family": "gamma"}, "'binomial', 'poisson'", {"family": "poisson"}),
        (
            {"family": "poisson", "exposure": "o"},
            "'o' is -.*subset=.*offset=",
            {"family": "poisson", "exposure": "o", "subset": "positive"},
        ),
    ],
)
def test_bad_options_name_a_cure_that_works(data, options, message, cure):
    frame = data.assign(positive=data.o > 0)
    with pytest.raises(pte.PanelDataError, match=message):
        pte.feglm("y ~ x | unit", frame, **options)
    assert pte.feglm("y ~ x | unit", frame, **cure).fit().converged


def test_a_negative_outcome_is_refused(data):
    with pytest.raises(pte.PanelDataError, match="zero or more, but it holds -1"):
        ours(data.assign(y=data.y - 1))
