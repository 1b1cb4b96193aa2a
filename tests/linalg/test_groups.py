"""Group operations against pandas, on sorted and unsorted codes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_panelte.linalg.absorb import Absorber
from statsmodels_panelte.linalg.groups import Groups, distinct


@given(
    st.lists(st.integers(-5, 5) | st.integers(-(2**62), 2**62), min_size=1),
    st.booleans(),
)
def test_distinct_equals_unique(keys, ordered):
    keys = np.array(sorted(keys) if ordered else keys)
    for ours, theirs in zip(
        distinct(keys), np.unique(keys, return_inverse=True), strict=True
    ):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("ordered", [True, False])
def test_sums_across_blocks_and_threads(ordered, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    rng = np.random.default_rng(0)
    keys, values, weights = (
        rng.integers(0, 40_000, 150_000),
        rng.normal(size=(150_000, 3)),
        rng.random(150_000),
    )
    groups = Groups.of(np.sort(keys) if ordered else keys)
    by = pd.DataFrame(values * weights[:, None]).groupby(groups.codes)
    assert_allclose(groups.sum(values, weights), by.sum(), atol=1e-12)
    assert_allclose(
        groups.sum(values[:, 0] > 0), (by.obj[0] > 0).groupby(groups.codes).sum()
    )
    assert_array_equal(
        groups.varies(values[:, 0] > 0), by[0].min().le(0) & by[0].max().gt(0)
    )
    periods = Groups.of(rng.integers(0, 7, 150_000))
    (rest,) = Absorber([groups, periods], weights).residualize(values)
    for effect in (groups, periods):
        assert_allclose(effect.sum(rest, weights), 0, atol=1e-8)
