"""The regressions behind Hansen's test and the control-function test."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....inference.design_matrix import Regression
from ....inference.estimate import Estimate
from ....inference.regression import regress
from ....linalg.least_squares import column_norms, inverse_root
from ....panel.data import Panel
from ....support.errors import IdentificationError, listing
from ....support.types import Array
from .estimator import TwoStageEstimator


def reduced_form_estimate(
    panel: Panel, estimator: TwoStageEstimator, weights: Array
) -> Estimate:
    """Regress a fixed sum of the columns [X, Z, y] on the instruments, for resampling."""
    return estimator.both_stages(panel).on_instruments(weights)


def hansen_moments(
    panel: Panel, estimator: TwoStageEstimator
) -> tuple[Estimate, Array]:
    """Regress the 2SLS residuals e on the instruments, with the null imposed on the scores.

    The scores use e itself, and not what the instruments leave of it, as in the weight
    matrix of two-step GMM. Also return the excluded instruments' coefficients in the
    first stages.
    """
    both = estimator.both_stages(panel)
    stages = both.stages
    estimate = both.on_instruments(stages.residual)
    second = both.second_stage(len(panel.x.names)).fitted
    # The degrees of freedom are those of the second stage, whose residuals these are.
    surplus = len(stages.excluded) - len(stages.endogenous)
    own: dict[str, Any] = {
        "weighted_resid": second.weighted_resid,
        "absorbed": second.absorbed - surplus,
    }
    regression = Regression(**vars(estimate.fitted) | own)
    restricted = replace(
        estimate, regression=regression, influence=regression.influence(), shortcut=None
    )
    slopes = stages.coefficients[-len(stages.excluded) :, stages.endogenous]
    return restricted, slopes


def hansen_statistic(moments: Array, slopes: Array, cov: Array) -> float:
    """Return J, the least value over b of ``(g - P b)' V^-1 (g - P b)``.

    g holds the excluded instruments' coefficients in `hansen_moments`, V is their
    covariance, and P holds their first-stage coefficients.
    """
    root = inverse_root(cov)
    basis = np.linalg.qr(root.T @ slopes, mode="complete")[0]
    return float(np.sum((moments @ root @ basis[:, slopes.shape[1] :]) ** 2))


def control_function(panel: Panel, estimator: TwoStageEstimator) -> Estimate:
    """Add the first stages' residuals to least squares; `causal` names them.

    Their coefficients are zero if the regressors are exogenous (Hausman 1978). A residual
    that is a combination of the others is left out.
    """
    both = estimator.both_stages(panel)
    stages, data = both.stages, both.rows.data
    actual = both.x[:, stages.endogenous]
    resid = actual - both.instruments @ stages.coefficients[:, stages.endogenous]
    kept = panel.x.values[:, stages.second.kept]
    names = [str(j) for j in range(kept.shape[1] + resid.shape[1])]
    sizes = np.column_stack([kept, panel.x.values[:, stages.endogenous]])
    estimate = regress(
        panel.y,
        np.column_stack([kept, resid]),
        names,
        weights=panel.weights,
        effects=panel.effects,
        intercept=data.intercept,
        magnitudes=column_norms(sizes, panel.weights),
    )
    estimate.causal = [n for n in names[kept.shape[1] :] if n in estimate.names]
    if not estimate.causal:
        raise IdentificationError(
            f"The instruments predict {listing(estimator.endogenous)} exactly, so 2SLS is "
            "least squares and there is nothing to test."
        )
    return estimate
