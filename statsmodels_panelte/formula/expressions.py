"""Evaluating the atoms of a formula on a frame.

An atom is split into its inputs, which are columns and panel operators on the
whole frame, and the code around them. formulaic runs that code on the rows in
use only, so that ``center``, ``bs`` and ``C`` never see a missing value.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.stateful_transforms import stateful_eval

from ..columns.values import Remarks, as_values
from ..support.errors import PanelDataError, UnknownNameError, reworded, show
from ..support.parallel import parses_code
from ..support.types import Array
from .dialects import translation
from .events import Event


@dataclass
class Expression:
    """An atom, ready to be evaluated on any rows.

    Attributes
    ----------
    code : str
        Python, in which each input has a placeholder's name.
    inputs : dict
        For each placeholder, its name for messages and its whole column.
    lags : set of (str, int)
        Each column that the atom reads, with how many periods back.
    handled : set of str
        The inputs whose missing values the code deals with itself.
    shifts : dict
        For each placeholder, the variable that it is a lag of, and the lag.
    event : (Event, int), optional
        For a dummy of ``event()``, that term and the dummy's event time.
    cohorts : dict
        For each placeholder of an ``adopted()``, the rows' first treated periods.
    reference : tuple
        The reference level that a ``C()`` names, if it names one.
    remarks : Remarks, optional
        Where to record it if the result holds labels that are read as numbers.
    finite : bool
        Whether `missing` has found this to be a plain column of finite numbers.
    """

    text: str
    code: str = ""
    inputs: dict[str, tuple[str, pd.Series]] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)
    lags: set[tuple[str, int]] = field(default_factory=set)
    handled: set[str] = field(default_factory=set)
    shifts: dict[str, tuple[str, int]] = field(default_factory=dict)
    event: tuple[Event, int] | None = None
    cohorts: dict[str, Array] = field(default_factory=dict)
    reference: tuple[Any, ...] = ()
    remarks: Remarks | None = None
    finite: bool = False

    @property
    def shift(self) -> tuple[str, int]:
        """The variable that this is a lag of, and the lag, which may be 0.

        ``lag(np.log(x))`` and ``np.log(lag(x))`` are the same lag of ``np.log(x)``.
        """
        depths = {k for _, k in self.shifts.values()}
        if len(depths) != 1:
            return self.text, 0
        code = re.sub(r"^I\(([^()]*)\)$", r"\1", self.code)
        return re.sub(
            r"\b_input\d+", lambda m: self.shifts[m[0]][0], code
        ), depths.pop()

    def missing(self) -> list[tuple[str, Array]]:
        """List the inputs that have missing values, with a mask of those rows."""
        gaps = []
        for key, (name, column) in self.inputs.items():
            if column.dtype == np.float64 and all_finite(column.to_numpy()):
                self.finite = key == self.code
            elif key not in self.handled and (mask := pd.isna(column.array)).any():
                gaps.append((name, mask))
        return gaps

    def evaluate(self, rows: Array | None, count: int, state: dict[str, Any]) -> Any:
        """Evaluate on `count` rows, giving a vector of floats or a value for formulaic."""
        inputs = {
            key: _on_rows(column, rows) for key, (_, column) in self.inputs.items()
        }
        if self.code in inputs:
            value = inputs[self.code]
        else:
            own_state = state.setdefault(self.text, {})
            value = run_code(self.text, self.code, {**self.names, **inputs}, own_state)
        if isinstance(value, FactorValues | dict | pd.DataFrame) or np.ndim(value) == 2:
            return value
        if np.shape(value) != (count,):
            raise PanelDataError(
                f"{self.text!r} must give one value for each row, but gave "
                f"{show(value)}. Build it from the data's columns, by their names."
            )
        if getattr(value, "dtype", None) != np.float64:
            column = pd.Series(value).reset_index(drop=True)
            made = self.code not in inputs and isinstance(
                column.dtype, pd.CategoricalDtype
            )
            if made and len(column.cat.categories) > 2:  # as by pd.cut
                return column
            value = as_values(column, self.text, self.remarks)
        return np.asarray(value) if value.dtype == np.float64 else value


def all_finite(values: Array) -> bool:
    """Tell quickly whether floats are all finite; a sum that overflows also gives False."""
    with np.errstate(all="ignore"):
        return math.isfinite(values.sum())


@parses_code
def run_code(text: str, code: str, names: dict[str, Any], state: dict[str, Any]) -> Any:
    """Run an atom's code, and name the atom in any error."""
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(code, names, None, state, None)
    except PanelDataError as error:
        raise reworded(error, f"Cannot evaluate {text!r}: {error}") from error
    except Exception as error:  # the user's own code may raise anything
        advice = (
            translation(text) or "Check its arguments, and the types of its columns."
        )
        category = UnknownNameError if isinstance(error, NameError) else PanelDataError
        raise category(
            f"Cannot evaluate {text!r} ({type(error).__name__}: {error}). {advice}"
            + " For a power, write **." * ("^" in text)
        ) from error


def _on_rows(column: pd.Series, rows: Array | None) -> pd.Series:
    if rows is not None:
        cells = column.to_numpy() if column.dtype == np.float64 else column.array
        column = pd.Series(
            cells.take(rows), dtype=column.dtype, name=column.name, copy=False
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.infer_objects() if column.dtype == object else column
