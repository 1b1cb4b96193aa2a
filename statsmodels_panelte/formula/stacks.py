"""Recognising data in which a unit has several treatment histories.

A stacked event study (Cengiz, Dube, Lindner and Zipperer 2019) copies a unit into the
sample of each cohort for which it is a control. In a triple difference, a state has one
history for its eligible group and another for the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..columns.ids import Factor, combine
from ..linalg.groups import Groups

Key = tuple[str, ...]


class Stacks(NamedTuple):
    """The copies of the units.

    Attributes
    ----------
    copies : Factor
        Each row's copy, such as its level of ``unit:stack``.
    columns : tuple of str
        The columns that show them.
    certain : bool
        Whether each stack has its own unit effects and its own period effects. If not,
        the columns may instead divide the period, as months divide a year.
    """

    copies: Factor
    columns: Key
    certain: bool


def _pairs(first: Factor, second: Factor) -> int:
    """Count the pairs of levels that occur."""
    known = (first.codes >= 0) & (second.codes >= 0)
    return Groups.of(first.pair_keys(second)[known]).size


def _crossed_with(own: Key, other: Key, effects: tuple[Key, ...]) -> set[str]:
    """Name the columns that some effect crosses with `own`, but not with `other`."""
    keys = [key for key in effects if {*own} < {*key} and not {*key} & {*other}]
    return {name for key in keys for name in key} - {*own}


def find_stacks(
    unit_key: Key, time_key: Key, effects: tuple[Key, ...], ids: Callable[[Key], Factor]
) -> Stacks | None:
    """Find the copies of the units, if the `effects` show that there are any.

    They show it in one of three ways:

    1. They cross one column with both the unit and the period.
    2. They cross it with one of the two, and it tells apart the rows that a unit has in
       one period.
    3. Two effects were crossed by hand, so that one divides the units and the other the
       periods, and both divide the rows of a unit and period in the same way.
    """
    unit, time = ids(unit_key), ids(time_key)
    with_unit = _crossed_with(unit_key, time_key, effects)
    with_time = _crossed_with(time_key, unit_key, effects)
    names = tuple(sorted(with_unit & with_time or with_unit | with_time))
    copies = combine([ids((name,)) for name in (*unit_key, *names)])
    if with_unit & with_time:
        return Stacks(copies, names, True) if copies.size > unit.size else None
    cells = _pairs(unit, time)
    rows = np.count_nonzero((copies.codes >= 0) & (time.codes >= 0))
    if cells >= rows:
        return None
    if names and _pairs(copies, time) == rows:
        return Stacks(copies, names, False)
    others = [ids(k) for k in effects if len(k) == 1 and k not in (unit_key, time_key)]
    for first in (own for own in others if _pairs(own, unit) == own.size):
        for second in (own for own in others if _pairs(own, time) == own.size):
            sizes = {_pairs(first, time), _pairs(second, unit), _pairs(first, second)}
            if len(sizes) == 1 and sizes.pop() > cells:
                return Stacks(first, (first.name, second.name), True)
    return None
