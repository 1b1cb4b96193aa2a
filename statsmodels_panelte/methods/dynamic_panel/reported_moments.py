"""The moments as functions of the reported parameters, for statsmodels' GMM results."""

import numpy as np
from scipy import linalg

from ...solvers.gmm_results import ReportedMoments
from ...support.types import Array
from .solution import DynamicSolution
from .specification_tests import Statistic


def reported_moments(
    solution: DynamicSolution, reported: int, hansen: Statistic
) -> ReportedMoments:
    """Concentrate out the period effects, which follow the `reported` parameters.

    The moments are scaled by the root of the weight matrix, and those combinations are
    kept on which the period effects have no bearing.
    """
    gmm, equations, step = solution.gmm, solution.equations, solution.step
    to_basis = np.linalg.inv(equations.basis)
    estimates = equations.origin + equations.basis @ step.params
    half = np.linalg.cholesky((step.weights + step.weights.T) / 2)
    slopes = gmm.gradient_momcond(step.params) @ to_basis
    if len(estimates) > reported:
        half = half @ linalg.null_space(slopes[:, reported:].T @ half)

    def moments(params: Array) -> Array:
        change = to_basis[:, :reported] @ (params - estimates[:reported])
        return gmm.momcond(step.params + change) @ half

    df = half.shape[1] - reported
    return ReportedMoments(
        moments,
        lambda _: half.T @ slopes[:, :reported],
        solution.panel,
        gmm.unit_weights.sum() * np.eye(half.shape[1]),
        hansen.value if not hansen.obstacle else None if df else 0.0,
        df,
    )
