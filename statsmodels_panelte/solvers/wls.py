"""Weighted least squares, on statsmodels' WLS."""

from functools import cached_property

import numpy as np
from statsmodels.regression.linear_model import WLS, RegressionModel, RegressionResults

from ..linalg.least_squares import LeastSquaresSolution, least_squares
from ..support.types import Array


class ScaledWLS(WLS):
    """statsmodels' WLS, solved without a pseudo-inverse or a rank check.

    A dependent column is dropped, not shared out; ``fit().kept`` lists the rest.
    """

    exog: Array

    def __init__(self, endog: Array, exog: Array, weights: Array | None = None) -> None:
        # WLS's own constructor only copies the weights, or makes a column of ones.
        RegressionModel.__init__(self, endog, exog, hasconst=False)
        ones = np.broadcast_to(1.0, len(endog))
        self._given, self.weights = weights, ones if weights is None else weights

    def initialize(self) -> None:
        """Count the rows, but leave the weighted copies until they are asked for."""
        self.nobs, self._df_model, self._df_resid = float(len(self.endog)), None, None

    @cached_property
    def wexog(self) -> Array:
        """The weighted design."""
        return self.whiten(self.exog)

    @cached_property
    def wendog(self) -> Array:
        """The weighted outcome."""
        return self.whiten(self.endog)

    def fit(self, noise: Array | None = None) -> RegressionResults:
        """Solve, treating what is below a column's `noise` as zero."""
        return self.results(least_squares(self.exog, self.endog, noise, self._given))

    def results(self, solution: LeastSquaresSolution) -> RegressionResults:
        """Return the results of a solution, which may come from more rows than these."""
        params, inverse, kept = solution
        if len(kept) < self.exog.shape[1]:
            self.exog = self.exog[:, kept]
        self.rank = len(kept)
        return RegressionResults(self, params, normalized_cov_params=inverse, kept=kept)
