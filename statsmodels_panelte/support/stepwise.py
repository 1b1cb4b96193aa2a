"""Estimators that need only sums over units, and so can run partition by partition.

Such an estimator finds its parameters from sums over the partitions, in `solve`. It then
gives each partition's `estimate`, with the influence of that partition's units. Each
round of sums is one pass over the data. A frame in memory is the case of one partition.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .types import Array

Data = TypeVar("Data")
Rows = TypeVar("Rows")
Progress = TypeVar("Progress")
Result = TypeVar("Result")

#: Makes one pass: it calls a function on each partition's rows, and adds what they return.
Total: TypeAlias = Callable[[Callable[[Rows], Any]], Any]


def added(first: Any, second: Any) -> Any:
    """Add the sums of two partitions.

    Tuples, named tuples and lists are added item by item. Dicts and pandas objects are
    added by key. None and a missing key count as zero. Anything else must support ``+``.
    """
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple | list):
        items = [added(a, b) for a, b in zip(first, second, strict=True)]
        return getattr(type(first), "_make", type(first))(items)
    if isinstance(first, dict):
        return first | {key: added(first.get(key), own) for key, own in second.items()}
    if isinstance(first, pd.Series | pd.DataFrame):
        return first.add(second, fill_value=0)
    return first + second


@dataclass
class Largest:
    """Maxima over some rows. Adding two gives the maxima over all their rows."""

    values: Array

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.values, other.values))


@dataclass
class Concatenated:
    """A value for each unit, as a quantile needs. Adding two puts one after the other."""

    values: Array

    def __add__(self, other: "Concatenated") -> "Concatenated":
        return Concatenated(np.concatenate([self.values, other.values]))


class Stepwise(ABC, Generic[Data, Rows, Progress, Result]):
    """An estimator as sums over partitions. No unit is split between partitions.

    The state holds all that earlier passes have found, and nothing for each row or
    unit. It is sent to every partition, so the steps must not change it in place.

    A partition holds whole units, numbered from zero. Its periods and other effects are
    numbered as in the whole frame, so some of their levels may have no rows in it.
    Whatever depends on the whole sample, such as which columns to drop or whether there
    are enough switchers, must be decided from totals, and never from one partition.

    An estimator whose passes are all alike is a `SumsAndUpdates`. One whose passes differ,
    or whose solver has a loop of its own as statsmodels' GMM does, defines `solve` itself.
    """

    #: Whether the estimate depends on the clusters. A partition then has `Panel.clusters`.
    uses_clusters = False
    #: Whether a fit on partitions can have errors that are clustered two ways.
    clusters_two_ways = True

    def why_not_partitioned(self, data: Data) -> str | None:
        """Say why these data cannot be fitted partition by partition; None if they can.

        It is asked once, before any pass, of a few units that show every period and
        level. If there is a reason, the frame is collected, and users may be told it.
        """
        return None

    @abstractmethod
    def prepare(self, data: Data, whole: bool) -> Rows:
        """Do the work on one partition that does not depend on the others.

        `whole` says that there are no others. In memory this is called once, so the
        result may cache work from one step to the next. On Dask it is called in every pass.
        """

    @abstractmethod
    def solve(self, rows: Rows, total: Total[Rows]) -> Progress:
        """Return the final state. Each call of `total` is one pass over the data.

        On Dask, `rows` are those of a few units, and serve only for names and labels.
        """

    def solve_in_memory(self, rows: Rows) -> Progress:
        """Return the final state, where `rows` are the only partition."""
        return self.solve(rows, lambda sums: sums(rows))

    @abstractmethod
    def estimate(self, rows: Rows, state: Progress) -> tuple[Result, Any]:
        """Return the estimate with a partition's influence, and sums for `describe`."""

    @abstractmethod
    def describe(
        self, rows: Rows, state: Progress, result: Result, total: Any
    ) -> Result:
        """Add what is only reported, such as counts and an R-squared, to an estimate.

        `total` adds up the second items that `estimate` returned. On Dask, `rows` and
        `result` are those of a few units only, so every figure must come from `state`
        or `total`.
        """

    def __call__(self, data: Data) -> Result:
        """Fit data that are in memory, as a single partition."""
        rows = self.prepare(data, True)
        state = self.solve_in_memory(rows)
        result, sums = self.estimate(rows, state)
        return self.describe(rows, state, result, sums)


class SumsAndUpdates(Stepwise[Data, Rows, Progress, Result]):
    """An estimator that repeats one kind of pass: take sums, and update a state from them."""

    @abstractmethod
    def start(self) -> Progress:
        """Return the state before any data have been seen."""

    @abstractmethod
    def finished(self, state: Progress) -> bool:
        """Tell whether the state holds the final parameters."""

    @abstractmethod
    def sums(self, rows: Rows, state: Progress) -> Any:
        """Return the sums that the next update needs from a partition. See `added`."""

    @abstractmethod
    def update(self, state: Progress, total: Any) -> Progress:
        """Return the next state, given the total of all partitions' `sums`."""

    def solve(self, rows: Rows, total: Total[Rows]) -> Progress:
        """Make passes until the state is `finished`, and return it."""
        state = self.start()
        while not self.finished(state):
            state = self.update(state, total(self._sums_in(state)))
        return state

    def _sums_in(self, state: Progress) -> Callable[[Rows], Any]:
        return lambda rows: self.sums(rows, state)
