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
from ..support.types import EvalEnv, State
from .dialects import QUOTED

#: A name in backticks or Q(); or a plain name, and the bracket that follows if it is
#: called. Other text in quotes matches with no name.
_NAME = re.compile(
    rf"""(?:`|\bQ\(\s*['"])([^`'"]*)[`'"]|{QUOTED}|"""
    r"(?<![\w.])([^\W\d]\w*)\b(?!\s*=(?!=))(\s*\()?"
)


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

    #: The names that a term has read. None in a file that an earlier release saved.
    used: set[str] | None = None

    def __init__(self) -> None:
        self.modules: dict[str, str] = {}
        self.objects: dict[str, Foreign] = {}
        self.lost: set[str] = set()
        self.used = set()

    @classmethod
    def capture(cls, texts: Iterable[str], eval_env: EvalEnv, columns: Frame) -> Scope:
        """Keep the caller's names that `texts` mention, except values that a column hides.

        A keyword, an attribute or a word in quotes is not a name of the caller's.
        """
        scope, names = cls(), namespace(eval_env)
        for quoted, plain, call in set(_NAME.findall(" , ".join(texts))):
            if (name := quoted or plain) not in names:
                continue
            value = names[name]
            if isinstance(value, ModuleType):
                scope.modules[name] = value.__name__
            elif callable(value) if call else name not in columns:
                if isinstance(value, np.ndarray | pd.Series | list | dict):
                    value = value.copy()  # a later edit must not change the fit
                scope.objects[name] = Foreign(value, f"The formula's {name!r}")
        return scope

    def _stored_state(self) -> State:
        """Leave out the objects that no term has read.

        An option such as ``controls="never"`` may share its word with a caller's variable.
        """
        unused = {
            name
            for name, held in self.objects.items()
            if self.used is not None
            and name not in self.used
            and held.box
            and not isinstance(held.box[0], numbers.Number)
        }
        objects = {k: held for k, held in self.objects.items() if k not in unused}
        return {**vars(self), "objects": objects, "lost": self.lost | unused}

    def mark_used(self, name: str) -> None:
        """Record that a term reads a name, so that its value is saved with the results."""
        if self.used is not None:
            self.used.add(name)

    def without_data(self) -> Scope:
        """Keep only modules and constants, since arrays and functions may hold the data."""
        scope = Scope()
        scope.modules, scope.used = self.modules, self.used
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
