"""Products through a regression's hat matrix, from sums over groups of rows.

For vectors a and b that each lie within one group, a'Hb with H = Z (Z'WZ)^- Z'W needs
only each group's sums Z'a and Z'Wb. Z holds the absorbed effects and the regressors.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..support.types import Array
from .absorb import Absorber
from .groups import Groups
from .layers import Layer
from .least_squares import inverse_root, orthonormal

_DENSE_CELLS = 4_000_000


def compact(table: sparse.sparray) -> Array | sparse.csr_array:
    """Return a table as a plain array, unless it is large and mostly zeros."""
    cells = table.shape[0] * table.shape[1]
    crowded = table.nnz > cells / 8
    return table.toarray() if crowded and cells <= _DENSE_CELLS else table.tocsr()


class HatSums:
    """The sums, by group, of a vector times the columns of an orthonormal design.

    Parameters
    ----------
    effects : sequence of Groups
        The absorbed effects.
    x : ndarray
        Independent regressors, with the effects projected out.
    weights : ndarray or None
        The regression's weights.
    """

    def __init__(
        self, effects: Sequence[Groups], x: Array, weights: Array | None
    ) -> None:
        self.absorber = Absorber(effects, weights) if effects else None
        self.x = x @ orthonormal(x, weights) if x.shape[1] else x
        inverse = self.absorber.inverse if self.absorber else None
        self._root = None if inverse is None else inverse @ inverse_root(inverse, 1e-14)

    @property
    def direct(self) -> bool:
        """Whether the smaller effects have few enough levels to be made orthonormal."""
        return self.absorber is None or self.absorber.direct

    @staticmethod
    def _table(
        some: Sequence[Layer], groups: Groups, values: Array
    ) -> sparse.csr_array:
        tables = [
            sparse.csr_array(
                (
                    values if layer.values is None else values * layer.values,
                    (layer.groups.codes, groups.codes),
                ),
                shape=(layer.groups.size, groups.size),
            )
            for layer in some
        ]
        return sparse.vstack(tables, format="csr")

    def of(self, groups: Groups, values: Array) -> tuple[sparse.csr_array, Array]:
        """Return the sums for the largest effect's columns, and for all the others.

        Each has a column for each group.
        """
        rest, absorber = groups.sum(self.x, values).T, self.absorber
        if absorber is None:
            return sparse.csr_array((0, groups.size)), rest
        large = self._table(absorber.swept, groups, values)
        if self._root is not None:
            means = sparse.diags_array(1 / absorber.mass) @ large
            small = self._table(absorber.solved, groups, values)
            small = small - sparse.csr_array(absorber.cross).T @ means
            rest = np.vstack([rest, (small.T @ self._root).T])
        mass = absorber.mass / absorber.factors
        return sparse.diags_array(mass**-0.5) @ large, rest
