"""Abadie and Imbens's (2011) correction for the differences that matching leaves."""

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
    """Regress the matched controls' changes on what was matched, and on the covariates.

    Also return the regressors of all the rows, and a mask of the matched ones among them.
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
    """Take from each change what the matched variables predict for a control."""
    fit, x, matched = _regression(sample, arms)
    if _too_few(sample, fit):
        raise IdentificationError(
            f"adjust=True regresses the matched controls on {counted(x.shape[1], 'variable')}"
            f", and {len(fit.rows):,} controls are too few for that. Raise `neighbors`, "
            "match on fewer variables, or remove adjust=True."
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
    """Return what `adjusted` would add to the effect; zero if it would refuse."""
    fit, x, matched = _regression(sample, arms)
    if _too_few(sample, fit):
        return 0.0
    predicted = along(x, fit.slopes(arms.y[sample.rows]) * matched, sample.cells)
    shifted = replace(arms, y=-sample.placed(predicted))
    return float(solve(ArmSums.of(shifted)).params[0])


def is_matched(sample: MatchingSample, change: Array) -> bool:
    """Tell whether the matched variables determine a change, as they can a placebo's."""
    x, cells = sample.standard, sample.cells
    change = change[sample.rows] - cells.expand(cells.mean(change[sample.rows]))
    if len(change) <= cells.size + x.shape[1] or not change.any():
        return False
    slopes, _, kept = least_squares(x, change)
    return bool(
        np.abs(change - x[:, kept] @ slopes).max() <= 1e-6 * np.abs(change).max()
    )
