"""The estimator of `feglm`: a logit, a probit or a Poisson regression."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ....inference.design_matrix import Regression
from ....inference.estimate import Description, Estimate, Sample
from ....inference.event_study import EventStudy
from ....inference.regression import absorbed_treatment, dropped_warning
from ....linalg.groups import Groups, take_rows
from ....panel.data import Panel
from ....solvers import poisson
from ....solvers.binary import fit_binary, varying_rows
from ....solvers.newton import NewtonProblem
from ....solvers.single_index import Maximum, Separation
from ....support.cautions import Caution, Cure, caution
from ....support.errors import ConvergenceWarning, IdentificationError, listing
from ....support.storage import Stored
from ....support.types import Array
from ..bias.options import BiasCorrection
from ..cautions import (
    LARGE_BIAS,
    incidental_note,
    incidental_parameters,
    nickell_warning,
)
from ..estimator import causal_columns
from ..horizons import event_study, first_effect
from .options import conditional_cure, total_offset

#: For each link, the scale on which the coefficients measure the outcome.
SCALES = {"logit": "log-odds", "probit": "probit index", "log": "log of the mean"}
_SEPARATED = "separated: a zero that the model predicts without error"


@dataclass(frozen=True)
class LikelihoodFit(Stored):
    """The statistics of a `feglm` fit that remain after ``remove_data``.

    `llnull` is None only in a result that release 0.1 saved without its data.
    """

    llf: float
    converged: bool
    llnull: float | None = None
    events: EventStudy | None = None


@dataclass(frozen=True)
class FittedIndex(Stored):
    """The linear predictor in the rows used, with the effects and any offset."""

    index: Array


@caution(ConvergenceWarning)
def glm_did_not_converge(model: str, outcome: str, steps: int) -> str:
    """Newton's method stopped before it reached the maximum of the likelihood."""
    return (
        f"The {model} of {outcome!r} did not converge in {steps} Newton steps. "
        "Look for terms that nearly separate it."
    )


def _one_group(rows: int) -> list[Groups]:
    """Return a fixed effect with a single level, which absorbs an intercept."""
    return [Groups(np.zeros(rows, dtype=np.intp), 1)]


def _offset(panel: Panel, rows: Array) -> Array:
    offset = total_offset(panel.columns, {})
    return np.zeros(len(rows)) if offset is None else offset[rows]


def null_likelihood(panel: Panel, rows: Array, link: str) -> float:
    """Return the log-likelihood of these rows with an intercept, and any offset."""
    if link == "log":
        weights, y = panel.mass[rows], panel.y[rows]
        index = poisson.scaled_index(
            y, _offset(panel, rows), _one_group(len(y)), weights
        )
        return poisson.log_likelihood(y, index, weights)
    mass = None if panel.weights is None else panel.weights[rows]
    counts = np.bincount((panel.y == 1)[rows], mass, 2)
    return float(special.xlogy(counts, counts / counts.sum()).sum())


def _with_intercept(
    fit: Maximum, x: Array, offset: Array | float
) -> tuple[Array, Array, Array, Array]:
    """Turn an absorbed constant into a reported intercept.

    The fit's columns are centred at their weighted means, so the Hessian is block diagonal
    in the constant and the slopes. Return the parameters, the centred design with a column
    of ones, its inverse Hessian, and the matrix that maps its coefficients to the parameters.
    """
    mass = fit.curvature.sum()
    transform = np.eye(len(fit.kept) + 1)
    transform[0, 1:] = -(fit.curvature @ x)[fit.kept] / mass
    inverse = np.pad(fit.inverse, (1, 0))
    inverse[0, 0] = 1 / mass
    params = transform @ np.r_[fit.curvature @ (fit.index - offset) / mass, fit.params]
    return params, np.column_stack([np.ones(len(x)), fit.within]), inverse, transform


def _estimand(panel: Panel, link: str, causal: bool) -> str:
    scale, population = SCALES[link], "all rows"
    if panel.effects:
        what = "is ever positive" if link == "log" else "varies"
        population = (
            f"levels of {panel.effects[0].name} in which {panel.outcome} {what}"
        )
    if not causal:
        return (
            f"None: this predicts the {scale} of {panel.outcome}, among {population}."
        )
    return (
        f"The effect of {panel.x.terms[0]} on the {scale} of {panel.outcome}, "
        f"taken to be the same for all, among {population}."
    )


def _informative(panel: Panel, link: str) -> tuple[Array, dict[str, int]]:
    """Mask the rows whose effects are finite, and count the others by reason."""
    if link == "log":
        used, lost = poisson.positive_levels(panel.y, panel.effects)
        fault, no_rows_left = "is always zero", not panel.y.any()
    else:
        used, lost = varying_rows(panel.y, panel.effects)
        fault, no_rows_left = "never varies", not used.any() or np.ptp(panel.y) == 0
    names = [effect.name for effect in panel.effects]
    if no_rows_left and (link == "log" or np.ptp(panel.y) == 0):
        raise IdentificationError(
            f"{panel.outcome!r} {fault}: there are no movers to learn from. Use data in "
            "which it changes."
        )
    if no_rows_left:
        raise IdentificationError(
            f"{panel.outcome!r} {fault} within {listing(names)}: there are no movers to "
            "learn from. Remove an effect, or use data in which it changes."
        )
    reasons = (f"{panel.outcome} {fault} within {name}" for name in names)
    return used, dict(zip(reasons, lost, strict=True))


def _incidental_warning(
    panel: Panel, rows: Array, fit: Maximum, link: str
) -> list[Caution]:
    """Warn if a logit's or probit's slope is likely to be biased by half a standard error.

    The bias is close to the slope over the number of rows for each effect.
    """
    if link == "log":
        return []
    each = len(rows) / fit.absorbed
    mean_weight = 1.0 if panel.weights is None else panel.weights[rows].mean()
    errors = np.sqrt(fit.inverse.diagonal() * mean_weight)
    if not len(biased := fit.kept[np.abs(fit.params) / each > LARGE_BIAS * errors]):
        return []
    correctable = not BiasCorrection("analytical", 0).obstacle(panel, True)
    cure = Cure(bias_correction="analytical") if correctable else None
    names = [panel.x.names[j] for j in biased]
    return [incidental_parameters(names, each, cure, conditional_cure(panel, link))]


def _description(
    panel: Panel, rows: Array, fit: Maximum, link: str, causal: bool
) -> Description:
    model, population = ("Poisson", "not all 0") if link == "log" else (link, "varying")
    about = Description(
        estimand=_estimand(panel, link, causal),
        label=(f"{model} slope", population if panel.effects else "all units"),
        facts={"Link": link, "Log-Likelihood": f"{fit.llf:,.2f}"},
        warnings=dropped_warning(panel.x.names, fit.kept),
    )
    if panel.effects:
        units = np.count_nonzero(panel.unit.any(rows))
        about.facts["Units dropped"] = f"{panel.unit.size - units:,}"
        if link != "log":
            about.notes.append(incidental_note(len(rows), fit.absorbed))
        if causal:
            terms, size = panel.built_from_outcome(panel.x), (len(rows), int(units))
            dynamic = nickell_warning(panel, terms, size, link)
            about.warnings += dynamic or _incidental_warning(panel, rows, fit, link)
    if not fit.converged:
        steps = NewtonProblem.max_steps
        about.warnings.append(glm_did_not_converge(model, panel.outcome, steps))
    return about


def glm_estimate(
    panel: Panel, link: str, causal: bool = True, separation: str = "raise"
) -> Estimate[LikelihoodFit, FittedIndex]:
    """Maximise the likelihood of ``E(y) = F(x'b + effects + offset)``.

    F is the inverse of `link`. Rows in a level whose fixed effect would be infinite carry no
    information on b, and are dropped and counted. If `causal` is false, the model serves
    only to predict, and its first term is not taken as a treatment.

    With ``separation="drop"``, the zeros that a Poisson model can fit exactly are dropped
    too. Their means go to zero as the likelihood rises, so they say nothing about the
    coefficients that remain (Correia, Guimaraes and Zylkin 2019).
    """
    used, dropped = _informative(panel, link)
    while True:
        try:
            return _fit_rows(panel, used, dropped, link, causal and bool(panel.x.names))
        except Separation as error:
            if link != "log" or not len(error.rows):
                raise
            if separation != "drop":
                advice = f"{error} Pass separation='drop' to drop and count them."
                raise IdentificationError(advice) from None
            used[np.flatnonzero(used)[error.rows]] = False
            dropped[_SEPARATED] = dropped.get(_SEPARATED, 0) + len(error.rows)


def _fit_rows(
    panel: Panel, used: Array, dropped: dict[str, int], link: str, causal: bool
) -> Estimate[LikelihoodFit, FittedIndex]:
    """Fit the model of `glm_estimate` on the rows in the mask `used`."""
    x = panel.x
    rows = np.flatnonzero(used)
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    intercept = None if effects else x.intercept
    absorbed = _one_group(len(rows)) if intercept else effects
    values = x.values if len(rows) == len(panel) else take_rows(x.values, rows)
    weights = None if panel.weights is None else panel.weights[rows]
    given = (values, x.names, panel.outcome, absorbed, weights)
    offset: Array | float = 0.0
    if link == "log":
        offset = _offset(panel, rows)
        fit = poisson.fit_poisson(panel.y[rows], *given, offset)
    else:
        fit = fit_binary(panel.y[rows] == 1, *given, link)
    if causal and 0 not in fit.kept and _SEPARATED in dropped:
        raise IdentificationError(
            f"The treatment {x.names[0]!r} has no variation left once the "
            f"{dropped[_SEPARATED]:,} separated rows are dropped: it predicts zeros without "
            "error, so its coefficient is infinite. Use fe, or coarsen the treatment."
        )
    if causal and 0 not in fit.kept:
        raise absorbed_treatment(x.names[0], effects)

    names = [x.names[j] for j in fit.kept]
    params, scores, inverse = fit.params, fit.within, fit.inverse
    transform, levels = np.eye(len(names)), fit.absorbed
    if intercept:
        params, scores, inverse, transform = _with_intercept(fit, values, offset)
        names, levels = [intercept, *names], 0
    regression = Regression(
        design=scores,
        weighted_resid=fit.score,
        weights=fit.curvature,
        inverse=inverse,
        transform=transform,
        bread=transform @ inverse,
        rows=rows,
        effects=tuple(effects),
        absorbed=levels,
        errors="likelihood",
        kept=fit.kept,
    )
    estimate: Estimate = Estimate(
        params=params,
        names=names,
        causal=[],
        influence=regression.influence(),
        sample=Sample(used, dropped, treated=None if causal else rows),
        about=_description(panel, rows, fit, link, causal),
        regression=regression,
    )
    events = None
    if causal:
        estimate.causal = causal_columns(panel, estimate)
        events = event_study(panel, estimate)
        estimate.about.headline = first_effect(events)
    llnull = null_likelihood(panel, rows, link)
    record = LikelihoodFit(fit.llf, fit.converged, llnull, events)
    return estimate.with_record(record, FittedIndex(fit.index))
