"""The effects that come out if a control cluster takes the place of a cohort."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import NamedTuple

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


class _PairSums(NamedTuple):
    """For some pairs of a cluster and a comparison, each period's `_gap_sums` in rows."""

    clusters: Array
    comparisons: Array
    sums: Array


def _gap_sums(gap: Gap, pairs: Groups) -> list[Array]:
    """Sum the controls' weights w, their shares, w times leverage, and w times deviation."""
    w = gap.on_controls.ravel()
    leverage = np.zeros(pairs.size)
    if gap.fits.m0.fitted.any():
        leverage = pairs.sum(gap.leverage.ravel(), w)
    deviations = pairs.sum(gap.sign * gap.deviations.ravel(), w)
    return [pairs.sum(w), pairs.sum(gap.shares.ravel()), leverage, deviations]


def _by_stack(
    comparisons: ComparisonPass,
    found: TwoPeriodEffects,
    wanted: Array,
    clusters: Groups,
) -> Iterator[_PairSums]:
    """Sum the comparisons in the mask `wanted` by cluster, a stack at a time."""
    units = comparisons.samples.sample.panel.unit
    for at, fit in comparisons.fits(wanted, found):
        owners = clusters.codes[units.codes[fit.stack.rows]]
        keys, pairs = grouped((at[:, None] * clusters.size + owners).ravel())
        places, owners = np.divmod(keys, clusters.size)
        sums = np.array([own for gap in fit.gaps for own in _gap_sums(gap, pairs)])
        yield _PairSums(owners, places, sums)


def _placebo_changes(sums: Array) -> tuple[Array, Array]:
    """Return each pair's residual change against the other controls, and if it has one."""
    changes, seen = np.zeros(sums.shape[1]), np.ones(sums.shape[1], dtype=bool)
    for mass, shares, leverage, deviations in np.split(sums, len(sums) // _SUMS):
        seen &= mass > 0
        mass = np.where(seen, mass, 1)
        leverage = np.maximum(shares, leverage / mass)
        seen &= leverage < 1 - 1e-8
        changes += deviations / mass / np.where(seen, 1 - leverage, 1)
    return changes * seen, seen


def _over_cells(
    pairs: Iterable[_PairSums], size: int, parts: Combination, weights: Array
) -> list[Table]:
    """Add up the changes of `size` whole clusters, with the `weights` of their cells.

    For each of the `Combination.sides` there are two tables of clusters by sums of cells:
    the weighted changes, and the weights of the cells in which the cluster has one.
    """
    factors = []
    for side in np.unique(parts.sides[parts.sides != 0])[::-1]:
        own = weights[parts.cells] * (parts.sides == side)[:, None]
        factors += [own * np.sign(parts.factors)[:, None], own]
    tables: list[Table] = [
        np.zeros((size, weights.shape[1]), order="F") for _ in factors
    ]
    for clusters, comparisons, sums in pairs:
        here = np.flatnonzero(np.bincount(comparisons))
        for table, own, values in zip(tables, factors, cycle(_placebo_changes(sums))):
            for j in np.flatnonzero(own[here].any(axis=0)):
                table[:, j] += np.bincount(clusters, values * own[comparisons, j], size)
    return tables


def control_sums(
    comparisons: ComparisonPass,
    found: TwoPeriodEffects,
    parts: Combination,
    weights: Array,
    clusters: Groups,
    whole: bool,
) -> list[Table]:
    """Return `CellEffects.placebo_sums`.

    Clusters that are `whole` are summed `_over_cells` at once. For the others, each of the
    `_gap_sums` is a sparse table of clusters by comparisons.
    """
    wanted = weights[parts.cells].any(axis=1) & (parts.sides != 0)
    stacks = _by_stack(comparisons, found, wanted, clusters)
    if whole:
        return _over_cells(stacks, clusters.size, parts, weights)
    none = np.zeros(0, dtype=np.intp)
    empty = _PairSums(none, none, np.zeros((_SUMS * len(found.gaps), 0)))
    rows, columns, sums = map(np.hstack, zip(empty, *stacks, strict=True))
    shape = (clusters.size, len(wanted))
    return [sparse.csr_array((own, (rows, columns)), shape=shape) for own in sums]


def placebo_effects(parts: Combination, weights: Array, sums: list[Table]) -> Array:
    """Return `CellEffects.placebos`, given the `control_sums`.

    A cluster's placebo effect in a cell is its residual change less the other controls'.
    """
    if sparse.issparse(sums[0]):
        rows, columns = sums[0].nonzero()
        pairs = []
        if len(rows):
            pairs = [
                _PairSums(rows, columns, np.array([t[rows, columns] for t in sums]))
            ]
        sums = _over_cells(pairs, sums[0].shape[0], parts, weights)
    result = None
    for changes, present in zip(sums[::2], sums[1::2], strict=True):
        seen = present / weights.sum(axis=0)
        complete = seen > 1 - 1e-8
        usable = np.where(complete.sum(axis=0) >= _ENOUGH_PLACEBOS, complete, seen > 0)
        seen[~usable] = np.nan
        effects = np.divide(changes, seen, out=seen)
        # In a triple difference, a cluster may have only eligible units.
        if result is None or np.isfinite(result + effects).any():
            result = effects if result is None else result + effects
    assert result is not None
    return result
