"""A user's frame: its columns by name, and arrays aligned with its rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..support.errors import (
    PanelDataError,
    UnknownNameError,
    error_with_counts,
    show,
    suggestion,
)
from ..support.storage import Stored
from ..support.types import ColumnLike, FrameLike
from .collect import collect, is_dask
from .foreign import converted, foreign_table, native_array


def _copies_on_write() -> bool:
    """Tell whether pandas keeps a shallow copy safe from edits to the original."""
    return (
        int(pd.__version__.split(".")[0]) > 2 or pd.options.mode.copy_on_write is True
    )


def as_rows(data: FrameLike) -> FrameLike:
    """Turn one row, given as a Series or as a dict of scalars, into a table."""
    if not isinstance(data, pd.Series | Mapping) or not len(data):
        return data
    if not all(pd.api.types.is_scalar(v) for _, v in data.items()):
        return data
    label = getattr(data, "name", None)
    index = pd.Index([0 if label is None else label])
    return pd.DataFrame({name: [value] for name, value in data.items()}, index)


def _to_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _copies_on_write())
    try:
        if isinstance(data, Mapping) or getattr(data.dtype, "names", None):
            return pd.DataFrame(data)
    except AttributeError:
        pass
    except ValueError as error:
        raise PanelDataError(f"`data` does not form a table: {error}.") from error
    if is_dask(data):
        return collect(data)
    if (table := foreign_table(data)) is None:
        raise PanelDataError(
            "`data` must be a pandas, polars or pyarrow frame, or a dict of columns; "
            f"got a {type(data).__name__}."
        )
    if table.implementation.is_pandas_like():
        return table.to_pandas()
    return pd.DataFrame({name: converted(table[name]) for name in table.columns})


def _decoded(column: pd.Series) -> pd.Series:
    """Turn an Arrow dictionary into a categorical, which keeps its order."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        import pyarrow

        return pyarrow.array(column).to_pandas().rename(column.name)
    return column


def level_names(index: pd.Index) -> list[str | None]:
    """Name an index's levels; a nameless pair is called unit and time."""
    names = [None if name is None else str(name) for name in index.names]
    if len(names) == 2:
        return [names[0] or "(unit)", names[1] or "(time)"]
    return names


class Frame(Stored):
    """The user's table, from any supported library, as a pandas frame that is never edited."""

    #: If only some of the user's columns were read, the names of all, to suggest in errors.
    unread: Sequence[str] = ()

    def __init__(self, data: Any) -> None:
        self.data = _to_pandas(data)
        self.data.attrs = {}  # pandas would copy them at every step
        if not len(self.data):
            raise PanelDataError(
                "`data` is empty: it has no rows. Check the filter or file that made it."
            )
        if self.data.columns.has_duplicates:
            name = self.data.columns[self.data.columns.duplicated()][0]
            raise PanelDataError(
                f"`data` has duplicate columns named {show(name)}. Rename or drop one."
            )

    def __len__(self) -> int:
        return len(self.data)

    @property
    def index(self) -> pd.Index:
        """The row labels."""
        return self.data.index

    @cached_property
    def level_names(self) -> list[str | None]:
        """The index levels' names."""
        return level_names(self.index)

    @cached_property
    def _positional(self) -> bool:
        index = self.index
        return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)

    @cached_property
    def labels(self) -> dict[str, Hashable]:
        """The column labels by their spelling in a formula."""
        return {str(label): label for label in self.data.columns}

    def __contains__(self, name: str) -> bool:
        return name in self.labels or name in self.level_names

    def missing_column(self, name: str) -> UnknownNameError:
        """Build the error for a name that is not a column."""
        known = [*(self.unread or self.labels), *filter(None, self.level_names)]
        hint = suggestion(name, known)
        if len(self.labels) == 1 and any(mark in known[0] for mark in ";\t,"):
            hint = f"Its only column is {show(known[0])}: read the file with sep=."
        elif any(label.startswith("Unnamed: ") for label in self.labels):
            hint += " If the file has a title above its header, read it with skiprows=."
        return UnknownNameError(f"Column {name!r} is not in the data.", hint)

    def __getitem__(self, name: str) -> pd.Series:
        """Return a column or an index level, labelled by row position."""
        if name in self.labels:
            column = self.data[self.labels[name]]
            return _decoded(
                column if self._positional else column.reset_index(drop=True)
            )
        if name in self.level_names:
            return pd.Series(self.index.get_level_values(self.level_names.index(name)))
        raise self.missing_column(name)

    def with_column(self, name: str, column: pd.Series) -> Self:
        """Return a copy that also has this column."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), data=self.data.assign(**{name: column.array}))
        vars(other).pop("labels", None)
        return other

    def aligned(self, given: ColumnLike, role: str) -> tuple[pd.Series, str]:
        """Return the column that an argument names or holds, and a name for it.

        A Series is matched by its labels, and any other array by position.
        """
        if isinstance(given, str):
            return self[given], given
        name = getattr(given, "name", None)
        name = name if isinstance(name, str) and name else role
        given = native_array(given)
        if isinstance(given, pd.Series) and not given.index.equals(self.index):
            if given.index.is_unique and self.index.isin(given.index).all():
                given = given.reindex(self.index)
            elif not given.index.equals(pd.RangeIndex(len(given))):
                raise PanelDataError(
                    f"`{role}` is a Series whose index does not match the data's. "
                    "Pass a column's name, or .to_numpy() to match by position."
                )
        if not isinstance(
            given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray
        ):
            given = np.asarray(given, dtype=object if isinstance(given, list) else None)
            given = given[:, 0] if given.shape[1:] == (1,) else given
        if given.shape != (len(self),):
            raise error_with_counts(
                f"`{role}` must be a column's name or have one value for each of the "
                f"data's {len(self):,} rows, dropped ones included; got shape "
                f"{given.shape}."
            )
        column = _decoded(pd.Series(given).reset_index(drop=True))
        return (column.infer_objects() if column.dtype == object else column), name
