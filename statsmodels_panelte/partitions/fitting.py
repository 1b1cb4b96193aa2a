"""Running the steps of a `Stepwise` estimator on the partitions of a Dask frame.

Each round of `sums` is one pass over the frame, and its `update` runs on the client.
One more pass calls `estimate` on each partition, and brings back a row for each unit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import pandas as pd

from ..columns.ids import Factor
from ..inference.estimate import Estimate, Estimator
from ..panel.data import Panel
from ..panel.deferred import settle_common
from ..panel.read import Needs
from ..support.stepwise import Stepwise, added
from .by_unit import (
    UnitSums,
    require_whole_units,
    unit_estimate,
    unit_panel,
    united,
)
from .errors import FrameChanged, NeedsRows
from .learned_terms import learn_terms
from .messages import PartitionMessages, errors_in_a_part, merge_messages
from .nesting import ClustersOfLevels, nested_parameters, nesting_of
from .partitioned import Partitioned
from .passes import Pass, checksum, chosen_of, over
from .reading import PartitionReader, PartitionReading
from .terms import check_terms

if TYPE_CHECKING:
    import dask.dataframe as dd

T = TypeVar("T")
_MOST_RESTARTS = 4


class _UnseenLevel(Exception):
    """A partition has a level that the example units lack. It carries rows that have it."""


class Fitted(NamedTuple):
    """The estimate, a panel with a row for each unit, the clusters, and the count of rows."""

    panel: Panel
    estimate: Estimate
    clusters: list[Factor]
    nobs: int


class _PartitionFit(NamedTuple):
    """What the last pass brings back from a partition. It may have had no usable row."""

    messages: PartitionMessages
    units: UnitSums | None = None
    nesting: ClustersOfLevels | None = None


class _Merged(NamedTuple):
    """Some partitions' sums, or else their rows with levels that the example units lack."""

    sums: Any = None
    unseen: pd.DataFrame | None = None


class _Receipt(NamedTuple):
    """A partition's checksum, and the result of a step if it `ran` there."""

    checksum: tuple[int, ...]
    ran: bool = False
    result: Any = None


def _prepared(estimator: Stepwise, reading: PartitionReading, panel: Panel) -> Any:
    """Prepare some rows of a reading, with their clusters if the estimator uses those."""
    ids = reading.clusters[0] if reading.clusters else panel.unit
    if estimator.uses_clusters and ids.name != panel.unit.name:
        clusters = ids.select(panel.rows)
        require_whole_units(panel, clusters)
        panel = replace(panel, clusters=clusters)
    with errors_in_a_part(reading.source):
        return estimator.prepare(panel, False)


@dataclass
class _Passes:
    """A frame whose partitions hold whole units, and how to read them."""

    frame: dd.DataFrame
    reader: PartitionReader
    terms_checked: bool = False
    checksums: list[tuple[int, ...]] | None = None

    def each(
        self,
        step: Callable[[PartitionReading], tuple[Any, ...]],
        label: str,
        check: bool = False,
        keep: int = 0,
    ) -> Pass:
        """Do what `over` does, on the readings of the partitions that have rows.

        With `check`, the pass also makes sure that no term depends on other partitions.
        """
        reader = self.reader

        def read(part: pd.DataFrame) -> tuple[Any, ...]:
            if not len(part):
                return None, _Receipt(checksum(part))
            reading = reader(part)
            if (rows := reader.unseen(reading)) is not None:
                return _Merged(unseen=rows), _Receipt(checksum(part))
            if check:
                check_terms(reader, reading, part)
            sums, result, *kept = step(reading)
            return _Merged(sums), _Receipt(checksum(part), True, result), *kept

        def merge(first: _Merged, second: _Merged) -> _Merged:
            if rows := [
                own.unseen for own in (first, second) if own.unseen is not None
            ]:
                return _Merged(unseen=reader.keys.united(rows[0], rows[-1]))
            return _Merged(added(first.sums, second.sums))

        merged, receipts, kept = over(self.frame, read, label, merge, keep=keep)
        earlier, self.checksums = self.checksums, [own.checksum for own in receipts]
        if earlier not in (None, self.checksums):
            raise FrameChanged("its rows differ from one reading to the next")
        if merged.unseen is not None:
            raise _UnseenLevel(merged.unseen)
        ran = [own.ran for own in receipts]
        results = [own.result for own in receipts if own.ran]
        return Pass(merged.sums, results, [chosen_of(items, ran) for items in kept])

    def survey(self, step: Callable[[PartitionReading], T]) -> list[T]:
        """List what a function makes of each partition."""
        return self.each(lambda reading: (None, step(reading)), "Surveying").results

    def _fitting(
        self, step: Callable[[PartitionReading], tuple[Any, ...]], keep: int = 0
    ) -> Pass:
        """Make a pass of the fit. The first one also checks the terms."""
        check, self.terms_checked = not self.terms_checked, True
        return self.each(step, "Summing", check, keep)

    def total(self, estimator: Stepwise, sums: Callable[[Any], Any]) -> Any:
        """Return the total of a function of each partition's prepared rows."""

        def step(reading: PartitionReading) -> tuple[Any, None]:
            if not len(panel := reading.own()):
                return None, None
            return sums(_prepared(estimator, reading, panel)), None

        return self._fitting(step).total

    def estimates(self, estimator: Stepwise, state: Any) -> Pass:
        """Return the totals for `describe` and for `nested_parameters`, and each fit.

        The fits' influence and small-sample corrections, which are large, are kept by the
        workers, so that the client can fetch them one at a time.
        """

        def step(reading: PartitionReading) -> tuple[Any, ...]:
            if not len(panel := reading.own()):
                return None, _PartitionFit(reading.messages)
            rows = _prepared(estimator, reading, panel)
            estimate, sums = estimator.estimate(rows, state)
            clusters = [ids.take(panel.rows) for ids in reading.clusters]
            units, ranks, nesting = UnitSums.of(panel, estimate, clusters), None, None
            if (fitted := estimate.regression) and fitted.effects:  # and it has rows
                ranks, nesting = nesting_of(panel, clusters, fitted.rows)
            large = units.estimate.influence, units.estimate.correction
            units.estimate.influence = units.estimate.correction = None
            return (
                (sums, ranks),
                _PartitionFit(reading.messages, units, nesting),
                *large,
            )

        return self._fitting(step, keep=2)


def _surveyed(passes: _Passes, length: int) -> _Passes:
    """Make the further passes that some formulas need before any sums are taken."""
    reader = passes.reader
    if any(check.error for check in reader.alone.source.deferred):
        settle_common(passes.survey(lambda reading: list(reading.source.deferred)))
    if learned := learn_terms(reader, length, passes.survey):
        return _Passes(passes.frame, replace(reader, states=learned))
    return passes


def _fitted(passes: _Passes, estimator: Stepwise) -> Fitted:
    """Run the estimator's steps, and put the partitions' results together."""
    alone = passes.reader.alone
    rows = _prepared(estimator, alone, alone.panel)
    state = estimator.solve(rows, partial(passes.total, estimator))
    # The examples go first, so that a model that is not identified costs no last pass.
    estimate, _ = estimator.estimate(rows, state)
    (sums, ranks), fits, kept = passes.estimates(estimator, state)
    estimate = estimator.describe(rows, state, estimate, sums)
    parts, nested = [fit.units for fit in fits if fit.units is not None], 0
    if estimate.regression is not None and estimate.regression.effects:
        nested = nested_parameters(
            alone.panel,
            [fit.nesting for fit in fits if fit.nesting is not None],
            ranks,
            units=sum(part.estimate.flags["scored"].sum() for part in parts),
            absorbed=estimate.regression.absorbed,
        )
    large = [
        chosen_of(items, (fit.units is not None for fit in fits)) for items in kept
    ]
    panel, own = unit_panel(parts, alone.panel), [part.estimate for part in parts]
    messages = [fit.messages for fit in fits]
    merge_messages(panel, alone.messages, alone.panel.time, messages)
    others = map(united, zip(*(part.clusters for part in parts), strict=True))
    clusters = [
        panel.unit if ids.name == panel.unit.name else next(others)
        for ids in alone.clusters
    ]
    del fits, parts, sums, state, others  # to make room for the influence
    estimate = unit_estimate(own, estimate, nested, *large)
    return Fitted(panel, estimate, clusters, sum(part.rows for part in own))


def _require_partitionable(estimator: Stepwise, reader: PartitionReader) -> None:
    if len(reader.clusters) > 1 and not estimator.clusters_two_ways:
        first, second = reader.clusters
        raise NeedsRows(f"{second!r} is a second clustering after {first!r}")
    if why := estimator.why_not_partitioned(reader.alone.panel):
        raise NeedsRows(why)


def fit_partitions(
    data: Partitioned, needs: Needs, estimator: Estimator, clusters: list[str]
) -> Fitted:
    """Fit a Dask frame without collecting it, or raise `NeedsRows`.

    If a partition turns out to have a level that the example units lack, they are
    extended and the fit starts again.
    """
    reader = PartitionReader(data.describe, needs, data.keys, data.examples, clusters)
    if clusters:  # the example units may all lack a cluster
        data.on_examples(reader.of, attrgetter("panel"))
        reader = replace(reader, examples=data.examples)
    assert isinstance(estimator, Stepwise), "the model declared that it would be"
    _require_partitionable(estimator, reader)
    frame = data.by_unit()
    for _ in range(_MOST_RESTARTS):
        try:
            passes = _surveyed(_Passes(frame, reader), data.survey.length)
            return _fitted(passes, estimator)
        except _UnseenLevel as unseen:
            examples = data.keys.united(reader.examples, *unseen.args)
        reader = replace(reader, examples=examples)
        _require_partitionable(estimator, reader)
    raise NeedsRows("the terms' levels differ between partitions")
