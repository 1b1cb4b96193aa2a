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
from ....linalg.layers import Table, dense
from ....panel.data import Panel
from ....support.errors import PanelDataError
from ....support.types import Array

#: Makes `generalised_inverse` drop a column with less than 1e-9 of its sum of squares left.
_ROUNDING = 100.0
#: A row whose prediction moves by more than this between equally good fits has none.
_UNDETERMINED = 1e-6
#: G is held whole, so it may have at most this many rows.
_MOST_COLUMNS = 5_000
#: Sums by unit are held in an ordinary array if it is at most this much larger.
_DENSE = 2


class DesignTerm(NamedTuple):
    """Some columns of z. In each row, the column `codes` holds `values` and the rest zero."""

    size: int
    codes: Array | int
    values: Array | float


def _compressed(terms: list[DesignTerm], rows: int) -> sparse.csr_array:
    """Put terms side by side, storing one code and one value for each row and term."""
    integers = np.int32 if rows * len(terms) < 2**31 else np.int64
    codes = np.empty((rows, len(terms)), dtype=integers)
    values, start = np.empty((rows, len(terms))), 0
    for j, term in enumerate(terms):
        codes[:, j], values[:, j] = term.codes + start, term.values
        start += term.size
    edges = np.arange(0, codes.size + 1, len(terms), dtype=integers)
    return sparse.csr_array((values.ravel(), codes.ravel(), edges), shape=(rows, start))


def sums_by_unit(
    panel: Panel, rows: Array, groups: Groups, values: Array
) -> sparse.csr_array:
    """Sum `values` over some increasing `rows`, by unit and by a grouping of those rows."""
    edges = np.searchsorted(rows, np.append(panel.unit.first, len(panel)))
    shape = (panel.unit.size, groups.size)
    sums = sparse.csr_array((values, groups.codes, edges), shape=shape, copy=True)
    sums.sum_duplicates()
    return sums


class NormalSums(NamedTuple):
    """The sums from which `UntreatedFit` solves for b.

    Attributes
    ----------
    gram, moments : ndarray
        G and the sum of w z~ y~.
    squares : ndarray
        The sum of w z^2 over the untreated rows, which sets the rounding error of G.
    """

    gram: Array
    moments: Array
    squares: Array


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

    Attributes
    ----------
    effects, slopes, leads : ndarray, list of ndarray, ndarray
        The positions of the effects, of each covariate's slopes, and of the leads.
    varying : list of bool
        Whether each covariate varies within some unit, and so has a single slope.
    has_effect : ndarray
        Whether each unit's alpha can be estimated.
    """

    def __init__(
        self,
        panel: Panel,
        untreated: Array,
        groups: Groups | None = None,
        leads: DesignTerm | None = None,
    ) -> None:
        self.panel, x = panel, panel.x.values.T[1:]
        self.varying = [bool(panel.unit.varies(column).any()) for column in x]
        self.weights = panel.mass * untreated
        totals = panel.unit.sum(self.weights)
        self.has_effect = (totals > 0) | (groups is not None)
        self._reciprocals = np.zeros(len(totals))
        if groups is None:
            np.divide(1, totals, out=self._reciprocals, where=totals > 0)
        self.y = self._centred(panel.y)
        periods = panel.periods
        effects = [DesignTerm(periods.size, periods.codes, 1.0)]
        if (strata := panel.strata) is not None:
            cells = strata.pair_keys(periods)
            effects = [DesignTerm(strata.size * periods.size, cells, 1.0)]
        effects += (
            [] if groups is None else [DesignTerm(groups.size, groups.codes, 1.0)]
        )
        slopes = [
            DesignTerm(1, 0, self._centred(column))
            if varies
            else DesignTerm(periods.size, periods.codes, self.deviations(column))
            for column, varies in zip(x, self.varying, strict=True)
        ]
        terms = [*effects, *slopes, *([] if leads is None else [leads])]
        self._sizes = [term.size for term in terms]
        if sum(self._sizes) > _MOST_COLUMNS:
            raise PanelDataError(
                f"The regression on untreated rows would have {sum(self._sizes):,} period "
                f"effects and slopes, and the limit is {_MOST_COLUMNS:,}. Use fewer "
                "regions, periods or covariates, or use estimator='dr'."
            )
        self.z = _compressed(terms, len(panel))
        sizes = [sum(term.size for term in effects), *(term.size for term in slopes)]
        self.effects, *self.slopes, self.leads = np.split(
            np.arange(self.z.shape[1]), np.cumsum(sizes)
        )

    def deviations(self, values: Array) -> Array:
        """Subtract the mean over all rows."""
        values = values - values[0]
        return values - np.average(values, weights=self.panel.weights)

    def _centred(self, values: Array) -> Array:
        """Subtract each unit's mean over its untreated rows."""
        unit = self.panel.unit
        if (
            self._reciprocals.any()
        ):  # this leaves exact zeros if a unit's values are equal
            values = values - unit.expand(values[unit.first])
        return values - unit.expand(unit.sum(values, self.weights) * self._reciprocals)

    def _by_unit(self, values: Array) -> Table:
        """Return each unit's sum of `values` times z."""
        z = self.z
        products = (z.data.reshape(len(values), -1) * values[:, None]).ravel()
        edges = np.append(z.indptr[self.panel.unit.first], z.indptr[-1:])
        shape = (self.panel.unit.size, z.shape[1])
        sums = sparse.csr_array((products, z.indices, edges), shape=shape)
        if shape[0] * shape[1] <= _DENSE * len(products):
            return sums.toarray()
        sums = sums.copy()
        sums.sum_duplicates()
        return sums

    @cached_property
    def _means(self) -> Table:
        """Each unit's mean of z over its untreated rows."""
        return self._by_unit(self.weights * self.panel.unit.expand(self._reciprocals))

    def predicted(self, params: Array) -> Array:
        """Return z~' b in every row."""
        return self.z @ params - self.panel.unit.expand(self._means @ params)

    def totals(self, rows: Array, groups: Groups, values: Array) -> Table:
        """Sum `values` times z~ over some increasing `rows`, by a grouping of those rows."""
        edges = np.arange(len(rows) + 1)
        shape = (len(rows), groups.size)
        by_row = sparse.csr_array((values, groups.codes, edges), shape=shape)
        by_unit = sums_by_unit(self.panel, rows, groups, values)
        return by_row.T @ self.z[rows] - by_unit.T @ self._means

    def scores(self, residuals: Array) -> Table:
        """Return each unit's sum of w z~ e over its untreated rows.

        The residuals e sum to zero in each unit, so z serves as well as z~.
        """
        return self._by_unit(self.weights * residuals)

    def sums(self) -> NormalSums:
        """Sum the normal equations, a pair of terms at a time."""
        size, count = self.z.shape[1], len(self._sizes)
        rows = np.flatnonzero(self.weights)
        z, weights = self.z[rows], self.weights[rows]
        codes, values = z.indices.reshape(-1, count).T, z.data.reshape(-1, count).T
        raw = np.zeros(size * size)
        for j in range(count):
            places, weighted = codes[j] * np.intp(size), values[j] * weights
            for k in range(j + 1):
                np.add.at(raw, places + codes[k], weighted * values[k])
        raw = raw.reshape(size, size)
        raw += np.tril(raw, -1).T
        totals = sparse.diags_array(self.panel.unit.sum(self.weights))
        between = dense(self._means.T @ (totals @ self._means))
        moments = z.T @ (weights * self.y[rows])
        return NormalSums(raw - between, moments, raw.diagonal())

    def scales(self) -> Array:
        """Return for each column the largest absolute value of its term, or else one."""
        columns = self.z.data.reshape(len(self.y), -1).T
        return np.repeat([np.abs(each).max() or 1.0 for each in columns], self._sizes)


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
    def of(cls, sums: NormalSums, blocks: list[Array]) -> "UntreatedFit":
        """Fit these blocks of columns. Of two that are collinear, the later is dropped."""
        inverse = np.zeros_like(sums.gram)
        for block in blocks:
            inverse = _extended(inverse, sums, block)
        return cls(inverse @ sums.moments, inverse)

    def with_leads(self, sums: NormalSums, leads: Array) -> "UntreatedFit":
        """Add the leads in order, until one leaves no earlier period to compare with."""
        inverse = self.inverse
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


def can_be_imputed(
    design: UntreatedDesign, sums: NormalSums, fit: UntreatedFit
) -> Array:
    """Mark the rows whose untreated outcome the untreated rows determine.

    Take a change in the coefficients that no untreated row would show. If it mixes all such
    changes with arbitrary weights, a row's prediction is determined if, and only if, this
    change leaves it alone.
    """
    change = np.random.default_rng(0).normal(size=len(fit.params)) / design.scales()
    change[design.leads] = 0
    change -= fit.inverse @ (sums.gram @ change)
    determined = np.abs(design.predicted(change)) < _UNDETERMINED
    return determined & design.panel.unit.expand(design.has_effect)
