"""The members of statsmodels' results that only a single regression has."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS, RegressionResultsWrapper

from ..inference.estimate import Estimate
from ..inference.hypotheses import NotAvailable
from ..linalg.least_squares import sum_of_squares
from ..panel.data import Panel
from ..support.types import Array
from .labelled import LabelledResults


class RegressionMembers(LabelledResults):
    """Members that work for a single regression, and otherwise say why they do not."""

    _on_sample: Callable[..., pd.Series]
    #: `scale` and `normalized_cov_params`, kept so that they outlive the data.
    _unscaled: tuple[float, Array] | None = None

    if TYPE_CHECKING:

        @property
        def _panel(self) -> Panel: ...

        @property
        def _fitted(self) -> Estimate: ...

    def _regression(self, member: str) -> Estimate:
        if self._fitted.regression is None:
            raise NotAvailable(
                f"`{member}` belongs to a single regression, and this "
                f"{type(self.model).__name__} estimate is not one. Use cov_params() and "
                "influence for its uncertainty."
            )
        return self._fitted

    def _scale_and_inverse(self, member: str) -> tuple[float, Array]:
        if self._unscaled is None:
            estimate, scale = self._regression(member), 1.0
            regression = estimate.fitted
            if regression.errors != "likelihood":
                squares = sum_of_squares(regression.resid, regression.weights)
                scale = squares / estimate.df_resid
            change = regression.transform
            self._unscaled = scale, change @ regression.inverse @ change.T
        return self._unscaled

    @property
    def scale(self) -> float:
        """A regression's weighted squared residuals over `df_resid`; 1 for a likelihood."""
        return self._scale_and_inverse("scale")[0]

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """A regression's (X'WX)^-1, with the fixed effects projected out of X."""
        inverse = self._scale_and_inverse("normalized_cov_params")[1]
        return pd.DataFrame(inverse, self.params.index, self.params.index)

    @property
    def wls_results(self) -> RegressionResultsWrapper:
        """The regression as statsmodels' own results, for its diagnostics.

        Its data are ours with the fixed effects projected out, in the frame's order.
        It has this fit's coefficients, residuals, covariance and residual degrees of
        freedom. Its R-squared and leverages leave out the fixed effects.
        """
        estimate, names = self._regression("wls_results"), self.params.index
        regression = estimate.fitted
        if regression.errors == "likelihood":
            raise NotAvailable(
                "`wls_results` belongs to least squares, and this is a maximum "
                "likelihood fit. Use resid and influence to inspect it."
            )
        order = self._on_sample(np.arange(len(regression)), "", regression.rows)
        rows, index = order.to_numpy(), order.index
        x = regression.design[rows] @ np.linalg.inv(regression.transform)
        y = x @ estimate.params + regression.resid[rows]
        data = (
            pd.Series(y, index, name=self.model.endog_names),
            pd.DataFrame(x, index, names),
        )
        constant = self._panel.x.intercept in names
        if regression.weights is None:
            model = OLS(*data, hasconst=constant or None)
        else:
            model = WLS(*data, regression.weights[rows], hasconst=constant or None)
        model.df_resid, model.df_model = self.df_resid, self.df_model
        wrapped = model.fit("qr", use_t=self.use_t)
        if self.cov_type != "nonrobust" or regression.errors != "precision":
            results = wrapped._results
            results.cov_params_default = self.cov_params_default
            results.cov_type, results.cov_kwds = self.cov_type, dict(self.cov_kwds)
            results.df_resid_inference = self.df_resid_inference
        return wrapped
