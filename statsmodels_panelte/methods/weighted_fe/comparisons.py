"""Who switches, and who may serve as a control at each horizon (eq. 31-33)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...formula.operators import shifted
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, show
from ...support.types import Array
from .options import Design

#: How many switches are left after each of a design's conditions, in their order.
Funnel = dict[str, int]


@dataclass
class Comparisons:
    """The candidates: a unit's step from period t - 1 to t, as a switcher or a stayer.

    Every array has an entry for each candidate that has all that the design reads.

    Attributes
    ----------
    before, rows : ndarray
        The panel's rows at t - 1 and at t. Where an unbalanced design does without the
        second, it is the first again.
    switches : ndarray
        Whether the treatment changes.
    cells : Groups
        Candidates with the same period, stratum and treatment history.
    keys : ndarray
        Those three for each cell, as a row of integers. Period t and the treatment in
        t - 1 come first.
    reach : ndarray
        The last horizon at which the rules on later treatment let it serve.
    features : ndarray or None
        What a refinement matches on.
    """

    panel: Panel
    design: Design
    before: Array
    rows: Array
    switches: Array
    cells: Groups
    keys: Array
    reach: Array
    features: Array | None
    funnel: Funnel

    @cached_property
    def mass(self) -> Array:
        """Each candidate's sampling weight, which is its unit's in t - 1."""
        weights = self.panel.weights
        return np.ones(len(self.rows)) if weights is None else weights[self.before]

    @property
    def signs(self) -> Array:
        """For each cell, -1 if it holds switches off that are pooled with switches on."""
        return 1.0 - 2 * self.keys[:, 1] * (self.design.estimand == "ate")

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
        return unit.first[own] - now, np.minimum(last[own] - now, self.reach)

    def at(self, horizon: int) -> tuple[Array, Array]:
        """Return the candidates that serve at a horizon, and their panel rows then."""
        if horizon == 0 and self.design.balanced:
            return np.arange(len(self.rows)), self.rows
        if self._window is None:
            after = self.panel.cells.shift(-horizon - 1)[self.before]
            chosen = np.flatnonzero((after >= 0) & (self.reach >= horizon))
            return chosen, after[chosen]
        first, last = self._window
        chosen = np.flatnonzero(first <= horizon if horizon < 0 else last >= horizon)
        return chosen, self.before[chosen] + (horizon + 1)

    @cached_property
    def steady(self) -> Array:
        """The last horizon through which each stayer is not seen to switch."""
        return _lasts(self.panel)[self.before] - 2


def _lasts(panel: Panel) -> Array:
    """Return the periods until each row's unit is next seen with another treatment."""
    if "spells" in panel.blocks:
        return panel.blocks["spells"].values[:, 0]
    codes, periods = panel.unit.codes, panel.periods.codes
    same = np.r_[codes[1:] == codes[:-1], False]
    ends = np.flatnonzero(~same | (panel.d != np.roll(panel.d, -1)))
    until = np.where(same[ends], np.roll(periods, -1)[ends], np.inf)
    return np.repeat(until, np.diff(ends, prepend=-1)) - periods


def matching_names(panel: Panel, lags: int) -> list[str]:
    """Name what a refinement matches on: the lagged outcomes, and the third part."""
    names = [f"lag({panel.outcome}, {k})" for k in range(1, lags + 1)]
    return names + ([] if panel.third is None else panel.third.names)


def _matching_variables(panel: Panel, lags: int) -> list[Array]:
    """Return those on the row before the switch, with NaN where one is missing."""
    past = [shifted(panel.y, panel.cells.shift(k)) for k in range(1, lags)]
    third = [] if panel.third is None else list(panel.third.values.T)
    return [panel.y, *past, *(np.roll(column, -1) for column in third)]


def _check_strata(panel: Panel) -> None:
    strata = panel.strata
    if strata is not None and (moves := panel.unit.varies(strata.codes)).any():
        raise PanelDataError(
            f"Units are compared within {strata.name!r}, but {panel.unit.name!r} = "
            f"{show(panel.unit.levels[moves.argmax()])} is in more than one. Give each "
            "unit one value, such as its first."
        )


def _runs_on(follows: Array, periods: int) -> Array:
    """Tell for each row whether the next `periods` rows are its unit's next periods."""
    breaks = np.r_[0, np.cumsum(~follows), np.full(periods, -1)]
    return breaks[periods:][: len(follows)] == breaks[: len(follows)]


def find_comparisons(
    panel: Panel, design: Design, eligible: Array | None = None, whole: bool = True
) -> Comparisons:
    """Apply the design's conditions in turn, to the steps into the `eligible` rows.

    `whole` says that the panel has all the units, so that the cells without a switcher
    can be left out.
    """
    _check_strata(panel)
    # Everything here is indexed by the row at t - 1. The blocks "history" and "spells"
    # add what the rows that were dropped tell of the treatment.
    unit, periods, was = panel.unit.codes, panel.periods.codes, panel.d == 1
    follows = np.r_[(unit[1:] == unit[:-1]) & (np.diff(periods) == 1), False]

    def at_switch(values: Array) -> Array:
        return np.where(follows, np.roll(values, -1), values)

    def treatment(lag: int) -> Array:
        if "history" not in panel.blocks:
            return shifted(panel.d, panel.cells.shift(lag - 1))
        history = panel.blocks["history"]
        read = history.names.index(str(lag if design.balanced else lag - 1))
        values = history.values[:, read]
        return np.roll(values, -1) if design.balanced else values

    usable, now = follows.copy(), np.roll(was, -1)
    if not design.balanced and "history" in panel.blocks:
        usable, now = ~np.isnan(treatment(0)), treatment(0) == 1
    if eligible is not None:
        usable &= at_switch(eligible)
    switches, funnel = now != was, {}

    def count(stage: str, among: Array | bool = True) -> None:
        funnel[stage] = int(np.count_nonzero(usable & switches & among))

    count("changes")
    if design.estimand != "ate":
        usable &= was == (design.estimand == "art")
    count("direction")
    history = [treatment(lag) for lag in range(2, design.lags + 1)]
    for past in history:
        usable &= ~np.isnan(past)
    count("lags")
    if design.balanced and design.leads:
        usable &= _runs_on(follows, design.leads + 1)
    count("leads")
    reach = np.full(len(was), design.leads, dtype=np.int32)
    if design.stable:
        for lead in range(design.leads, 0, -1):
            reach[treatment(-lead) != now] = lead - 1
        usable &= reach >= design.leads * design.balanced
    count("stable")
    features = _matching_variables(panel, design.lags) if design.refine else []
    for column in features:
        usable &= follows & ~np.isnan(column)
    count("features")
    count("outcome", follows)
    if design.controls == "never":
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
        design,
        before,
        before + follows[before],
        switches,
        cells,
        keys,
        reach[before],
        np.array([column[before] for column in features]).T if features else None,
        funnel,
    )
    if design.controls == "not_yet" and design.leads:
        limited = np.minimum(found.reach, found.steady).astype(np.int32)
        found.reach = np.where(switches, found.reach, limited)
    return found


def no_comparison(funnel: Funnel, panel: Panel, design: Design) -> IdentificationError:
    """Name the first condition that left no switcher, or else the lack of controls."""
    name, lags, leads = repr(panel.treatment), design.lags, design.leads
    way, other = ("off", "att") if design.estimand == "art" else ("on", "art")
    causes = {
        "changes": (
            f"there are no movers, as {name} never changes between consecutive periods "
            "of a unit, in the rows used. Keep the periods on both sides of a switch, or "
            "use data in which the treatment changes"
        ),
        "direction": f"{name} never switches {way}. Try estimand={other!r}",
        "lags": f"no switcher has {name} in all {lags} earlier periods. Lower `lags`",
        "leads": (
            f"no switcher is seen in all {leads} later periods. Lower `leads`, or pass "
            "balanced=False"
        ),
        "stable": (
            f"no switcher keeps its new treatment for {leads} more periods. Lower "
            "`leads`, or remove stable=True"
        ),
        "features": (
            "no switcher has all its lagged outcomes and matching variables. Lower "
            "`lags`, or match on other variables"
        ),
        "outcome": (
            "no switcher's row is used in the period of its switch. Keep those rows, or "
            "use fe with event(), which does without them"
        ),
    }
    remedies = {
        "Try controls='not_yet'": design.controls == "never",
        "Lower `lags`": lags > 1,
        "Compare within larger groups": panel.strata is not None,
        "Try design='before_after', which needs none, with the period as time= and not "
        "after the bar": True,
    }
    stays = (
        "throughout" if design.controls == "never" else "in the period of the switch"
    )
    cause = (
        "there are no controls, as no unit with a switcher's treatment history stays as "
        f"it was {stays}. {next(r for r, fits in remedies.items() if fits)}"
    )
    if design.caliper is not None:
        cause = (
            f"no control's previous {panel.outcome!r} is within the caliper of "
            f"{design.caliper:g} of a switcher's. Widen `caliper`"
        )
    cause = next((why for stage, why in causes.items() if not funnel[stage]), cause)
    return IdentificationError(f"No comparison is left: {cause}.")
