"""Abadie and Imbens's (2011) correction for the differences that matching leaves."""

from dataclasses import replace

import numpy as np

from ...linalg.groups import take_rows
from ...linalg.least_squares import least_squares
from ...support.errors import IdentificationError, counted
from ...support.types import Array
from .arms import Adjustment, Arms, ArmSums, ratio, solve
from .contest import Contest, standardized
from .control_fit import ControlFit, along


def _regression(contest: Contest, arms: Arms) -> tuple[ControlFit, Array, Array]:
    """Regress the matched controls' changes on what was matched, and on the covariates.

    Also return the regressors of all the rows, and a mask of the matched ones among them.
    """
    assert arms.mass is not None
    x, cells = contest.standard, contest.cells
    columns = [
        standardized(c[:, None], cells) for c in take_rows(arms.x, contest.rows).T
    ]
    matched = np.arange(x.shape[1] + sum(c.shape[1] for c in columns)) < x.shape[1]
    x = np.vstack([x.T, *(c.T for c in columns)]).T if columns else x
    return contest.control_fit(arms.mass[contest.rows], x), x, matched


def _too_few(contest: Contest, fit: ControlFit) -> bool:
    return bool((fit.freedom[contest.directions.codes] < 1).any())


def adjusted(contest: Contest, arms: Arms) -> Arms:
    """Take from each change what the matched variables predict for a control."""
    fit, x, matched = _regression(contest, arms)
    if _too_few(contest, fit):
        raise IdentificationError(
            f"adjust=True regresses the matched controls on {counted(x.shape[1], 'variable')}"
            f", and {len(fit.rows):,} controls are too few for that. Raise `neighbors`, "
            "match on fewer variables, or remove adjust=True."
        )
    change = arms.y[contest.rows]
    slopes = fit.slopes(change)

    def lever(reach: Array) -> Array:
        gaps = contest.cells.sum(x, reach[contest.rows]) * matched
        moved = np.zeros(len(arms.y))
        moved[contest.rows[fit.rows]] = -along(fit.x, fit.solve(gaps), fit.cells)
        return moved

    scaling = np.ones(len(arms.y))
    scaling[contest.rows[fit.rows]] = np.sqrt(ratio(*fit.rooms).clip(1))
    resid = contest.placed(change - fit.fitted(change, slopes))
    return replace(
        arms,
        y=arms.y - contest.placed(along(x, slopes * matched, contest.cells)),
        adjustment=Adjustment(resid, lever, scaling),
    )


def correction(contest: Contest, arms: Arms) -> float:
    """Return what `adjusted` would add to the effect; zero if it would refuse."""
    fit, x, matched = _regression(contest, arms)
    if _too_few(contest, fit):
        return 0.0
    predicted = along(x, fit.slopes(arms.y[contest.rows]) * matched, contest.cells)
    shifted = replace(arms, y=-contest.placed(predicted))
    return float(solve(ArmSums.of(shifted)).params[0])


def is_matched(contest: Contest, change: Array) -> bool:
    """Tell whether the matched variables determine a change, as they can a placebo's."""
    x, cells = contest.standard, contest.cells
    change = change[contest.rows] - cells.expand(cells.mean(change[contest.rows]))
    if len(change) <= cells.size + x.shape[1] or not change.any():
        return False
    slopes, _, kept = least_squares(x, change)
    return bool(
        np.abs(change - x[:, kept] @ slopes).max() <= 1e-6 * np.abs(change).max()
    )
