"""The models' columns, with the products that put mean(w x) to use.

An additive model could not use it: a column that is constant within groups leaves
every comparison within a group as it was.
"""

import numpy as np

from ...formula.blocks import check_size
from ...support.types import Array
from .balancing import Features, dummies
from .columns import joined, side_by_side, standardized
from .sample import Sample

# In standard deviations of the rows; anything smaller is rounding error.
_NEGLIGIBLE = 1e-6


def _products(left: Array, right: Array) -> list[Array]:
    return [left * column[:, None] for column in right.T]


def _is_balanced_on(means: Array, scores: Array) -> Array:
    """Tell for each column of group means whether the scores determine it linearly."""
    centred = means - means.mean(axis=0)
    rest = centred - scores @ np.linalg.lstsq(scores, centred, rcond=None)[0]
    return rest.std(axis=0) < _NEGLIGIBLE


def _named(features: Features) -> Array:
    """Return the covariates to interact with the scores, standardized."""
    x, periods, wanted = features.covariates, features.periods, features.interacted
    tables = [x.pick(j for j, name in enumerate(x.names) if name in wanted)]
    if periods is not None and periods.name in wanted:
        tables.append(dummies(periods))
    named = joined(tables).values
    return standardized(named if len(features.scores) else named[:, :0])


def _discriminant(
    sample: Sample, x: Array, scores: Array
) -> tuple[Array, Array, Array]:
    """Return `gap` by group, and ``gap * (x - midpoint)`` in two parts: by row and group.

    These are the log-odds that a normal x adds, where `gap` and `midpoint` are the
    difference and the average of its means in a group's two arms. They are built only
    where they are functions of the scores.
    """
    groups, d = sample.groups, sample.d[:, None]
    share, means, crossed = map(groups.mean, (d, x, x * d))
    gap = (crossed - share * means) / (share * (1 - share))
    known = _is_balanced_on(means, scores) & _is_balanced_on(crossed, scores)
    known &= _is_balanced_on(share, scores) & (np.abs(gap).max(axis=0) > _NEGLIGIBLE)
    gap, within = gap[:, known], x[:, known] - groups.expand(means[:, known])
    return gap, groups.expand(gap) * within, gap**2 * (share - 0.5)


def model_columns(
    sample: Sample, features: Features, binary: bool
) -> tuple[Array, Array]:
    """Return the default models' columns: those by row, and those by group.

    Each named covariate x is multiplied by every score, and so is mean(x), since
    what counts is where x lies within its group. mean(w) mean(x) serves as one more
    score: with mean(w x) it gives the group's covariance of w and x.
    """
    groups, covariates, x = sample.groups, features.covariates, _named(features)
    if not x.size:
        return covariates.values, features.scores.values
    scores = standardized(features.scores.values)

    def means_among_scores(values: Array) -> Array:
        means = groups.mean(values)
        varies = means.std(axis=0) > _NEGLIGIBLE
        return means[:, varies & _is_balanced_on(means, scores)]

    means, share = map(means_among_scores, (x, standardized(sample.d[:, None])))
    factors = side_by_side([scores, *_products(means, share)])
    width = len(covariates) + x.shape[1] * (factors.shape[1] + 1)
    check_size(len(x), width, "the products of scores and covariates")
    by_row = [covariates.values, *_products(groups.expand(factors), x)]
    by_group = [factors, *_products(factors, means)]
    if binary:
        gap, slope, level = _discriminant(sample, x, scores)
        by_row.append(slope)
        by_group += [gap, level]
    return side_by_side(by_row), side_by_side(by_group)


def learner_table(sample: Sample, features: Features, binary: bool) -> Array:
    """Return what a learner receives: covariates, dummies and scores, standardized.

    Trees seldom find an interaction that has no main effect, so each named
    covariate also brings its gap and its log-odds.
    """
    groups, x = sample.groups, _named(features)
    parts = [features.covariates.values, groups.expand(features.scores.values)]
    if features.periods is not None:
        parts.insert(1, dummies(features.periods).values)
    if binary and x.size:
        gap, slope, level = _discriminant(
            sample, x, standardized(features.scores.values)
        )
        parts += [groups.expand(gap), slope + groups.expand(level)]
    table = side_by_side(parts)
    return standardized(table) if table.size else np.zeros((len(table), 1))
