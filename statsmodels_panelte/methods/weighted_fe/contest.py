"""The candidates that a refinement works on, and the logit of their switching."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.groups import Groups, take_rows
from ...linalg.least_squares import PRECISION, column_norms, inverse_root
from ...solvers.binary import fit_binary
from ...support.types import Array
from .comparisons import Comparisons, matching_names
from .control_fit import ControlFit, by_cell


def standardized(values: Array, cells: Groups) -> Array:
    """Give the columns unit variance and no correlation within cells; drop constant ones."""
    within = values - cells.expand(cells.mean(values))
    within *= column_norms(within) > PRECISION * column_norms(values)
    return (inverse_root(within.T @ within / len(within)).T @ within.T).T


class Logit(NamedTuple):
    """A logit on some `rows`, whose slopes' influence is ``score * within @ inverse``."""

    rows: Array
    log_odds: Array
    within: Array
    score: Array
    inverse: Array


@dataclass
class Contest:
    """The chosen candidates of the cells that have both switchers and stayers.

    Attributes
    ----------
    rows : ndarray
        Their positions among the candidates, sorted by cell, with the stayers first.
    cells : Groups
        Their cells, numbered afresh.
    """

    found: Comparisons
    rows: Array
    cells: Groups

    @classmethod
    def of(cls, found: Comparisons, chosen: Array) -> "Contest":
        """Leave out of the `chosen` those that nothing can be compared with."""
        arms = Groups(found.codes, 2 * found.cells.size)
        seen = arms.any(chosen)
        contested = seen[::2] & seen[1::2]
        if not contested.all():
            chosen = chosen[contested[found.cells.codes[chosen]]]
        rows = by_cell(arms, chosen)
        return cls(found, rows, found.cells.select(rows))

    @cached_property
    def switches(self) -> Array:
        """Whether each is a switcher."""
        return self.found.switches[self.rows]

    @cached_property
    def mass(self) -> Array:
        """Each one's sampling weight."""
        return self.found.mass[self.rows]

    @cached_property
    def features(self) -> Array:
        """What is matched on."""
        assert self.found.features is not None
        return take_rows(self.found.features, self.rows)

    @cached_property
    def standard(self) -> Array:
        """The same, `standardized`."""
        return standardized(self.features, self.cells)

    @cached_property
    def directions(self) -> Groups:
        """Group the cells by the treatment before the switch."""
        cells = self.found.cells.codes[self.rows[self.cells.first]]
        return Groups(self.found.keys[cells, 1], 2)

    def placed(self, values: Array, fill: float = 0.0) -> Array:
        """Give all the candidates an entry."""
        placed = np.full((len(self.found.rows), *values.shape[1:]), fill, order="F")
        placed[self.rows] = values
        return placed

    def control_fit(
        self, weights: Array, x: Array, pools: Groups | None = None
    ) -> ControlFit:
        """Regress among the stayers; by default with slopes for each direction of switch."""
        own = weights * ~self.switches
        return ControlFit.of(self.cells.codes, pools or self.directions, own, x)

    def _logit(self, was: int) -> Logit:
        panel, design = self.found.panel, self.found.design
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
        return Logit(rows, index, fit.within, fit.score, fit.inverse)

    @cached_property
    def logits(self) -> list[Logit]:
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

    def logit_influence(self, pulls: Array) -> Array:
        """Return what each row adds to an estimate by moving the logits' slopes.

        `pulls` is the estimate's derivative in each row's log-odds, and sums to zero
        within a cell.
        """
        moved = np.zeros(len(self.rows))
        for fit in self.logits:
            gradient = fit.inverse @ (pulls[fit.rows] @ fit.within)
            moved[fit.rows] = fit.score * (fit.within @ gradient)
        return moved
