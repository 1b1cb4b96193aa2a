"""Sums over all units, where a computation may see only some of them.

An estimator that can run on a frame larger than memory takes a `Total`, and passes
through it every sum over units. In memory there is one part, and a sum comes back
unchanged. On a Dask frame the same estimator runs on every partition: it is stopped
at the first sum that is not known yet, the partitions' sums are added, and it is
started again. So each call costs a pass over the data, and all parts must make the
same calls in the same order.
"""

from typing import Any, TypeVar

import pandas as pd

T = TypeVar("T")


class NeedsRows(Exception):
    """Says why something cannot be computed part by part; the data are then collected."""


class Total:
    """Adds up the sums of all parts. This one is for data that are in one part."""

    #: Whether there are no other parts.
    alone = True

    def __call__(self, sums: T) -> T:
        """Return the sums over all parts, given this part's. See `added` for types."""
        return sums

    def for_report(self, sums: T) -> T:
        """Do the same in the pass of the next call, or in that of the scores.

        Until that pass is over this returns the part's own sums, so what the pass is
        for must not depend on the result, and neither may the choice of calls.
        """
        return sums


ALONE = Total()


def added(first: Any, second: Any) -> Any:
    """Add two parts' sums.

    Tuples and lists are added item by item, and dicts and pandas objects by key, where
    a missing key counts as zero. Anything else must support ``+``.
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
