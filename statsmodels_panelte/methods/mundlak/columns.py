"""Tables of named columns, and ways to standardize them and drop the collinear ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...formula.blocks import Block
from ...linalg.groups import take_rows
from ...linalg.least_squares import (
    PRECISION,
    column_norms,
    independent_columns,
    orthonormal,
)
from ...support.types import Array


@dataclass(eq=False)
class Columns:
    """A table with a name for each column, and the term that it comes from."""

    values: Array
    names: list[str]
    terms: list[str]

    @staticmethod
    def single(values: Array, name: str) -> "Columns":
        """Make a table of one column."""
        return Columns(values[:, None], [name], [name])

    @staticmethod
    def of(block: Block, rows: Array, first: int = 0) -> "Columns":
        """Take some rows of a formula's part, from column `first` on."""
        values = take_rows(block.values[:, first:], rows)
        return Columns(values, block.names[first:], block.terms[first:])

    def __len__(self) -> int:
        return len(self.names)

    def pick(self, chosen: Iterable[int]) -> "Columns":
        """Keep some columns."""
        chosen = list(chosen)
        if chosen == list(range(len(self))):
            return self
        names, terms = ([t[j] for j in chosen] for t in (self.names, self.terms))
        return Columns(self.values[:, chosen], names, terms)

    def without(self, term: str) -> "Columns":
        """Drop the columns of one term."""
        return self.pick(j for j, own in enumerate(self.terms) if own != term)


def side_by_side(arrays: Sequence[Array]) -> Array:
    """Join vectors and tables into one table, with each column contiguous."""
    return np.vstack([array.T for array in arrays], dtype=float).T


def joined(tables: Sequence[Columns]) -> Columns:
    """Put tables side by side."""
    return Columns(
        side_by_side([table.values for table in tables]),
        [name for table in tables for name in table.names],
        [term for table in tables for term in table.terms],
    )


def independent(centred: Array, norms: Array) -> Array:
    """List the columns that are not linear combinations of earlier ones.

    `norms` has the norms of the columns before they were centred, which set the size of
    their rounding error.
    """
    return independent_columns(centred, PRECISION * norms)


def uncorrelated(values: Array) -> tuple[Array, Array, Array]:
    """Make the independent columns uncorrelated, of mean 0 and variance 1.

    Returns
    -------
    basis, kept, loadings : ndarray
        ``basis = (values - mean)[:, kept] @ loadings``. The loadings are upper
        triangular, so the first columns of the basis span the first ones kept.
    """
    centred = values - values.mean(axis=0)
    kept = independent(centred, column_norms(values))
    if len(kept) < values.shape[1]:
        centred = centred[:, kept]
    if not len(kept):
        return centred, kept, np.zeros((0, 0))
    loadings = orthonormal(centred) * len(values) ** 0.5
    return (loadings.T @ centred.T).T, kept, loadings


def standardized(values: Array) -> Array:
    """Give each column mean 0 and variance 1; a constant one becomes zero."""
    centred = values - values.mean(axis=0)
    varies = (values != values[0]).any(axis=0)
    centred /= np.where(varies, centred.std(axis=0), np.inf)
    return centred
