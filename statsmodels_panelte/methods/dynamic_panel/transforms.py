"""The transformations that remove the unit effect, as sparse matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...linalg.groups import ranges
from ...panel.data import Panel
from ...support.types import Array

TRANSFORMS = ("difference", "orthogonal")


@dataclass
class Transform:
    """A matrix M that maps the panel's rows to equations free of the unit effect.

    Attributes
    ----------
    matrix : sparse array
        M, equations by rows.
    rows : ndarray
        The panel row that each equation belongs to.
    lead : int
        How many periods after its row an equation is dated, for counting lags.
    """

    matrix: sparse.csr_array
    rows: Array
    lead: int = 0

    def __len__(self) -> int:
        return len(self.rows)


def first_differences(panel: Panel) -> Transform:
    """Return x(t) - x(t - 1), for each row whose unit is also seen in the period before."""
    previous = panel.cells.shift(1)
    rows = np.flatnonzero(previous >= 0)
    entries = (
        np.tile([-1.0, 1.0], len(rows)),
        np.column_stack([previous[rows], rows]).ravel(),
        2 * np.arange(len(rows) + 1),
    )
    return Transform(sparse.csr_array(entries, shape=(len(rows), len(panel))), rows)


def orthogonal_deviations(panel: Panel) -> Transform:
    """Return Arellano and Bover's (1995) forward orthogonal deviations.

    With n later rows in the unit, whatever the gaps between them, the deviation is ::

        sqrt(n / (n + 1)) * (x(t) - mean of the n later values)

    It holds the error of period t and none before, as the difference of period t + 1
    does. It is therefore dated t + 1, and the same lags are valid instruments for both.
    """
    last = panel.unit.expand(panel.unit.first + panel.unit.counts - 1)
    later = last - np.arange(len(panel))
    rows = np.flatnonzero(later)
    n = later[rows]
    scale, edges = np.sqrt(n / (n + 1)), np.r_[0, np.cumsum(n + 1)]
    values = np.repeat(-scale / n, n + 1)
    values[edges[:-1]] = scale
    entries = values, ranges(rows, n + 1), edges
    return Transform(sparse.csr_array(entries, shape=(len(rows), len(panel))), rows, 1)


def indicators(
    codes: Array, size: int, values: Array | None = None
) -> sparse.csr_array:
    """Return a sparse matrix whose row j has one entry, in column ``codes[j]``."""
    values = np.ones(len(codes)) if values is None else values
    entries = values, codes, np.arange(len(codes) + 1)
    return sparse.csr_array(entries, shape=(len(codes), size))
