"""Propensity scores with fixed effects: eq. 5.3 of Blackwell and Yamauchi (2021)."""

from dataclasses import dataclass

import numpy as np

from ....inference.regression import dropped_warning
from ....linalg.absorb import Absorber
from ....linalg.groups import Groups, take_rows
from ....panel.data import Panel
from ....solvers.binary import fit_binary
from ....solvers.binary_likelihood import LINKS
from ....solvers.informative import informative_rows
from ....solvers.single_index import Maximum
from ....support.cautions import Caution, caution
from ....support.errors import ConvergenceWarning, IdentificationError, listing
from ....support.types import Array
from ..options import StructuralPlan
from ..windows import treatment
from .bounded_effects import bounded_margins


@caution(ConvergenceWarning)
def propensity_did_not_converge() -> str:
    """Newton's method stopped before it reached the maximum of eq. 5.3."""
    return (
        "In the propensity model: It did not converge. Look for terms that nearly "
        "separate it."
    )


@dataclass
class PropensityScores:
    """The fitted propensity model, on the panel's rows.

    Attributes
    ----------
    margin : ndarray
        The index, with its sign reversed in untreated rows, so that F(margin) is the
        probability of the treatment that the row received. It is infinite where a fixed
        effect alone predicts that treatment, and NaN in rows with a missing term.
    stayers : ndarray
        For each unit, whether its treatment never varies, so that its effect is infinite.
    uniform : ndarray
        For each period, whether all movers have the same treatment in it, so that its
        effect is infinite.
    fitted : ndarray
        The rows that entered the likelihood.
    fit : Maximum
        The maximum of the likelihood.
    effects : list of Groups
        The fixed effects, on the rows `fitted`.
    warnings : list of Caution
        The warnings about this fit.
    """

    margin: Array
    stayers: Array
    uniform: Array
    fitted: Array
    fit: Maximum
    effects: list[Groups]
    warnings: list[Caution]

    def influence(self, panel: Panel, derivative: Array) -> Array:
        """Return each unit's influence on some estimates through the propensity model.

        `derivative` has a column for each estimate, with its derivative in each fitted row's
        index. The influence is the unit's sum of the likelihood's score times the projection of
        ``derivative / curvature`` on the model's terms and fixed effects.
        """
        fit = self.fit
        projection = fit.within @ (fit.inverse @ (fit.within.T @ derivative))
        if self.effects:
            target = derivative / fit.curvature[:, None]
            absorber = Absorber(self.effects, fit.curvature)
            projection += target - absorber.residualize(target[:, 0], target)[1]
        units = Groups(panel.unit.codes[self.fitted], panel.unit.size)
        return units.sum(projection, fit.score)


def _informative_rows(panel: Panel, scored: Array) -> Array:
    """Mask the complete rows whose treatment varies within every fixed effect."""
    d, name = treatment(panel)
    rows = informative_rows(d, panel.effects, scored).used
    if not ((rows & (d == 0)).any() and (rows & (d == 1)).any()):
        names = listing(effect.name for effect in panel.effects)
        raise IdentificationError(
            f"The treatment {name!r} never varies{' within ' + names if names else ''} "
            "in the rows that have the propensity's terms: there are no movers, so no "
            "weights can be estimated. Use data in which it changes."
        )
    return rows


def propensity_scores(
    panel: Panel, plan: StructuralPlan, scored: Array
) -> PropensityScores:
    """Fit the propensity model to the rows in the mask `scored`, by eq. 5.3.

        (beta, alpha) = argmax sum_it D_it log pi_it + (1 - D_it) log(1 - pi_it),

    with pi_it = F(V_it'beta + alpha_i). A unit that never switches has no finite alpha_i.
    `plan.no_variation` chooses among the three remedies of section 5.3: to drop such units,
    to impute their propensity, or to bound the effects.
    """
    (d, name), block = treatment(panel), panel.blocks["propensity"]
    informative = _informative_rows(panel, scored)
    rows = np.flatnonzero(informative)
    treated = (d == 1)[rows]
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    if not effects and block.intercept:
        effects = [Groups(np.zeros(len(rows), dtype=np.intp), 1)]
    weights = None if panel.weights is None else panel.weights[rows]
    x = take_rows(block.values, rows)
    try:
        fit = fit_binary(
            treated,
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
    warnings = dropped_warning(block.names, fit.kept, "propensity")
    if not fit.converged:
        warnings.append(propensity_did_not_converge())

    del x
    margin = np.where(scored, np.inf, np.nan)
    margin[rows] = fit.index * (2 * treated.astype(np.int8) - 1)
    stayers, uniform = (
        np.zeros(panel.unit.size, bool),
        np.zeros(panel.periods.size, bool),
    )
    if "unit" in panel.roles:
        stayers = panel.unit.any(scored) & ~panel.unit.any(informative)
    if "time" in panel.roles:
        uniform = ~panel.periods.any(rows)
    scores = PropensityScores(margin, stayers, uniform, rows, fit, effects, warnings)
    if plan.no_variation != "drop":
        eligible = scored & ~panel.periods.expand(scores.uniform)
        if plan.no_variation == "impute":
            imputed = eligible & panel.unit.expand(scores.stayers)
            margin[imputed] = -LINKS[plan.link][1](plan.impute)
        else:
            margin[eligible] = bounded_margins(panel, plan, fit, rows, eligible)
    return scores
