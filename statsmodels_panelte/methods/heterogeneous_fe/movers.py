"""The movers' average effect, estimated without gamma and so without instruments."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection, satterthwaite_df
from ...panel.data import Panel
from ...support.types import Array
from .conditioning import StandardisedDesign
from .first_step import within_slopes
from .grid import ARMS
from .moments import MomentFunctions, MomentSums
from .options import HeterogeneousOptions
from .partition import StandardisedUnits, standardised_panel

#: With fewer degrees of freedom than this, the default standard errors are the jackknife's.
FEW_MOVERS = 50
#: With more rows than this, many movers in a few clusters do not call for the jackknife.
_QUICK_ROWS = 50_000


def mover_mass(panel: Panel) -> Array:
    """Return each mover's sampling weight, and zero for the other units."""
    return panel.unit_weights * panel.movers


class MoverWeights(NamedTuple):
    """The movers' sampling weight in each unit, and in each cluster if there are any."""

    by_unit: pd.Series
    by_cluster: pd.Series | None

    @staticmethod
    def of(panel: Panel) -> "MoverWeights":
        """Return those of one partition, indexed by label."""
        mass, by_cluster = mover_mass(panel), None
        if panel.clusters is not None:
            clusters = panel.clusters.select(panel.unit.first)
            by_cluster = pd.Series(clusters.sum(mass), clusters.levels)
        return MoverWeights(pd.Series(mass, panel.unit.levels), by_cluster)


def may_jackknife(mass: Array, rows: int) -> bool:
    """Tell whether the jackknife is worth its time, given the whole sample's `mover_mass`."""
    if rows <= _QUICK_ROWS:
        return True
    return bool(satterthwaite_df(mass[mass > 0, None] / mass.sum())[0] < FEW_MOVERS)


def movers_correction(
    panel: Panel, jackknife: bool, left_out: pd.DataFrame | None = None
) -> TreatedShareCorrection:
    """Return the small-sample correction for an estimate with a score for each unit."""
    mass, below = mover_mass(panel)[:, None], FEW_MOVERS * jackknife
    return TreatedShareCorrection(mass, jackknife_below=below, left_out=left_out)


class MoverSums(NamedTuple):
    """Weighted sums over the movers' rows, in each period or in all.

    `gaps[j]` sums V less the unit's mean of V in the other arm, over the rows in arm j.
    `counts` sums 1.
    """

    gaps: list[Array]
    counts: Array

    @staticmethod
    def of(block: MomentFunctions) -> "MoverSums":
        """Sum one block of units."""
        grid, gaps = block.grid, []
        weights = grid.shares * grid.movers
        for j in (0, 1):
            cells = grid.seen[j] * weights
            rows = np.add(*grid.period_sums(j, cells))
            gaps.append(block.pool(rows - grid.sum_means(1 - j, cells)))
        return MoverSums(gaps, block.pool((grid.seen @ weights).sum(axis=0)))


class MoversEffect:
    """The effect over the movers' rows, in each period or in all.

    A mover is seen in both arms, so its own level eta_j = Ybar_j - Xbar_j'beta_j in the
    other arm predicts the missing outcome. That replaces eq. 5 and 6 in eq. 11::

        effect_it = D (Y - X'beta0 - eta0) + (1 - D) (X'beta1 + eta1 - Y)

    The slopes are those of eq. 4, and the influence includes their sampling error.

    Attributes
    ----------
    kept : ndarray
        The positions in `MoverSums` of the periods in which there are movers.
    params : ndarray
        The effects, in the outcome's own units.
    """

    def __init__(
        self, design: StandardisedDesign, sums: MomentSums, movers: MoverSums
    ) -> None:
        self.design, self.kept = design, design.periods_of("movers")
        self.slopes = within_slopes(sums, design.options.common_slopes)
        gaps, theta = [own[self.kept] for own in movers.gaps], self.slopes.theta
        self.counts = movers.counts[self.kept]
        self.effects = (gaps[1] @ theta.c(0) - gaps[0] @ theta.c(1)) / self.counts
        self.derivative = np.hstack([gaps[0][:, 1:], -gaps[1][:, 1:]])
        self.params = design.scaling.outcome_sd * self.effects

    def _scores(self, block: MomentFunctions) -> Array:
        """Return each unit's term of the effects' sums, with the slopes' error."""
        grid, theta = block.grid, self.slopes.theta
        cells = np.zeros(grid.seen.shape[1:])
        for j in ARMS:
            c, sign, rows = theta.c(1 - j), 2 * j - 1, grid.seen[j] * grid.movers
            gaps = grid.deviation(j, c) + grid.mean(j, c) - grid.mean(1 - j, c)
            cells += sign * rows * gaps
        counts = block.pool(grid.seen.sum(axis=0) * grid.movers)[self.kept]
        scores = block.pool(cells)[self.kept] - self.effects[:, None] * counts
        return scores + self.derivative @ (
            self.slopes.inverse @ block.unit_terms(theta)[0]
        )

    def estimate(
        self, units: StandardisedUnits, panel: Panel, correction: TreatedShareCorrection
    ) -> Estimate:
        """Return the effects, with the influence of one partition's units."""
        names, shares = (
            self.design.effect_names(self.kept),
            self.counts / self.counts.sum(),
        )
        return Estimate(
            params=self.params,
            names=names,
            causal=names,
            influence=Influence(
                scores=units.stacked(self._scores),
                bread=np.diag(self.design.scaling.outcome_sd / self.counts),
                multiplier=units.shares,
                rows=panel.unit.first,
                per_unit=True,
            ),
            about=Description(headline=dict(zip(names, shares.tolist(), strict=True))),
            correction=correction,
        )


def movers_estimate(panel: Panel, options: HeterogeneousOptions) -> Estimate:
    """Estimate the `MoversEffect` of a panel in memory."""
    units = standardised_panel(panel, options)
    sums = units.summed(lambda own: (own.sums(own.grid.shares), MoverSums.of(own)))
    correction = movers_correction(panel, may_jackknife(mover_mass(panel), len(panel)))
    return MoversEffect(units.design, *sums).estimate(units, panel, correction)
