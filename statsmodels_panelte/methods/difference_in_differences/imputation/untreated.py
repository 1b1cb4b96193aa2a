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
from ....panel.data import Panel
from ....support.types import Array

#: Makes `generalised_inverse` drop a column with less than 1e-9 of its sum of squares left.
_ROUNDING = 100.0
#: A row whose prediction moves by more than this between equally good fits has none.
_UNDETERMINED = 1e-6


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


class NormalSums(NamedTuple):
    """The sums from which `UntreatedFit` solves for b.

    Attributes
    ----------
    gram, moments : ndarray
        G and the sum of w z~ y~.
    squares : ndarray
        The sum of w z^2 over the untreated rows, which sets the rounding error of G.
    all_squares, all_counts : ndarray
        Over all rows, the sum of z^2 and the number of rows in which z is not zero.
    """

    gram: Array
    moments: Array
    squares: Array
    all_squares: Array
    all_counts: Array


class UntreatedDesign:
    """The variables y~ and z~ in every row of a panel.

    Parameters
    ----------
    panel : Panel
        The rows, treated and not.
    untreated : ndarray
        A mask of the rows that the model is fitted to.
    groups : DesignTerm, optional
        Effects that replace those of the units, if no unit is seen twice.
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
        groups: DesignTerm | None = None,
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
        effects += [] if groups is None else [groups]
        slopes = [
            DesignTerm(1, 0, self._centred(column))
            if varies
            else DesignTerm(periods.size, periods.codes, self.deviations(column))
            for column, varies in zip(x, self.varying, strict=True)
        ]
        terms = [*effects, *slopes, *([] if leads is None else [leads])]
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

    def _by_unit(self, values: Array) -> sparse.csr_array:
        """Return the sum of `values` times z for each unit, with its terms not yet added."""
        z = self.z
        products = (z.data.reshape(len(values), -1) * values[:, None]).ravel()
        edges = np.append(z.indptr[self.panel.unit.first], z.indptr[-1:])
        shape = (self.panel.unit.size, z.shape[1])
        return sparse.csr_array((products, z.indices, edges), shape=shape)

    @cached_property
    def _means(self) -> sparse.csr_array:
        """Each unit's mean of z over its untreated rows."""
        shares = self.weights * self.panel.unit.expand(self._reciprocals)
        means = self._by_unit(shares).copy()
        means.sum_duplicates()
        means.eliminate_zeros()
        return means

    def predicted(self, params: Array) -> Array:
        """Return z~' b in every row."""
        return self.z @ params - self.panel.unit.expand(self._means @ params)

    def totals(
        self, rows: Array, codes: Array, size: int, values: Array
    ) -> sparse.csr_array:
        """Sum `values` times z~ over some `rows`, into a row for each of their `codes`."""
        units = self.panel.unit
        by_row = sparse.csr_array((values, (codes, rows)), (size, len(self.y)))
        by_unit = sparse.csr_array(
            (values, (codes, units.codes[rows])), (size, units.size)
        )
        return by_row @ self.z - by_unit @ self._means

    def scores(self, residuals: Array) -> sparse.csr_array:
        """Return each unit's sum of w z~ e over its untreated rows.

        The residuals e sum to zero in each unit, so z serves as well as z~.
        """
        return self._by_unit(self.weights * residuals)

    def sums(self) -> NormalSums:
        """Sum the normal equations."""
        z, means, size = self.z, self._means, self.z.shape[1]
        weighted = self._by_unit(self.weights).data
        raw = z.T @ sparse.csr_array((weighted, z.indices, z.indptr), shape=z.shape)
        totals = self.panel.unit.sum(self.weights)
        between = means.T @ (sparse.diags_array(totals) @ means)
        return NormalSums(
            (raw - between).toarray(),
            z.T @ (self.weights * self.y),
            raw.diagonal(),
            np.bincount(z.indices, z.data**2, size),
            np.bincount(z.indices, z.data != 0, size),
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

    def free_direction(self, sums: NormalSums, columns: Array) -> Array:
        """Return a change in the coefficients `columns` that no untreated row would show.

        It mixes all such changes, with arbitrary fixed weights. So a row's prediction is
        determined by the untreated rows if, and only if, this change leaves it alone.
        """
        sizes = np.sqrt(sums.all_squares / sums.all_counts.clip(1))
        change = np.zeros(len(sizes))
        change[columns] = np.random.default_rng(0).normal(size=len(columns))
        change /= np.where(sizes > 0, sizes, 1)
        return change - self.inverse @ (sums.gram @ change)


def can_be_imputed(design: UntreatedDesign, free_direction: Array) -> Array:
    """Mark the rows whose untreated outcome the untreated rows determine (Proposition 1)."""
    determined = np.abs(design.predicted(free_direction)) < _UNDETERMINED
    return determined & design.panel.unit.expand(design.has_effect)
