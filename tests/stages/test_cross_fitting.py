"""Cross-fitting on its own, against dense matrices and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from statsmodels_panelte import IdentificationError
from statsmodels_panelte.linalg.grouped_matrix import GroupedMatrix
from statsmodels_panelte.linalg.normal_equations import NormalEquations
from statsmodels_panelte.stages.cross_fitting.folds import split_groups
from statsmodels_panelte.stages.cross_fitting.learners import (
    cross_fit_learner,
    read_learner,
)
from statsmodels_panelte.stages.cross_fitting.linear import CrossFitLinear
from statsmodels_panelte.stages.cross_fitting.logit import CrossFitLogit
from statsmodels_panelte.stages.cross_fitting.matrix import FoldedMatrix
from statsmodels_panelte.stages.cross_fitting.repeats import (
    SplitEstimate,
    repeat_splits,
)


@pytest.fixture
def problem():
    """A folded matrix, the same matrix in full, and a 0/1 response."""
    rng = np.random.default_rng(0)
    folds, _ = split_groups(np.arange(60), rng.integers(2, 9, 60), 3, seed=1)
    counts = folds.groups.counts
    n = counts.sum()
    by_row, codes = rng.normal(size=(n, 2)), rng.integers(3, size=n)
    by_group, weights = rng.normal(size=(60, 2)), rng.random(n)
    grouped = GroupedMatrix(by_row, codes, 3, by_group, counts)
    dense = np.hstack([by_row, np.eye(3)[codes], by_group.repeat(counts, axis=0)])
    y = (by_row[:, 0] + rng.logistic(size=n) > 0).astype(float)
    return FoldedMatrix(grouped, folds, weights / weights.sum()), dense, y


def out_of_fold(folds, fit, x, subset=True):
    fold = folds.groups.expand(folds.of_groups)
    return np.concatenate(
        [fit((fold != k) & subset).predict(x[fold == k]) for k in range(folds.count)]
    )


def test_linear_models_equal_a_fit_to_each_training_set(problem):
    matrix, x, y = problem
    folds, subset = matrix.folds, x[:, 1] > 0
    model = CrossFitLinear(
        matrix, [subset], matrix.grams(subset), matrix.grams().sum(0)
    )
    weighted = out_of_fold(
        folds, lambda r: sm.WLS(y[r], x[r], matrix.weights[r]).fit(), x, subset
    )
    assert_allclose(model.predict(y), weighted, atol=1e-10)
    learner = read_learner("outcome", LinearRegression(fit_intercept=False), False)
    (learnt,) = cross_fit_learner(
        learner, x, y, folds, subsets=[subset], seed=0, n_jobs=1
    )
    plain = out_of_fold(folds, lambda r: sm.OLS(y[r], x[r]).fit(), x, subset)
    assert_allclose(learnt, plain, atol=1e-10)


def test_the_logit_equals_a_fit_to_each_training_set(problem):
    matrix, x, y = problem

    def fit(rows):
        family, weights = sm.families.Binomial(), matrix.weights[rows]
        return sm.GLM(y[rows], x[rows], family, var_weights=weights).fit(tol=1e-13)

    logit = CrossFitLogit(matrix, y, np.zeros(60), matrix.grams().sum(0))
    fitted, converged = logit.predict(n_jobs=None)
    assert converged
    assert_allclose(fitted, out_of_fold(matrix.folds, fit, x), atol=1e-6)


def test_undetermined_coefficients_give_the_smallest_fitted_values():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 5)) * [1, 10, 100, 1, 1], rng.normal(size=3)
    coef = NormalEquations(x[:3].T @ x[:3], x.T @ x).solve(y @ x[:3])
    basis = np.linalg.qr(x)[0]
    assert_allclose(x @ coef, basis @ np.linalg.pinv(basis[:3]) @ y, atol=1e-10)


def test_another_split_says_how_to_reorder_the_rows(problem):
    first = problem[0].folds
    second, order = first.split_again(3, seed=2)
    ids = [folds.groups.expand(folds.id_ranks) for folds in (first, second)]
    assert (ids[0] != ids[1]).any()
    assert_array_equal(ids[0][order.rows], ids[1])


def test_repeats_add_the_variance_over_seeds_and_count_failures():
    def estimate(number):
        if number == 2:
            raise IdentificationError("This split has no overlap.")
        return SplitEstimate(np.array([float(number)]), np.array([[3.0], [-4.0]]))

    splits = repeat_splits(estimate, range(4), stop_early=False)
    mean, influence = splits.averaged()
    assert splits.failed == 1
    assert mean == pytest.approx(4 / 3)
    assert np.sum(influence**2) == pytest.approx(25 + np.var([0, 1, 3], ddof=1) / 3)
