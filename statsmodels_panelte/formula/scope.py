"""The caller's own functions and variables that a formula refers to."""

from __future__ import annotations

import importlib
import numbers
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..columns.frame import Frame
from ..support.errors import PanelDataError, users_frame
from ..support.options import integer
from ..support.storage import Foreign, Stored
from ..support.types import EvalEnv


def namespace(eval_env: EvalEnv) -> Mapping[str, Any]:
    """Resolve `eval_env` as statsmodels does: a depth, -1, or a namespace."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and hasattr(eval_env, "namespace"):  # patsy's
        return eval_env.namespace
    depth = integer("eval_env", 0 if eval_env is None else eval_env, -1)
    if depth == -1:
        return {}
    frame = users_frame()[0]
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Scope(Stored):
    """The names that some formulas use, captured when the model is made."""

    def __init__(self) -> None:
        self.modules: dict[str, str] = {}
        self.objects: dict[str, Foreign] = {}
        self.lost: set[str] = set()

    @classmethod
    def capture(cls, texts: Iterable[str], eval_env: EvalEnv, columns: Frame) -> Scope:
        """Keep the caller's names that `texts` mention, except values that a column hides."""
        scope, names = cls(), namespace(eval_env)
        for name in set(re.findall(r"[^\W\d]\w*", " ".join(texts))):
            if name not in names:
                continue
            value = names[name]
            if isinstance(value, ModuleType):
                scope.modules[name] = value.__name__
            elif callable(value) or name not in columns:
                if isinstance(value, np.ndarray | pd.Series | list | dict):
                    value = value.copy()  # a later edit must not change the fit
                scope.objects[name] = Foreign(value, f"The formula's {name!r}")
        return scope

    def without_data(self) -> Scope:
        """Keep only modules and constants, since arrays and functions may hold the data."""
        scope = Scope()
        scope.modules = self.modules
        scope.objects = {
            name: held
            for name, held in self.objects.items()
            if held.box and isinstance(held.box[0], numbers.Number | str)
        }
        scope.lost = self.lost | set(self.objects).difference(scope.objects)
        return scope

    def find(self, name: str) -> Any:
        """Return a name's value, or None if it has none.

        A name that could not be saved with the results is looked up in the caller's
        scope.
        """
        if name in self.modules:
            return importlib.import_module(self.modules[name])
        if name in self.lost:
            return namespace(0).get(name)
        if name not in self.objects:
            return None
        try:
            return self.objects[name].get()
        except PanelDataError:
            if name in namespace(0):
                return namespace(0)[name]
            raise
