"""Frames and masks of other libraries, the caller's variables, and limits on memory."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.columns.collect import free_memory

FORMULA = "y ~ d + x | unit + t"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(360), 6)
    y, x, z = rng.normal(size=(3, 360))
    columns = {"unit": unit, "t": t, "state": unit // 2, "y": y, "x": x, "z": z}
    return pd.DataFrame(columns).assign(d=rng.integers(0, 2, 360))


@pytest.mark.parametrize("library", ["polars", "pyarrow", "masked", "list"])
def test_a_mask_with_nulls(frame, library):
    cells = [None if j % 9 == 0 else bool(z > -1) for j, z in enumerate(frame.z)]
    mask = {
        "polars": lambda: pytest.importorskip("polars").Series(cells),
        "pyarrow": lambda: pytest.importorskip("pyarrow").array(cells),
        "masked": lambda: np.ma.array(frame.z > -1, mask=pd.isna(cells)),
        "list": lambda: cells,
    }[library]()
    assert pte.fe(FORMULA, frame, subset=mask).fit().nobs == cells.count(True)


def test_polars_columns_are_converted_when_they_are_used(frame):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({name: frame[name].to_numpy() for name in frame})
    table = table.with_columns(pl.col("unit").cast(pl.Int128), odd=pl.lit([[1], [2]]))
    model = pte.fe(FORMULA, table, unit=table["unit"])
    assert set(model._source.frame.data).isdisjoint({"odd", "state", "z"})
    expected = pte.fe(FORMULA, frame).fit(cluster="state")
    loaded = pickle.loads(pickle.dumps(model))
    table[0, "state"] = 7
    for own in (model, loaded):
        assert_allclose(own.fit(cluster="state").bse, expected.bse)
    assert_allclose(model.fit().predict(table), expected.fittedvalues)


@pytest.mark.parametrize(
    ("name", "term", "options"),
    [
        ("df", "bs(x, df=4)", {}),
        ("log", "np.log(x + 9)", {}),
        ("lag", "lag(x)", {}),
        ("never", "x", {"controls": "never"}),
    ],
)
def test_save_writes_no_variable_that_only_shares_a_name(frame, name, term, options):
    data = frame.assign(d=1 * (frame.t > 2) * (frame.unit % 2))
    names = {name: ["CONFIDENTIAL"]}
    model = pte.wfe(f"y ~ d + {term} | unit + t", data, eval_env=names, **options)
    model.fit().save(file := io.BytesIO())
    assert b"CONFIDENTIAL" not in file.getvalue()


def test_save_keeps_the_variables_that_terms_read(frame):
    names = {"cuts": [-0.5, 0.5], "half": lambda x: x / 2}
    fit = pte.fe("y ~ half(d) + np.digitize(x, bins=cuts)", frame, eval_env=names).fit()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(frame), fit.fittedvalues)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("~((x > 0) + (z > 0))", "(x <= 0) & (z <= 0)"),
        ("((x > 0) + (z > 0)) & (t > 2)", "((x > 0) | (z > 0)) & (t > 2)"),
        ("~(((x > 0) + (z > 0)) * (t > 2))", "~(((x > 0) | (z > 0)) & (t > 2))"),
    ],
)
def test_a_sum_of_conditions_under_a_logical_operator(frame, term, same):
    fits = (pte.fe(f"y ~ I({own}) | unit", frame).fit() for own in (term, same))
    assert_allclose(*(fit.params for fit in fits))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_free_memory_counts_reserved_address_space(monkeypatch):
    import resource

    reserved = pytest.importorskip("psutil").Process().memory_info().vms
    unlimited = resource.RLIM_INFINITY

    def getrlimit(kind):
        return (
            reserved + 10**8 if kind == resource.RLIMIT_AS else unlimited
        ), unlimited

    monkeypatch.setattr(resource, "getrlimit", getrlimit)
    assert free_memory() < 2 * 10**8
