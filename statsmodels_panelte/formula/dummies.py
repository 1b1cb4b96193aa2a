"""Turning evaluated atoms into columns, with formulaic building the dummies."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm

from ..support.errors import PanelDataError, error_with_counts, listing, show
from ..support.parallel import parses_code
from ..support.types import Array
from .parsing import ONE, Atom, Term

#: A column of the design: the position of its term, its name, and its values.
Column = tuple[int, str, Array]


def key(atom: Atom) -> str:
    """Return the name under which formulaic sees an atom."""
    return ONE if atom.text == "1" else atom.text


def plain(value: Any) -> Any:
    """Return a value without formulaic's wrapper."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def is_vector(value: object) -> bool:
    """Tell whether an evaluated atom is one column of numbers."""
    return type(value) is np.ndarray and value.ndim == 1


def is_categorical(value: object) -> bool:
    """Tell whether an evaluated atom is labels."""
    if isinstance(value, FactorValues):
        return value.__formulaic_metadata__.kind is FormulaicFactor.Kind.CATEGORICAL
    return isinstance(value, pd.Series)


def as_table(value: Any) -> Array:
    """View an evaluated atom as rows by columns."""
    bare = plain(value)
    if isinstance(bare, dict):
        return np.column_stack(
            [v for k, v in bare.items() if not str(k).startswith("__")]
        )
    table = np.asarray(bare)
    return table[:, None] if table.ndim == 1 else table


def checked_table(atom: Atom, value: Any, count: int) -> Array:
    """Return an evaluated atom as rows by columns, refusing unusable or infinite values."""
    try:
        table = as_table(value)
        table = table if is_categorical(value) else table.astype(float, copy=False)
        usable = table.ndim == 2 and len(table) == count
    except (TypeError, ValueError):
        usable = False
    if type(value) is pd.Series and (
        value.dtype.kind in "mMc" or isinstance(value.dtype, pd.PeriodDtype)
    ):
        raise PanelDataError(
            f"{atom.text!r} holds values such as {show(value.iloc[0])}, which are "
            f"not real numbers. Convert them, or write C({atom.written}) for dummies."
            + f" If they are the dates of first treatment, write adopted({atom.written})."
            * (atom.is_column and value.dtype.kind not in "mc")
        )
    if not usable:
        raise PanelDataError(
            f"{atom.text!r} must give numbers or labels for each row. "
            "Build it from the data's columns, by their names."
        )
    if table.dtype.kind == "f" and (infinite := np.isinf(table)).any():
        raise error_with_counts(
            f"{atom.text!r} is infinite ({table[infinite][0]}) in "
            f"{infinite.any(axis=1).sum():,} of the rows, as after the log of zero "
            "or a division by zero. Correct those rows, or leave them out with subset=."
        )
    return table


@parses_code
def encode(
    products: Iterable[Term],
    intercept: bool,
    values: dict[Atom, Any],
    categories: dict[str, list[Hashable]],
    count: int,
) -> list[Column]:
    """Build the dummies and their products with formulaic, and record the `categories`."""
    kind = FormulaicFactor.Kind.CATEGORICAL
    keys = [
        [FormulaicFactor(key(a), eval_method="lookup") for a in t.atoms]
        for t in products
    ]
    constant = [[FormulaicFactor("1", eval_method="literal")]] if intercept else []
    spec = ModelSpec(
        formula=Formula.from_spec(
            list(map(FormulaicTerm, constant + keys)), ordering="none"
        ),
        na_action="ignore",
        output="numpy",
        encoder_state={
            text: (kind, {"categories": levels}) for text, levels in categories.items()
        },
    )
    context = {
        key(atom): value.astype("category") if type(value) is pd.Series else value
        for atom, value in values.items()
    }
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(count)), context)
    except Exception as error:  # a contrast is the user's own code
        raise PanelDataError(
            f"Cannot build columns for {listing(atom.text for atom in values)} ({error}). "
            "Check the levels and contrasts given to C()."
        ) from error
    for text, (_, state) in matrix.model_spec.encoder_state.items():
        if "categories" in state:
            categories[text] = list(state["categories"])
    structure = matrix.model_spec.structure
    labels = [
        (t, n) for t, s in enumerate(structure, -len(constant)) for n in s.columns
    ]
    columns = np.asarray(matrix).T
    return [
        (t, n.replace(ONE, "1"), c)
        for (t, n), c in zip(labels, columns, strict=True)
        if t >= 0
    ]
