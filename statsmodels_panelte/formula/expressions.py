"""Evaluating the atoms of a formula on a frame.

An atom is split into its inputs, which are columns and panel operators on the
whole frame, and the code around them. formulaic runs that code on the rows in
use only, so that ``center``, ``bs`` and ``C`` never see a missing value.
"""

import ast
import builtins
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ..columns.values import as_labels, as_values, is_numeric
from ..support.errors import PanelDataError, show
from ..support.options import integer
from ..support.types import Array
from .context import Context
from .events import Event, event_times, window
from .operators import OPERATORS
from .parsing import MAX_TERMS, Atom, quote, syntax_tree

# An expression that calls one of these has said what to do with missing values.
_HANDLES_MISSING = {
    "fillna",
    "nan_to_num",
    "isna",
    "isnull",
    "isnan",
    "notna",
    "notnull",
}
_LABEL_METHODS = {"str", "dt", "cat", "isin", "map", "replace", "eq", "ne", "astype"}
MAX_CELLS = 1_000_000_000
Reading = Callable[[pd.Series, str], pd.Series]
#: The operators that give several columns, unless the caller defines the name.
_SETS = ("lags", "event")
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)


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
    """

    text: str
    code: str = ""
    inputs: dict[str, tuple[str, pd.Series]] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)
    lags: set[tuple[str, int]] = field(default_factory=set)
    handled: set[str] = field(default_factory=set)
    shifts: dict[str, tuple[str, int]] = field(default_factory=dict)
    event: tuple[Event, int] | None = None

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
        masks = [
            (name, pd.isna(column.array))
            for key, (name, column) in self.inputs.items()
            if key not in self.handled
        ]
        return [(name, mask) for name, mask in masks if mask.any()]

    def evaluate(self, rows: Array | None, count: int, state: dict[str, Any]) -> Any:
        """Evaluate on `count` rows: a float vector, or something to be encoded."""
        inputs = {
            key: _on_rows(column, rows) for key, (_, column) in self.inputs.items()
        }
        if self.code in inputs:
            value = inputs[self.code]
        else:
            own_state = state.setdefault(self.text, {})
            value = _run(self.text, self.code, {**self.names, **inputs}, own_state)
        if isinstance(value, FactorValues | dict | pd.DataFrame) or np.ndim(value) == 2:
            return value
        if np.shape(value) != (count,):
            raise PanelDataError(
                f"{self.text!r} must give one value for each row, but gave "
                f"{show(value)}. Build it from the data's columns, by their names."
            )
        if getattr(value, "dtype", None) != np.float64:
            value = as_values(pd.Series(value).reset_index(drop=True), self.text)
        return np.asarray(value) if value.dtype == np.float64 else value


def _run(text: str, code: str, names: dict[str, Any], state: dict[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(code, names, None, state, None)
    except Exception as error:  # the user's own code may raise anything
        raise PanelDataError(
            f"Cannot evaluate {text!r} ({type(error).__name__}: {error}). "
            "Check its arguments, and the types of its columns."
        ) from error


def _on_rows(column: pd.Series, rows: Array | None) -> pd.Series:
    if rows is not None:
        column = pd.Series(
            column.array.take(rows), dtype=column.dtype, name=column.name
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.infer_objects() if column.dtype == object else column


def _as_argument(column: pd.Series, name: str) -> pd.Series:
    return as_values(column, name, flags=False)


def _as_truth(column: pd.Series, name: str) -> pd.Series:
    values = as_values(column, name)
    if values.dtype != np.float64 or not values.dropna().mod(1).eq(0).all():
        return values
    return values.astype("boolean" if values.dropna().isin((0, 1)).all() else "Int64")


def _called(node: ast.AST | None) -> str | None:
    """Return the name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def _spelled(node: ast.expr) -> str:
    """Spell an argument as in a formula."""
    return re.sub(r"\bQ\('([^'\\`]*)'\)", r"`\1`", ast.unparse(node))


def _reading(parent: ast.AST | None) -> Reading:
    """Choose how to read a column from what the expression does with it."""
    if isinstance(getattr(parent, "op", None), _BITWISE):
        return _as_truth
    if _called(parent) == "C" or getattr(parent, "attr", None) in _LABEL_METHODS:
        return as_labels
    if isinstance(parent, ast.Compare):
        sides = [parent.left, *parent.comparators]
        if any(isinstance(getattr(side, "value", None), str) for side in sides):
            return as_labels
    if isinstance(parent, ast.Call) and _called(parent) not in TRANSFORMS:
        return _as_argument
    return as_values


class Compiler:
    """Turns atoms into expressions on one source, sharing the columns it reads."""

    def __init__(self, source: Context, state: dict[str, Any]) -> None:
        self.source, self.state = source, state
        self.expressions: dict[Atom, Expression] = {}

    def __call__(self, atom: Atom) -> Expression:
        """Return an atom's expression."""
        if atom not in self.expressions:
            try:
                expression = self._compile(atom.text, syntax_tree(atom), None)
            except RecursionError as error:
                raise PanelDataError(
                    f"{show(atom.text)} is nested too deeply. Make it a column first."
                ) from error
            self.expressions[atom] = expression
        return self.expressions[atom]

    def members(self, atom: Atom) -> list[Atom]:
        """Return an atom for each column of ``lags()`` or ``event()``, or the atom."""
        if not atom.text.startswith(_SETS) or atom.is_column:
            return [atom]
        call = syntax_tree(atom)
        name = getattr(getattr(call, "func", None), "id", None)
        if name not in _SETS or callable(self.source.scope.find(name)):
            return [atom]
        assert isinstance(call, ast.Call)
        args, kwargs = self._options(call, atom.text)
        try:
            expand = self._lags if name == "lags" else self._event
            return expand(atom.text, call.args[0], *args, **kwargs)
        except TypeError as error:
            raise PanelDataError(
                f"Cannot evaluate {atom.text!r}: give a column, and the first and last "
                "periods, as in lags(x, 1, 4) or event(d, -5, 4, ref=-1)."
            ) from error
        except PanelDataError as error:
            raise PanelDataError(f"Cannot evaluate {atom.text!r}: {error}") from error

    def _lags(self, text: str, x: ast.expr, /, first: int, last: int) -> list[Atom]:
        first = integer("first", first)
        last = integer("last", last, first)
        self._check_reach(text, last - first)
        return [Atom(f"lag({_spelled(x)}, {k})", False) for k in range(first, last + 1)]

    def _event(self, text: str, d: ast.expr, /, *args: Any, **kw: Any) -> list[Atom]:
        event = window(_spelled(d).strip("`"), *args, **kw)
        self._check_reach(text, event.last - event.first)
        inner = self._compile(event.variable, d, None)
        since, _, doubts = event_times(
            self.source.units(text),
            self.source.sequence(text),
            self._whole(inner).rename(inner.text),
        )
        self.source.warnings.extend(doubts)
        binned = since.clip(event.first, event.last)
        binned[since == -np.inf] = event.reference[0]
        inputs = {"_input0": (event.variable, pd.Series(binned))}
        atoms = []
        for k in event.times:
            atoms.append(Atom(f"{event.variable}[{k}]", False))
            reads = {(column, depth + k) for column, depth in inner.lags}
            self.expressions[atoms[-1]] = Expression(
                atoms[-1].text, f"_input0 == {k}", inputs, lags=reads, event=(event, k)
            )
        return atoms

    def _check_reach(self, text: str, span: int) -> None:
        rows = len(self.source.frame)
        if span >= MAX_TERMS or span * rows > MAX_CELLS:
            raise PanelDataError(
                f"{span + 1:,} columns of {rows:,} rows are past the limits of "
                f"{MAX_TERMS:,} terms and {MAX_CELLS:,} cells. Narrow the window."
            )

    def _options(self, call: ast.Call, text: str) -> tuple[Any, Any]:
        """Evaluate an operator's arguments after the first."""
        if not call.args:
            raise PanelDataError(f"{text!r} needs a column as its first argument.")
        rest = ast.Call(ast.Name("_collect"), call.args[1:], call.keywords)
        options = self._compile(text, rest, None, "_collect")
        options.names["_collect"] = lambda *args, **kwargs: (args, kwargs)
        return _run(text, options.code, options.names, {})

    def _compile(
        self, text: str, tree: ast.expr, parent: ast.AST | None, *own: str
    ) -> Expression:
        expression = Expression(text)
        nodes = list(ast.walk(tree))
        bound = {*own, *(node.arg for node in nodes if isinstance(node, ast.arg))}
        bound |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name)
            and isinstance(getattr(node, "ctx", 0), ast.Store)
        }
        rewritten = self._rewrite(tree, parent, expression, bound)
        expression.code = ast.unparse(rewritten)
        calls = [n for n in ast.walk(rewritten) if _called(n) in _HANDLES_MISSING]
        expression.handled = {getattr(n, "id", "") for c in calls for n in ast.walk(c)}
        return expression

    def _rewrite(
        self, node: Any, parent: ast.AST | None, into: Expression, bound: set[str]
    ) -> Any:
        """Replace each input below `node` by a placeholder."""
        if isinstance(node, list):
            return [self._rewrite(child, parent, into, bound) for child in node]
        if not isinstance(node, ast.AST) or getattr(node, "id", None) in bound:
            return node
        key = f"_input{len(into.inputs)}"
        found = self._input(node, parent, into)
        if found is not None:
            into.shifts.setdefault(key, (quote(found[0]), 0))
            into.inputs[key] = (found[0], self._read(*found, _reading(parent)))
            return ast.Name(key)
        for name, child in ast.iter_fields(node):
            setattr(node, name, self._rewrite(child, node, into, bound))
        return node

    def _read(self, name: str, column: pd.Series, reading: Reading) -> pd.Series:
        """Read a column; labels that stood for 0 and 1 in the fit keep their meaning."""
        flags = self.state.setdefault("(flags)", {})
        if reading not in (as_values, _as_truth) or is_numeric(column):
            return reading(column, name)
        if name in flags:
            labels = column.astype(object)
            if (
                unseen := labels[labels.notna() & ~labels.isin(list(flags[name]))]
            ).size:
                raise PanelDataError(
                    f"{name!r} has the value {show(unseen.iloc[0])}, which the fitted data "
                    "did not have. Drop or recode those rows."
                )
            return reading(labels.map(flags[name]).astype(float), name)
        values = reading(column, name)
        if isinstance(column.dtype, pd.CategoricalDtype) and is_numeric(values):
            first = column.dropna().drop_duplicates()
            flags[name] = dict(
                zip(
                    first.tolist(),
                    values[first.index].astype(float).tolist(),
                    strict=True,
                )
            )
        return values

    def _input(
        self, node: ast.AST, parent: ast.AST | None, into: Expression
    ) -> tuple[str, pd.Series] | None:
        """Return the name and whole column that a node stands for, if it is one."""
        function = getattr(getattr(node, "func", None), "id", None)
        if isinstance(node, ast.Call) and function in OPERATORS:
            return self._operator(node, parent, into)
        if isinstance(node, ast.Call) and function == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise PanelDataError(f"In {into.text!r}, give Q() one name in quotes.")
            name = str(node.args[0].value)
        elif isinstance(node, ast.Name):
            name = node.id
            if self._bind(name, getattr(parent, "func", None) is node, parent, into):
                return None
        else:
            return None
        into.lags.add((name, 0))
        frame, value = self.source.frame, self.source.scope.find(name)
        if name not in frame and isinstance(value, pd.Series | np.ndarray):
            return name, frame.aligned(value, name)[0]
        return name, frame[name]

    def _bind(
        self, name: str, called: bool, parent: ast.AST | None, into: Expression
    ) -> bool:
        """Bind a name to a function or constant, unless it stands for a column."""
        frame, own = self.source.frame, self.source.scope.find(name)
        stock = TRANSFORMS.get(name, getattr(builtins, name, None))
        value = stock if own is None or (called and not callable(own)) else own
        if called and name in _SETS and not callable(own):
            raise PanelDataError(
                f"{name}() gives several columns, so it cannot stand inside "
                f"{into.text!r}. Write it as a term of its own, or in a product with ':'."
            )
        if called and value is None:
            raise PanelDataError(
                f"{into.text!r} calls {name!r}, which is not defined. Define or import "
                "it before the model is made, or pass it in eval_env=."
            )
        module = isinstance(value, ModuleType) and isinstance(parent, ast.Attribute)
        per_row = isinstance(value, pd.Series | np.ndarray) and value.shape == (
            len(frame),
        )
        if not (called or module) and (name in frame or value is None or per_row):
            return False
        into.names[name] = value
        return True

    def _operator(
        self, call: ast.Call, parent: ast.AST | None, into: Expression
    ) -> tuple[str, pd.Series]:
        """Apply a panel operator to its first argument, on the whole frame."""
        name, text = str(_called(call)), ast.unparse(call)
        args, kwargs = self._options(call, text)
        index = (
            self.source.units(text) if name == "unit_mean" else self.source.cells(text)
        )
        keeps_labels = name in ("lag", "lead") and _reading(parent) is as_labels
        inner = self._compile(
            ast.unparse(call.args[0]), call.args[0], parent if keeps_labels else None
        )
        column = self._whole(inner).rename(inner.text)
        try:
            result = OPERATORS[name](index, column, *args, **kwargs)
        except (TypeError, ValueError) as error:
            raise PanelDataError(f"Cannot evaluate {text!r}: {error}") from error
        depths = _depths(name, *args, **kwargs)
        into.lags |= {
            (column, k + depth) for column, k in inner.lags for depth in depths
        }
        if name in ("lag", "lead"):
            variable, k = inner.shift
            into.shifts[f"_input{len(into.inputs)}"] = variable, k + depths[0]
        return text, result

    def _whole(self, inner: Expression) -> pd.Series:
        """Evaluate on the rows that have the inputs, and leave the others missing."""
        if inner.code in inner.inputs:
            return inner.inputs[inner.code][1]
        present = np.ones(len(self.source.frame), dtype=bool)
        for _, mask in inner.missing():
            present &= ~mask
        value = inner.evaluate(np.flatnonzero(present), present.sum(), self.state)
        if isinstance(value, FactorValues | dict) or np.ndim(value) != 1:
            raise PanelDataError(
                f"A panel operator takes one column, not {inner.text!r}. "
                "Put the operator inside, as in C(lag(x))."
            )
        places = np.where(present, np.cumsum(present) - 1, -1)
        return pd.Series(pd.Series(value).array.take(places, allow_fill=True))


def _depths(operator: str, *args: Any, **kwargs: Any) -> tuple[int, ...]:
    """Return the nearest and furthest lags that an operator reads.

    A unit's mean reads the past and the future without limit.
    """
    if operator == "unit_mean":
        return (-(10**9), 10**9)
    if operator == "lagsum":
        return tuple(int(k) for k in (*args, *kwargs.values()))
    k = int(args[0] if args else kwargs.get("k", 1))
    return {"lag": (k,), "lead": (-k,), "diff": (0, k)}[operator]
