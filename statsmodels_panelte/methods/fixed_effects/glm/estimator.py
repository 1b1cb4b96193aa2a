"""The estimator of `feglm`: a logit, a probit or a Poisson regression."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ....inference.design_matrix import Regression
from ....inference.estimate import Description, Estimate, Sample
from ....inference.event_study import EventStudy
from ....inference.regression import absorbed_treatment, dropped_warning
from ....panel.data import Panel
from ....partitions.errors import NeedsRows
from ....solvers import poisson
from ....solvers.informative import next_judgement
from ....solvers.newton import NewtonProblem
from ....solvers.single_index import Maximum, Separation
from ....support.cautions import Caution, Cure, caution
from ....support.errors import ConvergenceWarning, IdentificationError
from ....support.stepwise import Stepwise, Total
from ....support.storage import Stored
from ....support.types import Array
from ..bias.options import BiasCorrection
from ..cautions import (
    LARGE_BIAS,
    incidental_note,
    incidental_parameters,
    nickell_warning,
)
from ..estimator import causal_columns, fixed_effects_estimate
from ..horizons import event_study, first_effect, horizon_sums
from .concentrated import (
    CommonMaximum,
    Direction,
    SeparatingDirection,
    find_maximum,
    starting_sums,
)
from .likelihood import IndexModel
from .options import PanelExtent, check_values, conditional_cure
from .sample import Exclusions, GLMPartition, RowCounts

#: For each link, the scale on which the coefficients measure the outcome.
SCALES = {"logit": "log-odds", "probit": "probit index", "log": "log of the mean"}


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


@dataclass(frozen=True)
class _LogOfSum:
    """The logarithm of a sum, whose terms could overflow."""

    value: float

    def __add__(self, other: "_LogOfSum") -> "_LogOfSum":
        return _LogOfSum(np.logaddexp(self.value, other.value))


class NullSums(NamedTuple):
    """The sums behind the likelihood with only an intercept, and any offset.

    They are of the weights a, and of a y. For Poisson there are also those of
    a exp(offset), and of the terms a (y offset - log y!) that lack the intercept.
    """

    weight: float
    outcome: float
    exposure: _LogOfSum | None = None
    rest: float = 0.0

    @classmethod
    def of(
        cls, y: Array, weights: Array | None, link: str, offset: Array | None = None
    ) -> "NullSums":
        """Take from some rows the sums that the likelihood of the null model needs."""
        a = np.ones(len(y)) if weights is None else weights
        weight, outcome = float(a.sum()), float(a @ y)
        if link != "log" or not len(y):
            return cls(weight, outcome)
        exposure, rest = np.log(weight), -a @ special.gammaln(y + 1)
        if offset is not None:
            exposure, rest = special.logsumexp(offset, b=a), rest + a @ (y * offset)
        return cls(weight, outcome, _LogOfSum(exposure), rest)

    @property
    def llf(self) -> float:
        """The log-likelihood at the best intercept."""
        if self.exposure is None:
            counts = np.array([self.outcome, self.weight - self.outcome])
            return float(special.xlogy(counts, counts / self.weight).sum())
        intercept = np.log(self.outcome) - self.exposure.value
        return float(self.rest + self.outcome * (intercept - 1))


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


class GLMState(NamedTuple):
    """The rows to drop, the counts that result, and the maximum on the other rows."""

    exclusions: Exclusions
    counts: RowCounts
    maximum: CommonMaximum


class GLMSums(NamedTuple):
    """The sums behind the likelihoods, the summary's counts and the warnings.

    `units` counts those that are used. For each effect that partitions share, `levels`
    has the rows used at each level. `own_levels` counts the levels of each other effect.
    """

    llf: float
    null: NullSums
    extent: PanelExtent
    units: int
    levels: list[Array]
    own_levels: list[int]
    horizons: Array


def _incidental_warning(
    panel: Panel, state: GLMState, total: GLMSums, link: str
) -> list[Caution]:
    """Warn if a logit's or probit's slope is likely to be biased by half a standard error.

    The bias is close to the slope over the number of rows for each effect.
    """
    if link == "log":
        return []
    fit, rows = state.maximum, state.counts.used
    each = rows / fit.absorbed
    errors = np.sqrt(fit.inverse.diagonal() * total.null.weight / rows)
    if not len(biased := fit.kept[np.abs(fit.params) / each > LARGE_BIAS * errors]):
        return []
    correctable = not BiasCorrection("analytical", 0).obstacle(panel, True)
    cure = Cure(bias_correction="analytical") if correctable else None
    names = [panel.x.names[j] for j in biased]
    exact = conditional_cure(panel, total.extent, link)
    return [incidental_parameters(names, each, cure, exact)]


def _description(
    panel: Panel, state: GLMState, total: GLMSums, link: str, causal: bool
) -> Description:
    model, population = ("Poisson", "not all 0") if link == "log" else (link, "varying")
    fit, rows = state.maximum, state.counts.used
    about = Description(
        estimand=_estimand(panel, link, causal),
        label=(f"{model} slope", population if panel.effects else "all units"),
        facts={"Link": link, "Log-Likelihood": f"{total.llf:,.2f}"},
        warnings=dropped_warning(panel.x.names, fit.kept),
    )
    if panel.effects:
        about.facts["Units dropped"] = f"{total.extent.units - total.units:,}"
        if link != "log":
            about.notes.append(incidental_note(rows, fit.absorbed))
        if causal:
            terms, size = panel.built_from_outcome(panel.x), (rows, total.units)
            dynamic = nickell_warning(panel, terms, size, link)
            about.warnings += dynamic or _incidental_warning(panel, state, total, link)
    if not fit.converged:
        steps = NewtonProblem.max_steps
        about.warnings.append(glm_did_not_converge(model, panel.outcome, steps))
    return about


def over_models(
    total: Total[GLMPartition], exclusions: Exclusions
) -> Total[IndexModel]:
    """Turn passes over partitions into passes over their models, of those that have rows."""

    def on_model(sums: Any, part: GLMPartition) -> Any:
        return sums(model) if len(model := part.without(exclusions).model) else None

    return lambda sums: total(partial(on_model, sums))


@dataclass(frozen=True)
class GLMEstimator(Stepwise[Panel, GLMPartition, GLMState, Estimate]):
    """Maximum likelihood for ``E(y) = F(x'b + effects + offset)``.

    F is the inverse of `link`. Rows in a level whose fixed effect would be infinite carry no
    information on b, and are dropped and counted. If `causal` is false, the model serves
    only to predict, and its first term is not taken as a treatment. `columns` names the
    offset and the exposure, for error messages.

    With ``separation="drop"``, the zeros that a Poisson model can fit exactly are dropped
    too. Their means go to zero as the likelihood rises, so they say nothing about the
    coefficients that remain (Correia, Guimaraes and Zylkin 2019).
    """

    link: str
    causal: bool = True
    separation: str = "raise"
    columns: tuple[tuple[str, str], ...] = ()

    def why_not_partitioned(self, data: Panel) -> str | None:
        """Require a unit effect, and what the linear regression of each step does."""
        if "unit" not in data.roles:
            return "the model has no unit effect"
        return fixed_effects_estimate.why_not_partitioned(data)

    def prepare(self, data: Panel, whole: bool) -> GLMPartition:
        """Check a partition's values, which the model has not seen."""
        if not whole:
            check_values(data, self.link, dict(self.columns))
        return GLMPartition(data, self.link, whole)

    def solve(self, rows: GLMPartition, total: Total[GLMPartition]) -> GLMState:
        """Settle which rows are used, and maximise their likelihood."""
        exclusions, separated_before = Exclusions(), -1
        while True:
            counts, first = total(partial(_counts_and_start, exclusions))
            while judged := next_judgement(counts.tallies, self.link != "log"):
                exclusions = replace(exclusions, judged={**exclusions.judged, **judged})
                counts = total(partial(_counts, exclusions))
            counts.require_movers(rows.panel, self.link)
            if counts.separated == separated_before:
                raise NeedsRows("the partitions do not find the separated rows")
            separated_before = counts.separated
            model, each = rows.without(exclusions).model, over_models(total, exclusions)
            try:
                return GLMState(exclusions, counts, find_maximum(model, each, first))
            except Separation as error:
                separated = *exclusions.separated, self._separated(error, model)
                exclusions = replace(exclusions, separated=separated)

    def _separated(self, error: Separation, model: IndexModel) -> Array | Direction:
        """Return the rows to drop for a separation, or raise it if they may not be."""
        found: Array | Direction = error.rows
        if isinstance(error, SeparatingDirection):
            found = error.direction
        if self.link != "log" or (model.whole and not len(found)):
            raise error
        if self.separation != "drop":
            advice = f"{error} Pass separation='drop' to drop and count them."
            raise IdentificationError(advice) from None
        if not model.whole and (not len(found) or model.effects[0].slopes is not None):
            raise NeedsRows("the separated rows cannot be found partition by partition")
        return found

    def _is_causal(self, panel: Panel) -> bool:
        return self.causal and bool(panel.x.names)

    def require_treatment(self, panel: Panel, state: GLMState) -> None:
        """Refuse a fit that has dropped the treatment as collinear."""
        if not self._is_causal(panel) or 0 in state.maximum.kept:
            return
        if not (separated := state.counts.separated):
            raise absorbed_treatment(panel.treatment, panel.effects)
        raise IdentificationError(
            f"The treatment {panel.treatment!r} has no variation left once the "
            f"{separated:,} separated rows are dropped: it predicts zeros without "
            "error, so its coefficient is infinite. Use fe, or coarsen the treatment."
        )

    def estimate(self, rows: GLMPartition, state: GLMState) -> tuple[Estimate, GLMSums]:
        """Return the estimate with a partition's scores, and that partition's sums."""
        panel, causal = rows.panel, self._is_causal(rows.panel)
        self.require_treatment(panel, state)
        model, used, positions, dropped, _ = rows.without(state.exclusions)
        fit = state.maximum.at(model)
        names = [model.names[j] for j in fit.kept]
        params, scores, inverse = fit.params, fit.within, fit.inverse
        transform, absorbed, effects = np.eye(len(names)), fit.absorbed, model.effects
        if panel.x.intercept and not panel.effects:
            offset = 0.0 if model.offset is None else model.offset
            params, scores, inverse, transform = _with_intercept(fit, model.x, offset)
            names, absorbed, effects = [panel.x.intercept, *names], 0, []
        regression = Regression(
            design=scores,
            weighted_resid=fit.score,
            weights=fit.curvature,
            inverse=inverse,
            transform=transform,
            bread=transform @ inverse,
            rows=positions,
            effects=tuple(effects),
            absorbed=absorbed,
            errors="likelihood",
            kept=fit.kept,
        )
        estimate: Estimate = Estimate(
            params=params,
            names=names,
            causal=[],
            influence=regression.influence(),
            sample=Sample(used, dropped, treated=None if causal else positions),
            details=FittedIndex(fit.index),
            regression=regression,
            within=state.maximum.within,
        )
        if causal:
            estimate.causal = causal_columns(panel, estimate)
        llf, own = fit.llf, len(effects) - len(model.shared)
        if self.link == "log":
            llf = poisson.log_likelihood(model.y, fit.index, model.weights)
        return estimate, GLMSums(
            llf=llf,
            null=NullSums.of(model.y, model.weights, self.link, model.offset),
            extent=PanelExtent.of(panel),
            units=int(np.count_nonzero(panel.unit.any(used))),
            levels=[effect.counts for effect in model.shared],
            own_levels=[effect.size for effect in effects[:own]],
            horizons=horizon_sums(panel, estimate) if causal else np.zeros(0),
        )

    def describe(
        self, rows: GLMPartition, state: GLMState, result: Estimate, total: GLMSums
    ) -> Estimate[LikelihoodFit, FittedIndex]:
        """Add the likelihoods, the event study and the warnings."""
        panel, causal = rows.panel, self._is_causal(rows.panel)
        result.about = _description(panel, state, total, self.link, causal)
        events = event_study(panel, result, total.horizons) if causal else None
        result.about.headline = first_effect(events)
        llf, converged = float(total.llf), state.maximum.converged
        fit = LikelihoodFit(llf, converged, total.null.llf, events)
        return result.with_record(fit, result.details)


def _counts(exclusions: Exclusions, part: GLMPartition) -> RowCounts:
    return part.without(exclusions).counts


def _counts_and_start(
    exclusions: Exclusions, part: GLMPartition
) -> tuple[RowCounts, Any]:
    """Count a partition's rows. Its own fit uses none that the others could drop."""
    found = part.without(exclusions)
    return found.counts, starting_sums(found.model) if len(found.model) else None
