"""The estimator of ``feglm(..., conditional=True)``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ....inference.estimate import Estimate, Sample
from ....inference.influence import Influence
from ....linalg.groups import Groups
from ....linalg.least_squares import inverse_root, least_squares
from ....panel.data import Panel
from ....solvers.conditional_logit import fit_conditional
from ....solvers.newton import NewtonProblem
from ....support.types import Array
from ..cautions import incidental_parameters
from .estimator import GLMEstimator, LikelihoodFit, glm_did_not_converge


@dataclass(frozen=True, kw_only=True)
class ConditionalFit(LikelihoodFit):
    """The statistics of the conditional likelihood, and the slopes' inverse information."""

    inverse: Array


def _design(panel: Panel, plain: Estimate, units: Groups) -> Array:
    """Return the columns and the other effects' dummies, less their units' means."""
    rows, kept = plain.influence.rows, plain.fitted.kept
    columns = [panel.x.values[:, j][rows] for j in kept]
    for effect, role in zip(plain.fitted.effects, panel.roles, strict=True):
        if role != "unit":
            columns += [effect.codes == level for level in range(1, effect.size)]
    x = np.empty((len(units.codes), len(columns)), order="F")
    for column, out in zip(columns, x.T, strict=True):
        np.subtract(column, units.mean(column).repeat(units.counts), out=out)
    return x


def _null_likelihood(y: Array, units: Groups, weights: Array) -> float:
    """Return the log-likelihood if every order of a unit's outcomes is as likely."""
    successes, counts = units.sum(y), units.counts
    orders = -np.log(counts + 1) - special.betaln(successes + 1, counts - successes + 1)
    return float(-weights @ orders)


def conditional_estimate(panel: Panel) -> Estimate[ConditionalFit, None]:
    """Maximise the likelihood of each unit's outcomes, given their sum.

    The unconditional fit comes first. It drops the same rows and columns, has a maximum in
    the same samples, and gives the starting values once it is scaled by (T - 1) / T. Other
    effects than the unit's are estimated as dummies, and are not reported.
    """
    plain = GLMEstimator("logit")(panel)
    rows, slopes = plain.influence.rows, len(plain.names)
    assert rows is not None
    units, y = plain.fitted.effects[panel.roles.index("unit")], panel.y[rows]
    weights = panel.mass[rows][units.first]
    x = _design(panel, plain, units)
    index = plain.details.index * (1 - units.size / len(rows))
    offset = units.expand(units.mean(index))
    start, _, kept = least_squares(x, index - offset)
    x = x if len(kept) == x.shape[1] else x[:, kept]
    point, resid, converged = fit_conditional(y, x, units, weights, start, offset)
    root = inverse_root(point.information, 1e-14)
    bread = root[:slopes] @ root.T
    resid *= units.expand(weights)

    about = plain.about
    about.label, about.notes = ("conditional logit slope", about.label[1]), []
    about.facts["Log-Likelihood"] = f"{point.llf:,.2f}"
    stale = incidental_parameters, glm_did_not_converge
    about.warnings = [found for found in about.warnings if not found.is_a(*stale)]
    if not converged:
        model, steps = "conditional logit", NewtonProblem.max_steps
        about.warnings.append(glm_did_not_converge(model, panel.outcome, steps))
    llnull = _null_likelihood(y, units, weights)
    return Estimate(
        params=point.params[:slopes],
        names=plain.names,
        causal=plain.causal,
        influence=Influence((bread @ x.T).T, None, resid, rows, per_unit=True),
        sample=Sample(
            plain.sample.used,
            plain.sample.dropped,
            regression_size=(len(rows), len(kept)),
        ),
        about=about,
        stats=ConditionalFit(
            point.llf, converged, llnull, plain.stats.events, inverse=bread[:, :slopes]
        ),
    )
