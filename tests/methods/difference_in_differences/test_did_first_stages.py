"""The stack of logits behind the propensity scores, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.methods.difference_in_differences.two_period.first_stages import (
    ArmMoments,
    CohortLogits,
    LogitSums,
    centred_design,
    linear_index,
)
from statsmodels_panelte.support.errors import ConvergenceWarning
from tests.methods.difference_in_differences.adoption_panels import adoption_panel


@pytest.mark.parametrize("start", [np.nan, -2.0], ids=["constant", "needs halving"])
def test_each_logit_is_solved_beside_one_that_is_separated(start):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(3, 2, 200)), rng.uniform(1, 2, (3, 200))
    treated = rng.logistic(size=(3, 200)) > x[:, 0]
    treated[2] = x[2, 0] > 0
    arms = [
        ArmMoments.of(x, x[:, 0], weights * own, False) for own in (treated, ~treated)
    ]
    found = CohortLogits.starting(*arms, start)
    design = centred_design(x, found.centre)
    while found.running.any():
        sums = LogitSums.of(design, weights, weights * treated, found.coefficients)
        found = found.advanced(sums)
    odds = np.exp(linear_index(design[:2], found.coefficients[:2]))
    assert found.separated.tolist() == [False, False, True]
    for c in (0, 1):
        logit = sm.GLM(
            1.0 * treated[c],
            design[c].T,
            sm.families.Binomial(),
            var_weights=weights[c],
        ).fit(tol=1e-12)
        assert_allclose(odds[c], logit.mu / (1 - logit.mu), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
def test_maxiter_reaches_the_logits():
    model = pte.did("y ~ d + x | id + t", adoption_panel(0, units=100))
    with pytest.warns(ConvergenceWarning, match="maxiter=1") as caught:
        model.fit(maxiter=1)
    assert sum(w.category is ConvergenceWarning for w in caught) == 1
