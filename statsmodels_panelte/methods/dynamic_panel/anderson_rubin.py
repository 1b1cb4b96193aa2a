"""A confidence set for one instrumented coefficient, valid under weak instruments."""

from itertools import pairwise

import numpy as np
from scipy import linalg, special

from ...linalg.groups import Groups
from ...linalg.least_squares import inverse_root
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from .solution import DynamicSolution


def anderson_rubin_set(
    solution: DynamicSolution, clusters: Groups, column: int, alpha: float
) -> Array:
    """Return the intervals of values of one coefficient that the moments do not reject.

    Fix the coefficient at a value, and fit the others by one-step GMM. Take the
    combinations of the moments that those others cannot move. With g their sum and S the
    sum of the clusters' outer products, the statistic of Stock and Wright (2000) is ::

        g' S^-1 g

    At the true value it is chi-square, however weak the instruments are. The moments are
    linear in the value, so the statistic equals the critical value c exactly where
    S - gg' / c is singular, which is a quadratic eigenvalue problem.
    """
    gmm, first = solution.gmm, solution.first
    row = solution.equations.basis[column]
    # Along this direction the other coefficients stay at their best fit.
    direction = first.bread @ (row @ first.bread)
    direction /= np.linalg.norm(gmm.zx @ direction)
    free = linalg.null_space((gmm.zx @ linalg.null_space(row[None])).T)
    level = clusters.sum(solution.moments @ free, gmm.unit_weights)
    slope = clusters.sum(gmm.unit_sums(gmm.x @ direction) @ free, gmm.unit_weights)
    step = np.linalg.norm(level) / np.linalg.norm(slope)
    slope *= -step
    root = inverse_root(level.T @ level + slope.T @ slope)
    level, slope, size = level @ root, slope @ root, root.shape[1]
    critical = special.chdtri(size, alpha)
    if (groups := int(clusters.any(solution.active).sum())) <= critical:
        raise IdentificationError(
            f"With {counted(size, 'moment')} and {counted(groups, 'cluster')}, the "
            "Anderson-Rubin test can reject no value. Use fewer instruments, as with "
            "collapse=True, or smaller clusters."
        )

    def excess(a: Array, b: Array) -> Array:
        return a.T @ b - np.outer(a.sum(axis=0), b.sum(axis=0)) / critical

    constant, cross, square = (
        excess(*pair) for pair in ((level, level), (level, slope), (slope, slope))
    )
    zero, one = np.zeros((size, size)), np.eye(size)
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, -cross - cross.T]]),
        np.block([[one, zero], [zero, square]]),
    )
    ends = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)

    def accepted(at: float) -> bool:
        moments = level + at * slope
        return (
            np.sum((moments.sum(axis=0) @ inverse_root(moments.T @ moments)) ** 2)
            <= critical
        )

    reach = 1 + 2 * np.abs(ends).max(initial=0)
    inside = [accepted((a + b) / 2) for a, b in pairwise([-reach, *ends, reach])]
    changes = np.diff(np.r_[False, inside, False])
    bounds = np.r_[-np.inf, ends, np.inf][changes].reshape(-1, 2)
    return row @ first.params + bounds * step * (row @ direction)
