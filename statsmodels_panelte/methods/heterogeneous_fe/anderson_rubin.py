"""Inference on gamma that is valid under weak instruments (Anderson and Rubin 1949).

The movers' conditions, eq. 7 and 8 of Sakaguchi (2019), are linear in gamma and alpha1::

    E[treated - alpha1 * constant - gamma * untreated] = 0

The three terms are defined in `moments`. A value of gamma is tested by checking this
equation at that value, which needs no estimate of gamma. The paper has no such test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...inference.estimate import Estimate
from ...inference.influence import Influence
from ...panel.data import Panel
from ...support.types import Array
from .conditioning import Standardisation, build_design
from .first_step import within_inverse, within_slopes
from .grid import ARMS
from .moments import MomentFunctions, MomentSums
from .movers import movers_correction
from .options import HeterogeneousOptions

_ANGLES = 1000


def linear_form(
    moments: MomentFunctions, sums: MomentSums, common_slopes: bool, kept: Array
) -> tuple[Array, Array]:
    """Return the means of (treated, constant, untreated), and each unit's influence on them.

    The terms are evaluated at the within slopes of eq. 4, and the influence includes the
    sampling error of those slopes. `kept` lists the conditions of g3 and g4 to use.
    """
    theta, shares = within_slopes(sums, common_slopes), moments.grid.shares
    inverses = np.split(within_inverse(sums, common_slopes), 2)
    derivatives = [sums.levels[j][kept, 1:] @ inverses[1 - j] for j in ARMS]
    means, influence = np.zeros(3 * len(kept)), np.empty((3 * len(kept), len(shares)))
    for units, block in moments.blocks():
        within, *terms = block.unit_terms(theta)
        terms = [term[kept] for term in terms]
        means += np.concatenate([term @ shares[units] for term in terms])
        for term, slope in zip(terms[::2], derivatives, strict=True):
            term -= slope @ within
        influence[:, units] = np.vstack(terms)
    influence -= means[:, None]
    influence *= shares
    return means, influence.T


def linear_form_estimate(
    panel: Panel, options: HeterogeneousOptions, scaling: Standardisation, kept: Array
) -> Estimate:
    """Return `linear_form` as an `Estimate`, so that any covariance type applies to it."""
    moments = MomentFunctions(build_design(panel, options, scaling), pooled=True)
    sums = moments.sums(moments.grid.shares)
    means, influence = linear_form(moments, sums, options.common_slopes, kept)
    return Estimate(
        params=means,
        names=[str(k) for k in range(len(means))],
        causal=[],
        influence=Influence(scores=influence, rows=panel.unit.first, per_unit=True),
        correction=movers_correction(panel, jackknife=False),
    )


@dataclass
class AndersonRubin:
    """The test that treated - alpha1 * constant - gamma * untreated has mean zero.

    Internally gamma is written as tan(angle), so that an infinite gamma can be tested
    like any other value.

    Attributes
    ----------
    means, cov : ndarray
        The means that `linear_form` returns, and their covariance.
    intercepts : bool
        Whether the model has alpha1.
    covariance_df : float
        The degrees of freedom of `cov`. If they are finite, the statistic is referred to
        Hotelling's T-squared and not to the chi-square.
    """

    means: Array
    cov: Array
    intercepts: bool
    covariance_df: float = np.inf

    @property
    def df(self) -> int:
        """The number of conditions, less one for alpha1."""
        return len(self.means) // 3 - self.intercepts

    def statistic(self, angles: Array) -> Array:
        """Return the chi-square statistic for each gamma = tan(angle).

        ::

            m  = cos(angle) * treated - a * constant - sin(angle) * untreated
            AR = (N'm)' Var(N'm)^-1 (N'm)

        Here a is estimated by least squares under each null. The columns of N are
        orthogonal to the mean of `constant`, so N'm does not depend on a.
        """
        size = len(self.means) // 3
        means, cov = self.means.reshape(3, size), self.cov.reshape(3, size, 3, size)
        c = np.column_stack([np.cos(angles), np.zeros(len(angles)), -np.sin(angles)])
        contrasts = np.eye(size)
        if self.intercepts:
            c[:, 1] = -(c @ means @ means[1]) / (means[1] @ means[1])
            contrasts = np.linalg.qr(means[1, :, None], mode="complete")[0][:, 1:]
        residuals = c @ means @ contrasts
        variance = contrasts.T @ np.einsum("ga,aibj,gb->gij", c, cov, c) @ contrasts
        ridge = 1e-13 * np.einsum("gii->g", variance) + 1e-30  # for an exact fit
        variance += ridge[:, None, None] * np.eye(self.df)
        return np.sum(
            residuals * np.linalg.solve(variance, residuals[..., None])[..., 0], axis=1
        )

    def first_stage(self) -> float:
        """Return the F for the instruments' power to predict the untreated level.

        It is the statistic at an infinite gamma, so the confidence set is bounded
        when this F is significant.
        """
        return float(self.statistic(np.array([np.pi / 2]))[0]) / self.df

    def pvalues(self, gammas: Array) -> Array:
        """Return the p-value of each value of gamma."""
        return self._pvalues_at(np.arctan(gammas))

    def _pvalues_at(self, angles: Array) -> Array:
        statistic, count, df = self.statistic(angles), self.df, self.covariance_df
        if np.isinf(df):
            return special.chdtrc(count, statistic)
        denominator = max(df - count + 1, 1)
        return special.fdtrc(count, denominator, statistic * denominator / (df * count))

    def of_unity(self) -> tuple[float, int, float]:
        """Return the statistic for gamma = 1, its degrees of freedom and its p-value."""
        angle = np.array([np.pi / 4])
        return (
            float(self.statistic(angle)[0]),
            self.df,
            float(self._pvalues_at(angle)[0]),
        )

    def confidence_set(self, alpha: float, estimate: float, error: float) -> Array:
        """Return the intervals of gamma that are not rejected, one in each row."""
        from scipy import optimize

        def excess(angle: float) -> float:
            return alpha - self._pvalues_at(np.array([angle]))[0]

        # A large sample's set is narrower than any fixed grid over all angles.
        near = np.arctan(estimate + error * np.linspace(-10, 10, _ANGLES))
        angles = np.union1d(np.linspace(-np.pi / 2, np.pi / 2, _ANGLES), near)
        inside = self._pvalues_at(angles) >= alpha
        ends = [
            np.tan(optimize.brentq(excess, angles[k], angles[k + 1]))
            for k in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        ends = [-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1])
        return np.reshape(ends, (-1, 2))
