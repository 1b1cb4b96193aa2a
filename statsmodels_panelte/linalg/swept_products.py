"""Products of the dummies of some effects, once other effects are swept out of them.

They come from cross-tabulations, so that no column is formed.
"""

from collections.abc import Sequence

import numpy as np

from ..support.types import Array
from .absorb import DIRECT_LEVELS, generalised_inverse
from .layers import Layer, dense, layer_products

# A difference below this share of its terms has lost too many digits.
_CANCELLED = 1e-4


def _masses(some: Sequence[Layer]) -> Array:
    return np.concatenate([np.zeros(0), *(layer.mass for layer in some)])


def swept_products(
    swept: Sequence[list[Layer]], others: list[Layer], weights: Array | None
) -> list[Array] | None:
    """Return Z'WZ and, with weights, Z'WWZ, where Z is what `swept` leaves of `others`.

    `swept` has the layers of each effect. Returns None if those besides the largest have
    too many levels, or if the weights are so unequal that too many digits would be lost.
    """
    large, *rest = sorted(swept, key=lambda some: -len(_masses(some))) or [[]]
    small = [layer for some in rest for layer in some]
    if (n := len(_masses(small))) > DIRECT_LEVELS:
        return None
    columns = small + others
    powers = [None] if weights is None else [weights, weights**2]
    totals = [dense(layer_products(columns, columns, power)) for power in powers]
    terms = np.array([total.diagonal()[n:] for total in totals])
    if large:  # With N its layers and D the columns, Z = D - N F.
        cross = layer_products(large, columns, weights)
        fit = cross * (1 / _masses(large))[:, None]
        totals[0] -= dense(cross.T @ fit)
        if weights is not None:
            cross = layer_products(large, columns, powers[1])
            own = layer_products(large, large, powers[1])
            half = dense(fit.T @ (cross - own @ fit / 2))
            totals[1] -= half + half.T
    if small:
        gram = totals[0]
        fit = generalised_inverse(gram[:n, :n], _masses(small))[0] @ gram[:n, n:]
        left = np.vstack([-fit, np.eye(len(gram) - n)])
        totals = [left.T @ total @ left for total in totals]
    kept = np.array([total.diagonal() for total in totals])
    return None if weights is not None and (kept < _CANCELLED * terms).any() else totals
