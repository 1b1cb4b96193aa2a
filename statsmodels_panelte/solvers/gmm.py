"""GMM over units, on statsmodels' GMM class."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

from ..linalg.groups import Groups
from ..linalg.least_squares import Solution, inverse_root, least_squares
from ..support.errors import IdentificationError
from ..support.types import Array

METHODS = ("two-step", "iterated", "cue")

_UPDATES = 200
#: Steps that are still taken once the objective no longer falls beyond rounding.
_STALLS = 8
_BLOCK = 2_000
#: Iteration ends when the whitened moments change by less than this, squared.
_TOLERANCE = 1e-18


class Sandwich(NamedTuple):
    """Each unit's weighted moments, and the matrix that maps them to influence."""

    scores: Array
    bread: Array


class Efficient(NamedTuple):
    """An efficient GMM estimate, its weight matrix, and Hansen's J.

    `j` is None if there are too few clusters to compute it.
    """

    params: Array
    weights: Array
    j: float | None
    df: int


class UnitGMM(GMM):
    """statsmodels' GMM, with exact derivatives, clusters and sampling weights.

    Three stock steps are replaced: BFGS, which stalls on badly scaled moments,
    by Gauss-Newton; numerical derivatives by analytic ones; and the weight
    matrix by one that centres each moment and sums within clusters.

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
        mean: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(unit_weights, None, None)
        self._moments, self._jacobian, self._mean = moments, jacobian, mean
        self._floor: Array | float = 0.0
        self.shares = unit_weights / unit_weights.sum()
        self.clusters = self.weighting_clusters = clusters
        self.converged = True

    # The steps that statsmodels' own loop calls

    def momcond(self, params: Array) -> Array:
        """Return each unit's moments."""
        return self._moments(params)

    def momcond_mean(self, params: Array) -> Array:
        """Return the weighted mean of the moments."""
        return self._mean(params) if self._mean else self.shares @ self.momcond(params)

    def gradient_momcond(self, params: Array, *_: object, **__: object) -> Array:
        """Return the analytic derivative of the mean moment."""
        return self._jacobian(params)

    def calc_weightmatrix(self, moms: Array, *_: object, **__: object) -> Array:
        """Return the covariance of the centred moments, whose inverse weights them.

        A unit of weight 2 counts as two units, in one cluster if there are clusters.
        """
        return self._covariance(moms, self.weighting_clusters)

    def fitgmm(self, start: Array, weights: Array, **_: object) -> Array:
        """Minimise the objective under a fixed weight matrix."""
        return self._minimise(start, weight_root(weights))

    def fitgmm_cu(self, start: Array, **_: object) -> Array:
        """Minimise the objective whose weight matrix moves with the parameters."""

        def whitened(params: Array) -> tuple[Array, Callable[[], Array]]:
            moms = self.momcond(params)
            root = self._root(self.calc_weightmatrix(moms))
            return (
                self.shares @ moms @ root,
                lambda: root.T @ self._updated_jacobian(params, moms, root @ root.T),
            )

        params, self.converged = gauss_newton(start, whitened)
        return params

    # Efficient estimates

    def efficient(
        self, first: Array, method: str, free: int = 0, noise: float = 0.0
    ) -> Efficient:
        """Go on from a consistent first-step estimate to an efficient one.

        Parameters
        ----------
        first : ndarray
            The first step. If it is equivariant to the units of measurement, as
            2SLS is, then so is the result.
        method : {"two-step", "iterated", "cue"}
            Update the weight matrix once, until it settles, or continuously.
        free : int
            How many of the last conditions each define a parameter that enters
            no other. The estimate does not depend on their own covariance, which
            may therefore be singular.
        noise : float
            The variance at which a condition counts as fitted exactly. It then
            binds, where a generalised inverse would discard it.
        """
        moms = self.momcond(first)
        covariance = self._first_covariance(moms, free, noise)
        root = self._root(covariance)
        params = self._minimise(first, root)
        if method == "iterated":
            for _update in range(_UPDATES):
                moms, previous = self.momcond(params), params
                root = self._root(self.calc_weightmatrix(moms))
                params = self._minimise(previous, root)
                slope = root.T @ self.gradient_momcond(params)
                settled = is_negligible(slope, params - previous, params, _TOLERANCE)
                if settled or not self.converged:
                    break
            else:
                self.converged = False
        slope = self.gradient_momcond(params)
        if method == "cue":
            params = self.fitgmm_cu(params)
            moms = self.momcond(params)
            root = self._root(self.calc_weightmatrix(moms))
            slope = self._updated_jacobian(params, moms, root @ root.T)
        return Efficient(params, root @ root.T, *self._j(params, moms, root, slope))

    def bread(self, params: Array, weights: Array | None = None) -> Array:
        """Return -(G'WG)^-1 G'W. An exactly identified problem needs no `weights`."""
        slope = self.gradient_momcond(params)
        if weights is None:
            norms = np.linalg.norm(slope, axis=1)
            root = np.diag(1 / np.where(norms > 0, norms, 1))
        else:
            root = weight_root(weights)
        whitened = root.T @ slope
        _solved(whitened, np.zeros(len(whitened)))
        scale = np.linalg.norm(whitened, axis=0)
        return -(np.linalg.pinv(whitened / scale) / scale[:, None]) @ root.T

    def sandwich(self, params: Array, weights: Array | None = None) -> Sandwich:
        """Return the scores and the `bread`."""
        bread = self.bread(params, weights)
        return Sandwich(self.momcond(params) * self.shares[:, None], bread)

    def _minimise(self, start: Array, root: Array) -> Array:
        """Do `fitgmm` from the weight matrix's root, which keeps twice the digits."""

        def whitened(params: Array) -> tuple[Array, Callable[[], Array]]:
            gap = self.momcond_mean(params) @ root
            return gap, lambda: root.T @ self.gradient_momcond(params)

        params, self.converged = gauss_newton(start, whitened)
        return params

    def _covariance(self, moms: Array, clusters: Groups | None) -> Array:
        mean = self.shares @ moms
        if clusters is not None:
            sums = clusters.sum(moms, self.shares)
            sums -= np.outer(clusters.sum(self.shares), mean)
            return clusters.size * (sums.T @ sums)
        total = np.zeros((len(mean), len(mean)))
        for start in range(0, len(moms), _BLOCK):
            rows = slice(start, start + _BLOCK)
            centred = (moms[rows] - mean) * np.sqrt(self.shares[rows, None])
            total += centred.T @ centred
        return total

    def _first_covariance(self, moms: Array, free: int, noise: float) -> Array:
        """Return the first covariance, and settle how the later ones are formed.

        Clusters that cannot give the covariance its full rank yield to the units.
        """
        by_unit = self._covariance(moms, None)
        bound = len(by_unit) - free
        variances = by_unit.diagonal()
        self._floor = 1e-12 * variances + noise
        self._floor[bound:] += variances[bound:] + variances.max()
        if self.clusters is None:
            return by_unit
        by_cluster = self._covariance(moms, self.clusters)
        ranks = [
            inverse_root(s[:bound, :bound]).shape[1] for s in (by_cluster, by_unit)
        ]
        enough = self.clusters.size > bound and ranks[0] >= ranks[1]
        self.weighting_clusters = self.clusters if enough else None
        return by_cluster if enough else by_unit

    def _root(self, covariance: Array) -> Array:
        """Return L, with L L' the weight matrix for this covariance."""
        return inverse_root(covariance + self._floor * np.eye(len(covariance)), 1e-15)

    def _updated_jacobian(self, params: Array, moms: Array, weights: Array) -> Array:
        """Return D, for which the continuously updated objective has gradient 2 D'Wg.

        It is the Jacobian less the part that is correlated with the moments.
        """
        mean, clusters = self.shares @ moms, self.weighting_clusters
        direction = weights @ mean
        tilt = moms @ direction - mean @ direction
        if clusters is not None:
            tilt = clusters.size * clusters.expand(clusters.sum(tilt, self.shares))
        return self._jacobian(params, self.shares * (1 - tilt + self.shares @ tilt))

    def _j(
        self, params: Array, moms: Array, root: Array, slope: Array
    ) -> tuple[float | None, int]:
        """Test the combinations of the moments that the parameters cannot move.

        With efficient weights this is Hansen's N g'Wg. Unlike that form it stays
        chi-square under sampling weights, and when the weight matrix had to
        ignore the clusters, because it uses the mean moment's sampling covariance.
        """
        basis = np.linalg.qr(root.T @ slope, mode="complete")[0]
        contrasts = root @ basis[:, len(params) :]
        df = contrasts.shape[1]
        if not df:
            return 0.0, 0
        if (self.clusters.size if self.clusters else len(moms)) <= df + 1:
            return None, df
        terms = moms @ contrasts
        terms -= self.shares @ terms
        terms *= self.shares[:, None]
        terms = terms if self.clusters is None else self.clusters.sum(terms)
        values, vectors = np.linalg.eigh(terms.T @ terms)
        kept = values > 1e-6 / len(moms)  # whitened, so about 1 / N or else zero
        gaps = self.momcond_mean(params) @ contrasts @ vectors[:, kept]
        return float(np.sum(gaps**2 / values[kept])), int(kept.sum())


def weight_root(weights: Array) -> Array:
    """Return L with L L' = `weights`, of as many columns as their rank."""
    spread = np.sqrt(weights.diagonal())
    scale = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(weights / np.outer(scale, scale))
    kept = values > 1e-15 * values[-1]
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def gauss_newton(
    start: Array, whitened: Callable[[Array], tuple[Array, Callable[[], Array]]]
) -> tuple[Array, bool]:
    """Minimise a sum of squares; return the parameters, and whether they converged.

    `whitened` returns the terms, and a way to their derivative. Plain steps
    converge slowly where the minimum is not zero, so each is first tried with a
    secant correction, then as it is, and then halved until the sum falls.
    """
    params, last, stalls = np.array(start, dtype=float), None, 0
    gap, derivative = whitened(params)
    for _step in range(_UPDATES):
        slope, objective = derivative(), gap @ gap
        step = _solved(slope, -gap).params
        if is_negligible(slope, step, params, _TOLERANCE * (1e-2 + objective)):
            return params + step, True
        trials = list(step / 2.0 ** np.arange(40)[:, None])
        if last is not None and (turn := slope @ (step - last[1])).any():
            share = (slope @ step) @ turn / (turn @ turn)
            trials.insert(0, step - share * (params + step - last[0] - last[1]))
        last = params, step
        for trial in trials:
            gap, derivative = whitened(params + trial)
            if gap @ gap <= objective * (1 + 1e-12):  # allow for rounding
                params = params + trial
                break
        else:
            return params, True  # nothing is lower, to machine precision
        stalls += gap @ gap > objective * (1 - 1e-12)
        if stalls > _STALLS:
            return params, True
    return params, False


def is_negligible(slope: Array, step: Array, params: Array, tolerance: float) -> bool:
    """Tell whether a step moves the moments by under `tolerance`, squared, or rounding."""
    rounding = 1e-14 * np.abs(slope) @ np.abs(params)
    return bool(np.sum((np.abs(slope @ step) - rounding).clip(0) ** 2) <= tolerance)


def _solved(slope: Array, target: Array) -> Solution:
    solution = least_squares(slope, target) if np.isfinite(slope).all() else None
    if solution is None or len(solution.kept) < slope.shape[1]:
        raise IdentificationError(
            "The moment conditions do not determine every parameter. Remove terms "
            "that hardly vary, or add data in which they do."
        )
    return solution
