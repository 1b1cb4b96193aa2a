"""Matched sets, held as cells, ranges or sparse lists instead of as all pairs.

A target is a row whose effect is averaged. It is compared with a weighted mean of the
donors in its matched set (Imai and Kim 2016, eq. 13). Donors count in proportion to
their sampling weight, which is called their mass.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....stages.switchers.arms import ControlWeights, ratio
from ....support.types import Array

# A donor that is alone in its sets keeps none of its variance, but rounding error in
# the running sums can leave up to this share.
_ALONE = 1e-6


@dataclass
class Match:
    """Targets and their possible donors, as positions among some rows.

    Donor j's share of the set of target t is proportional to L[t, j] times the donor's
    mass, where the link L[t, j] is zero outside the set. A subclass multiplies by L and
    by its transpose, with the entries raised to a `power`, without forming the matrix.
    """

    targets: Array
    donors: Array

    def over_sets(self, values: Array, power: int = 1) -> Array:
        """Sum the donors' values for each target."""
        raise TypeError("Use a subclass of Match.")

    def over_targets(self, values: Array, power: int = 1) -> Array:
        """Sum the targets' values for each donor."""
        raise TypeError("Use a subclass of Match.")

    def donor_mass(self, mass: Array) -> Array:
        """Return each donor's relative weight within a set."""
        return mass[self.donors]

    def carried_weights(self, mass: Array) -> tuple[Array, Array]:
        """Return which targets have a match, and the weight that each donor carries.

        A donor's weight is the sum over targets of their mass times its share
        of their set: the second case of eq. 20.
        """
        donor_mass = self.donor_mass(mass)
        set_mass = self.over_sets(donor_mass)
        return set_mass > 0, donor_mass * self.over_targets(
            ratio(mass[self.targets], set_mass)
        )

    def weights(self, mass: Array) -> Array:
        """Return the weights of eq. 20: a matched target's mass, or what a donor carries."""
        matched, carried = self.carried_weights(mass)
        weights = np.zeros(len(mass))
        weights[self.targets] = mass[self.targets] * matched
        weights[self.donors] = carried
        return weights

    def means(self, values: Array, mass: Array) -> Array:
        """Average a value of the rows over each target's set; zero for other rows."""
        donor_mass, means = self.donor_mass(mass), np.zeros(len(mass))
        sums = self.over_sets(donor_mass * values[self.donors])
        means[self.targets] = ratio(sums, self.over_sets(donor_mass))
        return means

    def weighting(self, mass: Array) -> ControlWeights:
        """Return the weights, with a first stage that takes residuals from each set's mean."""
        donor_mass, target_mass = self.donor_mass(mass), mass[self.targets]
        set_mass = self.over_sets(donor_mass)
        rate = ratio(target_mass, set_mass)
        total_rate = self.over_targets(rate)
        weights, variance_left = np.zeros(len(mass)), np.ones(len(mass))
        weights[self.targets], weights[self.donors] = (
            target_mass * (set_mass > 0),
            donor_mass * total_rate,
        )

        def first_stage(slopes: Array) -> Array:
            means = ratio(self.over_sets(donor_mass * slopes[self.donors]), set_mass)
            lost = donor_mass * self.over_targets(-rate * means)
            moved = np.zeros(len(mass))
            moved[self.targets], moved[self.donors] = target_mass * means, lost
            return moved

        # The residual of a donor with share h has 1 - 2 h + sum(h^2) of its variance.
        # That is averaged over the sets that it is in.
        even = ratio(self.over_sets(donor_mass**2, 2), set_mass**2)
        own = donor_mass * self.over_targets(ratio(rate, set_mass), 2)
        left = 1 + ratio(self.over_targets(rate * even) - 2 * own, total_rate)
        lone = left < _ALONE
        variance_left[self.donors] = left * ~lone
        missed_variance = weights[self.donors][lone] ** 2
        missed_variance = (
            missed_variance.sum() - (target_mass[even > 1 - _ALONE] ** 2).sum()
        )
        means = partial(self.means, mass=mass)
        return ControlWeights(
            weights,
            first_stage,
            variance_left,
            max(missed_variance, 0),
            set_means=means,
        )

    def members(self, j: int, mass: Array) -> tuple[Array, Array]:
        """Return the rows in target j's set, and their shares."""
        alone = mass.copy()
        alone[self.targets] = 0
        alone[self.targets[j]] = 1
        shares = self.carried_weights(alone)[1]
        return self.donors[shares > 0], shares[shares > 0]


@dataclass
class ExactMatch(Match):
    """Each target matches every donor in its cell (eq. 11 and 32)."""

    target_cells: Groups
    donor_cells: Groups

    def over_sets(self, values: Array, power: int = 1) -> Array:
        """Sum the donors' values in each target's cell."""
        return self.target_cells.expand(self.donor_cells.sum(values))

    def over_targets(self, values: Array, power: int = 1) -> Array:
        """Sum the targets' values in each donor's cell."""
        return self.donor_cells.expand(self.target_cells.sum(values))


@dataclass
class WeightedMatch(ExactMatch):
    """Each target matches every donor in its cell, in proportion to `shares`."""

    shares: Array

    def donor_mass(self, mass: Array) -> Array:
        """Return the shares, which already hold the donors' mass."""
        return self.shares


@dataclass
class RangeMatch(Match):
    """Target j matches ``donors[starts[j]:stops[j]]``."""

    starts: Array
    stops: Array

    def over_sets(self, values: Array, power: int = 1) -> Array:
        """Sum over each target's range, by running sums."""
        running = np.r_[0, np.cumsum(values)]
        return running[self.stops] - running[self.starts]

    def over_targets(self, values: Array, power: int = 1) -> Array:
        """Add each target's value over its range, by running sums."""
        size = len(self.donors) + 1

        def covering(values: Array) -> Array:
            steps = np.bincount(self.starts, values, size)
            steps -= np.bincount(self.stops, values, size)
            return np.cumsum(steps, out=steps)[:-1]

        # Counts have no rounding error, so they tell where the sum is exactly zero.
        covered = covering(values != 0) > 0
        return covering(values) * covered


@dataclass
class ListedMatch(Match):
    """Each target matches listed points; a point stands for identical donors.

    `links` is sparse, targets by points. If `exact`, its entries are the points'
    shares; otherwise they multiply the points' mass.
    """

    links: sparse.csr_array
    points: Groups
    exact: bool = False

    def donor_mass(self, mass: Array) -> Array:
        """Return each donor's mass or, if `exact`, its share of the mass of its point."""
        own = mass[self.donors]
        return (
            ratio(own, self.points.expand(self.points.sum(own))) if self.exact else own
        )

    def over_sets(self, values: Array, power: int = 1) -> Array:
        """Sum the donors' values by point, and then along the links."""
        links = self.links if power == 1 else self.links.power(power)
        return links @ self.points.sum(values)

    def over_targets(self, values: Array, power: int = 1) -> Array:
        """Pass the targets' values along their links, to every donor of a point."""
        links = self.links if power == 1 else self.links.power(power)
        return self.points.expand(links.T @ values)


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
    """Match each target to the donors of its cell whose value is close enough (eq. 39).

    The set of target i is {j in the same cell : |value_i - value_j| <= caliper}.
    """
    sorted_values, keys, cells, donors = _ranked(donors, codes, values)
    size = len(donors) + 1
    keys += cells * size
    # Searching in order keeps the searches in the cache.
    own, ranks, cells, targets = _ranked(targets, codes, values)
    width = caliper + 4 * np.finfo(float).eps * (np.abs(own) + caliper)
    starts, stops = (
        np.searchsorted(keys, cells * size + bounds[ranks])
        for bounds in (
            np.searchsorted(sorted_values, own - width),
            np.searchsorted(sorted_values, own + width, "right"),
        )
    )
    return RangeMatch(targets, donors, starts, stops)
