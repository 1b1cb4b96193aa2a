"""The effects of a staggered treatment by event time, cohort, calendar period or cell."""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import numpy as np
import pandas as pd

from ..inference.aggregation import (
    GROUPINGS,
    EffectGroup,
    GroupedEffects,
    period_label,
    selected,
)
from ..inference.covariance import Covariance
from ..inference.estimate import Details, Estimate, Estimator, Stats
from ..inference.event_study import Average, EventStudy, share_influence
from ..inference.hypotheses import NotAvailable
from ..panel.data import Panel
from ..partitions.errors import NeedsRows
from ..reporting.drawing import figure_axes, label_axes
from ..reporting.event_plots import draw_by_period
from ..reporting.tables import figure
from ..support.errors import PanelDataError, PanelWarning
from ..support.options import choice, flag
from ..support.stepwise import Stepwise
from ..support.storage import Stored
from ..support.types import Array, CovKwds
from .event_results import EventStudyResults, Horizons
from .out_of_core import rows_have_changed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: For each grouping: its name in the summary, what a parameter is, and what the average is.
_WORDING = {
    "event": ("event time", "", ""),
    "cohort": (
        "cohort",
        "Each row averages the effects on the units that switched in one period, over "
        "their periods from the switch on.",
        "of the cohorts, weighted by their sizes",
    ),
    "calendar": (
        "calendar period",
        "Each row averages the effects in one period, over the units that had switched "
        "by then.",
        "of the periods, weighted equally",
    ),
    "cell": (
        "cohort and period",
        "Each row is the effect in one period on the units that switched in one period.",
        "of the cells, weighted by their switchers",
    ),
}


class StaggeredResults(EventStudyResults[Stats, Details]):
    """Results of an event study that is built from cohorts, and so can be regrouped.

    Besides what `EventStudyResults` needs, a method supplies `_grouped_estimator`.
    """

    def _grouped_estimator(self, by: str) -> Estimator:
        """Return the estimator of the effects by "cohort", "calendar" or "cell".

        It goes through the cells behind the fit's horizons 0 and later, and puts each in
        the group ``EffectGroup.of(by, cohort, horizon, level)``. Its estimate has:

        - a causal parameter for each group, named ``group.name(panel)``: the mean of its
          cells, weighted by their switchers. Any other parameters are dropped;
        - each unit's influence, which includes that on those weights. Add each cell's
          part to its group's column as you go, so that no array is units by cells;
        - a `GroupedEffects` as its ``details``.

        `stages.switchers.pooling.grouped_estimate` builds all this from the cells' effects.
        The covariance is then computed as for any estimate, with its `correction` if it
        has one. The bootstrap and the jackknife rerun the estimator, which should simply
        leave out a group that a sample lacks. Event times need no estimator, since they
        are the fit's own parameters.

        If it is a `Stepwise`, a Dask frame is not collected for it. A partition's estimate
        then comes from `GroupedEffects.on_partition`.
        """
        raise TypeError(f"{type(self).__name__} must define _grouped_estimator.")

    def aggregate(self, by: str = "event") -> AggregateResults:
        """Average the effects by event time, by cohort or by period, or list them all.

        Parameters
        ----------
        by : {"event", "cohort", "calendar", "cell"}
            Group by the periods since the switch, placebos included; by the period of the
            switch; by the period of the outcome; or by both of the last two. The last
            three use the fit's horizons from 0 on.

        Returns
        -------
        AggregateResults
            Results with one parameter for each group, in the order of time, and the same
            kind of standard error as this fit.

        Notes
        -----
        These are the aggregates of Callaway and Sant'Anna (2021, section 3). Within a
        group, a cohort's effect in a period is weighted by the switchers behind it.
        """
        by, fit = choice("by", by, GROUPINGS), self._current()
        fit._events("aggregate()")
        if fit._by_unit is not None:
            with suppress(NeedsRows):
                return fit._aggregate_of_frame(by)
        return fit._aggregate(by)

    def _aggregate_of_frame(self, by: str) -> AggregateResults:
        """Aggregate a fit on a Dask frame without collecting it, or raise `NeedsRows`."""
        assert self._frame is not None
        assert self._by_unit is not None
        frame, units = self._frame.get(), copy.copy(self)
        examples = frame.on_examples._panel
        # This copy stands for the fit as it was before it gave up its panel of units.
        units._by_unit, units.model = None, copy.copy(frame.on_examples)
        if by == "event":  # nothing is computed, so the panel only lends its names
            units._held = replace(examples, warnings=self._warnings, notes=self._notes)
            result = units._aggregate(by)
            by_unit = self._by_unit[list(result.params.index)]
        else:
            if not isinstance(estimator := self._grouped_estimator(by), Stepwise):
                raise NeedsRows("the groups' effects are estimated in memory")
            fitted = frame.derived(estimator)
            if fitted.nobs != self.nobs or not self._averages_to(fitted.estimate):
                raise rows_have_changed()
            units._request = replace(self._request, ids=fitted.clusters)
            units.model._held = fitted.panel
            units._held = units.model._panel_for(units._request)
            result = units._aggregate(by, fitted.estimate, examples)
            by_unit = result._influence_without_copy()
        result._stays_with(self, by_unit)
        return result

    def _averages_to(self, grouped: Estimate) -> bool:
        """Tell whether some groups' effects have the same weighted sum as the horizons'."""
        horizons, switchers = (
            self._events("aggregate()").horizons,
            grouped.stats.switchers,
        )
        terms = [
            h.switchers * self.params[n] for n, h in horizons.items() if h.time >= 0
        ]
        other = grouped.params @ [switchers[name] for name in grouped.names]
        return bool(abs(other - sum(terms)) <= 1e-6 * np.abs(terms).sum())

    def _aggregate(
        self, by: str, own: Estimate | None = None, examples: Panel | None = None
    ) -> AggregateResults:
        """Aggregate; for a Dask frame, given the groups' estimate and the example units."""
        study = self._events("aggregate()")
        if by == "event":
            names = [name for level in study.levels for name in study.path(level)]
            estimate, covariance = selected(self._fitted, self._covariance, names)
            return AggregateResults(self, Grouping(by, {}), estimate, covariance)
        estimator = self._grouped_estimator(by)
        ranked = None
        if self._covariance.ranked:
            ranked = self._ranked_for(own := estimator(self._panel), study)
        if own is not None and ranked is not None:
            estimate, covariance = own, ranked
        else:
            estimate, covariance = self._derived(estimator, own)
        found = GroupedEffects.of(estimate)
        names = sorted(
            estimate.causal,
            key=lambda name: (
                study.levels.index(found.groups[name].level),
                *found.groups[name][1:],
            ),
        )
        groups = {name: tuple(found.groups[name]) for name in names}
        grouping = Grouping(by, groups, (examples or self._panel).periods.levels)
        estimate, covariance = selected(estimate, covariance, names)
        return AggregateResults(self, grouping, estimate, covariance, found)

    def _ranked_for(self, aggregate: Estimate, study: EventStudy) -> Covariance | None:
        """Carry this fit's placebos over to an aggregate of a single switch.

        Its periods are the horizons, and its cohort is their mean. Otherwise return None.
        """
        after = self.params.index.get_indexer(list(study.after(study.levels[0])))
        picks = np.eye(len(self.params))[after]
        if len(aggregate.params) == 1:
            picks = picks.mean(axis=0, keepdims=True)
        values = picks @ self.params.to_numpy()
        if len(values) != len(aggregate.params) or not np.allclose(
            values, aggregate.params, atol=0
        ):
            return None
        return replace(
            self._covariance,
            matrix=picks @ self.cov_params_default @ picks.T,
            draws=self._covariance.placebos_of(picks),
        )


@dataclass(eq=False)
class Grouping(Stored):
    """What an aggregate's parameters are. It holds nothing per row or per unit.

    Attributes
    ----------
    by : str
        The argument of ``aggregate``.
    fields : dict
        By the parameter's name, the fields of its `EffectGroup`; empty for "event".
    periods : Index or None
        The labels of the periods' codes.
    """

    by: str
    fields: dict[str, tuple[Any, ...]]
    periods: pd.Index | None = None

    @property
    def by_level(self) -> dict[str, dict[str, EffectGroup]]:
        """The groups in each level of the moderator, by the parameter's name."""
        found: dict[str, dict[str, EffectGroup]] = {}
        for name, fields in self.fields.items():
            group = EffectGroup(*fields)
            found.setdefault(group.level, {})[name] = group
        return found


class AggregateResults(EventStudyResults[None, None]):
    """What ``aggregate`` returns: a fit's effects in groups, as results of their own.

    They have `params`, `cov_params`, `effects`, `t_test`, `summary`, `plot` and `save`,
    as all results do, and go into tables and `compare`.

    `average_effect` weights cohorts by their sizes and calendar periods equally, as
    Callaway and Sant'Anna (2021, eq. 3.11 and 3.12) do. For event times and cells it is
    the fit's own, and only those take ``horizons=``.
    """

    _event_cure = "Call it on the fit itself, or on aggregate('event')."

    def __init__(
        self,
        fit: StaggeredResults,
        grouping: Grouping,
        estimate: Estimate,
        covariance: Covariance,
        found: GroupedEffects | None = None,
    ) -> None:
        self._fit, self._grouping = copy.copy(fit), grouping
        model = copy.copy(fit.model)
        vars(model).pop("data", None)  # statsmodels reads the parameters' names there
        model._names = list(estimate.names)
        about = fit._estimate.about
        about = replace(
            about,
            estimand=f"{about.estimand} {_WORDING[grouping.by][1]}".strip(),
            headline=about.headline if grouping.by == "event" else {},
            warnings=[*about.warnings, *estimate.about.warnings],
        )
        self._derive_from(fit, model, replace(estimate, about=about), covariance)
        #: For cohorts: by level, their shares and `Average.joint`.
        self._cohort_shares: dict[str, tuple[Array, Array]] = {}
        if found is not None:
            if found.cohort_sizes is not None:
                self._weigh_cohorts(found.cohort_sizes)
            about.headline = self._headline(found.switchers)

    def _weigh_cohorts(self, cohort_sizes: dict[str, Array]) -> None:
        """Find the cohorts' shares in each level, and the influence on those shares."""
        for level, groups in self._grouping.by_level.items():
            sizes = np.column_stack([cohort_sizes[name] for name in groups])
            noise = share_influence(self._by_cluster(sizes))
            noise *= self._request.kind != "placebo"  # that takes the cohorts as given
            joint = self._cross_product([self._estimate], [noise])
            self._cohort_shares[level] = sizes.sum(axis=0) / sizes.sum(), joint

    def _derive_from(
        self,
        fit: StaggeredResults,
        model: Any,
        estimate: Estimate,
        covariance: Covariance,
    ) -> None:
        """Set the attributes of all results, keeping the fit's account of its sample."""
        panel = fit._panel
        super().__init__(
            model, panel, estimate, fit._request, covariance, fit.use_t, fit._options
        )
        self.nobs, self.dropped, self.df_resid = fit.nobs, fit.dropped, fit.df_resid
        own = {"Covariance Type": self.cov_type, **covariance.facts}
        self._header = (
            fit._facts() | own | {"Effects by": _WORDING[self._grouping.by][0]}
        )

    def _stays_with(self, fit: StaggeredResults, by_unit: pd.DataFrame) -> None:
        """Give up the panel for the Dask frame of the fit, and keep each unit's influence."""
        self._fit, self._by_unit, self._frame = copy.copy(fit), by_unit, fit._frame
        self.model, self._held = self.model._without_data(), None
        self.model._out_of_core = fit.model._out_of_core
        self._estimate = self._estimate.without_data()
        self._request, self._clusters = fit._request, fit._clusters

    def _collect(self) -> None:
        if self._by_unit is not None:
            self._fit._collect()
            with warnings.catch_warnings():  # they have been issued already
                warnings.simplefilter("ignore", PanelWarning)
                collected = self._fit.aggregate(self._grouping.by)
            for name in ("model", "_held", "_estimate", "_request"):
                setattr(self, name, getattr(collected, name))
            del self._by_unit, self._frame

    def _headline(self, switchers: dict[str, float]) -> dict[str, float]:
        """Return the average effect as weights, for `Comparison.differences`.

        The levels of a moderator are weighted by their switchers.
        """
        weights: dict[str, float] = {}
        for level, groups in self._grouping.by_level.items():
            mass = np.array([switchers[name] for name in groups])
            shares = mass if self._grouping.by == "cell" else np.ones(len(mass))
            shares = self._cohort_shares[level][0] if self._cohort_shares else shares
            shares = shares / shares.sum() * mass.sum() / sum(switchers.values())
            weights.update(zip(groups, shares.tolist(), strict=True))
        return weights

    @property
    def _event_study(self) -> EventStudy | None:
        return self._fit._event_study if self._grouping.by == "event" else None

    @property
    def _effects_on(self) -> str:
        return self._fit._effects_on

    def _switchers_by_unit(self, names: list[str]) -> Array | None:
        by_event = self._grouping.by == "event"
        return self._fit._switchers_by_unit(names) if by_event else None

    def _switcher_counts(self) -> dict[str, int]:
        return self._fit._switcher_counts() if self._grouping.by == "event" else {}

    def _no_placebos(self, study: EventStudy, method: str) -> PanelDataError:
        return self._fit._no_placebos(study, method)

    def _chosen_averages(self, horizons: Horizons, weights: str) -> dict[str, Average]:
        by = self._grouping.by
        if by == "event" or (by == "cell" and weights == "switchers"):
            return self._fit._chosen_averages(horizons, weights)
        if horizons is not None:
            raise PanelDataError(
                f"`horizons` does not apply to this average over effects by "
                f"{_WORDING[by][0]}. {self._event_cure}"
            )
        averages = {}
        for level, groups in self._grouping.by_level.items():
            ones = np.ones(len(groups))
            shares, joint = ones / len(groups), None
            if by == "cohort" and weights == "switchers":
                shares, joint = self._cohort_shares[level]
            averages[level] = Average(
                self.params.to_numpy(),
                self.cov_params_default,
                self.params.index.get_indexer(list(groups)),
                shares,
                ones,
                joint,
                self._contrast_df,
                placebos=self._covariance.placebos_of(),
            )
        return averages

    def _sensitivity(self, *args: Any, **kwargs: Any) -> Any:
        self._events("sensitivity()")
        return self._fit._sensitivity(*args, **kwargs)

    def _average_rows(self, alpha: float = 0.05) -> pd.DataFrame | None:
        if self._grouping.by == "event":
            return self._fit._average_rows(alpha)
        return self.average_effect(alpha=alpha)

    def _keep_what_needs_data(self) -> None:
        """Do nothing, since the fit keeps it."""

    def _summary_notes(self, alpha: float) -> list[str]:
        if self._grouping.by == "event":
            return super()._summary_notes(alpha)
        return [
            f"Average{str(label).removeprefix('average')} "
            f"{_WORDING[self._grouping.by][2]}: {figure(row['estimate'])} (std err "
            f"{figure(row['std_err'])}, p = {row['pvalue']:.3f})."
            for label, row in self.average_effect().iterrows()
        ]

    def get_robustcov_results(
        self,
        cov_type: str = "cluster",
        use_t: bool | None = None,
        cov_kwds: CovKwds = None,
        **kwds: Any,
    ) -> Self:
        """Return the same aggregate with another kind of standard error, as in a fit."""
        fit = self._fit.get_robustcov_results(cov_type, use_t, cov_kwds, **kwds)
        return cast("Self", fit.aggregate(self._grouping.by))

    def _regression(self, member: str) -> NoReturn:
        raise NotAvailable(
            f"`{member}` belongs to a single regression, and an aggregate is not one. Use "
            "cov_params() and influence for its uncertainty."
        )

    def plot(
        self, ax: Axes | None = None, *, alpha: float = 0.05, band: bool = False
    ) -> Figure:
        """Draw the effects against event time, the cohort or the period.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            One minus the coverage.
        band : bool
            Besides the pointwise intervals, shade a band that covers all the effects at once.

        Returns
        -------
        Figure
            Cells are drawn by period, with a colour for each cohort.
        """
        by, periods = self._grouping.by, self._grouping.periods
        if periods is None:
            return self._plot_effects(ax, alpha, band)
        table = self._with_band(alpha, flag("band", band))
        curves: dict[str, dict[str, int | None]] = {}
        for level, groups in self._grouping.by_level.items():
            for name, group in groups.items():
                cohort = (
                    f"Cohort {period_label(periods[group.cohort])}"
                    if by == "cell"
                    else ""
                )
                label = ", ".join(filter(None, [cohort, level]))
                place = group.cohort if by == "cohort" else group.period
                curves.setdefault(label, {})[name] = place
        tables = {
            label: table.loc[list(places)].set_axis(list(places.values()))
            for label, places in curves.items()
        }
        canvas, ax = figure_axes(ax)
        draw_by_period(ax, tables, periods, alpha)
        treatment = self._fit._events("plot()").treatment
        across = f"Period in which {treatment} switched" if by == "cohort" else "Period"
        label_axes(ax, across, f"Effect on {self._effects_on}")
        return canvas

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        self._fit = copy.copy(self._fit)
        self._fit.remove_data()
        super().remove_data()
