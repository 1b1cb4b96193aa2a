"""The switchers and controls that a refinement works on, and their propensity score."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....formula.operators import shifted
from ....linalg.groups import Groups, take_rows
from ....panel.data import Panel
from ....solvers.binary import fit_binary
from ....stages.switchers.comparisons import Comparisons
from ....support.types import Array
from ..matching.control_regression import ControlRegression, by_cell, standardized
from ..options import MatchingDesign


def matching_names(panel: Panel, lags: int) -> list[str]:
    """Name the matching variables: the lagged outcomes, and the formula's third part."""
    names = [f"lag({panel.outcome}, {k})" for k in range(1, lags + 1)]
    return names + ([] if panel.third is None else panel.third.names)


def matching_variables(panel: Panel, lags: int) -> list[Array]:
    """Return the matching variables on the row before the switch, with NaN where missing."""
    past = [shifted(panel.y, panel.cells.shift(k)) for k in range(1, lags)]
    third = [] if panel.third is None else list(panel.third.values.T)
    return [panel.y, *past, *(np.roll(column, -1) for column in third)]


class SwitchLogit(NamedTuple):
    """A logit for switching, fitted on some `rows` of a `MatchingSample`.

    `within` holds the regressors less their weighted means in the cell, and `inverse` is
    the inverse of the information. A row's influence on the slopes is
    ``score * within @ inverse``.
    """

    rows: Array
    log_odds: Array
    within: Array
    score: Array
    inverse: Array


@dataclass
class MatchingSample:
    """The candidates at one horizon, in the cells that have both switchers and controls.

    Attributes
    ----------
    found, design
        All the candidates, and the options.
    rows : ndarray
        The positions among the candidates, sorted by cell, with the controls first.
    cells : Groups
        Their cells, numbered from zero without gaps.
    """

    found: Comparisons
    design: MatchingDesign
    rows: Array
    cells: Groups

    @classmethod
    def of(
        cls, found: Comparisons, design: MatchingDesign, chosen: Array
    ) -> "MatchingSample":
        """Keep those of the `chosen` candidates whose cell has both switchers and controls."""
        arms = Groups(found.codes, 2 * found.cells.size)
        seen = arms.any(chosen)
        has_both_arms = seen[::2] & seen[1::2]
        if not has_both_arms.all():
            chosen = chosen[has_both_arms[found.cells.codes[chosen]]]
        rows = by_cell(arms, chosen)
        return cls(found, design, rows, found.cells.select(rows))

    @cached_property
    def switches(self) -> Array:
        """Whether each row is a switcher."""
        return self.found.switches[self.rows]

    @cached_property
    def mass(self) -> Array:
        """Each row's sampling weight."""
        return self.found.mass[self.rows]

    @cached_property
    def features(self) -> Array:
        """The matching variables."""
        assert self.found.features is not None
        return take_rows(self.found.features, self.rows)

    @cached_property
    def standard(self) -> Array:
        """The matching variables, with unit variance and no correlation within cells."""
        return standardized(self.features, self.cells)

    @cached_property
    def directions(self) -> Groups:
        """Group the cells by the treatment before the switch."""
        cells = self.found.cells.codes[self.rows[self.cells.first]]
        return Groups(self.found.keys[cells, 1], 2)

    def placed(self, values: Array, fill: float = 0.0) -> Array:
        """Expand values on these rows to all the candidates, with `fill` for the others."""
        placed = np.full((len(self.found.rows), *values.shape[1:]), fill, order="F")
        placed[self.rows] = values
        return placed

    def control_regression(
        self, weights: Array, x: Array, pools: Groups | None = None
    ) -> ControlRegression:
        """Set up a regression among the controls, by default with slopes for each direction."""
        own = weights * ~self.switches
        return ControlRegression.of(self.cells.codes, pools or self.directions, own, x)

    def _logit(self, was: int) -> SwitchLogit:
        panel, design = self.found.panel, self.design
        rows = np.flatnonzero(self.cells.expand(self.directions.codes == was))
        x = take_rows(self.features, rows)
        fit = fit_binary(
            self.switches[rows],
            x,
            matching_names(panel, design.lags),
            f"a switch {('on', 'off')[was]} of {panel.treatment}",
            [self.cells.select(rows)],
            None if panel.weights is None else self.mass[rows],
        )
        # einsum treats every row alike, so equal rows stay exactly equal.
        index = np.einsum("ij,j->i", (x - x.mean(axis=0))[:, fit.kept], fit.params)
        return SwitchLogit(rows, index, fit.within, fit.score, fit.inverse)

    @cached_property
    def logits(self) -> list[SwitchLogit]:
        """A logit for each direction of switch, with an intercept for each cell.

        What draws units into treatment tends to keep them there, so in one logit for both
        directions the slopes would cancel.
        """
        return [self._logit(was) for was in np.unique(self.directions.codes)]

    @cached_property
    def log_odds(self) -> Array:
        """The log-odds of switching, up to a constant for each cell."""
        index = np.zeros(len(self.rows))
        for fit in self.logits:
            index[fit.rows] = fit.log_odds
        return index

    def logit_influence(self, derivatives: Array) -> Array:
        """Return what each row adds to the influence function through the logits' slopes.

        `derivatives` is the estimate's derivative in each row's log-odds, and sums to zero
        within a cell.
        """
        moved = np.zeros(len(self.rows))
        for fit in self.logits:
            gradient = fit.inverse @ (derivatives[fit.rows] @ fit.within)
            moved[fit.rows] = fit.score * (fit.within @ gradient)
        return moved
