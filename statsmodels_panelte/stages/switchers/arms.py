"""Two arms compared within cells: sums over rows, and the regression that they give.

In a difference in differences a row is a change, a cell is a period and history, and
the arms are the stayers (0) and the switchers (1). In within-period matching a cell
is a period, and the arms are the treatments. Eq. 20 gives both arms of a cell the
same total weight, that of its rows whose effect is averaged.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import lapack

from ...inference.estimate import Estimate
from ...inference.regression import regress
from ...linalg.groups import BLOCK, Groups, take_rows
from ...linalg.least_squares import PRECISION
from ...panel.data import Panel
from ...solvers.wls import ScaledWLS
from ...support.types import Array


def ratio(top: Array, bottom: Array) -> Array:
    """Divide, with zero where the denominator is."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)


@dataclass
class ControlWeights:
    """The rows' weights under a refinement, and how they move with the data.

    Attributes
    ----------
    weights : ndarray
        A matched switcher's mass, a control's share of such masses, or zero.
    first_stage : callable, optional
        Given an estimate's derivative in each row's entry of `weights`, returns what
        each row adds to its influence by moving the weights of the rows. Without it,
        a control's weight is taken to move only with its own and its cell's masses.
    variance_left : ndarray, optional
        The share of a control's variance that its term keeps, once the first stage
        is added. By default it is what centring within the cell leaves.
    missed_variance : float
        With `variance_left`, the sum of squared weights whose variance no term shows.
    target_mass : ndarray, optional
        Where both arms' effects are averaged, each row's part in that average.
    set_means : callable, optional
        Averages a value over each switcher's own controls, if they are not its cell's.
    pooled : int
        The cells that are balanced only together with others.
    """

    weights: Array
    first_stage: Callable[[Array], Array] | None = None
    variance_left: Array | None = None
    missed_variance: float = 0.0
    target_mass: Array | None = None
    set_means: Callable[[Array], Array] | None = None
    pooled: int = 0


@dataclass
class RegressionAdjustment:
    """A regression among the controls, whose prediction was taken from the outcome.

    Attributes
    ----------
    resid : ndarray
        The controls' residuals.
    sensitivity : callable
        Given each outcome's coefficient in an estimate, returns what a row's outcome
        adds to it through the regression's slopes, per unit of the row's weight.
    scaling : ndarray
        The factor that undoes what fitting those slopes takes from a residual.
    """

    resid: Array
    sensitivity: Callable[[Array], Array]
    scaling: Array


@dataclass
class Arms:
    """The rows of one regression.

    Attributes
    ----------
    y, x
        The outcome and the covariates, or their changes.
    mass : ndarray or None
        Sampling weights, or a refinement's weights.
    groups : Groups
        Twice each row's cell, plus its arm.
    keys : ndarray
        A row of integers for each cell, which names it in any part of the data.
    signs : ndarray
        For each cell, 1, or -1 where the gap between its arms counts reversed.
    targets : tuple of int
        The arms whose effects are averaged.
    sizes : ndarray
        Each covariate's largest absolute value, against which rounding is judged.
    rows : ndarray
        The panel row that each row's score belongs to.
    """

    y: Array
    x: Array
    mass: Array | None
    groups: Groups
    keys: Array
    signs: Array
    targets: tuple[int, ...]
    sizes: Array
    rows: Array
    weighting: ControlWeights | None = None
    adjustment: RegressionAdjustment | None = None

    @property
    def arm(self) -> Array:
        """Whether each row is in arm 1."""
        return (self.groups.codes & 1).astype(bool)

    def blocks(self) -> Iterator[tuple[slice, "Arms"]]:
        """Cut the rows into blocks whose arrays stay in the cache, each with all the cells."""
        step = max(2 * BLOCK, 1000 * self.groups.size)
        if len(self.y) <= step or self.weighting:
            yield slice(None), self
            return
        for start in range(0, len(self.y), step):
            rows = slice(start, start + step)
            yield (
                rows,
                replace(
                    self,
                    y=self.y[rows],
                    x=self.x[rows],
                    mass=None if self.mass is None else self.mass[rows],
                    groups=Groups(self.groups.codes[rows], self.groups.size),
                    rows=self.rows[rows],
                ),
            )

    def among(self, sums: "ArmSums") -> "Arms":
        """Renumber the cells as those of sums that other parts have added to."""
        if sums.keys is self.keys:
            return self
        both = np.vstack([sums.keys, self.keys])
        place = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        local = 2 * np.argsort(place[: len(sums.keys)])[place[len(sums.keys) :]]
        codes = (local[:, None] + [0, 1]).ravel()[self.groups.codes]
        groups = Groups(codes, 2 * len(sums.keys))
        return replace(self, groups=groups, keys=sums.keys, signs=sums.signs)


@dataclass
class ArmSums:
    """What a regression needs of its rows, by cell and arm. Parts' sums add with ``+``.

    Attributes
    ----------
    counts, mass, squares
        The rows, their total weight, and the total of its square.
    means : ndarray
        Of the covariates and then the outcome.
    roots : ndarray
        Triangles R, with R'R the weighted cross-products about those means. They keep
        twice the digits of the cross-products. Without covariates they have no rows.
    """

    keys: Array
    signs: Array
    targets: tuple[int, ...]
    sizes: Array
    counts: Array
    mass: Array
    squares: Array
    means: Array
    roots: Array

    @classmethod
    def of(cls, arms: Arms) -> "ArmSums":
        """Sum the rows."""
        return reduce(operator.add, (cls._of_block(part) for _, part in arms.blocks()))

    @classmethod
    def _of_block(cls, arms: Arms) -> "ArmSums":
        groups, mass, cells = arms.groups, arms.mass, len(arms.keys)
        columns = [*arms.x.T, arms.y]
        counts = groups.counts if mass is None else groups.sum(mass > 0)
        totals = groups.total(mass)
        squares = totals if mass is None else groups.sum(mass, mass)
        means = np.column_stack([ratio(groups.sum(c, mass), totals) for c in columns])
        height = len(columns) if len(columns) > 1 else 0
        roots = np.zeros((groups.size, height, len(columns)))
        if height:
            # numpy sorts short integers in linear time.
            short = groups.codes.astype(np.min_scalar_type(groups.size))
            order, ends = np.argsort(short, kind="stable"), np.cumsum(groups.counts)
            for group in np.flatnonzero(counts > 1):
                rows = order[ends[group] - groups.counts[group] : ends[group]]
                block = np.array([c.take(rows) for c in columns])
                block -= means[group, :, None]
                if mass is not None:
                    block *= np.sqrt(mass[rows])
                root = lapack.dgeqrf(block.T, overwrite_a=True)[0][:height]
                roots[group, : len(root)] = root
            roots = np.triu(roots)
        tables = (counts, totals, squares, means, roots)
        shaped = (table.reshape(cells, 2, *table.shape[1:]) for table in tables)
        return cls(arms.keys, arms.signs, arms.targets, arms.sizes, *shaped)

    def __add__(self, other: "ArmSums") -> "ArmSums":
        keys, places = self.keys, [np.arange(len(self.keys))] * 2
        if other.keys is not keys:
            both = np.vstack([keys, other.keys])
            keys, place = np.unique(both, axis=0, return_inverse=True)
            places = np.split(place.ravel(), [len(self.keys)])

        def stacked(first: Array, second: Array) -> Array:
            table = np.zeros((2, len(keys), *first.shape[1:]))
            table[0, places[0]], table[1, places[1]] = first, second
            return table

        mass, means = stacked(self.mass, other.mass), stacked(self.means, other.means)
        total, roots = (
            mass.sum(axis=0),
            np.concatenate(stacked(self.roots, other.roots), axis=2),
        )
        if roots.size:
            apart = np.sqrt(ratio(mass[0] * mass[1], total))[..., None]
            between = (apart * (means[0] - means[1]))[:, :, None]
            roots = np.asarray(np.linalg.qr(np.concatenate([roots, between], 2), "r"))
        return ArmSums(
            keys,
            np.sign(stacked(self.signs, other.signs).sum(axis=0)),
            self.targets,
            np.maximum(self.sizes, other.sizes),
            stacked(self.counts, other.counts).sum(axis=0),
            total,
            stacked(self.squares, other.squares).sum(axis=0),
            (ratio(mass, total)[..., None] * means).sum(axis=0),
            roots[:, :, : self.roots.shape[2]],
        )

    @cached_property
    def has_both_arms(self) -> Array:
        """Whether each cell has both arms."""
        return self.counts.min(axis=1) > 0

    @cached_property
    def target_mass(self) -> Array:
        """Each cell's weight in the average: the mass of its targets."""
        return self.mass[:, list(self.targets)].sum(axis=1) * self.has_both_arms

    @cached_property
    def rates(self) -> Array:
        """What eq. 20 multiplies a row's mass by, in each cell and arm."""
        return ratio(self.target_mass[:, None], self.mass)


@dataclass
class ArmRegression:
    """The regression's coefficients: the effect, then the covariates in `kept`.

    `gaps` has each cell's regressors, as arm 1's mean less arm 0's, and `resid_gaps` the
    same difference in its residuals.
    """

    sums: ArmSums
    params: Array
    inverse: Array
    kept: Array
    gaps: Array
    resid_gaps: Array


def solve(sums: ArmSums) -> ArmRegression:
    """Run eq. 21, with an intercept for each cell, on rows that stand for the sums.

    Without covariates this averages the cells' gaps between their arms (eq. 34).
    """
    gaps = np.column_stack([sums.signs, sums.means[:, 1] - sums.means[:, 0]])
    within = sums.roots.reshape(-1, gaps.shape[1] - 1)
    rows = np.vstack([gaps, np.pad(within, ((0, 0), (1, 0)))])
    weights = np.r_[sums.target_mass / 2, np.repeat(sums.rates, sums.roots.shape[2])]
    noise = PRECISION * np.sqrt(2 * sums.target_mass.sum()) * np.r_[1, sums.sizes]
    fit = ScaledWLS(rows[:, -1], rows[:, :-1], weights).fit(noise)
    resid_gaps = gaps[:, -1] - gaps[:, fit.kept] @ fit.params
    inverse = fit.normalized_cov_params
    return ArmRegression(
        sums, fit.params, inverse, fit.kept, gaps[:, fit.kept], resid_gaps
    )


def row_weights(arms: Arms, sums: ArmSums) -> Array:
    """Return each row's weight in the regression (eq. 20)."""
    rates = sums.rates.ravel()[arms.groups.codes]
    return rates if arms.mass is None else rates * arms.mass


def row_regression(arms: Arms, names: Sequence[str]) -> tuple[Estimate, Array]:
    """Run the same regression on the rows, for what needs them; also say which rows.

    Its scores take the weights as fixed, so they are not the estimate's influence.
    """
    weights = row_weights(arms, ArmSums.of(arms))
    rows = np.flatnonzero(weights)
    cells = arms.groups.codes[rows] // 2
    treatment = arms.arm[rows] * arms.signs[cells]
    estimate = regress(
        arms.y[rows],
        np.vstack([treatment, take_rows(arms.x, rows).T]).T,
        names,
        weights=weights[rows],
        effects=[Groups.of(cells)],
        errors="equal",
        overwrite=True,
        magnitudes=np.sqrt(weights.sum()) * np.r_[1, arms.sizes],
        rows=arms.rows[rows],
    )
    return estimate, rows


def covariate_sizes(panel: Panel) -> Array:
    """Return each covariate's largest absolute value."""
    x = panel.x.values[:, 1:]
    return np.maximum(x.max(axis=0, initial=0), -x.min(axis=0, initial=0))
