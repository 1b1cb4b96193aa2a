"""Standard errors that take the treated clusters' noise from the controls.

With few treated clusters, their own residuals say little about their noise. If they are
as noisy as controls of their size, that noise can be measured by treating each control in
turn (Conley and Taber 2011; Ferman and Pinto 2019). Let e[j] be the placebo effect of
control j on a cohort's dates. We fit ::

    E e[j]^2 = a + b / size[j],    a >= 0, b >= 0

and give a treated cluster i, with the share h[i] of the effect, the variance
h[i]^2 (a + b / size[i]). The error of the controls' mean is then added. The result is the
error of the effect on these very clusters, and leaves out how effects differ among them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.types import Array

#: The most degrees of freedom of a variance that is fitted to the clusters' sizes.
FITTED_DF = 20


class CohortPlacebos(NamedTuple):
    """One cohort's part in some parameters. The arrays are clusters by parameters.

    Attributes
    ----------
    parameters : ndarray
        The parameters' positions.
    treated : ndarray
        Each treated cluster's share of the parameter. Over all cohorts these sum to one.
    effects : ndarray
        What the parameter would be if this control were the only treated cluster, on the
        cohort's dates, and the other controls were its controls. NaN if it is no control.
    """

    parameters: Array
    treated: Array
    effects: Array


@dataclass
class PlaceboSource:
    """How to get an estimate's placebo effects. They are computed only on demand.

    Attributes
    ----------
    by_cohort : callable
        Given the clusters of the estimate's scores and the positions of some parameters,
        it yields the `CohortPlacebos` of each cohort behind them.
    mass : ndarray
        For each score, its unit's sampling weight, or else rows, in a period.
    """

    by_cohort: Callable[[Groups, Array], Iterable[CohortPlacebos]]
    mass: Array


def mass_per_period(panel: Panel) -> Array:
    """Return each unit's total weight, or else its rows, per period in which it is seen."""
    unit, periods = panel.unit, panel.periods.codes
    fresh = np.r_[True, periods[1:] != periods[:-1]]
    fresh[unit.first] = True
    return unit.total(panel.weights) / unit.sum(fresh)


def by_cluster(clusters: Groups, effects: Array, mass: Array) -> Array:
    """Average the units' placebo effects within clusters; NaN where none has one."""
    known = clusters.sum(~np.isnan(effects), mass)
    return clusters.sum(np.nan_to_num(effects), mass) / np.where(
        known > 0, known, np.nan
    )


def relative_variances(effects: Array, sizes: Array) -> Array:
    """Return a + b / size for every cluster, up to a factor.

    One ratio of b to a serves all the parameters, so that their covariance is valid.
    """
    seen, squares = ~np.isnan(effects), effects**2
    squares[~seen] = 0
    controls, inverse = seen.any(axis=1), sizes.min() / sizes
    means = squares.sum(axis=0) / seen.sum(axis=0)
    if np.ptp(inverse[controls]) < 1e-9 * inverse[controls].max() or not means.all():
        return np.ones(len(sizes))
    pooled = (squares @ (1 / means))[controls] / seen.sum(axis=1)[controls]
    design = np.column_stack([np.ones(len(sizes)), inverse])
    return design @ optimize.nnls(design[controls], pooled)[0]


class PlaceboVariance(NamedTuple):
    """The covariance of some parameters, from placebos.

    Attributes
    ----------
    parameters : ndarray
        The positions of those that have two or more placebos for each of their cohorts.
    matrix, df : ndarray
        Their covariance, and the degrees of freedom of each.
    controls : ndarray
        A mask of the clusters (rows) that serve as placebos for each (columns).
    cohorts : int
        The number of cohorts behind them.
    """

    parameters: Array
    matrix: Array
    df: Array
    controls: Array
    cohorts: int


def placebo_variance(
    source: PlaceboSource,
    clusters: Groups,
    parameters: Array,
    sizes: Array | None = None,
) -> PlaceboVariance:
    """Compute the covariance in the module's docstring. `sizes` default to the weights.

    A placebo effect already holds the error of the controls' mean once, so that error is
    added with the factor 1 - sum(h^2). For one treated cluster among controls of one size,
    the variance is therefore the mean square of the placebo effects.
    """
    mass, count = clusters.sum(source.mass), len(parameters)
    sizes = mass if sizes is None else sizes
    matrix, squared_shares, inverse_df = np.zeros((count, count)), *np.zeros((2, count))
    of_controls = np.zeros((clusters.size, count), order="F")
    served = np.zeros((clusters.size, count), dtype=bool)
    possible, cohorts = np.ones(count, dtype=bool), 0
    for cohort in source.by_cohort(clusters, parameters):
        cohorts += 1
        seen = np.isfinite(cohort.effects) & ~(cohort.treated > 0)
        enough = seen.sum(axis=0) >= 2
        at = np.searchsorted(parameters, cohort.parameters)
        possible[at[~enough]] = False
        if not enough.any():
            continue
        at, seen, effects = at[enough], seen[:, enough], cohort.effects[:, enough]
        effects[~seen] = np.nan
        variances = relative_variances(effects, sizes)
        effects[~seen] = 0
        members = cohort.treated.any(axis=1)
        treated = cohort.treated[members][:, enough]
        share, scale = treated.sum(axis=0), np.sqrt(variances @ seen)
        noise = effects.T @ effects / np.outer(scale, scale)
        matrix[np.ix_(at, at)] += (treated.T * variances[members]) @ treated * noise
        squared_shares[at] += np.sum(treated**2, axis=0)
        for j, own, controls, column in zip(at, share, seen.T, effects.T, strict=True):
            weights = mass * controls / (mass @ controls)
            of_controls[:, j] += own * weights * np.sqrt(1 - weights) * column
        served[:, at] |= seen
        inverse_df[at] += share / (seen.sum(axis=0) - 1)
    of_controls *= np.sqrt((1 - squared_shares).clip(0))
    matrix += of_controls.T @ of_controls
    kept = np.flatnonzero(possible & (inverse_df > 0))
    df = 1 / inverse_df[kept]
    if np.ptp(sizes) > 1e-9 * sizes.max():
        df = df.clip(max=FITTED_DF)
    return PlaceboVariance(
        parameters[kept],
        matrix[np.ix_(kept, kept)],
        df.round(8),
        served[:, kept],
        cohorts,
    )
