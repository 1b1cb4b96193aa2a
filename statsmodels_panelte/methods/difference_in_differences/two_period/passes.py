"""Going through all the comparisons: first for their effects, and then on demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....panel.data import Panel
from ....support.types import Array
from ..errors import no_comparison
from .doubly_robust import TwoPeriodFit
from .first_stages import total
from .samples import ComparedRows, ComparisonSamples
from .stacks import STACK_SIZE, stacks
from .triple import Combination, Contrasts, split_by_eligibility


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


def add_by_owner(totals: Array, owners: Array, terms: Array, weights: Array) -> None:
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


def no_terms(panel: Panel, sums: int) -> tuple[Array, Array]:
    """Return zeros for the units' influence on some sums, and for their control shares."""
    shape = (panel.unit.size, sums)
    return np.zeros(shape, order="F"), np.zeros(shape, order="F")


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
    by_event_time : (ndarray, ndarray) or None
        The units' terms in each event time's sum of effects times their treated weights.
        Every fit asks for these, so where they are known at once, a pass is saved.
    """

    def __init__(self, comparisons: ComparisonPass) -> None:
        samples, covariates = comparisons.samples, comparisons.covariates
        sample, done = samples.sample, 0
        self.used = np.zeros(len(sample.panel), dtype=bool)
        # A large logit starts from its cohort's last one, which saves half of the steps.
        latest = np.full((len(samples.cohorts), len(covariates) + 1), np.nan)
        fits, roles, treated = [], [], []
        self.by_event_time = None
        if not (sample.cross_sections or sample.options.eligible or comparisons.step):
            self.by_event_time = no_terms(sample.panel, len(comparisons.event_times))
        for compared, contrasts in comparisons.rows():
            ends, own = np.cumsum(compared.counts), np.flatnonzero(compared.treated)
            treated_counts = np.diff(np.searchsorted(own, ends), prepend=0)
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
                mass = total(stack.weights, ~stack.treated)
                count = compared.counts[stack.span] - treated_counts[stack.span]
                if self.by_event_time is not None:
                    weights = (total(stack.weights, stack.treated) * ~exact)[
                        :, None
                    ] * (times[:, None] == comparisons.event_times)
                    owners = sample.panel.unit.codes.take(stack.rows)
                    signed = weights * samples.found.signs[groups, None]
                    influence, controls = self.by_event_time
                    add_by_owner(influence, owners, fit.influence(), signed)
                    add_by_owner(controls, owners, fit.control_shares, weights)
                flags = (fit.separated, fit.trimmed, exact, fit.unadjusted)
                fits.append(
                    (groups, times, fit.effects, coefficients, mass, count, *flags)
                )
            kept = compared.take(made)
            for rows in (kept.rows, kept.last):
                self.used[[] if rows is None else rows] = True
            if compared.last is not None:
                places = np.repeat(np.arange(len(compared)), treated_counts)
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
