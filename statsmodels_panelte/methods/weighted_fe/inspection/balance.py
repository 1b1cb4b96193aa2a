"""The balance between treated and control rows: in a table, by lag, and in the outcome."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ....formula.operators import shifted
from ....panel.data import Panel
from ....stages import balance
from ....stages.switchers.arms import ArmSums
from ....stages.switchers.effects import moderator_levels
from ....support.errors import IdentificationError, PanelDataError
from ....support.types import Array
from ..did.changes import comparisons_by_level, design_comparisons, matched_changes
from ..options import MatchingDesign
from ..refinements.sample import MatchingSample, matching_names
from ..refinements.weights import match_controls

_DIRECTIONS = ("on", "off")
#: The plots show at least this many lags, if the panel is long enough.
_SHOWN_LAGS = 4


def _lagged(panel: Panel, values: Array, lag: int) -> Array:
    return shifted(values, panel.cells.shift(lag)) if lag else values


def balance_variables(panel: Panel, design: MatchingDesign) -> tuple[Array, list[str]]:
    """Return the variables that a design should balance, as they were before any switch."""
    columns, names = [*panel.x.values.T[1:]], panel.x.names[1:]
    third = [] if panel.third is None else [*panel.third.values.T]
    if design.name != "did":
        names = names + ([] if panel.third is None else panel.third.names)
        return np.reshape([*columns, *third], (-1, len(panel))).T, names
    depth = max(design.lags, design.placebo)
    past = [_lagged(panel, panel.y, k) for k in range(1, depth + 1)]
    before = [_lagged(panel, column, 1) for column in columns]
    labels = [
        *matching_names(panel, design.lags),
        *(f"lag({name}, 1)" for name in names),
        *(f"diff(lag({panel.outcome}, {k}))" for k in range(1, depth)),
    ]
    steps = -np.diff(past, axis=0)
    return np.array([*past[: design.lags], *third, *before, *steps]).T, labels


@dataclass
class BalanceGroups:
    """A mask of the treated rows or switchers, and the weights before and after matching."""

    treated: Array
    before: Array
    after: Array

    def table(self, values: Array, names: list[str]) -> pd.DataFrame:
        """Compare the groups' means; NaN where a whole group lacks a value."""
        before = balance.group_weights(self.treated, self.before)
        after = balance.group_weights(self.treated, self.after)
        # A variable that is constant within both groups is left in its own units.
        deviation = balance.pooled_deviation(values, before)
        deviation[deviation == 0] = 1
        table = balance.balance_table(values, names, before, after, deviation)
        return table[~table.index.duplicated()]


def balance_groups(
    panel: Panel, design: MatchingDesign, weights: Array
) -> dict[str, BalanceGroups]:
    """Return the groups to compare, under the key "".

    If switches on and off are pooled, there are two entries instead, "on" and "off".
    """
    if design.name != "did":
        return {"": BalanceGroups(panel.d == 1, panel.mass, weights)}
    switches, was = np.zeros((2, len(panel)), dtype=bool)
    before, after = np.zeros((2, len(panel)))
    for _, eligible in moderator_levels(panel):
        found = design_comparisons(panel, design, eligible, whole=False)
        chosen = found.at(0)[0]
        try:
            rows, matched = (
                found.rows[chosen],
                match_controls(MatchingSample.of(found, design, chosen)),
            )
        except IdentificationError:  # the fit has warned of this level
            continue
        switches[rows], was[rows] = (
            found.switches[chosen],
            panel.d[found.before[chosen]],
        )
        if len(matched.targets):  # the fit has warned of a level that has none
            before[rows] = found.mass[chosen]
            after[rows] = matched.weights(found.mass)[chosen]
    if design.estimand != "ate":
        return {"": BalanceGroups(switches, before, after)}
    return {
        direction: BalanceGroups(switches, before * own, after * own)
        for direction, own in zip(_DIRECTIONS, (~was, was), strict=True)
        if after[own].any()
    }


def balance_table(
    sides: dict[str, BalanceGroups], values: Array, names: list[str], asked: bool
) -> pd.DataFrame:
    """Tabulate the balance. A term that one side lacks is refused if `asked` for."""
    tables = {key: each.table(values, names) for key, each in sides.items()}
    if "" in tables:
        table = tables[""]
    else:
        order = [(name, key) for name in dict.fromkeys(names) for key in tables]
        table = pd.concat(tables, names=["switch", "term"]).swaplevel().loc[order]
    lacking = table.index[table.isna().any(axis=1)].get_level_values(0)
    if asked and len(lacking):
        raise PanelDataError(
            f"{lacking[0]!r} is missing on one whole side of the comparison, so it has no "
            "balance. Leave it out."
        )
    return table.dropna()


def _depth(panel: Panel, design: MatchingDesign) -> int:
    return max(design.lags, design.placebo, min(_SHOWN_LAGS, panel.periods.size - 1))


def balance_by_lag(
    panel: Panel, design: MatchingDesign, sides: dict[str, BalanceGroups]
) -> pd.DataFrame:
    """Tabulate the outcome, the covariates and the third part before a switch.

    The index is the direction, the term, and the period counted from the switch.
    """
    variables = {panel.outcome: (panel.y, 0)}
    for block in filter(None, (panel.x, panel.third)):
        for j in range(block is panel.x, len(block.names)):
            # A column such as lag(x, 2) gives x at lags of two or more.
            name, back = block.shifts.get(block.names[j], (block.names[j], 0))
            if name not in variables or back < variables[name][1]:
                variables[name] = (block.values[:, j], back)
    tables = {}
    for lag in range(_depth(panel, design), 0, -1):
        values = np.array([_lagged(panel, c, lag - k) for c, k in variables.values()]).T
        for key, each in sides.items():
            tables[key, -lag] = each.table(values, list(variables))
    return pd.concat(tables, names=["switch", "time", "term"]).swaplevel().dropna()


def outcome_paths(panel: Panel, design: MatchingDesign) -> pd.DataFrame:
    """Tabulate the switchers' and their controls' mean outcome around the switch.

    Each is its level in period -1 plus its mean change since, so that the paths do not
    jump where a horizon rests on other units. The index is the moderator's level, the
    direction, and the period counted from the switch.
    """
    shown = replace(design, placebo=_depth(panel, design), adjust=False)
    points: dict[tuple[str, str, int], Array] = {}
    for step, arms in matched_changes(comparisons_by_level(panel, shown), shown):
        sums = ArmSums.of(arms)
        for was, direction in enumerate(_DIRECTIONS):
            target_mass = sums.target_mass * (arms.keys[:, 1] == was)
            key = (step.level, direction if design.estimand == "ate" else "")
            if not target_mass.any():
                continue
            if step.horizon == 0:
                start = ArmSums.of(replace(arms, y=panel.y[step.rows.before])).means[
                    ..., -1
                ]
                points[(*key, -1)] = target_mass @ start / target_mass.sum()
            if (*key, -1) in points:
                change = target_mass @ sums.means[..., -1] / target_mass.sum()
                points[(*key, step.horizon)] = points[(*key, -1)] + change
    index = pd.MultiIndex.from_tuples(points, names=["level", "switch", "time"])
    return pd.DataFrame([*points.values()], index, ["controls", "switchers"])
