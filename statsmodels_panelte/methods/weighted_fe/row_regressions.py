"""A design's regressions run on their rows, for resampling and for errors by row."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...inference.estimate import Estimate
from ...inference.resampling import regression_sums
from ...linalg.cluster_sums import ClusterSums
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...stages.switchers.arms import Arms, ArmSums, row_regression
from ...stages.switchers.effects import moderator_levels
from ...stages.switchers.repeats import averaged
from ...stages.switchers.resampling import CellSums, JoinedSums
from ...support.storage import Stored
from .did.changes import comparisons_by_level, matched_changes
from .one_way.bias import with_matched
from .one_way.sets import OwnSets
from .one_way.within_periods import period_arms
from .one_way.within_units import unit_regression
from .options import MatchingDesign
from .repeats import repeats
from .wording import named


def as_compared(panel: Panel, design: MatchingDesign, cells: Groups | None) -> Panel:
    """Return the rows and the covariates that the design's regressions run on."""
    if design.name == "nearest" and design.adjust:
        return with_matched(panel)
    return averaged(panel, cells)


def on_all_rows(estimate: Estimate, cells: Groups | None) -> Estimate:
    """Turn an estimate's positions among averaged rows into positions in the full panel."""
    if cells is None:
        return estimate
    used, treated = estimate.sample.used, estimate.sample.treated
    rows, regression = cells.first[estimate.influence.rows], estimate.regression
    return replace(
        estimate,
        influence=replace(estimate.influence, rows=rows),
        sample=replace(
            estimate.sample,
            used=None if used is None else cells.expand(used),
            treated=None if treated is None else cells.first[treated],
        ),
        regression=None if regression is None else replace(regression, rows=rows),
    )


class MatchingShortcut(Stored):
    """Fast resampling for the exactly matched designs, from sums by cluster."""

    def __init__(self, design: MatchingDesign, sets: OwnSets | None) -> None:
        self.design, self.sets = design, sets

    def replicator(
        self, panel: Panel, estimate: Estimate, clusters: Groups
    ) -> JoinedSums | None:
        """Return the fast replicator, or None if these clusters require refitting."""
        if not panel.unit.nested_in(clusters):
            return None
        parts: list[ClusterSums | CellSums] = []
        names: list[str] = []
        for fit, arms in row_regressions(panel, self.design, self.sets):
            sums: ClusterSums | CellSums | None
            if arms is None:  # a unit's weights do not depend on other units
                sums = regression_sums(fit, clusters)
            else:
                sums = CellSums(fit, arms, clusters) if CellSums.fits(fit) else None
            if sums is None:
                return None
            parts.append(sums)
            names += fit.names
        return JoinedSums(parts, np.array([names.index(n) for n in estimate.names]))


def _arms(panel: Panel, design: MatchingDesign) -> Iterator[tuple[str, int, Arms]]:
    if design.name == "did":
        for step, arms in matched_changes(comparisons_by_level(panel, design), design):
            yield step.level, step.horizon, arms
    else:
        for level, eligible in moderator_levels(panel):
            yield level, 0, period_arms(panel, design, eligible)


def row_regressions(
    panel: Panel, design: MatchingDesign, sets: OwnSets | None
) -> Iterator[tuple[Estimate, Arms | None]]:
    """Run each of the design's regressions on its rows, with the parameters' final names.

    Their scores treat the weights as fixed. Except for matching within units, the `Arms`
    of the rows in the regression are yielded too.
    """
    cells = repeats(panel, design)
    means = as_compared(panel, design, cells)

    def final(estimate: Estimate, level: str, horizon: int) -> Estimate:
        names = [named(name, design, level, horizon) for name in estimate.names]
        return on_all_rows(replace(estimate, names=names, causal=names[:1]), cells)

    if panel.roles == ("unit",):
        for level, eligible in moderator_levels(means):
            if (fit := unit_regression(means, design, eligible, sets)) is not None:
                yield final(fit, level, 0), None
        return
    for level, horizon, arms in _arms(means, design):
        if ArmSums.of(arms).has_both_arms.any():
            estimate, rows = row_regression(arms, means.x.names)
            estimate.fitted.matching_weights = True
            mass = np.ones(len(rows)) if arms.mass is None else arms.mass[rows]
            groups = Groups(arms.groups.codes[rows], arms.groups.size)
            yield (
                final(estimate, level, horizon),
                replace(arms, mass=mass, groups=groups),
            )
