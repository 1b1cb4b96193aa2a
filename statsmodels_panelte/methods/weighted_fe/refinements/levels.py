"""How far matching on the level of past outcomes moves a difference in differences.

Suppose that the switchers' outcomes are lastingly above the controls', and that their
trends are parallel. The controls that resemble them are then those that had a lucky
period, and their outcomes fall back afterwards. This regression to the mean looks like an
effect (Daw and Hatfield 2018).
"""

from typing import NamedTuple

import numpy as np

from ....linalg.groups import take_rows
from ....linalg.least_squares import PRECISION, least_squares
from ....stages.switchers.arms import ratio
from ....support.types import Array
from .sample import MatchingSample

#: The groups' levels differ if their gap is this many standard errors.
GAP_IN_ERRORS = 2.0


class LevelMatching(NamedTuple):
    """What matching on the level of past outcomes does to one effect.

    `gap` is the switchers' level less their controls' before matching, where it differs
    most. `change` is what closing it adds to the effect. Both are zero if the levels do
    not differ.
    """

    gap: float = 0.0
    change: float = 0.0


def _level_and_others(sample: MatchingSample) -> tuple[Array, Array]:
    """Return the mean of the matched outcomes, and the variables not built from them."""
    found, design = sample.found, sample.design
    panel = found.panel
    if design.refine is None:  # a caliper
        return panel.y[found.before[sample.rows]], np.zeros((len(sample.rows), 0))
    past, others = np.split(sample.features, [design.lags], axis=1)
    if panel.third is not None:
        built = panel.built_from_outcome(panel.third)
        others = others[:, [term not in built for term in panel.third.terms]]
    return past.mean(axis=1), others


def level_matching(
    sample: MatchingSample, weights: Array, change: Array
) -> LevelMatching:
    """Measure what a refinement's `weights` do through the level of past outcomes.

    `weights` and the outcome's `change` have an entry for each of the sample's rows. Let r
    be the level's residual from a regression on the other matching variables, among the
    controls and within cells, and b the slope of the controls' changes on r. Then::

        change in the effect = -b (gap in r before matching - gap in r after it)

    A gap that the other variables explain therefore does not count. Switches on and off
    have separate regressions.
    """
    cells, switches = sample.cells, sample.switches
    mass = sample.mass * ~switches
    columns = np.column_stack([change, *_level_and_others(sample)])
    size = np.abs(columns[:, 1]).max()
    columns = columns - cells.expand(cells.mean(columns, mass))
    target_mass = weights * switches
    even = mass * cells.expand(ratio(cells.sum(target_mass), cells.sum(mass)))
    signs = sample.found.signs[sample.found.cells.codes[sample.rows]]
    gaps, total = [0.0], 0.0
    for was in np.unique(sample.directions.codes):
        rows = np.flatnonzero(cells.expand(sample.directions.codes == was))
        own, controls = take_rows(columns, rows), even[rows]
        level, others = own[:, 1], own[:, 2:]
        df = np.count_nonzero(controls) - np.sum(sample.directions.codes == was)
        if df < others.shape[1] + 3:
            continue
        if others.size:
            root = np.sqrt(controls)
            slopes, _, kept = least_squares(others * root[:, None], level * root)
            level = level - others[:, kept] @ slopes
        squares, switchers = controls @ level**2, target_mass[rows]
        spread = np.sqrt(squares / controls.sum())
        before = switchers @ level
        error = spread * np.sqrt(switchers @ switchers + controls @ controls)
        if spread <= PRECISION * size or abs(before) <= GAP_IN_ERRORS * error:
            continue
        # The bias correction of adjust=True closes whatever gap the matches leave.
        closed = before
        if not sample.design.adjust:
            closed = (weights * ~switches)[rows] @ level
        total -= signs[rows[0]] * closed * (controls * level) @ own[:, 0] / squares
        gaps.append(before / switchers.sum())
    return LevelMatching(float(max(gaps, key=abs)), float(total / target_mass.sum()))
