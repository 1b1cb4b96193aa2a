"""The jackknife from sums equals fitting the model again without each cluster."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.panel.data import Panel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")


def with_movers(count, periods):
    frame = pte.simulate.sakaguchi(200, periods, rng=1)
    movers = frame.unit[frame.groupby("unit").d.transform("nunique") == 2].unique()
    moves = frame.unit.isin(movers[:count])
    return frame.assign(
        d=frame.d.where(moves, frame.unit % 2),
        s=1 + frame.unit % 3,
        site=frame.unit % 16,
        lone=(frame.unit == movers[0]) * 1.0,
        own=(frame.unit == movers[0]) * frame.x2,
    )


@pytest.mark.parametrize(
    ("formula", "movers", "periods", "options", "cluster"),
    [
        ("y ~ d + x1 | unit + time | w", 5, 4, {}, None),
        # With two periods, a condition of g4 is redundant.
        ("y ~ d + x1 | unit + time | w + x1", 30, 2, {"weights": "s"}, "site"),
        # Without the first mover an instrument is lost, and then the only one.
        ("y ~ d | unit | lone + w", 8, 4, {"pooled": True}, None),
        ("y ~ d | unit | lone", 8, 4, {"pooled": True}, None),
        ("y ~ d + x1 | unit + time | w", 8, 4, {"common_slopes": True}, None),
    ],
)
def test_it_equals_refitting(formula, movers, periods, options, cluster, monkeypatch):
    def errors():
        res = pte.hfe(formula, with_movers(movers, periods), **options).fit(
            cluster=cluster
        )
        assert res.cov_type == "cluster-crv3"
        if not res._stats.gamma_in_doubt:
            return res.bse
        return np.r_[res.bse, res.effects(population="movers").std_err]

    with monkeypatch.context() as patch:
        patch.setattr(
            Panel, "resample", lambda *_: pytest.fail("The model was refitted.")
        )
        from_sums = errors()
    jackknife = "statsmodels_panelte.methods.heterogeneous_fe.jackknife"
    monkeypatch.setattr(f"{jackknife}._MOST_ENTRIES", 0)
    assert_allclose(from_sums, errors(), rtol=1e-7)


def test_a_slope_that_one_unit_decides_is_refitted():
    model = pte.hfe(
        "y ~ d + own | unit + time | w", with_movers(8, 4), common_slopes=True
    )
    assert model.fit()._estimate.correction.left_out is None


def test_other_clusters_are_left_out_anew():
    model = pte.hfe("y ~ d + x1 | unit + time | w", with_movers(8, 4))
    res = model.fit().get_robustcov_results(cluster="site")
    assert_allclose(
        res.bse, res.get_robustcov_results("cluster-crv3", cluster="site").bse
    )
