"""dpd equals the textbook formulas, written out unit by unit, on panels with gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_panelte as pte
from tests.methods.dynamic_panel.autoregression import autoregression
from tests.panels import RAW, quiet

FORMULA = "y ~ d + lag(y) + x | unit + time | lags(y, 2, 4) + lags(x, 1, 2) + z"
WINDOWS = {"y": (2, 4), "x": (1, 2)}


def one_unit(rows, periods, system, collapse, orthogonal):
    """Return M, the dates of its rows, [y, X] in levels, and each equation's instruments."""
    own = rows.set_index("time").reindex(range(-6, periods + 1))
    own["lag"] = own.y.shift()
    complete = own.dropna(subset=["y", "lag", "d", "x"])
    times, eye = list(complete.index), np.eye(len(complete))
    lines, dates = [], []
    for j, t in enumerate(times):
        if orthogonal and (n := len(times) - j - 1):
            lines.append(np.sqrt(n / (n + 1)) * (eye[j] - eye[j + 1 :].mean(axis=0)))
            dates.append(t + 1)
        elif not orthogonal and t - 1 in times:
            lines.append(eye[j] - eye[j - 1])
            dates.append(t)
    dummies = np.equal.outer(times, np.arange(2, periods)) * 1.0
    constants = np.column_stack([np.ones((len(times), int(system))), dummies])
    instruments = []
    for line, t in zip(lines, dates, strict=True):
        z = {
            (v, k, collapse or t): own[v][t - k]
            for v, (first, last) in WINDOWS.items()
            for k in range(first, last + 1)
        }
        z |= {v: line[line != 0] @ complete[v].to_numpy()[line != 0] for v in "dz"}
        instruments.append(z | ({} if system else dict(enumerate(line @ constants))))
    for j, t in enumerate(times if system else ()):
        z = {
            (v, "level", collapse or t): own[v][t - 1] - own[v][t - 2] for v in WINDOWS
        }
        z |= {(v, "level"): own[v][t] for v in "dz"}
        instruments.append(z | dict(enumerate(constants[j])))
        lines.append(eye[j])
    levels = np.column_stack([complete[["y", "d", "lag", "x"]], constants])
    return np.reshape(lines, (len(lines), len(times))), times, levels, instruments


class Literal:
    def __init__(self, frame, system, collapse, transform):
        settings = frame.time.max() + 1, system, collapse, transform == "orthogonal"
        units = [one_unit(rows, *settings) for _, rows in frame.groupby("unit")]
        self.units = [unit for unit in units if len(unit[0])]
        z = pd.DataFrame([row for unit in self.units for row in unit[3]]).fillna(0)
        z = z.loc[:, z.any()]
        self.in_levels = np.array([isinstance(c, tuple) and "level" in c for c in z])
        z = np.split(z.to_numpy(), np.cumsum([len(u[0]) for u in self.units])[:-1])
        pairs = list(zip(z, self.units, strict=True))
        self.products = np.array([z.T @ m @ levels for z, (m, _, levels, _) in pairs])
        self.a1 = inv(sum(z.T @ m @ m.T @ z for z, (m, *_) in pairs))
        self.zy, self.zx = np.hsplit(self.products.sum(axis=0), [1])
        self.b1 = self.estimate(self.a1)
        self.a2 = self.weights(self.b1)
        self.b2 = self.estimate(self.a2)

    def moments(self, b):
        return self.products @ np.r_[1, -b]

    def weights(self, b):
        return inv(self.moments(b).T @ self.moments(b))

    def bread(self, a):
        return inv(self.zx.T @ a @ self.zx) @ self.zx.T @ a

    def estimate(self, a):
        return (self.bread(a) @ self.zy).ravel()

    def covariances(self):
        v1 = self.bread(self.a1) @ inv(self.a2) @ self.bread(self.a1).T
        v2 = inv(self.zx.T @ self.a2 @ self.zx)
        second = lambda b: self.estimate(self.weights(b))  # noqa: E731
        steps = 1e-5 * np.eye(len(self.b1))
        d = (
            np.array([second(self.b1 + h) - second(self.b1 - h) for h in steps]).T
            / 2e-5
        )
        return v1, v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T

    def j(self, kept=slice(None)):
        a, zx, zy = inv(inv(self.a2)[kept][:, kept]), self.zx[kept], self.zy[kept]
        g = zy - zx @ np.linalg.solve(zx.T @ a @ zx, zx.T @ a @ zy)
        return (g.T @ a @ g).item()

    def ar(self, order):
        """Arellano and Bond's eq. 8 and 9, for a model without equations in levels."""
        s, h = [], 0
        for _, times, levels, _ in self.units:
            at = dict(zip(times, levels, strict=True))
            changes = {t: at[t] - at[t - 1] for t in times if t - 1 in at}
            e = {t: change @ np.r_[1, -self.b2] for t, change in changes.items()}
            s.append(sum(e[t] * e[t - order] for t in e if t - order in e))
            h = h + sum(e[t - order] * changes[t][1:] for t in e if t - order in e)
        s, moved = np.array(s), self.moments(self.b2) @ self.bread(self.a2).T @ h
        return s.sum() / np.sqrt(s @ s - 2 * s @ moved + h @ self.covariances()[1] @ h)


@pytest.fixture(scope="module")
def frame():
    frame = autoregression(units=90, gaps=0.08).sample(frac=1, random_state=0)
    rng = np.random.default_rng(1)
    return frame.assign(
        **{v: frame[v].mask(rng.random(len(frame)) < 0.03) for v in "dxz"}
    )


@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize("system", [False, True])
def test_estimates_errors_and_tests(frame, system, collapse, transform):
    slow = Literal(frame, system, collapse, transform)
    with quiet():
        model = pte.dpd(
            FORMULA, frame, system=system, collapse=collapse, transform=transform
        )
        fits = [model.fit(cov_kwds=RAW, method=m) for m in ("one-step", "two-step")]
    size = 3 + system
    for res, b, v in zip(fits, (slow.b1, slow.b2), slow.covariances(), strict=True):
        assert_allclose(np.r_[res.params, res.period_effects], b, rtol=1e-7)
        assert_allclose(res.cov_params(), v[:size, :size], rtol=1e-6, atol=1e-10)
        assert res.n_instruments == len(slow.zx)
        assert res.jtest().statistic == pytest.approx(slow.j())
    if system:
        test = res.difference_in_hansen()
        assert test.statistic == pytest.approx(slow.j() - slow.j(~slow.in_levels))
        assert test.df == slow.in_levels.sum()
    else:
        for order in (1, 2, 3):
            assert res.ar_test(order).statistic == pytest.approx(slow.ar(order))


def test_orthogonal_deviations_equal_differences_with_all_instruments():
    """Arellano and Bover's (1995) invariance, which needs a balanced panel."""
    frame, formula = autoregression(), "y ~ lag(y) + x | unit + time | lags(x, 1)"
    with quiet():
        first, second = (
            pte.dpd(formula, frame, transform=name).fit()
            for name in ("difference", "orthogonal")
        )
    assert_allclose(first.params, second.params)
    assert_allclose(first.bse, second.bse)


def test_the_ends_of_the_anderson_rubin_set_have_the_critical_statistic():
    frame = autoregression(periods=5)
    with quiet():
        res = pte.dpd("y ~ lag(y) | unit", frame, time="time").fit()
    y = frame.pivot(index="unit", columns="time", values="y").to_numpy()
    change = np.diff(y, prepend=np.nan)
    ((low, high),) = res.anderson_rubin().to_numpy()
    for rho in (low, high):
        errors = {t: change[:, t] - rho * change[:, t - 1] for t in (2, 3, 4)}
        m = np.column_stack([y[:, s] * errors[t] for t in errors for s in range(t - 1)])
        statistic = m.sum(axis=0) @ inv(m.T @ m) @ m.sum(axis=0)
        assert statistic == pytest.approx(stats.chi2.ppf(0.95, 6))
    assert low < res.params["lag(y)"] < high


def test_the_first_stage_f_of_one_instrument_is_its_squared_t():
    frame = autoregression(periods=3)
    with quiet():
        res = pte.dpd("y ~ lag(y) | unit", frame, time="time").fit()
    y = frame.pivot(index="unit", columns="time", values="y").to_numpy()
    q = y[:, 0] * (y[:, 1] - y[:, 0])
    assert res.first_stage_f.item() == pytest.approx(len(q) * q.mean() ** 2 / q.var())


@pytest.mark.slow
def test_with_valid_moments_the_system_has_the_jackknifes_errors():
    frame = autoregression(units=2400, periods=5)
    formula = "y ~ d + lag(y) + x | unit + time | lags(x, 1)"
    model = pte.dpd(formula, frame, system=True, collapse=True)
    with quiet():
        analytic, refitted = (
            model.fit(kind, cluster=frame.unit % 40).bse
            for kind in ("cluster", "cluster-crv3")
        )
    assert_allclose(analytic, refitted, rtol=0.05)
