"""The pilot: a few units that show every period and every level of the whole frame.

A partition is read with the pilot in front of it, by the reader that serves frames in
memory. So all partitions get the same calendar, dummies and codes, whatever they hold.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..columns.collect import stacked
from ..columns.ids import Factor
from ..formula.blocks import Part
from ..formula.limits import MAX_COLUMNS
from ..panel.data import Panel
from ..panel.source import Source
from ..support.totals import NeedsRows
from ..support.types import Array
from .passes import over

if TYPE_CHECKING:
    import dask.dataframe as dd

#: The lowest and the highest id, of whatever type ids have.
_Span: TypeAlias = tuple[Any, Any]

MOST_ROWS = 2_000_000
_FEW_VALUES = 12
_GLANCE = 1_000


def _is_discrete(column: pd.Series) -> bool:
    """Tell whether a column's values may be levels. Missing one only costs a pass."""
    if not pd.api.types.is_numeric_dtype(column):
        return column.nunique() <= MAX_COLUMNS
    seen = column.iloc[:_GLANCE].dropna().unique()
    few = len(seen) <= _FEW_VALUES and not np.mod(seen.astype(float), 1).any()
    return few and column.nunique() <= _FEW_VALUES


@dataclass(frozen=True)
class Keys:
    """The columns of the unit, of the period, and of each other effect."""

    unit: list[Hashable]
    time: list[Hashable]
    effects: list[list[Hashable]]

    def units(self, frame: pd.DataFrame) -> pd.Index:
        """Return each row's unit."""
        if len(self.unit) > 1:
            return pd.MultiIndex.from_frame(frame[self.unit])
        return pd.Index(frame[self.unit[0]])

    def _showing(self, frame: pd.DataFrame) -> Array:
        """Find a row for each period and level, and a complete one if there is any."""
        others = frame.columns.difference([*self.unit, *self.time], sort=False)
        keys = [self.time, *self.effects]
        keys += [[name] for name in others if _is_discrete(frame[name])]
        complete = frame.notna().all(axis=1).to_numpy()
        order = np.argsort(~complete, kind="stable")
        found = [order[:1], order[complete.sum() - 1 :][:1]]
        for key in filter(None, keys):
            values = frame[key] if complete.all() else frame[key].take(order)
            found.append(order[~values.duplicated().to_numpy()])
        return np.concatenate(found)

    def around(self, frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
        """Keep some rows, and one more from each period of their units."""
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

    def witnesses(
        self, frame: pd.DataFrame, every_unit: bool = False
    ) -> pd.DataFrame | None:
        """Choose a frame's pilot; None if it has no row with a unit."""
        if not (named := frame[self.unit].notna().all(axis=1)).all():
            frame = frame[named]
        if not len(frame):
            return None
        rows = self._showing(frame)
        if every_unit:
            rows = np.r_[rows, np.flatnonzero(~self.units(frame).duplicated())]
        return self.around(frame, rows)

    def survey(self, frame: dd.DataFrame) -> tuple[pd.DataFrame | None, int, bool]:
        """Return a Dask frame's pilot, its length, and whether no unit is split."""

        def step(
            part: pd.DataFrame,
        ) -> tuple[pd.DataFrame | None, tuple[int, _Span | None]]:
            return self.witnesses(part), (len(part), _span(part[self.unit[0]]))

        pilot, found = over(
            frame, step, "Surveying", lambda *two: self.witnesses(stacked(two))
        )
        lengths, spans = zip(*found, strict=True)
        return pilot, sum(lengths), _apart(filter(None, spans))

    def fetched(self, frame: dd.DataFrame, pilot: pd.DataFrame) -> pd.DataFrame:
        """Read the pilot's units again, from all partitions and with all columns."""
        wanted = self.units(pilot).unique()

        def step(part: pd.DataFrame) -> tuple[pd.DataFrame | None, None]:
            return self.witnesses(part[self.units(part).isin(wanted)], True), None

        def merge(*two: pd.DataFrame) -> pd.DataFrame:
            return self.witnesses(stacked(two), True)

        return over(frame, step, "Surveying", merge)[0]

    def joined(self, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        """Put before `second` the units of `first` that it does not have."""
        return stacked([first[~self.units(first).isin(self.units(second))], second])

    def united(self, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that are in either of two pilots."""
        return stacked([first, second]).drop_duplicates()


def _span(ids: pd.Series) -> _Span | None:
    """Return the lowest and the highest id; NaN if ids cannot be ordered."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.cat.remove_unused_categories().cat.categories.to_series()
    try:
        return (ids.dropna().min(), ids.dropna().max()) if ids.count() else None
    except TypeError:
        return np.nan, np.nan


def _apart(spans: Iterable[_Span]) -> bool:
    try:
        return all(a[1] < b[0] for a, b in pairwise(sorted(spans)))
    except TypeError:
        return False


def _shared(panel: Panel) -> list[Factor]:
    """List the factors, the period apart, whose levels are in several partitions."""
    pairs = zip(panel.effects, panel.roles, strict=True)
    effects = (effect for effect, role in pairs if role != "unit")
    return [factor for factor in (panel.strata, panel.by, *effects) if factor]


def coding(panel: Panel) -> list[object]:
    """List what every partition must have in common with the pilot."""
    levels = [f.levels.tolist() for f in (panel.time, *_shared(panel)) if f]
    return [panel.roles, panel.x.names, panel.x.recipe.categories, *levels]


def showing(source: Source, panel: Panel) -> Array:
    """Find rows of the frame that show all of a panel's `coding`."""
    places = [factor.first for factor in _shared(panel)]
    places.append((panel.x.values != 0).argmax(axis=0))
    found = [panel.rows[np.concatenate(places)]]
    if source.time_key:
        periods = source.factor(source.time_key).codes
        named = np.flatnonzero(source.units("Dask").codes >= 0)
        found.append(named[~pd.Index(periods[named]).duplicated()])
    rows, recipe = np.sort(panel.rows), panel.x.recipe
    part = Part(source, recipe.text)
    part.evaluate(rows, len(rows))
    for atom, value in part.values.items():
        if atom.text in recipe.categories:
            levels = pd.Series(getattr(value, "__wrapped__", value))
            found.append(rows[~levels.duplicated().to_numpy()])
    return np.concatenate(found)
