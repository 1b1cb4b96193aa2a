"""Each message's advice, followed on the input that drew it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import statsmodels_panelte as pte
from statsmodels_panelte.methods.marginal_structural.pairs import logit as pair_logit
from statsmodels_panelte.simulate import blackwell_yamauchi
from statsmodels_panelte.simulate.frames import long_frame

PAIRS = {"estimator": "pairs"}


@pytest.fixture(scope="module")
def data():
    """Long and well balanced enough to fit without a warning, with faulty columns."""
    frame = blackwell_yamauchi(100, 40, heterogeneity=0.3, outcomes="all", rng=0)
    d, unit, time = frame["d"], frame["unit"], frame["time"]
    words = np.where(d, "on", "off")
    return frame.assign(
        d1=d.groupby(unit).shift(),
        y1=frame["y"].groupby(unit).shift(),
        total=d.groupby(unit).cumsum() - d,
        flat=0.1,
        high=frame["x1"] > -0.5,
        b=frame["y"] > 1,
        words=words,
        ordered=pd.Categorical(words, ["off", "on"], ordered=True),
        telling=d * frame["x1"] ** 2,
        holed=frame["x1"].mask((unit == 3) & (time == 7)),
        forced=d.mask(time == 39, 1),
        together=time % 3 == 0,
        spell=(time - 20).abs() < unit % 15,
        adopted=time > 5 + unit % 40,
    )


def fit(frame, formula="y ~ d + lag(d) | unit", cov_type="cluster", **options):
    options = {"propensity": "d ~ lag(d) + x1", **options}
    return pte.msm(formula, frame, unit="unit", time="time", **options).fit(cov_type)


def said(call, *args, **options):
    """Return the result, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pte.PanelWarning)
        result = call(*args, **options)
    return result, "\n".join(str(w.message) for w in caught)


def of(d, terms="{0} + lag({0})", bar="unit"):
    return {"formula": f"y ~ {terms.format(d)} | {bar}", "propensity": f"{d} ~ x2"}


BINARY = {"formula": "b ~ d | unit", "family": sm.families.Binomial()}
#: A faulty call, the advice that it must draw, and the change that follows the advice.
REFUSALS = [
    ({"link": "probit", **PAIRS}, "Remove `link`", {"link": "logit"}),
    (BINARY | PAIRS, "Remove `family`", {"family": None}),
    ({"formula": "y ~ d", **PAIRS}, "after the bar", {"formula": "y ~ d | unit"}),
    ({"gap": 3}, "unless estimator='pairs'", PAIRS),
    ({"gap": 1, **PAIRS}, "at least 2.*'lag\\(d\\)'", {"gap": 3}),
    (
        {"formula": "y ~ d * lag(d, 3) | unit", "gap": 3, **PAIRS},
        "at least 4.*multiplies treatments 3 periods apart",
        {"gap": 4},
    ),
    *(
        ({name: value, **PAIRS}, f"{name}.*no weights", {name: None})
        for name, value in [
            ("stabilize", True),
            ("stabilize", False),
            ("no_variation", "drop"),
            ("truncate", (0, 0.9)),
        ]
    ),
    *(
        (
            {"formula": f"y ~ d + {term} | unit", **PAIRS},
            "no control may be built.*belongs in `propensity`",
            {"formula": "y ~ d | unit", "propensity": f"d ~ {term}"},
        )
        for term in ("lag(y, 9)", "y1", "d1", "total")
    ),
    ({"cov_type": "hac-groupsum"}, "Use 'cluster'", {"cov_type": "cluster"}),
    ({"cov_type": "hac-panel"}, "Use 'cluster'", {"cov_type": "cluster"}),
    ({"cov_type": "HC2", **PAIRS}, "cluster", {"cov_type": "cluster"}),
    (BINARY | {"cov_type": "nonrobust"}, "or 'HC2'", {"cov_type": "HC2"}),
    (of("words"), "ordered categorical", of("ordered")),
    (of("I(x1 > -0.5)"), "Make it a column first", of("high")),
    ({"window": 1}, "at least 2", {"window": 2}),
    ({"propensity": "d ~ diff(d)"}, "only its lags", {"propensity": "d ~ lag(d)"}),
    ({"formula": "y ~ x1 + d"}, "lags first", {"formula": "y ~ d + lag(x1)"}),
    ({"window": 40}, "Use fewer lags", {"window": 1, "formula": "y ~ d | unit"}),
    (
        {"formula": "y ~ d + lagsum(d, 1, 38) | unit", **PAIRS},
        "Shorten the window by using fewer lags",
        {"formula": "y ~ d + lagsum(d, 1, 3) | unit"},
    ),
    (
        {"propensity": "d ~ holed", "missing": "raise"},
        "missing='drop'",
        {"missing": "drop"},
    ),
    *(
        row
        for own in ({}, PAIRS)
        for row in [
            (
                {"propensity": "d ~ x2 + telling", **own},
                "separation.*'telling'.*Remove",
                {"propensity": "d ~ x2"},
            ),
            (
                of("forced") | own,
                "'lag\\(forced\\)' is not identified.*lagsum",
                of("forced", "lagsum({}, 0, 1)"),
            ),
        ]
    ),
    (
        of("forced", "lag({})"),
        "constant among the 100 outcomes.*outcomes='all'",
        {"outcomes": "all"},
    ),
    (of("together") | PAIRS, "switch at different times", of("d")),
    (
        of("spell", "{}", "unit + time") | PAIRS | {"outcomes": "all"},
        "Move it from behind the bar",
        of("spell", "{}"),
    ),
]


@pytest.mark.parametrize(("faulty", "advice", "cure"), REFUSALS)
def test_the_cure_for_a_refusal(data, faulty, advice, cure):
    with pytest.raises((pte.PanelDataError, pte.IdentificationError), match=advice):
        fit(data, **faulty)
    assert (said(fit, data, **faulty | cure)[0].effects()["std_err"] > 0).all()


WARNINGS = [
    ({"formula": "y ~ d + d1 | unit"}, "cover them with window=", {"window": 2}),
    ({"propensity": "d ~ y"}, "Use lag\\(\\)", {"propensity": "d ~ lag(y)"}),
    ({"window": 12}, "Extreme weights.*Shorten the window", {"window": 2}),
    ({"window": 12}, "Extreme weights.*estimator='pairs'", PAIRS),
    ({"outcomes": "all"}, "short.*estimator='pairs'", PAIRS),
    (
        {"formula": "flat ~ d | unit", **PAIRS},
        "'flat' has no variation",
        {"formula": "y ~ d | unit"},
    ),
    ({"gap": 2, **PAIRS}, "gap is only 2.*sensitivity", {"gap": 3}),
    (
        {"propensity": "d ~ total", **PAIRS},
        "cumulative.*lagsum\\(d, 1, 2\\)",
        {"propensity": "d ~ lagsum(d, 1, 2)"},
    ),
]


@pytest.mark.parametrize(("faulty", "advice", "cure"), WARNINGS)
def test_the_cure_for_a_warning(data, faulty, advice, cure):
    with pytest.warns(pte.PanelWarning, match=advice):
        fit(data, **faulty)
    assert not said(fit, data, **faulty | cure)[1]


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"link": "probit"}, "does not take 'link'"),
        ({"stabilize": False, "truncate": (0, 0.9)}, "take 'stabilize', 'truncate'"),
        (BINARY, "does not take 'family'"),
        ({"formula": "y ~ d", "window": 16}, "needs 'unit' after the bar"),
    ],
)
def test_pairs_are_named_with_what_must_change(data, options, advice):
    with pytest.warns(pte.PanelWarning) as caught:
        fit(data.query("time <= 20"), **options)
    assert re.search(f"estimator='pairs'.*{advice}", str(caught[0].message))


def test_pairs_are_not_named_where_they_fail(data):
    text = said(fit, data.query("time <= 20"), formula="y ~ d + lag(y) | unit")[1]
    assert "The panel is short" in text
    assert "pairs" not in text
    assert "pte.did('y ~ d | unit + time', data)" in text


def test_the_gap_that_is_named_works(data):
    frame = data.query("time <= 6")
    with pytest.raises(pte.IdentificationError, match="no pairs.*gap=3 works"):
        fit(frame, gap=7, **PAIRS)
    assert fit(frame, gap=3, **PAIRS).model.gap == 3


def test_too_many_period_effects(data, monkeypatch):
    monkeypatch.setattr(pair_logit, "MOST_PERIODS", 30)
    with pytest.raises(pte.PanelDataError, match="Move it from behind the bar"):
        fit(data, "y ~ d | unit + time", **PAIRS)
    assert fit(data, "y ~ d | unit", **PAIRS).nobs == 100


def test_what_each_estimator_lacks(data):
    paired, weighted = fit(data, **PAIRS), fit(data)
    for name in ("weights", "propensity", "effective_sample_size"):
        with pytest.raises(pte.PanelDataError, match="estimator='iptw'"):
            getattr(paired, name)
        assert np.nanmin(getattr(weighted, name)) > 0
    with pytest.raises(pte.PanelDataError, match="estimator='iptw'"):
        paired.incremental_effects(2)
    with pytest.raises(pte.PanelDataError, match="Use contrast"):
        paired.predict(data)
    assert_allclose(paired.contrast(1, 0)["estimate"], paired.params.sum())
    with pytest.raises(pte.PanelDataError, match="estimator='pairs'"):
        weighted.sensitivity()
    assert_allclose(paired.sensitivity(8).loc[8], paired.effects())


def test_terms_that_cannot_be_set(data):
    with pytest.raises(pte.PanelDataError, match="center\\(\\) in place of a mean"):
        fit(data, "y ~ I(d - d.mean()) | unit").contrast(1, 0)
    res = fit(data, "y ~ center(d) | unit")
    assert_allclose(res.contrast(1, 0)["estimate"], res.params.iloc[1])
    frame = data.assign(d=data["d"].mask((data["time"] == 40) & (data["d1"] == 1), 0))
    options = {"window": 2, "propensity": "d ~ x1"}
    with pytest.raises(pte.PanelDataError, match="No unit followed.*with lag"):
        fit(frame, "y ~ d + d1 | unit", **options).contrast(1, 0)
    res = fit(frame, **options)
    assert_allclose(res.contrast(1, 0)["estimate"], res.params.iloc[1:].sum())


@pytest.fixture(scope="module")
def many_stayers():
    """Treatment is rare and follows the unit's level. Its effect is 1."""
    rng = np.random.default_rng(0)
    level = -3 + 1.5 * rng.normal(size=(2000, 1))
    x1, noise = rng.normal(size=(2, 2000, 70))
    d = rng.random(x1.shape) < expit(level + 0.3 * x1)
    return long_frame({}, y=level + d + noise, d=d, x1=x1)


@pytest.mark.parametrize("rule", ["impute", "bound"])
def test_kept_stayers(many_stayers, rule):
    common = {"formula": "y ~ d | unit", "propensity": "d ~ x1", "outcomes": "all"}
    dropping = said(fit, many_stayers, **common)[0]
    options = {"no_variation": rule}
    if rule == "bound":
        with pytest.raises(
            pte.PanelDataError, match="fixed_effects\\(\\) of a default"
        ):
            fit(many_stayers, **common, **options)
        effects = dropping.propensity_results.fixed_effects()["unit"]
        options["effect_bounds"] = effects.min(), effects.max()
    keeping, text = said(fit, many_stayers, **common, **options)
    assert re.search("never varies in .* confounded.*no_variation='drop'", text)
    assert keeping.params["d"] > 1.2
    assert abs(dropping.params["d"] - 1) < 0.05
    assert_allclose(keeping.incremental_effects(2), dropping.incremental_effects(2))


def test_the_summary_says_what_pairs_assume(data):
    text = str(fit(data, **PAIRS).summary())
    assert max(map(len, text.splitlines())) <= 80
    for words in ("Beyond Blackwell", "not refereed", "p(1 - p)", "before the window"):
        assert words in " ".join(text.split())
