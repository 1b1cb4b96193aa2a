"""What the models condition on: the covariates X and the balancing scores.

A balancing score is the group mean of a statistic S(W, X). By Theorem 1, treatment is
unconfounded given X and these means, if S is sufficient for the way in which groups
differ in the distribution of (W, X) (Assumption 3.3, equation 3.2).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ...columns.ids import Factor
from ...formula.blocks import check_size
from ...inference.regression import dropped_warning
from ...linalg.grouped_matrix import compact_codes
from ...linalg.groups import Groups, take_rows
from ...linalg.least_squares import column_norms
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...stages.cross_fitting.folds import SplitOrder
from ...support.cautions import Caution
from ...support.errors import listing
from ...support.types import Array
from .columns import Columns, independent, joined, side_by_side
from .mixture import type_probabilities
from .options import MundlakSettings
from .sample import MoverSample
from .selection import select_statistics


@dataclass(eq=False)
class Features:
    """The arguments of the propensity score e(x, s) and the outcome model mu(w, x, s).

    Attributes
    ----------
    covariates : Columns
        The covariates X, for each row.
    periods : Factor or None
        The second effect, whose dummies are also part of X.
    scores : Columns
        The balancing scores, for each group, without constant or collinear columns.
    share : ndarray or None
        Each group's mean treatment. It is None while its importance is being measured.
    interacted : set of str
        The covariates, and perhaps the second effect, whose products with the scores enter
        the default models.
    notes, warnings : list
        What the summary should say about these choices.
    """

    covariates: Columns
    periods: Factor | None
    scores: Columns
    share: Array | None
    interacted: set[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)

    @property
    def terms(self) -> list[str]:
        """The distinct terms, covariates first."""
        second = [] if self.periods is None else [self.periods.name]
        return list(dict.fromkeys(self.covariates.terms + second + self.scores.terms))

    @property
    def share_is_exact(self) -> bool:
        """Whether there are no covariates, so that `share` is the propensity score."""
        no_covariates = not len(self.covariates) and self.periods is None
        return no_covariates and self.share is not None

    def reordered(self, order: SplitOrder) -> "Features":
        """Return the same values in the order of another split into folds."""
        x, scores = self.covariates, self.scores
        return replace(
            self,
            covariates=replace(x, values=take_rows(x.values, order.rows)),
            periods=self.periods and self.periods.take(order.rows),
            scores=replace(scores, values=take_rows(scores.values, order.groups)),
            share=None if self.share is None else self.share[order.groups],
        )

    def without(self, term: str, treatment: str) -> "Features":
        """Leave out one term, with all that the default models build from it."""
        gone = self.periods is None or self.periods.name == term
        return replace(
            self,
            covariates=self.covariates.without(term),
            periods=None if gone else self.periods,
            scores=self.scores.without(term),
            share=None if term == mean_name(treatment) else self.share,
        )


def mean_name(name: str) -> str:
    """Name a statistic's group mean."""
    return f"mean({name})"


def _dummy_names(periods: Factor) -> list[str]:
    return [f"{periods.name}[{period_label(level)}]" for level in periods.levels[1:]]


def dummies(periods: Factor) -> Columns:
    """Build a dummy for each level of the second effect but the first."""
    check_size(len(periods.codes), periods.size, periods.name)
    values = (np.arange(1, periods.size)[:, None] == periods.codes).T.astype(float)
    return Columns(values, _dummy_names(periods), [periods.name] * (periods.size - 1))


def second_effect(panel: Panel, rows: Array | None = None) -> Factor | None:
    """Return the effect that enters as dummies, if it has two levels in `rows`."""
    if "time" not in panel.roles:
        return None
    periods = panel.effects[panel.roles.index("time")]
    periods = periods if rows is None else periods.select(rows)
    return periods if periods.size > 1 else None


def group_means(
    groups: Groups, statistics: list[Columns], periods: Factor | None
) -> tuple[Columns, Array]:
    """Compute the balancing scores, ``mean of S(W_i, X_i) over the rows of group g``.

    The means of the period dummies are included. So is the group's size N_g, which
    Appendix A adds when sizes differ. The second value returned has, for each score, the
    norm of the numbers that it was computed from, which sets the size of its rounding error.
    """
    means = [replace(table, values=groups.mean(table.values)) for table in statistics]
    typical = [column_norms(t.values) / np.sqrt(len(groups.codes)) for t in statistics]
    if periods is not None:
        check_size(groups.size, periods.size, periods.name)
        cells = periods.codes.astype(np.intp, copy=False) * groups.size + groups.codes
        counts = np.bincount(cells, minlength=periods.size * groups.size)
        shares = counts.reshape(periods.size, -1)[1:] / groups.counts
        terms = [periods.name] * len(shares)
        means.append(Columns(shares.T, _dummy_names(periods), terms))
        typical.append(np.ones(len(shares)))
    for table in means:
        table.names = [mean_name(name) for name in table.names]
        table.terms = [mean_name(term) for term in table.terms]
    scores = joined([*means, Columns.single(groups.counts, "group size")])
    return scores, np.concatenate([*typical, [groups.counts.max()]]) * groups.size**0.5


def _covariates(
    panel: Panel, sample: MoverSample, periods: Factor | None
) -> tuple[Columns, list[Caution]]:
    """Drop the covariates that the treatment, the periods or earlier ones explain."""
    covariates = Columns.of(panel.x, sample.rows, first=1)
    if not len(covariates):
        return covariates, []
    centred = side_by_side([sample.d, covariates.values])
    norms = column_norms(centred)
    for column in centred.T:
        column -= column.mean()
        if periods is not None:
            column -= periods.expand(periods.mean(column))
    kept = np.union1d([0], independent(centred, norms))
    return covariates.pick(kept[1:] - 1), dropped_warning(panel.x.names, kept)


def _is_built_from(statistic: Array, x: Array, d: Array) -> bool:
    """Tell from the values whether a statistic is d x or x^2. Arrays have no formula."""
    return any(
        all(
            np.allclose(statistic[rows], x[rows] * other[rows], rtol=1e-6, atol=0)
            for rows in (slice(0, 200), slice(None))
        )
        for other in (d, x)
    )


def _named_covariates(panel: Panel) -> list[set[str]]:
    """For each column of the formula's third part, list the covariates it is built from."""
    x, third, named = panel.x, panel.third, []
    assert third is not None
    for j, statistic in enumerate(third.values.T):
        variables = third.variables(j) - x.variables(0)
        covariates = {
            x.names[k]
            for k in range(1, len(x.names))
            if x.variables(k) & variables
            or _is_built_from(statistic, x.values[:, k], panel.d)
        }
        named.append(covariates | variables & {e.name for e in panel.effects})
    return named


def _second_order(
    treatment: Columns, covariates: Columns
) -> tuple[Columns, list[set[str]]]:
    """Return the default candidates for selection, d x and x^2, and the covariate in each."""
    d, x = treatment.names[0], covariates.values
    check_size(len(x), 3 * len(covariates), "the candidate statistics")
    centred = x - x.mean(axis=0)
    names, terms = (
        [f"{d}:{label}" for label in labels] + [f"{label}^2" for label in labels]
        for labels in (covariates.names, covariates.terms)
    )
    values = side_by_side([treatment.values * centred, centred**2])
    return Columns(values, names, terms), 2 * [{name} for name in covariates.names]


def build_features(
    panel: Panel, sample: MoverSample, settings: MundlakSettings
) -> Features:
    """Compute the balancing scores that ``balancing=`` asks for."""
    groups, periods = sample.groups, second_effect(panel, sample.rows)
    covariates, warnings = _covariates(panel, sample, periods)
    treatment = Columns.single(sample.d, panel.treatment)
    # A covariate that is constant within groups is its own mean.
    varying = covariates.pick(
        j for j, x in enumerate(covariates.values.T) if groups.varies(x).any()
    )
    further, named, notes = covariates.pick([]), [], []
    if panel.third is not None:
        further, named = Columns.of(panel.third, sample.rows), _named_covariates(panel)

    if settings.balancing == "select":
        if panel.third is None:
            further, named = _second_order(treatment, varying)
        candidates = joined([treatment, varying, further])
        chosen = select_statistics(candidates.values, groups, settings.seed)
        notes.append(
            f"Selection kept {chosen.sum()} of {len(chosen)} candidate statistics."
        )
        first, second = map(np.flatnonzero, np.split(chosen[1:], [len(varying)]))
        varying, further = varying.pick(first), further.pick(second)
        named = [named[j] for j in second]
    interacted: set[str] = set().union(*named)
    if len(further) and not interacted and not settings.learners:
        notes.append(
            f"No covariate is named in {listing(further.names, 3)}, so the default "
            "models use those scores additively, which changes little."
        )

    averaged = [] if settings.balancing == "mixture" else [varying]
    scores, norms = group_means(groups, [treatment, *averaged, further], periods)
    share = scores.values[:, 0].copy()
    if settings.balancing == "mixture":
        posterior, of_mixture = type_probabilities(
            sample, varying.values, settings.n_types, settings.binary
        )
        names = [f"P(type {k + 1})" for k in range(1, settings.n_types)]
        scores = joined([scores, Columns(posterior[:, 1:], names, names)])
        # The probabilities are only as precise as the EM algorithm's last step.
        norms = np.append(norms, np.full(len(names), 1e5 * groups.size**0.5))
        interacted |= set(varying.names)
        warnings += of_mixture
    scores = scores.pick(independent(scores.values - scores.values.mean(axis=0), norms))
    if periods is not None:
        periods.codes = compact_codes(periods.codes, periods.size)
    return Features(covariates, periods, scores, share, interacted, notes, warnings)
