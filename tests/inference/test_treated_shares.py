"""The small-sample rule against the textbook results for a weighted mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_panelte.inference.estimate import Estimate
from statsmodels_panelte.inference.influence import Influence
from statsmodels_panelte.inference.treated_shares import (
    TreatedShareCorrection,
    satterthwaite_df,
)
from statsmodels_panelte.linalg.groups import Groups


def test_an_unweighted_mean_gets_students_t_test():
    y = np.random.default_rng(0).normal(size=7)
    influence = Influence((y - y.mean())[:, None] / 7)
    estimate = Estimate(np.array([y.mean()]), ["mean"], ["mean"], influence)
    correction = TreatedShareCorrection(np.ones((7, 1)))
    found = correction.clustered(estimate, Groups(np.arange(7), 7))
    assert_allclose(found.matrix, y.var(ddof=1) / 7)
    assert found.effective_df.each.tolist() == [6]


@pytest.mark.parametrize("seed", range(3))
def test_the_degrees_of_freedom_are_satterthwaites(seed):
    h = np.random.default_rng(seed).dirichlet(np.ones(9))
    # The scaled influence is this matrix times independent errors of variance one.
    scaled = (h / np.sqrt(1 - h))[:, None] * (np.eye(9) - h)
    omega = scaled @ scaled.T
    assert_allclose(satterthwaite_df(h[:, None]), omega.trace() ** 2 / (omega**2).sum())


def test_a_single_treated_cluster_has_one_degree_of_freedom():
    shares = np.array([[1, 0.5], [0, 0.25], [0, 0.25]])
    assert satterthwaite_df(shares)[0] == 1


def test_influence_in_blocks_is_the_whole_influence():
    rng, rows = np.random.default_rng(0), 70_000
    influence = Influence(rng.random((rows, 2)), rng.random((3, 2)), rng.random(rows))
    for codes in (np.arange(rows), rng.permutation(rows), np.arange(rows) // 7):
        groups = Groups.of(codes)
        found = np.full((groups.size, 3), np.nan)
        for places, sums in influence.by_blocks(groups):
            found[places] = sums
        assert_allclose(found, influence.by(groups), rtol=1e-13)
