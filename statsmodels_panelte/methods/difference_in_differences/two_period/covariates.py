"""The covariates that the comparisons adjust for."""

import numpy as np

from ....inference.regression import dropped_warning
from ....linalg.groups import Groups
from ....linalg.least_squares import column_norms, independent_columns
from ....panel.data import Panel
from ....support.cautions import Caution
from ....support.types import Array
from ..cohorts import CohortSample
from .doses import DosePaths

_FIRST_ROWS = 5_000


def _independent(panel: Panel, rows: slice) -> Array:
    """Find the covariates that differ, beyond the earlier ones, among rows of one period."""
    keys = panel.periods.codes[rows]
    if panel.strata is not None:
        keys = keys * panel.strata.size + panel.strata.codes[rows]
    x, periods = panel.x.values[rows, 1:], Groups.of(keys)
    return independent_columns(
        x - periods.expand(periods.mean(x)), 1e-12 * column_norms(x)
    )


def read_covariates(
    sample: CohortSample, doses: DosePaths | None
) -> tuple[Array, list[Caution]]:
    """Return a row for each covariate, and warn of those that are dropped as collinear."""
    panel, warnings = sample.panel, []
    columns = panel.x.values.T[1:]
    # Columns that are independent in some of the rows are so in all of them.
    if len(columns) and len(_independent(panel, slice(_FIRST_ROWS))) < len(columns):
        kept = _independent(panel, slice(None))
        columns, warnings = columns[kept], dropped_warning(panel.x.names[1:], kept)
    if doses is not None and doses.degree:
        first = panel.unit.expand(doses.first - doses.first.mean())
        columns = np.vstack([columns, *(first**k for k in range(1, doses.degree + 1))])
    return np.ascontiguousarray(columns), warnings
