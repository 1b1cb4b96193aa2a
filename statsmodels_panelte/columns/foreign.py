"""Converting the columns of polars, pyarrow and other libraries to pandas."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError
from ..support.types import Array

if TYPE_CHECKING:
    import narwhals


def foreign_table(data: Any) -> narwhals.DataFrame | None:
    """Wrap a frame of another library, computing a lazy one; None for anything else."""
    if isinstance(data, pd.DataFrame | dict):
        return None
    import narwhals

    try:
        table = narwhals.from_native(data, pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise PanelDataError(
            f"`data` has duplicate columns. {' '.join(str(error).split())}. Rename or drop one."
        ) from error
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    return table if isinstance(table, narwhals.DataFrame) else None


def converted(series: narwhals.Series) -> Array | pd.api.extensions.ExtensionArray:
    """Convert a column, or raise an error that names it."""
    try:
        return _converted(series)
    except Exception as error:  # each library has its own classes of error
        raise PanelDataError(
            f"Column {series.name!r} has the type {series.dtype}, which cannot be read "
            f"({error}). Cast it to numbers or to text."
        ) from error


def _converted(series: narwhals.Series) -> Array | pd.api.extensions.ExtensionArray:
    """Convert a column without pyarrow, and without rounding large ids."""
    import narwhals

    if series.dtype in (narwhals.Int128, narwhals.UInt128):  # numpy has no such type
        return np.array(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():
        filled = series.fill_null(0).to_numpy()
        return pd.arrays.IntegerArray(filled, series.is_null().to_numpy())
    if series.dtype == narwhals.Boolean and series.null_count():
        filled = series.fill_null(False).to_numpy()
        return pd.arrays.BooleanArray(filled, series.is_null().to_numpy())
    if isinstance(series.dtype, narwhals.Enum):
        categories = list(series.dtype.categories)
        return pd.Categorical(series.to_list(), categories, ordered=True)
    if series.dtype == narwhals.Categorical:
        if (
            narwhals.is_ordered_categorical(series)
            and series.implementation.is_pyarrow()
        ):
            return series.to_pandas()
        return pd.Categorical(series.to_list())
    if zone := getattr(series.dtype, "time_zone", None):
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.DatetimeIndex(instants.to_numpy(), tz="UTC").tz_convert(zone).array
    values = series.to_numpy()
    return list(values) if values.ndim > 1 else values


def native_array(given: Any) -> Any:
    """Convert a polars, pyarrow or masked array, keeping its nulls as missing values.

    Anything else is returned as it is.
    """
    if isinstance(given, np.ma.MaskedArray):
        return np.array(given.tolist(), dtype=object)  # None where it is masked
    library = type(given).__module__.split(".")[0]
    if library not in ("polars", "pyarrow"):
        return given
    import narwhals

    if library == "pyarrow":
        import pyarrow

        if isinstance(given, pyarrow.Array):
            given = pyarrow.chunked_array([given])
    series = narwhals.from_native(given, series_only=True, pass_through=True)
    if isinstance(series, narwhals.Series):
        return pd.Series(converted(series)).array
    return given
