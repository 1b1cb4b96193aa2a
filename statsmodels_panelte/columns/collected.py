"""A Dask frame in memory: the columns that are named, and others when asked for."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..support.errors import PanelDataError
from ..support.types import FrameLike
from .collect import collect, is_dask, mentioned
from .frame import Frame

if TYPE_CHECKING:
    import dask.dataframe as dd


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

    def __getitem__(self, name: str) -> pd.Series:
        label = self.labels.get(name)
        if label is not None and label not in self.data:
            held = [own for own in self.data if own in self.whole.columns]
            again = collect(self.whole, [*held, label], self.why)
            if not again[held].equals(self.data[held]):
                raise PanelDataError(
                    f"Column {name!r} cannot be matched to the model's rows, since the Dask "
                    "frame's rows come in another order each time. Pass data.compute()."
                )
            self.data = self.data.copy(deep=False)
            self.data[label] = again[label].array
        return super().__getitem__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame(self.data).__reduce__()


def read_frame(data: FrameLike | Frame, texts: Iterable[object]) -> Frame:
    """Return a user's frame. Of a Dask frame, collect what `texts` mention."""
    if isinstance(data, Frame):
        return data
    if is_dask(data):
        return Collected(data, texts, "this needs every row")
    return Frame(data)
