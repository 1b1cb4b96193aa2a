"""Stacking comparisons into arrays, so that many small ones are fitted at once.

A stack has a row for each comparison and a column for each observation. A shorter
comparison repeats its last observation with a weight of zero. A large comparison is a
stack of its own, so no stack grows with the number of comparisons.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....panel.data import Panel
from ....support.types import Array
from .samples import ComparedRows

#: The number of observations, with the padding, up to which comparisons are stacked.
STACK_SIZE = 30_000


@dataclass
class Stack:
    """The data of some comparisons, as arrays of comparisons by observations.

    Attributes
    ----------
    span : slice
        The comparisons' positions among the `ComparedRows`.
    rows : ndarray
        The panel's rows.
    weights : ndarray
        The sampling weights.
    treated : ndarray
        Whether the observation belongs to the cohort.
    y : ndarray
        In a panel the change in the outcome, and in cross-sections its level.
    x : ndarray
        The covariates, as comparisons by covariates by observations.
    later : ndarray or None
        In cross-sections, whether the observation is from the later period.
    """

    span: slice
    rows: Array
    weights: Array
    treated: Array
    y: Array
    x: Array
    later: Array | None


def by_comparison(function: Callable[..., Array], *records: Any) -> Any:
    """Apply a function to the matching arrays of some records, and return one like them.

    A record is None, an array with a row for each comparison, or a list, a named tuple or
    a dataclass of records.
    """
    first = records[0]
    if first is None or isinstance(first, np.ndarray):
        return None if first is None else function(*records)
    if not isinstance(first, list | tuple):
        records = tuple(vars(record).values() for record in records)
    fields = [by_comparison(function, *same) for same in zip(*records, strict=True)]
    return fields if isinstance(first, list) else type(first)(*fields)


def at_comparisons(record: Any, places: Array) -> Any:
    """Keep some comparisons of a record; see `by_comparison`."""
    return by_comparison(lambda values: values[places], record)


def joined_comparisons(records: list[Any]) -> Any:
    """Put the comparisons of several records one after another."""
    if len(records) == 1:
        return records[0]
    return by_comparison(lambda *parts: np.concatenate(parts), *records)


def _spans(counts: Array) -> Iterator[slice]:
    """Cut the comparisons into runs that fit a stack."""
    start, widest = 0, 0
    for end, count in enumerate(counts.tolist()):
        if end > start and (end + 1 - start) * max(widest, count) > STACK_SIZE:
            yield slice(start, end)
            start, widest = end, 0
        widest = max(widest, count)
    if len(counts):
        yield slice(start, len(counts))


def stacks(compared: ComparedRows, panel: Panel, covariates: Array) -> Iterator[Stack]:
    """Yield the comparisons' data. `covariates` has a row for each covariate."""
    starts = np.cumsum(compared.counts) - compared.counts
    for span in _spans(compared.counts):
        counts, first = compared.counts[span, None], starts[span, None]
        places: Array | tuple[None, slice]
        if len(counts) == 1:
            places = (None, slice(first.item(), (first + counts).item()))
            weights = np.ones((1, counts.item()))
        else:
            steps = np.arange(counts.max())
            places, weights = (
                first + np.minimum(steps, counts - 1),
                1.0 * (steps < counts),
            )
        rows = compared.rows[places]
        if panel.weights is not None:
            weights *= panel.weights.take(rows)
        if compared.first is None or compared.last is None:
            y = panel.y.take(rows)
        else:
            y = panel.y.take(compared.last[places]) - panel.y.take(
                compared.first[places]
            )
        x = covariates.take(compared.covariate_rows[places], axis=1).swapaxes(0, 1)
        later = None if compared.later is None else compared.later[places]
        yield Stack(span, rows, weights, compared.treated[places], y, x, later)
