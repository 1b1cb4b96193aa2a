"""Results of a difference in differences."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from ...base.aggregate import StaggeredResults
from ...base.event_results import SENSITIVITY_PLOTS
from ...base.randomization import RandomizationResults
from ...columns.ids import Factor
from ...inference import permutation
from ...inference.estimate import Estimator
from ...inference.event_study import Average, EventStudy, StepRequest, share_influence
from ...inference.histories import TreatmentHistories
from ...stages.switchers.repeats import repeated_rows
from ...support.errors import PanelDataError
from ...support.options import choice, flag, inapplicable
from ...support.types import Array
from .correction import CohortCorrection, SummedCohortCorrection
from .dose_average import DoseAverage
from .estimator import DidCounts, DidDetails, GroupedEstimator
from .options import TWO_PERIOD
from .permutation import AdoptionDates, by_sums, read_dates
from .two_period.earlier_steps import step_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DifferenceInDifferencesResults(
    StaggeredResults[DidCounts, DidDetails],
    RandomizationResults[DidCounts, DidDetails],
):
    """Results of `DifferenceInDifferences`.

    The parameters are the effects by event time, such as ``d[0]`` for the first treated
    period, and before them the placebos. `average_effect` gives one number, and
    `aggregate` the effects by cohort or by period. For a dose, `average_effect` is the
    total effect per unit of dose: the sum of the switchers' effects, over the sum of
    their changes from the first dose.
    """

    _event_cure = "Fit with leads='all'."
    _placebo_cure = (
        "Fit with placebo='all', on data with two or more periods before treatment."
    )

    @property
    def _event_study(self) -> EventStudy:
        return self._stats.study

    def _grouped_estimator(self, by: str) -> Estimator:
        fit = self.model._estimator()
        return GroupedEstimator(fit.options, fit.estimate_cells, by)

    def _steps_estimator(self, request: StepRequest) -> Estimator | None:
        if self.model._design.estimator not in TWO_PERIOD:
            return None
        return partial(
            step_estimates, estimator=self.model._estimator(), request=request
        )

    def _by_unit_of(self, by_score: Array, names: list[str]) -> Array:
        """Sum some parameters' columns of an array with a row for each score, by unit."""
        rows, units = self._estimate.influence.rows, self._panel.unit
        units = units if rows is None else units.take(rows)
        return units.sum(by_score[:, self.params.index.get_indexer(names)])

    def _switchers_by_unit(self, names: list[str]) -> Array:
        correction, horizons = self._fitted.correction, self._stats.study.horizons
        assert isinstance(correction, CohortCorrection)
        mass = self._by_unit_of(correction.treated, names)
        return mass * [horizons[name].switchers for name in names]

    def _switcher_counts(self) -> dict[str, int]:
        """On a Dask frame, use the counts that the partitions have summed."""
        if isinstance(self._estimate.correction, SummedCohortCorrection):
            self._counted = self._stats.treated
        return super()._switcher_counts()

    def _clusters_move_estimates(self) -> bool:
        """The partitions are given the clusters only to sum the errors by them."""
        return False

    def _share_influence(self, study: EventStudy, level: str) -> list[Array]:
        if not self._stats.doses or self._request.kind == "placebo":
            return super()._share_influence(study, level)
        names, details = list(study.after(level)), self._details
        total = sum(self._stats.doses[name] for name in names)
        return [
            self._by_cluster(self._by_unit_of(part, names)) / total
            for part in (details.divisors, details.doses)
            if part is not None
        ]

    def _joint_influence(self, study: EventStudy) -> dict[str, Array]:
        """On a Dask frame, use the cross-products that the partitions have summed.

        A cluster's influence on the horizons' shares is linear in its shares of the treated.
        """
        correction = self._estimate.correction
        if self._joint is None and isinstance(correction, SummedCohortCorrection):
            switchers = np.diag([h.switchers for h in study.horizons.values()])
            self._joint = {}
            for level in study.levels:
                if len(names := list(study.after(level))) > 1:
                    own = switchers[:, self.params.index.get_indexer(names)]
                    both = linalg.block_diag(np.eye(len(own)), share_influence(own))
                    self._joint[level] = both.T @ correction.products.joint @ both
        return super()._joint_influence(study)

    def _averages(self, method: str) -> dict[str, Average]:
        averages = super()._averages(method)
        for level, average in averages.items() if self._stats.doses else ():
            after = self._stats.study.after(level)
            doses = np.array([self._stats.doses[name] for name in after])
            shares = np.array([h.switchers for h in after.values()]) / doses.sum()
            fields = vars(average) | {"shares": shares, "doses": doses / doses.sum()}
            averages[level] = DoseAverage(**fields)
        return averages

    def _restriction(self, kind: str, *args: Any) -> Any:
        if self.model._design.normalized:
            raise PanelDataError(
                "sensitivity() bounds a trend in the outcome, and normalized effects are "
                "each on a scale of their own. Fit without normalized=True, which leaves "
                "average_effect() as it is."
            )
        if self._stats.doses and kind == "smoothness":
            raise PanelDataError(
                "kind='smoothness' bounds the mean of the effects, and for a dose the "
                "average is per unit of dose. Use kind='relative'."
            )
        return super()._restriction(kind, *args)

    def _histories(self, clusters: Factor) -> TreatmentHistories:
        return read_dates(self._panel, clusters)

    def _reestimators(
        self, histories: TreatmentHistories
    ) -> tuple[permutation.Reestimator | None, permutation.Reestimator]:
        panel, options, fast = self._panel, self.model._design, None
        estimator, names = self.model._estimator().parameters, self._estimate.causal
        plain = (
            options.estimator in TWO_PERIOD
            and not (options.eligible or options.normalized or options.balanced)
            and options.panel is not False
            and len(panel.x.names) == 1
            and panel.by is None
            and panel.strata is None
            and len(panel) > panel.unit.size
            and repeated_rows(panel) is None
        )
        if plain and isinstance(histories, AdoptionDates):
            times = [self._stats.study.horizons[name].time for name in names]
            fast = by_sums(histories, options, times)
        return fast, permutation.by_refitting(histories, estimator, names)

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        counts = {"treated units": self._stats.treated}
        if self._stats.controls:
            counts["fewest controls"] = self._stats.controls
        return [pd.DataFrame(counts).rename_axis("Event time")]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "effects",
        alpha: float = 0.05,
        band: bool = False,
    ) -> Figure:
        """Draw the event study, or its sensitivity to departures from parallel trends.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "sensitivity", "smoothness"}
            The last two draw `sensitivity`, with relative bounds or bounds on smoothness.
        alpha : float
            One minus the coverage.
        band : bool
            Besides the pointwise intervals, shade a band that covers all the effects at once.

        Returns
        -------
        Figure
        """
        if choice("kind", kind, ("effects", *SENSITIVITY_PLOTS)) == "effects":
            return self._plot_effects(ax, alpha, flag("band", band))
        inapplicable(f"to kind={kind!r}", band=band or None)
        return self._plot_sensitivity(ax, alpha, kind=SENSITIVITY_PLOTS[kind])
