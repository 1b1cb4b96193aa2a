"""The influence function of an estimate, from which every analytic error is computed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from ..linalg.groups import Groups, blocks
from ..support.storage import Stored
from ..support.types import Array

G = TypeVar("G", bound=Groups)


@dataclass(eq=False)
class Influence(Stored):
    """The first-order expansion of an estimate's error.

    ::

        params - truth = sum over i of  bread @ scores[i] * multiplier[i]

    The three factors are kept apart so that a regression need not copy its design.
    Sampling weights are part of the terms.

    Attributes
    ----------
    scores : ndarray
        One row for each observation or each unit that has any influence.
    bread : ndarray or None
        None stands for the identity matrix.
    multiplier : ndarray or None
        None stands for ones.
    rows : ndarray or None
        The panel row that each score belongs to, in increasing order; None for all rows.
        The score of a whole unit belongs to any one of the unit's rows.
    per_unit : bool
        Whether the scores are meaningful only when summed over a unit, so that a cluster
        must not split one.
    leverage_factor : ndarray or None
        A small-sample factor for each score, which ``use_correction=False`` leaves out.
    imposed : tuple of str
        The parameters that the estimator fixes by construction in every sample, such as
        a placebo on an outcome that was matched on. Resampling cannot show their noise.
    """

    scores: Array
    bread: Array | None = None
    multiplier: Array | None = None
    rows: Array | None = None
    per_unit: bool = False
    leverage_factor: Array | None = None
    imposed: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.scores)

    def on_scores(self, groups: G) -> G:
        """Restrict a grouping of the panel's rows to the rows that have a score."""
        return groups if self.rows is None else cast("G", groups.select(self.rows))

    def with_leverage_factor(self) -> "Influence":
        """Return the influence with each score scaled by its small-sample factor, if any."""
        if self.leverage_factor is None:
            return self
        own = 1 if self.multiplier is None else self.multiplier
        return replace(
            self, multiplier=own * self.leverage_factor, leverage_factor=None
        )

    def by(self, groups: Groups) -> Array:
        """Sum the terms over a grouping of the scores, with a column for each parameter."""
        sums = groups.sum(self.scores, self.multiplier)
        return sums if self.bread is None else sums @ self.bread.T

    def by_blocks(self, groups: Groups) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of `by` in blocks, each with its positions.

        If each score is a group, this spares a copy of the whole influence.
        """
        if groups.size < len(self) or groups.starts is None:
            yield slice(None), self.by(groups)
            return
        for rows in blocks(len(self)):
            own = None if self.multiplier is None else self.multiplier[rows]
            block = Influence(self.scores[rows], self.bread, own)
            yield rows, block.by(Groups.of_one_row(len(block)))

    def values(self) -> Array:
        """Return each score's term, with a column for each parameter."""
        terms = self.scores if self.bread is None else (self.bread @ self.scores.T).T
        return terms if self.multiplier is None else terms * self.multiplier[:, None]

    def sums_of_squares(self, parameters: list[int]) -> Array:
        """Return some parameters' variances if every score were a cluster of its own."""
        bread = np.eye(self.scores.shape[1]) if self.bread is None else self.bread
        squares = np.zeros(len(parameters))
        for rows in blocks(len(self)):
            terms = bread[parameters] @ self.scores[rows].T
            if self.multiplier is not None:
                terms *= self.multiplier[rows]
            squares += np.einsum("ij,ij->i", terms, terms)
        return squares
