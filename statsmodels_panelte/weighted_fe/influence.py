"""Influence functions: the derivative of an estimate in each unit's weight.

Matching weights are built from counts, so they move when a unit does. With s a row's
score in the regression and s_a the mean of s in arm a of its cell, a row adds

    weight * (s - s_a)  +  mass * (s_0 + s_1), the last only if its effect is averaged.

Without covariates, with M switchers, and m switchers and n controls in a cell, that
is (e - estimate) / M for a switcher and -(m / n) e / M for a control, where e is the
change in the outcome less the controls' mean.
"""

import numpy as np

from ..inference.estimate import Estimate
from ..linalg.groups import Groups
from ..support.types import Array
from .arms import Arms, Solution, ratio, row_weights
from .small_sample import NO_ROOM, Side, Terms

_HALF = np.array([-0.5, 0.5])


def _one_side(
    owners: Groups, influence: Array, lever: Array, weights: Array, bread: float
) -> Terms:
    """Describe the coefficient ``weights * lever @ y`` by its partial leverages.

    `bread` is its diagonal entry of (X'WX)^-1.
    """
    reach = weights * lever
    shares = owners.sum(reach, lever) / bread
    return Terms([Side.of(influence, shares, owners.sum(reach, reach))])


def regression_influence(
    estimate: Estimate, groups: Groups | None, owners: Array
) -> tuple[Array, list[Terms]]:
    """Sum the influence of a regression whose weights move with one unit only.

    `groups` are the scores' units, or None to leave the rows apart; `owners` numbers them.
    """
    weights, terms = estimate.fitted.weights, []
    weights = np.ones(len(estimate.scores)) if weights is None else weights
    groups = groups or Groups(np.arange(len(owners)), len(owners))
    influence = estimate.influence(groups)
    for j, row in enumerate(estimate.bread):
        lever = estimate.scores @ row
        terms.append(_one_side(groups, influence[:, j], lever, weights, row[j]))
        side = terms[-1].sides[0]
        side.owners = owners[side.owners]
    return influence, terms


class _Rows:
    """A solved regression, laid out on the rows of one part of the data."""

    def __init__(self, arms: Arms, solution: Solution) -> None:
        sums, slopes, kept = solution.sums, solution.params[1:], solution.kept[1:] - 1
        self.arms, self.solution, self.sums = arms, solution, sums
        self.weights = row_weights(arms, sums)
        self.total = sums.claims.sum()
        #: The residuals, and the covariates, less their means in the cell's arm.
        self.noise = arms.y - self.at(sums.means[..., -1])
        self.x = [arms.x[:, j] - self.at(sums.means[..., j]) for j in kept]
        for column, slope in zip(self.x, slopes, strict=True):
            self.noise -= slope * column
        if self.x:
            self.resid = self.noise + self.at(np.outer(solution.misfits, _HALF))
        left = sums.roots[..., -1] - sums.roots[..., kept] @ slopes
        products = np.einsum("cark,car->cak", sums.roots[..., kept], left)
        self.moments = ratio(products, sums.mass[..., None])

    def at(self, table: Array) -> Array:
        """Give each row its cell's and arm's entry."""
        return table.ravel().take(self.arms.groups.codes)

    def influence(self, j: int) -> tuple[Array, Array, Array]:
        """Return coefficient j's two terms, and each row's part in it per unit weight."""
        arms, solution, bread = self.arms, self.solution, self.solution.inverse[j]
        between = solution.gaps @ bread
        lever = self.at(np.outer(between, _HALF))
        centred, means = lever * self.noise, self.moments @ bread[1:]
        if self.x:
            within = sum(
                b * column for b, column in zip(bread[1:], self.x, strict=True)
            )
            centred += within * self.resid - self.at(means)
            lever += within
        noise, claims = self.weights * centred, arms.mass
        if arms.weighting and arms.weighting.first_stage:
            noise += arms.weighting.first_stage(centred)
        if arms.weighting and arms.weighting.claims is not None:
            claims = arms.weighting.claims
        moved = (
            between * solution.misfits / 2 + means.sum(axis=1)
        ) * self.sums.contested
        mix = self.at(np.outer(moved, np.isin([0, 1], arms.targets)))
        return noise, mix if claims is None else mix * claims, lever

    def centring(self) -> tuple[Array, float]:
        """Return the factor that undoes centring within cells, and the variance it cannot.

        Centring leaves a row of share h with 1 - 2 h + sum(h^2) of its variance, which
        is 1 - 1 / n among equals. A row alone in its arm is left with none.
        """
        arms, sums, weighting = self.arms, self.sums, self.arms.weighting
        by_cell = np.array([arms.targets != (arm,) for arm in (0, 1)])
        if weighting and weighting.room is not None:
            return _inverse_root(weighting.room), weighting.unseen / self.total**2
        shares, lone = sums.claims / self.total, (sums.counts == 1) * by_cell
        # The other arm's terms show a part of it, if they are not centred by cell.
        shown = np.outer(1 - shares, ~by_cell) ** 2 * sums.squares / self.total**2
        unseen = (lone * (shares[:, None] ** 2 - shown[:, ::-1]).clip(0)).sum()
        even = 1 + by_cell * ratio(sums.squares, sums.mass**2)
        steps = by_cell * ratio(np.array(2.0), sums.mass)
        if arms.mass is None:
            return self.at(_inverse_root(even - steps)), unseen
        return _inverse_root(self.at(even) - self.at(steps) * arms.mass), unseen

    def slope_factor(self) -> Array:
        """Return the factor that undoes what fitting the slopes takes from a residual."""
        solution, claims = self.solution, self.sums.claims
        gaps = solution.gaps[:, 1:]
        gaps = gaps - np.outer(
            self.sums.signs, self.sums.signs * claims @ gaps / self.total
        )
        x = [
            c + self.at(np.outer(g, _HALF)) for c, g in zip(self.x, gaps.T, strict=True)
        ]
        whitened = np.linalg.cholesky(solution.inverse[1:, 1:]).T @ x
        taken = self.weights * np.einsum("ji,ji->i", whitened, whitened)
        plain = ratio(np.array(0.5), claims) + 0.5 / self.total
        left = 1 - self.weights * self.at(np.outer(plain, [1, 1])) - taken
        return np.sqrt(1 + taken / np.where(left > NO_ROOM, left, np.inf))


def _inverse_root(room: Array) -> Array:
    return 1 / np.sqrt(np.where(room > NO_ROOM, room, 1))


def arm_influence(
    arms: Arms, solution: Solution, owners: Groups
) -> tuple[Array, list[Terms], Array]:
    """Sum the influence of a comparison of arms by owner; also return the rows' weights."""
    rows = _Rows(arms, solution)
    slots = 2 * owners.codes + (arms.groups.codes & 1)

    def by_arm(values: Array) -> Array:
        return np.bincount(slots, values, 2 * owners.size).reshape(-1, 2).T

    noise, mix, lever = rows.influence(0)
    factor, unseen = rows.centring()
    raw, scaled = by_arm(noise + mix), noise * factor + mix
    if rows.x:
        scaled *= rows.slope_factor()
    scaled, shares = by_arm(scaled), by_arm(rows.weights) / rows.total
    variances = by_arm((rows.weights * lever) ** 2)
    sides = [
        Side.of(scaled[arm], shares[arm], variances[arm], arms.targets != (arm,))
        for arm in (1, 0)
    ]
    gaps = -raw[0]
    if rows.x or arms.targets != (1,) or arms.weighting:
        signs = rows.at(np.outer(arms.signs, [1 / rows.total, 0]))
        gaps = by_arm(rows.weights * rows.noise * signs)[0]
    influence = [raw[0] + raw[1]]
    terms = [Terms(sides, gaps[sides[1].owners], unseen)]
    for j in range(1, len(solution.params)):
        noise, mix, lever = rows.influence(j)
        influence.append(owners.sum(noise + mix))
        terms.append(
            _one_side(
                owners, influence[-1], lever, rows.weights, solution.inverse[j, j]
            )
        )
    return np.array(influence).T, terms, rows.weights
