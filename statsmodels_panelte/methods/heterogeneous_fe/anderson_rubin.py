"""Inference on gamma that is valid under weak instruments (Anderson and Rubin 1949).

The movers' conditions, eq. 7 and 8 of Sakaguchi (2019), are linear in gamma and alpha1::

    E[treated - alpha1 * constant - gamma * untreated] = 0

The three terms are defined in `moments`. A value of gamma is tested by checking this
equation at that value, which needs no estimate of gamma. The paper has no such test.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...inference.estimate import Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import WHOLE, satterthwaite_df
from ...panel.data import Panel
from ...solvers.gmm_sums import centred_products, cluster_sums
from ...support.types import Array
from .conditioning import Standardisation
from .first_step import WithinSlopes, within_slopes
from .grid import ARMS
from .moments import MomentSums, UnitTerms
from .movers import MoverWeights, mover_mass, movers_correction
from .options import HeterogeneousOptions
from .partition import StandardisedUnits, standardised_panel
from .problem import RestrictedMoments
from .records import HeterogeneousStats

_ANGLES = 1000


class LinearForm:
    """The means of (treated, constant, untreated), and each unit's influence on them.

    The terms are evaluated at the within slopes of eq. 4, and the influence includes the
    sampling error of those slopes. `kept` lists the conditions of g3 and g4 to use.
    """

    def __init__(self, sums: MomentSums, slopes: WithinSlopes, kept: Array) -> None:
        self.kept, levels = kept, [own[kept] for own in sums.levels]
        inverses = np.split(slopes.inverse, 2)
        self._derivatives = [levels[j][:, 1:] @ inverses[1 - j] for j in ARMS]
        treated, untreated = (levels[j] @ slopes.theta.c(j) for j in ARMS)
        self.means = np.concatenate([treated, sums.constant[kept], untreated])

    def terms(self, unit_terms: UnitTerms) -> Array:
        """Return each unit's terms, whose deviation from `means` is its influence."""
        within, *whole = unit_terms
        terms = [term[self.kept] for term in whole]
        for term, slope in zip(terms[::2], self._derivatives, strict=True):
            term -= slope @ within
        return np.vstack(terms)


def linear_form_estimate(
    panel: Panel, options: HeterogeneousOptions, scaling: Standardisation, kept: Array
) -> Estimate:
    """Return the `LinearForm` as an `Estimate`, so that any covariance type applies to it."""
    units = standardised_panel(panel, options, like=scaling)
    sums = units.summed(lambda block: block.sums(block.grid.shares))
    slopes = within_slopes(sums, options.common_slopes)
    form = LinearForm(sums, slopes, kept)
    terms = units.stacked(lambda block: form.terms(block.unit_terms(slopes.theta)))
    scores = (terms - form.means) * units.shares[:, None]
    return Estimate(
        params=form.means,
        names=[str(k) for k in range(len(form.means))],
        causal=[],
        influence=Influence(scores, rows=panel.unit.first, per_unit=True),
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
        The means of the `LinearForm`, and their covariance.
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


def _inflation(shares: Array) -> Array:
    """Return 1 / (1 - h), the correction of a cluster that has this share h of the movers."""
    return 1 / np.where(shares < WHOLE, 1 - shares, 1)


class LinearFormSums(NamedTuple):
    """The covariance of `LinearForm.means`, as it is and corrected for few movers.

    If it is clustered, there are only the influence's sums in each cluster.
    """

    covariances: list[Array]
    by_cluster: pd.DataFrame | None = None


class GammaTests:
    """The tests that every fit reports. They are clustered unless the clusters are too few."""

    def __init__(
        self, problem: RestrictedMoments, kept: Array, weights: MoverWeights
    ) -> None:
        self.form = LinearForm(problem.sums, problem.slopes, kept)
        self._intercepts = problem.options.intercepts
        self._mover_weight = weights.by_unit.sum()
        clusters = weights.by_cluster
        self._clustered = clusters is not None and len(clusters) > len(kept)

    def sums(
        self, terms: Array, units: StandardisedUnits, panel: Panel
    ) -> LinearFormSums:
        """Sum one partition, given its units' `LinearForm.terms`."""
        means, shares = self.form.means, units.shares
        if self._clustered and units.clusters is not None:
            return LinearFormSums(
                [], cluster_sums(terms, means, shares, units.clusters)
            )
        factors = 1, _inflation(mover_mass(panel) / self._mover_weight)
        return LinearFormSums(
            [centred_products(terms, means, shares**2 * f) for f in factors]
        )

    def added_to(
        self, stats: HeterogeneousStats, total: LinearFormSums, weights: MoverWeights
    ) -> HeterogeneousStats:
        """Return the statistics with those of the tests.

        The first-stage F has no small-sample correction, as is usual, and the p-values do.
        """
        mass, covariances = weights.by_unit, total.covariances
        if total.by_cluster is not None and weights.by_cluster is not None:
            mass = weights.by_cluster
            terms = total.by_cluster.reindex(mass.index).to_numpy()
            factors = 1, _inflation(mass.to_numpy() / self._mover_weight)
            covariances = [(terms.T * f) @ terms for f in factors]
        shares = mass.to_numpy() / self._mover_weight
        df = float(satterthwaite_df(shares[shares > 0, None])[0])
        plain = AndersonRubin(self.form.means, covariances[0], self._intercepts)
        test = AndersonRubin(self.form.means, covariances[1], self._intercepts, df)
        zero, infinity = test.pvalues(np.array([0, np.inf])).tolist()
        return replace(
            stats,
            first_stage_f=plain.first_stage(),
            zero_pvalue=zero,
            infinity_pvalue=infinity,
            unity_test=test.of_unity(),
        )
