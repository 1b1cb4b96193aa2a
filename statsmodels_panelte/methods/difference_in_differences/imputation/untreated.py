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


def _products(first: DesignTerm, second: DesignTerm, weights: Array) -> Array:
    """Return the weighted products of two terms' columns."""
    values = first.times(second.times(weights))
    if first.groups is second.groups:
        return np.diag(first.groups.sum(values))
    return dense(crosstab(first.groups, second.groups, values))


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
            codes = Groups(leads.groups.codes, columns.lead_count)
            self.terms.append(DesignTerm(codes, leads.values))

    def _centred(self, values: Array) -> Array:
        """Subtract each unit's mean over its untreated rows."""
        unit = self.panel.unit
        return values - unit.expand(unit.sum(values, self.weights) * self._reciprocals)

    def _within(self, values: Array) -> Array:
        """Centre a variable so that a unit whose values are equal gets exact zeros."""
        unit = self.panel.unit
        return self._centred(values - unit.expand(values[unit.first]))

    def _by_unit(self, values: Array) -> Table:
        """Return each unit's sum of `values` times z."""
        counts = self.panel.unit.counts
        tables = [unit_table(counts, z.groups, z.times(values)) for z in self.terms]
        if len(counts) * self.columns.size <= _DENSE * len(values) * len(tables):
            return np.hstack([table.toarray() for table in tables])
        return summed(sparse.hstack(tables, format="csr"))

    @cached_property
    def _means(self) -> Table:
        """Each unit's mean of z over its untreated rows."""
        return self._by_unit(self.weights * self.panel.unit.expand(self._reciprocals))

    def predicted(self, params: Array) -> Array:
        """Return z~' b in every row."""
        total, start = np.zeros(len(self.y)), 0
        for term in self.terms:
            own = params[start : (start := start + term.groups.size)]
            if own.any():
                total += term.times(term.groups.expand(own))
        return self._centred(total)

    def totals(self, rows: Array, groups: Groups, values: Array) -> Table:
        """Sum `values` times z~ over some increasing `rows`, by a grouping of those rows."""
        terms, unit = (term.take(rows) for term in self.terms), self.panel.unit
        raw = joined([[crosstab(groups, z.groups, z.times(values)) for z in terms]])
        counts = np.bincount(unit.codes[rows], minlength=unit.size)
        return raw - unit_table(counts, groups, values).T @ self._means

    def scores(self, residuals: Array) -> Table:
        """Return each unit's sum of w z~ e over its untreated rows.

        The residuals e sum to zero in each unit, so z serves as well as z~.
        """
        return self._by_unit(self.weights * residuals)

    def sums(self) -> NormalSums:
        """Sum the normal equations, a pair of terms at a time."""
        terms, weighted = self.terms, self.weights * self.y
        sizes = [term.groups.size for term in terms]
        edges = np.append(0, np.cumsum(sizes))
        raw = np.zeros((edges[-1], edges[-1]))
        for j, k in zip(*np.tril_indices(len(terms)), strict=True):
            block = slice(*edges[j : j + 2]), slice(*edges[k : k + 2])
            raw[block] = _products(terms[j], terms[k], self.weights)
        raw += np.tril(raw, -1).T
        totals = sparse.diags_array(self._totals)
        gram = raw - dense(self._means.T @ (totals @ self._means))
        moments = np.concatenate([z.groups.sum(z.times(weighted)) for z in terms])
        scales = [1.0 if z.values is None else np.abs(z.values).max() for z in terms]
        return NormalSums(
            self.columns, gram, moments, raw.diagonal().copy(), np.repeat(scales, sizes)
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
