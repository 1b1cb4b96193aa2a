"""Least squares on every training set, from cross-products that are computed once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...linalg.normal_equations import NormalEquations
from ...support.types import Array
from .folds import training_sums
from .matrix import FoldedMatrix


@dataclass(eq=False)
class CrossFitLinear:
    """A linear model that is fitted on some rows, such as the treated, and predicts all.

    Attributes
    ----------
    matrix : FoldedMatrix
        The regressors X and the weights W.
    masks : list of ndarray
        The model is fitted on the rows that are in all of these masks, if there are any.
    grams : ndarray
        X'WX on those rows, for each fold.
    metric : ndarray
        X'WX on all rows. Where a training set leaves coefficients undetermined, the
        solution with the least ``b' metric b`` is taken. If it is smaller than X'WX,
        the model uses only that many of the first columns.
    """

    matrix: FoldedMatrix
    masks: list[Array]
    grams: Array
    metric: Array

    def _solve(self, gram: Array, moments: Array) -> Array:
        used = slice(len(self.metric))
        return NormalEquations(gram[used, used], self.metric).solve(moments[used])

    def predict(self, y: Array) -> Array:
        """Predict `y` in every row from the fit to the other folds."""
        grams = training_sums(self.grams)
        moments = training_sums(self.matrix.moments(y, *self.masks))
        return self.matrix.times(np.array(list(map(self._solve, grams, moments))))

    def outcome_weights(
        self, derivative: Callable[[slice], Array]
    ) -> Iterator[tuple[slice, Array]]:
        """Yield, block by block, the weight of each outcome in an average of predictions.

        The average is ``sum_i W_i a_i x_i'b``, where `derivative` gives a_i for a slice
        of rows and b is fitted to all folds. Then y_i enters it with the weight W_i times
        ``G' (X'WX)^-1 x_i``, where ``G = X'Wa``. This factor is yielded with its rows.
        Multiplied by the residual, it is what estimating b adds to the row's influence.
        """
        matrix = self.matrix
        gradient = np.zeros(matrix.width)
        for block in matrix.blocks:
            gradient += block.moments(
                matrix.weights[block.rows] * derivative(block.rows)
            )
        coef = self._solve(self.grams.sum(axis=0), gradient)
        for block in matrix.blocks:
            weights = block.times(coef)
            for mask in self.masks:
                weights *= mask[block.rows]
            yield block.rows, weights
