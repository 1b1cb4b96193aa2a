"""Fitting a synthetic control to each cohort, against the units that are never treated.

This is the estimator for staggered adoption in the appendix of Arkhangelsky and others
(2021). Covariates are removed from the outcome first, with slopes fitted on the untreated
rows, as Kranz (2022) proposes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups, grouped
from ....linalg.layers import Table
from ....support.errors import IdentificationError
from ....support.types import Array
from .. import errors
from ..cells import CellEffects, UnitTerms
from ..cohorts import CohortSample
from ..imputation.covariates import covariate_cautions, covariate_notes
from ..imputation.untreated import UntreatedDesign, UntreatedFit
from .cautions import fit_cautions
from .cohort import MOST_PLACEBOS, SyntheticCohort
from .records import SyntheticRecord


@dataclass
class _Layout:
    """The panel's rows behind one cohort, as units by periods, with the treated first."""

    cohort: int
    stratum: int
    periods: Array
    rows: Array
    treated: int


class _CovariateAdjustment:
    """The outcome less the covariates' part, and the influence through their slopes."""

    def __init__(self, sample: CohortSample, used: Array) -> None:
        panel = sample.panel
        self.design = design = UntreatedDesign(panel, sample.untreated & used)
        self.fit = UntreatedFit.of(design.sums())
        self.y, periods = panel.y.copy(), panel.periods.any(design.weights > 0)
        x, columns = panel.x.values.T[1:], design.columns
        for column, mean, varies, own in zip(
            x, columns.means, columns.varying, columns.slopes, strict=True
        ):
            slopes = self.fit.params[own]
            if (
                not varies
            ):  # the unit effects absorb the mean slope, so it is set to zero
                slopes = panel.periods.expand(slopes - slopes[periods].mean())
            self.y -= (column - mean) * slopes

    def gradient(self, rows: Array, unit_weights: Array, contrasts: Array) -> Array:
        """Return the derivative in the coefficients of some contrasts of weighted outcomes."""
        units, periods = rows.shape
        codes, values = np.tile(np.arange(periods), units), unit_weights.repeat(periods)
        order = np.argsort(rows.ravel(), kind="stable")
        by_period = Groups(codes[order], periods)
        totals = self.design.totals(rows.ravel()[order], by_period, values[order])
        return -totals.T @ contrasts

    def influence(self, gradient: Array) -> Array:
        """Return each unit's influence through the coefficients, given their `gradient`."""
        residuals = self.design.y - self.design.predicted(self.fit.params)
        return self.design.influence(residuals, self.fit.inverse @ gradient)


@dataclass(kw_only=True)
class SyntheticCells(CellEffects):
    """The cells of the synthetic estimators: those of each of the `fits` in turn."""

    fits: list[SyntheticCohort]
    layouts: list[_Layout]
    adjustment: _CovariateAdjustment | None

    def _by_cohort(
        self, weights: Array
    ) -> Iterator[tuple[SyntheticCohort, _Layout, Array, Array]]:
        """Yield each cohort that enters some sums, with their columns and its weights."""
        ends = np.cumsum([len(fit.periods) - fit.before for fit in self.fits])
        parts = np.split(weights, ends[:-1])
        for fit, layout, own in zip(self.fits, self.layouts, parts, strict=True):
            if len(columns := np.flatnonzero(own.any(axis=0))):
                yield fit, layout, columns, own[:, columns]

    def influence(self, weights: Array) -> UnitTerms:
        """Return each unit's influence on the sums ``effects @ weights``."""
        influence, shares = np.zeros((2, self.treated.shape[0], weights.shape[1]))
        adjustment = self.adjustment
        size = 0 if adjustment is None else len(adjustment.fit.params)
        gradient = np.zeros((size, weights.shape[1]))
        for fit, layout, columns, own in self._by_cohort(weights):
            contrasts = fit.contrasts(own)
            treated, controls = fit.influence(contrasts)
            influence[np.ix_(fit.treated, columns)] += treated
            influence[np.ix_(fit.controls, columns)] += controls
            shares[np.ix_(fit.controls, columns)] += np.outer(
                fit.unit_weights, own.sum(axis=0)
            )
            if adjustment is not None:
                signed = np.r_[fit.shares, -fit.unit_weights]
                gradient[:, columns] += adjustment.gradient(
                    layout.rows, signed, contrasts
                )
        if adjustment is not None:
            influence += adjustment.influence(gradient)
        return UnitTerms(influence, shares)

    def hidden_influence(self, weights: Array) -> Array:
        """Return the controls' noise that the time weights have fitted."""
        hidden = np.zeros((self.treated.shape[0], weights.shape[1]))
        for fit, _, columns, own in self._by_cohort(weights):
            hidden[np.ix_(fit.controls, columns)] += np.outer(
                fit.hidden_noise, own.sum(axis=0)
            )
        return hidden

    def placebo_sums(
        self, weights: Array, clusters: Groups, whole: bool
    ) -> list[Table]:
        """Return the `placebos` themselves, since there are never other partitions."""
        found = np.full((clusters.size, weights.shape[1]), np.nan)
        for fit, _, columns, own in self._by_cohort(weights):
            codes, controls = grouped(clusters.codes[fit.controls])
            if controls.size > 1:
                sums = fit.placebos(controls)[:, fit.before :] @ own
                found[np.ix_(codes, columns)] = sums - np.nanmean(sums, axis=0)
        return [found]

    def placebos(self, weights: Array, sums: list[Table]) -> Array:
        """Return the sums that come out if a control cluster is treated, less their mean."""
        return sums[0]


def _incomplete(sample: CohortSample, unit: int, period: int) -> IdentificationError:
    panel = sample.panel
    return IdentificationError(
        f"estimator={sample.options.estimator!r} needs a complete series for each treated "
        f"unit, but {errors.unit_label(panel, unit)} has no usable row in "
        f"{errors.period_name(panel, period)}. Leave out that unit or that period with "
        "`subset`, or use estimator='imputation', which takes unbalanced panels."
    )


def _layouts(sample: CohortSample) -> tuple[list[_Layout], Array, int]:
    """Lay out the cohorts; also mark the incomplete controls, and count the lost cells."""
    panel, options = sample.panel, sample.options
    present = np.flatnonzero(panel.periods.counts)
    grid = np.full((panel.unit.size, panel.periods.size), -1)
    grid[panel.unit.codes, panel.periods.codes] = np.arange(len(panel))
    strata = np.zeros(panel.unit.size, dtype=np.intp)
    if panel.strata is not None:
        strata = panel.strata.codes[panel.unit.first]
    never, ever = sample.starts > present[-1], sample.cohorts <= present[-1]
    keys = np.unique(np.c_[strata[ever], sample.cohorts[ever].astype(np.intp)], axis=0)
    layouts, incomplete, impossible = [], np.zeros(len(never), dtype=bool), 0
    for stratum, cohort in keys.tolist():
        last = np.inf if options.leads is None else cohort + options.leads
        periods = present[present <= last]
        if periods[-1] < (last if options.balanced else cohort):
            continue
        treated = np.flatnonzero((sample.cohorts == cohort) & (strata == stratum))
        rows = grid[np.ix_(treated, periods)]
        if len(holes := np.argwhere(rows < 0)):
            raise _incomplete(sample, treated[holes[0, 0]], periods[holes[0, 1]])
        offered = np.flatnonzero(never & (strata == stratum))
        controls = grid[np.ix_(offered, periods)]
        complete = (controls >= 0).all(axis=1)
        incomplete[offered[~complete]] = True
        if complete.any():
            rows = np.vstack([rows, controls[complete]])
            layouts.append(_Layout(cohort, stratum, periods, rows, len(treated)))
        else:
            impossible += int(np.sum(periods >= cohort - options.anticipation))
    if not layouts:
        if options.balanced and options.leads is not None and not impossible:
            raise errors.none_balanced(options.leads)
        raise IdentificationError(
            f"estimator={options.estimator!r} needs controls that are never treated and "
            "have a usable row in every period, and no treated unit has any. Keep fewer "
            "periods, or use estimator='imputation'."
        )
    return layouts, incomplete, impossible


def _fitted(sample: CohortSample, layout: _Layout, y: Array) -> SyntheticCohort:
    """Set up one cohort. A unit has its sampling weight in the last untreated period."""
    panel, count = sample.panel, layout.treated
    before = int(np.sum(layout.periods < layout.cohort - sample.options.anticipation))
    base = layout.rows[:, before - 1]
    units, mass = panel.unit.codes[base], panel.mass[base]
    # A common level changes no weight, and removing it keeps the digits of the rest.
    outcomes = y[layout.rows] - y[base[0]]
    return SyntheticCohort(
        layout.cohort,
        layout.stratum,
        layout.periods,
        before,
        units[:count],
        units[count:],
        mass[:count],
        mass[count:] / mass[count:].mean(),
        outcomes[:count],
        outcomes[count:],
        sample.options.estimator == "synthetic",
    )


def synthetic_cells(sample: CohortSample) -> SyntheticCells:
    """Estimate the effect on each cohort in each period from its start on."""
    panel = sample.panel
    layouts, incomplete, impossible = _layouts(sample)
    used = np.zeros(len(panel), dtype=bool)
    for layout in layouts:
        used[layout.rows] = True
    y, adjustment, notes, warnings = panel.y, None, [], []
    if len(panel.x.names) > 1:
        adjustment = _CovariateAdjustment(sample, used)
        y, columns = adjustment.y, adjustment.design.columns
        notes = covariate_notes(columns, adjustment.fit)
        warnings = covariate_cautions(panel, columns, adjustment.fit)
    fits = [_fitted(sample, layout, y) for layout in layouts]
    lengths = [len(fit.periods) - fit.before for fit in fits]
    members = sparse.csc_array(
        (
            np.concatenate([fit.treated_mass for fit in fits]),
            np.concatenate([fit.treated for fit in fits]),
            np.cumsum([0, *(len(fit.treated) for fit in fits)]),
        ),
        shape=(panel.unit.size, len(fits)),
    )
    notes.append(
        "The weights were fitted to the periods before treatment, so those offer no test "
        "of parallel trends. plot(kind='paths') shows the fit."
    )
    if any(len(fit.controls) > MOST_PLACEBOS for fit in fits):
        notes.append(f"Errors from placebos use {MOST_PLACEBOS:,} of the controls.")
    lost = panel.unit.expand(incomplete & ~panel.unit.any(used))
    lost_rows = int(sample.on_model_rows(lost).sum())
    controls = np.unique(np.concatenate([fit.controls for fit in fits]))
    weighted = np.concatenate([fit.controls[fit.unit_weights > 0] for fit in fits])
    facts = {
        "Controls (weight > 0)": f"{len(controls):,} ({len(np.unique(weighted)):,})"
    }
    if incomplete.any():
        facts["Incomplete controls"] = f"{incomplete.sum():,}"
    observed = [panel.y[layout.rows[: layout.treated]] for layout in layouts]
    return SyntheticCells(
        cohorts=np.repeat([fit.cohort for fit in fits], lengths),
        periods=np.concatenate([fit.periods[fit.before :] for fit in fits]),
        effects=np.concatenate([fit.gaps[fit.before :] for fit in fits]),
        treated=members[:, np.repeat(np.arange(len(fits)), lengths)],
        used=used,
        dropped={"control with an incomplete series": lost_rows} if lost_rows else {},
        impossible=impossible,
        controls=np.repeat([len(fit.controls) for fit in fits], lengths),
        facts=facts,
        notes=notes,
        warnings=warnings + fit_cautions(fits),
        record=SyntheticRecord.of(panel, fits, observed),
        fits=fits,
        layouts=layouts,
        adjustment=adjustment,
    )
