"""Tests of the moment conditions, and the strength of the instruments."""

from dataclasses import dataclass

import numpy as np

from ...linalg.groups import Groups
from ...linalg.least_squares import inverse_root
from ...support.errors import counted
from ...support.storage import Stored
from ...support.types import Array
from .gmm import floored
from .solution import DynamicSolution
from .transforms import first_differences


@dataclass(frozen=True)
class Statistic(Stored):
    """A test statistic with its degrees of freedom, or the reason why there is none."""

    value: float = np.nan
    df: int = 0
    obstacle: str = ""


def _minimised(zx: Array, zy: Array, cluster_moments: Array) -> tuple[float, int]:
    """Return the least value of g'S^-1 g over the coefficients, and its degrees of freedom."""
    values, vectors = np.linalg.eigh(floored(cluster_moments.T @ cluster_moments))
    half = (vectors / np.sqrt(values)).T
    slope, gap = half @ zx, half @ zy
    gap = gap - slope @ np.linalg.lstsq(slope, gap, rcond=1e-12)[0]
    return float(gap @ gap), len(zx) - int(np.linalg.matrix_rank(zx, 1e-8))


def hansen_tests(
    solution: DynamicSolution, clusters: Groups
) -> tuple[Statistic, Statistic]:
    """Return Hansen's J, and the difference in J that the equations in levels make.

    J is the minimum of g'S^-1 g, where g sums the moments, and S sums the outer products
    of the clusters' one-step moments (Arellano and Bond 1991, eq. 10). Without sampling
    weights or larger clusters, the minimum is at the two-step estimate. The second
    minimum uses a block of the same S, so the difference cannot be negative.
    """
    gmm = solution.gmm
    (count, size), groups = gmm.zx.shape, int(clusters.any(solution.active).sum())
    obstacle = ""
    if count == size:
        obstacle = "the model has as many instruments as coefficients"
    elif groups <= count:
        obstacle = (
            f"{counted(count, 'instrument')} need more than {counted(groups, 'cluster')}. "
            "Use fewer instruments, or smaller clusters"
        )
    if obstacle:
        return Statistic(obstacle=obstacle), Statistic(obstacle=obstacle)
    moments = clusters.sum(solution.moments, gmm.unit_weights)
    gap = gmm.zy - gmm.zx @ solution.first.params
    j, df = _minimised(gmm.zx, gap, moments)
    if not solution.equations.system:
        reason = "the model has no equations in levels. Pass system=True"
        return Statistic(j, df), Statistic(obstacle=reason)
    own, zhz = solution.without_levels, solution.zhz
    subset = gmm.root.T @ zhz[:, own] @ inverse_root(zhz[np.ix_(own, own)], 1e-12)
    rest, rest_df = _minimised(subset.T @ gmm.zx, gap @ subset, moments @ subset)
    if rest_df == df:
        reason = (
            "the equations in levels add no more instruments than they identify terms"
        )
        return Statistic(j, df), Statistic(obstacle=reason)
    return Statistic(j, df), Statistic(max(j - rest, 0.0), df - rest_df)


def serial_correlation(
    solution: DynamicSolution, clusters: Groups, orders: list[int]
) -> list[Statistic]:
    """Return Arellano and Bond's (1991, eq. 8 and 9) statistic for each order k.

    With e the residuals in first differences, and s_i the sum of e(t) e(t - k) in
    cluster i, it is ::

        sum(s) / sqrt(sum(s^2) - 2 h'B sum(m_i s_i) + h'Vh)

    Here h sums e(t - k) times the differenced regressors, B is the bread, V the
    covariance, and m_i the moments of the transformed equations.
    """
    panel, equations, gmm = solution.panel, solution.equations, solution.gmm
    step, differences = solution.step, first_differences(panel)
    levels = equations.y_levels - equations.x_levels @ step.params
    changes = np.full(len(panel) + 1, np.nan)  # the last stands for an absent row
    changes[differences.rows] = differences.matrix @ levels
    residuals = gmm.residuals(step.params)
    residuals[len(equations.transform) :] = 0
    weights = panel.unit.expand(gmm.unit_weights)[differences.rows]
    units = panel.unit.take(differences.rows)

    def statistic(order: int) -> Statistic:
        earlier = changes[panel.cells.shift(order)[differences.rows]]
        if clusters.any(units.any(~np.isnan(earlier))).sum() < 2:
            return Statistic(
                obstacle=f"fewer than two clusters have differenced residuals "
                f"{counted(order, 'period')} apart. Use a lower order, or a longer panel"
            )
        earlier = np.nan_to_num(earlier) * weights
        s = clusters.sum(units.sum(earlier * changes[differences.rows]))
        h = (earlier @ differences.matrix) @ equations.x_levels
        combined = gmm.z @ (gmm.root @ (h @ step.bread))
        moved = clusters.sum(gmm.units.sum(combined * residuals), gmm.unit_weights)
        spread = clusters.sum(solution.influence @ h)
        variance = s @ s - 2 * s @ moved + spread @ spread
        if variance <= 0:  # the same to first order, and a sum of squares
            variance = (s - spread) @ (s - spread)
        if variance <= 0:
            return Statistic(obstacle="the products of the residuals do not vary")
        return Statistic(float(s.sum() / np.sqrt(variance)))

    return [statistic(order) for order in orders]


def first_stage_f(solution: DynamicSolution, columns: list[int]) -> Array:
    """Measure how well the instruments predict some regressors, each given the others.

    Let u be the regressor less the combination of the others that the instruments
    predict best, as in Sanderson and Windmeijer (2016), and q_i = Z_i'u_i with the
    instruments that make the first weight matrix I. The statistic is ::

        |sum(q_i)|^2 / sum |q_i - mean(q)|^2

    which is Montiel Olea and Pflueger's (2013) effective F. It is near one if the
    instruments are irrelevant. Moments that the other regressors use up are left out.
    """
    gmm, found = solution.gmm, []
    shares = gmm.unit_weights * solution.active
    for row in solution.equations.basis[columns]:
        combination = solution.first.bread @ (row @ solution.first.bread)
        terms = gmm.unit_sums(gmm.x @ combination) * gmm.unit_weights[:, None]
        signal = terms.sum(axis=0)
        terms -= np.outer(shares / shares.sum(), signal)
        explained = terms @ np.linalg.qr(gmm.zx)[0]
        own = terms @ signal / np.linalg.norm(signal)
        noise = np.sum(terms**2) - np.sum(explained**2) + own @ own
        found.append(signal @ signal / max(noise, 1e-12 * (signal @ signal)))
    return np.array(found)
