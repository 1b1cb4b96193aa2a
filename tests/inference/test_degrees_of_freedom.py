"""Degrees of freedom that differ between parameters reach every test and table."""

import numpy as np
import pytest
from scipy import stats

import statsmodels_panelte as pte
from statsmodels_panelte.inference.covariance import Covariance, DegreesOfFreedom


class Doubled:
    explanation = ""

    def warnings_without(self, estimate, clusters):
        return []

    def clustered(self, estimate, clusters):
        influence = estimate.influence.by(clusters)
        matrix, each = 2 * influence.T @ influence, np.array([4.0, 30.0])
        return Covariance(
            matrix, clusters.size - 1, "", "", effective_df=DegreesOfFreedom(each)
        )


@pytest.fixture(scope="module")
def fit(wagepan):
    plain = pte.fe("lwage ~ union + married | nr + year", wagepan).fit()
    plain._estimate.correction = Doubled()
    return plain.get_robustcov_results("cluster")


def test_use_correction_false_leaves_the_raw_sandwich(fit):
    raw = fit.get_robustcov_results("cluster", use_correction=False)
    np.testing.assert_allclose(fit.bse, raw.bse * np.sqrt(2))
    assert raw.df_inference.tolist() == [544, 544]


def test_each_parameter_is_tested_on_its_own(fit):
    df = np.array([4, 30])
    pvalues = 2 * stats.t.sf(np.abs(fit.tvalues), df)
    high = fit.params + stats.t.ppf(0.975, df) * fit.bse
    assert fit.df_inference.tolist() == [4, 30]
    assert fit.df_resid_inference == 4
    np.testing.assert_allclose(fit.pvalues, pvalues)
    np.testing.assert_allclose(fit.conf_int()[1], high)
    np.testing.assert_allclose(fit.effects()["ci_high"], high.iloc[:1])
    np.testing.assert_allclose(fit.summary2().tables[1]["P>|t|"], pvalues)
    both = fit.t_test("union, married")
    np.testing.assert_allclose(both.summary_frame()["Conf. Int. Upp."], high)
    assert fit.t_test("married").pvalue == pytest.approx(pvalues[1])
    assert fit.f_test("married").pvalue == pytest.approx(pvalues[1])


def test_a_joint_test_is_hotellings(fit):
    wald = fit.wald_test("union, married", use_f=False).statistic
    test = fit.wald_test("union, married")
    assert test.pvalue == pytest.approx(stats.f.sf(wald * 3 / 8, 2, 3))
