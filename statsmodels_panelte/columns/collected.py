"""A Dask frame whose columns are brought into memory as they are needed."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..support.errors import PanelDataError
from ..support.types import ColumnLike, FrameLike
from .collect import collect, is_dask, mentioned
from .frame import Frame

if TYPE_CHECKING:
    import dask.dataframe as dd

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


def read_frame(data: FrameLike | Frame, texts: Iterable[object]) -> Frame:
    """Wrap the user's data in a Frame, collecting the Dask columns that `texts` mention."""
    if isinstance(data, Frame):
        return data
    if is_dask(data):
        return Collected(data, texts, "this needs every row")
    return Frame(data)
