"""Pairs of one unit's periods in which its treatment differs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..linalg.groups import BLOCK, ranges
from ..panel.data import Panel
from ..support.parallel import progress
from ..support.types import Array
from .windows import scored_rows, treatment


@dataclass
class Partners:
    """For each of `rows`, the partners ``pool[start : start + count]``."""

    rows: Array
    starts: Array
    counts: Array
    pool: Array

    def all(self) -> Array:
        """Return the partners of the first row, then of the second, and so on."""
        return self.pool[ranges(self.starts, self.counts)]

    def pieces(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield runs of `rows`, and each pair's place in the run and partner's row.

        A run has few enough pairs to fit the cache, so memory is linear in the rows.
        """
        ends = np.cumsum(self.counts)
        cuts = np.searchsorted(ends, np.arange(0, self.counts.sum(), BLOCK), "right")
        edges = np.unique(np.r_[cuts, len(ends)])
        with progress(len(edges) - 1, "pairs") as bar:
            for first, stop in pairwise(edges):
                run = slice(first, stop)
                counts = self.counts[run]
                own = np.repeat(np.arange(len(counts)), counts)
                yield run, own, self.pool[ranges(self.starts[run], counts)]
                bar.update()


class Pairing:
    """Finds a row's partners: its unit's usable rows with the other treatment.

    A row is usable if it has the treatment and every propensity term. The pool
    lists the untreated rows and then the treated, each by unit and period, so a
    row's partners within a span of periods are consecutive there.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel, self.usable = panel, scored_rows(panel)
        self.treated = treatment(panel)[0] == 1
        arms = [self.usable & ~self.treated, self.usable & self.treated]
        self._pool = np.concatenate([np.flatnonzero(arm) for arm in arms])
        short = len(panel) < 2**31
        # For each arm, the place in the pool of its first row from a given one on.
        self._places = np.zeros(2 * len(panel) + 1, np.int32 if short else np.intp)
        self._places[1:] = np.concatenate(arms)
        np.cumsum(self._places, out=self._places)
        unit, time = panel.unit, panel.periods.codes
        self._bounds = np.r_[unit.first, len(panel)]
        spans = time[self._bounds[1:] - 1] - time[unit.first] + 1
        self._unbroken = bool((spans == unit.counts).all())

    def unit_start(self, rows: Array) -> Array:
        """Return the first row of each row's unit."""
        return self._bounds[self.panel.unit.codes[rows]]

    def since(self, rows: Array, back: int) -> Array:
        """Return the unit's first row that is at most `back` periods before each row."""
        if self._unbroken:
            return np.maximum(rows - back, self.unit_start(rows))
        keys = self.panel.cells.keys
        wanted = keys[rows] - np.minimum(back, self.panel.periods.codes[rows])
        return np.searchsorted(keys, wanted)

    def arms_through(self, rows: Array) -> tuple[Array, Array]:
        """Count the unit's untreated and treated usable periods up to each row."""
        first = self.unit_start(rows)
        untreated, treated = self._places, self._places[len(self.panel) :]
        return (
            untreated[rows + 1] - untreated[first],
            treated[rows + 1] - treated[first],
        )

    def between(self, rows: Array, first: Array, stop: Array) -> Partners:
        """Return the partners of `rows` among the rows from `first` to before `stop`."""
        arm = ~self.treated[rows] * len(self.panel)
        starts = self._places[arm + first]
        return Partners(rows, starts, self._places[arm + stop] - starts, self._pool)

    def earlier(self, rows: Array, gap: int, farthest: int | None = None) -> Partners:
        """Return the partners that are `gap` or more periods before `rows`."""
        first = (
            self.unit_start(rows) if farthest is None else self.since(rows, farthest)
        )
        return self.between(rows, first, self.since(rows, gap - 1))
