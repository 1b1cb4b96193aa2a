"""GMM over units, iterated by statsmodels' ``GMM.fititer``."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

from ..linalg.groups import Groups
from ..linalg.least_squares import column_norms, inverse_root
from ..support.types import Array
from .gmm_steps import Linearised, MomentCovariance, Weights

METHODS = ("two-step", "iterated", "cue")

_UPDATES = 200
#: Steps that are still taken once the objective no longer falls beyond rounding.
_STALLS = 8
_BLOCK = 2_000
#: Iteration ends when the standardised moments change by less than this, squared.
_TOLERANCE = 1e-18


class Solved(NamedTuple):
    """A GMM estimate.

    Attributes
    ----------
    params, moments : ndarray
        The estimate, and each unit's unweighted moments at it.
    linear : Linearised
        The moments' derivative there, with the covariance that weighted them.
    j, df
        Hansen's J and its degrees of freedom; `j` is None if the clusters are too few.
    converged : bool
        Whether the tolerance was met.
    leverage : ndarray or None
        If clusters formed the weight matrix, that of each unit's cluster in it.
    """

    params: Array
    moments: Array
    linear: Linearised
    j: float | None
    df: int
    converged: bool
    leverage: Array | None

    @property
    def by_cluster(self) -> bool:
        """Whether clusters formed the weight matrix."""
        return self.leverage is not None


def as_in_covariance(values: Array, shares: Array, clusters: Groups | None) -> Array:
    """Return what a unit's moments are multiplied by in their covariance with `values`.

    That is its own centred value, or with clusters the scaled sum of its cluster's.
    """
    values = values - shares @ values
    if clusters is None:
        return values
    return clusters.size * clusters.sum(values, shares)[clusters.codes]


class UnitGMM(GMM):
    """statsmodels' GMM, with exact derivatives, clusters and sampling weights.

    `solve` runs the stock ``fititer``. Three of its steps are replaced: BFGS, which
    stalls on badly scaled moments, by Gauss-Newton; numerical derivatives by analytic
    ones; and the weight matrix by one that centres each moment and sums within clusters.

    Parameters
    ----------
    moments : callable
        Maps the parameters to the unweighted moments, units by conditions. No
        condition may be a combination of the others at all parameter values.
    jacobian : callable
        Maps them to the derivative of the weighted mean moment, conditions by
        parameters. Continuous updating also passes a weight for each unit, and
        expects the derivative of the sum under those weights.
    unit_weights : ndarray
        Each unit's sampling weight.
    clusters : Groups, optional
        The units grouped by cluster, if not one each.
    mean : callable, optional
        A faster way to the weighted mean moment.
    free : int
        How many of the last conditions define the last parameters, one each. Such a
        parameter enters linearly, and in no earlier condition. The estimate does not
        depend on these conditions' own covariance, which may therefore be singular.
    noise : float
        The variance at which a condition counts as fitted exactly. It then binds,
        where a generalised inverse would discard it.

    Attributes
    ----------
    weighting_clusters : Groups or None
        The clusters of the weight matrix: `clusters`, unless they are too few.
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
        free: int = 0,
        noise: float = 0.0,
    ) -> None:
        super().__init__(unit_weights, None, None, hasconst=False)
        self._moments, self._jacobian, self._mean = moments, jacobian, mean
        self._free, self._noise = free, noise
        self._floor: Array | None = None
        self._recent: tuple[Array, Array] | None = None
        self._advance: Callable[[], object] = lambda: None
        self.shares = unit_weights / unit_weights.sum()
        self.clusters = self.weighting_clusters = clusters
        self.converged = True

    # The steps of statsmodels' loop

    def momcond(self, params: Array) -> Array:
        """Return each unit's moments. The last set is remembered."""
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
        self, moms: Array, *_: object, **__: object
    ) -> MomentCovariance:
        """Return the covariance of the centred moments, whose inverse weights them.

        A unit of weight 2 counts as two units, in one cluster if there are clusters.
        """
        bound = moms.shape[1] - self._free
        return MomentCovariance(partial(self._floored, moms, bound), bound)

    def fitgmm(self, start: Array, weights: Weights | Array, **_: object) -> Array:
        """Minimise the objective under a fixed weight matrix."""
        if not isinstance(weights, Weights):
            bound = len(weights) - self._free
            weights = Weights(MomentCovariance(partial(np.linalg.inv, weights), bound))
        fixed = weights.covariance
        params = self._minimise(
            start, lambda _: fixed, lambda at, _: self.gradient_momcond(at)
        )
        self._terms = self._contrasted(start)
        self._settled = not fixed.bound or (
            self._linear.moved(params - start, params, free=True) <= _TOLERANCE
        )
        # The loop's own test is in the parameters' units. Ours decides it instead.
        self.epsilon_iter = np.inf if self._settled or not self.converged else 0.0
        return params

    def fitgmm_cu(self, start: Array, **_: object) -> Array:
        """Minimise the objective whose weight matrix moves with the parameters."""
        return self._minimise(
            start,
            lambda at: self.calc_weightmatrix(self.momcond(at)),
            lambda at, covariance: self._jacobian(at, self._tilted(at, covariance)),
        )

    # Estimates

    def solve(
        self,
        first: Array,
        method: str = "two-step",
        advance: Callable[[], object] = lambda: None,
    ) -> Solved:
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
        params, _ = self.fititer(
            first,
            maxiter=_UPDATES if method == "iterated" else 1,
            start_invweights=self.calc_weightmatrix(self.momcond(first)),
        )
        self.converged &= self._settled or method != "iterated"
        if method == "cue":
            params = self.fitgmm_cu(params)
            self._terms = self._contrasted(params)
        linear, moms = self._linear, self.momcond(params)
        j, df = self._j(params, linear.contrasts)
        leverage = self._leverage()
        if method == "cue":
            linear = Linearised(self._jacobian(params), self.calc_weightmatrix(moms))
        self._recent = None
        return Solved(
            params,
            moms,
            linear,
            j,
            df,
            self.converged,
            leverage,
        )

    def _tilted(self, params: Array, covariance: MomentCovariance) -> Array:
        """Return the units' weights for the Jacobian D of continuous updating.

        D is G less the part that is correlated with the moments, and the objective
        has gradient 2 D'S^-1 g.
        """
        direction = covariance.weigh(self.momcond_mean(params))
        tilts = self.momcond(params)[:, : covariance.bound] @ direction
        tilts = as_in_covariance(tilts, self.shares, self.weighting_clusters)
        return self.shares * (1 - tilts + self.shares @ tilts)

    def _minimise(
        self,
        start: Array,
        covariance_at: Callable[[Array], MomentCovariance],
        slope_at: Callable[[Array, MomentCovariance], Array],
    ) -> Array:
        """Take Gauss-Newton steps, and then solve the free conditions.

        Plain steps converge slowly where the minimum is not zero, so each is first
        tried with a secant correction, then as it is, and then halved until the
        objective falls.
        """

        def evaluate(at: Array) -> tuple[float, Array, MomentCovariance]:
            mean, covariance = self.momcond_mean(at), covariance_at(at)
            gap = covariance.whiten(mean) if covariance.bound else mean[:0]
            return float(gap @ gap), mean, covariance

        params, last, stalls = np.array(start, dtype=float), None, 0
        objective, mean, covariance = evaluate(params)
        for taken in range(_UPDATES + 1):
            linear = Linearised(slope_at(params, covariance), covariance)
            step = linear.step(mean)
            self._advance()
            self.converged = (
                not linear.size
                or stalls > _STALLS
                or linear.moved(step, params) <= _TOLERANCE * (1e-2 + objective)
            )
            if self.converged or taken == _UPDATES:
                break
            trials: Iterable[Array] = (step / 2**k for k in range(40))
            if last is not None:
                ahead, turn = (
                    covariance.whiten(linear.slope[: covariance.bound] @ change)
                    for change in (step, step - last[1])
                )
                if turn.any():
                    share = ahead @ turn / (turn @ turn)
                    secant = step - share * (params + step - sum(last))
                    trials = chain([secant], trials)
            last = params, step
            for trial in trials:
                found = evaluate(params + trial)
                if found[0] <= objective * (1 + 1e-12):  # allow for rounding
                    break
            else:
                self.converged = True  # nothing is lower, to machine precision
                break
            stalls += found[0] > objective * (1 - 1e-12)
            params, (objective, mean, covariance) = params + trial, found
        self._linear = linear
        if not covariance.bound:  # keep a start that is the solution, and its moments
            spread = column_norms(self.momcond(params), self.shares)
            if (mean**2 <= _TOLERANCE * 1e-2 * spread**2).all():
                return params
        return params + linear.completion(mean)

    def _covariance(self, moms: Array, clusters: Groups | None) -> Array:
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

    def _floored(self, moms: Array, bound: int) -> Array:
        """Return the covariance, kept positive definite by a tiny diagonal."""
        if self._floor is None:
            matrix = self._covariance(moms, None)
            self._floor = 1e-12 * matrix.diagonal() + self._noise
            matrix = self._by_cluster_if_enough(moms, matrix, bound)
        else:
            matrix = self._covariance(moms, self.weighting_clusters)
        floor = np.maximum(self._floor, 1e-13 * matrix.diagonal())
        matrix[np.diag_indices_from(matrix)] += floor
        return matrix

    def _by_cluster_if_enough(self, moms: Array, by_unit: Array, bound: int) -> Array:
        """Settle how to weight: clusters that lose rank yield to the units."""
        self.weighting_clusters = None
        if self.clusters is None or self.clusters.size <= bound:
            return by_unit
        by_cluster = self._covariance(moms, self.clusters)
        ranks = [
            inverse_root(s[:bound, :bound]).shape[1] for s in (by_cluster, by_unit)
        ]
        if ranks[0] < ranks[1]:
            return by_unit
        self.weighting_clusters = self.clusters
        return by_cluster

    def _contrasted(self, weighted_at: Array) -> Array:
        """Return each unit's centred contrasts, where the weight matrix was formed."""
        contrasts = self._linear.contrasts
        terms = self.momcond(weighted_at)[:, : len(contrasts)] @ contrasts
        terms -= self.shares @ terms
        return terms

    def _leverage(self) -> Array | None:
        """Return each unit's cluster's share h in the covariance of the contrasts.

        Efficient GMM regresses the moments on these, which shrinks a cluster's
        residual. Leaving it out moves the estimate by its influence over 1 - h.
        """
        if (clusters := self.weighting_clusters) is None:
            return None
        sums = clusters.sum(self._terms, self.shares)
        return clusters.expand(clusters.size * np.sum(sums**2, axis=1))

    def _j(self, params: Array, contrasts: Array) -> tuple[float | None, int]:
        """Test the combinations of the moments that the parameters cannot move.

        With efficient weights this is Hansen's N g'Wg. Unlike that form it stays
        chi-square under sampling weights, and when the weight matrix had to
        ignore the clusters, because it uses the mean moment's sampling covariance.
        """
        (bound, df), units = contrasts.shape, len(self.shares)
        if not df:
            return 0.0, 0
        if (self.clusters.size if self.clusters else units) <= df + 1:
            return None, df
        terms = self._terms * self.shares[:, None]
        terms = terms if self.clusters is None else self.clusters.sum(terms)
        values, vectors = np.linalg.eigh(terms.T @ terms)
        kept = values > 1e-6 / units  # whitened, so about 1 / N or else zero
        gaps = self.momcond_mean(params)[:bound] @ contrasts @ vectors[:, kept]
        return float(np.sum(gaps**2 / values[kept])), int(kept.sum())
