"""Finding the switchers, and who may be their controls at each horizon.

Imai and Kim (2016, eq. 31-33) compare a unit that is treated in period t and untreated
in t - 1 with the units that are untreated in both::

    N(i, t) = {(j, t) : j != i, d[j, t] = d[j, t-1] = 0}

`ComparisonRules` extends this to longer histories, later horizons, and switches out of
treatment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...formula.operators import shifted
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import PanelDataError, show
from ...support.types import Array
from .arms import covariate_sizes

#: How many switches are left after each of a design's conditions, in their order.
SwitchCounts = dict[str, int]


@dataclass(frozen=True)
class ComparisonRules:
    """Which units count as switchers, and which may be their controls.

    Attributes
    ----------
    estimand : {"att", "art", "ate"}
        Use the switches into treatment, those out of it, or both.
    lags : int
        A control has the switcher's treatment in this many periods before the switch.
    leads : int
        The last horizon.
    controls : {"any", "not_yet", "never"}
        A control may switch later; has not switched by the horizon; or never switches.
    balanced : bool
        Whether a unit must be observed at every horizon from 0 to `leads`.
    stable : bool
        Whether a unit must keep its treatment of period t through the horizon.
    """

    estimand: str = "att"
    lags: int = 1
    leads: int = 0
    controls: str = "any"
    balanced: bool = True
    stable: bool = False

    @property
    def treatment_lags(self) -> tuple[int, ...]:
        """The lags of the treatment that a model must ask for in its `Needs`.

        They count from period t. Unbalanced horizons do not need the row of period t,
        so there they count from t - 1.
        """
        lags = [*range(2, self.lags + 1), *range(-self.leads * self.stable, 0)]
        return tuple(lags if self.balanced else [-1, *(lag - 1 for lag in lags)])

    @property
    def treatment_spells(self) -> bool:
        """Whether a model must ask, in its `Needs`, when each unit next switches."""
        return self.leads > 0 or self.controls == "never"


@dataclass
class Comparisons:
    """The candidates: units' steps from period t - 1 to t, as switchers or as controls.

    Every array has an entry for each candidate that meets the rules.

    Attributes
    ----------
    panel, rules
        The data, and the rules that were applied to them.
    before, rows : ndarray
        The rows of the panel in t - 1 and in t. Unbalanced horizons do not need the row
        in t, and where it is missing `rows` repeats `before`.
    switches : ndarray
        Whether the treatment changes.
    cells : Groups
        The candidates with the same period, stratum and treatment history.
    keys : ndarray
        A row of integers for each cell: the period t, the treatment in t - 1, the
        stratum if there are strata, and the earlier treatments.
    last_horizon : ndarray
        The last horizon at which the rules on later treatment allow it to be used.
    features : ndarray or None
        The variables that a first stage uses.
    remaining : dict
        The number of switches that are left after each condition, which explains why a
        design has no comparison.
    """

    panel: Panel
    rules: ComparisonRules
    before: Array
    rows: Array
    switches: Array
    cells: Groups
    keys: Array
    last_horizon: Array
    features: Array | None
    remaining: SwitchCounts

    @cached_property
    def mass(self) -> Array:
        """Each candidate's sampling weight, which is its unit's in t - 1."""
        weights = self.panel.weights
        return np.ones(len(self.rows)) if weights is None else weights[self.before]

    @property
    def periods(self) -> Array:
        """The code of each candidate's period t, which for a switcher is its cohort."""
        return self.keys[self.cells.codes, 0]

    @property
    def signs(self) -> Array:
        """For each cell, -1 for switches off that are pooled with switches on; else 1."""
        return 1.0 - 2 * self.keys[:, 1] * (self.rules.estimand == "ate")

    @cached_property
    def codes(self) -> Array:
        """Twice each candidate's cell, plus one for a switcher."""
        return 2 * self.cells.codes + self.switches

    @cached_property
    def _window(self) -> tuple[Array, Array] | None:
        """Each candidate's first and last horizon, if no unit's rows have a gap."""
        unit, periods = self.panel.unit, self.panel.periods.codes
        last = unit.first + unit.counts - 1
        if (periods[last] - periods[unit.first] != unit.counts - 1).any():
            return None
        own, now = unit.codes[self.before], self.before + 1
        return unit.first[own] - now, np.minimum(last[own] - now, self.last_horizon)

    def at(self, horizon: int) -> tuple[Array, Array]:
        """Return the candidates that can be used at a horizon, and their panel rows then."""
        if horizon == 0 and self.rules.balanced:
            return np.arange(len(self.rows)), self.rows
        if self._window is None:
            after = self.panel.cells.shift(-horizon - 1)[self.before]
            chosen = np.flatnonzero((after >= 0) & (self.last_horizon >= horizon))
            return chosen, after[chosen]
        first, last = self._window
        chosen = np.flatnonzero(first <= horizon if horizon < 0 else last >= horizon)
        after = self.before.take(chosen)
        after += horizon + 1
        return chosen, after

    @cached_property
    def sizes(self) -> Array:
        """Each covariate's largest absolute value, against which rounding is judged."""
        return covariate_sizes(self.panel)

    @cached_property
    def last_unchanged(self) -> Array:
        """The last horizon through which each control is not observed to switch."""
        return _periods_to_next_switch(self.panel)[self.before] - 2


def _periods_to_next_switch(panel: Panel) -> Array:
    """Count the periods until each row's unit is next observed with another treatment."""
    if "spells" in panel.blocks:
        return panel.blocks["spells"].values[:, 0]
    codes, periods = panel.unit.codes, panel.periods.codes
    same = np.r_[codes[1:] == codes[:-1], False]
    ends = np.flatnonzero(~same | (panel.d != np.roll(panel.d, -1)))
    until = np.where(same[ends], np.roll(periods, -1)[ends], np.inf)
    return np.repeat(until, np.diff(ends, prepend=-1)) - periods


def first_changes(panel: Panel) -> Array:
    """Return the period in which each unit's treatment first changes, or infinity."""
    first = panel.unit.first
    return panel.periods.codes[first] + _periods_to_next_switch(panel)[first]


def first_changes_follow_gap(panel: Panel) -> Array:
    """Tell for each unit whether its treatment is unknown just before it first changes."""
    unit, periods, changes = panel.unit, panel.periods.codes, first_changes(panel)
    if "spells" in panel.blocks:
        last = periods[unit.first] + panel.blocks["spells"].values[unit.first, 2]
    else:
        earlier = np.where(periods < unit.expand(changes), periods, -1)
        last = np.maximum.reduceat(earlier, unit.first)
    return np.isfinite(changes) & (last < changes - 1)


def check_strata(panel: Panel) -> None:
    """Refuse a unit that lies in more than one stratum."""
    strata = panel.strata
    if strata is not None and (moves := panel.unit.varies(strata.codes)).any():
        raise PanelDataError(
            f"Units are compared within {strata.name!r}, but {panel.unit.name!r} = "
            f"{show(panel.unit.levels[moves.argmax()])} is in more than one. Give each "
            "unit one value, such as its first."
        )


def _is_observed_ahead(follows: Array, periods: int) -> Array:
    """Tell for each row whether the next `periods` rows are its unit's next periods."""
    breaks = np.r_[0, np.cumsum(~follows), np.full(periods, -1)]
    return breaks[periods:][: len(follows)] == breaks[: len(follows)]


def find_comparisons(
    panel: Panel,
    rules: ComparisonRules,
    eligible: Array | None = None,
    whole: bool = True,
    features: Sequence[Array] = (),
) -> Comparisons:
    """Find the switchers and their possible controls (eq. 31-33).

    Parameters
    ----------
    panel : Panel
        One row for each unit and period, with a binary treatment. It should have been
        read with the ``treatment_lags`` and ``treatment_spells`` of the rules.
    rules : ComparisonRules
        The conditions, which are applied in turn.
    eligible : ndarray, optional
        A mask of the panel's rows. Only steps into these rows are considered.
    whole : bool
        Whether the panel has all the units. If so, cells without a switcher are dropped.
    features : sequence of ndarray
        Variables for a first stage, each with a value for every row of the panel. They
        are read in the row of t - 1, and a candidate that lacks one is left out.
    """
    check_strata(panel)
    # Everything here is indexed by the row at t - 1. The blocks "history" and "spells"
    # hold the treatment in rows that were dropped for other missing values.
    unit, periods, was = panel.unit.codes, panel.periods.codes, panel.d == 1
    follows = np.r_[(unit[1:] == unit[:-1]) & (np.diff(periods) == 1), False]

    def at_switch(values: Array) -> Array:
        return np.where(follows, np.roll(values, -1), values)

    def treatment(lag: int) -> Array:
        if "history" not in panel.blocks:
            return shifted(panel.d, panel.cells.shift(lag - 1))
        history = panel.blocks["history"]
        read = history.names.index(str(lag if rules.balanced else lag - 1))
        values = history.values[:, read]
        return np.roll(values, -1) if rules.balanced else values

    usable, now = follows.copy(), np.roll(was, -1)
    if not rules.balanced and "history" in panel.blocks:
        usable, now = ~np.isnan(treatment(0)), treatment(0) == 1
    if eligible is not None:
        usable &= at_switch(eligible)
    switches, remaining = now != was, {}

    def count(stage: str, among: Array | bool = True) -> None:
        remaining[stage] = int(np.count_nonzero(usable & switches & among))

    count("changes")
    if rules.estimand != "ate":
        usable &= was == (rules.estimand == "art")
    count("direction")
    history = [treatment(lag) for lag in range(2, rules.lags + 1)]
    for past in history:
        usable &= ~np.isnan(past)
    count("lags")
    if rules.balanced and rules.leads:
        usable &= _is_observed_ahead(follows, rules.leads + 1)
    count("leads")
    last_horizon = np.full(len(was), rules.leads, dtype=np.int32)
    if rules.stable:
        for lead in range(rules.leads, 0, -1):
            last_horizon[treatment(-lead) != now] = lead - 1
        usable &= last_horizon >= rules.leads * rules.balanced
    count("stable")
    for column in features:
        usable &= follows & ~np.isnan(column)
    count("features")
    count("outcome", follows)
    if rules.controls == "never":
        spells = panel.blocks.get("spells")
        moves = spells.values[:, 1] == 1 if spells else panel.unit.expand(panel.movers)
        usable &= switches | ~moves

    before = np.flatnonzero(usable)
    strata = [] if panel.strata is None else [panel.strata.codes]
    columns = [periods, was, *strata, *(past == 1 for past in history)]
    cells = Groups(2 * periods[before] + was[before], 2 * panel.periods.size)
    for column in columns[2:]:
        own = column[before].astype(np.intp)
        cells = cells.crossed(Groups(own, own.max(initial=0) + 1))
    switches = switches[before]
    if whole and not (keep := cells.any(switches)[cells.codes]).all():
        before, switches, cells = before[keep], switches[keep], cells.select(keep)
    else:
        cells = Groups.of(cells.codes)
    keys = np.column_stack([c[before[cells.first]] for c in columns]).astype(np.intp)
    keys[:, 0] += 1
    found = Comparisons(
        panel,
        rules,
        before,
        before + follows[before],
        switches,
        cells,
        keys,
        last_horizon[before],
        np.array([column[before] for column in features]).T if features else None,
        remaining,
    )
    if rules.controls == "not_yet" and rules.leads:
        limited = np.minimum(found.last_horizon, found.last_unchanged).astype(np.int32)
        found.last_horizon = np.where(switches, found.last_horizon, limited)
    return found
