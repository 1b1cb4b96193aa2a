"""The cross-sectional local linear slopes, against weighted least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.methods.random_coefficients.literal import RAW, panel

FRAME = panel(300, 6, keep=0.95)
FORMULA = "y ~ x | unit + time"


def test_each_slope_is_a_kernel_weighted_regression():
    res = pte.crc(FORMULA, FRAME, weights="w").fit(cov_kwds={"groups": "group", **RAW})
    table = res.local_linear([-1, 0.5], bandwidth=0.6)
    assert len(table) == 12
    for (point, time), row in table.iterrows():
        rows = FRAME[FRAME.time == time]
        kernel = rows.w * np.exp(-0.5 * ((rows.x - point) / 0.6) ** 2)
        literal = sm.WLS(rows.y, sm.add_constant(rows.x - point), kernel).fit(
            cov_type="cluster", cov_kwds={"groups": rows.group, **RAW}
        )
        assert_allclose(row.iloc[:2], [literal.params["x"], literal.bse["x"]])


def test_without_periods_the_rows_are_pooled():
    table = pte.crc("y ~ x | unit", FRAME).fit().local_linear(0, bandwidth=1e4)
    assert_allclose(table.estimate, np.polyfit(FRAME.x, FRAME.y, 1)[0], rtol=1e-6)


def test_refusals():
    res = pte.crc(FORMULA, FRAME).fit()
    with pytest.raises(pte.IdentificationError, match="lie near 40 in 'time' = 0"):
        res.local_linear(40)
    with pytest.raises(pte.PanelDataError, match="`bandwidth`"):
        res.local_linear(bandwidth=0)
    with pytest.raises(pte.PanelDataError, match="continuous treatment"):
        pte.crc("y ~ I(x > 0) | unit", FRAME).fit().local_linear()
