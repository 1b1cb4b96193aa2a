"""Presenting one of our GMM estimates as statsmodels' own ``GMMResults``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMM, GMMResults

from ..panel.data import Panel
from ..support.cautions import caution, warn
from ..support.errors import FewClustersWarning
from ..support.types import Array


@caution(FewClustersWarning)
def too_few_clusters_for_j(restrictions: int) -> str:
    """Hansen's J cannot be computed, because its covariance would be singular."""
    return (
        f"There are too few clusters to test {restrictions} restrictions, so J is NaN. "
        "Use fewer instruments, or smaller clusters."
    )


class ReportedMoments(NamedTuple):
    """The moments of a solved GMM, as functions of the parameters that are reported.

    `moments` and `jacobian` are as in `UnitGMM`, for the units of `panel`. `weights`
    is the weight matrix. `j` and `df` are Hansen's J and its degrees of freedom, and
    `j` is None if there are too few clusters to compute it.
    """

    moments: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    panel: Panel
    weights: Array
    j: float | None = 0.0
    df: int = 0


class ClusterGMM(GMM):
    """A GMM with one observation for each cluster of units.

    An observation's moments are the weighted sum of its units' moments, scaled so that
    their plain mean is the weighted mean over units. statsmodels' formulas then allow
    for both the sampling weights and the clusters.
    """

    def __init__(self, system: ReportedMoments, start: Array) -> None:
        clusters, weights = system.panel.unit_clusters, system.panel.unit_weights
        super().__init__(
            np.zeros(clusters.size),
            np.zeros((clusters.size, 1)),
            None,
            k_moms=len(start) + system.df,
            k_params=len(start),
            hasconst=False,
        )
        self._moments, self._jacobian = system.moments, system.jacobian
        self._start, self._clusters = start, clusters
        self._scale = clusters.size * weights / weights.sum()
        self._size = len(system.weights)

    def start_weights(self, inv: bool = True) -> Array:
        """Return the identity matrix, with a row for every condition."""
        return np.eye(self._size)

    def fitstart(self) -> Array:
        """Return our estimate, from which ``fit`` starts."""
        return self._start

    def momcond(self, params: Array) -> Array:
        """Return the moments, clusters by conditions."""
        return self._clusters.sum(self._moments(np.asarray(params)), self._scale)

    def gradient_momcond(self, params: Array, *_: object, **__: object) -> Array:
        """Return the analytic derivative of the mean moment."""
        return self._jacobian(np.asarray(params))

    def calc_weightmatrix(self, moms: Array, *args: object, **kw: object) -> Array:
        """Centre each moment at its own mean, since statsmodels subtracts one grand mean."""
        return super().calc_weightmatrix(moms - moms.mean(axis=0), *args, **kw)


class ClusterGMMResults(GMMResults):
    """statsmodels' results, with a J that is set rather than computed as N q.

    The two agree without sampling weights, if the clusters formed the weight matrix.
    """

    jval = 0.0


def gmm_results(system: ReportedMoments, params: pd.Series, cov: Array) -> GMMResults:
    """Return statsmodels' GMM results with the given estimate, covariance and J."""
    model = ClusterGMM(system, params.to_numpy(copy=True))
    model.data.ynames, model.data.xnames = system.panel.outcome, list(params.index)
    results = ClusterGMMResults(
        model=model,
        params=params.to_numpy(copy=True),
        weights=system.weights,
        wargs=(),
        options_other={
            "weights_method": "cov",
            "has_optimal_weights": False,
            "optim_method": "gauss-newton",
        },
        optim_args={},
    )
    results.cov_params_default = cov.copy()
    if system.j is None:
        warn(too_few_clusters_for_j(system.df))
    results.jval = np.nan if system.j is None else system.j
    return results
