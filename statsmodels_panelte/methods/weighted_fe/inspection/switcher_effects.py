"""The estimated effect of each single switch."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ....panel.data import Panel
from ....stages.switchers.arms import ArmSums
from ....stages.switchers.effects import moderator_levels
from ....support.types import Array
from ..did.changes import comparisons_by_level, matched_changes
from ..one_way.sets import one_way_matches
from ..options import MatchingDesign
from ..wording import named

#: A level, a horizon, the rows before the switches, their weights, and their gaps from
#: what they are compared with: in each covariate, and last in the outcome.
Gaps = tuple[str, int, Array, Array, Array]


def _against_controls(panel: Panel, design: MatchingDesign) -> Iterator[Gaps]:
    for step, arms in matched_changes(comparisons_by_level(panel, design), design):
        sums, cells = ArmSums.of(arms), arms.groups.codes // 2
        mass = np.ones(len(cells)) if arms.mass is None else arms.mass
        own = arms.arm & sums.has_both_arms[cells] & (mass > 0)
        values = np.column_stack([arms.x, arms.y])
        if arms.weighting and arms.weighting.set_means:
            usual = np.column_stack([arms.weighting.set_means(c) for c in values.T])[
                own
            ]
        else:
            usual = sums.means[cells[own], 0]
        gaps = (values[own] - usual) * arms.signs[cells[own], None]
        yield step.level, step.horizon, step.rows.before[own], mass[own], gaps


def _against_before(panel: Panel, design: MatchingDesign) -> Iterator[Gaps]:
    values = np.column_stack([panel.x.values[:, 1:], panel.y])
    for level, eligible in moderator_levels(panel):
        matches = one_way_matches(panel, design, eligible, None)
        rows = np.concatenate([match.targets for match in matches])
        signs = 2 * panel.d[rows, None] - 1 if design.estimand == "ate" else 1
        gaps = (values[rows] - values[rows - 1]) * signs
        yield level, 0, rows - 1, panel.mass[rows], gaps


def switcher_table(
    panel: Panel, design: MatchingDesign, params: pd.Series, effects: list[str]
) -> pd.DataFrame:
    """Tabulate each switch's own difference in the outcome, adjusted for the covariates.

    These are the terms that eq. 34 averages, or eq. 12 for "before_after".
    """
    find = _against_controls if design.name == "did" else _against_before
    columns, weights = {}, np.zeros(len(panel))
    for level, horizon, before, mass, gaps in find(panel, design):
        name, *covariates = (named(n, design, level, horizon) for n in panel.x.names)
        if name in effects:
            slopes = params.reindex(covariates, fill_value=0.0).to_numpy()
            columns[name] = pd.Series(gaps[:, -1] - gaps[:, :-1] @ slopes, before)
            weights[before] = mass
    table = pd.DataFrame(columns).sort_index()[effects]
    before, unit, time = table.index.to_numpy(), panel.unit, panel.periods
    if np.ptp(weights[before]) > 0:
        table["weight"] = weights[before]
    labels = [unit.levels[unit.codes[before]], time.levels[time.codes[before] + 1]]
    return table.set_axis(
        pd.MultiIndex.from_arrays(labels, names=[unit.name, time.name])
    )
