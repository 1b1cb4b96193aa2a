"""A Dask frame with the arguments that describe it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence, Sized
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import pandas as pd

from ..columns.collect import as_divided, is_dask, mentioned, partitions_of, typed_like
from ..columns.collected import Collected
from ..columns.frame import Frame, level_names
from ..formula.blocks import Part
from ..panel.data import Panel
from ..panel.source import Source
from ..support.errors import IdentificationError, PanelDataError, is_unknown_name, show
from ..support.types import ColumnLike
from .cautions import numbers_read_as_categories
from .errors import NeedsRows
from .examples import IdColumns, rows_with_every_level
from .messages import errors_in_a_part
from .passes import client_of, over

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

T = TypeVar("T")
_HEAD = 100_000
_ROLES = ("unit", "time", "weights", "subset")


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


def _first_rows(frame: dd.DataFrame) -> tuple[pd.DataFrame, list[Delayed]]:
    """Return the first rows of the first partition that has any, and all the partitions.

    Those that had to be read are kept in memory, so that the survey need not read them again.
    """
    parts = partitions_of(frame)
    for number, part in enumerate(parts):
        parts[number] = part.persist()
        if len(head := parts[number].head(_HEAD).compute()):
            break
    return head, parts


def _levels(data: dd.DataFrame) -> list[str | None]:
    """Name the levels of the index as a frame in memory does."""
    from dask.dataframe.utils import make_meta

    return level_names(make_meta(data).index)


def _plain(
    part: pd.DataFrame, levels: dict[str, int], unordered: list[Hashable]
) -> pd.DataFrame:
    """Turn some levels of the index into columns, and drop some categories' order."""
    index, part = part.index, part.reset_index(drop=True)
    for name, level in levels.items():
        part[name] = index.get_level_values(level)
    for label in unordered:
        if isinstance(part[label].dtype, pd.CategoricalDtype):
            part[label] = part[label].cat.as_unordered()
    return part


def _check_names(head: Source) -> None:
    """Refuse a formula that names what is not there, given the frame's first rows."""
    for text in (head.formula.outcome, head.formula.regressors):
        try:
            Part(head, text)
        except PanelDataError as error:
            if is_unknown_name(error):
                raise


def _describe(
    formula: str,
    labels: list[str],
    arguments: dict[str, Any],
    data: pd.DataFrame | Frame,
) -> Source:
    """Make the `Source` of some rows in memory; `labels` lists all columns of the frame."""
    frame = data if isinstance(data, Frame) else Frame(data)
    frame.unread = labels
    source = Source(formula, frame, **arguments)
    source.warnings += numbers_read_as_categories(source)
    source.partial = not isinstance(frame, Collected)
    return source


class Partitioned:
    """The columns of a Dask frame that a model reads, and its example units.

    Parameters
    ----------
    formula, data, **arguments
        As in `Source`.

    Attributes
    ----------
    describe : callable
        Makes the Source of a frame in memory that has these columns.
    frame : Dask DataFrame
        The columns that the model and its clusters name.
    survey : Survey
        What the first pass over the frame found. Creating this object makes that pass.
    examples : DataFrame
        The rows of the example units. More are added if they prove too few.
    """

    def __init__(self, formula: str, data: dd.DataFrame, **arguments: Any) -> None:
        self.original = data
        for role in _ROLES:
            data, arguments[role] = named(data, arguments[role], role, self.original)
        self.data = data
        self.texts = [
            formula,
            *arguments["other_formulas"],
            *map(arguments.get, _ROLES),
        ]
        levels = _levels(data)
        pair = levels if len(levels) == 2 else []  # which may be the unit and period
        self.texts += pair
        self.frame = self._columns()
        rows, parts = _first_rows(self.frame)
        head = Frame(rows.set_index(pair, drop=False) if pair else rows)
        head.unread = [*map(str, data.columns), *filter(None, levels)]
        source = Source(formula, head, **arguments)
        for role, key in (("unit", source.unit_key), ("time", source.time_key)):
            if key and len(key) == 1 and key[0] in pair:
                arguments[role] = key[0]
        _check_names(source)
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
        self.keys = IdColumns(unit, time, [key for key in effects if key != unit])
        self.survey = survey = self.keys.survey(self.frame, parts)
        if survey.examples is None:
            raise PanelDataError(f"{unit[0]!r} is missing in every row. Check it.")
        self.examples = survey.examples
        if not survey.whole_units:
            self.examples = self.keys.fetched(self.frame, self.examples)
        for name, value in names.items():
            long = isinstance(value, Sized) and not callable(value)
            if is_dask(value, "Series") or (long and len(value) == survey.length):
                raise NeedsRows(f"{show(name)} is not a column of the frame")

    def _columns(self, clusters: Sequence[str] = ()) -> dd.DataFrame:
        """Select the columns, and the levels of the index, that are named."""
        data, texts = self.data, [*self.texts, *clusters]
        columns, own = (mentioned(data.columns, each) for each in (texts, self.texts))
        levels = {
            name: level
            for level, name in enumerate(_levels(data))
            if name and name not in columns and mentioned([name], texts)
        }
        unordered = [label for label in columns if label not in own]
        return data[columns].map_partitions(
            _plain, levels, unordered, enforce_metadata=False, clear_divisions=True
        )

    def with_clusters(self, groups: Sequence[ColumnLike]) -> tuple[Self, list[str]]:
        """Add the columns that the `groups` of ``fit`` name or hold, and name them."""
        other, names = copy.copy(self), []
        for number, given in enumerate(groups):
            other.data, name = named(
                other.data, given, "groups" + "'" * number, self.original
            )
            names.append(cast("str", name))
        other.frame, other.texts = other._columns(names), [*self.texts, *names]
        if len(other.frame.columns) > len(self.frame.columns):
            chosen = None
            if other.data is self.data:  # adding a Series may change the partitions
                chosen = self.survey.holding(self.examples[self.keys.unit[0]])
            other.examples = self.keys.fetched(other.frame, self.examples, chosen)
        return other, names

    def by_unit(self) -> dd.DataFrame:
        """Return the columns with each unit's rows in one partition."""
        if self.survey.whole_units:
            return self.frame
        # A shuffle concatenates rows of different files, whose types must then agree.
        types = self.examples.iloc[:0]
        alike = self.frame.map_partitions(
            partial(typed_like, types), meta=types, enforce_metadata=False
        )
        shuffled = alike.shuffle(self.keys.unit, ignore_index=True)
        # A cluster keeps the result, on disk if need be. Without one it would be kept
        # in memory, so each pass shuffles again.
        with as_divided():
            return shuffled if client_of(shuffled) is None else shuffled.persist()

    def collected(self, why: str, texts: Iterable[object] = ()) -> Source:
        """Return the Source of the whole frame, in memory."""
        return self.describe(Collected(self.data, [*self.texts, *texts], why))

    def on_examples(
        self, build: Callable[[Source], T], panel: Callable[[T], Panel]
    ) -> T:
        """Build a model on the example units.

        That can fail where the whole frame would not, as when none of them changes
        treatment. A pass then looks for rows that cure the failure, and adds them.
        """
        keys, examples, describe = self.keys, self.examples, self.describe

        def step(part: pd.DataFrame) -> tuple[pd.DataFrame | None, None]:
            try:
                source = describe(keys.joined(examples, part))
                rows = rows_with_every_level(source, panel(build(source)))
            except (PanelDataError, IdentificationError):
                return None, None
            return keys.around(source.frame.data, rows), None

        def built() -> T:
            with errors_in_a_part(source := describe(self.examples)):
                return build(source)

        try:
            return built()
        except (PanelDataError, IdentificationError) as error:
            if is_unknown_name(error):  # no other rows would cure it
                raise
            better = over(self.by_unit(), step, "Surveying", keys.united).total
            if better is None:
                raise
        self.examples = keys.united(examples, better)
        return built()
