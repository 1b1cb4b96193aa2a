"""Finding the pairs of a unit's periods in which its treatment differs.

The partners of a row are the rows of the same unit that it is paired with.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ....linalg.groups import BLOCK, ranges
from ....panel.data import Panel
from ....support.parallel import in_threads, progress
from ....support.types import Array
from ..windows import scored_rows, treatment

T = TypeVar("T")

#: The largest number of rows in one tile.
_TALLEST = 16


class Tiles(NamedTuple):
    """A batch of small rectangular blocks of pairs, which numpy can process at once.

    A tile crosses a few rows with the partners that they share. The last axis of each array
    runs over the tiles, and tiles of different sizes are padded to a common shape.

    Attributes
    ----------
    places : ndarray
        The positions in `Partners.rows` of each tile's rows.
    rows, others : ndarray
        The positions in the panel of each tile's rows, and of their partners.
    paired : ndarray
        For each row and partner, whether the two are a pair and not padding.
    """

    places: Array
    rows: Array
    others: Array
    paired: Array


@dataclass
class Partners:
    """The partners of some rows. Those of ``rows[j]`` are ``pool[starts[j]:][:counts[j]]``."""

    rows: Array
    starts: Array
    counts: Array
    pool: Array

    def all(self) -> Array:
        """Return the partners of the first row, then of the second, and so on."""
        return self.pool[ranges(self.starts, self.counts)]

    def by_tiles(self, task: Callable[[Tiles], T]) -> list[T]:
        """Apply `task` to batches of tiles, which together hold each pair once.

        A long panel has far more pairs than rows. They are never all listed at once, so that
        memory stays linear in the number of rows.
        """

        def apply(batch: Array) -> T:
            result = task(self._tiles(*batch))
            bar.update()
            return result

        with progress(len(self._batches), "pairs") as bar:
            return in_threads(apply, self._batches, self.counts.sum())

    @cached_property
    def _batches(self) -> list[Array]:
        """Divide `rows` into tiles, and batch the tiles with similar numbers of partners.

        Consecutive rows share a tile if their partners start at the same place in the pool.
        A batch holds the first row of each of its tiles, and each tile's number of rows.
        """
        if not self.counts.any():
            return []
        runs = np.flatnonzero(np.diff(self.starts, prepend=-1))
        lengths = np.diff(runs, append=len(self.rows))
        height = min(len(self.rows) // (4 * len(runs)) + 1, _TALLEST)
        tops = np.flatnonzero(ranges(0 * runs, lengths) % height == 0)
        heights = np.diff(tops, append=len(self.rows))
        widths = np.maximum.reduceat(self.counts, tops)
        order = np.argsort(
            widths.astype(np.min_scalar_type(widths.max())), kind="stable"
        )
        order = order[np.count_nonzero(widths == 0) :]
        cuts = np.flatnonzero(np.diff(np.cumsum(widths[order]) // BLOCK)) + 1
        return np.split(np.array([tops[order], heights[order]]), cuts, axis=1)

    def _tiles(self, tops: Array, heights: Array) -> Tiles:
        down = np.arange(heights.max())[:, None]
        places = tops + np.minimum(down, heights - 1)
        counts = self.counts[places] * (down < heights)
        across = np.arange(counts.max(), dtype=counts.dtype)[:, None]
        others = self.pool.take(self.starts[tops] + across, mode="clip")
        return Tiles(places, self.rows[places], others, across < counts[:, None])


class Pairing:
    """An index for finding a row's partners: its unit's usable rows with the other treatment.

    A row is usable if it has the treatment and every propensity term. The pool lists the
    untreated usable rows and then the treated, each sorted by unit and period. A row's
    partners within any span of periods are therefore a slice of the pool.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel, self.usable = panel, scored_rows(panel)
        self.treated = treatment(panel)[0] == 1
        #: Masks of the usable rows: the untreated, and the treated.
        self.arms = arms = [self.usable & ~self.treated, self.usable & self.treated]
        self._pool = np.concatenate([np.flatnonzero(arm) for arm in arms])
        short = len(panel) < 2**31
        # Entry r is the position in the pool of the first untreated row at or after row
        # r. Entry len(panel) + r is the same for the treated rows.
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
        before = self._rows_before_cells
        return np.searchsorted(keys, wanted) if before is None else before[wanted]

    @cached_property
    def _rows_before_cells(self) -> Array | None:
        """The number of rows before each unit and period, unless that grid is too large."""
        cells = self.panel.unit.size * self.panel.periods.size
        if cells > min(4 * len(self.panel), 2**31 - 1):
            return None
        before = np.zeros(cells + 1, dtype=np.int32)
        before[1:][self.panel.cells.keys] = 1
        return np.cumsum(before, out=before)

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
