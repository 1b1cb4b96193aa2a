"""The effects that come out if a control cluster takes the place of a cohort."""

import numpy as np

from ....linalg.groups import Groups
from ....support.types import Array
from .doubly_robust import TwoPeriodEffects, TwoPeriodFit
from .passes import ComparisonPass, add_by_owner
from .triple import Combination

#: A control needs all of a sum's cells to serve as a placebo, if this many have them.
_ENOUGH_PLACEBOS = 10


def _placebo_changes(fit: TwoPeriodFit, owners: Array) -> tuple[Array, Array]:
    """Return each control's residual change against the others, shared among its rows.

    The second array sums to one over the rows of a control that has such a change.
    """
    count = int(owners.max()) + 1
    pairs = Groups.of((np.arange(len(owners))[:, None] * count + owners).ravel())
    changes, seen = np.zeros(pairs.size), np.ones(pairs.size, dtype=bool)
    for gap in fit.gaps:
        weights, leverage = gap.on_controls, pairs.sum(gap.shares.ravel())
        if gap.fits.m0.fitted.any():
            own = pairs.mean(gap.leverage.ravel(), weights.ravel())
            leverage = np.maximum(leverage, own)
        seen &= (pairs.sum(weights.ravel()) > 0) & (leverage < 1 - 1e-8)
        deviation = pairs.mean(gap.deviations.ravel(), weights.ravel())
        changes += gap.sign * deviation / np.where(seen, 1 - leverage, 1)
    present = pairs.expand(seen / pairs.counts).reshape(owners.shape)
    return pairs.expand(changes).reshape(owners.shape) * present, present


def placebo_sums(
    comparisons: ComparisonPass,
    found: TwoPeriodEffects,
    parts: Combination,
    clusters: Groups,
    weights: Array,
) -> Array:
    """Return `CellEffects.placebos`, with a row for each of the `clusters` of units.

    A cluster's placebo effect in a cell is its residual change less the other controls'.
    """
    panel, on_cell = comparisons.samples.sample.panel, weights[parts.cells]
    result = None
    for side in np.unique(parts.sides[parts.sides != 0])[::-1]:
        own = on_cell * (parts.sides == side)[:, None]
        signed = own * np.sign(parts.factors)[:, None]
        sums, seen = np.zeros((2, clusters.size, weights.shape[1]))
        for at, fit in comparisons.fits(own.any(axis=1), found):
            owners = clusters.codes[panel.unit.codes[fit.stack.rows]]
            changes, present = _placebo_changes(fit, owners)
            add_by_owner(sums, owners, changes, signed[at])
            add_by_owner(seen, owners, present, own[at])
        seen /= weights.sum(axis=0)
        complete = seen > 1 - 1e-8
        usable = np.where(complete.sum(axis=0) >= _ENOUGH_PLACEBOS, complete, seen > 0)
        sums /= np.where(usable, seen, np.nan)
        # In a triple difference, a cluster may have only eligible units.
        if result is None or np.isfinite(result + sums).any():
            result = sums if result is None else result + sums
    assert result is not None
    return result
