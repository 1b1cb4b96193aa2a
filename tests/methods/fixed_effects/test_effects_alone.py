"""``y ~ 1 | id + t`` fits the effects alone."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_panelte as pte
from tests.contract.cases import make_frame
from tests.contract.members import try_every_name


@pytest.fixture(scope="module")
def frame():
    whole = make_frame(units=30).sample(frac=0.8, random_state=0)
    return whole.assign(n=np.exp(whole.v).round() + 1)


def test_the_linear_fit_is_the_regression_on_dummies(frame):
    res = pte.fe("y ~ 1 | unit + time", frame, weights="w").fit()
    theirs = smf.wls("y ~ C(unit) + C(time)", frame, weights=frame.w).fit()
    assert res.params.empty
    assert res.resid.to_numpy() == pytest.approx(theirs.resid.to_numpy())
    assert res.predict(frame).to_numpy() == pytest.approx(
        theirs.fittedvalues.to_numpy()
    )
    assert (res.rsquared, res.df_resid) == pytest.approx(
        (theirs.rsquared, theirs.df_resid)
    )
    assert res.fixed_effects()["time"][3] == pytest.approx(
        theirs.params["C(time)[T.3]"]
    )
    assert "fixed effects alone" in str(res.summary())
    assert "no treatment" in try_every_name(res)["wild_test"]


def test_the_poisson_fit_is_the_regression_on_dummies(frame):
    res = pte.feglm("n ~ 1 | unit + time", frame, family="poisson").fit()
    theirs = smf.glm("n ~ C(unit) + C(time)", frame, family=sm.families.Poisson()).fit()
    assert res.predict(frame).to_numpy() == pytest.approx(
        theirs.fittedvalues.to_numpy()
    )
    assert res.llf == pytest.approx(theirs.llf)
    assert "Log-Likelihood" in str(res.summary())
    assert "no treatment" in try_every_name(res)["wild_test"]


def test_a_formula_needs_effects_or_a_treatment(frame):
    for formula, options in [
        ("y ~ 1", {}),
        ("y ~ 1 | unit", {"bias_correction": "analytical"}),
    ]:
        with pytest.raises(pte.PanelDataError, match="no treatment"):
            pte.fe(formula, frame, **options)
