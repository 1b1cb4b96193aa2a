"""The covariates that the comparisons adjust for."""

from dataclasses import dataclass

import numpy as np

from ....inference.regression import dropped_warning
from ....linalg.groups import Groups
from ....linalg.least_squares import (
    TriangularFactor,
    independent_columns,
    triangular_factor,
)
from ....panel.data import Panel
from ....support.cautions import Caution
from ....support.types import Array
from ..cohorts import CohortSample
from .doses import DosePaths

_FIRST_ROWS = 5_000


@dataclass
class CovariateSpread:
    """How the covariates differ among the rows of one period. It adds with ``+``.

    Attributes
    ----------
    counts, means : ndarray
        The number of rows, and the covariates' means, in each period of each stratum.
    within : TriangularFactor
        That of the deviations from those means, and of a last column of zeros.
    """

    counts: Array
    means: Array
    within: TriangularFactor

    @classmethod
    def of(cls, panel: Panel, rows: slice = slice(None)) -> "CovariateSpread":
        """Sum some of a panel's rows."""
        periods = Groups(panel.periods.codes[rows], panel.periods.size)
        if (strata := panel.strata) is not None:
            keys = periods.codes * strata.size + strata.codes[rows]
            periods = Groups(keys, periods.size * strata.size)
        x = panel.x.values[rows, 1:]
        means = periods.sum(x) / periods.counts.clip(1)[:, None]
        within = triangular_factor(x - periods.expand(means), np.zeros(len(x)))
        return cls(periods.counts, means, within)

    def __add__(self, other: "CovariateSpread") -> "CovariateSpread":
        counts, apart = self.counts + other.counts, other.means - self.means
        share = (other.counts / counts.clip(1))[:, None]
        between = np.sqrt(self.counts[:, None] * share) * apart
        within = self.within + other.within
        within += triangular_factor(between, np.zeros(len(between)))
        return CovariateSpread(counts, self.means + share * apart, within)

    def independent(self) -> Array:
        """List the covariates that differ, beyond the earlier ones, within periods."""
        within = self.within.values[:, :-1]
        squares = np.sum(within**2, axis=0) + self.counts @ self.means**2
        return independent_columns(within, 1e-12 * np.sqrt(squares))


def independent_covariates(panel: Panel) -> Array:
    """Return `CovariateSpread.independent` for a whole frame."""
    every = np.arange(len(panel.x.names) - 1)
    if not len(every):
        return every
    # Columns that are independent in some of the rows are so in all of them.
    if len(CovariateSpread.of(panel, slice(_FIRST_ROWS)).independent()) == len(every):
        return every
    return CovariateSpread.of(panel).independent()


def read_covariates(
    sample: CohortSample, doses: DosePaths | None, kept: Array
) -> tuple[Array, list[Caution]]:
    """Return a row for each covariate that is `kept`, and warn of the others."""
    panel, warnings = sample.panel, []
    columns = panel.x.values.T[1:]
    if len(kept) < len(columns):
        columns, warnings = columns[kept], dropped_warning(panel.x.names[1:], kept)
    if doses is not None and doses.degree:
        first = panel.unit.expand(doses.first - doses.first.mean())
        columns = np.vstack([columns, *(first**k for k in range(1, doses.degree + 1))])
    return np.ascontiguousarray(columns), warnings
