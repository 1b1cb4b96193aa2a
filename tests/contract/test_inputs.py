"""Frames as people bring them: the clean result, a note, or a message naming the cause."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.contract.cases import make_frame
from tests.panels import flat, quiet, warned


def assert_same(first, second, rtol=1e-8):
    assert_allclose(
        first.effects().iloc[:, :2], second.effects().iloc[:, :2], rtol=rtol
    )


def periods(labels):
    return lambda f: f.assign(time=pd.Series(labels).iloc[f.time - 1].array)


def treatment(untreated, treated, dtype=None):
    return lambda f: f.assign(
        d=f.d.map({0: untreated, 1: treated}).astype(dtype or object)
    )


def through(write, read):
    def convert(frame):
        buffer = io.BytesIO()
        write(frame, buffer)
        buffer.seek(0)
        return read(buffer)

    return convert


def labelled_stata(frame, file):
    """Write yes before no, months encoded by the alphabet, and labels that no row has."""
    months = MONTHS.strftime("%b %Y")
    frame = frame.assign(d=2 - frame.d, time=months.argsort().argsort()[frame.time - 1])
    labels = {"d": {1: "1. Yes", 2: "2. No"}, "time": dict(enumerate(sorted(months)))}
    unused = {name: {-9: "refused"} for name in ("unit", "b", "w")}
    frame.to_stata(file, value_labels=labels | unused)


MONTHS = pd.date_range("2001-10-01", periods=7, freq="MS")
SAME = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "duplicate index": lambda f: f.set_axis([0, np.nan] * (len(f) // 2)),
    "string index": lambda f: f.set_axis([f"r{j}" for j in range(len(f))]),
    "unrelated multi-index": lambda f: f.set_index(["region", "w"]),
    "index as columns": lambda f: f.set_index(["unit", "time"]),
    "unused columns": lambda f: f.assign(
        junk=np.nan, lag=1, weights=-1, Intercept="a", C=0
    ),
    "string ids": lambda f: f.assign(unit=f.unit.map("id {:04}".format)),
    "float ids": lambda f: f.assign(unit=f.unit / 4),
    "negative ids": lambda f: f.assign(unit=f.unit - 500),
    "huge ids": lambda f: f.assign(unit=f.unit + 2**60),
    "categorical ids": lambda f: f.assign(
        unit=pd.Categorical(f.unit, range(500, -9, -1))
    ),
    "biennial": periods(range(2012, 2026, 2)),
    "zoned dates": periods(MONTHS.tz_localize("Europe/Oslo")),
    "periods": periods(pd.period_range("2001Q3", periods=7, freq="Q")),
    "ordered periods": periods(
        pd.Categorical(list("gfedcba"), list("gfedcba"), ordered=True)
    ),
    "month names": periods(MONTHS.strftime("%b %Y")),
    "waves": periods([f"wave {j}" for j in range(6, 13)]),
    "bool": treatment(False, True, bool),
    "nullable bool": treatment(False, True, "boolean"),
    "yes and no": treatment("No", " YES"),
    "true and false": treatment("false", "True"),
    "ordered treatment": treatment(
        "old", "new", pd.CategoricalDtype(["old", "new"], ordered=True)
    ),
    "int8": lambda f: f.astype({"d": "int8", "time": "int8", "unit": "uint8"}),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "numbers as text": lambda f: f.astype(str).map(" {} ".format),
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "empty rows": lambda f: f.reindex(range(-3, len(f) + 3)),
    "semicolons": through(
        lambda f, b: f.to_csv(b, sep=";", decimal=","),
        lambda b: pd.read_csv(b, sep=";", decimal=","),
    ),
    "stata": through(
        lambda f, b: f.to_stata(b, value_labels={"d": {0: "out", 1: "in"}}),
        pd.read_stata,
    ),
    "stata labels": through(labelled_stata, pd.read_stata),
    "stata dates": through(
        lambda f, b: periods(MONTHS)(f).to_stata(b, convert_dates={"time": "tm"}),
        pd.read_stata,
    ),
    "parquet": through(
        lambda f, b: (
            periods(MONTHS.to_period())(treatment("no", "yes", "category")(f))
            .set_index(["unit", "time"])
            .to_parquet(b)
        ),
        pd.read_parquet,
    ),
    "polars enum and zone": lambda f: pl.from_pandas(f).with_columns(
        pl.col("d").replace_strict({0: "old", 1: "new"}).cast(pl.Enum(["old", "new"])),
        time=pl.datetime(2001, pl.col("time"), 1, time_zone="Asia/Tokyo"),
    ),
    "excel": through(lambda f, b: periods(MONTHS)(f).to_excel(b), pd.read_excel),
}


@cache
def converted(name, adoption):
    return SAME[name](make_frame(adoption=adoption))


@pytest.fixture(params=SAME)
def variant(request, case):
    return converted(request.param, case.adoption)


def test_the_same_numbers_as_the_clean_frame(case, res, variant):
    before = variant.copy() if isinstance(variant, pd.DataFrame) else None
    other = case.fit(variant)
    assert_same(other, res)
    assert ("d" in other.params) == ("d" in res.params)
    if before is not None:
        pd.testing.assert_frame_equal(variant, before)


def test_editing_the_frame_after_a_fit_changes_nothing(case, frame):
    data, weights = frame.copy(), frame.w.to_numpy(dtype=float, copy=True)
    data["region"] = data.region.mask(data.index == 0)  # so the frame is read again
    with quiet():
        model = case.make(data, weights=weights)
        before = model.fit(cov_kwds={"groups": "region"})
        for name in ("y", "x", "z", "unit"):
            data.loc[:, name] *= -3
        weights[:7] = 50
        assert_same(model.fit(cov_kwds={"groups": "region"}), before)


def test_float32_is_read_exactly(case, frame):
    narrow = frame.astype("float32")
    assert_same(case.fit(narrow), case.fit(narrow.astype(float)))


def test_nullable_ids_above_2_to_the_53_stay_apart(case, frame):
    ids = pd.array(frame.unit + 2**60, dtype="Int64")
    ids[:7] = pd.NA
    expected = case.fit(frame[7:])
    assert_same(case.fit(frame.assign(unit=ids)), expected)
    assert_same(case.fit(pl.from_pandas(frame.assign(unit=ids))), expected)


@pytest.mark.parametrize("name", ["lag", "weights", "Intercept", "np"])
def test_a_covariate_may_have_any_name(case, frame, res, name):
    assert_same(case.fit(frame.rename(columns={"x": name}), name), res)


def test_scale_and_location_keep_their_digits(case, frame):
    base = case.fit(frame, "x + v")
    assert_same(
        case.fit(frame.assign(x=frame.x * 1e8, v=frame.v * 1e-8), "x + v"), base, 1e-6
    )
    if case.outcome == "y":
        # Adding 1e9 rounds the outcome itself to seven decimals.
        assert_same(case.fit(frame.assign(y=frame.y + 1e9), "x + v"), base, 1e-5)
    year = frame.assign(v=np.round(3 * frame.v))
    terms = "x + v + I(v**2)"
    assert_same(
        case.fit(year.assign(v=year.v + 2000), terms), case.fit(year, terms), 1e-6
    )


@pytest.mark.parametrize("column", ["unit", "time", "w", "region"])
def test_a_missing_id_weight_or_cluster_drops_the_row(case, frame, column):
    lacking = frame.index % 40 == 3
    if case.lagged:  # in the last period, which no other row reads
        lacking = (frame.time == 7) & (frame.unit < 28)
    if case.complete:
        lacking = case.may_lack(frame) & (frame.time == 3) & (frame.unit < 56)
    holes = frame.assign(**{column: frame[column].mask(lacking)})
    holes = holes.sample(frac=1, random_state=0)
    clean = holes.dropna()
    res = case.fit(
        holes, weights="w", fit={"cov_kwds": {"groups": holes.region.to_numpy()}}
    )
    assert_same(
        res, case.fit(clean, weights="w", fit={"cov_kwds": {"groups": "region"}})
    )
    name = "groups" if column == "region" else column
    assert f"28 rows (missing {name})" in flat(res.summary())


def test_missing_can_raise(case, frame):
    with pytest.raises(pte.PanelDataError, match="'x' is missing.*missing='drop'"):
        case.fit(frame.assign(x=frame.x.mask(frame.index == 20)), missing="raise")


def test_subset_and_series_align_by_label(case, frame):
    expected = case.fit(frame[frame.unit > 9], weights="w")
    shuffled = frame.sample(frac=1, random_state=0)
    assert_same(case.fit(shuffled, subset=frame.unit > 9, weights=frame.w), expected)
    assert_same(
        case.fit(shuffled, subset=frame.index[frame.unit > 9], weights="w"), expected
    )


def test_a_collinear_covariate_is_dropped_by_name(case, frame, res):
    with warned("collinear.*twin"):
        other = case.make(frame.assign(twin=2 * frame.x), "x + twin").fit()
    assert_same(other, res, 1e-6)
    assert "twin" in flat(other.summary())


def test_lookalike_ids_are_kept_apart(case, frame):
    ids = frame.unit.map("u{:03}".format).replace({"u001": "U000 "})
    with warned("'unit' has labels that differ only in case or space"):
        res = case.make(frame.assign(unit=ids), **case.steady).fit()
    assert_same(res, case.fit(frame, **case.steady), 1e-6)


def test_few_clusters_warn_and_are_noted(case, frame):
    with warned("only 16 clusters"):
        res = case.make(frame).fit(cov_kwds={"groups": frame.unit % 16})
    assert "Warning: There are only 16 clusters" in flat(res.summary())


def with_cell(column, value):
    return lambda f: f.assign(
        **{column: f[column].astype(object).mask(f.index == 20, value)}
    )


REFUSED = {
    "misspelt": (
        lambda f: f.rename(columns={"x": "X "}),
        "'x' is not in the data. Did you mean 'X '",
    ),
    "empty": (lambda f: f[:0], "no rows"),
    "duplicate names": (
        lambda f: f.rename(columns={"v": "w"}),
        "duplicate columns named 'w'",
    ),
    "decimal commas": (
        through(
            lambda f, b: f.to_csv(b, sep=";", decimal=","),
            lambda b: pd.read_csv(b, sep=";"),
        ),
        "numbers as text.*decimal=",
    ),
    "unsplit": (through(lambda f, b: f.to_csv(b, sep=";"), pd.read_csv), "sep="),
    **{
        text: (with_cell("x", text), f"'x' holds numbers as text, such as '{text}'")
        for text in ("1,5", "1 200", "12%", ".", "n/a")
    },
    "infinite": (with_cell("x", -np.inf), r"'x' is infinite \(-inf\)"),
    "negative weight": (with_cell("w", -2), "'w' holds -2"),
    "not a frame": (lambda f: f.to_numpy(), "got a ndarray"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_at_once(case, frame, name):
    change, message = REFUSED[name]
    with pytest.raises(pte.PanelDataError, match=message):
        case.make(change(frame), weights="w")


@pytest.mark.parametrize(
    "change",
    [lambda f: f.assign(d=f.d + 1), with_cell("d", 2), treatment("control", "treated")],
)
def test_a_treatment_that_is_not_binary(case, frame, change):
    if case.binary:
        refusal = (
            "'d'.*holds.*(Recode|write it as)"
            + "|binary.*'d'.*default estimator" * case.adoption
        )
        with pytest.raises(pte.PanelDataError, match=refusal):
            case.fit(change(frame))
    elif change(frame).d.dtype != object:
        assert np.isfinite(case.fit(change(frame)).bse).all()


def test_two_rows_for_one_period(case, frame):
    doubled = pd.concat([frame, frame[20:21]])
    if case.name == "did":
        with warned("duplicate rows for 'unit' = 2 and 'time' = 7"):
            case.make(doubled).fit()
    elif case.adoption:
        assert case.fit(doubled).nobs == case.fit(frame).nobs + 1
    elif case.needs_unique_periods:
        with pytest.raises(
            pte.PanelDataError, match="duplicate rows for 'unit' = 2 and 'time' = 7"
        ):
            case.make(doubled)
    else:
        assert case.fit(doubled).sample.size == len(doubled)


def test_no_movers(case, frame):
    if case.model is pte.RandomEffects:  # which also compares between units
        assert np.isfinite(case.fit(frame.assign(d=frame.unit % 2)).bse).all()
        return
    with pytest.raises(pte.IdentificationError, match="movers"):
        case.fit(frame.assign(d=frame.unit % 2))


def test_one_cluster(case, frame):
    with pytest.raises(pte.IdentificationError, match="one cluster"):
        case.fit(frame.assign(region=1), fit={"cov_kwds": {"groups": "region"}})


def test_clusters_across_units_and_weights_within_them(case, frame, res):
    if res._estimate.influence.per_unit and case.model is not pte.WeightedFE:
        with pytest.raises(pte.PanelDataError, match="'time' cut across units"):
            case.fit(frame, fit={"cov_kwds": {"groups": "time"}})
    if case.adoption or case.name in (
        "fe",
        "iv",
        "jackknife",
        "feglm",
        "corrected",
        "wfe",
        "did",
    ):
        assert case.fit(frame, weights="time").nobs == res.nobs
    else:
        with pytest.raises(pte.PanelDataError, match="constant within a unit, but 'v'"):
            case.make(frame.assign(v=frame.time), weights="v")
