"""The difference-in-differences model."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ...base.model import PanelModel
from ...columns.collect import is_dask
from ...inference.clusters import Request
from ...inference.covariance_types import CLUSTERED
from ...inference.estimate import Estimate, Estimator
from ...panel.arrays import as_source
from ...panel.data import Panel
from ...partitions.by_unit import UnitPanel
from ...support.types import ColumnLike
from .cohorts import read_cohorts, with_rows_as_units, without_anticipating_controls
from .description import assumptions
from .estimator import DidEstimator
from .options import DEFAULT_PLACEBO, TWO_PERIOD, read_options
from .results import DifferenceInDifferencesResults
from .variants import VARIANTS


class DifferenceInDifferences(PanelModel[DifferenceInDifferencesResults]):
    """Difference in differences, for a policy that units adopt at any dates.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and the treatment followed by the covariates. The treatment may be
        binary or a dose, and may end. In a formula it may also be ``adopted(first)``,
        where `first` holds each unit's first treated period.
    unit, time : array_like
        The index.
    estimator : {"dr", "reg", "ipw", "imputation", "synthetic", "synthetic_control"}
        The default is the doubly robust estimator of Callaway and Sant'Anna (2021).
        "reg" and "ipw" are its regression and its weighting alone, and without covariates
        the three agree. "imputation" (Borusyak, Jaravel and Spiess 2024) uses every
        untreated period. "synthetic" is the synthetic difference in differences of
        Arkhangelsky and others (2021), and "synthetic_control" the classic estimator.
    controls : {"not_yet", "never"}, optional
        Compare with the units that are not yet treated, which is the default, or only with
        the never treated, as the synthetic estimators always do.
    leads : int or "all"
        The last event time that is reported. The first treated period is 0.
    placebo : int or "all"
        Report false effects back to event time ``-placebo``, or as far as the data go.
    balanced : bool
        Keep only the cohorts that are seen at every event time from 0 to `leads`.
    anticipation : int
        The number of periods before treatment that it may already affect. The base period
        is that much earlier, and so is the end of a unit's time as a control.
    panel : bool, optional
        False takes the rows as repeated cross-sections, and True averages the rows of a
        unit and period. By default they are cross-sections if a unit has several rows in
        a period, or if no unit is seen twice.
    eligible : str or array_like, optional
        For a triple difference, a binary column that marks those whom the policy can
        affect. The treatment is then the policy of the unit's state, for both groups.
    normalized : bool
        For doses: divide each effect by the cumulated change in the dose.
    baseline_degree : int, optional
        For doses: compare units with different first doses, and adjust for a polynomial
        of this degree in them. By default only units with the same first dose are compared.
    moderator : str or array_like, optional
        Estimate separately for each value of this column.
    **common
        ``weights``, ``subset`` and ``missing`` ("drop" or "raise").

    Notes
    -----
    The effect on each cohort, the units first treated in one period, is estimated in each
    period. The parameters average those effects by event time, and ``aggregate`` averages
    them in other ways. With ``| state + region:year``, states are compared within regions.

    Standard errors are clustered by unit, and corrected for few treated clusters. An
    effect that rests on one treated cluster gets its error from placebos on the controls.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple
    time periods. Journal of Econometrics 225, 200-230.

    de Chaisemartin, C. and D'Haultfoeuille, X. (2024). Difference-in-differences
    estimators of intertemporal treatment effects. Review of Economics and Statistics.
    """

    _title = "Difference in Differences Results"
    _cov_types = (*CLUSTERED, "placebo")
    _use_t = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        unit: ColumnLike = None,
        time: ColumnLike = None,
        estimator: str = "dr",
        controls: str | None = None,
        leads: int | str = "all",
        placebo: int | str = DEFAULT_PLACEBO,
        balanced: bool = False,
        anticipation: int = 0,
        panel: bool | None = None,
        eligible: ColumnLike = None,
        normalized: bool = False,
        baseline_degree: int | None = None,
        moderator: ColumnLike = None,
        **common: Any,
    ) -> None:
        source = as_source(
            endog, exog, common, unit=unit, time=time, default_effects=("unit", "time")
        )
        self._design = read_options(
            source,
            estimator=estimator,
            controls=controls,
            leads=leads,
            placebo=placebo,
            balanced=balanced,
            anticipation=anticipation,
            panel=panel,
            eligible=source.adopt(eligible, "eligible"),
            normalized=normalized,
            baseline_degree=baseline_degree,
        )
        super().__init__(
            source, self._design.needs(source.adopt(moderator, "moderator"))
        )
        self._assumptions = assumptions(self._design)

    @property
    def _results_class(self) -> type[DifferenceInDifferencesResults]:  # type: ignore[override]
        return VARIANTS[self._design.estimator].results

    @classmethod
    def _runs_on_partitions(cls, options: dict[str, Any]) -> bool:
        columns = (options.get(name) for name in ("moderator", "eligible"))
        return all(isinstance(c, str | None) or is_dask(c, "Series") for c in columns)

    def _estimator(self, **options: Any) -> DidEstimator:
        variant = VARIANTS[self._design.estimator]
        return DidEstimator(self._design, variant.estimate_cells)

    def _resampling_estimator(
        self, estimate: Estimate, request: Request, options: dict[str, Any]
    ) -> Estimator:
        return self._estimator().parameters

    def _splits_groups(self, panel: Panel, request: Request) -> bool:
        """Tell whether the clusters split the groups of repeated cross-sections."""
        return (
            self._design.estimator in TWO_PERIOD
            and not all(
                panel.unit.nested_in(ids.take(panel.rows)) for ids in request.ids
            )
            and read_cohorts(panel, self._design)[0].cross_sections
        )

    def _panel_for(self, request: Request) -> Panel:
        """Drop the controls' rows that anticipate a treatment.

        The rows of cross-sections become the units, if the clusters need that.
        """
        if isinstance(panel := super()._panel_for(request), UnitPanel):
            return panel  # each partition has dropped its own
        panel = without_anticipating_controls(panel, self._design)
        return (
            with_rows_as_units(panel) if self._splits_groups(panel, request) else panel
        )

    def _results(
        self,
        panel: Panel,
        estimate: Estimate,
        request: Request,
        use_t: bool | None,
        options: dict[str, Any],
    ) -> DifferenceInDifferencesResults:
        """Estimate again if other errors need other units, or placebos that were not saved."""
        by_row = not panel.has_units
        if estimate.placebos is None or by_row != self._splits_groups(
            self._panel, request
        ):
            panel = self._panel_for(request)
            estimate = self._estimator()(panel)
        return super()._results(panel, estimate, request, use_t, options)
