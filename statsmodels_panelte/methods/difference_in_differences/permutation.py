"""Giving the clusters' dates of adoption to other clusters, for ``placebo_pvalues``."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...columns.ids import Factor
from ...inference.histories import TreatmentHistories, read_histories
from ...inference.permutation import Reestimator
from ...panel.data import Panel
from ...support.types import Array
from .cohorts import first_treated, unit_with_doses
from .options import DidOptions

#: The most sums, of clusters by cohorts by periods, that `by_sums` may hold.
_MOST_SUMS = 5_000_000


@dataclass
class AdoptionDates(TreatmentHistories):
    """The histories of a treatment that never ends; `dates` has the start of each."""

    dates: Array

    def assigned(self, panel: Panel, histories: Array) -> Panel:
        """Return the panel with each row given the numbered history."""
        panel = super().assigned(panel, histories)
        return replace(panel, x=replace(panel.x, cohorts=self.dates[histories]))


def read_dates(panel: Panel, clusters: Factor) -> TreatmentHistories:
    """Read each cluster's history. A date is known even if its own row is missing."""
    bare = replace(panel, blocks={})
    found = read_histories(bare, clusters)
    if unit_with_doses(panel) is not None:
        return found
    # A unit that enters when it is already treated has its cluster's date.
    starts, latest = (
        panel.unit.expand(first_treated(panel)),
        np.full(clusters.size, -np.inf),
    )
    np.maximum.at(latest, clusters.codes, np.where(starts < np.inf, starts, -np.inf))
    treated = clusters.any(starts < np.inf)
    dates, observed = np.unique(np.where(treated, latest, np.inf), return_inverse=True)
    values = np.flatnonzero(panel.periods.counts) >= dates[:, None]
    return AdoptionDates(
        bare, clusters, found.cells, 1.0 * values[:, :, None], observed, [(0, 0)], dates
    )


def by_sums(
    histories: AdoptionDates, options: DidOptions, event_times: list[int]
) -> Reestimator | None:
    """Re-estimate a plain panel, without covariates, from sums by cluster.

    A cluster's sum of changes from a base period is the same under any assignment, so
    each assignment only decides which sums are the cohort's and which the controls'.
    Return None if there are too many sums.
    """
    panel, clusters = histories.panel, histories.clusters
    size, starts = panel.periods.size, histories.dates - options.anticipation
    cohorts = np.flatnonzero((starts > 0) & (starts < size))
    if clusters.size * len(cohorts) * len(event_times) > _MOST_SUMS:
        return None
    horizons = np.array(event_times) + options.anticipation
    sums = np.zeros((len(cohorts), clusters.size, 2, len(horizons)))
    bases = [np.flatnonzero(panel.periods.codes == starts[g] - 1) for g in cohorts]
    for j, horizon in enumerate(horizons):
        later = panel.cells.shift(-horizon - 1)
        for own, rows in zip(sums, bases, strict=True):
            rows = rows[later[rows] >= 0]
            mass, codes = panel.mass[rows], clusters.codes[rows]
            changes = panel.y[later[rows]] - panel.y[rows]
            own[:, 0, j] = np.bincount(codes, mass, clusters.size)
            own[:, 1, j] = np.bincount(codes, mass * changes, clusters.size)
    usable = (
        np.isinf(starts) if options.controls == "never" else np.ones(len(starts), bool)
    )

    def reestimate(assignments: Array) -> Array:
        draws, count = len(assignments), len(starts)
        places = (assignments + count * np.arange(draws)[:, None]).ravel()
        members = np.tile(np.arange(clusters.size), draws)
        chosen = sparse.csr_array(
            (np.ones(len(places)), (places, members)), (draws * count, clusters.size)
        )
        total, mass = np.zeros((2, draws, len(horizons)))
        for g, own in zip(cohorts, sums, strict=True):
            by_date = (chosen @ own.reshape(clusters.size, -1)).reshape(
                draws, count, 2, -1
            )
            waiting = usable[:, None] & (starts[:, None] > starts[g] + horizons.clip(0))
            weight, change = np.einsum("bgsh,gh->sbh", by_date, waiting)
            made = weight > 0
            trend = change / np.where(made, weight, 1)
            total += made * (by_date[:, g, 1] - by_date[:, g, 0] * trend)
            mass += made * by_date[:, g, 0]
        return total / np.where(mass > 0, mass, np.nan)

    return reestimate
