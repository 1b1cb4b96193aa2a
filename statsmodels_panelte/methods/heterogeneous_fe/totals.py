"""What the second pass adds up: all that the mean moment and the first step need."""

from typing import NamedTuple

import numpy as np

from ...linalg.least_squares import TriangularFactor, column_norms, independent_columns
from ...solvers.gmm_sums import factor_of
from ...support.stepwise import added
from ...support.types import Array
from .moments import MomentSums, Theta
from .movers import MoverSums
from .partition import StandardisedUnits


def independent_moments(factor: Array, units: int) -> Array:
    """Return the conditions that are not combinations of earlier ones.

    With two periods, the constant and each time-invariant instrument give the same
    condition in g3 as in g4. `factor` has some columns of `moment_factor`.
    """
    tolerance = 1e-10 * column_norms(factor) + 1e-13 * np.sqrt(units)
    return independent_columns(factor, tolerance)


def moment_factor(
    units: StandardisedUnits, among: Array | None = None
) -> TriangularFactor:
    """Return rows that have the same rank as the units' (g1, g2, g3, g4).

    The moments are taken at an arbitrary theta, because at the estimate a condition can
    also vanish by being fitted exactly. Conditions that are independent in some units are
    so in all, so the first block is usually enough. `among` marks the units that count.
    """
    slopes, factor = units.design.slopes, None
    beta = np.sin(np.arange(1, 2 * slopes + 1)).reshape(2, slopes)
    for block in units.blocks:
        if factor is not None:
            rows = factor.values
            margin = 1e-6 * (1 + column_norms(rows))
            if (np.abs(rows.diagonal()) > margin).all():
                break
        g = block.by_unit(Theta(1.3, 0.7, beta, np.zeros(0)))
        if among is not None:
            g *= among[block.units]
        factor = added(factor, factor_of(g.T))
    assert factor is not None
    return factor


class UnitTotals(NamedTuple):
    """Sums over some units, on the standardised data.

    Attributes
    ----------
    units, movers : int
        The numbers of units and of movers.
    share : float
        The units' share of the sampling weights.
    sums : MomentSums
        Those of the mean moment.
    of_movers : MoverSums or None
        Those of the movers' effect without gamma, if that may be wanted.
    factor : TriangularFactor
        See `moment_factor`.
    """

    units: int
    movers: int
    share: float
    sums: MomentSums
    of_movers: MoverSums | None
    factor: TriangularFactor

    @staticmethod
    def of(
        units: StandardisedUnits, with_movers: bool = False, among: Array | None = None
    ) -> "UnitTotals":
        """Sum a partition. `among` marks the units that enter `factor`."""
        movers, sums, of_movers = units.summed(
            lambda block: (
                np.count_nonzero(block.grid.movers),
                block.sums(block.grid.shares),
                MoverSums.of(block) if with_movers else None,
            )
        )
        factor, shares = moment_factor(units, among), units.shares
        return UnitTotals(len(shares), movers, shares.sum(), sums, of_movers, factor)
