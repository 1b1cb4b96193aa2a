"""The panel operators, such as ``lag``, which never cross a unit or a gap in time."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..columns.values import as_numbers
from ..linalg.groups import Groups, is_sorted
from ..support.errors import PanelDataError, show
from ..support.options import integer
from ..support.types import Array
from .limits import MAX_CELLS

_DENSE_CELLS_PER_ROW = 4


class Cells:
    """Finds the row of a given unit and period.

    Rows whose unit or period is missing (code -1) are never found.
    """

    def __init__(self, unit: Factor, time: Factor) -> None:
        self.unit, self.time = unit, time
        self.keys = unit.pair_keys(time)
        if min(unit.codes.min(), time.codes.min()) < 0:
            self.keys[(unit.codes < 0) | (time.codes < 0)] = -1

    @cached_property
    def _table(self) -> Array | None:
        """Each cell's row, or -1, where the grid is small enough to store."""
        cells = self.unit.size * self.time.size
        if cells > _DENSE_CELLS_PER_ROW * len(self.keys):
            return None
        table = np.full(cells + 1, -1)
        table[self.keys] = np.arange(len(self.keys))
        table[-1] = -1
        return table

    @cached_property
    def order(self) -> Array | None:
        """The rows by unit and then period, or None if they already are."""
        if is_sorted(self.keys):
            return None
        if self._table is not None:
            rows = self._table[self._table >= 0]
            if len(rows) == len(self.keys):
                return rows
        return np.argsort(self.keys, kind="stable")

    @cached_property
    def _sorted_keys(self) -> Array:
        return self.keys if self.order is None else self.keys[self.order]

    def _repeated(self) -> Array:
        """Mark each sorted row, from the second on, that is in the cell of the one before."""
        keys = self._sorted_keys
        return (keys[1:] == keys[:-1]) & (keys[1:] >= 0)

    def _spelled(self, key: int) -> str:
        unit, period = divmod(int(key), self.time.size)
        return (
            f"{self.unit.name!r} = {show(self.unit.levels[unit])} and "
            f"{self.time.name!r} = {show(self.time.levels[period])}"
        )

    def require_unique(self, purpose: str) -> None:
        """Refuse two rows for one unit and period."""
        if (repeated := self._repeated()).any():
            raise PanelDataError(
                f"{purpose} needs one row per unit and period, but there are duplicate "
                f"rows for {self._spelled(self._sorted_keys[repeated.argmax()])}. Drop or "
                "aggregate the duplicates, or check unit= and time=."
            )

    def one_value_each(self, x: pd.Series, purpose: str) -> pd.Series:
        """Give all rows of a unit and period their common value of `x`, or refuse.

        A state's law has one value in each year, however many people are observed. A row
        in which it is missing takes it from the others.
        """
        if not self._repeated().any():
            return x
        cells, codes = Groups.of(self.keys), pd.factorize(x)[0]
        known = np.flatnonzero((codes >= 0) & (self.keys >= 0))
        chosen = np.full(cells.size, -1)
        chosen[cells.codes[known]] = known
        rows = cells.expand(chosen)
        if (differs := codes[known] != codes[rows[known]]).any():
            raise PanelDataError(
                f"{purpose} needs one value of {x.name!r} per unit and period, but the "
                f"duplicate rows for {self._spelled(self.keys[known[differs.argmax()]])} "
                "differ in it. Drop or aggregate the duplicates, or check unit= and time=."
            )
        return pd.Series(x.array.take(rows, allow_fill=True), name=x.name)

    def shift(self, k: int) -> Array:
        """Return for each row the same unit's row `k` periods earlier, or -1."""
        k = max(-self.time.size, min(k, self.time.size))
        periods = self.time.codes
        inside = periods >= k if k >= 0 else periods < self.time.size + k
        wanted = np.where(inside & (self.keys >= 0), self.keys - k, -1)
        if self._table is not None:
            return self._table[wanted]
        keys = self._sorted_keys
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        rows = places if self.order is None else self.order[places]
        return np.where((keys[places] == wanted) & (wanted >= 0), rows, -1)


def shifted(values: Array, rows: Array) -> Array:
    """Return ``values[rows]`` for rows from `Cells.shift`, NaN where there is none."""
    return np.append(values, np.nan)[rows]


def lag(cells: Cells, x: pd.Series, k: int = 1, fill: Hashable = None) -> pd.Series:
    """Return `x` as it was `k` periods earlier; `fill` where there is no such row."""
    rows = cells.shift(integer("k", k))
    return pd.Series(x.array.take(rows, allow_fill=True, fill_value=fill), copy=False)


def lead(cells: Cells, x: pd.Series, k: int = 1, fill: Hashable = None) -> pd.Series:
    """Return `x` as it will be `k` periods later."""
    return lag(cells, x, -integer("k", k), fill)


def diff(cells: Cells, x: pd.Series, k: int = 1) -> pd.Series:
    """Return the change in `x` over `k` periods."""
    values = as_numbers(x, x.name)
    return pd.Series(values - shifted(values, cells.shift(integer("k", k))))


def lagsum(cells: Cells, x: pd.Series, first: int, last: int) -> pd.Series:
    """Return the sum of lags `first` to `last` of `x`, both included."""
    values, first = as_numbers(x, x.name), integer("first", first)
    # Past the calendar's length every row is missing already.
    last = min(integer("last", last, first), first + cells.time.size)
    if (last - first) * len(values) > MAX_CELLS:
        raise PanelDataError(f"the limit is {MAX_CELLS:,} lags times rows. Sum fewer.")
    return pd.Series(
        sum(shifted(values, cells.shift(k)) for k in range(first, last + 1))
    )


def unit_mean(unit: Factor, x: pd.Series) -> pd.Series:
    """Return the mean of `x` over the unit's rows in which it is present."""
    values = as_numbers(x, x.name)
    present = ~np.isnan(values) & (unit.codes >= 0)
    seen = unit.take(present)
    means = np.where(seen.counts > 0, seen.mean(values[present]), np.nan)
    return pd.Series(shifted(means, unit.codes))


OPERATORS: dict[str, Callable[..., pd.Series]] = {
    operator.__name__: operator for operator in (lag, lead, diff, lagsum, unit_mean)
}
