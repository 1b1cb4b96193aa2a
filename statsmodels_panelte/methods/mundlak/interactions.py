"""The columns of the models, with the products of covariates and balancing scores.

A score such as mean(w x) says how strongly treatment depends on x within a group. An
additive model cannot use that, because a column that is constant within groups changes
no comparison within a group. So x is multiplied by the scores.
"""

import numpy as np

from ...formula.blocks import check_size
from ...support.types import Array
from .balancing import Features, dummies
from .columns import joined, side_by_side, standardized
from .sample import MoverSample

# In standard deviations of the rows; anything smaller is rounding error.
_NEGLIGIBLE = 1e-6


def _products(left: Array, right: Array) -> list[Array]:
    return [left * column[:, None] for column in right.T]


def _is_balanced_on(means: Array, scores: Array) -> Array:
    """Tell for each column of group means whether the scores determine it linearly."""
    centred = means - means.mean(axis=0)
    rest = centred - scores @ np.linalg.lstsq(scores, centred, rcond=None)[0]
    return rest.std(axis=0) < _NEGLIGIBLE


def _interacted_covariates(features: Features) -> Array:
    """Return the covariates to interact with the scores, standardized."""
    x, periods, wanted = features.covariates, features.periods, features.interacted
    tables = [x.pick(j for j, name in enumerate(x.names) if name in wanted)]
    if periods is not None and periods.name in wanted:
        tables.append(dummies(periods))
    named = joined(tables).values
    return standardized(named if len(features.scores) else named[:, :0])


def _discriminant(
    sample: MoverSample, x: Array, scores: Array
) -> tuple[Array, Array, Array]:
    """Return the log-odds of treatment that a normal covariate x implies within a group.

    As in linear discriminant analysis they are ``gap * (x - midpoint)``, where `gap` is the
    difference between the means of x in the group's treated and untreated rows, and
    `midpoint` is their average. They are built only for those covariates for which they
    are functions of the balancing scores.

    Returns
    -------
    gap : ndarray
        The difference, for each group.
    by_row, by_group : ndarray
        Two parts that add up to the log-odds: ``gap * (x - mean(x))`` for each row, and
        ``gap * (mean(x) - midpoint)`` for each group.
    """
    groups, d = sample.groups, sample.d[:, None]
    share, means, crossed = map(groups.mean, (d, x, x * d))
    gap = (crossed - share * means) / (share * (1 - share))
    known = _is_balanced_on(means, scores) & _is_balanced_on(crossed, scores)
    known &= _is_balanced_on(share, scores) & (np.abs(gap).max(axis=0) > _NEGLIGIBLE)
    gap, within = gap[:, known], x[:, known] - groups.expand(means[:, known])
    return gap, groups.expand(gap) * within, gap**2 * (share - 0.5)


def model_columns(
    sample: MoverSample, features: Features, binary: bool
) -> tuple[Array, Array]:
    """Return the default models' columns: those for each row, and those for each group.

    A covariate x that the formula's third part names is multiplied by every score. So is
    its group mean, because what matters is where x lies within its group. The product
    mean(w) mean(x) is treated as one more score, since together with mean(w x) it gives
    the group's covariance of w and x.
    """
    groups, covariates, x = (
        sample.groups,
        features.covariates,
        _interacted_covariates(features),
    )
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


def learner_table(sample: MoverSample, features: Features, binary: bool) -> Array:
    """Return what a learner receives: covariates, dummies and scores, standardized.

    Trees seldom find an interaction that has no main effect. So each covariate that the
    third part names brings two more columns, the gap and the log-odds of `_discriminant`.
    """
    groups, x = sample.groups, _interacted_covariates(features)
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
