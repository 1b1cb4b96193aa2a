"""What the checks need of the data. It is summed in the pass that finds the influence."""

from typing import NamedTuple

import numpy as np

from ...linalg.least_squares import TriangularFactor, triangular_factor
from ...support.stepwise import Concatenated, Largest
from ...support.types import Array
from .bandwidths import Determinants
from .common_step import CommonStep, StayerStep, adjugate_system
from .matrices import UnitMatrices
from .moments import StackedMoments, TrimmedUnits, uses_changes


class AliasSums(NamedTuple):
    """How the units' own coefficients change when delta moves along each of its aliases.

    Attributes
    ----------
    changes : Largest
        For each alias and each coefficient, the largest change in a unit, divided by
        the root of that coefficient's element of (X'X)^-1.
    shifts : Largest
        For each alias, the most that its time shifts can change a row's outcome.
    common : TriangularFactor
        That of a constant and the other columns of W, which gives their spread.
    """

    changes: Largest
    shifts: Largest
    common: TriangularFactor

    @classmethod
    def of(cls, design: UnitMatrices, step: CommonStep) -> "AliasSums":
        """Sum one partition."""
        qr, changes, shifts = design.qr, [], []
        scale = np.sqrt([qr.variance_factor(j) for j in range(design.p)]).T
        scale[scale == 0] = np.inf
        for direction in step.aliases.values():
            change = np.abs(qr.fit(design.w_times(direction))[1]) / scale
            changes.append(change.max(axis=0, initial=0))
            moved = abs(design.shifts.matrix) @ np.abs(direction[: design.n_shifts])
            shifts.append(moved.max(initial=0))
        columns = np.c_[np.ones(len(design.y)), design.common]
        factor = triangular_factor(columns[:, :-1], columns[:, -1])
        return cls(Largest(np.array(changes)), Largest(np.array(shifts)), factor)


class VariationSums(NamedTuple):
    """How X* W varies among the stayers and among the movers, for T = p.

    Only the slopes' rows of the adjugate X* count, since the intercept's depends on the
    origin of X. They are summed apart, because each has its own unit of measurement.

    Attributes
    ----------
    factors : list of list of TriangularFactor
        For the stayers and then the movers, that of each row of [X* W, X* Y].
    squares : ndarray
        In the same order, the sum of squares of each row of X*.
    scale : Largest
        The largest absolute value in each row of X*.
    """

    factors: list[list[TriangularFactor]]
    squares: Array
    scale: Largest

    @classmethod
    def of(cls, design: UnitMatrices, kept: Array, stayers: Array) -> "VariationSums":
        """Sum one partition, for the `kept` columns of W."""
        y, z, _ = adjugate_system(design, np.ones(len(stayers), dtype=bool))
        z, rows = z[:, :, design.p + kept], range(design.first_slope, design.p)
        adjugates, groups = design.cofactors[0][:, rows], (stayers, ~stayers)
        return cls(
            [[triangular_factor(z[g, j], y[g, j]) for j in rows] for g in groups],
            np.array([np.sum(adjugates[g] ** 2, axis=(0, 2)) for g in groups]),
            Largest(np.abs(adjugates).max(axis=(0, 2), initial=0)),
        )


class CheckSums(NamedTuple):
    """The sums behind `crc`'s errors, warnings and notes. Those not needed are None.

    Attributes
    ----------
    units : Determinants
        They are needed whole, because a warning names a bandwidth that would cure it.
    noise, slopes : Concatenated
        The treatment's element of each unit's (X'X)^-1, and its own coefficient.
    varying : ndarray
        The units in which the treatment varies: those with a determinant of zero, and
        the others.
    contributing, residuals : int
        The number of units in the first step, and of rows less ranks.
    seen : ndarray
        The number of those units in each period.
    level : ndarray or None
        With e the stayers' residuals in eq. 18: the sum of det(X) times the intercept's
        element of e, and the sum of squares of e.
    """

    units: Determinants
    noise: Concatenated
    slopes: Concatenated
    varying: Array
    contributing: int
    residuals: int
    seen: Array
    level: Array | None
    aliases: AliasSums | None
    variation: VariationSums | None

    @classmethod
    def of(cls, units: TrimmedUnits, system: StackedMoments, own: Array) -> "CheckSums":
        """Sum one partition, whose units have the coefficients `own`."""
        design, first, step = units.design, units.first, system.step
        panel, j, level = design.panel, design.first_slope, None
        if isinstance(first, StayerStep) and not (
            system.local_linear or uses_changes(design, False)
        ):
            resid = first.y - first.z[:, :, design.p :] @ (step.to_delta @ step.coords)
            near = design.determinant[units.stayers]
            level = np.array([near @ resid[:, 0], np.sum(resid**2)])
        has_common = design.square and (step.kept >= design.n_shifts).any()
        periods = design.shifts.periods
        idle = periods.codes[np.repeat(~first.contributing, panel.unit.counts)]
        return cls(
            Determinants.of(design),
            Concatenated(design.qr.variance_factor(j)),
            Concatenated(own[:, j].copy()),
            np.bincount(design.determinant[panel.movers] != 0, minlength=2),
            int(first.contributing.sum()),
            int((panel.unit.counts - design.qr.rank).sum()),
            periods.counts - np.bincount(idle, minlength=periods.size),
            level,
            AliasSums.of(design, step) if step.aliases else None,
            VariationSums.of(design, step.kept, units.stayers) if has_common else None,
        )
