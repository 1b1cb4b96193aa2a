"""Turning the atoms of a formula into expressions on one frame."""

import ast
import builtins
import re
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms.contrasts import TreatmentContrasts

from ..support.errors import (
    PanelDataError,
    UnknownNameError,
    counted,
    reworded,
    show,
)
from ..support.options import integer
from ..support.types import Array
from .cautions import term_depends_on_row_order
from .context import Context
from .dialects import translation
from .events import EVENT_COUNTS, Event, adoption_cautions, event_times, window
from .expressions import Expression, run_code
from .limits import check_size
from .operators import OPERATORS, Cells
from .parsing import MAX_TERMS, Atom, quote, syntax_tree
from .readings import Use, as_bits, as_count, called, in_time, read, use_in
from .transforms import STOCK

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
_ORDERING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ALONG_ROWS = {"cumsum", "cumprod", "cummax", "cummin", "accumulate", "roll"}
#: The operators that give several columns. A user's function of the same name wins.
_SETS = ("lags", "event")
#: The key under which a recipe's state holds the event times that have a column.
_EVENT_TIMES = "(event times)"


def _spelled(node: ast.expr) -> str:
    """Turn a syntax tree back into text for a formula."""
    return re.sub(r"\bQ\('([^'\\`]*)'\)", r"`\1`", ast.unparse(node))


class Compiler:
    """Turns the atoms of a formula into expressions that can be evaluated on a frame.

    Each column and each panel operator in an atom is evaluated on the whole frame, and
    replaced in the atom's code by a placeholder. `state` is the recipe's state. `uses`
    says, for atoms that are a single column, how that column must be read.
    """

    def __init__(
        self, source: Context, state: dict[str, Any], uses: dict[str, Use]
    ) -> None:
        self.source, self.state, self.uses = source, state, uses
        self.expressions: dict[Atom, Expression] = {}
        #: The event times of a window that no row has, each with its variable.
        self.absent: list[tuple[int, str]] = []

    def __call__(self, atom: Atom) -> Expression:
        """Return an atom's expression."""
        if atom not in self.expressions:
            try:
                expression = self._compile(atom.text, syntax_tree(atom), None)
                expression.reference = self._reference(atom)
            except UnknownNameError as error:
                if advice := translation(atom.text, self.source.frame.__contains__):
                    raise UnknownNameError(error.problem, advice) from None
                raise
            except RecursionError as error:
                raise PanelDataError(
                    f"{show(atom.text)} is nested too deeply. Make it a column first."
                ) from error
            self.expressions[atom] = expression
        return self.expressions[atom]

    def _reference(self, atom: Atom) -> tuple[Any, ...]:
        """Return the level that ``C(x, Treatment(level))`` names, if any, in a tuple."""
        call = syntax_tree(atom)
        if not isinstance(call, ast.Call) or called(call) != "C" or not call.args:
            return ()
        if len(call.args) + len(call.keywords) == 1:
            return ()
        args, kwargs = self._options(call, atom.text)
        contrasts = args[0] if args else kwargs.get("contrasts")
        named = isinstance(contrasts, TreatmentContrasts)
        named = named and contrasts.base is not TreatmentContrasts().base
        return (contrasts.base,) if named else ()

    def members(self, atom: Atom) -> list[Atom]:
        """Expand ``lags()`` or ``event()`` into one atom per column; keep any other atom."""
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
            raise reworded(error, f"Cannot evaluate {atom.text!r}: {error}") from error

    def _lags(self, text: str, x: ast.expr, /, first: int, last: int) -> list[Atom]:
        first = integer("first", first)
        last = integer("last", last, first)
        self._check_reach(last - first)
        periods = self.source.sequence(text).size
        if max(-first, last) >= periods and self.source.timeline is None:
            raise PanelDataError(
                f"no row has a lag that is longer than the panel, which has "
                f"{counted(periods, 'period')}. Narrow the window."
            )
        check_size(len(self.source.frame), last - first + 1, text, built=True)
        return [Atom(f"lag({_spelled(x)}, {k})", False) for k in range(first, last + 1)]

    def _event(self, text: str, d: ast.expr, /, *args: Any, **kw: Any) -> list[Atom]:
        event = window(_spelled(d).strip("`"), *args, **kw)
        self._check_reach(event.last - event.first)
        inner = self._compile(event.variable, d, None)
        since, counts = event_times(
            self.source,
            text,
            self._whole(inner).rename(inner.text),
            inner.cohorts.get(inner.code),
        )
        self.source.warnings.extend(counts.cautions(inner.text))
        self.state.setdefault(EVENT_COUNTS, {})[inner.text] = tuple(counts)
        binned = since.clip(event.first, event.last)
        binned[since == -np.inf] = event.reference[0]
        inputs = {"_input0": (event.variable, pd.Series(binned))}
        atoms = []
        for k in self._occurring(text, event, binned):
            atoms.append(Atom(f"{event.variable}[{k}]", False))
            reads = {(column, depth + k) for column, depth in inner.lags}
            self.expressions[atoms[-1]] = Expression(
                atoms[-1].text, f"_input0 == {k}", inputs, lags=reads, event=(event, k)
            )
        return atoms

    def _occurring(self, text: str, event: Event, binned: Array) -> list[int]:
        """List the event times that get a column: those that some row of the frame has."""
        fitted = self.state.setdefault(_EVENT_TIMES, {})
        if self.source.timeline is not None:  # new rows get the columns of the fit
            return fitted.get(text, event.times)
        seen = set(pd.unique(binned).tolist())
        times = [k for k in event.times if k in seen] or event.times[:1]
        self.absent += [(k, event.variable) for k in event.times if k not in times]
        check_size(len(binned), len(times), text, built=True)
        fitted[text] = times
        return times

    def _check_reach(self, span: int) -> None:
        if span >= MAX_TERMS:
            raise PanelDataError(
                f"{span + 1:,} columns are past the limits, which allow {MAX_TERMS:,} terms. "
                "Narrow the window."
            )

    def _options(self, call: ast.Call, text: str) -> tuple[Any, Any]:
        """Evaluate an operator's arguments after the first."""
        if not call.args:
            raise PanelDataError(f"{text!r} needs a column as its first argument.")
        rest = ast.Call(ast.Name("_collect"), call.args[1:], call.keywords)
        options = self._compile(text, rest, None, "_collect")
        options.names["_collect"] = lambda *args, **kwargs: (args, kwargs)
        columns = {key: column for key, (_, column) in options.inputs.items()}
        return run_code(text, options.code, {**options.names, **columns}, {})

    def _compile(
        self, text: str, tree: ast.expr, parent: ast.AST | None, *own: str
    ) -> Expression:
        expression = Expression(text, remarks=self.source)
        nodes = list(ast.walk(tree))
        functions = set(map(called, nodes))
        if (
            along := _ALONG_ROWS.intersection(functions)
        ) and "groupby" not in functions:
            self.source.warnings.append(term_depends_on_row_order(text, min(along)))
        bound = {*own, *(node.arg for node in nodes if isinstance(node, ast.arg))}
        bound |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name)
            and isinstance(getattr(node, "ctx", 0), ast.Store)
        }
        rewritten = self._rewrite(tree, parent, expression, bound)
        expression.code = ast.unparse(rewritten)
        calls = [n for n in ast.walk(rewritten) if called(n) in _HANDLES_MISSING]
        keys = {getattr(node, "id", "") for call in calls for node in ast.walk(call)}
        names = {name for key, (name, _) in expression.inputs.items() if key in keys}
        expression.handled = {
            k for k, (n, _) in expression.inputs.items() if n in names
        }
        return expression

    def _rewrite(
        self, node: Any, parent: ast.AST | None, into: Expression, bound: set[str]
    ) -> Any:
        """Replace each input below `node` by a placeholder."""
        if isinstance(node, list):
            return [self._rewrite(child, parent, into, bound) for child in node]
        if not isinstance(node, ast.AST) or getattr(node, "id", None) in bound:
            return node
        if isinstance(node, ast.Constant) and use_in(parent) == "flag":  # as in d ^ 1
            return ast.Constant(True) if node.value == 1 else node
        if isinstance(node, ast.Compare) and self._in_time(node, into):
            return node
        key = f"_input{len(into.inputs)}"
        found = self._input(node, parent, into)
        if found is not None:
            into.shifts.setdefault(key, (quote(found[0]), 0))
            name, column = found
            use = use_in(parent)
            use = self.uses.get(into.text, use) if use == "term" else use
            flags = self.state.setdefault("(flags)", {})
            into.inputs[key] = name, read(column, name, use, flags, self.source)
            return ast.Name(key)
        for name, child in ast.iter_fields(node):
            setattr(node, name, self._rewrite(child, node, into, bound))
        if isinstance(getattr(node, "op", None), ast.Add | ast.Sub | ast.USub):
            for name, child in ast.iter_fields(node):
                if not isinstance(child, ast.Name | ast.Constant) and name != "op":
                    into.names["_as_count"] = as_count
                    setattr(node, name, ast.Call(ast.Name("_as_count"), [child], []))
        if use_in(parent) in ("bits", "flag") and isinstance(
            getattr(node, "op", None), ast.Add | ast.Sub | ast.Mult
        ):
            into.names["_as_bits"] = as_bits
            return ast.Call(ast.Name("_as_bits"), [cast("ast.expr", node)], [])
        return node

    def _in_time(self, node: ast.Compare, into: Expression) -> bool:
        """Rewrite ``q >= 'Feb 2001'`` to compare by time, and return whether that was done."""
        if len(node.ops) > 1 or not isinstance(node.ops[0], _ORDERING):
            return False
        sides = [node.left, *node.comparators]
        label, column = sides[:: 1 if isinstance(node.left, ast.Constant) else -1]
        if not (isinstance(label, ast.Constant) and isinstance(label.value, str)):
            return False
        if not isinstance(column, ast.Name) and called(column) != "Q":
            return False
        found = self._input(column, node, into)
        if found is None or (places := in_time(*found, label.value)) is None:
            return False
        key = f"_input{len(into.inputs)}"
        into.inputs[key], into.shifts[key] = (found[0], places[0]), (quote(found[0]), 0)
        new = (
            ast.Constant(places[1]) if own is label else ast.Name(key) for own in sides
        )
        node.left, node.comparators[0] = new
        return True

    def _input(
        self, node: ast.AST, parent: ast.AST | None, into: Expression
    ) -> tuple[str, pd.Series] | None:
        """Return the name and whole column that a node stands for, if it is one."""
        function = getattr(getattr(node, "func", None), "id", None)
        if isinstance(node, ast.Call) and function in OPERATORS:
            return self._operator(node, parent, into)
        if (
            isinstance(node, ast.Call)
            and function == "adopted"
            and not callable(self.source.scope.find(function))
        ):
            return self._adopted(node, into)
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
            self.source.scope.mark_used(name)
            return name, frame.aligned(value, name)[0]
        return name, frame[name]

    def _bind(
        self, name: str, is_call: bool, parent: ast.AST | None, into: Expression
    ) -> bool:
        """Look up a name as a function or a constant; return False if it is a column."""
        frame, own = self.source.frame, self.source.scope.find(name)
        stock = STOCK.get(name, getattr(builtins, name, None))
        value = stock if own is None or (is_call and not callable(own)) else own
        if is_call and name in _SETS and not callable(own):
            raise PanelDataError(
                f"{name}() gives several columns, so it cannot stand inside "
                f"{into.text!r}. Write it as a term of its own, or in a product with ':'."
            )
        if is_call and value is None:
            raise UnknownNameError(
                f"{into.text!r} calls {name!r}, which is not defined.",
                "Define or import it before the model is made, or pass it in eval_env=.",
            )
        module = isinstance(value, ModuleType) and isinstance(parent, ast.Attribute)
        per_row = isinstance(value, pd.Series | np.ndarray) and value.shape == (
            len(frame),
        )
        if not (is_call or module) and (name in frame or value is None or per_row):
            return False
        self.source.scope.mark_used(name)
        into.names[name] = value
        return True

    def _operator(
        self, call: ast.Call, parent: ast.AST | None, into: Expression
    ) -> tuple[str, pd.Series]:
        """Apply a panel operator to its first argument, on the whole frame."""
        name, text = str(called(call)), ast.unparse(call)
        args, kwargs = self._options(call, text)
        index = (
            self.source.units(text)
            if name == "unit_mean"
            else self.source.cells(text, unique=False)
        )
        keeps_labels = name in ("lag", "lead") and use_in(parent) == "labels"
        inner = self._compile(
            ast.unparse(call.args[0]), call.args[0], parent if keeps_labels else None
        )
        column = self._whole(inner).rename(inner.text)
        if isinstance(index, Cells):
            column = index.one_value_each(column, text)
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

    def _adopted(self, call: ast.Call, into: Expression) -> tuple[str, pd.Series]:
        """Evaluate ``adopted(first)``, which is 1 from the period `first` on."""
        text = _spelled(call)
        if len(call.args) != 1 or call.keywords:
            raise PanelDataError(
                f"Cannot evaluate {text!r}: give one column, which holds each unit's "
                "first treated period, as in adopted(first_year)."
            )
        first = call.args[0]
        if isinstance(first, ast.Name) or called(first) == "Q":
            inner = Expression(text)
            found = self._input(first, call, inner)
        else:
            inner = self._compile(_spelled(first), first, None)
            inner.handled = set(inner.inputs)  # a missing value means never
            found = (inner.text, self._whole(inner)) if inner.inputs else None
        if found is None:
            raise PanelDataError(
                f"{text!r} needs a column of first treated periods. For one date, "
                "compare the periods with it, as in I(year >= 2005)."
            )
        column = found[1].rename(found[0])
        adoption = self.source.adoption(column, text)
        if self.source.timeline is None:
            self.source.warnings += adoption_cautions(
                self.source, column, adoption.cohorts
            )
        into.lags |= inner.lags
        into.cohorts[f"_input{len(into.inputs)}"] = adoption.cohorts
        return text, pd.Series(adoption.treated)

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
