"""Ids of any type as integer codes, numbered in the order of their labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..linalg.groups import Groups, distinct, grouped, take_rows
from ..support.types import Array
from .values import factorize


class Factor(Groups):
    """Named groups of rows with their labels.

    On a whole frame, the code -1 marks a missing id. In a Panel none is missing.

    Attributes
    ----------
    slopes : ndarray or None
        For an effect such as ``state[year]``, rows by variables: those on which
        each level has a slope of its own, besides its intercept.
    slope_names : tuple of str
        Their names.
    """

    slopes: Array | None = None
    slope_names: tuple[str, ...] = ()

    def __init__(self, name: str, codes: Array, levels: pd.Index) -> None:
        super().__init__(codes, len(levels))
        self.name = name
        self.levels = levels.rename(name) if levels.nlevels == 1 else levels

    @staticmethod
    def labelled(name: str, groups: Groups, levels: pd.Index) -> "Factor":
        """Attach a name and labels to groups, keeping their cached counts and positions."""
        factor = Factor(name, groups.codes, levels)
        vars(factor).update(vars(groups) | vars(factor))
        return factor

    def take(self, rows: Array | slice) -> "Factor":
        """Keep some rows and every level."""
        taken = Factor(self.name, take_rows(self.codes, rows), self.levels)
        return taken.sloped_as(self, rows)

    def with_slopes(self, slopes: Array, names: Sequence[str]) -> "Factor":
        """Return the same groups, with slopes on the columns of `slopes`."""
        other = Factor(self.name, self.codes, self.levels)
        other.slopes, other.slope_names = slopes, tuple(names)
        return other

    def sloped_as(self, other: "Factor", rows: Array | slice = slice(None)) -> "Factor":
        """Return these groups with the slope variables of `other`, taken at `rows`."""
        if other.slopes is None:
            return self
        return self.with_slopes(other.slopes[rows], other.slope_names)

    def compact(self) -> "Factor":
        """Drop the levels that no row has."""
        if self.starts is not None or self.counts.all():
            return self
        present, groups = grouped(self.codes)
        return Factor.labelled(self.name, groups, self.levels[present]).sloped_as(self)

    def select(self, rows: Array | slice) -> "Factor":
        """Keep some rows, and the levels that remain."""
        return self.take(rows).compact()

    def label(self, row: int) -> object:
        """Return the label of one row."""
        return self.levels[self.codes[row]]


def _from_integers(name: str, keys: Array, present: Array | None) -> Factor:
    if present is None:
        values, groups = grouped(keys)
        return Factor.labelled(name, groups, pd.Index(values))
    codes = np.full(len(keys), -1)
    values, codes[present] = distinct(keys[present])
    return Factor(name, codes, pd.Index(values))


def _label_order(values: pd.Index) -> Array:
    """Sort labels; text that is all digits sorts as the numbers would."""
    if all(isinstance(value, str) and value.strip().isdecimal() for value in values):
        return values.map(lambda text: text.strip().zfill(40) + text).argsort()
    try:
        return values.argsort()
    except TypeError:  # mixed types
        return values.map(repr).argsort()


def _ranked(name: str, codes: Array, values: pd.Index, order: Array) -> Factor:
    """Renumber codes so that the levels stand in the given order."""
    ranks = np.full(len(order) + 1, -1)
    ranks[order] = np.arange(len(order))
    levels = pd.Index(values[order].tolist(), tupleize_cols=False)
    return Factor(name, ranks[codes], levels)


def read_ids(column: pd.Series, name: str) -> Factor:
    """Code a column of ids. Whole floats become integers, and blanks are missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        keys = column.to_numpy()
        if keys.dtype.kind != "f":
            return _from_integers(name, keys, None)
        present = ~np.isnan(keys)
        keys = np.where(present, keys, 0)
        if (np.abs(keys) < 2**63).all() and (keys == np.floor(keys)).all():
            return _from_integers(name, keys.astype(np.int64), present)
    if column.dtype.kind in "fM" and not isinstance(column.dtype, pd.ArrowDtype):
        codes, values = pd.factorize(column, sort=True)
        numbers = values.dtype.kind == "f"
        return Factor(name, codes, values.astype(float) if numbers else values)
    codes, values = factorize(column, name)
    return _ranked(name, codes, values, _label_order(values))


def combine(factors: Sequence[Factor]) -> Factor:
    """Cross several factors into one, such as ``state:year``."""
    if len(factors) == 1:
        return factors[0]
    present = np.logical_and.reduce([factor.codes >= 0 for factor in factors])
    parts = [factor.take(present) for factor in factors]
    cells: Groups = parts[0]
    for part in parts[1:]:
        cells = cells.crossed(part)
    codes = np.full(len(present), -1)
    codes[present] = cells.codes
    names = [factor.name for factor in factors]
    levels = pd.MultiIndex(
        [part.levels for part in parts],
        [part.codes[cells.first] for part in parts],
        names=names if len(set(names)) == len(names) else None,
    )
    return Factor(":".join(names), codes, levels)
