"""Results of the synthetic difference in differences, and of the synthetic control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd

from ....base.event_results import SENSITIVITY_PLOTS
from ....inference.aggregation import period_label
from ....inference.event_study import EventStudy
from ....linalg.groups import Groups
from ....reporting.drawing import figure_axes
from ....support.errors import IdentificationError, PanelDataError, listing, show
from ....support.options import choice, flag, inapplicable
from ..results import DifferenceInDifferencesResults
from . import plots
from .estimator import SyntheticCells
from .records import CohortRecord, SyntheticRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SyntheticResults(DifferenceInDifferencesResults):
    """Results of ``did(estimator="synthetic")`` and ``"synthetic_control"``.

    The parameters are the effects by event time. The periods before treatment were used
    to fit the weights, so they are drawn, but are neither parameters nor a test.
    """

    #: `EventStudy.fitted`. It is kept, so that it outlives the data.
    _fitted_gaps: dict[str, dict[int, float]] | None = None

    @property
    def _records(self) -> dict[str, SyntheticRecord]:
        return self._details.records

    @property
    def _event_study(self) -> EventStudy:
        study = super()._event_study
        if self._fitted_gaps is None:
            options, self._fitted_gaps = self.model._design, {}
            for level, record in self._records.items():
                gaps = record.by_event_time([own.gaps for own in record.cohorts])[0]
                times = gaps.index.to_numpy()
                shown = options.reports(times) & (times <= study.reference)
                self._fitted_gaps[level] = gaps[shown].to_dict()
        return replace(study, one_reference=False, fitted=self._fitted_gaps)

    def _no_placebos(self, study: EventStudy, method: str) -> PanelDataError:
        return PanelDataError(
            f"{method} needs placebos, and this fit has none: the weights were fitted to "
            "the periods before treatment. See the fit with plot(kind='paths'), or use "
            "estimator='dr', whose placebos are a test."
        )

    def _sensitivity(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise self._no_placebos(self._event_study, "sensitivity()")

    def _by_cohort(self, column: Callable[[CohortRecord], Any], axis: int = 1) -> Any:
        """Put the cohorts' Series side by side, or with `axis` 0 stack their tables."""
        panel, found = self._panel, {}
        names = [ids.name for ids in (panel.by, panel.strata) if ids is not None]
        for level, record in self._records.items():
            for own in record.cohorts:
                key: list[object] = (
                    [level.removeprefix(f"{names[0]}=")] if level else []
                )
                key += [] if panel.strata is None else [own.stratum]
                cohort = panel.periods.levels[own.cohort]
                found[(*key, cohort) if key else cohort] = column(own)
        return pd.concat(found, axis=axis, names=[*names, "cohort"], sort=bool(axis))

    @property
    def unit_weights(self) -> pd.DataFrame:
        """The weight of each control (rows) in the synthetic control of each cohort.

        A column sums to one. With a moderator or strata, the columns have those levels too.
        """
        table = self._by_cohort(lambda own: pd.Series(own.unit_weights, own.controls))
        return table.fillna(0.0)

    @property
    def time_weights(self) -> pd.DataFrame:
        """The weight of each period before treatment (rows) in each cohort's baseline.

        A column sums to one. For "synthetic_control", which subtracts no baseline, it is zero.
        """
        table = self._by_cohort(
            lambda own: pd.Series(
                own.time_weights, own.periods[: len(own.time_weights)]
            )
        )
        return table.fillna(0.0).set_axis(self._panel.periods.levels[table.index])

    @property
    def paths(self) -> pd.DataFrame:
        """By cohort and period, the mean outcome of the "treated" and its "synthetic" match.

        The synthetic path includes the baseline difference and the covariates' part, so that
        from the start of treatment on, the difference of the two is the effect.
        """
        periods = self._panel.periods.levels
        return self._by_cohort(
            lambda own: pd.DataFrame(
                {"treated": own.observed, "synthetic": own.observed - own.gaps},
                periods[own.periods],
            ),
            axis=0,
        )

    def _chosen(self, cohort: object) -> dict[str, SyntheticRecord]:
        """Return each level's record, with only the `cohort` if one is given."""
        records, periods = self._records, self._panel.periods.levels
        if cohort is None:
            return records
        known = sorted({own.cohort for r in records.values() for own in r.cohorts})
        spelt = {period_label(periods[code]): code for code in known}
        code = next((c for c in known if periods[c] == cohort), spelt.get(str(cohort)))
        if code is None:
            raise PanelDataError(
                f"`cohort` must be the first treated period of some unit, one of "
                f"{listing(periods[known], 12)}; got {show(cohort)}."
            )
        return {
            level: SyntheticRecord(kept)
            for level, record in records.items()
            if (kept := [own for own in record.cohorts if own.cohort == code])
        }

    def _placebo_gaps(self, records: dict[str, SyntheticRecord]) -> list[pd.DataFrame]:
        """Return each level's placebo gaps, as event times by controls."""
        tables = []
        for fit in self.model._estimator(**self._options).levels(self._panel):
            if (record := records.get(fit.level)) is None:
                continue
            shown, gaps = {own.cohort for own in record.cohorts}, []
            for own in cast("SyntheticCells", fit.cells).fits:
                if own.cohort in shown:
                    found = own.placebos(Groups.of(own.controls))
                    gaps.append(
                        np.full((len(fit.sample.cohorts), found.shape[1]), np.nan)
                    )
                    gaps[-1][own.controls] = found
            tables.append(record.by_event_time(gaps).dropna(axis=1, how="all"))
        if not (tables := [table for table in tables if table.shape[1]]):
            raise IdentificationError(
                "Placebos need two or more controls, and there is one. Use kind='paths'."
            )
        return tables

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "effects",
        alpha: float = 0.05,
        band: bool = False,
        cohort: object = None,
    ) -> Figure:
        """Draw the effects, the fit of the synthetic control, its weights, or its placebos.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "paths", "weights", "placebos"}
            The effects by event time, after the fitted periods that ``placebo=`` asked for;
            the outcome of the treated and of their synthetic control; the largest unit
            weights; or the gap between those paths, beside that of each control if it had
            been treated.
        alpha : float
            One minus the coverage of the effects' intervals.
        band : bool
            Besides the pointwise intervals, shade a band that covers all the effects at once.
        cohort : optional
            For the last three kinds, draw only the units first treated in this period.
            By default the cohorts are averaged by event time, weighted as in the effects,
            after moving them to a common level in their last untreated period.

        Returns
        -------
        Figure
        """
        if kind in tuple(SENSITIVITY_PLOTS):
            self._sensitivity()
        if (
            choice("kind", kind, ("effects", "paths", "weights", "placebos"))
            == "effects"
        ):
            inapplicable("to kind='effects'", cohort=cohort)
            return self._plot_effects(ax, alpha, flag("band", band))
        inapplicable(f"to kind={kind!r}", band=band or None)
        records, panel = self._chosen(cohort), self._panel
        every = [own for record in records.values() for own in record.cohorts]
        placebos = self._placebo_gaps(records) if kind == "placebos" else []
        canvas, ax = figure_axes(ax)
        if kind == "weights":
            mass = np.array([own.mass * np.sum(own.event_times >= 0) for own in every])
            weights = [
                pd.Series(share * own.unit_weights, own.controls)
                for own, share in zip(every, mass / mass.sum(), strict=True)
            ]
            plots.draw_weights(ax, pd.concat(weights, axis=1).sum(axis=1))
            return canvas
        tables = {level: record.mean_paths() for level, record in records.items()}
        if kind == "paths":
            plots.draw_paths(ax, tables, panel.outcome)
        else:
            gaps = {level: table["gap"] for level, table in tables.items()}
            plots.draw_placebos(ax, gaps, placebos, panel.outcome)
        dates = {own.cohort for own in every}
        only = dates.pop() if len(dates) == 1 else None
        plots.label_periods(ax, only, panel.periods.levels, panel.treatment)
        return canvas
