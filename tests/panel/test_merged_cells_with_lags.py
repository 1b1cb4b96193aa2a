"""A spreadsheet's merged cells leave no row with a lag."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [pte.fe, pte.dpd])
def test_the_refusal_names_them_and_the_cure_works(model):
    unit, year = np.divmod(np.arange(200), 5)
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    data = pd.DataFrame({"id": unit, "year": year, "x": x, "y": y})
    merged = data.assign(id=data["id"].where(year == 0))
    formula = "y ~ x + lag(y) | id + year"
    with pytest.raises(pte.PanelDataError, match=r"No rows.*merged cells.*ffill"):
        model(formula, merged)
    filled, whole = (model(formula, frame).fit() for frame in (merged.ffill(), data))
    pd.testing.assert_series_equal(filled.params, whole.params)
