"""Every public name of every result works, or says why it does not apply."""

import copy

import numpy as np
import pytest

import statsmodels_panelte as pte
from tests.contract.members import SHARED, try_every_name


def test_every_name_works_or_gives_its_reason(res):
    refused = try_every_name(res)
    assert not refused.keys() & {*SHARED, "influence", "sample", "load"}
    assert all(len(reason.split()) > 3 for reason in refused.values()), refused


def test_without_data_every_name_works_or_gives_its_reason(res):
    bare = copy.copy(res)
    bare.remove_data()
    refused = try_every_name(bare)
    assert not refused.keys() & (SHARED - {"plot"})
    assert "remove_data" in refused["influence"]


def test_the_models_columns_match_their_names(case, frame, res):
    for model in (case.make(frame), res.model):
        if hasattr(model, "exog"):
            lagged = {"lag(y)": frame.groupby("unit").y.shift()}
            columns = frame.assign(Intercept=1, **lagged)[model.exog_names].dropna()
            np.testing.assert_allclose(model.exog, columns)
        else:
            assert model is res.model
            with pytest.raises(pte.PanelDataError, match="before fit"):
                _ = model.exog
        with pytest.raises(pte.PanelDataError, match="results of fe"):
            model.predict(res.params)
