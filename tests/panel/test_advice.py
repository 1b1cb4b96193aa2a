"""Every cure that the reader names is followed here, on the input that drew it."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet

BOTH = "y ~ d + x | unit + year"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, year = (index.ravel() for index in np.indices((60, 6)))
    first = rng.choice([2003, 2005, np.nan], 60)[unit]
    frame = pd.DataFrame({"unit": unit, "year": 2001 + year, "first": first})
    frame["d"] = (frame.year >= first).astype(int)
    frame["x"] = rng.normal(size=len(unit)).round(2)
    frame["y"] = frame.d + frame.x + year / 5 + rng.normal(size=len(unit))
    frame["k"] = rng.integers(1, 5, len(unit))
    frame["ever"], frame["post"] = frame["first"].notna() * 1, (year > 2) * 1
    return frame.assign(state=unit // 2, region=unit % 3)


def said(model, formula, data, **options):
    """Return the refusal, or all the warnings, of a fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model(formula, data, **options).fit()
        except (pte.PanelDataError, pte.IdentificationError) as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def params(model, formula, data, **options):
    with quiet():
        return model(formula, data, **options).fit().params.to_numpy()


def cure(pattern, message):
    found = re.search(pattern, message)
    assert found, message
    return found[1]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    {
        "L.x": "lag(x)",
        "L2.x": "lag(x, 2)",
        "F.x": "lag(x, -1)",
        "D.x": "I(x - lag(x))",
        "L(1/2).x": "lag(x) + lag(x, 2)",
        "l(x, 1)": "lag(x)",
        "l(x, 0:1)": "x + lag(x)",
        "f(x, 1)": "lead(x)",
        "lag(x, 1:2)": "lag(x) + lag(x, 2)",
        "i.k": "C(k)",
        "ib2.k": "I(k == 1) + I(k == 3) + I(k == 4)",
        "2.k": "I(k == 2)",
        "i(k, ref=2)": "I(k == 1) + I(k == 3) + I(k == 4)",
        "C(k, ref=2)": "I(k == 1) + I(k == 3) + I(k == 4)",
        "relevel(factor(k), ref=2)": "I(k == 1) + I(k == 3) + I(k == 4)",
        "i(k, x)": "C(k):x",
        "c.x#c.x": "I(x * x)",
        "c.x##c.x": "x + I(x * x)",
        "i.k##c.x": "C(k) + x + C(k):x",
    }.items(),
)
def test_another_packages_term(frame, theirs, ours):
    formula = "y ~ d + {} | unit + year".format
    term = cure(r"Write (.+?)(?:[.;] |\.$)", said(pte.fe, formula(theirs), frame))
    assert_allclose(*(params(pte.fe, formula(t), frame) for t in (term, ours)))


@pytest.mark.parametrize(
    ("theirs", "old", "new"),
    [
        ("factor(k)", "factor", "C"),
        ("ifelse(x > 0, 1, 0)", "ifelse", "np.where"),
        ("ln(k)", "ln", "np.log"),
        ("poly(x, 2, raw=TRUE)", "TRUE", "True"),
        ("I(k %% 2)", "%%", "%"),
        ("I(ever && post)", "&&", "&"),
        ("I(!(x > 0))", "!", "~"),
        ("I(k %in% c(1, 2))", "k %in% c(1, 2)", "k.isin([1, 2])"),
        ("I(k^k)", "^", "**"),
        ("I(k == 1 | k == 2)", "k == 1 | k == 2", None),
    ],
)
def test_another_languages_word(frame, theirs, old, new):
    formula = f"y ~ d + {theirs} | unit"
    assert (new or "in brackets") in said(pte.fe, formula, frame)
    cured = formula.replace(old, new or "(k == 1) | (k == 2)")
    assert np.isfinite(params(pte.fe, cured, frame)[1])


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("region#year", "region:year"), ("c.year#i.region", "region[year]")],
)
def test_another_packages_effect(frame, theirs, ours):
    message = said(pte.fe, f"y ~ d | unit + {theirs}", frame)
    assert cure(r"after the bar, (.+)\.$", message) == ours
    assert np.isfinite(params(pte.fe, f"y ~ d | unit + {ours}", frame))


def test_statas_instruments_get_our_spelling(frame):
    assert "price ~ tax" in said(pte.fe, "y ~ x + (d = k)", frame)


def test_what_is_not_offered_is_called_so(frame):
    assert re.search("There is no", said(pte.fe, "y ~ sunab(first, year)", frame))


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (pte.fe, "y ~ ever*post | unit + year"),
        (pte.fe, "y ~ C(ever)*C(post) | unit"),
        (pte.fe, "y ~ post*ever | unit + year"),
        (pte.fe, "y ~ ever + post + did | unit + year"),
        (pte.fe, "y ~ ever*I(year > 2003) | unit + year"),
    ],
)
def test_the_term_to_put_first(frame, model, formula):
    frame = frame.assign(did=frame.ever * frame.post)
    cured = cure(r"it first: '(.+?)'\.", said(model, formula, frame))
    means = frame.groupby(["ever", "post"]).y.mean()
    assert_allclose(
        model(cured, frame).fit().effects().iloc[0, 0], means @ [1, -1, -1, 1]
    )


@pytest.mark.parametrize("model", [pte.wfe, pte.gme])
def test_the_term_to_put_first_in_other_models(frame, model):
    message = said(model, "y ~ ever*post | unit", frame)
    cured = cure(r"use fe, and put it first: '(.+?)'\.", message)
    means = frame.groupby(["ever", "post"]).y.mean()
    assert_allclose(params(pte.fe, cured, frame)[0], means @ [1, -1, -1, 1])
    assert "absorbed by 'post'" in said(model, cured, frame)


@pytest.mark.parametrize("dated", [False, True])
def test_a_start_of_treatment_that_controls_lack(frame, dated):
    data = frame.copy()
    for name in ("year", "first") * dated:
        data[name] = pd.to_datetime(365 * (frame[name] - 1970), unit="D")
    message = said(pte.wfe, "y ~ I(year >= first) | unit + year", data)
    assert "No unit that is left stays untreated" in message
    term = cure(r"the treatment as (I\(.+?\)\))\.", message)
    expected = params(pte.wfe, "y ~ d | unit + year", frame)
    assert_allclose(params(pte.wfe, f"y ~ {term} | unit + year", data), expected)


@pytest.mark.parametrize(
    ("formula", "index"),
    [("y ~ d | year + unit", None), ("y ~ d | year", ["year", "unit"])],
)
def test_a_swapped_index(frame, formula, index):
    data = frame.set_index(index) if index else frame
    assert "pass unit='unit', time='year'" in said(pte.fe, formula, data)
    res = pte.fe(formula, data, unit="unit", time="year").fit()
    assert len(res.influence) == 60


@pytest.mark.parametrize(
    ("model", "labels"),
    [
        (pte.fe, pd.CategoricalDtype(["Treated", "Control"], ordered=True)),
        (pte.wfe, pd.CategoricalDtype(["covered", "uncovered"], ordered=True)),
    ],
)
def test_a_treatment_read_the_wrong_way_round(frame, model, labels):
    data = frame.assign(d=pd.Categorical.from_codes(1 - frame.d, dtype=labels))
    term = cure(r"write (I\(.+?\))\.", said(model, "y ~ d | unit", data))
    expected = params(model, "y ~ d | unit", frame)
    assert_allclose(params(model, f"y ~ {term} | unit", data), expected)


def test_a_treatment_coded_one_and_two(frame):
    data = frame.assign(d=frame.d + 1)
    term = cure(r"as (I\(.+?\))\.", said(pte.wfe, BOTH, data))
    cured = BOTH.replace("d", term)
    assert_allclose(params(pte.wfe, cured, data), params(pte.wfe, BOTH, frame))


def test_an_effect_that_a_method_cannot_absorb(frame):
    message = said(pte.gme, "y ~ k01 | unit + year + region:post", frame.assign(k01=1))
    term = cure(r"put (\S+) among", message)
    data = frame.assign(k01=frame.k % 2)
    assert np.isfinite(params(pte.gme, f"y ~ k01 + {term} | unit + year", data))


def test_a_reference_that_nothing_stands_for(frame):
    formula = "y ~ d + C(k, Treatment(2)):x{} | unit".format
    assert "add the term without that factor" in said(pte.fe, formula(""), frame)
    slopes = params(pte.fe, formula(""), frame)[1:]
    assert_allclose(slopes, params(pte.fe, "y ~ d + C(k):x | unit", frame)[1:])
    expected = [*(slopes - slopes[1])[[0, 2, 3]], slopes[1]]
    assert_allclose(params(pte.fe, formula(" + x"), frame)[1:], expected)


def reread(frame, writing, **reading):
    return pd.read_csv(io.StringIO(frame.to_csv(**writing)), **reading)


def ordered(column, categories=None):
    return column.astype(pd.CategoricalDtype(categories, ordered=True))


def relabelled(labels):
    return lambda f: f.assign(year=np.array(labels)[f.year - 2001])


SEASONS = ["spring", "summer", "autumn", "winter", "thaw", "bloom"]
DAYS = [f"0{k}/0{7 - k}/2001" for k in range(1, 7)]
#: How the frame is spoilt, the words of the cure, and the cure applied to the clean frame
#: (if it reads the file again) or to the spoilt one.
FRAMES = {
    "decimal commas": (
        lambda f: reread(f, {"sep": ";", "decimal": ","}, sep=";"),
        "decimal=",
        lambda f, _: reread(f, {"sep": ";", "decimal": ","}, sep=";", decimal=","),
    ),
    "semicolons": (
        lambda f: reread(f, {"sep": ";"}),
        "sep=",
        lambda f, _: reread(f, {"sep": ";"}, sep=";"),
    ),
    "percent": (
        lambda f: f.assign(x=f.x.map("{}%".format)),
        ".str.replace()",
        lambda _, f: f.assign(x=f.x.str.replace("%", "")),
    ),
    "dots": (
        lambda f: pd.concat([f, f[:1].assign(x=".", unit=99)]),
        "pd.to_numeric(..., errors='coerce')",
        lambda _, f: f.assign(x=pd.to_numeric(f.x, errors="coerce")),
    ),
    "a label among numbers": (
        lambda f: pd.concat([f, f[:1].assign(x="refused", unit=99)]).astype(
            {"x": "category"}
        ),
        "pd.to_numeric(..., errors='coerce')",
        lambda _, f: f.assign(x=pd.to_numeric(f.x, errors="coerce")),
    ),
    "case": (
        lambda f: f.assign(unit=f.unit.map("u{}".format).mask(f.index == 0, "U0 ")),
        ".str.strip().str.lower()",
        lambda _, f: f.assign(unit=f.unit.str.strip().str.lower()),
    ),
    "invisible": (
        lambda f: f.assign(
            unit=f.unit.map("u{}".format).mask(f.index == 0, "u0\u200b")
        ),
        r".replace({'u0\u200b': 'u0'})",
        lambda _, f: f.assign(unit=f.unit.replace({"u0\u200b": "u0"})),
    ),
    "rounding": (
        lambda f: f.assign(unit=f.unit + 0.1 + 1e-12 * (f.index == 0)),
        ".round(4)",
        lambda _, f: f.assign(unit=f.unit.round(4)),
    ),
    "words": (
        relabelled(SEASONS),
        "ordered categorical",
        lambda _, f: f.assign(year=ordered(f.year, SEASONS)),
    ),
    "alphabetical": (
        lambda f: relabelled(SEASONS)(f).assign(year=lambda v: ordered(v.year)),
        ".cat.reorder_categories()",
        lambda _, f: f.assign(year=f.year.cat.reorder_categories(SEASONS)),
    ),
    "days or months": (
        relabelled(DAYS),
        "pd.to_datetime(..., format=...)",
        lambda _, f: f.assign(year=pd.to_datetime(f.year, format="%m/%d/%Y")),
    ),
    "fiscal years": (
        lambda f: f.assign(
            year=pd.to_datetime(f[["year"]].assign(month=3 + 3 * f.region, day=30))
        ),
        ".dt.year",
        lambda _, f: f.assign(year=f.year.dt.year),
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_cure_for_the_frame(frame, name):
    spoil, words, mend = FRAMES[name]
    spoilt = spoil(frame)
    assert words in said(pte.wfe, BOTH, spoilt)
    assert_allclose(*(params(pte.wfe, BOTH, f) for f in (mend(frame, spoilt), frame)))


@pytest.mark.parametrize("start", [0, 1])
def test_ordered_numbers_can_be_had_both_ways(frame, start):
    data = frame.assign(k=ordered(frame.k - 1 + start))
    message = said(pte.fe, "y ~ d + k | unit", data)
    assert "write C(k)" in message
    assert ".astype(float)" in message
    assert len(pte.fe("y ~ d + k | unit", data.astype({"k": float})).fit().params) == 2
    assert len(pte.fe("y ~ d + C(k) | unit", data).fit().params) == 4
    assert len(params(pte.fe, "y ~ d + k | unit", data)) == (4 if start else 2)


def test_an_infinite_term_is_left_out_by_subset(frame):
    formula = "y ~ d + np.log(k - 1) | unit"
    assert "subset=" in said(pte.fe, formula, frame)
    expected = params(pte.fe, formula, frame[frame.k > 1])
    assert_allclose(params(pte.fe, formula, frame, subset=frame.k > 1), expected)


def test_an_id_as_dummies_moves_behind_the_bar(frame):
    wide = pd.concat([frame.assign(unit=frame.unit + 60 * k) for k in range(90)])
    assert "behind the bar" in said(pte.fe, "y ~ d + C(unit)", wide)
    assert_allclose(*(params(pte.fe, "y ~ d | unit", f) for f in (wide, frame)))


def test_event_time_from_the_year_of_first_treatment(frame):
    formula = "y ~ event({}, -2, 1) | unit + year".format
    term = cure(r"treatment as (.+)\.$", said(pte.fe, formula("first"), frame))
    assert_allclose(*(params(pte.fe, formula(t), frame) for t in (term, "d")))
