"""Estimators that need only sums over units, and so can run partition by partition.

Such an estimator is written as three explicit steps. It gives the `sums` of one
partition, an `update` of its state from the total of those sums, and, once the state
is final, a partition's `estimate`, with the influence of that partition's units. Each
round of sums is one pass over the data. A frame in memory is the case of one partition.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import pandas as pd

Data = TypeVar("Data")
Rows = TypeVar("Rows")
Progress = TypeVar("Progress")
Result = TypeVar("Result")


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


class Stepwise(ABC, Generic[Data, Rows, Progress, Result]):
    """An estimator as sums over partitions. No unit is split between partitions.

    The state holds all that earlier passes have found, and nothing for each row or
    unit. It is sent to every partition, so the steps must not change it in place.

    A partition holds whole units, numbered from zero. Its periods and other effects are
    numbered as in the whole frame, so some of their levels may have no rows in it.
    Whatever depends on the whole sample, such as which columns to drop or whether there
    are enough switchers, must be decided from totals, and never from one partition.
    """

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
        rows, state = self.prepare(data, True), self.start()
        while not self.finished(state):
            state = self.update(state, self.sums(rows, state))
        result, sums = self.estimate(rows, state)
        return self.describe(rows, state, result, sums)
