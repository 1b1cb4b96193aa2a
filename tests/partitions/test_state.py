"""Dask frames that change, that are pickled, or that are fitted from several threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.partitions import passes
from tests.contract.cases import make_frame
from tests.partitions.files import dd, in_parquet

FORMULA = "y ~ d + np.tanh(x) | unit + time"


@pytest.fixture(scope="module")
def rows():
    return make_frame(units=60)


def test_a_frame_that_changes_is_fitted_from_one_reading(rows):
    scales = iter(range(1, 100))
    lazy = dd.from_map(
        lambda _: rows.assign(y=rows.y * next(scales)), [0], meta=rows.iloc[:0]
    )
    with pytest.warns(pte.PanelDataWarning, match="different rows each time"):
        res = pte.fe(FORMULA, lazy).fit()
    assert_allclose(res.tvalues, pte.fe(FORMULA, rows).fit().tvalues)


@pytest.mark.parametrize("model", [pte.fe, pte.gme])
def test_a_partition_key_that_became_a_category_is_named(rows, tmp_path, model):
    rows.to_parquet(tmp_path, partition_cols=["time"])
    lazy, formula = dd.read_parquet(tmp_path), "y ~ d + time | unit"
    with pytest.warns(pte.PanelWarning) as caught:
        model(formula, lazy).fit()
    assert any("'time' holds numbers as categories" in str(w.message) for w in caught)
    cured = pte.fe(formula, lazy.astype({"time": float})).fit()
    assert_allclose(cured.params, pte.fe(formula, rows).fit().params)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))]
)
def test_copies_of_a_model_and_its_results_keep_the_frame(rows, duplicate):
    model = pte.fe(FORMULA, dd.from_pandas(rows, npartitions=2))
    expected = pte.fe(FORMULA, rows).fit()
    assert_allclose(duplicate(model).fit().bse, expected.bse)
    res = duplicate(model.fit())
    assert_allclose(res.influence, expected.influence, atol=1e-12)
    assert_allclose(res.model.fit().bse, expected.bse)
    assert_allclose(res.resid, expected.resid, atol=1e-10)


def test_removing_the_data_of_a_copy_removes_the_frame(rows):
    res = pte.fe(FORMULA, dd.from_pandas(rows, npartitions=2)).fit()
    res = pickle.loads(pickle.dumps(res))
    res.remove_data()
    assert b"dask" not in pickle.dumps(res)


def test_fits_in_threads_leave_dasks_settings(rows):
    lazy, before = (
        dd.from_pandas(rows, npartitions=3),
        copy.deepcopy(dask.config.config),
    )
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: pte.fe(FORMULA, lazy).fit().params, range(4)))
    assert dask.config.get("optimization.tune") == before["optimization"]["tune"]
    assert np.ptp(found, axis=0).max() == 0


def test_progress_counts_partitions(rows, monkeypatch):
    bars, stock = [], passes.progress

    def recorded(total, label):
        bar = stock(total, label)
        bars.append(steps := [total])
        bar.update = lambda count=1: steps.append(count)
        return bar

    monkeypatch.setattr(passes, "progress", recorded)
    passes.over(dd.from_pandas(rows, npartitions=7) + 1, lambda p: (1, None), "pass")
    assert [(total, sum(steps)) for total, *steps in bars] == [(7, 7)]


@pytest.mark.slow
@pytest.mark.parametrize("coded", [0, 1])
def test_a_cluster_shuffles_files_whose_types_differ(rows, tmp_path, coded):
    from distributed import Client, LocalCluster

    named = rows.assign(unit="u" + rows.unit.astype(str))
    parts = [part for _, part in named.groupby(named.time > named.time.median())]
    parts[coded] = parts[coded].astype({"unit": "category", "d": float})
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=1, dashboard_address="127.0.0.1:0", **local) as cluster,
        Client(cluster),
    ):
        found = pte.fe(FORMULA, in_parquet(parts, tmp_path)).fit()
    pd.testing.assert_series_equal(found.bse, pte.fe(FORMULA, rows).fit().bse)
