"""The effects that come out if a control cluster takes the place of a cohort."""

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups, grouped
from ....linalg.layers import Table
from ....support.types import Array
from .doubly_robust import Gap, TwoPeriodEffects
from .passes import ComparisonPass
from .triple import Combination

#: A control needs all of a sum's cells to serve as a placebo, if this many have them.
_ENOUGH_PLACEBOS = 10
#: The number of `_gap_sums`.
_SUMS = 4


def _behind(parts: Combination, weights: Array) -> Array:
    """Mark the comparisons with controls that are behind some sums of cells."""
    return weights[parts.cells].any(axis=1) & (parts.sides != 0)


def _gap_sums(gap: Gap, pairs: Groups) -> list[Array]:
    """Sum the controls' weights w, their shares, w times leverage, and w times deviation."""
    w = gap.on_controls.ravel()
    leverage = np.zeros(pairs.size)
    if gap.fits.m0.fitted.any():
        leverage = pairs.sum(gap.leverage.ravel(), w)
    deviations = pairs.sum(gap.sign * gap.deviations.ravel(), w)
    return [pairs.sum(w), pairs.sum(gap.shares.ravel()), leverage, deviations]


def control_sums(
    comparisons: ComparisonPass,
    found: TwoPeriodEffects,
    parts: Combination,
    clusters: Groups,
    weights: Array,
) -> list[Table]:
    """Return the `_gap_sums` of each period, as tables of clusters by comparisons."""
    panel, count = comparisons.samples.sample.panel, len(parts.cells)
    places = [np.zeros((2, 0), dtype=np.int32)]
    sums = [np.zeros((_SUMS * len(found.gaps), 0))]
    for at, fit in comparisons.fits(_behind(parts, weights), found):
        owners = clusters.codes[panel.unit.codes[fit.stack.rows]]
        keys, pairs = grouped((at[:, None] * clusters.size + owners).ravel())
        places.append(np.array(np.divmod(keys, clusters.size), dtype=np.int32))
        sums.append(np.vstack([_gap_sums(gap, pairs) for gap in fit.gaps]))
    columns, rows = np.hstack(places)
    tables = [
        sparse.csr_array((own, (rows, columns)), shape=(clusters.size, count))
        for own in np.hstack(sums)
    ]
    for table in tables:
        table.eliminate_zeros()
    return tables


def _placebo_changes(sums: list[Table]) -> tuple[Table, Table]:
    """Return each cluster's residual change against the other controls, by comparison.

    The second table is one where the cluster has such a change.
    """
    pairs = sparse.coo_array(sums[0])
    changes, seen = np.zeros(pairs.nnz), np.ones(pairs.nnz, dtype=bool)
    for start in range(0, len(sums) if pairs.nnz else 0, _SUMS):
        mass, shares, leverage, deviations = (
            table[pairs.row, pairs.col] for table in sums[start : start + _SUMS]
        )
        seen &= mass > 0
        mass[~seen] = 1
        leverage = np.maximum(shares, leverage / mass)
        seen &= leverage < 1 - 1e-8
        changes += deviations / mass / np.where(seen, 1 - leverage, 1)
    places = pairs.row, pairs.col
    return (
        sparse.coo_array((changes * seen, places), shape=pairs.shape),
        sparse.coo_array((1.0 * seen, places), shape=pairs.shape),
    )


def placebo_effects(parts: Combination, weights: Array, sums: list[Table]) -> Array:
    """Return `CellEffects.placebos`, given the `control_sums`.

    A cluster's placebo effect in a cell is its residual change less the other controls'.
    """
    changes, present = _placebo_changes(sums)
    on_cell, result = weights[parts.cells], None
    for side in np.unique(parts.sides[parts.sides != 0])[::-1]:
        own = on_cell * (parts.sides == side)[:, None]
        effects = changes @ (own * np.sign(parts.factors)[:, None])
        seen = present @ own / weights.sum(axis=0)
        complete = seen > 1 - 1e-8
        usable = np.where(complete.sum(axis=0) >= _ENOUGH_PLACEBOS, complete, seen > 0)
        effects /= np.where(usable, seen, np.nan)
        # In a triple difference, a cluster may have only eligible units.
        if result is None or np.isfinite(result + effects).any():
            result = effects if result is None else result + effects
    assert result is not None
    return result
