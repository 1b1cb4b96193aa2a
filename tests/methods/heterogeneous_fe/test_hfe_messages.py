import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte

FORMULA = "y ~ d + x1 + x2 | unit + time | w + x1"


@pytest.fixture(scope="module")
def data():
    frame = pte.simulate.sakaguchi(1500, 3, rng=1)
    frame.attrs = {}
    return frame


def warned(model, **options):
    with pytest.warns(pte.PanelWarning) as caught:
        res = model.fit(**options)
    return res, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, {"d": lambda f: f.unit % 2}, "no movers"),
        (FORMULA, {"y": 2.0}, "'y' is constant"),
        (
            FORMULA,
            {"d": lambda f: f.d * (f.time == 2)},
            "two treated rows.*common_slopes",
        ),
        (FORMULA, {"d": lambda f: f.d * (f.time > 1)}, "effect of '1'.* treated rows"),
        (FORMULA, {"x2": lambda f: f.x2 * f.d}, "'x2'.* untreated rows.*Remove"),
        (FORMULA, {"y": lambda f: (1 - f.d) * f.w}, "gamma is zero"),
        (FORMULA, {"y": lambda f: f.d * f.w}, "do not predict"),
        (FORMULA, {"d": lambda f: f.d.where(f.unit == 1, f.unit % 2)}, "movers"),
        ("y ~ d | unit + time", {}, "no instrument.*second bar"),
        ("y ~ d + x1 | unit + time | w", {"w": 0.1}, "no instrument"),
    ],
)
def test_hopeless_designs(data, formula, change, message):
    with pytest.raises(pte.IdentificationError, match=message):
        pte.hfe(formula, data.assign(**change)).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
def test_tiny_samples_end_in_our_error_or_a_warning(method):
    for units in range(2, 40, 5):
        data = pte.simulate.sakaguchi(units, 3, rng=units)
        try:
            res = pte.hfe(FORMULA, data).fit(method=method)
        except pte.IdentificationError:
            continue
        assert np.isfinite(res.bse).all()
        assert "Warning:" in str(res.summary())


def test_weak_instruments(data):
    noise = np.random.default_rng(0).normal(size=3000)
    short = data[data.time < 3].assign(z=noise)
    res, text = warned(pte.hfe("y ~ d + x1 + x2 | unit + time | z", short))
    assert "Weak instruments" in text
    assert res.first_stage_f < 10
    assert res.plot(kind="gamma").axes


@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
def test_gamma_near_zero(method):
    """The iterated estimate here is far from zero by its own standard error."""
    data = pte.simulate.sakaguchi(800, gamma=0.05, rng=3)
    assert "near zero" in warned(pte.hfe(FORMULA, data), method=method)[1]


def test_a_slope_that_one_unit_decides(data):
    treated = data.groupby("unit")["d"].transform("sum")
    rows = [(treated == 3).idxmax(), (treated == 0).idxmax()]
    model = pte.hfe(FORMULA, data.assign(x2=data.index.isin(rows) * 1.0))
    res, text = warned(model, method="iterated")
    assert "treated slope on 'x2' rests on" in text
    assert res.converged


def test_collinear_terms_are_named_and_dropped(data):
    clean = pte.hfe(FORMULA, data).fit()
    extra = data.assign(age=data.unit % 7 + data.time, twice=2 * data.w)
    formula = "y ~ d + x1 + age + x2 | unit + time | w + twice + x1"
    res, text = warned(pte.hfe(formula, extra))
    assert "'age'" in text
    assert "'twice'" in text
    assert_allclose(res.params, clean.params, 1e-8)


def test_fewer_clusters_than_moments(data):
    model = pte.hfe(FORMULA, data)
    res, text = warned(model, cov_kwds={"groups": data.unit % 12})
    assert "weight matrix is by unit" in text
    assert_allclose(res.params, model.fit().params)
    assert res.jtest().statistic != model.fit().jtest().statistic
    res, _ = warned(model, cov_kwds={"groups": data.unit % 3})
    for test in (res.jtest, res.gamma_confidence_set):
        with pytest.raises(pte.IdentificationError, match="too few clusters"):
            test()
    _, text = warned(model, cov_kwds={"groups": data.unit % 30}, sandwich="robust")
    assert "30 clusters of movers" in text


def test_no_convergence(data, monkeypatch):
    monkeypatch.setattr("statsmodels_panelte.solvers.gmm._MAX_UPDATES", 1)
    res, text = warned(pte.hfe(FORMULA, data), method="iterated")
    assert "did not converge" in text
    assert not res.converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"gamma": 0}, "`gamma` must be"),
        (FORMULA, {"pooled": "yes"}, "True or False"),
        (FORMULA, {"instruments": "w"}, "no option 'instruments'"),
        ("y ~ d + x1 | unit", {}, "needs to know the periods"),
        ("y ~ d + x1 | time", {"unit": "unit"}, "always has a unit effect"),
        ("y ~ x1 | unit + time", {}, "binary"),
    ],
)
def test_bad_options(data, formula, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.hfe(formula, data, **options)


def test_a_grid_past_the_limit_is_refused():
    data = pte.simulate.sakaguchi(51_000, rng=0).assign(time=np.arange(102_000) % 3000)
    with pytest.raises(pte.PanelDataError, match="pooled=True"):
        pte.hfe("y ~ d + x1 | unit | w", data, time="time").fit()
    assert (
        pte.hfe("y ~ d + x1 | unit | w", data, time="time", pooled=True).fit().converged
    )


def test_results_that_an_option_rules_out(data):
    model = pte.hfe(FORMULA, data, gamma=3, common_slopes=True, intercepts=False)
    with pytest.raises(pte.PanelDataError, match="`method` must be"):
        model.fit(method="bfgs")
    res = model.fit()
    assert list(res.params.index[3:5]) == ["beta[x1]", "beta[x2]"]
    assert not hasattr(res, "first_stage_f")
    for result, message in (
        (res.heterogeneity_test, "fixed at 3"),
        (res.gamma_confidence_set, "fixed at 3"),
        (res.slope_differences, "common_slopes"),
        (res.intercepts, "intercepts=False"),
        (lambda: res.effects(population="stayers"), "`population` must be"),
    ):
        with pytest.raises(pte.PanelDataError, match=message):
            result()


def test_a_product_with_the_treatment_made_beforehand(data):
    frame = data.assign(dx=data.d * data.x1)
    model = pte.hfe("y ~ d + x1 + dx | unit + time | w", frame, common_slopes=True)
    assert "'dx' varies in one arm only" in warned(model)[1]


@pytest.mark.parametrize(
    ("outcome", "term"), [("y", "unit_mean(y)"), ("np.arcsinh(y)", "y")]
)
def test_an_instrument_built_from_the_outcome(data, outcome, term):
    model = pte.hfe(f"{outcome} ~ d + x1 + x2 | unit + time | w + {term}", data)
    assert f"{term!r} is built from the outcome" in warned(model)[1]


def test_no_intercept_in_the_formula_is_not_ignored(data):
    with pytest.raises(pte.PanelDataError, match="intercepts=False"):
        pte.hfe("y ~ 0 + d + x1 | unit + time | w", data)


@pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
@pytest.mark.parametrize("seed", [1, 18, 29, 36])
def test_a_continuously_updated_search_that_runs_off_is_refused(seed):
    frame = pte.simulate.sakaguchi(20, 3, rng=seed)
    model = pte.hfe("y ~ d + x1 | unit + time | w + x1", frame)
    with pytest.raises(pte.IdentificationError, match="no clear minimum.*two-step"):
        model.fit(method="cue", sandwich="robust")
    assert model.fit(method="two-step").params.abs().max() < 1e3
