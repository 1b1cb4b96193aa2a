"""The controls' placebo effects, for ``cov_type="placebo"``."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ....inference.aggregation import EffectGroup, GroupedEffects
from ....inference.estimate import Estimate
from ....inference.placebo import (
    CohortPlacebos,
    PlaceboSource,
    by_cluster,
    mass_per_period,
)
from ....linalg.groups import Groups
from ....panel.data import Panel
from ....stages.switchers.pooling import cohort_effects
from ....stages.switchers.repeats import averaged
from ....stages.switchers.small_sample import ZERO_SHARE
from ....support.types import Array
from ..options import MatchingDesign
from ..repeats import repeats
from ..wording import named
from .changes import comparisons_by_level, matched_changes

#: Names the parameter of a cell, given its cohort, its horizon and its level.
Naming = Callable[[int, int, str], str]


def _by_cohort(
    panel: Panel,
    design: MatchingDesign,
    estimate: Estimate,
    name: Naming,
    clusters: Groups,
    parameters: Array,
) -> Iterator[CohortPlacebos]:
    """Yield each cohort's switchers, and its controls' changes against the other controls."""
    units, mass = panel.unit.codes[estimate.influence.rows], mass_per_period(panel)
    panel = averaged(panel, repeats(panel, design))
    wanted = {estimate.names[j]: j for j in parameters}
    # By cohort and parameter: the switchers' weights, the placebo effects times the cells'
    # weights, and the weight of the cells in which each unit has a placebo effect.
    sums: dict[tuple[str, int], dict[int, Array]] = defaultdict(dict)
    totals = np.zeros(len(estimate.names))
    for step, arms in matched_changes(comparisons_by_level(panel, design), design):
        for cohort, effect in cohort_effects(step.rows, arms):
            j, terms = (
                wanted.get(name(cohort, step.horizon, step.level)),
                effect.terms[0],
            )
            if j is None or terms.gaps is None:
                continue
            own = sums[step.level, cohort].setdefault(j, np.zeros((3, panel.unit.size)))
            (switchers, controls), weight = terms.sides, effect.counts.mass
            able = (controls.shares > 0) & (controls.shares < 1 - ZERO_SHARE)
            owners, h = controls.owners[able], controls.shares[able]
            own[0, switchers.owners] += weight * switchers.shares
            own[1, owners] += weight * terms.gaps[able] / (h * (1 - h))
            own[2, owners] += weight
            totals[j] += weight
    for columns in sums.values():
        at = np.array(sorted(columns))
        treated, effects, seen = np.stack([columns[j][:, units] for j in at], axis=2)
        effects /= np.where(seen > 0, seen, np.nan)
        yield CohortPlacebos(
            at,
            clusters.sum(treated) / totals[at],
            by_cluster(clusters, effects, mass[units]),
        )


def placebo_source(
    panel: Panel, design: MatchingDesign, estimate: Estimate
) -> PlaceboSource:
    """Return the placebos of a fit, or of an aggregate, that has a score for each unit."""

    def name(cohort: int, horizon: int, level: str) -> str:
        if not isinstance(estimate.details, GroupedEffects):
            return named(panel.treatment, design, level, horizon)
        _, by_cohort, by_period = next(iter(estimate.details.groups.values()))
        by = (
            "calendar"
            if by_cohort is None
            else "cohort"
            if by_period is None
            else "cell"
        )
        return (
            EffectGroup.of(by, cohort, horizon, level).name(panel)
            if horizon >= 0
            else ""
        )

    mass = mass_per_period(panel)[panel.unit.codes[estimate.influence.rows]]
    return PlaceboSource(partial(_by_cohort, panel, design, estimate, name), mass)
