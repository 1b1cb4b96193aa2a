"""The columns, units and periods of eq. 16, which are chosen from totals over all units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference.regression import dropped_warning
from ...linalg.groups import Groups, ranges
from ...linalg.least_squares import (
    PRECISION,
    SMALLEST_EIGENVALUE,
    TriangularFactor,
    column_norms,
    cross_products,
    exceeds,
    independent_columns,
    triangular_factor,
)
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.cautions import Caution
from ...support.errors import IdentificationError, counted, listing
from ...support.parallel import side_by_side
from ...support.stepwise import Largest
from ...support.types import Array

#: Zero, and then every power of two that a float can hold.
_POWERS = np.r_[0, 2.0 ** np.arange(-1074, 1024)]


@dataclass(eq=False)
class Layout:
    """What X and W hold, which is the same in every partition.

    X holds the p regressors with unit-specific coefficients, and W those with common
    coefficients: first the time shifts, and then the rest.

    Attributes
    ----------
    columns, common_columns : ndarray
        The columns of the formula's first part that are in X, and those of its third
        part that are in W. In the latter, -1 stands for a common intercept.
    names, w_names : list of str
        The names of the columns of X and of W.
    time_effects : {"intercept", "slopes"} or None
        What shifts over time.
    in_use : ndarray
        A mask of the calendar's periods in which some unit with at least p rows is seen.
    origin : ndarray
        What is subtracted from the regressors before they multiply the period dummies.
        It is their mean if T > p, which reduces rounding error, and otherwise zero.
    typical : ndarray
        For each of `columns`, the median of the units' norms, rounded down to a power
        of two. Variation that is negligible beside it is rounding error.
    longest : int
        The greatest number of rows that a unit has.
    weight : float
        The total sampling weight of the units with at least p rows.
    warnings : list of Caution
        What was found while building the matrices.
    """

    columns: Array
    common_columns: Array
    names: list[str]
    w_names: list[str]
    time_effects: str | None
    in_use: Array
    origin: Array
    typical: Array
    longest: int
    weight: float
    warnings: list[Caution]

    @property
    def p(self) -> int:
        """The number of unit-specific coefficients."""
        return len(self.names)

    @property
    def has_unit_intercept(self) -> bool:
        """Whether each unit has its own intercept, which is then X's first column."""
        return self.p > len(self.columns)

    @property
    def first_slope(self) -> int:
        """The treatment's column in X: 1 after a unit's own intercept, and otherwise 0."""
        return self.p - len(self.columns)

    @property
    def slopes(self) -> list[str]:
        """The names of the columns of X, without the intercept."""
        return self.names[self.first_slope :]

    @property
    def n_shifts(self) -> int:
        """The number of time shifts, which come first in W."""
        return len(self.w_names) - len(self.common_columns)

    @property
    def square(self) -> bool:
        """Whether T = p in every unit."""
        return self.longest == self.p


def shift_names(periods: pd.Index, terms: list[str]) -> list[str]:
    """Name the intercept shifts, and then the shifts in each of `terms`' slopes."""
    labels = [f"shift[{period_label(level)}]" for level in periods[1:]]
    return labels + [f"{label}:{term}" for term in terms for label in labels]


def _changes(panel: Panel, values: Array, own_intercept: bool) -> TriangularFactor:
    """Factor the columns less each unit's first row, or else a constant and the columns.

    Cross-products serve if they are well conditioned, since they are faster than QR.
    """
    if own_intercept:
        changes = panel.unit.expand(values[panel.unit.first])
        np.subtract(values, changes, out=changes)
    else:
        changes = np.c_[np.ones(len(panel)), values]
    gram = cross_products(changes, changes[:, 0]).xx
    norms = np.sqrt(gram.diagonal())
    if norms.all() and exceeds(gram / np.outer(norms, norms), SMALLEST_EIGENVALUE):
        return TriangularFactor(np.linalg.cholesky(gram).T)
    return triangular_factor(changes[:, :-1], changes[:, -1])


def _sizes(panel: Panel) -> Array:
    """Count for each term's column the units whose norm rounds down to each of `_POWERS`."""
    sizes = np.zeros((len(panel.x.names), len(_POWERS)))
    for j, column in enumerate(panel.x.values.T):
        fractions, exponents = np.frexp(np.sqrt(panel.unit.sum(column, column)))
        places = (exponents + 1074) * (fractions > 0)
        sizes[j] = np.bincount(places, minlength=len(_POWERS))
    return sizes


class LayoutSums(NamedTuple):
    """The sums from which the `Layout` is chosen.

    Which units are long enough depends on p, which is not known yet. So `weight`, `rows`
    and `totals` have a row for each length of a unit, from zero to the largest possible
    p. Longer units are counted in the last row.

    Attributes
    ----------
    changes : TriangularFactor
        That of the columns of both parts, as `_changes` returns them.
    squares : ndarray
        The sum of squares of each of those columns, before the change.
    sizes : ndarray
        For each column of the first part, the units whose norm reaches each of
        `_POWERS` but not the next.
    weight, rows, totals : ndarray
        The units' sampling weight, their rows in each period, and the sum of each column
        of the first part.
    longest : Largest
        The greatest number of rows that a unit has.
    """

    changes: TriangularFactor
    squares: Array
    sizes: Array
    weight: Array
    rows: Array
    totals: Array
    longest: Largest

    @classmethod
    def of(cls, panel: Panel, own_intercept: bool) -> "LayoutSums":
        """Sum the units of one partition."""
        x, third, units, time = panel.x.values, panel.third, panel.unit, panel.time
        values = x if third is None else np.vstack([x.T, third.values.T]).T
        changes, sizes = side_by_side(
            lambda: _changes(panel, values, own_intercept),
            lambda: _sizes(panel),
            len(x),
        )
        most = x.shape[1] + own_intercept
        lengths = Groups(np.minimum(units.counts, most), most + 1)
        rows = np.zeros((most + 1, 1 if time is None else time.size))
        short = units.counts < most
        few = ranges(units.first[short], units.counts[short])
        own_length = units.counts[units.codes[few]]
        when = np.zeros_like(few) if time is None else time.codes[few]
        np.add.at(rows, (own_length, when), 1)
        rows[most] = (len(panel) if time is None else time.counts) - rows.sum(axis=0)
        totals = np.zeros((most + 1, x.shape[1]))
        np.add.at(totals, own_length, x[few])
        totals[most] = x.sum(axis=0) - totals.sum(axis=0)
        return cls(
            changes,
            column_norms(values) ** 2,
            sizes,
            lengths.sum(panel.unit_weights),
            rows,
            totals,
            Largest(units.counts.max()),
        )

    def _varying_columns(self, panel: Panel, own_intercept: bool) -> Array:
        """Find the columns of both parts that are independent, given the intercepts."""
        ones = int(not own_intercept)
        noise = np.r_[np.zeros(ones), PRECISION * np.sqrt(self.squares)]
        kept = independent_columns(self.changes.values, noise)[ones:] - ones
        if 0 not in kept:
            where = f" within a level of {panel.unit.name!r}" if own_intercept else ""
            raise IdentificationError(
                f"There are no movers: {panel.treatment!r} never changes{where}. "
                "Use data in which it does."
            )
        return kept

    def layout(
        self, panel: Panel, time_effects: str | None, own_intercept: bool
    ) -> Layout:
        """Choose the columns and the periods. `panel` gives only their names."""
        x, kept = panel.x, self._varying_columns(panel, own_intercept)
        third = [] if panel.third is None else panel.third.names
        own = kept < len(x.names)
        columns, common_columns = kept[own], kept[~own] - len(x.names)
        names = slopes = [x.names[j] for j in columns]
        w_names = [third[j] for j in common_columns]
        if own_intercept:
            names = [str(x.intercept), *slopes]
        else:
            w_names, common_columns = (
                [str(x.intercept), *w_names],
                np.r_[-1, common_columns],
            )
        p, longest = len(names), int(self.longest.values)
        if longest < p:
            raise IdentificationError(
                f"There are more coefficients than periods: each unit has {p} of its "
                f"own ({listing(names)}), and none has more than "
                f"{counted(longest, 'row')}. Remove terms, or give them common "
                "coefficients after a second bar: 'y ~ d | id + year | z'."
            )
        rows = self.rows[p:].sum(axis=0)
        sloped = columns[: len(columns) * (time_effects == "slopes")]
        if time_effects is not None:
            periods = panel.periods.levels[rows > 0]
            w_names = shift_names(periods, slopes[: len(sloped)]) + w_names
        below = self.sizes[columns].cumsum(axis=1)
        return Layout(
            columns=columns,
            common_columns=common_columns,
            names=names,
            w_names=w_names,
            time_effects=time_effects,
            in_use=rows > 0,
            origin=self.totals[p:, sloped].sum(axis=0) / rows.sum() * (longest > p),
            typical=_POWERS[(2 * below > below[:, -1:]).argmax(axis=1)],
            longest=longest,
            weight=float(self.weight[p:].sum()),
            warnings=dropped_warning(x.names + third, kept),
        )
