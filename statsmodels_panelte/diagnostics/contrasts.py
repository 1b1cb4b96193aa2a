"""Estimates that are zero if the assumptions of a fixed-effects regression hold."""

from dataclasses import replace

import numpy as np

from ..inference.estimate import Description, Estimate, join
from ..inference.regression import regress
from ..linalg.groups import Groups, take_rows
from ..methods.fixed_effects.estimator import fixed_effects_estimate
from ..methods.weighted_fe.estimator import matching_estimate, placebo_estimate
from ..methods.weighted_fe.options import MatchingDesign
from ..panel.data import Panel
from ..support.errors import IdentificationError
from .adoption import is_binary

#: Two estimators whose influence functions differ by less than this share are the same.
_REAL_GAP = 1e-9


def _other_periods(panel: Panel, lags: tuple[int, ...]) -> Estimate:
    """Add the treatment of other periods to the regression.

    The first of `lags` is the one to be tested, and a negative lag is a lead. A binary
    treatment is crossed with each fixed effect. Treatment effects that differ between
    units or periods are then absorbed, and cannot be mistaken for dynamics.
    """
    shifts = np.array([panel.cells.shift(k) for k in lags])
    rows = np.flatnonzero((shifts >= 0).all(axis=0))
    cause = IdentificationError(
        f"The {'previous' if lags[0] > 0 else 'next'} period's {panel.treatment!r} does not "
        "vary once the effects and the current one are held fixed; the panel is too short."
    )
    if not len(rows):
        raise cause
    x = np.column_stack([*panel.d[shifts[:, rows]], take_rows(panel.x.values, rows)])
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    if is_binary(panel):
        arm = Groups(panel.d[rows].astype(np.intp), 2)
        trends = [effect for effect in effects if effect.slopes is not None]
        effects = [*trends, *(effect.crossed(arm) for effect in effects)]
    try:
        estimate = regress(
            panel.y[rows],
            x,
            [f"{j}" for j in range(x.shape[1])],
            weights=None if panel.weights is None else panel.weights[rows],
            effects=effects,
            rows=rows,
        )
    except IdentificationError:
        raise cause from None
    return replace(estimate, about=Description(warnings=[]))


def modelled_lags(panel: Panel) -> int:
    """Return the deepest lag of the treatment that the formula holds."""
    x = panel.x
    depths = [k for lags in x.lags for name, k in lags if name in x.variables(0)]
    deepest = max((k for k in depths if k < panel.periods.size), default=0)
    return deepest - min(k for _, k in x.lags[0])


def carryover(panel: Panel, carryover_lags: int = 0) -> Estimate:
    """Estimate the effect of the first lag of treatment that is not yet allowed for."""
    modelled = modelled_lags(panel)
    return _other_periods(
        panel, tuple(range(max(modelled, carryover_lags) + 1, modelled, -1))
    )


def feedback(panel: Panel, carryover_lags: int = 0) -> Estimate:
    """Relate the outcome to the next period's treatment, allowing for carryover."""
    try:
        return _other_periods(panel, (-1, *range(1, max(carryover_lags, 1) + 1)))
    except IdentificationError:
        if carryover_lags:
            raise
        return _other_periods(panel, (-1,))


def pretrend(panel: Panel, design: MatchingDesign) -> Estimate:
    """Compare switchers' and stayers' changes in the outcome just before the switch.

    Only units whose treatment was constant then are used, because another change
    would hold an effect, which may differ between them. They share the history that
    `design` matches on, so that the carryover of earlier changes cancels.
    """
    first, second = panel.cells.shift(1), panel.cells.shift(2)
    steady = (first >= 0) & (second >= 0) & (panel.d[first] == panel.d[second])
    for estimand in ("att", "art"):
        try:
            placebo = replace(design, estimand=estimand, placebo=2)
            return placebo_estimate(panel, placebo, steady)
        except IdentificationError:
            continue
    raise IdentificationError(
        "No switcher and control have the same, constant treatment in the two periods before "
        "a switch; it needs three periods in a row."
    )


def _equal_units(panel: Panel) -> Estimate:
    """Refit with the weights of within-unit matching (Imai and Kim 2016, eq. 20).

    A row of unit i has the weight T_i / n_i(d), where T_i counts the unit's rows and
    n_i(d) those with the same treatment as this row. The treated and the untreated rows
    of a unit then have the same total weight.
    """
    arms = panel.unit.crossed(Groups(panel.d.astype(np.intp), 2))
    weights = (
        panel.mass * panel.unit.expand(panel.unit.counts) / arms.expand(arms.counts)
    )
    weights[~panel.unit.expand(panel.movers)] *= (
        2  # as a mover treated half of the time
    )
    return fixed_effects_estimate(replace(panel, weights=weights))


def heterogeneity(panel: Panel, steps: bool = True) -> Estimate:
    """Subtract the plain coefficient from reweighted ones, as in White (1980).

    The weights are those of within-unit matching and, with time effects and 20 or more
    switchers, those of the difference in differences. The latter is used only if
    `steps` is true, which says that each unit has one row for each of its ordered
    periods.
    """
    fits = [fixed_effects_estimate(panel), _equal_units(panel)]
    plain = all(effect.slopes is None for effect in panel.effects)
    if steps and plain and sorted(panel.roles) == ["time", "unit"]:
        try:
            did = matching_estimate(panel, MatchingDesign("did", "ate"))
            assert did.sample.treated is not None
            fits += [did] * int(panel.unit.any(did.sample.treated).sum() >= 20)
        except IdentificationError:
            pass
    named = [
        replace(fit, names=[f"{j} {n}" for n in fit.names], causal=[])
        for j, fit in enumerate(fits)
    ]
    both = join(named, len(panel))
    first, *others = (
        both.names.index(f"{j} {panel.treatment}") for j in range(len(fits))
    )
    influence = panel.unit.sum(both.influence.scores[:, [first, *others]])
    gaps = np.linalg.norm(influence[:, 1:] - influence[:, :1], axis=0)
    others = list(
        np.compress(gaps > _REAL_GAP * np.linalg.norm(influence[:, 0]), others)
    )
    if not others:
        raise IdentificationError(
            "Reweighting cannot change the estimate in this panel."
        )
    names = [both.names[j] for j in others]
    return replace(
        both,
        params=both.params[others] - both.params[first],
        names=names,
        causal=names,
        influence=replace(
            both.influence,
            scores=both.influence.scores[:, others] - both.influence.scores[:, [first]],
        ),
        sample=replace(both.sample, treated=None),
        about=Description(),
    )
