"""Running an estimator on every partition, until it has all the sums that it asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..inference.design_matrix import counted_with_slopes
from ..inference.estimate import Estimate
from ..linalg.absorb import Absorber
from ..panel.data import Panel
from ..panel.deferred import settle_common
from ..panel.read import Needs
from ..support.totals import NeedsRows, Total, added
from . import states
from .by_unit import UnitSums, joined, nested_effects, united
from .messages import PartitionMessages, merge_messages
from .partitioned import Partitioned
from .passes import Paused, Replay, over
from .reading import Reader, Reading
from .terms import check_terms

if TYPE_CHECKING:
    import dask.dataframe as dd

T = TypeVar("T")
_SURVEYS = 4


class _Unseen(Exception):
    """The pilot lacked a level; the argument has the rows that show it."""


class Fitted(NamedTuple):
    """An estimate on a panel with a row for each unit, its clusters, and its rows."""

    panel: Panel
    estimate: Estimate
    clusters: list[Factor]
    nobs: int


@dataclass
class _Passes:
    """A frame of whole units, and how to read its partitions."""

    frame: dd.DataFrame
    reader: Reader

    def each(
        self, step: Callable[[Reading, pd.DataFrame], tuple[Any, T]], label: str
    ) -> tuple[Any, list[T]]:
        """Do what `over` does, on the readings of the partitions that have rows."""
        reader = self.reader

        def read(part: pd.DataFrame) -> tuple[Any, list[T]]:
            if not len(part):
                return None, []
            reading = reader(part)
            if (rows := reader.unseen(reading)) is not None:
                return (rows, None), []
            sums, rest = step(reading, part)
            return (None, sums), [rest]

        def merge(first: Any, second: Any) -> Any:
            rows = [own for own, _ in (first, second) if own is not None]
            if rows:
                return reader.keys.united(rows[0], rows[-1]), None
            return None, first[1] if second[1] is None else added(first[1], second[1])

        (rows, sums), found = over(self.frame, read, label, merge)
        if rows is not None:
            raise _Unseen(rows)
        return sums, [item for items in found for item in items]

    def run(
        self,
        estimator: Callable[..., T],
        finish: Callable[[Reading, Panel, T], Any] = lambda *_: None,
    ) -> tuple[T, list[tuple[PartitionMessages, Any]]]:
        """Return the pilot's estimate, given all totals, and what `finish` makes of each.

        Beside the latter stands what the partition's reading has to say.
        """
        reader, known = self.reader, list[Any]()

        def step(reading: Reading, part: pd.DataFrame) -> tuple[Any, Any]:
            if not known:
                check_terms(reader, reading, part)
            panel, total, outcome = reading.own(), Replay(known), None
            messages = reading.messages
            if not len(panel):
                return None, (messages, None, True)
            try:
                with np.errstate(all="ignore"):  # until they are known, totals may be 0
                    outcome = finish(reading, panel, estimator(panel, total=total))
            except Paused:
                return total.found, (messages, None, False)
            return total.found, (messages, outcome, True)

        while True:
            sums, found = self.each(step, "Summing")
            known += sums or []
            if all(done for *_, done in found):
                pilot = estimator(reader.alone.panel, total=Replay(known))
                return pilot, [(messages, outcome) for messages, outcome, _ in found]


def _by_unit(reading: Reading, panel: Panel, estimate: Estimate) -> UnitSums:
    clusters = [ids.take(panel.rows) for ids in reading.clusters]
    return UnitSums.of(panel, estimate, clusters)


def _rank(chosen: Sequence[int], panel: Panel, total: Total) -> int:
    return Absorber([panel.effects[j] for j in chosen], panel.weights, total).rank


def _with_slopes(chosen: Sequence[int], panel: Panel, total: Total) -> int:
    return counted_with_slopes(panel.effects, [panel.effects[j] for j in chosen], total)


def _nested(passes: _Passes, parts: list[UnitSums], estimate: Estimate) -> int:
    """Count as ``Estimate.nested_parameters`` does, where the units are nested."""
    if estimate.regression is None:
        return 0
    panel, nested = passes.reader.alone.panel, nested_effects(parts)
    unit, absorbed = panel.roles.index("unit"), estimate.regression.absorbed
    chosen = [unit, *np.delete(np.arange(len(panel.effects)), unit)[nested]]
    if panel.effects[unit].slopes is not None:
        return absorbed - passes.run(partial(_with_slopes, chosen))[0]
    if all(nested):
        return absorbed - 1
    if not any(nested):
        return sum(len(part.flags) for part in parts) - 1
    return passes.run(partial(_rank, chosen))[0] - 1


def _fitted(passes: _Passes, length: int, estimator: Callable[..., Estimate]) -> Fitted:
    def each(step: Callable[[Reading], T]) -> list[T]:
        return passes.each(lambda reading, _: (None, step(reading)), "Surveying")[1]

    reader = passes.reader
    if any(check.error for check in reader.alone.source.deferred):
        settle_common(each(lambda reading: list(reading.source.deferred)))
    if learned := states.learn(reader, length, each):
        reader = replace(reader, states=learned)
        passes = _Passes(passes.frame, reader)
    estimate, found = passes.run(estimator, _by_unit)
    parts = [part for _, part in found if part is not None]
    nested = _nested(passes, parts, estimate)
    panel, estimate = joined(parts, reader.alone.panel, estimate, nested)
    alone = reader.alone
    merge_messages(
        panel, alone.messages, alone.panel.time, [messages for messages, _ in found]
    )
    others = map(united, zip(*(part.clusters for part in parts), strict=True))
    clusters = [
        panel.unit if ids.name == panel.unit.name else next(others)
        for ids in reader.alone.clusters
    ]
    return Fitted(panel, estimate, clusters, sum(part.rows for part in parts))


def fit_partitions(
    data: Partitioned,
    needs: Needs,
    estimator: Callable[..., Estimate],
    clusters: list[str],
) -> Fitted:
    """Run an estimator that takes a `Total` on a Dask frame."""
    reader = Reader(data.describe, needs, data.keys, data.pilot, clusters)
    if clusters:  # which the pilot's rows may lack
        data.on_pilot(reader.of, attrgetter("panel"))
        reader = replace(reader, pilot=data.pilot)
    # What the estimator cannot do in parts, it says before its first sum.
    try:
        with np.errstate(all="ignore"):
            estimator(reader.alone.panel, total=Replay([]))
    except Paused:
        pass
    frame = data.by_unit()
    for _ in range(_SURVEYS):
        try:
            return _fitted(_Passes(frame, reader), data.length, estimator)
        except _Unseen as unseen:
            reader = replace(reader, pilot=data.keys.united(reader.pilot, *unseen.args))
    raise NeedsRows("the terms' levels differ between partitions")
