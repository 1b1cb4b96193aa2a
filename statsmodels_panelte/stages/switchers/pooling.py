"""Averaging effects across cohorts and horizons, for aggregates and for earlier steps.

Two effects a and b, with switchers of total weights M_a and M_b, have the mean::

    effect = (M_a * a + M_b * b) / (M_a + M_b)

A unit's influence on it is the same mean of its influence on a and on b, plus its
influence through the weights, which for a unit of weight m behind a is
m * (a - effect) / (M_a + M_b). This is the delta method of Callaway and Sant'Anna
(2021, Corollary 2). Effects are added one at a time, so no array is units by cells.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...inference.aggregation import EffectGroup, GroupedEffects
from ...inference.estimate import Estimate
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import IdentificationError
from ...support.types import Array
from .arms import Arms, ArmSums, solve
from .effects import EffectCounts, EffectFit, arm_effect, joined_estimate
from .horizons import HorizonRows, horizon_effect
from .small_sample import ArmTerms, CoefficientTerms


def _on_all_owners(side: ArmTerms, values: Array, size: int) -> Array:
    return np.bincount(side.owners, values, size)


def pooled(first: EffectFit, second: EffectFit, known: bool = False) -> EffectFit:
    """Average two effects, weighted by their ``counts.mass``, and leave out any slopes.

    With `known`, those weights have no sampling error. In the working model of the
    small-sample correction, a unit's errors in the two are perfectly correlated.
    """
    size, mass = len(first.influence), first.counts.mass + second.counts.mass
    parts = [(effect.counts.mass / mass, effect) for effect in (first, second)]
    value = sum(weight * effect.params[0] for weight, effect in parts)
    influence, gaps, missed = np.zeros(size), np.zeros(size), 0.0
    sums = np.zeros((len(first.terms[0].sides), 3, size))
    for weight, effect in parts:
        terms = effect.terms[0]
        influence += weight * effect.influence[:, 0]
        missed += weight * np.sqrt(terms.missed_variance)
        for side, (scaled, shares, errors) in zip(terms.sides, sums, strict=True):
            scaled[side.owners] += weight * side.influence
            shares[side.owners] += weight * side.shares
            errors[side.owners] += weight * np.sqrt(side.variances)
        if terms.gaps is not None:
            gaps[terms.sides[1].owners] += weight * terms.gaps
        if not known:
            switchers = terms.sides[0]
            through_weights = weight * switchers.shares * (effect.params[0] - value)
            influence[switchers.owners] += through_weights
            sums[0, 0, switchers.owners] += through_weights
    sides = [
        ArmTerms.of(scaled, shares, errors**2, side.by_cell)
        for side, (scaled, shares, errors) in zip(
            first.terms[0].sides, sums, strict=True
        )
    ]
    has_gaps = first.terms[0].gaps is not None
    treated = [e.treated_rows for _, e in parts if e.treated_rows is not None]
    return EffectFit(
        np.array([value]),
        first.names[:1],
        influence[:, None],
        [
            CoefficientTerms(
                sides, gaps[sides[1].owners] if has_gaps else None, missed**2
            )
        ],
        first.used | second.used,
        max(first.size, second.size, key=lambda size: size[0] - size[1]),
        EffectCounts(first.counts.targets + second.counts.targets, mass),
        treated_rows=np.unique(np.concatenate(treated)) if treated else None,
        level=first.level,
    )


def _cohort_rows(
    rows: HorizonRows, arms: Arms, cells: Array
) -> tuple[HorizonRows, Arms, ArmSums]:
    """Restrict a horizon to the cells in the mask `cells`.

    A first stage links all the rows, so with one the others stay, with no weight.
    """
    if arms.weighting is None and arms.adjustment is None:
        own = np.flatnonzero(cells[arms.groups.codes // 2])
        chosen = own if isinstance(rows.chosen, slice) else rows.chosen[own]
        rows = replace(
            rows, chosen=chosen, before=rows.before[own], after=rows.after[own]
        )
        arms = replace(
            arms,
            y=arms.y[own],
            x=arms.x[own],
            mass=None if arms.mass is None else arms.mass[own],
            groups=Groups(arms.groups.codes[own], arms.groups.size),
            rows=arms.rows[own],
        )
        return rows, arms, ArmSums.of(arms)
    arms = replace(arms, signs=arms.signs * cells)
    sums = ArmSums.of(arms)
    if arms.weighting is not None:
        share = sums.squares[cells, 0].sum() / sums.squares[:, 0].sum()
        missed = arms.weighting.missed_variance * share
        arms.weighting = replace(arms.weighting, missed_variance=missed)
    return rows, arms, replace(sums, counts=sums.counts * cells[:, None])


def _add_to_controls(effect: EffectFit, influence: Array) -> None:
    """Add a further term to each owner's influence, without a small-sample factor."""
    terms, size = effect.terms[0], len(influence)
    side = terms.sides[1]
    scaled, shares, variances, gaps = (
        _on_all_owners(side, values, size)
        for values in (side.influence, side.shares, side.variances, terms.gaps)
        if values is not None
    )
    terms.sides[1] = ArmTerms.of(scaled + influence, shares, variances, side.by_cell)
    terms.gaps = gaps[terms.sides[1].owners]
    effect.influence[:, 0] += influence


def cohort_effects(
    rows: HorizonRows, arms: Arms, by_row: bool = False
) -> Iterator[tuple[int, EffectFit]]:
    """Split one horizon's effect by cohort, and yield each cohort's code and effect.

    The covariates' slopes b are those of the horizon's regression on all the cohorts. A
    cohort's effect is its difference in differences of y - x'b, so that their mean is the
    horizon's effect, and its influence includes that of b.
    """
    panel, sums = rows.found.panel, ArmSums.of(arms)
    if not sums.has_both_arms.any():
        return
    slopes = None
    if arms.x.shape[1]:
        solution = solve(sums)
        slopes = arm_effect(panel, arms, solution, panel.x.names, by_row)[0].influence[
            :, 1:
        ]
        y = arms.y - arms.x[:, solution.kept[1:] - 1] @ solution.params[1:]
        arms = replace(arms, y=y, x=arms.x[:, :0], sizes=arms.sizes[:0])
    for cohort in np.unique(sums.keys[sums.has_both_arms, 0]):
        cells = sums.keys[:, 0] == cohort
        effect, _ = horizon_effect(*_cohort_rows(rows, arms, cells), by_row)
        if slopes is not None:
            weights = sums.target_mass * sums.signs * cells / effect.counts.mass
            _add_to_controls(effect, -slopes @ (weights @ solution.gaps[:, 1:]))
        yield int(cohort), effect


def grouped_estimate(
    panel: Panel,
    by: str,
    cells: Iterable[tuple[int, EffectFit]],
    by_row: bool = False,
    beyond_used: bool = False,
) -> Estimate:
    """Average cells into the estimate that ``aggregate(by)`` asks of a method.

    Parameters
    ----------
    panel : Panel
        The data.
    by : {"cohort", "calendar", "cell"}
        The grouping.
    cells : iterable of (int, EffectFit)
        The code of a cohort's first treated period, and its effect at one horizon from 0
        on, with its `horizon` and `level` set. Pass a generator, to hold one at a time.
    by_row, beyond_used : bool
        As in `joined_estimate`.
    """
    found: dict[EffectGroup, EffectFit] = {}
    sizes: dict[str, Array] = {}
    used = np.zeros(len(panel), dtype=bool)
    for cohort, effect in cells:
        group = EffectGroup.of(by, cohort, effect.horizon, effect.level)
        used |= effect.used
        if by == "cohort":
            side = effect.terms[0].sides[0]
            units = panel.unit.codes[side.owners] if by_row else side.owners
            mass = np.bincount(units, side.shares * effect.counts.mass, panel.unit.size)
            sizes[group.name(panel)] = np.maximum(sizes.get(group.name(panel), 0), mass)
        effect = pooled(found[group], effect) if group in found else effect
        found[group] = replace(
            effect, names=[group.name(panel)], used=used, weights=None
        )
    if not found:
        raise IdentificationError("No switcher has a control.")
    estimate = joined_estimate(panel, list(found.values()), by_row, beyond_used)
    details = GroupedEffects(
        {effect.names[0]: group for group, effect in found.items()},
        {effect.names[0]: effect.counts.mass for effect in found.values()},
        sizes or None,
    )
    return estimate.with_record(None, details)
