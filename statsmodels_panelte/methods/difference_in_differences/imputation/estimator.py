"""Imputing the untreated outcome of each treated row, and averaging the differences.

This is Theorem 2 of Borusyak, Jaravel and Spiess (2024). In the notation of `untreated`,
a treated row's effect is r = y~ - z~' b, and a cell's effect is the weighted mean of r
over its rows, whose weights total M. The derivative of that mean with respect to the
logarithm of unit i's weight is ::

    sum of w (r - effect) / M  over its rows in the cell  -  c' G^-1 s[i],

where c is the cell's mean of z~, and s[i] the sum of w z~ r over the unit's untreated rows.

The placebos are the paper's Test 1: the coefficients of dummies for the last periods
before treatment, in a second regression on the untreated rows. Each cell before treatment
is given the coefficient of its event time, which is common to all cohorts.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ....inference.treated_shares import WHOLE
from ....linalg.groups import Groups, grouped
from ....stages.switchers.repeats import repeated_rows
from ....support.errors import IdentificationError, PanelDataError, listing
from ....support.types import Array
from ..cells import CellEffects, UnitTerms
from ..cohorts import CohortSample
from .covariates import covariate_cautions, covariate_notes, without_slope
from .untreated import (
    DesignTerm,
    UntreatedDesign,
    UntreatedFit,
    can_be_imputed,
    sums_by_unit,
)


def _period_cells(sample: CohortSample) -> Groups:
    """Group the rows by period, within each stratum."""
    periods, strata = sample.panel.periods, sample.panel.strata
    if strata is None:
        return periods
    return Groups(strata.pair_keys(periods), strata.size * periods.size)


@dataclass
class _FittedRows:
    """A fit, with the residual of every row, and a mask of the rows that act as controls."""

    fit: UntreatedFit
    residuals: Array
    controls: Array

    @classmethod
    def of(
        cls, design: UntreatedDesign, fit: UntreatedFit, controls: Array
    ) -> "_FittedRows":
        return cls(fit, design.y - design.predicted(fit.params), controls)


@dataclass(kw_only=True)
class ImputedCells(CellEffects):
    """The cells of the imputation estimator.

    Attributes
    ----------
    sample, design
        The data, and the regression on their untreated rows.
    imputation, pretrend : _FittedRows
        That regression without the dummies before treatment, and with them.
    places : ndarray
        Each cell's group among `_period_cells`.
    own : sparse array, units by cells
        The first term of the influence.
    gradients : sparse array, cells by coefficients
        The derivative of each cell's effect with respect to the coefficients.
    clusters : ndarray or None
        Each unit's cluster, for `placebos`; None if each is its own.
    """

    common_placebos = True

    sample: CohortSample
    design: UntreatedDesign
    imputation: _FittedRows
    pretrend: _FittedRows
    places: Array
    own: sparse.csr_array
    gradients: sparse.csr_array
    clusters: Array | None = None

    def _parts(self, weights: Array) -> list[tuple[_FittedRows, Array, Array]]:
        """Split the sums by the regression behind their cells: its columns and weights."""
        early = (self.event_times < -self.sample.options.anticipation)[:, None]
        parts = [(self.imputation, weights * ~early), (self.pretrend, weights * early)]
        return [
            (fitted, columns, own[:, columns])
            for fitted, own in parts
            if len(columns := np.flatnonzero(own.any(axis=0)))
        ]

    def _control_shares(self, controls: Array) -> sparse.csr_array:
        """Return each unit's share of the weight of the rows `controls`, in each period."""
        rows, periods = np.flatnonzero(controls), _period_cells(self.sample)
        periods = Groups(periods.codes[rows], periods.size)
        mass = self.design.weights[rows]
        shares = mass / periods.expand(periods.sum(mass))
        return sums_by_unit(self.sample.panel, rows, periods, shares)

    def _by_period(self, weights: Array) -> Array:
        """Add up the cells' weights by period."""
        return Groups(self.places, _period_cells(self.sample).size).sum(weights)

    def influence(self, weights: Array) -> UnitTerms:
        """Return each unit's influence on the sums ``effects @ weights``."""
        influence = self.own @ weights
        shares = np.zeros(influence.shape)
        for fitted, columns, own in self._parts(weights):
            through_fit = fitted.fit.inverse @ (self.gradients.T @ own)
            influence[:, columns] += self.design.scores(fitted.residuals) @ through_fit
            controls = self._control_shares(fitted.controls)
            shares[:, columns] += controls @ self._by_period(own)
        return UnitTerms(influence, shares)

    def clustered_by(self, clusters: Array) -> "ImputedCells":
        """Return the cells whose placebos treat these clusters of units as wholes."""
        return replace(self, clusters=clusters)

    def _by_cluster(
        self, clusters: Groups, others: Array, residuals: Array
    ) -> list[sparse.csr_array]:
        """Sum by cluster and period the weights and weighted residuals of untreated rows.

        Only the units in the mask `others` count.
        """
        panel, periods = self.sample.panel, _period_cells(self.sample)
        rows = np.flatnonzero(self.sample.untreated & panel.unit.expand(others))
        places = clusters.codes[panel.unit.codes[rows]], periods.codes[rows]
        mass, shape = self.design.weights[rows], (clusters.size, periods.size)
        return [
            sparse.csr_array((values, places), shape=shape)
            for values in (mass, mass * residuals[rows])
        ]

    def placebos(self, weights: Array) -> Array:
        """Return the sums that come out if an untreated cluster stands in for one cohort.

        A cell's effect is then the cluster's mean residual in that period, less that over
        the cohort's untreated periods or, for a placebo, over its reference periods. The
        cluster helped to fit the period effects, so with a share h of the controls, this
        is divided by 1 - h.
        """
        unit, periods = self.sample.panel.unit, _period_cells(self.sample)
        clusters = Groups.of(
            np.arange(unit.size) if self.clusters is None else self.clusters
        )
        cohort = self.treated @ weights.any(axis=1).astype(float) > 0
        found = np.zeros((clusters.size, weights.shape[1]))
        for fitted, columns, own in self._parts(weights):
            mass, totals = self._by_cluster(clusters, ~cohort, fitted.residuals)
            means, shares = totals.copy(), mass.copy()
            means.data /= mass.data
            shares.data /= mass.sum(axis=0)[mass.indices]
            base = periods.any(fitted.controls & unit.expand(cohort)).astype(float)
            contrast = self._by_period(own)
            needed = (contrast != 0).astype(float)
            share = shares @ np.abs(contrast) / np.abs(contrast).sum(axis=0)
            able = ((mass > 0) @ needed == needed.sum(axis=0)) & (share < WHOLE)
            able &= (~clusters.any(cohort) & (mass @ base > 0))[:, None]
            with np.errstate(invalid="ignore", divide="ignore"):
                level = totals @ base / (mass @ base)
                gaps = means @ contrast - np.outer(level, contrast.sum(axis=0))
                found[:, columns] += np.where(able, gaps / (1 - share), np.nan)
        return clusters.expand(found)


def _cohort_effects(sample: CohortSample) -> Groups | None:
    """Return the cohorts as effects, for cross-sections whose units are not groups."""
    panel = sample.panel
    if not sample.cross_sections:
        return None
    several_periods = panel.unit.varies(panel.periods.codes).any()
    if several_periods and repeated_rows(panel) is not None:
        return None
    _, numbers = np.unique(sample.cohorts, return_inverse=True)
    groups = Groups.of(panel.unit.expand(numbers))
    return groups if panel.strata is None else groups.crossed(panel.strata)


def _lead_dummies(sample: CohortSample, times: Array) -> DesignTerm:
    """Return a dummy for each event time of a placebo, the latest first."""
    options = sample.options
    inside = sample.untreated & options.reports(times) & np.isfinite(times)
    codes = np.where(inside, options.reference - times, 0).astype(np.intp)
    return DesignTerm(int(codes.max()) + 1, codes, inside.astype(float))


def _placebo_rows(
    units: Groups, times: Array, tested: Array, reference: Array
) -> Array:
    """Choose among the rows `tested` those that count as the treated behind the placebos.

    A placebo is measured from the `reference` rows, which are earlier than every placebo.
    Its noise is mostly that of the `units` that have such a row, however many have none.
    """
    chosen = tested & units.expand(units.any(reference))
    return chosen | (
        tested & np.isin(times, np.setdiff1d(times[tested], times[chosen]))
    )


def _nothing_to_impute(design: UntreatedDesign, fit: UntreatedFit) -> None:
    """Raise an error if covariates without a slope are why no row can be imputed."""
    if lost := without_slope(design, fit):
        raise IdentificationError(
            "No treated row can be imputed. The untreated rows do not determine the slope "
            f"of {listing(lost)}, so remove that from the formula; and check that some unit "
            "is untreated in the periods of treatment."
        )


def imputed_cells(sample: CohortSample) -> ImputedCells:
    """Estimate the effect on each cohort in each period, and the placebos."""
    panel, options, untreated = sample.panel, sample.options, sample.untreated
    if options.controls == "never":
        raise PanelDataError(
            "estimator='imputation' is fitted to every untreated row, so controls='never' "
            "does not apply. Remove it, or use estimator='dr'."
        )
    times = panel.periods.codes - panel.unit.expand(sample.cohorts)
    leads = _lead_dummies(sample, times)
    groups = _cohort_effects(sample)
    design = UntreatedDesign(panel, untreated, groups, leads)
    sums = design.sums()
    fit = UntreatedFit.of(sums, [design.effects, *design.slopes])
    imputation = _FittedRows.of(design, fit, untreated)
    wanted = ~untreated & options.reports(times)
    imputed = wanted & can_be_imputed(design, sums, fit)
    if not imputed.any():
        _nothing_to_impute(design, fit)

    with_leads = fit.with_leads(sums, design.leads)
    tested = (leads.values != 0) & with_leads.kept[design.leads][leads.codes]
    pretrend = _FittedRows.of(design, with_leads, untreated & ~tested)

    placebos = _placebo_rows(groups or panel.unit, times, tested, pretrend.controls)
    rows = np.flatnonzero(imputed | placebos)
    places, cohorts, cells = _cells_of(sample, rows)
    mass, late = panel.mass[rows], imputed[rows]
    shares = late * mass / cells.expand(cells.sum(mass))
    effects = cells.sum(imputation.residuals[rows], shares)
    deviations = shares * (imputation.residuals[rows] - cells.expand(effects))
    late_cells = Groups(cells.codes[late], cells.size)
    gradients = -sparse.csr_array(design.totals(rows[late], late_cells, shares[late]))
    early = np.flatnonzero(~late[cells.first])
    columns = design.leads[np.asarray(leads.codes)[rows[cells.first[early]]]]
    effects[early] = with_leads.params[columns]
    gradients += sparse.csr_array(
        (np.ones(len(early)), (early, columns)), gradients.shape
    )

    lost = int(sample.on_model_rows(wanted & ~imputed).sum())
    asked = _cells_of(sample, np.flatnonzero(wanted))[2].size if lost else 0
    notes = covariate_notes(design, fit)
    if tested.any():
        notes.append(
            "The placebos come from a regression on the untreated rows, and are measured "
            f"from the periods before event time {int(times[tested].min())}."
        )
    return ImputedCells(
        cohorts=cohorts,
        periods=places % panel.periods.size,
        effects=effects,
        treated=sums_by_unit(sample.panel, rows, cells, mass),
        used=untreated | imputed,
        dropped={"treated, and cannot be imputed": lost} if lost else {},
        impossible=max(asked - (cells.size - len(early)), 0),
        notes=notes,
        warnings=covariate_cautions(design, fit),
        sample=sample,
        design=design,
        imputation=imputation,
        pretrend=pretrend,
        places=places,
        own=sums_by_unit(sample.panel, rows, cells, deviations),
        gradients=gradients,
    )


def _cells_of(sample: CohortSample, rows: Array) -> tuple[Array, Array, Groups]:
    """Group some rows of treated units into cells; return each cell's place and cohort too."""
    periods = _period_cells(sample)
    cohorts = sample.cohorts[sample.panel.unit.codes[rows]].astype(np.intp)
    keys, cells = grouped(cohorts * periods.size + periods.codes[rows])
    return keys % periods.size, keys // periods.size, cells
