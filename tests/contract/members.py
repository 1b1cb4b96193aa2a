"""Calling every public name of a result."""

import copy
import inspect
import io

import numpy as np
import pandas as pd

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
