"""The groups whose treatment varies, laid out fold by fold."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.groups import Groups, ranges
from ...panel.data import Panel
from ...support.errors import IdentificationError, counted
from ...support.types import Array

# Below this, narrow codes would cost more time than their memory is worth.
_FEW_ROWS = 20_000


class Order(NamedTuple):
    """Where the rows and the groups of one split into folds are in the first split."""

    rows: Array
    groups: Array


@dataclass(eq=False)
class Sample:
    """The movers' rows. A group's rows are consecutive, and so are a fold's groups.

    Attributes
    ----------
    rows, units : ndarray
        Each row's position in the panel, and each group's among its units.
    places : ndarray
        Each group's rank among the ids; its copies in a bootstrap sample share it.
    sampling : ndarray or None
        Each group's sampling weight, if any were given.
    edges : ndarray
        Fold k holds the groups from ``edges[k]`` up to ``edges[k + 1]``.
    """

    rows: Array
    units: Array
    places: Array
    groups: Groups
    d: Array
    sampling: Array | None
    edges: Array

    @cached_property
    def mass(self) -> Array:
        """Each group's weight; they add up to one."""
        weights = np.ones(self.groups.size) if self.sampling is None else self.sampling
        return weights / weights.sum()

    @cached_property
    def weights(self) -> Array:
        """Each row's weight, 1 / (M N_g) as in eq. 3.4, times any sampling weight."""
        return np.repeat(self.mass / self.groups.counts, self.groups.counts)

    @cached_property
    def offsets(self) -> Array:
        """The first row of each group, and then the number of rows."""
        return np.append(self.groups.first, len(self.rows))

    @property
    def folds(self) -> int:
        """The number of folds that hold a group."""
        return len(self.edges) - 1

    def fold_rows(self, fold: int) -> slice:
        """Return the rows of one fold."""
        return slice(*self.offsets[self.edges[fold : fold + 2]])

    @cached_property
    def arms(self) -> tuple[Array, Array]:
        """The masks of the untreated and of the treated rows."""
        return self.d == 0, self.d == 1

    @property
    def effective_groups(self) -> float:
        """The number of equal groups that would give means as precise (Kish's)."""
        return float(1 / (self.mass @ self.mass))

    def rows_of(self, arm: int | None) -> list[Array]:
        """Return the mask of an arm's rows in a list, which for None is empty."""
        return [] if arm is None else [self.arms[arm]]

    def group_totals(self, terms: Array) -> Array:
        """Sum the rows' terms by group, each times its weight."""
        return self.groups.sum(terms) * (self.mass / self.groups.counts)

    def split_again(self, folds: int, seed: int) -> "tuple[Sample, Order]":
        """Deal the same groups to other folds."""
        fold = _assign_folds(self.places, folds, seed)
        if (fold == fold[0]).all():
            raise IdentificationError("All movers fell in one fold.")
        picked = np.argsort(fold, kind="stable")
        counts = self.groups.counts[picked]
        rows = ranges(self.groups.first[picked], counts)
        sample = Sample(
            self.rows[rows],
            self.units[picked],
            self.places[picked],
            _runs(counts),
            self.d[rows],
            None if self.sampling is None else self.sampling[picked],
            _edges(fold),
        )
        return sample, Order(rows, picked)


def narrowed(codes: Array, size: int) -> Array:
    """Hold many codes below `size` in few bytes. Widen them before any arithmetic."""
    if len(codes) < _FEW_ROWS or size >= 2**32:
        return codes
    return codes.astype(np.min_scalar_type(size))


def _runs(counts: Array) -> Groups:
    size = len(counts)
    return Groups(narrowed(np.repeat(np.arange(size), counts), size), size)


def _edges(fold: Array) -> Array:
    sizes = np.bincount(fold)
    return np.append(0, np.cumsum(sizes[sizes > 0]))


def _assign_folds(places: Array, folds: int, seed: int) -> Array:
    """Deal each run of `folds` consecutive ids to the folds, in a random order.

    An id's fold depends only on its place among the sorted ids. So a group keeps
    its fold in the jackknife, and its copies share one in a bootstrap sample.
    """
    draws = np.random.default_rng(seed).random((places.max() // folds + 1, folds))
    return draws.argsort(axis=1).ravel()[places]


def require_movers(panel: Panel) -> None:
    """Refuse a panel in which no group has two values of the treatment."""
    if not panel.movers.any():
        raise IdentificationError(
            f"There are no movers: {panel.treatment!r} never varies within a level of "
            f"{panel.unit.name!r}, so no group has rows to compare. Use larger groups, "
            "or data in which the treatment changes."
        )


def _by_content(panel: Panel, rows: Array, groups: Groups) -> Array:
    """Order each group's rows by their values, so that the frame's order is lost."""
    third = [] if panel.third is None else list(panel.third.values.T)
    periods = [] if panel.time is None else [panel.time.codes]
    keys = [key[rows] for key in (panel.y, *third, *panel.x.values.T, *periods)]
    return rows[np.lexsort([*keys, groups.codes])]


def mover_sample(panel: Panel, folds: int, seed: int, random_rows: bool) -> Sample:
    """Keep the movers, and split them into folds by group.

    `random_rows` says that a later step draws rows at random, as a forest does.
    """
    require_movers(panel)
    units = np.flatnonzero(panel.movers)
    places = units if panel.origin is None else panel.origin[units]
    if panel.origin is None and folds > panel.unit.size:
        raise IdentificationError(
            f"There are {folds} folds for only {counted(panel.unit.size, 'group')} in "
            f"{panel.unit.name!r}. Pass fewer `folds`; folds=1 does not cross-fit."
        )
    fold = _assign_folds(places, folds, seed)
    if folds > 1 and (fold == fold[0]).all():
        raise IdentificationError(
            f"Too few movers to cross-fit: the {counted(len(units), 'group')} in which "
            f"{panel.treatment!r} varies fell in one fold. "
            + ("Use wfe" if len(units) == 1 else "Pass folds=1")
            + ", or add data."
        )
    order = np.argsort(fold, kind="stable")
    units, places = units[order], places[order]
    counts = panel.unit.counts[units]
    groups = _runs(counts)
    rows = ranges(panel.unit.first[units], counts)
    if random_rows:
        rows = _by_content(panel, rows, groups)
    sampling = None if panel.weights is None else panel.unit_weights[units]
    d, rows = panel.d[rows], narrowed(rows, len(panel))
    return Sample(rows, units, places, groups, d, sampling, _edges(fold))
