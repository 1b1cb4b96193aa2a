"""The models' array constructor, which turns arrays into a frame and a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..columns.frame import Frame
from ..formula.parsing import quote
from ..support.errors import PanelDataError
from ..support.options import choice, known_options
from ..support.types import ColumnLike
from .source import Source

COMMON_OPTIONS = ("effects", "weights", "subset", "missing")


class _Columns:
    """Collects arrays under distinct names, aligned with the first that has an index."""

    def __init__(self, endog: Any, *others: Any) -> None:
        if np.ndim(endog) == 0:
            raise PanelDataError(
                "`endog` must be an array. For a formula, call from_formula or the "
                "shortcut, such as pte.fe('y ~ d | id', data)."
            )
        labelled = (
            given.index
            for given in (endog, *others)
            if isinstance(given, pd.Series | pd.DataFrame) and len(given) == len(endog)
        )
        index = next(labelled, pd.RangeIndex(len(endog)))
        self.rows = Frame(pd.DataFrame(index=index))
        self.columns: dict[str, pd.Series] = {}

    def add(self, given: ColumnLike, role: str, default: str | None = None) -> str:
        """Add one column, and return its name, which is `default` or `role` if it has none."""
        column, name = self.rows.aligned(given, role)
        name = default or role if name == role else name
        name = name.replace("`", "'").replace("\\", "/")
        while name in self.columns and not self.columns[name].equals(column):
            name += "_"
        self.columns[name] = column
        return name

    def add_all(self, given: Any, role: str, prefix: str) -> list[str]:
        """Add each column of a table, but not a constant, which the model supplies."""
        if isinstance(given, pd.DataFrame):
            columns = [given[name].rename(str(name)) for name in Frame(given).data]
        elif np.ndim(given) == 2:
            columns = list(np.asarray(given).T)
        elif np.ndim(given) == 1:
            columns = [given]
        else:
            raise PanelDataError(
                f"`{role}` must be an array with one row per observation."
            )
        if len(columns) > 1:
            columns = [c for c in columns if not _is_intercept(c)]
        return [
            self.add(c, role, f"{prefix}{j}") for j, c in enumerate(columns, start=1)
        ]


def _is_intercept(column: ArrayLike) -> bool:
    named = getattr(column, "name", "const") in ("const", "Intercept")
    return named and bool(pd.Series(column).eq(1).all())


def as_source(
    endog: ArrayLike | Source,
    exog: ArrayLike | None,
    common: Mapping[str, Any],
    *,
    unit: ColumnLike = None,
    time: ColumnLike = None,
    third: Mapping[str, ArrayLike | None] | None = None,
    default_effects: Sequence[str] = ("unit", "time"),
    columns: Mapping[str, ArrayLike | None] | None = None,
    endogenous: ArrayLike | None = None,
) -> Source:
    """Return the Source behind a model's constructor.

    ``from_formula`` passes its Source as `endog`; otherwise one is built.

    Parameters
    ----------
    endog, exog, unit, time : array_like
        The constructor's arguments.
    common : mapping
        Its remaining keywords, which must be among `COMMON_OPTIONS`.
    third : mapping, optional
        The name and value of the argument that stands for the third part.
    default_effects : sequence of str
        Which of the unit and time get an effect, if given, unless ``effects=`` says.
    columns : mapping, optional
        Further arrays to put in the frame, by name.
    endogenous : array_like, optional
        The regressors for which `third` holds instruments. `exog` may then be None.
    """
    role, extra = next(iter(third.items())) if third else ("", None)
    if isinstance(endog, Source):
        if extra is not None:
            raise PanelDataError(
                f"`{role}` is for the array constructor. In a formula, write those "
                "terms after a second bar: 'y ~ d | id + year | z'."
            )
        return endog
    known_options(common, COMMON_OPTIONS, "The model")
    effects = common.get("effects")
    listed = effects if isinstance(effects, list | tuple) else [effects]
    others = (*listed, *common.values(), *(columns or {}).values())
    table = _Columns(endog, exog, unit, time, extra, endogenous, *others)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    outcome = table.add(endog, "endog", "y")
    left = [] if endogenous is None else table.add_all(endogenous, "endogenous", "d")
    right = [] if left and exog is None else table.add_all(exog, "exog", "x")
    parts = [" + ".join(quote(name) for name in right if name not in left) or "1"]
    index = {
        kind: table.add(given, kind)
        for kind, given in (("unit", unit), ("time", time))
        if given is not None
    }
    if not index and table.rows.index.nlevels == 2:
        levels = map(str, table.rows.level_names)
        index = dict(zip(("unit", "time"), levels, strict=True))
    options = {name: value for name, value in common.items() if name != "effects"}
    if effects is None:
        listed = [kind for kind in default_effects if kind in index]
    names: list[str] = []
    for effect in listed:
        if not isinstance(effect, str):
            names.append(table.add(effect, f"effect{len(names) + 1}"))
        elif choice("effects", effect, ("unit", "time")) in index:
            names.append(index[effect])
        else:
            raise PanelDataError(f"`effects` asks for {effect!r}: pass {effect}= too.")
    parts.append(" + ".join(map(quote, names)) or "0")
    if extra is not None:
        parts.append(" + ".join(map(quote, table.add_all(extra, role, "z"))))
    if left:
        parts[-1] = f"{' + '.join(map(quote, left))} ~ {parts[-1]}"
    for name, given in (columns or {}).items():
        table.columns[name] = table.rows.aligned(given, name)[0]
    frame = pd.DataFrame(table.columns).set_axis(table.rows.index)
    formula = f"{quote(outcome)} ~ {' | '.join(parts)}".removesuffix(" | 0")
    return Source(formula, frame, eval_env={}, **index, **options)
