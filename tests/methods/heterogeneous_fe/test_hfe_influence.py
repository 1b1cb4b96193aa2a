"""The robust influence is the estimate's derivative in a unit's weight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")

FORMULA = "y ~ d + x1 | unit + time | w + x1"


@pytest.fixture(scope="module")
def data():
    """The instrument w is invalid, and the arms' slopes differ."""
    frame = pte.simulate.sakaguchi(500, 3, rng=3).sample(frac=0.9, random_state=0)
    frame.attrs = {}
    return frame.eval("y = y + 0.4 * w * d").eval("s = 1.5 + unit % 3")


@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
@pytest.mark.parametrize(
    ("options", "population"),
    [
        ({}, "all"),
        ({"common_slopes": True, "pooled": True}, "treated"),
        ({"intercepts": False}, "movers"),
        ({"gamma": 2.0}, "untreated"),
    ],
)
def test_against_a_numerical_derivative(data, method, options, population):
    def estimate(frame):
        model = pte.hfe(FORMULA, frame, weights="s", **options)
        settings = {"method": method, "sandwich": "robust", "population": population}
        return model._estimator(**settings)(model._panel), model._panel

    fit, panel = estimate(data)
    direction = np.random.default_rng(0).normal(size=500)
    above, below = (
        estimate(data.assign(s=data.s * (1 + step * direction[data.unit])))[0].params
        for step in (1e-3, -1e-3)
    )
    influence = fit.influence.by(fit.influence.on_scores(panel.unit))
    errors = np.linalg.norm(influence, axis=0)
    expected = (above - below) / 2e-3 / errors
    assert_allclose(
        direction[panel.unit.levels] @ influence / errors, expected, atol=1e-4
    )


def test_the_default_is_robust_only_if_j_rejects(data):
    for model, kind in [
        (pte.hfe(FORMULA, data, gamma=1.0), "robust"),
        (pte.hfe(FORMULA, data.eval("y = y - 0.4 * w * d")), "classical"),
    ]:
        res = model.fit()
        assert (res.jtest().pvalue < 0.01) == (kind == "robust")
        assert ("sandwich allows" in str(res.summary())) == (kind == "robust")
        for other in ("robust", "classical"):
            fit = model.fit(sandwich=other)
            assert fit.params.equals(res.params)
            assert np.allclose(fit.bse, res.bse) == (other == kind)


def test_a_weight_matrix_from_few_clusters_widens_the_errors():
    data = pte.simulate.sakaguchi(3000, rng=0)
    model, groups = pte.hfe(FORMULA, data), {"groups": data.unit % 30}
    jackknife = model.fit("cluster-crv3", groups).bse
    assert_allclose(model.fit(cov_kwds=groups, sandwich="robust").bse, jackknife, 0.03)
    raw = model.fit(cov_kwds=groups | {"use_correction": False}).bse
    classical = model.fit(cov_kwds=groups, sandwich="classical").bse
    assert_allclose(
        classical, raw * np.sqrt(30 / 29), 0.003
    )  # the shares are near 1/30
    assert_allclose(model.fit(cov_kwds=groups).bse, jackknife)
    assert (jackknife > classical).all()
