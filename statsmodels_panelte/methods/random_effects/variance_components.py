"""Swamy and Arora's variance components, from sums that partitions can add."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.least_squares import (
    PRECISION,
    TriangularFactor,
    column_norms,
    orthonormal,
    triangular_factor,
)
from ...solvers.wls import ScaledWLS
from ...support.errors import IdentificationError, counted
from ...support.storage import Stored
from ...support.types import Array
from .design import SplitColumns


class WithinAndBetween(NamedTuple):
    """All that GLS needs of the data.

    The triangular factor R of some rows of [X, y] has the same cross-products as they
    do, so a regression on the few rows of R is the regression on all of them.

    Attributes
    ----------
    within : TriangularFactor
        That of the deviations from the unit means.
    between : dict of TriangularFactor
        By the number of rows T that a unit has, that of the means of such units.
    weight, units : dict
        By T, the total sampling weight and the number of such units.
    """

    within: TriangularFactor
    between: dict[int, TriangularFactor]
    weight: dict[int, float]
    units: dict[int, int]

    @classmethod
    def of(cls, columns: SplitColumns) -> "WithinAndBetween":
        """Sum the units of one partition."""
        panel, deviations = columns.panel, columns.deviations
        within = triangular_factor(deviations[:, :-1], deviations[:, -1], panel.weights)
        sums, lengths = cls(within, {}, {}, {}), panel.unit.counts
        for length in np.unique(lengths).tolist():
            means = columns.means[lengths == length]
            weights = panel.unit_weights[lengths == length]
            sums.between[length] = triangular_factor(
                means[:, :-1], means[:, -1], weights
            )
            sums.weight[length], sums.units[length] = weights.sum(), len(weights)
        return sums

    def stacked_means(self) -> tuple[Array, Array]:
        """Return the rows that stand for the unit means, and the T of each."""
        lengths = sorted(self.between)
        rows = np.vstack([self.between[length].values for length in lengths])
        return rows, np.repeat(lengths, rows.shape[1])

    def noise(self) -> Array:
        """Return for each column of [X, y] the norm that is only rounding error."""
        means, lengths = self.stacked_means()
        norms = column_norms(self.within.values), column_norms(means, lengths * 1.0)
        return PRECISION * np.hypot(*norms)


@dataclass(frozen=True)
class VarianceComponents(Stored):
    """The variance of the error within units, and of the unit effect between them.

    `truncated` says that the estimate of the second was negative, and was set to zero.
    """

    within: float
    between: float
    truncated: bool = False

    def theta(self, lengths: Array) -> Array:
        """Return the share of its means that GLS takes from a unit with T rows.

        ::

            theta = 1 - sqrt(within / (within + T * between))
        """
        return 1 - np.sqrt(self.within / (self.within + lengths * self.between))


def swamy_arora(sums: WithinAndBetween) -> VarianceComponents:
    """Estimate the variances from the within and the between regression.

    This is Swamy and Arora (1972), as Baltagi and Chang (1994) extend it to unbalanced
    panels. With n rows, N units, and Kw and Kb the ranks of the two regressions ::

        within  = SSRw / (n - N - Kw)
        between = (SSRb - (N - Kb) * within) / (n - trace((X'PX)^-1 X'ZZ'X))

    The between regression weights a unit's means by its T, so X'PX sums T times their
    outer products, and X'ZZ'X sums T^2 times them. Sampling weights are scaled to
    average one over the units.
    """
    noise, units = sums.noise(), sum(sums.units.values())
    scale = units / sum(sums.weight.values())
    nobs = sum(length * count for length, count in sums.units.items())
    mass = scale * sum(length * weight for length, weight in sums.weight.items())

    rows = sums.within.values
    fit = ScaledWLS(rows[:, -1], rows[:, :-1]).fit(noise[:-1])
    if min(nobs, mass) - units - len(fit.kept) < 0.5:
        raise IdentificationError(
            f"There are too few periods: {counted(nobs, 'row')} of {counted(units, 'unit')} "
            f"leave nothing, after {counted(len(fit.kept), 'slope')}, to tell the unit effect "
            "from the error. Check unit=, or fit pooled least squares with fe('y ~ x')."
        )
    if fit.ssr <= noise[-1] ** 2:
        raise IdentificationError(
            "The outcome has no variation within units beyond what the regressors fit, so "
            "the error's variance is zero. Fit one row for each unit with fe('y ~ x')."
        )
    within = scale * fit.ssr / (mass - units - len(fit.kept))

    means, lengths = sums.stacked_means()
    fit = ScaledWLS(means[:, -1], means[:, :-1], lengths * 1.0).fit(noise[:-1])
    if units <= len(fit.kept):
        raise IdentificationError(
            f"There are too few units: the means of {counted(units, 'unit')} are fitted "
            f"exactly by {counted(len(fit.kept), 'coefficient')}, so the variance of the "
            "unit effect cannot be estimated. Remove regressors, or use fe."
        )
    x = means[:, fit.kept]
    trace = np.sum((lengths[:, None] * (x @ orthonormal(x, lengths * 1.0))) ** 2)
    excess = scale * fit.ssr - (units - len(fit.kept)) * within
    between = excess / max(mass - trace, PRECISION * mass)
    return VarianceComponents(
        float(within), max(float(between), 0.0), bool(between < 0)
    )
