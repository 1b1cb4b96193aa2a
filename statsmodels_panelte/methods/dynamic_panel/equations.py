"""The outcome and the regressors of the stacked equations."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...inference.regression import absorbed_treatment
from ...linalg.least_squares import (
    PRECISION,
    column_norms,
    independent_columns,
    orthonormal,
)
from ...panel.data import Panel
from ...support.types import Array
from .transforms import Transform, indicators


@dataclass
class Equations:
    """The transformed equations, followed in the system by those in levels.

    The regressors are held in a well-conditioned basis: the formula's terms less their
    projection on the constants, made orthonormal, and then the constants.

    Attributes
    ----------
    transform : Transform
        What removes the unit effect.
    system : bool
        Whether every row of the panel also has an equation in levels.
    stacking : sparse array
        Maps the panel's rows to all the equations.
    rows : ndarray
        The panel row of each equation.
    y_levels, x_levels
        The outcome and the regressors in the panel's rows.
    y, x
        The same in the equations.
    constants : sparse array
        The last columns of `x_levels`: the system's intercept and the period dummies.
    periods : ndarray
        The period of each dummy.
    kept : ndarray
        The formula's columns that were not dropped as collinear.
    basis, origin : ndarray
        The coefficients of those columns and of the constants are ``origin + basis @ b``,
        if those of `x` are b.
    """

    transform: Transform
    system: bool
    stacking: sparse.csr_array
    rows: Array
    y_levels: Array
    x_levels: sparse.csr_array
    y: Array
    x: sparse.csr_array
    constants: sparse.csr_array
    periods: Array
    kept: Array
    basis: Array
    origin: Array


def _constants(
    panel: Panel, transform: Transform, system: bool
) -> tuple[sparse.csr_array, Array]:
    """Return the intercept and the period dummies that are identified, and their periods.

    The first period is the base. Without the equations in levels, so is the first of
    any later stretch of periods that no unit connects with the earlier ones.
    """
    dummies = indicators(panel.periods.codes, panel.periods.size)
    if "time" not in panel.roles:
        periods = np.zeros(0, dtype=np.intp)
    elif system:
        periods = np.flatnonzero(panel.periods.counts)[1:]
    else:
        transformed = abs(transform.matrix @ dummies)
        _, stretch = connected_components(transformed.T @ transformed, directed=False)
        periods = np.delete(np.arange(len(stretch)), np.unique(stretch, True)[1])
    intercept = sparse.csr_array(np.ones((len(panel), int(system))))
    return sparse.csr_array(sparse.hstack([intercept, dummies[:, periods]])), periods


def stack_equations(panel: Panel, transform: Transform, system: bool) -> Equations:
    """Transform the outcome and the regressors, and drop those that are collinear."""
    stacking, rows = transform.matrix, transform.rows
    if system:
        levels = indicators(np.arange(len(panel)), len(panel))
        stacking = sparse.csr_array(sparse.vstack([stacking, levels]))
        rows = np.r_[rows, np.arange(len(panel))]
    constants, periods = _constants(panel, transform, system)

    # Taking out the means and the constants changes no slope, and saves digits.
    means, y_mean = panel.x.values.mean(axis=0), panel.y.mean()
    x, stacked = panel.x.values - means, stacking @ constants
    gram = (stacked.T @ stacked).toarray()
    projection = np.linalg.solve(gram, stacked.T @ (stacking @ x))
    x -= constants @ projection
    transformed = stacking @ x
    kept = independent_columns(transformed, PRECISION * column_norms(panel.x.values))
    if 0 not in kept:
        absorbing = [
            effect
            for effect, role in zip(panel.effects, panel.roles, strict=True)
            if role == "time" or not system
        ]
        raise absorbed_treatment(panel.treatment, absorbing)
    rotation = orthonormal(transformed[:, kept])

    slopes = len(kept)
    basis = np.eye(slopes + constants.shape[1])
    basis[:slopes, :slopes] = rotation
    basis[slopes:, :slopes] = -projection[:, kept] @ rotation
    origin = np.zeros(len(basis))
    if system:
        basis[slopes, :slopes] -= means[kept] @ rotation
        origin[slopes] = y_mean
    terms = sparse.csr_array(x[:, kept] @ rotation)
    x_levels = sparse.csr_array(sparse.hstack([terms, constants]))
    y_levels = panel.y - y_mean
    return Equations(
        transform=transform,
        system=system,
        stacking=stacking,
        rows=rows,
        y_levels=y_levels,
        x_levels=x_levels,
        y=stacking @ y_levels,
        x=stacking @ x_levels,
        constants=constants,
        periods=periods,
        kept=kept,
        basis=basis,
        origin=origin,
    )
