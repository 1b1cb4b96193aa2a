"""The columns that a fixed effect stands for, and the tables of their products.

An effect without slopes is one dummy for each group. An effect with slopes also has each
of those dummies times each slope's variable. One such set of columns, with one column
for each group, is a `Layer`. Each layer is made orthogonal to those before it within
every group, so that the layers can be projected out one at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..support.types import Array
from .groups import Groups, blocks
from .least_squares import PRECISION

_DENSE_CELLS_PER_ROW = 4
_LONG_SUM = 1_000

#: Totals by pair of groups.
Table: TypeAlias = Array | sparse.sparray


def crosstab(rows: Groups, columns: Groups, weights: Array | None) -> Table:
    """Total the weights by pair of groups: dense if that is small, else sparse."""
    cells = rows.size * columns.size
    if weights is not None and cells * _LONG_SUM < len(rows.codes):
        pairs = Groups(rows.pair_keys(columns), cells)  # whose sums keep more digits
        return pairs.sum(weights).reshape(rows.size, columns.size)
    if cells <= _DENSE_CELLS_PER_ROW * len(rows.codes):
        table = np.zeros(cells)
        for part in blocks(len(rows.codes)):
            keys = rows.codes[part] * columns.size + columns.codes[part]
            np.add.at(table, keys, 1.0 if weights is None else weights[part])
        return table.reshape(rows.size, columns.size)
    # Rows of one spell are neighbours, and adding those first leaves less to sort.
    new = np.ones(len(rows.codes), dtype=bool)
    new[1:] = (rows.codes[1:] != rows.codes[:-1]) | (
        columns.codes[1:] != columns.codes[:-1]
    )
    starts = np.flatnonzero(new)
    if weights is None:
        values = np.diff(starts, append=len(new)).astype(float)
    else:
        values = np.add.reduceat(weights, starts, dtype=float)
    places = (rows.codes[starts], columns.codes[starts])
    return sparse.csr_array((values, places), shape=(rows.size, columns.size))


def dense(table: Table) -> Array:
    """Return a table from `crosstab` as an ordinary array."""
    return table if isinstance(table, np.ndarray) else table.toarray()


def _times(first: Array | None, second: Array | None) -> Array | None:
    """Multiply columns, of which None stands for ones."""
    return second if first is None else first if second is None else first * second


class Layer(NamedTuple):
    """A column for each group: the group's dummy, times `values` if they are given.

    `mass` is the weighted sum of squares of each column. If earlier layers leave nothing
    of a column, it is zero and its mass is set to one. `rank` counts the other columns.
    For a slope, `loadings` has its variable's coefficients on the earlier layers.
    """

    groups: Groups
    mass: Array
    values: Array | None = None
    loadings: tuple[Array, ...] = ()
    rank: int = 0

    def fitted(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        """Return each row's coefficient times its value."""
        own = coefficients.take(self.groups.codes[rows])
        return own if self.values is None else own * self.values[rows]

    def sum(self, column: Array, weights: Array | None) -> Array:
        """Return each group's weighted product of `column` with the layer."""
        return self.groups.sum(column, _times(weights, self.values))

    def crosstab(self, other: "Layer", weights: Array | None) -> Table:
        """Return the weighted products of two layers, by pair of groups."""
        products = _times(weights, _times(self.values, other.values))
        return crosstab(self.groups, other.groups, products)


class NoEffect(Groups):
    """A column of zeros, which stands in where an effect is required and there is none."""

    def __init__(self, rows: int) -> None:
        super().__init__(np.zeros(rows, dtype=np.intp), 1)


def layers(effect: Groups, weights: Array | None) -> list[Layer]:
    """Write an effect as layers that are orthogonal within each group."""
    if isinstance(effect, NoEffect):
        return [Layer(effect, np.ones(1), np.zeros(len(effect.codes)))]
    found = [Layer(effect, effect.total(weights), rank=effect.size)]
    for column in () if effect.slopes is None else effect.slopes.T:
        rest, loadings = column.astype(float), np.zeros((len(found), effect.size))
        for _ in range(2):  # the second pass restores the digits that the first loses
            for layer, loading in zip(found, loadings, strict=True):
                step = layer.sum(rest, weights) / layer.mass
                rest -= layer.fitted(step)
                loading += step
        mass = effect.sum(rest**2, weights)
        varies = mass > PRECISION**2 * effect.sum(column**2.0, weights)
        rest *= effect.expand(varies)
        mass[~varies] = 1.0
        found.append(Layer(effect, mass, rest, tuple(loadings), int(varies.sum())))
    return found


def in_original_units(effect: Sequence[Layer], parts: list[Array]) -> Array:
    """Turn the layers' coefficients into a constant, and slopes on the columns."""
    for j in range(len(effect) - 1, 0, -1):
        for earlier, loading in enumerate(effect[j].loadings):
            parts[earlier] = parts[earlier] - loading * parts[j]
    return parts[0] if len(parts) == 1 else np.column_stack(parts)


def joined(tables: list[list[Table]]) -> Table:
    """Join a grid of tables into one table."""
    if len(tables) == len(tables[0]) == 1:
        return tables[0][0]
    parts = [[sparse.csr_array(table) for table in row] for row in tables]
    return sparse.block_array(parts, format="csr")


def layer_products(
    rows: Sequence[Layer], columns: Sequence[Layer], weights: Array | None
) -> Table:
    """Cross-tabulate some layers with others."""
    return joined([[a.crosstab(b, weights) for b in columns] for a in rows])
