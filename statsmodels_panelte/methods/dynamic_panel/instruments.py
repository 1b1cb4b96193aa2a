"""The instruments of the stacked equations, as one sparse matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...linalg.groups import Groups, distinct
from ...linalg.least_squares import (
    PRECISION,
    column_norms,
    independent_columns,
    orthonormal,
)
from ...panel.data import Panel
from ...support.errors import PanelDataError
from ...support.types import Array
from .equations import Equations
from .specification import InstrumentSet, LaggedInstrument
from .transforms import Transform

#: The most instruments that a model may have.
MAX_INSTRUMENTS = 2_000
#: The most numbers that the instruments, or the units' moments, may hold.
MAX_VALUES = 250_000_000


@dataclass
class InstrumentMatrix:
    """Z, in two diagonal blocks: for the transformed equations, and for those in levels.

    The last `level_constants` columns of `levels` are the intercept and the dummies.
    """

    transformed: sparse.csr_array
    levels: sparse.csr_array | None = None
    level_constants: int = 0

    def stacked(self) -> sparse.csr_array:
        """Return Z, equations by instruments."""
        if self.levels is None:
            return self.transformed
        return sparse.csr_array(
            sparse.block_diag([self.transformed, self.levels], "csr")
        )

    @property
    def without_levels(self) -> Array:
        """The columns that stay valid if the unit effect is correlated with anything."""
        own, size = self.transformed.shape[1], self.transformed.shape[1]
        size += 0 if self.levels is None else self.levels.shape[1]
        return np.r_[:own, size - self.level_constants : size]


def count_instruments(
    panel: Panel, equations: Equations, given: InstrumentSet, collapse: bool
) -> int:
    """Count the instruments from the calendar alone, before any is built.

    It is an upper bound, since with gaps no unit may have some lag in some period.
    """
    transform, periods = equations.transform, panel.periods
    dates = np.flatnonzero(periods.any(transform.rows)) + transform.lead
    level_dates = np.flatnonzero(periods.counts)
    own = len(equations.kept) - len(given.instrumented(panel))
    ordinary = max(own, 0) + sum(len(block.names) for block in panel.blocks.values())
    count = ordinary * (1 + equations.system) + equations.constants.shape[1]
    for variable in given.lagged:
        shortest = np.maximum(variable.first, dates + variable.lead - periods.size + 1)
        longest = np.minimum(variable.last, dates + variable.lead)
        with_change = level_dates + variable.lead > variable.level_lag
        in_levels = int(with_change.sum()) * equations.system
        if collapse:
            count += max(longest.max() - shortest.min() + 1, 0) + min(in_levels, 1)
        else:
            count += np.maximum(longest - shortest + 1, 0).sum() + in_levels
    return int(count)


def within_limits(count: int, panel: Panel) -> bool:
    """Tell whether so many instruments are within the stated limits."""
    return count <= MAX_INSTRUMENTS and count * panel.unit.size <= MAX_VALUES


def check_limits(
    count: int, panel: Panel, given: InstrumentSet, collapse: bool
) -> None:
    """Refuse too many instruments, before any is built."""
    lags = sum(variable.last - variable.first + 1 for variable in given.lagged)
    if within_limits(count, panel) and lags * len(panel) <= MAX_VALUES:
        return
    name = given.lagged[0].name if given.lagged else panel.outcome
    first = given.lagged[0].first if given.lagged else 2
    remedy = f"fewer lags in the third part, such as lags({name}, {first}, {first + 2})"
    raise PanelDataError(
        f"The model would have {count:,} instruments, from {lags:,} lags in {len(panel):,} "
        f"rows and {panel.periods.size:,} periods. The limits are {MAX_INSTRUMENTS:,} "
        f"instruments, and {MAX_VALUES:,} for instruments times units and for lags times "
        f"rows. Use {'' if collapse else 'collapse=True, or '}{remedy}. In a panel with "
        "many periods Nickell's bias is small, and fe serves."
    )


def _by_period(values: Array, dates: Groups, collapse: bool) -> sparse.csr_array:
    """Spread each column over the periods, or if collapsed keep it whole.

    These are the block-diagonal instruments of Arellano and Bond (1991, section 2), and
    Roodman's (2009) collapsed ones. A missing value is zero; empty columns are left out.
    """
    present = ~np.isnan(values)
    equation, key = np.nonzero(present)
    if not collapse:
        key += dates.codes[equation] * values.shape[1]
    keys, columns = distinct(key)
    edges = np.r_[0, np.cumsum(present.sum(axis=1))]
    entries = values[present], columns, edges
    return sparse.csr_array(entries, shape=(len(values), len(keys)))


def _lags(
    panel: Panel, given: InstrumentSet, variable: LaggedInstrument, transform: Transform
) -> Array:
    """Return a variable's lags, for each transformed equation."""
    frame_rows = panel.rows[transform.rows]
    lags = range(variable.first - transform.lead, variable.last - transform.lead + 1)
    return np.column_stack([given.lag(variable, k, frame_rows) for k in lags])


def _centred_where_harmless(values: Array, dates: Groups) -> Array:
    """Subtract a lag's mean in each period in which no equation lacks that lag.

    Where each period's constant is an instrument, this changes no estimate. It keeps
    the digits of a variable whose mean is large beside its spread.
    """
    return values - dates.expand(np.nan_to_num(dates.mean(values)))


def _has_period_constants(panel: Panel, equations: Equations) -> bool:
    """Tell whether the transformed errors are made to sum to zero in each period."""
    counts = panel.periods.counts
    balanced = (counts[counts > 0] == panel.unit.size).all()
    differences_only = not equations.system and not equations.transform.lead
    return "time" in panel.roles and bool(balanced or differences_only)


def _standardised(values: Array, levels: Array) -> sparse.csr_array:
    """Return an orthonormal basis of some ordinary instruments; a missing one is zero."""
    values, levels = np.nan_to_num(values), np.nan_to_num(levels)
    if values.shape[1]:
        values = values[
            :, independent_columns(values, PRECISION * column_norms(levels))
        ]
    return sparse.csr_array(values @ orthonormal(values) if values.shape[1] else values)


def build_instruments(
    panel: Panel, equations: Equations, given: InstrumentSet, collapse: bool
) -> InstrumentMatrix:
    """Build the instruments of the transformed equations, and of those in levels.

    An ordinary instrument, such as a strictly exogenous regressor, is transformed as the
    equation is, and in the system has a second column in levels. The period dummies
    instrument the equations in levels if there are any, and otherwise the transformed.
    """
    transform, instrumented = equations.transform, given.instrumented(panel)
    exogenous = [j for j in equations.kept if panel.x.names[j] not in instrumented]
    ordinary = np.column_stack(
        [panel.x.values[:, exogenous], *(b.values for b in panel.blocks.values())]
    )
    dates, blocks = panel.periods.take(transform.rows), []
    for variable in given.lagged:
        values = _lags(panel, given, variable, transform)
        if _has_period_constants(panel, equations):
            values = _centred_where_harmless(values, dates)
        blocks.append(_by_period(values, dates, collapse))
    blocks.append(_standardised(transform.matrix @ ordinary, ordinary))
    if not equations.system:
        blocks.append(transform.matrix @ equations.constants)
        return InstrumentMatrix(sparse.csr_array(sparse.hstack(blocks, "csr")))

    in_levels = []
    for variable in given.lagged:
        now, before = (
            given.lag(variable, variable.level_lag + k, panel.rows) for k in (0, 1)
        )
        in_levels.append(_by_period((now - before)[:, None], panel.periods, collapse))
    filled = np.nan_to_num(ordinary)
    in_levels += [
        _standardised(filled - filled.mean(axis=0), filled),
        equations.constants,
    ]
    return InstrumentMatrix(
        sparse.csr_array(sparse.hstack(blocks, "csr")),
        sparse.csr_array(sparse.hstack(in_levels, "csr")),
        equations.constants.shape[1],
    )


def _cross_products(matrix: sparse.csr_array, periods: Array, weights: Array) -> Array:
    """Return A'WA one period at a time, whose rows fill the same few columns."""
    total = np.zeros((matrix.shape[1],) * 2)
    order = np.argsort(periods, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        block = matrix[rows]
        columns, places = distinct(block.indices)
        entries = block.data, places, block.indptr
        dense = sparse.csr_array(entries, shape=(len(rows), len(columns))).toarray()
        dense *= np.sqrt(weights[rows, None])
        total[np.ix_(columns, columns)] += dense.T @ dense
    return total


def first_step_covariance(
    instruments: InstrumentMatrix, transform: Transform, periods: Array, weights: Array
) -> Array:
    """Return the sum over units of Z'HZ, whose inverse weights the first step.

    H = MM' is the covariance of the equations' errors if the errors in levels are
    independent with variance one, and there is no unit effect. For differences it has 2
    on the diagonal and -1 beside it; for orthogonal deviations and levels it is the
    identity. `periods` and the sampling `weights` are those of the panel's rows.
    """
    z, m, rows = instruments.transformed, transform.matrix, transform.rows
    if transform.lead:
        own = _cross_products(z, periods[rows], weights[rows])
    else:
        own = _cross_products(sparse.csr_array(m.T) @ z, periods, weights)
    if (levels := instruments.levels) is None:
        return own
    between = (z.T @ (m @ (levels * weights[:, None]))).toarray()
    in_levels = _cross_products(levels, periods, weights)
    return np.block([[own, between], [between.T, in_levels]])
