"""Looking inside a design: one row's matched set, and White's test."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...columns.ids import Factor
from ...inference.estimate import Estimate, join
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, show, suggestion
from ...support.types import Array
from ..fixed_effects.estimator import fixed_effects_estimate
from .comparisons import find_comparisons
from .contest import Contest
from .estimator import matching_estimate
from .one_way import OwnSets, one_way_matches
from .options import Design
from .pieces import levels
from .refinements import match
from .twoway import arms, on_grid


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
    panel: Panel, design: Design, sets: OwnSets | None, row: int
) -> tuple[Array, Array]:
    """Return the rows that `row` is compared with, and their weights."""
    eligible = next(rows for _, rows in levels(panel) if rows[row])
    if design.name == "twoway":
        arm = arms(panel, eligible)[int(panel.d[row] == 0)][1]
        alone = on_grid(panel, np.arange(len(panel)) == row)
        weights = arm.coefficients(alone)[panel.unit.codes, panel.periods.codes]
        if weights[row] > 0:
            weights /= -weights[row]
        weights[row] = 0
        return np.flatnonzero(weights), weights[weights != 0]
    if design.name == "did":
        found = find_comparisons(panel, design, eligible)
        matches = [match(Contest.of(found, found.at(0)[0]))]
        rows, mass = found.rows, found.mass
    else:
        matches = one_way_matches(panel, design, eligible, sets)
        rows, mass = np.arange(len(panel)), panel.mass
    for each in matches:
        if (wanted := rows[each.targets] == row).any():
            donors, shares = each.members(int(wanted.argmax()), mass)
            return rows[donors], shares
    return np.zeros(0, dtype=np.intp), np.zeros(0)


def weighted_less_plain(
    panel: Panel,
    design: Design,
    sets: OwnSets | None,
    everything: bool,
    by_row: bool = False,
) -> Estimate:
    """Estimate the gap between the weighted and the plain regression's coefficients."""
    weighted, plain = (
        matching_estimate(panel, design, sets, by_row),
        fixed_effects_estimate(panel),
    )
    suffix = "[0]" if design.event_study else ""
    names = [name for name in plain.names if name + suffix in weighted.names]
    if not everything or design.name == "twoway":  # which has the plain slopes
        names = names[:1]
    both = join(
        [
            weighted,
            replace(plain, names=[f"plain {n}" for n in plain.names], causal=[]),
        ],
        len(panel),
    )
    contrast = np.zeros((len(names), len(both.names)))
    for j, name in enumerate(names):
        reversed_sign = j == 0 and design.estimand == "art"
        contrast[j, both.names.index(name + suffix)] = -1 if reversed_sign else 1
        contrast[j, both.names.index(f"plain {name}")] = -1
    influence = both.influence.scores @ contrast.T
    if (
        np.abs(both.influence.on_scores(panel.unit).sum(influence)).sum(axis=0)
        <= 1e-9 * np.abs(both.influence.scores).sum(axis=0) @ np.abs(contrast).T
    ).all():
        raise IdentificationError(
            "Here the weighted and the plain regression are the same estimator, so there is "
            "nothing to test."
        )
    return replace(
        both,
        params=contrast @ both.params,
        names=names,
        influence=replace(both.influence, scores=influence),
    )
