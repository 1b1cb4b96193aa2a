"""The Panel: clean arrays, sorted by unit and period, that estimators work on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..formula.blocks import Block
from ..formula.operators import Cells
from ..linalg.groups import Groups, ranges
from ..support.cautions import Caution, from_sentences
from ..support.storage import Stored
from ..support.types import Array, State


@dataclass(eq=False)
class Panel(Stored):
    """The rows in use, sorted by unit and then by period.

    Attributes
    ----------
    y, outcome
        The outcome and its name.
    x : Block
        The terms before the bar; the treatment comes first.
    third : Block or None
        The terms after the second bar.
    blocks : dict of Block
        What else the model asked for. These may hold NaN.
    unit : Factor
        No level is empty. Without a unit column each row is a unit, named "row".
    time : Factor or None
        Positions in the whole frame's calendar, so a level may be empty.
    effects, roles
        The factors after the bar, and for each "unit", "time" or "other".
    weights : ndarray or None
        Positive sampling weights.
    clusters : Factor or None
        The (first) clusters given to ``fit``, if they are not the units.
    rows : ndarray
        Each row's position in the user's frame.
    dropped : dict
        The number of the frame's rows left out, by reason.
    origin : ndarray or None
        In a bootstrap sample, the original unit that each unit is a copy of.
    by : Factor or None
        The groups for which effects are wanted separately.
    strata : Factor or None
        The regions of ``| state + region:year``, if the model asked for them.
    columns : dict of ndarray
        Further numbers that the model asked for, by their role, such as "offset".
    warnings : list of Caution
        The reasons to check how the data and the formula were read.
    notes : list of str
        How the data were read, in sentences that every summary prints.
    outcome_variables : frozenset of str
        The frame's columns that the outcome is built from.
    outcome_shift : (str, int) or None
        The outcome as an entry of ``Block.shifts``.
    """

    y: Array
    outcome: str
    x: Block
    third: Block | None
    blocks: dict[str, Block]
    unit: Factor
    time: Factor | None
    effects: tuple[Factor, ...]
    roles: tuple[str, ...]
    weights: Array | None
    rows: Array
    dropped: dict[str, int] = field(default_factory=dict)
    warnings: list[Caution] = field(default_factory=list)
    has_units: bool = True
    clusters: Factor | None = None
    origin: Array | None = None
    by: Factor | None = None
    strata: Factor | None = None
    columns: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    outcome_variables: frozenset[str] = frozenset()
    outcome_shift: tuple[str, int] | None = None

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            return state | {"warnings": from_sentences(state["warnings"])}
        outcome = state["outcome"]
        known = {
            "outcome_variables": frozenset([outcome]),
            "outcome_shift": (outcome, 0),
        }
        return {"columns": {}, "notes": [], **known, **state}

    def __len__(self) -> int:
        return len(self.y)

    @property
    def d(self) -> Array:
        """The treatment: the first column."""
        return self.x.values[:, 0]

    @property
    def treatment(self) -> str:
        """The treatment's name."""
        return self.x.names[0]

    @property
    def outcome_lags(self) -> dict[str, int]:
        """The columns of `x` that are lags of the outcome: each name with its lag."""
        return self.x.lags_of(self.outcome_shift)

    @property
    def treatment_lags(self) -> dict[str, int]:
        """The treatment (lag 0) and its lags and leads in `x`: each name with its lag."""
        return self.x.lags_of(self.x.shifts.get(self.treatment))

    def built_from_outcome(self, block: Block) -> list[str]:
        """Name the terms of `block` that read the outcome, at any lag."""
        return block.built_from(set(self.outcome_variables))

    def built_from_treatment(self, block: Block) -> list[str]:
        """Name the other terms of `block` that read the treatment, at any lag."""
        own = self.x.terms[0] if block is self.x else None
        return [term for term in block.built_from(self.x.variables(0)) if term != own]

    @property
    def has_unit_effects(self) -> bool:
        """Whether each unit has an effect, after the bar or as dummies such as ``C(id)``."""
        x = self.x
        return "unit" in self.roles or any(
            x.variables(j) == {self.unit.name} and x.levels(term)
            for term, j in dict(zip(x.terms, range(len(x.terms)), strict=True)).items()
        )

    @property
    def periods(self) -> Factor:
        """The same as `time`, for a model that requires it and so never sees None."""
        assert self.time is not None
        return self.time

    @cached_property
    def movers(self) -> Array:
        """For each unit, whether its treatment varies, in any column of the first term."""
        columns = self.x.values.T[: self.x.terms.count(self.x.terms[0])]
        return np.any([self.unit.varies(column) for column in columns], axis=0)

    @cached_property
    def cohorts(self) -> Array:
        """Each unit's first treated period, as a position in the calendar of `time`.

        It is infinite for a unit that is not treated by the last period. With
        ``adopted(first)`` it comes from
        `first`, so the unit need not have a row in that period, and it is negative if
        treatment began before the calendar does (see ``Block.cohorts``). Otherwise it is
        the first period of the rows in use in which the treatment is not 0.
        """
        starts = self.x.cohorts
        if starts is None:
            starts = np.where(self.d != 0, self.periods.codes, np.inf)
        cohorts = np.full(self.unit.size, np.inf)
        np.minimum.at(cohorts, self.unit.codes, starts)
        return np.where(cohorts < self.periods.size, cohorts, np.inf)

    @property
    def mass(self) -> Array:
        """Each row's sampling weight, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def unit_weights(self) -> Array:
        """Each unit's sampling weight, or ones."""
        if self.weights is None:
            return np.ones(self.unit.size)
        return self.weights[self.unit.first]

    @cached_property
    def unit_clusters(self) -> Groups:
        """The units grouped by cluster; each on its own by default."""
        if self.clusters is None:
            return Groups(np.arange(self.unit.size), self.unit.size)
        return self.clusters.select(self.unit.first)

    @cached_property
    def cells(self) -> Cells:
        """The grid of units and periods; ``cells.shift(k)`` finds lagged rows."""
        return Cells(self.unit, self.periods)

    def take(self, rows: Array | slice, copies: Array | None = None) -> "Panel":
        """Keep some rows, given as a mask, a slice or increasing positions.

        For a bootstrap sample, `copies` numbers the draw that each row is from.
        """
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        unit, origin = self.unit.take(rows), self.origin
        clusters = self.clusters and self.clusters.select(rows)
        if copies is None:
            origin = None if origin is None else origin[unit.counts > 0]
            unit = unit.compact()
        else:
            original, unit = unit.codes, _per_copy(unit, copies)
            origin = original[unit.first]
            clusters = clusters and _per_copy(clusters, copies)
        effects = tuple(
            unit.sloped_as(effect, rows) if role == "unit" else effect.select(rows)
            for effect, role in zip(self.effects, self.roles, strict=True)
        )
        return replace(
            self,
            y=self.y[rows],
            x=self.x.take(rows),
            third=self.third and self.third.take(rows),
            blocks={name: block.take(rows) for name, block in self.blocks.items()},
            unit=unit,
            time=self.time and self.time.take(rows),
            effects=effects,
            weights=None if self.weights is None else self.weights[rows],
            rows=self.rows[rows],
            clusters=clusters,
            origin=origin,
            by=self.by and self.by.take(rows),
            strata=self.strata and self.strata.take(rows),
            columns={role: values[rows] for role, values in self.columns.items()},
        )

    def resample(self, clusters: Groups, counts: Array) -> "Panel":
        """Take cluster g ``counts[g]`` times. A unit drawn twice becomes two units."""
        drawn = np.repeat(np.arange(clusters.size), counts)
        lengths = clusters.counts[drawn]
        rows = ranges((np.cumsum(clusters.counts) - clusters.counts)[drawn], lengths)
        if clusters.starts is None:
            rows = np.argsort(clusters.codes, kind="stable")[rows]
        if not self.unit.nested_in(clusters):  # a unit's rows are drawn apart
            return self.take(np.sort(rows))
        return self.take(rows, np.repeat(np.arange(len(drawn)), lengths))


def _per_copy(factor: Factor, copies: Array) -> Factor:
    """Make each copy of a level in a bootstrap sample a level of its own.

    The rows of each copy must be consecutive.
    """
    fresh = (np.diff(factor.codes) != 0) | (np.diff(copies) != 0)
    codes = np.r_[0, np.cumsum(fresh)]
    return Factor(factor.name, codes, pd.RangeIndex(codes[-1] + 1))
