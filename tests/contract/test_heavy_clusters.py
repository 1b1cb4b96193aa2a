"""Methods with a score for each unit warn when a few clusters outweigh the rest.

They do so only without their small-sample correction, which allows for it.
"""

import warnings

import numpy as np
import pytest

import statsmodels_panelte as pte
from tests.panels import quiet

CALLS = {
    "hfe": lambda f, **k: pte.hfe("y ~ d + x | unit", f, pooled=True, gamma=1.0, **k),
    "crc": lambda f, **k: pte.crc("y ~ d | unit", f, **k),
    "gme": lambda f, **k: pte.gme("y ~ d + x | unit", f, folds=1, **k),
    "pairs": lambda f, **k: pte.msm(
        "y ~ d | unit", f, time="time", propensity="d ~ x", estimator="pairs", **k
    ),
}


@pytest.fixture(scope="module")
def frame():
    frame = pte.simulate.imai_kim(120, 12, rng=0)
    frame["d"] = (np.random.default_rng(0).random(len(frame)) < 0.5).astype(int)
    frame["d"] = frame.d.mask(frame.time <= frame.time.min() + 1, frame.time % 2)
    return frame.assign(place=frame.unit - frame.unit.min())


def heavy(model, **cov_kwds):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(cov_kwds={"use_correction": False, **cov_kwds})
    return [str(w.message) for w in caught if "Few effective" in str(w.message)]


@pytest.mark.parametrize("name", CALLS)
def test_population_weights(frame, name):
    assert not heavy(CALLS[name](frame, weights=1 + frame.place % 3))
    # (4 * 900 + 116)^2 / (4 * 900^2 + 116) is 4.3.
    (message,) = heavy(CALLS[name](frame, weights=1 + 29 * (frame.place < 4)))
    assert "The 120 clusters are worth about 4 equal ones" in message
    assert "cluster-crv2" in message
    with quiet():
        res = CALLS[name](frame, weights=1 + 29 * (frame.place < 4)).fit()
    assert not [w for w in res._warnings if w.category is pte.FewClustersWarning]
    assert res.df_resid_inference < 5


@pytest.mark.parametrize("name", CALLS)
def test_one_large_cluster(frame, name):
    model = CALLS[name](frame)
    assert not heavy(model, groups=frame.place // 3)
    # 120^2 / (80^2 + 40) is 2.2.
    (message,) = heavy(model, groups=frame.place.clip(upper=40))
    assert "The 41 clusters are worth about 2 equal ones" in message
