"""Efficient GMM with one observation for each unit, as a subclass of statsmodels' GMM."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

from ..linalg.groups import Groups
from ..linalg.least_squares import column_norms, inverse_root
from ..support.types import Array
from .gmm_algebra import LinearisedMoments, MomentCovariance
from .gmm_minimiser import TOLERANCE, GaussNewton

METHODS = ("two-step", "iterated", "cue")

#: Iterated GMM gives up after this many updates of the weight matrix.
_MAX_UPDATES = 200
#: It always makes this many, as statsmodels' loop does.
_MIN_UPDATES = 4
#: The moments are centred this many units at a time, so that they are not all copied.
_BLOCK = 2_000


class GMMSolution(NamedTuple):
    """A GMM estimate, with what its covariance and its J test need.

    Attributes
    ----------
    params : ndarray
        The estimate.
    moments : ndarray
        Each unit's moments at the estimate, before the sampling weights.
    linear : LinearisedMoments
        The moments' Jacobian at the estimate, with the covariance that weighted them.
    j : float or None
        Hansen's J, or None if the clusters are too few to compute it.
    df : int
        The degrees of freedom of J.
    converged : bool
        Whether the tolerance was met.
    leverage : ndarray or None
        For each unit, the leverage of its cluster in the weight matrix. None if the
        weight matrix is not clustered.
    """

    params: Array
    moments: Array
    linear: LinearisedMoments
    j: float | None
    df: int
    converged: bool
    leverage: Array | None

    @property
    def by_cluster(self) -> bool:
        """Whether the weight matrix is clustered."""
        return self.leverage is not None


def covariance_multipliers(
    values: Array, shares: Array, clusters: Groups | None
) -> Array:
    """Return the v_i for which sum_i shares_i g_i v_i is the covariance of g and `values`.

    Without clusters, v_i is the unit's centred value. With clusters it is the weighted
    sum of the centred values in the unit's cluster, times the number of clusters.
    """
    values = values - shares @ values
    if clusters is None:
        return values
    return clusters.size * clusters.sum(values, shares)[clusters.codes]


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
        Maps the parameters to the unweighted moments, with a row for each unit and a
        column for each condition. No condition may be a linear combination of the
        others at all values of the parameters.
    jacobian : callable
        Maps the parameters to the derivative of the weighted mean moment, with a row
        for each condition. Continuous updating also passes a weight for each unit, and
        expects the derivative of the sum under those weights.
    unit_weights : ndarray
        Each unit's sampling weight.
    clusters : Groups, optional
        The cluster of each unit. By default each unit is a cluster of its own.
    mean : callable, optional
        Computes the weighted mean moment faster than by averaging `moments`.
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
    shares : ndarray
        The sampling weights, scaled to sum to one.
    weighting_clusters : Groups or None
        The clusters of the weight matrix. They are `clusters`, unless those are too few.
    converged : bool
        Whether the last estimate met its tolerance.
    """

    def __init__(
        self,
        moments: Callable[[Array], Array],
        jacobian: Callable[..., Array],
        unit_weights: Array,
        clusters: Groups | None = None,
        *,
        mean: Callable[[Array], Array] | None = None,
        n_exact: int = 0,
        variance_floor: float = 0.0,
    ) -> None:
        super().__init__(unit_weights, None, None, hasconst=False)
        self._moments, self._jacobian, self._mean = moments, jacobian, mean
        self._n_exact, self._variance_floor = n_exact, variance_floor
        self._floor: Array | None = None
        self._recent: tuple[Array, Array] | None = None
        self._advance: Callable[[], object] = lambda: None
        self.shares = unit_weights / unit_weights.sum()
        self.clusters = self.weighting_clusters = clusters
        self.converged = True

    # The methods of statsmodels' GMM that are overridden

    def momcond(self, params: Array) -> Array:
        """Return each unit's moments. Those at the latest parameters are cached."""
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

    def calc_weightmatrix(self, moms: Array, *_: object, **__: object) -> Array:
        """Return S, the covariance of the moments, whose inverse is the weight matrix.

        With weights s_i that sum to one, and g the weighted mean of the moments g_i::

            S = sum_i s_i (g_i - g) (g_i - g)'

        With C clusters, s_i (g_i - g) is first summed within each cluster, and S is C
        times the cross-product of those sums. A unit of weight 2 therefore counts as
        two units, which lie in the same cluster.
        """
        if self._floor is None:
            matrix = self._covariance(moms, None)
            self._floor = 1e-12 * matrix.diagonal() + self._variance_floor
            matrix = self._by_cluster_if_enough(moms, matrix)
        else:
            matrix = self._covariance(moms, self.weighting_clusters)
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
                covariance = self._factored(
                    partial(np.array, start_invweights), start_invweights
                )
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
            fixed = self._factored(partial(np.linalg.inv, weights), weights)
        params = self._minimise(
            start, lambda _: fixed, lambda at, _: self.gradient_momcond(at)
        )
        self._restrictions = self._restrictions_at(start)
        self._settled = not fixed.n_weighted or (
            self._linear.squared_change(params - start, params, all_conditions=True)
            <= TOLERANCE
        )
        return params

    def fitgmm_cu(self, start: Array, **_: object) -> Array:
        """Minimise g(theta)' S(theta)^-1 g(theta), the continuously updated objective."""
        return self._minimise(
            start,
            self._covariance_at,
            lambda at, covariance: self._jacobian(
                at, self._cue_weights(at, covariance)
            ),
        )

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
            self._restrictions = self._restrictions_at(params)
        linear, moms = self._linear, self.momcond(params)
        j, df = self._j(params, linear.contrasts)
        leverage = self._leverage()
        if method == "cue":
            linear = LinearisedMoments(
                self._jacobian(params), self._covariance_at(params)
            )
        self._recent = None
        return GMMSolution(params, moms, linear, j, df, self.converged, leverage)

    def _factored(self, compute: Callable[[], Array], like: Array) -> MomentCovariance:
        """Wrap a function that computes S. `like` has a column for each condition."""
        return MomentCovariance(compute, like.shape[1] - self._n_exact)

    def _covariance_at(self, params: Array) -> MomentCovariance:
        """Return S at these parameters. An exactly identified fit never computes it."""
        moms = self.momcond(params)
        return self._factored(partial(self.calc_weightmatrix, moms), moms)

    def _cue_weights(self, params: Array, covariance: MomentCovariance) -> Array:
        """Return the units' weights in the Jacobian D of the continuously updated objective.

        D is G less its regression on the moments, and the objective has gradient
        2 D'S^-1 g. D is the sum of the units' Jacobians under these weights.
        """
        direction = covariance.weigh(self.momcond_mean(params))
        projections = self.momcond(params)[:, : covariance.n_weighted] @ direction
        projections = covariance_multipliers(
            projections, self.shares, self.weighting_clusters
        )
        return self.shares * (1 - projections + self.shares @ projections)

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

    def _covariance(self, moms: Array, clusters: Groups | None) -> Array:
        """Return S as in `calc_weightmatrix`, for the given clusters or for none."""
        mean = self.shares @ moms
        if clusters is not None:
            sums = clusters.sum(moms, self.shares)
            sums -= np.outer(clusters.sum(self.shares), mean)
            return clusters.size * (sums.T @ sums)
        total = np.zeros((len(mean), len(mean)))
        for start in range(0, len(moms), _BLOCK):
            rows = slice(start, start + _BLOCK)
            centred = moms[rows] - mean
            centred *= np.sqrt(self.shares[rows, None])
            total += centred.T @ centred
        return total

    def _by_cluster_if_enough(self, moms: Array, by_unit: Array) -> Array:
        """Return the clustered S, or S by unit if the clustered one has a lower rank.

        The choice is made once, and is kept in `weighting_clusters`.
        """
        self.weighting_clusters, n_weighted = None, moms.shape[1] - self._n_exact
        if self.clusters is None or self.clusters.size <= n_weighted:
            return by_unit
        by_cluster = self._covariance(moms, self.clusters)
        ranks = [
            inverse_root(s[:n_weighted, :n_weighted]).shape[1]
            for s in (by_cluster, by_unit)
        ]
        if ranks[0] < ranks[1]:
            return by_unit
        self.weighting_clusters = self.clusters
        return by_cluster

    def _restrictions_at(self, weighted_at: Array) -> Array:
        """Return N'(g_i - g) for each unit, at the parameters where S was computed.

        The columns of N are the overidentifying restrictions: see `LinearisedMoments`.
        """
        contrasts = self._linear.contrasts
        terms = self.momcond(weighted_at)[:, : len(contrasts)] @ contrasts
        terms -= self.shares @ terms
        return terms

    def _leverage(self) -> Array | None:
        """Return, for each unit, the leverage h of its cluster in the weight matrix.

        Efficient GMM regresses the moments on the overidentifying restrictions, and h
        is a cluster's leverage in that regression. As in least squares, leaving the
        cluster out moves the estimate by its influence divided by 1 - h.
        """
        if (clusters := self.weighting_clusters) is None:
            return None
        sums = clusters.sum(self._restrictions, self.shares)
        return clusters.expand(clusters.size * np.sum(sums**2, axis=1))

    def _j(self, params: Array, contrasts: Array) -> tuple[float | None, int]:
        """Return Hansen's J and its degrees of freedom.

        ::

            J = (N'g)' Var(N'g)^-1 (N'g)

        where N'g holds the overidentifying restrictions. With efficient weights this
        equals the usual n g'Wg. Unlike that form, it remains chi-square under sampling
        weights, and when the weight matrix had to ignore the clusters.
        """
        (n_weighted, df), units = contrasts.shape, len(self.shares)
        if not df:
            return 0.0, 0
        if (self.clusters.size if self.clusters else units) <= df + 1:
            return None, df
        terms = self._restrictions * self.shares[:, None]
        terms = terms if self.clusters is None else self.clusters.sum(terms)
        values, vectors = np.linalg.eigh(terms.T @ terms)
        kept = values > 1e-6 / units  # each is about 1 / N, or else zero
        means = self.momcond_mean(params)[:n_weighted] @ contrasts @ vectors[:, kept]
        return float(np.sum(means**2 / values[kept])), int(kept.sum())
