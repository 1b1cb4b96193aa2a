"""A user's frame: its columns by name, and arrays aligned with its rows."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError, show, suggestion
from ..support.storage import Stored
from .collect import collect, is_dask


def _to_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    try:
        if isinstance(data, Mapping) or getattr(data.dtype, "names", None):
            return pd.DataFrame(data)
    except AttributeError:
        pass
    except ValueError as error:
        raise PanelDataError(f"`data` does not form a table: {error}.") from error
    if is_dask(data):
        return collect(data)
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise PanelDataError(
            "`data` must be a pandas, polars or pyarrow frame, or a dict of columns; "
            f"got a {type(data).__name__}."
        )
    return pd.DataFrame({name: _column(table[name]) for name in table.columns})


def _column(series: Any) -> Any:
    """Convert a narwhals column, without pyarrow and without rounding large ids."""
    import narwhals

    if series.dtype.is_integer() and series.null_count():
        filled = series.fill_null(0).to_numpy()
        return pd.arrays.IntegerArray(filled, series.is_null().to_numpy())
    if series.dtype == narwhals.Enum:
        categories = series.cat.get_categories().to_list()
        return pd.Categorical(series.to_list(), categories, ordered=True)
    if series.dtype == narwhals.Categorical:
        if (
            narwhals.is_ordered_categorical(series)
            and series.implementation.is_pyarrow()
        ):
            return series.to_pandas()
        return pd.Categorical(series.to_list())
    values = series.to_numpy()
    return list(values) if values.ndim > 1 else values


class Frame(Stored):
    """A frame of any supported library, seen as pandas and never changed."""

    #: Columns that the user's frame has and this one was not given, for hints.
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
        """The index levels' names; a nameless pair is called unit and time."""
        names = [None if name is None else str(name) for name in self.index.names]
        if len(names) == 2:
            return [names[0] or "(unit)", names[1] or "(time)"]
        return names

    @cached_property
    def _positional(self) -> bool:
        index = self.index
        return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)

    @cached_property
    def labels(self) -> dict[str, Any]:
        """The column labels by their spelling in a formula."""
        return {str(label): label for label in self.data.columns}

    def __contains__(self, name: str) -> bool:
        return name in self.labels or name in self.level_names

    def missing_column(self, name: str) -> PanelDataError:
        """Build the error for a name that is not a column."""
        known = [*(self.unread or self.labels), *filter(None, self.level_names)]
        hint = suggestion(name, known)
        if len(self.labels) == 1 and any(mark in known[0] for mark in ";\t,"):
            hint = f"Its only column is {show(known[0])}: read the file with sep=."
        elif any(label.startswith("Unnamed: ") for label in self.labels):
            hint += " If the file has a title above its header, read it with skiprows=."
        return PanelDataError(f"Column {name!r} is not in the data. {hint}")

    def __getitem__(self, name: str) -> pd.Series:
        """Return a column or an index level, labelled by row position."""
        if name in self.labels:
            column = self.data[self.labels[name]]
            return column if self._positional else column.reset_index(drop=True)
        if name in self.level_names:
            return pd.Series(self.index.get_level_values(self.level_names.index(name)))
        raise self.missing_column(name)

    def aligned(self, given: Any, role: str) -> tuple[pd.Series, str]:
        """Return the column that an argument names or holds, and a name for it.

        A Series is matched by its labels, and any other array by position.
        """
        if isinstance(given, str):
            return self[given], given
        name = getattr(given, "name", None)
        name = name if isinstance(name, str) and name else role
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
            raise PanelDataError(
                f"`{role}` must be a column's name or have one value for each of the "
                f"data's {len(self):,} rows, dropped ones included; got shape "
                f"{given.shape}."
            )
        column = pd.Series(given).reset_index(drop=True)
        return (column.infer_objects() if column.dtype == object else column), name
