"""The errors of synthetic DiD when its time weights could fit the controls' noise."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
TREATED, CONTROLS, BEFORE = 30, 7, 10


def noise_only(seed):
    unit, t = np.divmod(np.arange((TREATED + CONTROLS) * (BEFORE + 1)), BEFORE + 1)
    y = np.random.default_rng(seed).normal(size=len(t))
    d = 1 * ((unit < TREATED) & (t == BEFORE))
    return pd.DataFrame({"id": unit, "t": t, "d": d, "y": y})


def fit(frame):
    return pte.did("y ~ d | id + t", frame, estimator="synthetic").fit()


def test_each_control_is_judged_by_time_weights_fitted_without_it():
    frame = noise_only(0)
    res, y = fit(frame), frame.y.to_numpy().reshape(-1, BEFORE + 1)
    omega = res.unit_weights[BEFORE].sort_index().to_numpy()

    def contrast(results):
        return np.r_[-results.time_weights[BEFORE].to_numpy()[:BEFORE], 1]

    variance = np.var(y[:TREATED] @ contrast(res), ddof=1) / TREATED
    for j, own in enumerate(y[TREATED:] - omega @ y[TREATED:]):
        residual = own @ contrast(fit(frame[frame.id != TREATED + j]))
        variance += (omega[j] * residual) ** 2 / (1 - omega[j])
    assert res.bse.iloc[0] == pytest.approx(np.sqrt(variance), rel=1e-6)


@pytest.mark.slow
def test_the_errors_are_as_large_as_the_spread_of_the_estimates():
    fits = [fit(noise_only(seed)) for seed in range(100)]
    estimates, errors = np.array([(r.params.iloc[0], r.bse.iloc[0]) for r in fits]).T
    assert 0.85 < np.sqrt(np.mean(errors**2) / np.mean(estimates**2)) < 1.25
