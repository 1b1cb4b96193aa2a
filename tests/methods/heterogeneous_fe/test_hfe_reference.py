import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte

RAW = {"cov_kwds": {"use_correction": False}, "method": "iterated"}
X = "male + dmage + agesq + adeqcode2 + adeqcode3 + novisit + pretri2 + pretri3"

pytestmark = pytest.mark.filterwarnings("ignore:gamma may be near zero")


@pytest.fixture(scope="module")
def births(replication):
    frame = replication("births.csv.gz")
    return frame[frame.groupby("momid3")["idx"].transform("size") == 3]


def test_union_premium(wagepan):
    with pytest.warns(pte.PanelWarning, match="Weak instruments"):
        res = pte.hfe("lwage ~ union + married | nr + year | educ", wagepan).fit(**RAW)
    expected = [0.196, 0.121, 0.086, 0.071, 0.093, 0.107, 0.031, 0.007]
    assert list(res.effects().index) == [f"ATE[{year}]" for year in range(1980, 1988)]
    assert_allclose(res.effects()["estimate"], expected, atol=5e-4)
    assert_allclose([res.params["gamma"], res.bse["gamma"]], [1.128, 0.182], atol=5e-4)
    assert res.jtest().statistic == pytest.approx(1.23, abs=5e-3)
    assert max(map(len, str(res.summary()).splitlines())) <= 80


def test_births_are_the_papers_sample(births):
    assert births["momid3"].nunique() == 12_360
    assert births.groupby("idx")["smoke"].sum().tolist() == [1349, 1371, 1437]
    movers = births.groupby("momid3")["smoke"].nunique() == 2
    assert movers.mean() == pytest.approx(0.117, abs=5e-4)
    res = pte.fe(f"dbirwt ~ smoke + {X} | momid3 + idx", births).fit()
    assert res.params["smoke"] == pytest.approx(-159.70, abs=5e-3)


def test_smoking_and_birth_weight(births):
    model = pte.hfe(f"dbirwt ~ smoke + {X} | momid3 + idx | dmage + dmeduc", births)
    with pytest.warns(pte.PanelWarning, match="Weak instruments"):
        res = model.fit(**RAW)
    assert_allclose(res.effects()["estimate"], [-68.08, -136.94, -159.16], atol=5e-3)
    assert_allclose(res.effects()["std_err"], [44.6, 44.9, 46.5], atol=5e-2)
    assert_allclose([res.params["gamma"], res.bse["gamma"]], [1.481, 0.481], atol=5e-4)
    assert res.jtest().statistic == pytest.approx(1.37, abs=5e-3)
    assert res.jtest().df == 4
    assert np.isinf(res.gamma_confidence_set().to_numpy()).any()


@pytest.mark.parametrize(("gamma", "ols", "fe"), [(1, 1.16, 0), (3, 2.9, 0.95)])
def test_the_simulation_is_the_papers(gamma, ols, fe):
    data = pte.simulate.sakaguchi(200_000, gamma=gamma, rng=0)
    shares = np.bincount(data.groupby("unit")["d"].sum()) / 200_000
    assert_allclose(shares, [0.548, 0.317, 0.135], atol=0.003)
    truth = [data.attrs["effects"][f"ATE[{t}]"] for t in (1, 2)]
    assert truth == [gamma, gamma + 1]
    assert_allclose(data.groupby("time")["effect"].mean(), truth, atol=0.02)
    for bar, bias in (("", ols), ("| unit", fe)):
        b = pte.fe(f"y ~ d + x1 + x2 + d:x1 + d:x2 {bar}", data).fit().params
        average = b["d"] + 1.25 * (b["d:x1"] + b["d:x2"])  # over both periods
        assert average - np.mean(truth) == pytest.approx(bias, abs=0.1)
    res = pte.hfe("y ~ d + x1 + x2 | unit | w + x1 + x2", data, time="time").fit()
    assert_allclose(res.params[:3], [*truth, gamma], atol=0.04)
