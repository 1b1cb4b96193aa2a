"""Invariances that every estimator has, on random unbalanced panels."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import repeated

pytestmark = pytest.mark.slow

few = settings(max_examples=5)
seeds = st.integers(0, 10**6)


def unbalanced(case, seed):
    frame = case.frame(seed).sample(frac=1, random_state=seed)
    return frame[(np.arange(len(frame)) < 0.9 * len(frame)) | ~case.may_lack(frame)]


def table(res):
    return res.effects()[["estimate", "std_err"]].to_numpy()


@few
@given(seeds)
def test_row_order(case, seed):
    frame = unbalanced(case, seed)
    assert_allclose(
        table(case.fit(frame.sort_index())), table(case.fit(frame)), rtol=1e-9
    )


@few
@given(seeds)
def test_relabelled_ids(case, seed):
    frame = unbalanced(case, seed)
    labels = np.random.default_rng(seed).permutation(1000).astype(str)
    other = case.fit(frame.assign(unit=labels[frame.unit]), **case.steady)
    assert_allclose(table(other), table(case.fit(frame, **case.steady)), rtol=1e-6)


@few
@given(seeds, st.sampled_from([1e-6, 3.0, 1e6]))
def test_rescaled_variables(case, seed, factor):
    frame = unbalanced(case, seed)
    scaled = frame.assign(
        y=frame.y * factor, x=frame.x / factor, z=frame.z * factor, w=frame.w * factor
    )
    expected = table(case.fit(frame, weights="w")) * (
        factor if case.outcome == "y" else 1
    )
    assert_allclose(table(case.fit(scaled, weights="w")), expected, rtol=1e-6)


@few
@given(seeds, st.sampled_from(["x", "d", "outcome"]))
def test_incomplete_rows_equal_rows_removed(case, seed, column):
    frame = unbalanced(case, seed)
    holes = np.random.default_rng(seed).random(len(frame)) < 0.05
    if case.model is pte.MarginalStructural:
        # It keeps a row that lacks only the outcome, and never moves a unit's end.
        holes &= (frame.time < frame.groupby("unit").time.transform("max")) & (
            column != "outcome"
        )
    if case.adoption:  # an incomplete row still tells when its unit's treatment began
        holes &= case.may_lack(frame) & (frame.d == 0)
    if case.lagged:
        holes &= frame.time == frame.time.max()
    column = case.outcome if column == "outcome" else column
    incomplete = frame.assign(**{column: frame[column].mask(holes)})
    assert_allclose(
        table(case.fit(incomplete)), table(case.fit(frame[~holes])), rtol=1e-9
    )


@few
@given(seeds)
def test_integer_weights_equal_repeated_units(case, seed):
    frame = unbalanced(case, seed)
    weighted = case.fit(frame, weights="w", **case.steady)
    copies = case.fit(repeated(frame, frame.groupby("unit").w.first()), **case.steady)
    if case.model is pte.RandomEffects:
        # The variance components have degrees of freedom, which count the real units.
        assert ((weighted.params - copies.params).abs() < 0.2 * copies.bse).all()
        return
    if case.name == "corrected":
        # The noise in a period's effect, and so its bias, depends on the real units.
        assert ((weighted.params - copies.params).abs() < 0.2 * copies.bse).all()
        return
    if case.name == "synthetic":
        # The penalty on the weights counts the real units, so it ignores their scale.
        assert ((weighted.params - copies.params).abs() < copies.bse).all()
        return
    assert weighted.params.to_dict() == pytest.approx(
        copies.params.to_dict(), rel=1e-6, abs=1e-8
    )


@settings(max_examples=60)
@given(seeds, st.integers(2, 12), st.integers(2, 5), st.sampled_from([0.5, 0.8, 1.0]))
def test_a_tiny_panel_gives_finite_numbers_or_our_error(
    case, seed, units, periods, share
):
    frame = case.frame(seed, units, periods).sample(frac=share, random_state=seed)
    with contextlib.suppress(pte.PanelDataError, pte.IdentificationError):
        res = case.fit(frame)
        assert np.isfinite(table(res)).all()
        assert "nan" not in res.summary().as_text().split()
