"""The means and the quantiles of the potential outcomes Y(0) and Y(1) (section 4.1).

Each function starts from the panel, so that the bootstrap can repeat every step. On the
original sample, the fit's propensity scores are passed as `known` and not fitted again.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...inference.estimate import Estimate
from ...panel.data import Panel
from ...stages.cross_fitting.repeats import RepeatedSplits
from ...support.cautions import Caution
from ...support.errors import PanelDataError, show
from ...support.types import Array
from .averages import Contrast, averages
from .cautions import unbalanced_group_levels
from .estimator import as_estimate
from .nuisance import FirstStage
from .options import MundlakSettings
from .outcomes import CentredOutcome
from .quantiles import level_gap, quantiles
from .splits import over_splits

ARMS: list[Contrast] = [{0: 1}, {1: 1}]
# A difference between the arms' mean levels draws a caution if it exceeds `_CLEAR_GAP` of
# its own standard errors, and also `_LARGE_GAP` of a quantile's standard errors.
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


def _estimate(
    first: FirstStage, splits: RepeatedSplits, propensities: dict[int, Array]
) -> Estimate:
    names = [f"value {j}" for j in range(len(splits.values[0]))]
    return as_estimate(first.with_mean_of(propensities), splits, names)


def mean_estimate(
    panel: Panel,
    settings: MundlakSettings,
    f: Callable[[Array], ArrayLike] | None,
    known: dict[int, Array] | None = None,
) -> Estimate:
    """Estimate the means of f(Y(0)) and of f(Y(1)) on the overlap set."""
    first = FirstStage.of(panel, settings)
    outcome = CentredOutcome.of(
        first, first.y if f is None else _transformed(f, first.y)
    )
    return _estimate(
        first, *over_splits(first, partial(averages, outcome, ARMS), known)
    )


def quantile_estimate(
    panel: Panel,
    settings: MundlakSettings,
    levels: Array,
    contrasts: list[Contrast],
    known: dict[int, Array] | None = None,
) -> Estimate:
    """Estimate contrasts of the quantiles of Y(0) and of Y(1) on the overlap set."""
    first, warnings = FirstStage.of(panel, settings), list[Caution]()
    statistic = partial(quantiles, levels, contrasts, warnings)
    estimate = _estimate(first, *over_splits(first, statistic, known))
    if known and settings.levels == "absorb":
        statistic = partial(level_gap, CentredOutcome.of(first, first.y))
        (gap,), influence = over_splits(first, statistic, known)[0].averaged()
        error = np.linalg.norm(estimate.influence.scores, axis=0).min()
        if abs(gap) > max(_CLEAR_GAP * np.linalg.norm(influence), _LARGE_GAP * error):
            warnings.append(unbalanced_group_levels(panel.outcome, float(gap)))
    estimate.about.warnings = list(dict.fromkeys(warnings))
    return estimate
