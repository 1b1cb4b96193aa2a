"""The estimator of `fe` for a formula with instruments."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ....inference.design_matrix import Regression
from ....inference.estimate import Description, Estimate
from ....inference.regression import (
    AbsorbedRegression,
    ProjectedRows,
    RegressionData,
    RegressionState,
    absorbed_treatment,
    within_columns,
)
from ....inference.resampling import LeastSquaresShortcut
from ....linalg.least_squares import LeastSquaresSolution, independent_columns
from ....panel.data import Panel
from ....support.errors import listing
from ....support.types import Array
from ..estimator import FixedEffectsEstimator, LinearFit
from .cautions import collinear_instruments, exogenous_but_derived
from .two_stages import InstrumentColumns, TwoStages, compressed_rows, solve_two_stages


@dataclass(frozen=True, kw_only=True)
class TwoStageFit(LinearFit):
    """The measures of fit, the names of the endogenous columns, and `TwoStages.step`."""

    endogenous: list[str]
    step: float


@dataclass(kw_only=True)
class InstrumentedData(RegressionData):
    """The rows of a 2SLS regression. `x` holds the regressors and then the instruments."""

    columns: InstrumentColumns


def _side_by_side(*parts: Array) -> Array:
    """Join tables into one whose columns are contiguous."""
    joined = np.empty((len(parts[0]), sum(p.shape[1] for p in parts)), order="F")
    return np.concatenate(parts, axis=1, out=joined)


def _combination(x: Array, y: Array, weights: Array) -> Array:
    """Return [x, y] times a vector of weights."""
    total = x @ weights[:-1]
    if weights[-1]:
        total += y if weights[-1] == 1 else weights[-1] * y
    return total


@dataclass
class BothStages:
    """A partition's columns [X, Z] and y without the effects, and the solved stages."""

    rows: ProjectedRows
    state: RegressionState
    stages: TwoStages
    x: Array
    y: Array

    def __post_init__(self) -> None:
        on = self.stages.instruments
        adjacent = on[-1] - on[0] < len(on)  # as usual, and then nothing need be copied
        self.instruments = self.x[:, on[0] : on[-1] + 1] if adjacent else self.x[:, on]

    def _regression(
        self,
        data: RegressionData,
        design: Array,
        resid: Array,
        solution: LeastSquaresSolution,
        means: Array | None,
    ) -> Estimate:
        """Build the estimate of a solved regression, given its `RegressionState.means`."""
        rows = replace(self.rows, data=data, x=design, y=self.y, resid=resid)
        state = replace(self.state, shared_effects=None, solution=solution, means=means)
        return AbsorbedRegression().estimate(rows, state)[0]

    def second_stage(self, width: int) -> Estimate:
        """Return the 2SLS estimate, for a model with this many columns in X.

        The design is Xhat, and the residuals are y - X b, with the actual regressors.
        """
        stages, data = self.stages, self.rows.data
        design = self.x[:, :width].copy(order="F")
        for j in stages.endogenous:
            np.dot(self.instruments, stages.coefficients[:, j], out=design[:, j])
        self.rows.resid = _combination(self.x, self.y, stages.residual)
        data = replace(data, names=data.names[:width])
        estimate = self._regression(
            data, design, self.rows.resid, stages.second, self.state.means
        )
        own = {f.name: getattr(estimate.fitted, f.name) for f in fields(Regression)}
        return replace(estimate, regression=Regression(**own))

    def on_instruments(self, weights: Array) -> Estimate:
        """Regress a weighted sum of the columns [X, Z, y] on all the instruments.

        The estimate's `causal` names the excluded instruments.
        """
        stages, data = self.stages, self.rows.data
        params, on = stages.coefficients @ weights, stages.instruments
        left = weights.copy()
        left[on] -= params
        data = replace(data, names=[data.names[j] for j in on])
        if (means := self.state.means) is not None:
            means = np.append(means[on], means @ weights)
        solution = LeastSquaresSolution(params, stages.inverse, np.arange(len(on)))
        resid = _combination(self.x, self.y, left)
        estimate = self._regression(data, self.instruments, resid, solution, means)
        estimate.causal = list(data.names[-len(stages.excluded) :])
        estimate.shortcut = LeastSquaresShortcut()
        return estimate


def reduced_forms(stages: TwoStages) -> Array:
    """Return in rows the outcomes of the auxiliary regressions, as weights on [X, Z, y].

    First comes the first stage of each endogenous regressor, given the others. With a
    single one, d, the Anderson-Rubin test also needs the residual e, and e - s d. The
    factor s is `TwoStages.step`, which puts the two on one scale.
    """
    weights = stages.unexplained()
    if len(weights) > 1:
        return weights
    residual = stages.residual
    return np.array([weights[0], residual, residual - stages.step * weights[0]])


class TwoStageRegression(AbsorbedRegression):
    """The steps of 2SLS. Its sums are those of least squares on [X, Z]."""

    def solved(self, data: RegressionData, state: RegressionState) -> TwoStages:
        """Solve both stages from the total of the sums."""
        noise, compressed = state.noise, compressed_rows(state)
        assert isinstance(data, InstrumentedData)
        assert noise is not None
        if not len(independent_columns(compressed[:, :1], noise[:1])):
            raise absorbed_treatment(data.names[0], data.effects)
        return solve_two_stages(compressed, noise, data.columns)

    def both_stages(self, rows: ProjectedRows, state: RegressionState) -> BothStages:
        """Solve both stages, and project the effects out of a partition's rows."""
        stages = self.solved(rows.data, state)
        return BothStages(rows, state, stages, *within_columns(rows, state))

    def estimate(
        self, rows: ProjectedRows, state: RegressionState
    ) -> tuple[Estimate, None]:
        """Return the second stage, with the regressions of `reduced_forms`."""
        assert isinstance(rows.data, InstrumentedData)
        columns, both = rows.data.columns, self.both_stages(rows, state)
        width = len(columns.endogenous)
        estimate = both.second_stage(width)
        estimate.auxiliary = tuple(map(both.on_instruments, reduced_forms(both.stages)))
        given = np.arange(width, len(columns.names))
        if lost := columns.named(np.setdiff1d(given, both.stages.excluded)):
            estimate.about.warnings.append(collinear_instruments(lost))
        return estimate, None


class TwoStageEstimator(FixedEffectsEstimator):
    """Two-stage least squares with fixed effects; `endogenous` names terms of `Panel.x`."""

    regression: TwoStageRegression = TwoStageRegression()

    def __init__(self, endogenous: tuple[str, ...]) -> None:
        self.endogenous = endogenous

    def _described(self, panel: Panel) -> Description:
        assert panel.third is not None
        term, instruments = panel.x.terms[0], listing(dict.fromkeys(panel.third.terms))
        if term not in self.endogenous:
            estimand = (
                f"The coefficient of {term}, which is taken as exogenous, with "
                f"{listing(self.endogenous)} instrumented by {instruments}."
            )
            return Description(estimand, ("2SLS", "all units"))
        estimand = (
            f"The effect of {term} on {panel.outcome}. If effects differ, it is a weighted "
            f"average over the rows whose {term} is moved by {instruments}, and some "
            "weights can be negative."
        )
        if len(self.endogenous) > 1 or panel.x.involving_treatment():
            estimand = (
                f"The effect of {term} on {panel.outcome}, with the other regressors held "
                "fixed, taken to be the same for all."
            )
        return Description(estimand, ("2SLS", "compliers"))

    def regression_data(self, panel: Panel, whole: bool) -> InstrumentedData:
        """Set up the regression on the regressors and the instruments together."""
        x, z = panel.x, panel.third
        assert z is not None
        marks = np.array([term in self.endogenous for term in x.terms])
        columns = InstrumentColumns([*x.names, *z.names], [*x.terms, *z.terms], marks)
        own: dict[str, Any] = {
            "y": panel.y.copy(),
            "x": _side_by_side(x.values, z.values),
            "names": columns.names,
            "overwrite": True,
            "about": self._described(panel),
            "columns": columns,
        }
        return InstrumentedData(**vars(super().regression_data(panel, whole)) | own)

    def lagged_outcomes(self, panel: Panel) -> list[str]:
        """Name the covariates and the instruments that are built from the outcome."""
        assert panel.third is not None
        terms = panel.built_from_outcome(panel.x) + panel.built_from_outcome(
            panel.third
        )
        return [term for term in terms if term not in self.endogenous]

    def both_stages(self, panel: Panel) -> BothStages:
        """Solve both stages on a panel in memory."""
        steps = self.regression
        rows = steps.prepare(self.regression_data(panel, True), True)
        return steps.both_stages(rows, steps.solve_in_memory(rows))

    def estimate(self, rows: Any, state: Any) -> tuple[Estimate, Any]:
        """Count as treated the units whose instruments vary, as only they inform the effect."""
        (estimate, sums), panel = super().estimate(rows, state), rows[0]
        if "unit" in panel.roles:
            varies = [panel.unit.varies(z) for z in panel.third.values.T]
            estimate.sample.treated = panel.unit.first[np.any(varies, axis=0)]
        return estimate, sums

    def describe(self, rows: Any, state: Any, result: Estimate, total: Any) -> Estimate:
        """Add the measures of fit, and check the terms that are taken as exogenous."""
        estimate, panel = super().describe(rows, state, result, total), rows[0]
        x = panel.x
        reads = list(zip(x.terms, x.lags, strict=True))
        inside = [lags for term, lags in reads if term in self.endogenous and lags]
        derived = [
            term
            for term, lags in [
                *reads,
                *zip(panel.third.terms, panel.third.lags, strict=True),
            ]
            if term not in self.endogenous and any(own <= lags for own in inside)
        ]
        if derived:
            found = exogenous_but_derived(list(dict.fromkeys(derived)))
            estimate.about.warnings.append(found)
        stages = self.regression.solved(rows[1].data, state.regression)
        names = rows[1].data.columns.named(stages.endogenous)
        record = TwoStageFit(**vars(estimate.stats), endogenous=names, step=stages.step)
        return estimate.with_record(record, None)
