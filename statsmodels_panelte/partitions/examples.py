"""The example units: a few units that show every period and level of the whole frame.

A partition alone may lack a period, or a level of a categorical term, and would then be
coded differently from the others. So the rows of the example units are put before each
partition, and the two are read together by the code that reads frames in memory. All
partitions then get the same calendar, dummies and codes.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import compress, pairwise
from operator import and_
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..columns.collect import partitions_of, stacked
from ..columns.ids import Factor
from ..formula.blocks import Block, Part
from ..formula.limits import MAX_COLUMNS
from ..linalg.groups import BLOCK, Groups
from ..panel.data import Panel
from ..panel.source import Source
from ..support.types import Array
from .errors import NeedsRows
from .passes import over

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

#: The lowest and the highest id, of whatever type ids have.
_Span: TypeAlias = tuple[Any, Any]

MOST_ROWS = 2_000_000
_FEW_VALUES = 12
_FIRST_ROWS = 1_000


def _most_levels(column: pd.Series) -> int:
    """Return how many values a column may have if they are to count as levels.

    Too low a number is harmless: the level is noticed later, at the cost of a further pass.
    """
    if not pd.api.types.is_numeric_dtype(column):
        return MAX_COLUMNS
    values = np.asarray(column.iloc[:_FIRST_ROWS].dropna().unique(), dtype=float)
    few = len(values) <= _FEW_VALUES and (np.floor(values) == values).all()
    return _FEW_VALUES if few else 0


def _first_of_each_value(columns: pd.DataFrame) -> Array:
    """Find the first row with each combination of the columns' values."""
    kind = columns.dtypes.iloc[0]
    if columns.shape[1] == 1 and isinstance(kind, np.dtype) and kind.kind in "iu":
        return Groups.of(columns.iloc[:, 0].to_numpy()).first
    return np.flatnonzero(~columns.duplicated().to_numpy())


def _complete(frame: pd.DataFrame) -> Array:
    """Tell which rows have no missing value. This is faster than pandas' ``all(axis=1)``."""
    return reduce(and_, (column.notna().to_numpy() for _, column in frame.items()))


@dataclass(frozen=True)
class Survey:
    """What the first pass over a Dask frame finds.

    Attributes
    ----------
    examples : DataFrame or None
        Rows of the example units; None if no row has a unit.
    length : int
        The number of rows.
    spans : list
        The lowest and the highest unit id in each partition; None if it has none.
    """

    examples: pd.DataFrame | None
    length: int
    spans: list[_Span | None]

    @property
    def whole_units(self) -> bool:
        """Whether it is certain that no unit has rows in two partitions."""
        return _disjoint(filter(None, self.spans))

    def holding(self, ids: pd.Series) -> list[bool] | None:
        """Tell for each partition whether it may hold one of these ids; None if any may."""
        if not self.whole_units or sum(map(bool, self.spans)) < 2:
            return None
        wanted = sorted(set(ids))

        def holds(low: Any, high: Any) -> bool:
            place = bisect_left(wanted, low)
            return place < len(wanted) and bool(wanted[place] <= high)

        return [span is not None and holds(*span) for span in self.spans]


@dataclass(frozen=True)
class IdColumns:
    """The names of the columns that identify the unit, the period and each other effect."""

    unit: list[Hashable]
    time: list[Hashable]
    effects: list[list[Hashable]]

    def units(self, frame: pd.DataFrame) -> pd.Index:
        """Return each row's unit."""
        if len(self.unit) > 1:
            return pd.MultiIndex.from_frame(frame[self.unit])
        return pd.Index(frame[self.unit[0]])

    def _first_of_each_level(self, frame: pd.DataFrame) -> Array:
        """Find a row for each period and level, without missing values if there is one."""
        complete = _complete(frame)
        order = np.argsort(~complete, kind="stable")

        def first(key: list[Hashable]) -> Array:
            columns = frame[key] if complete.all() else frame[key].take(order)
            return order[_first_of_each_value(columns)]

        # Two units are the fewest that most models can be built on. Early ones are chosen,
        # because a partition that comes after the examples need not be sorted again.
        units = self.units(frame).take(order[: complete.sum()][:BLOCK])
        others = np.flatnonzero(~units.isin(units[:1]))
        found = [
            order[:1],
            order[others[0] if len(others) else complete.sum() - 1 :][:1],
        ]
        found += map(first, filter(None, [self.time, *self.effects]))
        for name in frame.columns.difference([*self.unit, *self.time], sort=False):
            if most := _most_levels(frame[name]):
                rows = first([name])
                if frame[name].take(rows).count() <= most:
                    found.append(rows)
        return np.concatenate(found)

    def around(self, frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
        """Return these rows, and for each of their units a row from each of its periods."""
        units = self.units(frame)
        kept = units.isin(units[rows])
        period = self.time or [name for effect in self.effects for name in effect]
        cells = list(dict.fromkeys([*self.unit, *period]))
        kept[kept] = ~frame.loc[kept, cells].duplicated()
        kept[rows] = True
        if kept.sum() > MOST_ROWS:
            raise NeedsRows(
                f"it takes over {MOST_ROWS:,} rows to show each period and level"
            )
        return frame[kept]

    def examples_in(
        self, frame: pd.DataFrame, every_unit: bool = False
    ) -> pd.DataFrame | None:
        """Choose the example units of a frame, and return their rows.

        With `every_unit`, no unit is left out. The result is None if no row has a unit.
        """
        if not (named := _complete(frame[self.unit])).all():
            frame = frame[named]
        if not len(frame):
            return None
        rows = self._first_of_each_level(frame)
        if every_unit:
            rows = np.r_[rows, np.flatnonzero(~self.units(frame).duplicated())]
        return self.around(frame, rows)

    def survey(self, frame: dd.DataFrame, parts: list[Delayed]) -> Survey:
        """Read a frame's partitions once, to choose its example units and count its rows."""

        def step(
            part: pd.DataFrame,
        ) -> tuple[pd.DataFrame | None, tuple[int, _Span | None]]:
            return self.examples_in(part), (len(part), _span(part[self.unit[0]]))

        def merge(*two: pd.DataFrame) -> pd.DataFrame:
            return self.examples_in(stacked(two))

        examples, found, _ = over(frame, step, "Surveying", merge, parts)
        lengths, spans = zip(*found, strict=True)
        return Survey(examples, sum(lengths), list(spans))

    def fetched(
        self,
        frame: dd.DataFrame,
        examples: pd.DataFrame,
        chosen: list[bool] | None = None,
    ) -> pd.DataFrame:
        """Read all rows and columns of the example units, in the `chosen` partitions."""
        wanted = self.units(examples).unique()

        def step(part: pd.DataFrame) -> tuple[pd.DataFrame | None, None]:
            return self.examples_in(part[self.units(part).isin(wanted)], True), None

        def merge(*two: pd.DataFrame) -> pd.DataFrame:
            return self.examples_in(stacked(two), True)

        parts = None if chosen is None else list(compress(partitions_of(frame), chosen))
        return over(frame, step, "Surveying", merge, parts).total

    def joined(self, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        """Return `second`, preceded by the units of `first` that it does not have."""
        before, after = self.units(first), self.units(second)
        shared = after[after.isin(before)]  # so that only the few ids are hashed
        return stacked([first[~before.isin(shared)], second])

    def united(self, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that are in either of two sets of examples."""
        return stacked([first, second]).drop_duplicates()


def _span(ids: pd.Series) -> _Span | None:
    """Return the lowest and the highest id; NaN if ids cannot be ordered."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.cat.remove_unused_categories().cat.categories.to_series()
    try:
        return (ids.dropna().min(), ids.dropna().max()) if ids.count() else None
    except TypeError:
        return np.nan, np.nan


def _disjoint(spans: Iterable[_Span]) -> bool:
    """Tell whether no two ranges of ids overlap."""
    try:
        return all(a[1] < b[0] for a, b in pairwise(sorted(spans)))
    except TypeError:
        return False


def _shared(panel: Panel) -> list[Factor]:
    """List the factors, the period apart, whose levels are in several partitions."""
    pairs = zip(panel.effects, panel.roles, strict=True)
    effects = (effect for effect, role in pairs if role != "unit")
    return [factor for factor in (panel.strata, panel.by, *effects) if factor]


def parts_of(panel: Panel) -> list[Block]:
    """List the regressors, and the formula's third part if it has one."""
    return [panel.x] if panel.third is None else [panel.x, panel.third]


def coding(panel: Panel) -> list[object]:
    """List the names, codes and levels that must be the same in every partition."""
    levels = [f.levels.tolist() for f in (panel.time, *_shared(panel)) if f]
    columns = [(block.names, block.recipe.categories) for block in parts_of(panel)]
    return [panel.roles, *columns, *levels]


def rows_with_every_level(source: Source, panel: Panel) -> Array:
    """Find rows of the frame that are enough to give a panel its `coding`."""
    places = [factor.first for factor in _shared(panel)]
    places += [(block.values != 0).argmax(axis=0) for block in parts_of(panel)]
    found = [panel.rows[np.concatenate(places)]]
    if source.time_key:
        periods = source.factor(source.time_key).codes
        named = np.flatnonzero(source.units("Dask").codes >= 0)
        found.append(named[~pd.Index(periods[named]).duplicated()])
    rows = np.sort(panel.rows)
    for recipe in (block.recipe for block in parts_of(panel)):
        part = Part(source, recipe.text)
        part.evaluate(rows, len(rows))
        for atom, value in part.values.items():
            if atom.text in recipe.categories:
                levels = pd.Series(getattr(value, "__wrapped__", value))
                found.append(rows[~levels.duplicated().to_numpy()])
    return np.concatenate(found)
