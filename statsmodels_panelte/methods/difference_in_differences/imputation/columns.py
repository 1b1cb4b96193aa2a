"""The columns z of the regression on untreated rows, and their normal equations.

Two things about a covariate depend on the whole sample: whether it varies within any unit,
and the mean at which it is centred. To learn them first would cost a read of a Dask frame.
So each partition decides both from its own rows, and its sums are converted when they are
added to another's. That is possible because the new columns are linear in the old, z A,
so that G becomes A' G A.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ....support.types import Array


@dataclass(frozen=True, eq=False)
class DesignColumns:
    """What the columns of z are: the effects, each covariate's slopes, and the leads.

    Attributes
    ----------
    periods, strata : int
        The first columns are an effect for each period, within one stratum after another.
    groups : int
        The number of further effects, which replace the units' in repeated cross-sections.
    lead_count : int
        The number of dummies for periods before treatment.
    names : list of str
        The covariates.
    varying : ndarray
        Whether each varies within some unit, and so has a single slope. Any other has a
        slope in each period.
    means, mass
        Each covariate's weighted mean over all rows, and the total weight of those rows.
    """

    periods: int
    strata: int
    groups: int
    lead_count: int
    names: list[str]
    varying: Array
    means: Array
    mass: float

    @cached_property
    def _positions(self) -> list[Array]:
        effects = self.periods * self.strata + self.groups
        edges = np.cumsum([effects, *np.where(self.varying, 1, self.periods)])
        return np.split(np.arange(edges[-1] + self.lead_count), edges)

    @property
    def size(self) -> int:
        """The number of columns."""
        return sum(map(len, self._positions))

    @property
    def effects(self) -> Array:
        """The positions of the effects."""
        return self._positions[0]

    @property
    def slopes(self) -> list[Array]:
        """The positions of each covariate's slopes."""
        return self._positions[1:-1]

    @property
    def leads(self) -> Array:
        """The positions of the leads."""
        return self._positions[-1]

    def pooled(self, other: "DesignColumns") -> "DesignColumns":
        """Return the columns for the rows of two partitions together."""
        mass = self.mass + other.mass
        return replace(
            self,
            lead_count=max(self.lead_count, other.lead_count),
            varying=self.varying | other.varying,
            means=self.means + (other.means - self.means) * (other.mass / mass),
            mass=mass,
        )

    def conversion(self, new: "DesignColumns") -> sparse.csr_array:
        """Return the matrix A for which z A holds the `pooled` columns `new`.

        A covariate that varies only in other partitions is zero here, once the units'
        means are subtracted. Moving the centre of one that never varies adds a multiple
        of the period's effects to each of its columns.
        """
        assert not self.groups, "only the effects of units absorb such a covariate"
        matrix = sparse.lil_array((self.size, new.size))
        matrix[self.effects, new.effects] = 1
        matrix[self.leads, new.leads[: self.lead_count]] = 1
        for j, (old, own) in enumerate(zip(self.slopes, new.slopes, strict=True)):
            if self.varying[j] == new.varying[j]:
                matrix[old, own] = 1
            if not new.varying[j]:
                shift = self.means[j] - new.means[j]
                matrix[self.effects, np.tile(own, self.strata)] = shift
        return sparse.csr_array(matrix)


@dataclass
class NormalSums:
    """The sums from which `UntreatedFit` solves for b. Those of partitions can be added.

    Attributes
    ----------
    columns : DesignColumns
        The columns that were summed.
    gram, moments : ndarray
        G and the sum of w z~ y~.
    squares : ndarray
        The sum of w z^2 over the untreated rows, which sets the rounding error of G.
    scales : ndarray
        For each column, about the largest absolute value of its term in any row.
    """

    columns: DesignColumns
    gram: Array
    moments: Array
    squares: Array
    scales: Array

    def _converted(self, columns: DesignColumns) -> "NormalSums":
        a = self.columns.conversion(columns).T
        gram = a @ (a @ self.gram).T
        squares, scales = (
            (a * a) @ self.squares,
            abs(a).multiply(self.scales).max(axis=1),
        )
        return NormalSums(
            columns, gram, a @ self.moments, squares, scales.toarray().ravel()
        )

    def __add__(self, other: "NormalSums") -> "NormalSums":
        columns = self.columns.pooled(other.columns)
        first, second = self._converted(columns), other._converted(columns)
        return NormalSums(
            columns,
            first.gram + second.gram,
            first.moments + second.moments,
            first.squares + second.squares,
            np.maximum(first.scales, second.scales),
        )
