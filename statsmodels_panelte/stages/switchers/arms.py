"""Two arms compared within cells: their sums, and the regression that those give.

In a difference in differences a row is a change in the outcome, a cell is a period and
a treatment history, and the arms are the controls (0) and the switchers (1). In
matching within periods a cell is a period, and the arms are the two treatments. The
*targets* are the rows whose effect is averaged. Equation 20 of Imai and Kim (2016) gives
both arms of a cell the same total weight, which is that of the cell's targets.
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
    """Divide, and return zero wherever the denominator is not positive."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)


@dataclass
class ControlWeights:
    """The weights that a first stage gives to the rows, and its part in the influence.

    Attributes
    ----------
    weights : ndarray
        A matched switcher has its mass, and the controls of a cell share the mass of its
        switchers. All other rows have zero.
    first_stage : callable, optional
        It takes the derivative of an estimate in each entry of `weights`, and returns
        what each row adds to the influence function because the weights are estimated.
        Without it, a control's weight is taken to depend only on its own mass and on
        the total masses in its cell.
    variance_left : ndarray, optional
        The share of each control's variance that remains in its term of the influence
        function, once the first stage is added. It is like one minus the leverage. By
        default it is the share that remains after subtracting the mean of the cell.
    missed_variance : float
        The sum of the squared weights of the controls that are fitted exactly, so that
        no residual measures their variance. It is used only with `variance_left`.
    target_mass : ndarray, optional
        Each row's weight in the average effect, if both arms are targets.
    set_means : callable, optional
        It averages a variable over each switcher's own controls. It is needed only if
        the switchers of a cell have different controls.
    pooled : int
        The number of cells that are balanced only together with other cells.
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
    """A regression among the controls, whose prediction was subtracted from the outcome.

    Attributes
    ----------
    resid : ndarray
        The residuals of that regression.
    sensitivity : callable
        It takes each outcome's coefficient in an estimate. It returns the derivative of
        the estimate in each row's outcome through the regression's slopes, divided by
        the row's weight.
    scaling : ndarray
        The factor that corrects each residual for the leverage of those slopes.
    """

    resid: Array
    sensitivity: Callable[[Array], Array]
    scaling: Array


@dataclass
class Arms:
    """The rows of one regression.

    Attributes
    ----------
    y, x : ndarray
        The outcome and the covariates, or their changes.
    mass : ndarray or None
        The sampling weights, or the weights of a first stage. None means equal weights.
    groups : Groups
        Each row's code is twice its cell plus its arm.
    keys : ndarray
        A row of integers for each cell, which identifies the cell in every partition.
    signs : ndarray
        For each cell, -1 if the difference between its arms is reversed, as it is for
        switches out of treatment that are pooled with switches into it. Otherwise 1.
    targets : tuple of int
        The arms whose effects are averaged.
    sizes : ndarray
        Each covariate's largest absolute value, against which rounding error is judged.
    rows : ndarray
        The row of the panel to which each row's influence belongs. They are in order.
    weighting : ControlWeights or None
        The first stage that gave `mass`, if there is one.
    adjustment : RegressionAdjustment or None
        The first stage that has adjusted `y`, if there is one.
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
        """Split the rows into blocks that fit the processor's cache. Each keeps all cells."""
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
        """Renumber a partition's cells to agree with the sums over all partitions."""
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
    """The sufficient statistics of a regression, by cell and arm. They add with ``+``.

    Attributes
    ----------
    keys, signs, targets, sizes
        As in `Arms`.
    counts, mass, squares : ndarray
        The number of rows, the sum of their weights, and the sum of the squared weights.
    means : ndarray
        The weighted means of the covariates and, last, of the outcome.
    roots : ndarray
        Triangular matrices R, such that R'R holds the weighted cross-products about those
        means. They lose half as many digits as the cross-products would. Without
        covariates they have no rows.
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
        """Sum the rows by cell and arm."""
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
        """Whether each cell has rows in both arms, and so gives a comparison."""
        return self.counts.min(axis=1) > 0

    @cached_property
    def target_mass(self) -> Array:
        """Each cell's weight in the average effect, which is the mass of its targets."""
        return self.mass[:, list(self.targets)].sum(axis=1) * self.has_both_arms

    @cached_property
    def rates(self) -> Array:
        """The regression weight of a unit of mass in each cell and arm (eq. 20).

        It is the mass of the cell's targets divided by the mass of the arm.
        """
        return ratio(self.target_mass[:, None], self.mass)


@dataclass
class ArmRegression:
    """The solved regression.

    Attributes
    ----------
    sums : ArmSums
        The sums that it was solved from.
    params : ndarray
        The effect, followed by the slopes of the covariates that were kept.
    inverse : ndarray
        The inverse of the weighted cross-products of the regressors.
    kept : ndarray
        The positions of the regressors that are not collinear; the treatment is 0.
    gaps, resid_gaps : ndarray
        For each cell, the mean in arm 1 less the mean in arm 0, of the regressors and
        of the residuals.
    """

    sums: ArmSums
    params: Array
    inverse: Array
    kept: Array
    gaps: Array
    resid_gaps: Array


def solve(sums: ArmSums) -> ArmRegression:
    """Run the weighted regression of eq. 21, with an intercept for each cell.

    With d the arm, x the covariates and W the weights of eq. 20, it minimises::

        sum of W * (y - intercept[cell] - effect * d - x'slopes)^2

    That sum splits into differences between the arms' means and deviations from those
    means, so the sums suffice. Without covariates the effect is the mean over cells of
    the difference between the arms, weighted by the mass of the targets (eq. 34).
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
    """Return each row's weight in the regression (eq. 20).

    W = the row's mass * the mass of its cell's targets / the mass of its arm in the cell.
    """
    rates = sums.rates.take(arms.groups.codes)
    return rates if arms.mass is None else rates * arms.mass


def row_regression(arms: Arms, names: Sequence[str]) -> tuple[Estimate, Array]:
    """Run the regression of `solve` on the rows themselves; also return the rows used.

    Some covariances need its design and residuals. Its scores treat the weights as
    fixed, so they are not the influence function of the estimate.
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
