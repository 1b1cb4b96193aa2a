"""A Dask frame gives the numbers of the same rows in memory, and is not collected."""

import io
import warnings

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.columns import collect
from tests.panels import flat
from tests.partitions.files import (
    CUTS,
    assert_same,
    assert_same_members,
    fitted,
    in_files,
)

pytestmark = pytest.mark.slow

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.mark.parametrize("cut", CUTS)
def test_any_partitioning_gives_the_same_numbers(frame, cut, never_collected):
    data = CUTS[cut](frame)
    for call, options in [
        ((pte.fe, "y ~ d + lag(x) + C(trade) | unit + time"), {"weights": "w"}),
        ((pte.wfe, "y ~ d + x | unit + time"), {"lags": 2, "leads": 1}),
    ]:
        assert_same(fitted(*call, data, **options), fitted(*call, frame, **options))


FE = [
    ("y ~ d | unit", {}),
    ("y ~ answer + unit_mean(v):x + diff(v) | unit", {"time": "time"}),
    ("y ~ d + x | time + unit", {"unit": "unit", "subset": "keep"}),
    ("y ~ d + x + I(2 * x) + state | unit + region:time + trade", {}),
    ("y ~ d + x | unit + time", {"groups": "state"}),
    ("y ~ d + x | unit + time", {"groups": "coast"}),
    ("y ~ d + x | unit + time", {"groups": ["state", "unit"]}),
    ("y ~ d + x | unit + state:time + trade", {"groups": "state"}),
    ("y ~ d + x | unit + region:time", {"groups": "region"}),
    ("scale(y) ~ d * center(v) + I(center(v) ** 2) | unit + time", {}),
    ("y ~ d + bs(v, df=4) + poly(x, 2) | unit + time", {}),
    ("y ~ d + C(trade, Treatment(41)) + C(v > 6.5) | unit", {}),
    ("y ~ d + I(time - time.min()) + np.exp(x) | unit", {}),
    ("y ~ d + lags(y, 1, 2) | unit + time", {}),
    ("y ~ d | unit[time] + region:time", {"groups": "state"}),
    ("y ~ d | unit[time] + state:time + trade", {"groups": "state", "weights": "w"}),
    ("y ~ d | unit[time]", {}),
]
WFE = [
    ("y ~ d + x | unit", {"weights": "w"}),
    ("y ~ d | unit", {"design": "before_after", "time": "time"}),
    ("y ~ d | unit + time", {"estimand": "ate", "groups": "state"}),
    ("y ~ d | unit + time", {"moderator": "region"}),
    ("y ~ law | unit + time", {"leads": 3, "placebo": 2}),
    ("y ~ law + x | unit + region:time", {"leads": 1, "weights": "w"}),
    ("y ~ law | unit + time", {"leads": "all", "controls": "not_yet", "placebo": 3}),
    ("y ~ law | unit + time", {"leads": 2, "controls": "never", "balanced": False}),
    ("y ~ I((unit == 200) * (time > 2004)) | unit + time", {}),
    ("y ~ I((state < 9) * (time > 2004)) | state + time", {}),
]


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [(pte.fe, *call) for call in FE] + [(pte.wfe, *call) for call in WFE],
)
def test_every_option_that_is_a_sum_over_units(
    frame, model, formula, options, never_collected
):
    ours = fitted(model, formula, CUTS["whole units"](frame), **options)
    assert_same(ours, fitted(model, formula, frame, **options))


def test_an_event_study_in_a_regression(frame, never_collected):
    call = (pte.fe, "y ~ event(law, -3, 2) + x | unit + time")
    ours = fitted(*call, CUTS["whole units"](frame), weights="w")
    theirs = fitted(*call, frame, weights="w")
    for table in ("effects", "average_effect", "sensitivity"):
        assert_allclose(getattr(ours, table)(), getattr(theirs, table)(), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "change", "said"),
    [
        # The first units, and so the example units, never switch.
        ("y ~ d + d:v | unit", lambda f: {"d": f.d.where(f.unit > 99, f.unit % 2)}, ""),
        # The ids of the first partitions look like years.
        ("y ~ d | n + k", lambda f: {"n": f.unit + 2000, "k": f.time - 2000}, ""),
        (
            "y ~ I(time >= first) | unit + time",
            lambda f: {"first": (2003 + f.unit % 4).where(f.unit % 3 > 0)},
            "80 units of 240 (0, 3, 6 and 77 more)",
        ),
        (
            "y ~ lag(d) | unit + time",
            lambda f: {"time": f.time.mask((f.unit == 9) & (f.time == 2004), 2004.5)},
            "Few units have a row at 'time' = 2004.5",
        ),
    ],
)
def test_the_warnings_are_the_whole_frames(
    frame, formula, change, said, never_collected
):
    frame = frame.assign(**change(frame))
    ours = fitted(pte.fe, formula, CUTS["whole units"](frame))
    assert_same(ours, fitted(pte.fe, formula, frame))
    assert said in flat(ours.summary())


def test_the_term_to_put_first_is_named(frame, never_collected):
    frame = frame.assign(treat=frame.unit % 2, post=frame.time > 2004)
    with pytest.raises(pte.IdentificationError, match="first: 'y ~ treat:post "):
        pte.fe("y ~ treat*post | unit + time", CUTS["whole units"](frame)).fit()


def test_arguments_may_be_dask_series(frame, never_collected):
    data = CUTS["within units"](frame)
    ours, theirs = (
        fitted(pte.fe, "y ~ d | unit", f, f.state, weights=f.w, subset=f.time > 2000)
        for f in (data, frame)
    )
    assert_same(ours, theirs)
    again = ours.get_robustcov_results(groups="unit")
    assert_same(again, theirs.get_robustcov_results(groups="unit"))


def test_only_the_columns_used_are_read(frame):
    data = CUTS["within units"](frame)
    poison = data.y.map_partitions(lambda part: 1 / 0, meta=("bad", float))
    data = data.assign(bad=poison)
    assert fitted(pte.fe, "y ~ d | unit", data, "state").nobs
    assert fitted(pte.crc, "y ~ v | unit + time", data, "state").nobs


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (pte.fe, "y ~ d * I(v - v.mean()) | unit", {}),
        (pte.fe, "y ~ d:lag(center(v)) | unit + time", {}),
        (pte.fe, "y ~ d | unit + time", {"groups": "time"}),
        (pte.fe, "y ~ d + x", {}),
        (pte.wfe, "y ~ d | unit + time", {"caliper": 1.0}),
        (pte.gme, "y ~ d + x | unit", {"groups": "state"}),
    ],
)
def test_what_needs_the_rows_collects_them_if_they_fit(
    frame, model, formula, options, monkeypatch
):
    data = CUTS["whole units"](frame)
    theirs = fitted(model, formula, frame, **options)
    assert_same(fitted(model, formula, data, **options), theirs)
    monkeypatch.setattr(collect, "free_memory", lambda: 50_000)
    with pytest.raises(pte.PanelDataError, match=r"Too large.*'y'.*you can fit fe"):
        fitted(model, formula, data, **options)


@pytest.mark.parametrize(
    ("model", "options"), [(pte.fe, {}), (pte.wfe, {"leads": 1, "placebo": 2})]
)
def test_every_member_is_that_of_the_fit_in_memory(frame, model, options):
    call = (model, "y ~ d + x | unit + time")
    ours = fitted(*call, CUTS["one"](frame), **options)
    theirs = fitted(*call, frame, **options)
    assert_same_members(ours, theirs)


def test_saving_holds_the_rows_if_they_fit(frame, monkeypatch):
    res = fitted(pte.fe, "y ~ d | unit", CUTS["within units"](frame))
    small, large = io.BytesIO(), io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(collect, "free_memory", lambda: 0)
        with pytest.raises(pte.PanelDataError, match="Too large"):
            _ = res.resid
        with pytest.warns(pte.PanelWarning, match="remove_data=True"):
            res.save(small)
    res.save(large)
    bare, whole = (type(res).load(io.BytesIO(f.getvalue())) for f in (small, large))
    assert str(bare.summary()) == str(whole.summary()) == str(res.summary())
    assert len(whole.resid) == res.nobs
    assert b"dask" not in small.getvalue() + large.getvalue()


def test_bad_input_is_named_wherever_it_is(frame, never_collected):
    data = CUTS["whole units"]
    with pytest.raises(pte.PanelDataError, match=r"'stat' is not in.*'state'"):
        pte.fe("y ~ d | unit + stat", data(frame))
    twice = pd.concat([frame, frame[frame.unit == 100].assign(x=0)], ignore_index=True)
    with pytest.raises(pte.PanelDataError, match="duplicate rows for 'unit' = 100"):
        pte.fe("y ~ lag(x) | unit + time", data(twice)).fit()
    with pytest.raises(pte.IdentificationError, match="absorbed"):
        pte.fe("y ~ state | unit", data(frame)).fit()
    with pytest.raises(pte.PanelDataError, match="no rows"):
        pte.fe("y ~ d | unit", data(frame).query("unit < 0"))


def test_a_cluster_of_workers_reads_parquet(frame, tmp_path, never_collected):
    distributed = pytest.importorskip("distributed")
    CUTS["by year"](frame).to_parquet(tmp_path, write_index=False)
    options = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with (
        warnings.catch_warnings(action="ignore"),
        distributed.LocalCluster(2, 1, **options) as cluster,
        distributed.Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        data = dd.read_parquet(tmp_path)
        calls = [
            (pte.fe, "y ~ d + lag(x) | unit + time"),
            (pte.wfe, "y ~ d | unit + time"),
            (pte.did, "y ~ law | unit + time"),
        ]
        fits = [fitted(*call, data) for call in calls]
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(done.values())
    for call, res in zip(calls, fits, strict=True):
        assert_same(res, fitted(*call, frame))


@pytest.mark.parametrize("column", ["unit", "time", "region"])
def test_files_with_categories_of_their_own(frame, column, never_collected):
    def own_categories(part, ordered=False):
        return part.assign(**{column: pd.Categorical(part[column], ordered=ordered)})

    labelled = frame.assign(
        unit=frame.unit.map("u{}".format), time=frame.time.astype(str)
    )
    labels = (frame.unit % 3 == 0) + 2 * (frame.time > 2003)
    files = in_files(labelled, labels)
    call = (pte.fe, "y ~ d + lag(x) | unit + region:time")
    ours, theirs = (
        fitted(*call, files.map_partitions(own_categories)),
        fitted(*call, labelled),
    )
    assert_allclose(ours.effects(), theirs.effects(), rtol=1e-8)
    ordered = files.map_partitions(own_categories, True)
    with pytest.raises(pte.PanelDataError, match=f"{column!r} has ordered categories"):
        fitted(*call, ordered)
    cured = fitted(*call, ordered.astype({column: "string"}))
    assert_allclose(cured.effects(), theirs.effects(), rtol=1e-8)
