"""The effect on each cohort in each period, from comparisons of two periods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....support.errors import IdentificationError, counted
from ....support.types import Array
from .. import cautions
from ..cells import CellEffects, DoseChanges, UnitTerms
from ..cohorts import CohortSample
from ..errors import no_comparison
from .doses import DosePaths, read_doses
from .doubly_robust import TRIMMED, TwoPeriodFit
from .samples import ComparedRows, ComparisonSamples
from .stacks import STACK_SIZE, stacks
from .triple import Combination, Contrasts, check_eligible, split_by_eligibility

#: A control needs all of a sum's cells to serve as a placebo, if this many have them.
_ENOUGH_PLACEBOS = 10


class ComparisonFits(NamedTuple):
    """What is kept of each comparison. The masks are those of `TwoPeriodFit`."""

    groups: Array
    event_times: Array
    effects: Array
    coefficients: Array
    control_mass: Array
    controls: Array
    separated: Array
    trimmed: Array
    exact: Array
    unadjusted: Array


@dataclass
class ComparisonPass:
    """Goes through all the comparisons, always in the same order.

    Attributes
    ----------
    samples : ComparisonSamples
        Their rows.
    covariates : ndarray
        A row for each covariate.
    event_times : ndarray
        Those that are asked for.
    step : (int, int) or None
        As in `ComparisonSamples.at`.
    """

    samples: ComparisonSamples
    covariates: Array
    event_times: Array
    step: tuple[int, int] | None = None

    def rows(self) -> Iterator[tuple[ComparedRows, Contrasts | None]]:
        """Yield the comparisons' rows; in a triple difference, with their roles."""
        sample = self.samples.sample
        for compared in self.samples.each(self.event_times, self.step, STACK_SIZE):
            if sample.options.eligible:
                yield split_by_eligibility(compared, sample)
            else:
                yield compared, None

    def refits(
        self, wanted: Array, coefficients: Array
    ) -> Iterator[tuple[Array, TwoPeriodFit]]:
        """Fit the comparisons in the mask `wanted` again, and yield each stack's positions."""
        sample, start = self.samples.sample, 0
        for compared, _ in self.rows():
            own = wanted[start : start + len(compared)]
            places, start = start + np.flatnonzero(own), start + len(own)
            for stack in stacks(compared.take(own), sample.panel, self.covariates):
                at = places[stack.span]
                yield (
                    at,
                    TwoPeriodFit(stack, sample.options.estimator, coefficients[at]),
                )


def _add_by_owner(totals: Array, owners: Array, terms: Array, weights: Array) -> None:
    """Add each observation's term, times its comparison's row of `weights`, to its owner."""
    if len(terms) == 1:
        for column in np.flatnonzero(weights[0]):
            np.add.at(totals[:, column], owners[0], terms[0] * weights[0, column])
        return
    starts = np.arange(len(terms) + 1) * terms.shape[1]
    shape = (len(totals), len(terms))
    by_owner = sparse.csc_array((terms.ravel(), owners.ravel(), starts), shape)
    columns = np.flatnonzero(weights.any(axis=0))
    totals[:, columns] += by_owner @ weights[:, columns]


def _placebo_changes(fit: TwoPeriodFit, owners: Array) -> tuple[Array, Array]:
    """Return each control's residual change against the others, shared among its rows.

    The second array sums to one over the rows of a control that has such a change.
    """
    stack, count = fit.stack, int(owners.max()) + 1
    pairs = Groups.of((np.arange(len(owners))[:, None] * count + owners).ravel())
    changes, seen = np.zeros(pairs.size), np.ones(pairs.size, dtype=bool)
    for gap in fit.gaps:
        weights = stack.weights * ~stack.treated
        if stack.later is not None:
            weights = weights * (stack.later == (gap.sign > 0))
        leverage = pairs.sum(gap.controls.weights.ravel())
        if gap.m0 is not None:
            own = pairs.mean(gap.m0.leverage.ravel(), weights.ravel())
            leverage = np.maximum(leverage, own)
        seen &= (pairs.sum(weights.ravel()) > 0) & (leverage < 1 - 1e-8)
        deviation = pairs.mean(gap.controls.deviations.ravel(), weights.ravel())
        changes += gap.sign * deviation / np.where(seen, 1 - leverage, 1)
    present = pairs.expand(seen / pairs.counts).reshape(owners.shape)
    return pairs.expand(changes).reshape(owners.shape) * present, present


@dataclass(kw_only=True)
class TwoPeriodCells(CellEffects):
    """The cells' effects. Their influence takes a second pass through the comparisons.

    Attributes
    ----------
    comparisons : ComparisonPass
        The way to go through them.
    coefficients : ndarray
        Their logits' coefficients.
    combination : Combination
        How they make up the cells.
    clusters : ndarray or None
        Each unit's cluster, for the placebos.
    """

    comparisons: ComparisonPass
    coefficients: Array
    combination: Combination
    clusters: Array | None = None

    def influence(self, weights: Array) -> UnitTerms:
        """Return each unit's influence on the sums ``effects @ weights``."""
        units, parts = self.comparisons.samples.sample.panel.unit, self.combination
        on_cell = weights[parts.cells]
        factors = on_cell * parts.factors[:, None]
        shares = on_cell * parts.control_shares[:, None]
        influence, controls = (
            np.zeros((units.size, weights.shape[1]), order="F") for _ in range(2)
        )
        for at, fit in self.comparisons.refits(factors.any(axis=1), self.coefficients):
            stack, terms = fit.stack, fit.influence()
            if parts.through_sizes[at].any():
                terms += parts.through_sizes[at, None] * stack.weights * ~stack.treated
            owners = units.codes.take(stack.rows)
            _add_by_owner(influence, owners, terms, factors[at])
            _add_by_owner(controls, owners, fit.control_shares, shares[at])
        return UnitTerms(influence, controls)

    def clustered_by(self, clusters: Array) -> "TwoPeriodCells":
        """Return the cells whose placebos treat these clusters of units as wholes."""
        return replace(self, clusters=clusters)

    def placebos(self, weights: Array) -> Array:
        """Return the sums of each control cluster's residual changes, for all its units."""
        panel, parts = self.comparisons.samples.sample.panel, self.combination
        units = np.arange(panel.unit.size) if self.clusters is None else self.clusters
        clusters, on_cell = Groups.of(units), weights[parts.cells]
        result = None
        for side in np.unique(parts.sides[parts.sides != 0])[::-1]:
            own = on_cell * (parts.sides == side)[:, None]
            signed = own * np.sign(parts.factors)[:, None]
            sums, seen = np.zeros((2, clusters.size, weights.shape[1]))
            for at, fit in self.comparisons.refits(own.any(axis=1), self.coefficients):
                owners = clusters.codes[panel.unit.codes[fit.stack.rows]]
                changes, present = _placebo_changes(fit, owners)
                _add_by_owner(sums, owners, changes, signed[at])
                _add_by_owner(seen, owners, present, own[at])
            seen /= weights.sum(axis=0)
            complete = seen > 1 - 1e-8
            usable = np.where(
                complete.sum(axis=0) >= _ENOUGH_PLACEBOS, complete, seen > 0
            )
            sums /= np.where(usable, seen, np.nan)
            # In a triple difference, a cluster may have only eligible units.
            if result is None or np.isfinite(result + sums).any():
                result = sums if result is None else result + sums
        assert result is not None
        return result[clusters.codes]


def _covariates(sample: CohortSample, doses: DosePaths | None) -> Array:
    columns = sample.panel.x.values.T[1:]
    if doses is not None and doses.degree:
        first = sample.panel.unit.expand(doses.first - doses.first.mean())
        columns = np.vstack([columns, *(first**k for k in range(1, doses.degree + 1))])
    return np.ascontiguousarray(columns)


class FirstPass:
    """Fits every comparison, and notes which rows are behind it.

    Attributes
    ----------
    fits : ComparisonFits
        The estimates.
    combination : Combination
        How the comparisons make up the cells.
    treated : tuple of ndarray
        For each treated observation in a panel: its comparison, and its two rows.
    used : ndarray
        A mask of the panel's rows.
    """

    def __init__(self, comparisons: ComparisonPass) -> None:
        samples, covariates = comparisons.samples, comparisons.covariates
        sample, done = samples.sample, 0
        self.used = np.zeros(len(sample.panel), dtype=bool)
        # A large logit starts from its cohort's last one, which saves half of the steps.
        latest = np.full((len(samples.cohorts), len(covariates) + 1), np.nan)
        fits, roles, treated = [], [], []
        for compared, contrasts in comparisons.rows():
            made = np.ones(len(compared), dtype=bool)
            for stack in stacks(compared, sample.panel, covariates):
                groups = compared.groups[stack.span]
                fit = TwoPeriodFit(stack, sample.options.estimator, latest[groups])
                coefficients = fit.logit.coefficients if fit.logit else latest[groups]
                if fit.logit and len(groups) == 1 and not contrasts:
                    moderate = 1e-6 < fit.logit.odds.min() <= fit.logit.odds.max() < 1e2
                    latest[groups] = coefficients if moderate else np.nan
                made[stack.span] = ~(exact := fit.exact)
                times = compared.event_times[stack.span]
                mass = np.sum(stack.weights, axis=1, where=~stack.treated)
                count = np.count_nonzero(stack.weights * ~stack.treated, axis=1)
                flags = (fit.separated, fit.trimmed, exact, fit.unadjusted)
                fits.append(
                    (groups, times, fit.effects, coefficients, mass, count, *flags)
                )
            kept = compared.take(made)
            for rows in (kept.rows, kept.last):
                self.used[[] if rows is None else rows] = True
            if compared.last is not None:
                own = np.flatnonzero(compared.treated)
                places = np.searchsorted(np.cumsum(compared.counts), own, "right")
                treated.append((done + places, compared.rows[own], compared.last[own]))
            roles.append(contrasts)
            done += len(compared)
        if not fits:
            raise no_comparison(sample.panel, sample.options)
        self.fits = found = ComparisonFits(
            *map(np.concatenate, zip(*fits, strict=True))
        )
        self.treated = tuple(map(np.concatenate, zip(*treated, strict=True)))
        if sample.options.eligible:
            self.combination = Combination.of_triples(
                Contrasts(*map(np.concatenate, zip(*roles, strict=True))),
                Groups.of(found.event_times * len(latest) + found.groups),
                found.effects,
                found.control_mass,
                ~found.exact,
            )
        else:
            signs = samples.found.signs[found.groups]
            self.combination = Combination.one_each(signs, ~found.exact)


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
        first.fits.event_times[places] < 0, np.minimum(base + ahead, last), rows
    )
    changes = DoseChanges(
        by_cell(mass * doses.current[rows]), by_cell(mass * doses.cumulated[scaled])
    )
    return by_cell(mass), changes


def _report(
    cells: TwoPeriodCells,
    sample: CohortSample,
    fits: ComparisonFits,
    doses: DosePaths | None,
) -> None:
    """Say how the covariates were used, and count the comparisons that departed from it."""
    parts = cells.combination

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


def two_period_cells(sample: CohortSample) -> TwoPeriodCells:
    """Estimate ATT(g, t) as Callaway and Sant'Anna (2021, section 4) do."""
    if sample.options.eligible:
        check_eligible(sample)
    doses = read_doses(sample) if sample.doses or sample.options.normalized else None
    samples = ComparisonSamples(sample, doses)
    return cells_of(
        ComparisonPass(samples, _covariates(sample, doses), samples.asked[0])
    )


def cells_of(comparisons: ComparisonPass) -> TwoPeriodCells:
    """Fit the comparisons, and combine them into cells."""
    samples = comparisons.samples
    sample, doses = samples.sample, samples.doses
    first = FirstPass(comparisons)
    fits, parts = first.fits, first.combination
    if not (fits.event_times[parts.leading] >= 0).any() and fits.exact.any():
        raise IdentificationError(
            "No comparison is left: there are no more controls than the covariates have "
            "coefficients. Remove some covariates, or add controls."
        )
    if not len(parts.leading):
        raise no_comparison(sample.panel, sample.options)
    groups = fits.groups[parts.leading]
    if sample.cross_sections:
        treated, changes = _whole_cohorts(samples, groups), None
    else:
        treated, changes = _treated_weights(sample, first, doses)
    cohorts = samples.cohorts[groups]
    controls = np.bincount(
        parts.cells, fits.controls * (parts.sides * parts.factors != 0)
    )
    cells = TwoPeriodCells(
        cohorts=cohorts,
        periods=cohorts + fits.event_times[parts.leading],
        effects=np.bincount(parts.cells, parts.factors * fits.effects, len(groups)),
        treated=treated,
        doses=changes,
        used=first.used,
        controls=None if sample.cross_sections else controls,
        impossible=int(samples.asked[1].sum()) - len(groups),
        comparisons=comparisons,
        coefficients=fits.coefficients,
        combination=parts,
    )
    _report(cells, sample, fits, doses)
    return cells
