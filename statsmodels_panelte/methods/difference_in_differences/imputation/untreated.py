"""The regression on untreated rows, which predicts the outcome without treatment.

The model is Assumption 1' of Borusyak, Jaravel and Spiess (2024)::

    y[i, t] = alpha[i] + z[i, t]' b + error[i, t]

Here z holds the period effects, the covariates that vary within units, and each covariate
that does not vary times each period. A tilde marks a variable less its mean over the
unit's untreated rows. That removes alpha, so b solves the small system ::

    G b = sum of w z~ y~,  where  G = sum of w z~ z~',

with sums over the untreated rows and sampling weights w. An effect is held as its integer
codes, so nothing grows with the number of rows times the number of periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....linalg.absorb import generalised_inverse
from ....linalg.groups import Groups
from ....linalg.layers import Table, crosstab, dense, joined
from ....panel.data import Panel
from ....support.errors import PanelDataError
from ....support.types import Array
from .columns import DesignColumns, NormalSums

#: Makes `generalised_inverse` drop a column with less than 1e-9 of its sum of squares left.
_ROUNDING = 100.0
#: A row whose prediction moves by more than this between equally good fits has none.
_UNDETERMINED = 1e-6
#: G is held whole, so it may have at most this many rows.
MOST_COLUMNS = 5_000
#: Sums by unit are held in an ordinary array if it is at most this much larger.
_DENSE = 2


class DesignTerm(NamedTuple):
    """Some columns of z: a dummy for each of the `groups`, times `values` if given."""

    groups: Groups
    values: Array | None = None

    def times(self, column: Array) -> Array:
        """Multiply a column by the term's values."""
        return column if self.values is None else column * self.values

    def take(self, rows: Array) -> "DesignTerm":
        """Keep some rows, and all the columns."""
        groups = Groups(self.groups.codes[rows], self.groups.size)
        return DesignTerm(groups, None if self.values is None else self.values[rows])


def _products(first: DesignTerm, second: DesignTerm) -> Array:
    """Return the products of two terms' columns. The first has values."""
    assert first.values is not None
    if first.groups.size == 1:
        return second.groups.sum(first.values, second.values)[None]
    if first.groups is second.groups:
        return np.diag(second.groups.sum(first.values, second.values))
    return dense(crosstab(first.groups, second.groups, second.times(first.values)))


def period_cells(panel: Panel) -> Groups:
    """Group the rows by period, within each stratum."""
    periods, strata = panel.periods, panel.strata
    if strata is None:
        return periods
    return Groups(strata.pair_keys(periods), strata.size * periods.size)


def unit_table(counts: Array, groups: Groups, values: Array) -> sparse.csr_array:
    """Arrange `values` as units by groups, given the number of rows of each unit.

    Nothing is copied. Rows of one unit and group stay apart, and any product adds them.
    """
    edges = np.append(0, np.cumsum(counts))
    return sparse.csr_array((values, groups.codes, edges), (len(counts), groups.size))


def summed(table: sparse.csr_array) -> sparse.csr_array:
    """Return a copy of a `unit_table` with one entry for each unit and group."""
    table = table.copy()
    table.sum_duplicates()
    return table


class UntreatedDesign:
    """The variables y~ and z~ in every row of a panel.

    Parameters
    ----------
    panel : Panel
        The rows, treated and not.
    untreated : ndarray
        A mask of the rows that the model is fitted to.
    groups : Groups, optional
        Groups whose effects replace those of the units, in repeated cross-sections.
    leads : DesignTerm, optional
        Dummies for the periods before treatment, which come last among the columns.
    columns : DesignColumns, optional
        Those of the whole frame, if the panel is a partition. By default, the panel's own.

    Attributes
    ----------
    terms : list of DesignTerm
        The columns of z, before the units' means are subtracted.
    has_effect : ndarray
        Whether each unit's alpha can be estimated.
    """

    def __init__(
        self,
        panel: Panel,
        untreated: Array,
        groups: Groups | None = None,
        leads: DesignTerm | None = None,
        columns: DesignColumns | None = None,
    ) -> None:
        self.panel = panel
        self.columns = columns = columns or _columns_of(panel, groups, leads)
        if columns.size > MOST_COLUMNS:
            raise PanelDataError(
                f"The regression on untreated rows would have {columns.size:,} period "
                f"effects and slopes, and the limit is {MOST_COLUMNS:,}. Use fewer "
                "regions, periods or covariates, or use estimator='dr'."
            )
        self.weights = untreated * (1.0 if panel.weights is None else panel.weights)
        self._totals = totals = panel.unit.sum(self.weights)
        self.has_effect = (totals > 0) | (groups is not None)
        self._reciprocals = np.zeros(len(totals))
        if groups is None:
            np.divide(1, totals, out=self._reciprocals, where=totals > 0)
        self.y = self._within(panel.y) if groups is None else panel.y
        self.terms = [DesignTerm(period_cells(panel))]
        if groups is not None:
            self.terms.append(DesignTerm(groups))
        every_row = Groups(np.zeros(len(panel), dtype=np.intp), 1)
        for x, varies, mean in zip(
            panel.x.values.T[1:], columns.varying, columns.means, strict=True
        ):
            values = self._within(x) if varies and groups is None else x - mean
            self.terms.append(
                DesignTerm(every_row if varies else panel.periods, values)
            )
        if leads is not None:
            codes, count = leads.groups.codes, columns.lead_count
            if (
                leads.groups.size > count
            ):  # as the example units of a Dask frame may have
                codes = codes.clip(max=count - 1)
            self.terms.append(DesignTerm(Groups(codes, count), leads.values))

    def _within(self, values: Array) -> Array:
        """Subtract each unit's mean over its untreated rows."""
        unit = self.panel.unit
        # This leaves exact zeros if a unit's values are equal.
        values = values - unit.expand(values[unit.first])
        values -= unit.expand(unit.sum(values, self.weights) * self._reciprocals)
        return values

    def _by_unit(self, term: DesignTerm, values: Array) -> sparse.csr_array:
        """Return each unit's sum of `values` times some columns of z."""
        return unit_table(self.panel.unit.counts, term.groups, term.times(values))

    @cached_property
    def _means(self) -> Table:
        """Each unit's mean of z over its untreated rows."""
        shares = self.panel.unit.expand(self._reciprocals)
        shares *= self.weights
        return self._side_by_side([self._by_unit(term, shares) for term in self.terms])

    def _side_by_side(self, tables: list[Table]) -> Table:
        """Join a table for each term: in an ordinary array if sums by unit fit in one."""
        if self.panel.unit.size * self.columns.size <= _DENSE * len(self.y) * len(
            tables
        ):
            return np.hstack([dense(table) for table in tables])
        return summed(sparse.csr_array(joined([tables])))

    def _by_term(self, params: Array) -> Iterator[tuple[DesignTerm, Array]]:
        """Yield each term with its rows of `params`, unless those are all zero."""
        start = 0
        for term in self.terms:
            if (own := params[start : (start := start + term.groups.size)]).any():
                yield term, own

    def predicted(self, params: Array) -> Array:
        """Return z~' b in every row."""
        total = self.panel.unit.expand(self._means @ -params)
        for term, own in self._by_term(params):
            total += term.times(term.groups.expand(own))
        return total

    def totals(self, rows: Array, groups: Groups, values: Array) -> Table:
        """Sum `values` times z~ over some increasing `rows`, by a grouping of those rows."""
        terms, unit = (term.take(rows) for term in self.terms), self.panel.unit
        raw = self._side_by_side(
            [crosstab(groups, z.groups, z.times(values)) for z in terms]
        )
        counts = np.bincount(unit.codes[rows], minlength=unit.size)
        return raw - unit_table(counts, groups, values).T @ self._means

    def influence(self, residuals: Array, directions: Array) -> Array:
        """Return s[i]' directions, where s[i] sums w z~ e over unit i's untreated rows.

        The residuals e sum to zero in each unit, so z serves as well as z~.
        """
        weighted = self.weights * residuals
        total = np.zeros((self.panel.unit.size, directions.shape[1]))
        for term, own in self._by_term(directions):
            sums = self._by_unit(term, weighted)
            total += (sums.toarray() if len(own) == 1 else sums) @ own
        return total

    def sums(self) -> NormalSums:
        """Sum the normal equations, a pair of terms at a time."""
        terms, moments = self.terms, []
        sizes = [term.groups.size for term in terms]
        edges = np.append(0, np.cumsum(sizes))
        raw = np.zeros((edges[-1], edges[-1]))
        for j, term in enumerate(terms):
            weighted = DesignTerm(term.groups, term.times(self.weights))
            products = [_products(weighted, other) for other in terms[: j + 1]]
            raw[edges[j] : edges[j + 1], : edges[j + 1]] = np.hstack(products)
            moments.append(term.groups.sum(self.y, weighted.values))
        raw += np.tril(raw, -1).T
        gram = raw - dense(self._means.T @ (self._means * self._totals[:, None]))
        scales = [1.0 if z.values is None else np.abs(z.values).max() for z in terms]
        return NormalSums(
            self.columns,
            gram,
            np.concatenate(moments),
            raw.diagonal().copy(),
            np.repeat(scales, sizes),
        )

    def can_be_imputed(self, change: Array) -> Array:
        """Mark the rows whose untreated outcome is determined, given an `unseen_change`."""
        determined = np.abs(self.predicted(change)) < _UNDETERMINED
        return determined & self.panel.unit.expand(self.has_effect)


def _columns_of(
    panel: Panel, groups: Groups | None, leads: DesignTerm | None
) -> DesignColumns:
    """Choose the columns from a panel's own rows."""
    x, weights = panel.x.values.T[1:], panel.weights
    return DesignColumns(
        periods=panel.periods.size,
        strata=1 if panel.strata is None else panel.strata.size,
        groups=0 if groups is None else groups.size,
        lead_count=0 if leads is None else leads.groups.size,
        names=list(panel.x.names[1:]),
        varying=np.array([panel.unit.varies(own).any() for own in x], dtype=bool),
        means=np.array([own[0] + np.average(own - own[0], None, weights) for own in x]),
        mass=len(panel) if weights is None else weights.sum(),
    )


def _extended(inverse: Array, sums: NormalSums, new: Array) -> Array:
    """Add the columns `new` to a generalised inverse of G, by the partitioned inverse.

    A new column that the earlier ones explain gets zeros, as if it were dropped.
    """
    explained = inverse @ sums.gram[:, new]
    left = sums.gram[np.ix_(new, new)] - sums.gram[new] @ explained
    own, _ = generalised_inverse(left, _ROUNDING * sums.squares[new])
    explained[new] = -np.eye(len(new))
    return inverse + explained @ own @ explained.T


@dataclass
class UntreatedFit:
    """A solution of the normal equations.

    Attributes
    ----------
    params : ndarray
        The coefficients b, with zeros for the columns that were dropped.
    inverse : ndarray
        The generalised inverse of G that gives them.
    """

    params: Array
    inverse: Array

    @classmethod
    def of(cls, sums: NormalSums) -> "UntreatedFit":
        """Fit the effects and the slopes. Of two collinear terms, the later is dropped."""
        inverse = np.zeros_like(sums.gram)
        for block in [sums.columns.effects, *sums.columns.slopes]:
            inverse = _extended(inverse, sums, block)
        return cls(inverse @ sums.moments, inverse)

    def with_leads(self, sums: NormalSums) -> "UntreatedFit":
        """Add the leads in order, until one leaves no earlier period to compare with."""
        inverse, leads = self.inverse, sums.columns.leads
        for lead in leads[sums.squares[leads] > 0]:
            wider = _extended(inverse, sums, np.array([lead]))
            if not wider[lead, lead]:
                break
            inverse = wider
        return UntreatedFit(inverse @ sums.moments, inverse)

    @property
    def kept(self) -> Array:
        """Whether each column was kept."""
        return self.inverse.diagonal() > 0

    def unseen_change(self, sums: NormalSums) -> Array:
        """Return a change in the coefficients that no untreated row would show.

        It mixes all such changes with arbitrary weights. So the untreated rows determine
        a row's prediction if, and only if, this change leaves it alone.
        """
        change = np.random.default_rng(0).normal(size=len(self.params))
        change /= np.where(sums.scales > 0, sums.scales, 1)
        change[sums.columns.leads] = 0
        return change - self.inverse @ (sums.gram @ change)
