"""Files as they come: with types, indexes and faults of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.partitions.files import CUTS, assert_same, fitted, in_parquet


def halves(frame):
    return frame[frame.unit < 120], frame[frame.unit >= 120]


def test_ordered_categories_that_differ_between_files(frame, tmp_path):
    orders = ["north", "south", "west"], ["west", "north", "south"]
    parts = (
        part.assign(region=pd.Categorical(part.region, order, ordered=True))
        for part, order in zip(halves(frame), orders, strict=True)
    )
    data, formula = in_parquet(parts, tmp_path), "y ~ d + region:v | unit"
    for model in (pte.fe, pte.gme):
        with pytest.raises(pte.PanelDataError, match="'region' has ordered categories"):
            model(formula, data)
    cured = data.astype({"region": "string"})
    assert_same(fitted(pte.fe, formula, cured), fitted(pte.fe, formula, frame))
    call = (pte.fe, "y ~ d | unit")
    assert_same(fitted(*call, data, "region"), fitted(*call, frame, "region"))


@pytest.mark.parametrize("effects", ["unit", "time + unit"])
def test_an_index_of_unit_and_period(frame, effects, tmp_path, never_collected):
    parts = [part.set_index(["unit", "time"]) for part in halves(frame)]
    call, data = (pte.fe, f"y ~ d + lag(x) | {effects}"), in_parquet(parts, tmp_path)
    ours = fitted(*call, data, unit="unit")
    assert_same(ours, fitted(*call, pd.concat(parts), unit="unit"))


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(x.mean())",
        "lag(x.fillna(x.mean()))",
        "v.clip(upper=v.nlargest(3).min())",
        "lag(center(v) > 3)",
    ],
)
def test_a_term_that_reads_other_units_in_few_rows(frame, term):
    call = (pte.fe, f"y ~ d + {term} | unit + time")
    frame = frame[frame.unit >= 20]
    ours, theirs = fitted(*call, CUTS["whole units"](frame)), fitted(*call, frame)
    assert_allclose(ours.params, theirs.params, rtol=1e-9)


def test_a_function_of_one_row_is_not_collected(frame, never_collected):
    scope = {"ihs": lambda x: np.log(x + np.sqrt(x**2 + 1))}
    call = (pte.fe, "y ~ d + lag(ihs(v)) + x.fillna(0) | unit + time")
    ours = fitted(*call, CUTS["whole units"](frame), eval_env=scope)
    assert_same(ours, fitted(*call, frame, eval_env=scope))
