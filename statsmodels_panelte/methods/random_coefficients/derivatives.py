"""The derivatives of the formula's columns with respect to one of its variables.

A partial effect is the sum of these derivatives times the average coefficients. Graham
and Powell's eq. 21 is an example: with the terms ln(x) and 1 / x, the derivative with
respect to ln(x) is b - c / x.
"""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...columns.values import as_numbers
from ...formula.parsing import quote
from ...panel.data import Panel
from ...panel.source import Source
from ...support.errors import (
    IdentificationError,
    PanelDataError,
    listing,
    show,
    suggestion,
)
from ...support.options import number
from ...support.types import Array
from .bandwidths import quantiles
from .options import SlopeOptions
from .records import SlopeStats

#: A variable's values, or those of several by name.
At: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

_STEPS = np.arange(-2, 3)
# Weights on those steps: the five-point central difference, and the gap between the
# three-point differences to the right and to the left.
_CENTRAL = np.array([1, -8, 0, 8, -1]) / 12
_RIGHT_LESS_LEFT = np.array([-1, 4, -6, 4, -1]) / 2


class TermDerivatives:
    """Differentiates the columns of X and W numerically.

    The formula is evaluated again on the rows of one unit, with some variables set to
    chosen values. A variable is set in every period, so its lags move with it.

    Attributes
    ----------
    moves : ndarray
        A mask of the columns that depend on the variable.
    others : list of str
        The other variables on which those columns depend.
    switch : Series or None
        For a 0/1 variable, its two values as the frame holds them.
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
        lagged = any(k for b in self.blocks for lags in b.lags for _, k in lags)
        if lagged and panel.time is not None and panel.time.name in together:
            raise PanelDataError(
                f"The effect of {variable!r} needs {panel.time.name!r} set to a value, but "
                "the lags follow that column. Use a copy of it in the formula's terms."
            )

        column = source.frame[variable].iloc[panel.rows]
        if self._is_category(variable) and column.nunique() > 2:
            raise PanelDataError(
                f"{variable!r} enters as a category, so it has no derivative. effects() "
                "gives each level's effect against the first."
            )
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

    def _is_category(self, name: str) -> bool:
        """Tell whether a term makes dummies of the variable's own values."""
        return any(
            re.split("[,)]", text)[0] in (quote(name), f"C({quote(name)}")
            for block in self.blocks
            for text in block.recipe.categories
        )

    def _periods(self) -> pd.Series:
        """Return each period's position, by its value in the frame."""
        time = self.panel.periods.compact()
        column = self.source.frame[time.name].iloc[self.panel.rows[time.first]]
        return pd.Series(np.arange(time.size), column.to_numpy())

    def by_period(self, points: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array]:
        """Repeat the points in each period, unless they set the period themselves.

        Returns the rows' labels, and the positions of their points and periods.
        """
        time, own = self.panel.time, np.arange(len(points))
        if time is None:
            return points, own, np.zeros(len(points), dtype=int)
        levels = time.compact().levels
        if time.name not in points:
            labels = points.merge(levels.to_frame(index=False), how="cross")
            return (
                labels,
                own.repeat(len(levels)),
                np.tile(range(len(levels)), len(own)),
            )
        periods = self._periods().index.get_indexer(points[time.name])
        if (periods < 0).any():
            raise PanelDataError(
                f"`at` sets {time.name!r} to {show(points[time.name][periods.argmin()])}, "
                f"which is not a period of the fit. Choose among {listing(levels)}."
            )
        return points, own, periods

    def _columns(self, settings: Mapping[str, Any]) -> Array:
        """Return the columns that read the variable, at some values."""
        frame = self.frame.copy()
        for name, value in settings.items():
            frame[name] = value
        source = self.source.with_frame(frame)
        rows = [source.design(block.recipe)[self.place] for block in self.blocks]
        return np.concatenate(rows)[self.moves]

    def _require_pointwise(self) -> None:
        """Raise an error if a term depends on other units' rows, as x - x.mean() does."""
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

    def points(self, at: At) -> pd.DataFrame:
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
            elif self.panel.time is not None and name == self.panel.time.name:
                values[name] = self._periods().index.tolist()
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
        numeric = pd.api.types.is_numeric_dtype(seen) and not self._is_category(name)
        if numeric and len(seen) > 2:
            return self._typical(name, [0.5])
        return seen.sort_values().tolist()

    def _along(self, point: Mapping[str, Any], values: Iterable[object]) -> Array:
        """Return the columns at a point, with a row for each of the variable's values."""
        undefined = (
            f"The formula's terms are undefined at {dict(point)}. Choose another `at`."
        )
        try:
            rows = np.array(
                [self._columns({**point, self.variable: v}) for v in values]
            )
        except PanelDataError as error:
            raise PanelDataError(f"{undefined} ({error})") from error
        if not np.isfinite(rows).all():
            raise PanelDataError(undefined)
        return rows

    def _slopes(self, point: Mapping[str, Any]) -> Array:
        """Differentiate the columns, unless one of them jumps or bends at the point."""
        centre, spread = point[self.variable], np.nanstd(self.values)
        # A positive variable may be under a logarithm, so its steps shrink with it.
        least = 0 if centre > 0 and np.nanmin(self.values) > 0 else 1e-3 * spread
        step = 1e-3 * np.clip(abs(centre), least, spread)
        rows = self._along(point, centre + step * _STEPS)
        sizes = np.concatenate([np.ptp(b.values, axis=0) for b in self.blocks])
        noise = 1e-6 * sizes[self.moves] * step / spread + 1e-12 * np.abs(rows).max(0)
        if (
            np.abs(_RIGHT_LESS_LEFT @ rows) > 1e-3 * np.ptp(rows, axis=0) + noise
        ).any():
            raise PanelDataError(
                f"A term jumps or has a corner at {self.variable} = {centre:g}, so there "
                "is no derivative. Choose another `at`."
            )
        return _CENTRAL @ (rows - rows[2]) / step

    def gradient(self, point: Mapping[str, Any]) -> Array:
        """Return each column's derivative at a point, or its change from 0 to 1."""
        result = np.zeros(len(self.moves))
        if self.switch is None:
            result[self.moves] = self._slopes(point)
        else:
            off, on = self._along(point, self.switch)
            result[self.moves] = on - off
        return result

    def on_parameters(
        self, change: Array, stats: SlopeStats, options: SlopeOptions
    ) -> Array:
        """Return the partial effect's gradient in the parameters, with a row for each period.

        `change` is the output of `gradient`. The effect is linear in the parameters, so
        it equals this matrix times them.
        """
        time, start = self.panel.time, len(self.panel.x.names)
        periods = 1 if time is None else time.compact().size
        own = change[stats.columns]
        common = np.r_[change[start:], 0][stats.common_columns]  # -1 is the intercept
        if np.count_nonzero(np.r_[own, common]) < np.count_nonzero(change):
            raise IdentificationError(
                f"A term in {self.variable!r} was dropped from the fit, so its partial effect "
                "is not identified. Remove that term from the formula."
            )
        shifts: Array = np.zeros((periods, len(stats.shifts)))
        if options.time_effects == "slopes":
            shifts = np.kron(np.r_[0, own], np.eye(periods)[:, 1:])
        before, after = (
            np.tile(
                np.r_[0, own] if options.intercept == "unit" else own,
                (periods, 1),
            ),
            np.tile(common, (periods, 1)),
        )
        return np.hstack([before, shifts, after])
