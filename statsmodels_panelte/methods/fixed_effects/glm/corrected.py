"""The logit, probit and Poisson regressions with a bias correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....inference.estimate import Estimate
from ....inference.influence import Influence
from ....inference.regression import ProjectedRows, RegressionState, within_columns
from ....panel.data import Panel
from ....solvers.newton import NewtonProblem
from ....solvers.single_index import Maximum
from ....support.cautions import Caution, Cure
from ....support.stepwise import Stepwise, Total
from ....support.types import Array
from ..bias.analytical import (
    LevelInformation,
    curvature_multiplier,
    past_scores,
    score_terms,
)
from ..bias.options import BiasCorrection
from ..bias.split_panel import split_panel_jackknife
from ..cautions import (
    LARGE_BIAS,
    bias_remains,
    incidental_parameters,
    nickell_bias,
    nothing_to_correct,
)
from .concentrated import CommonMaximum, for_each, refit_effects
from .estimator import (
    GLMEstimator,
    GLMState,
    GLMSums,
    glm_did_not_converge,
    over_models,
)
from .likelihood import REGRESSION, IndexModel, solve_regression
from .options import conditional_cure
from .sample import Exclusions, GLMPartition

#: In simulated logits, a correction leaves about this multiple of b / T^2 in a slope b.
_LEFT_IN_SLOPE = {"analytical": 0.3, "jackknife": 5.0}
#: In the coefficient of a lagged outcome, it leaves about this multiple of 1 / T^2.
_LEFT_IN_LAG = {"analytical": 12.0, "jackknife": 6.0}

_Projection: TypeAlias = Callable[[IndexModel], tuple[Maximum, ProjectedRows]]


def used_rows(panel: Panel, estimate: Estimate) -> tuple[Array, Array | None]:
    """Return the outcome and the sampling weights in the rows that a fit used."""
    rows = estimate.influence.rows
    return panel.y[rows], None if panel.weights is None else panel.weights[rows]


def _projected(
    found: CommonMaximum, kept: Array, model: IndexModel
) -> tuple[Maximum, ProjectedRows]:
    """Prepare the regression of the scores on the columns, weighted by the information."""
    fit = found.at(model)
    score, information, *_ = score_terms(model.y, fit.index, model.link)
    if model.weights is not None:
        score, information = score * model.weights, information * model.weights
    fit = replace(fit, score=score, curvature=information)
    return fit, model.regression(score, information, kept)


def _regression_sums(
    project: _Projection, state: RegressionState, model: IndexModel
) -> Any:
    return REGRESSION.sums(project(model)[1], state)


def _reweighted(
    project: _Projection,
    found: CommonMaximum,
    state: RegressionState,
    model: IndexModel,
) -> Maximum:
    """Return a partition's fit, with the columns that `_projected` leaves."""
    fit, rows = project(model)
    within = within_columns(rows, state)[0]
    common = {name: getattr(found, name) for name in ("params", "kept", "inverse")}
    return replace(fit, within=within, absorbed=found.absorbed, **common)


def _with_expected_information(
    model: IndexModel, each: Total[IndexModel], found: CommonMaximum, at: CommonMaximum
) -> CommonMaximum:
    """Project the columns of `found` again, with the expected information `at` an index."""
    project = for_each(model, partial(_projected, at, found.kept))
    state = solve_regression(lambda now: each(partial(_regression_sums, project, now)))
    assert state.solution is not None
    found = replace(found, inverse=state.solution.inverse)
    return replace(found, on_rows=partial(_reweighted, project, found, state))


def _shared_information(
    fit: CommonMaximum, model: IndexModel
) -> list[LevelInformation]:
    """Sum a partition's information on the effects that it shares with the others."""
    terms = score_terms(model.y, fit.at(model).index, model.link)
    return [LevelInformation.of(own, terms, model.weights) for own in model.shared]


def _score_bias(
    found: CommonMaximum,
    exclusions: Exclusions,
    shared: list[LevelInformation],
    lags: int,
    part: GLMPartition,
) -> Array | None:
    """Return a partition's share of the bias in the slopes' score; see `bias.analytical`."""
    model, _, rows, *_ = part.without(exclusions)
    if not len(model):
        return None
    fit = found.at(model)
    terms = score_terms(model.y, fit.index, model.link)
    multiplier = curvature_multiplier(model.effects, terms, model.weights, shared)
    if lags:
        past = past_scores(part.panel, rows, fit.score, fit.curvature, lags)
        multiplier += fit.curvature * past
    return multiplier @ fit.within


class _CorrectedState(NamedTuple):
    """The corrected fit, whether its effects converged, and the jackknife's influence."""

    fit: GLMState
    refitted: bool
    influence: Influence | None


@dataclass(frozen=True)
class CorrectedGLMEstimator(Stepwise[Panel, GLMPartition, _CorrectedState, Estimate]):
    """Correct the slopes, and refit the effects with the slopes held fixed.

    The scores and the expected information are evaluated at that point, as in
    Fernandez-Val and Weidner (2016). The jackknife needs the frame in memory.
    """

    uncorrected: GLMEstimator
    correction: BiasCorrection

    def why_not_partitioned(self, data: Panel) -> str | None:
        """Require what the plain fit does."""
        return self.uncorrected.why_not_partitioned(data)

    def prepare(self, data: Panel, whole: bool) -> GLMPartition:
        """Prepare the plain fit."""
        return self.uncorrected.prepare(data, whole)

    def _analytical(
        self, rows: GLMPartition, total: Total[GLMPartition], plain: GLMState
    ) -> Array:
        """Return the slopes with the correction of `bias.analytical`, at the plain fit."""
        exclusions, _, fit = plain
        model, each = rows.without(exclusions).model, over_models(total, exclusions)
        shared = each(partial(_shared_information, fit)) if model.shared else []
        # For the other links, the observed information is the expected.
        if model.link == "probit":
            fit = _with_expected_information(model, each, fit, fit)
        lags = self.correction.lags or 0
        bias = total(partial(_score_bias, fit, exclusions, shared, lags))
        return fit.params + fit.inverse @ bias

    def solve(self, rows: GLMPartition, total: Total[GLMPartition]) -> _CorrectedState:
        """Fit the plain model, correct its slopes, and refit its effects."""
        panel, uncorrected, influence = rows.panel, self.uncorrected, None
        plain = uncorrected.solve(rows, total)
        uncorrected.require_treatment(panel, plain)
        if self.correction.kind == "jackknife":
            whole, _ = uncorrected.estimate(rows, plain)
            both = uncorrected.link != "log" and "time" in panel.roles
            params, influence = split_panel_jackknife(panel, whole, uncorrected, both)
        else:
            params = self._analytical(rows, total, plain)
        model = rows.without(plain.exclusions).model
        each = over_models(total, plain.exclusions)
        refit = refit_effects(model, each, plain.maximum, params)
        found = replace(plain.maximum, params=params)
        found = _with_expected_information(model, each, found, refit)
        return _CorrectedState(
            plain._replace(maximum=found), refit.converged, influence
        )

    def estimate(
        self, rows: GLMPartition, state: _CorrectedState
    ) -> tuple[Estimate, GLMSums]:
        """Return the estimate at the corrected slopes."""
        estimate, sums = self.uncorrected.estimate(rows, state.fit)
        estimate.influence = state.influence or estimate.influence
        return estimate, sums

    def _remaining(
        self, panel: Panel, state: GLMState, names: list[str], total: GLMSums
    ) -> list[Caution]:
        """Warn if the bias of order 1 / T^2, which no correction removes, may be large."""
        link, kind, fit = self.uncorrected.link, self.correction.kind, state.maximum
        if link == "log" and self.correction.lags == 0:
            return [nothing_to_correct(Cure(bias_lags=1))]
        levels = [*total.own_levels, *(int((rows > 0).sum()) for rows in total.levels)]
        periods, extent = state.counts.used / max(levels), total.extent
        sizes = _LEFT_IN_SLOPE[kind] * np.abs(fit.params) * (link != "log")
        lagged = np.isin(names, list(panel.outcome_lags))
        sizes[lagged] = _LEFT_IN_LAG[kind] * (1.0 if link == "logit" else 0.6)
        errors = np.sqrt(fit.inverse.diagonal() * extent.weight / extent.rows)
        if (sizes / periods**2 <= LARGE_BIAS * errors).all():
            return []
        cure = conditional_cure(
            panel, extent, link, bias_correction=None, bias_lags=None
        )
        return [bias_remains(kind, periods, cure, False)]

    def describe(
        self,
        rows: GLMPartition,
        state: _CorrectedState,
        result: Estimate,
        total: GLMSums,
    ) -> Estimate:
        """Describe the fit, with the warnings of the corrected model for the plain one's."""
        estimate = self.uncorrected.describe(rows, state.fit, result, total)
        about, stale = estimate.about, (incidental_parameters, nickell_bias)
        about.facts["Bias correction"] = self.correction.label
        about.notes = []
        about.warnings = [found for found in about.warnings if not found.is_a(*stale)]
        about.warnings += self._remaining(rows.panel, state.fit, estimate.names, total)
        if not state.refitted:
            estimate.stats = replace(estimate.stats, converged=False)
            outcome, steps = rows.panel.outcome, NewtonProblem.max_steps
            about.warnings.append(glm_did_not_converge("corrected fit", outcome, steps))
        return estimate
