"""Weights on the simplex, against one large non-negative least-squares problem."""

import numpy as np
import pytest
from scipy import optimize

from statsmodels_panelte.solvers.simplex import simplex_weights


def literal(gaps, copies, ridge):
    design = np.vstack([np.ones(len(gaps)), gaps.T, np.diag(np.sqrt(ridge / copies))])
    found = optimize.lsq_linear(
        design, np.eye(1, len(design))[0], (0, np.inf), method="bvls", tol=1e-15
    ).x
    return found / found.sum()


@pytest.mark.parametrize(("donors", "features"), [(30, 3), (30, 12), (4, 40), (1, 3)])
@pytest.mark.parametrize("offset", [0.0, 0.5, 5.0])
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_weights_solve_the_problem(donors, features, offset, ridge):
    rng = np.random.default_rng(donors + features)
    gaps = rng.normal(size=(5, donors, features)) + offset
    copies = rng.uniform(0.2, 3, size=(5, donors))
    found = simplex_weights(gaps, copies, ridge)
    expected = [literal(g, c, ridge or 1e-9) for g, c in zip(gaps, copies, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_without_a_penalty_identical_donors_share_their_weight(scale):
    gaps = np.random.default_rng(0).normal(size=(8, 5)) + 1
    once = simplex_weights(gaps[None], np.ones((1, 8)), 0)[0]
    twice = simplex_weights(scale * np.tile(gaps, (1, 2, 1)), np.ones((1, 16)), 0)[0]
    np.testing.assert_allclose(twice, np.tile(once, 2) / 2, atol=1e-8)


def test_without_a_penalty_donors_that_all_fit_get_weight_by_their_copies():
    found = simplex_weights(np.zeros((1, 3, 2)), np.array([[1.0, 0.0, 3.0]]), 0)
    np.testing.assert_allclose(found, [[0.25, 0, 0.75]])
