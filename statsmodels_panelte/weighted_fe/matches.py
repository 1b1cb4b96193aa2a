"""Matched sets, held as counts, ranges or sparse lists instead of all pairs.

Each target row is compared with a weighted mean of donor rows. Donors count in
proportion to their sampling weight, here called mass.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.groups import Groups
from ..support.types import Array


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


@dataclass
class Match:
    """Targets and their possible donors, as positions in the panel."""

    targets: Array
    donors: Array

    def spread(self, mass: Array) -> tuple[Array, Array]:
        """Return which targets have a match, and the weight that each donor carries.

        A donor's weight is the sum over targets of their mass times its share
        of their set: the second case of eq. 20.
        """
        raise TypeError("Use a subclass of Match.")

    def members(self, j: int, mass: Array) -> tuple[Array, Array]:
        """Return the rows in target j's set, and their shares."""
        alone = mass.copy()
        alone[self.targets] = 0
        alone[self.targets[j]] = 1
        shares = self.spread(alone)[1]
        return self.donors[shares > 0], shares[shares > 0]


@dataclass
class ExactMatch(Match):
    """Each target matches every donor in its cell (eq. 11 and 32)."""

    target_cells: Groups
    donor_cells: Groups

    def spread(self, mass: Array) -> tuple[Array, Array]:
        """Divide each cell's target mass among its donors."""
        donated = mass[self.donors]
        supply = self.donor_cells.sum(donated)
        rate = _ratio(self.target_cells.sum(mass[self.targets]), supply)
        return self.target_cells.expand(supply > 0), donated * self.donor_cells.expand(
            rate
        )


@dataclass
class RangeMatch(Match):
    """Target j matches ``donors[starts[j]:stops[j]]``."""

    starts: Array
    stops: Array

    def spread(self, mass: Array) -> tuple[Array, Array]:
        """Add each target's rate over its range, by running sums."""
        donated, size = mass[self.donors], len(self.donors) + 1
        running = np.r_[0, np.cumsum(donated)]
        rate = _ratio(mass[self.targets], running[self.stops] - running[self.starts])

        def covering(values: Array) -> Array:
            steps = np.bincount(self.starts, values, size) - np.bincount(
                self.stops, values, size
            )
            return np.cumsum(steps)[:-1]

        # Whole counts tell exactly where rounding alone is left in the sum.
        return self.stops > self.starts, donated * covering(rate) * (
            covering(rate > 0) > 0
        )


@dataclass
class ListedMatch(Match):
    """Each target matches listed points; a point stands for identical donors.

    `links` is sparse, targets by points. If `exact`, its entries are the points'
    shares; otherwise they multiply the points' mass.
    """

    links: Any
    points: Groups
    exact: bool = False

    def spread(self, mass: Array) -> tuple[Array, Array]:
        """Pass each target's mass along its links, then divide it within points."""
        donated = mass[self.donors]
        supply = self.points.sum(donated)
        appeal = np.ones(len(supply)) if self.exact else supply
        totals = self.links @ appeal
        received = appeal * (self.links.T @ _ratio(mass[self.targets], totals))
        return totals > 0, donated * self.points.expand(_ratio(received, supply))


def exact_match(targets: Array, donors: Array, codes: Array, size: int) -> ExactMatch:
    """Match within cells, given each panel row's cell."""
    return ExactMatch(
        targets, donors, Groups(codes[targets], size), Groups(codes[donors], size)
    )


def _ranked(rows: Array, codes: Array, values: Array) -> tuple[Array, ...]:
    """Sort `rows` by cell and then value.

    Returns the values in their own order, and then for the sorted rows each one's
    rank there, its cell, and its position in the panel.
    """
    own, cells = values[rows], codes[rows]
    order = np.argsort(own)
    # numpy sorts short integers in linear time.
    cells = cells.astype(np.min_scalar_type(cells.max(initial=0)))[order]
    ranks = np.argsort(cells, kind="stable")
    return own[order], ranks, cells[ranks].astype(np.int64), rows[order[ranks]]


def caliper_match(
    targets: Array, donors: Array, codes: Array, values: Array, caliper: float
) -> RangeMatch:
    """Match within cells the donors whose value is within `caliper` (eq. 39)."""
    ladder, keys, cells, donors = _ranked(donors, codes, values)
    size = len(donors) + 1
    keys += cells * size
    # Searching in order keeps the searches in the cache.
    own, ranks, cells, targets = _ranked(targets, codes, values)
    reach = caliper + 4 * np.finfo(float).eps * (np.abs(own) + caliper)
    starts, stops = (
        np.searchsorted(keys, cells * size + rungs[ranks])
        for rungs in (
            np.searchsorted(ladder, own - reach),
            np.searchsorted(ladder, own + reach, "right"),
        )
    )
    return RangeMatch(targets, donors, starts, stops)
