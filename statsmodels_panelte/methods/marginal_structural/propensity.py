"""Propensity scores with fixed effects (eq. 5.3), and units that never switch."""

from dataclasses import dataclass

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.absorb import Absorber
from ...linalg.groups import Groups, take_rows
from ...linalg.least_squares import least_squares
from ...panel.data import Panel
from ...solvers.binary import fit_binary, varying_rows
from ...solvers.binary_likelihood import LINKS, likelihood
from ...solvers.single_index import Maximum
from ...support.errors import IdentificationError, listing
from ...support.types import Array
from ..fixed_effects.prediction import recover_effects
from .options import StructuralPlan
from .windows import treatment

_STEPS = 200
_HALVINGS = 40
_TOLERANCE = 1e-8


@dataclass
class Scores:
    """The fitted propensity model, on the panel's rows.

    Attributes
    ----------
    margin : ndarray
        F(margin) is the probability of the treatment that the row received. It is
        infinite where an effect alone predicts that, and NaN in incomplete rows.
    stayers : ndarray
        For each unit, whether its effect is not identified for want of a switch.
    uniform : ndarray
        For each period, the same.
    fitted : ndarray
        The rows that entered the likelihood.
    fit, effects
        Its maximum, and its effects on those rows.
    """

    margin: Array
    stayers: Array
    uniform: Array
    fitted: Array
    fit: Maximum
    effects: list[Groups]
    warnings: list[str]

    def influence(self, panel: Panel, derivative: Array) -> Array:
        """Return what each unit adds, through the scores, to some quantities.

        `derivative` holds theirs in each fitted row's index. The answer is the
        likelihood's score times their projection on the model's terms and effects.
        """
        fit = self.fit
        moves = fit.within @ (fit.inverse @ (fit.within.T @ derivative))
        if self.effects:
            target = derivative / fit.curvature[:, None]
            absorber = Absorber(self.effects, fit.curvature)
            moves += target - absorber.residualize(target[:, 0], target)[1]
        units = Groups(panel.unit.codes[self.fitted], panel.unit.size)
        return units.sum(moves, fit.score)


def _informative_rows(panel: Panel, scored: Array) -> Array:
    """Return the scored rows whose unit and period both have some variation."""
    d, name = treatment(panel)
    rows = np.flatnonzero(varying_rows(d, panel.effects, scored)[0])
    if not len(rows) or np.ptp(d[rows]) == 0:
        names = listing(effect.name for effect in panel.effects)
        raise IdentificationError(
            f"The treatment {name!r} never varies{' within ' + names if names else ''} "
            "in the rows that have the propensity's terms: there are no movers, so no "
            "weights can be estimated. Use data in which it changes."
        )
    return rows


def propensity_scores(panel: Panel, plan: StructuralPlan, scored: Array) -> Scores:
    """Maximise eq. 5.3, and score the units that never switch as in section 5.3."""
    (d, name), block = treatment(panel), panel.blocks["propensity"]
    rows = _informative_rows(panel, scored)
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    if not effects and block.intercept:
        effects = [Groups(np.zeros(len(rows), dtype=np.intp), 1)]
    weights = None if panel.weights is None else panel.weights[rows]
    x = take_rows(block.values, rows)
    try:
        fit = fit_binary(
            d[rows] == 1,
            x,
            block.names,
            name,
            effects,
            weights,
            plan.link,
            overwrite=True,
        )
    except IdentificationError as error:
        raise IdentificationError(
            f"The propensity model has no overlap. {error}"
        ) from error
    messages = dropped_warning(block.names, fit.kept)
    if not fit.converged:
        messages.append("It did not converge. Look for terms that nearly separate it.")

    del x
    margin = np.where(scored, np.inf, np.nan)
    margin[rows] = fit.index
    np.negative(margin, out=margin, where=(d == 0) & np.isfinite(margin))
    scores = Scores(
        margin,
        stayers=panel.unit.any(scored)
        & ~panel.unit.any(rows)
        & ("unit" in panel.roles),
        uniform=~panel.periods.any(rows) & ("time" in panel.roles),
        fitted=rows,
        fit=fit,
        effects=effects,
        warnings=[f"In the propensity model: {message}" for message in messages],
    )
    if plan.no_variation != "drop":
        open_rows = scored & ~panel.periods.expand(scores.uniform)
        if plan.no_variation == "impute":
            imputed = open_rows & panel.unit.expand(scores.stayers)
            margin[imputed] = -LINKS[plan.link][1](plan.impute)
        else:
            margin[open_rows] = _bounded(panel, plan, fit, rows, open_rows)
    return scores


def _bounded(
    panel: Panel, plan: StructuralPlan, fit: Maximum, fitted: Array, mask: Array
) -> Array:
    """Return the margins in `mask` when the unit effects must lie within bounds.

    Period effects keep their unbounded estimates, centred at zero, since a free
    level in them would undo the bounds.
    """
    assert plan.effect_bounds is not None
    x, rows = panel.blocks["propensity"].values[:, fit.kept], np.flatnonzero(mask)
    d, unit = treatment(panel)[0][rows], panel.unit.select(rows)
    weights = None if panel.weights is None else panel.weights[rows]
    total, offset = fit.index - x[fitted] @ fit.params, np.zeros(len(panel))
    if "time" in panel.roles:
        factors = [panel.unit.select(fitted), panel.periods.select(fitted)]
        by_period = np.zeros(panel.periods.size)
        by_period[panel.periods.any(fitted)] = recover_effects(factors, total)[1]
        offset = panel.periods.expand(by_period)
        offset -= np.average(offset[rows], weights=weights)
    start = np.where(unit.mean(d) > 0.5, np.inf, -np.inf)
    start[unit.codes[np.searchsorted(rows, fitted)]] = total - offset[fitted]
    sign = 2 * d - 1
    index = _bounded_index(
        sign,
        take_rows(x, rows),
        offset[rows],
        unit,
        weights,
        plan,
        fit.params,
        start.clip(*plan.effect_bounds),
    )
    return sign * index


def _bounded_index(
    sign: Array,
    x: Array,
    offset: Array,
    unit: Groups,
    weights: Array | None,
    plan: StructuralPlan,
    slopes: Array,
    effects: Array,
) -> Array:
    """Maximise eq. 5.3 over a0 <= alpha <= a1, by projected Newton steps.

    An effect that presses against its bound is held there for the step.
    """
    assert plan.effect_bounds is not None
    low, high = plan.effect_bounds
    index = offset + x @ slopes + unit.expand(effects)
    llf, target, curvature = likelihood(sign, index, weights, plan.link)
    for _ in range(_STEPS):
        pull = unit.mean(target, curvature)
        free = np.where(pull > 0, effects < high, effects > low)
        pull, means = pull * free, unit.mean(x, curvature) * free[:, None]
        root = np.sqrt(curvature)
        solution = least_squares(
            (x - unit.expand(means)) * root[:, None],
            (target - unit.expand(pull)) * root,
        )
        step = np.zeros(len(slopes))
        step[solution.kept] = solution.params
        for size in 0.5 ** np.arange(_HALVINGS):
            moved = (effects + size * (pull - means @ step)).clip(low, high)
            change = x @ (size * step) + unit.expand(moved - effects)
            trial = likelihood(sign, index + change, weights, plan.link)
            if trial[0] >= llf - 1e-12 * abs(llf):
                break
        effects, index = moved, index + change
        llf, target, curvature = trial
        if size == 1 and np.abs(change).max() < _TOLERANCE:
            return index
    raise IdentificationError(
        f"The propensity model did not converge with effect_bounds=({low:g}, {high:g}). "
        "Choose bounds near the range of the movers' effects, or centre the covariates."
    )
