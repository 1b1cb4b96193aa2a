"""Least squares from cross-products alone, where some coefficients may be undetermined.

`least_squares` needs the rows, and drops a dependent column, which suits coefficients
that are reported. This module suits predictions for rows that the fit did not see, as
in cross-fitting: those must not depend on which of the dependent columns came first.
"""

import numpy as np
from scipy import linalg

from ..support.types import Array

# A pivot or an eigenvalue below this counts as zero, once the columns have unit norm.
_ZERO = 1e-10


class NormalEquations:
    """Solves ``gram @ b = moments`` by a Cholesky decomposition with pivoting.

    If there are many solutions, it takes the one with the least ``b' metric b``. With the
    whole sample's X'WX as the metric, that is the one with the smallest fitted values,
    which depends neither on the columns' units of measurement nor on their order.

    Attributes
    ----------
    kept : ndarray
        The positions of a largest set of independent columns.
    """

    def __init__(self, gram: Array, metric: Array) -> None:
        spread = np.sqrt(metric.diagonal().clip(0))
        self._scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        scaled = gram * self._scale * self._scale[:, None]
        is_zero = not scaled.diagonal().max() > _ZERO
        # LAPACK can work on the transpose in place.
        root, pivots, rank, _ = linalg.lapack.dpstrf(scaled.T, _ZERO, overwrite_a=True)
        rank = 0 if is_zero else rank
        self.kept, free = pivots[:rank] - 1, pivots[rank:] - 1
        self._root = np.asfortranarray(root[:rank, :rank])
        # Find a basis of the null space of `gram`, and make it orthonormal in the metric.
        null = np.zeros((len(gram), len(free)))
        null[free, np.arange(len(free))] = 1
        if rank and len(free):
            null[self.kept] = -linalg.lapack.dtrtrs(self._root, root[:rank, rank:])[0]
        null *= self._scale[:, None] / np.linalg.norm(null, axis=0)
        values, vectors = np.linalg.eigh(null.T @ metric @ null)
        matters = values > _ZERO
        self._null = null @ (vectors[:, matters] / np.sqrt(values[matters]))
        self._metric_null = metric @ self._null

    def solve(self, moments: Array) -> Array:
        """Return the coefficients b, given ``moments = X'Wy``."""
        coef = np.zeros(len(moments))
        if len(self.kept):
            moments = (
                moments - self._metric_null @ (moments @ self._null)
            ) * self._scale
            coef[self.kept] = linalg.lapack.dpotrs(self._root, moments[self.kept])[0]
        coef *= self._scale
        return coef - self._null @ (coef @ self._metric_null)
