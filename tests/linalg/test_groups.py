"""Group operations against pandas, on sorted and unsorted codes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_panelte.linalg.absorb import Absorber
from statsmodels_panelte.linalg.groups import Groups, distinct
from statsmodels_panelte.linalg.least_squares import PRECISION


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


@pytest.mark.parametrize(("count", "weight"), [(1, None), (2, 0.1)])
def test_a_million_equal_numbers_are_absorbed_to_rounding(count, weight):
    rows = np.arange(2_000_000)
    effects = [Groups.of(rows // step % 2) for step in (1, 2)][:count]
    absorber = Absorber(effects, weight and np.full(len(rows), weight))
    (rest,) = absorber.residualize(np.array([0.1, 0.7])[effects[-1].codes])
    assert absorber.rank == count + 1
    assert np.abs(rest).max() < PRECISION / 50


@pytest.mark.parametrize("bad", [-1, 9])
def test_codes_out_of_range_are_treated_as_bincount_does(bad):
    codes = np.arange(50_000) % 5
    codes[7] = bad
    if bad < 0:
        with pytest.raises(ValueError, match="negative"):
            Groups(codes, 5).sum(np.ones(50_000))
    else:
        assert_array_equal(Groups(codes, 5).sum(np.ones(50_000)), np.bincount(codes))


@given(st.lists(st.integers(-3, 3), min_size=1), st.booleans())
def test_what_grouping_found_is_what_the_codes_say(keys, ordered):
    found = Groups.of(np.array(sorted(keys) if ordered else keys))
    assert_array_equal(found.counts, np.unique(keys, return_counts=True)[1])
    assert_array_equal(found.first, np.unique(found.codes, return_index=True)[1])


@pytest.mark.parametrize("kind", ["int16", "uint16", "int32", "uint32", "int64"])
@pytest.mark.parametrize("ordered", [True, False])
def test_codes_of_any_width_give_the_same_sums(kind, ordered):
    rng = np.random.default_rng(0)
    codes, values = np.arange(90_000) % 3_000, rng.normal(size=90_000)
    codes = np.sort(codes) if ordered else codes
    groups = Groups(codes.astype(kind), 3_000)
    assert_allclose(groups.sum(values), np.bincount(codes, values), atol=1e-12)
    assert_allclose(groups.sum(values, values), np.bincount(codes, values**2))
