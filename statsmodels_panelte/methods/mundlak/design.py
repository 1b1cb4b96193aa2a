"""The design matrix of the default models: a logit and a linear model in each arm."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ...linalg.grouped_matrix import GroupedMatrix
from ...linalg.groups import take_rows
from ...stages.cross_fitting.folds import SplitOrder
from ...stages.cross_fitting.linear import CrossFitLinear
from ...stages.cross_fitting.logit import CrossFitLogit
from ...stages.cross_fitting.matrix import FoldedMatrix
from ...support.types import Array
from .balancing import Features
from .columns import side_by_side, uncorrelated
from .interactions import model_columns
from .sample import MoverSample


class MundlakDesign:
    """The default models on one split into folds.

    The columns are, in order: those that vary within groups, the second effect's
    dummies, a constant, those that are constant within groups, and `log_odds`. They are
    made uncorrelated first, so that the normal equations are well conditioned.

    Attributes
    ----------
    matrix : FoldedMatrix
        The columns X, with the sample's weights W.
    log_odds : ndarray
        The log-odds of each group's share of treated rows, or zeros if that share is
        not used. It is the logit's offset as well as its last column.
    row_width : int
        The number of columns that vary within groups, with the dummies.
    linear_width : int
        The number of columns of the linear models, which leave out `log_odds`.
    midpoint : float
        The centre of the treatment: one half if it is binary, and otherwise its mean.
    """

    def __init__(self, sample: MoverSample, features: Features, binary: bool) -> None:
        self.binary = binary
        self.midpoint = 0.5 if binary else float(sample.weights @ sample.d)
        self.log_odds = np.zeros(sample.groups.size)
        if binary and features.share is not None:
            self.log_odds = special.logit(features.share)
        by_row, by_group = model_columns(sample, features, binary)
        scores, kept, _ = uncorrelated(side_by_side([by_group, self.log_odds]))
        periods = features.periods
        columns = GroupedMatrix(
            by_row=uncorrelated(by_row)[0],
            codes=None if periods is None else periods.codes,
            n_dummies=0 if periods is None else periods.size,
            by_group=side_by_side([np.ones(len(scores)), scores]),
            counts=sample.groups.counts,
        )
        self.row_width = columns.by_row.shape[1] + columns.n_dummies
        self.linear_width = columns.width - (by_group.shape[1] in kept)
        self._first_logit: CrossFitLogit | None = None
        self._set_split(sample, columns)

    def _set_split(self, sample: MoverSample, columns: GroupedMatrix) -> None:
        self.sample, self._columns = sample, columns
        self.matrix = FoldedMatrix(columns, sample.folds, sample.weights)
        self._grams: dict[int | None, Array] = {}

    def reordered(self, sample: MoverSample, order: SplitOrder) -> "MundlakDesign":
        """Return the same columns in the order of another split into folds.

        The copy keeps `gram` and the logit's starting values, which serve every split.
        """
        old, other = self._columns, copy.copy(self)
        columns = replace(
            old,
            by_row=take_rows(old.by_row, order.rows),
            codes=None if old.codes is None else old.codes[order.rows],
            by_group=take_rows(old.by_group, order.groups),
            counts=sample.groups.counts,
        )
        other.log_odds = self.log_odds[order.groups]
        other._set_split(sample, columns)
        return other

    def _masks(self, arm: int | None) -> list[Array]:
        return [] if arm is None else [self.sample.arms[arm]]

    def _fold_grams(self, arm: int | None) -> Array:
        """Return X'WX for each fold, on the rows of one arm, or on all rows for None."""
        if arm is None and self.binary:
            return self._fold_grams(0) + self._fold_grams(1)
        if arm not in self._grams:
            self._grams[arm] = self.matrix.grams(*self._masks(arm))
        return self._grams[arm]

    @cached_property
    def gram(self) -> Array:
        """X'WX on the whole sample."""
        return self._fold_grams(None).sum(axis=0)

    def grams_by_power(self) -> list[Array]:
        """Return X'WX with the weights times ``(w - midpoint)**k``, for k = 0, 1, 2."""
        mean = self.midpoint
        if self.binary:
            control, treated = (self._fold_grams(arm).sum(axis=0) for arm in (0, 1))
            return [
                (-mean) ** k * control + (1 - mean) ** k * treated for k in range(3)
            ]
        dose = self.sample.d - mean
        return [self.gram, *(self.matrix.grams(dose**k).sum(axis=0) for k in (1, 2))]

    def linear_model(self, arm: int | None) -> CrossFitLinear:
        """Return the linear model that is fitted on one arm, or on all rows for None."""
        used = slice(self.linear_width)
        return CrossFitLinear(
            self.matrix, self._masks(arm), self._fold_grams(arm), self.gram[used, used]
        )

    def logit(self) -> CrossFitLogit:
        """Return the logit of the treatment, which estimates e(x, s)."""
        logit = CrossFitLogit(
            self.matrix, self.sample.d, self.log_odds, self.gram, self._first_logit
        )
        self._first_logit = self._first_logit or logit
        return logit
