"""The bias correction of Abadie and Imbens (2011) for inexact matches."""

from dataclasses import replace

import numpy as np

from ....linalg.groups import take_rows
from ....linalg.least_squares import least_squares
from ....stages.switchers.arms import Arms, ArmSums, RegressionAdjustment, ratio, solve
from ....support.errors import IdentificationError, counted
from ....support.types import Array
from ..matching.control_regression import ControlRegression, along, standardized
from .sample import MatchingSample


def _regression(
    sample: MatchingSample, arms: Arms
) -> tuple[ControlRegression, Array, Array]:
    """Set up the controls' regression on the matching variables and the covariates.

    Also return the regressors of all the rows, and a mask of the columns that are
    matching variables.
    """
    assert arms.mass is not None
    x, cells = sample.standard, sample.cells
    columns = [
        standardized(c[:, None], cells) for c in take_rows(arms.x, sample.rows).T
    ]
    matched = np.arange(x.shape[1] + sum(c.shape[1] for c in columns)) < x.shape[1]
    x = np.vstack([x.T, *(c.T for c in columns)]).T if columns else x
    return sample.control_regression(arms.mass[sample.rows], x), x, matched


def _too_few(sample: MatchingSample, fit: ControlRegression) -> bool:
    return bool((fit.df_resid[sample.directions.codes] < 1).any())


def adjusted(sample: MatchingSample, arms: Arms) -> Arms:
    """Subtract from each change the part that the matching variables z predict.

    With m(z) the linear prediction among the matched controls, a switcher i is then
    compared with each of its controls j by::

        (change_i - change_j) - (m(z_i) - m(z_j))
    """
    fit, x, matched = _regression(sample, arms)
    if _too_few(sample, fit):
        # A synthetic control gives weight to only a few donors, however many it is offered.
        more = "Raise `neighbors`, match on fewer variables, or remove"
        remedy = "Remove" if sample.design.refine == "synthetic" else more
        raise IdentificationError(
            f"adjust=True regresses the matched controls on {counted(x.shape[1], 'variable')}"
            f", and {len(fit.rows):,} controls are too few for that. {remedy} adjust=True."
        )
    change = arms.y[sample.rows]
    slopes = fit.slopes(change)

    def sensitivity(multipliers: Array) -> Array:
        gaps = sample.cells.sum(x, multipliers[sample.rows]) * matched
        moved = np.zeros(len(arms.y))
        moved[sample.rows[fit.rows]] = -along(fit.x, fit.solve(gaps), fit.cells)
        return moved

    scaling = np.ones(len(arms.y))
    scaling[sample.rows[fit.rows]] = np.sqrt(ratio(*fit.variance_shares).clip(1))
    resid = sample.placed(change - fit.fitted(change, slopes))
    return replace(
        arms,
        y=arms.y - sample.placed(along(x, slopes * matched, sample.cells)),
        adjustment=RegressionAdjustment(resid, sensitivity, scaling),
    )


def correction(sample: MatchingSample, arms: Arms) -> float:
    """Return what `adjusted` would add to the effect, or zero if it has too few controls."""
    fit, x, matched = _regression(sample, arms)
    if _too_few(sample, fit):
        return 0.0
    predicted = along(x, fit.slopes(arms.y[sample.rows]) * matched, sample.cells)
    shifted = replace(arms, y=-sample.placed(predicted))
    return float(solve(ArmSums.of(shifted)).params[0])


def is_matched(sample: MatchingSample, change: Array) -> bool:
    """Tell whether a change is a linear function of the matching variables, within cells."""
    x, cells = sample.standard, sample.cells
    change = change[sample.rows] - cells.expand(cells.mean(change[sample.rows]))
    if len(change) <= cells.size + x.shape[1] or not change.any():
        return False
    slopes, _, kept = least_squares(x, change)
    return bool(
        np.abs(change - x[:, kept] @ slopes).max() <= 1e-6 * np.abs(change).max()
    )
