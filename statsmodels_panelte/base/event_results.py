"""What the results of an event study offer, whichever method made it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from ..inference.aggregation import selected
from ..inference.clusters import Request
from ..inference.covariance_types import BY_CLUSTER, RESAMPLING
from ..inference.estimate import Details, Estimate, Estimator, Stats
from ..inference.event_study import (
    Average,
    EventStudy,
    MeasuredSteps,
    StepRequest,
    StepsFound,
    share_influence,
)
from ..inference.hypotheses import effect_table
from ..inference.ranks import ranked_table
from ..inference.sensitivity import RelativeMagnitudes, Restriction, Smoothness
from ..linalg.least_squares import inverse_root
from ..reporting.drawing import figure_axes
from ..reporting.event_plots import Curve, draw_event_study, draw_sensitivity
from ..reporting.tables import figure
from ..support.cautions import caution, warn
from ..support.errors import (
    IdentificationError,
    IdentificationWarning,
    PanelDataError,
    counted,
    listing,
    show,
)
from ..support.options import choice, flag, inapplicable, integer, number
from ..support.types import Array
from .out_of_core import OutOfCore
from .results import PanelResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BOUNDS = (0.0, 0.5, 1.0, 1.5, 2.0)

#: The kinds of plot that draw `sensitivity`, each with its kind of bound.
SENSITIVITY_PLOTS = {"sensitivity": "relative", "smoothness": "smoothness"}
#: One event time, or several.
Horizons: TypeAlias = int | Iterable[int] | None
F = TypeVar("F", bound=Callable[..., Any])


@caution(IdentificationWarning)
def steps_need_the_data() -> str:
    """The earlier steps could not be measured on each horizon's own units."""
    return (
        "The data were removed before the earlier steps could be measured on each "
        "horizon's own switchers and controls, so these bounds use the placebos, which "
        "compare other units. They may be too narrow. Fit the model again."
    )


def _alpha_by_position(position: int) -> Callable[[F], F]:
    """Read a fraction at this position as `alpha`, which stood there in release 0.2."""

    def decorate(method: F) -> F:
        @functools.wraps(method)
        def call(self: object, *args: Any, **kwargs: Any) -> Any:
            if len(args) == position + 1 and isinstance(args[-1], float | np.floating):
                return method(self, *args[:-1], alpha=args[-1], **kwargs)
            return method(self, *args, **kwargs)

        return cast("F", call)

    return decorate


def _read_horizons(horizons: Horizons, study: EventStudy) -> list[int] | None:
    """Return the event times to average over, in order; None for all from 0 on."""
    if horizons is None:
        return None
    several = isinstance(horizons, Iterable) and not isinstance(horizons, str)
    listed = cast("Iterable[object]", horizons) if several else [horizons]
    chosen = sorted({integer("horizons", time) for time in listed})
    for level in filter(study.after, study.levels):
        known = [h.time for h in study.after(level).values()]
        if not chosen or not {*chosen} <= {*known}:
            raise PanelDataError(
                f"`horizons` must list some of the event times from 0 on, which are "
                f"{listing(known, 12)}{level and f' for {level}'}; got {show(chosen)}."
            )
    return chosen


def _read_bounds(bounds: ArrayLike | None) -> list[float]:
    if bounds is None:
        return []
    listed = np.ravel(np.array(bounds, dtype=object))
    if not len(listed):
        raise PanelDataError(
            f"`bounds` must list some numbers, such as [0, 0.5, 1]; got {show(bounds)}."
        )
    return [number("bounds", bound, 0) for bound in listed]


class EventStudyResults(PanelResults[Stats, Details]):
    """Results that may be an event study.

    A method supplies `_event_study`, and `_switchers_by_unit` if its horizons can
    rest on different switchers. If their switchers or controls can differ from those of
    the placebos, it also supplies `_steps_estimator`.
    """

    #: How to ask this method for an event study, and for one with placebos.
    _event_cure: ClassVar[str]
    _placebo_cure: ClassVar[str]
    #: `Average.joint` by level. It is kept, so that it outlives the data.
    _joint: dict[str, Array] | None = None
    #: By level, the steps for the average over all horizons, kept for the same reason.
    _steps: dict[str, MeasuredSteps] | None = None
    #: The result of `_switcher_counts`, kept for the same reason.
    _counted: dict[str, int] | None = None

    @property
    def _event_study(self) -> EventStudy | None:
        """The horizons, or None if this fit has none. It must not need the data."""
        return None

    @property
    def _effects_on(self) -> str:
        """What the effects are on, for a picture's axis."""
        return self.model.endog_names

    def _switchers_by_unit(self, names: list[str]) -> Array | None:
        """Return the weight of each unit's (rows) switches behind these parameters.

        None says that all of them rest on the same switchers.
        """
        return None

    def _switcher_counts(self) -> dict[str, int]:
        """Count the switching units behind each effect, if the method tells them apart."""
        by_effect = self._event_study or self._facts().get("Design") == "did"
        if by_effect and self._counted is None and self._held is not None:
            names, self._counted = [*self._estimate.causal, *self._products], {}
            if (mass := self._switchers_by_unit(names)) is not None:
                counts = (int(np.count_nonzero(column)) for column in mass.T)
                self._counted = dict(zip(names, counts, strict=True))
        return self._counted or {}

    def _steps_estimator(self, request: StepRequest) -> Estimator | None:
        """Return the estimator of the earlier steps, on each horizon's own units.

        `StepRequest` has the formula. The estimate has one causal parameter for each
        step, in their order and under any names. If some cohorts lack a step, or all do
        and it is left out, its ``details`` are a `StepsFound` that says so. Its
        ``about.warnings`` are issued by `sensitivity`, and should count the switchers
        that have no earlier step. Its errors are clustered as the fit's are, with its
        own `correction` if it has one. `stages.switchers.earlier_steps.steps_estimate`
        builds all this for a method that compares switchers with controls.

        None says that the fit's placebos serve, because they rest on the same units as
        the effects. This method must not need the data; the estimator gets the panel.
        """
        return None

    def _events(self, method: str) -> EventStudy:
        if (study := self._event_study) is None:
            raise PanelDataError(f"{method} needs an event study. {self._event_cure}")
        return study

    def _share_influence(self, study: EventStudy, level: str) -> list[Array]:
        """List the clusters' influence on the horizons' shares, if those can vary."""
        names = list(study.after(level))
        if self._request.kind == "placebo":  # its errors are given the treated units
            return []
        if len(names) < 2 or (mass := self._switchers_by_unit(names)) is None:
            return []
        return [share_influence(self._by_cluster(mass))]

    def _cross_product(self, estimates: list[Estimate], shares: list[Array]) -> Array:
        """Return the cross-product of the clusters' influence on all of these."""
        parts = [self._by_cluster(self._influence_by_unit(own)) for own in estimates]
        parts += shares
        return np.block([[first.T @ second for second in parts] for first in parts])

    def _joint_influence(self, study: EventStudy) -> dict[str, Array]:
        if self._joint is None:
            self._joint = {
                level: self._cross_product([self._estimate], shares)
                for level in (study.levels if self._held is not None else ())
                if (shares := self._share_influence(study, level))
            }
        return self._joint

    def _by_cluster(self, by_unit: Array) -> Array:
        """Sum the units' rows by this covariance's clusters, if those hold whole units."""
        panel, request = self._panel, self._request
        if request.kind in BY_CLUSTER and request.ids:
            clusters = request.ids[0].select(panel.rows)
            if panel.unit.nested_in(clusters):
                return clusters.select(panel.unit.first).sum(by_unit)
        return by_unit

    def _influence_by_unit(self, estimate: Estimate) -> Array:
        """Return each unit's influence, with zeros for a unit that was not used."""
        units, rows = self._panel.unit, estimate.influence.rows
        return estimate.influence.by(units if rows is None else units.take(rows))

    def _contrast_df(self, contrast: Array) -> float | None:
        effective_df = self._covariance.effective_df
        return effective_df.of(contrast) if effective_df and self.use_t else self._df

    def _averages(self, method: str) -> dict[str, Average]:
        study, found = self._events(method), {}
        for level in study.levels:
            if not (after := study.after(level)):
                continue
            switchers = np.array([h.switchers for h in after.values()], dtype=float)
            found[level] = Average(
                self.params.to_numpy(),
                self.cov_params_default,
                self.params.index.get_indexer(list(after)),
                switchers / switchers.sum(),
                np.array([h.time + h.beyond - study.reference for h in after.values()]),
                self._joint_influence(study).get(level),
                self._contrast_df,
                placebos=self._covariance.placebos_of(),
            )
        if not found or study.reference >= 0:
            raise PanelDataError(
                f"{method} needs effects from the switch on, measured from a period "
                f"before it. {self._event_cure}"
            )
        return found

    def _chosen_averages(self, horizons: Horizons, weights: str) -> dict[str, Average]:
        """Return each level's average, for the arguments of `average_effect`."""
        averages = self._averages("average_effect()")
        study = self._events("average_effect()")
        chosen = _read_horizons(horizons, study)
        for level, average in averages.items():
            average = average.over(study.among_after(level, chosen))
            averages[level] = (
                average.equally_weighted() if weights == "equal" else average
            )
        return averages

    @_alpha_by_position(0)
    def average_effect(
        self, horizons: Horizons = None, weights: str = "switchers", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Average an event study's effects over horizons 0 and later.

        Parameters
        ----------
        horizons : int or list of int, optional
            The event times to average over, such as ``range(3)``. By default, all from 0 on.
        weights : {"switchers", "equal"}
            By default each horizon is weighted by its switchers, so that every treated
            period that is seen counts equally. The standard error then includes the error
            in those weights. "equal" gives the plain mean over event times.
        alpha : float
            One minus the interval's coverage.

        Returns
        -------
        DataFrame
            One row, with the columns of `effects`; with a moderator, one for each level.

        Notes
        -----
        In the terms of Callaway and Sant'Anna's R package, the two weightings give the
        overall "simple" and "dynamic" effects.
        """
        weights, rows = choice("weights", weights, ("switchers", "equal")), []
        for level, average in self._chosen_averages(horizons, weights).items():
            estimate, error, df = average.less_drift()
            label = [f"average[{level}]" if level else "average"]
            values, cov = np.array([estimate]), np.array([[error**2]])
            row = effect_table(values, cov, label, alpha, df)
            if average.placebos is not None:
                draws = average.placebos[:, average.after] @ average.shares[:, None]
                row = ranked_table(row, draws, alpha)
            rows.append(row)
        return pd.concat(rows)

    def _no_placebos(self, study: EventStudy, method: str) -> PanelDataError:
        reason = f"this fit has none before period {study.reference}"
        if any(h.matched for h in study.horizons.values()):
            reason = "this fit's are on outcomes that were matched on"
        return PanelDataError(
            f"{method} needs placebos, and {reason}. {self._placebo_cure}"
        )

    def pretrend_test(self) -> ContrastResults:
        """Test that all the placebos, the effects before the reference period, are zero.

        Returns
        -------
        ContrastResults
            What `wald_test` gives for them. Placebos on outcomes that were matched on
            are left out, since they pass by construction. If the event times are crossed
            with groups, every group's placebos are tested.

        Notes
        -----
        Passing is weak evidence when the placebos are noisy. `sensitivity` shows how
        much a trend that they cannot rule out would matter.
        """
        study = self._events("pretrend_test()")
        if not study.placebos:
            raise self._no_placebos(study, "pretrend_test()")
        places = self.params.index.get_indexer(study.placebos)
        rank = inverse_root(self.cov_params_default[np.ix_(places, places)]).shape[1]
        if min(rank, self.df_resid_inference) < len(places):
            raise IdentificationError(
                f"There are too few clusters to test {counted(len(places), 'placebo')} "
                "at once. Fit again with fewer periods before the switch."
            )
        return self.wald_test(np.eye(len(self.params))[places])

    def _measure_steps(
        self, study: EventStudy, level: str, chosen: list[int] | None
    ) -> MeasuredSteps | None:
        """Estimate the earlier steps on the units behind the `chosen` horizons."""
        weights, spans = study.drift_weights(level, chosen), study.earlier_steps(level)
        estimator = self._steps_estimator(StepRequest(level, weights, spans))
        if estimator is None:
            return None
        if self._held is None and self._by_unit is None and chosen is None:
            warn(steps_need_the_data())
            return None
        panel, request = self._panel, self._request
        if request.kind in RESAMPLING:  # that would cost a refit for each step and draw
            request = Request("cluster", request.ids)
        elif request.kind not in BY_CLUSTER or not all(
            panel.unit.nested_in(ids.select(panel.rows)) for ids in request.ids
        ):
            request = Request("cluster")
        steps = estimator(panel)
        which = steps.details
        if not isinstance(which, StepsFound):
            which = StepsFound(spans, [True] * len(spans))
        found = self.model._covariance(panel, steps, request, estimator, False)
        steps, found = selected(steps, found, steps.causal)
        df = found.df if found.effective_df is None else found.effective_df.each
        joint = self._cross_product(
            [self._estimate, steps], self._share_influence(study, level)
        )
        df_each = np.broadcast_to(df, len(steps.params)).astype(float)
        return MeasuredSteps(
            steps.params, found.matrix, df_each, joint, *which, steps.about.warnings
        )

    def _own_steps(
        self, study: EventStudy, level: str, chosen: list[int] | None
    ) -> MeasuredSteps | None:
        """Call `_measure_steps`, and remember its answer for all the horizons."""
        if chosen is None and level in (self._steps or {}):
            return (self._steps or {})[level]
        steps = self._measure_steps(study, level, chosen)
        if chosen is None and steps is not None:
            self._steps = {**(self._steps or {}), level: steps}
        return steps

    def _restriction(
        self, kind: str, level: str, average: Average, chosen: list[int] | None
    ) -> Restriction:
        """Return one level's bound on the trend, for the average over `chosen` horizons."""
        study = self._events("sensitivity()")
        if not (spans := study.earlier_steps(level)):
            raise self._no_placebos(study, "sensitivity()")
        among = study.among_after(level, chosen)
        if (measured := self._own_steps(study, level, chosen)) is None:
            average, steps = (
                average.over(among),
                study.steps(level, [*self.params.index]),
            )
            binned = {h.time for h in study.path(level).values() if h.binned}
            exact = [start not in binned for start, _ in spans]
        else:
            for found in measured.warnings:
                warn(found)
            average = average.with_steps(measured, among)
            steps = np.eye(len(average.params))[len(self.params) :]
            spans, exact = measured.steps, measured.complete
        if kind == "relative":
            return RelativeMagnitudes(average, steps)
        # Second differences need steps between single periods, on the same cohorts.
        if not any(exact):
            raise PanelDataError(
                "kind='smoothness' needs a placebo for a single period, and this fit has "
                f"only a binned end. {self._placebo_cure}"
            )
        spans, curvature = list(compress(spans, exact)), study.curvature(level, chosen)
        return Smoothness(average, steps[exact], spans, study.reference, curvature)

    def _sensitivity(
        self,
        bounds: ArrayLike | None,
        alpha: float,
        horizons: Horizons = None,
        kind: str = "relative",
        drawn: bool = False,
    ) -> tuple[dict[str, pd.DataFrame], dict[str, float]]:
        """Return each level's table, and the bound at which it first holds zero.

        If they are to be `drawn`, the default bounds go far enough to show that point.
        """
        study, averages = self._events("sensitivity()"), self._averages("sensitivity()")
        kind = choice("kind", kind, ("relative", "smoothness"))
        alpha = number("alpha", alpha, 0, 1, strict=True)
        chosen, given = _read_horizons(horizons, study), _read_bounds(bounds)
        limits = {
            level: self._restriction(kind, level, average, chosen)
            for level, average in averages.items()
        }
        points = {level: own.breakdown(alpha) for level, own in limits.items()}
        unit = max(own.unit for own in limits.values())
        usual = unit * np.array(_BOUNDS)
        if drawn:
            furthest = max((p for p in points.values() if p < np.inf), default=0)
            last = max(_BOUNDS[-1], np.ceil(1.25 * furthest / unit))
            usual = unit * np.linspace(0, last, 21)
        index = pd.Index(given or usual, name="bound")
        tables = {
            level: pd.DataFrame(
                [own.interval(bound, alpha) for bound in index],
                index,
                ["ci_low", "ci_high"],
            )
            for level, own in limits.items()
        }
        return tables, points

    @_alpha_by_position(1)
    def sensitivity(
        self,
        bounds: ArrayLike | None = None,
        horizons: Horizons = None,
        kind: str = "relative",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Widen the interval of `average_effect` for departures from parallel trends.

        The *gap* is the switchers' mean untreated outcome less their controls', and a
        *step* is its change from one period to the next.

        Parameters
        ----------
        bounds : float or list of float, optional
            Values of M. By default 0, 0.5, 1, 1.5 and 2; for "smoothness", those multiples
            of the last step's standard error, rounded to one digit.
        horizons : int or list of int, optional
            The event times that are averaged, as in `average_effect`.
        kind : {"relative", "smoothness"}
            With "relative", no step from the reference period on is more than M times the
            largest step before it, and zero gives the ordinary interval. With
            "smoothness", no step differs from the one before by more than M, in the units
            of the outcome, and zero extends the earlier trend as a straight line.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            ``ci_low`` and ``ci_high`` by bound. ``attrs["breakdown"]`` is the M at which
            the interval first holds zero. With a moderator, both are by level.

        Notes
        -----
        These are the bounds of Rambachan and Roth (2023). For relative magnitudes the
        interval is the union of the ordinary ones for each earlier step and each sign, so
        it is somewhat wider than theirs. For smoothness it is their fixed-length interval.

        The steps go back as far as the placebos. If the switchers or the controls change
        with the horizon, the steps are measured on each horizon's own, and averaged as
        the effects are; their errors are then clustered, even if the fit resamples.
        """
        tables, points = self._sensitivity(bounds, alpha, horizons, kind)
        table = tables[""] if "" in tables else pd.concat(tables, names=["level"])
        table.attrs["breakdown"] = points.get("", points)
        return table

    def _average_rows(self, alpha: float = 0.05) -> pd.DataFrame | None:
        """Return `average_effect` as rows for a table, or None if the fit has none."""
        study = self._event_study
        if study and study.reference < 0 and any(map(study.after, study.levels)):
            return self.average_effect(alpha=alpha)
        return None

    def _summary_notes(self, alpha: float) -> list[str]:
        """Word the average effect and the pretrend test for the summary."""
        if (study := self._event_study) is None:
            return []
        lines = []
        if (averages := self._average_rows()) is not None:
            for label, row in averages.iterrows():
                lines.append(
                    f"Average effect{str(label).removeprefix('average')} from period 0 "
                    f"on: {figure(row['estimate'])} (std err {figure(row['std_err'])}, "
                    f"p = {row['pvalue']:.3f})."
                )
        if study.placebos:
            try:
                outcome = f"p = {float(self.pretrend_test().pvalue):.3f}."
            except IdentificationError as error:
                outcome = f"none. {error}"
            tested = counted(len(study.placebos), "placebo")
            lines.append(f"Pretrend test of {tested}: {outcome}")
        return lines

    def _with_band(self, alpha: float, band: bool) -> pd.DataFrame:
        """Return `effects`, with a simultaneous band if asked and there are several."""
        table = self.effects(alpha)
        if band and len(table) > 1:
            wide = self.effects(alpha, simultaneous=True)
            table = table.assign(band_low=wide["ci_low"], band_high=wide["ci_high"])
        return table

    def _curves(self, alpha: float, band: bool = True) -> list[Curve]:
        """Return each level's effects by event time, for a picture."""
        study, table = self._events("The picture"), self._with_band(alpha, band)
        curves = []
        for level in study.levels:
            horizons = study.path(level)
            path = pd.DataFrame(map(vars, horizons.values()), list(horizons))
            own = path[["time", "matched", "binned"]].join(table).set_index("time")
            zeros = (study.reference, *study.zeros) if study.one_reference else ()
            curves.append(Curve(level, own, zeros, (study.fitted or {}).get(level, {})))
        return curves

    def _plot_effects(
        self, ax: Axes | None, alpha: float, band: bool | None = None
    ) -> Figure:
        """Draw the event study, by default with a band; or else the effects."""
        band = None if band is None else flag("band", band)
        if (study := self._event_study) is None:
            inapplicable("without an event study", band=band)
            return PanelResults.plot(self, ax, alpha=alpha)
        curves = self._curves(alpha, band is not False)
        canvas, ax = figure_axes(ax)
        draw_event_study(ax, curves, study.treatment, self._effects_on, alpha)
        return canvas

    def _plot_sensitivity(
        self,
        ax: Axes | None,
        alpha: float,
        bounds: ArrayLike | None = None,
        kind: str = "relative",
    ) -> Figure:
        """Draw `sensitivity`; by default, far enough to show where it holds zero."""
        tables, points = self._sensitivity(bounds, alpha, None, kind, drawn=True)
        canvas, ax = figure_axes(ax)
        draw_sensitivity(ax, tables, points, self._effects_on, alpha, kind)
        return canvas

    def _keep_what_needs_data(self) -> None:
        """Compute what `average_effect`, `sensitivity` and `compare` read from the rows."""
        self._switcher_counts()
        if (study := self._event_study) is None:
            return
        self._joint_influence(study)
        for level in study.levels if self._held is not None else ():
            if (
                study.reference < 0
                and study.after(level)
                and study.earlier_steps(level)
            ):
                with suppress(IdentificationError):
                    self._own_steps(study, level, None)

    def _without_rows(self, frame: OutOfCore) -> None:
        self._switcher_counts()
        if (study := self._event_study) is not None:
            self._joint_influence(study)
        super()._without_rows(frame)

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        self._keep_what_needs_data()
        super().remove_data()
