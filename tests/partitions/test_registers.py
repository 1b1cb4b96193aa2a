"""Files as they come: with types, indexes and faults of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import flat
from tests.partitions.files import CUTS, assert_same, dd, fitted, in_parquet

pytestmark = pytest.mark.slow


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


def test_a_first_file_without_movers_in_one_group(frame, never_collected):
    frame = frame.assign(d=frame.d * ((frame.unit > 120) | (frame.region != "west")))
    call = (pte.wfe, "y ~ d | unit")
    ours = fitted(*call, CUTS["whole units"](frame), moderator="region")
    assert_same(ours, fitted(*call, frame, moderator="region"))


def test_the_warnings_of_event_count_all_files(frame, never_collected):
    call = (pte.fe, "y ~ event(d, -2, 1) | unit + time")
    ours = fitted(*call, CUTS["whole units"](frame))
    assert_same(ours, fitted(*call, frame))
    assert "returns to 0" in flat(ours.summary())


def test_ids_that_one_file_pads_with_zeros(frame, tmp_path, never_collected):
    first, second = (part.astype({"unit": str}) for part in halves(frame))
    parts = first, second.replace({"unit": {"200": "050"}})
    call = (pte.fe, "y ~ d | unit")
    ours = fitted(*call, in_parquet(parts, tmp_path))
    assert_same(ours, fitted(*call, pd.concat(parts)))
    assert "'50' and '050'" in flat(ours.summary())


def test_a_moderator_may_be_a_dask_series(frame, never_collected):
    ours, theirs = (
        fitted(pte.wfe, "y ~ d | unit", f, moderator=f.region)
        for f in (CUTS["whole units"](frame), frame)
    )
    assert_same(ours, theirs)


def test_a_dask_series_beside_collected_columns(frame):
    ours, theirs = (
        fitted(pte.fe, "y ~ d", f, f.state, weights=1 / f.w)
        for f in (CUTS["by year"](frame), frame)
    )
    assert_allclose(ours.effects(), theirs.effects(), rtol=1e-9)


def test_files_that_change_after_the_fit(frame, tmp_path):
    res = fitted(pte.fe, "y ~ d | unit", in_parquet(halves(frame), tmp_path))
    in_parquet(halves(frame.assign(y=frame.y + frame.d)), tmp_path)
    with pytest.raises(pte.PanelDataError, match="no longer holds the rows"):
        _ = res.resid


def test_an_error_does_not_pass_off_a_part_as_the_whole(frame, never_collected):
    data = CUTS["whole units"](frame)
    with pytest.raises(pte.PanelDataError, match=r"infinite.*one part of the Dask"):
        pte.fe("y ~ d + np.log(law) | unit", data).fit()


def test_clusters_that_the_first_units_lack(frame, never_collected):
    frame = frame.assign(firm=frame.state.where(frame.unit.between(150, 200)))
    call = (pte.fe, "y ~ d | unit")
    ours = fitted(*call, CUTS["whole units"](frame), "firm")
    assert_same(ours, fitted(*call, frame, "firm"))


def test_a_misspelt_name_is_refused_before_the_files_are_read(frame):
    data = dd.from_map(lambda j: [frame][j], range(2), meta=frame.iloc[:0])
    with pytest.raises(pte.PanelDataError, match=r"'laww' is not in.*'law'"):
        pte.fe("y ~ d + lag(laww) | unit + time", data)
