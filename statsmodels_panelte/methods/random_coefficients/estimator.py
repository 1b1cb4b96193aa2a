"""Graham and Powell's (2008) estimator of average partial effects, as sums over units."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference.estimate import Estimate, Sample
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...solvers.gmm_results import ReportedMoments
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from ...support.stepwise import Stepwise, Total
from ...support.types import Array
from . import checks
from .bandwidths import Bandwidth, Determinants, bandwidth_by_rule, is_stayer
from .check_sums import CheckSums
from .cross_validation import cv_curve
from .description import description
from .early_determinants import EarlyDeterminants, early_determinants, settled
from .error_covariance import estimate_error_cov
from .layout import Layout, LayoutSums
from .matrices import UnitMatrices, build_design
from .moments import StackedMoments, StackedSums, TrimmedUnits
from .options import SlopeOptions
from .records import SlopeDetails, SlopeEstimate, SlopeStats
from .remedies import Remedies
from .unit_weights import UnitCovariances, check_variances, estimate_variances


def _weighted_design(
    panel: Panel, layout: Layout, options: SlopeOptions
) -> UnitMatrices:
    """Build the matrices Y, X and W under the model's options.

    An estimated V weights the rows, but the determinants that decide which units are
    movers are computed without it. Estimated variances come first, and then the
    covariance of the errors that are scaled by them.
    """
    given, variances = options.error_cov, panel.columns.get("error_variance")
    cov = given.of(panel) if isinstance(given, UnitCovariances) else given
    known = None if isinstance(cov, str) else cov
    design = first = build_design(panel, layout, known, variances)
    warnings: list[Caution] = []
    if options.error_variance == "estimate":
        plain = design if known is None else build_design(panel, layout, None, None)
        variances = estimate_variances(plain)
        design = build_design(panel, layout, known, variances)
    if isinstance(cov, str):
        estimated, warnings = estimate_error_cov(design)
        design = build_design(panel, layout, estimated, variances)
    if design is first:
        return design
    root_determinant = first.root_determinant * (design.root_determinant > 0)
    return replace(
        design, root_determinant=root_determinant, warnings=first.warnings + warnings
    )


class UnitRows:
    """One partition. It keeps its matrices, so that a frame in memory builds them once."""

    def __init__(self, panel: Panel, options: SlopeOptions, whole: bool) -> None:
        self.panel, self.options, self.whole = panel, options, whole
        self._design: UnitMatrices | None = None
        self._trimmed: TrimmedUnits | None = None

    def layout_sums(self) -> LayoutSums:
        """Return the sums from which the columns and periods are chosen."""
        return LayoutSums.of(self.panel, self.options.intercept == "unit")

    def layout(self, sums: LayoutSums) -> Layout:
        """Choose the columns and periods from some sums. No row is read."""
        options = self.options
        return sums.layout(
            self.panel, options.time_effects, options.intercept == "unit"
        )

    def design(self, layout: Layout) -> UnitMatrices:
        """Arrange the outcome Y and the regressors X and W as a matrix for each unit."""
        if self._design is None:
            self._design = _weighted_design(self.panel, layout, self.options)
        return self._design

    def trimmed(
        self, layout: Layout, bandwidth: float, local_linear: bool
    ) -> TrimmedUnits:
        """Return the movers and the stayers."""
        if self._trimmed is None:
            self._trimmed = TrimmedUnits(self.design(layout), bandwidth, local_linear)
        return self._trimmed


def in_memory(panel: Panel, options: SlopeOptions) -> tuple[UnitRows, Layout]:
    """Choose the columns and periods of a whole panel."""
    rows = UnitRows(panel, options, True)
    checks.check_options(layout := rows.layout(rows.layout_sums()), options)
    return rows, layout


def design_for(panel: Panel, options: SlopeOptions) -> UnitMatrices:
    """Build the matrices Y, X and W of a whole panel."""
    rows, layout = in_memory(panel, options)
    return rows.design(layout)


def choose_bandwidth(
    rows: UnitRows, layout: Layout, units: Determinants | None = None
) -> Bandwidth:
    """Choose h. On Dask, a rule must be given the `units` of all partitions."""
    options, unit = rows.options, rows.panel.unit.name
    if isinstance(options.bandwidth, int | float):
        return Bandwidth(float(options.bandwidth), "given")
    units = units or Determinants.of(rows.design(layout))
    checks.require_movers(layout, unit, np.abs(units.determinant).max(), 0)
    if options.bandwidth == "cv":
        curve = cv_curve(rows.design(layout))
        return Bandwidth(float(curve.idxmin()), "cv", curve)
    return bandwidth_by_rule(units, options)


def unit_rows(design: UnitMatrices) -> Array:
    """Return a row of each unit in use, as a position in the panel that was given."""
    first = design.panel.unit.first
    return first if design.used is None else np.flatnonzero(design.used)[first]


def _error_cov(design: UnitMatrices) -> pd.DataFrame | None:
    """Label V by the periods in use, if all units share it."""
    if design.error_cov is None or design.error_cov.ndim > 2:
        return None
    seen, labels = design.in_use, design.shifts.periods.levels
    return pd.DataFrame(design.error_cov[np.ix_(seen, seen)], labels, labels)


class SolvedMoments(NamedTuple):
    """The solved moments, and the bandwidth under which they were summed."""

    system: StackedMoments
    bandwidth: Bandwidth


@dataclass(frozen=True)
class AverageEffects(Stepwise[Panel, UnitRows, SolvedMoments, Estimate]):
    """Estimate delta, and the average coefficients in a population.

    The movers' average is eq. 17, of which eq. 14 is the case T = p = 2::

        beta^M = sum_i 1{abs(det(X_i)) > h} X_i^-1 (Y_i - W_i delta)
                 / sum_i 1{abs(det(X_i)) > h}

    With T > p, X_i^-1 is replaced by (X_i'V^-1 X_i)^-1 X_i'V^-1 (section 4.2). The
    average over all units is pi beta^S + (1 - pi) beta^M, where pi is the stayers'
    share and beta^S is their local linear estimate (section 5.3).

    One pass chooses the columns and the bandwidth, and a second sums both steps' moments.
    `population` is "movers", "stayers" or "all". `variance_column` is the name of a
    given `error_variance`, which each partition must check.
    """

    options: SlopeOptions
    population: str
    variance_column: str | None = None

    @property
    def _local_linear(self) -> bool:
        return self.options.estimand == "all" or self.population != "movers"

    def prepare(self, data: Panel, whole: bool) -> UnitRows:
        """Hold the rows. Their matrices must wait until the columns are chosen."""
        if self.variance_column is not None and not whole:
            check_variances(data, self.variance_column)
        return UnitRows(data, self.options, whole)

    def solve(self, rows: UnitRows, total: Total[UnitRows]) -> SolvedMoments:
        """Choose the columns and the stayers, and solve the moments."""
        sums, early = total(self._survey)
        layout, unit = rows.layout(sums), rows.panel.unit.name
        checks.check_options(layout, self.options)

        def summed(units: Determinants | None) -> tuple[Bandwidth, StackedSums]:
            chosen = choose_bandwidth(rows, layout, units)
            return chosen, total(partial(self._moment_sums, layout, chosen.value))

        units = settled(early, layout, rows.panel)
        bandwidth, stacked = summed(units)
        if units is not None and np.count_nonzero(units.determinant) != stacked.moving:
            # A partition's own scale had made it take rounding error for movement.
            units = total(lambda part: Determinants.of(part.design(layout)))
            bandwidth, stacked = summed(units)
        checks.require_movers(layout, unit, stacked.largest.values, bandwidth.value)
        return SolvedMoments(
            StackedMoments(layout, stacked, self._local_linear), bandwidth
        )

    def _survey(self, rows: UnitRows) -> tuple[LayoutSums, EarlyDeterminants | None]:
        """Sum what the layout needs, and on Dask what a rule for the bandwidth needs."""
        sums = rows.layout_sums()
        if rows.whole or isinstance(self.options.bandwidth, int | float):
            return sums, None
        try:
            design = rows.design(rows.layout(sums))
        except IdentificationError:  # the partition has no movers
            design = None
        return sums, early_determinants(rows.panel, design)

    def _moment_sums(
        self, layout: Layout, bandwidth: float, rows: UnitRows
    ) -> StackedSums:
        return rows.trimmed(layout, bandwidth, self._local_linear).sums()

    def trimmed(self, rows: UnitRows, state: SolvedMoments) -> TrimmedUnits:
        """Return a partition's movers and stayers under the fitted bandwidth."""
        return rows.trimmed(
            state.system.layout, state.bandwidth.value, self._local_linear
        )

    def estimate(
        self, rows: UnitRows, state: SolvedMoments
    ) -> tuple[Estimate, CheckSums]:
        """Evaluate the moments of a partition's units, which give their influence."""
        system, units = state.system, self.trimmed(rows, state)
        design, stayers, kept = units.design, units.stayers, system.step.kept
        params, gradient = system.reported(system.theta, self.population)
        moments, own = system.by_unit(units, system.theta)
        first = unit_rows(design)
        moving = ~stayers if self.population == "movers" else design.determinant != 0
        # The averages rest on the units that move, and delta on those of the first step.
        averaged = moving & stayers if self.population == "stayers" else moving
        mass = design.shares * np.array(
            [averaged, units.first.contributing | (not len(kept))]
        )
        columns = np.repeat([0, 1], [design.p, len(kept)])
        short = len(rows.panel) - len(design.panel)
        estimate: Estimate = Estimate(
            params=params,
            names=design.names + [design.w_names[j] for j in kept],
            causal=design.slopes,
            influence=Influence(
                scores=moments,
                bread=gradient @ system.bread,
                multiplier=design.shares,
                rows=first,
                per_unit=True,
            ),
            sample=Sample(
                used=design.used,
                dropped={f"unit has fewer than {design.p} rows": short},
                treated=first[moving],
            ),
            correction=TreatedShareCorrection(mass.T, columns),
            details=SlopeDetails(design.determinant, stayers, own),
        )
        return estimate, CheckSums.of(units, system, own)

    def describe(
        self, rows: UnitRows, state: SolvedMoments, result: Estimate, total: CheckSums
    ) -> SlopeEstimate:
        """Check what the data identify, and add the warnings and the statistics."""
        system, bandwidth = state
        layout, kept, s = system.layout, system.step.kept, system.layout.n_shifts
        design = rows.design(
            layout
        )  # only an estimate of V adds to the layout's warnings
        remedies = Remedies(total.units, rows.panel, self.options)
        result.about = description(
            system, bandwidth, self.population, total, remedies, design.warnings
        )
        stats = SlopeStats(
            bandwidth=bandwidth.value,
            stayer_share=float(system.theta[-1]),
            movers=int(np.sum(~is_stayer(total.units.determinant, bandwidth.value))),
            square=layout.square,
            cv=bandwidth.curve,
            columns=layout.columns,
            shifts=[layout.w_names[j] for j in kept[kept < s]],
            common_columns=layout.common_columns[kept[kept >= s] - s],
            error_cov=_error_cov(design),
        )
        return result.with_record(stats, result.details)

    def fitted(
        self, panel: Panel
    ) -> tuple[StackedMoments, TrimmedUnits, SlopeEstimate]:
        """Fit a panel in memory, and also return what other estimates are derived from."""
        rows = self.prepare(panel, True)
        state = self.solve(rows, lambda sums: sums(rows))
        estimate = self.describe(rows, state, *self.estimate(rows, state))
        return state.system, self.trimmed(rows, state), estimate


def reported_moments(panel: Panel, options: SlopeOptions) -> ReportedMoments:
    """Solve the GMM again, and return one moment condition for each reported parameter.

    The conditions are the combinations of the stacked moments that do not depend, to
    first order, on the unknowns that are not reported, such as the stayers' share. That
    share is held at its estimate, which makes them linear.
    """
    system, units, _ = AverageEffects(options, options.estimand).fitted(panel)
    params, gradient = system.reported(system.theta, options.estimand)
    combinations = gradient @ system.bread
    scale = np.linalg.norm(gradient[:, :-1], axis=1)
    back = np.linalg.pinv(gradient[:, :-1] / scale[:, None]) / scale

    def moments(reported: Array) -> Array:
        theta = system.theta + np.r_[back @ (reported - params), 0]
        return system.by_unit(units, theta)[0] @ combinations.T

    eye = np.eye(len(params))
    return ReportedMoments(moments, lambda _: -eye, units.design.panel, eye)
