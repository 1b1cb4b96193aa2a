"""Finding terms such as ``x.fillna(x.mean())``, which a partition cannot compute alone."""

import ast
import copy
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..formula.blocks import Part
from ..formula.expressions import Expression, run_code
from ..formula.operators import OPERATORS
from ..formula.parsing import parse_terms, syntax_tree
from ..formula.readings import called
from ..panel.source import Source
from ..support.errors import PanelDataError
from ..support.types import Array
from .errors import NeedsRows
from .examples import parts_of
from .reading import PartitionReader, PartitionReading

_WITHIN_UNITS = {*OPERATORS, "lags", "event", "adopted"}
_BY_ROW = {"I", "C", "Q"}
_EXTREMES = {"min", "max"}
_SPREAD = 5


def _refuse(term: str) -> NoReturn:
    raise NeedsRows(
        f"the value of {term!r} in one row depends on others (to avoid that, make it a "
        "column of the frame first)"
    )


def _user_code(source: Source) -> Iterator[tuple[str, str, bool]]:
    """Yield the code in a formula that might use other rows than its own.

    That is each factor of a term that calls an unknown function, and each argument of a
    panel operator. With it come the factor's text, and whether the code is all of it.
    """
    formula = source.formula
    for atom in parse_terms(" + ".join(formula.evaluated)).atoms:
        nodes = list(ast.walk(tree := syntax_tree(atom)))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        if {*map(called, calls)} <= _WITHIN_UNITS | _BY_ROW and not any(
            isinstance(node, ast.Subscript | ast.Attribute) for node in nodes
        ):
            continue
        if called(tree) not in _WITHIN_UNITS or source.scope.find(str(called(tree))):
            yield atom.written, atom.text, True
        for call in calls:
            if getattr(call.func, "id", None) in _WITHIN_UNITS and call.args:
                yield f"I({ast.unparse(call.args[0])})", atom.text, False


def _values(
    expression: Expression, columns: dict[str, pd.Series], state: dict[str, Any]
) -> pd.DataFrame:
    """Run an expression's code on these columns, and return its values unconverted."""
    names = expression.names | {
        key: column.cat.remove_unused_categories()
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column.infer_objects()
        for key, column in columns.items()
    }
    value = run_code(expression.text, expression.code, names, state)
    return pd.DataFrame(getattr(value, "__wrapped__", value))


def _rows_to_try(columns: list[pd.Series]) -> Array:
    """Choose a few evenly spaced rows, and each column's extremes and first missing value."""
    found = np.linspace(0, len(columns[0]) - 1, _SPREAD, dtype=int).tolist()
    for column in columns:
        found.append(column.isna().argmax())
        if column.dtype.kind in "biufmM" and column.count():
            found += [column.argmin(), column.argmax()]
    return np.unique(found)


def _by_row(expression: Expression, rows: Array, may_learn: bool) -> bool:
    """Tell whether a few of the `rows` get the same values one at a time as together.

    If the code `may_learn`, a transform such as ``center()`` keeps for the single rows
    what it learned from all of them.
    """
    columns = {
        key: column.take(rows).reset_index(drop=True)
        for key, (_, column) in expression.inputs.items()
    }
    state: dict[str, Any] = {}
    together = _values(expression, columns, state)
    if any(state.values()) and not may_learn:
        return False
    for row in _rows_to_try([*columns.values(), together.iloc[:, 0]]):
        own = {key: c.take([row]).reset_index(drop=True) for key, c in columns.items()}
        try:
            alone = _values(expression, own, copy.deepcopy(state))
        except (PanelDataError, ValueError):  # as from pd.qcut, or with no column
            return False
        if alone.shape != (1, together.shape[1]) or not all(
            map(_same, alone.iloc[0], together.iloc[row])
        ):
            return False
    return True


def _same(first: Any, second: Any) -> bool:
    if pd.isna(first) or pd.isna(second):
        return pd.isna(first) and pd.isna(second)
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-11, atol=1e-14))
    return bool(first == second)


def _has_extremes(examples: Source, source: Source, expression: Expression) -> bool:
    """Tell whether code such as ``year - year.min()`` gets its extreme from the examples."""
    calls = {*map(called, ast.walk(ast.parse(expression.code)))} - {None, "_as_count"}
    return (
        bool(calls & _EXTREMES)
        and calls <= _EXTREMES | _BY_ROW
        and all(
            source.frame[name].isin(examples.frame[name]).all()
            for name, _ in expression.lags
        )
    )


def _check_rows(reader: PartitionReader, reading: PartitionReading) -> None:
    """Try the user's own code on single rows."""
    source = reading.source.with_formula(reading.source.formula.text)
    for text, term, whole in _user_code(source):
        for expression in Part(source, text).expressions.values():
            if not expression.inputs or _has_extremes(
                reader.alone.source, source, expression
            ):
                continue
            kept = np.ones(len(source.frame), dtype=bool)
            for _, gaps in expression.missing():
                kept &= ~gaps
            rows = np.sort(reading.panel.rows) if whole else np.flatnonzero(kept)
            if len(rows) and not _by_row(expression, rows, may_learn=whole):
                _refuse(term)


def _check_examples(
    reader: PartitionReader, reading: PartitionReading, part: pd.DataFrame
) -> None:
    """Check that the example units' values do not change when a partition is beside them."""
    examples, panel = reader.alone.panel, reading.panel
    foreign = ~reader.keys.units(reader.examples).isin(reader.keys.units(part))
    before, after = (
        np.column_stack([own.y[rows], *(block.values[rows] for block in parts_of(own))])
        for own, rows in (
            (examples, np.flatnonzero(foreign[examples.rows])),
            (panel, np.flatnonzero(panel.rows < reading.example_rows)),
        )
    )
    if before.shape != after.shape:
        _refuse(panel.x.recipe.text)
    if (moved := ~np.isclose(before, after, rtol=1e-12, atol=0).all(axis=0)).any():
        terms = [term for block in parts_of(panel) for term in block.terms]
        _refuse([panel.outcome, *terms][moved.argmax()])


def check_terms(
    reader: PartitionReader, reading: PartitionReading, part: pd.DataFrame
) -> None:
    """Raise `NeedsRows` if a term's values would differ from the whole frame's."""
    _check_rows(reader, reading)
    _check_examples(reader, reading, part)
