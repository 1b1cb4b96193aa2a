"""Each unit's influence on the imputed effects, and the effects of false treatments.

In the notation of `estimator`, the derivative of a cell's effect with respect to the
logarithm of unit i's weight is ::

    sum of w (r - effect) / M  over its rows in the cell  -  c' G^-1 s[i],

where c is the cell's mean of z~, and s[i] the sum of w z~ r over the unit's untreated rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....inference.treated_shares import WHOLE
from ....linalg.groups import Groups
from ....linalg.layers import Table
from ....support.types import Array
from ..cells import CellEffects, UnitTerms
from ..cohorts import CohortSample
from .untreated import UntreatedDesign, UntreatedFit, period_cells, unit_table


class FittedRows(NamedTuple):
    """A regression on the untreated rows, as one partition sees it.

    Attributes
    ----------
    fit : UntreatedFit
        The whole frame's solution.
    residuals, controls : ndarray
        The residual of every row, and a mask of the rows that act as controls.
    control_mass : ndarray
        The weight of the whole frame's controls in each of the `period_cells`.
    gradients : array, cells by coefficients
        The derivative of each cell's effect with respect to the coefficients.
    """

    fit: UntreatedFit
    residuals: Array
    controls: Array
    control_mass: Array
    gradients: Table


def _add(table: Array, columns: Array, values: Array) -> None:
    """Do ``table[:, columns] += values`` without copying those columns."""
    for j, own in zip(columns, values.T, strict=True):
        table[:, j] += own


@dataclass(kw_only=True)
class ImputedCells(CellEffects):
    """The cells of the imputation estimator.

    Attributes
    ----------
    sample, design
        The data, and the regression on their untreated rows.
    imputation, pretrend : FittedRows
        That regression without the dummies before treatment, and with them.
    places : ndarray
        Each cell's group among `period_cells`.
    own : sparse array, units by cells
        The first term of the influence.
    """

    common_placebos = True

    sample: CohortSample
    design: UntreatedDesign
    imputation: FittedRows
    pretrend: FittedRows
    places: Array
    own: sparse.csr_array

    def _parts(self, weights: Array) -> list[tuple[FittedRows, Array, Array]]:
        """Split the sums by the regression behind their cells: its columns and weights."""
        early = (self.event_times < -self.sample.options.anticipation)[:, None]
        parts = [(self.imputation, weights * ~early), (self.pretrend, weights * early)]
        return [
            (fitted, columns, own[:, columns])
            for fitted, own in parts
            if len(columns := np.flatnonzero(own.any(axis=0)))
        ]

    def _by_period(self, weights: Array) -> Array:
        """Add up the cells' weights by period."""
        return Groups(self.places, len(self.imputation.control_mass)).sum(weights)

    def influence(self, weights: Array) -> UnitTerms:
        """Return each unit's influence on the sums ``effects @ weights``."""
        design, panel = self.design, self.sample.panel
        influence = np.asfortranarray(self.own @ weights)
        shares, periods = np.zeros_like(influence), period_cells(panel)
        for fitted, columns, own in self._parts(weights):
            directions = fitted.fit.inverse @ (fitted.gradients.T @ own)
            _add(influence, columns, design.influence(fitted.residuals, directions))
            mass = design.weights * fitted.controls
            totals = np.where(fitted.control_mass > 0, fitted.control_mass, np.inf)
            controls = unit_table(panel.unit.counts, periods, mass)
            _add(shares, columns, controls @ (self._by_period(own) / totals[:, None]))
        return UnitTerms(influence, shares)

    def control_totals(self, weights: Array) -> Array:
        """Add up the weights of the cells whose period has controls."""
        totals = np.zeros(weights.shape[1])
        for fitted, columns, own in self._parts(weights):
            totals[columns] += (fitted.control_mass > 0) @ self._by_period(own)
        return totals

    def _periods_of(self, weights: Array) -> slice:
        """Return the `period_cells` of the one stratum whose cells have weights."""
        size = self.sample.panel.periods.size
        start = self.places[weights.any(axis=1).argmax()] // size * size
        return slice(start, start + size)

    def placebo_sums(
        self, weights: Array, clusters: Groups, whole: bool
    ) -> list[Table]:
        """Count each cluster's units in the cohort, and sum its untreated rows by period.

        First come the weights of the stratum's rows outside the cohort. Then, for each
        regression, come their weighted residuals, and the weights of the cohort's controls.
        """
        panel, stratum = self.sample.panel, self._periods_of(weights)
        cohort = self.treated @ weights.any(axis=1).astype(float) > 0
        inside, mass = panel.unit.expand(cohort), self.design.weights
        places, size = period_cells(panel).codes, panel.periods.size
        keys = panel.unit.expand(clusters.codes) * size + panel.periods.codes

        def table(rows: Array, values: Array) -> Array:
            cells = Groups(keys[rows], clusters.size * size)
            return cells.sum(values[rows]).reshape(clusters.size, size)

        others = self.sample.untreated & ~inside
        others &= (places >= stratum.start) & (places < stratum.stop)
        sums: list[Table] = [clusters.sum(cohort), table(others, mass)]
        for fitted, _, _ in self._parts(weights):
            sums.append(table(others, mass * fitted.residuals))
            sums.append(sparse.csr_array(table(fitted.controls & inside, mass)))
        return sums

    def placebos(self, weights: Array, sums: list[Table]) -> Array:
        """Return the sums that come out if an untreated cluster stands in for one cohort.

        A cell's effect is then the cluster's mean residual in that period, less that over
        the cohort's untreated periods or, for a placebo, over its reference periods. The
        cluster helped to fit the period effects, so with a share h of the controls, this
        is divided by 1 - h.
        """
        members, mass = sums[:2]
        found, everyone = np.zeros((len(members), weights.shape[1])), mass.sum(axis=0)
        everyone[everyone == 0] = np.inf
        for (_, columns, own), totals, references in zip(
            self._parts(weights), sums[2::2], sums[3::2], strict=True
        ):
            base = (references.sum(axis=0) > 0).astype(float)
            contrasts = self._by_period(own)[self._periods_of(weights)]
            means = np.divide(totals, mass, out=np.zeros_like(mass), where=mass > 0)
            in_base = mass @ base
            control = (members == 0) & (in_base > 0)
            level = totals @ base / np.where(control, in_base, np.nan)
            for j, contrast in zip(columns, contrasts.T, strict=True):
                share = mass @ (np.abs(contrast) / everyone) / np.abs(contrast).sum()
                able = (mass[:, contrast != 0] > 0).all(axis=1) & (share < WHOLE)
                gaps = means @ contrast - level * contrast.sum()
                found[:, j] += gaps / np.where(able, 1 - share, np.nan)
        return found
