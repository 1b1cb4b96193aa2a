"""The permutation test: permute the treatment histories across clusters, and re-estimate.

An assignment gives each cluster one of the histories. A `Reestimator` takes many
assignments, one in each row, and returns the effects under each, with NaN where there
is no estimate.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol, TypeAlias, cast

import numpy as np
from scipy import sparse, special

from ..linalg.absorb import Absorber
from ..linalg.groups import Groups
from ..linalg.hat_products import HatSums, compact
from ..linalg.least_squares import column_norms, least_squares
from ..support.cautions import caution, warn
from ..support.errors import (
    ConvergenceWarning,
    IdentificationError,
    PanelDataError,
    listing,
)
from ..support.parallel import progress
from ..support.types import Array
from .estimate import Estimate, Estimator
from .histories import TreatmentHistories

Reestimator: TypeAlias = Callable[[Array], Array]

_BATCH_CELLS = 300_000
_MOST_STACKED_ROWS = 1_500_000
_IDENTIFIED = 1e-9
_TIE = 1e-8


class ReweightedSums(Protocol):
    """Per-cluster sums, from which many resamples are solved at once."""

    def reweighted_many(self, counts: sparse.csr_array) -> Array:
        """Return the parameters, with cluster g taken ``counts[b, g]`` times in row b."""


@caution(ConvergenceWarning)
def failed_assignments(failed: int, total: int, effects: list[str]) -> str:
    """Some permutations of the treatment gave no estimate."""
    return (
        f"Up to {failed:,} of the {total:,} assignments give no estimate of "
        f"{listing(effects)}. The p-values rest on the others."
    )


def by_refitting(
    histories: TreatmentHistories, estimator: Estimator, names: list[str]
) -> Reestimator:
    """Re-estimate by running every stage again, which works for any method."""

    def effects(assigned: Array) -> list[float]:
        panel = histories.assigned(histories.panel, histories.clusters.expand(assigned))
        try:
            estimate = estimator(panel)
        except (IdentificationError, PanelDataError):
            return [np.nan] * len(names)
        found = dict(zip(estimate.names, estimate.params, strict=True))
        return [found.get(name, np.nan) for name in names]

    return lambda assignments: np.array([effects(row) for row in assignments])


def by_least_squares(
    histories: TreatmentHistories, estimate: Estimate
) -> Reestimator | None:
    """Re-estimate least squares from sums by cluster and period; None if it is too large.

    The effects and the other regressors are projected out once (Frisch and Waugh).
    """
    panel, cells, block = histories.panel, histories.cells, histories.panel.x
    permuted = [block.names[j] for _, j in histories.columns]
    kept = [c for c, name in enumerate(permuted) if name in estimate.names]
    fixed = [
        j
        for j, n in enumerate(block.names)
        if n in estimate.names and n not in permuted
    ]
    effects: list[Groups] = list(panel.effects)
    if not effects and block.intercept:
        effects = [Groups(np.zeros(len(panel), dtype=np.intp), 1)]
    y, x = panel.y, block.values[:, fixed]
    if effects:
        y, x = Absorber(effects, panel.weights).residualize(y, x)
    hat = HatSums(effects, x, panel.weights)
    if not hat.direct:
        return None
    y = y - x @ least_squares(x, y, 0 * column_norms(x), panel.weights).params
    mass, moments = cells.total(panel.weights), cells.sum(y, panel.weights)
    large, rest = hat.of(cells, panel.mass)
    if (
        large.shape[0] > cells.size
    ):  # with many units in a cell, the Gram matrix is smaller
        large, gram = large[:0], compact(large.T @ large)
    else:
        gram = None
    large = compact(large) if large.shape[0] else large
    values = histories.values[:, :, kept]
    if effects:  # they absorb a constant, which would only cost digits
        values = values - values.mean(axis=(0, 1))
    order = [[permuted[c] for c in kept].index(name) for name in estimate.causal]

    def reestimate(assignments: Array) -> Array:
        draws, count = len(assignments), len(kept)
        grids = values.transpose(2, 0, 1)[:, assignments].reshape(-1, cells.size)

        def products(left: Array, right: Array) -> Array:
            left, right = (a.reshape(count, draws, -1) for a in (left, right))
            return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)

        total = products(grids * mass, grids)
        sums = np.hstack([grids @ large.T, grids @ rest.T])
        within = total - products(sums, sums)
        if gram is not None:
            within -= products(grids @ gram, grids)
        targets = (grids @ moments).reshape(count, draws).T
        return _solved(within, targets, np.einsum("bii->bi", total))[:, order]

    return reestimate


def _solved(grams: Array, targets: Array, totals: Array) -> Array:
    """Solve stacked normal equations; NaN for a coefficient that is not identified."""
    scale = np.where(totals > 0, totals, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(grams * scale[:, :, None] * scale[:, None, :])
    free = values < _IDENTIFIED
    parts = np.einsum("bij,bi->bj", vectors, targets * scale) / np.where(
        free, np.inf, values
    )
    solution = np.einsum("bij,bj->bi", vectors, parts) * scale
    return np.where(np.einsum("bij,bj->bi", vectors**2, free) > 1e-8, np.nan, solution)


def by_reweighting(
    histories: TreatmentHistories,
    estimator: Estimator,
    names: list[str],
) -> Reestimator | None:
    """Re-estimate from the sums of the method's `Shortcut`, or return None if it cannot.

    In a panel with a copy of each cluster under each history, an assignment is the
    resample that takes one copy of each.
    """
    panel, clusters, count = histories.panel, histories.clusters, len(histories.values)
    if len(panel) * count > _MOST_STACKED_ROWS or not panel.unit.nested_in(clusters):
        return None
    stacked = replace(panel, clusters=clusters).resample(
        clusters, np.full(clusters.size, count)
    )
    copies = stacked.clusters
    assert copies is not None
    stacked = histories.assigned(stacked, copies.codes % count)
    try:
        estimate = estimator(stacked)
    except (IdentificationError, PanelDataError):
        return None
    assert estimate.shortcut is not None
    sums = cast(
        "ReweightedSums | None", estimate.shortcut.replicator(stacked, estimate, copies)
    )
    if sums is None or not set(names) <= set(estimate.names):
        return None
    order = [estimate.names.index(name) for name in names]

    def reestimate(assignments: Array) -> Array:
        chosen = (assignments + count * np.arange(clusters.size)).ravel()
        starts = clusters.size * np.arange(len(assignments) + 1)
        shape = (len(assignments), copies.size)
        counts = sparse.csr_array((np.ones(len(chosen)), chosen, starts), shape)
        return sums.reweighted_many(counts)[:, order]

    return reestimate


def _every_assignment(observed: Array) -> Iterator[Array]:
    """Yield each distinct assignment of the histories to the clusters."""
    counts = np.bincount(observed)
    *rare, commonest = np.argsort(counts, kind="stable")

    def completed(assigned: Array, rest: list[int]) -> Iterator[Array]:
        if not rest:
            yield assigned
            return
        free = np.flatnonzero(assigned == commonest)
        for chosen in itertools.combinations(free, counts[rest[0]]):
            following = assigned.copy()
            following[list(chosen)] = rest[0]
            yield from completed(following, rest[1:])

    return completed(np.full(len(observed), commonest), rare)


def _assignments(observed: Array, reps: int, seed: int) -> tuple[int, Iterator[Array]]:
    """Return how many assignments to try, and an iterator over them and the observed one."""
    logs = special.gammaln(np.bincount(observed) + 1)
    log_count = math.lgamma(len(observed) + 1) - logs.sum()
    if log_count < math.log(reps + 0.5):
        return round(math.exp(log_count)), _every_assignment(observed)
    rng = np.random.default_rng(seed)
    return reps + 1, itertools.chain(
        [observed], (rng.permutation(observed) for _ in range(reps))
    )


def placebo_pvalues(
    histories: TreatmentHistories,
    fast: Reestimator | None,
    slow: Reestimator,
    names: list[str],
    reps: int,
    seed: int,
) -> Array:
    """Return the share of assignments with an effect at least as large as the data's."""
    reestimate, step = fast or slow, 1
    if fast:
        step += _BATCH_CELLS // (histories.cells.size * histories.values.shape[2])
    actual = np.abs(reestimate(histories.observed[None])[0])
    total, assignments = _assignments(histories.observed, reps, seed)
    larger, fitted = np.zeros((2, len(names)))
    with progress(total, "placebos") as bar:
        while batch := list(itertools.islice(assignments, step)):
            effects = np.abs(reestimate(np.array(batch)))
            larger += (effects >= actual * (1 - _TIE)).sum(axis=0)
            fitted += np.isfinite(effects).sum(axis=0)
            bar.update(len(batch))
    if (failed := total - fitted).any():
        lost = np.array(names)[failed > 0].tolist()
        warn(failed_assignments(int(failed.max()), total, lost))
    return larger.clip(1) / fitted.clip(1)
