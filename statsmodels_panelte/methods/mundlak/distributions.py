"""From a panel to the means and quantiles of Y(0) and Y(1), as Estimates (section 4.1).

Each runs every stage, as the bootstrap must, unless the fit's own propensity scores
are `known`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...inference.estimate import Estimate
from ...panel.data import Panel
from ...support.errors import PanelDataError, show
from ...support.types import Array
from .averages import Contrast, averages
from .estimator import as_estimate
from .nuisance import FirstStage
from .options import MundlakSettings
from .outcomes import Outcome
from .quantiles import level_gap, quantiles
from .splits import Splits, over_splits

ARMS: list[Contrast] = [{0: 1}, {1: 1}]
# A gap between the arms' levels is reported beyond this many of its own standard
# errors, if it is also this many of a quantile's.
_CLEAR_GAP, _LARGE_GAP = 3.0, 1.0


def _transformed(f: Callable[[Array], ArrayLike], y: Array) -> Array:
    """Return f(y), or say what is wrong with `f`."""
    if not callable(f):
        raise PanelDataError(
            f"`f` must be a function of the outcome, such as np.exp; got {show(f)}. For a "
            "quantile, pass `q` by name."
        )
    with np.errstate(all="ignore"):
        values = np.asarray(f(y.copy()))
    if values.shape != y.shape or values.dtype.kind not in "biuf":
        raise PanelDataError(
            f"`f` must return a number for each of the {len(y):,} outcomes; got shape "
            f"{values.shape} and type {values.dtype}. Use a function such as np.exp."
        )
    if (bad := ~np.isfinite(values)).any():
        raise PanelDataError(
            f"`f` gives {values[bad][0]} for the outcome {show(y[bad][0])}. Use a function "
            "that is finite for every outcome."
        )
    return values.astype(float)


def _estimate(first: FirstStage, splits: Splits) -> Estimate:
    names = [f"value {j}" for j in range(len(splits.values[0]))]
    return as_estimate(first.with_mean_of(splits.propensities), splits, names)


def mean_estimate(
    panel: Panel,
    settings: MundlakSettings,
    f: Callable[[Array], ArrayLike] | None,
    known: dict[int, Array] | None = None,
) -> Estimate:
    """Estimate the means of f(Y(0)) and of f(Y(1)) on the overlap set."""
    first = FirstStage.of(panel, settings)
    outcome = Outcome.of(first, first.y if f is None else _transformed(f, first.y))
    return _estimate(first, over_splits(first, partial(averages, outcome, ARMS), known))


def quantile_estimate(
    panel: Panel,
    settings: MundlakSettings,
    levels: Array,
    contrasts: list[Contrast],
    known: dict[int, Array] | None = None,
) -> Estimate:
    """Estimate contrasts of the quantiles of Y(0) and of Y(1) on the overlap set."""
    first, warnings = FirstStage.of(panel, settings), list[str]()
    splits = over_splits(first, partial(quantiles, levels, contrasts, warnings), known)
    estimate = _estimate(first, splits)
    if known and settings.levels == "absorb":
        statistic = partial(level_gap, Outcome.of(first, first.y))
        (gap,), scores = over_splits(first, statistic, known).averaged()
        error = np.linalg.norm(estimate.influence.scores, axis=0).min()
        if abs(gap) > max(_CLEAR_GAP * np.linalg.norm(scores), _LARGE_GAP * error):
            warnings.append(
                f"The weights leave the groups' levels of {panel.outcome!r} unbalanced: "
                f"the treated rows' are {gap:+.3g} from the others'. Averages absorb "
                "that, but quantiles are biased by about as much. Add balancing scores "
                "in the third part, such as the treatment times a covariate or a trend."
            )
    estimate.about.warnings = list(dict.fromkeys(warnings))
    return estimate
