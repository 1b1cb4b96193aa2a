"""Saving and loading results, those of earlier releases included."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from ..columns.collect import TooLarge
from ..inference.clusters import Request
from ..inference.covariance_types import BY_CLUSTER
from ..inference.estimate import Estimate
from ..inference.treated_shares import TreatedShareCorrection
from ..panel.data import Panel
from ..partitions.by_unit import coded
from ..support.cautions import Caution, caution, from_sentences, warn
from ..support.errors import IdentificationError, PanelDataError, PanelDataWarning
from ..support.options import flag
from ..support.storage import (
    Foreign,
    Stored,
    libraries,
    read_pickle,
    write_pickle,
)
from ..support.types import File, State
from .out_of_core import OutOfCore
from .regression_members import RegressionMembers


@caution(PanelDataWarning)
def corrected_since_saving(what: str) -> str:
    """A result comes from a release whose numbers for this model were wrong."""
    return (
        f"This result was saved by an earlier release, whose {what} for "
        "this model have since been corrected. It keeps the numbers that it was "
        "saved with. New covariances and tests use the corrected ones, as does "
        "`results.model.fit()`."
    )


@caution(PanelDataWarning)
def saved_without_data() -> str:
    """A fit on a Dask frame was saved, and its rows do not fit in memory."""
    return (
        "The Dask frame is too large to collect, so the file holds the tables "
        "and tests but no data. Pass remove_data=True to say so."
    )


def _differ(first: pd.Series, second: pd.Series) -> bool:
    return not np.allclose(first, second, rtol=1e-5, atol=0)


class SavedResults(Stored, RegressionMembers):
    """Saving, loading and removing the data.

    A result that an earlier release saved keeps the numbers that it was saved with.
    Anything that is computed afterwards starts from `_current`, which refits it.
    """

    model: Any
    _held: Panel | None
    _estimate: Estimate
    _request: Request
    _options: dict[str, Any]
    _warnings: list[Caution]
    _facts: Callable[..., dict[str, str]]
    #: Whether the numbers were computed by a release with an earlier saved format.
    _former = False
    #: Sentences on how the data were read.
    _notes: list[str]
    #: The names of the clusters, or else of the unit.
    _clusters: list[str]
    #: `influence`, of a fit on a Dask frame that has not been collected.
    _by_unit: pd.DataFrame | None = None
    #: That Dask frame, as an `OutOfCore`. A pickle holds it, but ``save`` never does.
    _frame: Foreign | None = None
    #: Replaces by the method's records the dicts in an estimate of saved format 1.
    _from_version_1: Callable[[Estimate], Estimate] | None = None

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            if cls._from_version_1 is not None:
                state["_estimate"] = cls._from_version_1(state["_estimate"])
            held = state["_held"]
            units = [] if held is None else [held.unit]
            state["_clusters"] = [ids.name for ids in state["_request"].ids or units]
            state["_notes"] = []
        state["_warnings"], state["_former"] = from_sentences(state["_warnings"]), True
        return super()._upgraded(version, state)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(Stored._stored_state(self))
        return other

    def _without_rows(self, frame: OutOfCore) -> None:
        """Keep what a fit on a Dask frame can tell, and the frame for all else."""
        self._facts()
        self._by_unit = self._influence_without_copy()
        self.model, self._held = self.model._without_data(), None
        self.model._out_of_core = frame
        self._frame = Foreign(frame, "The Dask frame")
        self._estimate = self._estimate.without_data()
        self._request = Request(self._request.kind, [], self._request.options)

    def _influence_without_copy(self) -> pd.DataFrame:
        """Label the scores of an estimate on a Dask frame, which are the units' influence."""
        influence = self._estimate.influence
        units = self._panel.unit.levels
        units = units if influence.rows is None else units[influence.rows]
        return pd.DataFrame(influence.values(), units, self.params.index, copy=False)

    def _collect(self) -> None:
        """If the rows are in a Dask frame, bring them into memory."""
        if self._by_unit is not None:
            assert self._frame is not None
            fit = self._frame.get().refit(self)
            for name in ("model", "_held", "_estimate", "_request"):
                setattr(self, name, getattr(fit, name))
            del self._by_unit, self._frame

    def _unit_influence(self) -> pd.DataFrame:
        if self._by_unit is not None:
            return self._by_unit.take(coded("", self._by_unit.index).codes.argsort())
        units = self._estimate.influence.on_scores(self._panel.unit)
        values = self._estimate.influence.by(units)
        return pd.DataFrame(values, units.levels, self.params.index)

    def _stored_state(self) -> State:
        return {**super()._stored_state(), "_libraries": libraries()}

    def _current(self) -> Self:
        """Return the fit that anything new is computed from.

        That is this one, unless an earlier release computed it. Then it is this
        release's, with a warning if the two differ.
        """
        if not self._former:
            return self
        if self._refit[1]:
            warn(corrected_since_saving(self._refit[1]))
        return self._refit[0]

    @cached_property
    def _refit(self) -> tuple[Self, str]:
        """The clustered fit of this release, and what differs from the saved one."""
        panel, request = self._panel, self._request
        if request.kind != "cluster":
            request = Request("cluster", request.ids * (request.kind in BY_CLUSTER))
        estimate = self.model._estimator(**self._options)(panel)
        settings = self.use_t, self._options
        try:
            fit = self.model._assembled(panel, estimate, request, *settings)
        except IdentificationError:  # these errors are now refused; others may not be
            fit = copy.copy(self)
            fit._estimate, fit._former = estimate, False
            return fit, "standard errors" * (request is self._request)
        if estimate.names != self._estimate.names or _differ(fit.params, self.params):
            return fit, "estimates"
        changed = _differ(*(r._unit_influence().pow(2).sum() for r in (fit, self)))
        changed |= request is self._request and _differ(fit.bse, self.bse)
        if self._estimate.correction is None:  # then the degrees of freedom differ too
            changed |= isinstance(estimate.correction, TreatedShareCorrection)
        return fit, "standard errors" * changed

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        self._facts()
        for name in ("_refit", "_by_unit", "_frame"):
            self.__dict__.pop(name, None)
        if self._estimate.regression is not None:
            self._scale_and_inverse("scale")
        self.model, self._held = self.model._without_data(), None
        self._estimate = self._estimate.without_data()
        if (effective_df := self._covariance.effective_df) is not None:
            self._covariance = replace(
                self._covariance, effective_df=effective_df.without_data()
            )
        self._request = Request(self._request.kind, [], self._request.options)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Pickle the result. If that fails, an existing file is left as it was.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool
            Leave the data out of the file. This object keeps them. Without it, a fit
            on a Dask frame collects its columns, or warns that they are too large.
        """
        saved = self
        if flag("remove_data", remove_data):
            saved = copy.copy(self)
            saved.remove_data()
        else:
            try:
                self._collect()
            except TooLarge:
                warn(saved_without_data())
                saved = copy.copy(self)
                saved.remove_data()
        write_pickle(saved, fname)

    @classmethod
    def load(cls, fname: File) -> Self:
        """Load a saved result. A pickle can run code: load only files that you trust."""
        results = read_pickle(fname)
        if not isinstance(results, SavedResults):
            raise PanelDataError(
                f"{fname} holds a {type(results).__name__}, not a result."
            )
        return cast("Self", results)
