"""The likelihood of `feglm` on the rows of one partition, or of a frame in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ....inference.regression import (
    AbsorbedRegression,
    ProjectedRows,
    RegressionData,
    RegressionState,
)
from ....linalg.groups import Groups, take_rows
from ....solvers.binary import BinaryLikelihood, fit_binary
from ....solvers.poisson import PoissonLikelihood, fit_poisson
from ....solvers.single_index import IndexLikelihood, Maximum, maximise
from ....support.types import Array

REGRESSION = AbsorbedRegression()


def solve_regression(
    sums: Callable[[RegressionState], Any], first: Any = None
) -> RegressionState:
    """Solve a regression. `sums` makes a pass, and `first` may have the first one's total."""
    state = REGRESSION.start()
    while not REGRESSION.finished(state):
        state, first = REGRESSION.update(state, first or sums(state)), None
    return state


@dataclass
class IndexModel:
    """The rows on which ``E(y) = F(x'b + effects + offset)`` is fitted.

    `whole` says that there are no other partitions. Otherwise the unit's effect comes
    first. The others are shared with other partitions, and numbered as in the whole frame.
    """

    y: Array
    x: Array
    names: list[str]
    outcome: str
    effects: list[Groups]
    weights: Array | None
    offset: Array | None
    link: str
    whole: bool

    def __len__(self) -> int:
        return len(self.y)

    @property
    def shared(self) -> list[Groups]:
        """The effects whose levels have rows in other partitions too."""
        return [] if self.whole else self.effects[1:]

    @property
    def width(self) -> int:
        """The number of coefficients that the partitions have in common."""
        return self.x.shape[1] + sum(effect.size for effect in self.shared)

    @cached_property
    def likelihood(self) -> IndexLikelihood:
        """The log-likelihood, as a function of the index."""
        if self.link == "log":
            return PoissonLikelihood(self.y, self.weights)
        return BinaryLikelihood.of(self.y, self.weights, self.link)

    def take(self, rows: Array) -> "IndexModel":
        """Keep the rows at some positions, and every level of the shared effects."""
        own = len(self.effects) - len(self.shared)
        effects = [effect.select(rows) for effect in self.effects[:own]]
        return replace(
            self,
            y=self.y[rows],
            x=self.x if len(rows) == len(self) else take_rows(self.x, rows),
            effects=effects + [Groups(e.codes[rows], e.size) for e in self.shared],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def with_fixed_part(self, offset: Array) -> "IndexModel":
        """Return the model of the effects alone, with this offset in place of the rest."""
        return replace(self, x=self.x[:, :0], names=[], offset=offset)

    def columns(self, kept: Array) -> Array:
        """Return some columns of `x`, without a copy if that is all of them."""
        return self.x if len(kept) == self.x.shape[1] else self.x[:, kept]

    def linear(self, common: Array) -> Array:
        """Return x'b plus the shared effects; `common` holds b and then those effects."""
        start = self.x.shape[1]
        index = self.x @ common[:start]
        for effect in self.shared:
            index += effect.expand(common[start : start + effect.size])
            start += effect.size
        return index

    def regression(
        self, response: Array, weights: Array, kept: Array | None = None
    ) -> ProjectedRows:
        """Prepare a weighted regression on the columns and the effects.

        Columns that are already known to be `kept` may be however small.
        """
        data = RegressionData(response, self.x, [], weights, self.effects)
        if kept is not None:
            data.x, data.magnitudes = self.columns(kept), np.zeros(len(kept))
        return REGRESSION.prepare(data, self.whole)

    def maximise(self) -> Maximum:
        """Maximise the likelihood of these rows alone. No level may be empty."""
        given = self.x, self.names, self.outcome, self.effects
        if self.link == "log":
            offset = np.zeros(len(self)) if self.offset is None else self.offset
            return fit_poisson(self.y, *given, self.weights, offset)
        if self.offset is None:
            return fit_binary(self.y, *given, self.weights, self.link)
        start = np.zeros(self.x.shape[1]), self.offset
        return maximise(self.likelihood, start, *given)
