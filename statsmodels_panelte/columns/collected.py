"""Frames of other libraries, whose columns are converted or collected as they are needed."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..support.errors import PanelDataError
from ..support.types import ColumnLike, FrameLike
from .collect import collect, is_dask, mentioned
from .foreign import converted, foreign_table
from .frame import Frame

if TYPE_CHECKING:
    import dask.dataframe as dd
    import narwhals

_GIVEN = "(given)"


class Collected(Frame):
    """The columns of a Dask frame that `texts` mention. It is saved as a plain Frame."""

    def __init__(self, whole: dd.DataFrame, texts: Iterable[object], why: str) -> None:
        self.whole, self.why = whole, why
        wanted = mentioned(whole.columns, texts) or list(whole.columns[:1])
        super().__init__(collect(whole, wanted, why))

    @cached_property
    def labels(self) -> dict[str, Hashable]:
        """The labels of all columns, collected or not."""
        return {str(label): label for label in (*self.data, *self.whole.columns)}

    def _fetched(self, whole: dd.DataFrame, label: Hashable, name: str) -> pd.Series:
        """Collect one more column.

        The columns already held are collected again with it, to check that the rows come
        in the same order.
        """
        held = [own for own in self.data if own in self.whole.columns]
        again = collect(whole, [*held, label], self.why)
        if not again[held].equals(self.data[held]):
            raise PanelDataError(
                f"Column {name!r} cannot be matched to the model's rows, since the Dask "
                "frame's rows come in another order each time. Pass data.compute()."
            )
        return again[label]

    def __getitem__(self, name: str) -> pd.Series:
        label = self.labels.get(name)
        if label is not None and label not in self.data:
            column = self._fetched(self.whole, label, name)
            self.data = self.data.copy(deep=False)
            self.data[label] = column.array
        return super().__getitem__(name)

    def aligned(self, given: ColumnLike, role: str) -> tuple[pd.Series, str]:
        """Return the column that an argument gives, which may be a Dask Series."""
        if is_dask(given, "Series"):
            whole = self.whole.assign(**{_GIVEN: given})
            given = self._fetched(whole, _GIVEN, role).rename(given.name)
        return super().aligned(given, role)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame(self.data).__reduce__()


class Converted(Frame):
    """A polars or pyarrow frame. At first only the columns that `texts` mention are read.

    It is saved as a plain Frame, with every column that can be converted.
    """

    def __init__(self, whole: narwhals.DataFrame, texts: Iterable[object]) -> None:
        self.whole = whole.clone()
        wanted = mentioned(whole.columns, texts)
        columns = {name: converted(whole[str(name)]) for name in wanted}
        super().__init__(pd.DataFrame(columns, pd.RangeIndex(len(whole))))

    @cached_property
    def labels(self) -> dict[str, Hashable]:
        """The labels of all columns, converted or not."""
        return {name: name for name in (*self.whole.columns, *self.data)}

    def __getitem__(self, name: str) -> pd.Series:
        if name in self.labels and name not in self.data:
            self.data = self.data.copy(deep=False)
            self.data[name] = converted(self.whole[name])
        return super().__getitem__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        columns = {}
        for name in self.labels:
            with suppress(PanelDataError):
                held = name in self.data
                columns[name] = self.data[name] if held else converted(self.whole[name])
        return Frame(pd.DataFrame(columns)).__reduce__()


def read_frame(data: FrameLike | Frame, texts: Iterable[object]) -> Frame:
    """Wrap the user's data in a Frame that holds the columns which `texts` mention."""
    if isinstance(data, Frame):
        return data
    if is_dask(data):
        return Collected(data, texts, "this needs every row")
    table = foreign_table(data)
    if table is None or table.implementation.is_pandas_like():
        return Frame(data)
    return Converted(table, texts)
