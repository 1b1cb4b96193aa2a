"""Poisson with slopes after the bar, separated rows, and the score bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import statsmodels_panelte as pte

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")


def counts(level, seed=0, units=40):
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * 6), 6)
    x, (trait, trend) = rng.normal(size=len(t)), rng.normal(size=(2, units))[:, unit]
    y = rng.poisson(np.exp(level + x / 2 + trait / 2 + trend * (t - 2) / 5))
    frame = pd.DataFrame(
        {"id": unit, "t": t, "x": x, "y": y, "g": rng.integers(0, 25, len(t))}
    )
    return frame[rng.random(len(t)) < 0.9]


def design(frame, trends):
    units = pd.get_dummies(frame.id).to_numpy(float)
    rest = units * frame[["t"]].to_numpy() if trends else pd.get_dummies(frame.g)
    return np.column_stack([frame.x, units, rest, pd.get_dummies(frame.t)]).astype(
        float
    )


def separated(x, y):
    """Find by linear programming the zeros at which some x'b < 0, with x'b = 0 where y > 0."""
    zero = y == 0
    size, width = zero.sum(), x.shape[1]
    found = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(size)],
        A_ub=np.hstack([x[zero], np.eye(size)]),
        b_ub=np.zeros(size),
        A_eq=np.hstack([x[~zero], np.zeros((len(y) - size, size))]),
        b_eq=np.zeros(len(y) - size),
        bounds=[(None, None)] * width + [(0, 1)] * size,
    )
    mask = np.zeros(len(y), dtype=bool)
    mask[zero] = found.x[width:] > 0.5
    return mask


def test_slopes_after_the_bar_equal_the_regression_with_dummies():
    frame = counts(2)
    model = pte.feglm("y ~ x | id[t] + t", frame, family="poisson")
    res = model.fit(cov_kwds={"use_correction": False})
    theirs = sm.GLM(
        frame.y.to_numpy(), design(frame, True)[:, :-2], sm.families.Poisson()
    ).fit(
        cov_type="cluster",
        cov_kwds={"groups": frame.id, "use_correction": False},
        tol=1e-12,
    )
    assert [*res.params, *res.bse] == pytest.approx([theirs.params[0], theirs.bse[0]])
    assert res.predict(frame).to_numpy() == pytest.approx(theirs.fittedvalues)
    assert res.get_margeff().margeff.item() == pytest.approx(
        res.params["x"] * frame.y.mean()
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("effects", ["id[t] + t", "id + t + g"])
def test_the_dropped_rows_are_those_of_the_linear_programme(effects, seed):
    frame = counts(-1.2, seed)
    x, y = design(frame, "[" in effects), frame.y.to_numpy()
    lost = separated(x, y)
    res = pte.feglm(
        f"y ~ x | {effects}", frame, family="poisson", separation="drop"
    ).fit()
    assert (res.sample.to_numpy() == ~lost).all()
    assert sum(res.dropped.values()) == lost.sum()
    assert np.abs(res.resid.to_numpy() @ x[~lost]).max() < 1e-6


def test_a_separating_covariate_is_an_error_that_names_the_option():
    frame = counts(1).assign(c=lambda f: (f.y == 0) & (f.t == 2))
    with pytest.raises(pte.IdentificationError, match="'c'.*separation='drop'"):
        pte.feglm("y ~ x + c | id", frame, family="poisson").fit()
    res = pte.feglm("y ~ x + c | id", frame, family="poisson", separation="drop").fit()
    rest = pte.feglm("y ~ x | id", frame[~frame.c], family="poisson").fit()
    assert [*res.params, *res.bse] == pytest.approx([*rest.params, *rest.bse])
    assert f"{frame.c.sum()} rows (separated" in str(res.summary())
    with pytest.raises(pte.IdentificationError, match="coefficient is infinite"):
        pte.feglm("y ~ c + x | id", frame, family="poisson", separation="drop").fit()


def test_the_score_bootstrap_is_the_wild_bootstrap_of_the_last_newton_step():
    frame = counts(1.5, units=14)
    res = pte.feglm("y ~ x | id + t", frame, family="poisson").fit()
    mean = res.predict()
    frame = frame.assign(working=np.log(mean) + frame.y / mean - 1, mean=mean)
    step = pte.fe("working ~ x | id + t", frame, weights="mean").fit()
    ours, expected = (fit.wild_test("x = 0.4", reps=999) for fit in (res, step))
    assert ours.pvalue == expected.pvalue
    assert ours.conf_int() == pytest.approx(expected.conf_int())
