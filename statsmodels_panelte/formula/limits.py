"""Limits on the size of the design matrix."""

from ..columns.collect import free_memory
from ..support.errors import error_with_counts

MAX_COLUMNS = 5_000
MAX_CELLS = 1_000_000_000
#: The bytes that a cell of dummies takes while it is built, stacked and copied.
_BYTES = 24
_ALWAYS_FITS = 5_000_000


def check_size(rows: int, columns: int, widest: str, built: bool = False) -> None:
    """Refuse a design past the limits or the free memory, before it is allocated.

    The free memory counts only if the columns are `built`, as dummies and lags are, since
    the others are in memory already.
    """
    cells = rows * columns
    if columns > MAX_COLUMNS or cells > MAX_CELLS:
        bound = f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
    elif built and cells > _ALWAYS_FITS and _BYTES * cells > (free := free_memory()):
        bound = f"building it takes thrice that, and the limit is the free {free / 1e9:.1f} GB"
    else:
        return
    remedy = "If that is an id, move it behind the bar as a fixed effect: 'y ~ d | id'."
    if widest.startswith(("event(", "lags(")):
        remedy = "Narrow the window."
    raise error_with_counts(
        f"The design would have {columns:,} columns and {rows:,} rows "
        f"({8e-9 * cells:.1f} GB), most of them from {widest!r}; {bound}. {remedy}"
    )
