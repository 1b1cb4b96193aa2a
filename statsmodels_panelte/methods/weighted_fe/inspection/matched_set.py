"""Finding one row's matched set."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ....columns.ids import Factor
from ....panel.data import Panel
from ....stages.switchers.effects import moderator_levels
from ....support.errors import PanelDataError, show, suggestion
from ....support.types import Array
from ..did.changes import design_comparisons
from ..one_way.sets import OwnSets, one_way_matches
from ..options import MatchingDesign
from ..refinements.sample import MatchingSample
from ..refinements.weights import match_controls
from ..two_way.rectangles import on_grid, treatment_grids


def _code(factor: Factor, label: Hashable) -> int:
    try:
        code = factor.levels.get_loc(label)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        code = None
    if not isinstance(code, int | np.integer):
        raise PanelDataError(
            f"{factor.name!r} has no value {show(label)} in the rows that were read. "
            + suggestion(label, factor.levels[:1000])
        )
    return int(code)


def find_row(panel: Panel, unit: Hashable, time: Hashable) -> int:
    """Return the panel's row for a unit's and a period's label."""
    if panel.time is None:
        raise PanelDataError(
            "matched_set() finds a row by its period. Give the model time=."
        )
    found = (panel.unit.codes == _code(panel.unit, unit)) & (
        panel.time.codes == _code(panel.time, time)
    )
    if found.sum() != 1:
        raise PanelDataError(
            f"{panel.unit.name!r} = {show(unit)} has {found.sum()} complete rows in "
            f"{panel.time.name!r} = {show(time)}. Ask for a period in which it has one."
        )
    return int(found.argmax())


def members(
    panel: Panel, design: MatchingDesign, sets: OwnSets | None, row: int
) -> tuple[Array, Array]:
    """Return the rows that `row` is compared with, and their weights."""
    eligible = next(rows for _, rows in moderator_levels(panel) if rows[row])
    if design.name == "twoway":
        arm = treatment_grids(panel, eligible)[int(panel.d[row] == 0)][1]
        alone = on_grid(panel, np.arange(len(panel)) == row)
        weights = arm.coefficients(alone)[panel.unit.codes, panel.periods.codes]
        if weights[row] > 0:
            weights /= -weights[row]
        weights[row] = 0
        return np.flatnonzero(weights), weights[weights != 0]
    if design.name == "did":
        found = design_comparisons(panel, design, eligible)
        matches = [match_controls(MatchingSample.of(found, design, found.at(0)[0]))]
        rows, mass = found.rows, found.mass
    else:
        matches = one_way_matches(panel, design, eligible, sets)
        rows, mass = np.arange(len(panel)), panel.mass
    for each in matches:
        if (wanted := rows[each.targets] == row).any():
            donors, shares = each.members(int(wanted.argmax()), mass)
            return rows[donors], shares
    return np.zeros(0, dtype=np.intp), np.zeros(0)
