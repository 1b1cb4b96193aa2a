"""What results inherit from statsmodels, against the regression with dummies."""

import copy

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import RegressionResultsWrapper
from statsmodels.stats.diagnostic import het_breuschpagan

import statsmodels_panelte as pte
from tests.panels import random_panel


@pytest.fixture(scope="module")
def frame():
    frame = random_panel(0, units=60, periods=8)
    return frame.assign(kind=frame.index % 4)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", "unit + time"])
def test_scale_and_wls_results(frame, effects, weights):
    dummies = "".join(f" + C({name})" for name in effects.split(" + ") if name)
    stock = smf.wls(f"y ~ d + x{dummies}", frame, weights=frame.get(weights, 1.0)).fit()
    model = pte.fe(
        "y ~ d + x" + f" | {effects}" * bool(effects), frame, weights=weights
    )
    res = model.fit()
    names, wls = res.params.index, res.wls_results
    assert isinstance(wls, RegressionResultsWrapper)
    assert_allclose([res.scale, wls.scale], stock.scale)
    assert_allclose(
        res.normalized_cov_params, stock.normalized_cov_params.loc[names, names]
    )
    assert_allclose(wls.params[names], res.params)
    assert_allclose(wls.resid[frame.index], stock.resid, atol=1e-10)
    assert_allclose(wls.pvalues, res.pvalues)
    assert wls.rsquared == pytest.approx(res.rsquared_within)
    assert_allclose(model.fit("nonrobust").wls_results.bse, stock.bse[names])
    assert "clustered by" in str(wls.summary())
    assert_allclose(res.model.exog, frame.assign(Intercept=1)[names])
    if not effects:
        tests = [het_breuschpagan(fit.resid, fit.model.exog) for fit in (wls, stock)]
        assert_allclose(*tests)
    if weights is None:
        assert wls.get_influence().hat_matrix_diag.sum() == pytest.approx(len(names))
    res.remove_data()
    assert res.scale == pytest.approx(stock.scale)


def test_a_likelihood_has_a_scale_of_one_and_no_wls(frame):
    res = pte.feglm("d ~ x | time", frame, unit="unit").fit("nonrobust")
    assert_allclose(res.scale * res.normalized_cov_params, res.cov_params())
    with pytest.raises(pte.PanelDataError, match="maximum likelihood"):
        _ = res.wls_results


def test_exog_leaves_out_what_was_dropped(frame):
    with pytest.warns(pte.PanelWarning, match="Dropped"):
        res = pte.fe("y ~ d + w + x | unit", frame).fit()
    assert_allclose(res.model.exog, frame[["d", "x"]])


def test_wald_test_terms_tests_a_term_whole(frame):
    terms = "y ~ d + C(kind) + x + x:C(kind)"
    stock = (
        smf.ols(f"{terms} + C(unit)", frame).fit().wald_test_terms(scalar=True).table
    )
    res = pte.fe(f"{terms} | unit", frame).fit("nonrobust")
    bare = copy.copy(res)
    bare.remove_data()
    for fit in (res, bare):
        table = fit.wald_test_terms().table
        assert list(table.index) == ["d", "C(kind)", "x", "x:C(kind)"]
        assert_allclose(table, stock.loc[table.index].astype(float), rtol=1e-7)
    table = res.wald_test_terms(True, [("both", "d = x = 0")], ["kind"]).table
    assert table.df_constraint.to_dict() == {
        "C(kind)": 3,
        "x:C(kind)": 3,
        "kind": 6,
        "both": 2,
    }
    with pytest.raises(pte.PanelDataError, match="in no term's name"):
        res.wald_test_terms(combine_terms=["sort"])


def test_terms_are_found_inside_other_names(frame):
    res = pte.wfe(
        "y ~ d + C(kind) | unit + time", frame, leads=1, controls="not_yet"
    ).fit()
    table = res.wald_test_terms(skip_single=True).table
    assert table.df_constraint.to_dict() == {"C(kind)[0]": 3, "C(kind)[1]": 3}
