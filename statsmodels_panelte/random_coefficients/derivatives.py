"""How the formula's columns change with one of its variables, as in eq. 21."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..panel.data import Panel
from ..panel.formula import quote
from ..panel.source import Source
from ..panel.values import as_numbers
from ..support.errors import PanelDataError, show, suggestion
from ..support.options import number
from ..support.types import Array
from .bandwidths import quantiles

# The five-point central difference: steps, and their weights.
_STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


class Derivatives:
    """Rebuilds both parts' columns on one unit's rows, with some variables set.

    A variable is set in every period, so its lags move with it.
    """

    def __init__(self, source: Source, panel: Panel, variable: str) -> None:
        self.source, self.panel, self.variable = source, panel, variable
        self.blocks = [panel.x] if panel.third is None else [panel.x, panel.third]
        reads = [b.variables(j) for b in self.blocks for j in range(len(b.names))]
        known = sorted(set().union(*reads))
        if not isinstance(variable, str) or variable not in known:
            raise PanelDataError(
                f"No term of the formula reads a column named {show(variable)}. "
                + suggestion(variable, known)
            )
        self.moves = np.array([variable in names for names in reads])
        together = set().union(*itertools.compress(reads, self.moves))
        self.others = sorted(together - {variable})

        column = source.frame[variable].iloc[panel.rows]
        self.values = as_numbers(column, variable)
        self.switch = None
        if set(np.unique(self.values)) == {0, 1}:
            self.switch = column.iloc[[self.values.argmin(), self.values.argmax()]]

        self.row = int(panel.unit.first[panel.unit.counts.argmax()])
        codes, place = source.units("crc").codes, panel.rows[self.row]
        rows = np.flatnonzero(codes == codes[place])
        self.frame = source.frame.data.iloc[rows].rename(columns=str)
        self.place = int(np.searchsorted(rows, place))
        self._require_pointwise()

    def _columns(self, settings: Mapping[str, Any]) -> Array:
        """Return the columns that read the variable, at some values."""
        frame = self.frame.copy()
        for name, value in settings.items():
            frame[name] = value
        source = self.source.with_frame(frame)
        rows = [source.design(block.recipe)[self.place] for block in self.blocks]
        return np.concatenate(rows)[self.moves]

    def _require_pointwise(self) -> None:
        """Refuse a term that reads other units, and would change with the new frame."""
        fitted = np.concatenate([b.values[self.row] for b in self.blocks])[self.moves]
        if not np.allclose(self._columns({}), fitted, rtol=1e-9, atol=0):
            raise PanelDataError(
                f"A term in {self.variable!r} depends on other units' rows, as "
                "I(x - x.mean()) does, so it has no derivative at a point. Use center(), "
                "scale() or a fixed number in its place."
            )

    def _typical(self, name: str, levels: list[float]) -> list[float]:
        """Return quantiles of a variable in the first period."""
        panel = self.panel
        values = as_numbers(self.source.frame[name].iloc[panel.rows], name)
        rows = ~np.isnan(values)
        if panel.time is not None:
            rows &= panel.time.codes == panel.time.codes[rows].min()
        counts = panel.mass[rows]
        found = quantiles(values[rows], counts / counts.mean(), np.array(levels))
        return np.unique(found).tolist()

    def points(self, at: Any) -> pd.DataFrame:
        """List every combination of the values in `at`, filling in the defaults."""
        given = {} if at is None else at
        given = dict(given) if isinstance(given, Mapping) else {self.variable: given}
        names = (
            self.others if self.switch is not None else [self.variable, *self.others]
        )
        if extra := [name for name in given if name not in names]:
            raise PanelDataError(
                f"`at` sets {show(extra[0])}, but the effect of {self.variable!r} does not "
                "depend on it (a 0/1 variable goes from 0 to 1). Remove it."
            )
        values = {}
        for name in names:
            if name in given:
                values[name] = np.ravel(np.asarray(given[name], dtype=object)).tolist()
            elif name == self.variable:
                values[name] = self._typical(name, [0.25, 0.5, 0.75])
            else:
                values[name] = self._default(name)
            if not values[name]:
                raise PanelDataError(f"`at` has no value for {name!r}. Give one.")
        if self.switch is None:
            values[self.variable] = [number("at", v) for v in values[self.variable]]
        return pd.DataFrame(list(itertools.product(*values.values())), columns=names)

    def _default(self, name: str) -> list[Any]:
        """Return every value of a variable that has few, and otherwise its median."""
        seen = self.source.frame[name].iloc[self.panel.rows].dropna().drop_duplicates()
        coded = any(
            f"C({quote(name)}" == re.split("[,)]", text)[0]
            for block in self.blocks
            for text in block.recipe.categories
        )
        if len(seen) > 2 and pd.api.types.is_numeric_dtype(seen) and not coded:
            return self._typical(name, [0.5])
        return seen.sort_values().tolist()

    def gradient(self, point: Mapping[str, Any]) -> Array:
        """Return each column's derivative at a point, or its change from 0 to 1."""
        if self.switch is not None:
            stencil = dict(zip(self.switch, (-1.0, 1.0), strict=True))
        else:
            centre, spread = point[self.variable], np.nanstd(self.values)
            step = 1e-3 * np.clip(abs(centre), 1e-3 * spread, spread)
            stencil = {centre + k * step: w / step for k, w in _STENCIL.items()}
        result = np.zeros(len(self.moves))
        for value, weight in stencil.items():
            result[self.moves] += weight * self._columns(
                {**point, self.variable: value}
            )
        if not np.isfinite(result).all():
            raise PanelDataError(
                f"The formula's terms are undefined at {dict(point)}. Choose another `at`."
            )
        return result
