"""Choosing the reference levels that an interaction leaves out.

The margins of an interaction are its lower-order terms: those of ``C(a):x`` include
``x``. formulaic, like R, keeps every level of an interaction unless its margin comes
earlier in the formula. Here the treatment must come first, and the fixed effects may
absorb a margin. So a margin counts wherever it is written, and also if it is absorbed.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..support.cautions import Caution
from ..support.types import Array
from .cautions import reference_level_estimated
from .dummies import Column, encode, is_categorical, key, plain
from .parsing import Atom, Term

Absorbed = Callable[[Array], bool]
_MARGINS = "(margins)"


def _without(term: Term, atom: Atom) -> Term:
    return Term(tuple(other for other in term.atoms if other != atom))


@dataclass
class Coding:
    """The evaluated terms of one part, with the reference level that each C() names."""

    terms: list[Term]
    intercept: bool
    values: dict[Atom, Any]
    count: int
    references: dict[Atom, tuple[Any, ...]]
    absorbed: Absorbed | None
    warnings: list[Caution] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def _codes(self, atom: Atom) -> tuple[Array, pd.Index]:
        return pd.factorize(pd.Series(plain(self.values[atom])))

    def _spanned(self, column: Array) -> bool:
        """Tell whether the effects, or the dummies of one term, absorb a column."""
        alone = (term.atoms[0] for term in self.terms if len(term.atoms) == 1)
        sets = (
            self._codes(atom) for atom in alone if is_categorical(self.values[atom])
        )
        return bool(self.absorbed and self.absorbed(column)) or any(
            not Factor("", codes, pd.Index(levels)).varies(column).any()
            for codes, levels in sets
        )

    def _margins(self) -> Iterator[Term]:
        """Yield the margins that formulaic must see before their interactions."""
        written = {frozenset(term.atoms): term for term in self.terms}
        for t, term in enumerate(self.terms):
            named = [atom for atom in term.atoms if atom in self.references]
            labels = [atom for atom in term.atoms if is_categorical(self.values[atom])]
            if len(labels) == len(term.atoms) == 2 and (named or not t):
                pair = [Term((atom,)) for atom in labels]
                if all(
                    m in self.terms or self._spanned(self._codes(m.atoms[0])[0])
                    for m in pair
                ):
                    yield from pair
                    continue
            for atom in named:
                margin = written.get(frozenset(_without(term, atom).atoms))
                if margin and self.terms.index(margin) > t:
                    yield margin

    def columns(
        self,
        categories: dict[str, list[Hashable]],
        state: dict[str, Any],
        fitted: list[str] | None,
    ) -> list[Column]:
        """Build the columns. For new rows, `fitted` names the columns that the fit had."""
        if fitted is None:
            state[_MARGINS] = [list(map(tuple, m.atoms)) for m in self._margins()]
        margins = [Term(tuple(Atom(*a) for a in m)) for m in state.get(_MARGINS, ())]
        order = list(dict.fromkeys([*margins, *self.terms]))
        places = {term: t for t, term in enumerate(self.terms)}
        coded = encode(order, self.intercept, self.values, categories, self.count)
        columns = sorted(
            ((places[order[t]], n, v) for t, n, v in coded if order[t] in places),
            key=lambda column: column[0],
        )
        left_out = set()
        for name, total in self._kept_references(columns, categories):
            if fitted is not None:
                left_out |= {name}.difference(fitted)
            elif self._spanned(total):
                left_out.add(name)
                self.notes.append(f"{name!r} is the reference, and is left out.")
            elif self.absorbed:
                self.warnings.append(reference_level_estimated(name))
        return [column for column in columns if column[1] not in left_out]

    def _kept_references(
        self, columns: list[Column], categories: dict[str, list[Hashable]]
    ) -> Iterator[tuple[str, Array]]:
        """Yield the interaction columns that formulaic kept at a named reference level.

        Each name comes with the sum of that interaction's columns over all levels. If the
        model spans that sum, the column is redundant.
        """
        for atom, reference in self.references.items():
            own = [
                (name, values)
                for t, name, values in columns
                if atom in self.terms[t].atoms and len(self.terms[t].atoms) > 1
            ]
            levels = [v for v in categories.get(key(atom), ()) if v in reference]
            for name, _ in own if levels else ():
                before, found, after = name.partition(f"{atom.text}[{levels[0]}]")
                if found:
                    start, end = f"{before}{atom.text}[", f"]{after}"
                    alike = [
                        v for n, v in own if n.startswith(start) and n.endswith(end)
                    ]
                    yield name, np.sum(alike, axis=0, dtype=float)
