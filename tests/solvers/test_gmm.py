import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.sandbox.regression.gmm import GMM

from statsmodels_panelte import IdentificationError
from statsmodels_panelte.columns.ids import Factor
from statsmodels_panelte.solvers.gmm import METHODS, UnitGMM
from statsmodels_panelte.solvers.gmm_minimiser import GaussNewton
from statsmodels_panelte.solvers.gmm_sums import MomentProducts
from statsmodels_panelte.support.stepwise import added


def draw(n=400, seed=0):
    """Draw an exponential mean with an endogenous regressor and four instruments."""
    rng = np.random.default_rng(seed)
    z = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    error = rng.normal(size=n)
    x = np.column_stack([np.ones(n), 0.3 * z[:, 1:].sum(axis=1) + 0.3 * error])
    return np.exp(x @ [0.2, 0.5]) + error * (0.3 + 0.3 * np.abs(z[:, 1])), x, z


def numbered(codes):
    return Factor("cluster", codes, pd.RangeIndex(codes.max() + 1))


def ours(y, x, z, weights=None, clusters=None):
    """Set up the GMM, with the units in two partitions that share some clusters."""
    shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()

    def by_unit(params):
        return z * (y - np.exp(x @ params))[:, None]

    def products(params):
        moms, parts = by_unit(params), []
        for own in (slice(0, 3), slice(3, None)):
            groups = clusters and clusters.select(own)
            given = moms[own], shares @ moms, shares[own], groups, z.shape[1]
            parts.append(MomentProducts.of(*given))
        return added(*parts)

    def jacobian(params, projection=None):
        own = shares
        if projection is not None:
            own = projection.weights(by_unit(params), shares, clusters)
        return -(z.T * (own * np.exp(x @ params))) @ x

    gmm = UnitGMM(products, jacobian, mean=lambda params: shares @ by_unit(params))
    gmm.by_unit, gmm.unit_shares = by_unit, shares
    return gmm


def first_step(gmm, z):
    return gmm.fitgmm(np.zeros(2), np.linalg.inv((z.T * gmm.unit_shares) @ z))


class Stock(GMM):
    def momcond(self, params):
        return self.instrument * (self.endog - np.exp(self.exog @ params))[:, None]


def stock_fit(data, **options):
    quiet = {"disp": 0, "gtol": 1e-9}
    return Stock(*data).fit(np.zeros(2), optim_args=quiet, **options)


def test_each_step_matches_the_stock_one():
    data, params = draw(), np.array([0.1, 0.4])
    gmm, stock = ours(*data), Stock(*data)
    assert_allclose(gmm.momcond_mean(params), stock.momcond_mean(params))
    assert_allclose(gmm.gradient_momcond(params), stock.gradient_momcond(params), 1e-6)
    moms = stock.momcond(params)
    centred = moms - moms.mean(axis=0)  # the stock step takes off one grand mean
    matrix = gmm.calc_weightmatrix(gmm.momcond(params))
    assert_allclose(matrix, stock.calc_weightmatrix(centred))
    assert_allclose(
        gmm.fitgmm(params, np.eye(4)), stock_fit(data, maxiter=0).params, 1e-6
    )


def test_two_step_matches_stock_under_the_same_weights():
    data = draw()
    gmm = ours(*data)
    first = first_step(gmm, data[2])
    fit = gmm.solve(first, "two-step")
    covariance = np.cov(gmm.by_unit(first).T, ddof=0)
    stock = stock_fit(data, maxiter=1, inv_weights=covariance)
    assert_allclose(fit.params, stock.params, 1e-6)
    assert_allclose(fit.j, stock.jtest()[0], 1e-6)
    assert fit.df == stock.jtest()[2] == 2


@pytest.mark.parametrize("method", ["iterated", "cue"])
def test_iterated_and_cue_match_stock(method):
    """Neither estimate depends on centring, which moves J to J / (1 + J / N)."""
    data = draw()
    gmm, plain = ours(*data), Stock(*data)
    fit = gmm.solve(first_step(gmm, data[2]), method)
    uncentred = {"centered": False}
    if method == "cue":  # the stock fit does not pass on its weight options
        found = optimize.minimize(
            plain.gmmobjective_cu, [0, 0], ("cov", uncentred), "Nelder-Mead", tol=1e-12
        )
        params, j = found.x, 400 * found.fun
    else:
        stock = stock_fit(data, maxiter=30, wargs=uncentred)
        params, j = stock.params, stock.jtest()[0]
        influence = gmm.by_unit(fit.params) @ fit.linear.bread().T / 400
        assert_allclose(np.linalg.norm(influence, axis=0), stock.bse, 1e-5)
    assert gmm.converged
    assert_allclose(fit.params, params, 1e-6)
    assert_allclose(fit.j / (1 + fit.j / 400), j, 1e-5)


@pytest.mark.parametrize("updates", [1, 2, 30])
def test_our_loop_equals_the_stock_loop(updates):
    data = draw()
    options = {"maxiter": updates, "start_invweights": np.eye(4)}
    stock, weights = GMM.fititer(ours(*data), np.zeros(2), **options)
    params, covariance = ours(*data).fititer(np.zeros(2), **options)
    assert_allclose(params, stock, 1e-6)
    assert_allclose(covariance.inverse(), weights, 1e-5)


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(GaussNewton, "max_steps", 1)
    gmm = ours(*draw())
    gmm.fitgmm(np.zeros(2), np.eye(4))
    assert not gmm.converged


@pytest.mark.parametrize("method", METHODS)
def test_the_scale_of_instruments_does_not_matter(method):
    y, x, z = draw()
    fits = []
    for scaled in (z, z * [1e-3, 1e6, 1e-6, 1]):
        gmm = ours(y, x, scaled)
        fit = gmm.solve(first_step(ours(y, x, z), z), method)
        fits.append([*fit.params, fit.j])
    assert_allclose(*fits, 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clustered", [False, True])
def test_integer_weights_repeat_units(method, clustered):
    y, x, z = draw()
    weights = np.arange(400) % 3 + 1
    rows = np.repeat(np.arange(400), weights)
    clusters = numbered(np.arange(400) // 4) if clustered else None
    weighted = ours(y, x, z, 7.0 * weights, clusters)
    repeated = ours(y[rows], x[rows], z[rows], None, clusters and clusters.select(rows))
    first = first_step(weighted, z)
    assert_allclose(
        weighted.solve(first, method).params,
        repeated.solve(first, method).params,
        1e-8,
    )


def test_clustered_cue_minimises_its_objective():
    data = draw()
    gmm = ours(*data, np.arange(400) % 3 + 1.0, numbered(np.arange(400) // 5))

    def objective(params):
        mean = gmm.momcond_mean(params)
        return mean @ np.linalg.solve(gmm.calc_weightmatrix(gmm.momcond(params)), mean)

    fit = gmm.solve(first_step(gmm, data[2]), "cue")
    found = optimize.minimize(objective, [0, 0], method="Nelder-Mead", tol=1e-12)
    assert_allclose(fit.params, found.x, 1e-6)
    assert_allclose(fit.j, 80 * found.fun, 1e-6)


def test_j_is_chi_square_under_sampling_weights():
    values = []
    for seed in range(200):
        data = draw(1000, seed)
        gmm = ours(*data, np.where(np.arange(1000) % 4, 1.0, 8.0))
        values.append(gmm.solve(first_step(gmm, data[2]), "two-step").j)
    assert stats.kstest(values, stats.chi2(2).cdf).pvalue > 0.01


@pytest.mark.parametrize(("size", "has_j"), [(4, True), (3, False)])
def test_too_few_clusters_weight_by_unit(size, has_j):
    data = draw()
    by_unit, gmm = ours(*data), ours(*data, None, numbered(np.arange(400) % size))
    first = first_step(gmm, data[2])
    fit = gmm.solve(first, "two-step")
    assert not fit.by_cluster
    assert_allclose(fit.params, by_unit.solve(first, "two-step").params)
    assert (fit.j is not None) == has_j


def test_an_exactly_identified_sandwich_needs_no_weights():
    y, x, z = draw()
    gmm = ours(y, x, z[:, :2] * [1e-7, 1e7])
    params = first_step(gmm, z[:, :2] * [1e-7, 1e7])
    fit = gmm.solve(params)
    assert_allclose(fit.linear.bread(), -np.linalg.inv(gmm.gradient_momcond(params)))
    assert (fit.j, fit.df) == (0, 0)


def test_an_undetermined_parameter_is_refused():
    y, x, z = draw()
    with pytest.raises(IdentificationError, match="do not determine every parameter"):
        ours(y, x[:, [1, 1]], z).fitgmm(np.zeros(2), np.eye(4))
