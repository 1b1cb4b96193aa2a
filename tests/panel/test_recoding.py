"""Advice on recoding a treatment, and refusals that say what happened on the way."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(480), 8)
    first = np.array([2003, 2005, np.nan])[unit % 3]
    frame = pd.DataFrame({"unit": unit, "year": 2000 + t, "first": first})
    frame["since"], frame["d"] = frame.year - first, 1 * (frame.year >= first)
    return frame.assign(y=frame.d + rng.normal(size=480), x=rng.normal(size=480))


FITS = {
    "wfe": lambda d, data: pte.wfe(f"y ~ {d} | unit + year", data).fit(),
    "event": lambda d, data: pte.fe(f"y ~ event({d}, -2, 2) | unit + year", data).fit(),
}
COLUMNS = {
    "first, blank": lambda f: f["first"],
    "first, 0": lambda f: f["first"].fillna(0),
    "first, 9999": lambda f: f["first"].fillna(9999),
    "one date": lambda f: f["first"].fillna(0),
    "since, blank": lambda f: f.since,
    "since, 0": lambda f: f.since.fillna(0),
    "since, -1": lambda f: f.since.fillna(-1),
    "since, 1000": lambda f: f.since.fillna(1000),
    "since, binned": lambda f: f.since.clip(-2, 2),
    "Ja and Nein": lambda f: f.d.map({0: "Nein", 1: "Ja"}).astype("category"),
    "1 and 2": lambda f: f.d + 1,
    "labels": lambda f: f.d.map({0: "Untreated", 1: "Treated"}).astype("category"),
}


def refusal(call, *args, **options):
    with pytest.raises((pte.PanelDataError, pte.IdentificationError)) as caught:
        call(*args, **options)
    return str(caught.value)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("column", COLUMNS)
def test_the_recoding_gives_the_treatment(frame, fit, column):
    data = frame[frame["first"] != 2005] if column == "one date" else frame
    data = data.assign(v=COLUMNS[column](data))
    (term,) = re.findall(r"as ((?:I|adopted)\(.*?\))\.", refusal(FITS[fit], "v", data))
    assert_allclose(FITS[fit](term, data).params, FITS[fit]("d", data).params)


@pytest.mark.parametrize("fit", FITS)
def test_no_recoding_is_guessed(frame, fit):
    data = frame.assign(price=200 + frame.x, count=frame.since.clip(0).fillna(0))
    assert "did and crc take it" in refusal(FITS[fit], "price", data)
    for name in ("price", "count"):
        assert "I(" not in refusal(FITS[fit], name, data)


def test_first_periods_as_the_treatment_of_a_regression(frame):
    assert "adopted(first)" in refusal(pte.fe("y ~ first | unit + year", frame).fit)


def test_labels_in_alphabetical_order(frame):
    data = frame.assign(v=COLUMNS["labels"](frame))
    with pytest.warns(pte.PanelDataWarning, match=r"write I\(v == 'Treated'\)"):
        pte.fe("y ~ v | unit + year", data).fit()


def test_a_refusal_shows_labels_that_were_read_backwards(frame):
    labels = pd.Categorical.from_codes(1 - frame.d, ["Reform", "Old law"], ordered=True)
    model = pte.wfe("y ~ v | unit + year", frame.assign(v=labels), controls="never")
    assert "v = 1 (Old law)" in refusal(model.fit)


@pytest.mark.parametrize("model", [pte.fe, pte.wfe, pte.gme])
def test_a_refusal_counts_the_rows_lost_to_merged_cells(frame, model):
    merged = frame.assign(unit=frame.unit.where(frame.year == 2000))
    message = refusal(lambda: model("y ~ d | unit + year", merged).fit())
    assert "420 missing unit" in message
    assert ".ffill()" in message


@pytest.mark.parametrize("scale", [30, 5_000])
def test_an_offset_without_its_logarithm(frame, scale, recwarn):
    people = scale * (1 + frame.unit / 30 + frame.x.abs())
    data = frame.assign(people=people, n=np.random.default_rng(0).poisson(people / 10))
    try:
        pte.feglm("n ~ d | unit", data, family="poisson", offset="people").fit()
        said = " ".join(str(own.message) for own in recwarn)
    except (pte.PanelDataError, pte.IdentificationError) as error:
        said = str(error)
    assert "exposure='people'" in said
