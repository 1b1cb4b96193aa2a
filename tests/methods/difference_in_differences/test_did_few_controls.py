"""The errors when the outcome regression could fit the noise of a few controls."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_panelte as pte

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
FORMULA = "y ~ d + a + b | id + t"


def two_periods(controls, treated=30):
    rng = np.random.default_rng(controls)
    unit, t = np.divmod(np.arange(2 * (treated + controls)), 2)
    a, b, y = rng.normal(size=(3, len(t)))
    d = (unit < treated) * t
    return pd.DataFrame({"id": unit, "t": t, "d": d, "a": a, "b": b, "y": y})


def test_the_controls_have_the_hc2_variance_of_their_regression():
    frame = two_periods(controls=7)
    change = np.diff(frame.y.to_numpy())[::2]
    x = sm.add_constant(frame[["a", "b"]].to_numpy()[::2])
    ols = sm.OLS(change[30:], x[30:]).fit(cov_type="HC2")
    mean = x[:30].mean(axis=0)
    variance = np.var(change[:30] - ols.predict(x[:30]), ddof=1) / 30
    variance += mean @ ols.cov_params() @ mean
    res = pte.did(FORMULA, frame, estimator="reg").fit()
    assert res.bse.iloc[0] == pytest.approx(np.sqrt(variance))


def test_each_level_of_a_moderator_is_corrected_as_if_alone():
    few, many = two_periods(controls=7), two_periods(controls=40)
    both = pd.concat([few.assign(m=0), many.assign(m=1, id=many.id + 100)])
    alone = [pte.did(FORMULA, frame).fit().bse.iloc[0] for frame in (few, many)]
    res = pte.did(FORMULA, both, moderator="m").fit()
    assert res.bse.to_numpy() == pytest.approx(alone)
