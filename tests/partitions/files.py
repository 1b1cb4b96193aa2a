"""Dividing a frame among files, and comparing the fits."""

import copy
import warnings
from collections import Counter
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.contract.members import use
from tests.panels import quiet

dd = pytest.importorskip("dask.dataframe")


def in_files(frame, labels):
    parts = [frame[labels == label] for label in range(labels.max() + 2)]
    return dd.from_map(lambda j: parts[j], range(len(parts)), meta=frame.iloc[:0])


CUTS = {
    "one": lambda f: dd.from_pandas(f, npartitions=1),
    "whole units": lambda f: in_files(f, np.searchsorted([20, 20, 21, 120], f.unit)),
    "within units": lambda f: dd.from_pandas(f, npartitions=5),
    "by year": lambda f: in_files(f, (f.time.to_numpy() - 2000) // 3),
    "at random": lambda f: in_files(f, np.random.default_rng(1).integers(0, 4, len(f))),
    "indexed": lambda f: dd.from_pandas(f.set_index("unit"), npartitions=3),
}


def counted(frame):
    """Divide a frame into three files of whole units, and count the reads of each."""
    reads = Counter()

    def read(number, _):
        reads[number] += 1
        return frame[frame.unit // 80 == number]

    # Dask would reuse an earlier frame that looked the same, and with it its counter.
    return dd.from_map(read, range(3), args=[uuid4().hex], meta=frame.iloc[:0]), reads


def fitted(model, formula, data, groups=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model(formula, data, **options).fit(cov_kwds={"groups": groups})
    assert all(issubclass(w.category, pte.PanelWarning) for w in caught)
    return res


def assert_same(ours, theirs, tolerance=1e-9):
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, rtol=tolerance)
    assert_allclose(ours.bse, theirs.bse, rtol=tolerance)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=10 * tolerance)
    pd.testing.assert_frame_equal(
        ours.influence, theirs.influence, atol=tolerance / 100
    )
    assert ours.dropped == theirs.dropped
    assert ours.df_resid == theirs.df_resid
    # The reasons for dropping rows may come in another order.
    first, second = (
        Counter(word.rstrip(".;") for word in str(res.summary()).split())
        for res in (ours, theirs)
    )
    assert first == second


def in_parquet(parts, folder):
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"{number}.parquet")
    return dd.read_parquet(folder)


def assert_same_members(ours, theirs):
    """Compare every public member of two results, and every refusal."""
    for name in (name for name in dir(theirs) if not name.startswith("_")):
        values = []
        for res in (ours, theirs):
            try:
                with quiet():
                    value = use(copy.copy(res), name)
            except (pte.PanelDataError, pte.IdentificationError) as error:
                value = str(error)
            values.append(getattr(value, "statistic", value))
        if isinstance(values[1], str | int):
            assert values[0] == values[1], name
        elif isinstance(values[1], float | np.ndarray | pd.Series | pd.DataFrame):
            tables = (pd.DataFrame(np.atleast_1d(value)) for value in values)
            pd.testing.assert_frame_equal(*tables, atol=1e-9, obj=name)
        else:
            assert type(values[0]) is type(values[1]), name
