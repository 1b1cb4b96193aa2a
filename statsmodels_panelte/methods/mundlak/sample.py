"""The sample of movers: the groups within which the treatment varies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.grouped_matrix import compact_codes
from ...linalg.groups import Groups, ranges
from ...panel.data import Panel
from ...stages.cross_fitting.folds import Folds, SplitOrder, split_groups
from ...stages.reversals import Transitions
from ...support.errors import IdentificationError, counted
from ...support.types import Array


@dataclass(eq=False)
class MoverSample:
    """The movers' rows, sorted by fold and then by group.

    Attributes
    ----------
    rows, units : ndarray
        The position of each row in the panel, and of each group among the panel's units.
    folds : Folds
        The split into folds.
    d : ndarray
        The treatment in each row, W_i in the paper.
    sampling : ndarray or None
        Each group's sampling weight, if any were given.
    """

    rows: Array
    units: Array
    folds: Folds
    d: Array
    sampling: Array | None

    @property
    def groups(self) -> Groups:
        """The group of each row."""
        return self.folds.groups

    @cached_property
    def group_weights(self) -> Array:
        """Each group's weight: 1 / M, or its share of the sampling weights."""
        weights = np.ones(self.groups.size) if self.sampling is None else self.sampling
        return weights / weights.sum()

    @cached_property
    def weights(self) -> Array:
        """Each row's weight, 1 / (M N_g) as in eq. 3.4, times any sampling weight."""
        return np.repeat(self.group_weights / self.groups.counts, self.groups.counts)

    @cached_property
    def arms(self) -> tuple[Array, Array]:
        """The masks of the untreated and of the treated rows."""
        return self.d == 0, self.d == 1

    @property
    def effective_groups(self) -> float:
        """Kish's effective number of groups: one over the sum of their squared weights."""
        return float(1 / (self.group_weights @ self.group_weights))

    def group_totals(self, terms: Array) -> Array:
        """Sum the rows' terms by group, each times its weight."""
        return self.groups.sum(terms) * (self.group_weights / self.groups.counts)

    def split_again(self, n_folds: int, seed: int) -> "tuple[MoverSample, SplitOrder]":
        """Return the same rows, split into folds with another seed, and their order."""
        folds, order = self.folds.split_again(n_folds, seed)
        sample = MoverSample(
            self.rows[order.rows],
            self.units[order.groups],
            folds,
            self.d[order.rows],
            None if self.sampling is None else self.sampling[order.groups],
        )
        return sample, order


def require_movers(panel: Panel) -> None:
    """Refuse a panel in which no group has two values of the treatment."""
    if not panel.movers.any():
        raise IdentificationError(
            f"There are no movers: {panel.treatment!r} never varies within a level of "
            f"{panel.unit.name!r}, so no group has rows to compare. Use larger groups, "
            "or data in which the treatment changes."
        )


def period_reveals_treatment(panel: Panel) -> bool:
    """Tell whether period dummies and the group's means determine a 0/1 treatment.

    They do if it is never reversed: a group with k treated periods is then treated in its
    last k, or in its first k. The dummies may be the second effect, or be covariates.
    """
    if panel.time is None:
        return False
    if not Transitions.of(panel.d, panel.unit.codes).never_reversed:
        return False
    periods = panel.periods
    if panel.unit.crossed(periods).varies(panel.d).any():
        return False
    if "time" in panel.roles:
        return True
    of_period = sum(not periods.varies(x).any() for x in panel.x.values.T[1:])
    return bool(of_period >= np.count_nonzero(periods.counts) - 1)


def _sorted_by_values(panel: Panel, rows: Array, groups: Groups) -> Array:
    """Sort each group's rows by their values, whatever their order in the user's frame."""
    third = [] if panel.third is None else list(panel.third.values.T)
    periods = [] if panel.time is None else [panel.time.codes]
    keys = [key[rows] for key in (panel.y, *third, *panel.x.values.T, *periods)]
    return rows[np.lexsort([*keys, groups.codes])]


def mover_sample(panel: Panel, n_folds: int, seed: int, sort_rows: bool) -> MoverSample:
    """Keep the movers, and split them into folds by group.

    Set `sort_rows` if a later step draws rows at random, as a forest does. Its result
    then does not depend on the order of the rows in the user's frame.
    """
    require_movers(panel)
    units = np.flatnonzero(panel.movers)
    id_ranks = units if panel.origin is None else panel.origin[units]
    if panel.origin is None and n_folds > panel.unit.size:
        raise IdentificationError(
            f"There are {n_folds} folds for only {counted(panel.unit.size, 'group')} in "
            f"{panel.unit.name!r}. Pass fewer `folds`; folds=1 does not cross-fit."
        )
    folds, order = split_groups(id_ranks, panel.unit.counts[units], n_folds, seed)
    if n_folds > 1 and folds.count == 1:
        raise IdentificationError(
            f"Too few movers to cross-fit: the {counted(len(units), 'group')} in which "
            f"{panel.treatment!r} varies fell in one fold. "
            + ("Use wfe" if len(units) == 1 else "Pass folds=1")
            + ", or add data."
        )
    units = units[order]
    rows = ranges(panel.unit.first[units], panel.unit.counts[units])
    if sort_rows:
        rows = _sorted_by_values(panel, rows, folds.groups)
    sampling = None if panel.weights is None else panel.unit_weights[units]
    d, rows = panel.d[rows], compact_codes(rows, len(panel))
    return MoverSample(rows, units, folds, d, sampling)
