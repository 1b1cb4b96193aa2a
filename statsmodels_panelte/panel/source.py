"""A formula with its frame, and the unit and time index that they imply."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..columns.adoption import AdoptedRows, read_adoption
from ..columns.calendar import Calendar, Timeline, place_on, read_calendar
from ..columns.collected import read_frame
from ..columns.foreign import native_array
from ..columns.frame import Frame, as_rows
from ..columns.ids import Factor, combine, read_ids
from ..columns.lookalikes import lookalikes, rounded_ids
from ..columns.values import Remarks, as_numbers, is_numeric
from ..formula.blocks import Part, Recipe
from ..formula.dialects import translation
from ..formula.operators import Cells
from ..formula.parsing import SHAPE, PanelFormula, parse_formula, parse_terms
from ..formula.scope import Scope
from ..formula.stacks import Stacks, find_stacks
from ..support.cautions import Caution, from_sentences, warn
from ..support.errors import PanelDataError, UnknownNameError, show
from ..support.options import choice
from ..support.storage import Stored
from ..support.types import Array, ColumnLike, EvalEnv, FrameLike, State
from .deferred import DeferredCheck
from .period_column import true_period
from .timing import SHARED_CALENDAR, adjacency, unshared_periods

#: The columns that make one id: a single name, or several for ``state:year``.
Key = tuple[str, ...]


def _index_keys(
    effects: tuple[Key, ...], unit: Key | None, time: Key | None, frame: Frame
) -> tuple[Key | None, Key | None]:
    """Choose the index: by keyword, then by a two-level index, then by position."""
    levels = [(str(name),) for name in frame.level_names]
    if len(levels) != 2:
        levels = []
    elif len(effects) < 2 and {*effects, unit, time} <= {*levels, None}:
        unit = unit or levels[time == levels[0]]
    free = [key for key in effects if key not in (unit, time)]
    if unit is None and free:
        unit = free.pop(0)
    if time is None and free and len(free[0]) == 1:
        time = free[0]
    if time is None and unit in levels:
        time = levels[unit == levels[0]]
    if unit is not None and unit == time:
        raise PanelDataError(f"`unit` and `time` both name {unit[0]!r}. Change one.")
    return unit, time


def _subset_mask(subset: ArrayLike, frame: Frame, remarks: Remarks) -> Array:
    """Read `subset` as statsmodels does: a boolean mask, or index labels."""
    if not isinstance(subset := native_array(subset), str):
        kind = pd.api.types.infer_dtype(subset) if np.ndim(subset) else "scalar"
        if kind in ("mixed", "mixed-integer"):  # True and False beside missing values
            kind = pd.api.types.infer_dtype(pd.Series(subset).dropna())
        if kind == "scalar":
            raise PanelDataError(
                f"`subset` must be a boolean mask or index labels; got {show(subset)}."
            )
        if kind != "boolean":
            labels = pd.Index(subset)
            if not labels.isin(frame.index).all():
                raise PanelDataError(
                    f"`subset` holds {show(labels[~labels.isin(frame.index)][0])}, which "
                    "is not in the data's index. Pass a boolean mask, or index labels."
                )
            if labels.has_duplicates and labels.isin((0, 1)).all():
                raise PanelDataError("`subset` holds 0s and 1s. Pass it as booleans.")
            return frame.index.isin(labels)
    column, name = frame.aligned(subset, "subset")
    values = as_numbers(column, name, remarks)
    if (odd := values[(values != 0) & (values != 1) & ~np.isnan(values)]).size:
        raise PanelDataError(
            f"`subset` must be True or False; {name!r} holds {odd[0]:g}."
        )
    return values == 1


class Source(Stored):
    """Everything that the user gave to describe the data.

    Parameters
    ----------
    formula, data, unit, time, weights, subset, missing, eval_env
        As in ``from_formula``.
    other_formulas : iterable of str
        Further text that will be evaluated, whose names must be captured too.
    """

    #: For a partition: what terms such as ``center(x)`` learned from the whole frame.
    states: Mapping[str, Any] = MappingProxyType({})
    #: For tables: the labels that the frame gave to the formula's columns, as Stata does.
    variable_labels: Mapping[str, str] = MappingProxyType({})
    #: For new rows: the calendar of the frame that was fitted.
    timeline: Timeline | None = None
    #: Whether these are some units of a larger frame. Some checks are then `deferred`.
    partial = False
    deferred: tuple[DeferredCheck, ...] = ()
    #: Whether a lag, or anything else that counts periods, has been asked for.
    counts_periods = False

    def __init__(
        self,
        formula: str,
        data: FrameLike | Frame,
        *,
        unit: ColumnLike = None,
        time: ColumnLike = None,
        weights: ColumnLike = None,
        subset: ArrayLike | None = None,
        missing: str = "drop",
        eval_env: EvalEnv = None,
        other_formulas: Iterable[str] = (),
    ) -> None:
        self.formula: PanelFormula = parse_formula(formula)
        texts = [formula, *other_formulas]
        self.frame = read_frame(data, [*texts, unit, time, weights, subset])
        labels = isinstance(data, pd.DataFrame) and data.attrs.get("variable_labels")
        if isinstance(labels, Mapping):
            self.variable_labels = {
                str(k): str(v) for k, v in labels.items() if v and str(k) in formula
            }
        self.missing = choice("missing", missing, ("drop", "raise"))
        self.scope = Scope.capture(texts, eval_env, self.frame)
        self.warnings: list[Caution] = []
        self.notes: list[str] = []
        names = self.adopt(unit, "unit"), self.adopt(time, "time")
        first, second = (None if name is None else (name,) for name in names)
        self.unit_key, period = _index_keys(
            self.formula.effects, first, second, self.frame
        )
        self.time_key: Key | None = None
        self.time_key = second or self._checked_time(period or self._crossed_time())
        self.subset = None if subset is None else _subset_mask(subset, self.frame, self)
        self.weights: tuple[str, Array] | None = None
        if weights is not None:
            column, name = self.frame.aligned(weights, "weights")
            self.weights = name, as_numbers(column, name, self).copy()

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            return state | {"warnings": from_sentences(state["warnings"])}
        return {"notes": [], **state}

    def _crossed_time(self) -> Key | None:
        """Find the period in an effect such as ``region:year``.

        It is the one column of the effect that varies within units, or else the one
        that never repeats within them.
        """
        unit_key = self.unit_key
        crossed = [key for key in self.formula.effects if key != unit_key]
        if unit_key is None or not crossed or set(crossed[0]) & set(unit_key):
            return None
        unit = self.factor(unit_key)
        pairs = {}
        for name in crossed[0]:
            ids = self.factor((name,))
            present = (unit.codes >= 0) & (ids.codes >= 0)
            if (own := unit.take(present)).varies(ids.codes[present]).any():
                pairs[name] = own, ids.take(present)
        found = [
            name
            for name, (own, ids) in pairs.items()
            if len(pairs) == 1 or own.crossed(ids).size == len(ids.codes)
        ]
        return (found[0],) if len(found) == 1 else None

    def _checked_time(self, key: Key | None) -> Key | None:
        """Check a time column that was chosen by its position, as another may be the period."""
        names = dict.fromkeys(name for own in self.formula.effects for name in own)
        others = [n for n in names if n not in (*(key or ()), *(self.unit_key or ()))]
        if key and key[0] in names and others and self.unit_key:
            unit, *ids = map(self.factor, [self.unit_key, key, *zip(others)])
            name = true_period(unit, ids[0], ids[1:])
            key = None if name is None else (name,)
        self._factors.pop(key or (), None)  # to be read again, as a calendar
        return key

    @property
    def strata_key(self) -> Key | None:
        """The regions of ``| state + region:year``, if no other effect is there."""
        others = [
            k for k in self.formula.effects if k not in (self.unit_key, self.time_key)
        ]
        if len(others) != 1 or not self.time_key or self.time_key[0] not in others[0]:
            return None
        return tuple(name for name in others[0] if name != self.time_key[0]) or None

    def numbers(self, name: str) -> Array:
        """Read a column, or one term such as ``np.log(pop)``; NaN where it is missing."""
        if name in self.frame or "(" not in name:
            return as_numbers(self.frame[name], name, self)
        block = Part(self, name, numeric=True).block_with_gaps(
            np.arange(len(self.frame))
        )
        if len(block.names) != 1:
            raise PanelDataError(
                f"{name!r} must give one column of numbers. Make it one."
            )
        return block.values[:, 0]

    def trend(self, name: str) -> Array:
        """Read the variable of a unit-specific slope, such as ``year`` in ``state[year]``.

        Periods that are labels or codes are replaced by the number of periods since the
        first.
        """
        if (name,) != self.time_key:
            return self.numbers(name)
        timeline = self.timeline or self.calendar.timeline
        if is_numeric(self.frame[name]) and not timeline.coded:
            return self.numbers(name)
        self.sequence(f"A slope on {name!r}")
        return self.calendar.elapsed()

    def effect(self, key: Key) -> Factor:
        """Code an effect on the whole frame, with the slopes that it is written with."""
        names = dict(self.formula.slopes).get(key)
        if not names:
            return self.factor(key)
        slopes = np.column_stack([self.trend(name) for name in names])
        return self.factor(key).with_slopes(slopes, names)

    def adopt(self, given: ColumnLike, role: str) -> str | None:
        """Return the name of the column that an argument gives; an array joins the frame."""
        if given is None:
            return None
        column, name = self.frame.aligned(given, role)
        if not isinstance(given, str) and not (
            name in self.frame and self.frame[name].equals(column)
        ):
            name = f"({role})" if name in self.frame else name
            self.frame = self.frame.with_column(name, column)
        return name

    @cached_property
    def _factors(self) -> dict[Key, Factor]:
        return {}

    def _id_column(self, name: str) -> pd.Series:
        if name not in self.frame and (advice := translation(name)):
            raise UnknownNameError(f"Column {name!r} is not in the data.", advice)
        return self.frame[name]

    def factor(self, key: Key) -> Factor:
        """Code one id on the whole frame."""
        if key not in self._factors:
            if key == self.time_key:
                factor = self.calendar.periods
            elif len(key) > 1:
                factor = combine([self.factor((name,)) for name in key])
            else:
                factor = read_ids(column := self._id_column(key[0]), key[0])
                if warning := rounded_ids(factor.name, column, factor.levels):
                    self.warnings.append(warning)
            if warning := lookalikes(factor.name, factor.levels):
                self.warnings.append(warning)
            self._factors[key] = factor
        return self._factors[key]

    def ids(self, given: ColumnLike, role: str) -> Factor:
        """Code the ids that an argument names or holds, on the whole frame."""
        if isinstance(given, str):
            return self.factor(
                (given,) if given in self.frame else tuple(given.split(":"))
            )
        return read_ids(*self.frame.aligned(given, role))

    def ordered_ids(self, name: str) -> Factor:
        """Code a column of labels in their natural order, if they have one."""
        return read_calendar(self.frame[name], name).periods

    @cached_property
    def calendar(self) -> Calendar:
        """The periods of the whole frame."""
        assert self.time_key is not None
        name = self.time_key[0]
        if self.timeline is None:
            return read_calendar(self._id_column(name), name)
        return place_on(self.timeline, self.frame[name], name)

    @cached_property
    def adjacency(self) -> float:
        """The share of the units' steps in time that go to the calendar's next period."""
        if self.unit_key is None or self.time_key is None or self.calendar.disorder:
            return 1.0
        return adjacency(self.factor(self.unit_key), self.calendar.periods)

    def units(self, purpose: str) -> Factor:
        """Return the units, or raise an error saying that `purpose` needs them."""
        if self.unit_key is None:
            raise PanelDataError(
                f"{purpose} needs to know the units. Name their column after the bar "
                "('y ~ d | id'), or pass unit='id'."
            )
        return self.factor(self.unit_key)

    def periods(self, purpose: str) -> Factor:
        """Return the periods, or raise an error saying that `purpose` needs them."""
        if self.time_key is None:
            raise PanelDataError(
                f"{purpose} needs to know the periods. Pass time='year', or name their "
                "column second after the bar ('y ~ d | id + year'). If two columns give "
                "the period, such as a year and its month, make one of them: 12 * year + month."
            )
        return self.factor(self.time_key)

    def ordered_periods(self, given: ColumnLike, purpose: str) -> Factor:
        """Return the ordered periods of the column `given`, or by default of the time index."""
        if given is None:
            self.periods(purpose)
            calendar = self.calendar
        else:
            calendar = read_calendar(*self.frame.aligned(given, "time"))
        calendar.require_order(purpose)
        self.warnings.extend(filter(None, [calendar.order_warning]))
        self.notes.extend(filter(None, [calendar.order_note()]))
        return calendar.periods

    def cells(self, purpose: str, unique: bool = True) -> Cells:
        """Return the whole frame's grid for lags; with `unique`, refuse duplicate rows."""
        unit, periods = self.units(purpose), self.sequence(purpose)
        cells = Cells(unit, self.calendar.periods)
        if unique:
            cells.require_unique(purpose)
        return cells if periods is cells.time else Cells(unit, periods)

    def stacks(self) -> Stacks | None:
        """Return the copies of the units, if the effects show that the data are stacked."""
        effects = self.formula.effects
        if not self.unit_key or not self.time_key or "other" not in self.roles:
            return None
        if not all(name in self.frame for key in effects for name in key):
            return None
        return find_stacks(self.unit_key, self.time_key, effects, self.factor)

    def sequence(self, purpose: str) -> Factor:
        """Return the periods as lags count them, and warn if they are uneven or not shared."""
        periods = self.ordered_periods(None, purpose)
        self.counts_periods = True
        if self.timeline is None and self.adjacency < SHARED_CALENDAR:
            self.report(DeferredCheck(unshared_periods(periods)))
        else:
            self.warnings.extend(filter(None, [self.calendar.spacing_warning()]))
        return self.calendar.counted

    def adoption(self, first: pd.Series, purpose: str) -> AdoptedRows:
        """Place a column of first treated periods on the calendar, for ``adopted()``."""
        self.ordered_periods(None, purpose)
        timeline = self.timeline or self.calendar.timeline
        return read_adoption(first, self.calendar, timeline)

    def report(self, check: DeferredCheck | None) -> None:
        """Warn of a failed check or raise its error; in a partition, only record it."""
        if check and self.partial:
            self.deferred += (check,)
        elif check:
            self.warnings.append(check.settle())

    @property
    def roles(self) -> tuple[str, ...]:
        """For each effect after the bar: "unit", "time" or "other"."""
        names = {self.unit_key: "unit", self.time_key: "time"}
        return tuple(names.get(key, "other") for key in self.formula.effects)

    @property
    def treatment_text(self) -> str:
        """The first term, as it can be written in another formula."""
        terms = parse_terms(self.formula.regressors).terms
        if not terms:
            raise PanelDataError(f"The formula has no treatment. {SHAPE}")
        return terms[0].text

    def with_formula(self, formula: str) -> Source:
        """Return the same data, index and options under another formula."""
        other = copy.copy(self)
        other.formula, other.warnings, other.notes = parse_formula(formula), [], []
        other.counts_periods = False
        return other

    def seeing(self, text: str) -> Source:
        """Return a copy that can evaluate `text`, with its names from the caller's scope."""
        if not isinstance(text, str):
            raise PanelDataError(
                f"Terms must be one string, such as 'a + b'; got {show(text)}."
            )
        other = copy.copy(self)
        other.scope, other.warnings = Scope.capture([text], None, self.frame), []
        other.notes = []
        return other

    def with_frame(self, data: FrameLike) -> Source:
        """Return the same formula and index on new rows, without weights or a subset.

        Their lags follow this frame's calendar. A Series, or a dict of scalars, is one
        row.
        """
        other = copy.copy(self)
        if self.timeline is None and self.time_key and self.time_key[0] in self.frame:
            other.timeline = self.calendar.timeline
        other.frame = read_frame(as_rows(data), [self.formula.text])
        other.warnings, other.notes = [], []
        other.weights = other.subset = None
        return other

    def without_data(self) -> Source:
        """Return a copy that can still build columns for new data, but holds no rows."""
        other = self.with_frame({"removed": [0]})
        other.scope = self.scope.without_data()
        return other

    def design(self, recipe: Recipe) -> Array:
        """Build a fitted model's columns on this frame; NaN in incomplete rows."""
        part = Part(self, recipe.text, recipe)
        values = part.block_with_gaps(np.arange(len(self.frame))).values
        for message in dict.fromkeys(self.warnings):
            warn(message)
        return values
