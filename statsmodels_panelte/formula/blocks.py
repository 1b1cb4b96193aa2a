"""From the terms of a formula to named columns of numbers."""

import copy
import itertools
import math
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns.lookalikes import lookalikes
from ..linalg.groups import take_rows
from ..support.errors import PanelDataError, listing, show
from ..support.parallel import in_threads
from ..support.storage import Stored
from ..support.types import Array, State
from .cautions import event_times_without_rows
from .compiler import Compiler
from .context import Context
from .dummies import (
    Column,
    as_table,
    checked_table,
    is_categorical,
    is_vector,
    key,
    plain,
)
from .events import Event
from .expressions import Expression, all_finite
from .limits import MAX_COLUMNS, check_size
from .parsing import Atom, ParsedPart, Term, parse_terms
from .readings import Use
from .references import Absorbed, Coding


@dataclass
class Recipe(Stored):
    """What is needed to build a fitted model's columns again from new data.

    Attributes
    ----------
    text : str
        The part of the formula.
    state : dict
        What was learned from the fitted data, such as the mean that ``center()`` subtracts.
    categories : dict
        The levels of each categorical variable.
    names : list of str or None
        The names of the fitted columns.
    """

    text: str
    state: dict[str, Any] = field(default_factory=dict)
    categories: dict[str, list[Hashable]] = field(default_factory=dict)
    names: list[str] | None = None


@dataclass
class Block(Stored):
    """Named columns from one part of a formula, without the intercept.

    Attributes
    ----------
    values : ndarray
        Rows by columns, each column contiguous.
    names, terms : list of str
        Each column's name, and the term that it comes from.
    lags : list of frozenset
        For each column, the (frame column, periods back) pairs that it reads:
        both ends of a ``lagsum``, and negative numbers for leads.
    intercept : str or None
        The name for the constant, if the part has one.
    shifts : dict
        By a column's name, the variable that it is a lag of, and the lag (0 for the
        variable itself). Products, dummies and splines have no entry.
    event_times : dict
        By a column's name, its event time, for the dummies of ``event()`` and their
        products with other terms.
    events : dict
        By a term's name, its ``event()``.
    cohorts : ndarray or None
        If the first term is ``adopted(first)``, each row's first treated period, as a
        position in the calendar that ``Panel.time.codes`` counts. It is known even if
        the unit has no row in that period. It is infinite for a unit that is never
        treated. Before the first period or after the last, it continues the count of steps
        where the calendar tells it, and is otherwise minus or plus infinity.
        Methods read ``Panel.cohorts``, which has one value for each unit and also
        serves a treatment that is a column of 0s and 1s.
    """

    values: Array
    names: list[str]
    terms: list[str]
    lags: list[frozenset[tuple[str, int]]]
    intercept: str | None
    recipe: Recipe
    shifts: dict[str, tuple[str, int]] = field(default_factory=dict)
    event_times: dict[str, int] = field(default_factory=dict)
    events: dict[str, Event] = field(default_factory=dict)
    cohorts: Array | None = None

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        """Add the lags that format 1 did not record, where the columns' names show them."""
        shifts = {
            name: (column, k)
            for name, reads in zip(state["names"], state["lags"], strict=False)
            for column, k in reads
            if name in (column, f"lag({column})", f"lag({column}, {k})")
        }
        return {"shifts": shifts, "event_times": {}, "events": {}, **state}

    def lags_of(self, shift: tuple[str, int] | None) -> dict[str, int]:
        """Map the name of each column that is a lag of a variable to the order of the lag.

        `shift` is an entry of `shifts`, and lags are counted from it.
        """
        return {
            name: k - shift[1]
            for name, (variable, k) in self.shifts.items()
            if shift is not None and variable == shift[0]
        }

    def built_from(self, variables: set[str]) -> list[str]:
        """Name the terms that use every one of `variables`, at any lag."""
        reading = (
            term
            for j, term in enumerate(self.terms)
            if variables and variables <= self.variables(j)
        )
        return list(dict.fromkeys(reading))

    def take(self, rows: Array | slice) -> "Block":
        """Keep some rows."""
        cohorts = None if self.cohorts is None else self.cohorts[rows]
        return replace(self, values=take_rows(self.values, rows), cohorts=cohorts)

    def variables(self, j: int) -> set[str]:
        """Return the frame's columns that column `j` is built from."""
        return {name for name, _ in self.lags[j]}

    def spelled(self, value: int) -> str:
        """Describe a value of the first column with its label, as in ``d = 1 (yes)``."""
        meanings = self.recipe.state.get("(flags)", {}).get(self.names[0], {})
        labels = [label for label, number in meanings.items() if number == value]
        return f"{self.names[0]} = {value}" + "".join(f" ({v})" for v in labels[:1])

    def atoms(self, term: str) -> tuple[Atom, ...]:
        """Return the factors of a term; none if a method, and not the formula, added it."""
        terms = parse_terms(self.recipe.text).terms
        return next((own.atoms for own in terms if own.name == term), ())

    def levels(self, term: str) -> list[list[Hashable]]:
        """List the levels of each categorical factor in a term."""
        known = self.recipe.categories
        return [known[key(atom)] for atom in self.atoms(term) if key(atom) in known]

    def involving_treatment(self) -> list[str]:
        """Name the later terms that are built from the current treatment, such as ``d:x``."""
        first = self.terms[0]
        own = set(first.split(":"))
        alone = self.lags[0] == {(first, 0)}
        return [
            term
            for term, lags in dict(zip(self.terms, self.lags, strict=True)).items()
            if term != first
            and ((alone and (first, 0) in lags) or own <= set(term.split(":")))
        ]


def check_settles(attempt: int, name: str) -> None:
    """Refuse a term that has new missing values each time its incomplete rows are dropped."""
    if attempt >= 2:
        raise PanelDataError(
            f"{name!r} depends on neighbouring rows, as shift() and diff() do, so it would "
            "cross units. Use lag(x) or diff(x), or make it a column first."
        )


class Part:
    """One part of a formula, such as the regressors, compiled for one frame.

    Call `evaluate` on the rows in use and then `block`, or `block_with_gaps` for both.

    Parameters
    ----------
    source : Context
        The frame and its index.
    text : str
        The part of the formula.
    recipe : Recipe, optional
        For new data, what was learned in the fit.
    numeric : bool or collection of str
        Whether a categorical of numbers is read as numbers and never as dummies, as an
        outcome must be; or the columns for which this holds.
    flags : dict, optional
        For some columns, the number that each label stands for.
    """

    def __init__(
        self,
        source: Context,
        text: str,
        recipe: Recipe | None = None,
        numeric: bool | Collection[str] = False,
        flags: dict[str, dict[Hashable, float]] | None = None,
    ) -> None:
        self.recipe = copy.deepcopy(recipe) if recipe else Recipe(text)
        self.learns, self.given = recipe is None, source.states
        self.terms: ParsedPart = parse_terms(text)
        every = [atom.text for atom in self.terms.atoms]
        uses: dict[str, Use] = dict.fromkeys(
            every if numeric is True else numeric or (), "number"
        )
        uses |= {
            atom.text: "labels"
            for atom in self.terms.atoms
            if atom.is_column and key(atom) in self.recipe.categories
        }
        self.recipe.state.setdefault("(flags)", {}).update(flags or {})
        compiler = Compiler(source, self.recipe.state, uses)
        members = {atom: compiler.members(atom) for atom in self.terms.atoms}
        #: Each product of single atoms, with the name of the term that it comes from.
        self.products: dict[Term, str] = {}
        for term in self.terms.terms:
            count = math.prod(len(members[atom]) for atom in term.atoms)
            check_size(1, len(self.products) + count, term.name)
            for atoms in itertools.product(*(members[atom] for atom in term.atoms)):
                self.products.setdefault(Term(atoms), term.name)
        self.expressions = {a: compiler(a) for own in members.values() for a in own}
        self.absent = compiler.absent
        self.warnings, self.notes = source.warnings, source.notes
        self.values: dict[Atom, Any] = {}
        self.rows: Array | None = None
        self.count, self.length = 0, len(source.frame)

    def missing_inputs(self) -> list[tuple[str, Array]]:
        """List the inputs with missing values, each with a mask on the frame."""
        gaps = in_threads(Expression.missing, self.expressions.values(), self.length)
        return [gap for own in gaps for gap in own]

    def evaluate(self, rows: Array | None, count: int) -> list[tuple[str, Array]]:
        """Evaluate the atoms on `count` rows, which are all rows if `rows` is None.

        Return each atom that is undefined in some of them, with a mask of those rows.
        """
        self.rows, self.count, undefined = rows, count, []
        for atom, expression in self.expressions.items():
            if self.learns:
                self.recipe.state.pop(atom.text, None)
                if atom.text in self.given:
                    self.recipe.state[atom.text] = copy.deepcopy(self.given[atom.text])
            value = expression.evaluate(rows, count, self.recipe.state)
            self.values[atom] = value
            if is_vector(value) and (expression.finite or all_finite(value)):
                continue
            table = checked_table(atom, value, count)
            if (gaps := pd.isna(table).any(axis=1)).any():
                undefined.append((atom.text, gaps))
        return undefined

    def _width(self, atom: Atom) -> int:
        """Count an atom's columns, and check its categories against the recipe's."""
        value = self.values[atom]
        if not is_categorical(value):
            return 1 if is_vector(value) else as_table(value).shape[1]
        distinct = pd.Series(plain(value)).unique()
        if len(distinct) > MAX_COLUMNS:  # refused by the caller
            return len(distinct)
        levels = pd.Index(distinct.tolist())
        known = self.recipe.categories.get(key(atom))
        seen = {(isinstance(level, bool), level) for level in known or ()}
        unseen = [
            level
            for level in levels.tolist()
            if (isinstance(level, bool), level) not in seen
        ]
        if known is not None and unseen:
            raise PanelDataError(
                f"{atom.text!r} has the value {show(unseen[0])}, "
                "which the fitted data did not have. Drop or recode those rows."
            )
        if warning := lookalikes(atom.text, levels):
            self.warnings.append(warning)
        return len(levels)

    def block(
        self, order: Array | None = None, absorbed: Absorbed | None = None
    ) -> Block:
        """Build the columns for the evaluated rows, and put the rows in the given order.

        `absorbed` is a function that tells whether the fixed effects absorb a column.
        """
        terms = list(self.products)
        widths = {atom: self._width(atom) for atom in self.values}
        sizes: Counter[str] = Counter()
        for term, name in self.products.items():
            sizes[name] += math.prod(widths[atom] for atom in term.atoms)
        vectors = all(map(is_vector, self.values.values()))
        if sizes:
            widest = max(sizes, key=sizes.__getitem__)
            check_size(self.count, sizes.total(), widest, not vectors)
        if vectors:
            columns = [
                (t, term.name, _product([self.values[atom] for atom in term.atoms]))
                for t, term in enumerate(terms)
            ]
        else:
            named = {a: e.reference for a, e in self.expressions.items() if e.reference}
            coding = Coding(
                terms, self.terms.intercept, self.values, self.count, named, absorbed
            )
            fitted = None if self.learns else self.recipe.names
            columns = coding.columns(self.recipe.categories, self.recipe.state, fitted)
            self.warnings += coding.warnings
            self.notes += coding.notes
        events = [self._event(term) for term in terms]
        if any(events):
            columns = self._occupied(columns, events)
        length = self.count if order is None else len(order)
        values = np.empty((length, len(columns)), order="F")

        def fill(j: int) -> None:
            column = columns[j][2]
            if order is None:
                values[:, j] = column
            else:
                column.astype(float, copy=False).take(
                    order, out=values[:, j], mode="wrap"
                )

        in_threads(fill, range(len(columns)), self.count)
        names = [name for _, name, _ in columns]
        if self.learns:
            self.recipe.names = names
        elif self.recipe.names not in (None, names):
            raise PanelDataError(
                f"The new data give the columns {listing(names)}, where the model has "
                f"{listing(self.recipe.names or ())}. Give each column its original type."
            )
        lags = [
            frozenset().union(*(self.expressions[atom].lags for atom in terms[t].atoms))
            for t, _, _ in columns
        ]
        constant = "const" if "Intercept" in names else "Intercept"
        return Block(
            values,
            names,
            [self.products[terms[t]] for t, _, _ in columns],
            lags,
            constant if self.terms.intercept else None,
            self.recipe,
            {
                name: self.expressions[atoms[0]].shift
                for t, name, _ in columns
                if len(atoms := terms[t].atoms) == 1
                and is_vector(self.values[atoms[0]])
            },
            {name: event[1] for t, name, _ in columns if (event := events[t])},
            {self.products[t]: e[0] for t, e in zip(terms, events, strict=True) if e},
            self._cohorts(order),
        )

    def _cohorts(self, order: Array | None) -> Array | None:
        """Return the evaluated rows' first treated periods, if ``adopted()`` comes first."""
        atoms = next(iter(self.products), Term(())).atoms
        if len(atoms) != 1:
            return None
        expression = self.expressions[atoms[0]]
        cohorts = expression.cohorts.get(expression.code)
        for rows in (self.rows, order):
            if cohorts is not None and rows is not None:
                cohorts = cohorts[rows]
        return cohorts

    def _event(self, term: Term) -> tuple[Event, int] | None:
        return next(filter(None, (self.expressions[a].event for a in term.atoms)), None)

    def _occupied(
        self, columns: list[Column], events: list[tuple[Event, int] | None]
    ) -> list[Column]:
        """Leave out the dummies of event times that no fitted row has."""
        if not self.learns:
            known = self.recipe.names
            return [
                c for c in columns if not events[c[0]] or not known or c[1] in known
            ]
        timed = [
            (event[1], name)
            for t, name, column in columns
            if (event := events[t]) and not column.any()
        ]
        timed += [(k, f"{variable}[{k}]") for k, variable in self.absent]
        if empty := [name for _, name in sorted(timed, key=lambda pair: pair[0])]:
            self.warnings.append(event_times_without_rows(empty[:6], len(empty)))
        return [column for column in columns if column[1] not in empty]

    def block_with_gaps(self, rows: Array) -> Block:
        """Encode the frame's `rows`, in that order, with NaN where one is incomplete."""
        rows = rows.astype(np.intp, copy=False)  # other integers index slowly
        present = np.zeros(self.length, dtype=bool)
        present[rows] = True
        for _, mask in self.missing_inputs():
            present &= ~mask
        for attempt in itertools.count():
            count = int(np.count_nonzero(present))
            if not count:
                raise PanelDataError(
                    f"No row has a value for all of {self.recipe.text!r}. Check those "
                    "columns, and that no lag is longer than the panel."
                )
            undefined = self.evaluate(
                None if present.all() else np.flatnonzero(present), count
            )
            if not undefined:
                break
            check_settles(attempt, undefined[0][0])
            present[present] = ~np.any([mask for _, mask in undefined], axis=0)
        block = self.block(rows if present.all() else (np.cumsum(present) - 1)[rows])
        gaps = np.flatnonzero(~present[rows])
        for column in block.values.T:
            column[gaps] = np.nan
        self.values = {a: v for a, v in self.values.items() if not is_vector(v)}
        return block

    def is_text(self, atom: Atom) -> bool:
        """Tell whether an evaluated atom is categorical without being wrapped in ``C()``."""
        return type(self.values.get(atom)) is pd.Series


def _product(vectors: list[Array]) -> Array:
    return math.prod(vectors[1:], start=vectors[0])
