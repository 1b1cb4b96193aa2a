"""A Dask frame with the arguments that describe it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence, Sized
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import pandas as pd

from ..columns.collect import is_dask, mentioned
from ..columns.collected import Collected
from ..columns.frame import Frame
from ..panel.data import Panel
from ..panel.source import Source
from ..support.errors import IdentificationError, PanelDataError, show
from ..support.totals import NeedsRows
from ..support.types import ColumnLike
from .passes import client_of, over
from .pilot import Keys, showing

if TYPE_CHECKING:
    import dask.dataframe as dd

T = TypeVar("T")
_HEAD = 100_000


def named(
    data: dd.DataFrame, given: ColumnLike, role: str, original: dd.DataFrame
) -> tuple[dd.DataFrame, str | None]:
    """Turn an argument that is a Dask Series into a column, and return its name."""
    if given is None or isinstance(given, str):
        return data, given
    if not is_dask(given, "Series"):
        raise NeedsRows(f"`{role}` is not a column's name")
    name = given.name if isinstance(given.name, str) and given.name else role
    if name not in data.columns:
        return data.assign(**{name: given}), name
    from dask.base import tokenize

    if name in original.columns and tokenize(original[name]) == tokenize(given):
        return data, name
    return data.assign(**{f"({role})": given}), f"({role})"


def _first_rows(frame: dd.DataFrame) -> pd.DataFrame:
    for part in frame.to_delayed():
        if len(head := part.head(_HEAD).compute()):
            return head
    return head


def _describe(
    formula: str,
    labels: list[str],
    arguments: dict[str, Any],
    data: pd.DataFrame | Frame,
) -> Source:
    frame = data if isinstance(data, Frame) else Frame(data)
    frame.unread = labels
    source = Source(formula, frame, **arguments)
    source.partial = not isinstance(frame, Collected)
    return source


class Partitioned:
    """The columns of a Dask frame that a model reads, and their pilot.

    Parameters
    ----------
    formula, data, **arguments
        As in `Source`.

    Attributes
    ----------
    describe : callable
        Makes the Source of a frame in memory that has these columns.
    length : int
        The number of rows.
    """

    def __init__(self, formula: str, data: dd.DataFrame, **arguments: Any) -> None:
        self.original = data
        for role in ("unit", "time", "weights", "subset"):
            data, arguments[role] = named(data, arguments[role], role, self.original)
        self.data = data
        self.texts = [formula, *arguments["other_formulas"], *arguments.values()]
        self.frame = self._columns(self.texts)
        head = Frame(_first_rows(self.frame))
        head.unread = [str(label) for label in data.columns]
        source = Source(formula, head, **arguments)
        scope = source.scope
        names = {name: scope.find(name) for name in (*scope.modules, *scope.objects)}
        arguments["eval_env"] = names
        self.describe = partial(_describe, formula, head.unread, arguments)
        if source.unit_key is None:
            raise NeedsRows("the model has no units")
        unit, time, *effects = (
            [head[name].name for name in key or ()]
            for key in (source.unit_key, source.time_key, *source.formula.effects)
        )
        self.keys = Keys(unit, time, [key for key in effects if key != unit])
        pilot, self.length, self.whole_units = self.keys.survey(self.frame)
        if pilot is None:
            raise PanelDataError(f"{unit[0]!r} is missing in every row. Check it.")
        self.pilot = pilot if self.whole_units else self.keys.fetched(self.frame, pilot)
        for name, value in names.items():
            long = isinstance(value, Sized) and not callable(value)
            if is_dask(value, "Series") or (long and len(value) == self.length):
                raise NeedsRows(f"{show(name)} is not a column of the frame")

    def _columns(self, texts: Iterable[object]) -> dd.DataFrame:
        """Select the columns that some texts name; the index counts as one."""
        data, texts = self.data, list(texts)
        columns = mentioned(data.columns, texts)
        if (index := data.index.name) not in columns and mentioned([index], texts):
            return data[columns].reset_index()
        return data[columns].reset_index(drop=True)

    def with_clusters(self, groups: Sequence[ColumnLike]) -> tuple[Self, list[str]]:
        """Add the columns that the `groups` of ``fit`` name or hold, and name them."""
        other, names = copy.copy(self), []
        for number, given in enumerate(groups):
            other.data, name = named(
                other.data, given, "groups" + "'" * number, self.original
            )
            names.append(cast("str", name))
        other.texts = [*self.texts, *names]
        other.frame = other._columns(other.texts)
        if len(other.frame.columns) > len(self.frame.columns):
            other.pilot = self.keys.fetched(other.frame, self.pilot)
        return other, names

    def by_unit(self) -> dd.DataFrame:
        """Return the columns with each unit's rows in one partition."""
        if self.whole_units:
            return self.frame
        shuffled = self.frame.shuffle(self.keys.unit, ignore_index=True)
        # A cluster keeps the result, on disk if need be. Without one it would be kept
        # in memory, so each pass shuffles again.
        return shuffled if client_of(shuffled) is None else shuffled.persist()

    def collected(self, why: str, texts: Iterable[object] = ()) -> Source:
        """Return the Source of the whole frame, in memory."""
        return self.describe(Collected(self.data, [*self.texts, *texts], why))

    def on_pilot(self, build: Callable[[Source], T], panel: Callable[[T], Panel]) -> T:
        """Build a model on the pilot. If that fails, look for the rows that it lacks."""
        keys, pilot, describe = self.keys, self.pilot, self.describe

        def step(part: pd.DataFrame) -> tuple[pd.DataFrame | None, None]:
            try:
                source = describe(keys.joined(pilot, part))
                rows = showing(source, panel(build(source)))
            except (PanelDataError, IdentificationError):
                return None, None
            return keys.around(source.frame.data, rows), None

        try:
            return build(describe(pilot))
        except (PanelDataError, IdentificationError):
            better = over(self.by_unit(), step, "Surveying", keys.united)[0]
            if better is None:
                raise
        self.pilot = keys.united(pilot, better)
        return build(describe(self.pilot))
