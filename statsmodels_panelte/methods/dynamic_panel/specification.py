"""Reading the instruments from the third part of the formula."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...columns.ids import Factor
from ...formula.blocks import Part
from ...formula.operators import Cells, shifted
from ...formula.parsing import Atom, Term, parse_terms, quote, syntax_tree
from ...panel.data import Panel
from ...panel.source import Source
from ...support.errors import PanelDataError, listing, show
from ...support.options import integer, known_options
from ...support.storage import Stored
from ...support.types import Array

#: Columns are compared with the outcome's lags up to this one.
_LONGEST_PRELAG = 4


@dataclass(eq=False)
class LaggedInstrument(Stored):
    """A variable whose lags `first` to `last` are GMM-style instruments.

    Attributes
    ----------
    name : str
        The variable, as a formula spells it.
    first, last : int
        The lags, cut off at the length of the calendar.
    values : ndarray
        The variable in every row of the user's frame, NaN where it is missing. For
        ``lead(v)`` they are those of v, since no row holds a unit's first v as a lead.
    columns : frozenset of str
        The frame's columns that it is built from.
    lead : int
        How many periods the variable is ahead of `values`.
    """

    name: str
    first: int
    last: int
    values: Array
    columns: frozenset[str]
    lead: int = 0

    @property
    def level_lag(self) -> int:
        """The lag of the first difference that instruments the equation in levels.

        If lag a is the first valid one for the differenced equation, the change from
        lag a to lag a - 1 is valid in levels (Blundell and Bond 1998, eq. 4.3 and 4.4).
        """
        return max(self.first - 1, 1)

    def __str__(self) -> str:
        return f"lags({self.name}, {self.first}, {self.last})"


@dataclass(eq=False)
class InstrumentSet(Stored):
    """The GMM-style instruments, and the index of the frame that they are read from.

    An instrument may come from a row that is not in the sample, such as a unit's first.
    `prelagged` names the regressors that hold a lag of the outcome, made without ``lag()``.
    """

    lagged: list[LaggedInstrument]
    unit: Factor
    time: Factor
    prelagged: list[str]

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.unit, self.time)

    def lag(self, variable: LaggedInstrument, k: int, frame_rows: Array) -> Array:
        """Return a variable `k` periods before some rows of the frame, or else NaN."""
        rows = self._cells.shift(k - variable.lead)[frame_rows]
        return shifted(variable.values, rows)

    def instrumented(self, panel: Panel) -> list[str]:
        """Name the regressors that do not instrument themselves.

        They are those built from the outcome, or from a variable in ``lags()``.
        """
        terms = set(panel.built_from_outcome(panel.x))
        for variable in self.lagged:
            terms.update(panel.x.built_from(set(variable.columns)))
        pairs = zip(panel.x.names, panel.x.terms, strict=True)
        return [name for name, term in pairs if term in terms or name in self.prelagged]


def _lags_call(source: Source, term: Term) -> ast.Call | None:
    """Return the call if a term is ``lags(...)``, and not the user's own function."""
    calls = [
        tree
        for tree in map(syntax_tree, term.atoms)
        if isinstance(tree, ast.Call) and getattr(tree.func, "id", None) == "lags"
    ]
    if not calls or callable(source.scope.find("lags")):
        return None
    if len(term.atoms) > 1:
        raise PanelDataError(
            f"GMM-style instruments cannot be multiplied, as in {term.name!r}. Put the "
            "product inside: lags(I(a * b), 2, 4)."
        )
    return calls[0]


def _window(source: Source, call: ast.Call, text: str) -> tuple[str, int, int | None]:
    """Read the variable and the lags of ``lags(v, first, last)``; `last` is optional."""
    given = dict(zip(("x", "first", "last"), call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    try:
        if len(call.args) > 3 or not given.keys() <= {"x", "first", "last"}:
            raise ValueError("it has other arguments")
        variable = ast.unparse(given.pop("x"))
        ends = {name: _constant(source, node) for name, node in given.items()}
        first = integer("first", ends["first"])
        last = (
            None if ends.get("last") is None else integer("last", ends["last"], first)
        )
    except PanelDataError as error:
        raise PanelDataError(f"Cannot evaluate {text!r}: {error}") from None
    except (KeyError, ValueError):
        raise PanelDataError(
            f"Cannot evaluate {text!r}: give a column, and the first and last lags as "
            "numbers, as in lags(x, 2, 4). lags(x, 2) takes all lags from the second on."
        ) from None
    return variable, first, last


def _constant(source: Source, node: ast.expr) -> object:
    """Evaluate a number, or the name of one in the caller's scope."""
    if isinstance(node, ast.Name) and (value := source.scope.find(node.id)) is not None:
        return value
    return ast.literal_eval(node)


def _as_term(code: str) -> str:
    """Write a function's argument as a term of a formula."""
    return code if code.isidentifier() else Atom(code, False).written


def split_third_part(
    source: Source,
) -> tuple[list[tuple[str, int, int | None]], list[str]]:
    """Sort the third part into GMM-style instruments, with their lags, and ordinary ones."""
    third, windows, ordinary = source.formula.third, [], []
    for term in () if third is None else parse_terms(third).terms:
        if (call := _lags_call(source, term)) is None:
            ordinary.append(term.text)
        else:
            variable, first, last = _window(source, call, term.name)
            windows.append((_as_term(variable), first, last))
    return windows, ordinary


def _without_lead(source: Source, text: str) -> tuple[str, int]:
    """Split ``lead(v, k)`` into v and k. A term that reads no lead is returned with 0."""

    def longest_lag(term: str) -> int:
        expressions = Part(source, term).expressions.values()
        return max((k for own in expressions for _, k in own.lags), default=0)

    if (own := longest_lag(text)) >= 0:
        return text, 0
    atoms = [atom for term in parse_terms(text).terms for atom in term.atoms]
    call = syntax_tree(atoms[0]) if len(atoms) == 1 else None
    if not (
        isinstance(call, ast.Call) and getattr(call.func, "id", None) in ("lead", "lag")
    ):
        raise PanelDataError(
            f"The lags of {text!r} are GMM-style instruments, and with a lead inside it "
            "they would lack each unit's first period. Put lead() outermost, as in "
            "lead(np.log(y)), or write the model with lags, as in "
            "np.log(y) ~ lag(x) + lag(np.log(y))."
        )
    inner = _as_term(ast.unparse(call.args[0]))
    variable, further = _without_lead(source, inner)
    return variable, longest_lag(inner) - own + further


def _read_variable(
    source: Source, text: str, first: int, last: int | None
) -> LaggedInstrument:
    every_row = np.arange(len(source.frame))
    block = Part(source, text, numeric=True).block_with_gaps(every_row)
    if len(block.names) != 1:
        raise PanelDataError(
            f"GMM-style instruments take one column of numbers, but {text!r} gives "
            f"{listing(block.names, 3)}. Make it one."
        )
    variable, lead = _without_lead(source, text)
    values = block.values
    if variable != text:
        values = Part(source, variable, numeric=True).block_with_gaps(every_row).values
    longest = source.periods("dpd").size - 1
    return LaggedInstrument(
        name=block.names[0],
        first=max(first, -longest),
        last=max(first, longest + lead if last is None else min(last, longest + lead)),
        values=values[:, 0],
        columns=frozenset(block.variables(0)),
        lead=lead,
    )


def read_instruments(
    source: Source, panel: Panel, windows: list[tuple[str, int, int | None]]
) -> InstrumentSet:
    """Evaluate the GMM-style instruments, and add the outcome's if they are needed.

    The outcome's lags from the second on are the default. A third part replaces them
    if it has instruments built from the outcome, or if no regressor is built from it.
    """
    lagged = [_read_variable(source, *window) for window in windows]
    for (text, *_), variable in zip(windows, lagged, strict=True):
        _check_predetermined(source, text, variable)
    own = any(panel.outcome_variables <= variable.columns for variable in lagged)
    own = own or any(map(panel.built_from_outcome, panel.blocks.values()))
    given = bool(windows or panel.blocks)
    prelagged = prelagged_outcomes(panel)
    dynamic = bool(prelagged or panel.built_from_outcome(panel.x))
    if not given or (dynamic and not own):
        lagged.insert(0, _read_variable(source, source.formula.outcome, 2, None))
    cells = source.cells("dpd")
    return InstrumentSet(lagged, cells.unit, cells.time, prelagged)


def prelagged_outcomes(panel: Panel) -> list[str]:
    """Find, by their values, the columns that were made by lagging the outcome."""
    found, known = [], panel.outcome_lags
    for k in range(1, _LONGEST_PRELAG + 1):
        earlier = panel.cells.shift(k)
        rows = np.flatnonzero(earlier >= 0)
        lagged = panel.y[earlier[rows]]
        if not len(rows) or not (spread := np.ptp(lagged)):
            continue
        for name, column in zip(panel.x.names, panel.x.values.T, strict=True):
            if name not in known and np.ptp(column[rows] - lagged) <= 1e-5 * spread:
                found.append(name)
    return found


def _lag_behind_outcome(source: Source, text: str) -> int | None:
    """Return how many periods a term lies behind the outcome, if it is built from it."""

    def latest(term: str) -> dict[str, int]:
        """Return the shortest lag at which a term reads each of its columns."""
        expressions = Part(source, term).expressions.values()
        reads = sorted(pair for expression in expressions for pair in expression.lags)
        return dict(reversed(reads))

    own, outcome = latest(text), latest(source.formula.outcome)
    if not outcome or not outcome.keys() <= own.keys():
        return None
    return max(own[name] - lag for name, lag in outcome.items())


def _check_predetermined(source: Source, text: str, variable: LaggedInstrument) -> None:
    """Refuse the outcome's first lag as an instrument, which no assumption makes valid."""
    behind = _lag_behind_outcome(source, text)
    if behind is not None and variable.first + behind < 2:
        raise PanelDataError(
            f"{variable} cannot be instruments: last period's outcome holds last "
            "period's error, which is part of the differenced error. Start at "
            f"lags({variable.name}, {2 - behind})."
        )


def check_ordinary(source: Source, terms: list[str], differences_only: bool) -> None:
    """Refuse an ordinary instrument that is built from the outcome and cannot be valid.

    It is transformed as the equation is. Its difference is valid from the second lag on.
    Its forward deviation holds later outcomes, and its level holds the unit effect.
    """
    for term in terms:
        behind = _lag_behind_outcome(source, term)
        if behind is not None and (behind < 2 or not differences_only):
            raise PanelDataError(
                f"{term!r} cannot be an ordinary instrument: it is built from the outcome, "
                "and once it is transformed as the equations are, it holds their errors. "
                f"Write GMM-style instruments, such as lags({source.formula.outcome}, 2, 4)."
            )


def formula_for_arrays(source: Source, lags: object, gmm_instruments: object) -> str:
    """Add the array constructor's lags and GMM-style instruments to its formula."""
    formula, count = source.formula, integer("lags", lags, 0)
    regressors = formula.regressors
    if count:
        regressors += f" + lag({formula.outcome})"
    if count > 1:
        regressors += f" + lags({formula.outcome}, 2, {count})"
    windows = {} if gmm_instruments is None else gmm_instruments
    if not isinstance(windows, Mapping) or not all(
        isinstance(window, tuple | list) and len(window) == 2
        for window in windows.values()
    ):
        raise PanelDataError(
            "`gmm_instruments` must give the first and last lag by a column's name, as "
            f"in {{'x1': (2, 4)}}; got {show(gmm_instruments)}."
        )
    known_options(windows, list(source.frame.data), "`gmm_instruments`")
    third = [
        f"lags({quote(name)}, {integer('first', first)}, "
        f"{None if last is None else integer('last', last)})"
        for name, (first, last) in windows.items()
    ]
    ordinary = parse_terms(formula.third).terms if formula.third else ()
    third += [term.text for term in ordinary if term.name not in windows]
    effects = " + ".join(quote(name) for (name,) in formula.effects) or "0"
    parts = filter(None, [regressors, effects, " + ".join(third)])
    return f"{formula.outcome} ~ {' | '.join(parts)}"
