"""Newton's method for a likelihood in one index, with the effects concentrated out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..linalg.absorb import Absorber
from ..linalg.groups import Groups
from ..linalg.least_squares import PRECISION, column_norms, least_squares
from ..support.errors import IdentificationError, listing
from ..support.types import Array

STEPS = 100
_HALVINGS = 60
_TOLERANCE = 1e-7
_ROUNDING = 1e-12


class Objective(Protocol):
    """A log-likelihood that is concave in each row's index."""

    #: It has stopped rising if a step adds under this share of its size, or of `least`.
    flat: float
    least: float

    def at(self, index: Array) -> tuple[float, Array, Array]:
        """Return its value, each row's Newton step and each row's curvature."""

    def gain(self, change: Array) -> Array:
        """Return each row's move, positive where going on for ever would help its fit."""

    def is_perfect(self, index: Array) -> bool:
        """Tell whether a multiple of this index would fit every row exactly."""


@dataclass
class Maximum:
    """The maximum of a likelihood.

    `params` belong to the columns `kept`, `index` is the linear predictor with
    the effects, and `within` holds the columns less their projection on the
    effects, in the metric of `curvature`.
    """

    params: Array
    kept: Array
    index: Array
    within: Array
    inverse: Array
    score: Array
    curvature: Array
    absorbed: int
    llf: float
    converged: bool


def _separation(outcome: str, names: Array, sway: Array) -> IdentificationError:
    """Build the error for a likelihood that rises for ever; `sway` says along what."""
    guilty = names[sway > max(0.05 * sway.max(initial=0), 1e-3)].tolist()
    cause = listing(guilty) if guilty else "the fixed effects together"
    return IdentificationError(
        f"Perfect separation: {outcome!r} is predicted without error in some rows by "
        f"{cause}, so the likelihood has no maximum. Remove or coarsen those terms, or "
        "drop the rows that they predict."
    )


def _is_separating(gain: Array) -> bool:
    """Tell whether a direction improves some rows by much, and harms none."""
    return bool(gain.max() > 1e-2 and gain.min() > -1e-6 * gain.max())


def maximise(
    objective: Objective,
    start: tuple[Array, Array],
    x: Array,
    names: Sequence[str],
    outcome: str,
    effects: Sequence[Groups],
    overwrite: bool = False,
) -> Maximum:
    """Climb from `start`, some slopes and the index that goes with them.

    Each step is a weighted regression with the effects absorbed. Pass one effect of a
    single group for an intercept. With `overwrite`, `x` is residualized in place.

    Raises
    ------
    IdentificationError
        Under separation: the fit is perfect, or the likelihood has stopped rising and
        yet the steps go on.
    """
    (params, index), labels = start, np.array(names, dtype=object)
    llf, target, curvature = objective.at(index)
    within, kept, converged = x, np.arange(x.shape[1]), False
    for number in range(STEPS):
        absorber = Absorber(effects, curvature) if effects else None
        noise = np.zeros(len(kept))
        if number == 0:
            precision = absorber.precision if absorber else PRECISION
            noise = precision * column_norms(x, curvature)
        rest = target
        if absorber:
            rest = target.copy() if overwrite else target
            rest, within = absorber.residualize(rest, within, overwrite=overwrite)
        step, inverse, free = least_squares(within, rest, noise, curvature)
        if len(free) < len(kept):
            if number:  # only rows that are predicted for certain vary in a column
                raise _separation(outcome, labels[kept], ~np.isin(kept, kept[free]))
            kept, params, within = free, params[free], within[:, free]
        change = target - rest
        del rest
        change += within @ step
        if converged := bool(np.abs(change).max() < _TOLERANCE):
            params, index = params + step, index + change
            break
        for _ in range(_HALVINGS):
            trial = objective.at(index + change)
            if trial[0] >= llf - _ROUNDING * abs(llf):
                break
            step, change = step / 2, change / 2
        flat = trial[0] - llf <= objective.flat * max(abs(llf), objective.least)
        params, index = params + step, index + change
        if objective.is_perfect(index) or (
            flat and _is_separating(objective.gain(change))
        ):
            sway = np.abs(step) * np.abs(within).max(axis=0, initial=0)
            raise _separation(outcome, labels[kept], sway)
        llf, target, curvature = trial
    del change
    return Maximum(
        params=params,
        kept=kept,
        index=index,
        within=within,
        inverse=inverse,
        score=target * curvature,
        curvature=curvature,
        absorbed=absorber.rank if absorber else 0,
        llf=llf,
        converged=converged,
    )
