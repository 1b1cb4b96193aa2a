"""Influence functions: the derivative of an estimate in each unit's sampling weight.

The matching weights are built from the masses of the arms, so they change when one
unit's weight does. Let s be a row's score in the regression, and s_a the mean score in
arm a of its cell. A row in arm a then contributes::

    W * (s - s_a)  +  mass * (s_0 + s_1)

where W is its regression weight, and the second term applies only to targets.

Without covariates, suppose that there are M switchers, and that a cell has m switchers
and n controls. Let e be a row's change in the outcome less the mean change of its
cell's controls. Then a switcher contributes (e - effect) / M, and a control
contributes -(m / n) e / M.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...inference.estimate import Estimate
from ...linalg.groups import Groups
from ...support.types import Array
from .arms import ArmRegression, Arms, ArmSums, ControlWeights, ratio, row_weights
from .small_sample import ZERO_SHARE, ArmTerms, CoefficientTerms

_HALF = np.array([-0.5, 0.5])
# A row's influence holds more than its residual, so a leverage near one must not scale
# it without limit.
_MAX_SCALING = 10


def regression_influence(
    estimate: Estimate, groups: Groups | None, owners: Array
) -> tuple[Array, list[CoefficientTerms]]:
    """Sum the influence of a regression in which a unit's weights depend on it alone.

    `groups` are the units of the regression's rows, or None to keep the rows apart.
    `owners` gives the position of each such unit or row in the panel.
    """
    weights, terms = estimate.fitted.weights, []
    weights = np.ones(len(estimate.fitted.design)) if weights is None else weights
    groups = groups or Groups(np.arange(len(owners)), len(owners))
    influence = estimate.influence.by(groups)
    for j, row in enumerate(estimate.fitted.bread):
        # The coefficient is ``multipliers @ y``, and `shares` are its partial leverages.
        sensitivity = estimate.fitted.design @ row
        multipliers = weights * sensitivity
        shares = groups.sum(multipliers, sensitivity) / row[j]
        side = ArmTerms.of(
            influence[:, j], shares, groups.sum(multipliers, multipliers)
        )
        side.owners = owners[side.owners]
        terms.append(CoefficientTerms([side]))
    return influence, terms


class _SolvedRows:
    """The residuals and derivatives of a solved regression, on one block of its rows.

    A first stage links all the blocks, so its terms are computed beforehand and given
    as `first_stage_terms`, with a row for each coefficient.
    """

    def __init__(
        self,
        arms: Arms,
        solution: ArmRegression,
        first_stage_terms: Array | None = None,
    ) -> None:
        sums, slopes, kept = solution.sums, solution.params[1:], solution.kept[1:] - 1
        self.arms, self.solution, self.sums = arms, solution, sums
        self.weights, self.first_stage_terms = (
            row_weights(arms, sums),
            first_stage_terms,
        )
        self.total = sums.target_mass.sum()
        #: The residuals, and the covariates, less their means in the cell's arm.
        self.noise = arms.y - self.at(sums.means[..., -1])
        self.x = [arms.x[:, j] - self.at(sums.means[..., j]) for j in kept]
        for column, slope in zip(self.x, slopes, strict=True):
            self.noise -= slope * column
        if self.x:
            self.resid = self.noise + self.at(np.outer(solution.resid_gaps, _HALF))
        left = sums.roots[..., -1] - sums.roots[..., kept] @ slopes
        products = np.einsum("cark,car->cak", sums.roots[..., kept], left)
        self.moments = ratio(products, sums.mass[..., None])

    def at(self, table: Array) -> Array:
        """Look up each row's entry in a table by cell and arm."""
        return table.ravel().take(self.arms.groups.codes)

    def centred(self, j: int) -> tuple[Array, Array]:
        """Return two derivatives of coefficient j for each row.

        The first is in the row's regression weight, which is s - s_a in the module's
        formula. The second is in the row's outcome, divided by its regression weight.
        """
        arms, solution, bread = self.arms, self.solution, self.solution.inverse[j]
        between = solution.gaps @ bread
        sensitivity = self.at(np.outer(between, _HALF))
        centred, means = sensitivity * self.noise, self.moments @ bread[1:]
        if self.x:
            within = sum(
                b * column for b, column in zip(bread[1:], self.x, strict=True)
            )
            centred += within * self.resid - self.at(means)
            sensitivity += within
        if arms.adjustment:
            added = arms.adjustment.sensitivity(self.weights * sensitivity)
            centred += added * arms.adjustment.resid
            sensitivity += added
        return centred, sensitivity

    def influence(self, j: int) -> tuple[Array, Array, Array]:
        """Return the two terms of the module's formula, for coefficient j.

        The first includes any first stage. The third item is the coefficient's
        derivative in each row's outcome, divided by the row's regression weight.
        """
        arms, solution, bread = self.arms, self.solution, self.solution.inverse[j]
        between, means = solution.gaps @ bread, self.moments @ bread[1:]
        centred, sensitivity = self.centred(j)
        noise, target_mass = self.weights * centred, arms.mass
        if self.first_stage_terms is not None:
            noise += self.first_stage_terms[j]
        elif arms.weighting and arms.weighting.first_stage:
            noise += arms.weighting.first_stage(centred)
        if arms.weighting and arms.weighting.target_mass is not None:
            target_mass = arms.weighting.target_mass
        moved = (
            between * solution.resid_gaps / 2 + means.sum(axis=1)
        ) * self.sums.has_both_arms
        reweighting = self.at(np.outer(moved, [arm in arms.targets for arm in (0, 1)]))
        return (
            noise,
            reweighting if target_mass is None else reweighting * target_mass,
            sensitivity,
        )

    def centring(self) -> Array:
        """Return the factor that corrects each residual for subtracting its arm's mean.

        If a row has the share h of its arm's weight, its deviation from the mean has
        1 - 2 h + sum(h^2) times its variance. With n equal weights that is 1 - 1 / n.
        """
        arms, sums, by_cell = self.arms, self.sums, _by_cell(self.arms)
        if arms.weighting and arms.weighting.variance_left is not None:
            return _scale_for(arms.weighting.variance_left)
        even = 1 + by_cell * ratio(sums.squares, sums.mass**2)
        steps = by_cell * ratio(np.array(2.0), sums.mass)
        if arms.mass is None:
            return self.at(_scale_for(even - steps))
        return _scale_for(self.at(even) - self.at(steps) * arms.mass)

    def slope_factor(self) -> Array:
        """Return the factor that corrects each residual for the leverage of the slopes."""
        solution, target_mass = self.solution, self.sums.target_mass
        gaps = solution.gaps[:, 1:]
        gaps = gaps - np.outer(
            self.sums.signs, self.sums.signs * target_mass @ gaps / self.total
        )
        x = np.array([self.at(np.outer(gap, _HALF)) for gap in gaps.T])
        for column, within in zip(x, self.x, strict=True):
            column += within
        leverage = self.weights * np.einsum(
            "ji,ji->i", np.dot(solution.inverse[1:, 1:], x), x
        )
        plain = ratio(np.array(0.5), target_mass) + 0.5 / self.total
        left = 1 - self.weights * self.at(np.outer(plain, [1, 1])) - leverage
        return np.sqrt(1 + leverage / np.where(left > ZERO_SHARE, left, np.inf)).clip(
            max=_MAX_SCALING
        )


def _by_cell(arms: Arms) -> Array:
    """Tell for each arm whether its terms are deviations from the means of the cells.

    Otherwise the arm is the only target, and they are deviations from the overall effect.
    """
    return np.array([arms.targets != (arm,) for arm in (0, 1)])


def _missed_variance(arms: Arms, sums: ArmSums) -> float:
    """Return the working variance of the rows whose residual is zero by construction.

    These are the rows that are alone in their cell and arm, or that a first stage fits
    exactly.
    """
    total, by_cell = sums.target_mass.sum(), _by_cell(arms)
    if arms.weighting and arms.weighting.variance_left is not None:
        return arms.weighting.missed_variance / total**2
    shares, lone = sums.target_mass / total, (sums.counts == 1) * by_cell
    # The other arm's terms measure a part of that variance, unless they too are
    # deviations from the means of the cells.
    shown = np.outer(1 - shares, ~by_cell) ** 2 * sums.squares / total**2
    return (lone * (shares[:, None] ** 2 - shown[:, ::-1]).clip(0)).sum()


def _scale_for(variance_left: Array) -> Array:
    return 1 / np.sqrt(np.where(variance_left > ZERO_SHARE, variance_left, 1))


def _summands(rows: _SolvedRows) -> Iterator[Array]:
    """Yield, one array at a time, the quantities that are summed by owner.

    For the effect they are the raw influence, the influence scaled for leverage, the
    weights, the working variances, and the controls' weighted residuals. For each slope
    they are the influence, the partial leverages and the working variances.
    """
    noise, reweighting, sensitivity = rows.influence(0)
    yield noise + reweighting
    gaps = rows.weights * rows.noise * rows.at(np.outer(rows.arms.signs, [1, 0]))
    if adjustment := rows.arms.adjustment:
        noise, gaps = noise * adjustment.scaling, gaps * adjustment.scaling
    scaled = noise * rows.centring() + reweighting
    yield scaled * rows.slope_factor() if rows.x else scaled
    yield rows.weights
    yield (rows.weights * sensitivity) ** 2
    yield gaps
    for j in range(1, len(rows.solution.params)):
        noise, reweighting, sensitivity = rows.influence(j)
        yield noise + reweighting
        multipliers = rows.weights * sensitivity
        yield multipliers * sensitivity
        yield multipliers**2


def _in_blocks(
    arms: Arms, solution: ArmRegression
) -> Iterator[tuple[slice, _SolvedRows]]:
    """Yield the rows in blocks, after computing any first stage on all of them."""
    whole, parts = arms.weighting, list(replace(arms, weighting=None).blocks())
    if len(parts) == 1 or arms.adjustment:
        yield slice(None), _SolvedRows(arms, solution)
        return
    first_stage_terms = None
    if whole and whole.first_stage:
        first_stage_terms = np.empty((len(solution.params), len(arms.y)))
        for block, part in parts:
            rows = _SolvedRows(part, solution)
            for j, column in enumerate(first_stage_terms):
                column[block] = rows.centred(j)[0]
        for column in first_stage_terms:
            column[:] = whole.first_stage(column)
    for block, part in parts:
        if whole:
            variance_left, target_mass = (
                None if values is None else values[block]
                for values in (whole.variance_left, whole.target_mass)
            )
            part.weighting = ControlWeights(
                whole.weights[block],
                variance_left=variance_left,
                target_mass=target_mass,
            )
        yield (
            block,
            _SolvedRows(
                part,
                solution,
                None if first_stage_terms is None else first_stage_terms[:, block],
            ),
        )


def arm_influence(
    arms: Arms, solution: ArmRegression, owners: Groups
) -> tuple[Array, list[CoefficientTerms]]:
    """Return each owner's influence on each coefficient, and the terms for its correction.

    `owners` groups the rows by unit or leaves them apart, and its codes must be sorted.
    """
    count = len(solution.params)
    by_arm, slopes = (
        np.zeros((5, owners.size, 2)),
        np.zeros((3 * count - 3, owners.size)),
    )
    for block, rows in _in_blocks(arms, solution) if len(arms.y) else ():
        own = owners.codes[block]
        span, own = slice(own[0], own[-1] + 1), own - own[0]
        slots, values = 2 * own + (rows.arms.groups.codes & 1), _summands(rows)
        for table in by_arm:
            table[span] += np.bincount(slots, next(values), 2 * own[-1] + 2).reshape(
                -1, 2
            )
        for table in slopes:
            table[span] += np.bincount(own, next(values))
    raw, scaled, weights, variances, gaps = by_arm.transpose(0, 2, 1)
    total = solution.sums.target_mass.sum()
    sides = [
        ArmTerms.of(
            scaled[arm], weights[arm] / total, variances[arm], arms.targets != (arm,)
        )
        for arm in (1, 0)
    ]
    terms = [
        CoefficientTerms(
            sides,
            gaps[0][sides[1].owners] / total,
            _missed_variance(arms, solution.sums),
        )
    ]
    for j, (own, shares, spread) in enumerate(
        slopes.reshape(count - 1, 3, owners.size), 1
    ):
        terms.append(
            CoefficientTerms(
                [ArmTerms.of(own, shares / solution.inverse[j, j], spread)]
            )
        )
    return np.vstack([raw[0] + raw[1], slopes[::3]]).T, terms
