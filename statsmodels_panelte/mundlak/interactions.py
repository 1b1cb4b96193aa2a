"""The products that let the default models use a statistic such as mean(w x).

Additive models could not: a column that is constant within groups leaves every
comparison within a group as it was.
"""

import numpy as np

from ..panel.design import check_size
from ..support.types import Array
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


def _discriminant(
    sample: Sample, x: Array, means: Array, scores: Array
) -> tuple[Array, Array]:
    """Return the terms of ``gap * (x - midpoint)``, by row and by group.

    These are the log-odds that a normal x adds, where `gap` and `midpoint` are the
    difference and the average of its means in a group's two arms. They are built only
    where they are functions of the scores.
    """
    groups = sample.groups
    share, crossed = groups.mean(sample.d)[:, None], groups.mean(x * sample.d[:, None])
    gap = (crossed - share * means) / (share * (1 - share))
    known = _is_balanced_on(means, scores) & _is_balanced_on(crossed, scores)
    known &= np.abs(gap).max(axis=0) > _NEGLIGIBLE
    gap, within = gap[:, known], x[:, known] - groups.expand(means[:, known])
    return groups.expand(gap) * within, side_by_side([gap, gap**2 * (share - 0.5)])


def model_columns(
    sample: Sample, features: Features, binary: bool
) -> tuple[Array, Array]:
    """Return the columns that vary by row, and those that are constant in a group.

    Each named covariate x is multiplied by every score, and so is mean(x), since
    what counts is where x lies within its group. mean(w) mean(x) serves as one more
    score: with mean(w x) it gives the group's covariance of w and x.
    """
    groups, covariates, periods = sample.groups, features.covariates, features.periods
    wanted = features.interacted
    tables = [covariates.pick(j for j, n in enumerate(covariates.names) if n in wanted)]
    if periods is not None and periods.name in wanted:
        tables.append(dummies(periods))
    if not sum(map(len, tables)) or not len(features.scores):
        return covariates.values, features.scores.values
    x, scores = (
        standardized(joined(tables).values),
        standardized(features.scores.values),
    )

    def among_scores(means: Array) -> Array:
        varies = means.std(axis=0) > _NEGLIGIBLE
        return means[:, varies & _is_balanced_on(means, scores)]

    all_means = groups.mean(x)
    means = among_scores(all_means)
    share = among_scores(groups.mean(standardized(sample.d[:, None])))
    factors = side_by_side([scores, *_products(means, share)])
    width = len(covariates) + x.shape[1] * (factors.shape[1] + 1)
    check_size(len(x), width, "the products of scores and covariates")
    by_row = [covariates.values, *_products(groups.expand(factors), x)]
    by_group = [factors, *_products(factors, means)]
    if binary and features.share is not None:
        slope, level = _discriminant(sample, x, all_means, scores)
        by_row.append(slope)
        by_group.append(level)
    return side_by_side(by_row), side_by_side(by_group)
