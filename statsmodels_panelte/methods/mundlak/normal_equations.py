"""Normal equations that may leave some coefficients undetermined."""

import numpy as np
from scipy import linalg

from ...support.types import Array

_NULL = 1e-10


class NormalEquations:
    """Solves ``gram @ b = moments``, by a pivoted Cholesky factor.

    Of several solutions it takes the one with the least ``b' metric b``. With the
    whole sample's X'WX as the metric, that is the one with the smallest fitted
    values, which depends neither on the units nor on the order of the columns.

    Attributes
    ----------
    kept : ndarray
        The positions of a largest set of independent columns.
    """

    def __init__(self, gram: Array, metric: Array) -> None:
        spread = np.sqrt(metric.diagonal().clip(0))
        self._scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        scaled = gram * self._scale * self._scale[:, None]
        root, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=_NULL)
        rank *= bool(scaled.diagonal().max() > _NULL)
        self.kept, free = pivots[:rank] - 1, pivots[rank:] - 1
        self._root = np.asfortranarray(root[:rank, :rank])
        null = np.zeros((len(gram), len(free)))
        null[free, np.arange(len(free))] = 1
        if rank and len(free):
            null[self.kept] = -linalg.lapack.dtrtrs(self._root, root[:rank, rank:])[0]
        null *= self._scale[:, None] / np.linalg.norm(null, axis=0)
        values, vectors = np.linalg.eigh(null.T @ metric @ null)
        seen = values > _NULL
        self._null = null @ (vectors[:, seen] / np.sqrt(values[seen]))
        self._image = metric @ self._null

    def solve(self, moments: Array) -> Array:
        """Return the coefficients."""
        coef = np.zeros(len(moments))
        if len(self.kept):
            moments = (moments - self._image @ (moments @ self._null)) * self._scale
            coef[self.kept] = linalg.lapack.dpotrs(self._root, moments[self.kept])[0]
        coef *= self._scale
        return coef - self._null @ (coef @ self._image)
