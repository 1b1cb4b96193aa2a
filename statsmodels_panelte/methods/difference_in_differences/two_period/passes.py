"""Going through all the comparisons: first for their effects, and then on demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....panel.data import Panel
from ....support.types import Array
from ..errors import no_comparison
from .doubly_robust import StackSums, TwoPeriodEffects, TwoPeriodFit
from .samples import ComparedRows, ComparisonSamples
from .stacks import (
    STACK_SIZE,
    at_comparisons,
    by_comparison,
    joined_comparisons,
    stacks,
)
from .triple import Combination, Contrasts, split_by_eligibility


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

    def rows(self) -> Iterator[tuple[Array, ComparedRows, Contrasts | None]]:
        """Yield the comparisons' positions and rows; in a triple difference, their roles."""
        sample, listed, done = self.samples.sample, self.samples.listed, 0
        for compared in self.samples.each(self.event_times, self.step, STACK_SIZE):
            roles = None
            if sample.options.eligible:
                compared, roles = split_by_eligibility(compared, sample)
            places = np.arange(done, done := done + len(compared))
            if listed is not None:
                places = listed.places(compared.event_times, compared.groups)
            yield places, compared, roles

    def stacks(self, wanted: Array) -> Iterator[tuple[Array, StackSums]]:
        """Yield the stacks of the comparisons in the mask `wanted`, with their positions."""
        panel = self.samples.sample.panel
        for places, compared, _ in self.rows():
            own = wanted[places]
            for stack in stacks(compared.take(own), panel, self.covariates):
                yield places[own][stack.span], StackSums(stack)

    def fits(
        self, wanted: Array, found: TwoPeriodEffects
    ) -> Iterator[tuple[Array, TwoPeriodFit]]:
        """Yield what `stacks` does, with what has been `found` of those comparisons."""
        for at, rows in self.stacks(wanted):
            yield at, TwoPeriodFit(rows, at_comparisons(found, at))

    def sums(self, wanted: Array, step: Callable[[Array, StackSums], Any]) -> Any:
        """Return the record of a step's sums; zeros for a comparison without rows here."""
        each = [(at, step(at, rows)) for at, rows in self.stacks(wanted)]
        if not each:
            return None
        places = np.concatenate([at for at, _ in each])

        def among_all(*parts: Array) -> Array:
            table = np.zeros((len(wanted), *parts[0].shape[1:]), parts[0].dtype)
            table[places] = np.concatenate(parts)
            return table

        return by_comparison(among_all, *(own for _, own in each))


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
    """Notes which rows are behind every comparison, and fits it unless that is `known`.

    Attributes
    ----------
    found : TwoPeriodEffects
        The estimates.
    groups, event_times : ndarray
        As in `ComparedRows`.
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

    def __init__(
        self, comparisons: ComparisonPass, known: TwoPeriodEffects | None = None
    ) -> None:
        samples, covariates = comparisons.samples, comparisons.covariates
        sample, self._comparisons = samples.sample, comparisons
        self.used = np.zeros(len(sample.panel), dtype=bool)
        self._latest = np.full((len(samples.cohorts), len(covariates) + 1), np.nan)
        fits, keys, roles, treated = [], [], [], [np.zeros((3, 0), dtype=np.intp)]
        self.by_event_time = None
        if not (sample.cross_sections or sample.options.eligible or comparisons.step):
            self.by_event_time = no_terms(sample.panel, len(comparisons.event_times))
        for places, compared, contrasts in comparisons.rows():
            made = np.ones(len(compared), dtype=bool)
            for stack in stacks(compared, sample.panel, covariates):
                rows, groups = StackSums(stack), compared.groups[stack.span]
                if known is None:
                    fits.append(found := self._solved(rows, groups))
                else:
                    found = at_comparisons(known, places[stack.span])
                made[stack.span] = own = ~found.exact
                times = compared.event_times[stack.span]
                self._add_terms(TwoPeriodFit(rows, found), groups, times, own)
            kept = compared.take(made)
            for used in (kept.rows, kept.last):
                self.used[[] if used is None else used] = True
            if compared.last is not None:
                own = np.flatnonzero(compared.treated)
                at = places[np.searchsorted(np.cumsum(compared.counts), own, "right")]
                treated.append(np.array([at, compared.rows[own], compared.last[own]]))
            keys.append([compared.groups, compared.event_times])
            roles.append(contrasts)
        if known is not None and (listed := samples.listed) is not None:
            fits, keys = [known], [[listed.groups, listed.event_times]]
        if not fits:
            raise no_comparison(sample.panel, sample.options)
        self.found = found = joined_comparisons(fits)
        self.groups, self.event_times = joined_comparisons(keys)
        self.treated = tuple(np.hstack(treated))
        if sample.options.eligible:
            self.combination = Combination.of_triples(
                joined_comparisons(roles),
                Groups.of(self.event_times * len(samples.cohorts) + self.groups),
                found.effects,
                found.control_mass,
                ~found.exact,
            )
        else:
            signs = samples.found.signs[self.groups]
            self.combination = Combination.one_each(signs, ~found.exact)

    def _solved(self, rows: StackSums, groups: Array) -> TwoPeriodEffects:
        """Fit a stack. A large logit starts from its cohort's last, to save half the steps."""
        options = self._comparisons.samples.sample.options
        found = rows.solved(options.estimator, self._latest[groups])
        if found.logits is not None and len(groups) == 1 and not options.eligible:
            odds = rows.odds(found.logits)
            moderate = 1e-6 < odds.min() <= odds.max() < 1e2
            self._latest[groups] = found.logits.coefficients if moderate else np.nan
        return found

    def _add_terms(
        self, fit: TwoPeriodFit, groups: Array, times: Array, made: Array
    ) -> None:
        """Add a stack's part to `by_event_time`."""
        if self.by_event_time is None:
            return
        samples, columns = self._comparisons.samples, self._comparisons.event_times
        weights = (fit.found.target.mass * made)[:, None] * (times[:, None] == columns)
        owners = samples.sample.panel.unit.codes.take(fit.stack.rows)
        signed = weights * samples.found.signs[groups, None]
        influence, controls = self.by_event_time
        add_by_owner(influence, owners, fit.influence(), signed)
        add_by_owner(controls, owners, fit.control_shares, weights)
