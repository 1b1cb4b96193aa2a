"""How a model and its results use a Dask frame: in partitions, or collected."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np

from ..columns.collect import is_dask
from ..inference.clusters import Request
from ..inference.estimate import Estimate, Estimator
from ..inference.request import cluster_columns, read_kind
from ..panel.data import Panel
from ..panel.read import Needs
from ..panel.source import Source
from ..partitions.cautions import frame_changed_between_reads
from ..partitions.errors import FrameChanged, NeedsRows
from ..partitions.fitting import Fitted, fit_partitions
from ..partitions.partitioned import Partitioned, named
from ..solvers.newton import iteration_limit
from ..support.errors import PanelDataError
from ..support.types import CovKwds
from .review import review

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


class _Results(Protocol):
    """What is used here of `PanelResults`, whose file imports this one."""

    nobs: int
    use_t: bool
    params: pd.Series
    _request: Request
    _options: dict[str, Any]

    @property
    def bse(self) -> pd.Series: ...

    def _without_rows(self, frame: OutOfCore) -> None: ...


T = TypeVar("T")
R = TypeVar("R", bound=_Results)
R_co = TypeVar("R_co", bound=_Results, covariant=True)


class _Model(Protocol[R_co]):
    """What is used here of `PanelModel`."""

    _needs: Needs
    _held: Panel | None
    _cov_types: tuple[str, ...]

    @property
    def _panel(self) -> Panel: ...

    def _request(self, cov_type: str, cov_kwds: CovKwds) -> Request: ...

    def _panel_for(self, request: Request) -> Panel: ...

    def _estimator_for(
        self, request: Request, options: dict[str, Any]
    ) -> Estimator: ...

    def _fit(
        self,
        cov_type: str,
        cov_kwds: CovKwds,
        use_t: bool | None,
        unknown: dict[str, object],
        **options: Any,
    ) -> R_co: ...

    def _assembled(
        self,
        panel: Panel,
        estimate: Estimate,
        request: Request,
        use_t: bool | None,
        options: dict[str, Any],
    ) -> R_co: ...


def _agree(first: _Results, second: _Results) -> bool:
    """Tell whether two fits differ by no more than rounding."""
    if not first.params.index.equals(second.params.index):
        return False
    tolerance = 1e-6 * (first.params.abs().max() + np.nan_to_num(first.bse))
    return bool(((first.params - second.params).abs() <= tolerance).all())


def rows_have_changed() -> PanelDataError:
    """A later reading of the frame does not give the fit's estimates."""
    return PanelDataError(
        "The Dask frame no longer holds the rows that were fitted: its files "
        "have changed, or it is drawn anew each time. Fit the model again."
    )


def _build(kind: Callable[..., T], options: dict[str, Any], source: Source) -> T:
    return kind(source, **options)


@dataclass
class OutOfCore(Generic[R]):
    """A model's Dask frame, and the same model on that frame's example units."""

    data: Partitioned
    build: Callable[[Source], _Model[R]]
    on_examples: _Model[R]
    #: For results: the columns that they are clustered by, and the `maxiter` of their fit.
    clusters: Sequence[str] = ()
    maxiter: int | None = None

    @classmethod
    def model(
        cls,
        kind: Any,
        formula: str,
        data: dd.DataFrame,
        arguments: dict[str, Any],
        options: dict[str, Any],
    ) -> Any:
        """Return a model of class `kind` that holds the frame, and none of its rows."""
        options, original = dict(options), data
        for role in [role for role in options if is_dask(options[role], "Series")]:
            data, options[role] = named(data, options[role], role, original)
        texts = [value for value in options.values() if isinstance(value, str)]
        build = partial(_build, kind, options)
        frame = Partitioned(formula, data, **arguments | {"other_formulas": texts})
        on_examples = frame.on_examples(build, attrgetter("_panel"))
        model = on_examples._without_data()
        model._out_of_core = cls(frame, build, on_examples)
        return model

    def collected(self, why: NeedsRows, cov_kwds: CovKwds = None) -> _Model[R]:
        """Return the model in memory, if its columns and those of `cov_kwds` fit there."""
        source = self.data.collected(str(why), cluster_columns(cov_kwds)[0])
        if isinstance(why, FrameChanged):
            source.warnings.append(frame_changed_between_reads())
        return self.build(source)

    def refit(self, results: _Results) -> R:
        """Return the same results from the collected rows, without their warnings."""
        model = self.collected(NeedsRows("this member of the results needs every row"))
        groups = {"groups": list(self.clusters) or None}
        request = model._request("cluster", results._request.options | groups)
        panel, options = model._panel_for(request), results._options
        with iteration_limit(self.maxiter):
            estimate = model._estimator_for(request, options)(panel)
        fit = model._assembled(panel, estimate, request, results.use_t, options)
        if fit.nobs != results.nobs or not _agree(fit, results):
            raise rows_have_changed()
        return fit

    def derived(self, estimator: Estimator) -> Fitted:
        """Run another estimator on the partitions, with the clusters of the results."""
        needs, clusters = self.on_examples._needs, list(self.clusters)
        with iteration_limit(self.maxiter):
            return fit_partitions(self.data, needs, estimator, clusters)

    def fit(
        self,
        cov_type: str,
        cov_kwds: CovKwds,
        use_t: bool | None,
        options: dict[str, Any],
        maxiter: int | None = None,
    ) -> R:
        """Return results that hold a row for each unit, or raise `NeedsRows`."""
        groups, rest = cluster_columns(cov_kwds)
        model = copy.copy(self.on_examples)
        if (
            kind := read_kind(cov_type, model._cov_types, type(model).__name__)
        ) != "cluster":
            raise NeedsRows(f"cov_type={kind!r} is computed from the rows")
        request = model._request(kind, rest)
        data, names = self.data.with_clusters(groups)
        estimator = model._estimator_for(request, options)
        with iteration_limit(maxiter) as stopped:
            fitted = fit_partitions(data, model._needs, estimator, names)
        review(self.on_examples._panel, fitted.estimate, stopped)
        model._held, request = fitted.panel, replace(request, ids=fitted.clusters)
        panel = model._panel_for(request)
        results = model._assembled(panel, fitted.estimate, request, use_t, options)
        results.nobs = fitted.nobs
        results._without_rows(replace(self, data=data, clusters=names, maxiter=maxiter))
        return results
