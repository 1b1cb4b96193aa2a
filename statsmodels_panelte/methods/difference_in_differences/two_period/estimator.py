"""The effect on each cohort in each period, from comparisons of two periods."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....linalg.layers import Table
from ....support.cautions import Cure
from ....support.errors import IdentificationError, counted
from ....support.types import Array
from .. import cautions
from ..cells import FEW_CONTROLS, CellEffects, DoseChanges, UnitTerms
from ..cohorts import CohortSample
from ..errors import no_comparison
from .doses import DosePaths
from .doubly_robust import TRIMMED, TwoPeriodEffects
from .passes import ComparisonPass, FirstPass, add_by_owner, no_terms
from .placebos import control_sums, placebo_effects
from .samples import ComparisonSamples
from .triple import Combination


@dataclass(kw_only=True)
class TwoPeriodCells(CellEffects):
    """The cells' effects. Their influence is computed by going through the comparisons again.

    Attributes
    ----------
    comparisons : ComparisonPass
        The way to go through them.
    found : TwoPeriodEffects
        Their estimates.
    combination : Combination
        How they make up the cells.
    by_event_time : (ndarray, ndarray) or None
        As in `FirstPass`, until it has been used.
    """

    comparisons: ComparisonPass
    found: TwoPeriodEffects
    combination: Combination
    by_event_time: tuple[Array, Array] | None = None

    def _known_terms(self, weights: Array) -> UnitTerms | None:
        """Return what the first pass has found, if `weights` average by event time."""
        known, self.by_event_time = self.by_event_time, None
        times, columns = np.unique(self.event_times, return_inverse=True)
        if known is None or weights.shape[1] != len(times):
            return None
        scale = weights.sum(axis=0) / np.bincount(columns, self.mass)
        expected = np.eye(len(times))[columns] * np.outer(self.mass, scale)
        if not np.allclose(weights, expected, rtol=1e-12, atol=0):
            return None
        asked = np.searchsorted(self.comparisons.event_times, times)
        return UnitTerms(*((terms.T[asked] * scale[:, None]).T for terms in known))

    def influence(self, weights: Array) -> UnitTerms:
        """Return each unit's influence on the sums ``effects @ weights``."""
        if (known := self._known_terms(weights)) is not None:
            return known
        panel, parts = self.comparisons.samples.sample.panel, self.combination
        on_cell = weights[parts.cells]
        factors = on_cell * parts.factors[:, None]
        shares = on_cell * parts.control_shares[:, None]
        influence, controls = no_terms(panel, weights.shape[1])
        wanted = np.asarray(factors.any(axis=1))
        for at, fit in self.comparisons.fits(wanted, self.found):
            stack, terms = fit.stack, fit.influence()
            if parts.through_sizes[at].any():
                terms += parts.through_sizes[at, None] * stack.weights * ~stack.treated
            owners = panel.unit.codes.take(stack.rows)
            add_by_owner(influence, owners, terms, factors[at])
            add_by_owner(controls, owners, fit.control_shares, shares[at])
        return UnitTerms(influence, controls)

    def hidden_influence(self, weights: Array) -> Array | None:
        """Return the noise that the outcome regression has fitted, where controls are few."""
        if self.controls is None or not len(self.comparisons.covariates):
            return None
        panel, parts = self.comparisons.samples.sample.panel, self.combination
        factors = weights[parts.cells] * parts.factors[:, None]
        few = factors.any(axis=1) & (self.controls[parts.cells] <= FEW_CONTROLS)
        if not few.any():
            return None
        hidden = np.zeros((panel.unit.size, weights.shape[1]), order="F")
        for at, fit in self.comparisons.fits(few, self.found):
            owners = panel.unit.codes.take(fit.stack.rows)
            add_by_owner(hidden, owners, fit.hidden_influence(), factors[at])
        return hidden

    def placebo_sums(
        self, weights: Array, clusters: Groups, whole: bool
    ) -> list[Table]:
        """Sum the controls by cluster and comparison."""
        parts = (self.comparisons, self.found, self.combination)
        return control_sums(*parts, weights, clusters, whole)

    def placebos(self, weights: Array, sums: list[Table]) -> Array:
        """Return the sums of each control cluster's residual changes."""
        return placebo_effects(self.combination, weights, sums)


def _whole_cohorts(samples: ComparisonSamples, groups: Array) -> sparse.sparray:
    """Weight the cells of cross-sections by their cohort's rows in all periods."""
    sample, keys = samples.sample, samples.found.keys
    panel, mass = sample.panel, sample.panel.mass
    if sample.options.eligible:
        mass = mass * panel.columns["eligible"]
    pools = 0 if panel.strata is None else panel.strata.codes[panel.unit.first]
    count = 1 if panel.strata is None else panel.strata.size
    places, wanted = keys[:, 0] * count + keys[:, 2], sample.starts * count + pools
    units = np.flatnonzero(np.isin(wanted, places))
    entries = (
        panel.unit.sum(mass)[units],
        (units, np.searchsorted(places, wanted[units])),
    )
    return sparse.csc_array(entries, (panel.unit.size, len(keys)))[:, groups]


def _treated_weights(
    sample: CohortSample, first: FirstPass, doses: DosePaths | None
) -> tuple[sparse.sparray, DoseChanges | None]:
    """Return the treated units' weights in each cell of a panel, and those times doses."""
    panel, parts = sample.panel, first.combination
    leading = np.zeros(len(parts.cells), dtype=bool)
    leading[parts.leading] = True
    places, base, rows = (a[leading[first.treated[0]]] for a in first.treated)
    mass, units = panel.mass[base], panel.unit.codes[base]

    def by_cell(values: Array) -> sparse.sparray:
        shape = (panel.unit.size, len(parts.leading))
        return sparse.csc_array((values, (units, parts.cells[places])), shape)

    if doses is None:
        return by_cell(mass), None
    # A placebo is scaled by the dose that is cumulated as many periods after the base.
    last = (panel.unit.first + panel.unit.counts - 1)[units]
    ahead = np.abs(rows - base) + sample.options.anticipation
    scaled = np.where(
        first.event_times[places] < 0, np.minimum(base + ahead, last), rows
    )
    changes = DoseChanges(
        by_cell(mass * doses.current[rows]), by_cell(mass * doses.cumulated[scaled])
    )
    return by_cell(mass), changes


def _report(
    cells: TwoPeriodCells,
    sample: CohortSample,
    doses: DosePaths | None,
) -> None:
    """Say how the covariates were used, and count the comparisons that departed from it."""
    parts, fits = cells.combination, cells.found

    def count(mask: Array) -> int:
        return len(np.unique(parts.cells[mask & (parts.factors != 0)]))

    if len(sample.panel.x.names) > 1:
        cells.notes.append(
            "The covariates are each row's own, and should not be affected by the treatment."
            if sample.cross_sections
            else "The covariates are read before treatment, in the earlier of the two "
            "periods that are compared."
        )
    if doses is not None and doses.degree:
        cells.notes.append(
            "Units with different first doses are compared, adjusting for a polynomial of "
            f"degree {doses.degree} in the first dose."
        )
    after = cells.event_times >= 0
    if sample.doses and (alone := int(np.sum(after & (cells.controls == 1)))):
        cure = Cure(baseline_degree=1)
        cells.warnings.append(
            cautions.one_control_for_a_dose(alone, int(after.sum()), cure)
        )
    if separated := count(fits.separated):
        cells.facts["Separated logits"] = f"{separated:,}"
        cells.notes.append(
            f"In {counted(separated, 'comparison')} the covariates separate the cohort from "
            "its controls, so the outcome regression is used alone, as with estimator='reg'."
        )
    if trimmed := count(fits.trimmed):
        cells.notes.append(
            f"In {counted(trimmed, 'comparison')}, controls with a propensity score of "
            f"{TRIMMED} or more are left out of the weighted mean."
        )
    if unadjusted := count(fits.unadjusted):
        cells.warnings.append(
            cautions.covariates_not_adjusted(unadjusted, len(cells.effects))
        )


def cells_of(
    comparisons: ComparisonPass, known: TwoPeriodEffects | None = None
) -> TwoPeriodCells:
    """Fit the comparisons, unless their estimates are `known`, and combine them into cells."""
    samples = comparisons.samples
    sample, doses = samples.sample, samples.doses
    first = FirstPass(comparisons, known)
    fits, parts = first.found, first.combination
    if not (first.event_times[parts.leading] >= 0).any() and fits.exact.any():
        raise IdentificationError(
            "No comparison is left: there are no more controls than the covariates have "
            "coefficients. Remove some covariates, or add controls."
        )
    if not len(parts.leading):
        raise no_comparison(sample.panel, sample.options)
    groups = first.groups[parts.leading]
    if sample.cross_sections:
        treated, changes = _whole_cohorts(samples, groups), None
    else:
        treated, changes = _treated_weights(sample, first, doses)
    cohorts = samples.cohorts[groups]
    controls = np.bincount(
        parts.cells, fits.arms.counts[0] * (parts.sides * parts.factors != 0)
    )
    cells = TwoPeriodCells(
        cohorts=cohorts,
        periods=cohorts + first.event_times[parts.leading],
        effects=np.bincount(parts.cells, parts.factors * fits.effects, len(groups)),
        treated=treated,
        total_mass=known.target.mass[parts.leading] if known else None,
        strata=samples.found.keys[groups, 2] if known else None,
        doses=changes,
        used=first.used,
        controls=None if sample.cross_sections else controls,
        impossible=int(samples.asked[1].sum()) - len(groups),
        comparisons=comparisons,
        found=fits,
        combination=parts,
        by_event_time=first.by_event_time,
    )
    _report(cells, sample, doses)
    return cells
