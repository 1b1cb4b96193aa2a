"""One estimated effect, and joining several of them into an `Estimate`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...inference.estimate import Estimate, Sample
from ...inference.influence import Influence
from ...inference.placebo import mass_per_period
from ...inference.regression import dropped_warning
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.cautions import Caution
from ...support.errors import PanelDataError
from ...support.types import Array
from .arms import ArmRegression, Arms, row_weights
from .clustering import LeverageCorrection
from .influence import arm_influence
from .small_sample import CoefficientTerms

MAX_LEVELS = 50


class EffectCounts(NamedTuple):
    """The switchers and controls that one effect rests on.

    Attributes
    ----------
    targets, mass
        The number and the total weight of the switches, or in general of the rows whose
        effect is averaged.
    controls : int
        The number of control units.
    switched_controls, switched_share
        The number of those that have switched by the horizon, and their share of the
        controls' weight.
    """

    targets: int
    mass: float
    controls: int = 0
    switched_controls: int = 0
    switched_share: float = 0.0


@dataclass
class EffectFit:
    """One effect with its covariates' slopes, at one horizon and level of the moderator.

    Attributes
    ----------
    params, names
        The effect, followed by the slopes.
    influence : ndarray
        Each unit's or each row's influence on each parameter.
    terms : list of CoefficientTerms
        For each parameter, what the small-sample correction needs.
    used : ndarray
        A mask of the panel's rows that enter.
    size : (int, int)
        The regression's numbers of rows and of parameters, including absorbed ones.
    counts : EffectCounts
        The switchers and controls.
    weights : ndarray or None
        The regression weights W on the panel's rows. Only horizon 0 has them.
    treated_rows : ndarray or None
        The panel's rows whose clusters count as treated.
    facts, warnings
        Counts for the summary's header, and cautions about this effect.
    level, horizon
        The level of the moderator, or "", and the number of periods since the switch.
    matched : bool
        Whether it is a placebo on an outcome that was matched on.
    correction : float
        What a bias correction for inexact matches would add to the effect.
    pooled : int
        The number of cells that a first stage balances only together with others.
    """

    params: Array
    names: list[str]
    influence: Array
    terms: list[CoefficientTerms]
    used: Array
    size: tuple[int, int]
    counts: EffectCounts
    weights: Array | None = None
    treated_rows: Array | None = None
    facts: dict[str, int] = field(default_factory=dict)
    warnings: list[Caution] = field(default_factory=list)
    level: str = ""
    horizon: int = 0
    matched: bool = False
    correction: float = 0.0
    pooled: int = 0


def moderator_levels(panel: Panel) -> list[tuple[str, Array]]:
    """List the moderator's levels, each with a mask of its rows.

    Without a moderator there is one level, named "", which has all the rows.
    """
    if panel.by is None:
        return [("", np.ones(len(panel), dtype=bool))]
    by = panel.by
    if by.size > MAX_LEVELS:
        raise PanelDataError(
            f"The moderator {by.name!r} has {by.size:,} values; the limit is {MAX_LEVELS}. "
            "Group them first, for example with pd.qcut."
        )
    return [(f"{by.name}={level}", by.codes == j) for j, level in enumerate(by.levels)]


def owners_of(panel: Panel, rows: Array, by_row: bool) -> Groups:
    """Group some of the panel's rows by unit or, with `by_row`, each on its own.

    The unit or row by which influence is summed is called its owner.
    """
    if by_row:
        return Groups(rows, len(panel))
    return Groups(panel.unit.codes.take(rows), panel.unit.size)


def arm_effect(
    panel: Panel,
    arms: Arms,
    solution: ArmRegression,
    names: Sequence[str],
    by_row: bool,
) -> tuple[EffectFit, Array]:
    """Return a solved regression's effect with its influence, and the rows' weights.

    The caller marks the rows of the panel that are used.
    """
    sums, owners = solution.sums, owners_of(panel, arms.rows, by_row)
    influence, terms = arm_influence(arms, solution, owners)
    counts = sums.counts[sums.has_both_arms]
    effect = EffectFit(
        solution.params,
        [names[j] for j in solution.kept],
        influence,
        terms,
        np.zeros(len(panel), dtype=bool),
        (int(counts.sum()), len(solution.params) + len(counts)),
        EffectCounts(
            int(counts[:, list(arms.targets)].sum()), float(sums.target_mass.sum())
        ),
        warnings=dropped_warning(names, solution.kept),
    )
    return effect, row_weights(arms, sums)


def joined_estimate(
    panel: Panel,
    found: list[EffectFit],
    by_row: bool = False,
    beyond_used: bool = False,
) -> Estimate:
    """Join effects into one estimate, which lists the effects first and then the slopes.

    Parameters
    ----------
    panel : Panel
        The data.
    found : list of EffectFit
        The effects, whose parameters must all have different names.
    by_row : bool
        Whether their influence is by row instead of by unit.
    beyond_used : bool
        Whether units that no effect uses can have an influence, through a first stage.
    """
    places = [(effect, 0) for effect in found]
    places += [(effect, j) for effect in found for j in range(1, len(effect.names))]
    used = np.logical_or.reduce([effect.used for effect in found])
    pools = (
        np.zeros(len(panel), dtype=np.intp)
        if panel.strata is None
        else panel.strata.codes
    )
    if by_row:
        sides = (
            side for effect in found for terms in effect.terms for side in terms.sides
        )
        present = np.zeros(len(panel), dtype=bool)
        for side in sides:
            present[side.owners] = True
        scored = rows = np.flatnonzero(present)
        if panel.time is not None:
            pools = pools * panel.time.size + panel.time.codes
    else:
        present = panel.unit.any(used)
        if beyond_used:
            present |= np.any(
                [effect.influence.any(axis=1) for effect in found], axis=0
            )
        scored = np.flatnonzero(present)
        rows, pools = panel.unit.first[scored], pools[panel.unit.first]
    treated = np.zeros_like(found[0].used)
    for effect in found:
        treated[[] if effect.treated_rows is None else effect.treated_rows] = True
    exact = [j for j, effect in enumerate(found) if effect.size[0] <= effect.size[1]]
    sized = panel.weights is not None and panel.time is not None and not by_row
    sizes = mass_per_period(panel) if sized else None
    kept = slice(None) if len(scored) == len(pools) else scored
    return Estimate(
        params=np.array([effect.params[j] for effect, j in places]),
        names=[effect.names[j] for effect, j in places],
        causal=[effect.names[0] for effect in found],
        influence=Influence(
            scores=np.array([effect.influence[:, j][kept] for effect, j in places]).T,
            rows=rows,
            per_unit=not by_row,
        ),
        sample=Sample(
            used=used,
            treated=np.flatnonzero(treated) if treated.any() else None,
            regression_size=max(
                (effect.size for effect in found), key=lambda size: size[0] - size[1]
            ),
        ),
        correction=LeverageCorrection(
            [effect.terms[j] for effect, j in places], scored, pools, exact, sizes
        ),
    )
