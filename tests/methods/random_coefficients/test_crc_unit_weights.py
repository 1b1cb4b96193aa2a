"""Section 4.2's V_i for each unit, against the equations written out unit by unit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.methods.random_coefficients.literal import RAW, matrices, panel, solve_iv

FORMULA = "y ~ x | unit + time | z"
FRAME = panel(150, 7, keep=0.85).assign(noise=lambda f: np.exp(f.v))
ROOTS = np.random.default_rng(1).normal(size=(150, 7, 20))
BY_UNIT = ROOTS @ ROOTS.transpose(0, 2, 1) / 20
PERSISTENT = 0.6 ** np.abs(np.subtract.outer(range(7), range(7)))


def literal(frame, covariance_of):
    """Return (beta, delta) and their covariance, given V_i as a function of a unit's rows."""
    systems, units = [], [rows for _, rows in frame.groupby("unit") if len(rows) >= 2]
    for rows, (y, x, w, _, weight) in zip(
        units, matrices(frame, ["x"], "intercept", ["z"]), strict=True
    ):
        inverse = np.linalg.inv(covariance_of(rows))
        own = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        z = np.hstack([own.T, inverse @ (w - x @ own @ w)])
        systems.append((y, np.hstack([x, w]), z, weight))
    return solve_iv(systems)


def fit(frame=FRAME, **options):
    model = pte.crc(FORMULA, frame, weights="w", bandwidth=0, **options)
    return model.fit(cov_kwds=RAW)


def own_matrix(rows):
    return BY_UNIT[rows.unit.iloc[0]][np.ix_(rows.time, rows.time)]


def scaled(rows):
    root = np.sqrt(rows.noise.to_numpy())
    return PERSISTENT[np.ix_(rows.time, rows.time)] * np.outer(root, root)


def labelled():
    index = pd.MultiIndex.from_product([range(150), range(7)])
    return pd.DataFrame(BY_UNIT.reshape(-1, 7), index).iloc[::-1, ::-1]


@pytest.mark.filterwarnings("ignore:A few units dominate")
@pytest.mark.parametrize(
    ("options", "covariance_of"),
    [
        ({"error_cov": BY_UNIT}, own_matrix),
        ({"error_cov": labelled()}, own_matrix),
        ({"error_variance": "noise"}, lambda rows: np.diag(rows.noise)),
        ({"error_variance": "noise", "error_cov": PERSISTENT}, scaled),
    ],
)
def test_known_weights(options, covariance_of):
    frame = FRAME[(FRAME.unit != 3) | (FRAME.time == FRAME.time[FRAME.unit == 3].min())]
    res = fit(frame.sample(frac=1, random_state=0), **options)
    params, cov = literal(frame, covariance_of)
    assert_allclose(res.params, params, rtol=1e-8)
    assert_allclose(res.cov_params(), cov, rtol=1e-6, atol=1e-12)


def test_resampled_units_keep_their_own_matrices():
    frame = FRAME[FRAME.groupby("unit").x.transform("size") > 4]
    diagonal = np.ones((150, 7))
    diagonal[frame.unit, frame.time] = frame.noise
    whole = (diagonal[..., None] * np.eye(7))[np.unique(frame.unit)]
    fits = [
        pte.crc(FORMULA, frame, **options).fit("bootstrap", {"reps": 5})
        for options in ({"error_cov": whole}, {"error_variance": "noise"})
    ]
    assert_allclose(fits[0].bootstrap_draws, fits[1].bootstrap_draws)
    fits[0].remove_data()
    assert len(pickle.dumps(fits[0])) < whole.nbytes / 2


@pytest.mark.parametrize("error_cov", [None, "estimate"])
def test_estimated_variances_recover_most_of_the_gain(error_cov):
    frame = panel(1500, 8)
    noise = np.random.default_rng(2).normal(size=len(frame)) * np.exp(frame.z)
    frame["y"] = frame.x + frame.z / 2 + 0.3 * frame.time + noise
    plain, known, estimated = (
        fit(frame, error_variance=variance, error_cov=error_cov)
        for variance in (None, np.exp(2 * frame.z), "estimate")
    )
    assert abs(estimated.params["x"] - 1) < 3 * estimated.bse["x"]
    assert known.bse["x"] < estimated.bse["x"] < 0.6 * plain.bse["x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_variance": "v"}, "must be positive, but 'v' holds -"),
        ({"error_cov": BY_UNIT[1:]}, r"shape \(150, 7, 7\)"),
        ({"error_cov": -BY_UNIT}, "positive definite matrix for 'unit' = 0"),
        ({"error_cov": labelled().drop(8, level=0)}, "matrix for 'unit' = 8"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        fit(**options)


def test_variances_need_more_rows_than_coefficients():
    with pytest.raises(pte.PanelDataError, match="`error_variance` does not apply"):
        pte.crc("y ~ x | unit", panel(100, 2), error_variance="estimate").fit()
