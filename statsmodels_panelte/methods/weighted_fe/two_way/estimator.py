"""The two-way matching estimator (Imai and Kim 2016, Proposition 6), with covariates."""

import numpy as np

from ....inference.estimate import Estimate
from ....panel.data import Panel
from ....stages.switchers.effects import EffectCounts, EffectFit
from ....stages.switchers.influence import regression_influence
from ....stages.switchers.small_sample import ArmTerms, CoefficientTerms
from ....support.errors import IdentificationError
from ....support.types import Array
from ...fixed_effects.estimator import fixed_effects_estimate
from ..steps import DesignFit, OnePass, fit_each_level
from .rectangles import on_grid, treatment_grids


def _slopes(
    panel: Panel, eligible: Array
) -> tuple[Estimate, Array, list[CoefficientTerms]]:
    """Return the plain two-way regression, and its slopes' influence by unit."""
    plain = fixed_effects_estimate(panel.take(eligible))
    units = panel.unit.take(np.flatnonzero(eligible))
    influence, terms = regression_influence(plain, units, np.arange(units.size))
    return plain, influence[:, 1:], terms[1:]


def _terms(
    panel: Panel, influence: Array, own: Array, multipliers: Array
) -> CoefficientTerms:
    """Split the effect's influence between the movers and the other units.

    `own` is that influence without the part that comes through the slopes, and
    `multipliers` are the coefficients of the outcomes in the effect.
    """
    unit, movers = panel.unit, panel.unit.sum(multipliers, panel.d)
    moves = unit.any((multipliers != 0) & (panel.d == 1)) & panel.movers
    variances, sides = unit.sum(multipliers, multipliers), []
    for side, shares in (
        (moves, movers.clip(0)),
        (~moves, unit.sum(np.abs(multipliers))),
    ):
        shares = shares * side / ((shares * side).sum() or 1)
        sides.append(ArmTerms.of(influence * side, shares, variances))
    return CoefficientTerms(sides, -own[sides[1].owners])


def twoway_effect(panel: Panel, eligible: Array) -> EffectFit:
    """Average the contrasts tau_it of `rectangles` over the matched rows (Proposition 6).

    With D_it = 1 for the rows that have at least one rectangle::

        effect = sum(D_it * (2 d_it - 1) * tau_it) / sum(D_it)

    Covariates are first removed from the outcome, with the slopes of the plain two-way
    fixed-effects regression.
    """
    both = treatment_grids(panel, eligible)
    total = sum((arm.mass * arm.matched).sum() for _, arm in both)
    if not total:
        cause = (
            "there are no movers"
            if not panel.movers.any()
            else "no period has both treatments among comparable units"
        )
        raise IdentificationError(
            f"No comparison is left: {cause}. Two-way matching needs {panel.treatment!r} to "
            "vary within a unit and within a period; try design='within'."
        )
    names, slopes, warnings = [panel.treatment], np.zeros(0), []
    terms: list[CoefficientTerms] = []
    covariates, slope_influence = (
        np.zeros((len(panel), 0)),
        np.zeros((panel.unit.size, 0)),
    )
    if len(panel.x.names) > 1:
        plain, slope_influence, terms = _slopes(panel, eligible)
        names, slopes, warnings = plain.names, plain.params[1:], plain.about.warnings
        covariates = panel.x.values[:, plain.fitted.kept[1:]]
        covariates = covariates - panel.unit.expand(panel.unit.mean(covariates))
    y = panel.y - panel.unit.expand(panel.unit.mean(panel.y)) - covariates @ slopes
    y = on_grid(panel, y * eligible)
    sums, counts, as_comparison = np.zeros((3, panel.unit.size))
    multipliers, absolute = np.zeros((2, *y.shape))
    for sign, arm in both:
        tau, comparison = arm.contrasts(y)
        sums += sign * (arm.mass * tau).sum(axis=1)
        counts += (arm.mass * arm.matched).sum(axis=1)
        as_comparison += sign * comparison
        coefficients = arm.coefficients(arm.mass)
        multipliers += sign * coefficients
        absolute += np.abs(coefficients)
    effect = sums.sum() / total
    cells = (panel.unit.codes, panel.periods.codes)
    multipliers = multipliers[cells]
    own = (sums - effect * counts + as_comparison) / total
    influence = own - slope_influence @ (multipliers @ covariates) / total
    used = eligible if len(slopes) else absolute[cells] > 0
    matched = int(sum(arm.matched.sum() for _, arm in both))
    return EffectFit(
        np.r_[effect, slopes],
        names,
        np.column_stack([influence, slope_influence]),
        [_terms(panel, influence, own, multipliers / total), *terms],
        used,
        (int(panel.unit.any(used).sum()), len(names)),
        EffectCounts(matched, total),
        multipliers * (2 * panel.d - 1) + 0.0,
        facts={"Rows matched": matched},
        warnings=warnings,
    )


class TwoWayMatching(OnePass[Panel]):
    """The two-way design. It needs the whole panel in memory, so it sums nothing."""

    def prepare(self, data: Panel, whole: bool) -> Panel:
        """Return the panel as it is; this design cannot be given a partition."""
        assert whole
        return data

    def sums(self, rows: Panel, state: None) -> tuple[()]:
        """Return nothing, since this design is estimated from the rows themselves."""
        return ()

    def estimate(self, rows: Panel, state: tuple[()]) -> tuple[DesignFit, tuple[()]]:
        """Estimate the effect in each level of the moderator."""
        return fit_each_level(
            rows, lambda _, eligible: twoway_effect(rows, eligible)
        ), ()
