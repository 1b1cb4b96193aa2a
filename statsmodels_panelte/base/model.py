"""The base of every model."""

from __future__ import annotations

import copy
import inspect
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from ..columns.collect import is_dask
from ..columns.collected import Collected
from ..columns.lookalikes import lookalikes
from ..inference.clustered import Inference
from ..inference.clusters import Request
from ..inference.covariance import Covariance
from ..inference.covariance_types import BY_CLUSTER, CLUSTERED, compute_covariance
from ..inference.design_matrix import Regression
from ..inference.estimate import Estimate, Estimator, Replicator
from ..inference.hypotheses import NotAvailable
from ..inference.request import read_request, with_groups
from ..inference.resampling import Refit
from ..inference.spellings import refuse_foreign_arguments
from ..linalg.groups import Groups
from ..panel.arrays import COMMON_OPTIONS
from ..panel.causes import with_causes_in
from ..panel.data import Panel
from ..panel.mistakes import crossed_clusters
from ..panel.read import Needs, read_panel
from ..panel.source import Source
from ..partitions.cautions import numbers_read_as_categories
from ..partitions.errors import NeedsRows
from ..solvers.newton import iteration_limit
from ..support.cautions import warn
from ..support.clock import clock
from ..support.errors import PanelDataError
from ..support.options import flag, integer, known_options
from ..support.parallel import cores_for
from ..support.storage import Foreign, Stored
from ..support.types import Array, ColumnLike, CovKwds, EvalEnv, FrameLike, State
from .out_of_core import OutOfCore
from .results import PanelResults
from .review import review

R = TypeVar("R", bound=PanelResults)

_ARRAY_ARGUMENTS = ("self", "endog", "exog", "unit", "time", "common")


def _terms_of(panel: Panel | None) -> dict[str, str]:
    """Map each column to its term, where the two have different names."""
    return {
        name: term
        for block in (filter(None, [panel.x, panel.third]) if panel else ())
        for name, term in zip(block.names, block.terms, strict=True)
        if name != term
    }


def _warned(results: R) -> R:
    for caution in results._warnings:
        warn(caution)
    return results


class PanelModel(Stored, Model, Generic[R]):
    """A method bound to its data.

    A subclass checks its options, passes a Source and its `Needs` to
    ``__init__``, and implements `_estimator`.
    """

    _results_class: type[R]
    _title: str
    _assumptions: str
    _cov_types: tuple[str, ...] = CLUSTERED
    _use_t: bool = False
    #: Constructor arguments that a formula replaces.
    _array_only: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _runs_on_partitions(cls, options: dict[str, Any]) -> bool:
        """Tell whether, with these options, the estimator is a `Stepwise` for Dask."""
        return False

    @cached_property
    def _out_of_core(self) -> OutOfCore[R] | None:
        """The Dask frame, until it is collected."""
        pickled = vars(self).pop("_pickled_frame", None)
        return None if pickled is None else pickled.get()

    def _stored_state(self) -> State:
        """Keep the Dask frame in a pickle, though not its rows."""
        state = super()._stored_state()
        if (frame := vars(self).get("_out_of_core")) is not None:
            state["_pickled_frame"] = Foreign(frame, "The Dask frame")
        return state

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(Stored._stored_state(self))
        if "_out_of_core" in vars(self):
            other._out_of_core = self._out_of_core
        return other

    def __init_subclass__(cls) -> None:
        """Give each ``from_formula``, which is also the shortcut, its class's help."""
        super().__init_subclass__()
        if "from_formula" in vars(cls) or not cls.__doc__:
            return
        shared = vars(PanelModel)["from_formula"].__func__

        def from_formula(
            cls: Any, formula: str, data: FrameLike, *args: Any, **kw: Any
        ) -> Any:
            return shared(cls, formula, data, *args, **kw)

        from_formula.__signature__ = inspect.signature(shared)  # type: ignore[attr-defined]
        from_formula.__doc__ = inspect.cleandoc(cls.__doc__).replace(
            "Parameters\n----------\n", "Parameters\n----------\n" + _FORMULA_HELP, 1
        )
        cls.from_formula = classmethod(from_formula)  # type: ignore[assignment]

    def __init__(self, source: Source, needs: Needs) -> None:
        # Model.__init__ only wraps endog and exog, which are built here on demand.
        self._source, self._needs = source, needs
        with clock("Reading", len(source.frame)):
            self._held: Panel | None = read_panel(source, needs)
        self._outcome = self._held.outcome
        self._names = self._columns = list(self._held.x.names)
        self._terms = _terms_of(self._held)
        self.formula = source.formula.text

    def __setstate__(self, saved: tuple[int, State]) -> None:
        super().__setstate__(saved)
        if "_terms" not in vars(self):
            self._terms = _terms_of(self._held)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: FrameLike,
        subset: ArrayLike | None = None,
        *,
        unit: ColumnLike = None,
        time: ColumnLike = None,
        weights: ColumnLike = None,
        missing: str = "drop",
        eval_env: EvalEnv = None,
        **options: Any,
    ) -> Self:
        """Create the model from a formula and a frame."""
        hidden = (*_ARRAY_ARGUMENTS, *cls._array_only)
        own = [p for p in inspect.signature(cls.__init__).parameters if p not in hidden]
        shared = ["unit", "time", "eval_env", *COMMON_OPTIONS[1:]]
        known_options(options, [*own, *shared], cls.__name__)
        arguments: dict[str, Any] = {
            "unit": unit,
            "time": time,
            "weights": weights,
            "subset": subset,
            "missing": missing,
            "eval_env": eval_env,
            "other_formulas": [v for v in options.values() if isinstance(v, str)],
        }
        if is_dask(data):
            try:
                if not cls._runs_on_partitions(options):
                    raise NeedsRows(
                        f"{cls.__name__} with these options needs every row"
                    )
                return OutOfCore.model(cls, formula, data, arguments, options)
            except NeedsRows as why:
                texts = [formula, *arguments.values(), *options.values()]
                source = Source(formula, Collected(data, texts, str(why)), **arguments)
            source.warnings += numbers_read_as_categories(source)
            return cls(source, **options)
        return cls(Source(formula, data, **arguments), **options)

    @property
    def _panel(self) -> Panel:
        if self._out_of_core is not None:
            collected = self._out_of_core.collected(NeedsRows("this needs every row"))
            vars(self).update(vars(collected), _names=self._names, _out_of_core=None)
        if self._held is None:
            raise PanelDataError(
                "This needs the data, which remove_data() deleted. Fit the model again."
            )
        return self._held

    @property
    def endog(self) -> Array | None:
        """The outcome in the rows that were read, in the frame's order."""
        panel = self._panel if self._out_of_core else self._held
        return None if panel is None else panel.y[np.argsort(panel.rows)]

    @property
    def exog(self) -> Array | None:
        """The columns of `exog_names` in the rows that were read, in the frame's order."""
        if (panel := self._panel if self._out_of_core else self._held) is None:
            return None
        columns: dict[str | None, Array] = {panel.x.intercept: np.ones(len(panel))}
        for block in filter(None, [panel.third, panel.x]):
            columns.update(zip(block.names, block.values.T, strict=True))
        if others := [name for name in self._names if name not in columns]:
            raise NotAvailable(
                f"This fit's parameters, such as {others[0]!r}, are not coefficients of "
                "columns, so no `exog` matches `exog_names`. The model before fit() has "
                "the formula's columns."
            )
        values = np.array([columns[name] for name in self._names]).reshape(
            -1, len(panel)
        )
        return values.T[np.argsort(panel.rows)]

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: a prediction needs the fitted effects, which the results hold."""
        raise NotAvailable(
            "A model cannot predict from `params` alone, which leave out the fixed "
            "effects. Call predict() on the results of fe or feglm."
        )

    @cached_property
    def data(self) -> ModelData:
        """The names that statsmodels' tables and tests look up."""
        data = ModelData(np.zeros(0), np.zeros((0, len(self._names))), hasconst=False)
        data.xnames, data.ynames = list(self._names), self._outcome
        return data

    def _estimator(self, **options: Any) -> Estimator:
        """Return the method, with its options and those of ``fit`` fixed."""
        raise TypeError(f"{type(self).__name__} must define _estimator.")

    def _estimator_for(self, request: Request, options: dict[str, Any]) -> Estimator:
        """Return the method as a fit runs it, which may prepare for the errors requested."""
        return self._estimator(**options)

    def _resampling_estimator(
        self, estimate: Estimate, request: Request, options: dict[str, Any]
    ) -> Estimator:
        """Return the method as the bootstrap or the jackknife should rerun it."""
        return self._estimator(**options)

    def _estimate_for(
        self, panel: Panel, estimate: Estimate, request: Request
    ) -> Estimate:
        """Return the estimate with its influence in as much detail as `request` needs."""
        return estimate

    def _regression_for(
        self, panel: Panel, estimate: Estimate, request: Request
    ) -> Regression | None:
        """Return the regression behind the estimate, for a model that runs it on demand."""
        return estimate.regression

    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: CovKwds = None,
        use_t: bool | None = None,
        *,
        cluster: ColumnLike = None,
        **unknown: Any,
    ) -> R:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str
            "cluster" (by unit, unless ``groups`` says otherwise), "cluster-crv2"
            for few or unequal clusters, "cluster-crv3" or "bootstrap". Regressions
            also take "nonrobust", "HC0" to "HC3", "hac-groupsum" and "hac-panel",
            and linear ones "stock-watson" and "dyadic".
        cov_kwds : dict, optional
            ``groups``: a column's name, two names, or an array aligned with the
            frame; ``use_correction``; for the bootstrap, ``reps``, ``rng`` and
            ``n_jobs``; for the "hac" kinds, ``maxlags``; for "dyadic", ``members``.
        use_t : bool, optional
            Whether tests use Student's t. By default they do with "cluster-crv2",
            in the linear regressions, and in the methods for treatment effects.
        cluster : str, list of two str, or array_like, optional
            What to cluster by. It is short for ``cov_kwds={"groups": cluster}``.
        **unknown
            statsmodels' ``maxiter`` sets the most Newton steps of a method that takes
            any. Its ``disp`` is accepted too, though no solver here prints.

        Returns
        -------
        Results
            The method's own results class.
        """
        return self._fit(cov_type, with_groups(cov_kwds, cluster), use_t, unknown)

    def _request(self, cov_type: str, cov_kwds: CovKwds) -> Request:
        name = type(self).__name__
        return read_request(self._source, cov_type, cov_kwds, self._cov_types, name)

    def _panel_for(self, request: Request) -> Panel:
        """Return the panel without the rows that lack a cluster, and with the clusters."""
        panel = self._panel
        if any((ids.codes[panel.rows] < 0).any() for ids in request.ids):
            panel = read_panel(self._source, self._needs, request.ids)
        read = {effect.name for effect in (panel.unit, *panel.effects)}
        alike = [
            lookalikes(i.name, i.levels) for i in request.ids if i.name not in read
        ]
        if any(alike):
            panel = replace(panel, warnings=[*panel.warnings, *filter(None, alike)])
        if request.kind in BY_CLUSTER and request.ids:
            clusters = request.ids[0].select(panel.rows)
            if clusters.size < panel.unit.size and panel.unit.nested_in(clusters):
                return replace(panel, clusters=clusters)
        return panel

    def _covariance(
        self,
        panel: Panel,
        estimate: Estimate,
        request: Request,
        estimator: Estimator,
        own: bool = True,
    ) -> Covariance:
        """Compute a covariance; `own` says that `estimate` is this model's own."""

        def replicator(clusters: Groups) -> Replicator:
            shortcut = estimate.shortcut if own else None
            fast = shortcut and shortcut.replicator(panel, estimate, clusters)
            return fast or Refit(estimator, panel, clusters, estimate.names)

        regression = estimate.regression
        if own and estimate.covariance is None:
            regression = self._regression_for(panel, estimate, request)
        given = Inference(
            panel,
            estimate,
            request,
            replicator,
            regression,
            follows_units=self._needs.time == "lags",
            offered=self._cov_types if own else (),
            placebos=own and hasattr(self._results_class, "placebo_pvalues"),
        )
        covariance = compute_covariance(given)
        if request.kind in BY_CLUSTER and not request.ids:
            covariance.warnings += filter(None, [crossed_clusters(self._source)])
        return covariance

    def _fit(
        self,
        cov_type: str,
        cov_kwds: CovKwds,
        use_t: bool | None,
        unknown: dict[str, object],
        **options: Any,
    ) -> R:
        """Estimate with ``_estimator(**options)``, and refuse `unknown` keywords."""
        unknown = dict(unknown)
        unknown.pop("disp", None)  # no solver prints, so there is nothing to silence
        maxiter = unknown.pop("maxiter", None)
        maxiter = None if maxiter is None else integer("maxiter", maxiter, 1)
        refuse_foreign_arguments(unknown, self._cov_types)
        known_options(
            unknown, ["cov_type", "cov_kwds", "use_t", "cluster", *options], "fit()"
        )
        if (frame := self._out_of_core) is not None:
            try:
                return _warned(frame.fit(cov_type, cov_kwds, use_t, options, maxiter))
            except NeedsRows as why:
                model = frame.collected(why, cov_kwds)
            return model._fit(
                cov_type, cov_kwds, use_t, {"maxiter": maxiter}, **options
            )
        request = self._request(cov_type, cov_kwds)
        panel = self._panel_for(request)
        with (
            clock("Fitting", len(panel)),
            cores_for(*panel.x.values.shape),
            with_causes_in(self._source, panel),
        ):
            with iteration_limit(maxiter) as stopped:
                estimate = self._estimator_for(request, options)(panel)
            review(panel, estimate, stopped)
            return self._results(panel, estimate, request, use_t, options)

    def _results(
        self,
        panel: Panel,
        estimate: Estimate,
        request: Request,
        use_t: bool | None,
        options: dict[str, Any],
    ) -> R:
        """Return what `_assembled` does, and issue its warnings."""
        return _warned(self._assembled(panel, estimate, request, use_t, options))

    def _assembled(
        self,
        panel: Panel,
        estimate: Estimate,
        request: Request,
        use_t: bool | None,
        options: dict[str, Any],
    ) -> R:
        if use_t is None:
            use_t = self._use_t or request.kind == "cluster-crv2"
        use_t = flag("use_t", use_t)
        estimate = self._estimate_for(panel, estimate, request)
        estimator = self._resampling_estimator(estimate, request, options)
        covariance = self._covariance(panel, estimate, request, estimator)
        model = self
        if estimate.names != self._names:
            # statsmodels reads the parameters' names from the model.
            model = copy.copy(self)
            model._names = list(estimate.names)
        return self._results_class(
            model, panel, estimate, request, covariance, use_t, options
        )

    def _without_data(self) -> Self:
        """Return a copy that holds none of the user's rows."""
        model = copy.copy(self)
        model._held, model._source = None, self._source.without_data()
        vars(model).pop("_pickled_frame", None)
        model._out_of_core = None
        return model


_FORMULA_HELP = """\
formula : str
    ``outcome ~ treatment + covariates | effects | third part``. With `data`,
    it stands for `endog`, `exog` and the other arrays below, and `unit`, `time`
    and `weights` may then be names of columns.
data : DataFrame
    A pandas, polars, pyarrow or Dask frame.
eval_env : int or dict, optional
    Where to find the formula's own functions; by default, the caller's scope.
"""
