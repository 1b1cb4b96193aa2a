"""Section 3.2 written out as printed, with dummies and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import statsmodels_panelte as pte
from statsmodels_panelte.methods.heterogeneous_fe.moments import POPULATIONS, Theta
from statsmodels_panelte.methods.heterogeneous_fe.options import HeterogeneousOptions
from statsmodels_panelte.methods.heterogeneous_fe.partition import standardised_panel

FORMULA = "y ~ d + x1 | unit + time | w + x1"
TERMS = ["x1", "time[T.2]", "time[T.3]", "time[T.4]"]

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")


@pytest.fixture(scope="module")
def data():
    frame = pte.simulate.sakaguchi(400, 4, rng=2).sample(frac=0.8, random_state=0)
    frame.attrs = {}
    return frame.assign(weight=1 + frame.unit % 3, site=frame.unit // 4)


class Literal:
    def __init__(self, data, res, weighted=False, clustered=False, population="all"):
        self.model, self.names = res.model, list(res.params.index)
        self.unit = pd.get_dummies(data.unit).to_numpy(float).T
        self.period = pd.get_dummies(data.time).to_numpy(float)
        self.y, self.d = data.y.to_numpy(), data.d.to_numpy()
        self.x = np.column_stack([data.x1, self.period[:, 1:]])
        self.z = np.column_stack([np.ones(len(data)), data.w, data.x1])
        same = self.unit.T @ self.unit
        arms = [same * (self.d == j) for j in (0, 1)]
        self.bar = [arm / arm.sum(axis=1, keepdims=True).clip(1) for arm in arms]
        self.ybar = [bar @ self.y for bar in self.bar]
        self.xbar = [bar @ self.x for bar in self.bar]
        self.mover = arms[0].any(axis=1) & arms[1].any(axis=1)
        members = {"treated": self.d, "untreated": 1 - self.d, "movers": self.mover}
        self.member = members.get(population, 1)
        units = data.groupby("unit").first()
        weights = units.weight.to_numpy() if weighted else np.ones(len(units))
        self.shares = weights / weights.sum()
        self.site = pd.get_dummies(units.site).to_numpy(float).T if clustered else None

    def g(self, params):
        named, model = dict(zip(self.names, params, strict=True)), self.model
        gamma, alpha1 = named.get("gamma", model.gamma), named.get("alpha1", 0)
        arms = ("beta", "beta") if model.common_slopes else ("beta0", "beta1")
        beta = [np.array([named[f"{arm}[{term}]"] for term in TERMS]) for arm in arms]
        y, d, x = self.y, self.d, self.x
        eta = [self.ybar[j] - self.xbar[j] @ beta[j] for j in (0, 1)]
        y1 = alpha1 + x @ beta[1] + gamma * eta[0]
        y0 = -alpha1 / gamma + x @ beta[0] + eta[1] / gamma
        effect = d * (y - y0) + (1 - d) * (y1 - y)
        when = np.ones((len(y), 1)) if model.pooled else self.period
        ate = when @ params[: when.shape[1]]
        rows = [
            (x - self.xbar[1]).T * d * (y - x @ beta[1] - eta[1]),
            (x - self.xbar[0]).T * (1 - d) * (y - x @ beta[0] - eta[0]),
            self.z.T * self.mover * d * (y - y1),
            self.z.T * self.mover * (1 - d) * (y - y0),
            when.T * self.member * (effect - ate),
        ]
        return self.unit @ np.vstack(rows).T

    def mean(self, params):
        return self.shares @ self.g(params)

    def weights(self, params):
        g = self.g(params) - self.mean(params)
        if self.site is None:
            return np.linalg.inv((g.T * self.shares) @ g)
        sums = (self.site * self.shares) @ g
        return np.linalg.inv(sums.T @ sums)

    def bread(self, params, weights):
        slope = approx_fprime(params, self.mean, centered=True)
        return -np.linalg.solve(slope.T @ weights @ slope, slope.T @ weights)

    def minimise(self, params, weights=None):
        """Take Gauss-Newton steps; without `weights`, update those each time."""
        for _ in range(60):
            bread = self.bread(
                params, self.weights(params) if weights is None else weights
            )
            step = bread @ self.mean(params)
            params = params + step
            if np.abs(step).max() < 1e-9:
                return params
        raise AssertionError("no convergence")

    def errors(self, params, weights):
        influence = (
            self.g(params) * self.shares[:, None] @ self.bread(params, weights).T
        )
        if self.site is not None:
            influence = self.site @ influence
        return np.linalg.norm(influence, axis=0)

    def first_step(self):
        y, d, x = self.y, self.d, self.x
        beta = [
            np.linalg.lstsq((x - self.xbar[j])[d == j], y[d == j], rcond=None)[0]
            for j in (0, 1)
        ]
        eta = [self.ybar[j] - self.xbar[j] @ beta[j] for j in (0, 1)]
        left = np.where(d, y - x @ beta[1], eta[1])
        right = np.column_stack([np.ones(len(y)), np.where(d, eta[0], y - x @ beta[0])])
        z = np.hstack([self.z * (self.mover * (d == j))[:, None] for j in (0, 1)])
        fitted = z @ np.linalg.lstsq(z, right, rcond=None)[0]
        alpha1, gamma = np.linalg.lstsq(fitted, left, rcond=None)[0]
        params = np.r_[np.zeros(4), gamma, alpha1, beta[1], beta[0]]
        params[:4] = self.g(params)[:, -4:].sum(axis=0) / self.period.sum(axis=0)
        return params


def fit(data, method, weighted=False, clustered=False, **options):
    model = pte.hfe(FORMULA, data, weights="weight" if weighted else None, **options)
    kwds = {"use_correction": False, "groups": "site" if clustered else None}
    return model.fit(cov_kwds=kwds, method=method, sandwich="classical")


def test_two_step(data):
    res = fit(data, "two-step")
    literal = Literal(data, res)
    first = literal.first_step()
    weights = literal.weights(first)
    params = literal.minimise(first, weights)
    assert_allclose(res.params, params, atol=1e-7)
    assert_allclose(res.bse, literal.errors(params, weights), 1e-6)
    mean = literal.mean(params)
    assert_allclose(
        res.jtest().statistic, len(literal.shares) * mean @ weights @ mean, 1e-6
    )


@pytest.mark.parametrize(
    ("weighted", "clustered", "options"),
    [
        (False, False, {}),
        (True, False, {"pooled": True}),
        (True, True, {}),
        (False, False, {"common_slopes": True}),
        (False, True, {"intercepts": False}),
        (True, False, {"gamma": 2.5}),
    ],
)
def test_iterated(data, weighted, clustered, options):
    res = fit(data, "iterated", weighted, clustered, **options)
    literal = Literal(data, res, weighted, clustered)
    params = literal.minimise(res.params.to_numpy() + 0.01)
    assert_allclose(res.params, params, atol=1e-6)
    assert_allclose(res.bse, literal.errors(params, literal.weights(params)), 1e-5)
    assert res.jtest().df == len(literal.mean(params)) - len(params)


@pytest.mark.parametrize("clustered", [False, True])
def test_cue(data, clustered):
    res = fit(data, "cue", clustered, clustered)
    literal = Literal(data, res, clustered, clustered)

    def objective(params):
        mean, size = literal.mean(params), 1 if clustered else len(literal.shares)
        return size * mean @ literal.weights(params) @ mean

    params = res.params.to_numpy()
    assert_allclose(approx_fprime(params, objective, centered=True), 0, atol=1e-5)
    assert_allclose(res.jtest().statistic, objective(params), 1e-7)


@pytest.mark.parametrize("population", POPULATIONS[1:])
def test_populations(data, population):
    res = fit(data, "iterated", True, True)
    literal = Literal(data, res, True, True, population)
    params = literal.minimise(res.params.to_numpy())
    table = res.effects(population=population)
    assert_allclose(table["estimate"], params[:4], atol=1e-6)
    errors = literal.errors(params, literal.weights(params))
    assert_allclose(table["std_err"], errors[:4], 1e-5)


@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("pooled", [False, True])
def test_the_jacobian_is_the_numerical_one(data, population, pooled):
    panel = pte.hfe(FORMULA, data)._panel
    options, rng = (
        HeterogeneousOptions(pooled, False, True, None),
        np.random.default_rng(0),
    )
    (moments,) = standardised_panel(panel, options, population).blocks
    weights = rng.normal(size=panel.unit.size)
    point, sums = (
        rng.uniform(0.5, 2, 10 + moments.design.effects),
        moments.sums(weights),
    )

    def total(vector):
        return moments.by_unit(Theta.of(vector, 4), np.arange(14)) @ weights

    assert_allclose(sums.mean(Theta.of(point, 4)), total(point), 1e-10)
    numerical = approx_fprime(point, total, centered=True)
    assert_allclose(sums.jacobian(Theta.of(point, 4)), numerical, 1e-6, 1e-6)
