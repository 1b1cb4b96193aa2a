"""Transforms such as ``center()`` and ``bs()``, which learn from the whole of a Dask frame.

formulaic calls what such a transform has learned its state.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..columns.collect import require_room
from ..formula.blocks import Part
from ..formula.expressions import Expression
from ..support.types import Array
from .reading import PartitionReader, PartitionReading

_BY_MOMENTS = re.compile(r"(center|scale|standardize)\([^,]*\)$")


def _expressions(reading: PartitionReading) -> dict[str, Expression]:
    """Return the expressions in the formula, by their text."""
    formula = reading.source.formula
    return {
        atom.text: expression
        for text in formula.evaluated
        for atom, expression in Part(reading.source, text).expressions.items()
    }


def _learned(expression: Expression, rows: Array | None, count: int) -> dict[str, Any]:
    """Return the state that an expression learns from some rows."""
    state: dict[str, Any] = {}
    expression.evaluate(rows, count, state)
    return state.get(expression.text, {})


def _pooled(counts: list[int], states: list[dict[str, Any]]) -> dict[str, Any]:
    """Pool the means and standard deviations of the example units and the partitions.

    The examples come first in the lists. They are also counted in each of the P
    partitions, so they get a multiplier of 1 - P.
    """
    copies = np.r_[2 - len(counts), np.ones(len(counts) - 1)]
    sizes, pooled = np.array(counts), dict(states[0])
    means, total = np.array([state["center"] for state in states]), copies @ sizes
    pooled["center"] = means[0] + copies * sizes @ (means - means[0]) / total
    if pooled["scale"] is not None:
        within = np.nan_to_num([state["scale"] ** 2 for state in states])
        squares = (sizes - pooled["ddof"]) * within
        squares += sizes * (means - pooled["center"]) ** 2
        pooled["scale"] = np.sqrt(copies @ squares / (total - pooled["ddof"]))
    return pooled


def learn_terms(
    reader: PartitionReader,
    length: int,
    each: Callable[[Callable[[PartitionReading], Any]], list[Any]],
) -> dict[str, Any]:
    """Return the whole frame's state for each term that has one.

    `each` maps a function over the partitions' readings. A mean and a spread are pooled.
    Anything else, such as the quantiles that are a spline's knots, needs the term's own
    columns, which are collected.
    """
    examples, expressions = reader.alone, _expressions(reader.alone)
    rows = np.sort(examples.panel.rows)
    first = {text: _learned(own, rows, len(rows)) for text, own in expressions.items()}
    first = {text: state for text, state in first.items() if state}
    pooled = {
        text
        for text, state in first.items()
        if len(state) == 1 and _BY_MOMENTS.match(next(iter(state)))
    }
    if not first:
        return {}
    for text in first.keys() - pooled:
        size = 8 * length * len(expressions[text].inputs)
        require_room(size, "some columns", f"{text!r} is learned from every row")

    def summary(reading: PartitionReading) -> dict[str, Any]:
        own, rows = _expressions(reading), np.sort(reading.panel.rows)
        return {
            text: (len(rows), _learned(own[text], rows, len(rows)))
            if text in pooled
            else {
                key: column.take(rows[rows >= reading.example_rows])
                for key, (_, column) in own[text].inputs.items()
            }
            for text in first
        }

    parts, states = each(summary), {}
    for text, state in first.items():
        found = [part[text] for part in parts]
        if text in pooled:
            (call,) = state
            counts, own = zip((len(rows), state), *found, strict=True)
            states[text] = {call: _pooled(list(counts), [s[call] for s in own])}
        else:
            expression = expressions[text]
            for key, (name, _) in expression.inputs.items():
                column = pd.concat([part[key] for part in found], ignore_index=True)
                expression.inputs[key] = name, column
            states[text] = _learned(expression, None, len(column))
    return states
