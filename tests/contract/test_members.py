"""Every public name of every result works, or says why it does not apply."""

import copy
import inspect
import io

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte
from tests.panels import quiet

#: By an argument's name, a value for it, given the result.
ARGUMENTS = {
    "r_matrix": lambda res: np.eye(len(res.params))[:1],
    "model": lambda res: res.model,
    "params": lambda res: res.params,
    "fname": lambda res: saved(res),
    "unit": lambda res: 3,
    "time": lambda res: 3,
    "bounds": lambda res: [0, 1],
    "q": lambda res: [0.25, 0.5],
    "low": lambda res: -30,
    "high": lambda res: 30,
    "variable": lambda res: "d",
    "deltas": lambda res: [0.5, 2],
    "history_a": lambda res: [1],
    "history_b": lambda res: [0],
    "reps": lambda res: 19,
}


def saved(res):
    file = io.BytesIO()
    res.save(file)
    return io.BytesIO(file.getvalue())


def use(res, name):
    """Read an attribute, or call a method with the least that it needs."""
    member = getattr(res, name)
    if not inspect.ismethod(member):
        return member
    needed = [
        p.name
        for p in inspect.signature(member).parameters.values()
        if p.name == "reps"
        or (p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
    ]
    return member(**{argument: ARGUMENTS[argument](res) for argument in needed})


def try_every_name(res):
    """Return the names that refuse; any other failure is raised."""
    refused = {}
    for name in (name for name in dir(res) if not name.startswith("_")):
        try:
            with quiet():
                value = use(copy.copy(res), name)
        except (pte.PanelDataError, pte.IdentificationError) as error:
            refused[name] = str(error)
            continue
        assert value is not None or name in ("initialize", "save", "remove_data"), name
        if isinstance(value, float | pd.Series | pd.DataFrame) and np.size(value):
            assert np.any(pd.notna(value)), name
    return refused


SHARED = {"bse", "conf_int", "effects", "f_test", "summary", "wald_test_terms", "plot"}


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
            columns = frame.assign(Intercept=1)[model.exog_names]
            np.testing.assert_allclose(model.exog, columns)
        else:
            assert model is res.model
            with pytest.raises(pte.PanelDataError, match="before fit"):
                _ = model.exog
        with pytest.raises(pte.PanelDataError, match="results of fe"):
            model.predict(res.params)
