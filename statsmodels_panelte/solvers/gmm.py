"""Efficient GMM with one observation for each unit, as a subclass of statsmodels' GMM."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMM

from ..linalg.least_squares import column_norms, inverse_root
from ..support.errors import IdentificationError
from ..support.types import Array
from .gmm_algebra import LinearisedMoments, MomentCovariance
from .gmm_minimiser import TOLERANCE, GaussNewton
from .gmm_sums import MomentProducts, Projection

#: The search has diverged if the moments' spread has grown by this factor.
_DIVERGED = 1e6
METHODS = ("two-step", "iterated", "cue")

#: Iterated GMM gives up after this many updates of the weight matrix.
_MAX_UPDATES = 200
#: It always makes this many, as statsmodels' loop does.
_MIN_UPDATES = 4


class GMMSolution(NamedTuple):
    """A GMM estimate, with what its covariance and its J test need.

    Attributes
    ----------
    params : ndarray
        The estimate.
    linear : LinearisedMoments
        The moments' Jacobian at the estimate, with the covariance that weighted them.
    j : float or None
        Hansen's J, or None if the clusters are too few to compute it.
    df : int
        The degrees of freedom of J.
    converged : bool
        Whether the tolerance was met.
    leverage : Series or None
        Each cluster's leverage in the weight matrix. None if that is not clustered.
    """

    params: Array
    linear: LinearisedMoments
    j: float | None
    df: int
    converged: bool
    leverage: pd.Series | None

    @property
    def by_cluster(self) -> bool:
        """Whether the weight matrix is clustered."""
        return self.leverage is not None


def _clustered(moms: MomentProducts) -> Array:
    """Return the number of clusters times the cross-product of their sums."""
    sums = np.asarray(moms.by_cluster)
    return len(sums) * (sums.T @ sums)


class UnitGMM(GMM):
    """statsmodels' GMM, with exact derivatives, clusters and sampling weights.

    `solve` enters through ``fititer``. These methods of statsmodels are overridden:

    - ``fitgmm`` and ``fitgmm_cu`` take Gauss-Newton steps, because BFGS can stop at
      the starting values when the moments are badly scaled.
    - ``gradient_momcond`` is analytic instead of numerical.
    - ``calc_weightmatrix`` centres each moment at its own mean, and allows for
      sampling weights and clusters.
    - ``fititer`` factors the moments' covariance instead of taking a pseudo-inverse.

    Parameters
    ----------
    moments : callable
        Maps the parameters to the `MomentProducts` of all units, which takes one pass
        over them. No condition may be a linear combination of the others at all values
        of the parameters. If every condition is exactly identifying, there is no weight
        matrix, and it returns the moments themselves, with a row for each unit.
    jacobian : callable
        Maps the parameters to the derivative of the weighted mean moment, with a row
        for each condition. Continuous updating also passes a `Projection`, and expects
        the derivative of the moments' sum under its `weights`.
    unit_weights : ndarray, optional
        Each unit's sampling weight, if `moments` has a row for each unit.
    mean : callable, optional
        Maps the parameters to the weighted mean moment. Without `unit_weights` it is
        required.
    n_exact : int
        The number of exactly identifying conditions, which come last. Each defines one
        of the last parameters, which enters it linearly and enters no earlier
        condition. These conditions need no weights, so their covariance may be
        singular. The others are called the weighted conditions.
    variance_floor : float
        A small variance that is added to each condition's. A condition that holds
        exactly in every unit then gets a very large weight, whereas a generalised
        inverse would give it none.

    Attributes
    ----------
    by_cluster : bool
        Whether the weight matrix is clustered. It is not if the clusters are too few.
    converged : bool
        Whether the last estimate met its tolerance.
    """

    def __init__(
        self,
        moments: Callable[[Array], Any],
        jacobian: Callable[..., Array],
        unit_weights: Array | None = None,
        *,
        mean: Callable[[Array], Array] | None = None,
        n_exact: int = 0,
        variance_floor: float = 0.0,
    ) -> None:
        weights = np.zeros(0) if unit_weights is None else unit_weights
        super().__init__(weights, None, None, hasconst=False)
        self._moments, self._jacobian, self._mean = moments, jacobian, mean
        self._n_exact, self._variance_floor = n_exact, variance_floor
        self._floor: Array | None = None
        self._recent: tuple[Array, Any] | None = None
        self._advance: Callable[[], object] = lambda: None
        self.shares = weights / weights.sum()
        self.by_cluster, self.converged = False, True

    # The methods of statsmodels' GMM that are overridden

    def momcond(self, params: Array) -> Any:
        """Return what `moments` does. Its value at the latest parameters is cached."""
        if self._recent is None or not np.array_equal(self._recent[0], params):
            self._recent = None  # free the old set first
            self._recent = np.array(params), self._moments(params)
        return self._recent[1]

    def momcond_mean(self, params: Array) -> Array:
        """Return the weighted mean of the moments."""
        return self._mean(params) if self._mean else self.shares @ self.momcond(params)

    def gradient_momcond(self, params: Array, *_: object, **__: object) -> Array:
        """Return the analytic derivative of the mean moment."""
        return self._jacobian(params)

    def calc_weightmatrix(
        self, moms: MomentProducts, *_: object, **__: object
    ) -> Array:
        """Return S, the covariance of the moments, whose inverse is the weight matrix.

        With weights s_i that sum to one, and g the weighted mean of the moments g_i::

            S = sum_i s_i (g_i - g) (g_i - g)'

        With C clusters, s_i (g_i - g) is first summed within each cluster, and S is C
        times the cross-product of those sums. A unit of weight 2 therefore counts as
        two units, which lie in the same cluster.
        """
        if self._floor is None:
            self._floor = 1e-12 * moms.by_unit.diagonal() + self._variance_floor
            self.by_cluster = self._has_enough_clusters(moms)
        matrix = _clustered(moms) if self.by_cluster else moms.by_unit.copy()
        # A tiny diagonal keeps S positive definite when a condition is fitted exactly.
        floor = np.maximum(self._floor, 1e-13 * matrix.diagonal())
        matrix[np.diag_indices_from(matrix)] += floor
        return matrix

    def fititer(
        self, start: Array, maxiter: int = 2, start_invweights: Array | None = None
    ) -> tuple[Array, MomentCovariance]:
        """Alternate between estimating the parameters and updating the weight matrix.

        This is statsmodels' loop with two changes. S is factored, where statsmodels
        takes its pseudo-inverse, which loses the conditions of small scale and is the
        slowest step on a long panel. And convergence is judged by the change in the
        standardised moments, so that it does not depend on the parameters' units.

        The first S is `start_invweights`, or by default the moments' covariance at
        `start`. Returns the estimate, and the S under which it was found.
        """
        params = start
        for update in range(1, maxiter + 1):
            if update == 1 and start_invweights is not None:
                given = partial(np.array, start_invweights)
                covariance = self._factored(given, len(start_invweights))
            else:
                covariance = self._covariance_at(params)
            params = self.fitgmm(params, covariance)
            if update >= _MIN_UPDATES and (self._settled or not self.converged):
                break
        return params, covariance

    def fitgmm(
        self, start: Array, weights: MomentCovariance | Array, **_: object
    ) -> Array:
        """Minimise g' W g for a fixed W, which is given as an array or as S = W^-1."""
        if isinstance(weights, MomentCovariance):
            fixed = weights
        else:
            fixed = self._factored(partial(np.linalg.inv, weights), len(weights))
        params = self._minimise(
            start, lambda _: fixed, lambda at, _: self.gradient_momcond(at)
        )
        self._weighted_at = start
        self._settled = not fixed.n_weighted or (
            self._linear.squared_change(params - start, params, all_conditions=True)
            <= TOLERANCE
        )
        return params

    def fitgmm_cu(self, start: Array, **_: object) -> Array:
        """Minimise g(theta)' S(theta)^-1 g(theta), the continuously updated objective.

        Its gradient is 2 D'S^-1 g, where D is G less its regression on the moments.
        The objective levels off as the parameters go to infinity, since S grows with them.
        A search that goes that way would seem to converge, so it is stopped.
        """
        spreads: list[float] = []

        def jacobian(at: Array, covariance: MomentCovariance) -> Array:
            spreads.append(covariance.std.max())
            if not spreads[-1] <= _DIVERGED * spreads[0]:
                raise IdentificationError(
                    "The objective keeps falling as the parameters grow without bound."
                )
            projection = self.projection(at, covariance.weigh(self.momcond_mean(at)))
            return self._jacobian(at) - self._jacobian(at, projection)

        self._weighted_at = self._minimise(start, self._covariance_at, jacobian)
        return self._weighted_at

    # The estimate and its statistics

    def solve(
        self,
        first: Array,
        method: str = "two-step",
        advance: Callable[[], object] = lambda: None,
    ) -> GMMSolution:
        """Go on from a consistent first-step estimate to an efficient one.

        Parameters
        ----------
        first : ndarray
            The first step. If it is equivariant to the units of measurement, as
            2SLS is, then so is the result.
        method : {"two-step", "iterated", "cue"}
            Update the weight matrix once, until it settles, or continuously.
        advance : callable, optional
            Called after each step, for a progress bar.
        """
        self._floor, self._advance = None, advance
        params, _ = self.fititer(first, _MAX_UPDATES if method == "iterated" else 1)
        self.converged &= self._settled or method != "iterated"
        if method == "cue":
            params = self.fitgmm_cu(params)
        linear = self._linear
        j, df = self._j(params, linear.contrasts)
        leverage = self._leverage(linear.contrasts)
        if method == "cue":
            linear = LinearisedMoments(
                self._jacobian(params), self._covariance_at(params)
            )
        return GMMSolution(params, linear, j, df, self.converged, leverage)

    def projection(self, params: Array, multipliers: Array) -> Projection:
        """Return the `Projection` of the moments at `params` on these multipliers."""
        mean = self.momcond_mean(params)
        if not self.by_cluster:
            return Projection(mean, multipliers)
        moms = self.momcond(params)
        sums = moms.by_cluster.iloc[:, : len(multipliers)]
        values = len(sums) * (sums @ multipliers)
        return Projection(mean, multipliers, values, values @ moms.cluster_shares)

    def _factored(self, compute: Callable[[], Array], size: int) -> MomentCovariance:
        """Wrap a function that computes S, for `size` conditions."""
        return MomentCovariance(compute, size - self._n_exact)

    def _covariance_at(self, params: Array) -> MomentCovariance:
        """Return S at these parameters. An exactly identified fit never computes it."""
        moms = self.momcond(params)
        size = len(moms.by_unit) if isinstance(moms, MomentProducts) else moms.shape[1]
        return self._factored(partial(self.calc_weightmatrix, moms), size)

    def _minimise(
        self,
        start: Array,
        covariance_at: Callable[[Array], MomentCovariance],
        jacobian_at: Callable[[Array, MomentCovariance], Array],
    ) -> Array:
        """Minimise the objective, and then solve the exactly identifying conditions."""
        search = GaussNewton(
            self.momcond_mean, covariance_at, jacobian_at, self._advance
        )
        point, self._linear, self.converged = search.minimise(start)
        params, mean, covariance = point.params, point.mean, point.covariance
        if (
            not covariance.n_weighted
        ):  # a start that solves the conditions is kept as it is
            std = column_norms(self.momcond(params), self.shares)
            if (mean**2 <= TOLERANCE * 1e-2 * std**2).all():
                return params
        return params + self._linear.exact_step(mean)

    def _has_enough_clusters(self, moms: MomentProducts) -> bool:
        """Tell whether there are clusters, and S has as high a rank by them as by unit."""
        n_weighted = len(moms.by_unit) - self._n_exact
        if moms.by_cluster is None or len(moms.by_cluster) <= n_weighted:
            return False
        by_cluster, by_unit = (
            inverse_root(s[:n_weighted, :n_weighted]).shape[1]
            for s in (_clustered(moms), moms.by_unit)
        )
        return by_cluster >= by_unit

    def _leverage(self, contrasts: Array) -> pd.Series | None:
        """Return the leverage h of each cluster in the weight matrix.

        Efficient GMM regresses the moments on the overidentifying restrictions, and h
        is a cluster's leverage in that regression. As in least squares, leaving the
        cluster out moves the estimate by its influence divided by 1 - h.
        """
        if not self.by_cluster:
            return None
        sums = self.momcond(self._weighted_at).by_cluster
        restrictions = sums.to_numpy()[:, : len(contrasts)] @ contrasts
        return pd.Series(len(sums) * np.sum(restrictions**2, axis=1), sums.index)

    def _j(self, params: Array, contrasts: Array) -> tuple[float | None, int]:
        """Return Hansen's J and its degrees of freedom.

        ::

            J = (N'g)' Var(N'g)^-1 (N'g)

        where N'g holds the overidentifying restrictions. With efficient weights this
        equals the usual n g'Wg. Unlike that form, it remains chi-square under sampling
        weights, and when the weight matrix had to ignore the clusters.
        """
        n_weighted, df = contrasts.shape
        if not df:
            return 0.0, 0
        moms = self.momcond(self._weighted_at)
        units, rows = moms.units, moms.terms or moms.by_cluster
        if rows is None or (units if moms.terms else len(rows)) <= df + 1:
            return None, df
        terms = np.asarray(rows.values)[:, :n_weighted] @ contrasts
        values, vectors = np.linalg.eigh(terms.T @ terms)
        kept = values > 1e-6 / units  # each is about 1 / N, or else zero
        means = self.momcond_mean(params)[:n_weighted] @ contrasts @ vectors[:, kept]
        return float(np.sum(means**2 / values[kept])), int(kept.sum())
